"""What holds for every command."""

import asyncio
import json
from concurrent.futures import Future
from math import inf
from types import SimpleNamespace

import pytest

from regfleet.daemon.commands.handler import MAX_WAITING
from tests.support.bench import NOON, Bench, FullDisk, memory_store


def paused(bench):
    return bench.daemon.status().pause is not None


def test_a_command_is_in_the_store_with_its_time_and_reason_when_it_is_answered():
    bench = Bench(store := memory_store())
    seen, post = [], bench.bus.post
    bench.bus.post = lambda *message: (seen.extend(store.commands(0, inf)), post(*message))
    answer = bench.command("pause", id=7, ts=NOON - 3, reason="smoke at <b>bay 4</b>")
    assert (answer["id"], answer["ok"]) == (7, True)
    assert [c[:5] for c in seen] == [
        ("7", NOON, "pause", "smoke at <b>bay 4</b>", answer["detail"])
    ]


def test_a_repeated_id_does_nothing_also_after_a_restart():
    bench = Bench(store := memory_store())
    bench.command("pause", id="a")
    bench.command("resume")
    for again in (bench, Bench(store, NOON + 5)):
        assert again.command("pause", id="a")["detail"].startswith("Already done")
        other = again.command("pause", id="a", minutes=5)
        assert (other["ok"], "Another command" in other["detail"]) == (False, True)
        assert not paused(again)
    assert [c.command for c in store.commands(0, inf)] == ["pause", "resume"]


@pytest.mark.parametrize(
    ("command", "fields", "cause"),
    [
        ("pause", {"ts": NOON - 61}, "stamped -61 s"),
        ("pause", {"ts": NOON + 61}, "stamped +61 s"),
        ("pause", {"ts": NOON * 1000}, "$.ts"),
        ("pause", {"minuts": 5}, "unknown field `minuts`"),
        ("pause", {"minutes": 0}, "$.minutes"),
        ("pause", {"minutes": "5"}, "$.minutes"),
        ("pause", {"reason": "a\nb"}, "printable"),
        ("pause", {"reason": "x" * 5000}, "at most 4,096 bytes"),
        ("pause", {"topic": "control/device"}, "Only `device`"),
        ("halt", {}, "'halt'"),
        ("rebid", {"max_kw": -1}, "$.max_kw"),
        ("rebid", {"stage": "weekly"}, "'weekly'"),
        ("device", {"device": "g/a"}, "`clear` alone"),
        ("device", {"device": "g/a", "clear": True, "need_kwh": 3}, "`clear` alone"),
    ],
)
def test_a_bad_command_changes_nothing_and_says_why(command, fields, cause):
    bench = Bench(store := memory_store())
    answer = bench.command(command, id="mine", **fields)
    assert (answer["id"], answer["ok"]) == ("mine", False)
    assert cause in answer["detail"]
    assert (paused(bench), store.commands(0, inf)) == (False, [])
    assert bench.command("pause", id="mine")["ok"], "its id must stay free for the mended one"
    assert paused(bench)


@pytest.mark.parametrize("payload", [b"pause", b"[]", b"\xff", b'{"command": "pause"}'])
def test_one_without_an_id_is_answered_all_the_same(payload):
    bench = Bench(memory_store())
    bench.send("control", payload)
    assert [(r["id"], r["ok"]) for r in bench.sent("control/result")] == [(None, False)]


def test_a_retained_command_is_never_obeyed():
    bench = Bench(memory_store())
    bench.send("control", {"id": 1, "ts": NOON, "command": "pause"}, retained=True)
    asyncio.run(bench.daemon.commands.carry_out())
    assert (paused(bench), bench.rejected("retained")) == (False, 1)


def test_with_a_full_disk_only_a_pause_is_taken_and_it_is_stored_once_it_can_be():
    bench = Bench(disk := FullDisk(memory_store()))
    disk.full = True
    answer = bench.command("pause")
    assert (answer["ok"], paused(bench)) == (True, True)
    assert "not stored yet" in answer["detail"]
    answer = bench.command("resume")
    assert (answer["ok"], paused(bench)) == (False, True)
    assert answer["detail"] == "The daemon's store is failing, so nothing was changed."
    disk.full = False
    bench.flush()
    assert paused(Bench(disk, NOON + 9))


def test_a_store_that_hangs_holds_up_neither_a_pause_nor_its_answer(monkeypatch):
    monkeypatch.setattr("regfleet.daemon.commands.handler.STORING_S", 0.01)
    bench = Bench(memory_store(), pool=SimpleNamespace(submit=lambda _: Future()))
    bench.send("control", {"id": 1, "ts": NOON, "command": "pause"})
    assert paused(bench)
    asyncio.run(bench.daemon.commands.carry_out())
    assert "not stored yet" in bench.sent("control/result")[0]["detail"]


def test_a_flood_from_a_drivers_app_does_not_hold_up_a_pause():
    bench = Bench(memory_store())
    for n in range(MAX_WAITING + 1):
        order = {"id": n, "ts": NOON, "command": "device", "device": "g/a", "clear": True}
        bench.send("control/device", order)
    assert "Too many" in bench.sent("control/result").pop()["detail"]
    bench.command("pause", id="mine")
    answers = bench.sent("control/result")
    assert (answers[0]["id"], answers[0]["ok"], len(answers)) == ("mine", True, MAX_WAITING + 1)


def test_a_shadow_has_a_control_topic_of_its_own():
    bench = Bench(memory_store(), shadow=True)
    bench.send("shadow/control", json.dumps({"id": 1, "ts": NOON, "command": "pause"}).encode())
    asyncio.run(bench.daemon.commands.carry_out())
    assert (paused(bench), bench.sent("control/result")) == (True, [])
    assert bench.sent("shadow/control/result")[0]["ok"]
