"""The daily summary: pay, score, and how the drivers fared."""

from collections.abc import Iterator, Sequence
from datetime import time, timedelta

from regfleet.daemon.monitoring.drivers import DriversStatus
from regfleet.daemon.monitoring.notifications.wording import Notice, inert
from regfleet.daemon.monitoring.problems import some_of, when
from regfleet.daemon.monitoring.status import Earnings, Status
from regfleet.models.arrays import DAY_S
from regfleet.models.market.currency import amount
from regfleet.models.market.rules import Market
from regfleet.models.market.settlement import Settled, available_share, weighted_score

SETTLING_S = 60.0  # for the block that ends at the summary's time to reach the accounts
LONGEST_S = 6 * DAY_S  # after days without a summary; the daemon holds a week of accounts


def period_due(
    now: float, market: Market, at: time, last_until: float | None
) -> tuple[float, float] | None:
    """What today's summary covers, once it is due. Each begins where the last one ended."""
    day = market.day_of(now - SETTLING_S)
    until = market.instant(day, at)
    if now - SETTLING_S < until:
        return None
    if last_until is None or last_until > now + DAY_S:  # which only a wrong clock can have left
        return market.instant(day - timedelta(days=1), at), until
    return (max(last_until, until - LONGEST_S), until) if market.day_of(last_until) < day else None


def summary_of(
    period: tuple[float, float], blocks: Sequence[Settled], status: Status, market: Market
) -> Notice:
    """`blocks` are those that ended in the period."""
    since, until = period
    lines = [
        f"From {when(since, market.zone)} to {when(until, market.zone)}, {market.timezone} time.",
        *_pay(blocks, market.currency),
        _score(blocks, status.rolling_score),
        _drivers(status.drivers),
    ]
    if kinds := list(dict.fromkeys(p.kind for p in status.problems if not p.ended)):
        lines.append(f"Still wrong: {some_of(kinds)}.")
    return Notice(f"summary of {market.day_of(until)}", "\n".join(lines), "info")


def _pay(blocks: Sequence[Settled], currency: str) -> Iterator[str]:
    if not blocks:
        yield "Pay: no block was settled."
        return
    money = Earnings.of(blocks)
    parts = money.regulation_money, money.energy_money, money.wear_money, money.net_money
    pay, energy, wear, net = (amount(part, currency) for part in parts)
    yield f"Pay: {pay} for regulation. Energy cost {energy} and wear {wear}, which leaves {net}."
    built_in = sum(block.on_built_in_prices for block in blocks)
    if built_in:
        yield f"Not real money: {built_in} of {len(blocks)} blocks rest on built-in prices."
    if unpriced := sum(block.basis == "unpriced" for block in blocks):
        yield f"Incomplete: {unpriced} of {len(blocks)} blocks lack a price, which counts as 0."
    if forecast := money.estimated_blocks - built_in - unpriced:
        yield f"Estimated: {forecast} of {len(blocks)} blocks still wait for published prices."


def _score(blocks: Sequence[Settled], rolling: float | None) -> str:
    if (share := available_share(blocks)) is not None:
        return f"Reserves: all that was sold stayed available in {share:.0%} of the sold hours."
    score, scores = weighted_score(blocks), [b.score for b in blocks if b.score is not None]
    line = "Score: no block was scored."
    if score is not None:
        line = f"Score: {score:.3f}, and {min(scores):.3f} in the worst block."
    return line + (f" The rolling score is {rolling:.3f}." if rolling is not None else "")


def _drivers(drivers: DriversStatus) -> str:
    day, head = drivers.day, "Drivers in the last 24 hours"
    if not day.stays:
        return f"{head}: no stay ended."
    names = [inert(f"{stay.gateway}/{stay.id}") for stay in drivers.left_short]
    who = f" ({some_of(names, day.left_short)})" if names else ""
    return (
        f"{head}, by estimate: {day.left_short:,} of {day.stays:,} left short{who},"
        f" and {day.estimated_undelivered_kwh:,.1f} kWh undelivered."
    )
