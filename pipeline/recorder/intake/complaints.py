"""What was refused lately, for the log and the status."""

import logging

log = logging.getLogger("breathline.recorder")

_SAME_S = 60.0
_MAX_SHOWN = 10  # of each sort


class Complaints:
    """A refusal that holds up a pack has room of its own, so that no heap of junk can hide it."""

    def __init__(self) -> None:
        self._logged_s: dict[bool, dict[str, float]] = {True: {}, False: {}}

    def add(self, text: str, now_s: float, holds_up: bool) -> None:
        recent = self._logged_s[holds_up] = self._recent(holds_up, now_s)
        if text not in recent and len(recent) < _MAX_SHOWN:
            log.warning("%s", text)
            recent[text] = now_s

    def _recent(self, holds_up: bool, now_s: float) -> dict[str, float]:
        return {text: at for text, at in self._logged_s[holds_up].items() if now_s - at < _SAME_S}

    def recent(self, now_s: float, holds_up: bool) -> list[str]:
        return list(self._recent(holds_up, now_s))
