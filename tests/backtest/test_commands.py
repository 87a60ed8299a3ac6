import csv
import json
import re
from functools import partial
from pathlib import Path

import numpy as np
import pytest

from regfleet import backtest
from regfleet.backtest import Case, experiments, runner
from regfleet.cli import main
from tests.support.core import quick_market

EXAMPLES = Path(__file__).parents[2] / "examples"
MARKET = quick_market("hourly", 240)
QUICK = ["--days", "1", "--devices", "20", "--ideal", "--knows", "all", "--tariff", "wholesale"]


COARSE = partial(runner.run_loaded, tick_s=120)


@pytest.fixture
def coarse(monkeypatch):
    """Ticks of two minutes, for tests of what is around a run."""
    for module in (experiments, runner):
        monkeypatch.setattr(module, "run_loaded", COARSE)


def test_a_closed_pipe_does_not_cost_a_run_its_files(coarse, monkeypatch, tmp_path):
    def closed(_text):
        raise BrokenPipeError

    monkeypatch.setattr("sys.stdout.write", closed)
    monkeypatch.setattr("os.dup2", lambda *_: None)  # which would silence pytest too
    assert main(["backtest", *QUICK, "--market", MARKET, "--csv", f"{tmp_path}/run.csv"]) == 141
    assert len((tmp_path / "run.csv").read_text().splitlines()) == 1 + 6


def test_backtest_prints_one_json_object_and_writes_its_files(tmp_path, capsys):
    profile = tmp_path / "market.toml"
    profile.write_text('name = "<script>alert(1)</script>"\nblock_minutes = 120')
    page, table = tmp_path / "report.html", tmp_path / "intervals.csv"
    outputs = ["--report", str(page), "--csv", str(table), "--hindsight", "--json"]
    outputs += ["--stays", str(stays := tmp_path / "stays.csv")]
    assert main(["backtest", *QUICK, "--market", str(profile), *outputs]) == 0
    summary = json.loads(capsys.readouterr().out)
    assert summary["ticks"] == 43_200
    assert summary["hindsight_usd_per_day"] > summary["net_usd_per_day"]
    assert set(summary["violation_ratios"]) == {
        "charge_power",
        "discharge_power",
        "energy_low",
        "energy_high",
    }
    with table.open() as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == 12
    by_stay = list(csv.DictReader(stays.open()))

    def total(rows, column):
        return pytest.approx(sum(float(row[column] or 0) for row in rows), abs=1e-3)

    assert abs(summary["drained_usd"]) > 0.1
    assert summary["net_usd_per_day"] == total(rows, "net_usd")
    for name in ("regulation_usd", "energy_usd", "wear_usd"):
        assert total(rows, name) == summary[f"{name}_per_day"] == total(by_stay, name)
    assert 1000 * summary["charged_mwh_per_day"] == total(by_stay, "energy_kwh")
    assert 1000 * summary["bid_mwh_per_day"] / 2 == total(rows, "regulation_bid_kw")
    assert 1000 * summary["offered_mwh_per_day"] / 2 == total(rows, "sold_kw")
    *ended, rest = by_stay
    assert len(ended) == summary["departures"]
    assert all(float(row["regulation_usd"]) > 0 != float(row["energy_usd"]) for row in ended)
    assert 0 < float(rest["regulation_usd"]) < summary["regulation_usd_per_day"]
    html = page.read_text(encoding="utf-8")
    assert "<script>" not in html
    assert re.findall(r'(?:src|srcset|href)="(\w+):', html) == ["data"] * 6
    assert "Every vehicle left with what" in html  # in place of an empty chart


@pytest.mark.usefixtures("coarse")
def test_compare_and_sweep_print_a_row_for_each_run(tmp_path, capsys):
    page = tmp_path / "report.html"
    common = [*QUICK, "--market", MARKET, "--jobs", "1", "--report", str(page)]
    assert main(["compare", *common, "--strategies", "robust", "no-regulation"]) == 0
    table = capsys.readouterr().out
    assert re.search(r"robust +no-regulation", table)
    assert re.search(r"Capacity sold, MWh a day +0\.\d+ +0\.000 *\nScore +\d\.\d+ +- *\n", table)
    assert "<h2>Strategies" in page.read_text(encoding="utf-8")
    assert (
        main(["sweep", *common, "--strategy", "chance", "--epsilons", "0.4", "0.05", "--json"]) == 0
    )
    bold, careful = json.loads(capsys.readouterr().out)["runs"]
    assert bold["offered_mwh_per_day"] > careful["offered_mwh_per_day"]
    assert bold["expected_net_usd_per_day"] > bold["net_usd_per_day"]
    assert "<h2>Risk against revenue" in page.read_text(encoding="utf-8")


@pytest.mark.parametrize(("tariff", "timed"), [(None, True), (0.2, False), ("wholesale", False)])
def test_compare_has_the_timer_only_where_it_can_wait(monkeypatch, tariff, timed):
    monkeypatch.setattr(experiments, "run_loaded", lambda case, _: case.strategy)
    strategies = backtest.compare(Case(days=1, tariff=tariff), jobs=1)
    assert ("timer" in strategies, "on-arrival" in strategies) == (timed, True)


def test_a_sweep_of_reserves_varies_the_availability(monkeypatch):
    monkeypatch.setattr(experiments, "run_loaded", lambda case, _: case.availability)
    assert backtest.sweep(Case(days=1, market="dk2"), jobs=1) == [0.8, 0.9, 0.95, 0.99]


@pytest.mark.usefixtures("coarse")
def test_a_comparison_on_a_tariff_gives_the_gain_over_the_timer_first(capsys):
    flags = ["--days", "1", "--devices", "10", "--market", MARKET, "--jobs", "1"]
    strategies = ["--strategies", "timer", "on-arrival"]
    assert main(["compare", *flags, *strategies]) == 0
    text = " ".join(capsys.readouterr().out.split())
    assert re.search(r"a built-in tariff.*\(timer\).* on off-peak timers.* gained", text)
    assert re.search(
        r"off-peak timer, \$ a day 0.00 -(\S+) on bills .* arrival, \$ a day \1 0.00", text
    )


@pytest.mark.parametrize(
    ("flag", "text", "cause"),
    [
        ("--sites", "site,tariff\na,0.1\nb,0.2", "several tariffs"),
        ("--load", "time,site,load_kw\n2026-06-01 00:00,a,1\n2026-06-01 01:00,a,2", "other load"),
    ],
)
def test_hindsight_refuses_what_it_cannot_bound(tmp_path, capsys, flag, text, cause):
    (path := tmp_path / "table.csv").write_text(text)
    assert main(["backtest", "--hindsight", "--jobs", "1", flag, str(path)]) == 2
    assert f"does not cover {cause}" in capsys.readouterr().err


def test_processes_and_a_dask_cluster_give_the_results_of_one_core(monkeypatch):
    from distributed import LocalCluster

    monkeypatch.setattr(experiments, "run_loaded", COARSE)  # which is pickled by the runner's name
    case, strategies = (
        Case(days=1, devices=10, market=MARKET, behaviour="ideal", knows="all", tariff="wholesale"),
        ("empirical", "on-arrival"),
    )
    alone = [r.summary for r in backtest.compare(case, strategies, jobs=1)]
    assert [r.summary for r in backtest.compare(case, strategies, jobs=2)] == alone
    with LocalCluster(
        n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as cluster:
        results = backtest.compare(case, strategies, cluster=cluster.scheduler_address)
    assert [r.summary for r in results] == alone


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--epsilon", "0.9"], "epsilon"),
        (["--driver-risk", "5"], "driver risk is a share"),
        (["--wear", "nan"], "wear"),
        (["--days", "0"], "days must be"),
        (["--devices", "0"], "fleet is empty"),
        (["--market", "mars"], "mars"),
        (["--signal", "absent.csv"], "absent.csv"),
        (["--behaviour", "absent.toml"], "absent.toml"),
        (["--hindsight", "--uncapped"], "capped"),
        (["--hindsight", "--tariff", str(EXAMPLES / "tariff-depot.toml")], "a demand charge"),
        (["--report", "absent/report.html"], "cannot be written"),
        (["--signal", "mine.csv", "--csv", "mine.csv"], "already reads"),
        (["--sessions", "mine.csv", "--stays", "mine.csv"], "already reads"),
    ],
)
def test_bad_input_exits_2_and_names_the_cause(flags, cause, capsys):
    assert main(["backtest", *flags]) == 2
    assert cause in capsys.readouterr().err


def test_a_start_outside_the_prices_is_refused(tmp_path, capsys):
    path = tmp_path / "prices.csv"
    path.write_text(
        "datetime_beginning_utc,total_lmp_rt\n"
        + "".join(f"2024-05-20 {h:02}:00,30\n" for h in range(6, 24))
    )
    assert main(["backtest", "--prices", str(path), "--start", "2025-01-01"]) == 2
    assert "run from 2024-05-20 to 2024-05-20" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("market", "score", "intervals"),
    [("paper", 0.8, 1), ("pjm", 1 - 0.1 / 0.75, 2), ("pjm-legacy", 2.8 / 3, 1)],
)
def test_score_reads_a_user_s_log(tmp_path, capsys, market, score, intervals):
    seconds = np.arange(0, 3600, 2)
    signal_mw = np.where(seconds // 100 % 2, 1.0, -1.0)
    rows = (
        f"2026-05-20 14:{s // 60:02}:{s % 60:02},{mw},{0.8 * mw},2"
        for s, mw in zip(seconds, signal_mw, strict=True)
    )
    path = tmp_path / "log.csv"
    path.write_text("time,signal_mw,response_mw,assigned_mw\n" + "\n".join(rows))
    assert main(["score", str(path), "--market", market, "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert (result["score"], len(result["intervals"])) == (pytest.approx(score), intervals)


def test_score_reads_times_with_no_zone_on_the_market_s_clock(tmp_path, capsys):
    market = str(Path(__file__).parents[2] / "examples/four-hours.toml")  # in Berlin
    rows = (f"2026-05-20 12:{s // 60:02}:{s % 60:02},1,1,2" for s in range(0, 3600, 2))
    path = tmp_path / "log.csv"
    path.write_text("time,signal_mw,response_mw,assigned_mw\n" + "\n".join(rows))
    assert main(["score", str(path), "--market", market, "--json"]) == 0
    (block,) = json.loads(capsys.readouterr().out)["intervals"]
    assert block["time"] == "2026-05-20T10:00:00+00:00"


@pytest.mark.usefixtures("coarse")
def test_a_market_in_euros_with_long_blocks_is_only_a_profile(tmp_path, capsys):
    market = str(Path(__file__).parents[2] / "examples/four-hours.toml")
    page, table = tmp_path / "report.html", tmp_path / "intervals.csv"
    case = ["--market", market, "--devices", "0", "--batteries", "20", "--days", "1"]
    case += ["--tariff", "wholesale"]
    outputs = ["--report", str(page), "--csv", str(table), "--hindsight", "--json"]
    assert main(["backtest", *case, "--start", "2026-10-25", *outputs]) == 0  # of 25 hours
    summary = json.loads(printed := capsys.readouterr().out)
    assert (summary["currency"], summary["ticks"]) == ("EUR", 25 * 30)
    assert summary["hindsight_eur_per_day"] > summary["net_eur_per_day"]
    with table.open() as file:
        pay = [float(row["regulation_eur"]) for row in csv.DictReader(file)]
    assert (len(pay), sum(pay) * 24 / 25) == (6, pytest.approx(summary["regulation_eur_per_day"]))
    assert min(pay) > 0
    html = re.sub(r'"data:[^"]*"', "", page.read_text(encoding="utf-8"))
    assert "€" in html
    assert not re.search(r"(?i)usd|_money|\$", printed + html + table.read_text())
