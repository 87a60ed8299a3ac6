"""From the frequency to a target: each product's answer, around a baseline that leaves room."""

from collections.abc import Sequence
from itertools import pairwise
from math import inf, isnan, nan
from typing import NamedTuple

from regfleet.controllers.reserves.meter import Meter
from regfleet.controllers.reserves.response import Response
from regfleet.controllers.reserves.room import Room, Survey
from regfleet.models.market.frequency import Frequency
from regfleet.models.market.offer import Interval
from regfleet.models.market.products import Product

_SURVEY_EVERY_S = 10.0  # as often as the operators want to be told
_URGENT_HZ = 0.01  # a meter's accuracy
_DUST_KW = 1e-3


class Held(NamedTuple):
    name: str
    sold_kw: float
    maintained_kw: float  # of that, what is there
    activated_kw: float  # upward is positive
    endurance_minutes: float  # at full activation; infinite where no battery is needed
    restoring_kw: float  # which is part of the baseline
    restoring: bool
    alert: bool


class Standing(NamedTuple):
    hz: float  # NaN while none is believed
    least_kw: float  # between which the fleet could stay
    most_kw: float
    products: tuple[Held, ...]


class Answer(NamedTuple):
    baseline_kw: float
    target_kw: float
    binding: bool
    lack_kw: tuple[float, float]  # up and down
    standing: Standing


class Keeper:
    def __init__(
        self, rules: Frequency, products: tuple[Product, ...], delay_s: float | None, survey: Survey
    ) -> None:
        self.meter, self.room, self._survey = Meter(rules.nominal_hz), Room(), survey
        self._responses = [
            Response(p, p.reserve, static=p.reserve.static(delay_s)) for p in products if p.reserve
        ]
        self._normal_hz = min(filter(None, (r.reserve.from_hz for r in self._responses)), default=1)
        self._at, self._answered_hz = inf, 0.0
        self._plan: Interval | None = None
        self._active: list[Response] = []  # sold, or not yet done with what was
        self._idle = {p.name: Held(p.name, 0.0, 0.0, 0.0, inf, 0.0, False, False) for p in products}
        # These hold from one survey to the next.
        self._surveyed_at, self._moved_kw = -inf, 0.0
        self._limited = 0.0  # the share of what was sold that rests on batteries

    @property
    def vehicles_kw(self) -> tuple[float, float]:
        """Their range, and the part of it that lies below the power that they would have drawn."""
        return self.room.vehicles_kw, max(self.room.shed_kw - max(self._moved_kw, 0.0), 0.0)

    def assume_delay(self, delay_s: float | None) -> None:
        for response in self._responses:
            response.static = response.reserve.static(delay_s)

    def urgent(self, deviation_hz: float) -> bool:
        """Whether that asks for so different an answer that it should not wait for a tick."""
        last_hz = self._answered_hz
        return abs(deviation_hz - last_hz) >= _URGENT_HZ and any(
            r.asked(deviation_hz) != r.asked(last_hz) for r in self._active
        )

    def answer(
        self, now: float, plan: Interval, deviation_hz: float | None, *, movable: bool
    ) -> Answer:
        """A `movable` baseline gives way to what was sold, but not during a disturbance."""
        since, self._at = min(self._at, now), now
        self._answered_hz = hz = deviation_hz or 0.0
        self._take(now, plan)
        short = self.room.most_kw - self.room.least_kw < plan.up_kw + plan.down_kw
        if short or not 0 <= now - self._surveyed_at < _SURVEY_EVERY_S:
            self._look(now, plan)
        baseline_kw, given_kw = plan.baseline_kw + movable * self._moved_kw, 0.0
        lasting_hz, calm = self.meter.lasting_hz, abs(hz) <= self._normal_hz
        for response in self._active:
            response.answer(since, now, hz, lasting_hz, self._limited, calm=calm)
            baseline_kw += response.restoring_kw
            given_kw += response.given_kw
        up_kw = down_kw = 0.0
        if deviation_hz is not None:
            up_kw, down_kw = self._room_kw(plan, baseline_kw, movable=movable)
        return Answer(
            baseline_kw,
            baseline_kw - given_kw,
            bool(self._active),
            (_lack_kw(plan.up_kw, up_kw), _lack_kw(plan.down_kw, down_kw)),
            self._standing(nan if deviation_hz is None else self.meter.hz, up_kw, down_kw),
        )

    def recall(self, now: float, plan: Interval, past: Sequence[tuple[float, float]]) -> None:
        """After a restart, go on holding a static response. `past` has times and deviations."""
        self._take(now, plan)
        for (since, before_hz), (ts, hz) in pairwise(tick for tick in past if not isnan(tick[1])):
            for response in self._active:
                response.answer(since, ts, hz, min(before_hz, hz, key=abs), 0.0, calm=False)
            self._at = ts

    def unkept(self, sold: Interval, *, heard: bool) -> Standing:
        """As things stand in a pause."""
        products = (r.product for r in self._responses)
        held = tuple(self._idle[p.name]._replace(sold_kw=sold.kw_of(p)) for p in products)
        return Standing(
            self.meter.hz if heard else nan, self.room.least_kw, self.room.most_kw, held
        )

    def _take(self, now: float, plan: Interval) -> None:
        if plan != self._plan:
            self._plan, self._surveyed_at = plan, -inf
            for response in self._responses:
                response.sell(now, plan.kw_of(response.product))
            self._active = [response for response in self._responses if response.kw]

    def _room_kw(self, plan: Interval, baseline_kw: float, *, movable: bool) -> tuple[float, float]:
        if movable:  # it will be placed again, so only the whole range can be lacking
            baseline_kw = self._placed(baseline_kw, plan.up_kw, plan.down_kw)
        up_kw, down_kw = baseline_kw - self.room.least_kw, self.room.most_kw - baseline_kw
        if any(response.alert for response in self._active):
            left = 1 - self._limited
            return min(up_kw, left * plan.up_kw), min(down_kw, left * plan.down_kw)
        return up_kw, down_kw

    def _standing(self, hz: float, up_kw: float, down_kw: float) -> Standing:
        held = self._idle.copy()
        for r in self._active:  # the first product has the first claim
            (up, down), name = r.ways, r.product.name
            kw = max(min(r.sold_kw, up_kw if up else inf, down_kw if down else inf), 0.0)
            up_kw, down_kw = up_kw - up * r.sold_kw, down_kw - down * r.sold_kw
            states = r.minutes, r.restoring_kw, bool(r.restoring), r.alert
            held[name] = Held(name, r.sold_kw, kw, r.given_kw, *states)
        return Standing(hz, self.room.least_kw, self.room.most_kw, tuple(held.values()))

    def _look(self, now: float, plan: Interval) -> None:
        self._active = active = [response for response in self._active if response.kw]
        replanned, sold_kw = self._surveyed_at == -inf, plan.up_kw + plan.down_kw
        disturbed = not replanned and any(r.share and r.reserve.from_hz for r in active)
        self._surveyed_at, self.room = (
            now,
            self._survey.room(now, sold=sold_kw > 0, disturbed=disturbed),
        )
        on_batteries = sold_kw and self.room.up_kwh + self.room.down_kwh
        self._limited = max(1 - self.room.vehicles_kw / sold_kw, 0.0) if on_batteries else 0.0
        for response in active:
            response.manage(*(self._endurance_minutes(response, way) for way in (0, 1)))
        if not (sold_kw and self.room.most_kw > self.room.least_kw):
            self._moved_kw = 0.0
        elif not disturbed:
            # Energy that went one way is restored by power the other way.
            up_kw, down_kw = (
                self._limited * sum(r.kw * r.reserve.restore_share for r in active if r.ways[way])
                for way in (1, 0)
            )
            placed_kw = self._placed(plan.baseline_kw, plan.up_kw + up_kw, plan.down_kw + down_kw)
            self._moved_kw = self._placed(placed_kw, plan.up_kw, plan.down_kw) - plan.baseline_kw

    def _endurance_minutes(self, of: Response, way: int) -> float:
        """What is kept for the products that begin further out is not this one's to use."""
        if not (self._limited and of.ways[way]):
            return inf
        kept_kw_minutes = sum(
            r.kw * r.reserve.endurance_minutes
            for r in self._active
            if r.ways[way] and r.reserve.from_hz > of.reserve.from_hz
        )
        kwh = self.room.down_kwh if way else self.room.up_kwh
        return max(60 * kwh / self._limited - kept_kw_minutes, 0.0) / of.kw

    def _placed(self, baseline_kw: float, up_kw: float, down_kw: float) -> float:
        """The nearest that leaves that much room; or, if none does, one that shares the lack."""
        least_kw, most_kw, *_ = self.room
        if up_kw + down_kw > most_kw - least_kw:
            return least_kw + (most_kw - least_kw) * up_kw / (up_kw + down_kw)
        lowest_kw, highest_kw = least_kw + up_kw, most_kw - down_kw
        return min(max(baseline_kw, lowest_kw if up_kw else -inf), highest_kw if down_kw else inf)


def _lack_kw(sold_kw: float, room_kw: float) -> float:
    return min(sold_kw - room_kw, sold_kw) if sold_kw - room_kw > _DUST_KW else 0.0
