"""EDF, EDF+ and BDF, continuous or not.

edfio decodes the header and the samples. It would hold a whole file, so it is handed the header
with a few records at a time. It does not place the records of a discontinuous file, so the
annotations, which carry their times, are read here.
"""

import re
import warnings
from collections.abc import Iterator, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

import edfio
import numpy as np

from bus.messages.records import NS, Event, Floats, Times, sample_offsets_ns
from bus.plumbing.errors import InputError
from storage.formats.content import CHUNK_VALUES, Chunk, Column, Content, Track, epoch_ns, marker
from storage.formats.labels import role_of
from storage.formats.options import ReadOptions
from storage.text import open_bytes

EQUIPMENT = "Breathline"  # in such a file, a signal's digital minimum is a missing sample
GAP_ANNOTATION = "BAD_gap"  # the prefix makes MNE and others leave the stretch out
END_ANNOTATION = f"{GAP_ANNOTATION} after the end"  # what fills the last record

_ANNOTATION = re.compile(rb"([-+]\d+(?:\.\d*)?)(?:\x15(\d+(?:\.\d*)?))?\x14([^\0]*)\0")


class _File:
    def __init__(self, path: Path) -> None:
        self._path = path
        with open_bytes(path) as file:
            header = file.read(256)
            count = int(header[252:256].replace(b"\0", b" ").split()[0])
            header += file.read(256 * count)
        if len(header) < 256 * (count + 1):
            raise InputError("it is cut off within its header. Copy it again.")
        self.notes: list[str] = []
        header = _mended(header, self.notes)
        self.stated_records = int(header[236:244])
        self.discontinuous = header[192:197] in (b"EDF+D", b"BDF+D")
        self._is_bdf = header[0] == 0xFF
        self._header = header = _with_decimal_points(header, count)
        labels = [header[256 + 16 * at :][:16].strip() for at in range(count)]
        sizes = [int(header[256 + 216 * count + 8 * at :][:8]) for at in range(count)]
        ends = np.cumsum([0, *sizes]) * (3 if self._is_bdf else 2)
        self._record_bytes = int(ends[-1])
        own = b"BDF Annotations" if self._is_bdf else b"EDF Annotations"
        self.annotation_bytes = [
            slice(ends[at], ends[at + 1]) for at, label in enumerate(labels) if label == own
        ]
        if len(self.annotation_bytes) == count:
            raise InputError("it holds annotations only. Give the file with the signals.")

    def records(self) -> Iterator[list[bytes]]:
        size = self._record_bytes
        with open_bytes(self._path) as file:
            file.seek(len(self._header))
            while len(data := file.read(max(2 * CHUNK_VALUES // size, 1) * size)) >= size:
                yield [data[at : at + size] for at in range(0, len(data) - size + 1, size)]

    def decode(self, records: Sequence[bytes]) -> Any:
        header = self._header[:236] + b"%-8d" % len(records) + self._header[244:]
        reader = edfio.read_bdf if self._is_bdf else edfio.read_edf
        return reader(b"".join([header, *records]), header_encoding="latin-1")


def _mended(header: bytes, notes: list[str]) -> bytes:
    """With what the standard asks for in the fields that the samples do not depend on."""
    mended = bytearray(header.replace(b"\0", b" "))
    fields = {
        "version": (0, rb"0|\xffBIOSEMI", b"0"),
        "length": (184, b"%d" % len(header), b"%d" % len(header)),
        "number of records": (236, rb"-1|\d+|", b"-1"),
    }
    for name, (at, form, usual) in fields.items():
        stated = bytes(mended[at : at + 8]).strip()
        if not (right := re.fullmatch(form, stated)):
            notes.append(f"The header's {name} is not as EDF has it, and is passed over.")
        mended[at : at + 8] = (stated if right and stated else usual).ljust(8)
    return bytes(mended)


def _with_decimal_points(header: bytes, count: int) -> bytes:
    """Programs in some countries write commas in the record's length and the physical ranges."""
    mended = bytearray(header)
    for part in (slice(244, 252), slice(256 + 104 * count, 256 + 120 * count)):
        mended[part] = header[part].replace(b",", b".")
    return bytes(mended)


def read(path: Path, options: ReadOptions) -> list[Content]:
    file = _File(path)
    first = next(file.records(), None)
    if first is None:
        return []
    edf = file.decode(first[:1])
    record_s = edf.data_record_duration
    start_ns = _start_ns(edf)
    onsets_s, events = _annotations(file, start_ns or 0)
    ours = EQUIPMENT in edf.local_recording_identification.split()
    # How much later each record starts than if there were no gaps.
    late_s = onsets_s - onsets_s[0] - np.arange(len(onsets_s)) * record_s
    late_ns = _gaps_ns(late_s, record_s) if file.discontinuous else np.zeros(len(late_s), np.int64)
    columns = [_column(signal) for signal in edf.signals]

    def chunks(places: Sequence[int]) -> Iterator[Chunk]:
        done = 0
        for records in file.records():
            signals, chunk = file.decode(records).signals, []
            for at in places:
                values = signals[at].digital.astype(np.float64)
                if ours:
                    values[values == signals[at].digital_min] = np.nan
                each = signals[at].samples_per_data_record
                times = sample_offsets_ns(done * each, len(values), columns[at].rate_hz or 1)
                chunk.append((times + late_ns[done : done + len(records)].repeat(each), values))
            done += len(records)
            yield chunk

    notes = file.notes
    if len(onsets_s) < file.stated_records:
        whole_s = file.stated_records * record_s
        notes.append(
            f"The file is cut off: it has {len(onsets_s) * record_s:g} s of {whole_s:g} s."
        )
    length_ns = round(len(onsets_s) * record_s * NS) + int(late_ns[-1])
    first_ns = (start_ns or 0) + round(onsets_s[0] * NS)
    if ours:
        length_ns = next(
            (e.time_ns - first_ns for e in events if e.text == END_ANNOTATION), length_ns
        )
    track = Track(columns, first_ns, length_ns, chunks)
    events = [e for e in events if not (ours and e.text.startswith(GAP_ANNOTATION))]
    return [Content([track], start_ns is not None, ours, events, notes)]


def _column(signal: Any) -> Column:
    digital = signal.digital_max - signal.digital_min
    scale = (signal.physical_max - signal.physical_min) / digital if digital else 0.0
    offset = signal.physical_min - signal.digital_min * scale if scale else 0.0
    label, unit = signal.label.strip(), signal.physical_dimension.strip()
    role = role_of(label, unit) or role_of(signal.transducer_type)
    return Column(label, round(signal.sampling_frequency, 9), unit, scale or 1.0, offset, role)


def _start_ns(edf: Any) -> int | None:
    """To the whole second, from which annotations count. None if the date was taken out."""
    try:
        with warnings.catch_warnings(action="ignore"):
            start: datetime = edf.startdatetime.replace(microsecond=0)
    except (ValueError, IndexError):
        return None
    return None if start.date().isoformat() == "1985-01-01" else epoch_ns(start)


def _annotations(file: _File, start_ns: int) -> tuple[Floats, list[Event]]:
    """When each record starts, in seconds, and the markers."""
    onsets, events = [], []
    for records in file.records():
        starts = np.full(len(records), np.nan)
        for number, record in enumerate(records if file.annotation_bytes else ()):
            data = b"\0".join([*(record[part] for part in file.annotation_bytes), b""])
            for at, (onset, duration, texts) in enumerate(_ANNOTATION.findall(data)):
                if at == 0:
                    starts[number] = float(onset)
                time_ns = start_ns + round(float(onset) * NS)
                for text in filter(bytes.strip, texts.split(b"\x14")):
                    events.append(marker(time_ns, _decoded(text), float(duration or 0)))
        onsets.append(starts)
    onsets_s = np.concatenate(onsets)
    if file.discontinuous and np.isnan(onsets_s).any():
        raise InputError("it has gaps, but not every record says when it starts. Export it again.")
    return np.nan_to_num(onsets_s), events


def _decoded(text: bytes) -> str:
    try:
        return text.decode()
    except UnicodeDecodeError:
        return text.decode("cp1252", "replace")


def _gaps_ns(late_s: Floats, record_s: float) -> Times:
    """Onsets are rounded, so only a step of more than a few milliseconds is a gap."""
    steps = np.diff(late_s, prepend=0.0)
    if (steps < -0.5 * record_s).any():
        raise InputError("its records are out of order in time. Export it again.")
    gaps: Times = np.rint(np.where(steps > 2e-3, steps, 0) * 1e6).astype(np.int64) * 1000
    return np.cumsum(gaps)
