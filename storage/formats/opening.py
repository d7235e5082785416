"""From a path to its recordings, whatever it turns out to be."""

import os
import re
from collections.abc import Collection, Sequence
from itertools import takewhile
from pathlib import Path

from bus.plumbing.errors import InputError
from bus.plumbing.limits import MAX_NAME_BYTES
from bus.plumbing.options import did_you_mean
from storage.archive.layout.manifest import is_archive
from storage.formats.assembly import assemble, reading
from storage.formats.content import Content
from storage.formats.folders import read_device_folder, recordings_in
from storage.formats.joining import as_one
from storage.formats.options import ReadOptions
from storage.formats.table import format_of
from storage.recording import Recording

_PACKED = (".gz", ".bz2", ".xz")


class OtherSubjectsError(InputError):
    """It holds none but other subjects than the one that was asked for."""


def main_file(path: Path) -> Path:
    """A WFDB record may be named by its signal file or by no extension, and BIDS by its JSON."""
    if path.suffix.lower() in (".dat", ".mat", ".json"):
        ends = (".tsv.gz", ".tsv") if path.suffix.lower() == ".json" else (".hea",)
        others = [path.with_suffix(end) for end in ends]
    else:
        others = [] if path.exists() else [Path(f"{path}.hea")]
    return next(filter(Path.is_file, others), path)


def subject_name(text: str) -> str:
    printable = "".join(c if c.isprintable() else "_" for c in text).strip()
    return printable.encode()[:MAX_NAME_BYTES].decode(errors="ignore") or "recording"


def stem_of(path: Path) -> str:
    if path.is_dir():
        return subject_name(path.resolve().name)
    return subject_name(Path(path.stem).stem if path.suffix.lower() in _PACKED else path.stem)


def open_recordings(path: Path, options: ReadOptions, use: Collection[str] = ()) -> list[Recording]:
    """A recording for each subject in a file, an archive, or a folder of one device's files."""
    path = main_file(path)
    with reading(path):
        if path.exists() and is_archive(path):
            from storage.archive.reading.reader import Archive

            archive = Archive(path)
            return [
                archive.recording(s).using(use) for s in _wanted(archive.subjects, path, options)
            ]
        if options.join:
            paths = list(recordings_in(path)) if path.is_dir() else [path]
            return [open_joined(paths, options, use)]
        name, found = _read(path, options)
        contents = {subject_name(content.subject or stem_of(path)): content for content in found}
        return [
            assemble(contents[subject], path, subject, name, options, use)
            for subject in _wanted(list(contents), path, options)
        ]


def open_joined(
    paths: Sequence[Path], options: ReadOptions, use: Collection[str] = ()
) -> Recording:
    """Files and device folders as one subject's sensors. `options.subject` names that subject."""
    parts, formats = dict[str, Content](), dict[str, None]()
    for path in paths:
        with reading(path):
            if path.exists() and is_archive(path):
                raise InputError("an archive has all its subjects' sensors. Leave out --join.")
            name, found = _read(path, options)
            if len(found) > 1 and not all(content.is_part for content in found):
                found = [content for content in found if content.subject == options.subject]
                if not found:
                    raise InputError("it holds several subjects. Choose one with --subject.")
            formats[name] = None
            for content in found:
                own = (content.is_part and content.subject) or path.name
                parts[f"{path} {own}" if own in parts else own] = content
    if not parts:
        raise InputError("--join: there are no samples to join. Give files with signals in them.")
    where = Path(os.path.commonpath([path.absolute() for path in paths]))
    # walk_ppg.csv and walk_acc.csv are `walk`. Files that share no word take their folder's name.
    letters = takewhile(
        lambda c: len(set(c)) == 1, zip(*(f"{stem_of(p)}." for p in paths), strict=False)
    )
    shared = re.match(r"(.*)[-_. ]", "".join(letter[0] for letter in letters))
    subject = subject_name(options.subject or (shared[1] if shared else "") or stem_of(where))
    with reading(where):
        return assemble(as_one(parts, options), where, subject, "+".join(formats), options, use)


def _read(path: Path, options: ReadOptions) -> tuple[str, list[Content]]:
    """The format's name, and what the file or the device's folder holds."""
    if not path.exists():
        raise InputError(f"{path} does not exist. Check the path.")
    if path.is_dir():
        name, content = read_device_folder(path, options)
        return name, [content]
    if not path.is_file():
        raise InputError(f"{path} is not a file. Give a recording that is saved on a disk.")
    if not path.stat().st_size:
        raise InputError(f"{path} is empty. Give a recording with signals in it.")
    entry = format_of(path, options)
    return entry.name, entry.read(path, options)


def _wanted(subjects: list[str], path: Path, options: ReadOptions) -> list[str]:
    if not subjects:
        raise InputError("it holds no samples. Give a recording with signals in it.")
    if options.subject is None:
        return subjects
    if options.subject not in subjects:
        remedy = did_you_mean(options.subject, subjects)
        raise OtherSubjectsError(f"{path}: it has no subject '{options.subject}' ({remedy}).")
    return [options.subject]
