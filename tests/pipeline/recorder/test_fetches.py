"""Changes that wait for a fetch: from the operator's client, through the recorder, and back."""

import asyncio
import contextlib
import json

import pytest

from breathline.cli.commands import pack
from breathline.cli.output.roster_lines import roster_text
from breathline.cli.output.waiting_lines import WaitingLines
from bus.messages.roster import RosterAnswer, RosterChange
from bus.plumbing.errors import BreathlineError, InputError
from gateway import service
from gateway.packs import orders
from pipeline.recorder import roster
from pipeline.recorder.clients import roster as clients
from pipeline.recorder.clients import waiting
from pipeline.recorder.events.alerts import OpenAlerts
from tests.support.station import Shelf, listening, recorder_at, until, worn_gateway
from tests.support.viewers import alert, event


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(waiting, "_AGAIN_S", 0.05)
    monkeypatch.setattr(clients, "_RETRY_S", 0.1)
    monkeypatch.setattr(roster, "_RETRY_S", 0.1)
    monkeypatch.setattr(service, "_STATUS_S", 0.1)


async def test_a_hand_on_waits_through_a_restart_and_holds_up_nothing(tmp_path):
    shelf, seen = Shelf(Ann=["A:1"], Bo=["B:1"]), []
    shelf.unread |= {"A:1": 125, "B:1": 7}
    fall = alert(0, "fall-1", "grave", "Fell", "Ann")
    async with (
        listening() as (client, _),
        contextlib.AsyncExitStack() as outlasting,
        worn_gateway(tmp_path, client.address, shelf),
        worn_gateway(tmp_path, client.address, Shelf(["C:1"]), "h"),
        (operator := clients.RosterClient("test", client.address)).connected(),
        asyncio.TaskGroup() as group,
    ):

        def ask(action, subject, **fields):
            change = RosterChange(action=action, subject=subject, **fields)
            return group.create_task(operator.change(change, seen.append))

        async with recorder_at(tmp_path, client.address) as recorder:
            move, out = ask("move", "Ann", to="Cy"), ask("remove", "Bo")
            await until(lambda: roster_text(recorder.roster()).count("Keep the strap on") == 2)
            assert "Ann p: fetching 40 %, 2 min 5 s missing." in roster_text(recorder.roster())
            with pytest.raises(InputError, match="Cy gets Ann's pack"):
                await recorder.change_roster(
                    RosterChange(
                        action="add", subject="Cy", profile="p", address="C:1", gateway="h"
                    )
                )
            assert await ask("skip", "Bo") == "Bo, p B:1: Lost 7 s."
            assert await out == "Bo is signed out. p B:1: Lost 7 s."
        recorder = await outlasting.enter_async_context(recorder_at(tmp_path, client.address))
        (await recorder._recording.get()).publisher.alerts.follow([fall])
        await until(lambda: seen[-1] and "A grave alert is open" in seen[-1].text)
        assert not move.done()
        shelf.unread["A:1"] = 0
        said = await move
    assert said.startswith("Ann is signed out, and Cy wears p A:1. p A:1: Filled. Take it off Ann")
    assert said.endswith("nobody watches it now: Fell. Check on Ann.")


def test_a_grave_alert_that_a_sign_out_closed_is_remembered_until_they_return():
    rows = [alert(1, "fall-1", "grave", "Fell"), alert(1, "hot-1", "grave", "Hot")]
    rows += [event(2, "alert", "hot-1", "cleared", text="Cool again")]
    rows += [event(3, "alert", "fall-1", "cleared", text="Signed out")]
    assert OpenAlerts(reversed(rows)).grave("A") == ["Fell"]
    assert OpenAlerts([event(9, "roster", "pack", "in"), *rows]).grave("A") == []


async def test_an_absence_is_borne_for_a_while_and_a_refusal_is_not():
    def answering(*answers):
        left = list(answers)

        async def ask():
            if isinstance(answer := left.pop(0) if left[1:] else left[0], Exception):
                raise answer
            return answer

        return ask

    pending, away, seen = RosterAnswer(id="i", pending=True), BreathlineError("Away."), []
    done = RosterAnswer(id="i", text="Done.")
    assert await waiting.last_word(answering(pending, away, done), seen.append, 9) == "Done."
    assert seen == [pending, None]
    with pytest.raises(BreathlineError, match=r"Away\. A fetch that was cut off"):
        await waiting.last_word(answering(pending, away), seen.append, 0.1)
    with pytest.raises(InputError):
        await waiting.last_word(answering(pending, InputError("No.")), seen.append, 60)


async def test_an_older_gateway_says_so_once_and_still_signs_out(tmp_path, monkeypatch):
    parse = orders.parse_request

    def as_released(message):
        fields = json.loads(message)
        unknown = fields["action"] in ("fetch", "skip") or "skip_fetch" in fields
        return parse(json.dumps(fields | {"unknown": 1} if unknown else fields).encode())

    monkeypatch.setattr(orders, "parse_request", as_released)
    async with (
        listening() as (client, _),
        recorder_at(tmp_path, client.address) as recorder,
        worn_gateway(tmp_path, client.address, Shelf(Ann=["A:1"])),
    ):
        with pytest.raises(InputError, match=r"^Gateway g is of an older release"):
            await recorder.change_roster(RosterChange(action="fetch", subject="Ann"))
        out = RosterChange(action="remove", subject="Ann", skip_fetch=True)
        assert (await recorder.change_roster(out)).text == "Ann is signed out."


async def test_the_command_shows_progress_apart_from_its_last_word(tmp_path, capsys, monkeypatch):
    shelf, show = Shelf(Ann=["A:1"]), WaitingLines.show
    shelf.unread["A:1"] = 9
    monkeypatch.setattr(
        WaitingLines, "show", lambda *a: (show(*a), shelf.unread.update({"A:1": 0}))
    )
    async with (
        listening() as (client, _),
        recorder_at(tmp_path, client.address) as recorder,
        worn_gateway(tmp_path, client.address, shelf),
    ):
        await until(lambda: "recording, 9.0 s missing" in roster_text(recorder.roster()))
        place = {"broker": client.address.url, "site": "test"}
        await asyncio.to_thread(pack.command, pack.Action("fetch"), ["Ann"], **place)
    out, err = capsys.readouterr()
    assert out == "p A:1: Filled.\n"
    assert "`breathline pack skip Ann`" in err
    assert "Ann p: fetching 40 %, 9.0 s missing. Keep the strap on." in err
