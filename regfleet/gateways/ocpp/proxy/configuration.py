"""The charger's settings that both sides care about.

For a meter setting, the charger gets what serves both, and billing is shown what it asked for.
"""

from collections.abc import Awaitable, Callable

from regfleet.gateways.ocpp.proxy.store import Store
from regfleet.gateways.ocpp.wire.fields import Payload, records, whole
from regfleet.gateways.ocpp.wire.frames import Answer, Call, dig

Ask = Callable[[str, Payload], Awaitable[Answer]]

_INTERVALS = ("metervaluesampleinterval", "sampleddatactrlr.txupdatedinterval")
_METER = (*_INTERVALS, "metervaluessampleddata", "sampleddatactrlr.txupdatedmeasurands")
# Each of these would cut the charger off from us, or from our limits.
_OURS = (
    "authorizationkey",
    "securityprofile",
    "securityctrlr.basicauthpassword",
    "securityctrlr.identity",
    "ocppcommctrlr.networkconfigurationpriority",
    "smartchargingctrlr.enabled",
    "sampleddatactrlr.enabled",
)
_TAKEN = ("Accepted", "RebootRequired")


class Configuration:
    def __init__(self, store: Store, station: str) -> None:
        self._billings = store.shelf(station, "settings", str)

    @property
    def interval_s(self) -> int | None:
        """At which billing expects meter values, if that is known."""
        known = [whole(value) for name, value in self._billings.items() if name in _INTERVALS]
        return known[-1] if known else None

    def learn(self, answer: Answer) -> None:
        """Until billing sets a value, it expects the one that the charger had before we came."""
        for item, field in _values(answer.payload):
            if _name(item) in _METER:
                self._billings.setdefault(_name(item), str(item[field]))

    def as_billing_set(self, answer: Answer) -> Answer:
        self.learn(answer)
        for item, field in _values(answer.payload):
            item[field] = self._billings.get(_name(item), item[field])
        return answer

    def serving_both(self, call: Call) -> Call:
        """One of our own calls, which must not take away what billing asked for."""
        for item, field in _changes(call):
            if (billings := self._billings.get(name := _name(item))) is not None:
                item[field] = _merged(name, str(item.get(field)), billings)
        return call

    async def change(self, call: Call, ask: Ask) -> Answer:
        """Billing's ChangeConfiguration or SetVariables."""
        changes = _changes(call)
        if not any(_name(item) in _METER + _OURS for item, _ in changes):
            return await ask(call.action, call.payload)
        results = [await self._change(item, field, ask) for item, field in changes]
        if call.action == "ChangeConfiguration":
            return Answer({"status": results[0]})
        answers = [
            _address(item) | {"attributeStatus": status}
            for (item, _), status in zip(changes, results, strict=True)
        ]
        return Answer({"setVariableResult": answers})

    async def _change(self, item: Payload, field: str, ask: Ask) -> str:
        name, wanted = _name(item), str(item.get(field))
        if name not in _METER + _OURS:
            return await _write(item, ask)
        present = await _read(item, ask)
        if name in _OURS:
            return "Accepted" if present and present.lower() == wanted.lower() else "Rejected"
        if name in _INTERVALS and not wanted.isdecimal():
            return "Rejected"
        value = wanted if present is None else _merged(name, present, wanted)
        status = "Accepted" if value == present else await _write(item | {field: value}, ask)
        if status in _TAKEN:
            self._billings[name] = wanted
        return status


async def _read(item: Payload, ask: Ask) -> str | None:
    if "key" in item:
        answer = await ask("GetConfiguration", {"key": [item["key"]]})
    else:
        answer = await ask("GetVariables", {"getVariableData": [_address(item)]})
    values = _values(answer.payload)
    return next((str(got[field]) for got, field in values if _name(got) == _name(item)), None)


async def _write(item: Payload, ask: Ask) -> str:
    if "key" in item:
        return str((await ask("ChangeConfiguration", item)).payload.get("status", "Rejected"))
    answer = await ask("SetVariables", {"setVariableData": [item]})
    results = records(answer.payload.get("setVariableResult")) or [{}]
    return str(results[0].get("attributeStatus", "Rejected"))


def _merged(name: str, value: str, other: str) -> str:
    """The shorter interval, of which 0 means never, or every measurand of either list."""
    if name in _INTERVALS:
        intervals_s = [seconds for text in (value, other) if (seconds := whole(text))]
        return str(min(intervals_s, default=0))
    have = [measurand.strip() for measurand in value.split(",")]
    more = [measurand for part in other.split(",") if (measurand := part.strip()) not in have]
    return ",".join(filter(None, [value, *more]))


def _name(item: Payload) -> str:
    component, variable = dig(item, "component", "name"), dig(item, "variable", "name")
    return str(item.get("key") or f"{component}.{variable}").lower()


def _address(item: Payload) -> Payload:
    return {key: item[key] for key in ("component", "variable", "attributeType") if key in item}


def _changes(call: Call) -> list[tuple[Payload, str]]:
    """Each setting that a call would change, and the field that holds the value."""
    if call.action == "ChangeConfiguration":
        return [(call.payload, "value")]
    return [(item, "attributeValue") for item in records(call.payload.get("setVariableData"))]


def _values(payload: Payload) -> list[tuple[Payload, str]]:
    lists = (("configurationKey", "value"), ("getVariableResult", "attributeValue"))
    return [
        (item, field)
        for key, field in lists
        for item in records(payload.get(key))
        if item.get(field) is not None and item.get("attributeType", "Actual") == "Actual"
    ]
