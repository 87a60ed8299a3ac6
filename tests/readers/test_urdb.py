"""Records of the Utility Rate Database."""

import json
from pathlib import Path

import numpy as np
import pytest

from regfleet.errors import InputError
from regfleet.models.market.rules import Market
from regfleet.readers.tariffs import read_tariff

HOMES = Path(__file__).parents[3] / "shared" / "data" / "homes"
UTC_MARKET = Market(timezone="UTC")
AFTERNOONS, NEVER = [[0] * 12 + [1] * 6 + [0] * 6] * 12, [[0] * 24] * 12
RECORD = {
    "energyratestructure": [[{"rate": 0.1, "adj": 0.02}], [{"rate": 0.3, "sell": 0.07}]],
    "energyweekdayschedule": AFTERNOONS,
    "energyweekendschedule": NEVER,
    "demandratestructure": [[{"rate": 0}], [{"rate": 9, "adj": 1}]],
    "demandweekdayschedule": NEVER[:6] + AFTERNOONS[:6],
    "demandweekendschedule": NEVER,
    "flatdemandstructure": [[{"rate": 4}], [{"rate": 6}]],
    "flatdemandmonths": [0] * 11 + [1],
    "demandwindow": 30,
    "fixedchargefirstmeter": 1.2,
    "fixedchargeunits": "$/day",
    "mincharge": 50,
}
TIERS = [[{"rate": 0.1, "max": 500}, {"rate": 0.2}]] * 2


@pytest.fixture
def read(write):
    def record(market=UTC_MARKET, **keys):
        return read_tariff(write(json.dumps({"items": [RECORD | keys]})), market)

    return record


def test_a_record(read):
    found = read()
    tariff, noon = found.data, 144
    assert tariff.per_kwh[0, [4, 4, 5], [noon - 1, noon, noon]] == pytest.approx([0.12, 0.3, 0.12])
    assert tariff.export_per_kwh[0, 0, [0, noon]].tolist() == [0, 0.07]
    timed, flat = tariff.demand
    assert (timed.per_kw.tolist(), timed.counts.sum()) == ([0] * 6 + [10] * 6, 6 * 5 * 72)
    assert (flat.per_kw.tolist(), flat.minutes) == ([4] * 11 + [6], 30)
    assert (tariff.fixed_per_month, tariff.minimum_per_month) == (pytest.approx(36.5), 50)
    assert not found.warnings


def test_net_metering_credits_the_fuel_adjustment_too(read):
    tariff = read(dgRules="Net Metering", fueladjustmentsmonthly=[0.01] + [0] * 11).data
    assert tariff.export_per_kwh[:2, 0, 0] == pytest.approx([0.13, 0.12])


def test_the_bulk_downloads_spelling_in_utf_16(write):
    record = {
        "energyRateStrux": [{"energyRateTiers": [{"rate": r, "unit": "kWh"}]} for r in (0.1, 0.2)],
        "energyWeekdaySched": AFTERNOONS,
        "energyWeekendSched": NEVER,
        "flatDemandStrux": [{"flatDemandTiers": [{"rate": 5}]}],
        "flatDemandUnits": "kW",
    }
    found = read_tariff(write(json.dumps(record, indent=1), encoding="utf-16"), UTC_MARKET)
    assert (found.data.per_kwh.max(), found.data.demand[0].minutes) == (0.2, 15)
    assert "exports earn nothing" in found.warnings[0]
    assert "no demandwindow" in found.warnings[1]


@pytest.mark.parametrize(
    ("key", "value", "cause"),
    [
        ("energyratestructure", TIERS, "tiers"),
        ("demandratestructure", TIERS, "tiers"),
        ("flatdemandstructure", [[{"rate": 4, "max": 50}]] * 2, "tiers"),
        ("flatdemandstructure", [[{"rate": -4}]] * 2, "negative"),
        ("demandRatchetPercentage", [0.8] * 12, "ratchet"),
        ("lookbackPercent", 0.5, "lookback"),
        ("coincidentRateStrux", [{"coincidentRateTiers": [{"rate": 3}]}], "coincident"),
        ("demandRateUnits", "kVA", "kVA"),
        ("flatDemandUnits", "hp", "hp"),
        ("flatdemandunit", "kW daily", "daily"),
        ("dgrules", "Buy All Sell All", "Buy All"),
        ("dgrules", "Net Billing Hourly", "Hourly"),
        ("minchargeunits", "$/year", "annual minimum"),
        ("annualmincharge", 100, "annual minimum"),
        ("fixedchargeunits", "$/week", "week"),
        ("demandwindow", 120, "120 minutes"),
        ("energyweekendschedule", None, "missing"),
        ("energyweekendschedule", [[2] * 24] * 12, "period 2"),
        ("energyweekendschedule", [[0] * 23] * 12, "length"),
        ("energyratestructure", [[{"rate": "dear"}]], "float"),
        ("energyratestructure", [], "detail=full"),
    ],
)
def test_what_cannot_be_billed_is_refused_by_name(read, key, value, cause):
    with pytest.raises(InputError, match=cause) as error:
        read(**{key: value})
    assert key.lower()[:13] in str(error.value)


def test_features_that_are_empty_or_change_nothing(read):
    assert not read(
        demandratchetpercentage=[0] * 12,
        lookbackpercent=0,
        lookbackmonths=[False] * 12,
        coincidentratestructure=[[{"rate": 0, "unit": "kVA"}]],
        coincidentrateunit="kVA",
        fueladjustmentsmonthly=[],
        annualmincharge=None,
        mincharge=0,
        minchargeunits="$/year",
        flatdemandstructure=[[{"rate": 4, "max": 50}, {"rate": 4}]] * 2,
    ).warnings


def test_other_files_and_currencies(read, write):
    for text, cause in (
        (json.dumps({"items": [RECORD] * 2}), "several records"),
        ('{"items": []}', "URDB record"),
        ('{"items": [', "not JSON"),
    ):
        with pytest.raises(InputError, match=cause):
            read_tariff(write(text), UTC_MARKET)
    with pytest.raises(InputError, match="in USD, and the market's currency is EUR"):
        read(Market(currency="EUR"))


@pytest.mark.skipif(not HOMES.is_dir(), reason="the real records are not here")
@pytest.mark.parametrize(("name", "bill"), [("dominion_gs3", 21273.49), ("fpl_gsld1", 22727.49)])
def test_a_real_record_gives_the_known_january(name, bill):
    tariff = read_tariff(HOMES / f"urdb_{name}.json", UTC_MARKET).data
    ts = 1514764800 + 3600.0 * np.arange(31 * 24)
    places = _, weekday, step = tariff.places(ts)
    kw = np.where((weekday < 5) & (step >= 8 * 12) & (step < 18 * 12), 600, 200)
    demand = sum(d.per_kw[0] * kw[d.counts[places]].max() for d in tariff.demand)
    total = kw @ tariff.prices(ts)[0] + demand + tariff.fixed_per_month
    assert total == pytest.approx(bill, abs=0.005)
