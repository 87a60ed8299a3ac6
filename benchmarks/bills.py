"""A year's bills beside those of NREL's PySAM: `python -m benchmarks.bills URDB_FILE...`.

Each record is billed on a site with a changing load and solar, a quarter of an hour at a time, by
the code that bills each tick. PySAM's year begins on a Monday and has no clock changes, as 2018
in UTC.
"""

import argparse
import json
from datetime import UTC, datetime
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
from PySAM import Utilityrate5, UtilityRateTools

from regfleet.controllers.accounting.bills import add_to_bills
from regfleet.controllers.dispatch.fleet import Fleet
from regfleet.controllers.dispatch.sites.table import Terms
from regfleet.controllers.settings import Settings
from regfleet.models.arrays import Floats
from regfleet.models.fleet.tariffs import Tariff, Tariffs
from regfleet.readers.tariffs import read_tariff_file

STEP_H = 0.25
TS = datetime(2018, 1, 1, tzinfo=UTC).timestamp() + np.arange(0, 8760, STEP_H) * 3600
NET_METERING, NET_BILLING = 1, 2  # PySAM's numbers for credits in money


def ours(tariff: Tariff, net_kw: Floats) -> Floats:
    fleet, months = Fleet(Settings(), Tariffs(tariff)), np.zeros(12)
    sites, rates = fleet.sites, fleet.rates
    sites.describe(TS[0], [Terms(1, metered=True)])
    sites.peaks.advance(TS[0])
    rates.billed = True
    for ts, kw, month, prices in zip(
        TS, net_kw, tariff.places(TS)[0], tariff.prices(TS).T, strict=True
    ):
        sites.table.other_kw, (rates.per_kwh, rates.export_per_kwh) = kw, prices
        months[month] += add_to_bills(fleet.slots.rows, sites.table.rows, rates.rows, STEP_H, 0)[1]
        months[month] += sites.peaks.advance(ts + 3600 * STEP_H) or 0.0
    return np.maximum(months + tariff.fixed_per_month, tariff.minimum_per_month)


def theirs(record: dict[str, object], load_kw: Floats, solar_kw: Floats) -> Floats:
    model = Utilityrate5.new()
    model.ElectricityRates.assign(UtilityRateTools.URDBv8_to_ElectricityRates(record))
    netted = record.get("dgrules") == "Net Metering"
    model.ElectricityRates.ur_metering_option = NET_METERING if netted else NET_BILLING
    model.ElectricityRates.rate_escalation = [0]
    model.Lifetime.assign(
        {"analysis_period": 1, "inflation_rate": 0, "system_use_lifetime_output": 0}
    )
    model.SystemOutput.assign({"gen": solar_kw.tolist(), "degradation": [0]})
    model.Load.load = load_kw.tolist()
    model.execute()
    return np.array(model.Outputs.year1_monthly_utility_bill_w_sys)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", type=Path, nargs="+")
    rng, hour = np.random.default_rng(0), TS / 3600 % 24
    load_kw = rng.uniform(100, 400, len(TS)) + 300 * (abs(hour - 13) < 5)
    solar_kw = 900 * np.maximum(np.cos((hour - 12) / 4), 0) * rng.random(len(TS))
    worst = 0.0
    for path in parser.parse_args().files:
        tariff = read_tariff_file(path, ZoneInfo("UTC"), "USD").data
        record = json.loads(path.read_text())
        expected = theirs(record.get("items", [record])[0], load_kw, solar_kw)
        found = ours(tariff, load_kw - solar_kw)
        worst = max(worst, gap := float(np.abs(found - expected).max()))
        print(
            f"{path.name}: {found.sum():,.2f} a year, and {expected.sum():,.2f} by PySAM;"
            f" the worst month differs by {gap:.4f}"
        )
    return int(worst >= 0.005)


if __name__ == "__main__":
    raise SystemExit(main())
