"""The paths on a command line as recordings, each with a subject name of its own."""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from bus.errors import InputError
from bus.limits import MAX_NAME_BYTES
from storage.archive.manifest import is_archive
from storage.formats import ReadOptions
from storage.formats.folders import device_files, named_in, recordings_in
from storage.formats.opening import main_file, open_recordings, stem_of, subject_name
from storage.recording import Recording


def open_inputs(
    paths: Iterable[Path], options: ReadOptions | None = None, use: Collection[str] = ()
) -> Iterator[Recording | InputError]:
    """Files, folders and archives, opened one at a time. A bad one gives its error in its place."""
    for _, item in open_paths(find_inputs(paths), options or ReadOptions(), use):
        yield item


def find_inputs(paths: Iterable[Path]) -> list[Path]:
    """The files, archives and device folders that these paths stand for, each once."""
    found: dict[Path, Path] = {}
    for given in map(Path, paths):
        inside = list(recordings_in(given)) if given.is_dir() else []
        for path in inside or [main_file(given)]:
            found.setdefault(path.resolve(), path)
    return list(found.values())


def open_paths(
    paths: Sequence[Path], options: ReadOptions, use: Collection[str] = ()
) -> Iterator[tuple[Path, Recording | InputError]]:
    """Open what `find_inputs` found."""
    stems = Counter(stem_of(path) for path in paths)
    taken: set[str] = set()
    for path in paths:
        try:
            recordings = open_recordings(path, options, use)
        except InputError as error:
            yield path, error
            continue
        for recording in recordings:
            name = recording.subject
            if name == stem_of(path) and stems[name] > 1:
                name = _told_apart(path, [other for other in paths if stem_of(other) == name])
            unique, number = name, 1
            while unique.casefold() in taken:
                number += 1
                unique = f"{name.encode()[: MAX_NAME_BYTES - 6].decode(errors='ignore')}-{number}"
            taken.add(unique.casefold())
            yield path, replace(recording, subject=unique)


def _told_apart(path: Path, namesakes: Sequence[Path]) -> str:
    """`walk.csv` beside `walk.edf`, or `day1-walk` beside `day2-walk`."""
    if sum(other.name == path.name for other in namesakes) == 1:
        return subject_name(path.name)
    own = path.absolute().parent.parts
    others = [other.absolute().parent.parts for other in namesakes if other != path]
    depth = next(
        (n for n in range(1, len(own)) if all(other[-n:] != own[-n:] for other in others)), 1
    )
    return subject_name("-".join([*own[-depth:], stem_of(path)]))


def is_input(file: Path, paths: Iterable[Path]) -> bool:
    """Whether writing to `file` would destroy one of these recordings, or a part of one."""
    if not file.is_file():
        return False
    for path in filter(Path.exists, paths):
        parts = [path]
        if is_archive(path):
            if path.resolve() in file.resolve().parents:
                return True
        elif path.is_dir():
            parts = [*device_files(path), path / "tags.csv"]
        elif path.suffix == ".hea":
            names = [*named_in(path), path.stem]
            parts += [
                path.parent / f"{n}{end}" for n in names for end in ("", ".hea", ".dat", ".atr")
            ]
        if any(part.exists() and part.samefile(file) for part in parts):
            return True
    return False
