"""Priced offers on their way out, as messages and as CSV, and back from the broker."""

import csv

import pytest

from regfleet.cli import main
from regfleet.controllers.settings import Bidding
from regfleet.daemon.host.config import Config, load_config, reloaded
from regfleet.errors import InputError
from regfleet.models.market.products import Step
from tests.support.bench import NOON, Bench, memory_store
from tests.support.priced import AWAITING, UP_DOWN, priced

pytestmark = pytest.mark.usefixtures("quiet")
ONE = NOON + 3600


def test_an_offer_has_its_currency_and_its_steps(store):
    offer = priced(store).bench.sent("offer/hour-ahead")[-1]
    bids = [
        {"product": "regulation", "kw": 6, "price": 2},
        {"product": "regulation", "kw": 4, "price": 10},
    ]
    span = {"start": ONE, "end": ONE + 3600, "baseline_kw": 0, "up_kw": 10, "down_kw": 10}
    assert (offer["currency"], offer["intervals"]) == ("USD", [span | {"bids": bids}])


def test_a_priced_offer_that_only_the_broker_has_stays_priced_and_unchanged(store):
    first = priced(memory_store(), rules=UP_DOWN).bench
    bench = Bench(store, NOON + 20, rules=UP_DOWN, warm_up_s=0, **AWAITING)
    offer = first.sent("offer/hour-ahead")[-1]
    bench.send("offer/hour-ahead", offer, retained=True)
    bench.bid()
    assert bench.bus.retained["regfleet/offer/hour-ahead"] == offer
    bench.flush()
    book = Bench(store, NOON + 40, rules=UP_DOWN, **AWAITING).daemon.aggregator.book
    assert [position.bids for position in book.positions(ONE)] == [(Step(6, 2), Step(4, 10))] * 2


@pytest.mark.parametrize("price", [10, 9, None])
def test_only_the_same_prices_confirm_an_offer(store, monkeypatch, price):
    monkeypatch.setattr(Bench, "bidding", lambda bench: bench.daemon.bid())  # with no echo
    bench = priced(store).bench
    offer = bench.sent("offer/hour-ahead")[-1]
    offer["intervals"][0]["bids"][1]["price"] = price
    bench.send("offer/hour-ahead", offer)
    assert bench.daemon.bidder.unsent(offer["id"]) == (price != 10)


def test_csv_has_the_steps_in_megawatts_on_one_row(store, tmp_path, capsys, monkeypatch):
    priced(store, rules=UP_DOWN).bench.flush()
    (tmp_path / "market.toml").write_text("symmetric = false")
    monkeypatch.setenv("REGFLEET_RESOURCE_ID", "DEPOT 7")
    places = "--state-dir", tmp_path / "state", "--market", tmp_path / "market.toml"
    capsys.readouterr()
    assert main(["offers", "--stage", "hour-ahead", *map(str, places)]) == 0
    (row,) = csv.DictReader(capsys.readouterr().out.splitlines())
    assert (row["resource_id"], row["currency"], float(row["up_kw"])) == ("DEPOT 7", "USD", 10)
    for side in ("up", "down"):
        cells = [cell for name, cell in row.items() if name.startswith(f"regulation_{side}_")]
        assert cells == ["0.01", "0.006", "2.0", "0.004", "10.0", "", ""]
    assert row["regulation_up_step2_price_usd_per_mwh"] == "10.0"


@pytest.mark.parametrize("name", ["=1+1", "-2", "@x", "a\nb", ""])
def test_a_resource_id_that_a_spreadsheet_would_run_is_refused(name):
    with pytest.raises(InputError, match="resource_id"):
        load_config(None, {"REGFLEET_RESOURCE_ID": name}, {})


def test_the_floor_and_the_cap_reload_together():
    low, high = (Config(bidding=Bidding(price_floor=p, price_cap=p + 5)) for p in (1, 50))
    assert (reloaded(low, high), reloaded(high, low)) == (high, low)
