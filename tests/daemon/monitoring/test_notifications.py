"""What people are told and when, on a virtual clock."""

import asyncio
from collections import defaultdict
from datetime import time

import numpy as np
import pytest

from regfleet.daemon.host.config import NotifyConfig
from regfleet.daemon.jobs.notifying import Notifications
from regfleet.daemon.monitoring.kinds import KINDS
from regfleet.daemon.monitoring.notifications.destinations import Destination
from regfleet.daemon.monitoring.problems import Finding
from regfleet.daemon.store.interface import Records
from regfleet.models.market.prices import Prices, Series
from tests.support.bench import NOON, Bench, memory_store
from tests.support.cars import leave_short
from tests.support.earning import SLOW, earn_an_hour

pytestmark = pytest.mark.usefixtures("quiet")

CHAT, MAIL = Destination("chat://secret", 1, "Chat"), Destination("mail://secret", 2, "Mail")
FUSE = Finding("site_over_limit", "the site of a/1 imports too much")
HOUR_S = 3600


class Desk:
    """A daemon whose only problems are those in `wrong`, and the services that it writes to."""

    def __init__(self, store=None, now=NOON, to=(CHAT,), **config):
        self.store = store or memory_store()
        self.bench = Bench(self.store, now, **config)
        self.wrong, self.down, self.hung = [], set(), set()
        self.got, self.tries = defaultdict(list), defaultdict(int)
        daemon = self.daemon = self.bench.daemon
        daemon._findings = lambda now: [
            *self.wrong,
            *(finding for side in daemon.side_findings for finding in side(now)),
        ]
        clock, state = lambda: self.bench.now, self.store.state()
        self.notifications = Notifications(daemon, clock, state, self._deliver)
        self.notifications.address(to)

    async def _deliver(self, destination, notice):
        self.tries[destination] += 1
        if destination in self.hung:
            await asyncio.Event().wait()
        if destination in self.down:
            return "the server answered 503"
        self.got[destination].append(notice)
        return None

    def wait(self, seconds, step_s=5):
        """Returns the titles that the chat got meanwhile."""

        async def passing():
            async with self.notifications.running():
                for _ in range(round(seconds / step_s)):
                    self.bench.now += step_s
                    self.notifications.look()
                    await asyncio.sleep(0)
            await self.daemon.write_queue.flush()

        before = len(self.got[CHAT])
        asyncio.run(passing())
        return [notice.title for notice in self.got[CHAT][before:]]

    def restarted(self, after_s=10, **options):
        return Desk(self.store, self.bench.now + after_s, **options)

    def report(self, kind, subject):
        self.daemon.register.report(self.bench.now, Finding(kind, f"about {subject}", subject))

    @property
    def last(self):
        return self.got[CHAT][-1]


def test_a_problem_is_told_once_with_its_remedy_and_so_is_its_end():
    desk = Desk()
    assert desk.wait(60) == []
    desk.wrong = [FUSE]
    assert desk.wait(20) == ["regfleet critical: site_over_limit"]
    assert desk.last.body.splitlines() == [
        "Critical: site_over_limit, since Tue 12:01",
        f"- {FUSE.cause}",
        f"Remedy: {KINDS[FUSE.kind].remedy}",
    ]
    desk.wrong = [FUSE._replace(cause="other figures")]
    assert desk.wait(HOUR_S) == []
    desk.wrong = []
    assert desk.wait(65) == ["regfleet cleared: site_over_limit"]
    assert "from Tue 12:01, over by Tue 13:01" in desk.last.body
    assert [notice.tone for notice in desk.got[CHAT]] == ["failure", "success"]
    assert desk.wait(HOUR_S) == []


def test_a_storm_is_one_message_and_one_all_clear():
    desk = Desk()
    for kind, count in (("device_fault", 300), ("signal_stale", 1), ("broker_lost", 1)):
        desk.wrong += [Finding(kind, f"cause {n}", str(n)) for n in range(count)]
        assert desk.wait(10) == []
    assert desk.wait(60) == ["regfleet fault: broker_lost, signal_stale, device_fault"]
    assert "- and 297 more" in desk.last.body
    while desk.wrong:
        del desk.wrong[-40:]
        assert desk.wait(5) == []
    assert desk.wait(120) == ["regfleet cleared: broker_lost, signal_stale, device_fault"]


def test_endless_news_is_told_within_a_minute_and_then_four_times_an_hour():
    desk, told_at = Desk(), []
    for number in range(360):
        desk.report("award_refused", str(number))
        told_at += [10 * number] * len(desk.wait(10))
    assert told_at[0] <= 60
    assert len(told_at) == 4
    desk.wrong = [FUSE]  # another kind does not wait for that
    assert len(desk.wait(20)) == 1


@pytest.mark.parametrize(("spell_s", "messages"), [(20, 2), (300, 4)])
def test_two_hours_of_flapping_are_a_few_messages_that_end_in_an_all_clear(spell_s, messages):
    desk = Desk()
    for turn in range(2 * HOUR_S // spell_s):
        desk.wrong = [] if turn % 2 else [FUSE]
        desk.wait(spell_s, 10)
    assert desk.last.tone == "failure"
    desk.wait(HOUR_S, 10)
    assert (len(desk.got[CHAT]), desk.last.tone) == (messages, "success")


def test_an_incident_is_told_once_also_across_restarts_and_gets_no_all_clear():
    desk = Desk(notify=NotifyConfig(summary=False))
    desk.report("gate_missed", "a")
    desk.daemon.save()
    assert desk.wait(60) == ["regfleet critical: gate_missed"]
    assert "already over" in desk.last.body
    desk = desk.restarted(20 * HOUR_S, notify=NotifyConfig(summary=False))
    assert desk.bench.kinds() == {"gate_missed"}
    assert desk.wait(6 * HOUR_S, 60) == []
    assert desk.bench.kinds() == set()


def test_an_incident_that_a_stop_overtook_is_told_after_it_but_not_one_from_before_setting_up():
    desk = Desk(to=())
    desk.report("time_lost", "old")
    desk.wait(HOUR_S, 60)
    desk.notifications.address([CHAT])
    assert desk.wait(60) == []
    desk.report("gate_missed", "new")
    desk.daemon.save()
    assert desk.wait(5) == []
    assert desk.restarted(2 * HOUR_S).wait(60) == ["regfleet critical: gate_missed"]


def test_a_restart_neither_repeats_a_problem_nor_loses_or_forges_an_all_clear():
    desk, away = Desk(), Finding("gateway_away", "a is away", "a")
    desk.wrong = [FUSE, away]
    desk.wait(120)
    desk = desk.restarted(HOUR_S)
    titles = desk.wait(30)  # before the gateway is missed again
    desk.wrong = [away]
    assert titles + desk.wait(HOUR_S) == ["regfleet cleared: site_over_limit"]


def test_a_failing_service_is_a_problem_costs_no_other_and_gets_what_it_missed_as_one():
    desk = Desk(to=(CHAT, MAIL))
    desk.wrong, desk.down = [FUSE], {MAIL}
    assert desk.wait(HOUR_S) == [
        "regfleet critical: site_over_limit",
        "regfleet warning: notification_failing",
    ]
    assert desk.bench.problems("notification_failing") == [
        "a message may not have reached line 2 of notify.urls_file (Mail): the server answered 503"
    ]
    assert 5 < desk.tries[MAIL] < 15
    desk.down = set()
    assert desk.wait(700) == ["regfleet cleared: notification_failing"]
    assert FUSE.cause in desk.got[MAIL][0].body
    assert len(desk.got[MAIL]) == 2
    assert b"secret" not in desk.store.state()["notifications"]


def test_a_hanging_service_holds_up_no_other_and_its_message_outlasts_a_stop():
    desk = Desk(to=(MAIL, CHAT))
    desk.wrong, desk.hung = [FUSE], {MAIL}
    assert len(desk.wait(60)) == 1
    desk = desk.restarted(to=(MAIL, CHAT))
    desk.wrong = [FUSE]
    assert desk.wait(60) == []
    assert [notice.title for notice in desk.got[MAIL]] == ["regfleet critical: site_over_limit"]


def test_a_mended_url_gets_the_newest_of_what_waited_for_the_bad_one():
    bad = Destination("chta://secret", 1, None)
    desk = Desk(to=[bad])
    for number in range(13):
        desk.report("gate_missed", f"gate {number}")
        desk.wait(1000, 20)
    desk.notifications.address([CHAT])
    assert desk.wait(10) == ["regfleet critical: gate_missed (and 9 delayed)"]
    assert desk.last.body.index("gate 12") < desk.last.body.index("gate 3")
    assert desk.last.body.endswith("could not wait: 3.")
    assert bad not in desk.tries


def test_a_damaged_record_is_reported_and_done_without():
    store = memory_store()
    store.write(Records(state={"notifications": b'{"memory": 7'}))
    assert Desk(store).wait(30) == ["regfleet warning: state_damaged"]


def test_a_shadow_says_so_and_outside_text_stays_text():
    desk = Desk(shadow=True)
    desk.wrong = [FUSE._replace(cause="a_1 <!channel> @here <b>x</b> [pay](http://x) `y` *z*")]
    assert desk.wait(30) == ["regfleet (shadow) critical: site_over_limit"]
    assert desk.last.body.startswith("This is a shadow")
    assert "a_1" in desk.last.body
    assert not [mark for mark in (*"<>@[]`*", "://") if mark in desk.last.body]


def flat(start, end, **values):
    span = np.array([start]), np.array([end])
    return Prices({name: Series(*span, np.array([value])) for name, value in values.items()})


def earning_desk(known=None):
    """It has followed 10 kW perfectly from noon to one, and sums up at two."""
    desk = Desk(known=known, notify=NotifyConfig(summary_at=time(14)), **SLOW)
    earn_an_hour(desk.bench)
    return desk


def test_the_summary_comes_once_a_market_day_also_across_restarts():
    prices = flat(NOON, NOON + HOUR_S, energy_rt=20.0, capability=500.0, performance=0.0)
    desk, notify = earning_desk(prices), NotifyConfig(summary_at=time(14))
    assert desk.wait(HOUR_S - 60, 60) == []
    assert desk.wait(300, 60) == ["regfleet summary of 2025-06-10"]
    (block,) = desk.daemon.accounts.recent
    assert block.regulation_money == pytest.approx(5 * block.score)  # 10 kW at $500 a MW
    span, pay, score, drivers = desk.last.body.splitlines()
    assert span == "From Mon 14:00 to Tue 14:00, America/New_York time."
    assert pay.startswith(f"Pay: ${block.regulation_money:.2f} for regulation.")
    assert block.score > 0.9
    assert score.startswith(f"Score: {block.score:.3f}")
    assert drivers.endswith("no stay ended.")

    desk = desk.restarted(notify=NotifyConfig(summary_at=time(15)))
    assert desk.wait(3 * HOUR_S, 600) == []
    desk = desk.restarted(2 * 24 * HOUR_S, notify=notify)  # it was down at two, twice
    assert desk.wait(3 * HOUR_S, 600) == ["regfleet summary of 2025-06-12"]
    assert desk.last.body.startswith("From Tue 14:00 to Thu 14:00")


def test_the_summary_marks_money_that_is_no_fact_and_names_drivers_left_short():
    desk = earning_desk()
    leave_short(desk.bench, "<b>")
    desk.wait(HOUR_S + 120, 60)
    assert "Not real money: 1 of 1 blocks rest on built-in prices." in desk.last.body
    assert "1 of 1 left short (homes/\u2039b\u203a)" in desk.last.body

    old = flat(NOON - 9e4, NOON - 8e4, energy_rt=20.0, capability=500.0, performance=0.0)
    desk.daemon.accounts.take_prices(old)
    desk.notifications._summarised_until = None
    desk.wait(10)
    assert "Not real money" in desk.last.body  # they do not cover the block, so its money stands

    desk = earning_desk(old)
    desk.wait(HOUR_S + 120, 60)
    assert "Estimated: 1 of 1 blocks still wait" in desk.last.body
    assert "built-in" not in desk.last.body


def test_a_pause_that_is_made_longer_is_told_again_and_a_changing_figure_is_not():
    desk = Desk()
    desk.wrong = [Finding("paused", "regulation is paused until Tue 12:05"), FUSE]
    assert len(desk.wait(120)) == 1
    desk.wrong[1] = FUSE._replace(cause="the site of a/1 imports even more")
    assert desk.wait(120) == []
    desk.wrong[0] = Finding("paused", "regulation is paused until resumed")
    assert len(desk.wait(120)) == 1
    assert "until resumed" in desk.got[CHAT][-1].body
