"""The stations that a settings file describes. One whose login is unchanged stays as it is."""

from collections import defaultdict
from pathlib import Path

from regfleet.errors import InputError
from regfleet.gateways.enrolment import Roll
from regfleet.gateways.ocpp.access.handshake import Login, login_of
from regfleet.gateways.ocpp.proxies import Proxies
from regfleet.gateways.ocpp.proxy.address import Address
from regfleet.gateways.ocpp.settings import ChargerSettings
from regfleet.gateways.ocpp.stations.station import Station


class Roster:
    """By the stations' identities. Making one changes nothing in the `earlier` one."""

    def __init__(self, earlier: "Roster | None" = None) -> None:
        self.stations: Roll[Station] = Roll(earlier.stations if earlier else None)
        self.logins: dict[str, Login] = {}
        self._devices: dict[str, list[ChargerSettings]] = defaultdict(list)
        self._addresses: dict[str, Address] = {}

    @property
    def addresses(self) -> dict[Station, Address]:
        return {self.stations[name]: address for name, address in self._addresses.items()}

    def add(self, device: ChargerSettings, folder: Path, proxies: Proxies) -> None:
        """Raises `InputError` if it is at odds with its station's other connectors."""
        identity, login = device.identity, login_of(device, folder)
        others = self._devices[identity]
        if self.logins.setdefault(identity, login) != login:
            raise InputError(f"station {identity!r} already has another password or certificate")
        if len({other.protocol for other in (*others, device)} - {None}) > 1:
            raise InputError(f"station {identity!r} already has another protocol")
        if any(other.connector == device.connector for other in others):
            raise InputError(f"connector {device.connector} of {identity!r} is taken")
        if any(other.billing != device.billing for other in others):
            raise InputError(f"station {identity!r} already has another upstream")
        if not others and (address := proxies.address(device, login.password)):
            self._addresses[identity] = address
        others.append(device)
        protocol = next((other.protocol for other in others if other.protocol), None)
        # What is settled when a station connects, so that a change needs a new connection.
        two_way = any(other.max_discharge_kw for other in others)
        recipe = login, protocol, two_way, device.billing
        self.stations.enter(identity, recipe, Station(identity, login.password, protocol))
