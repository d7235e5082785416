"""The roster from the recorder to its gateways and into the archive."""

import asyncio
import contextlib
import json
from dataclasses import replace
from unittest.mock import Mock

import pytest

from breathline.cli.commands import mark, pack
from bus.messages.markers import Marker
from bus.messages.roster import RosterChange
from bus.plumbing.errors import BreathlineError, InputError
from gateway.delivery.outbox import Outbox
from gateway.packs import orders
from gateway.packs.roster import Roster
from gateway.packs.roster_store import Destination, store
from pipeline.recorder import roster
from pipeline.recorder.clients.roster import RosterClient
from pipeline.recorder.events import silences
from pipeline.recorder.intake.share import Share
from pipeline.recorder.status import roll
from tests.support.processes import Relay
from tests.support.station import (
    ROOT,
    Shelf,
    events_of,
    listening,
    on,
    recorder_at,
    recording,
    samples_of,
    until,
    worn_gateway,
)


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(orders, "_FIND_S", 0.1)


async def change(recorder, action, subject, **fields):
    profile = {"profile": "p"} if action == "add" else {}
    asked = RosterChange(action=action, subject=subject, **profile, **fields)
    return (await recorder.change_roster(asked)).text


async def flowing(shelf):
    sent = len(shelf.sent)
    await until(lambda: len(shelf.sent) > sent + 20)


def values(root, *subjects):
    blocks = [block for subject in subjects for block in samples_of(root, subject).values()]
    return sorted(value for block in blocks for value in block.values)


def told(root):
    return [(r["subject"], r["state"] or r["value"]) for r in events_of(root, "roster")]


def worn(recorder):
    wearers = recorder.roster()["wearers"]
    return {w["subject"]: [d["address"] for d in w["devices"]] for w in wearers}


async def test_a_day_of_changes_keeps_each_sample_under_its_own_person(tmp_path):
    shelf, root = Shelf(["A:1", "A:2", "A:3"], Bo=["B:1"]), tmp_path / "archive"
    async with (
        recording(tmp_path) as (recorder, client, _),
        worn_gateway(tmp_path, client.address, shelf),
    ):
        await change(recorder, "add", "Ann", address="a:1", age=30)
        await change(recorder, "add", "Ann", address="A:2")
        await flowing(shelf)
        await change(recorder, "add", "Ann", address="A:3", replaces="A:1")
        await flowing(shelf)
        for _ in range(2):
            answer = await change(recorder, "move", "Ann", to="Cy", id="once")
        assert answer == "Ann is signed out, and Cy wears p A:3, p A:2."
        assert worn(recorder) == {"Bo": ["B:1"], "Ann": [], "Cy": ["A:3", "A:2"]}
        assert [device["address"] for device in recorder.roster()["nearby"]] == ["A:1"]
        await flowing(shelf)
        marked = await recorder.mark(Marker(text="drill"))
        await change(recorder, "remove", "Cy", address="A:2")
        await change(recorder, "set", "Bo", max_heart_rate_bpm=201)
        for refused, fields, why in [
            (("add", "Di"), {"address": "/etc/passwd"}, "found no device at '/etc/passwd'"),
            (("add", "Di"), {"address": "B:1"}, "Bo already wears B:1"),
            (("add", "bo"), {"address": "A:1"}, "differ only in case"),
            (("move", "Cy"), {"to": "Bo"}, "Bo already has a pack"),
            (("remove", "Ann"), {}, "signed out already"),
        ]:
            with pytest.raises(InputError, match=why):
                await change(recorder, *refused, **fields)
    assert {row["subject"] for row in marked.rows} == {"Bo", "Cy"}
    assert values(root, "Ann", "Bo", "Cy") == shelf.sent
    assert max(values(root, "Ann")) < min(values(root, "Cy"))
    assert set(samples_of(root, "Ann")) == set(samples_of(root, "Cy")) == {"ppg", "ppg_2"}
    assert sorted(shelf.connections) == ["A:1", "A:2", "A:2", "A:3", "A:3", "B:1"]
    ann = [("Ann", state) for state in ("in", 187, "change", "change", "out")]
    assert told(root) == [*ann, ("Bo", 201), ("Cy", "in"), ("Cy", "change")]
    assert not any("Ann" in row["text"] or "Cy" in row["text"] for row in events_of(root, "roster"))


async def test_the_gateway_that_hears_a_device_best_takes_it(tmp_path, monkeypatch):
    far, near = Shelf(["A:1", "A:2"], rssi_dbm=-90), Shelf(["A:1"], rssi_dbm=-50)
    async with recording(tmp_path) as (recorder, client, _):
        async with worn_gateway(tmp_path, client.address, far, "far"):
            async with worn_gateway(tmp_path, client.address, near, "near"):
                await until(lambda: len(recorder.roster()["nearby"]) == 3)
                await change(recorder, "add", "Ann", address="A:1")
                with pytest.raises(InputError, match="Ann already wears A:1"):
                    await change(recorder, "add", "Bo", address="A:1", gateway="far")
                await flowing(near)
                await change(recorder, "remove", "Ann")
                await change(recorder, "add", "Ann", address="A:2")
                await change(recorder, "add", "Bo", address="A:1")
                await flowing(far)
            monkeypatch.setattr(roster, "_APPEAR_S", 0.1)
            await until(lambda: recorder.roster()["gateways"] == ["far"])
            with pytest.raises(BreathlineError, match="Gateway near is away"):
                await change(recorder, "move", "Bo", to="Cy")
            await change(recorder, "remove", "Bo")
        assert recorder.status["refused"] == 0
    root = tmp_path / "archive"
    assert (far.connections, near.connections) == (["A:2"], ["A:1", "A:1"])
    assert len(values(root, "Ann", "Bo")) == len(far.sent) + len(near.sent)
    assert [state for _, state in told(root)] == ["in", "out", "in", "in", "out"]
    assert not events_of(root, "gap")


async def test_a_change_that_was_only_stored_is_made_after_a_restart(tmp_path):
    shelf, root = Shelf(Ann=["A:1"]), tmp_path / "archive"
    move = RosterChange(action="move", subject="Ann", to="Bo")
    async with recording(tmp_path) as (recorder, client, _):
        async with worn_gateway(tmp_path, client.address, shelf):
            await flowing(shelf)
        with contextlib.closing(Outbox(tmp_path / "g-outbox")) as outbox:
            store(outbox, Roster(shelf.entries).after(move))
        handed = len(shelf.sent)
        for _ in range(2):
            async with worn_gateway(tmp_path, client.address, shelf):
                assert "Bo wears" in (await recorder.change_roster(move)).text
                await flowing(shelf)
    assert told(root) == [("Ann", "out"), ("Bo", "in")]
    assert (values(root, "Ann"), values(root, "Bo")) == (shelf.sent[:handed], shelf.sent[handed:])
    async with (
        recording(tmp_path / "next") as (recorder, client, _),
        worn_gateway(tmp_path, client.address, shelf, archive=Destination("next", new=True)),
    ):
        await flowing(shelf)
    assert told(tmp_path / "next/archive") == []
    assert values(tmp_path / "next/archive", "Ann")


async def test_silences_raise_alerts_that_clear_and_a_sign_out_raises_none(tmp_path, monkeypatch):
    for name in ("_STOPPED_S", "_DEVICE_S", "_UNHEARD_S"):
        monkeypatch.setattr(silences, name, 1.0)
    shelf = Shelf(One=["A:1", "A:2"], Mute=["A:3"], Leaves=["A:4"])
    shelf.flat |= {"A:2", "A:3"}

    def alerts(subject):
        return [(a["key"].rpartition("-")[0], a["state"]) for a in on(heard, f"{subject}/alerts")]

    async with recording(tmp_path, settings={"pack": [{"subject": "Absent"}]}) as running:
        recorder, client, heard = running
        async with worn_gateway(tmp_path, client.address, shelf):
            await change(recorder, "remove", "Leaves")
            await until(lambda: ("device_silent", "raised") in alerts("One"))
            await until(lambda: alerts("Mute") and alerts("Absent"))
            await recorder.acknowledge("Absent", on(heard, "Absent/alerts")[0]["key"])
            await change(recorder, "remove", "Absent")
            await change(recorder, "remove", "One", address="A:2")
            shelf.flat.clear()
            await until(lambda: len(alerts("Mute")) == 2)
        await until(lambda: ("gateway_stopped", "raised") in alerts("One"))
        assert {d["link"] for w in recorder.roster()["wearers"] for d in w["devices"]} == {"ended"}
        await change(recorder, "remove", "Mute")
        async with worn_gateway(tmp_path, client.address, shelf):
            await until(lambda: ("gateway_stopped", "cleared") in alerts("One"))
            await flowing(shelf)
            recorder.wind_down()
    assert [state for subject, state in told(tmp_path / "archive") if subject == "Mute"] == [
        "out",
        "in",
    ]
    assert alerts("Absent") == [("never_heard", s) for s in ("raised", "acknowledged", "cleared")]
    assert alerts("Mute")[:2] == [("never_heard", "raised"), ("never_heard", "cleared")]
    assert ("device_silent", "cleared") in alerts("One")
    assert "Device silent: p A:2" in [alert["text"] for alert in on(heard, "One/alerts")]
    assert not [alert for alert in alerts("Leaves") if alert[0] != "never_heard"]
    assert {row["severity"] for row in events_of(tmp_path / "archive", "alert")} == {"warning"}


async def test_a_recorder_that_loses_its_broker_raises_an_alert(tmp_path, monkeypatch):
    shelf = Shelf(Ann=["A:1"])

    def alerts():
        return [(a["state"], a["text"]) for a in on(heard, "Ann/alerts")]

    async with listening() as (client, heard):
        with contextlib.closing(Relay(client.address.port)) as relay:
            async with (
                recorder_at(tmp_path, replace(client.address, port=relay.port)) as recorder,
                worn_gateway(tmp_path, client.address, shelf),
            ):
                recorder.watchers.append(watcher := Mock())
                await until(lambda: recorder.roster()["wearers"])
                relay.block()
                monkeypatch.setattr(silences, "_SILENT_S", 1.5)
                await until(lambda: "gateway_silent" in str(watcher.on_rows.mock_calls))
                relay.block(False)
                await until(lambda: len(alerts()) >= 2)
    lost = "Not monitored: the recorder cannot reach its broker"
    assert alerts()[:2] == [("raised", lost), ("cleared", "Gateway g is back")]
    assert [alert["severity"] for alert in on(heard, "Ann/alerts")[:2]] == ["grave"] * 2
    assert values(tmp_path / "archive", "Ann") == shelf.sent


async def test_a_pack_is_handed_from_one_share_to_another(tmp_path):
    shelf, root = Shelf(["A:2"], Ann=["A:1"]), tmp_path / "archive"
    giver = Share(1, 2).takes("Ann")
    taker = next(name for name in ("Bo", "Cy", "Di", "Ed") if Share(1, 2).takes(name) != giver)
    async with (
        listening() as (client, _),
        recorder_at(tmp_path, client.address, share=f"{2 - giver}/2") as anns,
        recorder_at(tmp_path, client.address, share=f"{1 + giver}/2") as other,
        worn_gateway(tmp_path, client.address, shelf),
        (operator := RosterClient("test", client.address)).connected(),
    ):
        await flowing(shelf)
        await operator.change(RosterChange(action="move", subject="Ann", to=taker))
        await flowing(shelf)
        with pytest.raises(InputError, match="Another recorder"):
            await change(anns, "remove", taker)
        await change(other, "add", taker, address="A:2", replaces="A:1")
        await operator.change(RosterChange(action="add", subject="Ann", profile="p", address="A:1"))
        await flowing(shelf)
        assert (worn(anns), worn(other)) == ({"Ann": ["A:1"]}, {taker: ["A:2"]})
        assert {w["subject"] for w in (await operator.view())["wearers"]} == {"Ann", taker}
    assert values(root, "Ann", taker) == shelf.sent
    assert told(root) == [("Ann", "out"), ("Ann", "in"), (taker, "in"), (taker, "change")]


async def test_any_client_gets_an_answer(tmp_path):
    request = {"action": "add", "subject": "Ann", "profile": "p", "address": "A:1", "id": "1"}
    async with (
        recording(tmp_path) as (_, client, heard),
        worn_gateway(tmp_path, client.address, Shelf(["A:1"])),
    ):
        client.publish(ROOT + "roster", json.dumps({**request, "id": "0", "path": "x"}).encode())
        client.publish(ROOT + "roster", json.dumps(request).encode())
        await until(lambda: len(on(heard, "rostered")) == 2)
    refused, done = on(heard, "rostered")
    assert (refused["outcome"], done["outcome"]) == ("refused", "done")
    assert "'path' is not a setting" in refused["text"]


async def test_the_commands_replace_a_flat_device_and_say_what_they_did(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.setattr(pack, "_SCAN_S", 0)
    monkeypatch.setattr(roll, "PROFILES", ["p"])
    shelf = Shelf(["A:2", "A:3"], Ann=["A:1"], Bo=["B:1"])
    shelf.flat.add("A:1")

    async def said(action, *names, **flags):
        place = {"broker": client.address.url, "site": "test"}
        if action == "mark":
            await asyncio.to_thread(mark.command, list(names), **flags, **place)
        else:
            await asyncio.to_thread(pack.command, pack.Action(action), names, **flags, **place)
        return capsys.readouterr().out

    async with (
        recording(tmp_path) as (recorder, client, _),
        worn_gateway(tmp_path, client.address, shelf),
    ):
        await until(lambda: [w["link"] for w in recorder.roster()["wearers"]] == ["down", "up"])
        assert "p A:2 in place of p A:1" in await said("add", "Ann", profile="p", address="A:2")
        with pytest.raises(InputError, match="--replace B:1"):
            await said("add", "Bo", profile="p", address="A:3")
        with pytest.raises(InputError, match=r"needs its address\. Nearby: A:3"):
            await said("add", "Cy", profile="p")
        await said("move", "Bo", "Cy", age=20)
        lines = [" ".join(line.split()) for line in (await said("list")).splitlines()]
        assert {"Bo signed out", "P p A:3 -60 dBm 80 %"} < set(lines)
        assert any(line.startswith("Cy p B:1") and line.endswith("194 bpm") for line in lines)
        assert "No span 'drill' was open" in await said("mark", "drill", end=True)
    assert [row["subject"] for row in events_of(tmp_path / "archive", "marker")] == ["Ann", "Cy"]
