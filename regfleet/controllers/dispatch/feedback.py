"""Closing the loop on measured power."""

from collections import deque
from functools import reduce

import numpy as np

from regfleet.controllers.dispatch.state import State
from regfleet.controllers.settings import Control
from regfleet.models.arrays import Bools, Floats, Ints, clipped, in_chunks, rows_of
from regfleet.models.fleet.ratings import Fleet

_SMOOTHING_S = 4.0  # longer sends fewer commands for noise, and corrects later
# Wider benches fewer weak but honest devices, and keeps a wrong one in the offers for longer.
_NOISE_KW = 0.2
_TOLERATED_SHARE = 0.3
# Of the fleet's rating. More makes up for more failing devices, and lets lying meters do more harm.
_MOST_CORRECTED_SHARE = 0.3
_EDGE_SHARE = 0.15  # of its range, where a battery may taper or stop


class Feedback:
    """A device is in error only by its distance from every setpoint that it was lately given.

    Commands still on their way therefore cause no correction, and delay cannot make the loop
    oscillate. What is left is lasting error, which the other devices are asked to make up.
    """

    def __init__(self, control: Control) -> None:
        self._control = control
        self._sent: deque[tuple[float, Floats]] = deque([(-np.inf, np.empty(0))])
        self.error_kw = 0.0

    def reorder(self, old_rows: Ints) -> None:
        self._sent = deque((ts, np.append(kw, np.nan)[old_rows]) for ts, kw in self._sent)

    def sent(self, now: float, setpoint_kw: Floats) -> None:
        self._sent.append((now, setpoint_kw))
        while len(self._sent) > 1 and not 0 <= now - self._sent[1][0] < self._control.settle_s:
            self._sent.popleft()

    def update(
        self,
        fleet: Fleet,
        state: State,
        following: Bools | None,
        rated_kw: float,
        now: float,
        elapsed_s: float,
    ) -> bool:
        """Refresh `error_kw` and bench the devices that do not follow. True if any was benched."""
        if not self._control.feedback:
            return False
        if not np.count_nonzero(state.power_kw != state.setpoint_kw):
            self.error_kw = 0.0
            return False
        recent_kw = tuple([kw for _, kw in self._sent])
        error_kw, benched = _judge(
            fleet, state, recent_kw, following, self._control, now, elapsed_s
        )
        gain = elapsed_s / (elapsed_s + _SMOOTHING_S)
        most_kw = _MOST_CORRECTED_SHARE * rated_kw
        self.error_kw += gain * (min(max(float(error_kw.sum()), -most_kw), most_kw) - self.error_kw)
        return bool(len(benched))


@in_chunks
def _judge(
    fleet: Fleet,
    state: State,
    recent_kw: tuple[Floats, ...],
    following: Bools | None,
    control: Control,
    now: float,
    elapsed_s: float,
) -> tuple[Floats, Ints]:
    """The summed error, and an entry for each device that has just been benched."""
    # NaN spreads, so a device that was lately released is not judged.
    least_kw, most_kw = reduce(np.minimum, recent_kw), reduce(np.maximum, recent_kw)
    nearest_kw = clipped(state.power_kw, least_kw, most_kw)
    error_kw = state.power_kw - nearest_kw
    np.putmask(error_kw, np.isnan(error_kw), 0)
    if following is not None:
        error_kw *= following

    wrong = rows_of(far_off(error_kw, nearest_kw))
    # A slow device may still be waiting for its turn to be written to.
    wrong = wrong[now - state.changed_at[wrong] >= fleet.min_interval_s[wrong] + control.settle_s]
    if len(wrong):
        off_kw, asked_kw = error_kw[wrong], nearest_kw[wrong]
        state.lagged_at[wrong[(off_kw < 0) & (asked_kw > 0)]] = now
        wrong = wrong[~_at_an_edge(fleet, state, wrong, off_kw, asked_kw)]
    counted_s = min(elapsed_s, control.settle_s)
    evidence_s = state.wrong_s[wrong] + counted_s
    np.maximum(state.wrong_s - counted_s / 4, 0.0, out=state.wrong_s)
    state.wrong_s[wrong] = evidence_s
    if len(benched := wrong[evidence_s >= control.bench_after_s]):
        state.bench(benched, now, control.bench_s)
    return error_kw.sum(keepdims=True), benched


def far_off(error_kw: Floats, asked_kw: Floats) -> Bools:
    return np.abs(error_kw) > _NOISE_KW + _TOLERATED_SHARE * np.abs(asked_kw)


def _at_an_edge(
    fleet: Fleet, state: State, rows: Ints, error_kw: Floats, asked_kw: Floats
) -> Bools:
    """A nearly full battery that takes less, or a nearly empty one that gives less, is healthy."""
    energy_kwh, ceiling_kwh = state.energy_kwh[rows], fleet.ceiling_kwh[rows]
    edge_kwh = _EDGE_SHARE * ceiling_kwh
    full = energy_kwh > ceiling_kwh - edge_kwh
    empty = energy_kwh < fleet.floor_kwh[rows] + edge_kwh / 3
    if not np.count_nonzero(full | empty):
        return full
    # Going the other way is no taper, though a nearly empty vehicle may charge of its own accord.
    power_kw = asked_kw + error_kw
    full &= (asked_kw > 0) & (error_kw < 0) & (power_kw > -_NOISE_KW)
    empty &= (asked_kw < 0) & (error_kw > 0) & ((power_kw < _NOISE_KW) | fleet.vehicle[rows])
    return full | empty
