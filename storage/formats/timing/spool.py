"""Parsed rows, set aside so that a table is parsed once and still read in bounded memory."""

import tempfile
import threading
import weakref
from bisect import bisect_right
from collections.abc import Iterable, Iterator

import numpy as np

from bus.messages.records import Floats

_HELD_BYTES = 4 << 20  # beyond this, rows wait in a temporary file
_CHUNK_VALUES = 1 << 17


class Shelf:
    """One temporary file for any number of spools. It goes when the last of them does."""

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(_HELD_BYTES)  # noqa: SIM115
        self._lock = threading.Lock()
        weakref.finalize(self, self._file.close)

    def put(self, values: Floats) -> int:
        with self._lock:
            position = self._file.seek(0, 2)
            self._file.write(values.tobytes())
        return position

    def get(self, position: int, count: int) -> Floats:
        with self._lock:
            self._file.seek(position)
            return np.frombuffer(self._file.read(8 * count))


class Spool:
    """Rows of `width` numbers."""

    def __init__(self, width: int, shelf: Shelf | None = None) -> None:
        self.width = width
        self.shelf = shelf or Shelf()
        self._firsts = [0]
        self._positions: list[int] = []

    def __len__(self) -> int:
        return self._firsts[-1]

    def append(self, rows: Floats) -> None:
        if len(rows):
            self._positions.append(self.shelf.put(rows))
            self._firsts.append(len(self) + len(rows))

    def rows(self, first: int, last: int) -> Floats:
        first, last = max(first, 0), min(last, len(self))
        parts = [np.empty(0)]
        while first < last:
            at = bisect_right(self._firsts, first) - 1
            count = min(last, self._firsts[at + 1]) - first
            position = self._positions[at] + 8 * self.width * (first - self._firsts[at])
            parts.append(self.shelf.get(position, count * self.width))
            first += count
        return np.concatenate(parts).reshape(-1, self.width)

    def spans(self) -> list[tuple[int, int]]:
        """The rows cut into stretches of a size that is cheap to hold."""
        step = max(_CHUNK_VALUES // self.width, 1024)
        return [(first, min(first + step, len(self))) for first in range(0, len(self), step)]

    def chunks(self) -> Iterator[tuple[int, Floats]]:
        return ((first, self.rows(first, last)) for first, last in self.spans())

    def derived(self, width: int, chunks: Iterable[Floats]) -> "Spool":
        """A new spool of these rows, on the same shelf."""
        spool = Spool(width, self.shelf)
        for rows in chunks:
            spool.append(rows)
        return spool
