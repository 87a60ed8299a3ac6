"""Money: settling again, statements and exported offers."""

import asyncio
import csv
import io
import json
from decimal import Decimal

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from regfleet.controllers.accounting.book import Book
from regfleet.controllers.settings import Control
from regfleet.daemon.accounting.statement import statement
from regfleet.daemon.host.config import PricesConfig, SignalConfig
from regfleet.daemon.jobs.files import run_jobs
from regfleet.daemon.store.interface import StoreError
from regfleet.errors import InputError
from regfleet.models.market.offer import Interval, Offer, Prediction
from regfleet.models.market.prices import Prices, Series
from regfleet.models.market.rules import Market
from regfleet.readers.dataminer import DataMinerConfig
from tests.support.bench import NOON, Bench, FullDisk, battery
from tests.support.dataminer import KEY, mock_dataminer
from tests.support.earning import SLOW
from tests.support.peer import eventually
from tests.support.processes import command

KINDS = ("predicted", "actual")
PATIENT = Control(split="proportional", feedback=False, silent_after_s=100, setpoint_ttl_s=100)


def prices(capability=30.0, since=NOON, hours=2):
    start = since + 3600.0 * np.arange(hours)
    values = {"energy_da": 40, "energy_rt": 100, "capability": capability, "performance": 0}
    return Prices({k: Series(start, start + 3600, np.full(hours, v)) for k, v in values.items()})


def follow(bench, value, until_s):
    """A tick a minute, until that long after noon."""
    while True:
        bench.send("signal", {"ts": bench.now, "value": value})
        bench.report("a", bench.setpoints("a"))
        if bench.now >= NOON + until_s:
            return bench.flush()
        bench.now += 60


def awarded(store, now=NOON, ids=("=1+1", "007"), **options):
    """Two batteries, of 10 and 30 kW."""
    bench = Bench(store, now, control=PATIENT, signal=SignalConfig(period_s=60), **options)
    large = battery(ids[1], max_charge_kw=30, max_discharge_kw=30)
    bench.send("gw/a/devices", {"devices": [battery(ids[0]), large]})
    bench.report("a", dict.fromkeys(ids, 0))
    bench.award(20)
    return bench


def settle_again(bench, newer):
    bench.daemon.accounts.take_prices(newer)
    asyncio.run(bench.daemon.accounts.settle_again(bench.now))
    bench.flush()


def blocks(store):
    return [account.block for account in store.accounts(0, np.inf).values()]


def test_an_estimated_block_is_settled_again_when_its_prices_come_or_are_corrected(store):
    bench = awarded(store)
    follow(bench, 1, 3600)
    assert bench.metric("estimated_blocks") == 1
    for capability in (50, 60):
        settle_again(bench, prices(capability))
        (block,) = blocks(store)
        assert (block.estimated, block.regulation_money) == (
            False,
            pytest.approx(capability * 0.02),
        )
        earned_usd = bench.metric("earnings_usd", period="today", part="regulation")
        assert (earned_usd, bench.metric("estimated_blocks")) == (block.regulation_money, 0)


def test_a_restart_applies_configured_prices_and_never_undoes_published_ones(store):
    follow(awarded(store), 1, 3600)
    settle_again(Bench(store, NOON + 50 * 86_400, known=prices(50)), Prices({}))
    (final,) = blocks(store)
    assert (final.estimated, final.regulation_money) == (False, pytest.approx(1))
    settle_again(Bench(store, NOON + 7200), Prices({"energy_rt": prices().series["energy_rt"]}))
    assert blocks(store) == [final]


def test_prices_that_come_while_the_store_fails_are_applied_after_it(store):
    disk = FullDisk(store)
    bench = awarded(disk)
    disk.full = True
    follow(bench, 1, 3600)
    with pytest.raises(StoreError):
        settle_again(bench, prices(50))
    disk.full = False
    settle_again(bench, Prices({}))
    assert [block.estimated for block in blocks(store)] == [False]


@pytest.mark.parametrize("age_days", [0, 700])
def test_only_the_newest_ten_weeks_of_prices_are_kept(store, age_days):
    bench = Bench(store)
    settle_again(bench, prices(since=NOON - (365 + age_days) * 86_400, hours=365 * 24))
    assert len(bench.daemon.aggregator.prices.series["capability"]) == 70 * 24
    assert bench.metric("price_age_seconds", series="capability") == age_days * 86_400


def test_prediction_is_exported_beside_what_happened(store):
    bench = awarded(store, known=prices(50))
    gate = Market().firm_gate(NOON)
    bench.daemon.aggregator.accept(Offer(gate, (), prediction=Prediction(1, 1.25, 0.1)))
    follow(bench, 1, 3600)
    pairs = [(name, kind) for name in ("violation_ratio", "regulation_usd") for kind in KINDS]
    assert [bench.metric(n, kind=k) for n, k in pairs] == pytest.approx([0.1, 0, 1.25, 1])


def test_a_statement_worked_by_hand_survives_a_kill_in_the_block(store):
    follow(awarded(store, known=prices(50)), 1, 1800)
    follow(awarded(store, NOON + 1800, known=prices(50)), 1, 3600)
    result = statement(store, NOON, NOON + 3600, shadow=False)
    # 20 kW is fed back for an hour at 100 $/MWh and paid 50 $/MW; the larger does three quarters.
    total = np.array([-20, 1, -2, 20 / 0.92 * 0.02, 3 - 20 / 0.92 * 0.02])
    lines = [result.total, *result.devices, result.unassigned]
    found = [
        [s.energy_kwh, s.regulation_money, s.energy_money, s.wear_money, s.net_money] for s in lines
    ]
    np.testing.assert_allclose(found, np.outer([1, 0.75, 0.25, 0], total), atol=1e-5)
    assert [(device.gateway, device.id) for device in result.devices] == [
        ("a", "007"),
        ("a", "=1+1"),
    ]


def test_a_device_that_leaves_keeps_its_share_and_old_shares_become_unassigned(store):
    bench = awarded(store, known=prices(50))
    bench.award(10)
    follow(bench, 1, 1800)
    bench.send("gw/a/devices", {"devices": [battery("=1+1")]})
    follow(bench, 1, 3600)
    large, small = statement(store, 0, np.inf, shadow=False).devices
    # The small one gives 2.5 kW for 31 minutes, and 10 kW for the rest.
    assert (large.energy_kwh, small.energy_kwh) == pytest.approx((-3.75, -6.125))
    assert large.regulation_money / small.regulation_money == pytest.approx(30 * 0.5 / 10)
    store.prune(0, NOON + 1, 0)
    pruned = statement(store, 0, np.inf, shadow=False)
    assert (pruned.devices, pruned.unassigned) == ([], pruned.total)


def test_the_retention_settings_prune_detail_and_keep_accounts(store):
    bench = Bench(store, keep_samples_days=1, keep_shares_days=1.5, **SLOW)
    bench.plug_in("a", "1")
    for minute in range(48 * 60 + 1):
        bench.now = NOON + 60 * minute
        bench.send("signal", {"ts": bench.now, "value": 0})
        if minute % 60 == 0:
            bench.flush()
    assert [bool(store.shares(block.start)) for block in blocks(store)] == [False] * 11 + [
        True
    ] * 37
    oldest = store._database.execute("SELECT min(ts) FROM samples").fetchone()
    assert oldest == (NOON + 23 * 3600,)


def test_no_time_is_lost_when_the_clock_steps_back_over_a_settled_block(store):
    bench = awarded(store, known=prices(50))
    follow(bench, 1, 4200)
    bench.daemon.save()
    asyncio.run(bench.daemon.write_queue.flush())
    bench = awarded(store, bench.now - 1200, known=prices(50))  # as a jump that is believed does
    follow(bench, 1, 3300)
    follow(awarded(store, bench.now, known=prices(50)), 1, 7200)
    spans = [(block.start - NOON, block.seconds) for block in blocks(store)]
    assert spans == [(0, 3600), (3600, 600), (0, 600), (3600, 3600)]
    result = statement(store, 0, np.inf, shadow=False)
    assert sum(device.energy_kwh for device in result.devices) == pytest.approx(-20 * 8400 / 3600)


def test_the_statement_command_adds_up_and_keeps_ids_as_text(store, tmp_path):
    follow(awarded(store, ids=('=HYPERLINK("x");@é', "1e5")), 1 / 3, 7200)
    where = ("statement", "--state-dir", tmp_path / "state")
    result = command(*where, "--start", "2025-06-10", "--end", "2025-06-10")
    _, *rows = csv.reader(io.StringIO(result.stdout))
    names = ["gw/a/1e5", 'gw/a/=HYPERLINK("x");@é', "unassigned", "total"]
    assert [row[0] for row in rows] == names
    amounts = np.array([[Decimal(cell) for cell in row[1:6]] for row in rows])
    assert list(amounts[:-1].sum(axis=0)) == list(amounts[-1])
    assert amounts[-1].all()
    assert "rest on built-in prices" in result.stderr

    whole = json.loads(command(*where, "--json").stdout)
    assert whole["total"]["net_usd"] == float(amounts[-1, -1])
    assert sum(b["net_usd"] for b in whole["blocks"]) == pytest.approx(whole["total"]["net_usd"])
    assert command(*where, "--blocks", "--output", tmp_path / "b.csv").returncode == 0
    assert len((tmp_path / "b.csv").read_text().splitlines()) == 3
    assert json.loads(command(*where, "--start", "2025-06-11", "--json").stdout)["blocks"] == []
    backwards = command(*where, "--start", "2025-06-10", "--end", "2025-06-01")
    assert (backwards.returncode, "--end" in backwards.stderr) == (2, True)


def chores_until(bench, *steps):
    """Run the chores, and call each step until it gives something true."""

    async def scenario():
        async with run_jobs(bench.daemon, lambda: bench.now):
            for step in steps:
                await asyncio.to_thread(eventually, step)

    asyncio.run(scenario())


def test_offers_go_to_the_folder_and_the_command_as_they_went_to_the_broker(store, tmp_path):
    bench = awarded(store, offers_dir=str(tmp_path / "out"), warm_up_s=0)
    bench.bid()
    chores_until(bench, lambda: len(list((tmp_path / "out").glob("*.csv"))) == 3)
    sent = bench.sent("offer/hour-ahead")[0]
    text = (tmp_path / "out" / f"{sent['id']}.csv").read_text()
    (row,) = csv.DictReader(io.StringIO(text))
    assert (row["start_utc"], row["start_local"][11:]) == (
        "2025-06-10T17:00:00+00:00",
        "13:00:00-04:00",
    )
    assert float(row["baseline_kw"]) == sent["intervals"][0]["baseline_kw"]
    where = ("offers", "--state-dir", tmp_path / "state")
    assert command(*where, "--stage", "hour-ahead").stdout == text
    assert len(command(*where, "--start", "2025-06-11").stdout.splitlines()) == 1 + 24


def test_a_dropped_file_settles_the_block_and_a_bad_one_is_reported_until_it_goes(store, tmp_path):
    folder = tmp_path / "prices"
    bench = awarded(store, prices=PricesConfig(folder=str(folder), poll_s=0.02))
    with pytest.raises(InputError, match=r"prices.folder .*No such file"):
        chores_until(bench)
    follow(bench, 1, 3600)
    folder.mkdir()
    (folder / "bad.csv").write_text("no,prices\nin,here\n")
    header = "datetime_beginning_utc,total_lmp_da,total_lmp_rt,rmccp,rmpcp"
    chores_until(
        bench,
        lambda: "bad.csv" in bench.daemon.failing.get("price_folder", ""),
        lambda: (folder / "day.csv").write_text(f"{header}\n2025-06-10T16:00:00,40,100,50,0\n"),
        lambda: not bench.daemon.accounts.recent[0].estimated,
        lambda: (folder / "bad.csv").unlink() is None,
        lambda: not bench.daemon.failing,
    )
    assert bench.daemon.status().today.regulation_money == pytest.approx(1)


def test_data_miner_settles_the_block_and_its_failure_is_a_warning(store, monkeypatch):
    monkeypatch.setenv("REGFLEET_DATAMINER_KEY", KEY)
    with mock_dataminer(NOON) as mock:
        config = DataMinerConfig(True, url=mock.url, requests_per_minute=60_000, poll_s=0.05)
        bench = awarded(store, dataminer=config)
        follow(bench, 1, 3600)
        chores_until(bench, lambda: not bench.daemon.accounts.recent[0].estimated)
        monkeypatch.setenv("REGFLEET_DATAMINER_KEY", "revoked")
        chores_until(bench, lambda: bench.daemon.failing)
    assert (len(bench.problems("job_failing")), bench.faults()) == (1, ())
    assert any("refuses the key with HTTP 401; check the key" in p for p in bench.problems())


@settings(derandomize=True, deadline=None)
@given(st.lists(st.tuples(st.integers(0, 20), st.integers(1, 12)), max_size=12))
def test_at_every_instant_the_latest_award_holds(spans):
    book, painted = Book(Market()), [None] * 33
    for number, (start, length) in enumerate(spans):
        book.award([Interval(start, start + length, number)])
        painted[start : start + length] = [number] * length
    assert [plan and plan.baseline_kw for plan in map(book.at, range(33))] == painted
