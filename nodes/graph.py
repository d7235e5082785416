"""The graph of one subject: its cores in order, each restarted when it has to be."""

import logging
from collections.abc import Callable, Iterable, Sequence

from bus.messages.records import Batch
from nodes.core import Core
from nodes.frame import Frame
from nodes.signals.align import Aligner

log = logging.getLogger("breathline.nodes")

_FAILURE_REPORT_S = 60  # of signal between two reports of one node's failures

Work = Callable[[Frame], object]


class Step:
    """Runs a core, or any function of a frame.

    With `contain`, a failure becomes an `error` event and the core starts afresh, so that the
    other nodes' results go on. Without it, the exception reaches the caller.
    """

    def __init__(self, core: Work, contain: bool = False) -> None:
        self.core = core
        self.name: str = getattr(core, "__name__", type(core).__name__)
        self._contain = contain
        self._quiet_until_s = 0.0
        self._next_s: float | None = None

    def __call__(self, frame: Frame) -> None:
        if self._next_s not in (None, frame.start_s) and isinstance(self.core, Core):
            self.core.start()  # frames resume after hours of silence
        self._next_s = frame.end_s
        try:
            self.core(frame)
        except Exception as error:
            if not self._contain:
                raise
            self._recover(frame, error)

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


Link = Callable[[Sequence[Step]], Work]


def in_turn(steps: Sequence[Step]) -> Work:
    """For files, which are spared the import of streamz: that loads Dask where it is installed."""

    def run(frame: Frame) -> None:
        for step in steps:
            step(frame)

    return run


class Graph:
    """Batches in, finished frames out. `link` hands each frame from step to step."""

    def __init__(
        self, aligner: Aligner, cores: Iterable[Work], contain: bool = False, link: Link = in_turn
    ) -> None:
        self.aligner = aligner
        self._run = link([Step(core, contain) for core in cores])

    def push(self, batch: Batch) -> Iterable[Frame]:
        """The frames that this batch completes, each computed as it is asked for."""
        for frame in self.aligner(batch):
            self._run(frame)
            yield frame
