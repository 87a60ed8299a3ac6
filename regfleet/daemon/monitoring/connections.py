"""What is wrong with the daemon's connections to the broker."""

from collections.abc import Iterator, Mapping

from regfleet.daemon.host.bus import DaemonBus
from regfleet.daemon.host.config import Config
from regfleet.daemon.monitoring.problems import Finding


def findings(
    config: Config, main: DaemonBus, others: Mapping[str, DaemonBus], running_s: float
) -> Iterator[Finding]:
    """`others` are named for what they bring."""
    if not main.connected:
        why = f": {main.failure}" if main.failure else ""
        if why or running_s >= config.warm_up_s:  # and not just starting
            yield Finding("broker_lost", f"not connected to the broker{why}")
        return
    for bus in (main, *others.values()):
        for topic in bus.refused:
            yield Finding("subscription_refused", f"the broker refuses to send {topic}", topic)
    for name, bus in others.items():
        if not bus.connected:
            cause = f"the connection for {name} is down: {bus.failure or 'no answer'}"
            yield Finding("subscription_refused", cause, name)
