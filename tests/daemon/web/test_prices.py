"""Each block's steps and award, and why a step has its price."""

import pytest

from regfleet.daemon.web.routes import overview
from regfleet.daemon.web.wording import why_price
from regfleet.models.market.offer import PriceTerms
from tests.support.bench import NOON
from tests.support.priced import priced

pytestmark = pytest.mark.usefixtures("quiet")


def test_a_block_has_its_own_steps_and_its_award(store):
    bench = priced(store).bench
    bench.send("award", {"start": NOON + 3600, "end": NOON + 7200, "kw": 6, "price": 8.5})
    view = overview(bench.daemon)
    assert [block.steps[1].price for block in view.tomorrow] == list(range(10, 34))
    (position,), (cheap, dear) = view.blocks[13].positions, view.blocks[13].steps
    assert (position.awarded_kw, position.price, cheap.kw, dear.kw) == (6, 8.5, 6, 4)
    assert cheap.why == "Its cost is 100% losses and the bill. The floor set the price."
    assert dear.why == (
        "Its cost is 75% wear, 25% pay given up in other blocks. A margin of 10% is added."
    )


def test_practice_shows_no_award_before_the_market_would_answer(store):
    bench = priced(store, practice=True).bench
    assert overview(bench.daemon).blocks[13].positions[0].awarded_kw is None
    bench.now = NOON + 3001
    assert overview(bench.daemon).blocks[13].positions[0].awarded_kw == 10


@pytest.mark.parametrize(
    ("price", "costs", "terms", "why"),
    [
        (None, {}, None, "Self-scheduled."),
        (5, {}, None, "No reason was recorded."),
        (0, {}, PriceTerms(0.2, 0, 90), "It adds no cost."),
        (
            90,
            {"drivers": 1},
            PriceTerms(0.2, 0, 90),
            "Its cost is 100% risk to drivers. The cap set the price.",
        ),
        (7, {"score": 1}, PriceTerms(0, 0, 90), "Its cost is 100% risk to the score."),
    ],
)
def test_why_a_step_has_its_price(price, costs, terms, why):
    assert why_price(price, costs, terms) == why
