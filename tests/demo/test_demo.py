import json
import subprocess
from pathlib import Path

import numpy as np
import pytest
from rich.console import Console

from regfleet.controllers.settings import Bidding, Settings
from regfleet.demo.lockstep import Scenario, run_lockstep
from regfleet.demo.view import summary_view
from regfleet.gateways.sim import gateway
from regfleet.gateways.sim.fleet import SimFleet
from regfleet.gateways.sim.sessions import pattern_days
from regfleet.models.generator import generate_signal
from regfleet.models.market import Market
from regfleet.models.prices import Prices
from regfleet.models.sessions import Pattern
from tests.support.bench import NOON, history
from tests.support.brokers import BROKERS
from tests.support.processes import COMMAND

PJM_LAYOUT = Path(__file__).parents[3] / "shared/data/signals/rega_2017-08_pjm_layout.csv"
NOTHING = ("--knows", "nothing")


def demo(*arguments):
    command = [*COMMAND, "demo", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True)


@pytest.mark.skipif(not PJM_LAYOUT.exists(), reason="the real signals are not here")
def test_the_demo_follows_a_real_signal_in_pjms_layout():
    result = demo("--signal", PJM_LAYOUT, "--devices", 100, "--hours", 0.5, "--json")
    assert result.returncode == 0, result.stderr
    summary = json.loads(result.stdout)
    assert summary["score"] >= 0.9
    assert summary["offered_mwh_per_day"] >= summary["rated_mwh_per_day"] / 2


def test_the_demo_sells_regulation_from_vehicles_that_tell_nothing():
    runs = [demo("--devices", 50, "--hours", 0.1, "--json", *knows) for knows in ((), NOTHING)]
    told, untold = (json.loads(run.stdout) for run in runs)
    assert untold["awarded_hours"] == pytest.approx(0.1, abs=0.01)
    assert untold["charged_mwh_per_day"] != told["charged_mwh_per_day"]


def test_the_demo_bids_follows_and_sums_up():
    result = demo("--devices", 50, "--hours", 0.25, "--json")
    assert result.returncode == 0, result.stderr
    assert "/metrics" in result.stderr
    summary = json.loads(result.stdout)
    assert (summary["strategy"], summary["market"], summary["ticks"]) == ("empirical", "paper", 450)
    assert min(summary["day_ahead_offers"], summary["hour_ahead_offers"]) >= 1
    assert (summary["fallback_offers"], summary["missed_departures"]) == (0, 0)
    assert summary["score"] >= 0.9
    assert summary["regulation_usd_per_day"] > summary["wear_usd_per_day"]

    console = Console(record=True)
    console.print(summary_view(summary))
    assert "0.25 awarded hours, 450 ticks" in console.export_text()


@pytest.mark.parametrize(
    ("arguments", "named"),
    [(["--signal", "absent.csv"], "absent.csv"), (["--hours", "nan"], "--hours")],
)
def test_bad_input_exits_2(arguments, named):
    result = demo(*arguments)
    assert (result.returncode, result.stdout) == (2, "")
    assert named in result.stderr


def test_a_run_over_several_gateways_is_the_same_on_either_broker(monkeypatch):
    monkeypatch.setattr(gateway, "MAX_GATEWAY_DEVICES", 15)
    settings = Settings(bidding=Bidding(scenarios=3), prior=Pattern(vehicles=60))
    market, start = Market(), NOON + 6 * 3600
    signal_hours = generate_signal("rega", 2, seed=1, period_s=8).hours()
    signal_hours[1, 20:25] = np.nan
    outcomes = []
    for open_broker in BROKERS.values():
        days = pattern_days(settings.prior, start, market.zone, seed=1)
        fleet = SimFleet(days, settings.devices, start)
        scenario = Scenario(settings, market, Prices({}), history(), fleet, start)
        with open_broker() as broker:
            outcomes.append(run_lockstep(scenario, signal_hours, start + 4800, broker=broker))
    assert outcomes[0] == outcomes[1]
    assert len(fleet.devices) > 30
    assert outcomes[0].settled[-1].awarded_ticks > 140
    assert outcomes[0].settled[-1].score > 0.9
