"""What was sold of each product, and how it scored."""

from collections.abc import Sequence

from regfleet.models.arrays import HOUR_S
from regfleet.models.market.products import Product
from regfleet.models.market.settlement import Settled


def product_figures(
    product: Product, blocks: Sequence[Settled], days: float
) -> dict[str, float | None]:
    """Where products share a score, it is weighted by this one's capacity."""
    if product.reserve:
        return _reserve_figures(product.name, blocks, days)
    sold_kwh = [product.kw_of(b.up_kw, b.down_kw) * b.seconds / HOUR_S for b in blocks]
    scores = (b.product_scores.get(product.name) if b.product_scores else b.score for b in blocks)
    scored = [(s, kwh) for s, kwh in zip(scores, sold_kwh, strict=True) if s is not None]
    scored_kwh = sum(kwh for _, kwh in scored)
    return {
        "offered_mwh_per_day": sum(sold_kwh) / 1000 / days,
        "score": sum(score * kwh for score, kwh in scored) / scored_kwh if scored_kwh else None,
    }


def _reserve_figures(name: str, blocks: Sequence[Settled], days: float) -> dict[str, float | None]:
    held = [own for b in blocks if (own := [h for h in b.holdings if h.product == name])]
    whole = [all(holding.available == 1 for holding in own) for own in held]
    return {
        "offered_mwh_per_day": sum(holding.kwh for own in held for holding in own) / 1000 / days,
        "score": None,
        "available_share": sum(whole) / len(whole) if whole else None,
    }
