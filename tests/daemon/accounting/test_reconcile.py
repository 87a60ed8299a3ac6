"""The operator's settlement, worked out apart from ours, and then set beside it."""

import csv

import pytest
from msgspec.structs import replace

from regfleet.models.market.prices import Prices
from regfleet.models.market.products import Product
from regfleet.models.market.settlement import Period, priced
from tests.release.product import cli
from tests.support.bench import NOON
from tests.support.settlement import PJM, TIMES, credit, keep, operators_file, settled, sold, utc

NOVEMBER = "2025-11-01", "2025-12-01"
FALL, SPRING = ("2025-11-01", "2025-11-04"), ("2026-03-07", "2026-03-10")


@pytest.fixture
def reconciled(tmp_path):
    def run(path, *flags):
        code, out, err = cli("reconcile", path, "--state-dir", tmp_path / "state", *flags)
        return code, list(csv.DictReader(out.splitlines())), err

    return run


def test_a_month_shows_what_was_planted_and_nothing_else(store, tmp_path, reconciled):
    blocks, truth = sold(*NOVEMBER)
    keep(store, blocks)
    code, rows, said = reconciled(operators_file(tmp_path / "right.csv", truth))
    assert (code, rows) == (0, [])
    assert f"the operator pays ${sum(map(credit, truth)):,.2f}" in said

    paid = [n for n, row in enumerate(truth) if row["mw"] and row["score"] > 0.5]
    unsold = next(n for n, row in enumerate(truth) if n > paid[5000] and not row["mw"])
    changes = {
        0: ("missing from theirs", {"mw": 0}),
        paid[280]: ("score", {"score": truth[paid[280]]["score"] - 0.01}),
        paid[900]: ("missing from theirs", {"mw": 0}),
        paid[2000]: ("price", {"ccp": truth[paid[2000]]["ccp"] + 0.1}),
        paid[3000]: ("price", {"pcp": 9}),
        paid[4000]: ("quantity and score", {"mw": 0.1, "score": 0.5}),
        unsold: ("missing from ours", {"mw": 1}),
    }
    wrong = [row | changes.get(n, ("", {}))[1] for n, row in enumerate(truth)]
    code, rows, _ = reconciled(operators_file(tmp_path / "wrong.csv", wrong))
    assert code == 1
    assert [(row["start_utc"][:19], row["differs"]) for row in rows] == [
        (utc(truth[n]["ts"]), cause) for n, (cause, _) in changes.items()
    ]
    assert [float(row["at_stake_usd"]) for row in rows] == pytest.approx(
        [credit(wrong[n]) - credit(truth[n]) for n in changes], abs=0.02
    )


@pytest.mark.parametrize("days", [FALL, SPRING], ids=["fall", "spring"])
@pytest.mark.parametrize("minutes", [5, 30, 60])
def test_rows_of_any_length_and_clock_agree_as_the_clocks_change(
    store, tmp_path, reconciled, days, minutes
):
    blocks, truth = sold(*days)
    keep(store, blocks)
    for time in TIMES:
        code, rows, _ = reconciled(operators_file(tmp_path / "paid.csv", truth, minutes, time))
        assert (time, code, rows) == (time, 0, [])
    poor = [row | {"score": 0.6} if n < 12 else row for n, row in enumerate(truth)]
    _, rows, _ = reconciled(operators_file(tmp_path / "paid.csv", poor, minutes))
    assert [row["differs"] for row in rows] == ["score"] * (60 // minutes)


def test_blocks_stored_without_their_prices_are_still_checked(store, tmp_path, reconciled):
    blocks, truth = sold(*FALL)
    keep(store, [replace(block, credits=(), positions=()) for block in blocks])
    dear = [truth[0] | {"ccp": 900}, *truth[1:]]
    _, rows, _ = reconciled(operators_file(tmp_path / "paid.csv", dear))
    assert [(row["start_local"][5:16], row["differs"]) for row in rows] == [
        ("11-01T00:00", "price")
    ]


@pytest.fixture
def half_hour(store):
    """1 MW scores 0.9, at an award's 40 $/MW: 18 $."""
    periods = [Period(1000 / 12, 0.9, 8, 0, 0, award_prices=(20, 20))] * 6
    keep(store, [priced(settled(NOON, periods, 1000, 1000), Prices({}), PJM)])


@pytest.mark.usefixtures("half_hour")
@pytest.mark.parametrize(
    ("header", "cells", "differs"),
    [
        ("MW;Score;RMCCP;RMPCP;Mileage ratio;Credit", "1;90%;37,00;2,00;1,50;18,00", ""),
        ("Awarded kW;Perf Score;Clearing price", "1000;90;40", ""),
        ("MW;RMCCP Credit ($);RMPCP Credit ($)", "1;$16.65;$1.35", ""),
        ("MW;Score;Price;Credit", "1;0.9;40;17.00", "credit"),
        ("MW;Score;Price;Credit", "1;0.8;40;18.00", "score"),
        ("MW;Score;Price;Credit", "0.97;0.9;40;17.46", "quantity"),
        ("MW;Score;RMCCP;RMPCP;Mileage ratio", "1;0.9;37;2;8", "price"),
        ("MW;Credit", "1;16", "credit"),
    ],
)
def test_a_file_is_checked_by_the_columns_that_it_has(tmp_path, reconciled, header, cells, differs):
    text = f"Regulation credits\n\nStart;End;{header}\n2025-06-10 12:00;2025-06-10 12:30;{cells}\n"
    (path := tmp_path / "paid.csv").write_text(text)
    code, (row,), _ = reconciled(path, "--all")
    assert (code, row["differs"], row["our_usd"]) == (bool(differs), differs, "18.0")


@pytest.mark.usefixtures("half_hour")
@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("time,MW,paid out\n2025-06-10 12:00,1,18", "--column credit="),
        ("time,MW,credit\n2025-06-10 12:00,1,18\n2025-06-10 12:30,one,18", "line 3"),
        ("time,MW,credit (EUR)\n2025-06-10 12:00,1,18", "--exchange-rate"),
        ("time,Assigned MW,Cleared MW,credit\n2025-06-10 12:00,1,2,18", "--column assigned_mw="),
    ],
)
def test_a_file_that_could_be_misread_is_refused(tmp_path, reconciled, text, cause):
    (path := tmp_path / "paid.csv").write_text(text)
    code, _, said = reconciled(path)
    assert (code, cause in said) == (2, True), said


def test_a_coarse_quantity_with_no_credit_is_taken_at_its_word(store, tmp_path, reconciled):
    periods = [Period(146 / 12, 1, 8, 0, 0, award_prices=(20, 20))] * 6
    keep(store, [priced(settled(NOON, periods, 146, 146), Prices({}), PJM)])
    (path := tmp_path / "paid.csv").write_text(
        "Start,End,MW,Score,Price\n2025-06-10 12:00,2025-06-10 12:30,0.1,1,40\n"
    )
    code, (row,), _ = reconciled(path)
    assert (code, row["differs"], row["their_usd"]) == (1, "quantity", "2.0")


def test_up_and_down_are_checked_apart(store, tmp_path, reconciled):
    market = replace(PJM, products=(Product("up", "up"), Product("down", "down")))
    periods = [Period(50, 1.0, 8, 0, 0, (200 / 12, 1000 / 12), award_prices=(30, 10))] * 6
    keep(store, [priced(settled(NOON, periods, 200, 1000), Prices({}), market)])
    span = "2025-06-10 12:00,2025-06-10 12:30"
    text = f"start,end,product,MW,score,price\n{span},RegUp,0.2,1,30\n{span},RegDn,1,1,12\n"
    (path := tmp_path / "paid.csv").write_text(text)
    _, (row,), _ = reconciled(path)
    assert (row["direction"], row["differs"], row["at_stake_usd"]) == ("down", "price", "1.0")
    path.write_text(text.replace("product", "what"))
    assert "--column product=" in reconciled(path)[2]
