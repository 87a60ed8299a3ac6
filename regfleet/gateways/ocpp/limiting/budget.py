"""The profile writes that a charger's flash memory may take, counted across restarts."""

import copy
import math
import time
from collections import defaultdict
from functools import lru_cache

import msgspec

from regfleet.gateways.adapter import DeviceError
from regfleet.gateways.ocpp.settings import STORED_WRITES_PER_DAY, ChargerSettings
from regfleet.gateways.ocpp.stations.station import Station
from regfleet.gateways.running.state import State

DAY_S = 86_400.0
_FLASH_WRITES = {"easee": 25}  # makers who advise a number a day
_SAVES_PER_DAY = 25  # for one charger, since the gateway's own disk may be flash too
_SUBJECT = "writes"


class SpentError(DeviceError):
    pass


class Account(msgspec.Struct, omit_defaults=True):
    day: int = 0  # in UTC
    writes: int = 0  # on disk it runs ahead, so that a kill forgets none
    advised: int | None = None  # a station names its maker only when it boots


class Accounts:
    """By the device's id."""

    def __init__(self, state: State) -> None:
        self._state = state
        self.saved = state.read(_SUBJECT, dict[str, Account]) or {}
        # The exact counts, which a charger that a reload replaces hands on.
        self.counts = defaultdict(Account, copy.deepcopy(self.saved))

    @property
    def failing(self) -> bool:
        return self._state.failing(_SUBJECT)

    def save(self, id_: str, account: Account) -> None:
        self.saved[id_] = account
        self._state.write(_SUBJECT, self.saved)


class Budget:
    def __init__(self, settings: ChargerSettings, station: Station, accounts: Accounts) -> None:
        self._settings, self._station, self._accounts = settings, station, accounts

    @property
    def per_day(self) -> int | None:
        stored = STORED_WRITES_PER_DAY if self._station.stores else None
        return self._settings.max_writes_per_day or self._advised or stored

    @property
    def interval_s(self) -> float:
        return DAY_S / per_day if (per_day := self.per_day) else 0.0

    @property
    def scarce(self) -> bool:
        return self.interval_s > DAY_S / STORED_WRITES_PER_DAY

    @property
    def trouble(self) -> str | None:
        """A budget is news only until the operator has stated one."""
        if not self.per_day:
            return None
        if self._spent(time.time(), restoring=False):
            return self._used_up
        if not self._settings.max_writes_per_day:
            effect = "cannot regulate" if self.scarce else "follows slowly"
            return (
                f"it keeps profiles in flash, so it gets {self.per_day} a day and {effect}:"
                " set max_writes_per_day"
            )
        return "its count of writes is not saved: set state_dir" if self._accounts.failing else None

    def check(self, now: float, restoring: bool) -> None:
        """The day's last write is kept for `restoring` the safe power."""
        if self._spent(now, restoring):
            raise SpentError(self._used_up)

    def spend(self) -> None:
        count, saved, per_day = self._count(time.time()), self._saved, self.per_day
        count.writes += 1
        covered = (saved.day, saved.advised) == (count.day, self._advised)
        if per_day and not (covered and count.writes <= saved.writes):
            ahead = max(per_day // _SAVES_PER_DAY - 1, 0)
            account = Account(count.day, count.writes + ahead, self._advised)
            self._accounts.save(self._settings.id, account)

    def _spent(self, now: float, restoring: bool) -> bool:
        return self._count(now).writes + (not restoring) >= (self.per_day or math.inf)

    def _count(self, now: float) -> Account:
        count = self._accounts.counts[self._settings.id]
        if (day := int(now // DAY_S)) != count.day:
            count.day, count.writes = day, 0
        return count

    @property
    def _saved(self) -> Account:
        return self._accounts.saved.get(self._settings.id) or Account()

    @property
    def _used_up(self) -> str:
        return f"its {self.per_day} profile writes a day are used up"

    @property
    def _advised(self) -> int | None:
        vendor = self._station.vendor
        return _advised_writes(vendor) if vendor else self._saved.advised


@lru_cache(maxsize=64)
def _advised_writes(vendor: str) -> int | None:
    return next((n for make, n in _FLASH_WRITES.items() if make in vendor.lower()), None)
