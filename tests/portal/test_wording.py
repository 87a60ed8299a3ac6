from datetime import UTC

import pytest

from regfleet.commands import StayView
from regfleet.portal.wording import words

WAITING = {
    "stay": "", "device": "x", "vehicle": True, "state": "idle", "why": "cheaper_later",
    "power_kw": 0, "charge_now": False, "departure": 7 * 3600, "departure_from": "week",
    "wanted_kwh": 11, "wanted_estimated": False, "soonest": 3600,
}  # fmt: skip


@pytest.mark.parametrize(
    ("fields", "ready", "basis"),
    [
        ({}, "Ready by 07:00 today", "your weekly time"),
        ({"departure": 8 * 86400}, "Ready by 00:00 Friday 9 January", "your weekly time"),
        ({"departure_from": "estimate"}, "Ready by about 07:00 today", "our estimate"),
        ({"departure_from": "estimate", "departure": 25_300}, "Ready by about 07:30 today", ""),
        ({"soonest": 8 * 3600}, "Ready at about 08:00 today", "not be ready when you leave at 07"),
        ({"why": "site_limit"}, "Ready by 07:00 today", "may take longer"),
        ({"departure": -60}, "Ready at about 01:00 today", "an estimate."),
        ({"charge_now": True, "wanted_estimated": True}, "Ready at about 01:00 today", "not know"),
        ({"charge_now": True, "soonest": None}, "We cannot tell yet when it will be ready", ""),
        ({"why": "silent", "state": "silent"}, "We cannot tell yet when it will be ready", ""),
        ({"wanted_kwh": 0, "soonest": None}, "Ready", ""),
        ({"wanted_kwh": 0, "wanted_estimated": True, "soonest": None}, "Ready by 07:00 today", ""),
    ],
)
def test_only_what_is_known_is_said_as_a_fact(fields, ready, basis):
    said = words(StayView(**WAITING | fields), 0, UTC)
    assert said.ready == ready
    assert basis in said.basis


@pytest.mark.parametrize("why", ["kept_running", "baseline", "departure", "floor", "regulating"])
def test_a_car_that_charges_has_a_reason(why):
    stay = StayView(**WAITING | {"state": "charging", "why": why, "wanted_estimated": True})
    assert words(stay, 0, UTC).why
