"""Analysing an array or a file."""

import inspect
import math
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pyarrow as pa
from numpy.typing import ArrayLike

from breathline.api.arguments import (
    described,
    list_of,
    name_of,
    number_of,
    takes,
    text_of,
    words_in,
)
from breathline.api.arrays import recording_of
from bus.messages.records import Row
from bus.messages.tables import TABLES
from bus.plumbing.errors import InputError
from bus.plumbing.options import did_you_mean
from nodes.core import Core, WindowCore
from nodes.frame import Frame
from nodes.signals.align import Aligner
from nodes.signals.windows import SlidingWindow
from nodes.stream import Graph
from pipeline.batch.analyze import check_usable
from pipeline.batch.inputs import find_inputs
from pipeline.graph import GraphPlan, preset_nodes
from storage.archive.layout.schema import event_row, rows_to_table
from storage.formats import ReadOptions, open_recording
from storage.formats.opening import open_joined
from storage.recording import Recording

if TYPE_CHECKING:
    import pandas as pd

Signals = (
    str
    | PathLike[str]
    | Sequence[str | PathLike[str]]
    | Recording
    | Mapping[str, ArrayLike]
    | ArrayLike
)
NodeSpec = str | Mapping[str, Any] | Callable[[Frame], object] | type[Core[Any]]


class Results:
    """The tables of one analysis, with the columns of an archive's."""

    def __init__(self, rows: Mapping[str, Sequence[Row]]) -> None:
        self._rows = {**{table: () for table in TABLES if table != "packets"}, **rows}

    def table(self, name: str = "vitals") -> pa.Table:
        """`vitals`, `heart`, `beats`, `events`, or a table that your own node filled."""
        if text_of(name, "name") not in self._rows:
            raise InputError(f"There is no table '{name}' ({did_you_mean(str(name), self._rows)}).")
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
    kinds = words_in(use, "use")
    if (subject := options.pop("subject", None)) is not None:
        subject = name_of(subject, "subject")
    if paths := _paths(signals):
        recording = _open(paths, {"rate_hz": rate_hz, "subject": subject, **options}, kinds)
        for note in recording.notes:
            warnings.warn(f"{recording.subject}: {note}", stacklevel=2)
        return recording
    if options:
        name = next(iter(options))
        if name in ReadOptions.model_fields:
            raise InputError(f"'{name}' is for files. Leave it out.")
        known = ["rate_hz", "method", "nodes", "then", "use", "subject"]
        raise InputError(f"'{name}' is no argument ({did_you_mean(name, known)}).")
    if isinstance(signals, Recording):
        return replace(signals, subject=subject or signals.subject).using(kinds)
    if hasattr(signals, "recording"):
        raise InputError("An archive holds several subjects. Give archive.recording(subject).")
    return recording_of(signals, rate_hz, subject or "subject").using(kinds)


def _paths(signals: object) -> list[Path]:
    items: list[Any] = list(signals) if isinstance(signals, list | tuple) else [signals]
    if not all(isinstance(item, str | bytes | PathLike) for item in items):
        return []
    names = [os.fsdecode(item) for item in items]
    if isinstance(signals, list | tuple) and not any(
        math.isnan(number_of(name)) and (Path(name).suffix or os.path.isdir(name))  # noqa: PTH112
        for name in names
    ):
        return []  # samples that were never made numbers
    if not all(names) or any("\0" in name for name in names):
        raise InputError(f"{described(signals)} is no path. Give that of a recording.")
    return list(map(Path, names))


def _open(paths: list[Path], options: dict[str, Any], use: list[str]) -> Recording:
    if isinstance(chosen := options.get("channels"), Mapping):
        options["channels"] = {name: text_of(word, "channels") for name, word in chosen.items()}
    if options.get("time_column") is not None:
        options["time_column"] = text_of(options["time_column"], "time_column")
    if isinstance(options["rate_hz"], bool):
        raise InputError("`rate_hz` is no number. Give the samples per second.")
    checked = ReadOptions.checked(options, "read")
    if len(paths) == 1:
        return open_recording(paths[0], checked, use)
    if not checked.join:
        raise InputError("Give one file at a time, or join=True if they are one subject's sensors.")
    return open_joined(find_inputs(paths), checked, use)


def _cores(specs: Sequence[Any]) -> list[Callable[[Frame], object]]:
    """What runs for each node, whichever way it was given."""
    given: list[Any] = [_made(spec) if isinstance(spec, type) else spec for spec in specs]
    for spec in given:
        if not (isinstance(spec, str | Mapping) or (callable(spec) and takes(spec, 1))):
            raise InputError(
                f"{described(spec)} is no node. Give a node's name, a table with its `type`, a "
                "core, or a plain function of one frame."
            )
    named = [{"type": s} if isinstance(s, str) else s for s in given if not callable(s)]
    if not all(isinstance(key, str) for table in named for key in table):
        raise InputError("A node's parameters need names. Give text as the table's keys.")
    built = iter(GraphPlan.of_nodes(named).cores())
    cores = [spec if callable(spec) else next(built) for spec in given]
    for core in cores:
        if isinstance(core, WindowCore):
            raise InputError(f"{type(core).__name__} works on windows. Put 'window' before it.")
        if isinstance(core, SlidingWindow) or not type(core).__module__.startswith("nodes."):
            break  # a node of the caller's own may cut windows too
    return cores


def _made(kind: type) -> object:
    if not issubclass(kind, Core) or inspect.isabstract(kind) or not takes(kind, 0):
        raise InputError(
            f"{kind.__name__} cannot be made into a node. Give an instance of a subclass of Core "
            "that defines `__call__`, or of WindowCore that defines `measure`."
        )
    return kind()


def analyze(
    signals: Signals,
    rate_hz: float | Mapping[str, float] | None = None,
    *,
    method: str = "ops-ar",
    nodes: NodeSpec | Sequence[NodeSpec] | None = None,
    then: NodeSpec | Sequence[NodeSpec] = (),
    use: Sequence[str] = (),
    **options: Any,
) -> Results:
    """Run whatever `read` takes through the graph that a live recording uses.

    `nodes` replaces the method's list of nodes, and `then` adds to it. Each is a node's name, a
    table with its `type` and parameters, a core or its class, or a function of a frame. A recording
    shorter than one window gives empty tables.
    """
    first = preset_nodes(text_of(method, "method")) if nodes is None else list_of(nodes)
    cores = _cores([*first, *list_of(then)])
    recording = read(signals, rate_hz, use=use, **options)
    check_usable(recording)
    graph = Graph(Aligner(recording.subject), cores)
    rows: dict[str, list[Row]] = {"events": []}
    for batch in recording.batches():
        for frame in graph.push(batch):
            for table, new in frame.rows.items():
                rows.setdefault(table, []).extend(new)
        origin_ns = graph.aligner.origin_ns
        rows["events"] += [event_row(recording.subject, e, origin_ns) for e in batch.events]
    return Results(rows)
