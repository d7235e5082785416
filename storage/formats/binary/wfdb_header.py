"""A WFDB header. The wfdb package refuses a whole record for a fault in a name or a date."""

import re
from pathlib import Path, PureWindowsPath
from types import SimpleNamespace
from typing import Any

from wfdb.io._signal import BYTES_PER_SAMPLE
from wfdb.io.header import rx_signal

from bus.plumbing.errors import InputError
from storage.formats.labels import in_ascii
from storage.formats.tabular.stamps import moment_ns
from storage.text import read_text

_RECORD = re.compile(
    r"(?P<name>\S+?)(?:/(?P<segments>\d+))?\s+(?P<signals>\d+)"
    r"(?:\s+(?P<rate>\d*[.,]?\d+\.?(?:e[-+]?\d+)?)(?:[/(]\S*)?(?:\s+(?P<length>\d++))?)?"
    r"(?:\s+(?P<start>.*))?"
)
_STANDARD_START = re.compile(r"([\d:.]*)(?:\s+(\d\d?/\d\d?/\d{4}))?")
_STORED = re.compile(r"(\d++)(?!\S*\d{13})")  # the format, then samples a frame, skew and offset
_DEFAULT_HZ, _DEFAULT_GAIN = 250.0, 200.0
_POSSIBLE_HZ = (1e-4, 1e7)
_NAME_BYTES = 255


def read_header(path: Path, notes: list[str]) -> Any:
    """With the fields of wfdb's own header, and `start_ns` and `segments` (names and lengths)."""
    every = [line.strip() for line in read_text(path).splitlines() if line.strip()]
    first, *lines = [line for line in every if line[0] != "#"] or [""]
    record = _RECORD.fullmatch(first)
    if record is None or (record["start"] and not record["rate"]) or re.search(r"\s\d{19}", first):
        raise InputError(
            f"its record line, '{first[:80]}', should give a name, the number of signals, the rate "
            "and the length, as in 'walk 2 250 15000'. Mend it."
        )
    if not re.fullmatch(r"[-\w]+", name := record["name"]):
        notes.append(f"The record's name, '{name}', is not as WFDB has it, and is passed over.")
    if record["length"] and not int(record["length"]) and lines:
        notes.append("The header gives a length of 0, so the signal file's is taken.")
    header = SimpleNamespace(
        fs=float((record["rate"] or "0").replace(",", ".")) or _DEFAULT_HZ,
        sig_len=int(record["length"] or 0),
        n_sig=int(record["signals"]),
        start_ns=_start_ns(record["start"] or "", notes),
        comments=[line.strip(" \t#") for line in every if line[0] == "#"],
        segments=None,
    )
    if not _POSSIBLE_HZ[0] <= header.fs <= _POSSIBLE_HZ[1]:
        raise InputError(f"{header.fs:g} Hz cannot be its rate. Mend its record line.")
    if record["segments"]:
        if not all(re.fullmatch(r"\S+\s+\d+", line) for line in lines):
            raise InputError("each of its segments should have a name and a length. Mend that.")
        header.segments = [(line.split()[0], int(line.split()[1])) for line in lines]
    elif header.n_sig:
        vars(header).update(_signal_fields(lines, header.n_sig))
    return header


def _start_ns(text: str, notes: list[str]) -> int | None:
    standard = _STANDARD_START.fullmatch(text)
    if standard and not standard[2]:
        return None
    if standard:  # the hours, and the minutes too, may be left out
        clock = ":".join(part.zfill(2) for part in ["0", "0", *standard[1].split(":")][-3:])
        if (start_ns := moment_ns(f"{standard[2]} {clock}")) is not None:
            return start_ns
    start_ns = None if standard else moment_ns(text)
    fate = "is passed over" if start_ns is None else "is read all the same"
    notes.append(f"The header's start, '{text[:40]}', is not as WFDB has it, and {fate}.")
    return start_ns


def _signal_fields(lines: list[str], count: int) -> dict[str, list[Any]]:
    if len(lines) < count:
        raise InputError(f"its header has {count} signals, but describes {len(lines)}. Mend it.")
    signals = []
    for line in lines[:count]:
        name, rest = [*line.split(maxsplit=1), ""][:2]
        name = PureWindowsPath(name).name  # it lies beside the header, wherever it once did
        stored = _STORED.match(rest)
        if not (stored and stored[1] in BYTES_PER_SAMPLE and 0 < len(name.encode()) <= _NAME_BYTES):
            raise InputError(f"its signal line, '{line[:80]}', gives no file and format. Mend it.")
        try:
            signals.append({**_fields_of(in_ascii(rest)), "file_name": name})
        except ValueError as error:
            raise InputError(
                f"a signal line has a field that is no number ({error}). Mend it."
            ) from None
    return {field: [signal[field] for signal in signals] for field in signals[0]}


def _fields_of(line: str) -> dict[str, Any]:
    """By wfdb's own pattern. Its parser asks pandas for each default, at a millisecond a line."""
    given = rx_signal.match(f"signals.dat {line}")
    numbers = {
        field: int(given[field]) if given[field] else None
        for field in ("skew", "byte_offset", "adc_zero", "init_value", "checksum")
    }
    return numbers | {
        "fmt": given["fmt"],
        "samps_per_frame": int(given["samps_per_frame"] or 1),
        "adc_gain": float(given["adc_gain"] or 0) or _DEFAULT_GAIN,
        "baseline": int(given["baseline"] or given["adc_zero"] or 0),
        "units": given["units"] or "mV",
        "sig_name": given["sig_name"] or None,
    }
