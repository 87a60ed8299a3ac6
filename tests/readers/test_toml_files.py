import re

import pytest

from regfleet.errors import InputError
from regfleet.models.market.rules import Market
from regfleet.readers.market import market_names, read_market
from regfleet.readers.options import ReadOptions
from regfleet.readers.toml import convert, read_toml


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_encodings(write, encoding):
    assert read_toml(write('name = "Tromsø café"', encoding=encoding)) == {"name": "Tromsø café"}


def test_a_guessed_code_page_is_logged(write, caplog):
    assert read_toml(write('name = "Зарядка"', encoding="cp1251")) == {"name": "Зарядка"}
    assert "is read as cp1251" in caplog.text


def test_every_built_in_market_loads_and_hourly_is_the_default():
    assert [read_market(name).name for name in market_names()] == market_names()
    assert read_market("hourly") == Market()
    with pytest.raises(InputError, match=r"one of .*paper"):
        read_market("papr")


def test_a_profile_is_named_after_its_file(write):
    path = write("block_minutes = 30", "settlement_minutes = 5", name="mine.toml")
    assert read_market(str(path)) == Market(name="mine", block_minutes=30, settlement_minutes=5)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[score]\nrule = 'three-part'\nsample_s = 10\nby_product = true", "cannot score by_"),
        ("[score]\nlatency = 1", "unknown field `latency` - at `$.score`"),
        ("[score]\nrule = 'x'", "value 'x' - at `$.score.rule`"),
        ("[score]\nsample_s = nan", "score.sample_s: expected a finite number"),
        ("step_kw = '1'", "Expected `float`, got `str` - at `$.step_kw`"),
        ("timezone = 'Mars'", "not an IANA time zone"),
        ("\nstep_kw = 0,5", "line 2"),
    ],
)
def test_errors_name_the_place_and_the_cause(write, text, message):
    with pytest.raises(InputError, match=rf"m\.toml.*{re.escape(message)}"):
        read_market(str(write(text, name="m.toml")))


def test_a_config_can_hold_read_options():
    assert convert({"node": 1}, ReadOptions, "config") == ReadOptions(node=1)
    with pytest.raises(InputError, match="config: encoding 'utf-9'"):
        convert({"encoding": "utf-9"}, ReadOptions, "config")
