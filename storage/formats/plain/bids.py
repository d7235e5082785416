"""BIDS physiological recordings: a table with no header, described by JSON beside or above it."""

import json
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from bus.messages.records import NS, Event
from bus.plumbing.errors import InputError
from storage.formats.content import Content, marker
from storage.formats.options import ReadOptions
from storage.formats.tabular.layout import Layout, find_layout, trimmed
from storage.formats.tabular.numbers import to_number
from storage.formats.tabular.series import contents_of
from storage.formats.tabular.text_sheet import head_lines, text_sheet
from storage.text import read_text

_LEVELS = 4  # folders in which a description may stand: modality, session, subject, data set


def _entities(path: Path) -> set[str]:
    return set(path.name.partition(".")[0].split("_"))


def descriptions(path: Path) -> list[Path]:
    """The JSON files that apply, the most general first."""
    own = path.with_name(f"{path.name.removesuffix('.gz').rpartition('.')[0]}.json")
    inherited = (
        [
            other
            for folder in reversed(path.absolute().parents[:_LEVELS])
            for other in sorted(folder.glob("*physio.json"), key=lambda other: len(other.name))
            if _entities(other) <= _entities(path)
        ]
        if "physio" in _entities(path)
        else []
    )
    return [*inherited, *filter(Path.is_file, (own, own.with_suffix(".JSON")))]


def is_described(path: Path) -> bool:
    if path.suffix.lower() == ".json":
        return False
    found = descriptions(path)
    if "physio" in _entities(path):
        return bool(found) or path.name.endswith("_physio.tsv.gz")
    return any('"SamplingFrequency"' in (t := read_text(p)) and '"Columns"' in t for p in found)


def read(path: Path, options: ReadOptions) -> list[Content]:
    facts: dict[str, Any] = {}
    for description in descriptions(path):
        try:
            facts.update(json.loads(read_text(description)))
        except (ValueError, TypeError) as error:
            raise InputError(f"{description.name} is not valid JSON ({error}). Mend it.") from None
    head = head_lines(path, options)
    found = find_layout(head, options.decimal)
    labels, rate_hz = facts.get("Columns"), to_number(str(facts.get("SamplingFrequency")))
    if not isinstance(labels, list) or not rate_hz > 0:
        if options.rate_hz:
            return contents_of(text_sheet(path, found, head, options), options)
        raise InputError(
            "no JSON file gives its SamplingFrequency and Columns. Put the one that BIDS asks "
            "for beside it."
        )
    if len(labels) != len(found.labels):
        raise InputError(
            f"it has {len(found.labels)} columns, but its JSON file names {len(labels)}. Mend that."
        )
    labels = list(map(str, labels))
    units = [str(f.get("Units", "")) if isinstance(f := facts.get(s), dict) else "" for s in labels]
    sheet = text_sheet(path, Layout(found.separator, found.skip, labels, units), head, options)
    counted = options.model_copy(update={"time_column": options.time_column or "none"})
    lead_s = to_number(str(facts.get("StartTime")))
    lead_ns = round(lead_s * NS) if abs(lead_s) < 1e9 else 0
    contents = contents_of(sheet, counted, rate_hz)
    for content in contents:
        content.clock_ns = lead_ns
        content.events += _events(
            path, lead_ns, max((t.length_ns for t in content.tracks), default=0)
        )
    return contents


def _events(path: Path, lead_ns: int, length_ns: int) -> Iterator[Event]:
    """The task's events, which count from the start of the scan as StartTime does."""
    run = [word for word in path.name.partition(".")[0].split("_") if "recording-" not in word]
    table = path.with_name("_".join([*run[:-1], "events.tsv"]))
    lines = read_text(table).splitlines() if run[-1] == "physio" and table.is_file() else []
    for line in lines[1:]:
        row = dict(zip(trimmed(lines[0], "\t"), trimmed(line, "\t"), strict=False))
        onset_s, duration_s = (to_number(row.get(name, "")) for name in ("onset", "duration"))
        if 0 <= onset_s * NS - lead_ns < length_ns:
            length_s = duration_s if 0 < duration_s < math.inf else None
            yield marker(round(onset_s * NS) - lead_ns, row.get("trial_type", "event"), length_s)
