"""Roster changes that wait until the memories of a person's devices have been read."""

import shlex
from collections.abc import Iterable
from typing import cast

from bus.messages.roster import RosterChange
from bus.messages.status import AfterFetch
from bus.plumbing.errors import InputError
from gateway.packs.backfill import Backfill
from gateway.packs.player import Player
from gateway.packs.roster import Device, Roster

_THEN = {
    "remove": "{subject} is signed out once that is done.",
    "move": "The pack goes to {to} once that is done.",
    "add": "It is replaced once that is done.",
}


class Fetch:
    """Begins with those devices that the change takes from its subject; for `fetch`, with all."""

    def __init__(
        self, change: RosterChange, after: Roster, player: Player | None, resumed: bool
    ) -> None:
        """One that is `resumed` had begun before the gateway started, so no link is up yet."""
        self.change, self._player = change, player
        kept = after.entries[change.subject].devices if change.action != "fetch" else ()
        self._going = [(d, b) for d, b in _memories(player) if d not in kept]
        if change.action == "fetch" and not self._going:
            raise InputError(
                f"{change.subject} wears no device with `stored = true`, so there is nothing to "
                "fetch. Set that before a recording."
            )
        for device, backfill in self._going:
            backfill.fetch(last=change.action != "fetch")
            # A device is replaced because it has failed, and its wearer is unmonitored till then.
            if change.skip_fetch or (change.replaces and not (resumed or _is_up(player, device))):
                backfill.skip()
        if player and self._going:
            player.after_fetch = cast(AfterFetch, change.action if change.action in _THEN else "")

    @property
    def is_busy(self) -> bool:
        running = self._player.backfills.values() if self._player else ()
        return any(backfill.is_busy for _, backfill in self._going if backfill in running)

    def waiting_text(self) -> str:
        change, then = self.change, _THEN.get(self.change.action, "")
        if change.action == "remove" and change.address:
            then = "It is taken off once that is done."
        began = f"Fetching what {change.subject}'s devices stored: keep them on."
        return f"{began} {then.format(subject=change.subject, to=change.to)}".strip()

    def outcome(self) -> str:
        return _details(self._going)

    def call_off(self) -> None:
        """The devices stay after all, and must go on recording."""
        for _, backfill in self._going:
            backfill.carry_on()


def check_free(change: RosterChange, deferred: Iterable[RosterChange]) -> None:
    """Raises InputError if the change could get in the way of one that waits."""
    for other in deferred:
        shared = {change.subject, change.to} & {other.subject, other.to} - {None}
        if shared and other.id != change.id and change.action != "set" and other.action != "fetch":
            raise InputError(
                f"{other.subject}'s devices are being read, and a change waits for that. Wait "
                f"too, or end it with `breathline pack skip {shlex.quote(other.subject)}`."
            )


def skip(subject: str, player: Player | None) -> str:
    """Returns what that loses."""
    busy = [(d, b) for d, b in _memories(player) if b.status.state == "fetching"]
    if not busy:
        raise InputError(f"Nothing is being fetched from {subject}, so there is nothing to skip.")
    for _, backfill in busy:
        backfill.skip()
    return f"{subject}, {_details(busy)}"


def _memories(player: Player | None) -> list[tuple[Device, Backfill]]:
    if player is None:
        return []
    return [(d, b) for d in player.plan.entry.devices if (b := player.backfills.get(d.slot))]


def _is_up(player: Player | None, device: Device) -> bool:
    sources = player.pack.sources if player and player.pack else ()
    return any(device.is_at(s.status.address) and s.status.link == "up" for s in sources)


def _details(memories: Iterable[tuple[Device, Backfill]]) -> str:
    return " ".join(f"{d}: {b.status.detail}" for d, b in memories if b.status.detail)
