"""One connector as the runner sees it."""

import math
import time
from collections.abc import Mapping

from regfleet.gateways.adapter import AwayError, DeviceError, Reading
from regfleet.gateways.ocpp.connection import Connection
from regfleet.gateways.ocpp.limiting.budget import Accounts, Budget
from regfleet.gateways.ocpp.limiting.limiter import Limiter
from regfleet.gateways.ocpp.settings import ChargerSettings
from regfleet.gateways.ocpp.stations.clock import MAX_SKEW_S
from regfleet.gateways.ocpp.stations.connector import Connector
from regfleet.gateways.ocpp.stations.station import Station
from regfleet.gateways.ocpp.versions.dialect import Dialect
from regfleet.gateways.ocpp.versions.profiles import Purpose, Steps, profile_id
from regfleet.gateways.ocpp.wire.rpc import RefusedError

MIN_INTERVAL_S = 5.0  # the time that a vehicle has to obey its charger
_MAX_STEPS = 4  # of billing's bounds in one profile, since a station takes only so many periods
_QUIET_S = 6.0  # a little over the usual meter interval
_PROXIED_QUIET_S = 2.0  # billing's limits change without a word from the station
_AWAY = "the station is not connected"
_LATE = f"its meter values are stamped over {MAX_SKEW_S:g} s ago"
_STRANDS = "it takes no pause that lapses, so this one would outlast the gateway"
_FLOORED = "it takes only default profiles, and too few, so it is not held under its safe power"
_UNSTARTED = (
    "a remote start gave no charge: if billing refused the tag, give each charger a"
    " remote_start_tag of its own that billing accepts"
)
_UNSIZED = "another controller limits it, and it does not say to what"


class Charger:
    vehicle = True

    def __init__(
        self,
        settings: ChargerSettings,
        station: Station,
        connections: Mapping[Station, Connection],
        resting_kw: float,
        accounts: Accounts,
    ) -> None:
        self.settings, self._station, self._connections = settings, station, connections
        self._connector = Connector(settings)
        self.quiet_s = _PROXIED_QUIET_S if settings.upstream else _QUIET_S
        self._resting_kw = settings.allowed_kw(resting_kw)
        budget = Budget(settings, station, accounts)
        self._limiter = Limiter(self._connector, station, self._resting_kw, budget)
        self._session: tuple[Connection | None, int] = None, 0  # a connection, and a boot
        self._commanded_in: tuple[object, ...] = ()  # the circumstances of the last command
        self._two_way = False  # the station has agreed to discharge this vehicle
        self._offered_to: tuple[object, ...] = ()  # the transaction and needs that it agreed for
        self._pace(exceeded=False)

    @property
    def news(self) -> int:
        return self._station.news

    def join(self, resting_kw: float) -> None:
        """Take its place at its station. Its share of the site changes with its neighbours."""
        self._station.connectors[self.settings.connector] = self._connector
        if (resting_kw := self.settings.allowed_kw(resting_kw)) != self._resting_kw:
            self._resting_kw, self._commanded_in = resting_kw, ()
            self._limiter.default_due = True  # so that an empty one does not wait out its pace
            self._station.stir()

    def read(self) -> Reading:
        connector, now = self._connector, time.time()
        exceeded = self._limiter.watch(now)
        self._pace(exceeded)
        if self._station not in self._connections:
            proxy = self._station.proxy
            return Reading(fault=_AWAY, trouble=proxy.trouble if proxy else None)
        plugged, needs, trouble = connector.plugged(now), connector.needs, self._trouble(exceeded)
        if plugged is False:
            return Reading(0.0, plugged=False, trouble=trouble)
        if connector.arrival_in_doubt(now):
            return Reading(fault=_LATE, replayed=True, trouble=trouble)
        power_kw, fault = connector.power_kw(now), "no fresh meter value"
        if connector.late:
            fault = _LATE
        bound_kw = _least_known(self._allowed_kw(), self._outside_kw(now))
        amps = _least_known(needs.max_amps, bound_kw / self.settings.kw_per_amp)
        return Reading(
            power_kw,
            charge_share=connector.meter.charge_share(now),
            capacity_kwh=needs.capacity_kwh,
            delivered_kwh=connector.meter.register.delivered_kwh,
            plugged=plugged,
            transaction=connector.stay,
            driver=connector.driver,
            fault=fault if math.isnan(power_kw) else None,
            arrival=connector.arrival,
            meter_kwh=connector.meter.register.meter_kwh,
            replayed=connector.late,
            command_shown=False if exceeded and self._limiter.defied else None,
            trouble=trouble,
            charge_limit_kw=_least_known(needs.max_charge_kw, bound_kw),
            limit_amps=amps if self.settings.max_amps else math.nan,
            discharge_limit_kw=self._discharge_limit_kw(),
            departure=needs.departure,
            need_kwh=needs.need_kwh,
            amps=connector.meter.amps(now),
        )

    def expect(self, transaction: str) -> None:
        """A transaction's later messages need not name its connector, nor even itself."""
        self._connector.expect(transaction)

    async def command(self, power_kw: float) -> None:
        power_kw = self._bounded_kw(power_kw)
        try:
            await self._limit(await self._dialect(), power_kw)
        finally:  # a remote start follows the limit, but must not depend on it
            self._connector.wanted_kw = power_kw
        self._pace(self._limiter.exceeded)

    async def release(self) -> None:
        connector = self._connector
        connector.wanted_kw = None
        dialect = await self._dialect()
        self._limiter.rest_at(self._bounded_kw(self._resting_kw, lasting=True), self._bounds())
        await self._limiter.release(dialect)
        if connector.paused:  # nobody else would
            await dialect.remote_start(connector)

    async def dismiss(self, site_bears_it: bool) -> None:
        """After `release`, for good. Raises `DeviceError` if a driver may be left our limit."""
        settings, proxy = self.settings, self._station.proxy
        later = proxy and proxy.later_limits(settings.connector, settings)
        billed = (
            later
            or _least_known(self._allowed_kw(), self._allowed_kw(lasting=True)) < settings.rating_kw
        )
        if billed or not site_bears_it:
            if not self._bounded_kw(self._resting_kw, lasting=True):
                raise DeviceError("it is left at 0 for the sake of its site or billing")
            return
        dialect = await self._dialect()
        for purpose in Purpose:
            await dialect.clear_profile(profile_id(settings, self._station, purpose))
        if self._connector.paused and not self._resting_kw:  # which ended the start at its release
            await dialect.remote_start(self._connector)

    async def _dialect(self) -> Dialect:
        if (connection := self._connections.get(self._station)) is None:
            raise AwayError(_AWAY)
        await connection.surveyed.wait()
        return connection.dialect

    async def _limit(self, dialect: Dialect, power_kw: float) -> None:
        connector, limiter = self._connector, self._limiter
        session = self._connections.get(self._station), self._station.boots
        if session != self._session:
            limiter.forget(rebooted=session[1] != self._session[1])
        self._session, circumstances = session, self._circumstances()
        limiter.rest_at(self._bounded_kw(self._resting_kw, lasting=True), self._bounds())
        plugged = connector.plugged(time.time())
        if connector.paused:
            if power_kw > 0:
                await limiter.hold(dialect, power_kw, two_way=False)
        elif plugged:
            await self._offer_discharge(dialect)
            await limiter.hold(
                dialect, power_kw if self._two_way else max(power_kw, 0), self._two_way
            )
            self._two_way = bool(limiter.limit and limiter.limit.form.setpoint)
        elif plugged is False:
            await limiter.rest(dialect)
        self._commanded_in = circumstances

    async def _offer_discharge(self, dialect: Dialect) -> None:
        """Once for each transaction, and again when its vehicle changes its mind."""
        connector = self._connector
        asking = connector.transaction, connector.needs.two_way
        if asking == self._offered_to:
            return
        self._two_way = False
        if self.settings.max_discharge_kw and dialect.discharges:
            try:
                if not connector.needs.two_way:
                    await dialect.allow_discharge(connector)
                self._two_way = connector.needs.two_way is not False
            except RefusedError:
                pass
        self._offered_to = asking

    def _allowed_kw(self, lasting: bool = False) -> float:
        """By billing or by the list of cards. NaN is no bound."""
        if self._connector.refused and not lasting:
            return 0.0
        proxy, settings = self._station.proxy, self.settings
        return proxy.limit_kw(settings.connector, settings, lasting=lasting) if proxy else math.nan

    def _bounded_kw(self, power_kw: float, lasting: bool = False) -> float:
        """Also here, since a limit in amps binds a vehicle on fewer phases no less."""
        limit_kw = self._allowed_kw(lasting)
        return self.settings.allowed_kw(limit_kw) if limit_kw < power_kw else power_kw

    def _bounds(self) -> Steps:
        """The safe power of this transaction within billing's limits, now and later."""
        proxy, settings = self._station.proxy, self.settings
        steps = [(0.0, self._bounded_kw(self._resting_kw))]
        for at, limit_kw in proxy.later_limits(settings.connector, settings) if proxy else ():
            power_kw = settings.allowed_kw(_least_known(limit_kw, self._resting_kw))
            if power_kw != steps[-1][1]:
                steps.append((at, power_kw))
        return tuple(steps[:_MAX_STEPS])

    def _outside_kw(self, now: float) -> float:
        station, settings = self._station, self.settings
        if not station.outside:
            return math.nan
        sharing = max(sum(bool(c.plugged(now)) for c in station.connectors.values()), 1)
        at = now + station.clock.ahead_s
        return station.outside.limit_kw(at, settings.connector, settings, sharing)

    def _discharge_limit_kw(self) -> float:
        if not self.settings.max_discharge_kw:
            return math.nan
        connector, connection = self._connector, self._connections[self._station]
        able = connection.dialect.discharges and connector.needs.two_way
        if (connector.transaction, connector.needs.two_way) == self._offered_to:
            able = self._two_way
        return connector.needs.max_discharge_kw if able else 0.0

    def _circumstances(self) -> tuple[object, ...]:
        """When any of these changes, the last command must be given again."""
        connector, station = self._connector, self._station
        return (
            self._connections.get(station),
            station.boots,
            station.clock.ahead_s,
            self._limiter.default_kind,
            connector.transaction,
            connector.plugged(time.time()),
            connector.needs.two_way,
            connector.refused,
            self._limiter.life_s,
            station.proxy and station.proxy.limit_changes,
            station.proxy and self._bounded_kw(self.settings.rating_kw),
            station.proxy and self._bounded_kw(self._resting_kw, lasting=True),
        )

    def _pace(self, exceeded: bool) -> None:
        settings, limiter = self.settings, self._limiter
        interval_s = MIN_INTERVAL_S if settings.min_interval_s is None else settings.min_interval_s
        # The next vehicle must not wait out the last one's limit.
        urgent = limiter.default_due and self._connector.plugged(time.time()) is False
        self.min_interval_s = interval_s if urgent else max(interval_s, limiter.interval_s)
        limit = limiter.limit
        watched = not limiter.budget.scarce and (limit is None or limit.form.lapses)
        self.lapse_s = float(limiter.life_s) if watched else math.inf
        self.refresh_s = limit.life_s / 2 if limit and limit.lapses else math.inf
        if (exceeded and not limiter.defied) or self._circumstances() != self._commanded_in:
            self.refresh_s = 0.0

    def _trouble(self, exceeded: bool) -> str | None:
        connector, limiter = self._connector, self._limiter
        troubles = (
            connector.error,
            self._station.proxy and self._station.proxy.trouble,
            connector.stranded and "a limit of 0 ended its transaction: set remote_start = true",
            self._unstarted() and _UNSTARTED,
            exceeded and "it draws more than the limit that it accepted",
            limiter.default_trouble,
            limiter.floored and _FLOORED,
            limiter.budget.trouble,
            limiter.limit and limiter.limit.strands and _STRANDS,
            self._station.outside.unsized(self.settings.connector) and _UNSIZED,
            self.settings.max_discharge_kw and self._discharge_trouble(),
        )
        return "; ".join(map(str, filter(None, troubles))) or None

    def _unstarted(self) -> bool:
        connector, proxy = self._connector, self._station.proxy
        if math.isinf(connector.start_asked):
            return False
        refused = bool(proxy and proxy.refused(self.settings.connector))
        return refused or connector.unstarted(time.time())

    def _discharge_trouble(self) -> str | None:
        connector = self._connector
        if not self._connections[self._station].dialect.discharges:
            return "discharge needs OCPP 2.1"
        offered = (connector.transaction, connector.needs.two_way) == self._offered_to
        if offered and not self._two_way and connector.needs.two_way is not False:
            return "it cannot discharge: it refuses two-way transfer, or every form of setpoint"
        return "it accepts a discharge and gives no power" if self._limiter.undischarged else None


def _least_known(one: float, other: float) -> float:
    return other if math.isnan(one) or other < one else one
