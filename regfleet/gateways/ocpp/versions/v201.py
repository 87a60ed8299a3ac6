"""The messages of OCPP 2.0.1. What 1.6 calls a connector is here an EVSE."""

import asyncio
import contextlib
import itertools
import math
import time
from typing import ClassVar

from regfleet.gateways.adapter import DeviceError
from regfleet.gateways.ocpp.access.cards import Cards
from regfleet.gateways.ocpp.stations.connector import Connector, Status
from regfleet.gateways.ocpp.stations.needs import read_needs
from regfleet.gateways.ocpp.stations.station import Station
from regfleet.gateways.ocpp.versions.dialect import Dialect, Key
from regfleet.gateways.ocpp.versions.profiles import Profile, Purpose
from regfleet.gateways.ocpp.wire.fields import (
    FieldError,
    Payload,
    instant,
    record,
    records,
    required_whole,
    text,
    whole,
)
from regfleet.gateways.ocpp.wire.rpc import Handler, RefusedError, Rpc

_EVENT_S = 2.0  # for a triggered event to arrive
_MAX_ID, _MAX_SENT_ID = 128, 36  # of a transaction: as we take it, and as OCPP has it
_STATES = {
    "Idle": Status.EMPTY,
    "EVConnected": Status.SUSPENDED,
    "Charging": Status.CHARGING,
    "SuspendedEV": Status.SUSPENDED,
    "SuspendedEVSE": Status.SUSPENDED,
}

_remote_starts = itertools.count(1)


class Dialect201(Dialect):
    NOTICES: ClassVar[tuple[str, ...]] = (
        "FirmwareStatusNotification",
        "LogStatusNotification",
        "NotifyCustomerInformation",
        "NotifyDisplayMessages",
        "NotifyMonitoringReport",
        "NotifyReport",
        "PublishFirmwareStatusNotification",
        "ReportChargingProfiles",
        "ReservationStatusUpdate",
        "SecurityEventNotification",
    )
    VARIABLES: ClassVar[dict[Key, tuple[str, ...]]] = {  # component, name and any instance
        Key.UNITS: ("SmartChargingCtrlr", "RateUnit"),
        Key.TOP_LEVEL: ("SmartChargingCtrlr", "ProfileStackLevel"),
        Key.STORES: ("SmartChargingCtrlr", "ChargingProfilePersistence", "TxProfile"),
        Key.INTERVAL: ("SampledDataCtrlr", "TxUpdatedInterval"),
        Key.MEASURANDS: ("SampledDataCtrlr", "TxUpdatedMeasurands"),
    }

    def __init__(self, station: Station, rpc: Rpc, cards: Cards) -> None:
        super().__init__(station, rpc, cards)
        self._asked: Connector | None = None  # for an event, which may not name it
        self._answered = asyncio.Event()
        self._counted = False  # the station has had its chance to show a second EVSE
        self._unclaimed: Payload | None = None  # the last event that had to wait for that
        self._heard: str | None = None  # the last transaction that was ours on this connection

    def handlers(self) -> dict[str, Handler]:
        return super().handlers() | {
            "Authorize": self._on_authorize,
            "StatusNotification": self._on_status,
            "NotifyEvent": self._on_events,
            "TransactionEvent": self._on_transaction,
            "MeterValues": self._on_meter_values,
            "NotifyChargingLimit": self._on_outside_limit,
            "ClearedChargingLimit": self._on_outside_limit_cleared,
            "NotifyEVChargingNeeds": self._on_needs,
            "NotifyEVChargingSchedule": lambda _: {"status": "Accepted"},
        }

    async def get(self, key: Key) -> str:
        if key not in self.VARIABLES:
            return ""
        answer = await self.rpc.call("GetVariables", {"getVariableData": [self._variable(key)]})
        return text(record(answer.get("getVariableResult")).get("attributeValue"))

    async def set(self, key: Key, value: str) -> str:
        request = {"setVariableData": [self._variable(key) | {"attributeValue": value}]}
        answer = await self.rpc.call("SetVariables", request)
        return text(record(answer.get("setVariableResult")).get("attributeStatus"))

    async def ask_status(self, connector: Connector) -> None:
        number = connector.settings.connector
        if self.station.only_connector and not self._counted:
            with contextlib.suppress(DeviceError):
                await self._trigger("StatusNotification", number + 1, connectorId=1)
        try:
            with contextlib.suppress(RefusedError):
                await self._trigger("StatusNotification", number, connectorId=connector.plug or 1)
            self._asked = connector
            self._answered.clear()
            await self._trigger("TransactionEvent", number)
            if connector.status is not Status.EMPTY and not self.station.only_connector:
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(self._answered.wait(), _EVENT_S)
        finally:
            self._asked, self._counted = None, True
            event, self._unclaimed = self._unclaimed, None
            if event and self._heard is None:
                self._on_transaction(event)

    async def ask_meter(self, connector: Connector) -> None:
        try:
            await self._trigger("TransactionEvent", connector.settings.connector)
        except RefusedError:
            await self._trigger("MeterValues", connector.settings.connector)

    async def _remote_start(self, connector: Connector) -> None:
        tag, kind = connector.card or (connector.settings.start_tag, "Central")
        request = {
            "evseId": connector.settings.connector,
            "idToken": {"idToken": tag, "type": kind},
            "remoteStartId": next(_remote_starts),
        }
        await self._insist("RequestStartTransaction", request)

    async def set_profile(self, profile: Profile) -> None:
        schedule = profile.schedule() | {"id": profile.id}
        body = profile.fields() | {"id": profile.id, "chargingSchedule": [schedule]}
        if profile.form.purpose is Purpose.TRANSACTION:
            body["transactionId"] = self._named(profile.transaction)
        request = {"evseId": profile.settings.connector, "chargingProfile": body}
        await self._insist("SetChargingProfile", request, profile.form)

    @staticmethod
    def _named(transaction: str | None) -> str:
        """The one part of our calls that is the station's own text."""
        if transaction is None:
            raise RefusedError("the station has not named its transaction")
        if len(transaction) > _MAX_SENT_ID:
            raise RefusedError("the id of its transaction is longer than OCPP allows")
        return transaction

    async def clear_profile(self, id_: int) -> None:
        await self.rpc.call("ClearChargingProfile", {"chargingProfileId": id_})

    async def clear_profiles(self, number: int, purpose: Purpose) -> None:
        criteria = {"evseId": number, "chargingProfilePurpose": purpose}
        await self.rpc.call("ClearChargingProfile", {"chargingProfileCriteria": criteria})

    async def _trigger(self, message: str, number: int, **more: int) -> None:
        evse = {"id": number} | more
        await self._insist("TriggerMessage", {"requestedMessage": message, "evse": evse})

    def _on_authorize(self, payload: Payload) -> Payload:
        tag = text(record(payload.get("idToken")).get("idToken"))
        return {"idTokenInfo": self._card_status(tag)}

    def _on_status(self, payload: Payload) -> Payload:
        number, plug = required_whole(payload, "evseId"), whole(payload.get("connectorId"))
        self._note_status(number, plug, text(payload.get("connectorStatus")))
        return {}

    def _on_events(self, payload: Payload) -> Payload:
        """In 2.1 these are meant to replace status notifications."""
        for event in records(payload.get("eventData")):
            component, variable = record(event.get("component")), record(event.get("variable"))
            evse, names = (
                record(component.get("evse")),
                (component.get("name"), variable.get("name")),
            )
            if [text(name).lower() for name in names] == ["connector", "availabilitystate"]:
                number, plug = whole(evse.get("id")) or 0, whole(evse.get("connectorId"))
                self._note_status(number, plug, text(event.get("actualValue")))
        return {}

    def _note_status(self, number: int, plug: int | None, name: str) -> None:
        connector, now = self.station.connector(number), time.time()
        # An EVSE's other plugs say nothing of the one in use.
        if connector is None or connector.plug not in (None, plug):
            return
        connector.error = "it is faulted" if name == "Faulted" else None
        if name in ("Available", "Reserved") and (connector.plug or not connector.plugged(now)):
            connector.report(now, Status.EMPTY)
        elif name == "Occupied" and connector.transaction is None:
            connector.report(now, Status.WAITING)
        elif name == "Occupied" and connector.transaction and not connector.pulled:
            connector.idle = False
            connector.follow(now, connector.transaction)

    def _on_transaction(self, payload: Payload) -> Payload:
        info, evse = record(payload.get("transactionInfo")), record(payload.get("evse"))
        transaction = text(info.get("transactionId"))
        if not 0 < len(transaction) <= _MAX_ID:
            raise FieldError("transactionInfo.transactionId")
        if number := whole(evse.get("id")):
            connector = self.station.connector(number)
        else:
            connector = self._owner(transaction, payload)
        if connector and payload.get("eventType") != "Ended":
            self._update(connector, transaction, payload)
        elif connector and connector.transaction in (transaction, None) and not connector.paused:
            by_card = payload.get("triggerReason") == "StopAuthorized"
            connector.stop(time.time(), text(info.get("stoppedReason")), by_card)
        if not record(payload.get("idToken")):
            return {}
        return {"idTokenInfo": self._on_authorize(payload)["idTokenInfo"]}

    def _update(self, connector: Connector, transaction: str, event: Payload) -> None:
        now = time.time()
        at = self.station.observe(now, instant(event.get("timestamp")))
        state = text(record(event.get("transactionInfo")).get("chargingState"))
        status = _STATES.get(state)
        reason = event.get("triggerReason")
        if reason == "EVCommunicationLost" and state not in ("Charging", "EVConnected"):
            status = Status.EMPTY
        elif status is None and transaction == connector.transaction and connector.idle:
            # An event gives the state only when that changes.
            status = Status.SUSPENDED if reason == "CablePluggedIn" else Status.EMPTY
        if event.get("eventType") == "Started":
            connector.start(now, transaction, at, math.nan)
        elif not connector.follow(now, transaction):
            return
        self._heard = transaction
        connector.plug = whole(record(event.get("evse")).get("connectorId")) or connector.plug
        token = record(event.get("idToken"))
        if token.get("type") != "NoAuthorization":
            self._note_card(connector, text(token.get("idToken")), text(token.get("type")))
        if state == "EVConnected" and connector.card is None:
            status = Status.WAITING
        if status is Status.EMPTY:
            connector.vacate(now)
        elif status:
            connector.idle = connector.pulled = False
            connector.report(now, status)
        self._measure(connector.settings.connector, event.get("meterValue"))
        if connector is self._asked:
            self._answered.set()

    def _owner(self, transaction: str, event: Payload) -> Connector | None:
        """Only a transaction's first event need name its EVSE, and we may have missed that."""
        connectors, only = self.station.connectors.values(), self.station.only_connector
        if known := next((c for c in connectors if c.transaction == transaction), None):
            return known
        if self._asked and event.get("triggerReason") == "Trigger":
            return self._asked
        if not self._counted:
            self._unclaimed = event
            return None
        # One EVSE runs one transaction, so beside a live one this must be a neighbour's.
        taken = only and only.transaction and only.transaction == self._heard
        return None if taken else only

    def _on_meter_values(self, payload: Payload) -> Payload:
        self._measure(required_whole(payload, "evseId"), payload.get("meterValue"))
        return {}

    def _on_needs(self, payload: Payload) -> Payload:
        connector = self.station.connector(required_whole(payload, "evseId"))
        if connector is None:
            return {"status": "Rejected"}
        needs = read_needs(record(payload.get("chargingNeeds")), connector.settings)
        departure = needs.departure - self.station.clock.ahead_s
        connector.state(time.time(), needs._replace(departure=departure))
        return {"status": "Accepted"}

    def _on_outside_limit(self, payload: Payload) -> Payload:
        self.station.outside.note(payload, self.station.clock.ahead_s)
        return {}

    def _on_outside_limit_cleared(self, payload: Payload) -> Payload:
        self.station.outside.clear(payload)
        return {}

    def _variable(self, key: Key) -> Payload:
        component, *names = self.VARIABLES[key]
        variable = dict(zip(("name", "instance"), names, strict=False))
        return {"component": {"name": component}, "variable": variable}
