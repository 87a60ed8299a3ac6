"""Devices and sites from a table."""

import subprocess
import sys
from datetime import time

import openpyxl
import pytest
from structlog.testing import capture_logs

from regfleet.errors import InputError
from regfleet.gateways.mqtt.adapter import MappedSettings, MqttSettings
from regfleet.gateways.ocpp.settings import ChargerSettings, OcppSettings
from regfleet.gateways.settings import read_settings

DEFAULTS = 'defaults = { max_amps = 32, password_file = "passwords/{id}" }'
HOMES = [
    ["id", "max_amps", "departure", "remote_start", "import_kw"],
    ["007", 16, time(7, 30), True, 9.2],
    ["7", None, None, None, 11],
]


def read(folder, table, top=DEFAULTS, name="homes.csv", kind=(OcppSettings, ChargerSettings)):
    if table is not None:
        (folder / name).write_bytes(table if isinstance(table, bytes) else table.encode())
    (folder / "g.toml").write_text(f'name = "g"\ndevices_file = "{name}"\n{top}')
    return read_settings(folder / "g.toml", *kind)


def assert_homes(settings):
    assert [
        (d.id, d.site, d.max_amps, d.departure, d.remote_start, d.password_file)
        for d in settings.devices
    ] == [
        ("007", "007", 16, time(7, 30), True, "passwords/007"),
        ("7", "7", 32, None, False, "passwords/7"),
    ]
    assert [(site.id, site.import_kw) for site in settings.sites] == [("007", 9.2), ("7", 11)]


@pytest.mark.parametrize(
    "table",
    [
        "id,max_amps,departure,remote_start,import_kw\n007,16,07:30,true,9.2\n7,,,,11\n",
        "Homes, June\r\n\r\nID;Owner;Max amps;Departure;Remote start;Import (kW)\r\n"
        '="007";J\u00f6rg;16,0;7:30 AM;Yes;9,2\r\n\r\n7;;n/a;;;11000 W\r\n'.encode("utf-16"),
    ],
)
def test_a_row_is_a_device_and_its_home(tmp_path, table):
    assert_homes(read(tmp_path, table, f'{DEFAULTS}\nread.ignore = ["owner"]'))


def test_a_workbook_gives_the_same(tmp_path):
    book = openpyxl.Workbook()
    for row in HOMES:
        book.active.append(row)
    book.save(tmp_path / "homes.xlsx")
    assert_homes(read(tmp_path, None, name="homes.xlsx"))


def test_rows_join_the_files_own_devices_and_fill_in_nested_defaults(tmp_path):
    top = """
        defaults = { mapping = "go-e", max_amps = 16, params = { serial = "{id}" } }
        site_defaults = { import_kw = 8, meter = { kind = "modbus", host = "{id}.lan" } }
        sites = [{ id = "depot", import_kw = 50 }]
        devices = [{ id = "own", site = "depot" }]
    """
    table = """id,site,params.serial,meter.unit,site.volts,wear_eur_per_kwh
        a,depot,012,,,0.02
        b,flat,,3,240,
        c,flat,,,,
    """
    settings = read(tmp_path, table, top, kind=(MqttSettings, MappedSettings))
    assert [d.params["serial"] for d in settings.devices] == ["own", "012", "b", "c"]
    assert (settings.currency, settings.devices[1].wear_per_kwh) == ("EUR", 0.02)
    depot, flat = settings.sites
    assert (depot.import_kw, flat.import_kw, flat.volts) == (50, 8, 240)
    assert flat.meter == {"kind": "modbus", "host": "flat.lan", "unit": "3"}


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ("id,max_amps\na,16\nb,lots\n", "line 3, column 'max_amps': 'lots' is not a number"),
        ("id,max_amps\na,16\nb,4\n", "line 3: max_amps is under min_amps"),
        ("id,max_amps\na,16\na,16\n", "line 3: id 'a' is also at line 2"),
        ("id,max_amps\n,16\n", "line 2: the id is blank"),
        ("id,max_amp\na,16\n", "rename it to max_amps"),
        ("id,Import limit\na,11\n", "column 'Import limit': no such key"),
        ("id,,max_amps\na,11,16\n", "column 2 has cells and no name"),
        ("id\n1.23457E+11\n", "line 2, column 'id': a spreadsheet has rounded it"),
        ("id,departure\na,7\n", "line 2, column 'departure': '7' is not a time of day"),
        ("id,remote_start\na,maybe\n", "expected true or false"),
        ("id,site\na,depto\n", "no [[sites]] has the id 'depto'"),
        ("id,site,import_kw\na,s,9\nb,s,11\n", "line 3: an earlier row gives site 's' another"),
        ("id,site,import_kw\na,s,9\nb,S,9\n", "line 3: site 'S' differs from 's' only in case"),
        ("id,Password\na,hunter2\n", "must hold no passwords"),
        ("id,password_file\na,hunter2\n", "line 2: cannot find the file that password_file"),
        ("garage,hunter2\n", "no header row"),
    ],
)
def test_a_fault_names_its_row_and_never_a_password(tmp_path, table, cause):
    with pytest.raises(InputError) as error:
        read(tmp_path, table)
    assert cause in str(error.value)
    assert "hunter2" not in str(error.value)


@pytest.mark.parametrize(
    ("row", "doubts"), [("32,43", []), ("32,11000", ["watts"]), ("160,11000", ["amps", "watts"])]
)
def test_an_unlikely_figure_is_warned_of(tmp_path, row, doubts):
    with capture_logs() as logs:
        read(tmp_path, f"id,max_amps,import_kw,\na,{row},\n")
    assert all(word in line["cause"] for word, line in zip(doubts, logs, strict=True))


def test_the_gateway_does_not_load_the_table_library(tmp_path):
    read(tmp_path, "id\na\n", "defaults = { max_amps = 16, no_password = true }")
    script = (
        "import pathlib, sys, regfleet.cli.gateway, regfleet.gateways.ocpp.adapter as ocpp;"
        "adapter = ocpp.OcppAdapter(pathlib.Path(sys.argv[1]));"
        "print(len(adapter.endpoints), 'polars' in sys.modules)"
    )
    command = [sys.executable, "-c", script, tmp_path / "g.toml"]
    assert subprocess.check_output(command, text=True) == "1 False\n"
