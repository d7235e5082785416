"""The topics under `breathline/v1/<site>/`. docs/reference/topics.md describes each."""

from functools import lru_cache
from typing import Literal

from bus.plumbing.limits import MAX_SUBJECTS
from bus.plumbing.names import escape, unescape

_escaped = lru_cache(maxsize=2 * MAX_SUBJECTS)(escape)
_unescaped = lru_cache(maxsize=2 * MAX_SUBJECTS)(unescape)


class Topics:
    def __init__(self, site: str) -> None:
        self.root = f"breathline/v1/{escape(site)}/"
        self.markers = self.root + "markers"
        self.marked = self.root + "marked"
        self.roster = self.root + "roster"
        self.rostered = self.root + "rostered"

    def of(self, subject: str | None, leaf: str) -> str:
        """A subject's topic, or with None the filter for all subjects."""
        return f"{self.root}{'+' if subject is None else _escaped(subject)}/{leaf}"

    def status_of(self, part: str, name: str | None) -> str:
        """The status topic of a `gateway` or `recorder`, or with None the filter for all."""
        return f"{self.root}{part}/{'+' if name is None else _escaped(name)}/status"

    def of_gateway(self, name: str | None, leaf: Literal["orders", "answers"]) -> str:
        """Roster requests to a gateway, and its answers; with None the filter for all."""
        return f"{self.root}gateway/{'+' if name is None else _escaped(name)}/{leaf}"

    def parse(self, topic: str) -> tuple[str, str]:
        """The name in a topic and what the topic is: its leaf, `gateway` or `recorder`.

        Raises ValueError for a topic that is none of ours.
        """
        match topic.removeprefix(self.root).split("/"):
            case [leaf]:
                return "", leaf
            case [subject, leaf]:
                return _unescaped(subject), leaf
            case ["gateway" | "recorder" as part, name, "status"]:
                return _unescaped(name), part
            case ["gateway", name, "orders" | "answers" as leaf]:
                return _unescaped(name), leaf
        raise ValueError("the topic is not one of Breathline's")
