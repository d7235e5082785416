"""Simulated packs in real time, watched from outside as any MQTT client would."""

import asyncio
import json
import signal
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path

import aiohttp
import numpy as np
import psutil

from benchmarks.speed.release import RELEASE, environment, released
from bus.messages.records import NS
from bus.mqtt.address import Address
from bus.mqtt.client import BusClient
from bus.plumbing.tasks import background
from gateway.simulator import SimulatedSettings, SimulatedSource
from storage.archive.reading.reader import Archive
from tests.support.parts import BREATHLINE, ROOT
from tests.support.processes import Process, free_port, write_settings

Rows = Iterator[tuple[str, str, str]]
_SETTLING_S = 20


def family(pid: int) -> list[psutil.Process]:
    return [psutil.Process(pid), *psutil.Process(pid).children(recursive=True)]


@dataclass
class Seen:
    cpu_share: float = 0.0
    peak_bytes: int = 0
    latencies_s: list[tuple[float, float]] = field(default_factory=list)  # window's end, latency


async def _browse(port: int) -> None:
    """What the console's page asks of the recorder, with every tile on screen."""
    async with aiohttp.ClientSession() as session:
        socket = await session.ws_connect(f"http://127.0.0.1:{port}/ws")
        await socket.send_json({"tiles": [f"S{number:04d}" for number in range(1, 9)]})
        async for _ in socket:
            pass
    raise ConnectionError("The console closed its socket.")


async def _watch(pid: int, port: int, length_s: float, console_port: int) -> Seen:
    seen = Seen()

    def on_vitals(_topic: str, message: bytes, _retained: bool) -> None:
        row = json.loads(message)
        latency_s = time.time() - datetime.fromisoformat(row["time"]).timestamp()
        seen.latencies_s.append((row["window_end_s"], latency_s))

    def cpu_s() -> float:
        return sum(sum(process.cpu_times()[:2]) for process in processes)

    client = BusClient(Address("127.0.0.1", port), ["breathline/v1/test/+/vitals"], on_vitals)
    async with background(client.run(), *([_browse(console_port)] if console_port else [])):
        await asyncio.sleep(_SETTLING_S)
        processes, began_s = family(pid), time.monotonic()
        before_s = cpu_s()
        while time.monotonic() - began_s < length_s - _SETTLING_S:
            seen.peak_bytes = max(seen.peak_bytes, sum(p.memory_info().rss for p in processes))
            await asyncio.sleep(1)
        seen.cpu_share = (cpu_s() - before_s) / (time.monotonic() - began_s)
    return seen


def _run(
    folder: Path, packs: int, length_s: float, source: Path = ROOT, viewed: bool = False
) -> tuple[Seen, Archive]:
    console_port = free_port() if viewed else 0
    port, subjects = free_port(), [f"S{number:04d}" for number in range(1, packs + 1)]
    settings = write_settings(folder / "live.toml", subjects, f"port = {port}")
    arguments = [*BREATHLINE, "run", settings, "--out", folder / "a", "--port", console_port]
    with Process(folder / "log", arguments, cwd=source, env=environment(source)) as running:
        running.says("Recording to")
        seen = asyncio.run(_watch(running.popen.pid, port, length_s, console_port))
        running.popen.send_signal(signal.SIGINT)
        running.ends(timeout_s=600)
    return seen, Archive(folder / "a")


def eight_packs(folder: Path, records: list[Path], viewed: bool = False) -> Rows:
    """Side by side with the release, through one whole round of the simulator's activities."""
    (other := folder / "before").mkdir()
    with ThreadPoolExecutor() as pool:
        earlier = pool.submit(_run, other, 8, 400, released(), viewed)
        seen, before = _run(folder, 8, 400, viewed=viewed)[0], earlier.result()[0]
    latencies_ms = [1000 * latency_s for _, latency_s in seen.latencies_s]
    how = "with the console open" if viewed else "all processes"
    yield f"Eight full packs live, {how}: CPU", f"{seen.cpu_share:.1%} of a core", "10 %"
    share = f"{seen.cpu_share / before.cpu_share:.2f} of its CPU ({before.cpu_share:.1%} of a core)"
    yield f"The same against {RELEASE}", share, "1.2"
    yield "The same: peak memory", f"{seen.peak_bytes / 1e6:.0f} MB", "600 MB"
    yield (
        "From a window's end to its vitals on MQTT, p99",
        f"{np.percentile(latencies_ms, 99):.0f} ms ({len(latencies_ms)} windows)",
        "500 ms",
    )


def crowd(folder: Path, records: list[Path], packs: int = 256) -> Rows:
    seen, archive = _run(folder, packs, 305)
    lost = 0
    for seed, subject in enumerate(archive.subjects, 1):
        origin_ns, end_ns = archive.span(subject)
        source = SimulatedSource(SimulatedSettings(seed=seed), origin_ns)
        made = sum(source.take(ns).samples for ns in (*range(origin_ns, end_ns, 60 * NS), end_ns))
        lost += made - sum(archive.sample_counts(subject).values())
    ends_s, latencies_s = np.array(seen.latencies_s).T
    early, late = latencies_s[ends_s <= 90], latencies_s[ends_s > 230]
    yield (
        f"{packs} packs in real time for five minutes",
        f"{len(archive.subjects)} held, {lost} samples lost; median lag {np.median(early):.1f} s "
        f"in the first minute of results, {np.median(late):.1f} s in the last; "
        f"{seen.cpu_share:.0%} of a core, {seen.peak_bytes / 1e6:.0f} MB",
        "none lost, lag not growing",
    )
