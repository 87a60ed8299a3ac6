import pickle
import re
import tomllib
from pathlib import Path

import pytest

from regfleet.controllers.settings import Settings
from regfleet.daemon.host.config import Config, load_config
from regfleet.errors import InputError
from regfleet.models.fleet.sessions import Pattern
from regfleet.readers.toml import convert

MANUAL = Path(__file__).parents[2] / "docs/reference/configuration.md"


@pytest.fixture
def file(tmp_path):
    return tmp_path / "regfleet.toml"


def test_with_nothing_given_the_defaults_hold():
    config = load_config(None, {}, {"broker": None})
    assert config == Config()
    assert config.settings == Settings(prior=Pattern(bidirectional_share=0))
    assert config.prior.bidirectional_share == 0
    assert config.http.host == "127.0.0.1"


def test_the_core_gets_the_drivers_risk():
    assert load_config(None, {"REGFLEET_DRIVERS_RISK": "0.05"}, {}).settings.drivers.risk == 0.05


def test_flags_beat_the_environment_which_beats_the_file(file):
    file.write_text('market = "pjm"\n[http]\nport = 1\n[bidding]\nepsilon = 0.1\nscenarios = 7\n')
    environ = {
        "REGFLEET_HTTP_PORT": "2",
        "REGFLEET_BIDDING_EPSILON": "0.05",
        "REGFLEET_BIDDING_STRATEGY": "robust",
        "REGFLEET_PREFIX": "2025",
        "REGFLEET_PRIOR_CHARGER_KW": "[7, 11]",
        "REGFLEET_SERVICE_HOST": "set by a cluster, not by the operator",
    }
    config = load_config(file, environ, {"http.port": 3})
    assert (config.market, config.prefix, config.http.port) == ("pjm", "2025", 3)
    bidding = config.settings.bidding
    assert (bidding.epsilon, bidding.scenarios, bidding.strategy) == (0.05, 7, "robust")
    assert config.prior.charger_kw == (7, 11)


def test_paths_in_the_file_start_from_its_folder(file):
    file.write_text('state_dir = "state"\n[signal]\nhistory = "a.csv"\n[prices]\nfiles = ["/b"]\n')
    config = load_config(file, {}, {})
    assert config.state_dir == str(file.parent / "state")
    assert config.signal.history == str(file.parent / "a.csv")
    assert config.prices.files == ("/b",)


@pytest.mark.parametrize(
    ("text", "environ", "flags", "message"),
    [
        ("[bidding]\nepsilon = 20", {}, {}, r"regfleet.toml: Expected .* 0.5 .*bidding.epsilon"),
        ("[http]\nprot = 80", {}, {}, r"regfleet.toml: .*unknown field `prot`.*http"),
        ('broker = "localhost"', {}, {}, r"regfleet.toml: broker .* mqtt://HOST:PORT"),
        ("", {"REGFLEET_HTTP_PORT": "eighty"}, {}, r"REGFLEET_HTTP_PORT: Expected .*http.port"),
        ("", {}, {"http.port": 70_000}, r"--http-port: Expected .*http.port"),
    ],
)
def test_a_fault_is_named_with_its_source(file, text, environ, flags, message):
    file.write_text(text)
    with pytest.raises(InputError, match=message):
        load_config(file, environ, flags)


def test_the_manuals_example_is_valid():
    example = re.search(r"```toml\n(.*?)```", MANUAL.read_text(), re.DOTALL)[1]
    assert convert(tomllib.loads(example), Config, "the manual") != Config()


def test_the_solver_can_read_its_settings_without_loading_the_daemon():
    settings = Config().settings
    assert b"regfleet.daemon" not in pickle.dumps(settings)
