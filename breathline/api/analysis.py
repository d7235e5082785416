"""Analysing an array or a file."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pyarrow as pa
from numpy.typing import ArrayLike

from bus.errors import InputError
from bus.limits import MAX_RATE_HZ
from bus.options import did_you_mean
from bus.records import KINDS, Channel, Kind, Row
from bus.tables import TABLES
from nodes.align import Aligner
from nodes.frame import Frame
from nodes.stream import Graph
from pipeline.batch.analyze import check_usable
from pipeline.graph import GraphPlan, preset_nodes
from storage.archive.schema import event_row, rows_to_table
from storage.formats import ReadOptions, open_recording
from storage.recording import Recording

if TYPE_CHECKING:
    import pandas as pd

Signals = str | PathLike[str] | Recording | Mapping[str, ArrayLike] | ArrayLike
NodeSpec = str | Mapping[str, Any] | Callable[[Frame], object]


class Results:
    """The tables of one analysis, with the columns of an archive's."""

    def __init__(self, rows: Mapping[str, Sequence[Row]]) -> None:
        self._rows = {**{table: () for table in TABLES if table != "packets"}, **rows}

    def table(self, name: str = "vitals") -> pa.Table:
        """`vitals`, `heart`, `beats`, `events`, or a table that your own node filled."""
        if name not in self._rows:
            raise InputError(f"There is no table '{name}' ({did_you_mean(name, self._rows)}).")
        return rows_to_table(name, self._rows[name]).sort_by("time")

    def to_pandas(self, name: str = "vitals") -> "pd.DataFrame":
        return self.table(name).to_pandas()


def read(
    signals: Signals,
    rate_hz: float | Mapping[str, float] | None = None,
    *,
    use: Sequence[str] = (),
    **options: Any,
) -> Recording:
    """A file, a PPG array, or arrays by channel name (`ppg`, `ecg`, `acc_x` in g, ...).

    Arrays need `rate_hz`, one for all or one for each; NaN is a missing sample. For a file,
    `options` are those of the `recording` profile, such as `channels={"ppg": "CH1"}`.
    """
    use = use.replace(",", " ").split() if isinstance(use, str) else use
    if isinstance(signals, str | PathLike):
        checked = ReadOptions.checked({"rate_hz": rate_hz, **options}, "read")
        recording = open_recording(Path(signals), checked, use)
        for note in recording.notes:
            warnings.warn(f"{recording.subject}: {note}", stacklevel=2)
        return recording
    subject = options.pop("subject", "subject")
    if options:
        raise InputError(f"'{next(iter(options))}' is for files. Leave it out.")
    if isinstance(signals, Recording):
        return signals.using(use)
    named = dict(cast(Any, signals).items()) if _has_columns(signals) else {"ppg": signals}
    arrays = dict(_channel(str(name), values, rate_hz) for name, values in named.items())
    return Recording.of_arrays(subject, arrays).using(use)


def _has_columns(signals: object) -> bool:
    return isinstance(signals, Mapping) or hasattr(signals, "columns")


def _channel(
    name: str, values: Any, rates_hz: float | Mapping[str, float] | None
) -> tuple[Channel, Any]:
    kind = next((k for k in KINDS if name.lower() == k or name.lower().startswith(f"{k}_")), None)
    if kind is None:
        raise InputError(f"'{name}' is no channel name ({did_you_mean(name, KINDS)}).")
    rate_hz = rates_hz.get(name) if isinstance(rates_hz, Mapping) else rates_hz
    if rate_hz is None or not 0 < rate_hz <= MAX_RATE_HZ:
        raise InputError(f"'{name}' needs its samples per second: give rate_hz, up to 20000.")
    try:
        array = np.atleast_1d(np.ma.asarray(values, dtype=np.float64).filled(np.nan).squeeze())
    except (TypeError, ValueError):
        raise InputError(
            f"'{name}' is not an array of numbers. Use NaN for missing ones."
        ) from None
    if array.ndim != 1:
        raise InputError(
            f"'{name}' has the shape {array.shape}. Give one array a channel, as in "
            '{"ppg": first, "ppg_2": second}.'
        )
    return Channel(name.lower(), cast(Kind, kind), float(rate_hz)), array


def analyze(
    signals: Signals,
    rate_hz: float | Mapping[str, float] | None = None,
    *,
    method: str = "ops-ar",
    nodes: Sequence[NodeSpec] | None = None,
    then: Sequence[NodeSpec] = (),
    use: Sequence[str] = (),
    **options: Any,
) -> Results:
    """Run whatever `read` takes through the graph that a live recording uses.

    `nodes` replaces the method's list of nodes, and `then` adds to it. Each is a node's name, a
    table with its `type` and parameters, a new core, or a function of a frame. A recording shorter
    than one window gives empty tables.
    """
    recording = read(signals, rate_hz, use=use, **options)
    check_usable(recording)
    specs = [*(preset_nodes(method) if nodes is None else nodes), *then]
    named = [{"type": s} if isinstance(s, str) else s for s in specs if not callable(s)]
    cores = iter(GraphPlan.of_nodes(named).cores())
    graph = Graph(Aligner(recording.subject), [s if callable(s) else next(cores) for s in specs])
    rows: dict[str, list[Row]] = {"events": []}
    for batch in recording.batches():
        for frame in graph.push(batch):
            for table, new in frame.rows.items():
                rows.setdefault(table, []).extend(new)
        origin_ns = graph.aligner.origin_ns
        rows["events"] += [event_row(recording.subject, e, origin_ns) for e in batch.events]
    return Results(rows)
