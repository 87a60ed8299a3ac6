import pytest

from regfleet.gateways.ocpp.proxy import billing, ledger, proxy, store
from tests.gateways.ocpp.proxy.rig import Rig


@pytest.fixture
def rig(tmp_path, monkeypatch):
    """Pauses are short. Patience is long, so that a slow machine changes no outcome."""
    monkeypatch.setattr(billing, "REDIAL_S", (0.02, 0.02))
    monkeypatch.setattr(ledger, "RETRY_S", (0.01, 0.01))
    monkeypatch.setattr(proxy, "WATCH_S", 0.01)
    monkeypatch.setattr(proxy, "VERDICT_S", 600)
    monkeypatch.setattr(store, "SAVE_S", 600)
    return Rig(tmp_path)
