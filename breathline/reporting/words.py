"""Times, shares and reasons as the report writes them."""

import math
from dataclasses import dataclass
from datetime import UTC, datetime, tzinfo

from breathline.episodes import ALERTS, Episode
from breathline.reporting.markup import Content, tag
from breathline.reporting.study import Subject
from bus.messages.records import NS
from bus.messages.tables import FOUND, REASONS

_DATED_FROM_NS = 365 * 86_400 * NS  # a recording that does not say when it was made starts in 1970
_DAY_S = 86_400


def duration(seconds: float) -> str:
    if seconds < 9.95:
        return f"{seconds:.2g} s"
    minutes, whole_s = divmod(round(seconds), 60)
    if minutes >= 60:
        return f"{minutes // 60} h {minutes % 60:02} min"
    return " ".join(f"{n} {unit}" for n, unit in ((minutes, "min"), (whole_s, "s")) if n)


def percent(share: float | None, digits: int = 0) -> str:
    """Rounded down, so that 100% means all."""
    if share is None:
        return "–"
    return f"{math.floor(share * 10 ** (digits + 2) + 1e-9) / 10**digits:g}%"


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def reason(status: str) -> str:
    return REASONS.get(status, status.replace("_", " "))


def named(subject: Subject, section: int | None = None) -> Content:
    """With a link to their section, if its number is given."""
    name = tag("a", subject.name, href=f"#subject-{section}") if section else subject.name
    label = "simulated" if subject.is_wholly_simulated else "partly simulated"
    return [name, [" ", tag("small.simulated", label)] if subject.simulated else None]


def length(subject: Subject, episode: Episode) -> str:
    start_s, end_s = subject.extent_s(episode)
    if episode.open or episode.cut_short:
        return f"{duration(end_s - start_s)}, {'not ended' if episode.open else 'cut short'}"
    return "instant" if episode.end_ns is None else duration(end_s - start_s)


def ending(alert: Episode) -> Content:
    if alert.kind not in ALERTS:
        return "–"
    if alert.cut_short or alert.open:
        when = "they were signed out" if alert.cut_short else "the recording ended"
        state = "not over" if alert.kind == FOUND else "still open"
        return tag("b", f"Unknown: {state} when {when}")
    return alert.ending or "–"


def acknowledged(episode: Episode, clock: "Clock") -> str:
    if episode.kind == FOUND:
        return "never sounded"
    if episode.acknowledged_ns is None:
        return "no" if episode.kind == "alert" else "–"
    return clock.text(clock.subject.seconds(episode.acknowledged_ns))


def is_dated(subject: Subject) -> bool:
    return subject.origin_ns >= _DATED_FROM_NS


@dataclass(frozen=True)
class Clock:
    """A subject's seconds as the time of day, or as time elapsed if the recording has no date."""

    subject: Subject
    zone: tzinfo | None  # None is this machine's

    def moment(self, at_s: float) -> datetime:
        return datetime.fromtimestamp(self.subject.origin_ns / NS + at_s, UTC).astimezone(self.zone)

    def text(self, at_s: float, seconds: bool = True) -> str:
        if not is_dated(self.subject):
            minutes, whole_s = divmod(round(abs(at_s)), 60)
            return f"{'−' if at_s < 0 else ''}{minutes // 60}:{minutes % 60:02}:{whole_s:02}"
        day = "%d %b " if self.subject.duration_s > _DAY_S else ""
        return self.moment(at_s).strftime(f"{day}%H:%M{':%S' if seconds else ''}")

    def round_times_s(self, step_s: float) -> list[float]:
        """The moments of the recording at which the clock shows a multiple of `step_s`."""
        shown_s = 0.0
        if is_dated(self.subject):
            shown_s = self.moment(0).replace(tzinfo=UTC).timestamp()
        first_s = -shown_s % step_s
        steps = math.floor((self.subject.duration_s - first_s) / step_s) + 1
        return [first_s + i * step_s + 1e-4 for i in range(steps)]
