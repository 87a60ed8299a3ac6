"""What the fleet can follow around its baseline, now and to the end of the block.

Each tick gives the room that there is now. About once a minute, a sample of the fleet is followed
to the end of the block under a signal that leans one way, to see what share of that room lasts.
Where the baseline is ours to move, the same is done for the one that a full award would get.
"""

from collections.abc import Callable
from math import floor, inf, sqrt
from typing import NamedTuple

import numpy as np

from regfleet.controllers.accounting.book import Book
from regfleet.controllers.bidding.capability import limits_kw
from regfleet.controllers.bidding.fleet import sampled
from regfleet.controllers.dispatch.fleet import Fleet
from regfleet.controllers.dispatch.progress import StayTracker
from regfleet.models.arrays import HOUR_S, Floats
from regfleet.models.fleet.envelope import Flexibility
from regfleet.models.market.history import SLOT_S, SLOTS_PER_HOUR, SignalHistory, sides
from regfleet.models.market.offer import AS_PLANNED, Interval
from regfleet.models.market.rules import Market

_FORESEE_EVERY_S = 60.0
_RESIZED = 0.2  # the change in the fleet's range at which it is foreseen again at once
_ROWS = 600  # more is steadier, and holds up a tick for longer
_STEPS, _MOMENT_S = 6, 20.0
_LEANING = 0.95  # the share of the signal's past runs that lean less than the one assumed
_HALVINGS = 5
_RESERVED_SHARE = 0.3  # of the fleet's unsteadiness
_MISSED_SHARE = 0.05  # a baseline further out of reach than this, of the range, cannot be followed


class Room(NamedTuple):
    up_kw: float
    down_kw: float


class Headroom:
    def __init__(self, market: Market, fleet: Fleet, tracker: StayTracker, book: Book) -> None:
        self._market, self._fleet, self._tracker, self._book = market, fleet, tracker, book
        self._lasting: dict[float, Room] = {}  # as shares, around each baseline that it could have
        self._full = Room(0.0, 0.0)
        self._unsteady_kw = 0.0
        self._foreseen: tuple[float, float, object] = (-inf, 0.0, None)  # when, the range, and why
        self._leanings: tuple[SignalHistory, Floats] | None = None

    def room(self, now: float, low_kw: float, high_kw: float, history: SignalHistory) -> Room:
        """`low_kw` and `high_kw` are the least and the most that the fleet can draw now."""
        if (range_kw := high_kw - low_kw) <= 0:
            return Room(0.0, 0.0)
        margin_kw = min(self._unsteady_kw, range_kw / 4)  # or an award would end right at the edge
        self._book.note_range(now, low_kw + margin_kw, high_kw - margin_kw)
        end, slack_kw = self._market.block_end(now), _MISSED_SHARE * range_kw
        plan = self._book.in_force(now) or Interval(now, end, 0.0)
        present = Room(plan.baseline_kw - low_kw, high_kw - plan.baseline_kw)
        # A fleet that cannot hold what it has sold must not look as if it could hold more.
        sides_kw = zip((plan.up_kw, plan.down_kw), present, strict=True)
        short = any(sold_kw > 0 and sold_kw > kw + slack_kw for sold_kw, kw in sides_kw)
        movable = not (short or self._book.baseline_awarded(now))
        reached = min(present) >= -slack_kw
        terms = end, plan.baseline_kw, plan.up_kw, plan.down_kw, movable, reached
        at, earlier_range_kw, earlier_terms = self._foreseen
        resized = abs(range_kw - earlier_range_kw) > _RESIZED * earlier_range_kw
        if now - at >= _FORESEE_EVERY_S or terms != earlier_terms or resized:
            self._foreseen, self._full = (now, range_kw, terms), self._filling(now, plan, range_kw)
            baselines_kw = {plan.baseline_kw} if reached else set()
            if movable:
                award = Interval(now, end, AS_PLANNED, *self._full)
                baselines_kw.add(self._book.placed(now, award).baseline_kw)
            self._lasting = {kw: self._foresee(now, end, kw, history) for kw in baselines_kw}
            self._unsteady_kw = self._unsteadiness_kw(now)
        full, rooms = self._full, (self._around(kw, low_kw, high_kw) for kw in self._lasting)
        return max(
            rooms,
            key=lambda room: (min(room.up_kw - full.up_kw, room.down_kw - full.down_kw), sum(room)),
            default=Room(0.0, 0.0),
        )

    def _filling(self, now: float, plan: Interval, range_kw: float) -> Room:
        """An award that takes the whole range: what is sold or offered, and half of the rest."""
        up, down = self._market.sides
        if self._market.symmetric:
            return Room(range_kw / 2, range_kw / 2)
        if not (up and down):
            return Room(range_kw * bool(up), range_kw * bool(down))
        offered = self._book.offered(now) or plan
        up_kw, down_kw = max(plan.up_kw, offered.up_kw), max(plan.down_kw, offered.down_kw)
        up_kw += (range_kw - up_kw - down_kw) / 2
        up_kw = max(min(up_kw, range_kw - plan.down_kw), plan.up_kw)
        return Room(up_kw, range_kw - up_kw)

    def _around(self, baseline_kw: float, low_kw: float, high_kw: float) -> Room:
        present = Room(baseline_kw - low_kw, high_kw - baseline_kw)
        if min(present) < -_MISSED_SHARE * (high_kw - low_kw):
            return Room(0.0, 0.0)
        lasting = zip(self._lasting[baseline_kw], present, strict=True)
        rooms_kw = (share * kw - _RESERVED_SHARE * self._unsteady_kw for share, kw in lasting)
        # An answer smaller than what the fleet does by chance would be lost in it.
        return Room(
            *(floor(10 * kw + 1e-6) / 10 if kw > self._unsteady_kw else 0.0 for kw in rooms_kw)
        )

    def _foresee(self, now: float, end: float, baseline_kw: float, history: SignalHistory) -> Room:
        end = max(end, now + 3 * _MOMENT_S)
        edges = np.hstack([now, np.linspace(now + _MOMENT_S, end - _MOMENT_S, _STEPS + 1), end])
        stays = sampled(self._fleet, self._tracker, now, _ROWS)
        own_kw = baseline_kw - _fixed_kw(self._fleet.uncontrolled(now), edges)
        low_kw, high_kw = limits_kw(stays, edges, own_kw, np.empty(0))
        unmoved_kw = own_kw - low_kw, high_kw - own_kw
        if np.min(unmoved_kw) < -_MISSED_SHARE * (high_kw[0] - low_kw[0]):
            return Room(0.0, 0.0)
        shares = []
        for side, (sign, leaned_s) in enumerate(zip((-1, 1), self._leaned_s(history), strict=True)):
            by_edge_s = np.interp(edges - now, SLOT_S * np.arange(len(leaned_s)), leaned_s)
            lean = sign * np.diff(by_edge_s) / np.diff(edges)

            def room_kw(
                kw: float, side: int = side, sign: int = sign, lean: Floats = lean
            ) -> Floats:
                limit_kw = limits_kw(stays, edges, own_kw + kw * lean, np.empty(0))[side]
                return np.asarray(sign * (limit_kw - own_kw))

            shares.append(_lasting_share(unmoved_kw[side], room_kw))
        return Room(*shares)

    def _unsteadiness_kw(self, now: float) -> float:
        """From jumps that come by chance: a start, a pause, a vehicle that fills up or leaves."""
        slots = self._fleet.slots
        jump_kw = np.where(self._tracker.uncertain(), slots.shared_charge_kw, slots.min_charge_kw)
        return sqrt(float((jump_kw[self._fleet.steerable(now)] ** 2).sum()))

    def _leaned_s(self, history: SignalHistory) -> Floats:
        """[up or down, slots]: how long a full signal takes to move as much energy as a bad run."""
        if not self._leanings or self._leanings[0] is not history:
            up, down = (side.mean(axis=1) for side in sides(history.slots.levels))
            # Where each way is sold by itself, the other may not be there to make up for it.
            means = np.array([up - down, down - up] if self._market.symmetric else [up, down])
            sums, found = np.zeros_like(means), [np.zeros(2)]
            for slot in range(SLOTS_PER_HOUR):
                sums += np.roll(means, -slot, axis=1)
                found.append(SLOT_S * np.quantile(sums, _LEANING, axis=1))
            self._leanings = history, np.array(found).T
        return self._leanings[1]


def _lasting_share(unmoved_kw: Floats, room_kw: Callable[[float], Floats]) -> float:
    """The largest capacity that leaves room for itself at each step, over the room at the first."""
    least_kw, most_kw = 0.0, float(unmoved_kw.min())
    if most_kw <= 0:
        return 0.0
    trial_kw = most_kw
    for _ in range(_HALVINGS + 1):
        left_kw = float(room_kw(trial_kw).min())
        least_kw = max(least_kw, min(trial_kw, left_kw))
        most_kw = min(most_kw, max(trial_kw, left_kw))
        if most_kw - least_kw < 0.02 * most_kw:
            break
        trial_kw = (least_kw + most_kw) / 2
    return least_kw / float(unmoved_kw[0])


def _fixed_kw(fixed: Flexibility, edges: Floats) -> Floats:
    """The charging that is out of our hands, in each step."""
    filling_s = HOUR_S * fixed.to_ceiling_kwh / (fixed.charge_kw * fixed.charge_efficiency + 1e-9)
    ends = np.minimum(fixed.departure, edges[0] + filling_s)
    return np.array([fixed.charge_kw[ends > start].sum() for start in edges[:-1]])
