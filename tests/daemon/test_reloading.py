"""Settings read again, in the real daemon on a virtual clock."""

import asyncio
import contextlib
import threading
from functools import partial

import pytest

from regfleet.daemon.host.config import load_config
from regfleet.daemon.jobs.files import run_jobs
from regfleet.daemon.jobs.notifying import Notifications
from regfleet.daemon.service import Service, attend
from regfleet.daemon.startup import inputs
from regfleet.daemon.startup.reloading import Reloader
from tests.support.bench import Bench, history, memory_store
from tests.support.earning import SLOW, earn_an_hour
from tests.support.peer import eventually

pytestmark = pytest.mark.usefixtures("quiet")

HEADER = "datetime_beginning_utc,total_lmp_da,total_lmp_rt,rmccp,rmpcp"


def write_prices(path, capability):
    path.write_text(f"{HEADER}\n2025-06-10T16:00:00,40,100,{capability},0\n")


class Site:
    def __init__(self, folder, text="", environ=None, flags=None):
        self.file = folder / "regfleet.toml"
        self.file.write_text(text)
        read = partial(
            load_config,
            self.file,
            {"REGFLEET_PRICES_BUILT_IN": "true", "REGFLEET_TARIFF": "wholesale"} | (environ or {}),
            flags or {},
        )
        self.reloader = Reloader(read(), read)
        self.bench = Bench(memory_store(), **SLOW)
        self.daemon = self.bench.daemon

    @contextlib.asynccontextmanager
    async def running(self):
        def clock():
            return self.bench.now

        notifications = Notifications(self.daemon, clock, {})
        async with (
            run_jobs(self.daemon, clock) as jobs,
            attend(Service(self.daemon, None, "", jobs, notifications), self.reloader),
        ):
            yield

    async def reload(self, text):
        self.file.write_text(text)
        await self.reloader.reload()

    async def pays(self, usd):
        def paid():
            return self.daemon.accounts.recent[0].full_pay_money == pytest.approx(usd)

        await asyncio.to_thread(eventually, paid)


@pytest.fixture(autouse=True)
def short_history(monkeypatch):
    monkeypatch.setattr(inputs, "load_history", lambda *_: history())


def test_safe_keys_reach_the_next_bid_and_others_are_named_until_they_are_put_back(tmp_path):
    site = Site(
        tmp_path, "warm_up_s = 0", {"REGFLEET_BIDDING_SCORE_FLOOR": "0.8"}, {"http.port": 1}
    )
    safe = "warm_up_s = 0\ndrivers.risk = 0.03\nbidding.epsilon = 0.05\nbidding.score_floor = 0.9\n"
    requests, solve = [], site.bench.solver.solve
    site.bench.solver.solve = lambda request, s: requests.append(request) or solve(request, s)

    async def scenario():
        async with site.running():
            await site.reload(f"{safe}bidding.strategy = 'robust'\nprefix = 'x'\nhttp.port = 2")
            assert site.bench.problems("restart_needed") == [
                "changed, but not in force until a restart: bidding.strategy, prefix"
            ]
            site.bench.plug_in("a", "1")
            await site.daemon.bid()
            await site.reload(safe)
            assert site.bench.problems("restart_needed") == []

    asyncio.run(scenario())
    for settings in (requests[0].settings, site.reloader.inputs.aggregator(0).settings):
        bidding = settings.bidding
        assert (bidding.epsilon, bidding.score_floor, bidding.strategy) == (0.05, 0.8, "empirical")
        assert settings.drivers.risk == 0.03


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("bidding.score_floor = ", "regfleet.toml: Invalid value"),
        ("bidding.score_floor = 7", "$.bidding.score_floor"),
        ("prices.files = ['regfleet.toml']", "regfleet.toml"),
        ("prices.folder = 'gone'", "gone: No such file"),
        ("dataminer.enabled = true", "no usable key"),
        ("energinet = {enabled = true, url = 'http://127.0.0.1:1'}", "such as sweden or dk2"),
        ("notify.urls_file = 'gone'", "gone: No such file"),
    ],
)
def test_a_fault_leaves_every_old_setting_and_is_a_problem_until_a_good_reload(
    tmp_path, fault, cause
):
    site = Site(tmp_path)
    before = site.reloader.config

    async def scenario():
        async with site.running():
            await site.reload(f"bidding.epsilon = 0.05\n{fault}")
            assert site.daemon.config == site.reloader.config == before
            assert cause in site.bench.problems("reload_refused")[0]
            await site.reload("bidding.epsilon = 0.05")
            assert (site.bench.problems("reload_refused"), site.bench.metric("epsilon")) == (
                [],
                0.05,
            )

    asyncio.run(scenario())


def test_a_changed_market_profile_needs_a_restart(tmp_path):
    (tmp_path / "ours.toml").write_text("minimum_kw = 1")
    site = Site(tmp_path, "market = 'ours.toml'")
    (tmp_path / "ours.toml").write_text("minimum_kw = 2")
    asyncio.run(site.reloader.reload())
    assert [finding.cause[-8:] for finding in site.reloader.findings(0)] == [": market"]


def test_a_changed_tariff_file_needs_a_restart(tmp_path):
    (tmp_path / "ours.toml").write_text("price = 0.2")
    site = Site(tmp_path, "[tariffs]\nours = 'ours.toml'")
    for price, kinds in ((0.2, []), (0.3, ["restart_needed"])):
        (tmp_path / "ours.toml").write_text(f"price = {price}")
        asyncio.run(site.reloader.reload())
        assert [finding.kind for finding in site.reloader.findings(0)] == kinds


def test_new_prices_settle_old_blocks_again_and_a_folder_comes_and_goes(tmp_path):
    site, files = Site(tmp_path), "prices.files = ['day.csv']\n"
    earn_an_hour(site.bench)
    (folder := tmp_path / "in").mkdir()
    (folder / "bad.csv").write_text("no,prices\nin,here\n")
    write_prices(folder / "corrected.csv", 900)

    async def scenario():
        async with site.running():
            write_prices(tmp_path / "day.csv", 500)
            await site.reload(files)
            await site.pays(5)  # 10 kW for an hour
            await site.reload(f"{files}prices.folder = 'in'")
            await site.pays(9)
            assert "bad.csv" in site.bench.problems("job_failing")[0]
            await site.reload(files)
            assert site.bench.problems("job_failing") == []
            assert site.daemon.aggregator.prices.series["capability"].value.tolist() == [900]
            await site.reload("")

    asyncio.run(scenario())


def test_files_are_read_off_the_loop_and_a_signal_meanwhile_is_not_lost(tmp_path):
    site, reading, go_on = Site(tmp_path), threading.Event(), threading.Event()

    def slow_disk():
        config = load_config(site.file, {}, {})
        reading.set()
        assert go_on.wait(60)
        return config

    reloader = Reloader(site.reloader.config, slow_disk)

    async def scenario():
        async with reloader.running():
            reloader.ask()
            await asyncio.to_thread(reading.wait)
            site.file.write_text("drivers.risk = 0.2")
            reloader.ask()
            go_on.set()
            await asyncio.to_thread(eventually, lambda: reloader.config.drivers.risk == 0.2)

    asyncio.run(scenario())
