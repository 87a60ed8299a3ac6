"""What is known of one charging station, and outlasts its connections."""

from dataclasses import dataclass, field

from regfleet.gateways.ocpp.proxy.proxy import Proxy
from regfleet.gateways.ocpp.settings import MAX_CONNECTORS, Version
from regfleet.gateways.ocpp.stations.clock import Clock
from regfleet.gateways.ocpp.stations.connector import Connector
from regfleet.gateways.ocpp.stations.outside import OutsideLimits
from regfleet.gateways.ocpp.stations.turns import Turns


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
    stores: bool = False  # it writes each profile to lasting memory
    dynamic: bool = True  # it has not said that it lacks dynamic profiles
    reserved_id: int = 0  # our profiles' ids come after this
    turns: Turns = field(default_factory=Turns)
    outside: OutsideLimits = field(default_factory=OutsideLimits)
    proxy: Proxy | None = None  # to its billing system
    news: int = 0  # counts its frames, and its comings and goings

    @property
    def two_way(self) -> bool:
        return any(connector.settings.max_discharge_kw for connector in self.connectors.values())

    @property
    def only_connector(self) -> Connector | None:
        """They are numbered from 1, so any other number means that there are several."""
        return self.connectors.get(1) if self.numbers | self.connectors.keys() == {1} else None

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
