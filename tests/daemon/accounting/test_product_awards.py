"""Awards of one product and with a price, their receipts, and offers that get none."""

import pytest

from regfleet.controllers.settings import Bidding
from regfleet.models.market.offer import Interval, Offer
from regfleet.models.market.rules import Market
from tests.support.bench import NOON, Bench
from tests.support.priced import AWAITING, DOWN, UP, UP_DOWN, priced

pytestmark = pytest.mark.usefixtures("quiet")
ONE = NOON + 3600
BLOCK = {"start": ONE, "end": ONE + 3600}


def won(bench, ts=ONE):
    return [(p.awarded_kw, p.price) for p in bench.daemon.aggregator.book.positions(ts)]


def test_a_price_for_both_ways_is_split_by_the_markets_shares(store):
    bench = Bench(store, rules=Market(up_price_share=0.75))
    for form in ({"product": "regulation", "kw": 8}, {"kw": 7}, {"up_kw": 6, "down_kw": 6}):
        bench.send("award", BLOCK | form | {"price": 40, "currency": "USD"})
        book, kw = bench.daemon.aggregator.book, form.get("kw", 6)
        award = book.awarded(ONE)
        assert (award.up_kw, award.down_kw, book.award_prices(ONE)) == (kw, kw, (30, 10))


def test_an_award_of_one_product_leaves_the_other_alone_through_restarts(store):
    depot = priced(store, rules=UP_DOWN)
    up = BLOCK | {"product": UP, "kw": 6, "price": 5.5}
    depot.bench.send("award", up)
    bench = depot.restart_daemon(store, rules=UP_DOWN, **AWAITING)
    assert won(bench) == [(6, 5.5), (None, None)]
    bench.send("award", BLOCK | {"product": DOWN, "kw": 10, "price": 12})
    bench.send("award", up | {"start": ONE + 1800, "kw": 0, "price": 1})
    for _ in range(2):
        assert won(bench) == [(6, 5.5), (10, 12)]
        assert won(bench, ONE + 1800) == [(0, 1), (10, 12)]
        bench = depot.restart_daemon(store, rules=UP_DOWN, **AWAITING)
        bench.send("award", up, retained=True)


def test_the_other_products_baseline_stays_unless_a_new_one_is_given(store):
    bench, baselines_kw = Bench(store, rules=UP_DOWN), []
    for award in (
        {"product": UP, "baseline_kw": 3},
        {"product": DOWN},
        {"product": UP, "baseline_kw": 1},
    ):
        bench.send("award", BLOCK | {"kw": 2} | award)
        baselines_kw.append(bench.daemon.aggregator.book.in_force(ONE).baseline_kw)
    assert baselines_kw == [3, 3, 1]


def test_where_no_award_is_required_the_other_products_offer_still_counts(store):
    bench = Bench(store, rules=UP_DOWN, bidding=Bidding(require_award=False))
    bench.daemon.aggregator.accept(
        Offer(UP_DOWN.firm_gate(ONE), (Interval(ONE, ONE + 3600, 0, 9, 7),))
    )
    bench.send("award", BLOCK | {"product": UP, "kw": 2})
    held = bench.daemon.aggregator.book.in_force(ONE)
    assert (held.up_kw, held.down_kw) == (2, 7)


@pytest.mark.parametrize(
    ("fault", "said"),
    [
        ({"product": "fcr-n"}, "regulation-up or regulation-down, not 'fcr-n'"),
        ({"product": None}, "must be regulation-up or regulation-down"),
        ({"currency": "EUR"}, "currency is USD, not 'EUR'"),
        ({"timezone": "Europe/Oslo"}, "timezone is America/New_York"),
        ({"up_kw": 1, "down_kw": 1}, "either"),
        ({"price": "dear"}, "price"),
    ],
)
def test_an_award_that_does_not_fit_is_refused_with_all_in_its_message(store, fault, said):
    bench, sound = Bench(store, rules=UP_DOWN), BLOCK | {"product": UP, "kw": 5}
    bench.send("award", [sound | {"receipt": "r1"}, sound | fault])
    (answer,), (cause,) = bench.sent("award/result"), bench.problems("award_refused")
    assert (answer["id"], answer["ok"], bench.daemon.aggregator.book.awards) == ("r1", False, [])
    assert said in cause
    assert said in answer["detail"]


def test_an_award_is_answered_only_if_it_asks_and_only_once(store):
    bench = Bench(store)
    bench.send("award", BLOCK | {"kw": 1})
    for retained in (False, True):
        bench.send("award", BLOCK | {"kw": 2, "receipt": 7}, retained)
    detail = "The daemon took 1 award, from 2025-06-10T13:00:00-04:00 to 2025-06-10T14:00:00-04:00."
    assert bench.sent("award/result") == [{"id": 7, "ok": True, "detail": detail}]


def missing_at(bench, *times):
    for bench.now in times:
        causes = bench.problems("award_missing")
    return causes


def test_an_offer_with_no_answer_is_one_problem_from_the_markets_time_on(store):
    bench = priced(store, rules=UP_DOWN).bench
    assert missing_at(bench, ONE - 700, ONE - 601, ONE - 599, ONE - 575) == []
    bench.send("award", BLOCK | {"product": UP, "kw": 0})
    cause = "10 kW of regulation-down were offered for {}, and no award has come"
    assert missing_at(bench, ONE - 565) == [cause.format("Tue 13:00")]
    assert missing_at(bench, ONE + 60) == [cause.format("now")]
    bench.send("award", BLOCK | {"product": DOWN, "kw": 0})
    assert missing_at(bench, ONE + 62) == []


def test_under_a_bridge_no_answer_is_due_before_the_block(store):
    bench = priced(store).bench
    bench.send("bridge/pjm/status", b"online", retained=True)
    assert missing_at(bench, ONE - 500, ONE - 5) == []
    assert len(missing_at(bench, ONE, ONE + 31)) == 1
