"""The release's public names still stand. New ones may be added; names.txt is never edited."""

import pytest

from tests.release.declared import PROBE, REQUIRED
from tests.release.names import SECTIONS, released
from tests.release.product import FIXTURES, cli, refusing_port

EXAMPLES = FIXTURES / "examples"


@pytest.mark.parametrize("section", released())
def test_no_public_name_is_lost(section, tmp_path):
    then, now = released()[section], set(SECTIONS[section](tmp_path))
    lost = sorted(name for name in then - now if not name.endswith(REQUIRED))
    assert not lost, "\n".join(["The release had these:", *lost])

    # A lost default breaks a caller too, as does something new that must be given.
    owners = {name.partition(": ")[0] for name in then}
    demanded = [n for n in now - then if n.endswith(REQUIRED) and n.partition(": ")[0] in owners]
    assert not demanded, "\n".join(["The release did without these:", *sorted(demanded)])


# Each command is stopped by something that it looks at only after the file, so none connects.


@pytest.mark.parametrize(
    ("kind", "device"), [("mqtt", "bay-1"), ("ocpp", "station-1"), ("sunspec", "rack-1")]
)
def test_the_example_gateways_load(kind, device, monkeypatch):
    for name in ("GX", "STATION_1", "STATION_2"):
        monkeypatch.setenv(f"{name}_PASSWORD", "a password for this test")
    file = EXAMPLES / f"gateway-{kind}.toml"
    with refusing_port() as port:
        broker = f"mqtt://127.0.0.1:{port}"
        ended = cli("check-device", kind, "--config", file, "--broker", broker, "--device", PROBE)
    assert "--device must be one of" in ended.err
    assert device in ended.err


@pytest.mark.parametrize(
    ("command", "flag", "name", "then"),
    [
        ("offers", "--config", "regfleet.toml", "--state-dir"),
        ("offers", "--market", "up-down.toml", "--state-dir"),
        ("backtest", "--behaviour", "home-chargers.toml", "--signal"),
        ("backtest", "--behaviour", "home-chargers-ideal.toml", "--signal"),
    ],
)
def test_the_other_examples_load(command, flag, name, then, tmp_path):
    missing, spoilt = tmp_path / "missing", tmp_path / name
    assert str(missing) in cli(command, flag, EXAMPLES / name, then, missing).err
    spoilt.write_text(f"{PROBE} = 1\n{(EXAMPLES / name).read_text()}")
    assert PROBE in cli(command, flag, spoilt, then, missing).err  # so the file was read first
