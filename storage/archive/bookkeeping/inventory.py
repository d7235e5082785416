"""An archive's files against its ledgers: which to read, and what is missing or damaged."""

import hashlib
import logging
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from pyarrow import fs

from bus.plumbing.errors import InputError
from storage.archive.bookkeeping.ledger_file import (
    FILLED,
    DamagedLedger,
    Facts,
    Listing,
    author_of,
    by_folder,
    ledger_path,
    parse_ledger,
    writers_among,
)
from storage.archive.layout.location import locate, read_bytes
from storage.archive.layout.manifest import (
    JOURNAL,
    LEDGER,
    MANIFEST,
    Manifest,
    aside_path,
    parse_manifest,
    signal_of,
)
from storage.archive.layout.parquet import UNREADABLE, note_of, open_parquet, sound_groups

log = logging.getLogger("breathline.storage")

_MERGE_LOOKS, _LOOK_S = 40, 0.05  # for the file that takes the place of some that have gone
_HASH_BYTES = 4 << 20
_VERIFY = "Run `breathline verify`."


class Part(NamedTuple):
    path: str  # on the file system
    groups: list[int] | None = None  # the row groups that can be trusted; None is all
    filled: bool = False  # from a device's memory, and not analysed yet


@dataclass
class Found:
    """What there is to read in one folder."""

    parts: list[Part] = field(default_factory=list)
    lost: list[dict[str, Any]] = field(default_factory=list)  # the entries of files not whole
    may_repeat: bool = False  # no ledger vouches that the parts hold each row once


class Inventory:
    """Each fault is logged once, and kept in `faults` under its folder, or "" if it is general."""

    def __init__(self, location: str) -> None:
        self.location = location
        self.system, self._root = locate(location)
        self.faults: dict[str, dict[str, str]] = {}  # by folder, then by the file's full path
        self._listed: dict[str, dict[str, Any]] = {}
        self.ledgers: dict[str, Facts] = {}  # of the writers whose ledger lists all their files
        self._checked: dict[str, bool] = {}
        self._remarks: set[str] = set()
        self._patient = True
        if (data := self._read(MANIFEST)) is None:
            lost = writers_among([*self._names(LEDGER), *self._names(JOURNAL)])
            raise InputError(
                f"{location} has lost its {MANIFEST}. Run `breathline verify` to rebuild it."
                if lost
                else f"{location} is not an archive: there is no {MANIFEST} in it. Give the folder "
                "that a recording wrote."
            )
        self.manifest = self._go_by_ledgers(parse_manifest(data, location))

    def _read(self, path: str) -> bytes | None:
        return read_bytes(self.system, f"{self._root}/{path}")

    def _infos(self, folder: str) -> list[fs.FileInfo]:
        selector = fs.FileSelector(f"{self._root}/{folder}".rstrip("/"), allow_not_found=True)
        try:
            return list(self.system.get_file_info(selector))
        except (FileNotFoundError, NotADirectoryError):
            return []

    def _names(self, folder: str) -> list[str]:
        return [info.base_name for info in self._infos(folder)]

    def _fault(self, folder: str, path: str, text: str) -> None:
        known = self.faults.setdefault(folder, {})
        if (full := f"{self._root}/{path}") not in known:
            known[full] = text
            log.warning("%s: %s %s", self.location, text, _VERIFY)

    def _remark(self, text: str) -> None:
        if text not in self._remarks:
            self._remarks.add(text)
            log.warning("%s: %s %s", self.location, text, _VERIFY)

    def _go_by_ledgers(self, given: Manifest) -> Manifest:
        """`archive.json` as the ledgers have it."""
        journals = writers_among(beside := self._names(JOURNAL))
        listings: dict[str, Listing] = {}
        writers = sorted({*writers_among(self._names(LEDGER)), *given.writers})
        for writer in writers:
            listing = self._listing(writer)
            # The first release wrote a ledger only on closing.
            growing = writer in journals or given.writers.get(writer) == "recording"
            kept_current = given.seal != "none"
            # Its journal has no count. Another share may have sealed `archive.json` since.
            first_release = writer in journals and f"{writer}.count" not in beside
            expected = not growing or (kept_current and not first_release)
            if listing and (not growing or (listing.sealed and kept_current)):
                listings[writer] = listing
            elif listing is None and expected and not _unfinished(given):
                text = f"{ledger_path(writer)} is damaged or missing, so files may be missing too."
                self._fault("", ledger_path(writer), text)
            for folder, files in by_folder(listing.facts["files"] if listing else {}).items():
                self._listed.setdefault(folder, {}).update(files if writer in listings else {})
        self.ledgers = {writer: listing.facts for writer, listing in listings.items()}
        self._all_vouched = bool(writers) and len(listings) == len(writers)
        trusted = self._all_vouched and all(listing.sealed for listing in listings.values())
        rebuilt = given.going_by(self.ledgers, trusted)
        if given.seal == "broken" and trusted:
            self._remark(f"{MANIFEST} is damaged or was edited, so the ledger is used instead.")
        elif given.seal == "broken":
            self._fault("", MANIFEST, f"{MANIFEST} is damaged or was edited.")
        elif "recording" not in (given.state, rebuilt.state) and not given.agrees_with(rebuilt):
            self._fault("", MANIFEST, f"{MANIFEST} and the ledger disagree, so one is damaged.")
            return rebuilt if trusted else given
        if given.state == "recording" and given.seal != "broken":
            rebuilt.state = "recording"
        return rebuilt

    def _listing(self, writer: str) -> Listing | None:
        data = self._read(path := ledger_path(writer))
        try:
            return None if data is None else parse_ledger(data, f"{self.location}/{path}")
        except DamagedLedger:
            return None

    def tables(self) -> set[str]:
        """The folders beside `signals` that hold, or should hold, a table."""
        listed = {folder for folder, files in self._listed.items() if files and "/" not in folder}
        if self._all_vouched:
            return listed
        folders = (i.base_name for i in self._infos("") if i.type == fs.FileType.Directory)
        return listed | {name for name in folders if self._present(name)}

    def _present(self, folder: str) -> list[str]:
        names = (info.base_name for info in self._infos(folder) if info.is_file)
        return sorted(f"{folder}/{name}" for name in names if _is_part(name))

    def glance(self, folder: str) -> None:
        """Note what can be seen without reading: files that are gone or have another size."""
        sizes = {f"{folder}/{info.base_name}": info.size for info in self._infos(folder)}
        listed = self._listed.get(folder, {}).items()
        if any(sizes.get(path) != entry["bytes"] for path, entry in listed):
            self.look(folder)

    def look(self, folder: str) -> Found:
        """Checks each file against its checksum, once."""
        for _ in range(_MERGE_LOOKS):
            try:
                return self._look(folder)
            except FileNotFoundError:  # merged away in this very moment
                time.sleep(_LOOK_S)
        return self._look(folder)

    def distrust(self, path: str) -> None:
        """A file that had passed could not be read after all."""
        gone = self.system.get_file_info(path).type == fs.FileType.NotFound
        if not gone:
            self._checked[path.removeprefix(f"{self._root}/")] = False

    def _look(self, folder: str) -> Found:
        listed = self._listed.get(folder, {})
        present, merged = self._steady(folder, listed)
        replaced = {path for parts in merged.values() for path in parts}
        found = Found()
        for path, entry in listed.items():
            if path in replaced:
                continue
            if path in present and self._matches(path, entry):
                found.parts.append(Part(f"{self._root}/{path}", filled=FILLED in entry))
                continue
            found.lost.append(entry)
            state, remains = "damaged", path
            if path not in present:
                remains = aside_path(path)
                if not self.system.get_file_info(f"{self._root}/{remains}").is_file:
                    state = "missing"
            self._fault(folder, path, f"{path} is {state} ({entry['rows']:,} rows).")
            if state == "damaged":
                part = self._trusted_part(folder, remains)[0]
                found.parts.append(part._replace(filled=FILLED in entry))
        gone = any(path not in present and path not in replaced for path in listed)
        for path in (path for path in present if path not in listed):
            author = author_of(path)
            unvouched = not self._all_vouched and not (author and author[0] in self.ledgers)
            if path in merged or unvouched or (gone and author):
                part, whole = self._trusted_part(folder, path)
                found.parts.append(part)
                found.may_repeat |= path not in merged or len(merged) > 1
                if not whole:
                    found.lost.append({})
                    self._fault(folder, path, f"{path} is damaged.")
            elif self.manifest.state != "recording" and not merged:
                self._remark(f"{path} is not in the ledger, and is left out.")
        if not self._all_vouched and not found.lost:
            self._count(folder, found)
        return found

    def _steady(
        self, folder: str, listed: dict[str, Any]
    ) -> tuple[list[str], dict[str, list[str]]]:
        """A folder's files, and which of them a closing recorder has merged from listed ones."""
        before = None
        for _ in range(_MERGE_LOOKS):
            present = self._present(folder)
            if not (missing := listed.keys() - set(present)):
                return present, {}
            merged = {p: parts for p in present if p not in listed and (parts := self._parts_of(p))}
            missing -= {path for parts in merged.values() for path in parts}
            if not missing or present == before:
                return present, merged
            if self._patient and self._is_staging():
                time.sleep(_LOOK_S)
            else:
                before = present
        self._patient = False
        return present, merged

    def _is_staging(self) -> bool:
        folders = (name for name in self._names(JOURNAL) if name.endswith(".staging"))
        return any(self._names(f"{JOURNAL}/{name}") for name in folders)

    def _opened(self, path: str) -> Iterator[Any]:
        """The file, or nothing if it is no Parquet file."""
        with self.system.open_input_file(f"{self._root}/{path}") as source:
            try:
                file = open_parquet(source)
            except UNREADABLE:
                return
            with file:
                yield file

    def _parts_of(self, path: str) -> list[str]:
        folder = path.rpartition("/")[0]
        notes = [note_of(file) for file in self._opened(path)] if author_of(path) else []
        return [f"{folder}/{name}" for note in notes for name in note.get("replaces", ())]

    def _trusted_part(self, folder: str, path: str) -> tuple[Part, bool]:
        """The row groups that prove themselves, and whether that is all of them."""
        read = [(sound_groups(file, folder), file.num_row_groups) for file in self._opened(path)]
        groups, count = read[0] if read else ([], -1)
        return Part(f"{self._root}/{path}", groups), len(groups) == count

    def _matches(self, path: str, entry: dict[str, Any]) -> bool:
        if path not in self._checked:
            digest = hashlib.sha256()
            try:
                with self.system.open_input_file(f"{self._root}/{path}") as file:
                    while chunk := file.read(min(_HASH_BYTES, file.size() - file.tell())):
                        digest.update(chunk)
            except FileNotFoundError:
                raise
            except OSError:
                log.debug("%s cannot be read", path, exc_info=True)
            self._checked[path] = digest.hexdigest() == entry["sha256"]
        return self._checked[path]

    def _count(self, folder: str, found: Found) -> None:
        """With no ledger, `archive.json` still says how many samples there should be."""
        subject, name = signal_of(folder) or ("", "")
        stored = self.manifest.subjects.get(subject)
        if stored is None or name not in stored.channels:
            return
        paths = (part.path.removeprefix(f"{self._root}/") for part in found.parts)
        rows = sum(file.metadata.num_rows for path in paths for file in self._opened(path))
        if (lacking := stored.channels[name].samples - rows) > 0:
            found.lost.append({})
            self._fault(folder, folder, f"A file of {folder} is missing ({lacking:,} rows).")


def _unfinished(manifest: Manifest) -> bool:
    return bool(manifest.reprocessed_from) and manifest.state == "recording"


def _is_part(name: str) -> bool:
    return name.endswith(".parquet") and not name.startswith((".", "_"))
