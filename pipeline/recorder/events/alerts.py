"""Which alerts are open, going by their rows, and keeping them true across a restart."""

from collections.abc import Iterable, Iterator, Sequence

from bus.messages.records import Row
from nodes.frame import Frame


class OpenAlerts:
    def __init__(self, rows: Iterable[Row] = ()) -> None:
        """Stored rows may come in any order."""
        self.raised: dict[tuple[str, str], Row] = {}  # by subject and key
        self._cut_short: dict[str, list[Row]] = {}  # grave ones that a sign-out has closed
        self._signed_in_ns: dict[str, int] = {}
        self.follow(sorted(rows, key=lambda row: row.get("state") == "cleared"))

    def follow(self, rows: Iterable[Row]) -> None:
        for row in rows:
            if row.get("kind") == "alert":
                identity = row["subject"], row.get("key") or ""
                if row.get("state") == "raised":
                    self.raised[identity] = row
                elif row.get("state") == "cleared":
                    was = self.raised.pop(identity, {})
                    if was.get("severity") == "grave" and row.get("text") == "Signed out":
                        self._cut_short.setdefault(row["subject"], []).append(was)
            elif (row.get("kind"), row.get("state")) == ("roster", "in"):
                subject = row["subject"]
                self._signed_in_ns[subject] = max(row["time"], self._signed_in_ns.get(subject, 0))

    def grave(self, subject: str) -> list[str]:
        """The words of those that are open, or that were when this person last signed out."""
        since_ns = self._signed_in_ns.get(subject, 0)
        rows = [row for row in self._cut_short.get(subject, ()) if row["time"] >= since_ns]
        rows += [row for (whose, _), row in self.raised.items() if whose == subject]
        return [row["text"] for row in rows if row.get("severity") == "grave"]


class Recall:
    """A restarted graph runs over signal whose rows are stored, up to `done_s`. With other rules,
    or without its memo, it may then hold other alerts open than the archive does."""

    def __init__(
        self, subject: str, origin_ns: int, done_s: int, stored: Sequence[Row], known: set[str]
    ) -> None:
        """`known` are the keys of the open alerts in the graph's memo."""
        self.done_s = done_s
        self._subject, self._origin_ns, self._stored = subject, origin_ns, stored
        self._held = OpenAlerts()
        self._held.raised = {(subject, key): {} for key in known}

    def after(self, frames: Iterator[Frame]) -> Iterator[Frame]:
        """The frames after `done_s`, led by an empty one whose rows make the two agree."""
        first = None
        try:
            for frame in frames:
                if frame.end_s > self.done_s:
                    first = frame
                    break
                self._held.follow(frame.rows.get("events", ()))
        except Exception:
            yield self._settlement()
            raise
        yield self._settlement()
        if first is not None:
            yield first
            yield from frames

    def _settlement(self) -> Frame:
        at_s, held = self.done_s, self._held.raised
        frame = Frame(at_s, at_s, {}, {}, {}, {}, self._subject, self._origin_ns)
        for identity, row in OpenAlerts(self._stored).raised.items():
            # A graph's key ends in seconds of signal, and the recorder's own in those since 1970.
            raised_s = identity[1].rpartition("-")[2]
            if identity not in held and raised_s.isdecimal() and float(raised_s) <= at_s:
                details = {"key": identity[1], "state": "cleared", "severity": row.get("severity")}
                frame.add_event(float(at_s), "alert", "Judged afresh after a restart", **details)
        keys = {row.get("key") for row in self._stored}
        for (_, key), row in held.items():
            if row and key not in keys:
                frame.rows.setdefault("events", []).append(row)
        return frame
