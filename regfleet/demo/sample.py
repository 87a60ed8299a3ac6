"""The made-up files that docs/tutorial.md practises on."""

from datetime import UTC, date, datetime, timedelta

import numpy as np

from regfleet.demo.broker import nats_config
from regfleet.models.fleet.sessions import Pattern
from regfleet.models.market.generator import generate_frequency, generate_signal
from regfleet.models.market.rules import Market
from regfleet.models.market.signal import Signal

BROKER_PORT, HTTP_PORT = 21883, 29410  # not the usual ones, where a real fleet may be

_FIRST_DAY, _DAYS = date(2026, 5, 4), 30  # fixed, so that everyone gets the tutorial's figures
_HOMES = Pattern(
    vehicles=400,
    arrival_hour=18.5,
    arrival_deviation_hours=2.0,
    need_kwh=11.0,
    charger_kw=(7.2, 7.2, 11.0),
)
_PLUGS_IN = 0.75  # the chance, for each driver and night
_SIGNAL_HOURS = 2

_MARKET = """\
# A market for practice. No real one has gates so late or blocks so short.
name = "five-minute"
timezone = "America/New_York"
block_minutes = 5
settlement_minutes = 5
offer_close_minutes = 0
solve_lead_minutes = 3
minimum_kw = 100
step_kw = 100
mileage = "ratio-to-history"

[score]
rule = "error"
sample_s = 10
latency_s = 10
"""
_CHARGERS = """\
# A start for your own --behaviour. As it stands it is the default: one-way home chargers.
message_loss = 0.02
deaf = 0.02             # the share that ignores commands

[[vehicles]]
discharges = false
reports_energy = false  # the car's state of charge is hidden
min_charge_kw = 1.44    # 6 A at 240 V
step_kw = 0.24
min_interval_s = 5      # between commands
delay_s = [2, 6]
ramp_kw_per_s = 1.5
draw = [0.9, 1.0]       # of what it was told
taper_from = 0.98       # state of charge
noise_kw = 0.02
sleeps = 0.01           # the share that does not wake from a long pause
"""
_TARIFF = """\
# A made-up household tariff, as a start for your own. Prices are for a kWh.
currency = "USD"
price = 0.20
export_price = "net"  # net metering, without which regulation seldom pays for a battery

[[periods]]
hours = "00:00-06:00"
price = 0.14

[[periods]]
hours = "16:00-21:00"
days = "mon-fri"
price = 0.32
"""
_SETTINGS = f"""\
# The daemon's settings, for practice. Paths start from this file's folder.
broker = "mqtt://127.0.0.1:{BROKER_PORT}"
practice = true  # as --practice does: built-in prices, against which it clears its own offers
market = "market.toml"
tariff = "tariff.toml"
state_dir = "state"
offers_dir = "offers"

[bidding]
price_floor = 5  # for a MW and an hour: no step is offered for less

[drivers]
revenue_share = 0.5  # their part of the regulation pay

[http]
host = "127.0.0.1"
port = {HTTP_PORT}
"""

# To be run in the files' folder.
COMMANDS = (
    "regfleet inspect sessions.csv",
    "regfleet backtest --sessions sessions.csv --tariff tariff.toml --start 2026-06-01 --days 1",
)


def sample_files() -> dict[str, tuple[str, str]]:
    """By name: what each file is, and its text."""
    signal, hz = generate_signal("rega", _SIGNAL_HOURS, 0), generate_frequency(50, _SIGNAL_HOURS, 0)
    return {
        "sessions.csv": (f"{_DAYS} days of {_HOMES.vehicles} made-up home chargers", _sessions()),
        "tariff.toml": ("what those homes pay for energy, by time of use", _TARIFF),
        "chargers.toml": ("how such chargers fall short of ideal ones, to edit", _CHARGERS),
        "signal.csv": (
            f"{_SIGNAL_HOURS} hours of generated regulation signal",
            _table("signal", signal),
        ),
        "frequency.csv": ("as much generated frequency, for reserves", _table("frequency_hz", hz)),
        "market.toml": ("a practice market, with five-minute blocks", _MARKET),
        "broker.conf": ("a broker that only this machine can reach", nats_config(BROKER_PORT)),
        "regfleet.toml": ("the daemon's settings", _SETTINGS),
    }


def _sessions() -> str:
    zone, rng = Market().zone, np.random.default_rng(0)
    rows = []
    for number in range(_DAYS):
        day = _HOMES.draw(_FIRST_DAY + timedelta(number), zone, seed=0, efficiency=1.0)
        day = day.take(rng.random(len(day)) < _PLUGS_IN)
        could_kwh = day.max_charge_kw * (day.departure - day.arrival) / 3600
        energy_kwh = np.minimum(day.energy_kwh, 0.9 * could_kwh)
        for row in np.argsort(day.arrival):
            plug_in, unplug = (
                datetime.fromtimestamp(ts[row], zone).isoformat(" ", "minutes")
                for ts in (day.arrival, day.departure)
            )
            rows.append(
                f"home-{day.driver[row] + 1:03.0f},{plug_in},{unplug},{energy_kwh[row]:.2f},"
                f"{day.max_charge_kw[row]:g}"
            )
    return "\n".join(["User ID,Plug in,Unplug,Energy (kWh),Max power (kW)", *rows, ""])


def _table(name: str, signal: Signal) -> str:
    rows = (
        f"{datetime.fromtimestamp(ts, UTC):%Y-%m-%dT%H:%M:%SZ},{value:.4f}"
        for ts, value in zip(Market().instant(_FIRST_DAY) + signal.ts, signal.value, strict=True)
    )
    return "\n".join([f"time,{name}", *rows, ""])
