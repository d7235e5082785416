"""One subject's signals as a WFDB record.

The wfdb package writes signals only from arrays that are whole in memory, so the signal file and
its few header lines are written here. It writes the annotations.
"""

import math
import re
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import wfdb

from bus.messages.records import NS, Event
from bus.plumbing.scratch import scratch_folder
from storage.exports.even import Lane, changes, common_rate, digital_parts, per_frame, surveyed
from storage.formats.binary.wfdb_record import MARKER_EXTENSION, UTC_COMMENT
from storage.recording import Recording

_SLOWEST_FRAME_HZ = 0.1  # rates that share no faster frame are resampled to whole numbers
_NOTE_BYTES = 255  # the format's limit
_LARGEST_16 = (1 << 15) - 1
_LARGEST_32 = (1 << 31) - 1
_LARGEST_ROUNDED = (1 << 23) - 1  # for fractions: leaves room for the baseline, also of 32 bits


def record_files(header: Path) -> list[Path]:
    return [header.with_suffix(f".{end}") for end in ("dat", MARKER_EXTENSION, "hea")]


def write_wfdb(header: Path, recording: Recording) -> list[str]:
    """A missing sample is the format's invalid value. Returns notes for the user."""
    channels, markers = surveyed(recording)
    frame_hz = float(common_rate(channels))
    frame_hz = frame_hz if frame_hz >= _SLOWEST_FRAME_HZ else 1.0
    lanes, widths = [], []
    for found in channels:
        widths.append(per_frame(found.channel, frame_hz))
        lanes.append(Lane(found, widths[-1] * frame_hz))
    short = all(lane.keeps_counts(_LARGEST_16) for lane in lanes)
    largest = _LARGEST_16 if short else _LARGEST_32
    for lane in lanes:
        lane.fit(largest if lane.keeps_counts(largest) else _LARGEST_ROUNDED)
        if abs(lane.offset / lane.scale) > _LARGEST_32:
            lane.scale = abs(lane.offset) / (1 << 30)
    first_ns = min(found.first_ns for found in channels)
    length_ns = max(recording.end_ns, *(found.last_ns + 1 for found in channels)) - first_ns
    frames = math.ceil(length_ns * frame_hz / NS - 1e-4)
    start = datetime.fromtimestamp(0, UTC) + timedelta(microseconds=first_ns // 1000)
    rate = np.format_float_positional(frame_hz, trim="-")
    lines = [f"{header.stem} {len(lanes)} {rate} {frames} {start:%H:%M:%S.%f %d/%m/%Y}"]

    header.parent.mkdir(parents=True, exist_ok=True)
    with scratch_folder(header.parent) as folder:
        made = record_files(folder / header.name)
        data = np.memmap(made[0], "<i2" if short else "<i4", "w+", shape=(frames, sum(widths)))
        data[:] = -largest - 1
        firsts = np.cumsum([0, *widths])
        for at, index, values in digital_parts(recording, lanes, first_ns):
            frame, within = np.divmod(np.minimum(index, frames * widths[at] - 1), widths[at])
            data[frame, firsts[at] + within] = np.clip(values, -largest, largest)
        for at, lane in enumerate(lanes):
            checksum = int(data[:, firsts[at] : firsts[at + 1]].sum(dtype=np.int64))
            bits, unit = (
                8 * data.itemsize,
                re.sub(r"[^\w^%/-]", "", lane.found.channel.unit, flags=re.A),
            )
            lines.append(
                f"{made[0].name} {bits}{f'x{widths[at]}' * (widths[at] > 1)} "
                f"{np.format_float_positional(1 / lane.scale, trim='-')}"
                f"({round(-lane.offset / lane.scale)})/{unit or 'NU'} {bits} 0 "
                f"{data[0, firsts[at]]} {(checksum + 32768) % 65536 - 32768} 0 {lane.name}"
            )
        del data
        made[2].write_text("\n".join([*lines, f"# {UTC_COMMENT}", ""]), "utf-8", newline="\n")
        _write_markers(made[1], markers, first_ns, frame_hz, max(widths))
        for file, target in zip(made, record_files(header), strict=True):
            if file.exists():
                file.replace(target)
            else:
                target.unlink(missing_ok=True)  # the markers of the record that this replaces
    return changes(lanes, _LARGEST_32, "--format parquet")


def _write_markers(
    path: Path, markers: Sequence[Event], first_ns: int, frame_hz: float, finer: int
) -> None:
    """An annotation has no length, so a span is two. They are timed by the fastest signal."""
    marks = [(m.time_ns, m.text) for m in markers]
    marks += [
        (m.time_ns + round(m.duration_s * NS), f"{m.text} (end)") for m in markers if m.duration_s
    ]
    if not marks:
        return
    marks.sort()
    rate_hz = frame_hz * finer
    notes = [re.sub(r"[\x00-\x1f]", " ", text).encode()[:_NOTE_BYTES] for _, text in marks]
    # wfdb drops a comment at sample 0, where the format keeps its own definitions.
    samples = [max(round((time_ns - first_ns) * rate_hz / NS), 1) for time_ns, _ in marks]
    wfdb.wrann(
        path.stem,
        MARKER_EXTENSION,
        np.array(samples),
        ['"'] * len(marks),
        aux_note=[note.decode("latin-1") for note in notes],
        fs=rate_hz,
        write_dir=str(path.parent),
    )
