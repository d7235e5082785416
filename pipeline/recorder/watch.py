"""How viewers follow a running recorder, and what they can ask of it."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol

from bus.messages.markers import Marker
from bus.messages.records import Batch, Row
from bus.messages.roster import RosterAnswer, RosterChange


class Watcher:
    """Override what you need. Calls come on the event loop, so each must return at once.

    What is passed is shared with the recorder: read it, never change it.
    """

    @property
    def wants_samples_at_once(self) -> bool:
        """If no watcher does, samples may take most of a second to become durable."""
        return True

    def on_samples(self, subject: str, batch: Batch) -> None:
        """Samples that have just become durable, or that wait in memory for a full disk."""

    def on_rows(self, subject: str, table: str, rows: Sequence[Row]) -> None:
        """New rows of `vitals`, `heart`, `beats`, `events` or another table, oldest first."""

    def on_notes(self, subject: str, end_s: float, notes: Mapping[str, Any]) -> None:
        """The notes of the newest window, such as `resp_waveform` and `resp_spectrum`."""

    def on_pack_status(self, subject: str, status: Mapping[str, Any]) -> None:
        """The gateway's status message for a pack, as docs/reference/topics.md describes it."""

    def on_recorder_status(self, status: Mapping[str, Any]) -> None:
        """The recorder's own status message, about once a second."""


class Stored(NamedTuple):
    rows: list[Row]
    durable: bool  # if not, they wait in memory until the disk takes them


class Watched(Protocol):
    """The recorder, as a viewer sees it."""

    site: str
    watchers: list[Watcher]

    async def mark(self, marker: Marker) -> Stored:
        """Archive a marker. A repeat adds nothing."""

    async def acknowledge(self, subject: str, key: str) -> None:
        """Archive that the operator has seen the alert with this key."""

    async def history(self, table: str, limit: int) -> list[Row]:
        """The latest rows stored before this recorder started, at most `limit` a subject."""

    def roster(self, scan: bool = False) -> dict[str, Any]:
        """Who wears what, and what is nearby, as docs/reference/topics.md describes it.

        With `scan`, the gateways look for devices during the next half minute.
        """

    async def change_roster(self, change: RosterChange) -> RosterAnswer:
        """Returns once the change is durable, or is `pending`: then repeat it for the last word.
        Raises InputError if it is refused, and BreathlineError if its gateway does not answer."""

    def metrics(self) -> str:
        """The status in Prometheus's text format."""
