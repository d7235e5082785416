"""Markers and acknowledgements, each stored once."""

import json
from collections.abc import Iterable, Sequence

from bus.control import ns_of
from bus.errors import InputError
from bus.limits import MAX_JSON_BYTES, MAX_TIME_NS
from bus.markers import Marker
from bus.names import check_name
from bus.records import NS, Event, Row
from pipeline.recorder.intake.links import Intake, Share
from storage.archive.schema import row_event

_MAX_REMEMBERED = 200_000


def parse_marker(message: bytes) -> Marker:
    """A JSON object with a marker's fields, or any other text as its label."""
    if len(message) > MAX_JSON_BYTES:
        raise InputError(f"A marker of over {MAX_JSON_BYTES} bytes was refused.")
    text = message.decode("utf-8-sig", errors="replace").strip()
    if not text.startswith("{"):
        return Marker.checked({"text": text}, "A marker was refused")
    try:
        fields = json.loads(text)
    except (ValueError, RecursionError):
        raise InputError("A marker was refused: it starts with { but is not valid JSON.") from None
    known = {name: fields[name] for name in (*Marker.model_fields, "label") if name in fields}
    if "text" in known:
        known.pop("label", None)
    return Marker.checked(known, "A marker was refused")


class Marking:
    """Places events in each subject's own time, and knows which it has placed before."""

    def __init__(
        self, intake: Intake, share: Share, expected: Sequence[str], stored: Iterable[Row]
    ) -> None:
        self._intake, self._share, self._expected = intake, share, expected
        self._seen: dict[tuple[str, str, str, str], None] = {}
        self._spans: dict[tuple[str, str], str] = {}  # the latest start's key, by subject and label
        for row in stored:
            self._is_new(row["subject"], row_event(row))

    def _is_new(self, subject: str, event: Event) -> bool:
        identity = subject, event.kind, event.key, event.state
        if identity in self._seen:
            return False
        self._seen[identity] = None
        if event.kind == "marker" and event.state == "start":
            self._spans[subject, event.text] = event.key
        if len(self._seen) > _MAX_REMEMBERED:
            del self._seen[next(iter(self._seen))]
        if len(self._spans) > _MAX_REMEMBERED:
            del self._spans[next(iter(self._spans))]
        return True

    def marker(self, marker: Marker) -> list[tuple[str, Event]]:
        """A marker is kept even if its subject has not appeared yet. One for everyone that comes
        before anyone goes to the subjects in the settings, or else to the subject ""."""
        if marker.subject is None:
            subjects = list(self._intake.links) or list(self._expected) or [""]
        else:
            try:
                check_name(marker.subject)
            except ValueError as error:
                raise InputError(f"A marker was refused: {error}.") from None
            subjects = [marker.subject]
        if marker.time and not 0 <= ns_of(marker.time) <= MAX_TIME_NS:
            raise InputError("A marker was refused: its time is outside the years 1970 to 2199.")
        events = []
        for subject in filter(self._share.takes, subjects):
            at_ns = ns_of(marker.time) if marker.time else self._intake.now_ns(subject)
            at_ns = max(0, at_ns - round(marker.ago_s * NS))
            key = marker.id
            if marker.state == "end" and (subject, "marker", key, "start") not in self._seen:
                key = self._spans.get((subject, marker.text), key)
            details = key, marker.state, marker.duration_s, marker.value
            events.append((subject, Event(at_ns, "marker", marker.text, *details)))
        return events

    def acknowledgement(self, subject: str, key: str) -> list[tuple[str, Event]]:
        if subject not in self._intake.links:
            return []
        return [
            (
                subject,
                Event(self._intake.now_ns(subject), "alert", "Acknowledged", key, "acknowledged"),
            )
        ]

    def new(self, events: list[tuple[str, Event]]) -> list[tuple[str, Event]]:
        return [(subject, event) for subject, event in events if self._is_new(subject, event)]
