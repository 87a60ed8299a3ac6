"""Billing decides who may charge."""

import math

import pytest

from tests.gateways.ocpp.proxy.rig import V201, scenario, stamp, until, verdict


@scenario
async def test_billings_verdicts_hold_while_it_is_away_and_other_cards_are_ours_to_judge(rig):
    verdicts = {"good": "Accepted", "bad": "Blocked", "busy": "ConcurrentTx"}
    rig.billing.answers["Authorize"] = lambda call: verdict(verdicts[call["idTag"]])
    rig.ours.answers["Authorize"] = verdict("Invalid")
    async with rig.billing_up(), rig.gateway():
        assert {tag: await rig.card(tag) for tag in verdicts} == verdicts
    async with rig.gateway():
        tags = ("good", "BAD", "busy", "new")
        assert [await rig.card(t) for t in tags] == ["Accepted", "Blocked", "Invalid", "Invalid"]
        async with rig.billing_up():
            await rig.delivered()
            await rig.billing.call("ClearCache")
        assert [await rig.card(tag) for tag in tags[:2]] == ["Invalid", "Blocked"]


@scenario
async def test_a_start_that_billing_refuses_is_refused_under_our_id_and_stopped(rig):
    rig.billing.answers["StartTransaction"] = verdict("Blocked") | {"transactionId": 5}
    async with rig.billing_up(), rig.gateway():
        answer = await rig.charger.call("StartTransaction", connectorId=1, idTag="a")
        assert answer == verdict("Blocked") | {"transactionId": 7000}
        stops = await until(lambda: rig.charger.got("RemoteStopTransaction"))
        assert (stops, rig.limit_kw()) == ([{"transactionId": 7000}], 0)


@scenario
async def test_a_card_that_billing_refused_before_an_outage_stops_charging(rig):
    rig.billing.answers["Authorize"] = verdict("Blocked")
    async with rig.billing_up(), rig.gateway():
        await rig.card("bad")
    async with rig.gateway():
        id_ = await rig.start("bad")
        stops = await until(lambda: rig.charger.got("RemoteStopTransaction"))
        assert (stops, rig.limit_kw()) == ([{"transactionId": id_}], 0)


@scenario
async def test_a_card_that_is_refused_after_an_outage_stops_charging(rig):
    rig.billing.answers["StartTransaction"] = verdict("Invalid") | {"transactionId": 5}
    async with rig.gateway():
        id_ = await rig.start()
        async with rig.billing_up():
            stops = await until(lambda: rig.charger.got("RemoteStopTransaction"))
            assert (stops, rig.limit_kw()) == ([{"transactionId": id_}], 0)
            await rig.stop(id_)
            assert math.isnan(rig.limit_kw())
    assert rig.billing.got("StopTransaction")[0]["transactionId"] == 5


@pytest.mark.parametrize("protocol", [V201, "ocpp2.1"])
@pytest.mark.parametrize(("cards", "stopped"), [(["bad"], True), (["good", "bad"], False)])
@scenario
async def test_a_strangers_refused_card_stops_nobody_elses_charge(rig, protocol, cards, stopped):
    rig.billing.answers["TransactionEvent"] = lambda call: {
        "idTokenInfo": {"status": "Accepted" if call["idToken"]["idToken"] == "good" else "Invalid"}
    }
    async with rig.gateway(protocol):
        for card in cards:
            fields = {"evse": {"id": 1}, "idToken": {"idToken": card}, "timestamp": stamp()}
            info = {"transactionId": "t"}
            await rig.charger.call("TransactionEvent", transactionInfo=info, **fields)
        async with rig.billing_up():
            await rig.delivered()
            assert (rig.limit_kw() == 0) == stopped
            assert rig.billing.socket.subprotocol == protocol
            if stopped:
                await until(lambda: rig.charger.got("RequestStopTransaction"))
