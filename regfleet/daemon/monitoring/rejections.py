"""Refused messages: counted, logged sparingly, and a problem while they keep coming."""

from collections.abc import Callable, Iterator

import structlog

from regfleet.daemon.monitoring.metrics import Metrics
from regfleet.daemon.monitoring.problems import Finding
from regfleet.protocol import MessageError, Reason

LOG_EVERY_S = 60.0  # for each reason
LASTING_S = 30.0
# The first two come of a sound sender's timing too. The others are problems of other kinds.
_NO_PROBLEM = ("out_of_order", "unknown_device", "bad_device", "bad_reading")

log = structlog.get_logger()


class Rejections:
    def __init__(self, metrics: Metrics, clock: Callable[[], float]) -> None:
        self._metrics, self._clock = metrics, clock
        self._logged: dict[Reason, float] = {}
        self._last: dict[Reason, tuple[float, str, str]] = {}  # when, whose, and why

    def add(self, error: MessageError, source: str) -> None:
        self._metrics.rejected.labels(error.reason).inc()
        now, source, cause = self._clock(), source[:300], str(error)[:300]
        self._last[error.reason] = now, source, cause
        if now - self._logged.get(error.reason, -LOG_EVERY_S) >= LOG_EVERY_S:
            self._logged[error.reason] = now
            log.warning("message_rejected", reason=error.reason, source=source, cause=cause)

    def findings(self, now: float) -> Iterator[Finding]:
        for reason, (at, source, cause) in self._last.items():
            if reason not in _NO_PROBLEM and now - at < LASTING_S:
                text = f"a message on {source} was refused ({reason}): {cause}"
                yield Finding("messages_refused", text, reason)
