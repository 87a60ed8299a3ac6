"""Which changes in the register are worth a message, and when. It does no I/O."""

from collections.abc import Iterable
from math import inf
from typing import NamedTuple

import msgspec
from msgspec.structs import replace

from regfleet.daemon.host.config import NotifyConfig
from regfleet.daemon.monitoring.kinds import KINDS
from regfleet.daemon.monitoring.problems import Problem

LONGEST_GATHERING = 4  # times `gather_s`, so that endless news cannot put its message off
SAME_KIND_S = 900.0  # between messages that only add to, or take from, a kind that is known
RETURN_S = 3600.0  # a problem that is back this soon after its all-clear is flapping
FLAPPING_QUIET_S = 1800.0  # and must then stay away this long for the next one
FRESH_S = 600.0  # an older incident is no news to notifications that have just been set up


class News(NamedTuple):
    """What one message tells."""

    started: list[Problem]
    returned: list[Problem]  # soon after their all-clear
    over: list[Problem]  # incidents, and problems that ended before they could be told
    ended: list[Problem]


class Watched(msgspec.Struct):
    problem: Problem
    noticed: float
    flapping: bool = False
    told: bool = False
    gone: float | None = None  # since when it has not been in the register


class Memory(msgspec.Struct):
    """What a restart must not forget."""

    watched: dict[str, Watched] = {}
    cleared_at: dict[str, float] = {}
    kind_told_at: dict[str, float] = {}


class Watch:
    def __init__(self, now: float, memory: Memory | None) -> None:
        self.unsaved = False
        self.memory = memory or Memory()
        self._resumed, self._first_look = now, memory is None
        self._gathering_since = inf

    def look(self, now: float, problems: Iterable[Problem], config: NotifyConfig) -> News | None:
        """Take the register as it is now. What this returns counts as told."""
        self._follow(now, problems)
        watched = self.memory.watched
        ends = {key: self._ended_at(one, config) for key, one in watched.items() if one.gone}
        ended = {key: at for key, at in ends.items() if at <= now}
        changed = {key: one.noticed for key, one in watched.items() if not one.told} | {
            key: at for key, at in ended.items() if watched[key].told
        }
        # Kinds of which people know, and have had no reason to think that they are over.
        known = {
            one.problem.kind
            for key, one in watched.items()
            if one.problem.ended or (one.told and key not in ended)
        }
        resting = known & self.memory.kind_told_at.keys()
        pressing = [at for key, at in changed.items() if watched[key].problem.kind not in resting]
        if not pressing:
            self._gathering_since = inf
            return None
        self._gathering_since = min(self._gathering_since, *pressing)
        if changed.keys() <= ended.keys():  # all-clears can wait for those that are on their way
            pressing += [at for at in ends.values() if at <= now + config.clear_after_s]
        quiet = now - max(pressing) >= config.gather_s
        if quiet or now - self._gathering_since >= LONGEST_GATHERING * config.gather_s:
            self._gathering_since = inf
            return self._tell(now, changed, ended)
        return None

    def _follow(self, now: float, problems: Iterable[Problem]) -> None:
        memory, present = self.memory, {_key(problem): problem for problem in problems}
        memory.cleared_at = _within(memory.cleared_at, now, RETURN_S)
        memory.kind_told_at = _within(memory.kind_told_at, now, SAME_KIND_S)
        for key in present.keys() - memory.watched.keys():
            problem = present[key]
            old = self._first_look and now - (problem.ended or now) > FRESH_S
            memory.watched[key] = Watched(problem, now, key in memory.cleared_at, told=old)
            self.unsaved = True
        self._first_look, self._resumed = False, min(self._resumed, now)
        for key, one in list(memory.watched.items()):
            self.unsaved |= (key in present) != (one.gone is None)
            one.noticed = min(one.noticed, now)  # the clock may have stepped back
            if key in present:
                if KINDS[one.problem.kind].retold and present[key].cause != one.problem.cause:
                    one.told, one.noticed, self.unsaved = False, now, True
                one.problem, one.gone = present[key], None
            elif one.problem.ended or one.problem.kind not in KINDS:  # no all-clear is due
                del memory.watched[key]
            else:
                one.gone = min(one.gone or now, now)

    def _ended_at(self, one: Watched, config: NotifyConfig) -> float:
        """When it will have been away for long enough to be called over."""
        # A daemon that has just started needs time to find again what is still wrong.
        found_by = self._resumed + KINDS[one.problem.kind].after_s + config.clear_after_s
        quiet_s = max(config.clear_after_s, FLAPPING_QUIET_S * one.flapping)
        return max((one.gone or inf) + quiet_s, found_by)

    def _tell(self, now: float, changed: Iterable[str], ended: dict[str, float]) -> News:
        memory, news = self.memory, News([], [], [], [])
        for key in changed:
            one = memory.watched[key]
            if key in ended:
                (news.ended if one.told else news.over).append(replace(one.problem, ended=one.gone))
                del memory.watched[key]
                memory.cleared_at[key] = now
            elif one.problem.ended:
                news.over.append(one.problem)
            else:
                (news.returned if one.flapping else news.started).append(one.problem)
            one.told, memory.kind_told_at[one.problem.kind] = True, now
        self.unsaved = True
        return news


def _key(problem: Problem) -> str:
    return f"{'incident' if problem.ended else 'finding'} {problem.kind} {problem.subject}"


def _within(instants: dict[str, float], now: float, span_s: float) -> dict[str, float]:
    return {key: at for key, at in instants.items() if abs(now - at) < span_s}
