"""What is known of one charging station, and outlasts its connections."""

from dataclasses import dataclass, field
from functools import lru_cache

from regfleet.gateways.ocpp.proxy.proxy import Proxy
from regfleet.gateways.ocpp.settings import MAX_CONNECTORS, Version
from regfleet.gateways.ocpp.stations.clock import Clock
from regfleet.gateways.ocpp.stations.connector import Connector

# Makers who say that profiles are kept in flash, and the writes a day that they advise.
_FLASH_WRITES = {"easee": 25}


@dataclass(eq=False)
class Station:
    identity: str
    password: bytes | None = field(repr=False)
    protocol: Version | None = None
    connectors: dict[int, Connector] = field(default_factory=dict)  # those in the settings
    numbers: set[int] = field(default_factory=set)  # of all that it has shown
    clock: Clock = field(default_factory=Clock)
    vendor: str = ""
    boots: int = 0
    units: tuple[str, ...] = ()  # that it says it takes in a profile
    top_level: int = 0  # the highest stack level
    proxy: Proxy | None = None  # to its billing system
    news: int = 0  # counts its frames, and its comings and goings

    @property
    def two_way(self) -> bool:
        return any(connector.settings.max_discharge_kw for connector in self.connectors.values())

    @property
    def only_connector(self) -> Connector | None:
        """They are numbered from 1, so any other number means that there are several."""
        return self.connectors.get(1) if self.numbers | self.connectors.keys() == {1} else None

    @property
    def advised_writes_per_day(self) -> int | None:
        return _advised_writes(self.vendor)

    def connector(self, number: int) -> Connector | None:
        if 1 <= number <= MAX_CONNECTORS:
            self.numbers.add(number)
        return self.connectors.get(number)

    def observe(self, now: float, stamped: float) -> float:
        """A stamp by our clock. One of the present also shows when a doubtful start really was."""
        before_s = self.clock.ahead_s
        at = self.clock.observe(now, stamped)
        if self.clock.is_present(now, stamped):
            for connector in self.connectors.values():
                connector.settle_start(max(before_s - self.clock.ahead_s, 0.0))
        return at

    def stir(self) -> None:
        self.news += 1

    def lose_touch(self) -> None:
        self.stir()
        for connector in self.connectors.values():
            connector.lose_touch()


@lru_cache(maxsize=64)
def _advised_writes(vendor: str) -> int | None:
    return next((n for make, n in _FLASH_WRITES.items() if make in vendor.lower()), None)
