import json
import os
import subprocess
import sys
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
    title, _, row, time, price, warning = capsys.readouterr().out.splitlines()
    assert title == "prices from 2024-01-31T23:00:00+00:00 to 2024-02-01T01:00:00+00:00"
    assert row.split() == ["energy_rt", "2", "11.000", "10.500", "11.500"]
    assert time == "time is read from 'Wann', Europe/Berlin"
    assert price == "energy_rt is read from 'Preis', $/MWh (assumed)"
    assert "stand in" in warning


def test_each_field_is_shown_with_its_columns_unit_and_zone(write, capsys):
    path = write("Day,Begin,Length,Charged (Wh)", "2025-02-03,08:00,90,9000")
    options = ["--column", "duration=Length", "--unit", "duration=min", "--json"]
    assert main(["inspect", str(path), *options]) == 0
    assert json.loads(capsys.readouterr().out)["fields"] == {
        "arrival": {
            "columns": ["Day", "Begin"],
            "unit": None,
            "zone": "America/New_York (assumed)",
        },
        "duration": {"columns": ["Length"], "unit": "min", "zone": None},
        "energy_kwh": {"columns": ["Charged (Wh)"], "unit": "Wh", "zone": None},
    }


def test_a_response_log_in_kilowatts(write, capsys):
    path = write("time,signal_kw,Response (kW),assigned_mw", "0,500,400,1", "2,500,600,1")
    assert main(["inspect", str(path), "--json"]) == 0
    summary = json.loads(capsys.readouterr().out)
    assert (summary["kind"], summary["series"]["response_mw"]["mean"]) == ("response log", 0.5)


def inspect(path, *flags, stdout=subprocess.PIPE, **environment):
    command = [sys.executable, "-m", "regfleet", "inspect", path, *flags]
    return subprocess.run(
        command, stdout=stdout, stderr=subprocess.PIPE, env=os.environ | environment
    )


def test_a_closed_pipe_ends_quietly(write):
    reader, writer = os.pipe()
    os.close(reader)
    done = inspect(write("time,value", "0,0", "2,0"), stdout=writer)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, b"")


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such a name")
def test_a_name_that_is_not_utf_8_in_an_ascii_locale(write):
    path = write("time,R\u00e9glage", "0,0", "2,0", name=os.fsdecode(b"\xe9t\xe9.csv"))
    done = inspect(path, LC_ALL="C", PYTHONUTF8="0", PYTHONCOERCECLOCALE="0")
    assert (done.returncode, done.stderr) == (0, b"")
    assert rb"\xe9t\xe9.csv: column 'R\u00e9glage'" in done.stdout


def test_a_lack_of_memory_is_named(write, capsys, monkeypatch):
    monkeypatch.setattr("regfleet.cli.inspect.read_any", lambda *_: bytearray(2**60))
    assert main(["inspect", str(write("time,value"))]) == 1
    assert "out of memory" in capsys.readouterr().err


@pytest.mark.parametrize(
    "option", ["--timezone=Mars", "--column=time", "--column=colour=x", "--unit=signal=kg"]
)
def test_a_bad_option_exits_2(write, capsys, option):
    assert main(["inspect", str(write("time,value", "0,0", "2,0")), option]) == 2
    assert option.split("=")[1] in capsys.readouterr().err


def test_a_driver_or_charger_column_that_went_unread_is_pointed_out(write, capsys):
    path = write("Start,End,kWh,Tag,Max power (kW)", "2025-02-03 08:00,2025-02-03 17:00,9,a,7")
    main(["inspect", str(path)])
    said = capsys.readouterr().out
    assert "--column driver=" in said
    assert "--column max_charge_kw=" not in said
    main(["inspect", str(path), "--column", "driver=Tag"])
    assert "--column" not in capsys.readouterr().out
