"""Billing's charging profiles for one station, stacked as a charger would stack them."""

import math
from collections.abc import Callable

from regfleet.gateways.ocpp.proxy.profiles import STATION_MAX, TX, TX_DEFAULT, Profile
from regfleet.gateways.ocpp.proxy.store import Store
from regfleet.gateways.ocpp.proxy.transactions import Transaction, Transactions
from regfleet.gateways.ocpp.wire.fields import Payload
from regfleet.gateways.settings import DeviceSettings

MAX_PROFILES = 256
_MAX_EDGES = 24
REMOTE_START_S = 600.0  # how long the profile of a remote start waits for its transaction


class Limits:
    def __init__(self, store: Store, station: str, transactions: Transactions) -> None:
        self._profiles = store.shelf(station, "profiles", Profile)
        self._transactions = transactions
        self.changes = 0

    def keep(self, profile: Profile) -> bool:
        self._drop(lambda kept: self._spent(kept, profile.received))
        self._drop(lambda kept: _replaces(profile, kept))
        if len(self._profiles) >= MAX_PROFILES and str(profile.id) not in self._profiles:
            return False
        self._profiles[str(profile.id)] = profile
        self.changes += 1
        return True

    def clear(self, id_: object, criteria: Payload) -> bool:
        if id_ is not None:
            return self._drop(lambda kept: kept.id == id_)
        connector = criteria.get("connectorId", criteria.get("evseId"))
        return self._drop(
            lambda kept: (
                connector in (None, kept.connector)
                and criteria.get("chargingProfilePurpose") in (None, kept.purpose)
                and criteria.get("stackLevel") in (None, kept.stack_level)
            )
        )

    def attach(self, transaction: Transaction, now: float) -> None:
        """Give a new transaction the profile that came with its remote start."""
        for key, profile in list(self._profiles.items()):
            waits = profile.purpose == TX and not (profile.transaction or self._spent(profile, now))
            if waits and transaction.connector and profile.connector in (0, transaction.connector):
                profile.transaction, profile.connector = transaction.key, transaction.connector
                self._profiles[key] = profile

    def limit_kw(
        self, now: float, connector: int, charger: DeviceSettings, *, lasting: bool = False
    ) -> float:
        """NaN without one. With `lasting`, only what would bind the next vehicle too."""
        transaction = self._transactions.at(connector)
        if transaction and transaction.refused and not lasting:
            return 0.0
        started = min(now, transaction.started) if transaction else now
        stack = sorted(self._profiles.values(), key=lambda profile: -profile.stack_level)

        def first_kw(profiles: list[Profile]) -> float:
            limits_kw = (profile.limit_kw(now, started, charger) for profile in profiles)
            return next((kw for kw in limits_kw if kw is not None), math.inf)

        own = [p for p in stack if transaction and p.transaction == transaction.key and not lasting]
        for number in (connector, 0):
            own += [p for p in stack if p.purpose == TX_DEFAULT and p.connector == number]
        sharing = {connector} | {t.connector for t in self._transactions.running if t.connector}
        station_kw = first_kw([p for p in stack if p.purpose in STATION_MAX])
        limit_kw = min(first_kw(own), station_kw / len(sharing))
        return limit_kw if math.isfinite(limit_kw) else math.nan

    def edges(self, now: float, connector: int) -> list[float]:
        """The next few times at which a connector's limit may change."""
        transaction = self._transactions.at(connector)
        started = min(now, transaction.started) if transaction else now
        profiles = (p for p in self._profiles.values() if p.connector in (0, connector))
        edges = {at for profile in profiles for at in profile.edges(now, started) if at > now}
        return sorted(edges)[:_MAX_EDGES]

    def _spent(self, profile: Profile, now: float) -> bool:
        if profile.purpose != TX:
            return profile.over(now)
        if profile.transaction is None:
            return now - profile.received > REMOTE_START_S
        transaction = self._transactions.get(profile.transaction)
        return transaction is None or transaction.ended

    def _drop(self, matches: Callable[[Profile], bool]) -> bool:
        keys = [key for key, profile in self._profiles.items() if matches(profile)]
        for key in keys:
            del self._profiles[key]
        self.changes += len(keys)
        return bool(keys)


def _replaces(new: Profile, old: Profile) -> bool:
    """From 2.0.1 on, two of one level stand together if they are valid at different times."""
    first_end = min(new.valid_to or math.inf, old.valid_to or math.inf)
    overlap = max(new.valid_from or 0, old.valid_from or 0) < first_end
    same = (new.connector, new.purpose) == (old.connector, old.purpose)
    return same and new.stack_level == old.stack_level and overlap
