"""Why a settled block did poorly, from what was recorded of it."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from math import inf

import msgspec

from regfleet.commands import StoredCommand
from regfleet.models.market.rules import Market
from regfleet.models.market.settlement import Settled, weighted_score

Span = tuple[float, float]

_BEYOND = {
    "charge_power": "could not draw enough",
    "discharge_power": "could not go low enough",
    "energy_low": "was too empty, or short of devices that obeyed,",
    "energy_high": "was too full, or short of devices that obeyed,",
}


class _Length(msgspec.Struct):
    minutes: float = inf


def pauses(commands: Iterable[StoredCommand]) -> list[Span]:
    spans: list[Span] = []
    for command in sorted(commands, key=lambda command: command.ts):
        if spans and command.command in ("pause", "resume"):
            spans[-1] = spans[-1][0], min(spans[-1][1], command.ts)
        if command.command == "pause":
            minutes = msgspec.json.decode(command.json, type=_Length).minutes
            spans.append((command.ts, command.ts + 60 * minutes))
    return spans


def why_poor(
    accounts: Sequence[Settled], market: Market, floor: float, paused: Sequence[Span]
) -> Iterator[str]:
    """Nothing for a block that scored at least `floor`, or whose reserves all stayed there."""
    score, rule = weighted_score(accounts), market.score
    if score is None:  # one that was lost whole has no capacity to weigh it by
        score = min((a.score for a in accounts if a.score is not None), default=None)
    least: dict[str, float] = {}
    for held in (held for account in accounts for held in account.holdings if held.available < 1):
        least[held.product] = min(least.get(held.product, 1.0), held.available)
    if least:
        told = (f"{int(100 * share)}% of {product}" for product, share in least.items())
        yield f"At the worst, {' and '.join(told)} was there."
    elif score is None or score >= max(floor, rule.qualify_from):
        return
    elif score < rule.forfeit_below:
        yield f"A score under {rule.forfeit_below:g} forfeits the pay."
    causes = list(_causes(accounts, paused))
    parts = {name: own for account in accounts for name, own in account.score_parts.items()}
    if not (causes or least):
        weakest = f", most of all in {min(parts, key=parts.__getitem__)}" if len(parts) > 1 else ""
        yield f"The devices' power strayed from the target{weakest}."
    yield from causes


def _causes(accounts: Sequence[Settled], paused: Sequence[Span]) -> Iterator[str]:
    if any(since < a.end and until > a.start for since, until in paused for a in accounts):
        yield "An operator had paused the fleet."
    if (lost_s := sum(account.lost_s for account in accounts)) >= 1:
        span = f"{lost_s / 60:.0f} min" if lost_s >= 120 else f"{lost_s:.0f} s"
        yield f"For {span} no signal came, or the daemon was down."
    ticks = max(sum(account.awarded_ticks for account in accounts), 1)
    beyond = sum((Counter(account.violations) for account in accounts), Counter[str]())
    for name, count in beyond.most_common():
        if count >= 0.01 * ticks:
            yield f"The fleet {_BEYOND[name]} {count / ticks:.0%} of the time."
