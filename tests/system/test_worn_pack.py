"""A pack that cannot be played again, through a kill of its gateway."""

import asyncio
import time

import numpy as np

from bus.plumbing.tasks import background
from storage.archive.reading.reader import Archive
from tests.support.forked import command
from tests.support.peripherals import nonin_frame
from tests.support.processes import free_port, write_settings
from tests.support.terminal import terminal


async def test_a_kill_costs_under_a_second_and_leaves_one_gap(tmp_path):
    device = f'profile = "nonin"\naddress = "{tmp_path / "port"}"\ndata_format = 7'
    settings = write_settings(tmp_path / "a.toml", ["S"], f"port = {free_port()}", device=device)
    sent = 0

    def frames():  # each sample is its own number
        nonlocal sent
        while True:
            yield b"".join(nonin_frame(n, 1000 + n, 7) for n in range(sent, sent + 5))
            sent += 5

    async def running(process, ready, for_s):
        await asyncio.to_thread(process.says, ready)
        await asyncio.sleep(for_s)

    flags = ("--out", tmp_path / "archive", "--no-console")
    with (
        terminal(tmp_path / "port") as port,
        command(tmp_path / "record.log", "record", settings, *flags) as recorder,
        command(tmp_path / "gateway.log", "gateway", settings) as gateway,
    ):
        await running(gateway, "sends to", 0)
        async with background(port.play(frames(), 5 / 75)):
            await running(gateway, "is up", 6)  # past the time that a new clock is held back
            sent_at_kill, killed_ns = sent, time.time_ns()
            gateway.kill()
            gateway.start()
            await running(recorder, "Recording to", 0)
            await running(gateway, "is up", 1)
            await asyncio.to_thread(gateway.stop)
        recorder.stop()
    archive = Archive(tmp_path / "archive")
    blocks = [
        b for batch in archive.recording("S", channels=["ppg"]).batches() for b in batch.blocks
    ]
    numbers = np.concatenate([block.values for block in blocks]) - 1000
    (hole,) = np.flatnonzero(np.diff(numbers) != 1)
    assert sent_at_kill - numbers[hole] <= 75
    (gap,) = [row for row in archive.table("events").to_pylist() if row["kind"] == "gap"]
    assert gap["text"] == "the gateway was not running"
    assert abs(gap["time"].value - killed_ns) < 10**9
