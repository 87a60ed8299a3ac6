"""What an operator has told the decision core: to pause, or to bid a gate again."""

from collections.abc import Sequence
from math import inf
from typing import Self

import msgspec
import numpy as np
from msgspec.structs import replace

from regfleet.models.arrays import Floats
from regfleet.models.market.offer import Gate


class Pause(msgspec.Struct, frozen=True):
    since: float
    until: float | None  # None: until it is resumed
    reason: str = ""

    @property
    def end(self) -> float:
        return inf if self.until is None else self.until


class Rebid(msgspec.Struct, frozen=True):
    gate: Gate  # with the revision that its offer must have
    max_kw: float | None = None


class Interventions(msgspec.Struct, frozen=True):
    pause: Pause | None = None
    rebids: dict[str, Rebid] = {}  # by the gate's name

    def pause_at(self, now: float) -> Pause | None:
        """Its start is not asked, so that a clock that steps back cannot end it."""
        return self.pause if self.pause and now < self.pause.end else None

    def revised(self, gate: Gate) -> Gate:
        rebid = self.rebids.get(gate.name)
        return replace(gate, revision=max(gate.revision, rebid.gate.revision)) if rebid else gate

    def cap_kw(self, gate: Gate) -> float | None:
        rebid = self.rebids.get(gate.name)
        return rebid.max_kw if rebid else None

    def most_kw(self, edges: Floats) -> tuple[Floats, list[str]]:
        """The most that each block may offer either way, and why where that is not infinite."""
        starts, ends = edges[:-1], edges[1:]
        most_kw = np.full(len(starts), inf)
        for rebid in self.rebids.values():
            if rebid.max_kw is not None:
                rows = (ends > rebid.gate.start) & (starts < rebid.gate.end)
                most_kw[rows] = np.minimum(most_kw[rows], rebid.max_kw)
        paused = starts < (self.pause.end if self.pause else -inf)
        why = np.select([paused, most_kw < inf], ["paused", "capped"], "")
        return np.where(paused, 0.0, most_kw), why.tolist()

    def with_rebids(self, rebids: Sequence[Rebid], now: float) -> Self:
        kept = {name: rebid for name, rebid in self.rebids.items() if rebid.gate.end > now}
        return replace(self, rebids=kept | {rebid.gate.name: rebid for rebid in rebids})
