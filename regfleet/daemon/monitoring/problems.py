"""The one register of problems. Health, the page, metrics and the log all draw from it."""

from collections.abc import Iterable, Sequence
from datetime import datetime, tzinfo
from math import inf
from typing import NamedTuple, get_args

import msgspec
import structlog
from msgspec.structs import replace

from regfleet.daemon.monitoring.kinds import KINDS, Severity
from regfleet.errors import InputError
from regfleet.models.arrays import DAY_S

MAX_INCIDENTS = 20  # of one kind; the newest are kept
MAX_CAUSE_LENGTH = 400
_NAMED = 3

log = structlog.get_logger()


class Problem(msgspec.Struct, frozen=True):
    kind: str
    severity: Severity
    subject: str  # tells two of a kind apart, as a gate's id does; often empty
    started: float
    ended: float | None  # None while it lasts
    cause: str
    remedy: str


class Finding(NamedTuple):
    """Something that is wrong right now."""

    kind: str
    cause: str
    subject: str = ""
    since: float | None = None  # where that is known better than by watching
    last: float | None = None  # when it last happened, if it is about what is over


class _Kept(msgspec.Struct):
    incidents: list[Problem]
    cleared: list[Problem]
    acknowledged: dict[str, float] = {}


_Key = tuple[str, str]  # kind and subject


class Register:
    """A finding is in it for as long as it is found. An incident, which is over, stays a day,
    or until it is acknowledged.
    """

    def __init__(self) -> None:
        self.unsaved = False
        self._found_since: dict[_Key, float] = {}
        self._lasting: dict[_Key, Problem] = {}
        self._incidents: dict[_Key, Problem] = {}
        self._cleared: dict[_Key, Problem] = {}
        self._past: set[_Key] = set()  # the findings that are about what is over
        self._acknowledged: dict[str, float] = {}  # until when, for each kind of those

    @property
    def problems(self) -> tuple[Problem, ...]:
        """The gravest first, and then what lasts, and then the newest."""
        return tuple(
            sorted(
                (*self._lasting.values(), *self._incidents.values()),
                key=lambda p: (get_args(Severity).index(p.severity), bool(p.ended), -p.started),
            )
        )

    @property
    def cleared(self) -> tuple[Problem, ...]:
        """The last of each finding that ended within a day, the newest first."""
        return tuple(reversed(self._cleared.values()))

    def report(self, now: float, incident: Finding) -> None:
        """One that is reported again counts once."""
        key = incident.kind, incident.subject
        known = self._incidents.get(key)
        problem = _problem(incident, known.started if known else now)
        self._incidents[key] = replace(problem, ended=now)
        if not known:
            _log_start(problem)
            _keep_newest(self._incidents, incident.kind)
        self.unsaved = True

    def withdraw(self, kind: str, subject: str) -> None:
        """Take back an incident that turned out not to be one."""
        self.unsaved |= self._incidents.pop((kind, subject), None) is not None

    def acknowledge(self, now: float, kind: str | None) -> str:
        """Clear what is over, of one kind or of all, and say so. Raises `InputError`."""
        if kind is not None and kind not in KINDS:
            raise InputError(f"There is no kind of problem called {kind!r}.")
        over = [key for key in (*self._incidents, *self._past) if kind in (None, key[0])]
        for key in over:
            if key in self._past:
                self._acknowledged[key[0]] = now
            if problem := self._incidents.pop(key, None) or self._lasting.pop(key, None):
                self._cleared[key] = replace(problem, ended=problem.ended or now)
                _keep_newest(self._cleared, problem.kind)
        self._past.difference_update(over)
        done = ", ".join(sorted({name for name, _ in over}))
        left = ", ".join(sorted({name for name, _ in self._lasting if kind in (None, name)}))
        said = f"Acknowledged: {done}." if done else "Nothing that is over awaits acknowledging."
        return said + f" Still going on: {left}." * bool(left)

    def review(self, now: float, findings: Iterable[Finding]) -> None:
        """Take all that is wrong now. What is no longer found has ended."""
        found = {
            (f.kind, f.subject): f
            for f in findings
            if f.last is None or f.last > self._acknowledged.get(f.kind, -inf)
        }
        self._past = {key for key, finding in found.items() if finding.last is not None}
        self._found_since = {key: min(self._found_since.get(key, now), now) for key in found}
        before, self._lasting = self._lasting, {}
        for key, finding in found.items():
            known, since = before.pop(key, None), self._found_since[key]
            if known or now - since >= KINDS[finding.kind].after_s:
                self._lasting[key] = _problem(finding, since)
                if not known:
                    self._cleared.pop(key, None)
                    _log_start(self._lasting[key])
        for key, problem in before.items():
            self._cleared[key] = replace(problem, ended=now)
            _keep_newest(self._cleared, problem.kind)
            self.unsaved = True
            log.info("problem_ended", kind=problem.kind, lasted_s=round(now - problem.started))
        for past in (self._incidents, self._cleared):
            for key in [key for key, p in past.items() if abs(now - (p.ended or now)) >= DAY_S]:
                del past[key]

    def dump(self) -> bytes:
        self.unsaved = False
        kept = _Kept(
            list(self._incidents.values()), list(self._cleared.values()), self._acknowledged
        )
        return msgspec.json.encode(kept)

    def load(self, dumped: bytes) -> None:
        kept = msgspec.json.decode(dumped, type=_Kept)
        self._acknowledged = kept.acknowledged
        self._incidents, self._cleared = (
            {(p.kind, p.subject): p for p in problems if p.kind in KINDS}
            for problems in (kept.incidents, kept.cleared)
        )


def faults(problems: Iterable[Problem]) -> tuple[str, ...]:
    """Why health fails. A lost broker alone is left out, since a restart would not mend it."""
    return tuple(p.cause for p in problems if p.severity == "fault" and p.kind != "broker_lost")


def some_of(names: Sequence[str], count: int | None = None) -> str:
    """The first few of `count` names, for a cause."""
    rest = (len(names) if count is None else count) - min(len(names), _NAMED)
    return ", ".join(names[:_NAMED]) + (f" and {rest:,} more" if rest > 0 else "")


def when(ts: float, zone: tzinfo) -> str:
    """An instant, for a cause."""
    return datetime.fromtimestamp(ts, zone).strftime("%a %H:%M")


def _problem(finding: Finding, started: float) -> Problem:
    kind, started = KINDS[finding.kind], finding.since or started
    cause = "".join(c if c.isprintable() else " " for c in finding.cause[:MAX_CAUSE_LENGTH])
    return Problem(finding.kind, kind.severity, finding.subject, started, None, cause, kind.remedy)


def _keep_newest(problems: dict[_Key, Problem], kind: str) -> None:
    for key in [key for key in problems if key[0] == kind][:-MAX_INCIDENTS]:
        del problems[key]


def _log_start(problem: Problem) -> None:
    write = log.warning if problem.severity == "warning" else log.error
    write("problem_started", kind=problem.kind, cause=problem.cause, remedy=problem.remedy)
