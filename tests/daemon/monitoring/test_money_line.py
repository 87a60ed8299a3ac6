from types import SimpleNamespace

import pytest

from regfleet.cli.status_screen import _earnings


@pytest.mark.parametrize(
    ("energy_usd", "line"),
    [
        (2.0, "$2.00 net: $5.00 pay, less $3.00 costs"),
        (-1.5, "$5.50 net: $5.00 pay, plus $0.50 for energy after wear"),
    ],
)
def test_the_money_line_of_the_status_adds_up_as_it_reads(energy_usd, line):
    parts = {"regulation_money": 5.0, "energy_money": energy_usd, "wear_money": 1.0}
    money = SimpleNamespace(**parts, net_money=4.0 - energy_usd, estimated_blocks=0)
    assert _earnings(money, "USD", built_in=False, practice=False) == line
