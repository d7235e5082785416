"""What a replay plays, and with which settings."""

import logging
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from bus.messages.records import DEVICE, NS, Batch, Event
from bus.plumbing.errors import InputError
from bus.plumbing.options import did_you_mean
from gateway.clocks import host_clock
from pipeline.batch.inputs import find_inputs, open_paths
from pipeline.batch.time_bounds import moment_ns
from pipeline.graph import GraphPlan
from pipeline.replay.clocks import zeros_ns
from pipeline.settings.file import GraphSettings, Settings, load_settings
from pipeline.settings.packs import on_calendar, playable
from storage.archive.bookkeeping.losses import EVENTS_LOST
from storage.archive.layout.manifest import is_archive
from storage.archive.reading.reader import Archive
from storage.archive.reading.simulation import with_events
from storage.formats import ReadOptions
from storage.recording import Recording

log = logging.getLogger("breathline.replay")

SITE = "replay"  # its own topics, so that a replay never mixes with a live recording


@dataclass(frozen=True)
class Choice:
    subjects: Sequence[str]
    start: str | None
    end: str | None
    duration_s: float | None

    def part_of(self, recording: Recording, origin_ns: int) -> Recording:
        start_ns = moment_ns(self.start, origin_ns, "--start") if self.start else origin_ns
        end_ns = moment_ns(self.end, origin_ns, "--end") if self.end else recording.end_ns
        if self.duration_s is not None:
            end_ns = min(end_ns, max(start_ns, origin_ns) + round(self.duration_s * NS))
        return _with_standing_events(recording, start_ns).between(start_ns, end_ns)


def _with_standing_events(recording: Recording, start_ns: int) -> Recording:
    """What still holds at `start_ns` is told again there: roster, devices, and gaps under way."""
    if start_ns <= recording.start_ns:
        return recording

    def batches() -> Iterator[Batch]:
        roster: dict[str, Event] = {}
        gaps: list[Event] = []
        for batch in recording.batches():
            for event in (event for event in batch.events if event.time_ns < start_ns):
                left_s = (event.duration_s or 0) - (start_ns - event.time_ns) / NS
                if (event.kind, event.state) == ("roster", "out"):
                    roster = {key: told for key, told in roster.items() if told.kind != DEVICE}
                if event.kind in ("roster", DEVICE):
                    roster[event.key] = replace(event, time_ns=start_ns)
                elif event.kind == "gap" and (left_s > 0 or event.text == EVENTS_LOST):
                    gaps.append(replace(event, time_ns=start_ns, duration_s=max(left_s, 0) or None))
            if batch.until_ns > start_ns:
                batch = replace(batch, events=(*roster.values(), *gaps, *batch.events))
                roster, gaps = {}, []
            yield batch

    return replace(recording, batches=batches)


def open_replay(
    sources: Sequence[Path], options: ReadOptions, use: Collection[str], choice: Choice
) -> list[Recording]:
    found = []
    for path, item in open_paths(find_inputs(sources), options, use):
        if isinstance(item, InputError):
            raise item
        found.append(with_events(item, Archive(path, quiet=True)) if is_archive(path) else item)
    names = [recording.subject for recording in found]
    for name in choice.subjects:
        if name not in names:
            raise InputError(f"There is no subject '{name}' ({did_you_mean(name, names)}).")
    wanted = [r for r in found if not choice.subjects or r.subject in choice.subjects]
    zeros = zeros_ns(wanted)
    chosen = [choice.part_of(recording, zeros[recording.subject]) for recording in wanted]
    now_ns = host_clock.now_ns() // NS * NS
    recordings = [playable(on_calendar(r, now_ns)) for r in chosen if r.channels and r.duration_s]
    if recordings and (left := {r.subject for r in wanted} - {r.subject for r in recordings}):
        log.warning("Not recorded in this part, and so left out: %s.", ", ".join(sorted(left)))
    if not recordings:
        longest_s = max((recording.duration_s for recording in found), default=0)
        raise InputError(
            f"There is nothing to replay. The longest recording lasts {longest_s:g} s: check "
            "--start, --end and --use."
        )
    return recordings


class _StoredGraph(GraphSettings):
    """An archive's own graph is run even where new settings like it would be refused."""

    def plan(self, stored: bool = True) -> GraphPlan:
        return super().plan(stored)


def replay_settings(sources: Sequence[Path], config: Path | None) -> Settings:
    if config is not None:
        settings = load_settings(config)
        return replace(settings, site=f"{SITE}-{settings.site[:16]}", packs=())
    stored = [
        Archive(s, quiet=True).manifest.settings.get("graph") for s in sources if is_archive(s)
    ]
    if stored and stored[0]:
        return Settings(SITE, graph=_StoredGraph.checked(stored[0], "The archive's graph"))
    return Settings(SITE)
