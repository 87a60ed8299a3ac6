"""What the daemon keeps across restarts, and the interface of a place to keep it."""

import math
import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import ClassVar, NamedTuple, Protocol, Self

import msgspec
import numpy as np

from regfleet.commands import StoredCommand
from regfleet.controllers.accounting.ledger import Sample
from regfleet.daemon.store.stay_table import Stay, StayId, StayTable, StayTotals
from regfleet.errors import InputError
from regfleet.models.arrays import Floats
from regfleet.models.market.offer import Interval, Offer
from regfleet.models.market.settlement import Settled


class StoreError(RuntimeError):
    """The store could not do what it was asked. It did all of it or none, so ask again."""


class NoStoreError(InputError):
    """There is no store yet where one was looked for."""


class StoredOffer(NamedTuple):
    offer: Offer
    epoch: int  # of the daemon that made it
    sent: bool = True


class Account(msgspec.Struct, frozen=True):
    """A settled block. One that the clock stepped back over has an account for each pass."""

    block: Settled
    # Its mean real-time price, at which devices are charged.
    energy_price: float = msgspec.field(name="energy_usd_per_mwh")  # as stores have it


class Shares(NamedTuple):
    """What each device did in one block, or in the part of it that one process saw."""

    start: float
    labels: list[str]  # `gateway/id`; a device that came back can appear twice
    # A column per label: energy in kWh, cost of wear and claim on regulation pay; and where any is
    # on a tariff, the kWh that are, their cost, and what that saved over charging on arrival.
    totals: Floats
    drivers: Sequence[str] = ()  # for each label, as its gateway named them, or ""; or none at all

    def packed(self) -> tuple[bytes, bytes | None]:
        """The drivers are apart, so that they can be forgotten sooner."""
        numbers = self.totals.astype("<f4").tobytes()
        return _pack((self.labels, numbers)), _pack(self.drivers) if any(self.drivers) else None

    @classmethod
    def unpacked(cls, start: float, packed: bytes, drivers: bytes | None) -> Self:
        labels, numbers = msgspec.msgpack.decode(
            zlib.decompress(packed), type=tuple[list[str], bytes]
        )
        totals = np.frombuffer(numbers, "<f4").astype(float)
        totals = totals.reshape(len(totals) // len(labels) if labels else 3, len(labels))
        names = msgspec.msgpack.decode(zlib.decompress(drivers), type=list[str]) if drivers else ()
        return cls(start, labels, totals, names)


@dataclass(frozen=True, eq=False)
class LogMinute:
    """The running log of reserves, or the part of one minute of it that one process saw."""

    SHARED: ClassVar = ("ts", "hz", "power_kw", "baseline_kw", "least_kw", "most_kw")
    EACH: ClassVar = (
        "sold_kw", "maintained_kw", "activated_kw", "endurance_minutes", "restoring_kw",
        "restoring", "alert",
    )  # fmt: skip

    start: float
    products: tuple[str, ...]
    rows: Floats  # the `SHARED` columns, and then `EACH` for every product

    def of(self, product: str) -> Floats:
        """Without the other products' columns."""
        shared, each = len(self.SHARED), len(self.EACH)
        first = shared + each * self.products.index(product)
        return self.rows[:, np.r_[:shared, first : first + each]]

    def packed(self) -> bytes:
        columns = self.rows.T.copy()
        columns[0] -= self.start
        return _pack((self.products, columns.astype("<f4").tobytes()))

    @classmethod
    def unpacked(cls, start: float, packed: bytes) -> Self:
        products, numbers = msgspec.msgpack.decode(
            zlib.decompress(packed), type=tuple[tuple[str, ...], bytes]
        )
        count = len(cls.SHARED) + len(cls.EACH) * len(products)
        columns = np.frombuffer(numbers, "<f4").astype(float).reshape(count, -1)
        columns[0] += start
        return cls(start, products, columns.T)


def _pack(value: object) -> bytes:
    return zlib.compress(msgspec.msgpack.encode(value), 1)


@dataclass
class Records:
    """Each is in the order in which it happened. One with a known id replaces the earlier one."""

    awards: list[Interval] = field(default_factory=list)
    samples: list[Sample] = field(default_factory=list)
    accounts: dict[str, Account] = field(default_factory=dict)
    shares: dict[str, Shares] = field(default_factory=dict)
    # What the daemon has learned, by name. A function packs it on the store's thread.
    state: dict[str, bytes | Callable[[], bytes]] = field(default_factory=dict)
    sent: list[str] = field(default_factory=list)  # the ids of offers
    unsettled: int | None = None  # how many of the newest samples are in no account yet
    recorded_until: float | None = None  # the end of the newest sample, as `resume` finds it
    stays: dict[StayId, Stay | None] = field(default_factory=dict)  # None: it goes on after all
    commands: list[StoredCommand] = field(default_factory=list)
    logs: dict[str, LogMinute] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return any(vars(self).values())

    def extend(self, newer: Self) -> None:
        self.awards += newer.awards
        self.samples += newer.samples
        self.accounts |= newer.accounts
        self.shares |= newer.shares
        self.stays |= newer.stays
        self.logs |= newer.logs
        self.state |= newer.state
        self.sent += newer.sent
        self.commands += newer.commands
        self.unsettled = self.unsettled if newer.unsettled is None else newer.unsettled


class Store(Protocol):
    """Every call may block, is one transaction, and raises `StoreError` when it fails."""

    @property
    def replaced(self) -> bool:
        """It is new, and there are signs that another stood in its place."""

    def begin_epoch(self, now: float) -> int:
        """A number above every one given before, and no less than `now`."""

    def add_offer(self, offer: Offer, epoch: int) -> StoredOffer:
        """Keep an offer, as unsent, unless its gate has one. Returns the one that stands."""

    def offers(self, since: float, until: float = math.inf) -> list[StoredOffer]:
        """The offers that overlap a span, oldest first."""

    def write(self, records: Records) -> None: ...

    def resume(self, since: float) -> Records:
        """The awards and accounts from an instant on, and the unsettled samples."""

    def state(self) -> dict[str, bytes]: ...

    def awards(self, since: float, until: float) -> list[Interval]:
        """Those that overlap a span, in the order of their coming."""

    def commands(self, since: float, until: float) -> list[StoredCommand]:
        """Oldest first."""

    def accounts(self, since: float, until: float) -> dict[str, Account]:
        """Those whose block starts in a span, by id, oldest first."""

    def shares(self, start: float) -> list[Shares]:
        """All that were kept for the block that starts then."""

    def logs(self, since: float, until: float) -> list[LogMinute]:
        """Those that start in a span, oldest first."""

    def stays(self, since: float, most: int, until: float = math.inf) -> StayTable:
        """The newest of those that ended in a span, in order of departure."""

    def stay_totals(self, since: float, until: float) -> dict[str, StayTotals]:
        """Of those that ended in a span, by label."""

    def settled_at(self, blocks_back: int) -> float:
        """The start of the block that many accounts before the newest; -inf if there are fewer."""

    def prune(
        self,
        samples_before: float,
        shares_before: float,
        stays_before: float,
        logs_before: float = 0.0,
    ) -> None:
        """Drop old detail. Commands and drivers' ids go with the stays, and accounts remain."""

    def backup(self, path: Path) -> None:
        """Write a consistent SQLite copy to an empty file, while others go on writing."""


class Lease(Protocol):
    """The right to write to a shared store, timed by its clock. Calls block, as a `Store`'s do."""

    def claim(self, *, expired_too: bool) -> bool:
        """Take it if nobody has it, or with `expired_too` if its holder has let it run out."""

    def renew(self) -> bool:
        """False once another has claimed it, and only then."""

    def release(self) -> None: ...


def currency_of(state: Mapping[str, bytes]) -> str:
    """That of a store's money. One that does not say is in dollars."""
    return bytes(state.get("currency", b"USD")).decode()
