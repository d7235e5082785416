"""The roster in the outbox, and how long its changes hold."""

import json
import logging
from collections.abc import Collection, Mapping
from typing import NamedTuple

from gateway.clocks import host_clock
from gateway.delivery.backlog import ANOTHER_DAY_NS
from gateway.delivery.outbox import Outbox
from gateway.packs.pack import PackState
from gateway.packs.roster import Entry, Roster

log = logging.getLogger("breathline.gateway")

_ROSTER, _ARCHIVE, _EARLIER = "roster", "archive", "earlier roster"  # the outbox's facts


class Destination(NamedTuple):
    """The archive of a recorder in the gateway's own process."""

    place: str
    new: bool

    def begins_afresh(self, states: Collection[PackState]) -> bool:
        """After a kill, trainees still wear what they wore, whichever archive comes next."""
        return self.new and all(state.ended for state in states)


def store(outbox: Outbox, roster: Roster) -> None:
    outbox.set_facts({_ROSTER: roster.dumped()})


def take_up(
    settings: Mapping[str, Entry],
    outbox: Outbox,
    states: Collection[PackState],
    archive: Destination | None,
) -> Roster:
    """Changes hold through any restart, and end with their archive or their day. The last roster
    that ended is kept, for when its archive is resumed after all."""
    stored, stored_for = outbox.fact(_ROSTER), outbox.fact(_ARCHIVE)
    earlier_for, earlier = json.loads(outbox.fact(_EARLIER) or '["", ""]')
    going_on = archive.place if archive and not archive.new else None
    now_ns = host_clock.now_ns()
    idle_ns = now_ns - max((state.made_ns for state in states), default=now_ns)
    over = idle_ns > ANOTHER_DAY_NS or (archive and archive.begins_afresh(states))
    facts = {_ARCHIVE: archive.place if archive else ""}
    if going_on != stored_for and (over or going_on == earlier_for):
        if stored:
            facts[_EARLIER] = json.dumps([stored_for, stored])
            log.info("The last recording's changes to the roster no longer hold.")
        stored = facts[_ROSTER] = earlier if going_on == earlier_for else ""
    if len(facts) > 1 or facts[_ARCHIVE] != stored_for:
        outbox.set_facts(facts)
    roster = Roster(settings).restored(stored) if stored else Roster(settings)
    if worn := {s: ", ".join(map(str, entry.devices)) for s, entry in roster.changed.items()}:
        listed = "; ".join(f"{s}: {devices or 'signed out'}" for s, devices in worn.items())
        log.info("The roster goes on as it was changed (%s).", listed)
    return roster
