"""Taking people's names, and their devices' addresses, out of what an archive holds."""

import re
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from bus.messages.records import KINDS, Row
from bus.messages.tables import TABLES
from bus.plumbing.names import escape
from storage.archive.bookkeeping.losses import CAUSES
from storage.archive.layout.manifest import Manifest, StoredSubject

SOMEONE = "(someone else)"

_ADDRESS = re.compile(
    r"\b[0-9A-F]{2}(?::[0-9A-F]{2}){5}\b|\b[0-9A-F]{8}(?:-[0-9A-F]{4}){3}-[0-9A-F]{12}\b"
    r"|/dev/[^\s,]*[^\s,.]|\bCOM\d+\b",
    re.IGNORECASE,
)
_FREE_COLUMNS = ("text", "device", "error")  # the other fixed ones hold our own words
_OWN_WORDS = ("type", "profile", "kinds", "measure", "method", "table", "severity", "mounting")
_STRUCTURE = {"type", "profile", "subject", "graph", "node", "url"}  # no table by subject has these
_LETTER = r"[^\W\d_]"


def names_in(manifest: Manifest, events: pa.Table) -> set[str]:
    """Everyone that an archive knows of, even without a sample."""
    packed = {str(pack.get("subject")) for pack in _packs(manifest)}
    return {*manifest.subjects, *packed, *pc.unique(events["subject"]).to_pylist()} - {""}


def addresses_of(
    subjects: Collection[str], manifest: Manifest, events: Iterable[Row], devices: Iterable[str]
) -> list[str]:
    """From these subjects' settings, their events, and the `device` column of their packets."""
    packs = (pack for pack in _packs(manifest) if pack.get("subject") in subjects)
    found = [str(d["address"]) for p in packs for d in p.get("device", ()) if d.get("address")]
    texts, named = [], list(devices)
    for row in events:
        texts += [row["text"] or "", row["key"] or ""]
        named += [row["key"] or ""] if row["kind"] == "link" else []
    # A device is named by its profile and its address.
    found += [name.partition(" ")[2] for name in named]
    found += [match for text in {*texts, *named} for match in _ADDRESS.findall(text)]
    return sorted({address.strip() for address in found} - {""})


def _packs(manifest: Manifest) -> list[Mapping[str, Any]]:
    every = (manifest.settings, *manifest.earlier_settings)
    return [pack for settings in every for pack in settings.get("pack", ())]


class Redaction:
    """`names` gives each hidden subject's pseudonym, or None to leave them out altogether.

    The `kept` names stay whole, even where a hidden one is a part of them.
    """

    def __init__(
        self,
        names: Mapping[str, str | None],
        kept: Collection[str] = (),
        addresses: Iterable[str] = (),
    ) -> None:
        self.names = dict(names)
        self._secrets = [name.encode() for name in names if len(name) > 2]
        plain = {name: name for name in kept}
        plain |= {form: new or SOMEONE for old, new in names.items() for form in (old, escape(old))}
        self._exact = _Rules()
        self._loose = _Rules()
        numbers: dict[str, int] = {}
        for address in addresses:
            pattern, forms = _address_forms(address)
            label = f"device-{numbers.setdefault(pattern.lower(), len(numbers) + 1)}"
            self._secrets += forms
            for rules in (self._exact, self._loose):
                rules.add(len(address), f"(?i:{pattern})", label)
        for name, new in plain.items():
            # "1" or "A" in a text is hardly ever the person.
            if len(name) > (2 if name.isdigit() else 1):
                self._exact.add(len(name), _name_pattern(name, any_case=False), new)
                pattern = _name_pattern(name, any_case=len(name) > 2)
                self._loose.add(len(name), pattern, None if name in kept else new)

    def text(self, text: str) -> str:
        return text if text in CAUSES else self._loose.apply(text)

    def channel(self, name: str) -> str:
        """Only a file's own columns are named by people."""
        return name if name.startswith((*KINDS, "core_")) else self.text(name)

    def table(self, name: str, table: pa.Table) -> pa.Table:
        gone = pa.array([old for old, new in self.names.items() if new is None], pa.string())
        table = table.filter(pc.invert(pc.is_in(table["subject"], gone)))
        fixed = TABLES.get(name, {})
        for at, field in enumerate(table.schema):
            if field.name == "subject":
                column = _mapped(table[at], lambda subject: self.names.get(subject, subject))
            elif (name, field.name) == ("events", "key"):
                pairs = zip(table["kind"].to_pylist(), table[at].to_pylist(), strict=True)
                column = pa.array([key and self._key(kind, key) for kind, key in pairs], field.type)
            elif field.type == pa.binary():
                column = _mapped(table[at], self._bytes)
            elif field.type == pa.string() and (
                field.name in _FREE_COLUMNS or field.name not in fixed
            ):
                column = _mapped(table[at], self.text)
            elif (name, field.name) == ("packets", "source"):
                column = _mapped(table[at], self._exact.apply)
            else:
                continue
            table = table.set_column(at, field, column)
        return table

    def _key(self, kind: str, key: str) -> str:
        if kind == "gap":
            return self.channel(key)
        if kind == "marker":  # `mark --id` takes any text
            return self.text(key)
        return key if key in ("pack", "max_heart_rate") else self._exact.apply(key)

    def _bytes(self, data: bytes) -> bytes:
        for secret in self._secrets:
            data = data.replace(secret, bytes(len(secret)))
        return data

    def manifest(self, manifest: Manifest) -> Manifest:
        subjects = {
            new: self._subject(stored)
            for old, stored in manifest.subjects.items()
            if (new := self.names.get(old, old))
        }
        source = manifest.reprocessed_from
        changes = {
            "site": self.text(manifest.site),
            "settings": self.settings(manifest.settings),
            "earlier_settings": [self.settings(each) for each in manifest.earlier_settings],
            "reprocessed_from": source and self.text(source),
            "subjects": dict(sorted(subjects.items())),
        }
        return manifest.model_copy(update=changes)

    def _subject(self, stored: StoredSubject) -> StoredSubject:
        """Its channels keep their order."""
        channels: dict[str, Any] = {}
        for old, channel in stored.channels.items():
            name = self.channel(old)
            while name in channels:
                name += "_"
            texts = {"label": self.text(channel.label), "sent_as": self.channel(channel.sent_as)}
            channels[name] = channel.model_copy(update=texts, deep=True)
        return stored.model_copy(update={"channels": channels})

    def settings(self, settings: Mapping[str, Any]) -> dict[str, Any]:
        cleaned: dict[str, Any] = self._walk(settings, self.text)
        if "pack" in settings:
            packs = [(self.names.get(p["subject"], p["subject"]), p) for p in settings["pack"]]
            cleaned["pack"] = [self._pack(name, pack) for name, pack in packs if name]
        return cleaned

    def _pack(self, name: str, pack: Mapping[str, Any]) -> dict[str, Any]:
        cleaned = {**self._walk(pack, self.text), "subject": name}
        for device in cleaned.get("device", ()) if pack["subject"] in self.names else ():
            device.pop("path", None)  # a file may be named after a person in any spelling
        return cleaned

    def facts(self, facts: Any) -> Any:
        """A link or a cursor."""
        return self._walk(facts, self._exact.apply)

    def _walk(self, value: Any, clean: Any) -> Any:
        if isinstance(value, str):
            return clean(value)
        if isinstance(value, list):
            return [self._walk(item, clean) for item in value]
        if not isinstance(value, Mapping):
            return value
        names = {} if _STRUCTURE & value.keys() else self.names
        return {
            self._exact.apply(new) if names and new == key else new: (
                item if key in _OWN_WORDS else self._walk(item, clean)
            )
            for key, item in value.items()
            if (new := names.get(key, key)) is not None
        }


class _Rules:
    """Patterns and what replaces each (None: itself), in one pass, with the longest tried first."""

    def __init__(self) -> None:
        self._rules: list[tuple[int, str, str | None]] = []
        self._pattern: re.Pattern[str] | None = None

    def add(self, length: int, pattern: str, new: str | None) -> None:
        self._rules.append((length, pattern, new))

    def apply(self, text: str) -> str:
        if self._pattern is None:
            self._rules.sort(key=lambda rule: -rule[0])
            self._pattern = re.compile("|".join(f"({rule[1]})" for rule in self._rules) or "(?!)")
        return self._pattern.sub(lambda m: self._rules[(m.lastindex or 1) - 1][2] or m[0], text)


def _name_pattern(name: str, any_case: bool) -> str:
    """As a word, so that S1 is not found in S10, nor Al in "Alert". A longer name is also found
    inside a word, as in "Annas", if it is spelt exactly."""
    edges = [r"\d" if char.isdigit() else _LETTER for char in (name[0], name[-1])]
    spelt = re.escape(name)
    word = rf"(?<!{edges[0]})(?{'i' if any_case else ''}:{spelt})(?!{edges[1]})"
    if not any_case or len(name) < 4 or name[0].isdigit() or name[-1].isdigit():
        return word
    return f"{word}|{spelt}"


def _address_forms(address: str) -> tuple[str, list[bytes]]:
    """A pattern for it in text, with any separators, and the ways in which a packet may hold it."""
    digits = re.sub(r"[:-]", "", address)
    forms = [text.encode() for text in (address, address.upper(), address.lower())]
    if not re.fullmatch(r"[0-9A-Fa-f]{12}|[0-9A-Fa-f]{32}", digits):
        return rf"(?<!\w){re.escape(address)}(?!\w)", forms
    raw = bytes.fromhex(digits)
    forms += [digits.upper().encode(), digits.lower().encode(), raw, raw[::-1]]
    return r"(?:[:_ -]|%3A)?".join(re.findall("..", digits)), forms


def _mapped(column: pa.ChunkedArray, change: Any) -> pa.ChunkedArray:
    distinct = pc.unique(column)
    changed = pa.array([value and change(value) for value in distinct.to_pylist()], column.type)
    return pc.take(changed, pc.index_in(column, distinct))
