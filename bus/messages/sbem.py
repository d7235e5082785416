"""SBEM, the format of a Movesense's logs. Bytes in, chunks out; no I/O.

After eight bytes of title come chunks of id, length and payload. Those with id 0 describe another
id, as one typed value or as a group of ids. The numbers differ between firmwares, and the names
do not.
"""

import re
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from bus.messages.records import Floats
from bus.plumbing.errors import InputError

MAGIC = b"SBEM"
MICROVOLTS_PER_COUNT = 0.381469726563  # of the ECG that is not in millivolts
_TITLE_BYTES = 8
_ESCAPE = 0xFF  # a wider id or length follows
# Real logs stay far below each of these.
_MAX_CHUNK_BYTES = 1 << 16
_MAX_DESCRIBED_BYTES = 1 << 20
_MAX_MEMBERS = 1 << 13  # met while one group is expanded, which also ends a circle
_MAX_WORK = 1 << 17  # the same, over the whole log

_TYPES = {f"{u}int{8 * n}": f"<{u or 'i'}{n}" for u in ("", "u") for n in (1, 2, 4, 8)}
_TYPES |= {"float32": "<f4", "float64": "<f8", "bool": "<u1"}
_LINE = re.compile(r"^<(PTH|FRM|MOD|GRP)>(.*)", re.MULTILINE)
_FACTOR = re.compile(r"x\*(\d{1,9}(?:\.\d{0,20})?(?:e-?\d)?)f?(?:,|$)")


class SbemError(InputError):
    """Nothing from here on can be read."""


class Field(NamedTuple):
    name: str  # in lower case, such as `arrayacc.x`
    type: str  # as NumPy writes it
    factor: float | None  # to the physical value, if the log states one


@dataclass(frozen=True, eq=False)
class Layout:
    """What the chunks of one id hold."""

    kind: str  # in lower case, such as `measacc`
    fields: tuple[Field, ...]
    starts: tuple[int, ...]  # of each field, and then the size

    def field(self, name: str) -> Field | None:
        return next((field for field in self.fields if field.name == name), None)

    def values(self, name: str, payloads: bytes) -> Floats:
        """Those of that name as they are stored, with a row for each of the joined payloads."""
        rows = np.frombuffer(payloads, np.uint8).reshape(-1, self.starts[-1])
        if not (first := self.field(name)):
            return np.empty((len(rows), 0))
        starts = [at for at, field in zip(self.starts, self.fields, strict=False) if field == first]
        places = np.add.outer(starts, np.arange(np.dtype(first.type).itemsize)).ravel()
        with np.errstate(invalid="ignore"):
            return rows.take(places, axis=1).view(first.type).astype(np.float64)


class Parser:
    """Of one log, from its first byte."""

    def __init__(self) -> None:
        self.skipped = 0  # chunks that have no description, or do not fit theirs
        self._buffer = bytearray()
        self._position = 0  # in the log, of the buffer's first byte
        self._texts: dict[int, str] = {}
        self._described: dict[int, dict[str, str]] = {}
        self._layouts: dict[int, Layout | None] = {}
        self._described_bytes = self._work = 0

    @property
    def is_described(self) -> bool:
        return bool(self._described)

    @property
    def is_cut(self) -> bool:
        """Whether the bytes so far end inside a chunk."""
        return bool(self._buffer)

    def feed(self, data: bytes) -> Iterator[tuple[Layout, bytes]]:
        """The data chunks that these bytes complete. Raises only `SbemError`."""
        buffer, at = self._buffer, 0
        buffer += data
        if not self._position:
            if not MAGIC.startswith(buffer[: len(MAGIC)]):
                raise SbemError("it does not begin with 'SBEM'")
            if len(buffer) < _TITLE_BYTES:
                return
            at = _TITLE_BYTES
        try:
            while chunk := self._chunk(at):
                number, payload, at = chunk
                if not number:
                    self._describe(payload)
                    continue
                if number not in self._layouts:
                    self._layouts[number] = self._layout(number)
                layout = self._layouts[number]
                if not layout or (layout.fields and layout.starts[-1] != len(payload)):
                    self.skipped += 1
                elif layout.fields:
                    yield layout, payload
        finally:
            del buffer[:at]
            self._position += at

    def _chunk(self, start: int) -> tuple[int, bytes, int] | None:
        """Its id, payload and end, if it is all there."""
        buffer, at = self._buffer, start + 1
        try:
            if (number := buffer[start]) == _ESCAPE:
                (number,), at = struct.unpack_from("<H", buffer, at), at + 2
            length, at = buffer[at], at + 1
            if length == _ESCAPE:
                (length,), at = struct.unpack_from("<I", buffer, at), at + 4
        except (IndexError, struct.error):
            return None
        if length > _MAX_CHUNK_BYTES:
            raise SbemError(f"the chunk at byte {self._position + start} claims {length} bytes")
        end = at + length
        return (number, bytes(buffer[at:end]), end) if end <= len(buffer) else None

    def _describe(self, payload: bytes) -> None:
        number = int.from_bytes(payload[:2], "little")
        text = payload[2:].partition(b"\0")[0].decode(errors="replace")
        if text == self._texts.get(number) or not (lines := _LINE.findall(text)):
            return
        self._described_bytes += len(payload)
        if self._described_bytes > _MAX_DESCRIBED_BYTES:
            raise SbemError("its descriptions have no end")
        self._texts[number] = text
        self._described[number] = {tag: value.strip() for tag, value in lines}
        self._layouts.clear()

    def _layout(self, number: int) -> Layout | None:
        """It has no fields if the chunk holds a text, or nothing."""
        kinds, fields, waiting = list[str](), list[Field](), [number]
        work_before = self._work
        while waiting:
            if self._work > _MAX_WORK:
                raise SbemError("its groups have no end")
            lines = self._described.get(waiting.pop())
            if lines is None or self._work - work_before > _MAX_MEMBERS:
                return None
            self._work += 1 + sum(map(len, lines.values())) // 16
            path = lines.get("PTH", "")
            if "GRP" in lines:
                members = [member.strip() for member in lines["GRP"].split(",")]
                waiting += [int(m) if m.isdecimal() and len(m) < 6 else -1 for m in members[::-1]]
            elif path not in ("[", "]") and not path.startswith("+"):  # those take no bytes
                if not (stored_as := _TYPES.get(lines.get("FRM", "").partition(",")[0])):
                    return Layout("", (), (0,))
                words = [word for word in re.split(r"[.+]", path.lower()) if word != "array"]
                factor = _FACTOR.match(lines.get("MOD", ""))
                kinds += words[1:2]
                fields.append(
                    Field(".".join(words[2:]), stored_as, float(factor[1]) if factor else None)
                )
        sizes = (np.dtype(field.type).itemsize for field in fields)
        return Layout("".join(kinds[:1]), tuple(fields), tuple(accumulate(sizes, initial=0)))
