"""When a leader may send, on a virtual clock."""

import pytest

from regfleet.daemon.standby.leadership import Leadership


class Term:
    def __init__(self):
        self.now = 0.0
        self.leadership = Leadership(4.0, self.now, lambda: self.now)

    def run(self, seconds, *, renewing=False, connected=True, outranked=False):
        """Whether it could send, at each half second."""
        allowed = []
        for _ in range(2 * seconds):
            if renewing:
                self.leadership.renewed(self.now)
            self.leadership.look(connected=connected, outranked=outranked)
            allowed.append(self.leadership.may_send())
            self.now += 0.5
        return allowed


@pytest.fixture
def term():
    term = Term()
    assert all(term.run(10, renewing=True))
    return term


def test_it_carries_on_while_only_the_database_is_away(term):
    assert all(term.run(600))


def test_an_epoch_on_the_broker_counts_only_once_the_lease_may_have_run_out(term):
    assert all(term.run(10, renewing=True, outranked=True))
    assert term.run(5, outranked=True) == [True] * 7 + [False] * 3
    assert not any(term.run(10, renewing=True))


def test_after_a_freeze_it_listens_before_it_sends(term):
    term.now += 60
    assert not term.leadership.may_send()  # queued signals are read before the first look
    assert term.run(3) == [False] * 4 + [True] * 2


def test_a_renewal_that_was_answered_before_a_freeze_proves_nothing_after_it(term):
    asked_at = term.now
    term.now += 60
    term.leadership.renewed(asked_at)
    assert not term.leadership.may_send()
    term.leadership.renewed(term.now)
    assert term.leadership.may_send()


def test_after_a_reconnect_without_a_lease_it_listens_before_it_sends(term):
    term.run(10, connected=False)
    assert term.run(3) == [False] * 4 + [True] * 2
