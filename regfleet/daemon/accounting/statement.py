"""A period's accounts, and each device's share of them."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from datetime import tzinfo
from operator import attrgetter
from typing import get_args

import msgspec
import numpy as np

from regfleet.daemon.accounting.terms import PeriodLine, Terms, credits_in, period_line, terms_of
from regfleet.daemon.host.exports import csv_text, iso
from regfleet.daemon.store.interface import Account, Shares, Store, currency_of
from regfleet.daemon.store.stay_table import StayTotals
from regfleet.models.arrays import Floats, Ints
from regfleet.models.market.credits import Direction, combined
from regfleet.models.market.currency import public
from regfleet.models.market.settlement import Basis, Settled, weighted_score

_MICRO = 1_000_000  # amounts are added as whole millionths, so that the lines add up exactly


class Line(msgspec.Struct, frozen=True):
    """Energy and wear are costs. Energy is net of what was fed back."""

    energy_kwh: float
    regulation_money: float
    energy_money: float
    wear_money: float
    net_money: float


class StaysLine(Line, frozen=True):
    """With the stays that ended in the period."""

    stays: int
    left_short: int
    estimated_undelivered_kwh: float


_STAYS = StaysLine.__struct_fields__[len(Line.__struct_fields__) :]
_TERMS = Terms.__struct_fields__


class DeviceLine(StaysLine, frozen=True):
    gateway: str
    id: str


class BlockLine(Line, frozen=True):
    start: float
    end: float
    capacity_kw: float
    score: float | None
    estimated: bool
    lost_s: float  # under an award, with no signal followed
    basis: Basis | None
    terms: dict[Direction, Terms]  # of each product, over the whole block
    periods: list[PeriodLine]


class Statement(msgspec.Struct, frozen=True):
    """`devices` and `unassigned` add up to `total`, and so do `blocks`."""

    start: float
    end: float
    shadow: bool
    practice: bool
    currency: str
    score: float | None
    estimated_blocks: int
    total: StaysLine
    # The day-ahead position, other load, demand charges, and what no device's meter accounts for:
    unassigned: StaysLine
    devices: list[DeviceLine]
    blocks: list[BlockLine]

    def devices_csv(self) -> str:
        # As in its topic. A spreadsheet takes nothing that starts so for a formula, date or number.
        lines: list[tuple[str, StaysLine]] = [(f"gw/{d.gateway}/{d.id}", d) for d in self.devices]
        lines += [("unassigned", self.unassigned), ("total", self.total)]
        rows = (
            (name, *_cells(line), int(self.shadow), *attrgetter(*_STAYS)(line))
            for name, line in lines
        )
        return csv_text(
            ("device", *self._amounts(), "shadow", *_STAYS), rows, practice=self.practice
        )

    def blocks_csv(self, zone: tzinfo) -> str:
        sold = {side for b in self.blocks for side in b.terms} or {"both"}
        sides = [side for side in get_args(Direction) if side in sold]
        named = {p.direction: p.product for b in self.blocks for p in b.periods}
        # PJM's `regulation` has plain names, and its `regulation-up` those with `up_`.
        stems = (named.get(side, "").removeprefix("regulation").strip("-") for side in sides)
        prefixes = [f"{stem.replace('-', '_')}_" * bool(stem) for stem in stems]
        header = (
            *("start_utc", "start_local", "capacity_kw", "score", *self._amounts()),
            *("estimated", "shadow", "lost_s"),
            *(prefix + public(name, self.currency) for prefix in prefixes for name in _TERMS),
        )
        rows = (
            (
                *(iso(b.start), iso(b.start, zone), b.capacity_kw, b.score),
                *(*_cells(b), int(b.estimated), int(self.shadow), b.lost_s),
                *(getattr(b.terms.get(side), name, None) for side in sides for name in _TERMS),
            )
            for b in self.blocks
        )
        return csv_text(header, rows, practice=self.practice)

    def periods_csv(self, zone: tzinfo) -> str:
        names = ("product", "score", *_TERMS, "regulation_money")
        header = ("start_utc", "start_local", *(public(name, self.currency) for name in names))
        rows = (
            (
                iso(p.start),
                iso(p.start, zone),
                *attrgetter(*names)(p),
                int(b.estimated),
                int(self.shadow),
            )
            for b in self.blocks
            for p in b.periods
        )
        return csv_text((*header, "estimated", "shadow"), rows, practice=self.practice)

    def _amounts(self) -> list[str]:
        return [public(name, self.currency) for name in Line.__struct_fields__]


def statement(
    store: Store, start: float, end: float, *, shadow: bool, practice: bool = False
) -> Statement:
    """Of the settled blocks that start in a span, and of the stays that end in it."""
    accounts = sorted(store.accounts(start, end).values(), key=attrgetter("block.start"))
    stays = store.stay_totals(start, end)
    places, amounts = shared_out(store, accounts, attrgetter("labels"), stays)
    blocks = [account.block for account in accounts]
    by_block = _whole(np.array([block_amounts(block) for block in blocks]).reshape(-1, 4))
    by_device, total = _whole(amounts[:4].T), by_block.sum(axis=0)
    return Statement(
        start=start,
        end=end,
        shadow=shadow,
        practice=practice,
        currency=currency_of(store.state()),
        score=_rounded(weighted_score(blocks)),
        estimated_blocks=sum(block.estimated for block in blocks),
        total=StaysLine(*_figures(total), *_added(list(stays.values()))),
        unassigned=StaysLine(*_figures(total - by_device.sum(axis=0)), *_added([])),
        devices=[
            DeviceLine(
                *_figures(by_device[places[label]]),
                *_added([stays[label]] if label in stays else []),
                *label.split("/", 1),
            )
            for label in sorted(places)
        ],
        blocks=list(map(_block_line, blocks, by_block)),
    )


def shared_out(
    store: Store,
    accounts: Iterable[Account],
    names: Callable[[Shares], Iterable[str]],
    known: Iterable[str] = (),
) -> tuple[dict[str, int], Floats]:
    """Each name's column in a table of `block_amounts`, with the saving as a last row."""
    by_start: dict[float, list[Account]] = defaultdict(list)
    for account in accounts:
        by_start[account.block.start].append(account)
    places = {name: place for place, name in enumerate(known)}
    amounts = np.zeros((5, len(places)))
    for start, passes in by_start.items():
        if metered := store.shares(start):
            every = (name for shares in metered for name in names(shares))
            place = np.array([places.setdefault(name, len(places)) for name in every], int)
            amounts = np.pad(amounts, [(0, 0), (0, len(places) - amounts.shape[1])])
            amounts += [np.bincount(place, row, len(places)) for row in _split(passes, metered)]
    return places, amounts


def _block_line(b: Settled, whole: Ints) -> BlockLine:
    facts = round(b.capacity_kw, 3), _rounded(b.score), b.estimated, round(b.lost_s, 1), b.basis
    paid = credits_in(b)
    terms = {
        side: terms_of(b, combined([c for c in paid if c.direction == side], b.start, b.end))
        for side in dict.fromkeys(credit.direction for credit in paid)
    }
    periods = [period_line(b, credit) for credit in paid]
    return BlockLine(*_figures(whole), b.start, b.end, *facts, terms, periods)


def _rounded(score: float | None) -> float | None:
    return None if score is None else round(score, 6)


def _split(accounts: Sequence[Account], metered: Sequence[Shares]) -> tuple[Floats, ...]:
    totals = [np.pad(shares.totals, [(0, 6 - len(shares.totals)), (0, 0)]) for shares in metered]
    energy_kwh, wear_money, claim, billed_kwh, bill_money, saving_money = np.hstack(totals)
    regulation_money = sum(account.block.regulation_money for account in accounts)
    energy_money = bill_money + (energy_kwh - billed_kwh) * accounts[-1].energy_price / 1000
    pay_money = regulation_money * claim / (claim.sum() or 1)
    return energy_kwh, pay_money, energy_money, wear_money, saving_money


def block_amounts(block: Settled) -> tuple[float, ...]:
    energy_kwh = sum(period.energy_kwh for period in block.periods)
    return energy_kwh, block.regulation_money, block.energy_money, block.wear_money


def _whole(amounts: Floats) -> Ints:
    return np.rint(amounts * _MICRO).astype(np.int64)


def _figures(whole: Ints) -> tuple[float, float, float, float, float]:
    kwh, regulation, energy, wear = whole.tolist()
    net = regulation - energy - wear
    return kwh / _MICRO, regulation / _MICRO, energy / _MICRO, wear / _MICRO, net / _MICRO


def _added(totals: Sequence[StayTotals]) -> tuple[int, int, float]:
    lack_kwh = sum(round(each.lack_kwh * _MICRO) for each in totals) / _MICRO
    return sum(each.stays for each in totals), sum(each.left_short for each in totals), lack_kwh


def _cells(line: Line) -> tuple[float, ...]:
    return msgspec.structs.astuple(line)[: len(Line.__struct_fields__)]
