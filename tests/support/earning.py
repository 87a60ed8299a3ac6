"""An hour of perfect regulation on a bench, at a tick a minute."""

from regfleet.controllers.settings import Control
from regfleet.daemon.host.config import SignalConfig
from tests.support.bench import NOON

SLOW = {
    "control": Control(feedback=False, silent_after_s=100, setpoint_ttl_s=100),
    "signal": SignalConfig(period_s=60),
}


def earn_an_hour(bench):
    """10 kW from noon to one, on a bench with the `SLOW` settings."""
    bench.plug_in("a", "1", "2")
    span = {"start": NOON, "end": NOON + 3600}
    bench.send("award", span | {"baseline_kw": 0, "up_kw": 10, "down_kw": 10})
    for minute in range(61):
        bench.now = NOON + 60 * minute
        bench.send("signal", {"ts": bench.now, "value": 0.5})
        bench.report("a", bench.setpoints("a"))
