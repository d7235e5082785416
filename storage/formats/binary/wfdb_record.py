"""PhysioNet's WFDB records, through the wfdb package."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import wfdb
from wfdb.io._signal import BYTES_PER_SAMPLE, INVALID_SAMPLE_VALUE, _rd_segment

from bus.messages.records import NS, Event
from bus.plumbing.errors import InputError
from storage.formats.binary.wfdb_header import read_header
from storage.formats.content import (
    CHUNK_VALUES,
    Chunk,
    Column,
    Content,
    Track,
    even_part,
    marker,
)
from storage.formats.options import ReadOptions

MARKER_EXTENSION = "mrk"
UTC_COMMENT = "Times are UTC."
_ANNOTATORS = (MARKER_EXTENSION, "atr")

_Key = tuple[str, int]  # a signal's name, and how many before it have that name


class _Segment:
    """A record of its own, `first` frames into the whole."""

    def __init__(self, base: Path, header: Any, first: int, notes: list[str]) -> None:
        self.base, self.header, self.first = base, header, first
        self.columns: dict[_Key, Column] = {}
        seen: Counter[str] = Counter()
        for at in range(header.n_sig):
            label = (header.sig_name[at] or "").strip(" ,") or f"signal {at + 1}"
            if not (1e-30 < abs(header.adc_gain[at]) < 1e30 and abs(header.baseline[at]) < 1e30):
                raise InputError(f"the gain or baseline of '{label}' is impossible. Mend it.")
            scale = 1 / header.adc_gain[at]
            rate_hz = float(header.fs) * (header.samps_per_frame[at] or 1)
            unit, offset = header.units[at] or "", -header.baseline[at] * scale
            self.columns[label, seen[label]] = Column(label, rate_hz, unit, scale, offset)
            seen[label] += 1
        self.frames = self._frames(notes)

    def _frames(self, notes: list[str]) -> int:
        """As the header says, unless a signal file ends sooner."""
        header, stored = self.header, []
        for name in dict.fromkeys(header.file_name):
            file = self.base.with_name(name)
            if not file.is_file():
                raise InputError(f"its signal file {name} is missing. Put it beside the header.")
            places = [at for at, other in enumerate(header.file_name) if other == name]
            if size := BYTES_PER_SAMPLE[header.fmt[places[0]]]:
                size *= sum(header.samps_per_frame[at] or 1 for at in places)
                start = header.byte_offset[places[0]] or 0
                stored.append(max(int((file.stat().st_size - start) / size + 1e-6), 0))
        if not stored and not header.sig_len:
            raise InputError("its header gives no length, which compressed signals need. Add it.")
        frames: int = min([*stored, header.sig_len] if header.sig_len else stored)
        if frames < (header.sig_len or 0):
            notes.append(
                f"The signal file of {self.base.name} is cut off: it has {frames / header.fs:g} s "
                f"of {header.sig_len / header.fs:g} s."
            )
        return frames

    def read(self, keys: Sequence[_Key], columns: Sequence[Column]) -> Iterator[Chunk]:
        header, own = self.header, list(self.columns)
        places = sorted(own.index(key) for key in keys if key in own)
        whole = "8" in header.fmt  # differences, of which no part can be read by itself
        step = max(self.frames if whole else CHUNK_VALUES // sum(header.samps_per_frame), 1)
        for first in range(0, self.frames if places else 0, step):
            signals = _rd_segment(
                header.file_name,
                str(self.base.parent),
                None,
                header.fmt,
                header.n_sig,
                self.frames,
                header.byte_offset,
                header.samps_per_frame,
                header.skew,
                header.init_value,
                first,
                min(first + step, self.frames),
                places,
                ignore_skew=False,
            )
            chunk = []
            for key, column in zip(keys, columns, strict=True):
                values, per_frame = np.empty(0), round(column.rate_hz / header.fs)
                if key in own:
                    at, stored = own.index(key), self.columns[key]
                    values = signals[places.index(at)].astype(np.float64)
                    values[values == INVALID_SAMPLE_VALUE[header.fmt[at]]] = np.nan
                    if (stored.scale, stored.offset) != (column.scale, column.offset):
                        values = values * stored.scale + stored.offset
                chunk.append(even_part(column.rate_hz, (self.first + first) * per_frame, values))
            yield chunk


def read(path: Path, options: ReadOptions) -> list[Content]:
    if path.suffix != ".hea":
        raise InputError(f"it is a WFDB header. Rename it to {path.stem}.hea.")
    base, notes = path.absolute().with_suffix(""), list[str]()
    header = read_header(path, notes)
    segments, frames = _segments(base, header, notes)
    columns: dict[_Key, Column] = {}
    for segment in segments:
        for key, column in segment.columns.items():
            known = columns.setdefault(key, column)
            if known.rate_hz != column.rate_hz:
                raise InputError(f"'{key[0]}' changes its rate. Give the segments one by one.")
            if (known.scale, known.offset) != (column.scale, column.offset):
                columns[key] = replace(known, scale=1.0, offset=0.0)
    keys = list(columns)

    def chunks(places: Sequence[int]) -> Iterator[Chunk]:
        wanted = [keys[at] for at in places]
        for segment in segments:
            yield from segment.read(wanted, [columns[key] for key in wanted])

    start_ns, dated = header.start_ns or 0, header.start_ns is not None
    track = Track(list(columns.values()), start_ns, round(frames * NS / header.fs), chunks)
    events = list(_markers(base, header.fs, start_ns, notes))
    zoned = UTC_COMMENT in header.comments
    return [Content([track], dated, zoned, events, notes)]


def _segments(base: Path, header: Any, notes: list[str]) -> tuple[list[_Segment], int]:
    if header.segments is None:
        segments = [_Segment(base, header, 0, notes)] if header.n_sig else []
        return segments, sum(segment.frames for segment in segments)
    segments, first = [], 0
    for name, frames in header.segments:
        if frames and name != "~":  # neither the layout nor a gap
            part = base.parent / Path(name).name
            segments.append(_Segment(part, read_header(Path(f"{part}.hea"), notes), first, notes))
        first += int(frames)
    return segments, first


def _markers(base: Path, frame_hz: float, start_ns: int, notes: list[str]) -> Iterator[Event]:
    """Annotations that carry text. Beat labels are references, not markers."""
    for extension in _ANNOTATORS:
        if not Path(f"{base}.{extension}").is_file():
            continue
        try:
            found = wfdb.rdann(str(base), extension)
        except (ValueError, IndexError):
            notes.append(f"{base.name}.{extension} is damaged, so its markers are left out.")
            continue
        for sample, text in zip(found.sample, found.aux_note, strict=True):
            if text.strip("\0 "):
                words = text.encode("latin-1", "replace").decode(errors="replace")
                yield marker(start_ns + round(int(sample) * NS / (found.fs or frame_hz)), words)
