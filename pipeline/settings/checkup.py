"""The checks before a day: adapters, broker, disk, all packs at once, and the analysis."""

import asyncio
import shutil
import time
from collections import Counter
from collections.abc import AsyncIterator, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Literal, NamedTuple

from filelock import FileLock, Timeout

from bus.mqtt.broker import broker_for
from bus.mqtt.client import probe
from bus.plumbing.errors import BreathlineError
from bus.plumbing.scratch import check_writable
from bus.plumbing.tasks import background, in_thread
from gateway.clocks import host_clock
from gateway.packs.gaps import GapFinder
from gateway.worn.capture import Capture
from gateway.worn.device_source import DeviceSource, Tap
from gateway.worn.hardware import Hardware, HardwareSettings
from nodes.kernels import compiler, store
from pipeline.settings.file import Settings
from pipeline.settings.packs import outbox_of, plan_pack

HOLD_S = 4.0  # all links must stay up together for this long
# Beyond --wait, there is this much more time while a stream is starting or links are being made.
GRACE_S, PROGRESS_S = 60.0, 10.0
LOW_BATTERY_PCT = 30
# Eight full packs for ten hours, kept in the outbox throughout, with room to spare.
DAY_GB = 5.0


class Finding(NamedTuple):
    level: Literal["ok", "warning", "problem"]
    about: str
    text: str


def worn_devices(settings: Settings) -> list[tuple[str, HardwareSettings]]:
    """Each with its subject."""
    return [
        (pack.subject, device)
        for pack in settings.packs
        for device in pack.devices
        if isinstance(device, HardwareSettings)
    ]


async def check_up(
    settings: Settings,
    out: Path | None,
    wait_s: float,
    capture: Capture | None = None,
    hold_s: float = HOLD_S,
) -> AsyncIterator[Finding]:
    """A `capture` must have been made for the `worn_devices`."""
    worn = worn_devices(settings)
    numbers = {device.address: number for number, (_, device) in enumerate(worn, 1)}
    taps = {address: capture.tap(number) for address, number in numbers.items()} if capture else {}
    if not settings.packs or any(device.is_bluetooth for _, device in worn):
        adapters = await _adapters(settings.gateway.adapters)
        for finding in adapters:
            if capture:
                capture.note(finding.text)
            yield finding
        if not any(finding.level == "ok" for finding in adapters):
            for subject, device in worn:
                if device.is_bluetooth:
                    yield Finding("problem", subject, f"{_name(device)} was not tried: no adapter.")
            worn = [(subject, device) for subject, device in worn if not device.is_bluetooth]
    running = _gateway_runs(settings)
    if not (running and settings.broker.embedded):
        yield await _broker(settings)
    yield _disk("archive", out or settings.recorder.folder, settings.recorder.low_disk_gb)
    yield _disk("outbox", outbox_of(settings), settings.recorder.low_disk_gb)
    for finding in _played(settings):
        yield finding
    if running:
        text = "A gateway is running with these settings, so its devices were left alone."
        yield Finding("warning", "packs", text)
    elif worn:
        for finding in await _devices(worn, settings.gateway.adapters, wait_s, hold_s, taps):
            yield finding
    yield await in_thread(_analysis)


def _analysis() -> Finding:
    """Compiles it now, which the first recording would otherwise wait for."""
    if (folder := compiler.stored()) and store.serves_all_users(folder):
        return Finding("ok", "analysis", "Compiled for this computer.")
    if folder:
        text = "Compiled for this user. For a service too, run this as the user who installed it."
        return Finding("ok", "analysis", text)
    return Finding(
        "warning", "analysis", "It is compiled anew at each start, so results come late."
    )


async def _adapters(wanted: Sequence[str]) -> list[Finding]:
    from gateway.links.scanner import Scanner

    scanner = Scanner(wanted)
    try:
        await scanner.scan(0)
    except BreathlineError as error:
        return [Finding("problem", "adapter", str(error))]
    return [Finding("ok", "adapter", f"{name} can scan.") for name in scanner.survey.usable] + [
        Finding("problem" if wanted else "warning", "adapter", f"{name}: {why}")
        for name, why in scanner.survey.problems.items()
    ]


def _gateway_runs(settings: Settings) -> bool:
    """Connecting to its devices would stop their streams."""
    lock = outbox_of(settings) / "outbox.lock"
    try:
        if lock.exists():
            with FileLock(lock, timeout=0):
                pass
    except OSError as error:
        return isinstance(error, Timeout)
    return False


async def _broker(settings: Settings) -> Finding:
    try:
        async with broker_for(settings.broker) as address:
            await probe(address)
    except BreathlineError as error:
        return Finding("problem", "broker", str(error))
    which = "The embedded broker starts and" if settings.broker.embedded else address.url
    return Finding("ok", "broker", f"{which} accepts a connection.")


def _disk(what: str, folder: Path, low_gb: float) -> Finding:
    try:
        existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
        check_writable(existing)
        free_gb = shutil.disk_usage(existing).free / 1e9
    except OSError as error:
        text = f"Cannot write the {what} in {folder}: {error.strerror}. Choose another folder."
        return Finding("problem", "disk", text)
    text = f"{free_gb:.1f} GB free for the {what} in {folder}."
    if free_gb >= max(DAY_GB, low_gb):
        return Finding("ok", "disk", text)
    remedy = f"Free up {max(DAY_GB, low_gb):g} GB, or choose another disk."
    return Finding("problem" if free_gb < low_gb else "warning", "disk", f"{text} {remedy}")


def _played(settings: Settings) -> Iterator[Finding]:
    for pack in settings.packs:
        if kinds := {d.profile for d in pack.devices if not isinstance(d, HardwareSettings)}:
            try:
                plan_pack(pack, Hardware())
                yield Finding("ok", pack.subject, f"{' and '.join(sorted(kinds))}: ready.")
            except BreathlineError as error:
                yield Finding("problem", pack.subject, str(error))


async def _devices(
    worn: Sequence[tuple[str, HardwareSettings]],
    adapters: Sequence[str],
    wait_s: float,
    hold_s: float,
    taps: Mapping[str, Tap],
) -> list[Finding]:
    """Only a real attempt shows how many links the adapters hold."""
    async with Hardware(adapters) as hardware:
        trials = [_Trial(subject, device, hardware.source(device)) for subject, device in worn]
        for trial in trials:
            trial.source.tap = taps.get(trial.source.status.address)
            hardware.worn_together([t.source for t in trials if t.subject == trial.subject])
        async with background(*(trial.source.run() for trial in trials)):
            await _await_all(trials, wait_s)
            if taps or all(trial.ready for trial in trials):
                end_s = time.monotonic() + hold_s
                while time.monotonic() < end_s:
                    await _take(trials)
            findings = [trial.finding(wait_s) for trial in trials]
            up = [t.source.status.adapter for t in trials if t.source.status.link == "up"]
    if links := sorted(Counter(filter(None, up)).items()):
        spread = ", ".join(f"{count} on {adapter}" for adapter, count in links)
        findings.append(Finding("ok", "links", f"Held at once: {spread}."))
    return findings


async def _await_all(trials: Sequence["_Trial"], wait_s: float) -> None:
    waited_s = end_s = time.monotonic() + wait_s
    most = 0
    while most < len(trials) and time.monotonic() < min(end_s, waited_s + GRACE_S):
        await _take(trials)
        if (ready := sum(trial.ready for trial in trials)) > most:
            most, end_s = ready, max(end_s, time.monotonic() + min(PROGRESS_S, wait_s))
        if any(t.source.status.starting and t.source.status.link != "down" for t in trials):
            end_s = max(end_s, time.monotonic() + 1)


async def _take(trials: Sequence["_Trial"]) -> None:
    await asyncio.sleep(0.25)
    for trial in trials:
        trial.take()


class _Trial:
    def __init__(self, subject: str, device: HardwareSettings, source: DeviceSource) -> None:
        self.source = source
        self.subject, self._name = subject, _name(device)
        self._stores = bool(device.stored)
        self._channels: dict[str, float] = {}
        self._finder = GapFinder({}, source.gap_cause)
        self._gaps: list[str] = []

    @property
    def ready(self) -> bool:
        return self.source.status.link == "up" and not self.source.status.starting

    def take(self) -> None:
        blocks = self.source.take(host_clock.now_ns()).blocks
        self._channels |= {b.channel.name: b.channel.rate_hz for b in blocks}
        self._gaps += [gap.text for gap in self._finder(blocks)]

    def finding(self, wait_s: float) -> Finding:
        status = self.source.status
        if not self.ready:
            why = status.detail or (
                f"It sent nothing in {wait_s:g} s. Check that it is on, worn and near, or wait "
                "longer with --wait."
            )
            return Finding("problem", self.subject, f"{self._name}: {why}")
        channels = [
            f"{name} {rate_hz:g} Hz" if rate_hz else name
            for name, rate_hz in self._channels.items()
            if name != "battery"
        ]
        facts = [f"sends {', '.join(channels) or 'no values'}"]
        facts += [] if status.battery_pct is None else [f"battery {status.battery_pct:g} %"]
        facts += [f"firmware {status.firmware}"] if status.firmware else []
        facts += ["`stored` is set, but its memory is not tried here"] * self._stores
        doubts = [status.detail] if status.detail else []
        if status.battery_pct is not None and status.battery_pct < LOW_BATTERY_PCT:
            doubts.append("Charge it or change its battery.")
        if status.reconnects or self._gaps:
            cause = "the link dropped" if status.reconnects else self._gaps[-1]
            doubts.append(f"Samples were lost ({cause}). Check its fit, its cable or its distance.")
        if status.bad_packets > 1:  # a byte stream is usually joined in mid-frame
            doubts.append(f"{status.bad_packets} packets were undecodable. Check the profile.")
        text = " ".join([f"{self._name} {'; '.join(facts)}.", *doubts])
        return Finding("warning" if doubts else "ok", self.subject, text)


def _name(device: HardwareSettings) -> str:
    return f"{device.profile} {device.address}"
