"""Billing decides who may charge."""

import math
import time

import pytest

from tests.gateways.ocpp.proxy.rig import ACCEPTED, V16, V201, scenario, stamp, until, verdict


@scenario
async def test_billings_verdicts_hold_while_it_is_away_and_other_cards_are_refused(rig):
    verdicts = {"good": "Accepted", "bad": "Blocked", "busy": "ConcurrentTx"}
    rig.billing.answers["Authorize"] = lambda call: verdict(verdicts[call["idTag"]])
    rig.trusted = {"bad", "BAD"}  # which billing's word outranks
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
    rig.trusted = set(cards)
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


async def event(rig, card, kind="Updated", reason="Authorized"):
    """The status that the charger is given for the card, if any."""
    answer = await rig.charger.call(
        "TransactionEvent",
        eventType=kind,
        triggerReason=reason,
        transactionInfo={"transactionId": "t"},
        evse={"id": 1},
        timestamp=stamp(),
        **({"idToken": {"idToken": card}} if card else {}),
    )
    return answer.get("idTokenInfo", {}).get("status")


@pytest.mark.parametrize("tag", ["new", ""])
@scenario
async def test_an_unknown_card_is_held_to_nothing_through_a_kill_until_billing_accepts_it(rig, tag):
    start = {"connectorId": 1, "idTag": tag, "timestamp": stamp()}
    async with rig.gateway():
        for _ in range(2):  # the charger may miss the first answer
            answer = await rig.charger.call("StartTransaction", **start)
            assert answer["idTagInfo"] == {"status": "Invalid"}
        rig.kill()
    async with rig.gateway():
        assert rig.limit_kw() == 0
        async with rig.billing_up():
            await rig.delivered()
            assert math.isnan(rig.limit_kw())


@pytest.mark.parametrize("answer", ["InternalError", {}])
@scenario
async def test_an_answer_with_no_verdict_accepts_nobody(rig, answer):
    rig.billing.answers["Authorize"] = answer
    async with rig.billing_up(), rig.gateway():
        assert await rig.card("new") == "Invalid"


@scenario
async def test_the_first_good_card_decides_a_transaction_while_billing_is_away(rig):
    async with rig.gateway(V201):
        assert await event(rig, None, "Started", "CablePluggedIn") is None
        assert (await event(rig, "new"), rig.limit_kw()) == ("Invalid", 0)
        assert await event(rig, "CARD-1") == "Accepted"
        rig.trusted.clear()  # as when an acceptance runs out
        assert [await event(rig, card) for card in ("CARD-1", "passer-by")] == [None, None]
        assert math.isnan(rig.limit_kw())


@scenario
async def test_a_transaction_from_before_the_proxy_goes_on_while_billing_is_away(rig):
    async with rig.gateway(V201):
        assert await event(rig, "new", reason="MeterValuePeriodic") is None
        assert math.isnan(rig.limit_kw())


@scenario
async def test_an_acceptance_lasts_as_long_as_billing_meant_it(rig, monkeypatch):
    answers = {"hour": ACCEPTED | {"expiryDate": stamp(3600)}, "month": ACCEPTED}
    rig.billing.answers["Authorize"] = lambda call: {"idTagInfo": answers[call["idTag"]]}
    async with rig.billing_up(), rig.gateway():
        for tag in answers:
            await rig.card(tag)
        for tag in ("app", "month"):
            await rig.billing.call("RemoteStartTransaction", idTag=tag)
    async with rig.gateway():
        tags, now = ["app", "hour", "month"], time.time()
        for gone, later_s in enumerate((0, 700, 3700, 31 * 86_400)):
            monkeypatch.setattr(time, "time", lambda later_s=later_s: now + later_s)
            assert [tag for tag in tags if await rig.card(tag) == "Accepted"] == tags[gone:]


@pytest.mark.parametrize("protocol", [V16, V201])
@scenario
async def test_the_cards_of_billings_local_list_count_as_accepted(rig, protocol):
    def named(tag):
        return {"idTag": tag} if protocol == V16 else {"idToken": {"idToken": tag}}

    info = "idTagInfo" if protocol == V16 else "idTokenInfo"
    rig.charger.answers["SendLocalList"] = ACCEPTED
    async with rig.billing_up(), rig.gateway(protocol):
        await rig.delivered()
        for kind, entries in [
            ("Full", [named("old") | {info: ACCEPTED}]),
            ("Full", [named(tag) | {info: ACCEPTED} for tag in ("kept", "struck")]),
            ("Differential", [named("struck")]),
        ]:
            await rig.billing.call("SendLocalList", updateType=kind, localAuthorizationList=entries)
    async with rig.gateway(protocol):
        answers = [
            await rig.charger.call("Authorize", **named(t)) for t in ("kept", "old", "struck")
        ]
    assert [answer[info]["status"] for answer in answers] == ["Accepted", "Invalid", "Invalid"]
