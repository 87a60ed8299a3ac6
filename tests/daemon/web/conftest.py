import pytest

from tests.support.page import chromium, set_width


@pytest.fixture(scope="package")
def driver():
    with chromium() as started:
        yield started


@pytest.fixture
def browser(driver):
    driver.get("about:blank")
    driver.get_log("browser")
    set_width(driver, 1200)
    return driver
