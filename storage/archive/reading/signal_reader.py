"""One stored channel, read in time order a row group at a time."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bus.messages.records import Block, Event, join_blocks
from storage.archive.bookkeeping import losses
from storage.archive.bookkeeping.inventory import Found, Inventory
from storage.archive.bookkeeping.repeats import first_times
from storage.archive.layout.manifest import StoredSubject, signal_folder
from storage.archive.layout.parquet import UNREADABLE, open_parquet, samples_of, time_range

_MAX_RESTARTS = 100


class ChannelReader:
    """Files may overlap in time, as after a gateway's clock went back: they are merged.

    `gaps` gathers the stretches that were lost with a file; the caller takes them from there.
    With `filled`, it reads only the filled samples that are not analysed yet, or only the others.
    """

    def __init__(
        self,
        inventory: Inventory,
        subject: str,
        stored: StoredSubject,
        name: str,
        from_ns: int | None = None,
        as_stored: bool = True,
        filled: bool | None = None,
    ) -> None:
        own = stored.channels[name]
        self.gaps: list[Event] = []
        self._inventory, self._folder = inventory, signal_folder(subject, name)
        self._channel = own.channel(name if as_stored else own.sent_as)
        self._rate_changes = own.rate_changes
        self._extent = own.first_ns, own.last_ns or stored.last_of(name)
        self._from_ns, self._filled = from_ns or 0, filled
        self._holes: set[int] = set()  # their ends
        self._restarts = 0
        self._start()

    def _start(self) -> None:
        """From `_from_ns`, before which everything has been given."""
        self._held = Block(self._channel, np.empty(0, np.int64), np.empty(0))
        found = self._inventory.look(self._folder)
        self._may_repeat = found.may_repeat
        groups: list[tuple[int, int, str, int]] = []
        held: list[losses.Stretch] = []
        self.samples = 0  # that can be read, from the first on
        for path, numbers, filled in (part for part in found.parts if part.groups != []):
            try:
                with (
                    self._inventory.system.open_input_file(path) as data,
                    open_parquet(data) as file,
                ):
                    for number in range(file.num_row_groups) if numbers is None else numbers:
                        times = time_range(file, [number])
                        held += [times] if times else []
                        if times and self._filled in (None, filled):
                            groups.append((*times, path, number))
                            self.samples += file.metadata.row_group(number).num_rows
            except UNREADABLE:
                self._restart(path)
                return
        self._note_gaps(found, held)
        due = ((first, path, n) for first, last, path, n in groups if last >= self._from_ns)
        self._groups = sorted(due, reverse=True)

    def _restart(self, path: str) -> None:
        """The file was merged into another meanwhile, or has just gone bad."""
        self._restarts += 1
        if self._restarts > _MAX_RESTARTS:
            raise OSError(f"{path} cannot be read")
        self._inventory.distrust(path)
        self._start()

    def _note_gaps(self, found: Found, held: list[losses.Stretch]) -> None:
        channel = self._channel
        for entry in found.lost:
            first_ns, last_ns = self._extent
            first_ns, last_ns = entry.get("first_ns", first_ns), entry.get("last_ns", last_ns)
            whole = max(first_ns, self._from_ns), last_ns + max(losses.period_ns(channel), 1)
            for start_ns, end_ns in losses.uncovered(whole, held, channel):
                if end_ns not in self._holes:
                    self._holes.add(end_ns)
                    self.gaps.append(losses.gap(losses.FILE_LOST, start_ns, end_ns, channel.name))

    def _load(self) -> None:
        _, path, number = self._groups.pop()
        try:
            with self._inventory.system.open_input_file(path) as data, open_parquet(data) as file:
                times, values = samples_of(file.read_row_group(number, use_threads=False))
        except UNREADABLE:
            self._restart(path)
            return
        block = Block(self._channel, times, values)
        for held in join_blocks([self._held, block[times >= self._from_ns]]):
            if (np.diff(held.time_ns) <= 0).any():
                order = held.time_ns.argsort(kind="stable")
                held = Block(self._channel, held.time_ns[order], held.values[order])
                if self._may_repeat:
                    held = held[first_times(held.time_ns, held.values)]
            self._held = held

    def next_ns(self) -> int | None:
        """The time of the next sample, if there is one."""
        while self._groups and (not len(self._held) or self._groups[-1][0] < self._held.time_ns[0]):
            self._load()
        return int(self._held.time_ns[0]) if len(self._held) else None

    def read(self, until_ns: int) -> Iterator[Block]:
        """The samples before `until_ns`."""
        while self._groups and self._groups[-1][0] < until_ns:
            self._load()
        held = self._held
        self._from_ns = max(self._from_ns, until_ns)
        cut = int(held.time_ns.searchsorted(until_ns))
        block, self._held = held[:cut], held[cut:]
        for from_ns, rate_hz in self._rate_changes:
            if cut := int(block.time_ns.searchsorted(from_ns)):
                yield block[:cut]
            channel = replace(self._channel, rate_hz=rate_hz)
            block = Block(channel, block.time_ns[cut:], block.values[cut:])
        if len(block):
            yield block
