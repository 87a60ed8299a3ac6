"""The operator's settlement beside ours."""

from collections.abc import Iterable, Iterator, Sequence
from math import inf, isnan
from typing import NamedTuple

from msgspec.structs import replace

from regfleet.daemon.accounting.terms import credits_in, position_of
from regfleet.models.arrays import HOUR_S
from regfleet.models.market.credits import Credit, Direction, combined
from regfleet.models.market.settlement import Settled
from regfleet.readers.settlement import Paid, Settlement

_SAME = 1e-6
_SAME_KW = 0.01  # as a share
_SAME_MONEY = 1e-3  # as a share, for what the operator rounds and does not show


class Row(NamedTuple):
    """With the money that was booked for it. Of the operator's terms, NaN is not stated."""

    terms: Credit
    money: float
    ours: bool


class Compared(NamedTuple):
    """One product, over the shortest span that holds whole rows of both sides."""

    direction: Direction
    start: float
    end: float
    ours: Credit | None
    theirs: Credit | None
    our_money: float
    their_money: float
    differs: tuple[str, ...] = ()


def reconcile(blocks: Iterable[Settled], settlement: Settlement, tick_s: float) -> list[Compared]:
    """Every interval in which either side has capacity or money, in order of time."""
    rows = [*(row for b in blocks for row in _ours(b, tick_s)), *_theirs(settlement.rows)]
    found = [
        _compared(group, settlement.rounding, tick_s)
        for group in _overlapping(rows)
        if any(row.terms.kw > 0 or abs(row.money) > 0 for row in group)
    ]
    return sorted(found, key=lambda interval: interval.start)


def _ours(block: Settled, tick_s: float) -> Iterator[Row]:
    """A tick counts in the period where it began, so an award can seem a tick long or short."""
    for credit in credits_in(block):
        position = position_of(block, credit)
        awarded_kw = (position.awarded_kw or 0.0) if position else block.capacity_kw
        whole = abs(credit.kw - awarded_kw) <= awarded_kw * 1.5 * tick_s / (
            credit.end - credit.start
        )
        if credit.kw:
            yield Row(replace(credit, kw=awarded_kw) if whole else credit, credit.money, True)


def _theirs(paid: Paid) -> Iterator[Row]:
    columns = (column.tolist() for column in vars(paid).values())
    for start, end, side, mw, score, held, moved, ratio, price, money in zip(*columns, strict=True):
        kw = 0.0 if isnan(mw) else 1000 * mw
        terms = Credit(side, side, start, end, kw, score, score, price, held, moved, ratio)
        yield Row(terms, money, False)


def _overlapping(rows: list[Row]) -> Iterator[list[Row]]:
    group: list[Row] = []
    end = -inf
    for row in sorted(rows, key=lambda row: (row.terms.direction, row.terms.start)):
        if group and (row.terms.start >= end or row.terms.direction != group[0].terms.direction):
            yield group
            group, end = [], -inf
        group.append(row)
        end = max(end, row.terms.end)
    if group:
        yield group


def _compared(group: list[Row], rounding: dict[str, float], tick_s: float) -> Compared:
    span = group[0].terms.start, max(row.terms.end for row in group)
    own = [row.terms for row in group if row.ours]
    ours = combined(own, *span) if own else None
    stated = [row for row in group if not row.ours]
    other = [_completed(row.terms, ours) for row in stated]
    theirs = combined(other, *span) if other else None
    our_money = ours.money if ours else 0.0
    their_money = sum(
        (
            terms.money if isnan(row.money) else row.money
            for row, terms in zip(stated, other, strict=True)
        ),
        0.0,
    )
    found = Compared(group[0].terms.direction, *span, ours, theirs, our_money, their_money)
    if not (ours and theirs):
        return found._replace(differs=(f"missing from {'theirs' if ours else 'ours'}",))

    finer = len(other) > len(own)
    share = _SAME_MONEY + finer * tick_s / HOUR_S / other[0].hours
    cents = 2 * rounding["credit"] * max(len(own), len(other))  # both parts of each period's

    def pays(money: float) -> bool:
        return abs(their_money - money) <= cents + share * abs(money) + _SAME

    agreed = pays(our_money) or pays(sum(row.money for row in group if row.ours))
    # Means over finer rows than ours, or over time that was not sold, need not be our means.
    if agreed and (finer or sum(credit.hours for credit in own) < ours.hours - _SAME):
        return found
    if all(isnan(row.money) for row in stated):  # no credit shows that a coarse MW was only rounded
        rounding = rounding | {
            "assigned_mw": min(rounding["assigned_mw"], _SAME_KW * ours.kw / 1000)
        }
    if differs := _differing(own, ours, other, theirs, rounding):
        return found._replace(differs=differs)
    if all(isnan(row.money) for row in stated):
        return found._replace(their_money=our_money)
    if agreed or (our_money and pays(replace(theirs, kw=ours.kw).money)):
        return found
    return found._replace(differs=("quantity" if our_money and pays(theirs.money) else "credit",))


def _differing(
    own: list[Credit], ours: Credit, other: list[Credit], theirs: Credit, rounding: dict[str, float]
) -> tuple[str, ...]:
    price_rounding = rounding["price"] + rounding["capability"]
    price_rounding += rounding["performance"] * abs(theirs.mileage_ratio or 1)
    price_rounding += rounding["mileage_ratio"] * abs(theirs.performance or 0)
    apart = {
        "quantity": _apart([ours.kw], [theirs.kw], 1000 * rounding["assigned_mw"]),
        "score": _apart(_scores(own, ours), _scores(other, theirs), rounding["score"]),
        "price": _apart(_prices(own, ours), _prices(other, theirs), price_rounding),
    }
    return tuple(name for name, differing in apart.items() if differing)


def _completed(theirs: Credit, ours: Credit | None) -> Credit:
    """What the operator does not state is taken to be as we have it."""

    def term(name: str) -> float | None:
        value: float = getattr(theirs, name)
        return getattr(ours, name, None) if isnan(value) else value

    held, moved, ratio = term("capability"), term("performance"), term("mileage_ratio")
    price, score = term("price"), term("score") or 0.0
    if isnan(theirs.price or 0):
        if held is not None:
            price = held + (moved or 0) * (1 if ratio is None else ratio)
    else:
        held = moved = ratio = None
    forfeited = ours is not None and not ours.paid_score and score <= ours.score + 0.01
    scored = replace(theirs, score=score, paid_score=0.0 if forfeited else score)
    return replace(scored, price=price, capability=held, performance=moved, mileage_ratio=ratio)


def _apart(ours: Sequence[float], theirs: Sequence[float], rounding: float) -> bool:
    """Each side has a figure for each way in which rows may have been averaged."""
    gap = max(min(ours) - max(theirs), min(theirs) - max(ours)) if ours and theirs else 0.0
    return gap > rounding + _SAME


def _scores(parts: Sequence[Credit], whole: Credit) -> list[float]:
    return [whole.score, _mean(parts, "score")]


def _prices(parts: Sequence[Credit], whole: Credit) -> list[float]:
    if whole.price is None:
        return []
    found = [whole.price, _mean(parts, "price")]
    if all(credit.capability is not None for credit in parts):
        moved = _mean(parts, "performance") * _mean(parts, "mileage_ratio")
        found.append(_mean(parts, "capability") + moved)
    return found


def _mean(parts: Sequence[Credit], name: str) -> float:
    return sum(getattr(credit, name) or 0.0 for credit in parts) / len(parts)
