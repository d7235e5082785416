"""A table as numbers, whatever file it came from."""

import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np

from bus.messages.records import Floats
from storage.formats.labels import words_of

_MAX_WORDS = 100_000  # different texts kept of one column
_CHUNK_VALUES = 1 << 16

# Columns that are read as text, whatever they hold.
_PURPOSES = {
    "subject": r"(subject|participant|patient)( id| name)?",
    "channel": r"(channel|signal|sensor|variable)( name| type)?",
    "unit": r"units?",
    "marker": r"(marker|event|comment|annotation|note|tag|trigger)s?( (text|name|marker|label))?",
}


class Clock(Protocol):
    """What is known of a column of dates once it has been read."""

    base_ns: int | None
    dated: bool
    zoned: bool
    has_clock: bool


class Words:
    """A column of text as numbers: each cell's place in `seen`."""

    def __init__(self) -> None:
        self.seen: dict[str, int] = {}

    def __call__(self, cells: Iterable[str]) -> Floats:
        return np.array([self._number(cell.strip()) for cell in cells], np.float64)

    def _number(self, word: str) -> float:
        if not word or (len(self.seen) >= _MAX_WORDS and word not in self.seen):
            return math.nan
        return self.seen.setdefault(word, len(self.seen))


@dataclass
class Sheet:
    """`chunks` gives rows with a number for each column, once. NaN is an empty cell."""

    labels: list[str]
    units: list[str]
    chunks: Callable[[], Iterator[Floats]]
    numbers: list[int] = field(default_factory=list)  # the places of columns of plain numbers
    clocks: dict[int, Clock] = field(default_factory=dict)  # by place: nanoseconds after the base
    words: dict[int, Words] = field(default_factory=dict)
    shuffled: list[int] = field(default_factory=list)  # clocks that show packets out of order
    name: str = ""  # the file's, which may say what a bare column is
    notes: list[str] = field(default_factory=list)
    untimed_notes: list[str] = field(default_factory=list)  # matter only with no time column

    def with_column(self, label: str, unit: str, chunks: Callable[[], Iterator[Floats]]) -> "Sheet":
        """With one more column of numbers, which `chunks` adds at the right."""
        labels, numbers = [*self.labels, label], [*self.numbers, len(self.labels)]
        return replace(
            self, labels=labels, units=[*self.units, unit], chunks=chunks, numbers=numbers
        )

    def text_column(self, purpose: str) -> int | None:
        return next((at for at in self.words if purpose_of(self.labels[at]) == purpose), None)


def sheet_of_arrays(columns: Sequence[Any], labels: Sequence[str], units: Sequence[str]) -> Sheet:
    """Columns of numbers that are in memory already, and of one length."""

    def chunks() -> Iterator[Floats]:
        step = max(_CHUNK_VALUES // len(columns), 256)
        for first in range(0, len(columns[0]), step):
            rows = np.column_stack([np.asarray(c[first : first + step], float) for c in columns])
            yield np.where(np.isinf(rows), np.nan, rows)

    return Sheet(list(labels), list(units), chunks, list(range(len(columns))))


def purpose_of(label: str) -> str | None:
    words = words_of(label)
    return next((name for name, form in _PURPOSES.items() if re.fullmatch(form, words)), None)


def is_read_as_words(label: str, holds_numbers: bool) -> bool:
    """A column of numbers called `signal` is a signal, but one called `subject` is not."""
    purpose = purpose_of(label)
    return purpose in ("subject", "marker") or (purpose is not None and not holds_numbers)
