"""The meters of a gateway's sites. Any kind of gateway can have any kind of meter."""

import argparse
import contextlib
from collections.abc import AsyncIterator, Callable
from typing import TYPE_CHECKING, Any

from regfleet.cli.process import broker_from, require_extra
from regfleet.errors import InputError
from regfleet.gateways.adapter import Adapter, in_background
from regfleet.gateways.meter import Meter
from regfleet.gateways.mqtt.adapter import OwnBroker
from regfleet.gateways.mqtt.meter import Subscriber, TopicSettings
from regfleet.readers.toml import convert

if TYPE_CHECKING:  # they need an extra
    from regfleet.gateways.modbus.connection import Connection
    from regfleet.gateways.modbus.meter import PolledMeter

Table = dict[str, Any]


class SiteMeters:
    def __init__(self, adapter: Adapter, args: argparse.Namespace) -> None:
        self.by_site: dict[str, Meter] = {}
        self._adapter, self._args = adapter, args
        self._subscribers: dict[OwnBroker | None, Subscriber] = {}
        self._polled: list[PolledMeter] = []
        kinds: dict[str, Callable[[Table], Meter]] = {
            "mqtt": self._mqtt,
            "modbus": self._modbus,
            "sunspec": self._sunspec,
        }
        for site in adapter.settings.sites:
            if site.meter is None:
                continue
            try:
                if (make := kinds.get(str(site.meter.get("kind")))) is None:
                    raise InputError(f"meter: kind must be one of {', '.join(kinds)}")
                self.by_site[site.id] = make(site.meter)
            except InputError as error:
                raise InputError(f"{args.config}: site {site.id!r}: {error}") from None

    @contextlib.asynccontextmanager
    async def open(self) -> AsyncIterator[None]:
        """Keep in touch with the meters throughout the block."""
        async with contextlib.AsyncExitStack() as stack:
            for subscriber in self._subscribers.values():
                await stack.enter_async_context(subscriber.open())
            if self._polled:
                loops = (meter.keep_polling() for meter in self._polled)
                await stack.enter_async_context(in_background(loops))
            yield

    def _mqtt(self, table: Table) -> Meter:
        settings = convert(table, TopicSettings, "meter")
        if (own := settings.broker) not in self._subscribers:
            broker = own.resolve(self._args.config.parent) if own else broker_from(self._args)
            self._subscribers[own] = Subscriber(broker)
        return self._subscribers[own].add(settings)

    def _modbus(self, table: Table) -> Meter:
        require_extra("modbus", "pymodbus")
        from regfleet.gateways.modbus.meter import RegisterMeter, RegisterSettings

        settings = convert(table, RegisterSettings, "meter")
        self._polled.append(RegisterMeter(settings, self._connection(settings.host, settings.port)))
        return self._polled[-1]

    def _sunspec(self, table: Table) -> Meter:
        require_extra("sunspec", "sunspec2", "pymodbus")
        from regfleet.gateways.sunspec.site_meter import SunSpecMeter, SunSpecMeterSettings

        settings = convert(table, SunSpecMeterSettings, "meter")
        self._polled.append(SunSpecMeter(settings, self._connection(settings.host, settings.port)))
        return self._polled[-1]

    def _connection(self, host: str, port: int) -> "Connection":
        """That of a battery or another meter at the same place, since many allow only one."""
        from regfleet.gateways.modbus.battery import PolledBattery
        from regfleet.gateways.modbus.connection import Connection

        batteries = [e for e in self._adapter.endpoints if isinstance(e, PolledBattery)]
        units = [battery.unit for battery in batteries] + [meter.unit for meter in self._polled]
        shared = (unit.connection for unit in units if unit.connection.place == (host, port))
        return next(shared, None) or Connection(host, port)
