"""MATLAB files that hold vectors or plain matrices, also within structs."""

import re
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import loadmat

from bus.plumbing.errors import InputError
from storage.formats.content import Content
from storage.formats.joining import as_one
from storage.formats.labels import role_of, words_of
from storage.formats.options import ReadOptions
from storage.formats.tabular.series import contents_of
from storage.formats.tabular.sheet import sheet_of_arrays
from storage.formats.tabular.stamps import UNITS_NS, unit_of_time
from storage.text import open_bytes

_SHORTEST = 16  # values in a signal; fewer are settings
_SAMPLING = re.compile(r"\b(fs|sr|sf|srate|sfreq|sampl\w* ?(rate|freq\w*|hz))\b|^rate$")
_RATE = re.compile(rf"{_SAMPLING.pattern}|\b(hz|freq\w*)\b")
_FILTER = re.compile(r"filt|notch|cut|pass|mains|line|stim")
_NAMES = ("labels", "label", "channels", "channel names", "columns", "names", "titles", "header")


def read(path: Path, options: ReadOptions) -> list[Content]:
    variables = dict(_flattened(_stored(path), ""))
    if {"datastart", "dataend"} <= variables.keys():
        raise InputError("it is LabChart's own layout for MATLAB. Export LabChart text instead.")
    rates = _rates(variables)
    groups: dict[tuple[int, float | None], list[tuple[str, str, Any]]] = {}
    for name, value in variables.items():
        for column in _columns(name, value, variables):
            groups.setdefault((len(column[2]), _rate_of(name, rates)), []).append(column)
    if not groups:
        raise InputError(
            "it holds no vectors of samples. If it holds a MATLAB table, which only MATLAB "
            "reads, write that as CSV with writetable."
        )
    parts, left_out = dict[str, Content](), list[str]()
    longest = max(length for length, _ in groups)
    for (length, own_hz), columns in sorted(groups.items(), key=lambda group: -group[0][0]):
        labels, units, values = zip(*columns, strict=True)
        sheet = replace(sheet_of_arrays(values, labels, units), name=path.stem)
        # A rate that names no variable can only be that of the main signals.
        given = options if length == longest else ReadOptions(channels=options.channels)
        try:
            rate_hz = own_hz or (rates.get("") if length == longest else None)
            contents = contents_of(sheet, given, rate_hz)
        except InputError:
            if length == longest:
                raise
            left_out.append(f"Left out, for want of times or a rate: {', '.join(labels)}.")
            continue
        parts.update((labels[0], content) for content in contents)
    whole = next(iter(parts.values())) if len(parts) == 1 else as_one(parts, options)
    return [replace(whole, notes=[*whole.notes, *left_out])]


def _stored(path: Path) -> dict[str, Any]:
    with open_bytes(path) as file, warnings.catch_warnings(action="ignore"):
        if not file.read(16).startswith(b"MATLAB 7.3"):
            file.seek(0)
            return dict(loadmat(file, simplify_cells=True))
        from pymatreader import read_mat

        # The subsystem holds the insides of objects, which only MATLAB can put together.
        return _by_name(read_mat(str(path), ignore_fields=["#subsystem#"]))


def _by_name(struct: Mapping[str, Any]) -> dict[str, Any]:
    """Version 7.3 keeps no order, and columns must have the same numbers each time."""
    return {k: _by_name(v) if isinstance(v, dict) else v for k, v in sorted(struct.items())}


def _flattened(struct: Mapping[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    for name, value in struct.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{name}.")
        elif not name.startswith("__"):
            yield prefix + name, value


def _numbers(value: Any) -> Any:
    array = np.asarray(value if isinstance(value, np.ndarray | int | float | np.number) else "")
    return array if array.dtype.kind in "iuf" else None


def _items(value: Any) -> list[Any]:
    return value if isinstance(value, list) else list(np.ravel(value))


def _is_rate(name: str) -> bool:
    """`ppg_hz` is one, but `notch_freq` and `resp_freq` are not."""
    if _SAMPLING.search(words_of(name)):
        return True
    last = words_of(name.rpartition(".")[2])
    rest = " ".join(_RATE.sub("", last).split())
    own = not rest or (" " not in rest and role_of(rest).startswith(("ppg", "ecg", "acc")))
    return bool(_RATE.search(words_of(name))) and own and not _FILTER.search(words_of(name))


def _rates(variables: Mapping[str, Any]) -> dict[str, float]:
    """By the other words in their names: `ecg` for `fs_ecg`, and nothing for `fs`."""
    rates = {}
    for name, value in variables.items():
        number, words = _numbers(value), words_of(name)
        if number is None or number.size != 1 or not number.item() > 0:
            continue
        if _is_rate(name):
            rates[" ".join(_RATE.sub("", words).split())] = float(number.item())
        elif name == "isi":  # as Biopac's programs write it
            unit = unit_of_time(str(variables.get("isi_units", ""))) or "ms"
            rates[""] = 1e9 / (number.item() * UNITS_NS[unit])
    return {"": next(iter(rates.values()))} | rates if len(rates) == 1 else rates


def _rate_of(name: str, rates: Mapping[str, float]) -> float | None:
    """One that shares a word with the variable, as `param.samplingrate.ecg` does with `ecg.y`."""
    words, role = set(words_of(name).split()), role_of(name)
    shared = {
        rest: len(words & set(rest.split())) + 2 * (role_of(rest) == role != "")
        for rest in rates
        if role_of(rest) or len(rates) > 2
    }
    best = max(shared, key=shared.__getitem__, default="")
    return rates[best] if shared.get(best) else None


def _columns(name: str, value: Any, variables: Mapping[str, Any]) -> list[tuple[str, str, Any]]:
    """A variable's signals, each as its label, its unit and its values."""
    array = _numbers(value)
    if array is None or array.ndim not in (1, 2) or max(array.shape) < _SHORTEST:
        return []
    rows = np.atleast_2d(array)
    rows = rows.T if rows.shape[0] > rows.shape[1] else rows

    def beside(*names: str) -> list[str]:
        for other, texts in variables.items():
            folder, _, last = other.rpartition(".")
            if folder == name.rpartition(".")[0] and words_of(last) in names:
                words = [text.strip() for text in _items(texts) if isinstance(text, str)]
                if len(words) == len(rows):
                    return words
        return []

    own = name if role_of(name) else name.rpartition(".")[2]
    plain = [own] if len(rows) == 1 else [f"{own} {n}" for n in range(1, len(rows) + 1)]
    labels = plain if role_of(name) and len(rows) == 1 else beside(*_NAMES) or plain
    return list(zip(labels, beside("units", "unit") or [""] * len(rows), rows, strict=True))
