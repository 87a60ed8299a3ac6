"""Billing's calls to the charger, beside ours."""

import asyncio
import math
import time

import pytest

from tests.gateways.ocpp.proxy.rig import (
    ACCEPTED,
    CHARGER,
    SILENCE,
    V16,
    V201,
    scenario,
    stamp,
    until,
    verdict,
)

INTERVAL, MEASURANDS = "MeterValueSampleInterval", "MeterValuesSampledData"
ENERGY, POWER = "Energy.Active.Import.Register", "Power.Active.Import"
DAY_S = 86_400


def profile(*periods, id_=1, purpose="TxDefault", level=0, unit="W", schedule=None, **more):
    """A period is its start and its limit."""
    entries = [{"startPeriod": start_s, "limit": limit} for start_s, limit in periods]
    body = {"chargingRateUnit": unit, "chargingSchedulePeriod": entries} | (schedule or {})
    return {
        "chargingProfileId": id_,
        "stackLevel": level,
        "chargingProfilePurpose": f"{purpose}Profile",
        "chargingProfileKind": "Absolute",
        "chargingSchedule": body,
    } | more


async def limit(rig, body, connector=1):
    call = rig.billing.call("SetChargingProfile", connectorId=connector, csChargingProfiles=body)
    return (await call)["status"]


def with_settings(rig, settings):
    def change(call):
        settings[call["key"]] = call["value"]
        return ACCEPTED

    rig.charger.answers["ChangeConfiguration"] = change
    rig.charger.answers["GetConfiguration"] = lambda _: {
        "configurationKey": [{"key": key, "value": value} for key, value in settings.items()]
    }
    return settings


@scenario
async def test_one_call_is_open_at_a_time_and_each_side_gets_its_own_answer(rig):
    rig.charger.answers |= {"Reset": SILENCE, "TriggerMessage": "NotSupported"}
    async with rig.billing_up(), rig.gateway():
        await rig.delivered()
        reset = asyncio.create_task(rig.billing.call("Reset", type="Soft"))
        await until(lambda: rig.charger.calls)
        ours = asyncio.create_task(rig.ours.call("TriggerMessage"))
        await rig.delivered()
        assert rig.charger.actions == ["Reset"]
        await rig.charger.answer(rig.charger.calls[0], ACCEPTED)
        assert (await reset, await ours) == (ACCEPTED, "NotSupported")


@scenario
async def test_no_call_overtakes_the_answer_that_names_a_transaction(rig):
    rig.billing.answers["StartTransaction"] = SILENCE
    async with rig.billing_up(), rig.gateway():
        start = asyncio.create_task(rig.start())
        await until(lambda: rig.ours.got("StartTransaction"))
        ours = asyncio.create_task(rig.ours.call("SetChargingProfile"))
        await until(lambda: rig.billing.got("StartTransaction"))
        assert not rig.charger.calls
        await rig.billing.answer(rig.billing.calls[-1], verdict("Accepted") | {"transactionId": 1})
        await asyncio.gather(start, ours)


def stacks():
    hour_ago, recurring = {"startSchedule": stamp(-3600)}, {"chargingProfileKind": "Recurring"}
    low, high = profile((0, 5000)), {"id_": 2, "level": 1}
    return [
        ([profile((0, 10), unit="A")], 6.9),
        ([profile((0, 1000), (1800, 2000), (7200, 3000), schedule=hour_ago)], 2),
        ([low, profile((0, 9000), **high)], 9),
        ([low, profile((0, 9000), **high, schedule=hour_ago | {"duration": 60})], 5),
        ([low, profile((0, 9000), **high, validFrom=stamp(3600))], 5),
        ([low, profile((0, 9000), **high, validTo=stamp(-1))], 5),
        ([profile((0, 9000), level=1), low], 5),  # the same id
        ([profile((0, 9000), id_=2), low], 5),  # the same level
        ([profile((0, 1000), level=5), profile((0, 8000), id_=2, purpose="Tx")], 8),
        ([low, profile((0, 3000), id_=2, purpose="ChargePointMax")], 3),
        ([low, profile((0, 8000), id_=2, purpose="ChargePointMax")], 5),
        ([profile((0, 1000), (1800, 2000), schedule=hour_ago, chargingProfileKind="Relative")], 1),
        (
            [
                profile(
                    (0, 1000),
                    (7200, 2000),
                    schedule={"startSchedule": stamp(-3 * DAY_S - 3600)},
                    recurrencyKind="Daily",
                    **recurring,
                )
            ],
            1,
        ),
    ]


@scenario
async def test_profiles_stack_as_in_a_charger(rig):
    async with rig.billing_up(), rig.gateway():
        await rig.start()
        for bodies, expected_kw in stacks():
            assert {await limit(rig, body) for body in bodies} == {"Accepted"}
            assert rig.limit_kw() == pytest.approx(expected_kw), bodies
            assert await rig.billing.call("ClearChargingProfile") == ACCEPTED
            assert math.isnan(rig.limit_kw())
        for body in (profile(), profile((0, -1)), profile((0, 1), validTo="soon"), None):
            assert await limit(rig, body) == "Rejected"
        assert await limit(rig, profile((0, 1), purpose="Tx", transactionId=499)) == "Rejected"


@scenario
async def test_the_later_limits_of_a_daily_profile_are_known_ahead(rig):
    daily = {"chargingProfileKind": "Recurring", "recurrencyKind": "Daily"}
    start = {"startSchedule": stamp(-3 * DAY_S - 3600)}
    async with rig.billing_up(), rig.gateway():
        await rig.start()
        await limit(rig, profile((0, 1000), (7200, 2000), schedule=start, **daily))
        later = [
            (round((at - time.time()) / 3600), kw) for at, kw in rig.proxy.later_limits(1, CHARGER)
        ]
    assert later == [(1, 2), (23, 1), (25, 2)]


@scenario
async def test_limits_outlast_a_kill_and_never_touch_our_profiles(rig):
    async with rig.billing_up():
        async with rig.gateway():
            id_ = await rig.start()
            await limit(rig, profile((0, 7000), id_=2), connector=0)
            await limit(rig, profile((0, 4000), id_=3, purpose="Tx", transactionId=500))
            await limit(rig, profile((0, 12_000), id_=4, purpose="ChargePointMax"), connector=0)
            rig.kill()
        async with rig.gateway():
            assert (rig.limit_kw(), rig.limit_kw(lasting=True), rig.limit_kw(2)) == (4, 7, 6)
            await rig.stop(id_)
            assert rig.limit_kw() == 7
            await rig.billing.call("ClearChargingProfile", chargingProfilePurpose="TxProfile")
            await rig.billing.call("ClearChargingProfile", id=2)
            assert rig.limit_kw() == 12
            await rig.billing.call("ClearChargingProfile")
    (sent,) = [call["csChargingProfiles"] for call in rig.charger.got("SetChargingProfile")]
    assert sent["chargingProfilePurpose"] == "ChargePointMaxProfile"
    by_id, by_purpose = rig.charger.got("ClearChargingProfile")
    assert min(sent["chargingProfileId"], by_id["id"]) >= 1000
    assert by_purpose == {"chargingProfilePurpose": "ChargePointMaxProfile"}


@pytest.mark.parametrize("shadow", [False, True])
@scenario
async def test_a_remote_starts_profile_is_ours_to_keep_unless_we_set_no_limits(rig, shadow):
    async with rig.billing_up(), rig.gateway(shadow=shadow):
        await rig.delivered()
        body = profile((0, 4000), purpose="Tx")
        await rig.billing.call("RemoteStartTransaction", idTag="a", chargingProfile=body)
        id_ = await rig.start()
        assert rig.limit_kw() == 4
        await limit(rig, body | {"transactionId": 500})
    assert ("chargingProfile" in rig.charger.got("RemoteStartTransaction")[0]) == shadow
    sent = [call["csChargingProfiles"] for call in rig.charger.got("SetChargingProfile")]
    assert [body["transactionId"] for body in sent] == [id_] * shadow


@scenario
async def test_meter_settings_serve_both_sides_and_billing_sees_its_own(rig):
    settings = with_settings(rig, {INTERVAL: "900", MEASURANDS: ENERGY})

    async def seen_by_billing():
        return [
            k["value"] for k in (await rig.billing.call("GetConfiguration"))["configurationKey"]
        ]

    async with rig.billing_up(), rig.gateway():
        await rig.delivered()
        await rig.ours.call("GetConfiguration")
        await rig.ours.call("ChangeConfiguration", key=INTERVAL, value="5")
        await rig.ours.call("ChangeConfiguration", key=MEASURANDS, value=POWER)
        assert await seen_by_billing() == ["900", ENERGY]
        for key, value in ((INTERVAL, "60"), (MEASURANDS, "SoC")):
            assert await rig.billing.call("ChangeConfiguration", key=key, value=value) == ACCEPTED
        assert await seen_by_billing() == ["60", "SoC"]
        assert settings == {INTERVAL: "5", MEASURANDS: f"{POWER},{ENERGY},SoC"}
        assert len(rig.charger.got("ChangeConfiguration")) == 3


@scenario
async def test_only_routine_samples_are_thinned(rig):
    with_settings(rig, {INTERVAL: "5"})
    async with rig.billing_up(), rig.gateway():
        id_ = await rig.start()
        await rig.billing.call("ChangeConfiguration", key=INTERVAL, value="3600")
        for wh in range(7):
            await rig.meter(id_, wh, offset_s=1300 * wh)
        vital = [
            {"context": "Sample.Clock"},
            {"context": "Transaction.End"},
            {"format": "SignedData"},
            {"measurand": "Energy.Active.Import.Interval"},
        ]
        for wh, sample in enumerate(vital, 10):
            await rig.meter(id_, wh, offset_s=8000, **sample)
    assert rig.metered == [0, 3, 6, 10, 11, 12, 13]
    assert len(rig.ours.got("MeterValues")) == 11


@scenario
async def test_thinning_leaves_no_gap_in_a_transactions_sequence(rig):
    item = {"component": {"name": "SampledDataCtrlr"}, "variable": {"name": "TxUpdatedInterval"}}
    rig.charger.answers["GetVariables"] = {"getVariableResult": [item | {"attributeValue": "0"}]}
    reasons = ["Authorized", *["MeterValuePeriodic"] * 3, "ChargingStateChanged"]
    async with rig.billing_up(), rig.gateway(V201):
        await rig.ours.call("GetVariables")
        for seq_no, reason in enumerate(reasons, 4):
            fields = {"triggerReason": reason, "seqNo": seq_no, "eventType": "Updated"}
            info = {"transactionId": "t"}
            await rig.charger.call("TransactionEvent", transactionInfo=info, **fields)
    events = [(e["seqNo"], e["triggerReason"]) for e in rig.billing.got("TransactionEvent")]
    assert events == [(4, "Authorized"), (5, "ChargingStateChanged")]


@pytest.mark.parametrize("protocol", [V16, V201])
@scenario
async def test_billing_cannot_cut_the_charger_off_from_us(rig, protocol):
    rig.charger.answers["SetVariables"] = {"setVariableResult": [{"attributeStatus": "Accepted"}]}
    async with rig.billing_up(), rig.gateway(protocol):
        await rig.delivered()
        if protocol == V16:
            answer = await rig.billing.call(
                "ChangeConfiguration", key="AuthorizationKey", value="x"
            )
            assert answer == {"status": "Rejected"}
        else:
            items = [
                {"component": {"name": "SecurityCtrlr"}, "variable": {"name": name}}
                | {"attributeValue": "x"}
                for name in ("BasicAuthPassword", "OrganizationName")
            ]
            answer = await rig.billing.call("SetVariables", setVariableData=items)
            statuses = [result["attributeStatus"] for result in answer["setVariableResult"]]
            assert statuses == ["Rejected", "Accepted"]
            assert await rig.billing.call("SetNetworkProfile") == {"status": "Rejected"}
    written = rig.charger.got("ChangeConfiguration", "SetVariables", "SetNetworkProfile")
    assert written == ([] if protocol == V16 else [{"setVariableData": items[1:]}])


@scenario
async def test_billing_gets_its_own_reports_and_not_ours(rig):
    async with rig.billing_up(), rig.gateway(V201):
        await rig.delivered()
        await rig.ours.call("GetChargingProfiles", requestId=1)
        await rig.billing.call("GetBaseReport", requestId=2)
        await rig.charger.call("ReportChargingProfiles", requestId=1)
        await rig.charger.call("NotifyReport", requestId=2)
    assert rig.billing.got("ReportChargingProfiles", "NotifyReport") == [{"requestId": 2}]
