import asyncio

import pytest

from bus.messages import payload
from bus.messages.records import Batch
from pipeline.recorder.intake import inbox as module
from pipeline.recorder.intake.inbox import Inbox, Message

SAMPLES = Message("S01", "samples", b"x")


@pytest.fixture
async def lingering(monkeypatch):
    """An inbox with a message that nothing waits for, and the wait for it."""
    monkeypatch.setattr(module, "_IDLE_S", 0.001)
    monkeypatch.setattr(module, "_LINGER_S", 600)
    inbox = Inbox()
    inbox.put(SAMPLES, pressing=False)
    waiting = asyncio.create_task(inbox.wait())
    await asyncio.sleep(0.05)
    assert not waiting.done()
    return inbox, waiting


async def test_a_pressing_message_takes_the_lingering_ones_along(lingering):
    inbox, waiting = lingering
    inbox.put(SAMPLES)
    await waiting
    assert len(list(inbox.take())) == 2


async def test_neither_a_request_nor_the_end_waits_for_them(lingering):
    inbox, waiting = lingering
    asking = asyncio.create_task(inbox.store([]))
    await waiting
    inbox.on_written(1)
    await asking
    waiting = asyncio.create_task(inbox.wait())
    await asyncio.sleep(0.01)
    inbox.stop()
    await waiting
    assert len(inbox) == 1


async def test_with_nothing_pressing_they_are_written_all_the_same(monkeypatch):
    monkeypatch.setattr(module, "_LINGER_S", 0.01)
    inbox = Inbox()
    inbox.put(SAMPLES, pressing=False)
    await inbox.wait()
    assert list(inbox.take()) == [SAMPLES]


def test_the_promise_is_read_without_the_samples():
    message = payload.encode("0" * 32, 1, Batch(1234))
    assert payload.promise_of(message) == 1234
    with pytest.raises(payload.PayloadError):
        payload.promise_of(message[:32])
