"""`ledger/<writer>.json`: what a writer has stored, which every reader goes by."""

import json
import re
from collections.abc import Iterable, Mapping
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

from pydantic import BaseModel

from bus.plumbing.errors import InputError, NewerFormatError
from storage.archive.layout import seals
from storage.archive.layout.manifest import (
    ARCHIVE_VERSION,
    JOURNAL,
    LEDGER,
    State,
    StoredSubject,
    TimeNs,
    signal_of,
)

KINDS = ("writer", "subjects", "links", "cursors", "files")

# By kind and key: `files` by path; `subjects`, `links` and `cursors` by subject; `writer`.
Facts = dict[str, dict[str, Any]]

# In the entry of a signal's file, and in its footer: its samples came from a device's memory.
# The entry loses the mark once they have been analysed, and until then the file is kept apart.
FILLED = "filled"

_WRITER = r"all|\d+of\d+"


class _Writer(BaseModel):
    created: str
    site: str
    settings: dict[str, Any]
    state: State
    losses: list[str] = []


class _Link(BaseModel):
    stream: str
    seq: int
    ended: bool
    until_ns: TimeNs = 0


class _Cursor(BaseModel):
    position_s: int
    memo: dict[str, Any]


class _File(BaseModel):
    sha256: str
    bytes: int
    rows: int
    first_ns: TimeNs | None = None
    last_ns: TimeNs | None = None


class _Facts(BaseModel):
    writer: _Writer
    subjects: dict[str, StoredSubject]
    links: dict[str, _Link]
    cursors: dict[str, _Cursor]
    files: dict[str, _File]


class Listing(NamedTuple):
    facts: Facts
    sealed: bool  # it has a checksum of its own, and is kept current while recording

    @property
    def state(self) -> State:
        state: State = self.facts["writer"]["state"]
        return state


class DamagedLedger(InputError):
    def __init__(self, where: object) -> None:
        super().__init__(f"{where} is damaged. Run `breathline verify` to rebuild it.")


def check_facts(facts: Facts) -> None:
    """Raises ValueError unless they have the shape that readers and writers rely on."""
    _Facts.model_validate(facts)


def is_inside(relative: str) -> bool:
    """Ledgers travel with archives, so their paths are not trusted."""
    parts = PurePosixPath(relative).parts
    odd = ".." in parts or any(c in relative for c in "\\:\0")
    return bool(parts) and not relative.startswith("/") and not odd


def inside(root: Path, relative: str) -> Path:
    """A listed file's place."""
    if not is_inside(relative):
        raise _outside(f"The ledger of {root}", relative)
    return root.joinpath(*PurePosixPath(relative).parts)


def _outside(ledger: object, relative: str) -> InputError:
    return InputError(
        f"{ledger} is damaged: it lists {relative!r}, which is outside the archive. Delete the "
        "ledger, and run `breathline verify` to rebuild it."
    )


def parse_ledger(data: bytes, where: object) -> Listing:
    try:
        content = json.loads(data)
        if content["format_version"] > ARCHIVE_VERSION:
            raise NewerFormatError(str(where), content["format_version"], ARCHIVE_VERSION)
        facts = {kind: content[kind] for kind in KINDS}
        check_facts(facts)
    except (ValueError, KeyError, TypeError, RecursionError):
        raise DamagedLedger(where) from None
    for path in facts["files"]:
        if not is_inside(path):
            raise _outside(where, path)
    if (seal := seals.seal_of(content)) == "broken":
        raise DamagedLedger(where)
    return Listing(facts, seal == "whole")


def ledger_bytes(facts: Facts) -> bytes:
    content = {"format_version": ARCHIVE_VERSION, **{kind: facts[kind] for kind in KINDS}}
    return seals.sealed_json(content)


def growing_ledger_bytes(others: Facts, files: Iterable[tuple[str, str]]) -> bytes:
    """From each file's entry as the journal holds it, since parsing them at every flush is dear."""
    head = json.dumps({"format_version": ARCHIVE_VERSION, **others}).removesuffix("}")
    listed = ", ".join(f"{json.dumps(path)}: {entry}" for path, entry in files)
    return seals.sealed_text(f'{head}, "files": {{{listed}}}}}')


def ledger_path(writer: str) -> str:
    return f"{LEDGER}/{writer}.json"


def read_ledger(root: Path, writer: str) -> Listing | None:
    """None if it is missing or damaged."""
    try:
        return parse_ledger((path := root / ledger_path(writer)).read_bytes(), path)
    except (FileNotFoundError, DamagedLedger):
        return None


def writers_among(names: Iterable[str]) -> list[str]:
    """A file manager's `all copy.json` or `._all.json` is nobody's ledger."""
    stems = {name.rpartition(".")[0] for name in names if name.endswith((".json", ".sqlite"))}
    return sorted(stem for stem in stems if re.fullmatch(_WRITER, stem))


def writers_of(root: Path) -> list[str]:
    return writers_among(p.name for folder in (LEDGER, JOURNAL) for p in root.glob(f"{folder}/*"))


def author_of(path: str) -> tuple[str, int] | None:
    """The writer and the number in a file's name, if a writer gave it that name."""
    match = re.fullmatch(rf"({_WRITER})-(\d{{8,}})\.parquet", path.rpartition("/")[2])
    return (match[1], int(match[2])) if match else None


def last_number(paths: Iterable[str]) -> int:
    """Numbers only rise, so of two lists of one writer the later has the higher."""
    return max((author[1] for path in paths if (author := author_of(path))), default=0)


def unanalysed(files: Mapping[str, Any]) -> list[str]:
    """The subjects who have filled samples that their results do not take in yet."""
    folders = (path.rpartition("/")[0] for path, entry in files.items() if entry.get(FILLED))
    return sorted({signal[0] for folder in folders if (signal := signal_of(folder))})


def by_folder(files: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    folders: dict[str, dict[str, Any]] = {}
    for path, entry in files.items():
        folders.setdefault(path.rpartition("/")[0], {})[path] = entry
    return folders
