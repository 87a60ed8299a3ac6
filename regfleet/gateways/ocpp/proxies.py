"""A gateway's proxies, from its settings, and the one file that they share."""

import contextlib
from collections.abc import AsyncIterator, Mapping
from pathlib import Path

from regfleet.gateways.enrolment import Crew
from regfleet.gateways.ocpp.access.cards import Cards
from regfleet.gateways.ocpp.proxy.address import Address
from regfleet.gateways.ocpp.proxy.proxy import Proxy
from regfleet.gateways.ocpp.proxy.store import Store
from regfleet.gateways.ocpp.settings import ChargerSettings, OcppSettings
from regfleet.gateways.ocpp.stations.station import Station
from regfleet.gateways.running.state import state_folder
from regfleet.gateways.settings import beside, read_password


class Proxies:
    def __init__(self, settings: OcppSettings, config: Path, cards: Cards, *, shadow: bool) -> None:
        # Not a shadow's own file, since the transactions are real whoever carries them.
        self._file = state_folder(settings, config) / f"{settings.name}.billing.sqlite"
        self._folder, self._shadow = config.parent, shadow
        self._trusts = cards.accepts if settings.accept_unknown_cards else cards.lists
        self._addresses: Mapping[Station, Address] = {}
        # A proxy outlasts its station, so that what it has queued still reaches billing.
        self._proxies: dict[str, Proxy] = {}
        self._store: Store | None = None
        self._exits, self._crew = contextlib.AsyncExitStack(), Crew()

    def address(self, device: ChargerSettings, password: bytes | None) -> Address | None:
        """`password` is the charger's own."""
        if not device.upstream:
            return None
        file, variable = device.upstream_password_file, device.upstream_password_env
        return Address(
            device.upstream,
            lambda: read_password(beside(self._folder, file), variable, "upstream_password"),
            password,
            beside(self._folder, device.upstream_ca_file),
            allow_unencrypted=device.upstream_allow_unencrypted,
        )

    async def open_store(self) -> None:
        """Only once a station needs it, and then until the gateway stops."""
        if self._store is None:
            await self._exits.enter_async_context((store := Store(self._file)).open())
            self._store = store

    def serve(self, addresses: Mapping[Station, Address]) -> None:
        """Gives each of these stations its proxy, as soon as the store is open."""
        self._addresses = addresses
        if (store := self._store) is None:
            return
        for station, address in addresses.items():
            if (name := station.identity) not in self._proxies:
                self._proxies[name] = Proxy(name, address, store, self._trusts, shadow=self._shadow)
            station.proxy = self._proxies[name]
            station.proxy.redirect(address)
        self._crew.assign(proxy.run for proxy in self._proxies.values())

    @contextlib.asynccontextmanager
    async def open(self) -> AsyncIterator[None]:
        async with self._exits:
            if self._addresses:
                await self.open_store()
                self.serve(self._addresses)
            async with self._crew.open():
                yield
