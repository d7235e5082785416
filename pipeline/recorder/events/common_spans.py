"""Spans that were marked for everyone, and so also for whoever joins while they last."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace

from bus.messages.records import NS, Event, Row
from storage.archive.layout.schema import row_event

_MAX_SPANS = 64  # beyond it, the oldest opens for nobody else


class CommonSpans:
    def __init__(self, stored: Iterable[Row]) -> None:
        """The rows do not say whom a span was for. One that several share was for everyone."""
        self._spans: dict[str, tuple[Event, set[str]]] = {}  # by key: its start, and who has it
        starts: defaultdict[str, list[tuple[str, Event]]] = defaultdict(list)
        ended, outs_ns = set(), {}
        for row in stored:
            if (row["kind"], row["state"]) == ("marker", "start"):
                starts[row["key"]].append((row["subject"], row_event(row)))
            elif (row["kind"], row["state"]) == ("marker", "end"):
                ended.add(row["key"])
            elif (row["kind"], row["state"]) == ("roster", "out"):
                outs_ns[row["subject"]] = row["time"]
        for key, events in starts.items():
            if key not in ended and {subject for subject, _ in events} - {events[0][0] or None}:
                self.begin(events)
                stayed = {s for s, start in events if start.time_ns > outs_ns.get(s, -1)}
                self._spans[key][1].intersection_update(stayed)

    def __bool__(self) -> bool:
        return bool(self._spans)

    def begin(self, events: list[tuple[str, Event]]) -> None:
        first = max((event for _, event in events), key=lambda event: event.time_ns)
        self._spans.setdefault(first.key, (first, {subject for subject, _ in events}))
        if len(self._spans) > _MAX_SPANS:
            del self._spans[next(iter(self._spans))]

    def keys_of(self, text: str) -> list[str]:
        return [
            key for key, (start, _) in self._spans.items() if start.text == text and start.state
        ]

    def members(self, key: str) -> set[str]:
        return self._spans[key][1] if key in self._spans else set()

    def end(self, key: str) -> None:
        self._spans.pop(key, None)

    def leave(self, subject: str) -> None:
        for _, members in self._spans.values():
            members.discard(subject)

    def join(self, subject: str, first_ns: int) -> Iterator[Event]:
        """The starts that are due for someone whose samples are coming, from `first_ns` on."""
        for start, members in self._spans.values():
            if subject not in members:
                members.add(subject)
                at_ns = max(first_ns, start.time_ns)
                if start.duration_s is None:
                    yield replace(start, time_ns=at_ns)
                elif (left_s := start.duration_s - (at_ns - start.time_ns) / NS) > 0:
                    yield replace(start, time_ns=at_ns, duration_s=left_s)
