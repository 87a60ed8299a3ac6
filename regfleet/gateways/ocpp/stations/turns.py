"""The wait that a station demands between two profiles of one purpose, whatever their connector."""

import asyncio
import contextlib
import math
from collections import defaultdict
from collections.abc import AsyncIterator

from regfleet.gateways.adapter import DeviceError

_MARGIN_S = 1.0
_GUESS_S, _LONGEST_S = 10.0, 3600.0


class TooSoonError(DeviceError):
    """No other form of the profile would have done better."""


class Turns:
    """Some stations start the wait again at each refusal, so a refused profile takes a turn too."""

    def __init__(self) -> None:
        self.gap_s = 0.0
        self._locks: dict[str, asyncio.Lock] = defaultdict(asyncio.Lock)
        self._taken_at: dict[str, float] = {}

    def declare(self, gap_s: float) -> None:
        self.gap_s = min(gap_s, _LONGEST_S) + _MARGIN_S if gap_s > 0 else 0.0

    @contextlib.asynccontextmanager
    async def take(self, purpose: str) -> AsyncIterator[None]:
        clock = asyncio.get_running_loop().time
        async with self._locks[purpose]:
            if (wait_s := self._taken_at.get(purpose, -math.inf) + self.gap_s - clock()) > 0:
                await asyncio.sleep(wait_s)
            try:
                yield
            except TooSoonError:
                if purpose in self._taken_at or not self.gap_s:  # else an earlier run had the turn
                    self.declare(max(2 * self.gap_s, _GUESS_S))
                raise
            finally:
                self._taken_at[purpose] = clock()
