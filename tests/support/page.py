"""A daemon on a virtual clock behind the real HTTP server, and a browser to look at it."""

import asyncio
import contextlib
import os
import threading

from selenium import webdriver

from regfleet.daemon.config import Http
from regfleet.daemon.monitoring.problems import Finding
from regfleet.daemon.web.routes import serve_http
from tests.deploy.tools import tool
from tests.support.bench import Bench, battery, memory_store

FLAGS = (
    "--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync",
    "--disable-background-networking", "--disable-component-update", "--disable-dev-shm-usage",
)  # fmt: skip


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
def served(bench, port=0):
    """The page's URL. Leave the bench alone while it is served: it has no locks."""
    loop, server = asyncio.new_event_loop(), serve_http(bench.daemon, Http(port=port))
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
