from pathlib import Path

from regfleet.daemon.monitoring.metrics import Metrics
from regfleet.models.market.rules import Market

ROOT = Path(__file__).parents[2]


def test_the_manual_names_every_metric():
    manual = (ROOT / "docs/reference/http.md").read_text()
    ours = [m.name for m in Metrics(Market()).registry.collect() if m.name.startswith("regfleet_")]
    assert [name for name in ours if f"`{name.removeprefix('regfleet_')}" not in manual] == []
