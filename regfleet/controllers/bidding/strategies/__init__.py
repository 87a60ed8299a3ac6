"""The strategies by name. A new one is a subclass of `Strategy` and a row here."""

from regfleet.controllers.bidding.strategies.empirical.strategy import Empirical, NoRegulation
from regfleet.controllers.bidding.strategies.interface import Strategy
from regfleet.controllers.bidding.strategies.on_arrival import Constant, OnArrival, Timer
from regfleet.controllers.bidding.strategies.paper.strategy import (
    Chance,
    Deterministic,
    IgnoreEfficiency,
    Robust,
)
from regfleet.controllers.settings import Bidding
from regfleet.errors import InputError
from regfleet.models.market.rules import Market

STRATEGIES: dict[str, type[Strategy]] = {
    "chance": Chance,
    "robust": Robust,
    "deterministic": Deterministic,
    "ignore-efficiency": IgnoreEfficiency,
    "no-regulation": NoRegulation,
    "empirical": Empirical,
    "on-arrival": OnArrival,
    "timer": Timer,
    "constant": Constant,
}


def strategy_named(name: str) -> Strategy:
    if name not in STRATEGIES:
        known = ", ".join(map(repr, STRATEGIES))
        raise InputError(f"bidding.strategy: {name!r} is not one of {known}")
    return STRATEGIES[name]()


def strategies_of(market: Market) -> list[str]:
    signal = "frequency" if market.frequency else "regulation"
    return [name for name, strategy in STRATEGIES.items() if signal in strategy.signals]


def strategy_for(market: Market, bidding: Bidding) -> Strategy:
    """Raises `InputError` unless those settings suit the market."""
    strategy = strategy_named(bidding.strategy)
    if bidding.strategy not in (fitting := strategies_of(market)):
        raise InputError(
            f"bidding.strategy: market {market.name} takes {', '.join(fitting)},"
            f" not {bidding.strategy}"
        )
    reserves = [product.name for product in market.products if product.reserve]
    if unknown := set(bidding.products or ()) - set(reserves):
        has = f"only {', '.join(reserves)}" if reserves else "no reserves to choose from"
        raise InputError(f"bidding.products: {min(unknown)!r:.50}: market {market.name} has {has}")
    return strategy
