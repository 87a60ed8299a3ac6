"""We need a meter value every few seconds, and billing gets them at its own interval."""

import math
import time

from regfleet.gateways.ocpp.wire.fields import Payload, instant, records
from regfleet.gateways.ocpp.wire.frames import Call, dig

TRIGGERED_S = 10.0  # after billing asks for a message, nothing is thinned for this long
_JITTER_S = 0.5
_MAX_METERS = 256


class Thinning:
    def __init__(self) -> None:
        self._passed: dict[str, float] = {}  # by the charger's stamps, since it may be replaying
        self._triggered = -math.inf

    def trigger(self) -> None:
        self._triggered = time.monotonic()

    def passes(self, call: Call, interval_s: int | None) -> bool:
        """For a routine message."""
        if interval_s is None or time.monotonic() - self._triggered < TRIGGERED_S:
            return True
        payload = call.payload
        meter = dig(payload, "transactionInfo", "transactionId") or [
            payload.get(key) for key in ("connectorId", "evseId", "transactionId")
        ]
        stamped = instant([payload, *records(payload.get("meterValue"))][-1].get("timestamp"))
        elapsed_s = stamped - self._passed.get(str(meter), -math.inf)
        if interval_s == 0 or 0 <= elapsed_s < interval_s - _JITTER_S:
            return False
        if len(self._passed) >= _MAX_METERS:
            self._passed.clear()
        self._passed[str(meter)] = stamped
        return True


def routine(call: Call) -> bool:
    """Whether it holds nothing but periodic or polled samples, which the next ones make good."""
    payload = call.payload
    if call.action == "TransactionEvent":
        periodic = payload.get("triggerReason") in ("MeterValuePeriodic", "Trigger")
        if not periodic or payload.get("eventType") != "Updated" or "idToken" in payload:
            return False
    elif call.action != "MeterValues":
        return False
    entries = records(payload.get("meterValue"))
    return all(_plain(sample) for entry in entries for sample in records(entry.get("sampledValue")))


def _plain(sample: Payload) -> bool:
    signed = "signedMeterValue" in sample or sample.get("format") == "SignedData"
    # An interval's energy is not made good by the next one, as a register's is.
    partial = str(sample.get("measurand")).endswith(".Interval")
    return sample.get("context") in (None, "Sample.Periodic", "Trigger") and not (signed or partial)
