"""Stays through restarts and odd counters, on a virtual clock."""

import math
from datetime import time

import pytest

from regfleet.gateways.adapter import Reading
from regfleet.gateways.running.plug_ins import COUNTER_WAIT_S
from tests.gateways.virtual import EVENING, car

HOUR_S = 3600
DUE = EVENING + HOUR_S
SILENT, EMPTY = Reading(fault="gone"), Reading(0.0, plugged=False)


def showing(count_kwh=math.nan, **more):
    return Reading(0.0, delivered_kwh=count_kwh, plugged=True, **more)


def show(it, charger, *readings):
    for charger.reading in readings:
        it.wait(1)


@pytest.fixture
def charger():
    return car(departure=time(19), need_kwh=10)


@pytest.fixture
def restarted(gateway, state, charger):
    """A vehicle stays until it is overdue. The next gateway has yet to hear from its charger."""

    def restart(first, last, away_s=60, clean=False):
        charger.reading = first
        it = gateway(charger, state=state)
        charger.reading = first._replace(power_kw=7.0)
        it.wait(HOUR_S, step_s=60)
        charger.reading = last
        it.wait(HOUR_S, step_s=60)
        if clean:
            it.stop()
        charger.reading = SILENT
        return gateway(charger, state=state, now=it.now + away_s)

    return restart


@pytest.mark.parametrize("clean", [True, False])
def test_a_restart_keeps_the_stay_before_and_after_the_chargers_first_word(
    restarted, charger, clean
):
    it = restarted(showing(1, driver="ab12"), showing(3), clean=clean)
    [entry] = it.listed
    assert (entry["arrival"], entry["departure"], entry["driver"]) == (EVENING, DUE, "ab12")
    assert it.delivered_kwh is None
    show(it, charger, showing(), showing(3.1, driver="somebody-else"))
    assert it.delivered_kwh == pytest.approx(2.1)
    assert [sent["devices"] for sent in it.bus.sent["regfleet/gw/g/devices"]] == [[entry]]
    show(it, charger, EMPTY)
    assert it.departures == [("car", EVENING)]


@pytest.mark.parametrize(
    ("named", "then"),
    [
        (None, [EMPTY]),
        (None, [showing(0.5)]),
        (None, [showing(), showing(0.5)]),
        ("7", [showing(4, transaction="8")]),
        ("7", [showing(3, transaction="7", replayed=True), EMPTY]),
    ],
)
def test_a_vehicle_that_left_meanwhile_is_no_departure_and_leaves_nothing_behind(
    restarted, charger, named, then
):
    it = restarted(showing(0, transaction=named, driver="ab12"), showing(3, transaction=named))
    show(it, charger, *then)
    assert it.departures == []
    assert len(it.listed) == then[-1].plugged
    for entry in it.listed:
        assert (entry["departure"], entry.get("driver")) == (DUE + 24 * HOUR_S, None)
        assert it.delivered_kwh == 0


@pytest.mark.parametrize(
    ("sign", "away_h", "outcome"),
    [
        ("plug", 0.25, "same"),
        ("plug", 1, "overdue"),
        ("counter", 5, "same"),
        ("counter", 7, "overdue"),
        ("counter", 25, "new"),
        ("transaction", 72, "same"),
        ("transaction", 200, "new"),
    ],
)
def test_the_longer_the_absence_the_more_it_takes_to_be_the_same_stay(
    restarted, charger, sign, away_h, outcome
):
    named = "7" if sign == "transaction" else None
    first, last = (showing(math.nan if sign == "plug" else n, transaction=named) for n in (0, 3))
    it = restarted(first, last, away_h * HOUR_S)
    show(it, charger, last)
    [entry] = it.listed
    assert (entry["arrival"] == EVENING) == (outcome == "same")
    assert (entry["departure"] <= it.now) == (outcome != "new")
    assert it.delivered_kwh == (None if sign == "plug" else 3 if outcome == "same" else 0)
    assert it.departures == []


def test_a_counter_that_never_comes_is_not_waited_for(restarted, charger):
    it = restarted(showing(0), showing(3), away_s=HOUR_S)
    show(it, charger, showing())
    assert it.listed[0]["arrival"] == EVENING
    it.wait(COUNTER_WAIT_S)
    assert it.listed[0]["arrival"] == it.listed[0]["departure"] == it.now


def test_a_silent_charger_keeps_its_stay_through_restarts_but_not_for_ever(
    gateway, state, restarted, charger
):
    it = restarted(showing(0), showing(3))
    it.stop()
    it = gateway(charger, state=state, now=it.now + 23 * HOUR_S)
    assert it.listed[0]["arrival"] == EVENING
    it.wait(HOUR_S, step_s=60)
    assert (it.listed, it.departures) == ([], [])


def test_a_shared_card_does_not_become_a_driver_at_a_restart(gateway, state):
    chargers = car("a"), car("b")
    for charger in chargers:
        charger.reading = showing(driver="free")
    show(gateway(*chargers, state=state), chargers[0], EMPTY)
    chargers[1].reading = showing()
    assert "driver" not in gateway(*chargers, state=state).listed[0]


def test_a_vehicle_met_in_mid_charge_counts_from_then(gateway, charger):
    charger.reading = showing(9)
    it = gateway(charger)
    assert it.delivered_kwh == 0
    show(it, charger, showing(9.25))
    assert it.delivered_kwh == 0.25


@pytest.mark.parametrize("late_s", [0, 120, 3 * HOUR_S])
@pytest.mark.parametrize("case", ["seen to plug in", "met plugged in", "killed before the reset"])
def test_a_counter_that_is_reset_late_is_neither_energy_nor_a_second_stay(
    gateway, state, charger, case, late_s
):
    charger.reading = showing(9) if case == "met plugged in" else EMPTY
    it = gateway(charger, state=state)
    show(it, charger, showing(9))
    stay = it.listed
    it.wait(late_s, step_s=60)
    assert it.delivered_kwh == 0
    charger.reading = showing(0)
    if case == "killed before the reset":
        it = gateway(charger, state=state, now=it.now + 10)
    show(it, charger, showing(0), showing(0.25))
    assert (it.listed, it.delivered_kwh) == (stay, 0.25)


def test_a_stray_status_or_meter_value_does_not_break_a_transaction(gateway, charger):
    charger.reading = running = showing(0, transaction="7", meter_kwh=50)
    it = gateway(charger)
    stay = it.listed
    show(it, charger, EMPTY, *(running._replace(meter_kwh=kwh) for kwh in (50.25, 0, 50.5)))
    assert (it.listed, it.delivered_kwh) == (stay, 0.5)
