"""The pairing agent beside a desktop's own."""

import contextlib
from types import SimpleNamespace

from gateway.links import agent
from tests.support import peripherals as fake
from tests.support.bluez import bluez


async def comes_true(question):
    return any([await question() for _ in range(50)])


async def test_a_pin_request_is_told_once_and_its_retry_goes_to_the_desktop(caplog, monkeypatch):
    ours, nonin = fake.H10(1), fake.Peripheral(2)
    gateway = agent.Agent(lambda address: address == ours.address)
    desktop = agent.Agent(lambda address: True)
    with bluez() as stand_in, contextlib.closing(gateway), contextlib.closing(desktop):
        await desktop.register()
        await gateway.register()
        for _ in range(2):
            assert await stand_in.agent_accepts(nonin) is False
        assert await stand_in.agent_accepts(nonin, "RequestPinCode") is False
        stranger, pin = (r.getMessage() for r in caplog.records if r.levelname == "WARNING")
        assert f"{nonin.address}: it is not on the roster" in stranger
        assert f"{nonin.address} wants a PIN" in pin
        assert await comes_true(lambda: stand_in.agent_accepts(nonin))
        await gateway.register()  # as each connection does
        assert await stand_in.agent_accepts(nonin)
        later_s = agent.time.monotonic() + 121
        with monkeypatch.context() as patch:
            patch.setattr(agent, "time", SimpleNamespace(monotonic=lambda: later_s))
            await gateway.register()
        assert await stand_in.agent_accepts(nonin) is False


async def test_with_no_desktop_the_roster_still_pairs_after_a_pin_request():
    ours, gateway = fake.H10(1), agent.Agent(lambda address: True)
    with bluez() as stand_in, contextlib.closing(gateway):
        await gateway.register()
        assert await stand_in.agent_accepts(fake.Peripheral(2), "RequestPasskey") is False
        await gateway.register()
        assert await stand_in.agent_accepts(ours)
