"""The one register of problems. Health, the page, metrics and the log all draw from it."""

from collections.abc import Iterable, Sequence
from datetime import datetime, tzinfo
from typing import NamedTuple, get_args

import msgspec
import structlog
from msgspec.structs import replace

from regfleet.daemon.monitoring.kinds import KINDS, Severity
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


class _Kept(msgspec.Struct):
    incidents: list[Problem]
    cleared: list[Problem]


_Key = tuple[str, str]  # kind and subject


class Register:
    """A finding is in it for as long as it is found. An incident, which is over, stays a day."""

    def __init__(self) -> None:
        self.unsaved = False
        self._found_since: dict[_Key, float] = {}
        self._lasting: dict[_Key, Problem] = {}
        self._incidents: dict[_Key, Problem] = {}
        self._cleared: dict[_Key, Problem] = {}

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

    def review(self, now: float, findings: Iterable[Finding]) -> None:
        """Take all that is wrong now. What is no longer found has ended."""
        found = {(finding.kind, finding.subject): finding for finding in findings}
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
        kept = _Kept(list(self._incidents.values()), list(self._cleared.values()))
        return msgspec.json.encode(kept)

    def load(self, dumped: bytes) -> None:
        kept = msgspec.json.decode(dumped, type=_Kept)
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
