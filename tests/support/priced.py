"""A daemon whose offers have priced steps."""

from msgspec.structs import replace

from regfleet.controllers.settings import Bidding
from regfleet.models.market.offer import Ladder, PriceTerms, Rung
from regfleet.models.market.products import Product, Step
from regfleet.models.market.rules import Market
from tests.support.bench import NOON, Bench, QuickSolver, battery
from tests.support.depot import Depot

UP, DOWN = "regulation-up", "regulation-down"
UP_DOWN = Market(products=(Product(UP, "up"), Product(DOWN, "down")))
AWAITING = {"bidding": Bidding(require_award=True)}


class Pricing(QuickSolver):
    """Of each product, 6 kW at the floor of 2, and 4 kW at 10 plus the block's number."""

    async def solve(self, request, limit_s):
        offer = await super().solve(request, limit_s)
        names = [product.name for product in request.market.products]

        def ladder(place):
            cheap = Rung(dict.fromkeys(names, Step(6, 2.0)), 0, {"energy": 1.0})
            dear = dict.fromkeys(names, Step(4, 10.0 + place))
            return Ladder((cheap, Rung(dear, 0, {"other_blocks": 0.25, "wear": 0.75})), 0, -40, 40)

        return replace(
            offer,
            intervals=tuple(
                replace(i, baseline_kw=0, up_kw=10, down_kw=10) for i in offer.intervals
            ),
            reasons=("",) * len(offer.intervals),
            ladders=tuple(map(ladder, range(len(offer.intervals)))),
            price_terms=PriceTerms(0.1, 2, 500),
        )


def priced(store, **options):
    """Four batteries that have bid at the gates of noon, for today, 13:00 and tomorrow."""
    bench = Bench(store, NOON, Pricing(), **AWAITING | options)
    depot = Depot(bench, [battery(n) for n in range(4)])
    depot.run(10)
    bench.bid()
    return depot
