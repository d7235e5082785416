"""What `breathline pack` shows on stderr while its change waits for a fetch."""

import shlex
import time

from rich.console import Console
from rich.live import Live
from rich.text import Text

from breathline.cli.output.fetch_lines import progress_lines
from bus.messages.roster import RosterAnswer

_LOG_EVERY_S = 10.0  # where stderr is a pipe, each report is a line of its own
_AWAY = "No word from the gateway or recorder. Keep the devices on: it goes on once they are back."


class WaitingLines:
    def __init__(self, subject: str) -> None:
        self.has_waited = False
        self.how_to_skip = f"`breathline pack skip {shlex.quote(subject)}`"
        self._console = Console(stderr=True, highlight=False)
        self._live = Live(console=self._console, auto_refresh=False, transient=True)
        self._said, self._due_s = "", 0.0

    def close(self) -> None:
        self._live.stop()

    def show(self, answer: RosterAnswer | None) -> None:
        if answer and answer.text != self._said:  # as when a grave alert has come
            self._say(answer.text)
            self._said = answer.text
        if not self.has_waited:
            self._say(f"To skip that, and leave the gaps unfilled: {self.how_to_skip}.")
            self.has_waited = True
        wearers = (answer.roster or {}).get("wearers", ()) if answer else ()
        lines = [line for w in wearers for line in progress_lines(w["subject"], w)]
        text = "\n".join(lines) if answer else _AWAY
        if self._console.is_interactive:
            self._live.start()
            self._live.update(Text(text), refresh=True)
        elif text and time.monotonic() >= self._due_s:
            self._due_s = time.monotonic() + _LOG_EVERY_S
            self._say(text)

    def _say(self, text: str) -> None:
        self._console.print(Text(text), soft_wrap=True)
