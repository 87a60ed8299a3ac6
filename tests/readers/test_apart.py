"""The daemon's reading of files, in a process of its own."""

import subprocess
import sys

import pytest

from regfleet.errors import InputError
from regfleet.readers import apart
from regfleet.readers.options import ReadOptions

PRICES = ("time,energy_rt (EUR/MWh)", "2026-05-04 00:00,30")


@pytest.mark.skipif(sys.platform != "linux", reason="only there is memory capped")
def test_a_file_that_outgrows_the_cap_costs_only_itself(write, monkeypatch):
    monkeypatch.setattr(apart, "_child", apart._Child())
    monkeypatch.setattr(apart, "MOST_BYTES", 400_000_000)
    with pytest.raises(InputError, match=r"big\.json: could not be read within 400 MB"):
        apart.read_prices(
            [write(f"[{'{},' * 8_000_000}{{}}]", name="big.json")], ReadOptions(), None
        )
    read = apart.read_prices([write(*PRICES)], ReadOptions(), None)
    assert read.data.series["energy_rt"].value.tolist() == [30]


def test_its_advice_names_settings_and_its_zone_is_the_markets(write):
    with pytest.raises(InputError, match=r"or set read\.exchange_rate with"):
        apart.read_prices([write(*PRICES)], ReadOptions(), "USD")
    with pytest.raises(InputError, match=r'set read\.columns\.energy_rt="My Price"$'):
        apart.read_prices([write("time,My Price", PRICES[1])], ReadOptions(), "USD")
    read = apart.read_prices([write(*PRICES)], ReadOptions().assuming("Europe/Oslo"), "EUR")
    assert "are read as Europe/Oslo (see read.timezone)" in read.warnings[0]
    chosen = ReadOptions(timezone="America/New_York")
    assert chosen.assuming("Europe/Oslo") == chosen


def test_the_daemon_loads_neither_the_table_library_nor_the_solvers():
    script = "import sys, regfleet.cli.run; print({'polars', 'cvxpy'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"
