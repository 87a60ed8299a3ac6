"""The daemon's time. This is the one place that knows that a machine's clock can jump."""

import time
from collections.abc import Callable
from math import inf

SLEWED_S = 5.0  # a smaller step is taken up at once, or by running slow
DOUBTED_S = 60.0  # for which a larger one must stand before it is believed
_AGREED_S = 10.0


class Clock:
    """Unix seconds that never go back, and never jump. Call it for the present.

    Through a jump of the machine's clock it goes on from where it was. Once the jump is `believed`,
    its owner calls `set` and starts a new daemon from the store, so no daemon sees two times.
    """

    def __init__(
        self, wall: Callable[[], float] = time.time, steady: Callable[[], float] = time.monotonic
    ) -> None:
        self.step_s = 0.0  # by which the machine's clock is ahead of this one, after a jump
        self.set_by_s = 0.0  # the jump that the last `set` took up
        self._wall, self._steady = wall, steady
        self._read_at = self._agreed_at = steady()
        self._offset_s = wall() - self._read_at
        self._others_ahead_s = 0.0  # by the last stamp that came before any jump

    @classmethod
    def simulated(cls, read: Callable[[], float]) -> "Clock":
        """One that goes wherever a simulation takes it."""
        return cls(read, read)

    def __call__(self) -> float:
        before, self._read_at = self._read_at, self._steady()
        self.step_s = self._wall() - self._read_at - self._offset_s
        if abs(self.step_s) <= SLEWED_S:
            self._offset_s += max(self.step_s, -abs(self._read_at - before) / 2)
            self.step_s, self._agreed_at = 0.0, self._read_at
        return self._read_at + self._offset_s

    @property
    def believed(self) -> bool:
        """The machine's clock has jumped, and nothing has borne out the old time for a while."""
        return self._read_at - self._agreed_at >= DOUBTED_S

    def ours(self, stamp: float) -> float:
        """A fresh message's stamp, whose sender may share the machine's clock."""
        ahead_s = stamp - self()
        if not self.step_s:
            self._others_ahead_s = ahead_s
        elif self._by_machine(ahead_s):
            if self._by_machine(self._others_ahead_s):  # it has been put right
                self._agreed_at = -inf
            return stamp - self.step_s
        elif abs(ahead_s) <= _AGREED_S:
            self._agreed_at = self._read_at
        return stamp

    def _by_machine(self, ahead_s: float) -> bool:
        return abs(ahead_s - self.step_s) < min(abs(ahead_s), _AGREED_S)

    def set(self) -> float:
        """Go by the machine's clock from here on. Returns the present."""
        self()
        self.set_by_s, self._others_ahead_s = self.step_s, 0.0
        self._offset_s += self.step_s
        return self()
