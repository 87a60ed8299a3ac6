"""The plan, a past day and the devices in headless Chromium, at desktop and phone width."""

import re
from datetime import datetime

import pytest
from selenium.webdriver import ActionChains

from regfleet.models.fleet.tariffs import Tariffs
from regfleet.models.market.rules import Market
from tests.support.bench import Bench, FullDisk, battery
from tests.support.cars import car
from tests.support.page import (
    HTML_ID,
    a_day_later,
    count,
    drawn,
    nordic,
    operate,
    selling,
    served,
    set_width,
    shared_store,
    text,
    with_sites,
)
from tests.support.peer import eventually
from tests.support.tariffs import DEPOT, tariff

HTML_GATEWAY = '<img src=x onerror="window.ran=1">&lt;?'


@pytest.fixture(params=[1200, 360])
def page(request, browser):
    set_width(browser, request.param)
    return browser


def shows(page, id_, part):
    """As text, and with nothing beyond the edge of the screen."""
    found = page.find_element("id", id_)  # which keeps its last text while it is hidden
    eventually(lambda: found.is_displayed() and part in text(page, id_), f"{part!r} in {id_}")
    assert page.execute_script("return document.documentElement.scrollWidth <= innerWidth")
    assert page.execute_script("return window.ran") is None
    assert count(page, "body img:not(h1 img), body script") == 0


def click(page, words):
    page.execute_script(
        "[...document.links].find((a) => a.offsetParent && a.textContent === arguments[0]).click()",
        words,
    )


def test_an_id_keeps_its_case_a_day_ends_at_24_and_a_standby_shows_no_figures(browser):
    bench = selling()
    operate(bench, "device", device=(label := bench.daemon.device_table.labels[0]), clear=True)
    with served(bench) as url:
        browser.get(url)
        shows(browser, "commands", f"{label} follows")
        click(browser, "Plan")
        shows(browser, "tomorrow-blocks", "24:00")
        bench.daemon.standby = True
        shows(browser, "banner", "Standing by")
        assert not browser.find_element("id", "tomorrow-blocks").is_displayed()


def test_the_plan_and_a_pause(page):
    bench = selling()
    operate(bench, "pause", reason=HTML_ID + "w" * 100, minutes=90)
    with served(bench) as url:
        page.get(url)
        shows(page, "pause", f"Reason: {HTML_ID}")
        shows(page, "pause", "until Tue 13:30")
        shows(page, "commands", HTML_ID)
        shows(page, "standing", "Planned")
        shows(page, "baseline", "Not followed while paused")
        click(page, "Plan")
        shows(page, "gates", "Hour-ahead for Tue 14:00, opens Tue 13:00, closes Tue 13:10")
        shows(page, "plan-prices", "built-in prices: energy, regulation capability")
        shows(page, "tomorrow-blocks", "Fewer devices were expected")
        shows(page, "tomorrow-title", "Tomorrow, Wednesday, June 11")
        shows(page, "pause", "Paused since")
        assert "awarded" not in text(page, "today-blocks").lower()
        assert drawn(page, "today-chart")["offered"] == 1
        assert page.get_log("browser") == []


def test_short_blocks_on_the_day_that_an_hour_comes_twice(page):
    market = Market(block_minutes=5, settlement_minutes=5)
    bench = selling(now=datetime(2025, 11, 1, 12, tzinfo=market.zone).timestamp(), rules=market)
    with served(bench) as url:
        page.get(f"{url}/#plan")
        shows(page, "tomorrow-title", "November 2, 25 hours")
        shows(page, "tomorrow-blocks", "00:00 EDT–23:55 EST")  # noqa: RUF001
        assert drawn(page, "tomorrow-chart")["offered"] == 300
        assert count(page, "#tomorrow-blocks tbody tr") == 2


def test_a_past_day_by_link_and_by_picker(page):
    with served(a_day_later(HTML_ID)) as url:
        page.get(f"{url}/#day?date=2025-06-10")
        shows(page, "day-stays", f"homes/{HTML_ID}")
        shows(page, "day-stays", "about 7.0 kWh")
        shows(page, "day-prices", "built-in prices")
        shows(page, "day-blocks", "The market awarded less than was offered.")
        page.execute_script(
            "const input = document.getElementById('date');"
            "input.value = '2025-05-01'; input.dispatchEvent(new Event('change'))"
        )
        shows(page, "day-title", "Thursday, May 1")
        assert (page.current_url, text(page, "day-prices")) == (f"{url}/#day?date=2025-05-01", "")
        click(page, "Later ›")  # noqa: RUF001
        shows(page, "day-title", "Friday, May 2")
        page.get(f"{url}/#day?date=<b>")
        shows(page, "refusal", "expected a day such as 2025-06-11, got '<b>'")
        assert not page.find_element("id", "day-pay").is_displayed()


def test_a_device_is_found_and_explained(page):
    bench, label = selling(), f"{HTML_GATEWAY}/{HTML_ID}"
    bench.plug_in("many", *map(str, range(70)))
    bench.send(f"gw/{HTML_GATEWAY}/devices", {"devices": [car(HTML_ID, bench.now)]})
    bench.send(f"gw/{HTML_GATEWAY}/telemetry", {"ids": [HTML_ID], "power_kw": [7]})
    bench.signal(0)
    operate(bench, "device", device=label, charge_now=True)
    bench.signal(0)
    with served(bench) as url:
        page.get(f"{url}/#devices")
        shows(page, "matching", "50 of 73 devices")
        click(page, "Next ›")  # noqa: RUF001
        shows(page, "listed", label)
        page.find_element("id", "search").send_keys("</TD>&")
        shows(page, "matching", "1 found among 73")
        click(page, label)
        shows(page, "label", label)
        shows(page, "why", "It was told to charge now.")
        shows(page, "override", "Overridden: charge now")
        assert text(page, "facts").count(", estimated") == 2
        page.back()
        shows(page, "matching", "1 found among 73")
        assert page.get_log("browser") == []
        page.get(f"{url}/#device?label=gone/<i>")
        shows(page, "refusal", "No device 'gone/<i>' is connected.")


def refreshed(page, bench):
    """Once the page has caught up with the bench's clock."""
    shows(page, "context", datetime.fromtimestamp(bench.now, Market().zone).strftime("%T"))


def test_focus_and_a_click_outlast_figures_that_change_and_rows_that_move(browser):
    bench = selling()
    with served(bench) as url:
        browser.get(f"{url}/#devices")
        shows(browser, "listed", "a/2")
        link = browser.find_element("link text", "a/2")
        ActionChains(browser, duration=0).click_and_hold(link).perform()
        bench.send("gw/a/devices", {"devices": [battery(id_) for id_ in "321"]})
        bench.report("a", {"1": 1.5, "2": 2.5, "3": 3.5})
        shows(browser, "listed", "3.5 kW")
        assert [line[:3] for line in text(browser, "listed").splitlines()] == ["a/3", "a/2", "a/1"]
        assert "2.5 kW" in text(browser, "listed")
        assert browser.switch_to.active_element == link
        ActionChains(browser, duration=0).release().perform()
        shows(browser, "label", "a/2")


def test_a_date_is_typed_slowly_while_the_page_refreshes(browser):
    bench = Bench(shared_store(), datetime(2025, 12, 30, 12, tzinfo=Market().zone).timestamp())
    with served(bench) as url:
        browser.get(f"{url}/#day?date=2025-06-10")
        shows(browser, "day-title", "June 10")
        browser.find_element("id", "date").send_keys("122")
        shows(browser, "day-title", "December 2")
        bench.now += 2
        refreshed(browser, bench)
        ActionChains(browser).send_keys("5").perform()
        shows(browser, "day-title", "December 25")


def test_the_day_opens_on_today_comes_back_after_an_outage_and_keeps_up(browser):
    disk = FullDisk(shared_store())
    bench = selling(disk)
    with served(bench) as url:
        disk.full = True
        browser.get(f"{url}/#day")
        shows(browser, "refusal", "The store cannot be read. Trying again.")
        disk.full = False
        shows(browser, "day-title", "Tuesday, June 10")
        bench.now += 60
        operate(bench, "pause", reason="a storm")
        shows(browser, "day-commands", "a storm")
    shows(browser, "problems", "The daemon cannot be reached. Trying again.")


def test_a_lone_charger_with_a_peak_of_its_own_is_listed_as_a_site(browser):
    bench = Bench(shared_store(), tariffs=Tariffs(tariff(DEPOT)))
    bench.send("gw/g/devices", {"devices": [car("lone", bench.now), battery("other")]})
    with served(bench) as url:
        browser.get(f"{url}/#sites")
        shows(browser, "site-matching", "2 sites")
        click(browser, "g/lone")
        shows(browser, "matching", "1 found among 2")


def test_sites_lead_to_their_devices_and_a_firm_departure_warns(page):
    bench = with_sites()
    operate(bench, "device", device="g/car", departure=bench.now + 3600)
    with served(bench) as url:
        page.get(f"{url}/#sites")
        shows(page, "tariffs", "night\t1\t$0.110")
        shows(page, "sites", "over limit")
        assert text(page, "sites").startswith("g/depot-14")
        page.find_element("id", "site-search").send_keys("muller")
        shows(page, "site-matching", "1 found among 2")
        click(page, "g/Müller")
        shows(page, "matching", "1 found among 2")
        click(page, "g/car")
        shows(page, "lacking", "It will leave at least 22.9 kWh short")  # 29.9 less 7
        shows(page, "facts", "Still wants\tabout 29.9 kWh")
        shows(page, "facts", "Leaves\tTue 13:00\n")
        shows(page, "facts", "The driver stated\tleaves Tue 20:00, needs 30.0 kWh")
        shows(page, "facts", "Driver\tg/Åsa\n")
        page.get(f"{url}/#devices?q=g/asa")
        shows(page, "matching", "1 found among 2")
        shows(page, "listed", "g/car")
        assert page.get_log("browser") == []


def test_reserves_show_both_auctions_and_never_a_score(page):
    with served(nordic()) as url:
        page.get(url)
        shown = page.find_element("tag name", "body")
        for view, id_, part in (
            ("Now", "products", "fcr-n\t10\t10\t€20.00\t10"),
            ("Plan", "today-blocks", "First auction: fcr-n 10 kW at €12.50"),
            ("Past days", "day-blocks", "Second auction: fcr-d-up 5 kW at €3.00"),
        ):
            click(page, view)
            shows(page, id_, part)
            assert not re.search(r"Score|scored|Day-ahead|Regulation|\$", shown.text)
        shows(page, "day-blocks", "0% of fcr-n was there. For 5")
        shows(page, "day-blocks", "15 / 10")
        shows(page, "day-score", "0%")
        assert page.get_log("browser") == []
