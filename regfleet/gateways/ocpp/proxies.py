"""A gateway's proxies, from its settings, and the one file that they share."""

import contextlib
from collections.abc import AsyncIterator
from pathlib import Path

from regfleet.errors import InputError
from regfleet.gateways.adapter import in_background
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
        self._addresses: dict[Station, Address] = {}

    def add(self, station: Station, device: ChargerSettings) -> None:
        if any(_login(other.settings) != _login(device) for other in station.connectors.values()):
            raise InputError(f"station {station.identity!r} already has another upstream")
        if device.upstream and station not in self._addresses:
            file, variable = device.upstream_password_file, device.upstream_password_env
            self._addresses[station] = Address(
                device.upstream,
                lambda: read_password(beside(self._folder, file), variable, "upstream_password"),
                station.password,
                beside(self._folder, device.upstream_ca_file),
                allow_unencrypted=device.upstream_allow_unencrypted,
            )

    @contextlib.asynccontextmanager
    async def open(self) -> AsyncIterator[None]:
        """Gives each station that has an upstream its proxy."""
        if not self._addresses:
            yield
            return
        store, running = Store(self._file), []
        async with store.open():
            for station, address in self._addresses.items():
                station.proxy = Proxy(
                    station.identity, address, store, self._trusts, shadow=self._shadow
                )
                running.append(station.proxy.run())
            async with in_background(running):
                yield


def _login(device: ChargerSettings) -> list[object]:
    return [getattr(device, key) for key in device.__struct_fields__ if key.startswith("upstream")]
