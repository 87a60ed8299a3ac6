"""A whole block through the DNP3 bridge, scored by the daemon and from what a master read.

It waits for a block to begin, so it takes from six to eleven minutes.
"""

import tempfile
import time
from collections.abc import Iterator
from contextlib import redirect_stdout
from io import StringIO
from pathlib import Path

from benchmarks.row import Row
from tests.support.grid_operator import GridOperator, changes, error_score, grid_operator, wave
from tests.support.peer import eventually

PERIOD_S, LAG_S, BLOCK_S = 2, 0.4, 300
CUT_S = (90, 150)  # into the block
RAISED_S = 120  # the assignment changes while one link is cut
ASSIGNED_KW = (300, 400)
TOLERANCE = 0.01
FLEET = ("--devices", 200, "--batteries", 100, "--realistic")
# PJM's score, on the shortest block and with no lead-in.
MARKET = """block_minutes = 5
settlement_minutes = 5
[score]
rule = "error"
sample_s = 10
latency_s = 10
"""


def _drive(grid: GridOperator) -> tuple[int, list[str]]:
    """Returns the block's start, and the lost links that the register showed during the cut."""
    first = int(time.time()) // 2 * 2 + 3  # on odd seconds, clear of the instants that are scored
    start, assigned_kw, lost = -(-(first + 20) // BLOCK_S) * BLOCK_S, 0, []
    for number, due in enumerate(range(first, start + BLOCK_S + 20, PERIOD_S)):
        if due - 1 == start + CUT_S[0]:
            grid.first.stack.Disable()
        elif due - 1 == start + CUT_S[1]:
            lost = grid.lost_links()
            grid.first.stack.Enable()
        if number == 0 or due % 10 == 1:
            assigned_kw = ASSIGNED_KW[due > start + RAISED_S]
            grid.assign(assigned_kw)
        time.sleep(max(due - time.time(), 0))
        grid.step(round(assigned_kw * wave(number)), assigned_kw, LAG_S)
    return start, lost


def rows() -> Iterator[Row]:
    with (
        redirect_stdout(StringIO()),  # each process prints its log as it ends
        tempfile.TemporaryDirectory(prefix="regfleet-bridge-") as folder,
        grid_operator(Path(folder), MARKET, PERIOD_S, FLEET) as grid,
    ):
        start, lost = _drive(grid)
        steps, still_lost = grid.steps, grid.lost_links()

        def settled() -> dict[str, float] | None:
            blocks = grid.status()["blocks"]
            return next((b for b in blocks if b["start"] == start and b["score"] is not None), None)

        daemons = eventually(settled, "the block's score")["score"]
        passed_on = [round(1000 * signal["mw"]) for signal in grid.heard("signal")]
        awards_kw = [award["up_kw"] for award in grid.heard("award")]

    instants = range(start, start + BLOCK_S, 10)
    scored = [max(n for n, step in enumerate(steps) if step.ts <= ts) for ts in instants]
    masters = error_score(steps, scored, most_late=10 // PERIOD_S)
    written = [step.signal_kw for step in steps]
    yield Row(
        "A five-minute block through the bridge, with one of two links cut for a minute",
        f"scored {daemons:.4f}",
        f"{masters:.4f} from a master's readings",
        f"{abs(daemons - masters):.4f} apart",
        f"Within {TOLERANCE}",
        abs(daemons - masters) <= TOLERANCE,
    )
    yield Row(
        "Signals passed on, and the cut in the register",
        f"{len(passed_on)} signals, {len(awards_kw)} awards",
        f"{len(written)} values, each written up to three times",
        f"{len(lost)} problem during the cut, {len(still_lost)} after",
        "In order, with at most one refresh as the link returns; 1, then 0",
        changes(passed_on) == changes(written)
        and len(passed_on) - len(written) in (0, 1)
        and (len(lost), len(still_lost)) == (1, 0),
    )
    strangers = sum(kw not in written for kw in passed_on)
    strangers += sum(kw not in ASSIGNED_KW for kw in awards_kw)
    yield Row(
        "A master with the wrong certificate, calling throughout",
        f"{strangers} of its values passed on",
        "None",
        "never answered" if grid.strangers_answers == {None} else "answered",
        "Nothing",
        not strangers and grid.strangers_answers == {None},
    )
