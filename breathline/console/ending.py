"""The end of a recording: asked for in a browser, and told to all of them."""

import asyncio
from dataclasses import asdict, dataclass
from typing import Any


@dataclass(frozen=True)
class Outcome:
    archive: str
    complete: bool = False  # every pack had ended
    report: str = ""  # its file, if one was asked for
    problem: str = ""
    found: tuple[str, ...] = ()  # grave alerts in filled spans, for which no alarm sounded


class Ending:
    """Setting `stop` ends the recording, as Ctrl-C does. Devices' memories are read first."""

    def __init__(self, stop: asyncio.Event) -> None:
        self.stop = stop
        self.fetching = False  # the end waits for that, and those packs are still monitored
        self.skips = False  # it is to wait no longer
        self.wants_report = False
        self.outcome: Outcome | None = None
        self.report_html = ""
        self.known = asyncio.Event()  # set with `outcome`

    def state(self) -> dict[str, Any] | None:
        if self.outcome:
            return {"finished": True, **asdict(self.outcome)}
        if self.fetching:
            return {"finished": False, "fetching": True}
        return {"finished": False} if self.stop.is_set() else None
