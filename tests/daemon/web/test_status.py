"""`/api/status`, and `regfleet status`."""

import contextlib
import http.client
import json
import socket
import urllib.error
import urllib.request

import pytest
from rich.cells import cell_len

from regfleet.cli import main
from regfleet.daemon.monitoring.kinds import KINDS
from regfleet.daemon.monitoring.problems import Finding
from regfleet.daemon.web import routes
from regfleet.demo.broker import free_port
from tests.support.bench import NOON, no_logs
from tests.support.page import (
    a_day_later,
    following,
    operate,
    selling,
    served,
    shared_store,
    troubled,
)
from tests.support.priced import priced
from tests.support.processes import get

CONTROL_ID = "\x1b[2J\x9b1m\u202e\n[bold]x"


@pytest.fixture(autouse=True)
def plain_terminal(monkeypatch):
    monkeypatch.setenv("COLUMNS", "160")
    monkeypatch.delenv("FORCE_COLOR", raising=False)
    monkeypatch.setattr("regfleet.cli.status.configure_logging", lambda: None)  # it is global
    with no_logs():
        yield


def overview(bench):
    return routes.overview(bench.daemon)


def test_status_prints_what_the_api_gives(capsys):
    port = free_port()
    with served(following(), port):
        assert main(["status", "--http-port", str(port), "--json"]) == 0
        assert json.loads(capsys.readouterr().out) == json.loads(get(port, "/api/status")[1])
        assert main(["status", "--http-port", str(port)]) == 0
        trace = json.loads(get(port, "/api/trace")[1])
    printed = capsys.readouterr().out
    for part in ("Following the signal", "-5.0 kW target", "Awarded   10 / 10", "2 discharging"):
        assert part in printed
    assert "assumed" not in printed
    assert (trace["ts"][-1], trace["target_kw"][-1]) == (NOON + 60, -5)


def test_a_standby_prints_no_figures(capsys):
    (bench := following()).daemon.standby = True
    with served(bench) as url:
        main(["status", "--url", url])
    assert [line.split()[0] for line in capsys.readouterr().out.splitlines()] == [
        "Standing",
        "Time",
    ]


def test_an_id_cannot_drive_the_terminal(capsys):
    bench = following("car")
    bench.daemon.device_table.labels[-1] = (
        f"b/{CONTROL_ID}"  # as if the protocol had let it through
    )
    with served(bench) as url:
        main(["status", "--url", url])
        table = capsys.readouterr().out
        main(["status", "--url", url, "--json"])
        line = capsys.readouterr().out
    assert r"b/\x1b[2J\x9b1m\u202e\n[bold]x" in table
    assert (table + line).replace("\n", "").isprintable()
    assert json.loads(line)["attention"]["devices"][0]["id"] == CONTROL_ID


def test_a_fault_exits_1(capsys):
    bench = following()
    bench.bus.connected = False
    with served(bench) as url:
        assert main(["status", "--url", url]) == 1
    lines = [line.strip() for line in capsys.readouterr().out.splitlines()]
    assert lines[:4] == [
        "Not working",
        "fault     broker_lost, since Tue 12:01",
        "not connected to the broker",
        KINDS["broker_lost"].remedy,
    ]


def test_status_puts_problems_first_and_groups_incidents(capsys):
    bench = troubled()
    with served(bench) as url:
        assert main(["status", "--url", url, "--all"]) == 0
    problems, rest = capsys.readouterr().out.split("\nTime ")
    assert "critical  gate_missed, over, Tue 11:01" in problems
    assert "gate 1: the folder is gone (and 2 more of this kind)" in problems
    assert "job_failing" not in problems
    assert "Cleared in the last day: 1\n  job_failing" in rest
    assert f"and {bench.metric('assumed_kw'):.1f} kW assumed" in rest
    assert "doubted (impossible reading)" in rest


@pytest.mark.parametrize("kinds", [0, 1, 3, 6, len(KINDS)])
def test_status_fits_one_screen_however_much_is_wrong(kinds, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    bench = following(*(f"車{number}" * 20 for number in range(60)))
    operate(bench, "pause", reason="a long reason " * 14)
    for kind in list(KINDS)[:kinds]:
        for subject in "abc":
            bench.daemon.register.report(bench.now, Finding(kind, "a long cause " * 30, subject))
    with served(bench) as url:
        main(["status", "--url", url])
        lines = capsys.readouterr().out.splitlines()
        main(["status", "--url", url, "--all"])
    whole = capsys.readouterr().out
    register = [problem for problem in overview(bench).register if problem.kind != "paused"]
    assert len(lines) < 24
    assert max(map(cell_len, lines)) <= 80
    assert lines[1].startswith("Paused since Tue 12:01, until it is resumed: a long reason")
    assert register[0].kind in lines[3]
    assert [line.split()[0] for line in lines].count("Fleet") == 1
    assert lines[-1] == "More with --all."
    assert all(problem.kind in whole for problem in register)


def test_status_calls_nothing_an_award_that_is_not_one(capsys):
    bench = selling()
    bench.now += 20
    bench.daemon.beat()
    with served(bench) as url:
        main(["status", "--url", url])
    headline, figures = capsys.readouterr().out.split("\n", 1)
    figures = figures[figures.index("Time ") :]
    assert headline == "Planned, but there is no signal"
    assert "Planned   10 / 10 kW" in figures
    assert "Next gate hour-ahead for Tue 14:00: opens Tue 13:00, closes Tue 13:10" in figures
    assert "award" not in figures.lower()


def test_status_marks_money_that_rests_on_built_in_prices(capsys):
    with served(a_day_later()) as url:
        main(["status", "--url", url])
    lines = {line[:10].strip(): line for line in capsys.readouterr().out.splitlines()}
    assert "net on built-in prices" in lines["7 days"]
    assert "built-in for energy_da, energy_rt, capability, performance" in lines["Prices"]


def test_only_requests_for_its_own_names_are_answered():
    def status_for(url, host):
        connection = http.client.HTTPConnection(url.removeprefix("http://"))
        with contextlib.closing(connection):
            connection.request("GET", "/api/status", headers={"Host": host})
            return connection.getresponse().status

    with served(following(), hosts=("Fleet.example",)) as url:
        for host in ("localhost:9410", "LOCALHOST.", "[::1]:80", "10.0.0.7", "fleet.example:443"):
            assert status_for(url, host) == 200, host
        for host in ("evil.example", "localhost.evil.example", "127.0.0.1.evil.example", "a:b"):
            assert status_for(url, host) == 421, host


def test_a_wrong_address_exits_2_and_says_why(capsys):
    with socket.socket() as closed, served(following()) as url:
        closed.bind(("127.0.0.1", 0))
        for address, cause in {
            f"http://127.0.0.1:{closed.getsockname()[1]}": "no daemon answers at http://127.0.0.1",
            f"{url}/elsewhere": "Not Found",
            f"{url}/healthz?": "did not send a regfleet status",
            url.removeprefix("http://"): "--url: expected http://",
        }.items():
            assert main(["status", "--url", address]) == 2
            assert cause in capsys.readouterr().err


def test_nothing_can_be_posted():
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with served(following()) as url, pytest.raises(urllib.error.HTTPError, match="405"):
        opener.open(f"{url}/api/status", b"{}")


def test_silence_a_low_score_and_late_vehicles_are_warnings():
    bench = following()
    assert overview(bench).level == "ok"
    bench.now += 12
    bench.daemon.beat()
    view = overview(bench)
    assert (view.level, view.headline) == ("critical", "Awarded, but there is no signal")
    bench.now += 10
    assert "2 of 2 devices do not report: a/1, a/2" in [p.cause for p in overview(bench).register]
    view = overview(following("car", "van"))  # whose charging the batteries cannot offset
    assert view.headline == "Not keeping up with the signal"
    assert any(p.cause.startswith("departures at risk: 2") for p in view.register)


def test_a_settled_block_shows_its_score_and_pay():
    bench = following()
    while bench.now < NOON + 3700:
        bench.follow("a", 0.2)
    view = overview(bench)
    [block] = [block for block in view.blocks if block.regulation_money is not None]
    assert (block.start, block.held.up_kw, block.score) == (NOON, 10, view.rolling_score)
    assert block.regulation_money == view.today.regulation_money > 0


def test_status_lists_the_next_blocks_steps_with_their_prices(capsys):
    with served(priced(shared_store()).bench) as url:
        main(["status", "--url", url])
    lines = capsys.readouterr().out.splitlines()
    cheap, dear = lines[lines.index("Steps for Tue 13:00, priced for a MW and an hour") + 1 :][:2]
    assert cheap.startswith("  regulation  6 kW  $2.00   Its cost is 100% losses and the bill.")
    assert dear.startswith("  regulation  4 kW  $10.00  Its cost is 75% wear")
