"""The whole chain on the shipped broker. benchmarks/bridge.py runs it for a whole block."""

import time

import pytest

from tests.support.grid_operator import changes, error_score, grid_operator, wave
from tests.support.peer import eventually

PACE_S = 0.4  # well within the daemon's period, so that a busy machine adds no tick of its own
FLEET = ("--devices", 0, "--batteries", 40, "--realistic", "--knows", "all")


def market():
    """In a zone where the running block has at least half an hour left."""
    zone = "UTC" if time.time() % 3600 < 1800 else "Asia/Kolkata"
    return f'timezone = "{zone}"\n[score]\nrule = "error"\n'


def test_two_masters_and_the_daemon_agree_on_the_score_through_a_cut(tmp_path):
    with grid_operator(tmp_path, market(), 1.5, FLEET) as grid:

        def step(assigned_kw):
            number = len(grid.steps)
            if number % 5 == 0 or assigned_kw != grid.steps[-1].assigned_kw:
                grid.assign(assigned_kw)
                eventually(lambda: grid.observer.last("regfleet/award")["up_kw"] == assigned_kw)
            grid.step(round(100 * wave(number)), assigned_kw, PACE_S / 2)

        def steps_until(done, assigned_kw):
            for _ in range(200):
                step(assigned_kw)
                if done():
                    return
            pytest.fail("it never came about")

        steps_until(lambda: len(grid.steps) >= 2, 0)
        steps_until(lambda: len(grid.steps) >= 10 and not grid.lost_links(), 100)
        grid.first.stack.Disable()
        eventually(lambda: not grid.first.connected)
        steps_until(grid.lost_links, 120)
        assert "link to 127.0.0.1" in grid.lost_links()[0]
        grid.first.stack.Enable()
        steps_until(lambda: grid.first.connected and not grid.lost_links(), 120)
        status, steps = grid.status(), grid.steps

        scored = range(2, len(steps) - 1)
        assert error_score(steps, scored, 0) == pytest.approx(status["score"], abs=0.01)
        assert 0.3 < status["score"] < 0.99, "the fleet moves, and is too real to be perfect"
        assert all(abs(s.regulation_kw - s.power_kw + s.baseline_kw) <= 1 for s in steps[2:])

        passed_on = [round(1000 * signal["mw"]) for signal in grid.heard("signal")]
        assert changes(passed_on) == changes(s.signal_kw for s in steps)
        assert len(passed_on) < 1.1 * len(steps), "each was written up to three times"
        assert [award["up_kw"] for award in grid.heard("award")] == [0, 100, 120]
        assert grid.strangers_answers == {None}
        assert "its certificate is not trusted" in grid.bridge_log.read_text()

        grid.bridge.kill()
        eventually(lambda: grid.observer.payloads("regfleet/bridge/dnp3/status")[-1] == b"offline")
