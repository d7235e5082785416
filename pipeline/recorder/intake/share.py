"""Which subjects one of several recorders takes."""

import zlib
from typing import NamedTuple, Self

from bus.plumbing.errors import InputError
from storage.archive.writing.target import SOLE_WRITER


class Share(NamedTuple):
    """Recorder `number` of `count` takes the subjects whose name's CRC-32 falls to it."""

    number: int = 1
    of: int = 1

    @classmethod
    def parse(cls, text: str) -> Self:
        number, _, of = text.partition("/")
        if not (number.isdecimal() and of.isdecimal() and 1 <= int(number) <= int(of)):
            raise InputError(f"--share is '{text}'. Give K/N, such as 2/4, with K from 1 to N.")
        return cls(int(number), int(of))

    @property
    def writer(self) -> str:
        return SOLE_WRITER if self.of == 1 else f"{self.number}of{self.of}"

    def takes(self, subject: str) -> bool:
        return zlib.crc32(subject.encode()) % self.of == self.number - 1
