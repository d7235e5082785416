"""What a folder holds: one subject in a device's several files, or many recordings."""

import logging
import re
from collections.abc import Iterator
from pathlib import Path, PureWindowsPath

from bus.messages.records import NS
from bus.plumbing.errors import InputError
from storage.archive.layout.manifest import is_archive
from storage.formats.assembly import reading
from storage.formats.content import Content
from storage.formats.joining import continued
from storage.formats.options import ReadOptions
from storage.formats.table import Format, format_of
from storage.text import open_text

log = logging.getLogger("breathline.storage")

_MAX_LATENESS_NS = 10 * NS  # of a radio packet; streams further apart have clocks of their own
_TEXT_SUFFIXES = {".csv", ".tsv", ".txt", ".dat", ".tab", ".asc", ".log"}
_OUR_SUFFIXES = {".csv", ".tsv", ".edf", ".bdf", ".acq", ".lvm", ".hea", ".parquet"}
_OUR_SUFFIXES |= {".xdf", ".fit", ".tcx", ".hrm", ".sbem"}
_MAYBE_RESULTS = ("workbook", "matlab")  # which count only where a folder has no other recording
_BIDS_LISTS = re.compile(r"participants\.tsv|sub-.*_(events|scans|sessions|channels|stim)\.tsv.*")
_ROW_OF_NUMBERS = re.compile(r"^[-+\d.,:;eE \t]*\d[ \t,;]*$|\d[,;\t] *-?\d")


def _formats(folder: Path) -> dict[Path, Format | None]:
    """Each file that is not hidden; None where it is in no known format."""
    found: dict[Path, Format | None] = {}
    for path in sorted(folder.iterdir()):
        if path.is_file() and not path.name.startswith((".", "~$")):
            try:
                with reading(path):
                    found[path] = format_of(path, ReadOptions())
            except InputError:
                found[path] = None
    return found


def device_files(folder: Path) -> dict[Path, Format]:
    return {path: entry for path, entry in _formats(folder).items() if entry and entry.by_folder}


def recordings_in(folder: Path) -> Iterator[Path]:
    """Files, archives and device folders, however deep. Notes and licences are passed over."""
    if is_archive(folder):
        yield folder
        return
    found = _formats(folder)
    if any(entry and entry.by_folder for entry in found.values()):
        yield folder
    headers = [path for path, entry in found.items() if entry and entry.name == "wfdb"]
    records = {path.stem for path in headers}
    parts = {word for path in headers for word in named_in(path)}
    of_devices = {path: entry.name for path, entry in found.items() if entry and entry.by_folder}
    takes = {path.name.rpartition("_")[0] for path in of_devices if of_devices[path] == "emotibit"}
    recordings = []
    for path, entry in found.items():
        of_a_record = path.name in parts or path.stem in parts
        if path in headers:
            recordings += [path] * (not of_a_record)
        elif of_a_record or (path.name.count(".") > 1 and path.name.split(".")[0] in records):
            continue  # a signal file, or references such as NAME.breaths.csv
        elif takes & {path.stem, path.name.rpartition("_")[0]} or _BIDS_LISTS.fullmatch(path.name):
            continue  # the raw file and the logs of a parsed EmotiBit take, or lists about scans
        elif _is_recording(path, entry):
            recordings.append(path)
        else:
            log.debug("%s is passed over.", path)
    plainly = [p for p in recordings if getattr(found[p], "name", "") not in _MAYBE_RESULTS]
    yield from plainly if plainly or of_devices else recordings
    for path in sorted(folder.iterdir()):
        if path.is_dir() and not path.is_symlink() and not path.name.startswith((".", "__")):
            yield from recordings_in(path)


def named_in(header: Path) -> list[str]:
    """The signal files or segments of a WFDB record."""
    with open_text(header) as file:
        names = [line.split()[0] for line in file if line.strip() and line.split()[0][0] != "#"]
    return [PureWindowsPath(name).name for name in names[1:] if name != header.stem]


def _is_recording(path: Path, entry: Format | None) -> bool:
    """A file with the name of a recording counts even if it is damaged, so that it is reported."""
    suffixes = {suffix.lower() for suffix in path.suffixes[-2:]}
    if entry is None or entry.name != "text":
        return bool(suffixes & _OUR_SUFFIXES) if entry is None else not entry.by_folder
    if path.name.lower() == "tags.csv" or not suffixes & (_TEXT_SUFFIXES | _OUR_SUFFIXES):
        return False
    try:
        with open_text(path) as file:
            text = file.read(8192)
    except EOFError:
        return True
    if text.startswith(("subject,time,window_start_s", "subject,time,time_s")):
        return False  # our own results
    if suffixes & _OUR_SUFFIXES:
        return path.name.upper() != "IBI.CSV"  # an E4 leaves it empty if it found no beats
    lines = text.splitlines()
    return 3 * sum(bool(_ROW_OF_NUMBERS.search(line)) for line in lines) > len(lines) > 1


def read_device_folder(folder: Path, options: ReadOptions) -> tuple[str, Content]:
    """The format's name, and all the files as one subject. A bad file costs only its own part."""
    files = device_files(folder)
    if not files:
        raise InputError(
            f"{folder} is a folder with no archive and no Polar, Empatica or EmotiBit files "
            "in it. Give a recording."
        )
    whole, failures, found = Content([], dated=True), [], dict[Path, Content]()
    for path, entry in files.items():
        try:
            with reading(path):
                found.update(zip([path], entry.read(path, options), strict=False))
        except InputError as error:
            failures.append(error)
            whole.notes.append(f"Left out: {error}")
    for path, content in found.items():
        late_ns = _lateness_ns(path, found)
        if content.tracks and not content.dated:  # its device never learnt the date
            late_ns, whole.dated = -(content.clock_ns or 0), False
        whole.tracks += content.moved(-late_ns).tracks
        whole.events += content.events
        whole.notes += [f"{path.name}: {note}" for note in content.notes]
        whole.zoned = content.zoned if content.tracks else whole.zoned
    if failures and not whole.tracks:
        raise failures[0]
    for path in folder.glob("[tT][aA][gG][sS].csv"):
        from storage.formats.device_text.empatica import tags

        whole.events += tags(path)
    whole.tracks = continued(whole.tracks, whole.notes)
    return next(iter(files.values())).name, whole


def _lateness_ns(path: Path, found: dict[Path, Content]) -> int:
    """How much later the phone stamped this stream than the promptest of the same sensor."""
    offsets = {
        other: content.tracks[0].start_ns - content.device_ns
        for other, content in found.items()
        if content.tracks and content.device_ns is not None
        if other.name.rpartition("_")[0] == path.name.rpartition("_")[0]
    }
    behind = [offsets[path] - offset for offset in offsets.values()] if path in offsets else [0]
    return max(late_ns for late_ns in behind if late_ns < _MAX_LATENESS_NS)
