"""Transactions through a restart: the real handlers under a runner, with no socket."""

import time
from types import SimpleNamespace

import pytest

from regfleet.gateways.ocpp.charger import Charger
from regfleet.gateways.ocpp.connection import Station, stamp
from regfleet.gateways.ocpp.settings import ChargerSettings
from regfleet.gateways.ocpp.v16 import Connection16
from regfleet.gateways.ocpp.v201 import Connection201
from tests.gateways.virtual import EVENING

CARDS = SimpleNamespace(accepts=bool, driver=str.upper)


def metered(at, meter_wh):
    return [{"timestamp": stamp(at), "sampled_value": [{"value": meter_wh}]}]


class Old:
    kind = Connection16

    def start(self, at, meter_wh):
        answer = self.to.on_start(1, "card", meter_wh, timestamp=stamp(at))
        self.transaction = answer.transaction_id

    def meter(self, at, meter_wh):
        self.to.on_meter_values(1, metered(at, meter_wh), self.transaction)

    def stop(self):
        self.to.on_stop(self.transaction)


class New:
    """Only the first event of a transaction names its EVSE."""

    kind = Connection201

    def start(self, at, meter_wh):
        self.info, card = {"transaction_id": str(at)}, {"id_token": "card", "type": "ISO14443"}
        values = metered(at, meter_wh)
        self.to.on_transaction("Started", self.info, {"id": 1}, card, values, stamp(at))

    def meter(self, at, meter_wh):
        self.to.on_transaction("Updated", self.info, None, None, metered(at, meter_wh), stamp(at))

    def stop(self):
        self.to.on_transaction("Ended", self.info)


@pytest.fixture(params=[Old, New])
def point(request):
    return request.param()


@pytest.fixture
def start_gateway(gateway, state, point, monkeypatch):
    def start(now):
        station = Station("cp", None)
        point.to = station.connection = point.kind(station, None, CARDS)
        point.to.ready = True
        both = [
            ChargerSettings(id=f"{n}", connector=n, max_amps=32, no_password=True) for n in (1, 2)
        ]
        it = gateway(*(Charger(one, station, 0) for one in both), state=state, now=now)
        monkeypatch.setattr(time, "time", lambda: it.now)
        return it

    return start


@pytest.fixture
def stay(start_gateway, point):
    """The list of a gateway that was killed just after a transaction began."""
    it = start_gateway(EVENING)
    point.start(EVENING, 50_000)
    it.wait(1)
    assert it.listed[0]["driver"] == "CARD"
    return it.listed


def test_the_energy_goes_on_from_the_meter_at_the_start(stay, start_gateway, point):
    it = start_gateway(EVENING + 3600)
    point.meter(it.now, 54_000)
    assert (it.delivered_kwh, it.listed) == (4, stay)


def test_what_a_station_queued_gives_the_true_arrival_and_no_departure(stay, start_gateway, point):
    it = start_gateway(EVENING + 3600)
    point.meter(EVENING + 600, 51_000)
    it.wait(1)
    point.stop()
    it.wait(1)
    assert it.listed == []
    point.start(EVENING + 1800, 51_000)
    it.wait(1)
    point.meter(it.now, 53_000)
    assert (it.delivered_kwh, it.listed[0]["arrival"]) == (2, EVENING + 1800)
    assert it.departures == []


def test_a_start_stamped_by_a_clock_that_was_never_set_counts_from_now(start_gateway, point):
    it = start_gateway(EVENING)
    point.start(0, 50_000)
    point.meter(it.now, 53_000)
    assert (it.delivered_kwh, it.listed[0]["arrival"]) == (0, EVENING + 1)
