"""A daemon on a virtual clock behind the real HTTP server, and a browser to look at it."""

import asyncio
import contextlib
import json
import os
import sqlite3
import threading
from pathlib import Path
from urllib.parse import urlencode, urlsplit

from msgspec.structs import replace
from selenium import webdriver

from regfleet.controllers.settings import Bidding
from regfleet.daemon.host.config import Http
from regfleet.daemon.monitoring.problems import Finding
from regfleet.daemon.store.sqlite import SqliteStore, migrate
from regfleet.daemon.web.routes import serve_http
from regfleet.models.fleet.tariffs import Tariff, Tariffs
from regfleet.models.market.offer import Ladder, Rung
from regfleet.models.market.products import Step
from tests.deploy.tools import tool
from tests.support.bench import NOON, Bench, QuickSolver, battery, memory_store
from tests.support.cars import car, leave_short
from tests.support.nordic import START, SWEDEN
from tests.support.peer import eventually
from tests.support.processes import get

HTML_ID = """<img src=x onerror="window.ran=1"><script>window.ran=1</script></td>&amp;"""
FLAGS = (
    "--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync",
    "--disable-background-networking", "--disable-component-update", "--disable-dev-shm-usage",
)  # fmt: skip


def shared_store():
    """One that the server's thread may read too."""
    database = sqlite3.connect(":memory:", check_same_thread=False)
    migrate(database, Path("memory"))
    return SqliteStore(database)


class Seller(QuickSolver):
    """Offers 10 kW, and only 4 kW in the last block of each day-ahead offer."""

    async def solve(self, request, limit_s):
        offer = await super().solve(request, limit_s)
        terms = [(10, "")] * len(offer.intervals)
        if offer.gate.stage == "day-ahead":
            terms[-1] = 4, "few_devices"
        rows = list(zip(offer.intervals, terms, strict=True))
        return replace(
            offer,
            intervals=tuple(replace(i, up_kw=kw, down_kw=kw) for i, (kw, _) in rows),
            ladders=(),
            reasons=tuple(why for _, why in terms),
        )


def selling(store=None, now=NOON, **options):
    """Two batteries that have bid at the gates of noon, for today, 13:00 and tomorrow."""
    bench = Bench(store or shared_store(), now, Seller(), **options)
    bench.plug_in("a", "1", "2")
    for _ in range(5):
        bench.signal(0)
        bench.report("a", {"1": 0, "2": 0})
    bench.bid()
    return bench


def operate(bench, command, **fields):
    bench.send(
        "control", {"id": f"{command}-{bench.now}", "ts": bench.now, "command": command} | fields
    )
    asyncio.run(bench.daemon.commands.carry_out())
    assert bench.sent("control/result")[-1]["ok"]


def a_day_later(short_id="car", store=None, **options):
    """Yesterday, two minutes of an award were followed, and a car left short."""
    bench = selling(store, **options)
    bench.award(8)
    for step in range(60):
        bench.follow("a", step / 120)
    leave_short(bench, short_id)
    for _ in range(2):
        bench.now += 12 * 3600
        bench.daemon.control_loop.skip_to(bench.now)
        bench.signal(0)
    return bench


def following(*late_ids):
    """Two batteries that follow 10 kW, and vehicles that cannot be charged in time."""
    bench = Bench(memory_store())
    late = {"max_discharge_kw": 0, "departure": bench.now + 3600, "target_kwh": 90}
    bench.plug_in("a", "1", "2")
    if late_ids:
        bench.send("gw/b/devices", {"devices": [battery(id_, **late) for id_ in late_ids]})
    bench.award(10)
    for step in range(1, 31):
        if late_ids:
            bench.report("b", dict.fromkeys(late_ids, 10))
        bench.follow("a", step / 60)
    return bench


class Auctioneer(QuickSolver):
    """Bids FCR-N in the first auction, and FCR-D up in the second."""

    async def solve(self, request, limit_s):
        offer = await super().solve(request, limit_s)
        bids = {"first-auction": ("fcr-n", 10, 12.5), "second-auction": ("fcr-d-up", 5, 3)}
        if offer.gate.stage not in bids:
            return offer
        product, kw, price = bids[offer.gate.stage]
        ladder = Ladder((Rung({product: Step(kw, price)}, 0, {"wear": 1}),), 0)
        count = len(offer.intervals)
        return replace(offer, ladders=(ladder,) * count, reasons=("",) * count)


def nordic():
    """Both auctions have had bids for today. In its first hour, the meter failed for a minute."""
    bench = Bench(
        shared_store(),
        START - 24 * 3600 + 15 * 60,
        Auctioneer(),
        rules=SWEDEN,
        bidding=Bidding(require_award=True),
    )
    bench.plug_in("a", "1", "2")

    def read(at, count=5):
        bench.now = at
        bench.daemon.control_loop.skip_to(at)
        for _ in range(count):
            bench.now += 2
            bench.report("a", {"1": 0, "2": 0})
            bench.send("signal", {"ts": bench.now, "hz": 50.0})

    for at in (bench.now, START - 6.25 * 3600):
        read(at)
        bench.bid()
    hours = {"start": START, "end": START + 7200}
    won = {"product": "fcr-n", "kw": 10, "price": 20}, {"product": "fcr-d-up", "kw": 0}
    bench.send("award", [hours | each for each in won])
    read(START + 3480)
    for _ in range(30):
        bench.now += 2
        bench.daemon.beat()
    read(bench.now, 60)
    return bench


def with_sites():
    """A depot that is over its limit, and a home whose driver has stated a departure and a need."""
    tariffs = Tariffs(Tariff.flat(0.2), {"night": Tariff.flat(0.11)})
    bench = Bench(shared_store(), tariffs=tariffs)
    sites = [
        {"id": "Müller", "tariff": "night", "fuse_a": 25},
        {"id": "depot-14", "import_kw": 8, "metered": True},
    ]
    stated = {"stated": True, "departure": NOON + 8 * 3600, "need_kwh": 30}
    cars = [
        car("car", NOON, site="Müller", driver="Åsa", **stated),
        car("van", NOON, site="depot-14"),
    ]
    bench.send("gw/g/devices", {"devices": cars, "sites": sites})
    for _ in range(20):
        readings = {"ids": ["car", "van"], "power_kw": [7, 7], "meters": {"depot-14": 12}}
        bench.send("gw/g/telemetry", readings)
        bench.signal(0)
    return bench


def troubled(cause="the folder is gone"):
    """A doubted device, a silent one, three missed gates, and a job that has recovered."""
    bench = following()
    bench.daemon.failing["price_folder"] = cause
    bench.daemon.review()
    bench.daemon.failing.clear()
    for gate in (1, 2, 3):
        missed = Finding("gate_missed", f"gate {gate}: {cause}", str(gate))
        bench.daemon.register.report(bench.now - 3600 * gate, missed)
    bench.send("gw/b/devices", {"devices": [battery("quiet", safe_kw=3)]})
    bench.report("b", {"quiet": 3})
    bench.plug_in("c", "watts")
    for _ in range(14):
        bench.report("c", {"watts": 5000})
        bench.follow("a", 0.5)
        bench.daemon.review()
    return bench


@contextlib.contextmanager
def served(bench, port=0, hosts=()):
    """The page's URL. Leave the bench alone while it is served: it has no locks."""
    loop, server = asyncio.new_event_loop(), serve_http(bench.daemon, Http(port=port, hosts=hosts))
    url = loop.run_until_complete(server.__aenter__())
    thread = threading.Thread(target=loop.run_forever)
    thread.start()
    try:
        yield url
    finally:
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.run_until_complete(server.__aexit__(None, None, None))
        loop.close()


def ask(url, route, **query):
    """The HTTP status, and the JSON."""
    code, body = get(urlsplit(url).port, f"/api/{route}?{urlencode(query)}")
    return code, json.loads(body)


def chromium():
    options = webdriver.ChromeOptions()
    options.binary_location = tool("chromium")
    as_root = hasattr(os, "geteuid") and os.geteuid() == 0
    for flag in (*FLAGS, *(["--no-sandbox"] if as_root else [])):
        options.add_argument(flag)
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    # With the driver named, Selenium downloads nothing.
    return webdriver.Chrome(options, webdriver.ChromeService(tool("chromedriver")))


def set_width(browser, width_px, height_px=900):
    size = {"width": width_px, "height": height_px, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", size)


def text(browser, id_):
    return browser.execute_script("return document.getElementById(arguments[0]).innerText", id_)


def count(browser, selector):
    return browser.execute_script("return document.querySelectorAll(arguments[0]).length", selector)


def drawn(browser, chart):
    """How many values each series of a chart has, if its colour is on the canvas."""
    script = """
        const { plot } = document.getElementById(arguments[0]), counts = {};
        if (!plot) return counts;
        const { width, height } = plot.ctx.canvas;
        const pixels = new Uint32Array(plot.ctx.getImageData(0, 0, width, height).data.buffer);
        const hex = (value) => "#" + (value & 0xffffff).toString(16).padStart(6, 0)
            .match(/../g).reverse().join("");
        const colours = new Set([...new Set(pixels)].map(hex));
        plot.series.slice(1).forEach((series, at) => {
            const count = plot.data[at + 1].filter((value) => value !== null).length;
            const colour = series.fill() ?? series.stroke();
            if (count && colours.has(colour)) counts[series.label] = count;
        });
        return counts;
    """
    return browser.execute_script(script, chart)


def headline_becomes(browser, headline):
    eventually(lambda: text(browser, "headline") == headline, headline)
