"""Analysing an array or a file."""

import inspect
import math
import os
import traceback
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import islice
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
from nodes.attendance import AttendedGraph
from nodes.core import Core, WindowCore
from nodes.frame import Frame
from nodes.signals.align import Aligner
from nodes.signals.windows import SlidingWindow
from pipeline.batch.analyze import check_usable
from pipeline.batch.inputs import days_among, find_inputs, open_paths
from pipeline.graph import GraphPlan, preset_nodes
from storage.archive.layout.manifest import is_archive
from storage.archive.layout.schema import event_row, rows_to_table
from storage.formats import ReadOptions
from storage.formats.folders import device_files
from storage.formats.opening import OtherSubjectsError, open_recordings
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

_Labelled = tuple[str | None, Recording]  # with its archive, where there are several
_ORDER = [("subject", "ascending"), ("time", "ascending")]


class Results:
    """The tables of one analysis, with the columns of an archive's."""

    def __init__(self, rows: Mapping[str, Sequence[Row]]) -> None:
        self._rows = {**{table: () for table in TABLES if table != "packets"}, **rows}

    def table(self, name: str = "vitals") -> pa.Table:
        """`vitals`, `heart`, `beats`, `events`, or a table that your own node filled."""
        if text_of(name, "name") not in self._rows:
            raise InputError(f"There is no table '{name}' ({did_you_mean(str(name), self._rows)}).")
        return rows_to_table(name, self._rows[name]).sort_by(_ORDER)

    def to_pandas(self, name: str = "vitals") -> "pd.DataFrame":
        return self.table(name).to_pandas()


def read(
    signals: Signals,
    rate_hz: float | Mapping[str, float] | None = None,
    *,
    use: Sequence[str] = (),
    **options: Any,
) -> Recording:
    """One subject's file or folder, a PPG array, or arrays by name (`ppg`, `acc_x` in g, ...).

    Arrays need `rate_hz`, one for all or one for each; NaN is a missing sample. For a file,
    `options` are those of the `recording` profile, such as `channels={"ppg": "CH1"}`.
    """
    recordings = _recordings(signals, rate_hz, use, options, search=False)
    first, others = next(recordings)[1], [other.subject for _, other in islice(recordings, 8)]
    if others:
        raise InputError(
            f"{described(signals)} holds several subjects ({', '.join([first.subject, *others])}). "
            "Choose one with `subject`, or give join=True if they are one subject's sensors."
        )
    return first


def _recordings(
    signals: Signals, rate_hz: Any, use: Sequence[str], options: dict[str, Any], search: bool
) -> Iterator[_Labelled]:
    """At least one. Without `search`, a device's folder is its subject, whatever else is in it."""
    kinds = words_in(use, "use")
    if (subject := options.pop("subject", None)) is not None:
        subject = name_of(subject, "subject")
    if paths := _paths(signals):
        return _opened(paths, {"rate_hz": rate_hz, "subject": subject, **options}, kinds, search)
    return iter([(None, _in_memory(signals, rate_hz, subject, kinds, options))])


def _in_memory(
    signals: Signals, rate_hz: Any, subject: str | None, kinds: list[str], options: dict[str, Any]
) -> Recording:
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


def _opened(
    paths: list[Path], options: dict[str, Any], use: list[str], search: bool
) -> Iterator[_Labelled]:
    """As the command opens them. A bad file is a warning, unless there is no good one."""
    if isinstance(chosen := options.get("channels"), Mapping):
        options["channels"] = {name: text_of(word, "channels") for name, word in chosen.items()}
    if options.get("time_column") is not None:
        options["time_column"] = text_of(options["time_column"], "time_column")
    if isinstance(options["rate_hz"], bool):
        raise InputError("`rate_hz` is no number. Give the samples per second.")
    checked = ReadOptions.checked(options, "read")
    failures, opened = list[InputError](), False
    [path, *others] = paths
    whole = not others and (
        not path.is_dir() or is_archive(path) or (not search and device_files(path))
    )
    found = [] if whole else find_inputs(paths)
    days = days_among(found)
    items = [(path, each) for each in open_recordings(path, checked, use)] if whole else None
    for source, item in items or open_paths(found, checked, use, days):
        if isinstance(item, InputError):
            failures.append(item)
            continue
        for note in item.notes:
            _warn(f"{item.subject}: {note}")
        opened = True
        yield days.get(source), item
    if opened and checked.subject is not None:
        failures = [failure for failure in failures if not isinstance(failure, OtherSubjectsError)]
    _report(failures, opened)


def _report(failures: Sequence[InputError], others_remain: bool) -> None:
    for failure in failures[not others_remain :]:
        _warn(f"Left out: {failure}")
    if failures and not others_remain:
        raise failures[0]


def _warn(text: str) -> None:
    """At the line of the caller's own code."""
    frames = enumerate(traceback.walk_stack(inspect.currentframe()), 1)
    level = next((n for n, (frame, _) in frames if frame.f_globals is not globals()), 1)
    warnings.warn(text, stacklevel=level)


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
    """Run whatever `read` or the command takes through the graph that a live recording uses.

    Of several files, or a folder or an archive, every subject is analysed. A bad file among good
    ones gives a warning.

    `nodes` replaces the method's list of nodes, and `then` adds to it. Each is a node's name, a
    table with its `type` and parameters, a core or its class, or a function of a frame. A recording
    shorter than one window gives empty tables.
    """
    first = preset_nodes(text_of(method, "method")) if nodes is None else list_of(nodes)
    specs = [*first, *list_of(then)]
    cores, used = _cores(specs), False
    rows: dict[str, list[Row]] = {"events": []}
    failures = []
    for day, recording in _recordings(signals, rate_hz, use, options, search=True):
        try:
            check_usable(recording)
        except InputError as error:
            failures.append(error)
            continue
        if used:  # the next subject starts afresh, also in the caller's own cores
            for core in (spec for spec in specs if isinstance(spec, Core)):
                core.start()
            cores = _cores(specs)
        for table, own in _run(recording, cores).items():
            rows.setdefault(table, []).extend(
                {**row, "archive": day} if day else row for row in own
            )
        used = True
    _report(failures, used)
    return Results(rows)


def _run(recording: Recording, cores: Sequence[Callable[[Frame], object]]) -> dict[str, list[Row]]:
    rows: dict[str, list[Row]] = {"events": []}
    graph = AttendedGraph(Aligner(recording.subject), cores)
    for batch in recording.batches():
        for frame in graph.push(batch):
            for table, new in frame.rows.items():
                rows.setdefault(table, []).extend(new)
        origin_ns = graph.aligner.origin_ns
        rows["events"] += [event_row(recording.subject, e, origin_ns) for e in batch.events]
    for fault in recording.damage():
        _warn(f"{recording.subject} is incomplete: {fault}")
    return rows
