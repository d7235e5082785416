"""Biopac AcqKnowledge files, through bioread."""

import logging
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import bioread

from bus.messages.records import NS
from bus.plumbing.errors import InputError
from storage.formats.content import (
    Chunk,
    Column,
    Content,
    Track,
    epoch_ns,
    even_part,
    even_track,
    marker,
)
from storage.formats.options import ReadOptions

# bioread logs to stderr by itself, about parts that are not used here or are reported below.
logging.getLogger("bioread").setLevel(logging.CRITICAL)


def read(path: Path, options: ReadOptions) -> list[Content]:
    with path.open("rb") as file:
        reader = bioread.reader_for_streaming(file)
    data = reader.datafile
    if data is None or (data.is_compressed and not reader.channel_compression_headers):
        raise InputError("it is a Biopac file that is damaged or cut off. Copy it again.")
    columns = [
        Column(
            c.name.strip(), c.samples_per_second, c.units.strip(), c.raw_scale_factor, c.raw_offset
        )
        for c in data.channels
    ]
    lengths_ns = [round(c.point_count * NS / c.samples_per_second) for c in data.channels]
    length_ns, notes = max(lengths_ns), []
    stored = (path.stat().st_size - reader.data_start_offset) / (reader.data_length or 1)
    if not data.is_compressed and stored < 1:
        notes.append(f"The file is cut off: it has {stored:.0%} of its samples, and no markers.")
        length_ns = round(length_ns * stored)
    # Markers from before a cut-out selection keep negative places, which bioread reads unsigned.
    marks = [m for m in data.event_markers or () if m.sample_index < 1 << 31]
    began = [m.date_created_utc for m in marks if m.type_code == "apnd" and not m.sample_index]
    start_ns = epoch_ns(began[0]) if began and began[0] else 0
    events = [
        marker(start_ns + round(m.sample_index * NS / data.samples_per_second), m.text or m.type)
        for m in marks
        if m.sample_index or m.type_code != "apnd"
    ]
    if data.is_compressed:
        tracks = [
            _packed_track(path, at, columns[at], start_ns, c) for at, c in enumerate(data.channels)
        ]
    else:
        tracks = [
            Track(columns, start_ns, length_ns, lambda at: _stream(path, at, columns, stored))
        ]
    return [Content(tracks, bool(start_ns), True, events, notes)]


def _packed_track(path: Path, at: int, column: Column, start_ns: int, channel: Any) -> Track:
    """A compressed channel can only be unpacked whole, so that is done when it is wanted."""

    def chunks(places: Sequence[int]) -> Iterator[Chunk]:
        values = bioread.read(path, [at]).channels[at].raw_data
        yield from even_track(column, 0, len(values), lambda a, b: values[a:b]).read(places)

    return Track([column], start_ns, round(channel.point_count * NS / column.rate_hz), chunks)


def _stream(
    path: Path, places: Sequence[int], columns: Sequence[Column], stored: float
) -> Iterator[Chunk]:
    with path.open("rb") as file:
        try:
            for buffers in bioread.reader_for_streaming(file).stream(list(places), 1 << 16):
                yield [
                    even_part(
                        columns[at].rate_hz, buffers[at].channel_slice.start, buffers[at].buffer
                    )
                    for at in places
                ]
        except ValueError:
            if stored >= 1:
                raise
