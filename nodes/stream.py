"""Cores as streamz nodes."""

from collections.abc import Callable, Sequence
from typing import Any

from streamz import Stream

from bus.messages.records import Batch
from nodes import catalog
from nodes.frame import Frame
from nodes.graph import Step
from nodes.signals.align import Aligner


class Frames(Stream):  # type: ignore[misc]
    """A streamz stream of frames. Everything that streamz offers works on it too."""

    def node(self, node: str | Callable[[Frame], object], /, **settings: Any) -> "Node":
        """Pass the frames through a node: one named as in the settings, a core, or a function."""
        core = catalog.core_named(node)(**settings) if isinstance(node, str) else node
        return Node(self, Step(core))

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
    """Runs a step, and emits the frame."""

    def __init__(self, upstream: Stream, step: Step) -> None:
        self.core, self._step = step.core, step
        super().__init__(upstream, stream_name=step.name)

    def update(self, x: Frame, who: Any = None, metadata: Any = None) -> Any:
        self._step(x)
        return self._emit(x, metadata)


class Streamed:
    """A graph's steps as a chain of stream nodes."""

    def __init__(self, steps: Sequence[Step]) -> None:
        self._frames = Stream()
        self._tail: Stream = self._frames  # streamz drops a branch that nothing refers to
        for step in steps:
            self._tail = Node(self._tail, step)

    def __call__(self, frame: Frame) -> None:
        self._frames.emit(frame)
