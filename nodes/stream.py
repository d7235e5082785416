"""Cores as streamz nodes, and the graph of one subject."""

import logging
from collections.abc import Callable, Iterable
from typing import Any

from streamz import Stream

from bus.messages.records import Batch
from nodes import catalog
from nodes.core import Core
from nodes.frame import Frame
from nodes.signals.align import Aligner

log = logging.getLogger("breathline.nodes")

_FAILURE_REPORT_S = 60  # of signal between two reports of one node's failures


class Frames(Stream):  # type: ignore[misc]
    """A streamz stream of frames. Everything that streamz offers works on it too."""

    def node(self, node: str | Callable[[Frame], object], /, **settings: Any) -> "Node":
        """Pass the frames through a node: one named as in the settings, a core, or a function."""
        return Node(self, catalog.core_named(node)(**settings) if isinstance(node, str) else node)

    def rows(self, table: str = "vitals") -> Stream:
        """A stream of one table's rows, each a dictionary."""
        return self.map(lambda frame: frame.rows.get(table, ())).flatten()


class Source(Frames):
    """Where one subject's graph begins: emit batches into it, and frames come out.

    With `asynchronous=True`, `await source.emit(batch)` waits for slow sinks further down.
    """

    def __init__(self, subject: str = "subject", asynchronous: bool | None = None) -> None:
        self._aligner = Aligner(subject)
        super().__init__(stream_name=subject, asynchronous=asynchronous)

    def _emit(self, x: Batch, metadata: Any = None) -> list[Any]:
        emit_frame = super()._emit
        return [wait for frame in self._aligner(x) for wait in emit_frame(frame, metadata)]


class Node(Frames):
    """Runs a core, or any function of a frame, and emits the frame.

    With `contain`, a failure becomes an `error` event and the core starts afresh, so that the
    other nodes' results go on. Without it, the exception reaches whoever called `emit`.
    """

    def __init__(
        self, upstream: Stream, core: Callable[[Frame], object], contain: bool = False
    ) -> None:
        self.core = core
        self._contain = contain
        self._quiet_until_s = 0.0
        self._next_s: float | None = None
        super().__init__(upstream, stream_name=getattr(core, "__name__", type(core).__name__))

    def update(self, x: Frame, who: Any = None, metadata: Any = None) -> Any:
        if self._next_s not in (None, x.start_s) and isinstance(self.core, Core):
            self.core.start()  # frames resume after hours of silence
        self._next_s = x.end_s
        try:
            self.core(x)
        except Exception as error:
            if not self._contain:
                raise
            self._recover(x, error)
        return self._emit(x, metadata)

    def _recover(self, frame: Frame, error: Exception) -> None:
        if frame.end_s >= self._quiet_until_s:
            self._quiet_until_s = frame.end_s + _FAILURE_REPORT_S
            text = f"node {self.name} failed and was restarted: {type(error).__name__}: {error}"
            log.warning("%s at %g s: %s", frame.subject, frame.end_s, text)
            log.debug("The failure in full", exc_info=error)
            frame.add_event(frame.end_s, "error", text)
        if isinstance(self.core, Core):
            self.core.start()
            if column := self.core.status_column:
                for window in frame.windows:
                    window.row.setdefault(column, "error")


class Graph:
    """One subject's chain of nodes: batches in, finished frames out."""

    def __init__(
        self, aligner: Aligner, cores: Iterable[Callable[[Frame], object]], contain: bool = False
    ) -> None:
        self.aligner = aligner
        self._frames = Stream()
        self._tail: Stream = self._frames  # streamz drops a branch that nothing refers to
        for core in cores:
            self._tail = Node(self._tail, core, contain)

    def push(self, batch: Batch) -> Iterable[Frame]:
        """The frames that this batch completes, each computed as it is asked for."""
        for frame in self.aligner(batch):
            self._frames.emit(frame)
            yield frame
