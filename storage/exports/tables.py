"""Result tables and signals as CSV or Parquet."""

import io
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import IO

import numpy as np
import pyarrow as pa

from bus.messages.records import NS, Block
from storage.archive.layout.parquet import signal_table, write_parquet
from storage.archive.layout.schema import TIME, table_to_rows
from storage.archive.reading.simulation import COLUMN, Stretches, with_column, within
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

# A recording, and the time from which its `time_s` counts.
Signals = Iterable[tuple[Recording, int]]


def rows_as_csv(file: IO[str], tables: Iterable[pa.Table], columns: list[str]) -> int:
    writer, count = CsvWriter(file, columns), 0
    for table in tables:
        for first in range(0, len(table), _ROWS_AT_A_TIME):
            writer.write(table_to_rows(table.slice(first, _ROWS_AT_A_TIME)))
        count += len(table)
    return count


def _blocks(signals: Signals) -> Iterator[tuple[dict[str, str], Block, int]]:
    for recording, origin_ns in signals:
        for block in (block for batch in recording.batches() for block in batch.blocks):
            channel = block.channel
            names = {"subject": recording.subject, "channel": channel.name, "unit": channel.unit}
            yield names, block, origin_ns


def signals_as_csv(file: IO[str], signals: Signals, simulated: Mapping[str, Stretches]) -> int:
    """A row for each sample, in physical units. A missing sample has no row."""
    CsvWriter(file, [*SIGNALS.names, *[COLUMN] * bool(simulated)])
    count = 0
    for names, block, origin_ns in _blocks(signals):
        lead = io.StringIO(newline="")
        CsvWriter(lead, names).write([names])
        start = lead.getvalue().partition("\n")[2].removesuffix("\n")
        seconds = ((block.time_ns - origin_ns) / NS).tolist()
        values = block.physical.tolist()
        if simulated:
            flags = within(simulated.get(names["subject"], ()), block.time_ns).tolist()
            values = [f"{value},{flag}" for value, flag in zip(values, flags, strict=True)]
        rows = zip(iso_times(block.time_ns, "ns"), seconds, values, strict=True)
        file.writelines(f"{start},{time},{time_s},{value}\n" for time, time_s, value in rows)
        count += len(block)
    return count


def signals_as_parquet(path: Path, signals: Signals, simulated: Mapping[str, Stretches]) -> int:
    def tables() -> Iterator[pa.Table]:
        yield SIGNALS.empty_table()
        for names, block, origin_ns in _blocks(signals):
            time, value = signal_table(block.time_ns, block.physical).columns
            seconds = np.asarray((block.time_ns - origin_ns) / NS)
            texts = [pa.repeat(text, len(block)) for text in names.values()]
            yield pa.table([*texts, time, seconds, value], schema=SIGNALS)

    return write_parquet(path, (with_column(t, simulated) if simulated else t for t in tables()))
