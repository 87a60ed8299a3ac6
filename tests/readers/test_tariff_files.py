"""Tariffs by name, as a flat price, and in TOML."""

from datetime import datetime
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from regfleet.cli import main
from regfleet.errors import InputError
from regfleet.models.fleet.tariffs import WHOLESALE
from regfleet.models.market.rules import Market
from regfleet.readers.tariffs import read_tariff

EXAMPLES = Path(__file__).parents[2] / "examples"
US = Market()
DANISH = Market(currency="DKK", timezone="Europe/Copenhagen")
EURO = Market(currency="EUR", timezone="Europe/Copenhagen")
RADIUS = """currency = "DKK"
price = 0.4159
spot = true
vat = 0.25
export_price = "{export}"
fixed_per_month = 40
exchange_rate = 7.46
[[periods]]
hours = "17:00-21:00"
months = "oct-mar"
price = 1.0018"""
HIDING = [f'[[periods]]\nprice = 0.1\nhours = "{hours}"' for hours in ("12-18", "18-22")]
PERIOD, DEMAND = "price = 0.2\n[[periods]]\n", "price = 0.2\n[[demand]]\n"


def prices(tariff, local, spot=0.0):
    ts = datetime.fromisoformat(local).replace(tzinfo=tariff.zone).timestamp()
    return tariff.prices(np.array([ts]), spot)[:, 0].tolist()


def test_names_and_flat_prices():
    assert read_tariff("wholesale", US).data is WHOLESALE
    assert read_tariff("built-in", DANISH).data.zone == DANISH.zone
    for given, market, price in (("0.25", US, 0.25), ("0,25", US, 0.25), ("6,5", DANISH, 6.5)):
        assert prices(read_tariff(given, market).data, "2026-02-02") == [price, 0]


@pytest.mark.parametrize(
    ("given", "market", "cause"),
    [
        *((given, US, "0 or more") for given in ("-0.1", "nan", "inf")),
        ("12", US, "cents"),
        ("250", DANISH, "cents"),
        *((given, US, "is not a file, a price") for given in ("wholsale", "", "$0.25")),
        ("absent.toml", US, "absent.toml: No such file"),
    ],
)
def test_what_is_no_tariff(given, market, cause):
    with pytest.raises(InputError, match=cause):
        read_tariff(given, market)


@pytest.mark.parametrize(("export", "earned"), [("spot", 0.6), ("net", 2.00225)])
def test_radius_on_a_february_evening(write, export, earned):
    path = write(RADIUS.format(export=export), name="radius.toml")
    read = read_tariff(path, DANISH)
    assert (read.data.name, read.data.fixed_per_month) == ("radius.toml", 50)
    assert prices(read.data, "2026-02-02 18:00", 0.6) == pytest.approx([2.00225, earned])
    assert "exchange_rate is not used" in read.warnings[0]
    in_euros = prices(read_tariff(path, EURO).data, "2026-02-02 18:00", 0.6 / 7.46)
    assert in_euros == pytest.approx([2.00225 / 7.46, earned / 7.46])


def test_vat_is_on_demand_and_not_on_exports(write):
    path = write(
        'currency = "SEK"\nexchange_rate = 10\nvat = 0.25\ntimezone = "Europe/Stockholm"',
        "price = 0.8\nexport_price = 0.5",
        '[[periods]]\nhours = "10-14"\nexport_price = -0.1',
        '[[demand]]\nprice = 108\nminutes = 60\npeaks = 3\nhours = "07:00-20:00"',
        'days = "mon-fri"\nmonths = "nov-mar"',
    )
    tariff = read_tariff(path, EURO).data
    assert tariff.zone == ZoneInfo("Europe/Stockholm")
    assert prices(tariff, "2026-02-02 09:55") == pytest.approx([0.1, 0.05])
    assert prices(tariff, "2026-02-02 10:00") == pytest.approx([0.1, -0.01])
    (demand,) = tariff.demand
    assert demand.per_kw == pytest.approx([13.5] * 3 + [0] * 7 + [13.5] * 2)
    assert (demand.minutes, demand.peaks, demand.counts.sum()) == (60, 3, 5 * 5 * 13 * 12)


@pytest.mark.parametrize(
    ("keys", "inside", "outside"),
    [
        ('hours = "22:00-06:00"\ndays = "fri"', "02-06 05:55", "02-07 00:00"),
        ('hours = "21:05-24:00"', "02-06 23:59", "02-06 21:04"),
        ('hours = "6\u20139, 17:00 - 00:00"', "02-06 08:00", "02-06 00:00"),
        ('days = "Sat-Mon, wednesday"', "02-02 12:00", "02-03 12:00"),
        ('months = "dec-feb,sept"', "09-30 12:00", "03-01 00:00"),
    ],
)
def test_when_a_period_holds(write, keys, inside, outside):
    path = write(PERIOD, "price = 0.3", "[[periods]]", keys, "price = 0.1")
    tariff = read_tariff(path, US).data
    assert [prices(tariff, f"2026-{at}")[0] for at in (inside, outside)] == [0.1, 0.3]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "price is missing"),
        ("prize = 0.2", "prize"),
        ("price = 25", "price: 25 looks like cents"),
        ("price = -0.1", "price is negative"),
        ("price = nan", "price: expected a finite"),
        ("price = 0.2\nvat = 25", "vat is a share: for 25%, write 0.25"),
        (PERIOD + "price = 38", r"periods\[0\].price: 38 looks like cents"),
        ("price = 0.2\n[periods]\nprice = 0.3", r"write \[\[periods\]\]"),
        ('price = 0.2\ncurrency = "SEK"\nexchange_rate = 0.1', "looks inverted; try 10"),
        ('price = 30\ncurrency = "JPY"\nexchange_rate = 0.01', "comes to 3000 USD"),
        ('price = 0.2\ncurrency = "EUR"', "add exchange_rate with the EUR for one USD"),
        ("price = 0.2\nexchange_rate = 2", "exchange_rate needs"),
        ('price = 0.2\ntimezone = "Mars"', "timezone 'Mars'"),
        ('price = 0.2\nexport_price = "retail"', "export_price"),
        ('export_price = "spot"\n' + PERIOD + "export_price = 0.1", r"\[0\].export_price"),
        (PERIOD + 'hours = "1-2"', r"periods\[0\].price is missing"),
        (PERIOD + 'price = 1\nhour = "1-2"', "`hour`"),
        (PERIOD + 'price = 1\nhours = "14:02-18:00"', "hours: .* five minutes"),
        (PERIOD + 'price = 1\nhours = "14:00-25:00"', r"hours: .*periods\[0\]"),
        (PERIOD + 'price = 1\nhours = "06:00-06:00"', "lasts no time"),
        (PERIOD + 'price = 1\ndays = "weekdays"', "days: expected"),
        (PERIOD + 'price = 1\nmonths = "ju"', "months: expected"),
        (DEMAND + "price = 15\nminutes = 45", "minutes"),
        (DEMAND + "price = 15\npeaks = 11", "peaks"),
        (DEMAND + "price = -1", r"demand\[0\].price"),
        (DEMAND + "price = 1\nratchet = 0.8", "ratchet"),
    ],
)
def test_a_fault_names_its_key(write, text, cause):
    with pytest.raises(InputError, match=f"own.toml: .*{cause}"):
        read_tariff(write(text, name="own.toml"), US)


def test_what_is_assumed_or_unlikely_is_said(write):
    path = write(PERIOD, 'price = 0.4\nhours = "16-21"', *HIDING, "[[demand]]\nprice = 9")
    hidden, minutes = read_tariff(path, US).warnings
    assert "periods[0].price never holds" in hidden
    assert "averaged over 15" in minutes


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_an_example_as_windows_saves_it(write, encoding):
    text = "# G\u00f6teborg\n" + (EXAMPLES / "tariff-time-of-use.toml").read_text()
    tariff = read_tariff(write(text.replace("\n", "\r\n"), encoding=encoding), US).data
    assert prices(tariff, "2026-02-02 17:00") == [0.38, 0.05]


def test_inspect_refuses_cents_in_a_file_that_names_no_currency(write, capsys):
    assert main(["inspect", str(write("price = 22", name="own.toml"))]) == 2
    assert "looks like cents" in capsys.readouterr().err


def test_inspect_shows_the_schedule(write, capsys):
    night = '[[periods]]\nhours = "22:30-06:00"\nmonths = "nov-feb"\nprice = 0.8'
    path = write(
        'timezone = "Europe/Copenhagen"', RADIUS.format(export="spot"), night, name="r.toml"
    )
    assert main(["inspect", str(path)]) == 0
    lines = {" ".join(line.split()) for line in capsys.readouterr().out.splitlines()}
    assert lines >= {
        "currency: DKK, at 7.46 for one of the market's",
        "zone: Europe/Copenhagen",
        "import nov-feb mon-sun 22:30-06:00 1 a kWh + 1.25 x spot",
        "import mar, oct mon-sun 17:00-21:00 1.2523 a kWh + 1.25 x spot",
        "fixed charge: 50 a month",
    }


def test_the_depot_example():
    read = read_tariff(EXAMPLES / "tariff-depot.toml", US)
    assert sum(charge.per_kw for charge in read.data.demand)[[0, 6]].tolist() == [8, 19]
    assert not read.warnings


@pytest.mark.parametrize(
    ("month", "night", "day", "evening"),
    [
        (2, 0.0976, 0.2929, 0.8788),
        (6, 0.106175, 0.159262, 0.414082),
        (11, 0.106175, 0.318524, 0.955573),
    ],
)
def test_the_radius_example_bills_as_the_price_list_says(month, night, day, evening):
    read = read_tariff(EXAMPLES / "tariff-radius.toml", EURO)
    ts = np.array(
        [datetime(2026, month, 10, hour, tzinfo=EURO.zone).timestamp() for hour in range(24)]
    )
    imports, exports = 7.46038 * read.data.prices(ts, 0.60 / 7.46038)
    radius = np.repeat([night, day, evening, day], [6, 11, 4, 3])
    assert imports == pytest.approx(1.25 * (0.60 + radius + 0.043 + 0.072 + 0.008))
    assert month != 2 or imports[18] == pytest.approx(2.00225)
    assert exports == pytest.approx(0.60)
    assert read.warnings == []


def test_the_goteborg_example_bills_a_month_with_three_peaks():
    tariff = read_tariff(EXAMPLES / "tariff-goteborg.toml", EURO).data
    (demand,) = tariff.demand
    assert (demand.minutes, demand.peaks, demand.counts.all()) == (60, 3, True)
    parts = [
        tariff.fixed_per_month,
        1000 * tariff.per_kwh.mean(),
        demand.per_kw[0] * (9 + 8 + 7) / 3,
    ]
    assert 11 * np.array(parts) == pytest.approx([205, 680, 392])
    assert tariff.spot_share == 1.25
