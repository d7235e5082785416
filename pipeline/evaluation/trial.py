"""One pass over a recording, through several graphs and past its reference channel."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from bus.messages.records import Batch, Channel, Event, Floats, Row
from bus.plumbing.errors import InputError
from bus.plumbing.options import did_you_mean
from nodes.frame import Frame, Signal
from nodes.graph import Graph
from nodes.signals.align import Aligner
from nodes.signals.filters import Resample
from pipeline.evaluation.breathing_channel import TRACE_HZ, Trace
from pipeline.graph import GraphPlan
from storage.recording import Recording


@dataclass
class Answers:
    """What one graph made of a recording. Windows are keyed by their end, in seconds."""

    vitals: dict[float, Row] = field(default_factory=dict)
    waveforms: dict[float, tuple[float, float, Floats]] = field(default_factory=dict)
    beats: list[Row] = field(default_factory=list)

    def take(self, frame: Frame) -> None:
        self.vitals.update((row["window_end_s"], row) for row in frame.rows.get("vitals", ()))
        self.beats += frame.rows.get("beats", ())
        for window in frame.windows:
            if "resp_waveform" in window.notes:
                self.waveforms[window.end_s] = (window.start_s, *window.notes["resp_waveform"])


@dataclass(frozen=True)
class Trial:
    recording: Recording
    answers: dict[str, Answers]  # by method
    events: list[Event]
    trace: Trace | None  # of the breathing channel, if there is one


def waveform_named(recording: Recording, word: str, flag: str) -> Channel:
    """The waveform channel with this name, or else with this label in its file."""
    waveforms = [channel for channel in recording.channels if channel.is_waveform]
    found = [c for c in waveforms if c.name == word]
    found += [c for c in waveforms if word.lower() in (c.name, c.label.lower().strip(", "))]
    if not found:
        names = [channel.name for channel in waveforms]
        remedy = did_you_mean(word, names) if names else "it has none"
        raise InputError(f"{flag}: {recording.subject} has no waveform '{word}' ({remedy}).")
    return found[0]


def only(batch: Batch, names: set[str]) -> Batch:
    return replace(batch, blocks=tuple(b for b in batch.blocks if b.channel.name in names))


def run_trial(
    recording: Recording,
    plans: Mapping[str, GraphPlan],
    use: tuple[str, ...] = (),
    reference: Channel | None = None,
) -> Trial:
    """No graph is shown the reference channel or any breathing channel, whatever `use` says."""
    shown = {c.name for c in recording.using(use).channels if c.kind != "resp" and c != reference}
    if not shown:
        raise InputError(
            f"{recording.subject} has no channel left to estimate from: a reference never feeds "
            "an estimate. Check --use, and see the channels with `breathline info`."
        )
    traced = reference or next(
        (c for c in recording.channels if c.kind == "resp" and c.is_waveform), None
    )

    def aligner() -> Aligner:  # marks count from the recording's start, whichever channels are used
        return Aligner(recording.subject, recording.start_ns)

    graphs = {name: plan.build(aligner()) for name, plan in plans.items()}
    answers = {name: Answers() for name in plans}
    tap = Graph(aligner(), [Resample(kinds=[traced.kind], rate_hz=TRACE_HZ)] if traced else [])
    events: list[Event] = []
    pieces: list[Signal] = []
    for batch in recording.batches():
        events += batch.events
        for name, graph in graphs.items():
            for frame in graph.push(only(batch, shown)):
                answers[name].take(frame)
        if traced:
            for frame in tap.push(only(batch, {traced.name})):
                pieces += frame.signals.values()
    trace = None
    if pieces:
        start_s = pieces[0].index / TRACE_HZ - pieces[0].delay_s
        trace = Trace(start_s, np.concatenate([piece.values for piece in pieces]))
    return Trial(recording, answers, events, trace)
