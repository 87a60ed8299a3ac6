"""Products, positions, gates and long blocks."""

from datetime import date, datetime, time
from pathlib import Path

import numpy as np
import pytest

from regfleet.controllers.accounting.book import Book
from regfleet.errors import InputError
from regfleet.models.market.offer import Interval, Offer
from regfleet.models.market.products import Position, Step, clear
from regfleet.readers.market import read_market
from tests.support.core import market_with

FOUR_HOURS = read_market(str(Path(__file__).parents[2] / "examples/four-hours.toml"))
FIRM = {"name": "firm", "close_minutes": 30}


def clock(ts):
    return f"{datetime.fromtimestamp(ts, FOUR_HOURS.zone):%d %H:%M}"


@pytest.mark.parametrize(("price", "kw"), [(None, 5), (-1, 5), (9.99, 5), (10, 25), (40, 125)])
def test_each_step_clears_at_its_own_price_or_above(price, kw):
    position = Position("up", (Step(100, 30), Step(5), Step(20, 10)))
    assert clear(position, price) == Position("up", position.bids, kw, price)


@pytest.mark.parametrize(
    ("day", "first_h"), [(date(2026, 3, 29), 3), (date(2026, 6, 1), 4), (date(2026, 10, 25), 5)]
)
def test_long_blocks_go_by_the_clock_when_it_changes(day, first_h):
    gate = FOUR_HOURS.day_ahead_gate(day)
    edges = FOUR_HOURS.edges(gate.start, gate.end)
    assert (np.diff(edges) / 3600).tolist() == [first_h, 4, 4, 4, 4, 4]
    assert len(FOUR_HOURS.periods(gate.start)) == 4 * first_h + 1
    assert FOUR_HOURS.block_start(edges[1] - 1) == gate.start
    assert FOUR_HOURS.firm_gate(gate.start).end == edges[1]


def test_the_gates_are_those_of_the_profile():
    morning = FOUR_HOURS.instant(date(2026, 6, 1), time(6))
    gates = FOUR_HOURS.gates(morning, morning + 6 * 3600)
    assert [(g.stage, *map(clock, (g.opens, g.closes, g.start, g.end))) for g in gates] == [
        ("firm", "01 06:50", "01 07:00", "01 08:00", "01 12:00"),
        ("morning", "01 08:50", "01 09:00", "02 00:00", "03 00:00"),
        ("firm", "01 10:50", "01 11:00", "01 12:00", "01 16:00"),
    ]


@pytest.mark.parametrize(("required", "won"), [(False, [30, 50]), (True, [None, None])])
def test_the_book_holds_a_position_for_each_product(required, won):
    start = FOUR_HOURS.instant(date(2026, 6, 1))
    book, gate = Book(FOUR_HOURS, require_award=required), FOUR_HOURS.firm_gate(start)
    book.add(Offer(gate, (Interval(start, gate.end, 7, 30, 50),)))
    assert book.positions(start) == [
        Position("positive", (Step(30),), won[0]),
        Position("negative", (Step(50),), won[1]),
    ]
    held = book.in_force(start)
    assert (held.baseline_kw, held.up_kw, held.down_kw) == (7, won[0] or 0, won[1] or 0)
    book.award([Interval(start, gate.end, 7, 10, 0)])
    assert [position.awarded_kw for position in book.positions(start)] == [10, 0]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"currency": "euro"}, "currency"),
        ({"block_minutes": 45}, "block_minutes"),
        ({"gates": [FIRM]}, "one or more with closes_at"),
        ({"gates": [{"name": "firm", "closes_at": time(9)}, FIRM]}, "a name of its own"),
        ({"gates": [{"name": "a/#", "closes_at": time(9)}, FIRM]}, "name"),
        ({"gates": [{"name": "idle"}, FIRM]}, "either closes_at or close_minutes"),
        ({"gates": [FIRM], "day_ahead_close": time(9)}, r"does not go with \[\[gates"),
        ({"products": [{}, {"name": "up", "direction": "up"}]}, "one for both directions"),
        ({"products": []}, "one for both directions"),
    ],
)
def test_a_profile_that_cannot_be_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        market_with(**keys)
