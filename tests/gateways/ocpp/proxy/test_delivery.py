"""Transactions reach billing in order and once, whatever fails."""

import asyncio
import stat

import pytest
from structlog.testing import capture_logs

from regfleet.errors import InputError
from regfleet.gateways.ocpp.proxy import billing, outbox, proxy
from regfleet.gateways.ocpp.proxy.store import Store
from tests.gateways.ocpp.proxy.rig import ACCEPTED, SILENCE, scenario, stamp, until, verdict

BILLED = ("StartTransaction", "MeterValues", "StopTransaction")


def billed(rig):
    calls = [call for call in rig.billing.calls if call[2] in BILLED]
    return [(action, payload.get("transactionId")) for _, _, action, payload in calls]


def session(billing_id):
    return [(action, None if action == BILLED[0] else billing_id) for action in BILLED]


@scenario
async def test_a_queue_outlasts_a_kill_and_takes_billings_ids(rig):
    with capture_logs() as logs:
        async with rig.gateway():
            await rig.charger.call("StatusNotification", connectorId=1, status="Preparing")
            await rig.charger.call("StatusNotification", connectorId=1, status="Charging")
            first = await rig.start()
            await rig.meter(first, 400)
            await rig.stop(first)
            second = await rig.start()
            assert "billing is away" in rig.trouble
            assert stat.S_IMODE(rig.file.stat().st_mode) == 0o600
            rig.kill()
        async with rig.billing_up(), rig.gateway(boot=False):
            await rig.meter(second, 400)
            await rig.stop(second)
            await rig.delivered()
            assert not rig.trouble
            rig.kill()
        async with rig.billing_up(), rig.gateway(boot=False):
            await rig.delivered()
    assert billed(rig) == session(500) + session(501)
    assert rig.billing.calls[0][2:] == ["BootNotification", {"model": "m"}]
    assert {status.get("status") for status in rig.billing.got("StatusNotification")} == {
        "Charging",
        None,
    }
    assert "CARD-1" not in str(logs)


@scenario
async def test_a_queue_is_delivered_without_its_charger_and_leaves_no_card_behind(rig):
    def holds_a_card():
        return any(b"CARD-1" in file.read_bytes() for file in rig.file.parent.iterdir())

    async with rig.gateway():
        for _ in range(20):
            await rig.stop(await rig.start())
    assert holds_a_card()
    async with rig.billing_up(), rig.gateway(None):
        await until(lambda: rig.billing.got("StopTransaction"))
        await rig.billing.socket.wait_closed()
        assert not holds_a_card()
    assert len(rig.billing.got("StopTransaction")) == 20


@scenario
async def test_what_the_charger_sends_again_is_delivered_once(rig):
    start = {"connectorId": 1, "idTag": "CARD-1", "meterStart": 0, "timestamp": stamp()}
    async with rig.gateway():
        await rig.charger.call("StartTransaction", **start)
        rig.kill()
    async with rig.billing_up(), rig.gateway():
        id_ = (await rig.charger.call("StartTransaction", **start))["transactionId"]
        await rig.meter(id_, 400)
        await rig.billing.call("RemoteStopTransaction", transactionId=500)
        for _ in range(2):
            await rig.charger.call("StopTransaction", transactionId=id_, meterStop=900)
        await rig.delivered()
    assert billed(rig) == session(500)
    assert rig.charger.got("RemoteStopTransaction") == [{"transactionId": id_}]


@scenario
async def test_a_transaction_from_before_the_proxy_keeps_its_id(rig):
    async with rig.billing_up(), rig.gateway():
        await rig.meter(42, 400)
        await rig.stop(42)
    assert billed(rig) == session(42)[1:]


@pytest.mark.parametrize("fault", ["drop", "silence"])
@scenario
async def test_only_the_unanswered_message_is_repeated_and_under_the_same_id(
    rig, monkeypatch, fault
):
    async with rig.billing_up(), rig.gateway():
        id_ = await rig.start()
        rig.billing.answers["MeterValues"] = SILENCE
        with monkeypatch.context() as patch:
            patch.setattr(billing, "ANSWER_S", 600 if fault == "drop" else 0.05)
            metering = asyncio.create_task(rig.meter(id_, 400))
            await until(lambda: rig.metered)
        del rig.billing.answers["MeterValues"]
        if fault == "drop":
            rig.billing.socket.transport.abort()
        assert await metering == {}
        await rig.stop(id_)
        await rig.delivered()
    assert list(dict.fromkeys(billed(rig))) == session(500)
    first, *repeats = [call for call in rig.billing.calls if call[2] == "MeterValues"]
    assert repeats
    assert all(repeat == first for repeat in repeats)
    assert len(billed(rig)) == 3 + len(repeats)


@scenario
async def test_a_late_answer_still_gives_the_id(rig, monkeypatch):
    monkeypatch.setattr(proxy, "VERDICT_S", 0.01)
    rig.billing.answers["StartTransaction"] = SILENCE
    async with rig.billing_up(), rig.gateway():
        await rig.stop(await rig.start())
        await until(lambda: rig.billing.got("StartTransaction"))
        await rig.billing.answer(rig.billing.calls[-1], verdict("Accepted") | {"transactionId": 8})
        await rig.delivered()
    assert billed(rig) == [("StartTransaction", None), ("StopTransaction", 8)]


@scenario
async def test_a_passing_error_is_tried_again(rig):
    answers = iter(["InternalError", "InternalError", {}])
    rig.billing.answers["StopTransaction"] = lambda _: next(answers)
    async with rig.billing_up(), rig.gateway():
        await rig.stop(await rig.start())
        await rig.delivered()
        assert len(rig.billing.got("StopTransaction")) == 3
        assert not rig.trouble


@scenario
async def test_a_refused_transaction_holds_up_no_other_and_is_offered_after_a_restart(rig):
    accept = rig.billing.answers["StartTransaction"]
    async with rig.billing_up():
        async with rig.gateway():
            rig.billing.answers["StartTransaction"] = "FormationViolation"
            await rig.stop(await rig.start(), wh=1)
            rig.billing.answers["StartTransaction"] = accept
            await rig.stop(await rig.start(), wh=2)
            assert "refused" in rig.trouble
        async with rig.gateway():
            await rig.delivered()
            assert not rig.trouble
    stops = rig.billing.got("StopTransaction")
    assert [(stop["transactionId"], stop["meterStop"]) for stop in stops] == [(500, 2), (501, 1)]


@pytest.mark.parametrize("status", ["Pending", "Rejected"])
@scenario
async def test_nothing_is_delivered_before_a_boot_is_accepted(rig, status):
    rig.billing.answers["BootNotification"] = {"status": status, "interval": 300}
    async with rig.billing_up(), rig.gateway():
        assert await rig.card("CARD-1") == "Accepted"
        await rig.start()
        assert status in rig.trouble
        await rig.billing.call("TriggerMessage", requestedMessage="BootNotification")
        assert rig.billing.actions == ["BootNotification"]
        rig.billing.answers["BootNotification"] = ACCEPTED
        await rig.charger.call("BootNotification")
        await until(lambda: rig.billing.got("StartTransaction"))


@scenario
async def test_a_full_queue_drops_samples_and_then_leaves_the_rest_with_the_charger(
    rig, monkeypatch
):
    monkeypatch.setattr(outbox, "MAX_BYTES", 1000)
    async with rig.gateway():
        id_ = await rig.start()
        for wh in range(20):
            await rig.meter(id_, wh)
        assert "full" in rig.trouble
        taken = []
        while await rig.meter(id_, 100 + len(taken), context="Sample.Clock") == {}:
            taken.append(100 + len(taken))
        async with rig.billing_up():
            await until(lambda: not rig.trouble)
    assert len(taken) > 2
    assert rig.metered == taken
    assert len(rig.billing.got("StartTransaction")) == 1


@scenario
async def test_a_disk_that_fails_is_trouble_and_loses_nothing_once_it_works(rig):
    rig.file.parent.write_text("a file in the folder's place")
    async with rig.gateway():
        id_ = await rig.start()
        assert "cannot be saved" in rig.trouble
        rig.file.parent.unlink()
        await rig.meter(id_, 400)
        assert "cannot be saved" not in rig.trouble
        rig.kill()
    async with rig.billing_up(), rig.gateway():
        await rig.stop(id_)
        await rig.delivered()
    assert billed(rig) == session(500)


@scenario
async def test_a_damaged_file_is_kept_and_one_in_use_is_refused(rig):
    rig.file.parent.mkdir()
    rig.file.write_text(damage := "not a database" * 100)
    async with rig.billing_up(), rig.gateway():
        await rig.start()
        assert "could not be read" in rig.trouble
        with pytest.raises(InputError, match="in use"):
            async with Store(rig.file).open():
                pass
    assert [file.read_text() for file in rig.file.parent.glob("*.damaged-*")] == [damage]
