import contextlib

import pytest

from bus.messages.records import NS
from bus.messages.roster import RosterChange
from bus.plumbing.errors import InputError
from gateway.clocks import host_clock
from gateway.delivery.outbox import Outbox
from gateway.packs.pack import PackState
from gateway.packs.roster import Device, Entry, Roster
from gateway.packs.roster_store import Destination, store, take_up

NONIN = {"profile": "nonin", "address": "/dev/a", "data_format": 7}


def entry(*tables):
    return Entry(tuple(Device(slot, table) for slot, table in enumerate(tables)))


def after(roster, action, subject, **fields):
    return roster.after(RosterChange.checked({"action": action, "subject": subject, **fields}, "x"))


def tables(roster):
    return {subject: [d.table for d in e.devices] for subject, e in roster.entries.items()}


def test_a_device_keeps_its_options_and_gives_them_to_its_replacement():
    roster = after(Roster({"Ann": entry(NONIN)}), "remove", "Ann")
    roster = after(roster, "add", "Bo", profile="nonin", address="/dev/a")
    assert tables(roster) == {"Ann": [], "Bo": [NONIN]}
    roster = after(roster, "add", "Bo", profile="nonin", address="/dev/b", replaces="/dev/a")
    assert tables(roster)["Bo"] == [{**NONIN, "address": "/dev/b"}]


def test_a_maximum_heart_rate_stays_with_its_person():
    roster = after(Roster({"Ann": entry(NONIN)}), "set", "Ann", age=40)
    roster = after(after(roster, "move", "Ann", to="Bo"), "move", "Bo", to="Ann")
    assert {subject: e.max_bpm for subject, e in roster.entries.items()} == {"Ann": 180, "Bo": None}


def test_a_pack_that_is_edited_in_the_settings_wins_over_stored_changes():
    settings = {"Ann": entry(NONIN), "Cy": entry({"profile": "simulated"})}
    stored = after(after(Roster(settings), "move", "Ann", to="Bo"), "remove", "Cy").dumped()
    assert tables(Roster(settings).restored(stored)) == {"Ann": [], "Bo": [NONIN], "Cy": []}
    edited = Roster({"Di": entry(NONIN), "Cy": settings["Cy"]}).restored(stored)
    assert tables(edited) == {"Ann": [], "Bo": [], "Cy": [], "Di": [NONIN]}
    assert edited.entries["Bo"].state == "out"


@pytest.mark.parametrize(
    ("action", "subject", "fields", "why"),
    [
        ("move", "An", {"to": "Bo"}, "did you mean 'Ann'"),
        ("move", "Ann", {"to": "Ann"}, "already has a pack"),
        ("move", "Ann", {}, "needs 'to'"),
        ("move", "Film", {"to": "Bo"}, "plays a recording"),
        ("add", "Ann", {"profile": "simulated"}, "already has a pack"),
        ("add", "Bo", {"profile": "simulated", "address": "x"}, "has no address"),
        ("add", "Ann", {"profile": "p", "address": "B", "replaces": "C"}, "does not wear C"),
        ("add", "Bo", {"profile": "Simulated"}, "write 'simulated'"),
        ("add", "Bo", {"profile": "recording", "address": "a.csv"}, "only from the settings"),
        ("remove", "Ann", {"age": 30}, "does not go with"),
        ("set", "Ann", {"age": 300}, "'age' is 300"),
    ],
)
def test_each_refusal_says_why(action, subject, fields, why):
    roster = Roster({"Ann": entry(NONIN), "Film": entry({"profile": "recording", "path": "a"})})
    with pytest.raises(InputError, match=why):
        after(roster, action, subject, **fields)


@pytest.mark.parametrize(
    ("cleanly", "idle_h", "archives", "holds"),
    [
        (False, 0, [Destination("day", False)], True),
        (False, 0, [Destination("other", True)], True),
        (True, 0, [Destination("other", True)], False),
        (True, 9, [Destination("day", False)], True),
        (True, 0, [Destination("slip", True), Destination("day", False)], True),
        (True, 0, [None], True),
        (False, 9, [None], False),
    ],
)
def test_how_long_a_change_holds(tmp_path, cleanly, idle_h, archives, holds):
    settings = {"Ann": entry(NONIN)}
    state = PackState("", 0, 1, ended=cleanly, made_ns=host_clock.now_ns() - idle_h * 3600 * NS)
    with contextlib.closing(Outbox(tmp_path)) as outbox:
        roster = take_up(settings, outbox, [], Destination("day", True))
        store(outbox, after(roster, "move", "Ann", to="Bo"))
        for archive in archives:
            roster = take_up(settings, outbox, [state], archive)
    assert roster.wearer_of("/dev/a") == ("Bo" if holds else "Ann")


def test_a_mounting_stays_with_its_device_through_a_shelf_and_a_restart():
    settings = {"Ann": Entry((Device(0, NONIN, "limb"),))}
    roster = after(Roster(settings), "remove", "Ann")
    roster = after(roster, "add", "Bo", profile="nonin", address="/dev/a")
    roster = after(roster, "add", "Ann", profile="p", address="B")
    assert [roster.entries[name].mounting for name in ("Bo", "Ann")] == ["limb", "default"]
    roster = after(after(roster, "set", "Ann", mounting="+y"), "remove", "Ann")
    roster = Roster(settings).restored(roster.dumped())
    roster = after(roster, "add", "Cy", profile="p", address="B")
    roster = after(roster, "add", "Cy", profile="p", address="C", replaces="B")
    assert [roster.entries[name].worn_as for name in ("Bo", "Cy")] == ["limb", "+y"]
    with pytest.raises(InputError, match="mounting"):
        after(roster, "set", "Cy", mounting="wrist")
