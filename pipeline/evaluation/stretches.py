"""Coherence between two channels of a recording, stretch by stretch."""

from collections.abc import Iterator

from bus.messages.records import NS, Row
from nodes.frame import TICK_S
from nodes.graph import Graph
from nodes.papers.coherence import Coherence, CoherenceSettings, Spectra
from nodes.signals.align import Aligner
from nodes.signals.windows import SlidingWindow
from pipeline.evaluation.trial import only
from storage.recording import Recording

COLUMNS = ("coherence_rate_bpm", "coherence", "coherence_phase_rad", "coherence_status")


def coherence_stretches(
    recording: Recording, settings: CoherenceSettings, window_s: int, start_s: float = 0
) -> Iterator[tuple[Row, Spectra | None]]:
    """Consecutive stretches from `start_s` on: each one's row, and its spectra if it has any."""
    # A sample before the start is kept, as the first point of the grid may lie after it.
    origin_ns = recording.start_ns + round(start_s * NS)
    part = recording.between(origin_ns - TICK_S * NS, recording.end_ns)
    cores = SlidingWindow(window_s=window_s, hop_s=window_s), Coherence(settings)
    graph = Graph(Aligner(recording.subject, origin_ns), cores)
    for batch in part.batches():
        for frame in graph.push(only(batch, {settings.first, settings.second})):
            for window in frame.windows:
                row = {
                    "subject": recording.subject,
                    "window_start_s": start_s + window.start_s,
                    "window_end_s": start_s + window.end_s,
                    **{name: window.row.get(name) for name in COLUMNS},
                }
                yield row, window.notes.get("coherence")
