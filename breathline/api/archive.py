"""Opening an archive as Arrow or pandas."""

from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from bus.errors import InputError
from bus.options import did_you_mean
from bus.records import NS, Channel
from storage.archive import reader as archive
from storage.archive.schema import TIME
from storage.recording import Recording

if TYPE_CHECKING:
    import pandas as pd


class Archive:
    """An archive as it stood when it was opened. `info` is the content of its `archive.json`."""

    def __init__(self, path: str | PathLike[str]) -> None:
        self._archive = archive.Archive(path)
        self.info: dict[str, Any] = self._archive.info
        self.subjects: list[str] = self._archive.subjects

    def channels(self, subject: str) -> tuple[Channel, ...]:
        return self._archive.channels(subject)

    def table(self, name: str = "vitals", subject: str | None = None) -> pa.Table:
        """`vitals`, `heart`, `beats`, `events` or `packets`, by subject and time."""
        if subject is None:
            return self._archive.table(name)
        self._archive.span(subject)  # a misspelt name is an error, not an empty table
        return self._archive.table(name, [subject])

    def to_pandas(self, name: str = "vitals", subject: str | None = None) -> "pd.DataFrame":
        return self.table(name, subject).to_pandas()

    def signal(
        self, subject: str, channel: str = "ppg", start_s: float = 0, end_s: float | None = None
    ) -> pa.Table:
        """One channel in physical units: `time`, `time_s` and `value`. A gap has no rows."""
        names = [known.name for known in self.channels(subject)]
        if channel not in names:
            raise InputError(
                f"{subject} has no channel '{channel}' ({did_you_mean(channel, names)})."
            )
        origin_ns = self._archive.span(subject)[0]
        end_ns = None if end_s is None else origin_ns + round(end_s * NS)
        part = self._archive.recording(subject, origin_ns + round(start_s * NS), end_ns, [channel])
        blocks = [block for batch in part.batches() for block in batch.blocks]
        times = np.concatenate([np.empty(0, np.int64), *(block.time_ns for block in blocks)])
        values = np.concatenate([np.empty(0), *(block.physical for block in blocks)])
        return pa.table(
            {"time": pa.array(times, TIME), "time_s": (times - origin_ns) / NS, "value": values}
        )

    def recording(self, subject: str) -> Recording:
        """A subject's signals, for `analyze` or for a graph of your own."""
        return self._archive.recording(subject)


def open_archive(path: str | PathLike[str]) -> Archive:
    """A folder, or a URL that pyarrow or fsspec reaches. It may still be growing."""
    return Archive(path)
