"""The meters of a gateway's sites. Any kind of gateway can have any kind of meter."""

import argparse
import contextlib
import time
from collections import defaultdict
from collections.abc import AsyncIterator, Sequence
from typing import TYPE_CHECKING, Any

from regfleet.cli.process import broker_from, require_extra
from regfleet.errors import InputError
from regfleet.gateways.adapter import Adapter, Endpoint
from regfleet.gateways.enrolment import Adopt, Crew, Roll
from regfleet.gateways.meter import Meter
from regfleet.gateways.mqtt.brokers import Brokers, OwnBroker
from regfleet.gateways.mqtt.meter import TopicMeter, TopicSettings
from regfleet.gateways.settings import GatewaySettings
from regfleet.readers.toml import convert

if TYPE_CHECKING:  # they need an extra
    from regfleet.gateways.modbus.connection import Connection
    from regfleet.gateways.modbus.meter import PolledMeter

Table = dict[str, Any]  # not strictly typed, since a table of devices gives its cells as text


class SiteMeters:
    def __init__(self, adapter: Adapter, args: argparse.Namespace) -> None:
        self.by_site: dict[str, Meter] = {}
        self._config = args.config
        self._brokers = Brokers(lambda: broker_from(args), args.config.parent)
        self._heard: Roll[TopicMeter] = Roll()
        self._polled: Roll[PolledMeter] = Roll()
        self._polling = Crew()
        _, adopt = self.plan(adapter.settings, adapter.endpoints)
        adopt()

    @contextlib.asynccontextmanager
    async def open(self) -> AsyncIterator[None]:
        """Keep in touch with the meters throughout the block."""
        async with self._brokers.open(), self._polling.open():
            yield

    def plan(
        self, settings: GatewaySettings, endpoints: Sequence[Endpoint]
    ) -> tuple[dict[str, Meter], Adopt]:
        """The meters by their sites, with each that is unchanged as it is."""
        heard, polled = Roll(self._heard), Roll(self._polled)
        listeners: dict[OwnBroker | None, list[TopicMeter]] = defaultdict(list)
        # A meter shares that of a battery or meter at the same place, since many allow only one.
        units = (getattr(it, "unit", None) for it in (*self._polled.values(), *reversed(endpoints)))
        connections = {unit.connection.place: unit.connection for unit in units if unit}
        for site in settings.sites:
            if (table := site.meter) is None:
                continue
            try:
                if table.get("kind") == "mqtt":
                    topics = convert(table, TopicSettings, "meter", strict=False)
                    self._brokers.bus(topics.broker)
                    meter = heard.enter(site.id, topics, TopicMeter(topics, time.monotonic))
                    listeners[topics.broker].append(meter)
                else:
                    fresh = _polled_meter(table, connections)
                    polled.enter(site.id, (table, fresh.unit.connection), fresh)
            except InputError as error:
                raise InputError(f"{self._config}: site {site.id!r}: {error}") from None
        by_site: dict[str, Meter] = {**heard, **polled}

        def adopt() -> None:
            self.by_site, self._heard, self._polled = by_site, heard, polled
            self._brokers.serve(listeners)
            self._polling.assign(meter.keep_polling for meter in polled.values())

        return by_site, adopt


def _polled_meter(table: Table, connections: "dict[tuple[str, int], Connection]") -> "PolledMeter":
    def connection(host: str, port: int) -> "Connection":
        from regfleet.gateways.modbus.connection import Connection

        return connections.setdefault((host, port), Connection(host, port))

    if table.get("kind") == "modbus":
        require_extra("modbus", "pymodbus")
        from regfleet.gateways.modbus.meter import RegisterMeter, RegisterSettings

        mapped = convert(table, RegisterSettings, "meter", strict=False)
        return RegisterMeter(mapped, connection(mapped.host, mapped.port))
    if table.get("kind") == "sunspec":
        require_extra("sunspec", "sunspec2", "pymodbus")
        from regfleet.gateways.sunspec.site_meter import SunSpecMeter, SunSpecMeterSettings

        found = convert(table, SunSpecMeterSettings, "meter", strict=False)
        return SunSpecMeter(found, connection(found.host, found.port))
    raise InputError("meter: kind must be one of mqtt, modbus, sunspec")
