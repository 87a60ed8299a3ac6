"""The whole gateway, between a charger and a billing system on ocpp-rpc in strict mode."""

import argparse
import asyncio
import contextlib
import math

import pytest
from websockets.asyncio.client import connect

from regfleet.cli.gateway_ocpp import load
from regfleet.demo.broker import free_port
from regfleet.errors import InputError
from regfleet.gateways.adapter import in_background
from regfleet.gateways.ocpp.adapter import OcppAdapter
from tests.gateways.ocpp.proxy.rig import V16, Peer, scenario, stamp, until
from tests.support.brokers import mosquitto_broker
from tests.support.ocpp_billing import ocpp_billing
from tests.support.ocpp_charger import CARD, VERSIONS, ocpp_charger
from tests.support.peer import eventually, peer
from tests.support.processes import regfleet

PASSWORD = "sesame-4410"
each_version = pytest.mark.parametrize("version", VERSIONS)


def settings(tmp_path, port, billing_port, top="", more=""):
    (tmp_path / "password").write_text(PASSWORD)
    (tmp_path / "g.toml").write_text(f"""
        name = "depot"
        listen = {{ host = "127.0.0.1", port = {port} }}
        {top}
        [[devices]]
        id = "bay"
        max_amps = 32
        phases = 3
        password_file = "password"
        upstream = "ws://127.0.0.1:{billing_port}/ocpp/bay"
        {more}
    """)
    return tmp_path / "g.toml"


def invoices(*billings):
    """For each transaction that billing could close: its card, and its first and last Wh."""
    found = {}
    for event in (event for billing in billings for event in billing.heard):
        action, params = event["event"], event.get("params")
        if action == "StartTransaction":
            found[event["answer"]["transactionId"]] = [params["idTag"], params["meterStart"]]
        elif action == "StopTransaction":
            found[params["transactionId"]].append(params["meterStop"])
        elif action == "MeterValues" and "transactionId" in params:
            assert params["transactionId"] in found
        elif action == "TransactionEvent" and params["eventType"] != "Updated":
            invoice = found.setdefault(params["transactionInfo"]["transactionId"], [])
            if params["eventType"] == "Started":
                invoice.append(params["idToken"]["idToken"])
            invoice.append(round(1000 * params["meterValue"][0]["sampledValue"][0]["value"]))
    return list(found.values())


def closed(*billings):
    return [invoice for invoice in invoices(*billings) if len(invoice) > 2]


@each_version
def test_billing_gets_what_it_would_directly_through_its_restart_and_our_kill(tmp_path, version):
    port, billing_port, log = free_port(), free_port(), tmp_path / "log"
    with (
        ocpp_charger(version, billing_port, "bay", PASSWORD) as charger,
        ocpp_billing(version, billing_port, PASSWORD, 1) as direct,
    ):
        for word in ("plug", "unplug") * 2:
            charger.do(word)
        eventually(lambda: len(closed(direct)) == 2, "two invoices")

    with contextlib.ExitStack() as stack:
        broker = stack.enter_context(mosquitto_broker())
        client = stack.enter_context(peer(broker, "regfleet/gw/depot/#"))
        charger = stack.enter_context(ocpp_charger(version, port, "bay", PASSWORD))
        options = ("--config", settings(tmp_path, port, billing_port), "--broker", broker)

        def published(text):
            return any(text in b"".join(client.payloads(topic)) for topic in list(client.heard))

        with regfleet("gateway", "ocpp", *options, log=log):  # which is killed after the block
            with ocpp_billing(version, billing_port, PASSWORD, 1) as first:
                charger.do("plug")
                eventually(lambda: invoices(first), "a start")
            for word in ("unplug", "plug", "waver"):
                charger.do(word)
            eventually(lambda: charger.events("wavered"), "the second start")
            eventually(lambda: published(b"billing is away"), "the trouble")
        with (
            regfleet("gateway", "ocpp", *options, "--shadow", log=log),
            ocpp_billing(version, billing_port, PASSWORD, 2) as second,
        ):
            eventually(lambda: len(invoices(first, second)) == 2, "the queue")
            charger.do("unplug")
            eventually(lambda: len(closed(first, second)) == 2, "two invoices")

    assert invoices(first, second) == invoices(direct)
    assert invoices(direct) == [[CARD, 50_000, 50_250], [CARD, 50_250, 50_500]]
    assert CARD not in log.read_text()
    assert PASSWORD not in log.read_text()


def default_profile(version, amps):
    periods = [{"startPeriod": 0, "limit": amps}]
    schedule = {"chargingRateUnit": "A", "chargingSchedulePeriod": periods}
    schedule["startSchedule"] = stamp(-60)
    body = {
        "stackLevel": 0,
        "chargingProfilePurpose": "TxDefaultProfile",
        "chargingProfileKind": "Absolute",
    }
    if version == V16:
        body |= {"chargingProfileId": 3, "chargingSchedule": schedule}
        return {"connectorId": 0, "csChargingProfiles": body}
    body |= {"id": 3, "chargingSchedule": [schedule | {"id": 1}]}
    return {"evseId": 0, "chargingProfile": body}


@each_version
@scenario
async def test_billings_limit_bounds_our_commands_and_the_default_that_we_leave(tmp_path, version):
    port, billing_port = free_port(), free_port()
    adapter = OcppAdapter(settings(tmp_path, port, billing_port))
    (endpoint,) = adapter.endpoints
    with (
        ocpp_charger(version, port, "bay", PASSWORD) as charger,
        ocpp_billing(version, billing_port, PASSWORD, 1) as billing,
    ):
        async with adapter.open():
            charger.do("plug")
            await until(lambda: invoices(billing) and endpoint.read().plugged)
            request = default_profile(version, 10)
            answer = await asyncio.to_thread(billing.call, "SetChargingProfile", request)
            assert answer == {"status": "Accepted"}
            assert endpoint.read().charge_limit_kw == pytest.approx(6.9)
            for power_kw, amps in ((22.08, 10), (4.14, 6)):
                await endpoint.command(power_kw)
                await until(lambda amps=amps: charger.amps == amps)
            await endpoint.release()
            await until(lambda: charger.amps == 10)
            await asyncio.to_thread(billing.call, "ClearChargingProfile", {})
            assert math.isnan(endpoint.read().charge_limit_kw)
            await endpoint.command(22.08)
            await until(lambda: charger.amps == 32)


@pytest.mark.parametrize(
    ("version", "top", "status"),
    [
        *((version, "", "Invalid") for version in VERSIONS),
        (V16, 'id_tags_file = "cards"', "Accepted"),
        (V16, "accept_unknown_cards = true", "Accepted"),
    ],
)
@scenario
async def test_while_billing_is_away_a_new_card_needs_the_operators_word(
    tmp_path, version, top, status
):
    (tmp_path / "cards").write_text(CARD)
    adapter, charger = (
        OcppAdapter(settings(tmp_path, port := free_port(), free_port(), top)),
        Peer(),
    )
    if version == V16:
        card, field, action = {"idTag": CARD}, "idTagInfo", "StartTransaction"
        start = {"connectorId": 1, "meterStart": 0}
    else:
        card, field, action = {"idToken": {"idToken": CARD}}, "idTokenInfo", "TransactionEvent"
        start = {
            "eventType": "Started",
            "evse": {"id": 1},
            "transactionInfo": {"transactionId": "t"},
        }
    url = f"ws://bay:{PASSWORD}@127.0.0.1:{port}/bay"
    async with (
        adapter.open(),
        connect(url, subprotocols=[version], proxy=None) as socket,
        in_background([charger.serve(socket)]),
    ):
        answers = [
            await charger.call("Authorize", **card),
            await charger.call(action, **card, **start, timestamp=stamp()),
        ]
        assert [answer[field]["status"] for answer in answers] == [status] * 2
        assert (adapter.endpoints[0].read().charge_limit_kw == 0) == (status == "Invalid")


def test_a_transaction_that_billing_stops_is_not_resumed(tmp_path):
    adapter = OcppAdapter(settings(tmp_path, 1, 1, more="remote_start = true"))
    connector = adapter.endpoints[0]._connector
    for reason, resumed in (("Other", True), ("Remote", False)):
        connector.start(0.0, reason, 0.0, 0.0)
        connector.zero_since, connector.wanted_kw = 1.0, 7.0
        connector.stop(1.0, reason, by_card=False)
        assert connector.startable == resumed


def test_check_device_must_know_where_the_gateways_queue_is(tmp_path):
    with pytest.raises(InputError, match="set state_dir"):
        load(argparse.Namespace(config=settings(tmp_path, 1, 1)))
    assert load(argparse.Namespace(config=settings(tmp_path, 1, 1, 'state_dir = "state"')))


def test_a_stations_connectors_share_one_upstream(tmp_path):
    other = 'id = "b"\nstation = "bay"\nconnector = 2\nmax_amps = 16\npassword_file = "password"'
    with pytest.raises(InputError, match="another upstream"):
        OcppAdapter(settings(tmp_path, 1, 1, more=f"[[devices]]\n{other}"))
