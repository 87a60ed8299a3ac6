"""A market in euros, with blocks of four hours, has no code of its own."""

import json
import re
from urllib.request import urlopen

import pytest

from regfleet.daemon.host.config import load_config
from regfleet.daemon.startup.resuming import market_of
from regfleet.errors import InputError
from regfleet.gateways.link import Link
from regfleet.models.market.rules import Market
from regfleet.protocol import Device, DeviceList, Topics
from tests.support.bench import NOON, Bench, battery
from tests.support.bus import RecordingBus
from tests.support.earning import EUROS, earned_euros
from tests.support.page import served
from tests.support.processes import command


def test_the_metrics_the_api_and_the_statement_say_euros(store, tmp_path):
    bench = earned_euros(store)
    assert bench.metric("earnings_eur", period="today", part="regulation") == pytest.approx(1.2)
    with served(bench) as url:
        paths = ("metrics", "api/status", "api/day?date=2025-06-10")
        texts = [urlopen(f"{url.rstrip('/')}/{path}").read().decode() for path in paths]
        screen = command("status", "--url", url).stdout
    status = json.loads(texts[1])
    assert (status["currency"], status["today"]["regulation_eur"]) == ("EUR", pytest.approx(1.2))
    assert "€1.20 pay" in screen
    statement = command(
        "statement", "--state-dir", tmp_path / "state", "--start", "2025-06-10"
    ).stdout
    assert "regulation_eur" in statement
    for text in (*texts, screen, statement):
        assert not re.search(r"(?i)usd|_money|\$", text)


def test_a_store_keeps_its_currency(store):
    earned_euros(store)
    with pytest.raises(InputError, match="money is in EUR"):
        Bench(store, NOON + 86_400, rules=Market(name=EUROS.name))


def test_wear_in_another_currency_is_refused(store, tmp_path):
    bench = Bench(store, rules=EUROS)
    devices = [battery("a", wear_eur_per_kwh=0.05), battery("b", wear_usd_per_kwh=0.07)]
    bench.send("gw/site/devices", {"devices": devices})
    assert bench.daemon.aggregator.fleet.listed.wear_per_kwh[0] == 0.05
    assert "give wear_eur_per_kwh" in " ".join(bench.problems())

    (file := tmp_path / "regfleet.toml").write_text("[devices]\nwear_eur_per_kwh = 0.05")
    with pytest.raises(InputError, match=r"give the wear as devices\.wear_usd_per_kwh"):
        market_of(load_config(file, {}, {"market": "pjm"}))


def test_a_link_sends_wear_in_its_currency():
    link = Link(bus := RecordingBus(), Topics("regfleet"), "site", "EUR")
    link.announce(DeviceList([Device("a", 10, 0, wear_usd_per_kwh=0.05)]))
    (listed,) = bus.sent["regfleet/gw/site/devices"][-1]["devices"]
    assert listed == {
        "id": "a",
        "max_charge_kw": 10,
        "max_discharge_kw": 0,
        "wear_eur_per_kwh": 0.05,
    }
