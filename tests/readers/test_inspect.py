import json
from pathlib import Path

import pytest

from regfleet.cli import main

DATA = Path(__file__).parents[3] / "shared" / "data"
needs_data = pytest.mark.skipif(not DATA.is_dir(), reason="the real data files are not here")

# Each series' count, and its mean where the data's own description gives one.
REAL = {
    "signals/rega_2017-08_pjm_layout.csv": {"signal": (28_802, "-0.502")},
    "signals/rega_2017-08_32h.csv": {"signal": (57_600, "-0.309")},
    "signals/regd_2020-07-16_22.csv": {"signal": (295_108, None)},
    "signals/regd_2020-07-23_29.csv": {"signal": (290_453, None)},
    "signals/regd_40min_test_wave.csv": {"signal": (1201, None)},
    "prices/2016_reg_zone_prelim_bill.csv": {
        "capability": (8784, "13.94"),
        "performance": (8784, "1.56"),
    },
    "prices/2016_reg_market_results.csv": {"mileage": (8777, None)},
    "prices/2016_da_hrl_lmps.csv": {"energy_da": (8784, "30.01")},
    "prices/2016_rt_hrl_lmps.csv": {"energy_rt": (8784, "27.57")},
    "prices/2022-07_reserve_market_results_hourly.xlsx": {"capability": (744, "51.95")},
    "prices/2022-07_rt_hrl_lmps.xlsx": {"energy_rt": (744, "86.48")},
    "prices/2024-08_reserve_market_results_5min.csv": {"capability": (8928, "29.90")},
    "sessions/norway_residential.csv": {"energy_kwh": (6844, "12.7"), "stay_hours": (6844, "11.5")},
    "sessions/acndata_sessions_caltech.json": {"energy_kwh": (3235, "12.3")},
}


@needs_data
@pytest.mark.parametrize("name", REAL)
def test_real_files(capsys, name):
    assert main(["inspect", str(DATA / name), "--json"]) == 0
    summary = json.loads(capsys.readouterr().out)
    assert name.startswith(summary["kind"])
    for series, (count, mean) in REAL[name].items():
        found = summary["series"][series]
        assert found["count"] == count
        assert mean is None or round(found["mean"], len(mean.split(".")[1])) == float(mean)


@needs_data
def test_hourly_means_with_no_times_are_refused(capsys):
    assert main(["inspect", str(DATA / "signals/rega_2017_hourly_mean.csv"), "--json"]) == 2
    output = capsys.readouterr()
    assert output.out == ""
    assert "no timestamps" in output.err


def test_options_reach_the_reader(write, capsys):
    path = write("Wann;Preis", "01/02/2024 00:00;10,5", "01/02/2024 01:00;11,5")
    options = ["--column", "time=Wann", "--column", "energy_rt=Preis", "--date-order", "dmy"]
    assert main(["inspect", str(path), *options, "--timezone", "Europe/Berlin"]) == 0
    title, _, row, warning = capsys.readouterr().out.splitlines()
    assert title == "prices from 2024-01-31T23:00:00+00:00 to 2024-02-01T01:00:00+00:00"
    assert row.split() == ["energy_rt", "2", "11.000", "10.500", "11.500"]
    assert "stand in" in warning


@pytest.mark.parametrize("option", ["--timezone=Mars", "--column=time", "--column=colour=x"])
def test_a_bad_option_exits_2(write, capsys, option):
    assert main(["inspect", str(write("time,value", "0,0", "2,0")), option]) == 2
    assert option.split("=")[1] in capsys.readouterr().err
