"""What waits for a fetch, when the gateway is killed or its disk is full."""

import asyncio
import contextlib

from bus.messages.roster import RosterChange
from gateway.clocks.pace import Pace
from gateway.delivery.sender import Sender
from gateway.packs import orders
from gateway.packs.schedule import Schedule
from gateway.service import Gateway
from tests.support.filling import site, status_of
from tests.support.station import Shelf, until


@contextlib.asynccontextmanager
async def killed_after(place, shelf):
    plans = [shelf.plan(*item) for item in shelf.entries.items()]
    where = "test", place.client.address, place.folder / "outbox"
    schedule = Schedule(Pace(), None, 0.02, in_step=False)
    with contextlib.closing(Gateway(*where, plans, schedule, "g", outfitter=shelf)) as gateway:
        async with asyncio.TaskGroup() as group:
            running = group.create_task(gateway.run())
            await until(lambda: gateway.sender.client.connected and "A:1" in shelf.linked)
            yield gateway, running
            running.cancel()


async def test_a_replacement_goes_on_after_a_kill_though_neither_device_is_in_reach(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(orders, "_FIND_S", 0.05)
    before, after = Shelf(["B:1"], Ann=["A:1"]), Shelf(Ann=["A:1"])
    before.unread["A:1"] = after.unread["A:1"] = 9
    after.flat.add("A:1")
    change = RosterChange(action="add", subject="Ann", profile="p", address="b:1", replaces="A:1")
    async with site(tmp_path) as place:
        async with killed_after(place, before) as (gateway, _):
            await until(lambda: status_of(gateway, "Ann").link == "up")
            assert (await place.ask(change)).pending
        async with killed_after(place, after):
            assert (await place.ask(change)).pending
            assert after.connections == ["A:1"]
            after.unread["A:1"] = 0
            await until(lambda: after.linked == {"B:1"})
            answer = await place.ask(change)
    assert answer.text == "Ann wears p B:1 in place of p A:1. p A:1: Filled."


async def test_a_gateway_with_no_room_for_its_last_fetch_still_ends(tmp_path, monkeypatch):
    shelf = Shelf(Ann=["A:1"])
    shelf.unread["A:1"] = 9
    async with site(tmp_path) as place, killed_after(place, shelf) as (gateway, running):
        gateway.stop()
        await until(lambda: gateway.fetching)
        monkeypatch.setattr(Sender, "full", True)
        await asyncio.wait_for(asyncio.shield(running), 10)
    assert not shelf.linked
