import argparse
import json
import os
import re
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from rich.console import Console

from regfleet.cli import main
from regfleet.cli.demo import _notes, _tick_s, configure
from regfleet.controllers.settings import Bidding, Settings
from regfleet.demo.lockstep import Scenario, run_lockstep
from regfleet.demo.summary import summary_view
from regfleet.gateways.sim import gateway
from regfleet.gateways.sim.fleet import SimFleet
from regfleet.gateways.sim.sessions import pattern_days
from regfleet.models.fleet.sessions import Pattern
from regfleet.models.market.currency import own_json
from regfleet.models.market.generator import generate_signal
from regfleet.models.market.prices import BUILT_IN
from regfleet.models.market.rules import Market
from tests.support.bench import NOON, history
from tests.support.brokers import BROKERS
from tests.support.processes import COMMAND

PJM_LAYOUT = Path(__file__).parents[3] / "shared/data/signals/rega_2017-08_pjm_layout.csv"
WHOLESALE = ("--tariff", "wholesale")
IDEAL = ("--ideal", "--knows", "all", *WHOLESALE)


def demo(*arguments):
    command = [*COMMAND, "demo", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True)


@pytest.mark.skipif(not PJM_LAYOUT.exists(), reason="the real signals are not here")
def test_the_demo_follows_a_real_signal_in_pjms_layout():
    result = demo("--signal", PJM_LAYOUT, "--devices", 100, "--hours", 0.25, "--json", *IDEAL)
    assert result.returncode == 0, result.stderr
    summary = json.loads(result.stdout)
    assert summary["score"] >= 0.9
    assert summary["offered_mwh"] > 0


def test_a_morning_of_drivers_who_tell_nothing_is_summed_up_on_one_screen_through_a_pipe(tmp_path):
    """The last six hours of a night, with a signal once a minute."""
    values = generate_signal("rega", 2, seed=1, period_s=60).value
    rows = (f"{NOON + 60 * n:.0f},{value:.4f}" for n, value in enumerate(values))
    (signal := tmp_path / "slow.csv").write_text("\n".join(["timestamp,signal", *rows]))
    (market := tmp_path / "early.toml").write_text("day_ahead_close = 05:15:00")
    shortened = (
        "from regfleet import cli; from regfleet.demo import day; day.SPAN_S /= 4; cli.main()"
    )
    arguments = ["--devices", "20", "--signal", signal, "--market", market, "--ideal", *WHOLESALE]
    printed = subprocess.check_output(
        [sys.executable, "-c", shortened, "demo", *arguments, "--speed", "1e9"],
        stderr=subprocess.STDOUT,
        text=True,
        env=os.environ | {"COLUMNS": "80"},
    )
    before, summary = printed.split("6 hours of practice")
    assert len(before.splitlines()) <= 8, before
    assert len(summary.splitlines()) <= 22, summary
    text = " ".join(summary.split())
    assert float(re.search(r"Regulation pay \$([\d.]+) \$0.00", text)[1]) > 0
    assert not re.search("store_failing|gate_missed|offer_unconfirmed", printed)  # by a fast clock
    assert "of 20 left over 1 kWh short; 0 still plugged in" in text
    for said in ("Prices are built in", "synthetic", "only 2 h, and was repeated", "say nothing"):
        assert said in text


def test_the_demo_bids_follows_and_sums_up(tmp_path):
    market = tmp_path / "late.toml"  # which leaves less of the afternoon to pass
    market.write_text('name = "late"\nday_ahead_close = 17:15:00')
    result = demo("--devices", 50, "--hours", 0.25, "--market", market, "--json", *IDEAL)
    assert result.returncode == 0, result.stderr
    assert "/metrics" in result.stderr
    assert re.search(r"A driver's page http://127.0.0.1:\d+/\w{48} ", result.stderr)
    summary = json.loads(result.stdout)
    assert (summary["strategy"], summary["market"], summary["ticks"]) == ("empirical", "late", 450)
    assert min(summary["day_ahead_offers"], summary["hour_ahead_offers"]) >= 1
    assert (summary["fallback_offers"], summary["left_short"]) == (0, 0)
    assert summary["score"] >= 0.9
    assert summary["regulation_usd"] > 0 == summary["on_arrival_regulation_usd"]


def test_the_demo_is_on_a_tariff_and_is_judged_against_the_timer_first(tmp_path, capsys):
    """From the late evening, until the timers have begun to run."""
    (market := tmp_path / "late.toml").write_text("day_ahead_close = 21:45:00")
    shortened = (
        "from regfleet import cli; from regfleet.demo import day; day.SPAN_S /= 8; cli.main()"
    )
    arguments = ["--devices", "10", "--market", market, "--knows", "all", "--tick", "8", "--json"]
    printed = subprocess.check_output([sys.executable, "-c", shortened, "demo", *arguments])
    summary = json.loads(own_json(printed, "USD"))
    assert summary["tariffs"] == ["built-in"]
    assert summary["timer_energy_money"] / summary["timer_charged_kwh"] == pytest.approx(0.12, 0.01)
    assert summary["on_arrival_energy_money"] / summary["on_arrival_charged_kwh"] > 0.15
    assert summary["gain_over_timer_money"] == pytest.approx(
        summary["gain_over_timer_on_bills_money"]
        + summary["gain_over_timer_on_undelivered_money"]
        + summary["regulation_money"]
    )
    whole_day = {"run_hours": 24, "drivers": 10, "gain_over_timer_money": -2, "gain_money": 3}
    Console(width=80).print(summary_view(summary | whole_day, summary["notes"]))
    printed = capsys.readouterr().out
    assert len(printed.splitlines()) <= 23, printed
    assert re.search(r"(?s)lost \$2.00 against an off-peak timer, or \$73 .*gained \$3.00", printed)


def test_a_demand_charge_is_refused(capsys):
    tariff = Path(__file__).parents[2] / "examples/tariff-depot.toml"
    assert main(["demo", "--tariff", str(tariff)]) == 2
    assert "has a demand charge" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("flags", "tick_s"), [([], 6), (["--tick", "2"], 2), (["--hours", "1"], 2)]
)
def test_the_notes_say_when_ticks_are_thinned(flags, tick_s):
    configure(parser := argparse.ArgumentParser())
    args, signal_hours = parser.parse_args(flags), np.zeros((1, 1800))
    assert _tick_s(args, signal_hours) == tick_s
    notes = " ".join(
        _notes(args, SimpleNamespace(market=Market()), signal_hours, {"tick_s": tick_s})
    )
    assert ("every 6 s, not every 2 s" in notes) == (tick_s == 6)
    assert "home" in notes
    assert "Drivers say nothing" in notes


def test_a_missing_file_exits_2():
    result = demo("--signal", "absent.csv")
    assert (result.returncode, result.stdout) == (2, "")
    assert "absent.csv" in result.stderr


@pytest.mark.parametrize(("flag", "value"), [("--hours", "nan"), ("--tick", "0")])
def test_a_bad_number_exits_2(flag, value, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["demo", flag, value])
    assert f"argument {flag}" in capsys.readouterr().err


def test_a_run_over_several_gateways_is_the_same_on_either_broker(monkeypatch):
    monkeypatch.setattr(gateway, "MAX_GATEWAY_DEVICES", 15)
    settings = Settings(
        bidding=Bidding(scenarios=3, require_award=False), prior=Pattern(vehicles=60)
    )
    market, start = Market(), NOON + 6 * 3600
    signal_hours = generate_signal("rega", 2, seed=1, period_s=8).hours()
    signal_hours[1, 20:25] = np.nan
    outcomes = []
    for open_broker in BROKERS.values():
        days = pattern_days(settings.prior, start, market.zone, seed=1)
        fleet = SimFleet(days, settings.devices, start)
        scenario = Scenario(settings, market, BUILT_IN, history(), fleet, start)
        with open_broker() as broker:
            outcomes.append(run_lockstep(scenario, signal_hours, start + 4800, broker=broker))
    assert outcomes[0] == outcomes[1]
    assert len(fleet) > 30
    assert outcomes[0].settled[-1].awarded_ticks > 140
    assert outcomes[0].settled[-1].score > 0.9
