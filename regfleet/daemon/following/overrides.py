"""What an operator or a driver has said of one stay, which outranks its gateway's list."""

from collections.abc import Iterable

import msgspec
import numpy as np

from regfleet.daemon.following.gateway import Gateway
from regfleet.daemon.following.weeks import Weeks
from regfleet.models.fleet.devices import Devices


class Override(msgspec.Struct, frozen=True, omit_defaults=True):
    arrival: float | None  # as listed, which tells this stay from the next
    expires: float
    charge_now: bool = False
    departure: float | None = None
    need_kwh: float | None = None


class Overrides:
    def __init__(self) -> None:
        self.unsaved = False
        self.weeks = Weeks()
        self._by_gateway: dict[str, dict[str, Override]] = {}  # and then by the id as text

    def __contains__(self, gateway: str) -> bool:
        return gateway in self._by_gateway

    def get(self, label: str) -> Override | None:
        gateway, _, id_ = label.partition("/")
        return self._by_gateway.get(gateway, {}).get(id_)

    def set(self, label: str, override: Override | None) -> None:
        gateway, _, id_ = label.partition("/")
        own, self.unsaved = self._by_gateway.setdefault(gateway, {}), True
        if override:
            own[id_] = override
        else:
            own.pop(id_, None)
        if not own:
            del self._by_gateway[gateway]

    def drop(self, gateway: str, ids: Iterable[str]) -> None:
        for label in (f"{gateway}/{id_}" for id_ in ids):
            if self.get(label):
                self.set(label, None)

    def by_label(self) -> dict[str, Override]:
        gateways = self._by_gateway.items()
        return {f"{name}/{id_}": o for name, own in gateways for id_, o in own.items()}

    def applied(self, gateway: Gateway) -> Devices:
        """The gateway's table, as the decision core is to see it."""
        table, own = gateway.by_our_clock(), self._by_gateway.get(gateway.name, {})
        for row, departure in self.weeks.departures(gateway, table):
            _apply(Override(None, departure, departure=departure), table, row)
        for row, id_ in enumerate(gateway.ids if own else ()):
            arrival = None if np.isnan(table.arrival[row]) else table.arrival[row]
            if (override := own.get(str(id_))) and override.arrival == arrival:
                _apply(override, table, row)
        return table


def _apply(override: Override, table: Devices, row: int) -> None:
    table.vehicle[row], table.charge_now[row] = 1, override.charge_now
    if override.departure is not None:
        table.departure[row], table.firm_departure[row] = override.departure, 1
    if override.need_kwh is not None:
        table.need_kwh[row], table.target_kwh[row] = override.need_kwh, np.nan
        table.firm_need[row] = 1
