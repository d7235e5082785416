"""The end of a day with devices that store, and what each Ctrl-C does then."""

import asyncio
import signal
from unittest.mock import Mock

import pytest

from breathline.cli import interrupt as interrupts
from breathline.cli import last_fetch
from breathline.cli.last_fetch import LastFetch
from breathline.console.ending import Ending
from bus.plumbing.tasks import background
from gateway import service
from pipeline.recorder.clients import waiting
from pipeline.recorder.events import silences
from tests.support.station import Shelf, listening, on, recorder_at, until, worn_gateway


@pytest.fixture
def interrupt(monkeypatch):
    monkeypatch.setattr(interrupts, "_REPEAT_S", 0)
    monkeypatch.setattr(service, "_STATUS_S", 0.1)
    monkeypatch.setattr(interrupts.os, "_exit", Mock())
    before = {number: signal.getsignal(number) for number in interrupts._endings()}
    yield interrupts.Interrupt()
    for number, handler in before.items():
        signal.signal(number, handler)


async def test_whoever_is_still_read_is_monitored_and_only_the_third_ctrl_c_is_abrupt(
    tmp_path, interrupt, monkeypatch
):
    monkeypatch.setattr(silences, "_DEVICE_S", 0)
    monkeypatch.setattr(silences, "_STOPPED_S", 0)
    monkeypatch.setattr(silences, "_CHECK_S", 0.05)
    shelf, said, ending = Shelf(Ann=["A:1", "A:2"], Bo=["B:1"]), [], Ending(asyncio.Event())
    shelf.unread["A:1"] = 125
    async with (
        listening() as (client, heard),
        recorder_at(tmp_path, client.address) as recorder,
        worn_gateway(tmp_path, client.address, shelf) as gateway,
        background(LastFetch(interrupt, ending, said.append).watch(gateway)),
    ):
        await until(lambda: len(shelf.sent) > 20)
        interrupt.on_asked = lambda: (recorder.wind_down(), gateway.stop())
        shelf.flat.add("A:2")
        signal.raise_signal(signal.SIGINT)
        await until(lambda: said)
        assert "Ctrl-C skips this. These gaps would then stay in the archive: Ann 2 min" in said[0]
        assert ending.state() == {"finished": False, "fetching": True}
        await until(lambda: on(heard, "Ann/alerts"))
        signal.raise_signal(signal.SIGINT)
        await until(lambda: not ending.fetching)
    assert said[1:] == ["Ann, p A:1: Lost 125 s."]
    assert on(heard, "Ann/alerts")[0]["text"] == "Device silent: p A:2"
    assert not on(heard, "Bo/alerts")
    assert not interrupts.os._exit.called
    signal.raise_signal(signal.SIGINT)
    assert interrupts.os._exit.called


async def test_a_recorder_on_its_own_fetches_what_is_missing_unless_it_is_only_restarted(
    tmp_path, interrupt, monkeypatch
):
    monkeypatch.setattr(last_fetch, "_STATUS_S", 0)
    monkeypatch.setattr(waiting, "_AGAIN_S", 0.05)
    shelf, said = Shelf(Ann=["A:1"], Bo=["B:1"], Cy=["C:1"]), []
    shelf.unread |= {"A:1": 30, "B:1": 40, "C:1": 0}
    last = LastFetch(interrupt, Ending(asyncio.Event()), said.append)

    def lacking():
        return [
            d["memory"]["missing_s"] for w in recorder.roster()["wearers"] for d in w["devices"]
        ]

    async with (
        listening() as (client, _),
        recorder_at(tmp_path, client.address) as recorder,
        worn_gateway(tmp_path, client.address, shelf) as gateway,
    ):
        await until(lambda: lacking() == [30, 40, 0])
        signal.raise_signal(signal.SIGTERM)
        await last.ask_gateways(recorder)
        assert said.pop().startswith("Not fetched: Ann 30 s, Bo 40 s.") and not gateway.fetching

        interrupt.by_system = False
        asking = asyncio.create_task(last.ask_gateways(recorder))
        await until(lambda: sum(player.is_fetching for player in gateway.players) == 2)
        shelf.unread["A:1"] = 0
        await until(lambda: said[1:])
        signal.raise_signal(signal.SIGINT)
        await asking
        assert not gateway.fetching
        shelf.unread["B:1"] = 0
    assert said[0].startswith("Reading what the devices of Ann, Bo stored.")
    assert said[1:] == [
        "Ann, p A:1: Filled.",
        "Bo: The fetch was skipped. Gaps of 40 s stay in the archive.",
    ]
