"""Arrays and data frames as a Recording."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, cast

import numpy as np

from breathline.api.arguments import described, name_of, number_of
from bus.messages.records import KINDS, Channel, Floats, Kind
from bus.plumbing.errors import InputError
from bus.plumbing.limits import MAX_CHANNELS, MAX_RATE_HZ
from bus.plumbing.options import did_you_mean
from storage.formats import ReadOptions
from storage.formats.assembly import assemble, reading
from storage.formats.tabular.series import contents_of
from storage.formats.tabular.sheet import sheet_of_arrays
from storage.recording import Recording

_SLOWEST_HZ = 1e-4
_LARGEST = 1e30  # beyond this a value is missing, as in files


def recording_of(signals: Any, rates_hz: Any, subject: str) -> Recording:
    columns = _columns(signals)
    names = [name.lower() for name, _ in columns]
    if not 0 < len(names) <= MAX_CHANNELS or len(set(names)) < len(names):
        raise InputError(f"Give 1 to {MAX_CHANNELS} signals, each under a name of its own.")
    kinds = [_kind(name) for name, _ in columns]
    arrays = [_array(name, values) for name, values in columns]
    if names == ["beat_interval"] and 2 * np.sum(arrays[0] > 0) > len(arrays[0]):
        return _of_intervals(arrays[0], subject)
    channels = [
        Channel(name.lower(), kind, _rate(name, rates_hz))
        for (name, _), kind in zip(columns, kinds, strict=True)
    ]
    return Recording.of_arrays(subject, dict(zip(channels, arrays, strict=True)))


def _columns(signals: Any) -> list[tuple[str, Any]]:
    """Of a mapping, of a table of pandas, Polars or Arrow, or of a structured array."""
    if isinstance(signals, Mapping) or (hasattr(signals, "columns") and hasattr(signals, "items")):
        pairs = list(signals.items())
    else:
        names = getattr(signals, "column_names", None) or getattr(signals, "columns", None)
        names = names or getattr(getattr(signals, "dtype", None), "names", None)
        if names is None:
            return [("ppg", signals)]
        pairs = [(name, signals[name] if list(names).count(name) == 1 else ()) for name in names]
    return [(name_of(name, "signals"), values) for name, values in pairs]


def _kind(name: str) -> Kind:
    plain = name.lower().replace("core_temperature", "temperature", 1)
    kind = next((k for k in KINDS if plain == k or plain.startswith(f"{k}_")), None)
    if kind is None:
        raise InputError(
            f"'{name}' is no channel name ({did_you_mean(name, KINDS)}). Give only the signals, as "
            'in {"ppg": table["value"]}.'
        )
    return cast(Kind, kind)


def _rate(name: str, rates_hz: Any) -> float:
    given = rates_hz.get(name) if isinstance(rates_hz, Mapping) else rates_hz
    if not _SLOWEST_HZ <= (rate_hz := number_of(given)) <= MAX_RATE_HZ:
        raise InputError(
            f"'{name}' needs its samples per second: give rate_hz, up to {MAX_RATE_HZ:g}, "
            f"not {described(given)}."
        )
    return rate_hz


def _array(name: str, values: Any) -> Floats:
    try:
        given: Any = np.ma.asarray(values)
        if given.dtype.kind not in "biufOUS" or not given.ndim:
            raise TypeError
        if given.dtype.kind == "O" and hasattr(values, "isna"):  # pandas has an NA of its own
            given = np.ma.masked_where(np.asarray(values.isna()), given).filled(np.nan)
        array = np.atleast_1d(np.ma.asarray(given, dtype=np.float64).filled(np.nan).squeeze())
    except (TypeError, ValueError, OverflowError):
        raise InputError(
            f"'{name}' is {described(values)}, not an array of numbers. Give one, with NaN for "
            "missing samples."
        ) from None
    if array.ndim != 1:
        raise InputError(
            f"'{name}' has the shape {array.shape}. Give one array a channel, as in "
            '{"ppg": first, "ppg_2": second}.'
        )
    wild = np.abs(array) > _LARGEST
    return np.where(wild, np.nan, array) if wild.any() else array


def _of_intervals(values: Floats, subject: str) -> Recording:
    """Intervals time themselves, as in a file."""
    with reading(where := Path("beat_interval")):
        sheet = sheet_of_arrays([values], ["beat_interval"], [""])
        if not 0.2 < (usual := np.median(values[values > 0])) < 2.6 and not 200 < usual < 2600:
            raise InputError(f"its values are about {usual:g}. Give milliseconds or seconds.")
        [content] = contents_of(sheet, ReadOptions())
        return assemble(content, where, subject, "arrays", ReadOptions(), ())
