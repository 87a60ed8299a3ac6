"""Runs judged from outside, and runs that are not told the future."""

import re
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial

import numpy as np
import pytest

from regfleet.backtest import Case, experiments, runner
from regfleet.backtest.answer import answer
from regfleet.backtest.assumptions import assumed
from regfleet.backtest.inputs import load
from regfleet.backtest.replay import assemble
from regfleet.backtest.runner import run_loaded
from regfleet.backtest.yardstick import Outcome, against
from regfleet.cli import main
from regfleet.models.market.costs import EnergyBill
from regfleet.models.market.generator import generate_signal
from tests.support.core import HOUR, MARKET, MIDNIGHT, flat_prices, quick_market

DAY = MARKET.day_of(MIDNIGHT)
PAPER, PJM = quick_market("paper"), quick_market("pjm")
ideal = partial(Case, market=PAPER, behaviour="ideal", knows="all", tariff="wholesale")


def commuters(drivers=120, days=12):
    """Each driver comes home most evenings, and one evening in ten soon goes out again."""
    rng, count = np.random.default_rng(0), drivers * days
    day = MIDNIGHT + 24 * HOUR * (np.arange(count) // drivers - days + 1)
    arrival = day + rng.normal(18, 2, count) * HOUR
    stay_h = np.where(rng.random(count) < 0.1, rng.uniform(1, 4, count), rng.normal(13, 1.5, count))
    return {
        "arrival": arrival,
        "departure": arrival + stay_h * HOUR,
        "energy_kwh": np.minimum(rng.lognormal(2.3, 0.6, count), 9 * stay_h),
        "driver": np.arange(count) % drivers,
    }


def case_of(path, columns, **fields):
    def cells(name):
        if name.endswith(("arrival", "departure")):
            return [datetime.fromtimestamp(round(ts), UTC).isoformat() for ts in columns[name]]
        return map(str, columns[name])

    rows = zip(*map(cells, columns), strict=True)
    path.write_text("\n".join(",".join(row) for row in (columns, *rows)))
    return ideal(sessions=path, start=DAY, days=1, **{"knows": None} | fields)


def run(case, tick_s=120, **inputs):
    return run_loaded(case, replace(load(case), **inputs), tick_s=tick_s)


def test_the_yardstick_worked_by_hand():
    """A surplus offsets nothing, and 6.5 kWh are charged at the dearest mean price."""

    def outcome(delivered_kwh, energy_usd):
        left = np.array([*np.tile(range(4), (3, 1)), delivered_kwh, [7, 7, 8, 9]])
        return Outcome(2, left, 500, 10, energy_usd, 0, 10)

    on_arrival, ours = outcome([10, 10, 10, 20], 100), outcome([14, 9.5, 4, 20], 40)
    assert against(ours, on_arrival, EnergyBill(np.ones(1), np.array([0.15]))) == pytest.approx(
        {
            "drivers": 3,
            "left_short": 1,
            "undelivered_share": 0.13,
            "on_arrival_net_money_per_day": -50,
            "gain_money_per_day": 30 - 6.5 * 0.2 / 2,
            "gain_on_bills_money_per_day": 30,
            "gain_on_undelivered_money_per_day": -6.5 * 0.2 / 2,
            "gain_over_timer_on_undelivered_money_per_day": None,
            "timer_left_short": None,
            "timer_undelivered_share": None,
            "timer_net_money_per_day": None,
            "gain_over_timer_money_per_day": None,
            "gain_over_timer_on_bills_money_per_day": None,
            "sites_paying_more": None,
        }
    )


@pytest.mark.parametrize("knows", ["all", "nothing"])
def test_on_arrival_draws_what_the_drivers_took_when_they_came(tmp_path, knows):
    hours = {"arrival": [2, 5, 9], "departure": [20, 6, 22]}
    columns = {name: MIDNIGHT + HOUR * np.array(h) for name, h in hours.items()}
    columns |= {"energy_kwh": [15, 30, 4], "max_charge_kw": [10, 10, 10]}
    case = case_of(tmp_path / "s.csv", columns, strategy="on-arrival", knows=knows)
    result = run(
        replace(case, market=quick_market("paper", 60)),
        30,
        prices=flat_prices(energy_rt=10 * np.arange(24)),
    )
    drawn_kwh = [sum(period.energy_kwh for period in b.periods) for b in result.intervals]
    expected_kwh = np.bincount([2, 3, 5, 9], [10, 5, 10, 4], 24)
    assert drawn_kwh == pytest.approx(expected_kwh, abs=0.1)
    assert result.summary["charged_mwh_per_day"] == pytest.approx(0.029, abs=2e-4)
    assert result.summary["net_usd_per_day"] == pytest.approx(-1.21, abs=0.01)


def test_a_firm_departure_that_is_wrong_shows_as_short_and_does_not_pay(tmp_path):
    """Simulated drivers leave up to six hours before the time that the controller was told."""
    path = tmp_path / "early.toml"
    path.write_text("leaves_early = 0.5\nearly_by_s = 21600\n[[vehicles]]\ndischarges = false")
    case = ideal(days=1, devices=12, start=DAY, strategy="no-regulation", behaviour=path)
    s = run(case, prices=flat_prices(energy_rt=np.where(np.arange(24) // 2 == 2, 99, 100))).summary
    assert s["left_short"] >= 2
    assert s["net_usd_per_day"] > s["on_arrival_net_usd_per_day"] + 1
    assert s["gain_usd_per_day"] < 0.5
    assert any("undelivered" in note for note in s["warnings"])


def test_changing_departures_and_needs_in_the_future_changes_no_decision(tmp_path):
    """The file has no ratings or battery sizes, which would otherwise be fitted to each stay."""
    columns, cut = commuters(), MIDNIGHT + 20 * HOUR
    states = columns["driver"] % 2 == 0  # the others' statements are void, so they tell nothing
    columns["stated_departure"] = columns["arrival"] + 12 * HOUR * states - 60
    # These cannot have filled up by the cut, even at full power.
    could_kwh = 12 * np.maximum(cut - columns["arrival"], 0) / HOUR
    later = (columns["departure"] > cut + 60) & (columns["energy_kwh"] > could_kwh)
    assert (later & (columns["arrival"] < cut)).sum() > 10
    other = columns | {
        "departure": np.where(
            later, np.maximum(columns["arrival"], cut) + 900, columns["departure"]
        ),
        "energy_kwh": columns["energy_kwh"] + 70 * later,
    }
    market = quick_market("paper", day_ahead_close="19:00")  # tomorrow's bid is before the cut
    one, two = (run(case_of(tmp_path / "s.csv", c, market=market)) for c in (columns, other))
    known = sum(offer.gate.opens <= cut for offer in one.offers)
    assert one.offers[:known] == two.offers[:known]
    assert abs(one.summary["gain_usd_per_day"]) > 0.1  # or nothing was held back
    assert one.offers[known + 1] != two.offers[known + 1]
    before = one.first_day["ts"] < cut
    assert (one.first_day["measured_kw"][before] == two.first_day["measured_kw"][before]).all()


def test_told_nothing_a_larger_risk_costs_drivers_more_and_neither_is_passed(tmp_path):
    columns = commuters(drivers=300) | {"max_charge_kw": [9] * 3600}
    case = case_of(tmp_path / "s.csv", columns, knows="nothing")
    careful, bold = (run(replace(case, driver_risk=risk)).summary for risk in (0.01, 0.1))
    assert careful["undelivered_share"] < 0.01 < bold["undelivered_share"] < 0.1
    assert 0 < careful["offered_mwh_per_day"] < bold["offered_mwh_per_day"]
    assert careful["gain_usd_per_day"] > 0


def test_no_regulation_buys_nothing_beyond_the_targets():
    case = ideal(days=1, devices=40, start=DAY, wear=1.0, market=quick_market("paper", 60))
    cheap_nights = flat_prices(energy_rt=np.where(np.arange(24) < 5, -20, 80))
    ours, on_arrival = (
        run(replace(case, strategy=name), prices=cheap_nights).summary
        for name in ("no-regulation", "on-arrival")
    )
    stored_kwh = (on_arrival["drained_usd"] - ours["drained_usd"]) / 0.0592
    extra_kwh = 1000 * (ours["charged_mwh_per_day"] - on_arrival["charged_mwh_per_day"])
    assert extra_kwh - stored_kwh == pytest.approx(0, abs=3)
    assert ours["gain_usd_per_day"] > 10


def test_a_result_that_flatters_or_is_empty_says_so(tmp_path):
    def notes(**fields):
        return " ".join(run(ideal(days=1, devices=10, **fields)).summary["warnings"])

    signal, path = generate_signal("regd", 6, seed=0), tmp_path / "signal.csv"
    rows = (f"{MIDNIGHT + 2 * n:.0f},{value:.3f}" for n, value in enumerate(signal.value))
    path.write_text("time,signal\n" + "\n".join(rows))
    on_paper, under_pjm = notes(signal=path), notes(market=PJM)
    assert "6 hours and wraps around" in on_paper
    assert "for every mile" in on_paper
    assert "minimum of 100 kW" in under_pjm
    assert "wraps" not in under_pjm


def test_a_timer_with_nothing_to_wait_for_says_so():
    result = run(ideal(days=1, devices=5, strategy="timer", tariff=0.2))
    assert "so the timer is charging on arrival" in " ".join(result.summary["warnings"])
    assert re.search(r"the tariff 0.2 a kWh, .* by charging on arrival", answer([result]))


def test_a_battery_that_sells_nothing_is_told_of_the_price_of_exports(tmp_path):
    (sites := tmp_path / "sites.csv").write_text("site,battery_kw,battery_kwh\nyard,500,1000")
    result = run(ideal(days=1, sites=sites, tariff=2.0, market=PJM))
    assert "pays less for exports" in " ".join(result.summary["warnings"])
    assert re.search(r"sold no regulation[^;]*$", answer([result]))
    assert assumed([result])["Fleet"] == "1 site battery at the sites of sites.csv"


def test_a_fleet_that_answers_at_once_scores_less_if_it_is_taken_to_be_late():
    s = run(ideal(days=1, devices=0, batteries=100, market=PJM), 10).summary
    assert s["fixed_latency_score"] < s["score"] - 0.005


def test_sweep_plots_gain_against_the_drivers_risk(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(experiments, "run_loaded", partial(runner.run_loaded, tick_s=120))
    page, flags = tmp_path / "risk.html", ["--days", "1", "--devices", "10", "--knows", "nothing"]
    flags += ["--market", PJM]
    risks = ["--driver-risks", "0.005", "0.02"]
    assert main(["sweep", *flags, *risks, "--jobs", "1", "--report", str(page)]) == 0
    assert "Energy undelivered" in capsys.readouterr().out
    html = page.read_text(encoding="utf-8")
    assert "Gain against the drivers" in html
    assert "risk 0.5%" in html


def test_a_long_tick_loses_no_energy_to_lost_readings():
    case = ideal(devices=40, days=1, strategy="on-arrival", behaviour="realistic")
    replay = assemble(case, load(case), start := 1_750_000_000.0)
    drawn_kwh = 0.0
    for now in range(int(start), int(start) + 43_200, 30):
        replay.run([(now, 0.0)])
        drawn_kwh += replay.fleet.cells.power_kw.sum() / 120
    measured_kwh = sum(sample.measured_kw for sample in replay.samples) / 120
    assert measured_kwh == pytest.approx(drawn_kwh, rel=0.005)
    assert drawn_kwh > 100


def test_the_yardstick_nets_what_a_whole_run_on_arrival_does():
    case = ideal(days=1, devices=40, start=DAY)
    ours, whole = (run(replace(case, strategy=name)) for name in ("no-regulation", "on-arrival"))
    assert any(offer.gate.stage == "hour-ahead" for offer in whole.offers)
    wanted_usd = whole.summary["net_usd_per_day"]
    assert ours.summary["on_arrival_net_usd_per_day"] == pytest.approx(wanted_usd)
