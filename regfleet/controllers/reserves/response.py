"""One product's answer to the frequency, and a battery's two states of energy management.

The rules are those of the Nordic operators' Technical Requirements for FCR, sections 3.1.3, 3.5
and 3.7.
"""

from collections import deque
from math import inf

from regfleet.models.market.frequency import Reserve
from regfleet.models.market.products import Product

_HOLD_S = 60.0  # back in the normal band, before a static response is released
_RELEASE_PER_S = 0.02  # of its capacity; a quarter in 10 s is allowed
_CARRIED_S, _RAMP_OUT_S = 900.0, 300.0  # for a response that outlasts its block
_MEAN_S = 300.0


class _Trailing:
    """The mean of the last five minutes. Whatever came before the first value counts as 0."""

    def __init__(self) -> None:
        self._spans: deque[tuple[float, float, float]] = deque()  # start, end, value
        self._sum = 0.0

    def mean(self, since: float, now: float, value: float) -> float:
        if not (value or self._spans):
            return 0.0
        spans, oldest = self._spans, now - _MEAN_S
        if value:
            spans.append((since, now, value))
            self._sum += (now - since) * value
        while spans and spans[0][1] <= oldest:
            start, end, gone = spans.popleft()
            self._sum -= (end - start) * gone
        if not spans:
            self._sum = 0.0
            return 0.0
        start, _, first = spans[0]
        return (self._sum - max(oldest - start, 0.0) * first) / _MEAN_S


class Response:
    def __init__(self, product: Product, reserve: Reserve, *, static: bool) -> None:
        self.product, self.reserve, self.ways, self.static = product, reserve, product.ways, static
        self.sold_kw = 0.0
        self.kw = 0.0  # that it answers with: what is sold, or was until just now
        self._carried = 0.0, -inf  # that, and when its block ended
        self._begin()

    def _begin(self) -> None:
        self.share = self.given_kw = 0.0  # what is activated; upward is positive
        self.minutes = inf  # of full activation that are left
        self.restoring = 0  # normal state energy management: 1 to charge, -1 to discharge
        self.restoring_kw = 0.0  # its part of the baseline
        self.alert = False  # alert state energy management
        self._held, self._called_at = 0.0, -inf
        self._restored, self._faded = _Trailing(), _Trailing()

    def asked(self, deviation_hz: float) -> float:
        """By the curve alone."""
        if deviation_hz >= 0:
            return self.reserve.share(deviation_hz) if self.ways[0] else 0.0
        return -self.reserve.share(-deviation_hz) if self.ways[1] else 0.0

    def sell(self, now: float, kw: float) -> None:
        """A disturbance that outlasts its block is still answered, for a time."""
        if not self.kw:
            self._begin()
        if kw < self.sold_kw and self.share and self.reserve.from_hz:
            self._carried = self.kw, now
        self.sold_kw = kw
        self._size(now)

    def _size(self, now: float) -> None:
        carried_kw, ended = self._carried
        left = (ended + _CARRIED_S + _RAMP_OUT_S - now) / _RAMP_OUT_S
        self.kw = max(self.sold_kw, carried_kw * min(left, 1.0)) if carried_kw else self.sold_kw

    def answer(
        self,
        since: float,
        now: float,
        deviation_hz: float,
        lasting_hz: float,
        limited: float,
        *,
        calm: bool,
    ) -> None:
        """The `limited` share of it rests on batteries, which restore their energy while `calm`."""
        share = self.asked(deviation_hz)
        self.share = share = self._latched(since, now, share, lasting_hz) if self.static else share
        if not share:
            self._carried = 0.0, -inf
        self._size(now)
        faded = self._faded.mean(since, now, share * self.alert)
        self.given_kw = self.kw * min(max(share - limited * faded, -1.0), 1.0)
        restored = self._restored.mean(since, now, self.restoring * calm)
        self.restoring_kw = limited * self.kw * self.reserve.restore_share * restored

    def _latched(self, since: float, now: float, share: float, lasting_hz: float) -> float:
        if share:
            self._called_at = now
            self._held = max(self._held, abs(self.asked(lasting_hz)))
        elif self._held:
            releasing_s = max(now - max(self._called_at + _HOLD_S, since), 0.0)
            self._held = max(self._held - _RELEASE_PER_S * releasing_s, 0.0)
        return max(abs(share), self._held) * (1 if self.ways[0] else -1)

    def manage(self, up_minutes: float, down_minutes: float) -> None:
        """Given how long the batteries could give it in full, each way."""
        least = min(up_minutes, down_minutes)
        self.alert = least < self.reserve.alert_minutes[self.alert]
        self.minutes = 0.0 if self.alert else least
        needed = 1 if up_minutes < down_minutes else -1
        self.restoring = needed * (least < self.reserve.restore_minutes[self.restoring == needed])
