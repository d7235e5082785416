"""Which of a device's logs are ours, and which may be erased. No I/O.

Starting a log does not tell its id, and a listing holds only the oldest few. So a log is ours if
we saw it run from our start to our stop, or else if the date inside it is that of our start. Any
other is someone else's, and so becomes one of ours that we could not use.
"""

from dataclasses import dataclass
from typing import Any

from gateway.memory.holes import Edge
from gateway.memory.movesense.logger import Entry, Listing

_MAX_LOGS = 30  # they are written to the outbox with each message


@dataclass(eq=False)
class Log:
    start_ns: int
    after: list[int]  # the last entry that was listed before it
    clock: list[int] | None  # the device's time and ours, about then
    end_ns: int = 0  # when it was seen to have ended
    id: int = 0  # once that is sure
    unflushed: bool = False  # there was no restart since, so its tail may be in the device's RAM
    done: bool = False  # all that was missing of it is in the pack's messages

    def may_be(self, entry: Entry) -> bool:
        """Without a reboot between them, a device may go on writing in its last log."""
        return entry.id >= self.after[0] and list(entry) != self.after


def same_boot(then: list[int] | None, now: Edge | None) -> bool:
    """A restart ends any log. Firmware that does not tell its time gets the benefit of doubt."""
    return not (then and now) or (now.device_ns >= then[0] and now.is_on(Edge(*then).zero_ns))


class Logbook:
    """A view of `notes`, which it changes in place."""

    def __init__(self, notes: dict[str, Any]) -> None:
        self._notes = notes
        try:
            self.logs = [Log(**fields) for fields in notes.get("logs", ())]
        except TypeError:  # another version's notes: its logs count as others', and are kept
            self.logs = []
        self.saved: list[int] = list(notes.get("saved", ()))  # others' ids
        self.read: list[int] = list(notes.get("read", ()))  # ids, since the last start
        self._seen: list[list[int]] = notes.get("seen", [])  # the last listing

    def write(self) -> None:
        """Empty notes mean that there is nothing to fetch."""
        logs = [vars(log) for log in self.logs]  # and so follow each later change of a log
        parts = {"logs": logs, "saved": self.saved, "read": self.read, "seen": self._seen}
        for name, value in parts.items():
            self._notes[name] = value
            if not value:
                del self._notes[name]

    @property
    def running(self) -> Log | None:
        return next((log for log in self.logs if not log.end_ns), None)

    def add(self, log: Log) -> None:
        self.logs, self.read = [*self.logs[1 - _MAX_LOGS :], log], []
        self.write()

    def forget(self, *logs: Log) -> None:
        self.logs = [log for log in self.logs if log not in logs]
        self.write()

    def on_saved(self, log_id: int) -> None:
        self.saved.append(log_id)
        self.on_progress()

    def on_read(self, log_id: int) -> None:
        if log_id not in self.read:
            self.read.append(log_id)
            self.on_progress()

    def on_progress(self) -> None:
        self._notes.pop("reboots", None)
        self.write()

    def on_erased(self) -> None:
        self.logs, self.saved, self.read, self._seen = [], [], [], []
        self.write()

    def on_reboot(self) -> None:
        """It flushes the last log, whose entry changes."""
        for log in self.logs:
            log.unflushed &= bool(log.clock)  # or else its clock will show whether it obeyed
        self._seen = self._seen[:-1]
        self.write()

    def on_listed(self, listing: Listing, just_stopped: Log | None, spent: list[list[int]]) -> None:
        """`spent` are entries that an earlier fetch was free to erase. Flushing one makes it
        longer, and logging in it changes its date."""
        seen = [list(entry) for entry in listing.entries]
        same = [*seen, just_stopped.after] if just_stopped else seen
        if any(entry not in same for entry in self._seen):  # another program has erased or logged
            self.logs, self.saved, self.read = [log for log in self.logs if not log.done], [], []
            for log in self.logs:
                log.id = 0
        if just_stopped:
            new = [entry.id for entry in listing.entries if entry.id > just_stopped.after[0]]
            just_stopped.id = new[0] if len(new) == 1 else 0
        for entry in listing.entries:
            is_spent = any(old[:2] == list(entry[:2]) and old[2] <= entry.size for old in spent)
            self.saved += [entry.id] if is_spent and entry.id not in self.saved else []
        self._seen = seen if self.logs or self.saved else []
        self.write()

    def holds_only_saved(self, listing: Listing) -> bool:
        ids = {entry.id for entry in listing.entries}
        return bool(ids) and listing.is_whole and not self.logs and ids <= set(self.saved)

    def may_erase(self, log_id: int) -> bool:
        if any(not log.done and log.id == log_id for log in self.logs):
            return False
        return log_id in self.saved or any(log.id == log_id for log in self.logs)
