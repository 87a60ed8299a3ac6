"""The layouts of the Nordic publishers, with made-up prices."""

import json
from datetime import UTC, datetime

import pytest

from regfleet.cli import main
from regfleet.errors import InputError
from regfleet.readers.options import ReadOptions
from regfleet.readers.prices import read_prices

SWEDEN = ReadOptions().assuming("Europe/Stockholm")
MIDNIGHT = datetime(2025, 10, 26, tzinfo=UTC).timestamp()  # the clocks go back an hour later


def read(*paths, area="SE3", options=SWEDEN):
    return read_prices(paths, options, "EUR", area)


def values(found):
    return {name: rows.value.tolist() for name, rows in found.data.series.items()}


def hours(found, name):
    rows = found.data.series[name]
    return [
        ((a - MIDNIGHT) / 3600, (b - a) / 3600) for a, b in zip(rows.start, rows.end, strict=True)
    ]


def reply(write, records, name="reply.json"):
    return write(json.dumps({"total": len(records), "records": records}), name=name)


def auctions(areas=("DK2",)):
    return [
        {"HourUTC": f"2025-10-26T{utc}:00", "HourDK": f"2025-10-26T{local}:00", "PriceArea": area}
        | {"ProductName": product, "AuctionType": auction, "PurchasedVolumeTotal": 250.5}
        | {"PriceTotalEUR": base + hour + extra}
        for hour, utc, local in (
            (2, "02:00", "03:00"),
            (1, "01:01", "02:01"),
            (0, "00:00", "02:00"),
        )
        for area in areas
        for product, base in (("FCR-D ned", 3), ("FCR-D upp", 6), ("FCR-N", 20))
        for auction, extra in (("D-1 early", 1.5), ("Total", 0), ("D-1 late", -2.5))
    ]


def spot(write, areas):
    records = [
        {"TimeUTC": f"2025-10-26T00:{minute}:00", "TimeDK": f"2025-10-26T02:{minute}:00"}
        | {"PriceArea": area, "DayAheadPriceEUR": price, "DayAheadPriceDKK": 7.5 * price}
        for minute in ("00", "15")
        for area, price in areas.items()
    ]
    return reply(write, records, "spot.json")


def test_mimers_export_needs_no_zone_and_has_a_repeated_hour(write, capsys):
    path = write(
        "\ufeffDatum;FCR-N Pris (EUR/MW);Total;SE3 FCRN;FCR-D upp Pris (EUR/MW);Total FCRD upp;"
        "FCR-D ned Pris (EUR/MW);Total FCRD ned;",
        *(
            f"2025-10-26 {clock}:00;2{n},5;230;110,5;{n},25;540;3;550\r"
            for n, clock in enumerate(("01:00", "02:00", "02:01", "03:00"))
        ),
        "Summa;;920;;;2160;;2200",
    )
    found = read(path)
    assert values(found) == {
        "fcr_n": [20.5, 21.5, 22.5, 23.5],
        "fcr_d_up": [0.25, 1.25, 2.25, 3.25],
        "fcr_d_down": [3] * 4,
    }
    assert hours(found, "fcr_n") == [(-1, 1), (0, 1), (1, 1), (2, 1)]
    assert main(["inspect", str(path), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["start"] == "2025-10-25T23:00:00+00:00"


@pytest.mark.parametrize("area", [None, "SE3", "DK2"])
@pytest.mark.parametrize("areas", [("DK2",), ("DK2", "SE1", "SE2", "SE3", "SE4")])
def test_energinets_total_is_read_once_for_any_area(write, area, areas):
    found = read(reply(write, auctions(areas)), area=area)
    assert values(found) == {"fcr_n": [20, 21, 22], "fcr_d_up": [6, 7, 8], "fcr_d_down": [3, 4, 5]}
    assert hours(found, "fcr_d_up") == [(0, 1), (1, 1), (2, 1)]
    assert found.warnings == []


def test_the_markets_zone_chooses_unless_a_node_is_named(write):
    both = spot(write, {"DK2": 80, "SE3": 40, "DE": 90})
    assert values(read(both, reply(write, auctions())))["energy_da"] == [40, 40]
    assert values(read(both, area="DK2")) == {"energy_da": [80, 80]}
    assert values(read(both, options=ReadOptions(node="DE"))) == {"energy_da": [90, 90]}
    with pytest.raises(InputError, match="choose one of"):
        read(both, area="SE1")
    assert "for 'DK2', and the market is in SE3" in read(spot(write, {"DK2": 80})).warnings[0]


def test_the_zone_chooses_in_entsoes_and_esetts_tables(write):
    zones = (("SE4", 70), ("SE3", 40))
    entsoe = write(
        '"MTU (CET/CEST)","Area","Sequence","Day-ahead Price (EUR/MWh)"',
        *(
            f'"26/10/2025 02:45:00 (CEST) - 26/10/2025 02:00:00 (CET)","BZN|{zone}","1","{price}"'
            for zone, price in zones
        ),
        name="entsoe.csv",
    )
    esett = write(
        "time_start,zone,imbl_sales_price_eur_mwh,up_reg_price_eur_mwh,imbl_spot_diff_eur_mwh",
        *(f"2025-10-26T00:00:00Z,{zone},{-price},99,1" for zone, price in zones),
    )
    assert values(read(entsoe, esett)) == {"energy_da": [40], "energy_rt": [-40]}
    assert values(read(entsoe, options=ReadOptions(node="SE4"))) == {"energy_da": [70]}


def test_a_price_named_by_its_unit_is_day_ahead_and_a_late_end_is_cut(write):
    found = read(
        write(
            "time_start,time_end,SEK_per_kWh,EUR_per_kWh,EXR",
            "2025-10-26T02:45:00+02:00,2025-10-26T03:00:00+01:00,0.44,0.04,11",
            "2025-10-26T02:00:00+01:00,2025-10-26T02:15:00+01:00,0.55,0.05,11",
        )
    )
    assert values(found) == {"energy_da": [40, 50]}
    assert hours(found, "energy_da") == [(0.75, 0.25), (1, 0.25)]
    assert "'EUR_per_kWh' is read as the day-ahead price" in found.warnings[0]


def test_only_the_danish_krone_needs_no_rate(write):
    path = write("time_utc,dkk_per_mwh", "2025-10-26T00:00:00Z,746.038")
    assert values(read(path))["energy_da"] == pytest.approx([100])
    assert any("at its peg" in note for note in read(path).warnings)
    assert values(read(path, options=ReadOptions(exchange_rate=2))) == {"energy_da": [373.019]}
    with pytest.raises(InputError, match="--exchange-rate"):
        read_prices([path], SWEDEN, "USD")
    with pytest.raises(InputError, match="--exchange-rate"):
        read(write("time_utc,sek_per_mwh", "2025-10-26T00:00:00Z,500"))


@pytest.mark.parametrize(("node", "price"), [("SE3", 20), ("D-1 early", 21.5)])
def test_a_node_may_choose_an_auction_or_be_meant_for_another_file(write, node, price):
    found = read(reply(write, auctions()), options=ReadOptions(node=node))
    assert values(found)["fcr_n"][0] == price


def test_the_user_may_give_energinets_column_to_another_series(write):
    options = ReadOptions(node="FCR-N,Total", columns={"capability": "PriceTotalEUR"})
    assert values(read(reply(write, auctions()), options=options)) == {"capability": [20, 21, 22]}
