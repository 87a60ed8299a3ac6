"""Money as a report shows it: rounded so that the parts add up to their whole."""

from collections.abc import Sequence

from regfleet.backtest.runner import Result
from regfleet.backtest.yardstick import GAINS

_CENTS_BELOW, _GAIN_CENTS_BELOW = 100, 10  # a day, as for a few homes


def digits_of(results: Sequence[Result]) -> int:
    def sizes(*names: str) -> list[float]:
        return [abs(r.figures.get(f"{n}_money_per_day") or 0) for r in results for n in names]

    small = any(0 < round(g, 2) < _GAIN_CENTS_BELOW for g in sizes(*GAINS, "gain_over_constant"))
    return 2 if small or max(sizes("energy", "regulation")) < _CENTS_BELOW else 0


def gain_parts(result: Result, gain: str, digits: int) -> dict[str, float]:
    """What each adds. The bills take up the rounding; wear is less the yardstick's own trace."""
    whole, bills, undelivered, pay = (
        result.figures[f"{name}_money_per_day"]
        for name in (gain, f"{gain}_on_bills", f"{gain}_on_undelivered", "regulation")
    )
    parts = {"undelivered": undelivered, "pay": pay, "wear": whole - bills - undelivered - pay}
    parts = {name: round(part, digits) for name, part in parts.items()}
    return parts | {"bills": round(round(whole, digits) - sum(parts.values()), digits)}


def energy_cost(result: Result, digits: int) -> float:
    """It takes up the rounding of the net."""
    pay, wear, net = (
        round(result.figures[f"{name}_money_per_day"], digits)
        for name in ("regulation", "wear", "net")
    )
    return float(pay - wear - net)
