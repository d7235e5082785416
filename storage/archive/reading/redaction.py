"""Taking people's names, and their devices' addresses, out of what an archive holds."""

import re
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from bus.messages.records import DEVICE, KINDS, Row
from bus.messages.tables import FILL, SHOWN, TABLES
from bus.plumbing.limits import MAX_TEXT_CHARS
from bus.plumbing.names import name_key
from storage.archive.bookkeeping.losses import CAUSES
from storage.archive.layout.manifest import Manifest, StoredSubject
from storage.archive.reading.mentions import Rules, maybe_named

SOMEONE = "(someone else)"

_ADDRESS = re.compile(
    r"\b[0-9A-F]{2}(?::[0-9A-F]{2}){5}\b|\b[0-9A-F]{8}(?:-[0-9A-F]{4}){3}-[0-9A-F]{12}\b"
    r"|/dev/[^\s,]*[^\s,.]|\bCOM\d+\b",
    re.IGNORECASE,
)
_FREE_COLUMNS = ("text", "device", "error")  # the other fixed ones hold our own words
_OWN_WORDS = ("type", "profile", "kinds", "measure", "method", "table", "severity", "mounting")
_STRUCTURE = {"type", "profile", "subject", "graph", "node", "url"}  # no table by subject has these
_BY_PERSON = ("groups", "maxima")  # tables of the settings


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

    The `kept` names stay whole, even where a hidden one is a part of them. `phrases` are replaced
    before any name. `changes` gathers each text in which a name or a phrase was replaced, and
    `doubts` each that may still name one of the hidden.
    """

    def __init__(
        self,
        names: Mapping[str, str | None],
        kept: Collection[str] = (),
        addresses: Iterable[str] = (),
        phrases: Mapping[str, str] | None = None,
    ) -> None:
        self.names = dict(names)
        self.changes: dict[str, str] = {}
        self.doubts: dict[str, list[str]] = {}
        self._searched = set(CAUSES)  # the texts that need not be searched for doubts again
        self._secrets = [name.encode() for name in names if len(name) > 2]
        self._exact, self._loose, self._devices = Rules(), Rules(), Rules()
        for old, phrase in (phrases or {}).items():
            for rules in (self._exact, self._loose):
                rules.add(MAX_TEXT_CHARS + len(old), re.escape(old), phrase)
        numbers: dict[str, int] = {}
        for address in addresses:
            pattern, forms = _address_forms(address)
            label = f"device-{numbers.setdefault(pattern.lower(), len(numbers) + 1)}"
            self._secrets += forms
            for rules in (self._exact, self._loose, self._devices):
                rules.add(len(address), f"(?i:{pattern})", label)
        stand_ins = {old: new or SOMEONE for old, new in names.items()}
        for name, new in (dict.fromkeys(sorted(kept)) | stand_ins).items():
            self._exact.add_name(name, new, loosely=False)
            self._loose.add_name(name, new, loosely=True)

    def text(self, text: str) -> str:
        """What a person may have typed."""
        new = self._worded(text)
        if text not in self._searched:
            self._searched.add(text)
            if named := maybe_named(self._loose.rest_of(text), self.names):
                self.doubts[new] = named
        return new

    def _worded(self, text: str) -> str:
        """Our own sentences, which name people only in full."""
        new = text if text in CAUSES else self._loose.apply(text)
        if new != text and text not in self.names and new != self._devices.apply(text):
            self.changes[text] = new
        return new

    def channel(self, name: str) -> str:
        """Only a file's own columns are named by people."""
        return name if name.startswith((*KINDS, "core_")) else self.text(name)

    def table(self, name: str, table: pa.Table) -> pa.Table:
        gone = pa.array([old for old, new in self.names.items() if new is None], pa.string())
        table = table.filter(pc.invert(pc.is_in(table["subject"], gone)))
        fixed = TABLES.get(name := name.removeprefix(SHOWN), {})
        for at, field in enumerate(table.schema):
            if field.name == "subject":
                column = _mapped(table[at], lambda subject: self.names.get(subject, subject))
            elif (name, field.name) == ("events", "key"):
                pairs = zip(table["kind"].to_pylist(), table[at].to_pylist(), strict=True)
                column = pa.array([key and self._key(kind, key) for kind, key in pairs], field.type)
            elif (name, field.name) == ("events", "text"):
                typed = pc.unique(table.filter(pc.equal(table["kind"], "marker"))[at])
                new = {text: self.text(text) for text in typed.to_pylist() if text}
                column = _mapped(
                    table[at], lambda text, new=new: new.get(text) or self._worded(text)
                )
            elif field.type == pa.binary():
                column = _mapped(table[at], self._bytes)
            elif field.type == pa.string() and (
                field.name in _FREE_COLUMNS or field.name not in fixed
            ):
                column = _mapped(table[at], self._worded if field.name in fixed else self.text)
            elif (name, field.name) == ("packets", "source"):
                column = _mapped(table[at], self._exact.apply)
            else:
                continue
            table = table.set_column(at, field, column)
        return table

    def _key(self, kind: str, key: str) -> str:
        if kind in ("gap", FILL):
            return self.channel(key)
        if kind == "marker":  # `mark --id` takes any text
            return self._worded(key)
        return (
            key if kind == DEVICE or key in ("pack", "max_heart_rate") else self._exact.apply(key)
        )

    def _bytes(self, data: bytes) -> bytes:
        for secret in self._secrets:
            data = data.replace(secret, bytes(len(secret)))
        return data

    def manifest(self, manifest: Manifest) -> Manifest:
        subjects = {
            new: self.subject(stored)
            for old, stored in manifest.subjects.items()
            if (new := self.names.get(old, old))
        }
        source = manifest.reprocessed_from
        here = {*manifest.subjects, *(str(pack.get("subject")) for pack in _packs(manifest))}
        every = manifest.settings, *manifest.earlier_settings
        settings, *earlier = (self.settings(each, here) for each in every)
        changes = {
            "site": self.text(manifest.site),
            "settings": settings,
            "earlier_settings": earlier,
            "reprocessed_from": source and self.text(source),
            "subjects": dict(sorted(subjects.items())),
        }
        return manifest.model_copy(update=changes)

    def subject(self, stored: StoredSubject) -> StoredSubject:
        """Its channels keep their order."""
        channels: dict[str, Any] = {}
        for old, channel in stored.channels.items():
            name = self.channel(old)
            while name in channels:
                name += "_"
            texts = {"label": self.text(channel.label), "sent_as": self.channel(channel.sent_as)}
            channels[name] = channel.model_copy(update=texts, deep=True)
        return stored.model_copy(update={"channels": channels})

    def settings(self, settings: Mapping[str, Any], here: Collection[str] = ()) -> dict[str, Any]:
        """Where any name goes, so do the listed people who were not `here`: no flag names them."""
        staying = {name_key(new) for old in here if (new := self.names.get(old, old))}
        apart = ("pack", *_BY_PERSON)
        cleaned: dict[str, Any] = {
            key: value if key in apart else self._walk(value, self._worded)
            for key, value in settings.items()
        }
        for key in (key for key in _BY_PERSON if key in settings):
            # Of two that become one, the one who keeps their name has the last word.
            pairs = sorted(settings[key].items(), key=lambda pair: pair[0] not in self.names)
            cleaned[key] = {
                new: self._walk(value, self.text)
                for old, value in pairs
                if (new := self.names.get(old, old))
                and (name_key(new) in staying or not self.names)
            }
            cleaned[key] = dict(sorted(cleaned[key].items()))  # the list's order would betray them
        if "pack" in settings:
            packs = [(self.names.get(p["subject"], p["subject"]), p) for p in settings["pack"]]
            cleaned["pack"] = [self._pack(name, pack) for name, pack in packs if name]
            if any(self.names.values()):
                cleaned["pack"].sort(key=lambda pack: pack["subject"])
        return cleaned

    def _pack(self, name: str, pack: Mapping[str, Any]) -> dict[str, Any]:
        cleaned = {**self._walk(pack, self._worded), "subject": name}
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
