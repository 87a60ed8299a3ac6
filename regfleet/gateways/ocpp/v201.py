"""The messages of OCPP 2.0.1. What 1.6 calls a connector is here an EVSE."""

import time
from collections.abc import Sequence

from ocpp.routing import on
from ocpp.v201 import ChargePoint, call, call_result

from regfleet.gateways.ocpp.connection import Connection, Profile
from regfleet.gateways.ocpp.connector import Connector, Payload


class Connection201(Connection, ChargePoint):
    @on("Authorize")
    def on_authorize(self, id_token: Payload, **_: object) -> object:
        return call_result.Authorize(self.card_status(id_token["id_token"]))

    @on("StatusNotification")
    def on_status(self, evse_id: int, connector_status: str, **_: object) -> object:
        connector = self.station.connector(evse_id)
        # An EVSE's other plug can be available during a transaction, whose own events end it.
        if connector_status == "Available" and not connector.plugged:
            connector.plugged = False
        return call_result.StatusNotification()

    @on("TransactionEvent")
    def on_transaction(
        self,
        event_type: str,
        transaction_info: Payload,
        evse: Payload | None = None,
        id_token: Payload | None = None,
        meter_value: Sequence[Payload] = (),
        timestamp: str = "",
        **_: object,
    ) -> object:
        transaction = transaction_info["transaction_id"]
        connector = self.station.connector(evse["id"]) if evse else self._running(transaction)
        if event_type != "Ended":
            started = timestamp if event_type == "Started" else ""
            connector.begin(transaction, driver=self._driver(id_token), started=started)
            connector.stamped(time.time(), timestamp)
            connector.meter(time.time(), meter_value)
            if state := transaction_info.get("charging_state"):
                connector.suspended = state != "Charging"
        elif connector.transaction in (transaction, None):
            connector.end()
        status = self.card_status(id_token["id_token"]) if id_token else None
        return call_result.TransactionEvent(id_token_info=status)

    @on("MeterValues")
    def on_meter_values(self, evse_id: int, meter_value: list[Payload], **_: object) -> object:
        self.station.connector(evse_id).meter(time.time(), meter_value)
        return call_result.MeterValues()

    @on("NotifyEvent")
    def on_event(self, **_: object) -> object:
        return call_result.NotifyEvent()

    @on("SecurityEventNotification")
    def on_security_event(self, **_: object) -> object:
        return call_result.SecurityEventNotification()

    def _driver(self, id_token: Payload | None) -> str | None:
        if not id_token or id_token["type"] == "NoAuthorization":
            return None
        return self.cards.driver(id_token["id_token"])

    def _running(self, transaction: str) -> Connector:
        """Only a transaction's first event need name its EVSE, and we may have missed that."""
        known = list(self.station.connectors.values())
        only = known[0] if len(known) == 1 else Connector()
        return next(
            (connector for connector in known if connector.transaction == transaction), only
        )

    def _meter_settings(self) -> tuple[str, str]:
        return "TxUpdatedInterval", "TxUpdatedMeasurands"

    async def _get(self, setting: str) -> str:
        answer = await self.ask(call.GetVariables([_variable(setting)]))
        return str(answer.get_variable_result[0].get("attribute_value", ""))

    async def _set(self, setting: str, value: str) -> str:
        answer = await self.ask(
            call.SetVariables([_variable(setting) | {"attribute_value": value}])
        )
        return str(answer.set_variable_result[0]["attribute_status"])

    def _trigger_requests(self, connector: int) -> list[object]:
        return [
            call.TriggerMessage("StatusNotification", {"id": connector, "connector_id": 1}),
            call.TriggerMessage("TransactionEvent", {"id": connector}),
        ]

    def _profile_request(self, profile: Profile) -> object:
        body = profile.fields() | {
            "id": profile.id,
            "charging_schedule": [profile.schedule() | {"id": profile.id}],
            "transaction_id": profile.transaction,
        }
        return call.SetChargingProfile(profile.charger.connector, body)

    def _clear_request(self, profile: Profile) -> object:
        return call.ClearChargingProfile(charging_profile_id=profile.id)


def _variable(name: str) -> Payload:
    return {"component": {"name": "SampledDataCtrlr"}, "variable": {"name": name}}
