"""The table of sites, and a site's name in each kind of file."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from regfleet.cli import main
from regfleet.errors import InputError
from regfleet.models.fleet.drivers.stays import driver_number
from regfleet.readers.meters import read_meters
from regfleet.readers.options import ReadOptions
from regfleet.readers.sessions import read_sessions
from regfleet.readers.sites import read_sites

ROOT = Path(__file__).parents[2]
HOMES = ROOT.parent / "shared" / "data" / "homes"
HEADER = "site,import_kw,export_kw,tariff,battery_kw,battery_kwh"
ROWS = "yard,250,0,Depot.toml,100,200", " Total S\u00f8 ,14.4,,,,", "#2,,,0.25,0,0"
STAY = ["2026-05-14 18:00Z", "2026-05-15 07:00Z", 12]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize("delimiter", ",;\t")
def test_a_table_as_it_is_saved(write, encoding, delimiter):
    lines = (line.replace(",", delimiter) + "\r" for line in (HEADER, *ROWS, ",,,,,"))
    read = read_sites(write(*lines, encoding=encoding))
    assert read.data.site.tolist() == ["yard", "Total S\u00f8", "#2"]
    assert read.data.tariff.tolist() == ["Depot.toml", "", "0.25"]
    assert_array_equal(read.data.import_kw, [250, 14.4, np.nan])
    assert_array_equal(read.data.battery_kwh, [200, np.nan, 0])
    assert not read.warnings


def test_other_names_and_units(write):
    path = write("Name;Import (MW);Fuse", "# a note", "yard;0,25;63", "Total;0,25;")
    read = read_sites(path, ReadOptions(columns={"site": "Name"}))
    assert (read.data.import_kw.tolist(), read.data.tariff.tolist()) == ([250], [""])
    assert "not read: 'Fuse'" in read.warnings[0]
    with pytest.raises(InputError, match="--column site="):
        read_sites(path)


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("yard ,1", "site 'yard' is also at line 2"),
        (",1", "blank"),
        ("shed,1,-1", "export_kw.*0 or more"),
        ("shed,63 A", "import_kw.*no unit that fits"),
        ("shed,1,1,,5,", "both"),
        ("shed,1,1,,0,5", "both"),
        ("shed,1,1,0,25,5,5", "more cells"),
    ],
)
def test_a_bad_row_is_refused_by_its_line(write, row, cause):
    with pytest.raises(InputError, match=f"line 5.*{cause}"):
        read_sites(write(HEADER, *ROWS, row))


@pytest.mark.parametrize(
    ("cell", "name"), [(1, "1"), (" 1", "1"), (1.0, "1"), ("1.0", "1"), ("B 1.2", "B 1.2")]
)
@pytest.mark.parametrize("in_workbook", [False, True])
def test_a_name_is_the_same_in_every_kind_of_file(write, workbook, in_workbook, cell, name):
    def save(*rows):
        if in_workbook:
            return workbook({"one": rows})
        return write(*(",".join(map(str, row)) for row in rows))

    assert read_sites(save(["site"], [cell])).data.site.tolist() == [name]
    meters = read_meters(save(["time", "site", "load_kw"], [STAY[0], cell, 2]))
    assert meters.data.site.tolist() == [name]
    header = ["arrival", "departure", "energy_kwh", "Site"]
    sessions = read_sessions(save(header, [*STAY, cell], [*STAY, ""]))
    assert_array_equal(sessions.data.site, [driver_number(name), np.nan])


@pytest.mark.parametrize("name", ["station", "location", "siteID"])
def test_a_sessions_site_is_not_guessed(write, name):
    path = write(f"arrival,departure,energy_kwh,{name}", ",".join(map(str, [*STAY, "a"])))
    assert np.isnan(read_sessions(path).data.site).all()
    named = read_sessions(path, ReadOptions(columns={"site": name}))
    assert named.data.site.tolist() == [driver_number("a")]


def test_inspect_knows_sites_and_tariffs(write, capsys):
    record = json.dumps({"energyratestructure": [[{"rate": 0.1}]]})
    for path, first, series in (
        (write(HEADER, *ROWS), "sites: 3", "battery_kwh"),
        (write("site", "yard", name="bare.csv"), "sites: 1", "site is read from"),
        (ROOT / "examples/tariff-depot.toml", "tariff", "11 a kW a month"),
        (write(record, name="rate.json", encoding="utf-16"), "tariff", "0.1 a kWh"),
    ):
        assert main(["inspect", str(path)]) == main(["inspect", str(path), "--json"]) == 0
        text = capsys.readouterr().out
        assert text.startswith(f"{first}\n")
        assert series in text


@pytest.mark.skipif(not HOMES.is_dir(), reason="the real homes are not here")
def test_real_homes():
    options = ReadOptions(timezone="America/Los_Angeles")
    homes = read_meters(HOMES / "fontana_17_homes_hourly.csv.gz", options).data
    assert (len(homes), set(homes.site)) == (148_920, {str(n) for n in range(1, 18)})
    assert homes.load_kw.mean() == pytest.approx(1.1392, abs=1e-4)
