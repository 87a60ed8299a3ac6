import re
from base64 import b64decode
from dataclasses import replace
from datetime import date, datetime
from html import unescape

import numpy as np
import pytest

from regfleet.backtest import Case, write_report
from regfleet.backtest.answer import answer, details
from regfleet.backtest.assumptions import STRATEGY_MEANINGS, assumed
from regfleet.backtest.inputs import load
from regfleet.backtest.plots import lack_counts
from regfleet.backtest.ranking import without_effect
from regfleet.backtest.runner import run_loaded
from regfleet.backtest.tables import (
    daily_rows,
    drivers_daily_rows,
    summary_rows,
    verdict_rows,
    worst_stay_rows,
)
from regfleet.backtest.time_axis import clock_ticks
from regfleet.controllers.bidding.strategies import STRATEGIES
from regfleet.models.market.rules import Market

NEW_YORK = Market()
ON_A_TARIFF = {
    "tariffs": ["ev.toml"],
    "drivers": 500,
    "gain_over_timer_money_per_day": -100,
    "gain_over_timer_on_bills_money_per_day": -140,
    "gain_on_bills_money_per_day": 1194.4,
    "gain_over_timer_on_undelivered_money_per_day": 0,
    "gain_on_undelivered_money_per_day": 0,
    "regulation_money_per_day": 50,
    "energy_money_per_day": 900,
    "wear_money_per_day": 10,
}


@pytest.fixture(scope="module")
def surprised(tmp_path_factory):
    """Six drivers who always stay the night, of whom one leaves at 19:00 on the day of the run."""
    rows = [
        f"2026-06-{day:02} 18:00-04:00,2026-06-{day + 1:02} 07:00-04:00,7,7.2,{driver}"
        for day in range(1, 26)
        for driver in (*"abcde", "<i>f")
    ]
    rows[-1] = "2026-06-25 18:00-04:00,2026-06-25 19:00-04:00,7,7.2,<i>f"
    path = tmp_path_factory.mktemp("report") / "sessions.csv"
    path.write_text(
        "\n".join(["arrival,departure,energy_kwh,max_charge_kw,driver", *rows, "?,?,1,1,g"])
    )
    case = Case(
        sessions=path,
        start=date(2026, 6, 25),
        days=1,
        behaviour="ideal",
        tariff="wholesale",
        driver_risk=0.0025,
    )
    return run_loaded(case, load(case), tick_s=60)


def having(result, strategy="empirical", **figures):
    """The result, as if it had run on real files and come to these figures."""
    usual = {"offered_mwh_per_day": 2.0, "gain_money_per_day": 1234.4, "score": 0.96}
    usual |= {"departures": 2000, "left_short": 12, "undelivered_share": 0.004}
    return replace(
        result,
        case=replace(
            result.case, signal="s.csv", prices=["p.csv"], strategy=strategy, driver_risk=0.01
        ),
        figures=result.figures | usual | figures,
        blocks=[],
    )


def test_the_answer_gives_the_gain_the_score_and_the_drivers_side(surprised):
    assert answer([having(surprised)]) == (
        "On wholesale energy, this fleet would have gained $1,234.40 a day over charging on"
        " arrival, at a score of 0.960; 12 of 2,000 stays ended over 1 kWh short, and 0.40% of the"
        " drivers' energy went undelivered."
    )


def test_a_loss_against_the_timer_comes_first_and_each_gain_is_split(surprised):
    result = having(surprised, **ON_A_TARIFF)
    assert answer([result]).startswith(
        "On the tariff ev.toml, this fleet would have lost $100 a day against an off-peak timer and"
        " gained $1,234 a day over charging on arrival, at a score"
    )
    assert " ".join(details(result)[:2]) == (
        "Against an off-peak timer, bills were $140 a day higher, regulation paid $50 and wear cost"
        " $10: a loss of $73 a year for each of 500 drivers. Against charging on arrival, bills"
        " were $1,194 a day lower, regulation paid $50 and wear cost $10: a gain of $901 a year"
        " for each of 500 drivers."
    )
    cells = [cell for _, cell in summary_rows([result])[1:11]]
    assert cells == ["-100", "-140", "50", "-10", "-73", "1,234", "1,194", "50", "-10", "901"]


def test_a_few_homes_energy_is_not_rounded_away(surprised):
    assert ["Charged, MWh a day", "0.040"] in summary_rows(
        [having(surprised, charged_mwh_per_day=0.04)]
    )


def test_a_comparison_that_the_timer_wins_says_what_control_lost(surprised):
    timer = having(surprised, "timer", **ON_A_TARIFF | {"gain_money_per_day": 1334})
    opening = answer([timer, having(surprised, **ON_A_TARIFF)])
    assert re.search(r"controlled run \(empirical.* would have lost \$100 a day against", opening)


def test_peaks_and_overloads_are_shown_only_where_they_apply(surprised):
    sites = {"peak_kw": 273.0, "demand_money_per_day": 135.0, "sites_paying_more": 1}
    sites["on_arrival_peak_kw"] = 301.0
    result = having(surprised, **sites, site_overloads=2, longest_overload_s=44.0)
    result = replace(result, paying_more=[("yard", 12, 10)])
    assert re.search(
        r"273.0 kW, against 301.0 kW.*\$135.00 a day. 1 site paid more.* 2 times, for 44 s",
        " ".join(details(result)),
    )
    about = re.compile("(?i)peak|demand|overload|paying more|timer")
    shown = (
        sum(bool(about.search(row[0])) for row in summary_rows([r])) for r in (result, surprised)
    )
    assert list(shown) == [5, 0]


@pytest.mark.parametrize(
    ("figures", "words"),
    [
        ({"gain_money_per_day": -3.2}, "lost $3.20 a day against charging on arrival"),
        ({"gain_money_per_day": 0.001}, "gained nothing"),
        ({"score": 0.94996}, "0.94996, which is under the floor of 0.95"),
        ({"offered_mwh_per_day": 0, "score": None}, "sold no regulation"),
        ({"left_short": 0, "undelivered_share": 1e-6}, "short, and under 0.01% of"),
        ({"departures": 0}, "no driver's stay ended"),
        ({"strategy": "on-arrival", "net_money_per_day": -820}, "paid $820.00 a day by"),
    ],
)
def test_the_answer_does_not_flatter(surprised, figures, words):
    assert words in answer([having(surprised, **figures)])


def test_a_comparison_leads_with_the_best_that_kept_its_promises_and_marks_the_rest(surprised):
    bold = having(surprised, "deterministic", gain_money_per_day=2000, score=0.7)
    harsh = having(surprised, "robust", gain_money_per_day=1500, undelivered_share=0.02)
    runs = [bold, harsh, having(surprised)]
    first, second = answer(runs).split(". The ")
    assert re.search(r"kept the score and the drivers' risk \(empirical.*\$1,234", first)
    assert re.search(r"\(deterministic\).*\$2,000.*but broke the score", second)
    verdicts = [row[1] for row in verdict_rows(runs)[1:]]
    assert verdicts == ["best", "broke the score", "broke the drivers' risk"]
    assert answer([bold, harsh]).startswith("None of the 2 runs kept the score and the drivers'")
    assert STRATEGY_MEANINGS.keys() == STRATEGIES.keys()


def test_a_setting_that_changed_nothing_is_said_to(surprised):
    def at(risk, **figures):
        run = having(surprised, driver_risk=risk, **figures)
        return replace(run, case=replace(run.case, driver_risk=risk))

    same, other = [at(0.0025), at(0.01)], at(0.02, gain_money_per_day=1)
    assert [*without_effect(same)] == [
        "The drivers' risk changed nothing: all 2 runs came to the same."
    ]
    assert [*without_effect([*same, other])] == [
        "These runs came to the same: empirical, risk 0.25%; empirical, risk 1%."
    ]
    assert not [*without_effect([same[0], other])]


def test_each_input_is_given_with_its_name_and_dates(surprised):
    found = assumed([surprised])
    assert found["Fleet"] == "the recorded sessions of sessions.csv (2026-06-01 to 2026-06-25)"
    assert found["Drivers' risk"].startswith("0.25% ")
    assert (found["Signal"], found["Chargers"]) == ("made up", "two-way, exact and instant (ideal)")


def test_the_rounded_rows_add_up_to_their_gain_and_net(surprised):
    money = {"gain": 31.6, "gain_on_bills": 20.4, "gain_on_undelivered": -1.6, "regulation": 13.4}
    money |= {"wear": 0.6, "energy": 500.4, "net": -487.6}
    result = having(surprised, **{f"{name}_money_per_day": m for name, m in money.items()})
    rows = summary_rows([result])
    assert [cell for _, cell in rows[1:6]] == ["32", "22", "-2", "13", "-1"]
    cells = dict(rows)
    names = "Regulation pay", "Energy cost", "Wear", "Net"
    assert [cells[f"{name}, $ a day"] for name in names] == ["13", "500", "1", "-488"]
    *days, total = np.array([row[1:] for row in daily_rows(surprised)[1:]], dtype=float)
    assert sum(days) == pytest.approx(total)
    assert total[3] == round(surprised.summary["net_usd_per_day"], 2)


def test_the_driver_who_left_early_is_shown_with_the_times_of_the_file(surprised):
    _, (driver, short_kwh, due_kwh, got_kwh, plugged_in, left) = worst_stay_rows(surprised)
    assert driver == "<i>f"
    assert f"Left short: <i>f ({short_kwh} kWh)." in details(surprised)
    assert (plugged_in, left, due_kwh) == ("Thu 25 Jun 18:00", "Thu 25 Jun 19:00", "7.0")
    assert float(short_kwh) == pytest.approx(7 - float(got_kwh), abs=0.11)
    assert drivers_daily_rows(surprised)[1][:3] == ["2026-06-25", "7", "1"]
    stays, summary = surprised.stays, surprised.summary
    assert (summary["departures"], summary["left_short"]) == (7, 1)
    share = stays["lack_kwh"].sum() / stays["on_arrival_kwh"].sum()
    assert share == pytest.approx(summary["undelivered_share"])


def test_a_lack_of_just_one_kwh_is_not_drawn_as_short():
    counts = lack_counts(np.array([0, 1, 1.001, 30]))
    assert [name for name, count in counts.items() if count] == [
        *("0 to 0.1", "0.1 to 1", "1 to 2", "over 10")
    ]


def test_the_page_opens_with_its_answer_and_keeps_outside_text_as_text(surprised, tmp_path):
    outside = {"market": "<i>x</i>", "warnings": ["<script>.csv: $1 & $2"]}
    outside |= {"tariffs": ["built-in", "<i>.toml"], "knows": "hurry"}
    outside["offered_mwh_per_day"] = 1
    write_report(replace(surprised, figures=surprised.figures | outside), tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    opening = unescape(re.search(r'<p class="answer">(.*?)</p>', page)[1])
    assert opening.startswith(
        "On a generated signal, built-in prices, a built-in tariff and the tariff <i>.toml, this"
        " fleet would have"
    )
    assert "1 of 7 stays ended over 1 kWh short" in opening
    assert not re.search("<i>|<script>", page)
    assert "<script>.csv: $1 & $2" in unescape(page)
    charts = [b64decode(data).decode() for data in re.findall(r'base64,([^"]+)', page)]
    on_the_clock = [chart for chart in charts if "America/New_York" in chart]
    assert len(on_the_clock) == 6  # the drivers, the day and the offers, each wide and narrow
    assert all("12:00" in chart and "25 Jun" in chart for chart in on_the_clock)


def test_with_nothing_sold_the_page_draws_no_offer_signal_or_target(surprised, tmp_path):
    write_report(surprised, tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert not re.search("<h2>(Offers|The signal)", page)
    charts = "".join(b64decode(data).decode() for data in re.findall(r'base64,([^"]+)', page))
    assert "measured" in charts
    assert page.index("simulation") < page.index("What was assumed") < page.index("<h2>Notes on")
    assert "over the risk of 0.25%</li>" in page
    assert "<li>sessions.csv: " in page.split("<h2>")[-1]
    assert str(surprised.case.sessions.parent) not in page
    assert not re.search("<!-- (target|baseline)", charts)


@pytest.mark.parametrize(
    ("day", "labels"),
    [
        (date(2026, 3, 8), ["00:00\n8 Mar", "01:00", "03:00", "04:00"]),
        (date(2026, 11, 1), ["00:00\n1 Nov", "01:00", "01:00", "02:00"]),
    ],
)
def test_an_axis_follows_the_clock_through_a_change(day, labels):
    start = NEW_YORK.instant(day)
    ticks = clock_ticks(start, start + 3 * 3600, NEW_YORK, most=4)
    assert ticks == {start + 3600 * hour: label for hour, label in enumerate(labels)}


def test_a_long_axis_is_marked_at_local_midnights():
    span = NEW_YORK.instant(date(2026, 10, 20)), NEW_YORK.instant(date(2026, 11, 17))
    ticks = clock_ticks(*span, NEW_YORK, most=4)
    assert list(ticks.values())[1:3] == ["Tue\n27 Oct", "Tue\n3 Nov"]
    assert [datetime.fromtimestamp(ts, NEW_YORK.zone).hour for ts in ticks] == [0] * 5
