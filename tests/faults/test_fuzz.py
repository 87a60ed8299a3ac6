"""Damaged messages and files: each is used or refused, and nothing else suffers."""

import io
import json
import math
import random

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from regfleet.daemon.host.config import load_config
from regfleet.errors import InputError
from regfleet.readers.detect import read_any
from regfleet.readers.market import read_market
from regfleet.readers.response_log import read_response_log
from tests.support.bench import NOON, Bench, battery, memory_store

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

ROUNDS, FILE_ROUNDS = 200, 25
SOUND = {
    "signal": {"ts": NOON, "value": 0.5, "mw": 0.001},
    "award": {"start": NOON, "end": NOON + 60, "baseline_kw": 1, "up_kw": 5, "down_kw": 5},
    "gw/b/telemetry": {"ids": ["x"], "power_kw": [1], "energy_kwh": [9], "delivered_kwh": [1]},
    "device": battery("x", site="s", departure=NOON + 600, arrival=NOON - 60),
    "site": {"id": "s", "import_kw": 5, "export_kw": 5},
}
OPTIONAL = {
    "gw/b/telemetry": ["seq", "ts"],
    "device": [
        "min_energy_kwh",
        "charge_efficiency",
        "wear_usd_per_kwh",
        "target_kwh",
        "need_kwh",
        "safe_kw",
        "min_charge_kw",
        "step_kw",
        "min_interval_s",
        "vehicle",
        "driver",
        "stated",
    ],
}
EDGES = [0, -1, 1, 5e-324, 1e-9, 1e6, 1e9, 1e10, 1e308, 10**30, math.nan, math.inf]
VALUE = st.sampled_from([*EDGES, None, True, "", "x", "\ud800", {}, [], *([n] for n in EDGES)])
DAMAGE = st.sampled_from(
    [(kind, f) for kind in SOUND for f in [*SOUND[kind], *OPTIONAL.get(kind, [])]]
)


@settings(derandomize=True, deadline=None, max_examples=ROUNDS)
@given(st.lists(st.tuples(DAMAGE, VALUE), min_size=1, max_size=4))
def test_no_message_stops_dispatch_or_reaches_another_gateways_devices(damage):
    messages = {kind: dict(fields) for kind, fields in SOUND.items()}
    for (kind, field), value in damage:
        messages[kind][field] = value
    listing = {"devices": [messages.pop("device")], "sites": [messages.pop("site")]}
    bench = Bench(memory_store())
    bench.plug_in("a", "1", "2")
    bench.send("gw/b/devices", listing)
    for _ in range(2):
        for topic, message in messages.items():
            bench.send(topic, message)
        bench.signal(0.5)
    assert all(abs(kw) <= 10 + 1e-6 for kw in bench.setpoints("a").values())
    assert None not in bench.sent("response")[-1].values()
    assert bench.metric("healthy") == 1
    request = bench.daemon.aggregator.request(bench.daemon.aggregator.due(bench.now)[0], bench.now)
    for stays in (request.connected.flexible, *request.connected.estimated):
        assert np.isfinite(stays.to_target_kwh).all()


def workbook():
    book, file = openpyxl.Workbook(), io.BytesIO()
    for row in [("time", "signal"), *((f"2025-06-10 12:00:{2 * n:02}", n / 9) for n in range(9))]:
        book.active.append(row)
    book.save(file)
    return file.getvalue()


def table(header, row):
    return "\n".join([header, *(row.format(n=n) for n in range(10, 20))]).encode()


def read_config(path):
    return load_config(path, {}, {})


ITEMS = [{"datetime_beginning_utc": f"2025-06-10T1{n}:00:00", "reg_ccp": n} for n in range(5)]
FILES = {
    "signal": (read_any, table("time,signal", "2025-06-10 12:00:{n},0.{n}")),
    "matrix": (read_any, table(",6/10/2025,6/11/2025", "0:00:{n},0.{n},-0.{n}")),
    "workbook": (read_any, workbook()),
    "prices": (
        read_any,
        table(
            "datetime_beginning_ept;pnode_id;total_lmp_da;version_nbr",
            "6/{n}/2025 1:00:00 PM;1;{n},5;1",
        ),
    ),
    "items": (read_any, json.dumps({"items": ITEMS}).encode()),
    "sessions": (
        read_any,
        table("arrival,departure,energy_kwh", "2025-06-{n}T08:00-04:00,2025-06-{n}T17:00Z,{n}"),
    ),
    "log": (
        read_response_log,
        table("time,signal_mw,response_mw,assigned_mw", "17495712{n},0.{n},0.5,1"),
    ),
    "market": (
        lambda path: read_market(str(path)),
        b'timezone = "UTC"\nday_ahead_close = 11:00:00\nstep_kw = 100\n[score]\nrule = "error"\n',
    ),
    "config": (
        read_config,
        b'broker = "mqtts://h:1"\noffers_dir = "~/o"\n[dataminer]\nurl = "https://h/a"\n'
        b"[bidding]\nepsilon = 0.1\nrequalified_at = 2025-06-10T12:00:00Z\n",
    ),
}
SPLINTERS = [
    *(bytes([byte]) for byte in b'\0\n\r",;-:./ 09eTZ[{\xff\xe9\\'),
    *(b"nan", b"inf", b"1e999", b"9" * 25, b"\xef\xbb\xbf", b"\\u0000", b"null", b"0000", b"9999"),
]


@pytest.mark.parametrize("kind", FILES)
def test_a_damaged_file_is_read_or_refused_by_name(kind, tmp_path):
    (read, sound), rng, path = FILES[kind], random.Random(kind), tmp_path / "file.dat"
    path.write_bytes(sound)
    read(path)
    refusals = []
    for _ in range(FILE_ROUNDS):
        data = bytearray(sound)
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(data) + 1)
            data[at : at + rng.choice([0, 1, 1, 4, 30, 10_000])] = rng.choice([b"", *SPLINTERS])
        path.write_bytes(data)
        try:
            read(path)
        except InputError as error:
            refusals.append(str(error))
        except BaseException as error:
            error.add_note(repr(bytes(data)))
            raise
    assert refusals
    assert [text for text in refusals if "file.dat" not in text] == []
