"""The status page in headless Chromium."""

import pytest
from selenium.common import JavascriptException

from regfleet.daemon.monitoring.kinds import KINDS
from regfleet.daemon.monitoring.problems import Finding
from regfleet.demo.broker import free_port
from tests.support.bench import Bench, memory_store
from tests.support.cars import leave_short
from tests.support.earning import earned_euros
from tests.support.page import (
    HTML_ID,
    count,
    drawn,
    following,
    headline_becomes,
    served,
    set_width,
    text,
    troubled,
)
from tests.support.peer import eventually


def test_it_shows_the_figures_and_loads_nothing_from_elsewhere(browser):
    bench = following()
    with served(bench) as url:
        browser.get(url)
        headline_becomes(browser, "Following the signal")
        assert text(browser, "target").startswith("Target -5.0 kW")
        assert text(browser, "measured") == f"{bench.metric('measured_kw'):.1f} kW"
        assert text(browser, "score") == f"{bench.metric('performance_score'):.3f}"
        assert text(browser, "standing").startswith("Awarded")
        assert text(browser, "capacity") == "10 / 10"
        assert text(browser, "assumed") == text(browser, "tally") == ""
        assert count(browser, "#wrong[hidden], #past[hidden]") == 2
        assert "2 discharging" in text(browser, "states")
        assert "12:01:00 EDT" in text(browser, "context")
        eventually(lambda: len(drawn(browser, "trace")) == 3, "the trace")
        assert drawn(browser, "offers")["awarded"] == 2
        loaded = browser.execute_script("return performance.getEntriesByType('resource')")
        assert {entry["name"].startswith(url) for entry in loaded} == {True}
        assert browser.get_log("browser") == []


@pytest.mark.parametrize("view", ["now", "plan", "day?date=2025-06-10"])
def test_money_is_in_the_markets_currency(browser, store, view):
    with served(earned_euros(store)) as url:
        browser.get(f"{url}#{view}")
        shown = browser.find_element("tag name", "body")
        eventually(lambda: "€1.20" in shown.text, "the pay")
        assert "$" not in shown.text
        assert browser.get_log("browser") == []


def test_an_id_that_is_html_stays_text_and_fits_a_phone(browser):
    set_width(browser, 360)
    with served(following(HTML_ID, "w" * 128)) as url:
        browser.get(url)
        eventually(lambda: f"b/{HTML_ID}" in text(browser, "troubled"), "the id, as text")
        assert "departure at risk" in text(browser, "troubled")
        assert count(browser, "#troubled td :not(a)") == 0
        assert browser.execute_script("return window.ran") is None
        assert browser.execute_script("return document.documentElement.scrollWidth") <= 360
        with pytest.raises(JavascriptException, match="TrustedHTML"):  # the second defence
            browser.execute_script("document.body.innerHTML = '<b>bold</b>'")


def test_it_shows_who_left_short_as_text_and_as_an_estimate(browser):
    set_width(browser, 360)
    bench = Bench(memory_store())
    leave_short(bench, HTML_ID)
    with served(bench) as url:
        browser.get(url)
        eventually(lambda: f"homes/{HTML_ID}" in text(browser, "short"), "the id, as text")
        assert "about 7.0 kWh" in text(browser, "short")
        assert count(browser, "#short td *") == 0
        assert "Left short\t1\t1" in text(browser, "served")
        assert count(browser, "#served .warning, #banner.warning") == 2
        assert browser.execute_script("return document.documentElement.scrollWidth") <= 360


def test_it_shows_the_register_as_text_with_incidents_grouped(browser):
    set_width(browser, 360)
    bench = troubled(HTML_ID + "w" * 128)
    with served(bench) as url:
        browser.get(url)
        eventually(lambda: "3 past incidents" in text(browser, "tally"), "the register")
        shown = text(browser, "register")
        for part in ("over, Tue 11:01", f"Gate 1: {HTML_ID}", "2 more of", "since Tue 12:01"):
            assert part in shown
        assert KINDS["devices_silent"].remedy in shown
        assert "Gate 2" not in shown
        assert text(browser, "assumed") == f"and {bench.metric('assumed_kw'):.1f} kW assumed"
        assert "doubted (impossible reading)" in text(browser, "troubled")
        assert text(browser, "past") == "1 problem cleared in the last day"
        for summary in browser.find_elements("css selector", "#register summary, #past > summary"):
            summary.click()
        browser.execute_script("document.getElementById('tally').textContent = ''")
        eventually(lambda: text(browser, "tally"), "the next poll")
        assert f"Gate 3: {HTML_ID}" in text(browser, "register")
        assert HTML_ID in text(browser, "cleared")
        assert count(browser, "main img, main script") == 0
        assert browser.execute_script("return document.documentElement.scrollWidth") <= 360


def test_many_problems_fold_but_never_a_grave_one_that_lasts(browser, monkeypatch):
    grave = [name for name, kind in KINDS.items() if kind.severity == "critical"]
    kinds = [*(name for name in grave if not KINDS[name].after_s), "job_failing", "solver_failing"]
    bench = following()
    monkeypatch.setattr(bench.daemon, "_findings", lambda _: [Finding(k, "why") for k in kinds])
    with served(bench) as url:
        browser.get(url)
        eventually(lambda: count(browser, "#banner.critical"), "a red banner")
        assert count(browser, "#register .problem") == len(kinds) - 2
        assert text(browser, "folded") == "2 more: job failing, solver failing"


def test_it_says_when_the_daemon_is_lost_and_recovers(browser):
    port = free_port()
    with served(following(), port) as url:
        browser.get(url)
        headline_becomes(browser, "Following the signal")
    headline_becomes(browser, "No answer from the daemon")
    assert "12:01:00 EDT" in text(browser, "problems")
    with served(Bench(memory_store()), port):
        headline_becomes(browser, "No device is connected")
        assert text(browser, "problems") == ""
        eventually(lambda: not drawn(browser, "trace"), "an empty trace")
