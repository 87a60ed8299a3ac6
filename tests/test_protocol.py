import contextlib
import json
import math
from functools import partial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec import Raw

from regfleet import protocol
from regfleet.errors import InputError
from regfleet.models.fleet.devices import Devices
from regfleet.models.market.offer import Interval
from regfleet.models.market.products import Part
from regfleet.models.market.rules import Market
from regfleet.protocol import DeviceList, IdIndex, MessageError, SignalMessage, Topics

DECODERS = [
    protocol.decode_signal,
    partial(protocol.decode_awards, market=Market()),
    protocol.decode_devices,
    protocol.decode_telemetry,
]
CAR = {"id": "car", "max_charge_kw": 7, "max_discharge_kw": 0}
AWARD = {"start": 0, "end": 3600, "baseline_kw": -5, "up_kw": 10, "down_kw": 20}


def wire(data):
    return json.dumps(data).encode()


@pytest.mark.parametrize(
    ("payload", "expected"),
    [
        (b'{"ts": 5, "value": -0.25, "source": "pjm"}', SignalMessage(5, -0.25)),
        (b'{"ts": 5, "mw": 1.5}', SignalMessage(5, mw=1.5)),
        (b" 0.5\n", SignalMessage(value=0.5)),
        (b"-1", SignalMessage(value=-1)),
    ],
)
def test_each_form_of_signal(payload, expected):
    assert protocol.decode_signal(payload) == expected


@pytest.mark.parametrize(
    "payload",
    [b"", b"NaN", b"true", b"50", b'{"ts": 5}', b'{"mw": NaN}', b'{"ts": 1.7e12, "value": 0}'],
)
def test_a_signal_that_is_no_signal_is_refused(payload):
    with pytest.raises(MessageError):
        protocol.decode_signal(payload)


def test_an_award_comes_alone_or_in_a_list():
    expected = Interval(0, 3600, -5, 10, 20, (Part("regulation", 10, 20),))
    assert protocol.decode_awards(wire(AWARD), Market()) == [expected]
    assert protocol.decode_awards(wire([AWARD, AWARD]), Market()) == [expected, expected]


@pytest.mark.parametrize("fault", [{"end": 0}, {"up_kw": -1}, {"baseline_kw": math.nan}])
def test_an_impossible_award_is_refused(fault):
    with pytest.raises(MessageError, match=next(iter(fault))):
        protocol.decode_awards(wire(AWARD | fault), Market())


@pytest.mark.parametrize(
    ("fault", "named"),
    [
        ({"max_charge_kw": math.nan}, "max_charge_kw"),
        ({"max_discharge_kw": -3}, "max_discharge_kw"),
        ({"charge_efficiency": 92}, "charge_efficiency"),
        ({"departure": 1.7e12}, "departure"),
        ({"vehicle": "yes"}, "vehicle"),
        ({"driver": "x" * 129}, "driver"),
        ({"id": "car"}, "already listed"),
        ({"id": "\x1b[2J"}, "id"),
        ({"id": "\ud800"}, ""),
    ],
)
def test_a_bad_device_costs_only_itself(fault, named):
    listing, faults = protocol.decode_devices(wire({"devices": [CAR, CAR | {"id": "bad"} | fault]}))
    assert [device.id for device in listing.devices] == ["car"]
    assert len(faults) == 1
    assert "devices[1]" in faults[0].cause
    assert named in faults[0].cause


def test_a_list_over_the_limit_is_refused():
    devices = [CAR | {"id": n} for n in range(2001)]
    assert len(protocol.decode_devices(wire({"devices": devices[:-1]}))[0].devices) == 2000
    with pytest.raises(MessageError, match="2000"):
        protocol.decode_devices(wire({"devices": devices}))


def test_a_table_crosses_the_wire_unchanged():
    table = Devices.blank(
        3,
        site=[0, -1, 0],
        site_import_kw=[11, np.nan, 11],
        max_charge_kw=[1 / 3, 7.4, 11],
        max_discharge_kw=0,
        departure=[1.75e9 + 1 / 7, np.nan, 1.76e9],
        safe_kw=[0, np.nan, 2],
        vehicle=[np.nan, 1, np.nan],
        stated=[1, np.nan, np.nan],
    )
    listing, faults = protocol.decode_devices(protocol.encode(DeviceList.of("abc", table)))
    assert not faults
    np.testing.assert_equal(listing.columns().rows.tolist(), table.rows.tolist())


def test_a_list_names_only_the_drivers_that_its_table_knows():
    table = Devices.blank(2, max_charge_kw=7, max_discharge_kw=0, driver=[0, np.nan])
    listed = json.loads(protocol.encode(DeviceList.of(["car", "van"], table)))
    assert listed == {"devices": [CAR | {"driver": 0}, CAR | {"id": "van"}]}


def test_a_bad_device_does_not_hide_when_its_gateway_started():
    listing, faults = protocol.decode_devices(wire({"devices": [CAR, {}], "started": 5}))
    assert (listing.started, len(faults)) == (5, 1)


def test_a_reading_that_is_no_number_marks_only_its_device():
    payload = b'{"ids": ["a", "b", "c", "d", "e"], "power_kw": [1, NaN, null, "7", 1e999]}'
    assert protocol.decode_telemetry(payload).power_kw == [1, math.inf, None, math.inf, math.inf]


def test_ids_become_rows_and_a_repeated_list_is_not_worked_out_again():
    index = IdIndex(["a", "b", 7])
    rows = index.rows(Raw(b'[7, "x", "a"]'))
    assert rows.tolist() == [2, -1, 0]
    assert index.rows(Raw(b'[7, "x", "a"]')) is rows


@pytest.mark.parametrize("decode", DECODERS)
@pytest.mark.parametrize(
    ("payload", "reason"),
    [
        (b'{"x":' + b"[" * 100_000, "malformed"),
        (b"\xff\xfe\x00", "malformed"),
        (b"9" * 5000, "malformed"),
        (b" " * 2_000_000, "oversize"),
    ],
    ids=["deep", "binary", "long-number", "large"],
)
def test_rubbish_is_refused(decode, payload, reason):
    with pytest.raises(MessageError) as refusal:
        decode(payload)
    assert refusal.value.reason == reason


FIELDS = st.sampled_from([*CAR, *AWARD, "devices", "sites", "ids", "power_kw", "value", "ts"])
JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=3),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(FIELDS, inner, max_size=5),
)


@settings(derandomize=True, deadline=None)
@given(JSON)
def test_any_json_is_read_or_refused(data):
    for decode in DECODERS:
        with contextlib.suppress(MessageError):
            assert decode(wire(data)) is not None


@pytest.mark.parametrize("prefix", ["", "a/#", "a+", "a b", "/a", "$SYS"])
def test_a_prefix_cannot_change_the_meaning_of_a_topic(prefix):
    with pytest.raises(InputError, match="prefix"):
        Topics(prefix)
