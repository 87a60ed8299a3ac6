"""`/api/devices` and `/api/device`."""

import asyncio

import pytest

from regfleet.daemon.web.devices import DeviceList
from regfleet.daemon.web.search import Search
from tests.support.bench import Bench, memory_store
from tests.support.cars import plug_in_car
from tests.support.page import ask, following, operate, served, troubled


def crowd(gateways=3, each=40):
    bench = Bench(memory_store())
    for gateway in range(gateways):
        bench.plug_in(f"Depot{gateway}", *map(str, range(each)), power_kw=gateway)
    bench.daemon.device_table.sync(bench.now)
    return bench


def labels(found):
    return [f"{device['gateway']}/{device['id']}" for device in found["devices"]]


def test_pages_hold_each_device_once_and_a_search_narrows_them():
    with served(crowd()) as url:
        pages = [ask(url, "devices", offset=offset)[1] for offset in (0, 50, 100, 5000)]
        _, found = ask(url, "devices", q=" dEPOT1/3")
        _, idle = ask(url, "devices", q="/39", state="idle")
        _, none = ask(url, "devices", q=".*")
    listed = [label for page in pages[:3] for label in labels(page)]
    assert listed == [f"Depot{gateway}/{id_}" for gateway in range(3) for id_ in range(40)]
    assert pages[3] == pages[2]
    assert labels(found) == ["Depot1/3", *(f"Depot1/3{digit}" for digit in range(10))]
    assert (found["total"], found["matching"], found["devices"][0]["power_kw"]) == (120, 11, 1)
    assert (labels(idle), none["devices"]) == (["Depot0/39"], [])


def test_a_bad_query_names_its_part():
    with served(crowd(1, 1)) as url:
        for name, value in {"offset": "-1", "limit": "x", "state": "lost", "q": "a" * 301}.items():
            code, answer = ask(url, "devices", **{name: value})
            assert (code, answer["error"].split(":")[0]) == (400, name)
        assert ask(url, "device", label="a/b") == (404, {"error": "no device 'a/b' is connected"})


def test_a_tick_gets_its_turn_in_a_search_and_may_change_the_fleet(monkeypatch):
    monkeypatch.setattr("regfleet.daemon.web.search.AT_ONCE", 10)
    bench = crowd()

    async def both():
        search = asyncio.create_task(DeviceList(bench.daemon).search(Search("2/39"), bench.now))
        for _ in range(6):
            await asyncio.sleep(0)
        assert not search.done()
        bench.send("gw/Depot0/devices", {"devices": []})
        bench.daemon.control_loop.tick(bench.now, 0.0)
        assert len(bench.daemon.aggregator.fleet) == 80
        return await search

    [device] = asyncio.run(both()).devices
    assert (device.gateway, device.id, device.power_kw) == ("Depot2", "39", 2)


def test_a_device_says_why_and_never_passes_a_guess_as_measured():
    with served(troubled()) as url:
        _, follows = ask(url, "device", label="a/1")
        _, quiet = ask(url, "device", label="b/quiet")
        _, watts = ask(url, "device", label="c/watts")
    assert (follows["reason"], follows["assumed_kw"]) == ("regulating", None)
    assert (
        follows["low_kw"] <= follows["setpoint_kw"] == pytest.approx(follows["power_kw"], abs=0.01)
    )
    assert (quiet["reason"], quiet["power_kw"], quiet["assumed_kw"]) == ("silent", None, 3)
    assert (watts["doubt"], watts["power_kw"]) == ("impossible_reading", None)


def test_a_vehicle_shows_what_is_estimated_and_its_override():
    bench = following("van")
    plug_in_car(bench, "car")
    operate(bench, "device", device="homes/car", charge_now=True)
    bench.signal(0)
    with served(bench) as url:
        (_, car), (_, van) = (ask(url, "device", label=label) for label in ("homes/car", "b/van"))
    assert (car["departure_estimated"], car["wanted_estimated"], car["energy_kwh"]) == (
        True,
        True,
        None,
    )
    assert (car["reason"], car["override"]["charge_now"]) == ("charge_now", True)
    assert (van["departure_estimated"], van["wanted_estimated"], van["override"]) == (
        False,
        False,
        None,
    )
