import asyncio
import json
import time

import pytest

from tests.gateways.ocpp.yard import VirtualLoop, Yard


@pytest.fixture
def yard(tmp_path, state, monkeypatch):
    """Makes a gateway with a station connected. The keywords are the device's settings."""

    def make(version="1.6", *, top="", more="", shadow=False, **device):
        device = {"id": "cp", "max_amps": 32, "no_password": True} | device
        keys = "\n".join(f"{k} = {json.dumps(v)}" for k, v in device.items() if v is not None)
        config = tmp_path / "g.toml"
        config.write_text(f'name = "g"\n{top}\n[[devices]]\n{keys}\n{more}')
        monkeypatch.setattr(time, "time", runner.get_loop().wall_time)
        return Yard(runner, config, state, version, shadow)

    with asyncio.Runner(loop_factory=VirtualLoop) as runner:
        yield make


@pytest.fixture
def charging(yard):
    """As `yard`, with a transaction begun at 50 kWh. The station has these rules and settings."""

    def make(*arguments, rules=(), config=(), **settings):
        it = yard(*arguments, **settings)
        it.point.rules.update(rules)
        it.point.config.update(config)
        it.point.boot()
        it.point.start()
        it.wait(1)
        return it, it.point

    return make
