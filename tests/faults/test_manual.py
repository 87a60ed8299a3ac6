import re
from pathlib import Path

from regfleet.daemon.monitoring.metrics import Metrics
from regfleet.models.market.rules import Market

ROOT = Path(__file__).parents[2]


def test_every_test_that_the_manual_names_exists():
    named = set(re.findall(r"`(test_\w+)`", (ROOT / "docs/explanation/reliability.md").read_text()))
    code = "".join(path.read_text() for path in (ROOT / "tests").rglob("test_*.py"))
    assert len(named) > 20
    assert named - set(re.findall(r"def (test_\w+)", code)) == set()


def test_the_manual_names_every_metric():
    manual = (ROOT / "docs/reference/http.md").read_text()
    ours = [m.name for m in Metrics(Market()).registry.collect() if m.name.startswith("regfleet_")]
    assert [name for name in ours if f"`{name.removeprefix('regfleet_')}" not in manual] == []
