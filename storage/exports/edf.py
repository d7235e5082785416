"""One subject's signals as EDF+ or BDF+, through edfio."""

import math
import re
from collections.abc import Iterator
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

import edfio
import numpy as np

from bus.messages.records import NS
from bus.plumbing.errors import InputError
from storage.exports.even import Lane, changes, common_rate, digital_parts, per_frame, surveyed
from storage.exports.replacement import replacing
from storage.formats.binary.edf import END_ANNOTATION, EQUIPMENT, GAP_ANNOTATION
from storage.formats.labels import in_ascii
from storage.formats.survey import ChannelSurvey
from storage.recording import Recording

_LONGEST_RECORD_S = 32  # rates that need longer records to come out whole are resampled
_ANNOTATION_BYTES = 240  # every record is as long as the longest, so long texts cost dearly
_NO_READING = {"temperature": -100.0, "battery": -1.0, "perfusion": -1.0}  # for other kinds, 0


def write_edf(path: Path, recording: Recording, bdf: bool = False) -> list[str]:
    """A missing sample is the digital minimum, under an annotation. Returns notes for the user."""
    channels, markers = surveyed(recording)
    record_s = common_rate(channels).denominator
    record_s = record_s if record_s <= _LONGEST_RECORD_S else 1
    first_ns = min(found.first_ns for found in channels)
    length_s = (max(recording.end_ns, *(f.last_ns + 1 for f in channels)) - first_ns) / NS
    records, largest = math.ceil(length_s / record_s - 1e-9), (1 << (23 if bdf else 15)) - 1
    lanes, signals = [], []
    for found in channels:
        each = per_frame(found.channel, 1 / record_s)
        lanes.append(Lane(found, each / record_s))
        signals.append(_signal(lanes[-1], each * records, largest, bdf))
    for at, index, values in digital_parts(recording, lanes, first_ns):
        signal = signals[at]
        digital = np.clip(values, signal.digital_min + 1, signal.digital_max)
        signal.digital[np.minimum(index, len(signal.digital) - 1)] = digital

    annotations = [
        edfio.EdfAnnotation(max(m.time_ns - first_ns, 0) / NS, m.duration_s, _plain(m.text))
        for m in markers
    ]
    annotations += _gap_annotations(lanes, first_ns, length_s)
    if (padding_s := round(records * record_s - length_s, 9)) > 0:
        annotations.append(edfio.EdfAnnotation(length_s, padding_s, END_ANNOTATION))
    start = datetime.fromtimestamp(0, UTC) + timedelta(microseconds=first_ns // 1000)
    dated = 1985 <= start.year <= 2084  # all that the format can say
    edf = (edfio.Bdf if bdf else edfio.Edf)(
        signals,
        patient=edfio.Patient(code=_ascii(recording.subject, 60).replace(" ", "_") or "X"),
        recording=edfio.Recording(
            startdate=start.date() if dated else None, equipment_code=EQUIPMENT
        ),
        starttime=start.time(),
        data_record_duration=record_s,
        annotations=annotations,
    )
    with replacing(path) as scratch:
        edf.write(scratch)
    notes = changes(lanes, largest, "--format wfdb" if bdf else "--format bdf")
    if fillers := [f"{f.channel.name} {v:g}" for f in channels if (v := _filler(f)) is not None]:
        notes.append(f"EDF has no empty samples, so these mean no reading: {', '.join(fillers)}.")
    return notes


def _signal(lane: Lane, count: int, largest: int, bdf: bool) -> Any:
    """With every sample missing as yet. Sets the lane's scale to what the header can say."""
    filler = _filler(lane.found)
    if filler is not None:
        lane.found = _reaching(lane.found, filler)
    lane.fit(largest)
    found, channel = lane.found, lane.found.channel
    ends = [
        (v * channel.scale + channel.offset - lane.offset) / lane.scale
        for v in (found.low, found.high)
    ]
    low, high = round(ends[0]) - 1, round(ends[1])
    physical = [round(digital * lane.scale + lane.offset, 9) for digital in (low, high)]
    if not lane.keeps_counts(largest):
        low, high = -largest - 1, largest
        margin = max(abs(physical[1] - physical[0]) / largest, 1e-5)
        physical = [min(physical) - margin, max(physical) + margin]
    if not all(-1e7 < end < 1e8 for end in physical):
        raise InputError(f"{lane.name} has values too large for EDF. Use --format wfdb.")
    signal = (edfio.BdfSignal if bdf else edfio.EdfSignal).from_digital(
        np.full(count, low, np.int32 if bdf else np.int16),
        lane.rate_hz,
        label=_ascii(lane.name, 16),
        transducer_type=_ascii(channel.label, 80),
        physical_dimension=_ascii(channel.unit, 8),
        prefiltering="" if filler is None else f"The minimum ({physical[0]:.3g}) is no reading",
        physical_range=(physical[0], physical[1]),
        digital_range=(low, high),
    )
    lane.scale = (signal.physical_max - signal.physical_min) / (high - low)
    lane.offset = signal.physical_min - low * lane.scale
    return signal


def _filler(found: ChannelSurvey) -> float | None:
    """For the slots between readings, which other programs show as they show any sample."""
    channel = found.channel
    if channel.is_waveform:
        return None
    lowest = min(v * channel.scale + channel.offset for v in (found.low, found.high))
    usual = _NO_READING.get(channel.kind, 0.0)
    return usual if lowest > usual else math.floor(lowest - abs(lowest) - 100)


def _reaching(found: ChannelSurvey, filler: float) -> ChannelSurvey:
    """With its range stretched, so that the digital minimum comes to lie at the filler."""
    channel = found.channel
    stored = (filler - channel.offset) / channel.scale
    if found.whole:
        stored = math.floor(stored) + 1 if channel.scale > 0 else math.ceil(stored) - 1
    return replace(found, low=min(found.low, stored), high=max(found.high, stored))


def _gap_annotations(lanes: list[Lane], first_ns: int, length_s: float) -> Iterator[Any]:
    names: dict[tuple[float, float], list[str]] = {}
    for lane in lanes:
        found = lane.found
        if found.channel.is_waveform:
            period_s = 1 / found.channel.rate_hz
            gaps = [((a - first_ns) / NS, (b - first_ns) / NS) for a, b in found.gaps]
            edges = [
                (0.0, (found.first_ns - first_ns) / NS),
                ((found.last_ns - first_ns) / NS + period_s, length_s),
            ]
            for start_s, end_s in gaps + [(a, b) for a, b in edges if b - a > 0.99 * period_s]:
                names.setdefault((round(start_s, 6), round(end_s - start_s, 6)), []).append(
                    lane.name
                )
    for (start_s, duration_s), missing in names.items():
        yield edfio.EdfAnnotation(start_s, duration_s, _plain(" ".join([GAP_ANNOTATION, *missing])))


def _plain(text: str) -> str:
    """Control characters are the format's own punctuation."""
    return re.sub(r"[\x00-\x1f]", " ", text).encode()[:_ANNOTATION_BYTES].decode(errors="ignore")


def _ascii(text: str, length: int) -> str:
    return re.sub(r"[^ -~]", "", in_ascii(text.replace("°", "deg")))[:length]
