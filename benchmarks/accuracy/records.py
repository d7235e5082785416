"""The recordings with breath marks, each read once and held while it is worked on."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from bus.messages.records import Batch
from bus.plumbing.errors import InputError
from nodes.frame import Signal
from nodes.signals.align import Aligner
from pipeline.evaluation.references import BreathMarks, marks_beside, read_marks
from storage.formats import open_recording
from storage.recording import Recording

SETS = {"bidmc": "BIDMC", "capnobase": "CapnoBase", "marsh": "MARSH"}


@dataclass(frozen=True)
class Record:
    recording: Recording
    marks: BreathMarks
    signals: dict[str, Signal]  # whole, by channel name


def headers(data: Path, name: str) -> list[Path]:
    if found := sorted((data / name).glob("*.hea")):
        return found
    raise InputError(
        f"{data / name} holds no WFDB records. docs/methods/accuracy.md shows the layout."
    )


def records(data: Path, name: str) -> Iterator[Record]:
    for header in headers(data, name):
        recording = open_recording(header)
        batches: list[Batch] = list(recording.batches())
        aligner = Aligner(recording.subject)
        signals: dict[str, Signal] = {}
        for frame in (frame for batch in batches for frame in aligner(batch)):
            for channel, part in frame.raw.items():
                signals[channel] = (
                    signals[channel].followed_by(part) if channel in signals else part
                )
        held = replace(recording, batches=partial(iter, batches))
        yield Record(held, read_marks(marks_beside(header)), signals)
