"""Backtests on tariffs, sites and load, against what can be worked out by hand."""

import csv
import re
from datetime import date, datetime, time, timedelta

import pytest

from regfleet.backtest import Case, InputError, write_stays
from regfleet.backtest.answer import answer, details
from regfleet.backtest.assumptions import assumed
from regfleet.backtest.inputs import load
from regfleet.backtest.runner import run_loaded
from tests.support.core import quick_market
from tests.support.tariffs import DEPOT, NIGHT

START = date(2026, 6, 2)
MIDNIGHT = datetime.combine(START, time())
AFTERNOON = NIGHT.replace("00:00-06:00", "12:00-18:00")  # so that a stay fits in a run of one day


def at(hours):
    return f"{MIDNIGHT + timedelta(hours=hours):%Y-%m-%d %H:%M}"


@pytest.fixture
def case(tmp_path):
    def make(stays=None, sites=None, loads=None, tariff=AFTERNOON, **changes):
        """A stay is its arrival and departure in hours, its kWh, its driver and its site."""
        files = {"tariff": tariff, "sites": sites}
        if stays:
            rows = (f"{at(a)},{at(d)},{kwh},10,{who},{site}\n" for a, d, kwh, who, site in stays)
            head = "arrival,departure,energy_kwh,max_charge_kw,driver,site\n"
            files["sessions"] = head + "".join(rows)
        if loads:
            rows = (f"{at(h)},{s},{kw},{sun}\n" for h, s, kw, sun in loads)
            files["load"] = "time,site,load_kw,solar_kw\n" + "".join(rows)
        paths = {
            n: tmp_path / f"{n}.{'toml' if n == 'tariff' else 'csv'}" for n in files if files[n]
        }
        for name, path in paths.items():
            path.write_text(files[name])
        usual = {"start": START, "days": 1, "behaviour": "ideal", "strategy": "no-regulation"}
        usual["market"] = quick_market("pjm")
        return Case(**usual | paths | changes)

    return make


def coarse(case, tick_s=120):
    return run_loaded(case, load(case), tick_s=tick_s)


def summary(case, tick_s=120):
    return coarse(case, tick_s).summary


STAYS = [(6, 19, 20, "stays", ""), (6, 13, 20, "leaves at one", ""), (14, 18, 10, "late", "")]


def test_the_timer_waits_unless_it_would_not_finish(case):
    found = summary(case(STAYS, strategy="timer"), tick_s=30)
    assert found["energy_usd_per_day"] == pytest.approx(2 + 8 + 1, rel=0.01)
    assert found["gain_usd_per_day"] == pytest.approx(6, rel=0.01)
    assert (found["gain_over_timer_usd_per_day"], found["left_short"]) == (0, 0)
    assert (found["drivers"], found["sites_paying_more"]) == (3, 0)


def test_told_all_it_beats_the_timer_by_splitting_the_charge_that_a_timer_cannot(case):
    found = summary(case(STAYS, knows="all", market=quick_market("pjm", 30)), tick_s=30)
    saved = found["gain_over_timer_usd_per_day"]
    assert 0.8 * 10 * 0.3 < saved <= 10 * 0.3  # the cheap hour that it has, less a margin
    assert found["gain_over_timer_on_bills_usd_per_day"] == pytest.approx(saved, abs=0.02)
    assert found["undelivered_share"] < 1e-3


@pytest.mark.parametrize(("knows", "cautioned"), [("nothing", True), ("all", False)])
def test_a_loss_to_better_informed_timers_and_a_foreign_tariff_are_explained(
    case, knows, cautioned
):
    tariff = f'currency = "GBP"\nexchange_rate = 0.8\n{AFTERNOON}'
    result = coarse(case(STAYS, tariff=tariff, knows=knows, market=quick_market("pjm", 30)))
    assert any("--knows hurry" in note for note in result.summary["warnings"]) == cautioned
    assert assumed([result])["Tariff"] == "tariff.toml, at 0.8 GBP for one USD"


def test_a_timer_that_strands_a_crowded_site_saves_nothing_by_it(case):
    vans = [(6, 18, 40, n, "yard") for n in range(3)]
    crowded = case(vans, "site,import_kw\nyard,10\n", strategy="on-arrival")
    result = coarse(crowded, tick_s=30)
    found = result.summary
    assert found["timer_undelivered_share"] == pytest.approx(0.5, abs=0.01)
    on_bills = found["gain_over_timer_on_bills_usd_per_day"]
    assert on_bills == pytest.approx(found["net_usd_per_day"] - found["timer_net_usd_per_day"])
    spared = found["gain_over_timer_on_undelivered_usd_per_day"]
    assert spared == pytest.approx(60 * 0.4, rel=0.01)
    assert found["gain_over_timer_usd_per_day"] == pytest.approx(on_bills + spared)
    said = " ".join(details(result))
    assert re.search(r"were \$2[34].\d\d a day higher, undelivered .* for \$2[34].\d\d less", said)
    assert re.search("On timers, [23] of 3 stays ended over 1 kWh short", said)


@pytest.mark.parametrize(("limit_kw", "noted"), [(4, True), (10, False)])
def test_energy_that_no_strategy_can_deliver_is_noted(case, limit_kw, noted):
    sites = f"site,import_kw\na,{limit_kw}\n"
    notes = summary(case([(6, 16, 60, "x", "a")], sites, strategy="on-arrival"))["warnings"]
    found = [note for note in notes if note.startswith("even charging on arrival")]
    assert ["only 40 of the recorded 60 kWh" in note for note in found] == [True] * noted


def test_a_battery_alone_is_judged_against_rest(case):
    alone = case(None, "site,battery_kw,battery_kwh\na,5,13.5\n", strategy="empirical")
    result = coarse(alone)
    assert result.summary["sites_paying_more"] == 0
    assert "batteries at rest" in answer([result])
    assert not re.search("timer|charging", " ".join([answer([result]), *details(result)]))


def test_each_stay_has_its_own_cost_and_the_site_that_pays_more_is_named(case, tmp_path):
    """Timers start both vans at noon, which doubles the yard's peak."""
    stays = [(4, 19, 20, "=1+1", "@yard"), (8, 19, 10, "007", "@yard"), (6, 13, 20, "early", "")]
    stays.append((17, 30, 5, "still there", ""))
    tariff = AFTERNOON + "\n[[demand]]\nprice = 60\nminutes = 30\n"
    result = coarse(case(stays, tariff=tariff, strategy="timer", share_out=True), tick_s=30)
    ((name, bill, due),) = result.paying_more
    assert (name, bill, due) == ("@yard", pytest.approx(3 + 40, 0.02), pytest.approx(12 + 20, 0.02))
    assert re.search(r"1 site paid more .*: @yard \(\$1[01].\d\d more\)", details(result)[-1])
    write_stays(result, tmp_path / "stays.csv")
    rows = list(csv.DictReader((tmp_path / "stays.csv").open()))
    assert [(row["row"], row["driver"], row["site"], row["tariff"]) for row in rows] == [
        ("stay", "driver/early", "", "tariff/tariff.toml"),
        ("stay", "driver/=1+1", "site/@yard", "tariff/tariff.toml"),
        ("stay", "driver/007", "site/@yard", "tariff/tariff.toml"),
        ("rest", "", "", ""),
    ]
    assert rows[0]["departure"] == "2026-06-02T13:00:00-04:00"
    kwh, usd = ([float(row[key]) for row in rows] for key in ("energy_kwh", "energy_usd"))
    assert kwh == pytest.approx([20, 20, 10, 5], abs=0.1)
    assert usd == pytest.approx([8, 2, 1, 0.5 + result.summary["demand_usd_per_day"]], abs=0.05)
    assert sum(usd) == pytest.approx(result.summary["energy_usd_per_day"])


def test_sites_that_do_not_meet_are_named(case):
    notes = load(case([(6, 16, 5, "x", "yard")], "site,import_kw\nYard,9\n")).warnings
    assert any(re.search("not in --sites.*'yard'.*'Yard'", note) for note in notes)


def test_a_bill_of_nothing_is_a_price(case):
    free = case(STAYS, tariff="price = 0", strategy="on-arrival")
    assert "unpriced" not in {block.basis for block in coarse(free).blocks}


def test_told_of_hurries_it_learns_that_the_others_stay_the_night(case):
    days, leaves = range(-28, 2), (20.5, 31, 31)
    stays = [
        (24 * d + 18, 24 * d + leaves[(n + d) % 3], 15, n, "") for d in days for n in range(21)
    ]
    hurry, nothing = (
        summary(case(stays, tariff=NIGHT, days=2, knows=knows)) for knows in ("hurry", "nothing")
    )
    assert hurry["left_short"] == nothing["left_short"] == 0
    assert hurry["gain_usd_per_day"] > 30
    assert abs(hurry["gain_over_timer_usd_per_day"]) < 0.05 * hurry["gain_usd_per_day"]
    assert nothing["gain_usd_per_day"] < 0.2 * hurry["gain_usd_per_day"]


@pytest.mark.parametrize("strategy", ["no-regulation", "empirical"])
def test_a_depot_is_levelled_and_pays_for_its_peak_by_the_days_that_were_run(case, strategy):
    vans = [(18, 28, 30, n, "yard") for n in range(10)]
    found = summary(case(vans, tariff=DEPOT, days=2, knows="all", strategy=strategy))
    assert 30 <= found["peak_kw"] < 32
    assert found["demand_usd_per_day"] == pytest.approx(15 * found["peak_kw"] / 30)
    assert found["on_arrival_net_usd_per_day"] == pytest.approx(-15 * 100 / 30 - 12, rel=0.01)
    assert found["on_arrival_peak_kw"] == pytest.approx(100, rel=0.01)
    assert (found["left_short"], found["gain_over_timer_usd_per_day"]) == (0, None)


def test_lone_chargers_each_have_a_peak_of_their_own(case):
    homes = [(1, 11, 30, "one", ""), (13, 23, 20, "other", "")]
    found = summary(case(homes, tariff=DEPOT, knows="all"))
    assert found["demand_usd_per_day"] == pytest.approx(15 * (3 + 2) / 30, rel=0.06)


def test_the_fuse_holds_at_the_meter_and_the_other_load_is_on_the_bill(case):
    loads = [(hour, "a", 8 if hour in (13, 14) else 1, 0) for hour in range(-24, 25)]
    stays, sites = [(6, 19, 45, "x", "a")], "site,import_kw\na,12\n"
    found = summary(case(stays, sites, loads, knows="all", behaviour="home"), tick_s=5)
    assert (found["site_overloads"], found["left_short"]) == (0, 0)
    assert 0 < found["longest_overload_s"] <= 15
    assert found["charged_mwh_per_day"] == pytest.approx(45 / 1000, rel=0.02)
    other_usd = 6 * 0.1 + 18 * 0.4 + 2 * 7 * 0.1
    assert other_usd + 4.4 < found["energy_usd_per_day"] < other_usd + 4.5 + 0.3 * 10


def test_a_house_that_has_had_two_cars_leaves_room_for_the_later_one(case):
    loads = [(hour, "a", 1, 0) for hour in range(-24, 25)]
    both = [(1, 4, 5, "x", "a"), (1, 4, 5, "y", "a")]
    stays = [*both, (6, 18, 40, "x", "a"), (12, 18, 30, "y", "a")]
    found = summary(case(stays, "site,import_kw\na,11\n", loads, knows="all"))
    assert found["left_short"] == 0


def test_an_overload_that_a_deaf_charger_causes_is_counted(case, tmp_path):
    (deaf := tmp_path / "deaf.toml").write_text("deaf = 1\n")
    loads = [(hour, "a", 8, 0) for hour in range(-24, 25)]
    found = summary(case([(6, 19, 12, "x", "a")], "site,import_kw\na,12\n", loads, behaviour=deaf))
    assert found["site_overloads"] == 1
    assert found["longest_overload_s"] == pytest.approx(2 * 3600, rel=0.05)


def test_a_battery_of_any_size_stores_its_sites_solar_for_the_evening(case):
    loads = [(h, "farm", 20, 100 * (10 <= h % 24 < 14)) for h in range(-72, 49)]
    sites = "site,battery_kw,battery_kwh\nfarm,100,400\n"
    found = summary(case(None, sites, loads, tariff="price = 0.3", days=2))
    best = 4 * 80 * 0.92 * (0.92 * 0.3 - 0.02)
    assert 0.85 * best < found["gain_usd_per_day"] < 1.05 * best
    assert found["departures"] == 0


def test_a_battery_whose_exports_earn_nothing_sells_no_regulation(case):
    sites = "site,battery_kw,battery_kwh\nyard,1000,2000\n"
    sold = {
        export: summary(
            case(None, sites, tariff=f"price = 0.3\nexport_price = {export}", strategy="empirical")
        )
        for export in ("0", '"net"')
    }
    assert sold["0"]["offered_mwh_per_day"] == 0
    assert sold["0"]["gain_usd_per_day"] == pytest.approx(0, abs=1)
    assert sold['"net"']["offered_mwh_per_day"] > 10


def test_sites_can_have_tariffs_of_their_own_beside_their_table(case, tmp_path):
    (tmp_path / "own.toml").write_text(AFTERNOON)
    stays = [(6, 19, 20, "x", "a"), (6, 19, 20, "y", "b")]
    found = summary(case(stays, "site,tariff\na,own.toml\nb,0.25\n", tariff=None, knows="all"), 30)
    assert found["energy_usd_per_day"] == pytest.approx(2 + 5, rel=0.01)


def test_load_of_another_year_is_moved_to_the_same_season_and_weekday(case):
    hours = range(-24 * 440, -24 * 220)  # between two changes of the clocks
    loads = [(hour, "a", 2 if -24 * 370 < hour < -24 * 355 else 9, 0) for hour in hours]
    inputs = load(case([(6, 19, 20, "x", "a")], None, loads))
    start = inputs.market.instant(START)
    assert inputs.premises.load_kwh(start, start + 86400) == pytest.approx(48)
    assert "the load is that from 2025-06-03, moved to meet the run" in inputs.warnings


@pytest.mark.parametrize(
    ("files", "cause"),
    [
        ({"stays": STAYS, "tariff": None}, "say what energy costs: --tariff"),
        ({"sites": "site,battery_kw,battery_kwh\na,5,10\n", "tariff": None}, "say what energy"),
        ({"stays": STAYS, "sites": "site,import_kw\na,9\n"}, "no session names a site"),
        (
            {"stays": [(1, 9, 5, "x", "a")], "loads": [(h, "b", 1, 0) for h in range(48)]},
            "none of the sites of --load is in --sites or the sessions: its first is 'b'",
        ),
    ],
)
def test_inputs_that_do_not_fit_together_are_refused_by_their_cause(case, files, cause):
    with pytest.raises(InputError, match=cause):
        load(case(**files))
