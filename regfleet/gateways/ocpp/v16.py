"""The messages of OCPP 1.6J."""

import itertools
import time

from ocpp.routing import on
from ocpp.v16 import ChargePoint, call, call_result

from regfleet.gateways.ocpp.connection import Connection, Profile
from regfleet.gateways.ocpp.connector import Payload

# In 1.6 we number the transactions. Starting from the time keeps them apart across restarts.
_transactions = itertools.count(int(time.time()) % 2**30)


class Connection16(Connection, ChargePoint):
    @on("Authorize")
    def on_authorize(self, id_tag: str, **_: object) -> object:
        return call_result.Authorize(self.card_status(id_tag))

    @on("StatusNotification")
    def on_status(self, connector_id: int, status: str, **_: object) -> object:
        connector = self.station.connector(connector_id)
        connector.suspended = status.startswith("Suspended")
        if status in ("Available", "Finishing"):
            # Not the end of its transaction: this can cross a start, whose meter values undo it.
            connector.plugged = False
        return call_result.StatusNotification()

    @on("StartTransaction")
    def on_start(
        self, connector_id: int, id_tag: str, meter_start: int, timestamp: str, **_: object
    ) -> object:
        transaction, driver = next(_transactions), self.cards.driver(id_tag)
        connector = self.station.connector(connector_id)
        # Even with a refused card, since it is for the station to stop the charge.
        connector.begin(str(transaction), meter_start / 1000, driver, timestamp)
        connector.stamped(time.time(), timestamp)
        return call_result.StartTransaction(transaction, self.card_status(id_tag))

    @on("StopTransaction")
    def on_stop(self, transaction_id: int, **_: object) -> object:
        for connector in self.station.connectors.values():
            if connector.transaction == str(transaction_id):
                connector.end()
        return call_result.StopTransaction()

    @on("MeterValues")
    def on_meter_values(
        self, connector_id: int, meter_value: list[Payload], transaction_id: int | None = None
    ) -> object:
        connector = self.station.connector(connector_id)
        if transaction_id is not None:
            connector.begin(str(transaction_id))
        connector.meter(time.time(), meter_value)
        return call_result.MeterValues()

    def _meter_settings(self) -> tuple[str, str]:
        return "MeterValueSampleInterval", "MeterValuesSampledData"

    async def _get(self, setting: str) -> str:
        keys = (await self.ask(call.GetConfiguration([setting]))).configuration_key or []
        return next((key.get("value", "") for key in keys if key["key"] == setting), "")

    async def _set(self, setting: str, value: str) -> str:
        return str((await self.ask(call.ChangeConfiguration(setting, value))).status)

    def _trigger_requests(self, connector: int) -> list[object]:
        return [call.TriggerMessage(m, connector) for m in ("StatusNotification", "MeterValues")]

    def _profile_request(self, profile: Profile) -> object:
        body = profile.fields() | {
            "charging_profile_id": profile.id,
            "charging_schedule": profile.schedule(),
            "transaction_id": None if profile.transaction is None else int(profile.transaction),
        }
        return call.SetChargingProfile(profile.charger.connector, body)

    def _clear_request(self, profile: Profile) -> object:
        return call.ClearChargingProfile(id=profile.id)
