"""From the packs in the settings, or from recordings, to what a gateway can run."""

import hashlib
import logging
from collections.abc import Mapping, Sequence
from pathlib import Path

from platformdirs import user_state_path

from bus.messages.status import NearbyDevice
from bus.plumbing.errors import InputError
from bus.plumbing.limits import MAX_CHANNELS, MAX_RATE_HZ, MAX_TIME_NS
from bus.plumbing.names import escape
from gateway.packs.pack import PackPlan
from gateway.packs.playback import Playback
from gateway.packs.roster import Device, Entry
from gateway.packs.source import Source
from gateway.simulator import SimulatedSettings, SimulatedSource
from gateway.worn.hardware import Hardware, HardwareSettings
from pipeline.settings.file import PackSettings, RecordingSettings, Settings, device_of
from storage.formats import open_recording
from storage.recording import Recording

log = logging.getLogger("breathline.gateway")


def state_folder() -> Path:
    return user_state_path("breathline", appauthor=False)


def outbox_of(settings: Settings) -> Path:
    """Each settings file has its own, so that two gateways can share a machine."""
    if settings.gateway.outbox is not None:
        return settings.gateway.outbox
    place = str(settings.path and settings.path.resolve())
    digest = hashlib.sha256(place.encode(errors="replace")).hexdigest()[:8]
    return state_folder() / "outbox" / f"{escape(settings.site)[:100]}-{digest}"


def has_hardware(packs: Sequence[PackSettings]) -> bool:
    return any(isinstance(d, HardwareSettings) for pack in packs for d in pack.devices)


def plan_pack(pack: PackSettings, hardware: Hardware) -> PackPlan:
    """Recordings are opened here, so that a bad one is found before anything starts."""
    recordings = {
        number: playable(open_recording(device.path, device, device.use))
        for number, device in enumerate(pack.devices)
        if isinstance(device, RecordingSettings)
    }
    live = has_hardware([pack])

    def open_sources(start_ns: int, from_ns: int | None) -> list[Source]:
        sources: list[Source] = []
        for number, device in enumerate(pack.devices):
            if isinstance(device, HardwareSettings):
                sources.append(hardware.source(device))
            elif isinstance(device, SimulatedSettings):
                sources.append(SimulatedSource(device, start_ns, from_ns))
            else:
                sources.append(_playback(recordings[number], start_ns, from_ns))
        hardware.worn_together(sources)
        return sources

    described = "".join(device.model_dump_json(exclude_unset=True) for device in pack.devices)
    fingerprint = hashlib.sha256(described.encode()).hexdigest()[:16]
    finite = len(recordings) == len(pack.devices)
    entry, join = _entry(pack), hardware.worn_together
    return PackPlan(pack.subject, open_sources, live, finite, None, fingerprint, entry, join)


def _entry(pack: PackSettings) -> Entry:
    tables = enumerate(pack.described()["device"])
    devices = tuple(Device(slot, table, pack.mounting) for slot, table in tables)
    return Entry(devices, pack.max_heart_rate_bpm)


class Outfit:
    """A `gateway.packs.orders.Outfitter`. `played_only` says why it takes no real device."""

    def __init__(
        self, packs: Sequence[PackSettings], hardware: Hardware, played_only: str = ""
    ) -> None:
        self.entries: Mapping[str, Entry] = {pack.subject: _entry(pack) for pack in packs}
        self._hardware, self._played_only = hardware, played_only

    def plan(self, subject: str, entry: Entry) -> PackPlan:
        devices = tuple(device_of(device.table, f"{subject}'s device") for device in entry.devices)
        pack = PackSettings(subject, devices)
        if self._played_only and has_hardware([pack]):
            raise InputError(self._played_only)
        return plan_pack(pack, self._hardware)

    def nearby(self) -> list[NearbyDevice]:
        found = [] if self._played_only else self._hardware.nearby()
        return [
            NearbyDevice(
                device.address,
                device.name,
                "serial" if device.link == "serial" else "bluetooth",
                device.profile,
                device.rssi_dbm if -200 <= (device.rssi_dbm or 0) <= 200 else None,
                device.battery_pct if 0 <= (device.battery_pct or 0) <= 100 else None,
            )
            for device in found
            if len(device.address) <= 256
        ]

    @property
    def scan_problem(self) -> str:
        return self._played_only or self._hardware.problem

    async def look_around(self) -> None:
        if not self._played_only:
            await self._hardware.look_around()


def plan_replay(recording: Recording, lead_s: float = 0.0) -> PackPlan:
    return PackPlan(
        recording.subject,
        lambda start_ns, from_ns: [_playback(recording, start_ns, from_ns)],
        finite=True,
        start_ns=recording.start_ns,
        lead_s=lead_s,
    )


def on_calendar(recording: Recording, now_ns: int) -> Recording:
    """A recording keeps its own time if it has one that an archive can hold."""
    if recording.dated and recording.start_ns > 0 and recording.end_ns < MAX_TIME_NS:
        return recording
    return recording.moved_to(now_ns)


def playable(recording: Recording) -> Recording:
    for note in recording.notes:
        log.warning("%s: %s", recording.subject, note)
    channels = recording.channels
    if len(channels) > MAX_CHANNELS or any(c.rate_hz > MAX_RATE_HZ for c in channels):
        raise InputError(
            f"{recording.subject} has over {MAX_CHANNELS} channels, or one above "
            f"{MAX_RATE_HZ:g} Hz. Choose some with --use, or 'use' in the settings."
        )
    return recording


def _playback(recording: Recording, start_ns: int, from_ns: int | None) -> Playback:
    moved = recording.moved_to(start_ns)
    playback = Playback(moved.batches(), moved.end_ns, from_ns, recording.format == "archive")
    playback.expected = tuple(channel.name for channel in recording.channels)
    return playback
