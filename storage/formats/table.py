"""The formats, and how each is known by its content. Adding one is a module and a line here."""

import re
import zipfile
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

from bus.plumbing.errors import InputError
from storage.formats.foreign import XML_ROOT, foreign_format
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
    sign: bytes | str | Callable[[Path], bool]  # bytes for the file as it is, text for it decoded
    by_folder: bool = False  # whether a folder of such files is one subject
    library: str = ""  # what it needs of the `formats` extra

    def read(self, path: Path, options: ReadOptions) -> "list[Content]":
        if self.library and find_spec(self.library) is None:
            raise InputError(
                f"reading {self.name} files needs the formats extra. Install it: pip install "
                "'.[formats]' in Breathline's folder."
            )
        found: list[Content] = import_module(f"storage.formats.{self.module}").read(path, options)
        return found


def _is_workbook(path: Path) -> bool:
    with path.open("rb") as file:
        head = file.read(128)
    if head.startswith(b"PK") and zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as packed:
            return b"spreadsheet" in head or any("xl/workbook" in n for n in packed.namelist())
    return head.startswith(b"\xd0\xcf\x11\xe0")


def _is_bids(path: Path) -> bool:
    from storage.formats.plain.bids import is_described

    return is_described(path)


_COMMENTS = r"(?:[ \t]*(?:#.*)?\n)*"
_WFDB_RECORD = r"[ \t]*[-\w]+(/\d+)?[ \t]+\d+\b.*\n"
_WFDB_PART = r"[ \t]*(?(1)\S+|\S+\.[a-z]\w+)[ \t]+\d"  # a segment, or else a signal's file
_WFDB = _COMMENTS + _WFDB_RECORD + _COMMENTS + _WFDB_PART
_ACQ = rb"..(\0\0\0[\x1e-\xff]|[\x1e-\xff]\0\0\0)(\0\0..\0[^\0]|..\0\0[^\0]\0)"
# Version 4 has no title: a type, two sizes, a flag for complex numbers, and the first name.
_MATLAB = rb"MATLAB 5|[\0\x01\x0a\x14\x1e\x28\x32\x33]\0{3}.{8}\0{4}[\x02-\x40]\0{3}[A-Za-z]\w*\0"
_TITLES = r"(.*\n){0,12}?"
_BIOPAC_TEXT = rf"{_TITLES}.*\d[ \xa0]*\S{{0,5}}sec */ *sample.*\n\W*\d+ *channel"
E4_START = r"[\"']?(1\d{9}([.,]\d+)?|1\.\d+[eE]\+0?9|\d{4}-\d\d-\d\d[ T][\d:.]+)"
_E4_RATE = r"\W*\n\W*((1|4|32|64)([.,]0+)?(e\+0+)?|(3\.2|6\.4)0*e\+0?1)\b(?![.,]\d*[1-9])"
_E4 = rf"{_TITLES}{E4_START}((\W+{E4_START}){{2}})?(\W+IBI|{_E4_RATE})"
_LABCHART = rf"{_TITLES}[ \"]*Interval *={_TITLES}[ \"]*(Channel[ _]?Title|Range *=)"
_EMOTIBIT = rf"{_TITLES}(?=.*EmotiBit[\s_]*Timestamp).*Packet[\s_]*Number"
# The time, number and length, the type tag, and the version and reliability.
_NEXT = r'[ "]*+[,;|\t][ "]*+'
_COUNT = r"\d++(?:[,. '\xa0]\d{3})*(?:\.\d++)?(?:e\W?\d++)?"
_EMOTIBIT_PACKET = (
    rf"\W*+(?:{_COUNT}{_NEXT}){{3}}[a-z][a-z\d%]{_NEXT}\d(?:\.0)?{_NEXT}{_COUNT}{_NEXT}.*\n"
)
_EMOTIBIT_RAW = rf"{_TITLES}(?>{_EMOTIBIT_PACKET}){{3}}"
# Its version, or else a date and a time where they belong; and then the number of signals.
_EDF = rb"(0[ \0]{7}.{176}|[^\n]{168}(\d\d[.:]\d\d[.:]\d\d){2})[^\n]{68}(?=[ \d\0]{4}) *\d"
_TEXT = r"([^\0-\x08]*+[\0-\x08]){0,8}+[^\0-\x08]*+\0*\Z"  # few control characters, if any

# The first that matches is taken.
FORMATS = (
    Format("parquet", "plain.parquet_file", rb"PAR1"),
    Format("bdf", "binary.edf", rb"\xffBIOSEMI"),
    Format("edf", "binary.edf", _EDF),
    Format("xdf", "binary.xdf", rb"XDF:", library="pyxdf"),
    Format("sbem", "binary.movesense_log", rb"SBEM\d{4}"),
    Format("fit", "sport.fit", rb"[\x0c\x0e].{7}\.FIT", library="fitdecode"),
    Format("tcx", "sport.tcx", rf"{XML_ROOT}TrainingCenterDatabase"),
    Format("gpx", "sport.tcx", rf"{XML_ROOT}gpx"),
    Format("matlab", "plain.matlab", rb"MATLAB 7\.3", library="pymatreader"),
    Format("matlab", "plain.matlab", _MATLAB),
    Format("workbook", "plain.workbook", _is_workbook, library="python_calamine"),
    Format("biopac", "binary.biopac", _ACQ),
    Format("biopac-text", "device_text.biopac_text", _BIOPAC_TEXT),
    Format("labview", "device_text.labview", rf"{_TITLES}\W*LabVIEW\sMeasurement"),
    Format("labchart", "device_text.labchart", _LABCHART),
    Format("opensignals", "device_text.opensignals", rf"{_TITLES}\W*OpenSignals\sText"),
    Format("polar", "device_text.polar", rf"{_TITLES}\W*Phone[\s_]*timestamp", by_folder=True),
    Format("polar-hrm", "device_text.polar_hrm", rf'{_TITLES}[ "]*\[Params\]'),
    Format("kubios", "device_text.kubios", rf"{_TITLES}\W*HRV\sANALYSIS\sRESULTS"),
    Format("emotibit", "device_text.emotibit", _EMOTIBIT, by_folder=True),
    Format("emotibit", "device_text.emotibit", _EMOTIBIT_RAW),
    Format("bids", "plain.bids", _is_bids),
    Format("empatica-e4", "device_text.empatica", _E4, by_folder=True),
    Format("wfdb", "binary.wfdb_record", _WFDB),
    Format("wfdb", "binary.wfdb_record", lambda path: path.suffix == ".hea"),
    Format("text", "plain.delimited", _TEXT),
)


def format_of(path: Path, options: ReadOptions) -> Format:
    """Raises InputError for a file that is in none of them."""
    head, text = b"", ""
    with suppress(EOFError), open_bytes(path) as file:
        head = file.read(512)
        with open_text(path, options.encoding) as lines:
            text = lines.read(_HEAD_CHARS).lstrip("\ufeff")

    def fits(sign: bytes | str | Callable[[Path], bool]) -> bool:
        if isinstance(sign, bytes):
            return bool(re.match(sign, head, re.DOTALL))
        return bool(re.match(sign, text, re.IGNORECASE)) if isinstance(sign, str) else sign(path)

    remedy = None if _is_workbook(path) else foreign_format(head, text, path.suffix)
    entry = None if remedy else next((entry for entry in FORMATS if fits(entry.sign)), None)
    if entry:
        return entry
    names = ", ".join(dict.fromkeys(entry.name for entry in FORMATS))
    remedy = remedy or f"in none of the known formats ({names}). Export it as one of them"
    raise InputError(f"{path} is {remedy}.")
