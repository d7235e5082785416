"""Opening an archive as Arrow or pandas."""

import math
import numbers
from collections.abc import Iterable
from datetime import timedelta
from decimal import Decimal
from functools import cached_property
from os import PathLike, fsdecode
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from bus.messages.records import NS, Channel
from bus.plumbing.errors import InputError
from bus.plumbing.limits import MAX_TIME_NS
from bus.plumbing.options import did_you_mean
from storage.archive.layout.schema import TIME
from storage.archive.reading import reader as archive
from storage.archive.reading.simulation import Stretches, simulated_stretches, with_column
from storage.recording import Recording

if TYPE_CHECKING:
    import pandas as pd


Subjects = str | int | Iterable[str | int] | None


class Archive:
    """An archive as it stood when it was opened. `info` is the content of its `archive.json`.

    What is damaged or missing is left out, logged as a warning, and listed in `damage`.
    """

    def __init__(self, path: str | PathLike[str]) -> None:
        if not isinstance(path, str | bytes | PathLike) or "\0" in (place := fsdecode(path)):
            raise InputError(f"The path is {path!r:.80}. Give an archive's folder, or its URL.")
        self._archive = archive.Archive(place)
        self.info: dict[str, Any] = self._archive.info
        self.subjects: list[str] = self._archive.subjects

    @property
    def damage(self) -> list[str]:
        """The damage met in what has been read so far, and the causes of gaps from earlier."""
        return [*self._archive.damage(), *self._archive.manifest.losses]

    def _subject(self, subject: object) -> str:
        """A whole number stands for the name that spells it, as pandas may have read one."""
        if isinstance(subject, pa.Scalar):
            subject = subject.as_py()
        if isinstance(subject, numbers.Integral) and not isinstance(subject, bool):
            alike = [s for s in self.subjects if s.isdecimal() and int(s) == subject]
            subject = alike[0] if len(alike) == 1 else str(subject)
        if not isinstance(subject, str):
            raise InputError(
                f"subject is {subject!r:.80}. Give one name, as `archive.subjects` lists them."
            )
        self._archive.span(subject)  # a misspelt name is an error, not an empty table
        return str(subject)

    def channels(self, subject: str | int) -> tuple[Channel, ...]:
        return self._archive.channels(self._subject(subject))

    def table(self, name: str = "vitals", subject: Subjects = None) -> pa.Table:
        """`vitals`, `heart`, `beats`, `events` or `packets`, of one subject, several or all.

        Where gaps were filled, `shown_vitals` and the like have the rows as they were live.
        If the simulator invented any of their values, the column `simulated` says which.
        """
        if not isinstance(name, str):
            raise InputError(f"name is {name!r:.80}. Give one table's name, such as 'vitals'.")
        names = None if subject is None else self._subjects(subject)
        table = self._archive.table(name, names)
        invented = {s: own for s, own in self._simulated.items() if names is None or s in names}
        return with_column(table, invented) if invented else table

    @cached_property
    def _simulated(self) -> dict[str, Stretches]:
        return simulated_stretches(self._archive)

    def _subjects(self, subject: Subjects) -> list[str]:
        several = isinstance(subject, Iterable) and not isinstance(subject, str | bytes)
        chosen: Any = subject if several and getattr(subject, "shape", None) != () else [subject]
        return [self._subject(each) for each in chosen]

    def to_pandas(self, name: str = "vitals", subject: Subjects = None) -> "pd.DataFrame":
        return self.table(name, subject).to_pandas()

    def signal(
        self,
        subject: str | int,
        channel: str = "ppg",
        start_s: float | None = 0,
        end_s: float | None = None,
    ) -> pa.Table:
        """One channel in physical units: `time`, `time_s` and `value`. A gap has no rows."""
        subject = self._subject(subject)
        names = [known.name for known in self.channels(subject)]
        channel = channel.name if isinstance(channel, Channel) else channel
        if not isinstance(channel, str) or channel not in names:
            raise InputError(
                f"{subject} has no channel {channel!r:.80} ({did_you_mean(str(channel), names)})."
            )
        origin_ns = self._archive.span(subject)[0]
        start_ns = origin_ns + _offset_ns("start_s", 0 if start_s is None else start_s)
        end_ns = origin_ns + _offset_ns("end_s", math.inf if end_s is None else end_s)
        start_ns = min(start_ns, MAX_TIME_NS)
        part = self._archive.recording(subject, start_ns, max(end_ns, 0), [channel], as_stored=True)
        blocks = [block for batch in part.batches() for block in batch.blocks]
        times = np.concatenate([np.empty(0, np.int64), *(block.time_ns for block in blocks)])
        values = np.concatenate([np.empty(0), *(block.physical for block in blocks)])
        return pa.table(
            {"time": pa.array(times, TIME), "time_s": (times - origin_ns) / NS, "value": values}
        )

    def recording(self, subject: str | int) -> Recording:
        """A subject's signals, for `analyze` or for a graph of your own."""
        return self._archive.recording(self._subject(subject))


def _offset_ns(name: str, given: Any) -> int:
    """Through a Python float, since a small numpy integer would overflow unnoticed."""
    seconds = given.as_py() if isinstance(given, pa.Scalar) else given
    if isinstance(seconds, np.timedelta64):
        seconds = seconds / np.timedelta64(1, "s")
    elif isinstance(seconds, timedelta):
        seconds = seconds.total_seconds()
    number = isinstance(seconds, numbers.Real | Decimal) and not isinstance(seconds, bool)
    if not number or seconds != seconds:
        raise InputError(f"{name} is {given!r:.80}. Give seconds from the subject's first sample.")
    longest_s = MAX_TIME_NS // NS
    seconds = seconds.item() if isinstance(seconds, np.generic) else seconds
    return round(float(min(max(seconds, -longest_s), longest_s)) * NS)


def open_archive(path: str | PathLike[str]) -> Archive:
    """A folder, or a URL that pyarrow or fsspec reaches. It may still be growing."""
    return Archive(path)
