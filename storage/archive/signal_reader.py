"""One stored channel, read in time order a row group at a time."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import fs

from bus.records import Block, join_blocks
from storage.archive.manifest import StoredChannel
from storage.archive.parquet import open_parquet

# Told of a file that cannot be read. If that was merged away, it gives the files as they are now.
OnFailure = Callable[[str, Exception], list[str] | None]


class ChannelReader:
    """Files may overlap in time, as after a gateway's clock went back: they are merged."""

    def __init__(
        self,
        system: fs.FileSystem,
        paths: list[str],
        name: str,
        stored: StoredChannel,
        from_ns: int | None,
        on_failure: OnFailure,
    ) -> None:
        self._fs, self._on_failure = system, on_failure
        self._channel = stored.channel(name)
        self._rate_changes = stored.rate_changes
        self._from_ns = from_ns or 0
        self._start(paths)

    def _start(self, paths: list[str]) -> None:
        """From `_from_ns`, before which everything has been given."""
        self._held = Block(self._channel, np.empty(0, np.int64), np.empty(0))
        groups: list[tuple[int, str, int]] = []
        for path in paths:
            try:
                groups += self._index(path)
            except (OSError, pa.ArrowException) as error:
                if merged := self._on_failure(path, error):
                    self._start(merged)
                    return
        self._groups = sorted(groups, reverse=True)

    def _index(self, path: str) -> Iterator[tuple[int, str, int]]:
        """The first time, file and number of each row group that reaches into the range."""
        with self._fs.open_input_file(path) as source, open_parquet(source) as file:
            for number in range(file.num_row_groups):
                times = file.metadata.row_group(number).column(0).statistics
                if times is None or not times.has_min_max:
                    yield 0, path, number
                elif times.max_raw >= self._from_ns:
                    yield times.min_raw, path, number

    def _load(self) -> None:
        _, path, number = self._groups.pop()
        try:
            with self._fs.open_input_file(path) as source, open_parquet(source) as file:
                table = file.read_row_group(number, use_threads=False)
        except (OSError, pa.ArrowException) as error:
            if merged := self._on_failure(path, error):
                self._start(merged)
            return
        times: Any = np.from_dlpack(table["time"].combine_chunks().view(pa.int64()))
        values: Any = np.from_dlpack(table["value"].combine_chunks())
        block = Block(self._channel, times, values)
        for held in join_blocks([self._held, block[times >= self._from_ns]]):
            if (np.diff(held.time_ns) < 0).any():
                order = held.time_ns.argsort(kind="stable")
                held = Block(self._channel, held.time_ns[order], held.values[order])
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
