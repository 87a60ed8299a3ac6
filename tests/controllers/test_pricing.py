import pytest

from regfleet.controllers.pricing import sold_share
from regfleet.models.market.settlement import Period
from tests.support.core import market_with
from tests.support.settlement import settled


@pytest.mark.parametrize("hours", [1, 2, 4])
def test_a_block_speaks_for_every_hour_that_it_covers(hours):
    """A megawatt in the first four hours of the day, which was never bid, and then nothing."""
    market, seconds = market_with(block_minutes=60 * hours, minimum_kw=100), 3600 * hours
    blocks = [
        settled(start, [Period(0, 0, 0, 1000 * hours * (start < 4 * 3600), 0)], 0, 0, (), seconds)
        for start in range(0, 24 * 3600, seconds)
    ]
    assert sold_share(market, blocks, 0).tolist() == [0.5] * 4 + [0] * 20
