"""A Parquet table of samples, with a column for each channel or a row for each sample."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from bus.messages.records import Floats
from storage.formats.content import Content
from storage.formats.options import ReadOptions
from storage.formats.tabular.layout import column_types
from storage.formats.tabular.numbers import to_numbers
from storage.formats.tabular.series import contents_of
from storage.formats.tabular.sheet import Sheet, Words, is_read_as_words
from storage.formats.tabular.stamps import Stamps, date_in, date_order

_BATCH_ROWS = 1 << 15

_Converter = Callable[[pa.Array], Floats]


@dataclass
class _TypedClock:
    """A column of timestamps or durations."""

    dated: bool
    zoned: bool
    has_clock: bool = True
    base_ns: int | None = None

    def __call__(self, column: pa.Array) -> Floats:
        kind = pa.timestamp("ns", column.type.tz) if self.dated else pa.duration("ns")
        times = column.cast(kind).cast(pa.int64())
        if self.base_ns is None and times.null_count < len(times):
            self.base_ns = times.drop_null()[0].as_py()
        return _numbers(pc.subtract(times, self.base_ns or 0))


def _numbers(column: pa.Array) -> Floats:
    values = column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    return np.where(np.isinf(values), np.nan, values)


def _texts(column: pa.Array) -> list[str]:
    return [text or "" for text in column.cast(pa.string()).to_pylist()]


def _as_words(words: Words) -> _Converter:
    def convert(column: pa.Array) -> Floats:
        coded = column.cast(pa.string()).fill_null("").dictionary_encode()
        numbers: Floats = words(coded.dictionary.to_pylist())[coded.indices.to_numpy()]
        return numbers

    return convert


def read(path: Path, options: ReadOptions) -> list[Content]:
    with path.open("rb") as source, pq.ParquetFile(source, pre_buffer=False) as file:
        converters: dict[int, _Converter] = {}
        labels = ["" if n.startswith("__index_level_") else n for n in file.schema_arrow.names]

        def chunks() -> Iterator[Floats]:
            for batch in file.iter_batches(_BATCH_ROWS, use_threads=False):
                rows = np.full((len(batch), len(labels)), np.nan)
                for at, convert in converters.items():
                    rows[:, at] = convert(batch.column(at))
                yield rows

        sheet = Sheet(labels, [""] * len(labels), chunks, name=path.stem)
        if not file.metadata.num_rows:
            return []
        head = next(file.iter_batches(200, use_threads=False))
        for at, column in enumerate(head.columns):
            if convert := _converter(sheet, at, column, options):
                converters[at] = convert
        return contents_of(sheet, options)


def _converter(sheet: Sheet, at: int, head: pa.Array, options: ReadOptions) -> _Converter | None:
    kind, types = head.type, pa.types
    numeric = types.is_integer(kind) or types.is_floating(kind) or types.is_decimal(kind)
    if types.is_nested(kind) or types.is_binary(kind):
        return None
    if is_read_as_words(sheet.labels[at], numeric):
        sheet.words[at] = Words()
        return _as_words(sheet.words[at])
    if types.is_timestamp(kind) or types.is_duration(kind):
        dated = types.is_timestamp(kind)
        sheet.clocks[at] = clock = _TypedClock(dated, dated and kind.tz is not None)
        return clock
    if numeric:
        sheet.numbers.append(at)
        return _numbers
    cells = _texts(head)
    [held] = column_types([[cell] for cell in cells], 1)
    if held == "stamp":
        dates = [date_in(cell) for cell in cells]
        stamps = Stamps(options.date_order or date_order(max(dates), lambda: dates))
        sheet.clocks[at] = stamps
        return lambda column: stamps(_texts(column))
    if held == "number":
        sheet.numbers.append(at)
        return lambda column: to_numbers(_texts(column), "," * (options.decimal == "comma"))[0]
    return None
