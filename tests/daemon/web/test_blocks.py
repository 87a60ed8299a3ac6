"""Each block's standing and why, the next gates, and the mark for built-in prices."""

from datetime import datetime
from itertools import pairwise

import numpy as np
import pytest
from msgspec.structs import replace

from regfleet.controllers.bidding.reasons import Reason
from regfleet.controllers.dispatch.explain import Why
from regfleet.controllers.settings import Bidding
from regfleet.daemon.web.routes import overview
from regfleet.daemon.web.wording import DEVICE_REASONS, OFFER_REASONS
from regfleet.models.market.offer import Interval, Offer
from regfleet.models.market.prices import Prices, Series
from regfleet.models.market.rules import Market
from tests.support.bench import NOON
from tests.support.page import a_day_later, selling

HOUR = 3600


def test_every_reason_has_its_words():
    assert set(OFFER_REASONS) == set(Reason.__args__)
    assert set(DEVICE_REASONS) == set(Why.__args__)


def test_a_block_goes_from_planned_to_offered_to_awarded():
    bench = selling()
    view = overview(bench.daemon)
    assert [block.standing for block in view.blocks[11:15]] == [
        None,
        "planned",
        "offered",
        "planned",
    ]
    assert {block.standing for block in view.tomorrow} == {"offered"}
    assert view.blocks[11].why == "No offer reached the market."
    assert (view.tomorrow[-1].capacity.up_kw, view.tomorrow[-1].reason) == (4, "few_devices")
    span = {"start": NOON + HOUR, "end": NOON + 2.5 * HOUR}
    bench.send("award", span | {"baseline_kw": 0, "up_kw": 6, "down_kw": 6})
    awarded, part = overview(bench.daemon).blocks[13:15]
    assert (awarded.standing, awarded.capacity.up_kw, awarded.hour_ahead.up_kw) == (
        "awarded",
        6,
        10,
    )
    assert awarded.why == "The market awarded less than was offered."
    assert part.why == "An award covers only part of the block."


def test_an_offer_that_the_market_does_not_have_is_only_planned(monkeypatch):
    monkeypatch.setattr("tests.support.bench.RecordingBus.publish", lambda *_, **__: None)
    lost = selling()
    monkeypatch.undo()
    for bench in (lost, selling(shadow=True)):
        block = overview(bench.daemon).blocks[13]
        assert (block.standing, block.why) == ("planned", "The market does not have this offer.")


def test_an_offer_that_waits_for_its_award_is_shown_though_not_followed():
    bench = selling(bidding=Bidding(require_award=True))
    bench.now = NOON + HOUR
    bench.plug_in("a", "1", "2")
    bench.signal(0)
    view = overview(bench.daemon)
    assert (view.present.capacity.up_kw, view.present.held.up_kw) == (10, 0)
    assert view.headline == "Offered, but no award has come"


def test_a_bound_block_gives_the_day_ahead_reason_and_an_old_offer_none():
    bench, start = selling(), NOON + 11 * HOUR
    gate, book = Market().firm_gate(start), bench.daemon.aggregator.book

    def why(kw, **fields):
        book.add(Offer(gate, (Interval(start, start + HOUR, 0, kw, kw),), **fields))
        return overview(bench.daemon).blocks[23].why

    bound = f"{OFFER_REASONS['day_ahead']} {OFFER_REASONS['few_devices']}"
    assert why(4, reasons=("day_ahead",)) == why(4, reasons=("capped",)) == bound
    assert why(3, reasons=("capped",)) == OFFER_REASONS["capped"]
    assert why(0, reasons=("fallback",), fallback="no time").endswith("Cause: no time.")
    assert why(0) == "No reason was recorded."


@pytest.mark.parametrize("minutes", [60, 5])
@pytest.mark.parametrize(
    ("month", "day", "hours"), [(3, 8, (24, 23)), (11, 1, (24, 25)), (11, 2, (25, 24))]
)
def test_both_days_follow_the_markets_clock_and_agree_with_the_book(month, day, hours, minutes):
    market = Market(block_minutes=minutes, settlement_minutes=minutes)
    bench = selling(
        now=datetime(2025, month, day, 12, tzinfo=market.zone).timestamp(), rules=market
    )
    view, book = overview(bench.daemon), bench.daemon.aggregator.book
    assert (len(view.blocks) * minutes / 60, len(view.tomorrow) * minutes / 60) == hours
    blocks = [*view.blocks, *view.tomorrow]
    assert all(first.end == second.start for first, second in pairwise(blocks))
    for block in blocks:  # but for its parts, whose price is not sought before the market answers
        held = book.in_force(block.end - 1)
        assert (block.held and replace(block.held, parts=())) == (held and replace(held, parts=()))
    assert [block.capacity.up_kw for block in view.tomorrow[-2:]] == [10, 4]


def test_the_next_gates_are_those_still_without_an_offer():
    bench = selling()
    hourly, daily = overview(bench.daemon).next_gates
    assert (hourly.start, hourly.opens, hourly.closes) == (
        NOON + 2 * HOUR,
        NOON + HOUR,
        NOON + HOUR + 600,
    )
    assert (daily.stage, daily.closes) == ("day-ahead", NOON + 24 * HOUR + 600)
    bench.daemon.aggregator.book.offers.clear()
    assert {gate.closes for gate in overview(bench.daemon).next_gates} == {NOON + 600}


def published(since, until, *names):
    start = np.arange(since, until, HOUR)
    rows = Series(start, start + HOUR, np.full(len(start), 20.0))
    return Prices(dict.fromkeys(names, rows), built_in=True)


@pytest.mark.parametrize(
    ("hours", "names", "series", "week"),
    [
        ((-48, 48), ("energy_rt", "capability", "performance"), (), False),
        ((-48, -24), ("energy_rt", "capability", "performance"), (), False),  # its own forecast
        ((6, 48), ("energy_rt", "capability", "performance"), (), True),  # they began later
        ((-48, 48), ("energy_rt", "capability"), ("performance",), True),
    ],
)
def test_built_in_prices_are_marked_only_where_they_stood_in(hours, names, series, week):
    known = published(*(NOON + n * HOUR for n in hours), *names)
    marks = overview(a_day_later(known=known).daemon).built_in_prices
    assert (marks.series, marks.today, marks.week) == (series, False, week)
