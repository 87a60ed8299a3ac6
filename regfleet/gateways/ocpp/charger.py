"""One connector as the runner sees it: an expiring profile over a safe default."""

import math
import time

from regfleet.gateways.driver import DeviceError, Reading
from regfleet.gateways.ocpp.connection import Connection, Profile, Station
from regfleet.gateways.ocpp.connector import CHARGE, CURRENT, MAX_SKEW_S, POWER
from regfleet.gateways.ocpp.settings import ChargerSettings

MIN_INTERVAL_S = 5.0  # the time that a vehicle has to obey its charger
_STALE_SAMPLES = 3
_STALE_S = 10.0
_AWAY = "the station is not connected"


class Charger:
    vehicle = True

    def __init__(self, settings: ChargerSettings, station: Station, resting_kw: float) -> None:
        self.settings, self._station = settings, station
        interval_s = settings.min_interval_s
        self.min_interval_s = MIN_INTERVAL_S if interval_s is None else interval_s
        self.refresh_s = settings.watchdog_s / 2
        self.lapse_s = float(settings.watchdog_s)
        self._connector = station.connector(settings.connector)
        self._default = Profile(settings, settings.allowed_kw(resting_kw))

    def read(self) -> Reading:
        if self._connection is None:
            return Reading(fault=_AWAY)
        connector, now = self._connector, time.time()
        if connector.plugged is False:
            return Reading(0.0, plugged=False)
        stale_s = max(_STALE_S, _STALE_SAMPLES * self.settings.meter_interval_s)
        power_kw = connector.sample(POWER, now, stale_s)
        if math.isnan(power_kw) and self.settings.max_amps:
            power_kw = connector.sample(CURRENT, now, stale_s) * self.settings.volts / 1000
        if math.isnan(power_kw) and connector.suspended:  # some stop metering while paused
            power_kw = 0.0
        fault = "no fresh meter value"
        if connector.late:
            fault = f"its meter values are stamped over {MAX_SKEW_S:g} s from now"
        return Reading(
            power_kw,
            charge_share=connector.sample(CHARGE, now, stale_s) / 100,
            delivered_kwh=connector.delivered_kwh,
            plugged=connector.plugged,
            transaction=connector.transaction,
            driver=connector.driver,
            fault=fault if math.isnan(power_kw) else None,
            arrival=connector.arrival,
            meter_kwh=connector.meter_kwh,
            replayed=connector.late,
        )

    def expect(self, transaction: str) -> None:
        """A transaction's later messages need not name its connector."""
        self._connector.transaction = transaction

    async def command(self, power_kw: float) -> None:
        connection = self._connected()
        if self.settings.connector not in connection.defaulted:
            await connection.set_profile(self._default)
            connection.defaulted.add(self.settings.connector)
        if self._connector.plugged:
            await connection.set_profile(self._expiring(power_kw))

    async def release(self) -> None:
        """The default profile stays, since it keeps the site within its limit."""
        if self._connector.transaction is not None:
            await self._connected().clear_profile(self._expiring(0.0))

    def _expiring(self, power_kw: float) -> Profile:
        return Profile(self.settings, power_kw, self._connector.transaction)

    @property
    def _connection(self) -> Connection | None:
        connection = self._station.connection
        return connection if connection and connection.ready else None

    def _connected(self) -> Connection:
        if self._connection is None:
            raise DeviceError(_AWAY)
        return self._connection
