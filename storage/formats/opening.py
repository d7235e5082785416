"""From a path to its recordings, whatever it turns out to be."""

from collections.abc import Collection
from pathlib import Path

from bus.errors import InputError
from bus.limits import MAX_NAME_BYTES
from bus.options import did_you_mean
from storage.archive.manifest import is_archive
from storage.formats.assembly import assemble, reading
from storage.formats.folders import read_device_folder
from storage.formats.options import ReadOptions
from storage.formats.table import format_of
from storage.recording import Recording

_PACKED = (".gz", ".bz2", ".xz")


def main_file(path: Path) -> Path:
    """A WFDB record may be named by its signal file, or with no extension at all."""
    header = path.with_suffix(".hea") if path.suffix == ".dat" else Path(f"{path}.hea")
    return header if header.is_file() and (path.suffix == ".dat" or not path.exists()) else path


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
        if not path.exists():
            raise InputError(f"{path} does not exist. Check the path.")
        if is_archive(path):
            from storage.archive.reader import Archive

            archive = Archive(path)
            return [archive.recording(s).using(use) for s in _wanted(archive.subjects, options)]
        if path.is_dir():
            name, content = read_device_folder(path, options)
            [subject] = _wanted([stem_of(path)], options)
            return [assemble(content, path, subject, name, options, use)]
        if not path.is_file():
            raise InputError(f"{path} is not a file. Give a recording that is saved on a disk.")
        if not path.stat().st_size:
            raise InputError(f"{path} is empty. Give a recording with signals in it.")
        entry = format_of(path, options)
        contents = {
            subject_name(content.subject or stem_of(path)): content
            for content in entry.read(path, options)
        }
        return [
            assemble(contents[subject], path, subject, entry.name, options, use)
            for subject in _wanted(list(contents), options)
        ]


def _wanted(subjects: list[str], options: ReadOptions) -> list[str]:
    if not subjects:
        raise InputError("it holds no samples. Give a recording with signals in it.")
    if options.subject is None:
        return subjects
    if options.subject not in subjects:
        remedy = did_you_mean(options.subject, subjects)
        raise InputError(f"it has no subject '{options.subject}' ({remedy}).")
    return [options.subject]
