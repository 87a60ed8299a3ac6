"""The strategies by name. A new one is a subclass of `Strategy` and a row here."""

from regfleet.controllers.bidding.strategies.empirical.strategy import Empirical, NoRegulation
from regfleet.controllers.bidding.strategies.interface import Strategy
from regfleet.controllers.bidding.strategies.on_arrival import OnArrival, Timer
from regfleet.controllers.bidding.strategies.paper.strategy import (
    Chance,
    Deterministic,
    IgnoreEfficiency,
    Robust,
)
from regfleet.errors import InputError

STRATEGIES: dict[str, type[Strategy]] = {
    "chance": Chance,
    "robust": Robust,
    "deterministic": Deterministic,
    "ignore-efficiency": IgnoreEfficiency,
    "no-regulation": NoRegulation,
    "empirical": Empirical,
    "on-arrival": OnArrival,
    "timer": Timer,
}


def strategy_named(name: str) -> Strategy:
    if name not in STRATEGIES:
        known = ", ".join(map(repr, STRATEGIES))
        raise InputError(f"bidding.strategy: {name!r} is not one of {known}")
    return STRATEGIES[name]()
