"""Rows for the console and the terminal's table, and a recorder that only passes them on."""

import asyncio
import re
import threading
from contextlib import contextmanager

import numpy as np

from breathline.console import Console
from bus.messages.records import NS, Batch, Block, Channel
from pipeline.recorder.watch import Stored

START_NS = 1_800_000_000 * NS
PPG = Channel("ppg", "ppg", 500.0, scale=2.0)
ACC = Channel("acc_x", "acc", 25.0)
ODD_VALUES = [
    *(10**400, -(10**400), 1e300, -1, 0, float("nan"), float("inf"), True, None),
    *(np.float32(3.5), np.int64(7), np.arange(3), b"\xff", [], [None, 1], {"a": {"b": []}}),
    *("", "constructor", "12", "x" * 3000, "\x1b[2J\r\n", "\ud800", "[/red]", "<b>"),
]


def second(at_s, channels=(PPG, ACC)):
    start_ns = START_NS + at_s * NS
    blocks = tuple(Block.even(c, start_ns, np.full(int(c.rate_hz), at_s)) for c in channels)
    return Batch(start_ns + NS, blocks)


def vitals(at_s, rate=None, subject="A", **columns):
    return {"subject": subject, "time": START_NS + at_s * NS, "resp_rate_bpm": rate, **columns}


def event(at_s, kind, key, state="", subject="A", **columns):
    named = {"kind": kind, "text": key, "key": key, "state": state}
    return {"subject": subject, "time": START_NS + at_s * NS, **named, **columns}


def alert(at_s, key, severity, text=None, subject="A"):
    return event(at_s, "alert", key, "raised", subject, severity=severity, text=text or key)


def stored(*subjects):
    """A recorder's status."""
    figures = {"age_s": 0.1, "durable_s": 61.0, "ended": False}
    return {"state": "recording", "warnings": [], "subjects": dict.fromkeys(subjects, figures)}


def printed(table, capsys, closing=False):
    table.print(closing)
    return [re.sub(" +", " ", line.strip()) for line in capsys.readouterr().out.splitlines()]


class Desk:
    """As much of a recorder as a viewer needs. `past` is what an earlier run stored, by table."""

    site = "gym"

    def __init__(self, **past):
        self.watchers, self.markers, self.failure = [], [], None
        self.past, self.opened = past, asyncio.Event()

    def tell(self, method, *arguments):
        for watcher in self.watchers:
            getattr(watcher, method)(*arguments)

    async def history(self, table, limit):
        await self.opened.wait()
        return self.past.get(table, [])[-limit:]

    async def mark(self, marker):
        if self.failure:
            raise self.failure
        self.markers.append(marker)
        return Stored([{"subject": "A", "time": START_NS, "text": marker.text}], durable=True)

    async def acknowledge(self, subject, key):
        self.tell("on_rows", subject, "events", [event(99, "alert", key, "acknowledged", subject)])

    def metrics(self):
        return "breathline_up 1\n"


@contextmanager
def staged(desk):
    """The console of a desk, on a thread of its own. Gives its address, and a safe `tell`."""
    loop = asyncio.new_event_loop()
    thread = threading.Thread(target=loop.run_forever, daemon=True)
    console = Console(desk, port=0)
    desk.ending = console.ending

    def wait(coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, loop).result(60)

    async def tell(*arguments):
        desk.tell(*arguments)

    desk.opened.set()
    thread.start()
    wait(console.__aenter__())
    try:
        yield console.url, lambda *arguments: wait(tell(*arguments))
    finally:
        wait(console.__aexit__())
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()
