import csv
import re
from dataclasses import replace

import pytest

from regfleet.backtest import Case, InputError, write_csv, write_report
from regfleet.backtest.answer import answer, too_slow
from regfleet.backtest.inputs import load
from regfleet.backtest.ranking import without_effect
from regfleet.backtest.runner import run_loaded


def test_batteries_are_judged_against_a_constant_bid(tmp_path):
    gates = (f'[[gates]]\nname = "at-{hour}"\ncloses_at = {hour}:00:00\n' for hour in (21, 22))
    (late := tmp_path / "late.toml").write_text('based_on = "sweden"\n' + "".join(gates))
    (slow := tmp_path / "slow.toml").write_text("[batteries]\ndelay_s = [2, 2]")
    case = Case(market=late, behaviour=slow, devices=0, batteries=200, tariff="wholesale", days=1)
    result = run_loaded(case, load(case), tick_s=10)
    got = result.summary
    assert got["available_share"] == 1
    assert got["score"] is None
    assert got["fallbacks"] == 0
    # 700 kW at the built-in 25 EUR, less wear and losses.
    assert 0.7 * 420 < got["constant_net_eur_per_day"] < 420
    assert got["gain_over_constant_eur_per_day"] == pytest.approx(
        got["net_eur_per_day"] - got["constant_net_eur_per_day"]
    )
    assert "a constant FCR-N bid" in answer([result])
    assert "too slow to pass the tests of fcr-n, so" in too_slow([result])
    write_csv(result, tmp_path / "hours.csv")
    rows = list(csv.DictReader((tmp_path / "hours.csv").open()))
    names = "fcr_n", "fcr_d_up", "fcr_d_down"
    paid = sum(float(r[f"{n}_sold_kw"]) * float(r[f"{n}_price"] or 0) for r in rows for n in names)
    assert paid / 1000 == pytest.approx(got["regulation_eur_per_day"])
    for column, key in (("bid_kw", "bid_mwh_per_day"), ("sold_kw", "offered_mwh_per_day")):
        assert sum(float(row[column]) for row in rows) / 1000 == pytest.approx(got[key])
    assert sum(float(row["net_eur"]) for row in rows) == pytest.approx(got["net_eur_per_day"])

    richer = {"available_share": 0.5, "gain_money_per_day": 999}
    bold = replace(result, case=replace(case, availability=0.8), figures=result.figures | richer)
    assert re.search(
        r"kept the stated availability \(empirical, stated 90%\).*€999.* broke the stated avail",
        answer([bold, result]),
    )
    write_report([bold, result], tmp_path / "page.html")
    page = re.sub(r'"data:[^"]*"', "", (tmp_path / "page.html").read_text(encoding="utf-8"))
    assert not re.search(r"(?i)score|violation|ε|epsilon|driver|stays|\$", page)
    assert not re.search("score|violation|epsilon", ",".join(rows[0]))
    assert page.index("too slow to pass") < page.index("What was assumed")
    (note,) = without_effect([result, replace(result, case=replace(case, epsilon=0.4))])
    assert note.startswith("ε changed nothing")


def test_there_is_no_hindsight_for_reserves():
    with pytest.raises(InputError, match="hindsight"):
        load(Case(market="dk2", hindsight=True))
