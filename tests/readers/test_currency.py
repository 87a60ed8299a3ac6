"""Prices are in the market's currency, or are refused."""

import pytest

from regfleet.cli import main
from regfleet.errors import InputError
from regfleet.readers.options import ReadOptions
from regfleet.readers.prices import read_prices

T0, T1 = "2026-06-01T00:00Z", "2026-06-01T01:00Z"
EUROS = [
    f"time,energy_rt (EUR/MWh)\n{T0},40\n{T1},50",
    f"time,energy_rt [€/MWh]\n{T0},40\n{T1},50",
    f"time,energy_rt_eur_per_mwh\n{T0},40\n{T1},50",
    f"time,RealTimePriceEUR/kWh\n{T0},0.04\n{T1},0.05",
    f"time,energy_rt\n,EUR/MWh\n{T0},40\n{T1},50",
    f"time,energy_rt\n{T0},€40\n{T1},€50",
    f"time;energy_rt\n{T0};40,00 €\n{T1};50,00 €",
    f"time,energy_rt\n{T0},40 EUR\n{T1},50 EUR",
    f"time,energy_rt\n{T0},40 EUR/MWh\n{T1},50 EUR/MWh",
    f"time,energy_rt,unit\n{T0},40,EUR/MWh\n{T1},50,EUR/MWh",
    f"time,energy_rt,Currency\n{T0},40,EUR\n{T1},50,EUR",
    f"time,energy_rt (snt/kWh)\n{T0},4\n{T1},5",
]


def values(path, currency, **options):
    return read_prices([path], ReadOptions(**options), currency).data.series["energy_rt"].value


@pytest.mark.parametrize("text", EUROS)
def test_euros_are_read_as_euros_and_as_dollars_only_at_a_rate(write, text):
    path = write(text)
    assert values(path, "EUR") == pytest.approx([40, 50])
    assert values(path, "EUR", exchange_rate=0.8) == pytest.approx([40, 50])
    assert values(path, "USD", exchange_rate=0.8) == pytest.approx([50, 62.5])
    with pytest.raises(InputError, match=r"are in EUR.* is USD.* --exchange-rate"):
        values(path, "USD")


@pytest.mark.parametrize(
    ("header", "fitting"),
    [
        ("time,energy_rt", "USD CAD EUR GBP NOK SEK"),
        ("time,energy_rt (cents/kWh)", "USD CAD EUR GBP NOK SEK"),
        ("time,energy_rt ($/MWh)", "USD CAD"),
        ("time,energy_rt (CAD $/MWh)", "CAD"),
        ("time,energy_rt (øre/kWh)", "NOK SEK"),
        ("time,energy_rt (SEK/MWh)", "SEK"),
        ("time,energy_rt (p/kWh)", "GBP"),
        ("datetime_beginning_ept,total_lmp_rt", "USD"),
    ],
)
def test_a_sign_fits_each_currency_that_uses_it(write, header, fitting):
    path = write(f"{header}\n2026-06-01 00:00,40\n2026-06-01 01:00,50")
    for currency in ("USD", "CAD", "EUR", "GBP", "NOK", "SEK"):
        if currency in fitting:
            assert len(values(path, currency)) == 2
        else:
            with pytest.raises(InputError, match="--exchange-rate"):
                values(path, currency)


def test_a_column_of_two_currencies_is_refused(write):
    path = write(f"time,energy_rt,currency\n{T0},40,EUR\n{T1},500,NOK")
    with pytest.raises(InputError, match="mixes currencies: eur and nok"):
        values(path, "EUR", exchange_rate=11)


def test_inspect_shows_the_currency_and_a_backtest_under_pjm_refuses_it(write, capsys):
    path = str(write(EUROS[0]))
    assert main(["inspect", path]) == 0
    assert "€/MWh" in capsys.readouterr().out
    assert main(["backtest", "--prices", path, "--start", "2026-06-01", "--days", "1"]) == 2
    assert "the prices are in EUR" in capsys.readouterr().err
