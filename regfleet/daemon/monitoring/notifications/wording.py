"""News of problems, as a message that a person reads."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from datetime import tzinfo
from typing import Literal, get_args

import msgspec

from regfleet.daemon.host.config import Config
from regfleet.daemon.monitoring.kinds import Severity
from regfleet.daemon.monitoring.notifications.news import FLAPPING_QUIET_S, News
from regfleet.daemon.monitoring.problems import Problem, some_of, when

CAUSES_SHOWN = 3  # of one kind

# Apprise escapes text for services that take HTML or Markdown. But it leaves mentions alone, and
# some services find markup in plain text too, so these become characters that only look alike.
_LOOK_ALIKES = str.maketrans("<>[]@*`~|", "\u2039\u203a()\uff20\u2217'\u223c\u00a6")


class Notice(msgspec.Struct, frozen=True):
    title: str
    body: str
    tone: Literal["info", "success", "warning", "failure"]  # Apprise's types


def inert(text: str) -> str:
    """Outside text, in which no service finds a tag, a link with a label, or a mention."""
    shown = "".join(c if c.isprintable() else " " for c in text)
    return shown.translate(_LOOK_ALIKES).replace("://", ":\u200b//")


def notice_of(news: News, zone: tzinfo) -> Notice:
    """The gravest comes first, since a service may cut a long message short."""
    patience = f"Its all-clear will wait for {FLAPPING_QUIET_S / 60:.0f} quiet minutes."
    wrong = [
        *((group, "since", "") for group in _by_kind(news.started)),
        *((group, "back again since", f"\n{patience}") for group in _by_kind(news.returned)),
        *((group, "already over, from", "") for group in _by_kind(news.over)),
    ]
    wrong.sort(key=lambda entry: _gravity(entry[0][0]))
    parts = []
    for group, state, note in wrong:
        first = group[0]
        head = f"{first.severity.capitalize()}: {first.kind}, {state} {when(first.started, zone)}"
        parts.append("\n".join([head, *_causes(group), f"Remedy: {first.remedy}{note}"]))
    cleared = _by_kind(news.ended)
    for group in cleared:
        first, end = group[0], max(problem.ended or 0.0 for problem in group)
        span = f"from {when(first.started, zone)}, over by {when(end, zone)}"
        parts.append("\n".join([f"Cleared: {first.kind}, {span}. It was:", *_causes(group)]))
    body = "\n\n".join(parts)
    if not wrong:
        return Notice(f"cleared: {some_of([group[0].kind for group in cleared])}", body, "success")
    kinds = list(dict.fromkeys(group[0].kind for group, _, _ in wrong))
    gravest = wrong[0][0][0].severity
    tone: Literal["warning", "failure"] = "warning" if gravest == "warning" else "failure"
    return Notice(f"{gravest}: {some_of(kinds)}", body, tone)


def signed(notice: Notice, config: Config) -> Notice:
    """With the name of the daemon that it comes from."""
    name, body = inert(config.prefix), notice.body
    if config.shadow:
        name += " (shadow)"
        body = f"This is a shadow, which commands and offers nothing.\n\n{body}"
    if config.practice:
        name += " (practice)"
        body = f"This is practice, and none of its money is real.\n\n{body}"
    return Notice(f"{name} {notice.title}", body, notice.tone)


def joined(notices: Sequence[Notice], dropped: int) -> Notice:
    """Those that waited for one service, as one. They are given oldest first."""
    *earlier, newest = notices
    parts = [newest.body, *(f"Earlier, and delayed: {n.title}\n{n.body}" for n in earlier[::-1])]
    if dropped:
        parts.append(f"Older messages that could not wait: {dropped:,}.")
    title = newest.title + (f" (and {len(earlier)} delayed)" if earlier else "")
    return Notice(title, "\n\n".join(parts), newest.tone)


def _by_kind(problems: Sequence[Problem]) -> list[list[Problem]]:
    groups = defaultdict(list)
    for problem in sorted(problems, key=lambda p: (_gravity(p), p.started, p.kind, p.subject)):
        groups[problem.kind].append(problem)
    return list(groups.values())


def _gravity(problem: Problem) -> int:
    return get_args(Severity).index(problem.severity)


def _causes(group: Sequence[Problem]) -> Iterator[str]:
    yield from (f"- {inert(problem.cause)}" for problem in group[:CAUSES_SHOWN])
    if len(group) > CAUSES_SHOWN:
        yield f"- and {len(group) - CAUSES_SHOWN:,} more"
