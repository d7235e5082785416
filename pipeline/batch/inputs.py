"""The paths on a command line as recordings, each with a subject name of its own."""

from collections import Counter, deque
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from bus.plumbing.errors import InputError
from bus.plumbing.limits import MAX_NAME_BYTES
from bus.plumbing.names import name_key, tidy
from storage.archive.layout.manifest import is_archive
from storage.formats import ReadOptions
from storage.formats.folders import device_files, named_in, recordings_in
from storage.formats.opening import main_file, open_joined, open_recordings, stem_of, subject_name
from storage.formats.plain.bids import descriptions
from storage.recording import Recording

_FEW = 4  # recordings in a folder that may well be one person's
_COMPARED = 200  # recordings before each, among which its other sensors are looked for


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


def days_among(paths: Sequence[Path]) -> dict[Path, str]:
    """Each archive's label, if there are several: they are then the days of the same people."""
    archives = [path for path in paths if path.is_dir() and is_archive(path)]
    if len(archives) < 2:
        return {}
    from pipeline.batch.days import labels_of

    return dict(zip(archives, labels_of(archives), strict=True))


def open_paths(
    paths: Sequence[Path],
    options: ReadOptions,
    use: Collection[str] = (),
    days: Collection[Path] = (),
) -> Iterator[tuple[Path, Recording | InputError]]:
    """Open what `find_inputs` found. The subjects of `days` keep their names from day to day."""
    if options.join and paths:
        try:
            yield paths[0], open_joined(paths, options, use)
        except InputError as error:
            yield paths[0], error
        return
    earlier: deque[_Sensors] = deque(maxlen=_COMPARED)
    crowds = Counter(path.parent for path in paths)
    stems = Counter(stem_of(path) for path in paths)
    taken: set[str] = set()
    spellings: dict[str, str] = {}
    for path in paths:
        try:
            recordings = open_recordings(path, options, use)
        except InputError as error:
            yield path, error
            continue
        keys = Counter(name_key(recording.subject) for recording in recordings)
        for recording in recordings:
            name = recording.subject
            if path in days:
                if keys[name_key(name)] == 1:
                    name = spellings.setdefault(name_key(name), tidy(name))
                taken.add(name.casefold())
                yield path, replace(recording, subject=name)
                continue
            if name == stem_of(path) and stems[name] > 1:
                name = _told_apart(path, [other for other in paths if stem_of(other) == name])
            unique, number = name, 1
            while unique.casefold() in taken:
                number += 1
                unique = f"{name.encode()[: MAX_NAME_BYTES - 6].decode(errors='ignore')}-{number}"
            taken.add(unique.casefold())
            own = _Sensors(path, recording)
            mates = [other.path for other in earlier if own.goes_with(other, crowds)]
            earlier.append(own)
            notes = [
                f"It overlaps {mate} in time, and has other sensors. If one person wore both, give "
                "just that person's files, with --join."
                for mate in mates[-1:]
            ]
            if unique != name and is_archive(path):
                notes.append(f"This is {name} of {path}. An earlier input has that name too.")
            yield path, replace(recording, subject=unique, notes=(*recording.notes, *notes))


class _Sensors:
    """As much of a recording as tells whether another is of the same person."""

    def __init__(self, path: Path, recording: Recording) -> None:
        self.path, self._dated = path, recording.dated
        self._span = recording.start_ns, recording.end_ns
        self._names = {channel.name for channel in recording.channels if channel.kind != "other"}
        if is_archive(path):
            self._names.clear()

    def goes_with(self, other: "_Sensors", crowds: Counter[Path]) -> bool:
        """`crowds` counts the recordings in each folder."""
        if not self._names or not other._names or self._names & other._names:
            return False
        starts, ends = zip(self._span, other._span, strict=True)
        beside = self.path.parent == other.path.parent
        if self._dated and other._dated:
            near = beside or crowds[self.path.parent] == 1 or self.path.name == other.path.name
            return near and bool(max(starts) < min(ends))
        lengths = sorted(end - start for start, end in (self._span, other._span))
        share = 0.8 if crowds[self.path.parent] <= _FEW else 0.98
        return beside and lengths[0] > share * lengths[1]  # with no date, only their lengths tell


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
        else:
            parts += descriptions(path)
        if any(part.exists() and part.samefile(file) for part in parts):
            return True
    return False
