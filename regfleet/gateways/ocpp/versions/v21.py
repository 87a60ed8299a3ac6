"""What OCPP 2.1 adds to 2.0.1: discharge by a setpoint, and a station's own rules for profiles."""

from regfleet.gateways.ocpp.stations.connector import Connector
from regfleet.gateways.ocpp.versions.dialect import Key
from regfleet.gateways.ocpp.versions.profiles import Profile
from regfleet.gateways.ocpp.versions.v201 import Dialect201
from regfleet.gateways.ocpp.wire.fields import Payload
from regfleet.gateways.ocpp.wire.rpc import Handler

# The one-way modes stay allowed, or a vehicle that cannot discharge could not charge either.
_TRANSFERS = ["AC_BPT", "DC_BPT", "AC_single_phase", "AC_two_phase", "AC_three_phase", "DC"]


class Dialect21(Dialect201):
    NOTICES = (
        *Dialect201.NOTICES,
        "ClosePeriodicEventStream",
        "NotifyDERAlarm",
        "NotifyDERStartStop",
        "NotifyPriorityCharging",
        "NotifySettlement",
        "ReportDERControl",
    )
    VARIABLES = Dialect201.VARIABLES | {
        Key.DYNAMIC: ("SmartChargingCtrlr", "SupportsFeature", "DynamicProfiles"),
        Key.RESERVED_ID: ("SmartChargingCtrlr", "MaxExternalConstraintsId"),
        Key.PROFILE_GAP: ("SmartChargingCtrlr", "UpdateRateLimit"),
    }
    discharges = True
    reserved_id = 2**30 - 1000  # far above what a station would reserve, or billing would use

    def handlers(self) -> dict[str, Handler]:
        # Our profiles never ask to be pulled.
        return super().handlers() | {"PullDynamicScheduleUpdate": lambda _: {"status": "Rejected"}}

    async def allow_discharge(self, connector: Connector) -> None:
        request = {
            "transactionId": self._named(connector.transaction),
            "allowedEnergyTransfer": _TRANSFERS,
        }
        await self._insist("NotifyAllowedEnergyTransfer", request)

    async def update_profile(self, profile: Profile) -> None:
        update = {"setpoint": round(1000 * profile.power_kw)}
        request = {"chargingProfileId": profile.id, "scheduleUpdate": update}
        await self._insist("UpdateDynamicSchedule", request)

    def _on_authorize(self, payload: Payload) -> Payload:
        allowed = {"allowedEnergyTransfer": _TRANSFERS} if self.station.two_way else {}
        return super()._on_authorize(payload) | allowed
