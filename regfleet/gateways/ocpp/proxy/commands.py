"""Billing's calls to the charger. All pass but those that would take the power from us."""

from regfleet.gateways.ocpp.proxy.configuration import Ask, Configuration
from regfleet.gateways.ocpp.proxy.ledger import Ledger
from regfleet.gateways.ocpp.proxy.profiles import STATION_MAX, TX, Profile
from regfleet.gateways.ocpp.proxy.store import Store
from regfleet.gateways.ocpp.proxy.thinning import Thinning
from regfleet.gateways.ocpp.wire.fields import Payload
from regfleet.gateways.ocpp.wire.frames import V16, Answer, Call, dig

OWN_PROFILE_IDS = range(1000)
_MOVED = 2**30  # where billing's ids from that range go

_ACCEPTED, _REJECTED = {"status": "Accepted"}, {"status": "Rejected"}
_NEVER = (
    "SetNetworkProfile",
    "UpdateDynamicSchedule",
    "UsePriorityCharging",
    "NotifyAllowedEnergyTransfer",
)


class Commands:
    """In `shadow` we set no limit, so all of billing's go to the charger as well as being kept."""

    def __init__(
        self,
        store: Store,
        ledger: Ledger,
        configuration: Configuration,
        thinning: Thinning,
        *,
        shadow: bool,
    ) -> None:
        self._store, self._ledger, self._shadow = store, ledger, shadow
        self._configuration, self._thinning = configuration, thinning
        self._limits, self._transactions = ledger.limits, ledger.transactions

    async def carry_out(self, protocol: str, call: Call, ask: Ask) -> Answer:
        answer = await self._answer(protocol, call, ask)
        await self._store.save()
        return answer

    async def _answer(self, protocol: str, call: Call, ask: Ask) -> Answer:
        action, payload = call.action, call.payload
        match action:
            case "SetChargingProfile":
                return await self._set_profile(payload, ask)
            case "ClearChargingProfile":
                return await self._clear_profiles(protocol, payload, ask)
            case "RemoteStartTransaction" | "RequestStartTransaction":
                self._ledger.verdicts.note_remote_start(call)
                return await self._start(call, ask)
            case "ChangeConfiguration" | "SetVariables":
                return await self._configuration.change(call, ask)
            case "GetConfiguration" | "GetVariables":
                return self._configuration.as_billing_set(await ask(action, payload))
            case "GetTransactionStatus":
                answer = await ask(action, payload)
                if self._ledger.outbox.backlog and not answer.error:
                    answer.payload["messagesInQueue"] = True
                return answer
            case "TriggerMessage" | "ExtendedTriggerMessage":
                self._thinning.trigger()
            case "SendLocalList":
                answer = await ask(action, payload)
                if answer.payload.get("status") == "Accepted":
                    self._ledger.verdicts.note_list(payload)
                return answer
            case "ClearCache":
                self._ledger.verdicts.forget_accepted()
        if action in _NEVER:
            return Answer(_REJECTED)
        return await ask(action, self._with_chargers_id(payload))

    async def _set_profile(self, payload: Payload, ask: Ask) -> Answer:
        field = "csChargingProfiles" if "csChargingProfiles" in payload else "chargingProfile"
        body, connector = payload.get(field), payload.get("connectorId", payload.get("evseId"))
        if not isinstance(body, dict) or not (profile := Profile.read(connector, body)):
            return Answer(_REJECTED)
        if profile.purpose == TX:
            running = self._transactions.at(profile.connector)
            if running is None or body.get("transactionId") not in (None, running.billing_id):
                return Answer(_REJECTED)
            profile.transaction = running.key
        if not self._limits.keep(profile):
            return Answer(_REJECTED)
        # A station's maximum only ever lowers ours, and in the charger it outlasts the gateway.
        if self._shadow or profile.purpose in STATION_MAX:
            answer = await ask("SetChargingProfile", payload | {field: self._moved(profile, body)})
            if self._shadow and answer.payload.get("status") != "Accepted":
                self._limits.clear(profile.id, {})
                return answer
        return Answer(_ACCEPTED)

    async def _clear_profiles(self, protocol: str, payload: Payload, ask: Ask) -> Answer:
        id_field = "id" if protocol == V16 else "chargingProfileId"
        criteria = payload if protocol == V16 else dig(payload, "chargingProfileCriteria") or {}
        cleared = self._limits.clear(id_ := payload.get(id_field), criteria)
        purpose = criteria.get("chargingProfilePurpose")
        request: Payload | None = None
        if isinstance(id_, int):
            request = {id_field: _moved_id(id_)}
        elif self._shadow:
            request = payload
        elif purpose is None or purpose in STATION_MAX:
            request = criteria | {"chargingProfilePurpose": STATION_MAX[protocol != V16]}
            request = request if protocol == V16 else {"chargingProfileCriteria": request}
        if request is not None:
            answer = await ask("ClearChargingProfile", request)
            cleared |= answer.payload.get("status") == "Accepted"
        return Answer({"status": "Accepted" if cleared else "Unknown"})

    async def _start(self, call: Call, ask: Ask) -> Answer:
        payload = dict(call.payload)
        if not isinstance(body := payload.pop("chargingProfile", None), dict):
            return await ask(call.action, payload)
        profile = Profile.read(payload.get("connectorId", payload.get("evseId", 0)), body)
        # Kept first, since the transaction may start before the charger answers.
        if profile is None or profile.purpose != TX or not self._limits.keep(profile):
            return Answer(_REJECTED)
        if self._shadow:
            payload["chargingProfile"] = self._moved(profile, body)
        answer = await ask(call.action, payload)
        if answer.payload.get("status") != "Accepted":
            self._limits.clear(profile.id, {})
        return answer

    def _moved(self, profile: Profile, body: Payload) -> Payload:
        id_field = "chargingProfileId" if "chargingProfileId" in body else "id"
        return self._with_chargers_id(body) | {id_field: _moved_id(profile.id)}

    def _with_chargers_id(self, payload: Payload) -> Payload:
        if payload.get("transactionId") is None:
            return payload
        return payload | {"transactionId": self._transactions.charger_id(payload["transactionId"])}


def _moved_id(profile_id: int) -> int:
    return profile_id + _MOVED if profile_id in OWN_PROFILE_IDS else profile_id
