"""Result tables and signals as CSV or Parquet."""

import io
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np
import pyarrow as pa

from bus.messages.records import NS, Block
from storage.archive.layout.parquet import signal_table, write_parquet
from storage.archive.layout.schema import TIME, table_to_rows
from storage.archive.reading.simulation import COLUMN, Stretches, within
from storage.exports.csv_text import CsvWriter, iso_times
from storage.recording import Recording

SIGNALS = pa.schema(
    [
        ("subject", pa.string()),
        ("channel", pa.string()),
        ("unit", pa.string()),
        ("time", TIME),
        ("time_s", pa.float64()),
        ("value", pa.float64()),
    ]
)
_ROWS_AT_A_TIME = 8192


class Signal(NamedTuple):
    recording: Recording
    origin_ns: int  # from which its `time_s` counts
    tags: Mapping[str, str | None]  # the leading columns: `subject`, and the same others for all
    simulated: Stretches


Signals = Sequence[Signal]


def rows_as_csv(file: IO[str], tables: Iterable[pa.Table], columns: list[str]) -> int:
    writer, count = CsvWriter(file, columns), 0
    for table in tables:
        for first in range(0, len(table), _ROWS_AT_A_TIME):
            writer.write(table_to_rows(table.slice(first, _ROWS_AT_A_TIME)))
        count += len(table)
    return count


def _schema(signals: Signals) -> pa.Schema:
    tags = [(name, pa.string()) for name in (signals[0].tags if signals else ["subject"])]
    flag = [(COLUMN, pa.bool_())] * any(signal.simulated for signal in signals)
    return pa.schema([*tags, *list(SIGNALS)[1:], *flag])


def _blocks(signals: Signals) -> Iterator[tuple[dict[str, str | None], Block, Signal]]:
    for signal in signals:
        for block in (block for batch in signal.recording.batches() for block in batch.blocks):
            channel = block.channel
            yield {**signal.tags, "channel": channel.name, "unit": channel.unit}, block, signal


def signals_as_csv(file: IO[str], signals: Signals) -> int:
    """A row for each sample, in physical units. A missing sample has no row."""
    CsvWriter(file, columns := _schema(signals).names)
    count = 0
    for names, block, signal in _blocks(signals):
        lead = io.StringIO(newline="")
        CsvWriter(lead, names).write([names])
        start = lead.getvalue().partition("\n")[2].removesuffix("\n")
        seconds = ((block.time_ns - signal.origin_ns) / NS).tolist()
        values = block.physical.tolist()
        if COLUMN in columns:
            flags = within(signal.simulated, block.time_ns).tolist()
            values = [f"{value},{flag}" for value, flag in zip(values, flags, strict=True)]
        rows = zip(iso_times(block.time_ns, "ns"), seconds, values, strict=True)
        file.writelines(f"{start},{time},{time_s},{value}\n" for time, time_s, value in rows)
        count += len(block)
    return count


def signals_as_parquet(path: Path, signals: Signals) -> int:
    schema = _schema(signals)

    def tables() -> Iterator[pa.Table]:
        yield schema.empty_table()
        for names, block, signal in _blocks(signals):
            time, value = signal_table(block.time_ns, block.physical).columns
            seconds = np.asarray((block.time_ns - signal.origin_ns) / NS)
            texts = [pa.repeat(pa.scalar(text, pa.string()), len(block)) for text in names.values()]
            flags = [within(signal.simulated, block.time_ns)] if COLUMN in schema.names else []
            yield pa.table([*texts, time, seconds, value, *flags], schema=schema)

    return write_parquet(path, tables())
