"""What `pause`, `resume` and `rebid` change, and what they say of it."""

from collections.abc import Sequence
from datetime import tzinfo
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from regfleet.commands import PauseCommand, RebidCommand
from regfleet.controllers.aggregator import Aggregator
from regfleet.controllers.bidding.gates import changeable
from regfleet.controllers.interventions import Interventions, Pause, Rebid
from regfleet.daemon.bidding.bidder import SEND_S
from regfleet.daemon.monitoring.problems import some_of, when
from regfleet.errors import InputError
from regfleet.models.arrays import DAY_S, HOUR_S, Floats
from regfleet.models.market.costs import CapacityPay
from regfleet.models.market.currency import amount
from regfleet.models.market.offer import Gate, Interval
from regfleet.models.market.settlement import clearing_prices, published

_COSTED_S = 7 * DAY_S
_REASONS_LENGTH = 600  # of the pauses that have run into each other


class Change(NamedTuple):
    interventions: Interventions
    detail: str


def pause(aggregator: Aggregator, command: PauseCommand, now: float, *, practice: bool) -> Change:
    """It can prolong another operator's pause, but never cut it short."""
    before, zone = aggregator.interventions.pause_at(now), aggregator.market.zone
    until = None if command.minutes is None else now + 60 * command.minutes
    new = Pause(now, until, command.reason)
    if before and before.end > new.end:
        why = f" ({before.reason})" * bool(before.reason)
        detail = (
            f"Already paused until {lasting(before, zone)}{why}, and that stands. To shorten it,"
            " resume and pause again."
        )
        return Change(aggregator.interventions, detail)
    if before:
        reasons = dict.fromkeys(filter(None, (*before.reason.split("; "), new.reason)))
        new = Pause(before.since, until, "; ".join(reasons)[:_REASONS_LENGTH])
    gates = [  # those whose blocks are paused from now on
        gate
        for gate in _open(aggregator, now)
        if not gate.provisional
        and gate.start < new.end
        and gate.end > (before.end if before else 0)
    ]
    interventions, again = _rebid(aggregator, gates, now)
    cost = _cost(aggregator, now, new.end, practice=practice)
    sentences = (f"Paused until {lasting(new, zone)}.", cost, again)
    ahead = _next_day_ahead(aggregator, now)
    risk = f"Unless resumed by {when(ahead.closes, zone)}, " + (
        f"the paused hours from {when(ahead.start, zone)} are bid at 0 kW."
    )
    return Change(
        replace(interventions, pause=new), _joined(*sentences, risk * (new.end > ahead.start))
    )


def lasting(pause: Pause, zone: tzinfo) -> str:
    return "resumed" if pause.until is None else when(pause.until, zone)


def resume(aggregator: Aggregator, now: float) -> Change:
    if not (ended := aggregator.interventions.pause_at(now)):
        return Change(aggregator.interventions, "It was not paused.")
    gates = [
        gate
        for gate in _open(aggregator, now)
        if gate.start < ended.end and (not gate.provisional or gate.opens >= ended.since)
    ]
    interventions, again = _rebid(aggregator, gates, now)
    closed = "Offers whose gates closed during the pause stay as they were made."
    return Change(replace(interventions, pause=None), _joined("Resumed.", again, closed))


def rebid(aggregator: Aggregator, command: RebidCommand, now: float) -> Change:
    """Raises `InputError`."""
    market, stage = aggregator.market, command.stage
    if stage not in (None, *(names := [each.name for each in market.stages])):
        raise InputError(
            f"No gate is named {stage!r:.50}, only {', '.join(names)}. Nothing was changed."
        )
    gates = [gate for gate in _open(aggregator, now) if stage in (None, gate.stage)]
    if not gates:
        later = (g for g in market.gates(now, now + 2 * DAY_S) if stage in (None, g.stage))
        gate = next(gate for gate in later if gate.opens > now)
        raise InputError(
            f"No {_joined(stage or '', 'gate')} is open. The next, for"
            f" {when(gate.start, market.zone)}, opens {when(gate.opens, market.zone)}."
        )
    interventions, again = _rebid(aggregator, gates, now, command)
    cap = f"It offers at most {command.max_kw:,g} kW." if command.max_kw is not None else ""
    paused = "Paused blocks stay at 0 kW." * bool(interventions.pause_at(now))
    return Change(interventions, _joined(again, cap, paused))


def _open(aggregator: Aggregator, now: float) -> list[Gate]:
    gates = changeable(aggregator.market, aggregator.book, now)
    return [gate for gate in gates if gate.provisional or now < gate.closes - SEND_S]


def _rebid(
    aggregator: Aggregator, gates: Sequence[Gate], now: float, command: RebidCommand | None = None
) -> tuple[Interventions, str]:
    """Only a `command` changes a gate's cap."""
    before = aggregator.interventions
    rebids = [
        Rebid(
            replace(gate, revision=before.revised(gate).revision + 1),
            command.max_kw if command else before.cap_kw(gate),
        )
        for gate in gates
    ]
    names = ["the provisional offer" if r.gate.provisional else r.gate.id for r in rebids]
    return before.with_rebids(rebids, now), f"Solving again: {some_of(names)}." * bool(names)


def _next_day_ahead(aggregator: Aggregator, now: float) -> Gate:
    gates = aggregator.market.gates(now, now + 2 * DAY_S)
    return next(gate for gate in gates if not aggregator.market.firm(gate))


def _cost(aggregator: Aggregator, now: float, until: float, *, practice: bool) -> str:
    market, book = aggregator.market, aggregator.book
    firm_until = market.block_end(now + market.firm_close_s)
    until = min(until, now + _COSTED_S, max([firm_until, *(a.end for a in book.awards[-1:])]))
    changes = (ts for award in book.awards for ts in (award.start, award.end))
    edges = np.unique(np.clip([*market.edges(now, until), *changes], now, until))

    def firm(ts: float) -> Interval | None:
        if market.auctions:
            return book.sold(ts)
        if (award := book.awarded(ts)) or ts >= firm_until:
            return award
        if aggregator.settings.bidding.require_award and ts < market.block_end(now):
            return None  # it has begun with no award, and so was not sold
        offer = book.offer(ts)
        return offer.at(ts) if offer and not offer.gate.provisional else None

    plans = [firm(start) or Interval(start, end, 0.0) for start, end in pairwise(edges.tolist())]
    up_kw, down_kw = np.array([(plan.up_kw, plan.down_kw) for plan in plans]).reshape(-1, 2).T
    if not len(sold := np.flatnonzero(up_kw + down_kw)):
        return "Nothing that is firm falls in the pause."
    price, basis = published(aggregator.prices, market, edges)
    if market.frequency:
        pay = _forfeit(aggregator, edges) * market.frequency.non_delivery_factor
        harm, known = "the grid operator must be told", "awarded or forecast"
    else:
        miles = aggregator.history.mileage_per_hour(days=30)
        pay = CapacityPay.of(market, price, miles, miles)(up_kw, down_kw, np.diff(edges) / HOUR_S)
        harm, known = "lowers the rolling score", "forecast"
    prices = "practice" if practice else "built-in" if basis == "built-in" else known
    cost = (
        "its pay"
        if basis == "unpriced" and not (market.frequency and pay)
        else f"about {amount(pay, market.currency)} at {prices} prices"
    )
    return (
        f"Up to {max(up_kw.max(), down_kw.max()):,.0f} kW are firm or awarded until"
        f" {when(edges[sold[-1] + 1], market.zone)}, and will not be followed. That costs {cost},"
        f" and {harm}."
    )


def _forfeit(aggregator: Aggregator, edges: Floats) -> float:
    """Each block of reserves that is touched is lost whole, at its award's price if it has one."""
    market, money = aggregator.market, 0.0
    for start, end in pairwise(market.edges(market.block_start(edges[0]), edges[-1]).tolist()):
        listed = clearing_prices(aggregator.prices, market, start, end, 0.0)
        sold = aggregator.book.sold(max(start, edges[0]))
        for part in sold.parts if sold else ():
            price = listed.get(part.product, 0.0) if part.price is None else part.price
            money += part.kw / 1000 * price * (end - start) / HOUR_S
    return money


def _joined(*sentences: str) -> str:
    return " ".join(filter(None, sentences))
