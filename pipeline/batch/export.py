"""Archives' tables and signals, by subject and time, as files for other programs."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc

from bus.messages.records import NS, Batch
from bus.plumbing.errors import InputError
from bus.plumbing.options import did_you_mean
from pipeline.batch.days import Day
from pipeline.batch.time_bounds import moment_ns
from pipeline.people.listing import People
from storage.archive.layout.parquet import write_parquet
from storage.archive.layout.schema import common_schema, conform
from storage.archive.reading.reader import Archive
from storage.archive.reading.simulation import (
    Stretches,
    simulated_stretches,
    with_column,
    with_markers,
)
from storage.exports import tables
from storage.exports.replacement import replacing, text_target
from storage.formats.labels import in_ascii
from storage.recording import Recording

SUFFIXES = {"csv": ".csv", "parquet": ".parquet", "edf": ".edf", "bdf": ".bdf", "wfdb": ".hea"}
TABLE_FORMATS = ("csv", "parquet")

_WINDOWS_DEVICES = re.compile(r"con|prn|aux|nul|(com|lpt)\d", re.IGNORECASE)


@dataclass(frozen=True)
class Selection:
    """The part of an archive to export. `on_progress` gets a subject, seconds done and in all.

    `subjects` has the leading columns of each one's rows, of which `subject` is one.
    """

    archive: Archive
    subjects: Mapping[str, Mapping[str, str | None]]
    start: str | None = None
    end: str | None = None
    use: Sequence[str] = ()
    on_progress: Callable[[str, float, float], None] = lambda subject, done_s, whole_s: None

    @cached_property
    def simulated(self) -> dict[str, Stretches]:
        found = simulated_stretches(self.archive)
        return {subject: found[subject] for subject in self.subjects if subject in found}

    def range_ns(self, subject: str) -> tuple[int | None, int | None]:
        origin_ns = self.archive.span(subject)[0]
        start_ns = moment_ns(self.start, origin_ns, "--start") if self.start else None
        end_ns = moment_ns(self.end, origin_ns, "--end") if self.end else None
        if start_ns is not None and end_ns is not None and end_ns <= start_ns:
            raise InputError("--end is not after --start. Swap or change them.")
        return start_ns, end_ns

    def recording(self, subject: str) -> Recording:
        range_ns = self.range_ns(subject)
        used = self.archive.recording(subject, *range_ns, as_stored=True).using(self.use).channels
        recording = self.archive.recording(subject, *range_ns, [c.name for c in used], True)

        def batches() -> Iterator[Batch]:
            for batch in recording.batches():
                done_s = (batch.until_ns - recording.start_ns) / NS
                self.on_progress(subject, done_s, recording.duration_s)
                yield batch

        return replace(recording, subject=str(self.subjects[subject]["subject"]), batches=batches)

    def table(self, name: str, labelled: bool) -> pa.Table:
        """If `labelled`, each row says whether it is simulated."""
        ranges: dict[tuple[int | None, int | None], list[str]] = {}
        for subject in self.subjects:
            ranges.setdefault(self.range_ns(subject), []).append(subject)
        parts = [self.archive.table(name, group, *range_ns) for range_ns, group in ranges.items()]
        whole = pa.concat_tables(parts or [self.archive.table(name, [])])
        whole = with_column(whole, self.simulated) if labelled else whole
        places = pc.index_in(whole["subject"], pa.array(list(self.subjects), pa.string()))
        columns = {
            tag: pa.array([tags[tag] for tags in self.subjects.values()], pa.string()).take(places)
            for tag in next(iter(self.subjects.values()), ())
        }
        own = {name: whole[name] for name in whole.column_names if name not in columns}
        return pa.table(columns | own)


def tags_of(day: Day, people: People, several: bool) -> dict[str, dict[str, str | None]]:
    """For `Selection.subjects`. One archive by itself keeps its columns and its spellings."""
    return {
        subject: {
            **({"archive": day.label} if several else {}),
            "subject": name if several or people else subject,
            **({"group": day.group_of(subject, people)} if people else {}),
        }
        for subject, name in day.names.items()
    }


def table_parts(selections: Sequence[Selection], name: str) -> tuple[pa.Schema, Iterator[pa.Table]]:
    """The columns that any archive has, and each one's rows. One archive at a time is in memory."""
    holders = [selection for selection in selections if name in selection.archive.tables]
    if not holders:
        first = selections[0].archive
        remedy = did_you_mean(name, [*first.tables, "signals"])
        raise InputError(f"There is no table '{name}' in {first.location} ({remedy}).")
    leading, *others = [selection for selection in holders if selection.subjects] or holders[:1]
    labelled = any(selection.simulated for selection in holders)
    rows = leading.table(name, labelled)
    schema = common_schema([rows.schema, *(other.table(name, labelled).schema for other in others)])
    parts = chain([rows], (other.table(name, labelled) for other in others))
    return schema, (conform(part, schema) for part in parts)


def export_table(
    selections: Sequence[Selection], name: str, format_name: str, out: Path | None
) -> int:
    """A result table or `signals`, as CSV or Parquet. Returns how many rows were written."""
    if name == "signals":
        signals = [
            tables.Signal(
                s.recording(name), s.archive.span(name)[0], tags, s.simulated.get(name, ())
            )
            for s in selections
            for name, tags in s.subjects.items()
        ]
        if format_name == "parquet" and out is not None:
            with replacing(out) as scratch:
                return tables.signals_as_parquet(scratch, signals)
        with text_target(out) as file:
            return tables.signals_as_csv(file, signals)
    schema, parts = table_parts(selections, name)
    if format_name == "parquet" and out is not None:
        with replacing(out) as scratch:
            return write_parquet(scratch, parts)
    with text_target(out) as file:
        return tables.rows_as_csv(file, parts, schema.names)


def signal_targets(subjects: Sequence[str], format_name: str, out: Path) -> list[Path]:
    """A file for each name: in the folder `out`, or named after the file `out`."""
    suffix = SUFFIXES[format_name]
    is_file = out.suffix.lower() == suffix and not out.is_dir()
    if is_file and format_name == "wfdb" and not re.fullmatch(r"[-\w]+\.hea", out.name, re.ASCII):
        raise InputError(
            f"--out {out}: a WFDB record's name has only letters, digits, - and _. Change it."
        )
    if is_file and len(subjects) == 1:
        return [out]
    if not is_file and out.exists() and not out.is_dir():
        raise InputError(f"--out {out} is a file. Give a folder, or a name that ends in {suffix}.")
    targets: list[Path] = []
    taken: set[str] = set()
    for subject in subjects:
        stem = base = re.sub(r"[^-\w]+", "_", in_ascii(subject)).strip("_-") or "subject"
        number = 1
        while stem.lower() in taken or _WINDOWS_DEVICES.fullmatch(stem):
            stem = f"{base}-{(number := number + 1)}"
        taken.add(stem.lower())
        targets.append(out.with_stem(f"{out.stem}-{stem}") if is_file else out / (stem + suffix))
    return targets


def files_of(target: Path, format_name: str) -> list[Path]:
    """All that writing to `target` would replace."""
    if format_name != "wfdb":
        return [target]
    from storage.exports.wfdb_record import record_files

    return record_files(target)


def export_signals(selection: Selection, subject: str, format_name: str, out: Path) -> list[str]:
    """One subject as EDF+, BDF+ or WFDB. Returns notes for the user."""
    recording = with_markers(selection.recording(subject), selection.simulated.get(subject, ()))
    if format_name == "wfdb":
        from storage.exports.wfdb_record import write_wfdb

        return write_wfdb(out, recording)
    from storage.exports.edf import write_edf

    return write_edf(out, recording, bdf=format_name == "bdf")
