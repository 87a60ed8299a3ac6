"""Bills from ticks, against sums worked by hand."""

from datetime import date

import numpy as np
import pytest

from regfleet.controllers.dispatch.sites.table import Terms
from regfleet.models.fleet.tariffs import WHOLESALE, Tariffs
from regfleet.models.market.settlement import priced
from tests.support.core import HOUR, MARKET, MIDNIGHT, aggregator, connect, flat_prices, report
from tests.support.tariffs import NIGHT, tariff

STEP_S = 100.0


def billed(text, hours, meter_kw, start=MIDNIGHT, prices=None):
    """The blocks of a site with no device, whose meter shows `meter_kw(hour)`."""
    agg = aggregator(start, prices=prices, tariffs=Tariffs(tariff(text)), strategy="on-arrival")
    agg.fleet.sites.describe(start, [Terms(7, metered=True)])
    blocks = []
    for now in np.arange(start, start + hours * HOUR + 1, STEP_S).tolist():
        agg.fleet.sites.hear(now, 0, meter_kw((now - start - 1) / HOUR))
        blocks += agg.tick(now, None).settled
    return blocks + agg.finish(now)


def total(blocks):
    return sum(block.energy_money for block in blocks)


def test_each_kwh_has_the_price_of_its_own_time():
    assert total(billed(NIGHT, 8, lambda _: 2)) == pytest.approx(6 * 2 * 0.1 + 2 * 2 * 0.4)


@pytest.mark.parametrize(
    ("export", "earned"), [("0", 0), ("0.05", 0.15), ('"net"', 0.9), ('"spot"', 0.06)]
)
def test_an_export_earns_its_own_price(export, earned):
    prices = flat_prices(energy_da=20, energy_rt=500)
    text = f"price = 0.3\nexport_price = {export}"
    blocks = billed(text, 2, lambda hour: 3 if hour < 1 else -3, prices=prices)
    assert total(blocks) == pytest.approx(0.9 - earned)


def test_spot_with_fees_and_vat_is_settled_again_when_its_price_is_corrected():
    """Radius at six on a February evening: 1.25 * (0.60 + 0.8788 + 0.123)."""
    text = "spot = true\nvat = 0.25\nprice = 1.0018"
    (block,) = billed(text, 1, lambda _: 1, prices=flat_prices(energy_da=100))
    assert priced(block, flat_prices(energy_da=600), MARKET).energy_money == pytest.approx(2.00225)


def test_a_demand_charge_is_on_the_highest_mean_and_not_on_a_spike():
    def meter_kw(hour):
        return 400 if 0.5 <= hour < 0.5 + 300 / HOUR else 100

    text = "price = 0\n[[demand]]\nprice = 15\nminutes = 30"
    assert total(billed(text, 3, meter_kw)) == pytest.approx(15 * (100 + 300 / 6))


def test_the_mean_of_three_peaks_takes_one_from_each_day():
    """Göteborg's 49 a kW, on daily peaks of 9, 8 and 7."""
    peaks_kw = {3: 9, 5: 8.5, 24 + 3: 2, 48 + 3: 7, 72 + 3: 8}
    text = "price = 0\n[[demand]]\nprice = 49\nminutes = 60\npeaks = 3"
    assert total(billed(text, 77, lambda hour: peaks_kw.get(int(hour), 1))) == pytest.approx(392)


def test_only_its_own_hours_count_for_a_charge_and_each_month_begins_anew():
    text = 'price = 0\n[[demand]]\nprice = 10\nminutes = 15\nhours = "23:00-01:00"'
    start = MARKET.instant(date(2026, 7, 1)) - 2 * HOUR
    blocks = billed(text, 4, lambda hour: [90, 5, 3, 80][int(hour)], start)
    assert [block.energy_money for block in blocks] == pytest.approx([0, 50, 30, 0])


def test_a_fleet_can_mix_a_tariff_with_wholesale():
    tariffs = Tariffs(WHOLESALE, {"night": tariff(NIGHT)})
    agg = aggregator(MIDNIGHT, prices=flat_prices(energy_rt=50), tariffs=tariffs)
    connect(agg, MIDNIGHT, [20, 20], tariff=[0, 1])
    blocks = []
    for now in np.arange(MIDNIGHT, MIDNIGHT + HOUR + 1, STEP_S).tolist():
        report(agg, now, [2, 3], 20)
        blocks += agg.tick(now, None).settled
    assert total(blocks + agg.finish(now)) == pytest.approx(2 * 0.05 + 3 * 0.1)
