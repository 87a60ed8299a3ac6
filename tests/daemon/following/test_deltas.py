"""Only what must change is sent, and nothing that is lost leaves a stale setpoint."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from regfleet.daemon.following.deltas import Changes, Echoes
from tests.support.bench import Bench, battery

IDS = ["a", "b", 3]


class Wire:
    def __init__(self):
        self.echoes, self.changes, self.seq, self.now = Echoes(), Changes(), 0, 0.0

    def send(self, *power_kw, echo=True):
        self.seq, self.now = self.seq + 1, self.now + 2
        since = np.full(len(IDS), self.echoes.next(self.now, self.seq, 30))
        owed = self.changes.update(self.seq, np.array(power_kw, float)) > since
        if echo:
            self.echoes.echo(self.now, self.seq)
        return {IDS[row]: power_kw[row] for row in np.flatnonzero(owed)}


@pytest.fixture
def wire():
    wire = Wire()
    assert len(wire.send(1, 1, 1)) == len(wire.send(1, 1, 1)) == 3
    return wire


def test_only_changes_are_sent_and_a_release_is_sent_once(wire):
    assert wire.send(1, 1, 1) == {}
    assert wire.send(1, 1, 2) == {3: 2}
    assert list(wire.send(np.nan, 1, 2)) == ["a"]
    assert wire.send(np.nan, 1, 2) == {}


def test_a_change_is_repeated_until_it_is_echoed_even_if_it_was_undone(wire):
    assert wire.send(2, 1, 1, echo=False) == {"a": 2}
    assert wire.send(1, 5, 1, echo=False) == {"a": 1, "b": 5}
    wire.echoes.echo(wire.now, wire.seq - 1)
    assert wire.send(1, 5, 1, echo=False) == {"a": 1, "b": 5}


def test_a_gap_in_the_echo_brings_the_full_list(wire):
    wire.send(1, 1, 1, echo=False)
    assert wire.send(1, 1, 1) == {}
    assert [len(wire.send(1, 1, 1)) for _ in range(2)] == [3, 0]


def test_the_full_list_comes_every_30_seconds(wire):
    assert [n for n in range(1, 40) if wire.send(1, 1, 1)] == [15, 30]


@pytest.mark.parametrize("echoed", [None, 4, 500], ids=["nothing", "an-old-seq", "a-far-seq"])
def test_a_gateway_that_does_not_echo_us_always_gets_the_full_list(echoed):
    wire = Wire()
    for _ in range(20):
        assert len(wire.send(1, 1, 1, echo=False)) == 3
        wire.echoes.echo(wire.now, echoed)


TICK = st.tuples(
    st.lists(st.sampled_from([0, 1, np.nan]), min_size=3, max_size=3),
    st.sampled_from(["arrives"] * 3 + ["lost"]),
    st.sampled_from([0, 0, 1, 2, 4, None]),
)


@settings(derandomize=True, deadline=None, max_examples=300)
@given(st.lists(TICK, min_size=8, max_size=30))
def test_any_message_that_arrives_puts_the_gateway_right(ticks):
    wire, held_kw, applied = Wire(), {}, []
    for power_kw, fate, echo_lag in ticks:
        message = wire.send(*power_kw, echo=False)
        if fate == "arrives":
            held_kw |= message
            applied.append(wire.seq)
            np.testing.assert_equal([held_kw[id_] for id_ in IDS], power_kw)
        if echo_lag is not None and echo_lag < len(applied):
            wire.echoes.echo(wire.now, applied[-1 - echo_lag])


def test_a_reconnect_and_a_new_list_each_bring_the_full_list(store):
    bench = Bench(store)
    bench.plug_in("a", "1", "2")

    def tick():
        bench.signal(0)
        order = bench.sent("gw/a/setpoints")[-1]
        bench.report("a", {"1": 0, "2": 0}, seq=order["seq"])
        return len(order["ids"])

    assert [tick() for _ in range(3)] == [2, 2, 0]
    bench.bus.connected = False
    bench.daemon.beat()
    bench.bus.connected = True
    assert [tick(), tick()] == [2, 0]
    bench.send("gw/a/devices", {"devices": [battery("1"), battery("2")]})
    assert [tick(), tick()] == [2, 0]
