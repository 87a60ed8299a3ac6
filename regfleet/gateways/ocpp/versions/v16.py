"""The messages of OCPP 1.6J."""

import itertools
import re
import time

from regfleet.gateways.ocpp.settings import MAX_TAG
from regfleet.gateways.ocpp.stations.connector import Connector, Status
from regfleet.gateways.ocpp.versions.dialect import Dialect, Key
from regfleet.gateways.ocpp.versions.profiles import Profile, Purpose
from regfleet.gateways.ocpp.wire.fields import (
    Payload,
    instant,
    number,
    records,
    required_whole,
    text,
    whole,
)
from regfleet.gateways.ocpp.wire.rpc import Handler
from regfleet.readers.tables.text import quoted

_PULLED = re.compile(r"ev.?(side.?)?disconnect")  # the standard suggests "EV side disconnected"
_KEYS = {
    Key.UNITS: "ChargingScheduleAllowedChargingRateUnit",
    Key.TOP_LEVEL: "ChargeProfileMaxStackLevel",
    Key.CONNECTORS: "NumberOfConnectors",
    Key.INTERVAL: "MeterValueSampleInterval",
    Key.MEASURANDS: "MeterValuesSampledData",
}
# 1.6 cannot say that it stores its profiles. MicroOcpp and EVerest do, and have keys of their own.
_STORING_KEYS = ("Cst_FreeVendActive", "MaxCompositeScheduleDuration")
_STATUSES = {
    "available": Status.EMPTY,
    "reserved": Status.EMPTY,
    "preparing": Status.WAITING,
    "charging": Status.CHARGING,
    "suspendedev": Status.SUSPENDED,
    "suspendedevse": Status.SUSPENDED,
    "finishing": Status.FINISHED,
}

# In 1.6 we number the transactions. Starting from the time keeps them apart across restarts.
_transactions = itertools.count(int(time.time()) % 2**30)


class Dialect16(Dialect):
    NOTICES = (
        "DiagnosticsStatusNotification",
        "FirmwareStatusNotification",
        "LogStatusNotification",
        "SecurityEventNotification",
        "SignedFirmwareStatusNotification",
    )

    def handlers(self) -> dict[str, Handler]:
        return super().handlers() | {
            "Authorize": self._tag_info,
            "StatusNotification": self._on_status,
            "StartTransaction": self._on_start,
            "StopTransaction": self._on_stop,
            "MeterValues": self._on_meter_values,
        }

    async def stores_profiles(self) -> bool:
        return any([await self._get(name) for name in _STORING_KEYS])

    async def get(self, key: Key) -> str:
        return await self._get(_KEYS[key]) if key in _KEYS else ""

    async def set(self, key: Key, value: str) -> str:
        answer = await self.rpc.call("ChangeConfiguration", {"key": _KEYS[key], "value": value})
        return text(answer.get("status"))

    async def ask_status(self, connector: Connector) -> None:
        await self._trigger("StatusNotification", connector)

    async def ask_meter(self, connector: Connector) -> None:
        await self._trigger("MeterValues", connector)

    async def _remote_start(self, connector: Connector) -> None:
        own = connector.settings.start_tag
        tag = connector.card[0] if connector.card else own
        request = {
            "connectorId": connector.settings.connector,
            "idTag": tag if len(tag) <= MAX_TAG else own,
        }
        await self._insist("RemoteStartTransaction", request)

    async def set_profile(self, profile: Profile) -> None:
        body = profile.fields() | {
            "chargingProfileId": profile.id,
            "chargingSchedule": profile.schedule(),
        }
        if profile.form.purpose is Purpose.TRANSACTION and whole(profile.transaction):
            body["transactionId"] = whole(profile.transaction)
        request = {"connectorId": profile.settings.connector, "csChargingProfiles": body}
        await self._insist("SetChargingProfile", request, profile.form)

    async def clear_profile(self, id_: int) -> None:
        await self.rpc.call("ClearChargingProfile", {"id": id_})

    async def clear_profiles(self, number: int, purpose: Purpose) -> None:
        criteria = {"connectorId": number, "chargingProfilePurpose": purpose}
        await self.rpc.call("ClearChargingProfile", criteria)

    async def _get(self, name: str) -> str:
        answer = await self.rpc.call("GetConfiguration", {"key": [name]})
        found = {text(k.get("key")).lower(): k for k in records(answer.get("configurationKey"))}
        return text(found.get(name.lower(), {}).get("value"))

    async def _trigger(self, message: str, connector: Connector) -> None:
        request = {"requestedMessage": message, "connectorId": connector.settings.connector}
        await self._insist("TriggerMessage", request)

    def _tag_info(self, payload: Payload) -> Payload:
        return {"idTagInfo": self._card_status(text(payload.get("idTag")))}

    def _on_status(self, payload: Payload) -> Payload:
        if connector := self.station.connector(required_whole(payload, "connectorId")):
            name = text(payload.get("status")).lower()
            connector.error = None
            # The reason may be left out when we ask again after a reconnection.
            pulled = connector.pulled and connector.status is None
            info = text(payload.get("info")).lower()
            if name == "suspendedev" and (pulled or _PULLED.search(info)):
                connector.vacate(time.time())
                connector.pulled = True
            elif name in _STATUSES:
                connector.report(time.time(), _STATUSES[name])
            elif name in ("faulted", "unavailable"):
                connector.error = f"it is {name}: {quoted(text(payload.get('errorCode')))}"
            else:
                self.rpc.complain("value_ignored", field="StatusNotification.status")
        return {}

    def _on_start(self, payload: Payload) -> Payload:
        connector = self.station.connector(required_whole(payload, "connectorId"))
        transaction = next(_transactions)
        if connector:  # even with a refused card, since the station may go on with it
            now, stamped = time.time(), instant(payload.get("timestamp"))
            start_kwh = number(payload.get("meterStart")) / 1000
            if connector.transaction and connector.opening == (stamped, start_kwh):
                transaction = whole(connector.transaction) or transaction  # it missed our answer
            at = self.station.observe(now, stamped)
            connector.start(now, str(transaction), at, start_kwh)
            connector.opening = stamped, start_kwh
            self._note_card(connector, text(payload.get("idTag")))
        return {"transactionId": transaction} | self._tag_info(payload)

    def _on_stop(self, payload: Payload) -> Payload:
        transaction, now = _transaction(payload), time.time()
        connectors = list(self.station.connectors.values())
        ended = [c for c in connectors if transaction and c.transaction == transaction]
        only = self.station.only_connector
        # With several connectors, the status that follows says which one an unknown id meant.
        if not ended and only and not only.paused and None in (transaction, only.transaction):
            ended = [only] if only.transaction or only.plugged(now) else []
        for connector in ended:
            reason = text(payload.get("reason"))
            connector.stop(now, reason, by_card=bool(payload.get("idTag")) and reason != "Other")
        return {}

    def _on_meter_values(self, payload: Payload) -> Payload:
        connector = required_whole(payload, "connectorId")
        self._measure(connector, payload.get("meterValue"), _transaction(payload))
        return {}


def _transaction(payload: Payload) -> str | None:
    """A station that has no id sends 0 or -1."""
    id_ = whole(payload.get("transactionId"))
    return str(id_) if id_ and id_ > 0 else None
