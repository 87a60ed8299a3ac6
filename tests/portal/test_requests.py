"""Links, limits and bad forms, over HTTP."""

import logging
import socket
from urllib.parse import urlsplit

import pytest

from regfleet.cli import main
from tests.support.portal import fetch, press, stay_on


def test_a_link_is_made_listed_and_withdrawn_while_the_portal_runs(rig, capsys):
    def run(*words):
        return main(["portal", *words, "--links", str(rig.file)]), capsys.readouterr().out.strip()

    whose = ("--driver", "g/al"), ("--driver", "g/bo"), ("--charger", "g/x")
    al, bo, charger = (run("link", *each, "--public-url", rig.url)[1] for each in whose)
    assert "<bdi>x<" in fetch(al).text
    assert "<bdi>y<" not in fetch(al).text
    assert "Not plugged in" in fetch(charger).text  # since a named driver is there
    token, listed = al.rpartition("/")[2], run("list")[1]
    assert [line.split("  ")[2] for line in listed.splitlines()] == [
        *("driver g/al", "driver g/bo", "charger g/x")
    ]
    assert token not in listed + fetch(al).text + rig.file.read_text("latin-1")
    assert rig.file.stat().st_mode & 0o077 == 0
    stay = stay_on(al)
    assert run("withdraw", "--id", listed.split()[0])[0] == 0
    assert (fetch(al).status, press(al, do="charge_now", stay=stay)) == (404, 404)
    assert fetch(al).text == fetch(f"{rig.url}/never-made").text
    assert fetch(bo).status == 200
    assert [run("withdraw", "--driver", "g/bo")[0] for _ in range(2)] == [0, 2]
    assert fetch(bo).status == 404
    with pytest.raises(SystemExit):
        run("link", "--driver", "g/al", "--public-url", "http://charge.example")


def test_a_statements_name_makes_no_link_that_reaches_nobody(rig, capsys):
    words = "--driver", "driver/al", "--public-url", rig.url, "--links", str(rig.file)
    with pytest.raises(SystemExit):
        main(["portal", "link", *words])
    assert "put the gateway's name in place of 'driver'" in capsys.readouterr().err


def test_a_preview_changes_nothing_and_no_link_is_passed_on_or_logged(rig, depot, caplog):
    caplog.set_level(logging.DEBUG)
    link = rig.link("g/al")
    for method, status in (("GET", 200), ("HEAD", 200), ("PUT", 405)):
        response = fetch(f"{link}?do=charge_now&stay={stay_on(link)}", method)
        assert response.status == status
        assert response.getheader("Referrer-Policy") == "no-referrer"
        assert response.getheader("Cache-Control") == "no-store"
    assert depot.bench.daemon.status().commands == ()
    parts = urlsplit(link)
    with socket.create_connection((parts.hostname, parts.port)) as client:
        client.sendall(f"GET {parts.path} broken\r\n\r\n".encode())
        assert b" 400 " in client.recv(100)
    assert parts.path[1:20] not in caplog.text


def test_a_bad_form_changes_nothing(rig, depot):
    link = rig.link("g/al")
    leaving = {"do": "departure", "stay": stay_on(link), "date": "2025-06-10"}
    for form, said in (
        (leaving | {"time": "11:00"}, "past"),
        (leaving | {"time": "25:00"}, "bad_time"),
        (leaving | {"time": "07:00", "date": "9999-12-31"}, "bad_time"),
        (leaving | {"do": "pause"}, "refused"),
        ({"do": "week", "day3": "soon"}, "bad_time"),
        ({"do": "charge_now", "stay": stay_on(rig.link("g/bo"))}, "left"),
        (leaving | {"time": "13:00", "more": "x" * 2000}, 413),
    ):
        assert press(link, **form) == said
    assert fetch(link, "POST", b"\xff\xfe=\x00").status == 303
    assert depot.bench.daemon.status().commands == ()


def test_a_link_has_its_own_time_zone(rig, depot):
    link = rig.link("g/al", timezone="America/Chicago")
    assert (
        press(link, do="departure", stay=stay_on(link), date="2025-06-10", time="13:00") == "saved"
    )
    assert "g/x leaves Tue 14:00" in depot.bench.daemon.status().commands[0].detail
    assert "Ready by 13:00 today" in fetch(link).text


def test_too_many_requests_cost_only_their_sender(rig):
    al, bo = rig.link("g/al"), rig.link("g/bo")
    assert [press(al, do="clear_week") for _ in range(11)] == ["saved"] * 10 + [429]
    assert [fetch(al).status for _ in range(20)] == [200] * 19 + [429]
    assert [fetch(f"{rig.url}/{n}").status for n in range(31)] == [404] * 30 + [429]
    assert fetch(bo).status == 200
    rig.elapsed_s += 60
    assert press(al, do="clear_week") == "saved"


def test_a_lost_command_is_sent_again(rig, depot):
    link, losses = rig.link("g/al"), [True]
    rig.wire.loses = lambda payload: b"charge_now" in payload and losses and losses.pop()
    assert press(link, do="charge_now", stay=stay_on(link)) == "saved"
    assert (losses, len(depot.bench.daemon.status().commands)) == ([], 1)
