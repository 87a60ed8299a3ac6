"""An hour of perfect regulation on a bench, at a tick a minute."""

from regfleet.controllers.settings import Control
from regfleet.daemon.host.config import SignalConfig
from tests.support.bench import NOON, Bench
from tests.support.core import market_with
from tests.support.prices import steady_prices

EUROS = market_with(name="euros", currency="EUR", block_minutes=240)
SLOW = {
    "control": Control(feedback=False, silent_after_s=100, setpoint_ttl_s=100),
    "signal": SignalConfig(period_s=60),
}


def earn_an_hour(bench, hours=1):
    """10 kW from noon to one, on a bench with the `SLOW` settings."""
    bench.plug_in("a", "1", "2")
    span = {"start": NOON, "end": NOON + 3600 * hours}
    bench.send("award", span | {"baseline_kw": 0, "up_kw": 10, "down_kw": 10})
    for minute in range(60 * hours + 1):
        bench.now = NOON + 60 * minute
        bench.send("signal", {"ts": bench.now, "value": 0.5})
        bench.report("a", bench.setpoints("a"))


def earned_euros(store):
    """A block of four hours, at 30 euros for a MW and an hour."""
    known = steady_prices(energy_da=40, energy_rt=40, capability=30, performance=0)
    bench = Bench(store, rules=EUROS, known=known, **SLOW)
    earn_an_hour(bench, hours=4)
    bench.flush()
    return bench
