"""What the true respiratory rate was: from breath marks, or from a pace that was followed."""

import csv
import io
import logging
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

import numpy as np

from bus.messages.records import NS, Event, Floats
from bus.plumbing.errors import InputError
from storage.formats.opening import stem_of
from storage.text import read_text

log = logging.getLogger("breathline.evaluate")

MAX_PAUSE_S = 15.0  # a window with a longer stretch between marks has no rate to speak of
MAX_DISAGREEMENT_BPM = 2.0  # between annotators
PACED_LABEL = "paced breathing"
MARKS_SUFFIX = ".breaths.csv"


class Reference(Protocol):
    def rate_bpm(self, start_s: float, end_s: float) -> float | None:
        """The rate over a window, or None where it is not known."""


@dataclass(frozen=True, eq=False)
class BreathMarks:
    """One mark a breath, in rising time, from each annotator."""

    by_annotator: Sequence[Floats]
    spoiled_s: Sequence[tuple[float, float]] = ()  # where the marks cannot be trusted

    def rate_bpm(self, start_s: float, end_s: float) -> float | None:
        if any(first < end_s and last > start_s for first, last in self.spoiled_s):
            return None
        rates = []
        for marks in self.by_annotator:
            inside = marks[marks.searchsorted(start_s) : marks.searchsorted(end_s, side="right")]
            pause_s = np.diff(inside, prepend=start_s, append=end_s).max()
            if len(inside) < 2 or inside[0] == inside[-1] or pause_s > MAX_PAUSE_S:
                return None
            rates.append(60 / np.diff(inside).mean())
        return float(np.mean(rates)) if np.ptp(rates) <= MAX_DISAGREEMENT_BPM + 1e-9 else None


@dataclass(frozen=True)
class Pace:
    """Stretches of paced breathing. Only a window that lies wholly inside one has a rate."""

    stretches: Sequence[tuple[float, float, float]]  # start and end in seconds, rate per minute

    @classmethod
    def throughout(cls, rate_bpm: float) -> "Pace":
        return cls([(-math.inf, math.inf, rate_bpm)])

    def rate_bpm(self, start_s: float, end_s: float) -> float | None:
        touching = [s for s in self.stretches if s[0] < end_s and s[1] > start_s]
        if len({rate for _, _, rate in touching}) != 1:
            return None
        covered = any(first <= start_s and last >= end_s for first, last, _ in touching)
        return touching[0][2] if covered else None


def pace_of(events: Iterable[Event], origin_ns: int) -> Pace:
    """The paced-breathing markers among these events. Practice has no value, and is left out."""
    markers = sorted((e for e in events if e.kind == "marker"), key=lambda e: e.time_ns)
    ends_ns = {e.key: e.time_ns for e in reversed(markers) if e.state == "end"}
    stretches = []
    for marker in markers:
        paced = marker.text.lower().startswith(PACED_LABEL) and marker.state != "end"
        if not paced or marker.value is None or not marker.value > 0:
            continue
        start_s = (marker.time_ns - origin_ns) / NS
        if marker.state == "start" and marker.key in ends_ns:
            stretches.append((start_s, (ends_ns[marker.key] - origin_ns) / NS, marker.value))
        elif marker.duration_s:
            stretches.append((start_s, start_s + marker.duration_s, marker.value))
        else:
            log.warning("The paced breathing at %.0f s has no end, and is left out.", start_s)
    return Pace(stretches)


def marks_beside(recording: Path) -> Path:
    return recording.parent / (stem_of(recording) + MARKS_SUFFIX)


def artifacts_beside(marks: Path) -> Path:
    return marks.parent / (marks.name.removesuffix(MARKS_SUFFIX) + ".artifacts.csv")


def read_marks(path: Path) -> BreathMarks:
    """A CSV file of `time_s` and, optionally, `annotator`.

    Beside NAME.breaths.csv, the rows of NAME.artifacts.csv for the channel `resp` are spoiled.
    """
    marks: dict[str, list[float]] = {}
    for (time_s,), annotator in _rows(path, ("time_s",), "annotator"):
        marks.setdefault(annotator, []).append(time_s)
    if not marks:
        raise InputError(f"{path} holds no breath marks. Give one row a breath, under 'time_s'.")
    labels = artifacts_beside(path)
    spans = _rows(labels, ("start_s", "end_s"), "channel") if labels.is_file() else ()
    spoiled = [(first, last) for (first, last), channel in spans if channel == "resp"]
    return BreathMarks([np.sort(times) for times in marks.values()], spoiled)


def _rows(path: Path, numbers: Sequence[str], label: str) -> Iterator[tuple[list[float], str]]:
    if not path.is_file():
        raise InputError(f"There is no file {path}. Check the path.")
    reader = csv.DictReader(io.StringIO(read_text(path), newline=""), skipinitialspace=True)
    columns = " and ".join(f"'{name}'" for name in numbers)
    try:
        if not set(numbers) <= set(reader.fieldnames or numbers):
            raise InputError(
                f"{path} needs {columns} in its first line, with commas between names."
            )
        for row in reader:
            values = [float(row[name]) for name in numbers]
            if None in row or not all(map(math.isfinite, values)):
                raise ValueError
            yield values, (row.get(label) or "").strip()
    except (TypeError, ValueError, csv.Error):
        raise InputError(
            f"{path}, line {reader.line_num}: {columns} must be seconds from the first sample, "
            "with a decimal point. Correct or remove the line."
        ) from None
