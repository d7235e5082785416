"""Markers and acknowledgements, each stored once."""

import json
from collections.abc import Sequence

from bus.messages.control import ns_of
from bus.messages.markers import Marker
from bus.messages.records import NS, Batch, Event, Row
from bus.plumbing.errors import InputError
from bus.plumbing.limits import MAX_JSON_BYTES, MAX_TIME_NS
from bus.plumbing.names import check_name, spelling_among
from nodes.attendance import is_sign_out
from pipeline.recorder.events.alerts import OpenAlerts
from pipeline.recorder.events.common_spans import CommonSpans
from pipeline.recorder.intake.admission import Intake
from pipeline.recorder.intake.share import Share
from storage.archive.layout.schema import row_event

_MAX_NESTED = 32  # open spans of one label that an end can still find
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
        self,
        intake: Intake,
        share: Share,
        expected: Sequence[str],
        stored: Sequence[Row],
        alerts: OpenAlerts,
    ) -> None:
        self._intake, self._share, self._expected, self._alerts = intake, share, expected, alerts
        self._seen: dict[tuple[str, str, str, str], None] = {}
        self._spans: dict[tuple[str, str], list[str]] = {}  # starts' keys, by subject and label
        self._closes: dict[tuple[str, str], str] = {}  # the key that an end took, by subject and id
        self._common = CommonSpans(stored)
        for row in stored:
            self._note_anew(row["subject"], row_event(row))

    def _note_anew(self, subject: str, event: Event) -> None:
        """A span opens a second time for someone who comes back while it lasts."""
        if (event.kind, event.state) == ("marker", "start"):
            for state in ("start", "end"):
                self._seen.pop((subject, "marker", event.key, state), None)
        self._is_new(subject, event)

    def _is_new(self, subject: str, event: Event) -> bool:
        identity = subject, event.kind, event.key, event.state
        if event.kind not in ("marker", "alert"):
            return True
        if identity in self._seen:
            return False
        self._seen[identity] = None
        if event.kind == "marker" and event.state == "start":
            keys = self._open_spans(subject, event.text)[-_MAX_NESTED:]
            self._spans[subject, event.text] = [*(k for k in keys if k != event.key), event.key]
        for memory in (self._seen, self._spans, self._closes):
            if len(memory) > _MAX_REMEMBERED:
                memory.pop(next(iter(memory)))  # type: ignore[arg-type]
        return True

    def _open_spans(self, subject: str, text: str) -> list[str]:
        keys = self._spans.get((subject, text), ())
        return [key for key in keys if (subject, "marker", key, "end") not in self._seen]

    def marker(self, marker: Marker, waited_s: float = 0.0) -> list[tuple[str, Event]]:
        """One that came `waited_s` ago. It is kept even if its subject has not appeared yet."""
        if marker.time and not 0 <= ns_of(marker.time) <= MAX_TIME_NS:
            raise InputError("A marker was refused: its time is outside the years 1970 to 2199.")
        intake, events = self._intake, []
        for subject in filter(self._share.takes, self._subjects(marker)):
            at_ns = intake.now_ns(subject, waited_s)
            if marker.time:
                at_ns = intake.signal_ns(subject, ns_of(marker.time))
            at_ns = max(0, at_ns - round(marker.ago_s * NS))
            link = intake.links.get(subject)
            gone = marker.subject is None and link and link.signed_out
            if link and gone and not (link.live and at_ns < link.until_ns):
                continue  # their sign-out has cut it short
            details = self._key(subject, marker), marker.state, marker.duration_s, marker.value
            events.append((subject, Event(at_ns, "marker", marker.text, *details)))
        if marker.state == "end":
            return self._ending(marker, events)
        is_span = marker.state == "start" or marker.duration_s
        is_repeat = any((s, "marker", e.key, e.state) in self._seen for s, e in events)
        if marker.subject is None and is_span and events and not is_repeat:
            self._common.begin(events)
        return events

    def _ending(self, marker: Marker, ends: list[tuple[str, Event]]) -> list[tuple[str, Event]]:
        """An end for everyone is for those who had its start, if anyone did."""
        closing = [(s, event) for s, event in ends if not self.closes_nothing(s, event)]
        for key in {event.key for _, event in closing}:
            others = self._common.members(key) - {marker.subject}
            if marker.subject is None or all(
                (s, "marker", key, "end") in self._seen for s in others
            ):
                self._common.end(key)
        if marker.subject is None and not closing:  # all who had it may have left
            for key in self._common.keys_of(marker.text)[-1:]:
                self._common.end(key)
        return closing or ends

    def follow(self, batches: list[tuple[str, Batch]]) -> list[tuple[str, Event]]:
        """The starts of everyone's spans, for those who have joined since they began."""
        starts = []
        for subject, batch in batches if self._common else ():
            if any(map(is_sign_out, batch.events)):
                self._common.leave(subject)
            elif batch.blocks and not self._intake.is_signed_out(subject):
                first_ns = min(block.time_ns.item(0) for block in batch.blocks)
                starts += [(subject, start) for start in self._common.join(subject, first_ns)]
        for subject, start in starts:
            self._note_anew(subject, start)
        return starts

    def _subjects(self, marker: Marker) -> list[str]:
        """Everyone is those who are signed in, and for an end also those who left in its span.
        Before anyone, it is the subjects in the settings, or else the subject ""."""
        if marker.subject is not None:
            try:
                return [spelling_among(check_name(marker.subject), self._intake.links)]
            except ValueError as error:
                raise InputError(f"A marker was refused: {error}.") from None
        subjects = [
            subject
            for subject in self._intake.links or self._expected
            if not self._intake.is_signed_out(subject)
            or (marker.state == "end" and self._open_spans(subject, marker.text))
        ]
        return subjects or [""]

    def _key(self, subject: str, marker: Marker) -> str:
        """An end that finds no open span keeps its own key, so it is stored as any other."""
        if marker.state != "end" or (subject, "marker", marker.id, "start") in self._seen:
            return marker.id
        latest = [marker.id, *self._open_spans(subject, marker.text)][-1]
        return self._closes.setdefault((subject, marker.id), latest)

    def closes_nothing(self, subject: str, event: Event) -> bool:
        return event.state == "end" and (subject, "marker", event.key, "start") not in self._seen

    def acknowledgement(self, subject: str, key: str) -> list[tuple[str, Event]]:
        raised = self._alerts.raised.get((subject, key), {})
        if not raised and subject not in self._intake.links:
            return []
        at_ns, severity = self._intake.now_ns(subject), raised.get("severity") or ""
        event = Event(at_ns, "alert", "Acknowledged", key, "acknowledged", severity=severity)
        return [(subject, event)]

    def new(self, events: list[tuple[str, Event]]) -> list[tuple[str, Event]]:
        return [(subject, event) for subject, event in events if self._is_new(subject, event)]
