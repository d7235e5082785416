"""An archive's tables and signals, by subject and time, as files for other programs."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from bus.messages.records import NS, Batch
from bus.plumbing.errors import InputError
from bus.plumbing.options import did_you_mean
from pipeline.batch.time_bounds import moment_ns
from storage.archive.layout.parquet import write_parquet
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
    """The part of an archive to export. `on_progress` gets a subject, seconds done and in all."""

    archive: Archive
    subjects: Sequence[str]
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

        return replace(recording, batches=batches)


def export_table(selection: Selection, name: str, format_name: str, out: Path | None) -> int:
    """A result table or `signals`, as CSV or Parquet. Returns how many rows were written."""
    archive, subjects = selection.archive, selection.subjects
    if name == "signals":
        signals = [(selection.recording(s), archive.span(s)[0]) for s in subjects]
        if format_name == "parquet" and out is not None:
            with replacing(out) as scratch:
                return tables.signals_as_parquet(scratch, signals, selection.simulated)
        with text_target(out) as file:
            return tables.signals_as_csv(file, signals, selection.simulated)
    if name not in archive.tables:
        remedy = did_you_mean(name, [*archive.tables, "signals"])
        raise InputError(f"--table: there is no table '{name}' in {archive.location} ({remedy}).")
    ranges: dict[tuple[int | None, int | None], list[str]] = {}
    for subject in subjects:
        ranges.setdefault(selection.range_ns(subject), []).append(subject)
    parts = [archive.table(name, group, *range_ns) for range_ns, group in ranges.items()]
    parts = parts or [archive.table(name, [])]
    if selection.simulated:
        parts = [with_column(part, selection.simulated) for part in parts]
    if format_name == "parquet" and out is not None:
        with replacing(out) as scratch:
            return write_parquet(scratch, parts)
    with text_target(out) as file:
        return tables.rows_as_csv(file, parts, parts[0].column_names)


def signal_targets(subjects: Sequence[str], format_name: str, out: Path) -> dict[str, Path]:
    """A file for each subject: in the folder `out`, or named after the file `out`."""
    suffix = SUFFIXES[format_name]
    is_file = out.suffix.lower() == suffix and not out.is_dir()
    if is_file and format_name == "wfdb" and not re.fullmatch(r"[-\w]+\.hea", out.name, re.ASCII):
        raise InputError(
            f"--out {out}: a WFDB record's name has only letters, digits, - and _. Change it."
        )
    if is_file and len(subjects) == 1:
        return {subjects[0]: out}
    if not is_file and out.exists() and not out.is_dir():
        raise InputError(f"--out {out} is a file. Give a folder, or a name that ends in {suffix}.")
    targets: dict[str, Path] = {}
    taken: set[str] = set()
    for subject in subjects:
        stem = base = re.sub(r"[^-\w]+", "_", in_ascii(subject)).strip("_-") or "subject"
        number = 1
        while stem.lower() in taken or _WINDOWS_DEVICES.fullmatch(stem):
            stem = f"{base}-{(number := number + 1)}"
        taken.add(stem.lower())
        targets[subject] = out.with_stem(f"{out.stem}-{stem}") if is_file else out / (stem + suffix)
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
