"""What is wrong with the fleet, the drivers, the score and the awards."""

from collections.abc import Iterator

import numpy as np

from regfleet.controllers.aggregator import Aggregator
from regfleet.controllers.dispatch.fleet import Fleet
from regfleet.controllers.dispatch.slot import DOUBTS
from regfleet.controllers.dispatch.troubles import troubles
from regfleet.daemon.host.config import Allowed
from regfleet.daemon.monitoring.attention import too_many
from regfleet.daemon.monitoring.drivers import DriversStatus
from regfleet.daemon.monitoring.problems import Finding, some_of, when
from regfleet.models.arrays import Bools, Ints
from regfleet.models.fleet.devices import Labels

_SCORED_S = 60.0  # over less, one car that plugs in can sink the score of a sound fleet


def of_fleet(
    aggregator: Aggregator, labels: Labels, allowed: Allowed, now: float
) -> Iterator[Finding]:
    """A large fleet always has a device in trouble, so they are judged by their share."""
    fleet, slots = aggregator.fleet, aggregator.fleet.slots
    found = troubles(fleet, now)

    def many(rows: Bools) -> bool:
        troubled = fleet.listed.take(rows)
        return too_many(fleet, allowed, len(troubled), float(troubled.rated_kw.sum()))

    def named(rows: Bools) -> str:
        return some_of(labels[np.flatnonzero(rows)[:10]].tolist(), int(rows.sum()))

    def counted(rows: Bools) -> str:
        return f"{np.count_nonzero(rows):,} of {len(fleet):,} devices"

    if many(rows := found.silent & ~found.doubted):
        yield Finding("devices_silent", f"{counted(rows)} do not report: {named(rows)}")
    if many(rows := found.benched | found.straying):
        yield Finding("devices_disobey", f"{counted(rows)} do not obey: {named(rows)}")
    for code in np.unique(slots.doubt[found.doubted & many(found.doubted)]).tolist():
        rows, why = found.doubted & (slots.doubt == code), DOUBTS[int(code) - 1]
        cause = f"{counted(rows)} doubted ({why.replace('_', ' ')}): {named(rows)}"
        yield Finding("devices_doubted", cause, why)
    rows = found.departure_at_risk | found.asleep
    if rows.any() and rows.sum() >= allowed.short_stays * fleet.slots.vehicle.sum():
        short = f", short by {found.short_kwh.sum():,.1f} kWh" if found.short_kwh.any() else ""
        cause = f"departures at risk: {np.count_nonzero(rows):,}{short}: {named(rows)}"
        yield Finding("departure_at_risk", cause)
    if overloads := aggregator.overloads():
        row, load_kw, limit_kw = overloads[0]
        cause = (
            f"the site of {labels[row]} {'imports' if load_kw > 0 else 'exports'}"
            f" {abs(load_kw):,.1f} kW, over its limit of {limit_kw:,.1f} kW"
        )
        others = f", and so do {len(overloads) - 1:,} more" if len(overloads) > 1 else ""
        yield Finding("site_over_limit", cause + others)


def of_sites(
    fleet: Fleet,
    labels: Labels,
    unknown: Iterator[str],
    meters: Iterator[tuple[str, int]],
    now: float,
) -> Iterator[Finding]:
    """`unknown` are the tariffs that sites name, and that the settings do not have.

    `meters` are the names and numbers of the metered sites.
    """
    slots, sites = fleet.slots, fleet.sites.table

    def named(rows: Ints) -> str:
        return some_of(labels[rows[:10]].tolist(), len(rows))

    if not fleet.tariffs.given:
        cause = (
            "no tariff is set, so nothing is offered. Outside an award, vehicles charge at once and"
            " batteries rest"
        )
        yield Finding("no_tariff", cause)
    elif len(rows := np.flatnonzero(slots.used & (slots.tariff < 0))):
        why = (
            f"[tariffs] has no {name!r}" if (name := next(unknown, None)) else "none is the default"
        )
        cause = f"devices with no tariff charge at once or rest, since {why}: {named(rows)}"
        yield Finding("no_tariff", cause)
    silent = np.append(sites.metered & (sites.meter_at < fleet.silent_before(now)), False)
    if silent.any() and len(rows := np.flatnonzero(silent[slots.site])):
        numbers = set(sites.number[slots.site[rows]].tolist())
        where = some_of([name for name, number in meters if number in numbers])
        cause = f"the meter is silent at {where}, so a high other load is assumed for {named(rows)}"
        yield Finding("meter_silent", cause)


def of_drivers(
    aggregator: Aggregator, drivers: DriversStatus, allowed: Allowed
) -> Iterator[Finding]:
    """The first few to leave are judged as a part of all who are plugged in."""
    plugged_in = int(aggregator.fleet.slots.vehicle.sum())
    short, day, week = drivers.left_short, drivers.day, drivers.week
    last = short[0].departure if short else 0.0
    if short and day.left_short >= allowed.short_stays * max(day.stays, plugged_in):
        names = some_of([f"{stay.gateway}/{stay.id}" for stay in short], day.left_short)
        cause = (
            f"{day.left_short:,} of {day.stays:,} drivers left short in the last day, by estimate:"
            f" {names}"
        )
        yield Finding("driver_left_short", cause, since=short[-1].departure, last=last)
    bearable_kwh = drivers.risk * plugged_in * aggregator.settings.devices.need_kwh
    if drivers.over_risk and week.estimated_undelivered_kwh > bearable_kwh:
        cause = (
            f"an estimated {week.estimated_undelivered_share:.2%} of drivers' energy went"
            f" undelivered in seven days, over the {drivers.risk:.2%} allowed"
        )
        yield Finding("drivers_over_risk", cause, last=last)


def of_prices(aggregator: Aggregator, now: float) -> Iterator[Finding]:
    if names := aggregator.lacking_prices(now):
        cause = (
            f"no price is known for {', '.join(names)}, so nothing is offered. Outside an award,"
            " vehicles charge at once and batteries rest"
        )
        yield Finding("no_prices", cause)


def of_score(aggregator: Aggregator, now: float) -> Iterator[Finding]:
    passing = aggregator.market.score.qualify_from
    # A pause is itself a problem, and has said what it does to the score.
    score = None if aggregator.interventions.pause_at(now) else aggregator.score()
    if score is not None and score < passing and aggregator.ledger.running_s() >= _SCORED_S:
        cause = f"this block scores {score:.3f}, under the {passing:g} that qualifies"
        yield Finding("score_low", cause)
    if aggregator.disqualified():
        cause = "the rolling score disqualifies the fleet, so nothing is offered"
        yield Finding("disqualified", cause)


def of_reserves(aggregator: Aggregator, now: float) -> Iterator[Finding]:
    """A pause is a problem of its own."""
    standing = aggregator.reserves
    if not standing or aggregator.interventions.pause_at(now):
        return
    if short := [held for held in standing.products if held.maintained_kw < held.sold_kw - 1e-3]:
        told = (f"{p.maintained_kw:,.0f} of {p.sold_kw:,.0f} kW of {p.name}" for p in short)
        spent = any(held.alert for held in standing.products)
        why = ", since the batteries are nearly empty or full" * spent
        why = ", since the frequency is unknown" if np.isnan(standing.hz) else why
        yield Finding("reserves_unavailable", f"the fleet has only {' and '.join(told)}{why}")


def of_awards(aggregator: Aggregator, now: float, *, bridged: bool) -> Iterator[Finding]:
    """A bridge's assignment is for the present, so under one no answer is due before its block."""
    lead_s = 0.0 if bridged else aggregator.market.award_lead_s
    if lacking := list(_unanswered(aggregator, now, now + lead_s)):
        yield Finding("award_missing", f"{some_of(lacking)}, and no award has come")
    if found := aggregator.uncovered(now):
        start, plan, awarded, charge_kw, discharge_kw = found
        at = "now" if start <= now else f"for {when(start, aggregator.market.zone)}"
        yield Finding(
            "beyond_fleet",
            f"the {'award' if awarded else 'firm offer'} {at} is beyond the fleet's capability:"
            f" {plan.up_kw:,.0f} kW up and {plan.down_kw:,.0f} kW down around"
            f" {plan.baseline_kw:,.0f} kW, where it can charge {charge_kw:,.0f} kW and"
            f" discharge {discharge_kw:,.0f} kW",
        )


def _unanswered(aggregator: Aggregator, now: float, until: float) -> Iterator[str]:
    market, book = aggregator.market, aggregator.book
    for ts in (ts for ts in market.edges(now, until).tolist() if ts <= until):
        if (offer := book.offer(ts)) and not offer.gate.provisional:
            for position in book.positions(ts):
                if position.bids and position.awarded_kw is None:
                    kw = sum(step.kw for step in position.bids)
                    of = f" of {position.product}" * (len(market.products) > 1)
                    at = when(ts, market.zone) if ts > now else "now"
                    yield f"{kw:,.0f} kW{of} were offered for {at}"
