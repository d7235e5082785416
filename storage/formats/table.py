"""The formats, and how each is known by its content. Adding one is a module and a line here."""

import re
from contextlib import suppress
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING

from bus.errors import InputError
from storage.formats.options import ReadOptions
from storage.text import open_bytes, open_text

if TYPE_CHECKING:
    from storage.formats.content import Content

_HEAD_CHARS = 4096


@dataclass(frozen=True)
class Format:
    """`module` has a function `read(path, options)`. `sign` matches how such a file begins."""

    name: str
    module: str
    sign: bytes | str  # bytes for the file as it is, text for it decoded
    by_folder: bool = False  # whether a folder of such files is one subject

    def read(self, path: Path, options: ReadOptions) -> "list[Content]":
        found: list[Content] = import_module(f"storage.formats.{self.module}").read(path, options)
        return found


_COMMENTS = r"(?:[ \t]*(?:#.*)?\n)*"
_WFDB_RECORD = r"[ \t]*[-\w]+(/\d+)?[ \t]+\d+\b.*\n"
_WFDB_PART = r"[ \t]*(?(1)\S+|\S+\.[a-z]\w+)[ \t]+\d"  # a segment, or else a signal's file
_WFDB = _COMMENTS + _WFDB_RECORD + _COMMENTS + _WFDB_PART
_ACQ = rb"..(\0\0\0[\x1e-\xff]|[\x1e-\xff]\0\0\0)(\0\0..\0[^\0]|..\0\0[^\0]\0)"
_TITLES = r"(.*\n){0,12}?"
_BIOPAC_TEXT = rf"{_TITLES}.*\d[ \xa0]*\S{{0,5}}sec */ *sample.*\n\W*\d+ *channel"
E4_START = r"[\"']?(1\d{9}([.,]\d+)?|1\.\d+[eE]\+0?9|\d{4}-\d\d-\d\d[ T][\d:.]+)"
_E4_RATE = r"\W*\n\W*((1|4|32|64)([.,]0+)?(e\+0+)?|(3\.2|6\.4)0*e\+0?1)\b(?![.,]\d*[1-9])"
_E4 = rf"{_TITLES}{E4_START}((\W+{E4_START}){{2}})?(\W+IBI|{_E4_RATE})"
_TEXT = r"([^\0-\x08]*+[\0-\x08]){0,8}+[^\0-\x08]*+\0*\Z"  # few control characters, if any

# The first that matches is taken.
FORMATS = (
    Format("parquet", "plain.parquet_file", rb"PAR1"),
    Format("edf", "binary.edf", rb"0[ \0]{7}.{176}[ \d]{8}.{60}[ \d]{4}"),
    Format("bdf", "binary.edf", rb"\xffBIOSEMI"),
    Format("biopac", "binary.biopac", _ACQ),
    Format("biopac-text", "device_text.biopac_text", _BIOPAC_TEXT),
    Format("labview", "device_text.labview", rf"{_TITLES}\W*LabVIEW\sMeasurement"),
    Format("opensignals", "device_text.opensignals", rf"{_TITLES}\W*OpenSignals\sText"),
    Format("polar", "device_text.polar", rf"{_TITLES}\W*Phone[\s_]*timestamp", by_folder=True),
    Format("empatica-e4", "device_text.empatica", _E4, by_folder=True),
    Format("wfdb", "binary.wfdb_record", _WFDB),
    Format("text", "plain.delimited", _TEXT),
)

# Files that people try, and what to do instead.
_OTHERS = {
    b"PK\x03\x04": "a spreadsheet or a zip file. Save the sheet as CSV, or unpack the zip",
    b"\xd0\xcf\x11\xe0": "an Excel workbook. Save the sheet as CSV",
    b"MATLAB": "a MATLAB file. Write its signals as CSV, with writetable",
    b"\x89HDF": "an HDF5 file. Export its signals as CSV, Parquet or EDF",
    b"\x93NUMPY": "a NumPy array. Analyse it with the Python API, or save it with numpy.savetxt",
}


def format_of(path: Path, options: ReadOptions) -> Format:
    """Raises InputError for a file that is in none of them."""
    head, text = b"", ""
    with suppress(EOFError), open_bytes(path) as file:
        head = file.read(512)
        with open_text(path, options.encoding) as lines:
            text = lines.read(_HEAD_CHARS).lstrip("\ufeff")
    for sign, remedy in _OTHERS.items():
        if head.startswith(sign):
            raise InputError(f"{path} is {remedy}.")
    for entry in FORMATS:
        if isinstance(entry.sign, bytes):
            if re.match(entry.sign, head, re.DOTALL):
                return entry
        elif re.match(entry.sign, text, re.IGNORECASE):
            return entry
    names = ", ".join(entry.name for entry in FORMATS)
    raise InputError(f"{path} is in none of the known formats ({names}). Export it as one of them.")
