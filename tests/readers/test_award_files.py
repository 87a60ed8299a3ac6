"""Tables of awards."""

from datetime import datetime
from itertools import pairwise

import pytest
from msgspec.structs import replace

from regfleet.errors import InputError
from regfleet.models.market.products import Product
from regfleet.models.market.rules import Market
from regfleet.readers.awards import read_awards
from regfleet.readers.options import ReadOptions

HALVES = Market(block_minutes=30, settlement_minutes=5)
UP_DOWN = replace(HALVES, products=(Product("reg-up", "up"), Product("reg-down", "down")))
SPAN = "2026-06-15T17:00Z,2026-06-15T17:30Z"


def at(text):
    return datetime.fromisoformat(text).timestamp()


@pytest.fixture
def read(tmp_path):
    def read(text, market=HALVES, resource_id=None, **options):
        (tmp_path / "awards.csv").write_text(text)
        return read_awards(
            tmp_path / "awards.csv", ReadOptions(**options), market, resource_id
        ).data

    return read


@pytest.mark.parametrize(
    "text",
    [
        f"start,end,kw,price\n{SPAN},1200,31.5",
        f"start_utc,end_utc,offered_mw,awarded_mw,price_usd_per_mwh\n{SPAN},2,1.2,31.5",
        "start,end,MW,Price ($/MW-hr)\n2026-06-15 13:00,2026-06-15 13:29:59,1.2,$31.50",
        "Results\n\nStart;Assigned (MW);Clearing price\n15.06.2026 13:00;1,2;31,5\n;;",
        "Date,From,To,Cleared MW,MCP\n6/15/2026,1:00 PM,1:30 PM,1.2,31.5",
        "Start Date,Start Time,End Date,End Time,MW,MCP\n6/15/2026,13:00,6/15/2026,13:30,1.2,31.5",
        "interval ending,quantity,price ($/kW)\n2026-06-15 13:30,1.2 MW,0.0315",
        "start,end,kw,price,status\n1781542800,1781544600,1200,31.5,Partially accepted",
    ],
)
def test_one_award_as_people_write_it(read, text):
    (award,) = read(text)
    assert (award.start, award.end) == (at("2026-06-15T17:00Z"), at("2026-06-15T17:30Z"))
    assert (award.kw, award.price, award.timezone) == (1200, pytest.approx(31.5), None)


def test_an_award_off_the_markets_blocks_is_taken_and_named(tmp_path):
    late = "2026-06-15T18:07Z,2026-06-15T18:30Z"
    (path := tmp_path / "awards.csv").write_text(f"start,end,kw\n{SPAN},100\n{late},100")
    read = read_awards(path, market=HALVES)
    assert [award.end - award.start for award in read.data] == [1800, 1380]
    (warning,) = read.warnings
    assert warning.endswith("only a part of a block: 1 (first at line 3)")


def test_both_sides_and_a_baseline(read):
    (award,) = read(f"start,end,up_mw,down_kw,baseline_kw,price\n{SPAN},1,500,-20,")
    assert award[3:9] == (None, None, 1000, 500, -20, None)


def test_each_product_goes_through_the_repeated_hour(read):
    clocks = ["00:30", "01:00", "01:30", "01:00", "01:30", "02:00", "02:30"]
    rows = (
        f"2026-11-01 {start},2026-11-01 {end},{name},1"
        for start, end in pairwise(clocks)
        for name in ("RegUp", "REG DOWN")
    )
    awards, first = (
        read("start,end,product,mw\n" + "\n".join(rows), UP_DOWN),
        at("2026-11-01T04:30Z"),
    )
    assert [(a.start - first, a.end - first, a.product) for a in awards] == [
        (1800 * n, 1800 * (n + 1), name) for n in range(6) for name in ("reg-up", "reg-down")
    ]


def test_a_numbered_hour_lasts_an_hour(read):
    (award,) = read("date,hour ending,mw\n2026-06-15,14,1")
    assert (award.start, award.end) == (at("2026-06-15T17:00Z"), at("2026-06-15T18:00Z"))


def test_without_a_market_an_award_says_what_was_assumed(read):
    local = "start,end,mw,price,currency\n2026-06-15 13:00,2026-06-15 14:00,1,5,EUR"
    assert read(local, None)[0][-2:] == ("EUR", "America/New_York")
    assert read(local, None, timezone="Europe/Oslo")[0][-2:] == ("EUR", None)
    with pytest.raises(InputError, match="pass --market"):
        read("start,mw\n2026-06-15 13:00,1", None)


def test_only_our_resource_is_taken(read):
    text = f"resource_id,start,end,mw\nA,{SPAN},1\nB,{SPAN},2"
    assert [award.kw for award in read(text, resource_id="B")] == [2000]
    for resource_id in (None, "C"):
        with pytest.raises(InputError, match="with --resource-id"):
            read(text, resource_id=resource_id)


@pytest.mark.parametrize(
    ("row", "said"),
    [
        ("2026-06-15 14:00,2026-06-15 15:00,,5,", "is blank"),
        ("2026-06-15 14:00,2026-06-15 15:00,-1,5,", "0 or more"),
        ("2026-06-15 14:00,2026-06-15 15:00,lots,5,", "not a number"),
        ("2026-06-15 14:00,2026-06-15 15:00,1,dear,", "not a number"),
        ("2026-06-15 14:00,2026-06-15 15:00,1,5,Rejected", "must be 0"),
        ("2026-06-15 14:00,2026-06-15 13:00,1,5,", "after its start"),
        ("2026-06-15 14:00,,1,5,", "after its start"),
        (",2026-06-15 15:00,1,5,", "no time"),
        ("soon,2026-06-15 15:00,1,5,", "not a date"),
        ("2026-06-15 13:15,2026-06-15 15:00,1,5,", "overlaps line 2"),
        ("2026-11-01 01:00,2026-11-01 01:30,1,5,", "came twice"),
        ("2027-03-14 02:00,2027-03-14 03:30,1,5,", "skipped"),
    ],
)
def test_one_bad_row_refuses_the_file_and_is_named(read, row, said):
    with pytest.raises(InputError, match=f"line 3.*{said}"):
        read(f"start,end,mw,price,status\n{SPAN},1,5,\n{row}")


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (f"start,end,awarded\n{SPAN},1", "could be MW or kW"),
        (f"start,end,offered_mw\n{SPAN},1", "no column for award_kw"),
        (f"start,end,mw,price_eur\n{SPAN},1,5", "in EUR, and the market's currency is USD"),
        ("start,mw\n2026-06-15 13:05,1", "edge of a block"),
    ],
)
def test_what_cannot_be_known_is_not_guessed(read, text, said):
    with pytest.raises(InputError, match=said):
        read(text)
