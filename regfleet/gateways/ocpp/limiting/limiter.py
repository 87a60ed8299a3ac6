"""Holding one connector to a power, in the first form of profile that its station keeps to."""

import contextlib
import math
import time
from collections import Counter

import structlog

from regfleet.gateways.adapter import DeviceError
from regfleet.gateways.ocpp.limiting.budget import DAY_S, Budget, SpentError
from regfleet.gateways.ocpp.limiting.obedience import Obedience
from regfleet.gateways.ocpp.stations.connector import Connector
from regfleet.gateways.ocpp.stations.station import Station
from regfleet.gateways.ocpp.stations.turns import TooSoonError
from regfleet.gateways.ocpp.versions.dialect import Dialect
from regfleet.gateways.ocpp.versions.profiles import (
    Form,
    Kind,
    Profile,
    Purpose,
    Steps,
    default_forms,
    limit_forms,
    profile_id,
)
from regfleet.gateways.ocpp.wire.rpc import RefusedError

_FURTHER_FORMS = 2  # tried beside the best, once a whole round has been refused
_LIFE_INTERVALS = 3  # so that a renewal that has to wait its turn is still in time
_SOON_S = 600  # for which the next vehicle may be held by a default that was meant for the last

log = structlog.get_logger()


class Limiter:
    def __init__(
        self, connector: Connector, station: Station, resting_kw: float, budget: Budget
    ) -> None:
        self._connector, self._station, self._resting_kw = connector, station, resting_kw
        self._settings = connector.settings
        self.budget = budget
        self._bounds: Steps = ()
        self.limit: Profile | None = None  # the last that was accepted for a vehicle
        self.default_trouble: str | None = None
        self._set_at = -math.inf  # of the whole profile, rather than an update
        self.default_due = True
        self._swept = False
        self._obedience = Obedience()
        self._tried: set[tuple[Purpose, Kind, bool]] = set()  # accepted, and then not kept to
        self._unanswered: set[Form] = set()
        self._refusals: Counter[tuple[str | None, bool]] = Counter()  # of rounds, in a row
        self._holds: dict[Kind, int] = {}  # 1 if seen to hold, and -1 if ever seen not to
        self._default_basis = self.default_kind, 0

    @property
    def interval_s(self) -> float:
        """The least between two limits that the station's memory and its rules allow."""
        return max(
            self.budget.interval_s, self._station.turns.gap_s * len(self._station.connectors)
        )

    @property
    def life_s(self) -> int:
        return max(self._settings.watchdog_s, math.ceil(_LIFE_INTERVALS * self.interval_s))

    @property
    def floored(self) -> bool:
        """This vehicle has only a default, and so cannot be held under its safe power."""
        limit = self.limit
        running = limit and limit.transaction == self._connector.transaction
        return bool(running and self._lingers and not (self._outranked or self._connector.paused))

    @property
    def undischarged(self) -> bool:
        return self._obedience.undischarged(*self._connector.meter.power(time.time()))

    @property
    def exceeded(self) -> bool:
        return self._obedience.exceeded(*self._connector.meter.load(time.time()))

    @property
    def defied(self) -> bool:
        """The limit is exceeded, and no other kind of profile is left to try."""
        if not self.exceeded:
            return False
        present = {self.limit.form.way} if self.limit else set()
        return self._tried | present >= {form.way for form in self._limit_forms(None, False)}

    @property
    def default_kind(self) -> Kind:
        """A relative one needs no clock, so it gives way only to evidence."""
        better = self._holds.get(Kind.ABSOLUTE, 0) > self._holds.get(Kind.RELATIVE, 0)
        binds = self._resting_kw < self._settings.rating_kw
        return Kind.ABSOLUTE if better and binds else Kind.RELATIVE

    def watch(self, now: float) -> bool:
        """Learn from the meter which kind of profile holds. Returns `exceeded`."""
        limit, power = self.limit, self._connector.meter.load(now)
        exceeded = self._obedience.exceeded(*power)
        if limit is None or limit.transaction != self._connector.transaction:
            return exceeded
        kind, otherwise_kw = limit.form.kind, (self._resting_kw, self._settings.rating_kw)
        if exceeded:
            self._holds[kind] = -1
        elif kind not in self._holds and self._obedience.followed(*power, otherwise_kw):
            self._holds[kind] = 1
        return exceeded

    def forget(self, rebooted: bool) -> None:
        """The station may have lost our profiles, unless it keeps them in flash."""
        self._refusals.clear()
        if not self.budget.per_day:
            self.default_due, self._set_at, self._obedience = True, -math.inf, Obedience()
            self._swept &= not rebooted
        elif rebooted and self._outranked:  # which a station need not store
            self._set_at = -math.inf

    def rest_at(self, power_kw: float, bounds: Steps) -> None:
        """What holds without us: for any vehicle, and for the one that is there."""
        self.default_due |= power_kw != self._resting_kw
        self._resting_kw = power_kw
        self._bounds = () if bounds == ((0.0, power_kw),) else bounds

    async def hold(self, dialect: Dialect, power_kw: float, two_way: bool) -> None:
        try:
            await self._sweep(dialect)
            await self._set_limit(dialect, power_kw, two_way)
        except SpentError:
            await self._lift(dialect)
            await self._set_default(dialect)
            raise
        except RefusedError:
            await self._set_default(dialect)
            raise
        # Even if that transaction has just ended, since the sweep has left no default.
        if self.limit and self.limit.form.purpose is Purpose.TRANSACTION:
            await self._set_default(dialect)

    async def rest(self, dialect: Dialect) -> None:
        """Leave an empty connector ready for the next vehicle."""
        await self._sweep(dialect)
        self.limit, self._obedience = None, Obedience()
        self._tried.clear()
        self._refusals.clear()
        await self._set_default(dialect)

    async def release(self, dialect: Dialect) -> None:
        """The default stays, for the site's sake. So do the bounds on this transaction."""
        limit, self.limit = self.limit, None
        await self._set_default(dialect)
        if self._bounds and self._connector.plugged(time.time()):
            forms = limit_forms(self._settings, self._station, two_way=False, bounded=True)
            # A default would bind the next vehicle too.
            forms = [form for form in forms if form.purpose is Purpose.TRANSACTION]
            forms.sort(key=lambda form: not (limit and form.way == limit.form.way))
            with contextlib.suppress(RefusedError):
                self.limit = await self._offer(dialect, forms, self._bounds[0][1])
                return
        if limit and limit.form.purpose is Purpose.TRANSACTION:
            await dialect.clear_profile(limit.id)

    async def _lift(self, dialect: Dialect) -> None:
        """Clear a limit that no write is left to change, even an earlier run's."""
        if (self._outranked or not self._swept) and not self._bounds:
            self.limit, self._obedience = None, Obedience()
            id_ = profile_id(self._settings, self._station, Purpose.TRANSACTION)
            await dialect.clear_profile(id_)

    async def _sweep(self, dialect: Dialect) -> None:
        """Clear what an earlier central system left. The station's own maximum stays."""
        if self._swept:
            return
        self.budget.check(time.time(), restoring=True)  # or the default could not be put back
        self._swept = True
        targets = [(self._settings.connector, purpose) for purpose in Purpose]
        if self._station.only_connector:  # some take number 0 to mean every connector
            targets.append((0, Purpose.DEFAULT))
        try:
            for number, purpose in targets:
                await dialect.clear_profiles(number, purpose)
        except DeviceError as error:
            log.warning("profiles_not_cleared", device=self._settings.id, cause=str(error))

    async def _set_limit(self, dialect: Dialect, power_kw: float, two_way: bool) -> None:
        before = self.limit
        if before and before.transaction != self._connector.transaction:
            before, self._obedience = None, Obedience()
        if before and self.exceeded and not self.defied:
            self._tried.add(before.form.way)
            self._obedience = Obedience()
        forms = self._limit_forms(before, two_way)
        if before and before.form == forms[0] and await self._amend(dialect, before, power_kw):
            return
        request = self._connector.transaction, power_kw == 0  # some refuse only a pause
        forms = _next_round(forms, self._refusals[request])
        try:
            limit = await self._offer(dialect, forms, power_kw)
        except RefusedError:
            self._refusals[request] += 1
            raise
        del self._refusals[request]
        if limit.form.way in self._tried:  # so every other kind has been refused
            self._tried |= {form.way for form in forms}
        self.limit, self._set_at = limit, time.time()
        self._obedience.accepted(self._set_at, limit.power_kw)
        if limit.form.purpose is Purpose.DEFAULT:
            self.default_due, self.default_trouble = limit.power_kw != self._resting_kw, None
            if before and before.form.purpose is Purpose.TRANSACTION:  # which would outrank it
                await dialect.clear_profile(before.id)
        if limit.form != (before.form if before else forms[0]):
            log.info("profile_form_changed", device=self._settings.id, form=str(limit.form))

    def _limit_forms(self, before: Profile | None, two_way: bool) -> list[Form]:
        """Each transaction starts from the best form, in case a refusal was a passing one."""
        forms = limit_forms(self._settings, self._station, two_way, bool(self._bounds))
        if self._connector.paused:  # it is for the next transaction, which a default of 0 would end
            forms = [form for form in forms if form.purpose is Purpose.DEFAULT]

        def rank(form: Form) -> tuple[bool, bool, bool]:
            working = before is not None and form == before.form
            return form.way in self._tried, not form.setpoint, not working

        return sorted(forms, key=rank)

    async def _amend(self, dialect: Dialect, before: Profile, power_kw: float) -> bool:
        """Make do with the profile that the station has, if that will serve."""
        limit, age_s = self._profile(before.form, power_kw), time.time() - self._set_at
        if not before.lapses:
            same = (limit.power_kw, self._bounds) == (before.power_kw, before.bounds)
            return same and not limit.lapses and math.isfinite(age_s)
        # Stations may differ on whether an update renews the profile, so it is also sent whole.
        young = 0 <= age_s < self.life_s / 3
        if before.form.kind is Kind.DYNAMIC and limit.lapses and young:
            with contextlib.suppress(RefusedError):
                await dialect.update_profile(limit)
                self.limit = limit
                self._connector.limit(time.time(), power_kw)
                self._obedience.accepted(time.time(), power_kw)
                return True
        return False

    async def _set_default(self, dialect: Dialect) -> None:
        kind = self.default_kind
        # A clock that goes back by days has yet to reach the start of an absolute default.
        basis = kind, round(self._station.clock.ahead_s / DAY_S) if kind is Kind.ABSOLUTE else 0
        if not self.default_due and basis == self._default_basis:
            return
        forms, self.default_trouble = default_forms(self._settings, self._station), None
        forms.sort(key=lambda form: form.kind is not kind)
        # A station that will not rest at 0 is still safer at its minimum than at its rating.
        for power_kw in sorted({self._resting_kw, self._resting_kw or self._settings.least_kw}):
            try:
                await self._offer(dialect, forms, power_kw, restoring=True)
                if not self._outranked:  # so this has replaced the limit
                    self._set_at = -math.inf
                break
            except RefusedError as error:
                self.default_trouble = f"it has no safe default of {self._resting_kw:g} kW: {error}"
        self.default_due, self._default_basis = False, basis

    async def _offer(
        self, dialect: Dialect, forms: list[Form], power_kw: float, restoring: bool = False
    ) -> Profile:
        """Returns the first that is accepted, or raises the refusal of the best."""
        self.budget.check(time.time(), restoring)
        refusals = []
        for form in sorted(forms, key=self._unanswered.__contains__):
            try:
                async with self._station.turns.take(form.purpose):
                    return await self._send(dialect, self._profile(form, power_kw))
            except RefusedError as error:
                refusals.append(error)
        raise refusals[0]

    async def _send(self, dialect: Dialect, profile: Profile) -> Profile:
        connector, form = self._connector, profile.form
        before = connector.zero_since, self.default_due
        if form.purpose is Purpose.TRANSACTION or not self._outranked:
            connector.limit(time.time(), profile.power_kw)  # a stop can come before the answer
        self.default_due |= form.purpose is Purpose.DEFAULT  # even if no answer is seen
        try:
            await dialect.set_profile(profile)
        except (RefusedError, TooSoonError):
            connector.zero_since, self.default_due = before
            raise
        except DeviceError:
            self.budget.spend()  # it may have been written
            if not (self.limit and self.limit.form == form):
                self._unanswered.add(form)
            raise
        self._unanswered.discard(form)
        self.budget.spend()
        return profile

    @property
    def _outranked(self) -> bool:
        """Whether our profile for the running transaction hides the default."""
        limit = self.limit
        if limit is None or limit.transaction != self._connector.transaction:
            return False
        return limit.form.purpose is Purpose.TRANSACTION

    @property
    def _lingers(self) -> bool:
        return self.life_s > max(self._settings.watchdog_s, _SOON_S)

    def _profile(self, form: Form, power_kw: float) -> Profile:
        now, connector = time.time(), self._connector
        if form.purpose is Purpose.DEFAULT and self._lingers:  # only billing may hold it lower
            power_kw = max(power_kw, self._bounds[0][1] if self._bounds else self._resting_kw)
        return Profile(
            self._settings,
            profile_id(self._settings, self._station, form.purpose),
            form,
            power_kw,
            self._resting_kw,
            self._bounds,
            self.life_s,
            now,
            self._station.clock.ahead_s,
            connector.transaction,
            now - connector.started,
        )


def _next_round(forms: list[Form], refusals: int) -> list[Form]:
    """All at first. After that the best, and the others a few at a time."""
    others = forms[1:]
    if not (refusals and others):
        return forms
    turn = (refusals - 1) * _FURTHER_FORMS % len(others)
    return [forms[0], *(others[turn:] + others[:turn])[:_FURTHER_FORMS]]
