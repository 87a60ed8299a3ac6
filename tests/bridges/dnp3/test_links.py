"""The bridge as a process, between opendnp3 masters and a broker. The test plays the daemon."""

import contextlib
import json
import re
import socket
from pathlib import Path
from types import SimpleNamespace

import opendnp3 as dnp3

from regfleet.demo.broker import free_port
from tests.support.brokers import mosquitto_broker
from tests.support.dnp3_master import (
    COMM_LOST,
    ONLINE,
    OVER_RANGE,
    POINTS,
    REFERENCE_ERR,
    TLS_FILES,
    make_certificates,
    master,
)
from tests.support.peer import eventually, peer
from tests.support.processes import regfleet


@contextlib.contextmanager
def bridge(folder, way, link="", timing="", points=POINTS):
    port = free_port()
    (config := folder / "bridge.toml").write_text(
        f'address = 1024\n[[links]]\n{way} = "127.0.0.1:{port}"\nmaster_address = 1\n{link}\n'
        f"[timing]\ndaemon_silent_s = 600\n{timing}\n{points}"
    )
    words = "bridge", "dnp3", "--config", config, "--broker"
    with (
        mosquitto_broker() as broker,
        peer(broker, "regfleet/#") as daemon,
        regfleet(*words, broker, log=folder / "log") as process,
    ):

        def faults():
            found = daemon.last("regfleet/bridge/dnp3/faults")["faults"]
            return "; ".join(f"{fault['id']}: {fault['cause']}" for fault in found)

        def signals():
            return [json.loads(payload)["mw"] for payload in daemon.payloads("regfleet/signal")]

        faults()
        yield SimpleNamespace(port=port, daemon=daemon, faults=faults, signals=signals)
        process.terminate()
        assert process.wait() == 0
        assert "Traceback" not in (folder / "log").read_text()
        eventually(lambda: daemon.payloads("regfleet/bridge/dnp3/status")[-1] == b"offline")


@contextlib.contextmanager
def connected(*arguments, **options):
    with master(*arguments, **options) as it:
        eventually(lambda: it.connected)
        yield it


def test_what_a_master_reads_and_may_write(tmp_path):
    with bridge(tmp_path, "listen") as it, connected(it.port) as pjm:

        def respond(measured_kw, assumed_kw=0):
            before = pjm.read()
            terms = {"ts": 1, "target_kw": 0, "baseline_kw": 500, "up_kw": 900, "down_kw": 900}
            room = {"capability_up_kw": 1200.9, "capability_down_kw": 1500}
            power = {"measured_kw": measured_kw, "assumed_kw": assumed_kw}
            it.daemon.send("regfleet/response", terms | room | power)
            eventually(lambda: pjm.read() != before)

        assert pjm.read() == dict.fromkeys(range(4), (0, COMM_LOST))
        respond(200)
        assert list(pjm.read().values()) == [(kw, ONLINE) for kw in (1200, 300, -200, -500)]
        assert pjm.read(2, (2, 9)) == {2: (-200, ONLINE), 3: (-500, ONLINE)}

        respond(100, assumed_kw=100)
        rough = ONLINE | REFERENCE_ERR
        assert [flags for _, flags in pjm.read().values()] == [ONLINE, rough, rough, ONLINE]
        respond(190, assumed_kw=10)
        assert {flags for _, flags in pjm.read().values()} == {ONLINE}

        respond(40_000)
        assert pjm.read()[2] == pjm.read(4)[2] == (-32_768, ONLINE | OVER_RANGE)
        assert pjm.read(1)[2] == (-40_000, ONLINE)
        eventually(lambda: "power_mw: it does not fit" in it.faults())
        respond(-40_000)
        assert pjm.read()[2] == (32_767, ONLINE | OVER_RANGE)

        respond(200)
        it.daemon.send("regfleet/status", "offline")
        eventually(lambda: pjm.read()[0] == (0, COMM_LOST))
        assert pjm.read()[2] == (-200, COMM_LOST)

        assert pjm.write(2, 111) == "NOT_SUPPORTED"
        assert pjm.write(2, 111, how="SelectAndOperate") == "NOT_SUPPORTED"
        assert pjm.write(0, dnp3.OperationType.LATCH_ON, dnp3.ControlRelayOutputBlock) == (
            "NOT_SUPPORTED"
        )
        assert pjm.write(1, -5) == "OUT_OF_RANGE"
        assert pjm.write(0, float("nan"), dnp3.AnalogOutputFloat32) == "OUT_OF_RANGE"
        assert pjm.write(0, -32_768, how="SelectAndOperate") == "SUCCESS"
        assert eventually(it.signals) == [-32.768]
        assert not it.daemon.payloads("regfleet/award")


def test_a_listening_link_admits_only_the_named_master_and_keeps_it(tmp_path):
    make_certificates(tmp_path)

    def logged():
        return (tmp_path / "log").read_text().splitlines()

    with bridge(tmp_path, "listen", f'{TLS_FILES}peer_name = "master.example"') as it:
        for name, cause in [
            ("stranger", "not trusted"),
            ("neighbour", "not for master.example"),
            (None, "TLS failed"),
        ]:
            with master(it.port, certificate=name and tmp_path / name) as caller:
                eventually(lambda cause=cause: cause in it.faults(), cause)
                assert caller.write(0, 999) is None
                assert any(cause in line and "caller_refused" in line for line in logged())
        with connected(it.port, certificate=tmp_path / "master") as pjm:
            eventually(lambda: not it.faults())
            with socket.create_connection(("127.0.0.1", it.port)) as caller:
                caller.sendall(b"hello, is this a web server?\n")
                with contextlib.suppress(ConnectionError):
                    caller.recv(100)
            assert pjm.write(0, 250) == "SUCCESS"
            assert eventually(it.signals) == [0.25]


def test_a_dialling_link_checks_the_master_and_calls_until_it_answers(tmp_path):
    make_certificates(tmp_path)
    with bridge(tmp_path, "dial", TLS_FILES) as it:
        for name, cause in [("stranger", "not trusted"), ("neighbour", "mismatch")]:
            with master(it.port, listens=True, certificate=tmp_path / name) as wrong:
                eventually(lambda cause=cause: cause in it.faults(), cause)
                assert wrong.write(0, 999) is None
        with connected(it.port, listens=True, certificate=tmp_path / "master") as pjm:
            assert pjm.write(0, 250) == "SUCCESS"
            assert eventually(it.signals) == [0.25]


def test_a_connection_that_carries_no_request_is_a_lost_link_and_is_made_anew(tmp_path):
    with (
        bridge(tmp_path, "dial", timing="link_silent_s = 0.5\nsignal_period_s = 0.1") as it,
        socket.create_server(("127.0.0.1", it.port)) as mute,
        mute.accept()[0] as first,
    ):
        first.sendall(b"no DNP3")
        eventually(lambda: "no request comes from address 1" in it.faults())
        mute.accept()[0].close()


def test_a_master_that_calls_again_replaces_its_dead_connection(tmp_path):
    with (
        bridge(tmp_path, "listen", timing="link_silent_s = 600") as it,
        socket.create_connection(("127.0.0.1", it.port)) as dead,
    ):
        dead.sendall(b"\x05\x64\xff")  # a frame's beginning
        eventually(lambda: "no request comes" in it.faults())
        with connected(it.port) as pjm:
            assert pjm.write(0, 250) == "SUCCESS"
            eventually(lambda: not it.faults())
        eventually(it.faults)


def test_a_master_with_points_for_up_and_for_down(tmp_path):
    guide = (Path(__file__).parents[3] / "docs/how-to/bridge.md").read_text()
    points = re.findall(r"```toml\n(.*?)```", guide, re.DOTALL)[1]
    with bridge(tmp_path, "listen", points=points) as it, connected(it.port) as pjm:
        terms = dict.fromkeys(("ts", "target_kw", "measured_kw", "baseline_kw", "up_kw"), 0)
        room = {"down_kw": 0, "capability_up_kw": 20.9, "capability_down_kw": 1500}
        it.daemon.send("regfleet/response", terms | room)
        eventually(lambda: pjm.read(2, (0, 1)) == {0: (20, ONLINE), 1: (1500, ONLINE)})
        pjm.write(3, 700)
        award = it.daemon.last("regfleet/award")
        assert (award["up_kw"], award["down_kw"]) == (0, 700)
        pjm.write(1, 300)
        eventually(lambda: it.signals() == [-0.3])
