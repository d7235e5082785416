"""The alert for a silent gateway. The graph sees a silent pack, but without its gateway no frames
come at all."""

from collections.abc import Iterable

from bus.records import NS, Event, Row
from gateway.clocks import host_clock
from pipeline.recorder.intake.links import Intake

_SILENT_S = 15.0  # without a word from a pack's gateway
_AWAY_S = 3.0
_SILENT_KEY = "gateway_silent"


class Silences:
    def __init__(self, intake: Intake, stored: Iterable[Row]) -> None:
        self._intake = intake
        self._checked_s = self._listening_s = intake.began_s
        self._silent: dict[str, str] = {}  # the open alert's key, by subject
        for row in stored:
            subject, key = row["subject"], row["key"] or ""
            if key.startswith(_SILENT_KEY) and row["state"] == "raised":
                self._silent[subject] = key
            elif key.startswith(_SILENT_KEY) and row["state"] == "cleared":
                self._silent.pop(subject, None)

    def check(self, now_s: float) -> list[tuple[str, Event]]:
        if now_s - self._checked_s > _AWAY_S:  # this process was not listening
            self._listening_s = now_s
        self._checked_s, events = now_s, []
        for subject, link in self._intake.links.items():
            heard_s = self._intake.tallies[subject].heard_s
            if subject in self._silent:
                if heard_s <= self._intake.began_s or now_s - heard_s > _SILENT_S:
                    continue
                key = self._silent.pop(subject)
                text, state = f"Gateway {link.gateway} is back", "cleared"
            elif link.ended or now_s - max(heard_s, self._listening_s) <= _SILENT_S:
                continue
            else:
                key = self._silent[subject] = f"{_SILENT_KEY}-{host_clock.now_ns() // NS}"
                text, state = f"Pack silent: no word from gateway {link.gateway}", "raised"
            events.append((subject, Event(self._intake.now_ns(subject), "alert", text, key, state)))
        return events
