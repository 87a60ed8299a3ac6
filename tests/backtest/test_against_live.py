import numpy as np
import pytest

from regfleet.backtest.replay import Replay, ticks
from regfleet.demo.lockstep import Scenario, run_lockstep
from regfleet.gateways.sim.fleet import SimFleet
from regfleet.gateways.sim.sessions import pattern_days
from regfleet.models.market.generator import generate_signal
from regfleet.models.market.settlement import weighted_score
from tests.support.core import HOUR, NOON, aggregator, market_with


def both_ways(start, hours, period_s, vehicles):
    """The offers and settled blocks of the daemon over MQTT, and of the backtest."""
    market = market_with(day_ahead_close="21:30:00")
    agg, end = aggregator(start, market=market, vehicles=vehicles), start + hours * HOUR
    signal = generate_signal("rega", hours, seed=8, period_s=period_s).hours()

    def fleet():
        days = pattern_days(agg.settings.prior, start, agg.market.zone, seed=1)
        return SimFleet(days, agg.settings.devices, start)

    scenario = Scenario(agg.settings, agg.market, agg.prices, agg.history, fleet(), start)
    live = run_lockstep(scenario, signal, end)
    replay = Replay(agg, fleet())
    replay.run(ticks(signal, start, start, end, period_s))
    return live, (replay.offers, replay.settled + agg.finish(end))


def table(offer):
    return np.array([(i.start, i.end, i.baseline_kw, i.up_kw, i.down_kw) for i in offer.intervals])


def test_a_night_live_and_in_the_backtest_give_the_same_offers_and_scores():
    (offers, settled), (expected_offers, expected) = both_ways(
        NOON + 9 * HOUR, 10, period_s=8, vehicles=50
    )
    assert [o.gate for o in offers] == [o.gate for o in expected_offers]
    for offer, same in zip(offers, expected_offers, strict=True):  # but for the order of sums
        assert table(offer) == pytest.approx(table(same), abs=0.1)
    assert len(settled) == len(expected) == 10
    assert [b.score for b in settled] == pytest.approx([b.score for b in expected], abs=0.01)
    assert weighted_score(settled) > 0.9
