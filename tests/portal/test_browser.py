"""The driver's page in Chromium, at a phone's width."""

import pytest
from selenium.webdriver.common.by import By
from selenium.webdriver.support.select import Select

from tests.support.bench import NOON
from tests.support.depot import car
from tests.support.page import HTML_ID, chromium, count, set_width, text
from tests.support.peer import eventually
from tests.support.portal import portal


@pytest.fixture(scope="module")
def browser():
    with chromium() as started:
        set_width(started, 320)
        yield started


def tap(browser, words):
    browser.execute_script("window.old = true")
    browser.find_element(By.XPATH, f"//*[self::button or self::a][.='{words}']").click()
    eventually(
        lambda: browser.execute_script("return !window.old && document.readyState == 'complete'")
    )
    assert browser.execute_script("return document.documentElement.scrollWidth") <= 320


def fill(browser, name, value):
    browser.execute_script(
        "arguments[0].value = arguments[1]", browser.find_element(By.NAME, name), value
    )


def test_a_driver_charges_now_sets_a_time_and_keeps_a_week(browser, rig, depot):
    browser.get(rig.link("g/al"))
    for said in ("Not charging", "time to spare", "Ready by 20:00 today"):
        assert said in text(browser, "stays")
    assert "This month, in practice" in text(browser, "month")
    tap(browser, "Charge now")
    assert text(browser, "notice") == "Saved."
    browser.refresh()
    assert count(browser, "#notice") == 0
    depot.run(4)
    assert depot.power_kw == {"x": 11, "y": 0}
    tap(browser, "Refresh")
    for said in ("Charging 11.0 kW", "Ready at about 13:00 today", "an estimate"):
        assert said in text(browser, "stays")
    tap(browser, "Go back to smart charging")
    Select(browser.find_element(By.NAME, "date")).select_by_visible_text("Tomorrow")
    fill(browser, "time", "06:15")
    tap(browser, "Set leaving time")
    assert "Ready by 06:15 tomorrow" in text(browser, "stays")
    fill(browser, "day1", "17:30")
    tap(browser, "Save my week")
    assert browser.find_element(By.NAME, "day1").get_attribute("value") == "17:30"
    tap(browser, "Use my usual time")
    assert "Ready by 17:30 today" in text(browser, "stays")
    tap(browser, "Clear my week")
    assert "Ready by 20:00 today" in text(browser, "stays")
    assert browser.get_log("browser") == []


def test_it_says_when_a_press_did_not_take(browser, rig, depot):
    browser.get(link := rig.link("g/al"))
    rig.wire.loses = lambda payload: b"charge_now" in payload
    tap(browser, "Charge now")
    assert "did not confirm" in text(browser, "notice")
    rig.wire.loses, rig.wire.connected = lambda _: False, False
    tap(browser, "Charge now")
    assert "Nothing was changed" in text(browser, "notice")
    assert "cannot reach" in text(browser, "trouble")
    rig.wire.connected = True
    browser.get(link)
    depot.list([car("x", NOON + 2, driver="cy")])
    tap(browser, "Charge now")
    assert "session has ended" in text(browser, "notice")
    assert "Not plugged in" in text(browser, "stays")
    assert depot.bench.daemon.status().commands == ()


def test_names_stay_text(browser, depot, tmp_path):
    depot.list([car(HTML_ID, NOON, driver="al")])
    with portal(depot, tmp_path, f"</title>{HTML_ID}") as rig:
        browser.get(f"{rig.link('g/al')}?said=<img>")
        tap(browser, "Charge now")
    assert browser.title == text(browser, "operator") == f"</title>{HTML_ID}"
    assert HTML_ID in text(browser, "stays")
    assert count(browser, "img, script") == 0
