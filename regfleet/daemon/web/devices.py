"""The connected devices: a list that is searched and paged, and one device in full."""

import asyncio
from collections.abc import Mapping
from math import isfinite
from typing import Annotated, Self

import msgspec
import numpy as np
from msgspec import Meta

from regfleet.controllers.dispatch.fleet import STATES
from regfleet.controllers.dispatch.slot import DOUBTS
from regfleet.daemon.daemon import Daemon
from regfleet.daemon.web.wording import DEVICE_REASONS
from regfleet.errors import InputError
from regfleet.models.arrays import Ints
from regfleet.models.fleet.devices import Labels

_AT_ONCE = 4000  # labels that are compared between two turns of the control loop


class Search(msgspec.Struct, frozen=True):
    q: Annotated[str, Meta(max_length=300)] = ""  # part of `gateway/id`, in either case
    state: str = ""
    offset: Annotated[int, Meta(ge=0, le=10**9)] = 0
    limit: Annotated[int, Meta(ge=1, le=500)] = 50

    @classmethod
    def of(cls, query: Mapping[str, str]) -> Self:
        try:
            search = msgspec.convert(dict(query), cls, strict=False)
        except msgspec.ValidationError as error:
            cause, _, name = str(error).partition(" - at `$.")
            raise InputError(f"{name.rstrip('`')}: {cause}") from None
        if search.state not in ("", *STATES):
            raise InputError(f"state: expected one of {', '.join(STATES)}")
        return search


class Listed(msgspec.Struct, frozen=True):
    gateway: str
    id: str
    state: str
    power_kw: float | None  # None where it is not measured
    setpoint_kw: float | None  # None while it is released


class Found(msgspec.Struct, frozen=True):
    total: int
    matching: int
    offset: int
    limit: int
    devices: tuple[Listed, ...]


class Overridden(msgspec.Struct, frozen=True):
    charge_now: bool
    departure: float | None
    need_kwh: float | None


class Detail(Listed, frozen=True):
    reason: str
    why: str  # the same, in words
    doubt: str | None
    heard_at: float | None
    assumed_kw: float | None  # in place of a measurement
    low_kw: float | None  # between which the last tick could choose
    high_kw: float | None
    max_charge_kw: float
    max_discharge_kw: float
    takes_kw: float | None  # the most, where a vehicle has turned out weaker than its charger
    energy_kwh: float | None  # only where it reports that
    capacity_kwh: float | None
    arrival: float | None
    departure: float | None
    departure_estimated: bool
    wanted_kwh: float | None  # still to be drawn
    wanted_estimated: bool
    override: Overridden | None


class DeviceList:
    def __init__(self, daemon: Daemon) -> None:
        self._daemon, self._searching = daemon, asyncio.Lock()

    async def search(self, search: Search, now: float) -> Found:
        """One at a time, and in small steps, so that a tick waits for one step at the most."""
        async with self._searching:
            await asyncio.sleep(0)
            # Copies, since ticks and lists change the fleet meanwhile.
            fleet, table = self._daemon.aggregator.fleet, self._daemon.device_table
            labels, rows, total = table.labels.copy(), table.order, len(fleet)
            classes, setpoint_kw = fleet.classes(now), fleet.slots.setpoint_kw.copy()
            power_kw = np.where(fleet.metered(now), fleet.slots.power_kw, np.nan)
            if search.state:
                rows = rows[classes[rows] == STATES.index(search.state)]
            if text := search.q.strip():
                rows = await _containing(text, labels, rows)
        last_page = max(len(rows) - 1, 0) // search.limit * search.limit
        offset = search.offset if search.offset < len(rows) else last_page
        devices = tuple(
            _listed(labels[row], classes[row], power_kw[row], setpoint_kw[row])
            for row in rows[offset : offset + search.limit].tolist()
        )
        return Found(total, len(rows), offset, search.limit, devices)

    def detail(self, label: str, now: float) -> Detail | None:
        aggregator, table = self._daemon.aggregator, self._daemon.device_table
        if not (stay := table.stay_of(label)):
            return None
        row = stay[0]
        fleet, found = aggregator.fleet, aggregator.explain(row, now)
        slots, devices, metered = fleet.slots, fleet.listed, fleet.metered(now)[row]
        power_kw = slots.power_kw[row] if metered else np.nan
        listed = _listed(label, fleet.classes(now)[row], power_kw, slots.setpoint_kw[row])
        assumed_kw = fleet.unsteered(now, np.array([row]))[0, 0]
        # One whose every reading was thrown out has, to the split, not been heard.
        doubted = slots.benched_until[row] > now and slots.doubt[row] > 0
        reason = "doubted" if doubted else found.why
        said = table.override_of(label)
        return Detail(
            **msgspec.structs.asdict(listed),
            reason=reason,
            why=DEVICE_REASONS[reason],
            doubt=DOUBTS[int(slots.doubt[row]) - 1] if doubted else None,
            heard_at=_known(slots.heard_at[row]),
            assumed_kw=None if metered else float(assumed_kw),
            low_kw=found.low_kw,
            high_kw=found.high_kw,
            max_charge_kw=float(devices.max_charge_kw[row]),
            max_discharge_kw=float(devices.max_discharge_kw[row]),
            takes_kw=_known(slots.most_kw[row]),
            energy_kwh=float(slots.energy_kwh[row]) if slots.reports_energy[row] else None,
            capacity_kwh=_known(devices.capacity_kwh[row]),
            arrival=_known(devices.arrival[row]),
            departure=found.departure,
            departure_estimated=found.departure_estimated,
            wanted_kwh=found.wanted_kwh,
            wanted_estimated=found.wanted_estimated,
            override=Overridden(said.charge_now, said.departure, said.need_kwh) if said else None,
        )


async def _containing(text: str, labels: Labels, rows: Ints) -> Ints:
    text, found = text.casefold(), np.zeros(len(rows), dtype=bool)
    for first in range(0, len(rows), _AT_ONCE):
        await asyncio.sleep(0)
        part = slice(first, first + _AT_ONCE)
        found[part] = [text in label.casefold() for label in labels[rows[part]].tolist()]
    return rows[found]


def _listed(label: str, state: int, power_kw: float, setpoint_kw: float) -> Listed:
    gateway, _, id_ = label.partition("/")
    return Listed(gateway, id_, STATES[state], _known(power_kw), _known(setpoint_kw))


def _known(value: float) -> float | None:
    return float(value) if isfinite(value) else None
