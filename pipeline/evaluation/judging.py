"""One recording against whichever reference it has."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from bus.plumbing.errors import InputError
from pipeline.evaluation.breathing_channel import find_breaths
from pipeline.evaluation.intervals import IntervalPair, pair_intervals
from pipeline.evaluation.rates import WINDOW_S, RatePair, pair_rates, reference_rates
from pipeline.evaluation.references import Pace, Reference, marks_beside, pace_of, read_marks
from pipeline.evaluation.trial import run_trial, waveform_named
from pipeline.graph import GraphPlan
from storage.recording import Recording


class NoReferenceError(InputError):
    """This recording has nothing to be judged against; others may."""


@dataclass(frozen=True)
class Judge:
    """With no reference given, marks beside the file count, or else paced-breathing markers."""

    plans: Mapping[str, GraphPlan]
    use: tuple[str, ...] = ()
    window_s: int = WINDOW_S
    breaths: Path | None = None
    channel: str | None = None
    paced_bpm: float | None = None

    def rates(self, path: Path, recording: Recording) -> list[RatePair]:
        subject, marks = recording.subject, self.breaths or marks_beside(path)
        reference: Reference | None = None
        channel = None
        if self.channel is not None:
            channel = waveform_named(recording, self.channel, "--reference")
        elif self.paced_bpm is not None:
            reference = Pace.throughout(self.paced_bpm)
        elif self.breaths or (marks.is_file() and recording.format != "archive"):
            reference = read_marks(marks)
        trial = run_trial(recording, self.plans, self.use, channel)
        if channel and trial.trace:
            reference = find_breaths(trial.trace)
        elif reference is None and not channel:
            reference = pace_of(trial.events, recording.start_ns)
            if not reference.stretches:
                named = next((c.name for c in recording.channels if c.kind == "resp"), "CHANNEL")
                raise NoReferenceError(
                    f"{subject} has no reference: no {marks.name} beside it, and no "
                    f"paced-breathing markers. Give --reference {named}, --breaths FILE or "
                    "--paced RATE."
                )
        truth = reference_rates(reference, recording.duration_s, self.window_s) if reference else {}
        if not truth:
            raise NoReferenceError(
                f"{subject} ({recording.duration_s:.0f} s) has no {self.window_s}-s window with a "
                "reference rate. Check that the reference shows breathing for that long, and that "
                "marks are in seconds from the first sample."
            )
        return pair_rates(trial, truth)

    def intervals(self, _path: Path, recording: Recording) -> list[IntervalPair]:
        kinds = {channel.kind for channel in recording.using(self.use).channels}
        if lacking := " or ".join(kind.upper() for kind in ("ppg", "ecg") if kind not in kinds):
            raise NoReferenceError(
                f"{recording.subject} has no {lacking} in use, and --intervals needs both. "
                "Check --use, and see the channels with `breathline info`."
            )
        (answers,) = run_trial(recording, self.plans, self.use).answers.values()
        if pairs := pair_intervals(recording.subject, answers.beats):
            return pairs
        raise NoReferenceError(
            f"No ordinary ECG beats were found in {recording.subject}. Check the ECG, and that the "
            "graph has the nodes 'ecg_beats' and 'ppg_beats', as the default one has."
        )
