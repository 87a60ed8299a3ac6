"""Prices in the layouts that their publishers use. The values are made up."""

import gzip
import json
import re
import shlex
from datetime import datetime, timedelta

import pytest

from regfleet.cli import main
from regfleet.errors import InputError
from regfleet.readers.detect import read_any
from regfleet.readers.options import ReadOptions
from regfleet.readers.prices import read_prices


def rows(path, since, name="energy_da", currency=None, **options):
    """Each price, with its start and length in minutes."""
    series = read_prices([path], ReadOptions(**options), currency).data.series[name]
    zero = datetime.fromisoformat(since).timestamp()
    spans = zip(series.start, series.end, series.value, strict=True)
    return [((start - zero) / 60, (end - start) / 60, pytest.approx(v)) for start, end, v in spans]


def times(count, minutes, first="2026-05-04T00:00"):
    start = datetime.fromisoformat(first)
    return [start + timedelta(minutes=minutes * n) for n in range(count)]


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("start,end,energy_da", "2026-05-04 {},2026-05-04 {}"),
        ("Valid From,Valid To,energy_da", "2026-05-04T{}Z,2026-05-04T{}Z"),
        ("Datum,Von,Bis,energy_da", "04.05.2026,{},{}"),
        ("MTU,energy_da", "04.05.2026 {} - 04.05.2026 {}"),
        ("period,energy_da", "2026-05-04T{}Z/2026-05-04T{}Z"),
        ("period,energy_da", "2026-05-04 {} \u2013 {}"),
        ("date,hours,energy_da", "2026-05-04,{}-{}"),
    ],
)
def test_a_price_lasts_to_its_own_end(write, header, row):
    spans = [("10:00", "10:15"), ("10:15", "10:30"), ("10:30", "10:45"), ("11:00", "13:00")]
    path = write(header, *(f"{row.format(*span)},{20 + n}" for n, span in enumerate(spans)))
    found = rows(path, "2026-05-04T10:00Z", timezone="UTC")
    assert found == [(0, 15, 20), (15, 15, 21), (30, 15, 22), (60, 120, 23)]


def test_an_end_gives_way_to_the_next_start_and_may_be_its_last_second(write):
    ends = ("00:00Z,2026-05-04T02:00Z,20", "01:00Z,2026-05-04T01:59:59Z,30")
    path = write("start,end,energy_da", *(f"2026-05-04T{row}" for row in ends))
    assert rows(path, "2026-05-04T00:00Z") == [(0, 60, 20), (60, 60, 30)]


@pytest.mark.parametrize("ends", [False, True])
def test_a_price_for_each_four_hours_covers_them_through_a_clock_change(write, ends):
    starts = times(5, 240, "2026-10-24T16:00")
    lines = (f"{at}{f',{at + timedelta(hours=4)}' * ends},9" for at in starts)
    path = write(f"start{',end' * ends},capability", *lines)
    found = rows(path, "2026-10-24T14:00Z", "capability", timezone="Europe/Berlin")
    assert [length for _, length, _ in found] == [240, 240, 300, 240, 240]


def test_entsoe_csv_over_the_repeated_hour(write):
    path = write(
        '"MTU (CET/CEST)","Area","Day-ahead Price (EUR/MWh)","Intraday Price (EUR/MWh)"',
        '"25/10/2026 01:00:00 - 25/10/2026 02:00:00 (CEST)","BZN|AT","11",""',
        '"25/10/2026 02:00:00 (CEST) - 25/10/2026 02:00:00 (CET)","BZN|AT","12",""',
        '"25/10/2026 02:00:00 (CET) - 25/10/2026 03:00:00","BZN|AT","13",""',
        '"25/10/2026 03:00:00 - 25/10/2026 04:00:00","BZN|AT","n/e",""',
    )
    assert rows(path, "2026-10-24T23:00Z") == [(0, 60, 11), (60, 60, 12), (120, 60, 13)]


def document(*series, kind="A44"):
    def one(resolution, points, curve="A03"):
        text = "".join(
            f"<Point><position>{at}</position><price.amount>{price}</price.amount></Point>"
            for at, price in points.items()
        )
        return (
            "<TimeSeries><mRID>7</mRID><in_Domain.mRID>10YAT</in_Domain.mRID>"
            "<currency_Unit.name>EUR</currency_Unit.name>"
            f"<price_Measure_Unit.name>MWH</price_Measure_Unit.name><curveType>{curve}</curveType>"
            "<Period><timeInterval><start>2026-05-04T00:00Z</start><end>2026-05-04T01:00Z</end>"
            f"</timeInterval><resolution>{resolution}</resolution>{text}</Period></TimeSeries>"
        )

    body = "".join(one(*each) for each in series)
    return (
        '<?xml version="1.0"?><Publication_MarketDocument xmlns="urn:iec62325.351:7:3">'
        f"<type>{kind}</type>{body}</Publication_MarketDocument>"
    )


def test_entsoe_xml_repeats_an_omitted_price_only_on_the_curve_that_says_so(write):
    points, since = {1: 2.5, 3: -1}, "2026-05-04T00:00Z"
    repeated = [(0, 15, 2.5), (15, 15, 2.5), (30, 15, -1), (45, 15, -1)]
    assert rows(write(document(("PT15M", points))), since, currency="EUR") == repeated
    assert rows(write(document(("PT15M", points, "A01"))), since) == repeated[::2]
    with pytest.raises(InputError, match="in EUR"):
        rows(write(document(("PT15M", points))), since, currency="USD")


def test_two_auctions_for_one_hour_are_never_mixed(write):
    path = write(document(("PT60M", {1: 50}), ("PT15M", {1: 70})))
    with pytest.raises(InputError, match="'10YAT PT60M', '10YAT PT15M' with --node"):
        read_any(path)
    assert rows(path, "2026-05-04T00:00Z", node="10YAT PT60M") == [(0, 60, 50)]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (document(("PT15M", {1: 5}), kind="A65"), "of type A44, but found 'A65'"),
        (document(("P1Y", {1: 5})), "series '7': the resolution"),
        (document(("PT15M", {5: 5})), "outside its period"),
        (document(("PT1M", {1: 5})).replace("2026-05-04T01", "2126-05-04T01"), "over 1,000,000"),
        (document(("PT15M", {1: 5}))[:-40], "not readable XML"),
        ('<?xml version="1.0"?><!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>', "not readable XML"),
    ],
)
def test_a_bad_document_is_refused_with_its_cause(write, text, cause):
    with pytest.raises(InputError, match=cause):
        read_any(write(text))


def test_energinet_is_read_in_the_markets_currency_gzipped_or_not(tmp_path):
    records = [
        {"HourUTC": f"2026-05-04T0{hour}:00:00", "HourDK": f"2026-05-04T0{hour + 2}:00:00"}
        | {"PriceArea": area, "SpotPriceDKK": 7.5 * price, "SpotPriceEUR": price}
        for hour in (1, 0)
        for area, price in (("DK1", 9.0), ("DK2", 2.0))
    ]
    path = tmp_path / "spot.json.gz"
    path.write_bytes(gzip.compress(json.dumps({"total": 4, "records": records}).encode()))
    for currency, price in (("EUR", 2), ("DKK", 15)):
        found = rows(path, "2026-05-04T00:00Z", currency=currency, node="DK2")
        assert found == [(0, 60, price), (60, 60, price)]
    with pytest.raises(InputError, match="'DK1', 'DK2' with --node"):
        read_any(path)


def test_aemo_stamps_each_interval_with_its_end(write):
    lines = (f"NSW1,{at:%Y/%m/%d %H:%M:%S},7000.5,30" for at in times(3, 5)[1:])
    path = write("REGION,SETTLEMENTDATE,TOTALDEMAND,RRP", *lines)
    found = rows(path, "2026-05-04T00:00+10:00", "energy_rt", timezone="Australia/Brisbane")
    assert found == [(0, 5, 30), (5, 5, 30)]


@pytest.mark.parametrize(
    "head",
    [["Time (CET)", "Day-ahead price (EUR/MWh)"], ["Time (UTC)", "Day-ahead price (EUR/kWh)"]],
)
def test_sheets_in_different_zones_or_units_are_not_one_table(workbook, head):
    def day(number):
        return [[f"2026-01-0{number} 0{hour}:00", 30 + hour] for hour in range(4)]

    path = workbook(
        {"A": [["Time (UTC)", "Day-ahead price (EUR/MWh)"], *day(1)], "B": [head, *day(2)]}
    )
    with pytest.raises(InputError, match="choose one of 'A', 'B' with --sheet"):
        read_any(path)


def test_ercot_has_a_sheet_for_each_month_and_numbers_the_quarters_of_each_hour(workbook):
    names = ["Delivery Date", "Delivery Hour", "Delivery Interval", "Settlement Point Price"]
    hours = {"Oct": [("10/31/2026", 24)], "Nov": [("11/01/2026", hour) for hour in (1, 2, 2, 3)]}
    prices = iter(range(20, 40))
    sheets = {
        month: [names, *([*hour, part, next(prices)] for hour in found for part in (1, 2, 3, 4))]
        for month, found in hours.items()
    }
    expected = [(15 * n, 15, 20 + n) for n in range(20)]
    zone = {"timezone": "America/Chicago"}
    assert rows(workbook(sheets), "2026-11-01T04:00Z", "energy_rt", **zone) == expected
    sheets["Nov"][3][3] = "x"
    assert "first at sheet 'Nov', row 4" in "".join(read_any(workbook(sheets)).warnings)
    with pytest.raises(InputError, match="choose one of 'North', 'West' with --sheet"):
        read_any(workbook({"North": sheets["Oct"], "West": sheets["Oct"]}))


def test_the_periods_of_a_day_count_on_through_a_clock_change(write):
    lines = [f"2026-10-25,{period},{period + 20}" for period in range(1, 51)]
    header, zone = "Settlement Date,Settlement Period,energy_da", "Europe/London"
    found = rows(write(header, *lines), "2026-10-24T23:00Z", timezone=zone)
    assert found == [(30 * n, 30, 21 + n) for n in range(50)]
    with pytest.raises(InputError, match="periods 1 to 30 do not fill a day"):
        read_any(write(header, *lines[:30]))


@pytest.mark.parametrize(
    ("header", "clocks"),
    [
        ("date,time", ("0", "30", "100")),
        ("date,Hour Ending", ("0030", "0100", "0130")),
        ("date,hour,minute", ("0,0", "0,30", "1,0")),
    ],
)
def test_clocks_with_no_colon(write, header, clocks):
    path = write(f"{header},energy_da", *(f"2026-05-04,{clock},20" for clock in clocks))
    found = rows(path, "2026-05-04T00:00Z", timezone="UTC")
    assert found == [(0, 30, 20), (30, 30, 20), (60, 30, 20)]


@pytest.mark.parametrize(
    "name", ["spot_price_per_k_wh", "Spot Price (EUR / K Wh)", "Spotpris €/kWh"]
)
def test_a_kilo_apart_from_its_unit(write, name):
    assert rows(write(f"time,{name}", "2026-05-04T00:00Z,0.04"), "2026-05-04T00:00Z") == [
        (0, 60, 40)
    ]


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("start,end,value", "0.11"),
        ("start,end,price", "1.1"),
        ("start,end,energy_da", "0.11"),
        ("time_start,time_end,NOK_per_kWh,EXR", "0.11,11.7"),
    ],
)
def test_the_advice_on_prices_for_a_kwh_leads_to_prices(write, capsys, header, cells):
    lines = (f"{at}Z,{at + timedelta(hours=1)}Z,{cells}" for at in times(8, 60))
    path = str(write(header, *lines))
    words = ["inspect", path, "--json"]
    for _ in range(2):
        if main(words) == 2:
            advice = re.search(r"pass (--\w+ \S+?),?\s", capsys.readouterr().err)
            words += shlex.split(advice[1])
    assert main(words) == 0
    (series,) = json.loads(capsys.readouterr().out.splitlines()[-1])["series"].items()
    assert series[0].startswith("energy_")
    assert series[1]["mean"] == pytest.approx(1000 * float(cells.split(",")[0]))
    assert main(["backtest", "--sessions", path, "--column", "energy_kwh=EXR"]) == 2
    assert "back to back" in capsys.readouterr().err


@pytest.mark.parametrize(
    "head", ["time,energy_da (EUR/MWh),capability", "Prices in EUR\ntime,energy_da,capability"]
)
def test_a_currency_that_is_stated_once_holds_for_the_table(write, head):
    path, since = write(head, "2026-05-04T00:00Z,20,10"), "2026-05-04T00:00Z"
    assert rows(path, since, "capability", "USD", exchange_rate=0.5) == [(0, 60, 20)]


@pytest.mark.parametrize("steps", [[60] * 24 + [15] * 96, [15] * 96 + [60] * 24])
def test_rows_with_no_end_may_change_their_step_at_any_hour_and_a_gap_is_still_one(write, steps):
    starts = [sum(steps[:n]) for n in range(len(steps)) if n != 50]
    zero = datetime.fromisoformat("2026-05-04T00:00+02:00")
    path = write("time,energy_da", *(f"{zero + timedelta(minutes=at)},20" for at in starts))
    assert [length for _, length, _ in rows(path, str(zero))] == steps[:50] + steps[51:]


@pytest.mark.parametrize(
    ("header", "cells", "advice"),
    [
        ("Losses ($/MWHr),LBMP ($/MWHr),PTID", "1.2,40,7", "=LBMP"),
        ("SystemSellPrice,NetImbalanceVolume", "40,9.5", "=SystemSellPrice"),
        ("MPRN,Read Value", "1003,0.4", "for meter data pass --column 'load_kw=Read Value'"),
        ("LMP_TYPE,POS,MW", "LMP,1,40", "energy_rt=HEADER"),
        ("total,tax", "0.3,0.1", "for prices pass --column energy_da=HEADER"),
    ],
)
def test_advice_names_no_part_id_or_volume_and_guesses_no_kind(write, header, cells, advice):
    with pytest.raises(InputError, match=advice):
        read_any(write(f"time,{header}", *(f"{at}Z,{cells}" for at in times(8, 60))))


@pytest.mark.parametrize("name", ["Spot price (ct)", "spot_price_cents"])
def test_cents_are_for_a_kwh(write, name):
    assert rows(write(f"time,{name}", "2026-05-04T00:00Z,20"), "2026-05-04T00:00Z") == [
        (0, 60, 200)
    ]


def test_a_node_that_has_two_types(write):
    points = (("N,LZ", 10), ("N,LZEW", 20), ("W,LZ", 30), ("W,LZEW", 40))
    lines = (f"{at}Z,{point},{price}" for at in times(2, 60) for point, price in points)
    path = write("time,SettlementPointName,SettlementPointType,energy_da", *lines)
    with pytest.raises(InputError, match="'LZ', 'LZEW' with --node, after W and a comma"):
        rows(path, "2026-05-04T00:00Z", node="W")
    assert rows(path, "2026-05-04T00:00Z", node="W,LZ") == [(0, 60, 30), (60, 60, 30)]
