"""One real device as a source: its link kept up, its packets decoded, its samples timed."""

import asyncio
import contextlib
import logging
import random
import time
from collections import deque
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass, replace

from bus.records import NS, Batch, Event, Packet
from gateway.clocks import host_clock
from gateway.clocks.device_timing import DeviceTiming
from gateway.devices.decoder import Decoded, Decoder, LinkError
from gateway.devices.sig import BATTERY_LEVEL, REVISIONS, decode_battery
from gateway.links.connection import Connection, Receiver
from gateway.packs.source import DeviceStatus, Source

log = logging.getLogger("breathline.devices")

# From the start of one attempt to the next. A longer cap would spare the radio a little, and
# lengthen every gap that ends with a trainee coming back into range.
FIRST_RETRY_S, LONGEST_RETRY_S = 0.5, 5.0
STEADY_S = 10.0  # a link that lasted this long starts the back-off afresh
WATCH_S = 0.25
STOP_S = 2.5
BATTERY_EVERY_S = 60.0
MAX_WAITING_PACKETS = 100_000  # kept packets beyond this are dropped, the oldest first
HOST_STEP_NS = NS // 2


class _SilenceError(LinkError):
    """The link is up, but no data comes."""


@dataclass
class _Trouble:
    """A stretch of time in which samples may be missing, and why."""

    cause: str
    start_ns: int
    end_ns: int


class DeviceSource(Source):
    live = True

    def __init__(
        self,
        status: DeviceStatus,
        new_decoder: Callable[[], Decoder],
        connect: Callable[[Receiver], AbstractAsyncContextManager[Connection]],
        silence_s: float | None = None,
        keep_raw: bool = False,
        claim: Callable[[], AbstractAsyncContextManager[None]] = contextlib.nullcontext,
    ) -> None:
        self.status = status
        self.companions: list[DeviceSource] = []  # worn by the same person
        self._claim = claim
        self._name = f"{status.profile} {status.address}"
        self._new_decoder, self._connect = new_decoder, connect
        self._silence_s, self._keep_raw = silence_s, keep_raw
        self._decoder = new_decoder()
        if "acc" in (self._decoder.options.streams or self._decoder.offers):
            self.expected = ("acc_x", "acc_y", "acc_z")
        self._timing = DeviceTiming(self._decoder.timing, self._name)
        self._connection: Connection | None = None
        self._events: deque[Event] = deque(maxlen=MAX_WAITING_PACKETS)
        self._packets: deque[Packet] = deque(maxlen=MAX_WAITING_PACKETS)
        self._troubles: deque[_Trouble] = deque(maxlen=256)
        self._outages: deque[_Trouble] = deque(maxlen=256)
        self._quiet_s: dict[str, float] = {}  # by stream; "" is the device as a whole
        self._heard_ns = self._fed_ns = 0
        self._notice = self._logged = ""
        self._has_waveform = False
        self._host_step_ns = 0

    async def run(self) -> None:
        async with self._claim():
            await self._keep_up()

    async def _keep_up(self) -> None:
        retry_s = FIRST_RETRY_S
        while True:
            began_s = time.monotonic()
            try:
                await self._stream()
            except Exception as error:
                log.debug("%s", self._name, exc_info=True)
                why = str(error)
                cause = "link silent" if isinstance(error, _SilenceError) else "link down"
                if not isinstance(error, LinkError):
                    why = f"The link failed ({error!r}). Run with --verbose for details."
            if (task := asyncio.current_task()) and task.cancelling():
                raise asyncio.CancelledError  # a failure while closing has taken its place
            spent_s = time.monotonic() - began_s
            if self.status.link == "up" and spent_s > STEADY_S:
                retry_s = FIRST_RETRY_S
            self._went_down(cause, why)
            await asyncio.sleep(max(retry_s * random.uniform(0.8, 1) - spent_s, 0.05))
            retry_s = min(2 * retry_s, LONGEST_RETRY_S)

    async def _stream(self) -> None:
        """One connection, from its making until it fails."""
        self._decoder = decoder = self._new_decoder()
        self._notice = ""
        try:
            async with self._connect(self._receive) as connection:
                self._connection, self.status.adapter = connection, connection.adapter
                self._timing.connect(host_clock.now_ns())
                try:
                    await self._read_firmware(connection)
                    await decoder.start(connection)
                    await self._watch(connection)
                finally:
                    with contextlib.suppress(LinkError, TimeoutError):
                        async with asyncio.timeout(STOP_S):
                            await decoder.stop(connection)
        finally:
            self._connection = None
            rest = Decoded()
            decoder.flush(rest)
            self._timing.add(rest, self._fed_ns)
            self._timing.disconnect()

    async def _read_firmware(self, connection: Connection) -> None:
        versions = []
        for source in filter(connection.has, REVISIONS):
            with contextlib.suppress(LinkError):
                text = (await connection.read(source)).decode(errors="replace")
                versions.append("".join(filter(str.isprintable, text))[:40].strip())
        firmware = " / ".join(filter(None, versions))
        if firmware and firmware != self.status.firmware:
            self.status.firmware = firmware
            log.info("%s has firmware %s", self._name, firmware)

    async def _watch(self, connection: Connection) -> None:
        """Raises once the link has dropped or fallen silent."""
        decoder = self._decoder
        limit_s = self._silence_s or decoder.silence_s
        self._quiet_s = dict.fromkeys(["", *decoder.required], 0.0)
        bad_before = self.status.bad_packets
        battery = asyncio.create_task(self._follow_battery(connection))
        try:
            # Silence is counted in turns of this loop: a host that stalls has not been listening.
            while max(self._quiet_s.values()) < limit_s:
                await asyncio.sleep(WATCH_S)
                connection.check()
                for stream in self._quiet_s:
                    self._quiet_s[stream] += WATCH_S
        finally:
            battery.cancel()
        stream = next(name for name, quiet_s in self._quiet_s.items() if quiet_s >= limit_s)
        garbled = self.status.bad_packets > bad_before
        remedy = "Check the profile and the baud rate." if garbled else "Check that it is worn."
        raise _SilenceError(
            f"The link is silent: no {stream.upper() or 'usable'} data for {limit_s:g} s. "
            f"{decoder.warning or remedy}"
        )

    async def _follow_battery(self, connection: Connection) -> None:
        if connection.has(BATTERY_LEVEL):
            with contextlib.suppress(LinkError):  # notifying is optional
                await connection.subscribe(BATTERY_LEVEL)
            while True:
                with contextlib.suppress(LinkError):
                    await connection.read(BATTERY_LEVEL)
                await asyncio.sleep(BATTERY_EVERY_S)

    def _receive(self, source: str, data: bytes) -> None:
        now_ns = host_clock.now_ns()
        if source in REVISIONS:
            return
        if source == BATTERY_LEVEL:
            decoded = decode_battery(data)
        else:
            decoded = self._decoder.feed(source, data)
            self._fed_ns = now_ns
        if decoded.error or self._keep_raw:
            self._packets.append(Packet(now_ns, self._name, source, data, decoded.error))
        self._timing.add(decoded, now_ns)
        if decoded.error:
            self.status.bad_packets += 1
        if cause := decoded.notice or (decoded.error and "damaged packets"):
            self._note_trouble(cause, now_ns)
        if decoded.alive:
            self._heard(decoded, now_ns)
        if decoded.stopped and self._connection:
            self._connection.lose(decoded.stopped)

    def _heard(self, decoded: Decoded, now_ns: int) -> None:
        for stream in self._quiet_s.keys() & {"", *(run.stream for run in decoded.runs)}:
            self._quiet_s[stream] = 0.0
        self._heard_ns, self._notice = now_ns, decoded.notice
        status = self.status
        if status.link != "up":
            if self._outages:
                self._end_outage(self._outages[-1], now_ns)
            status.link, self._logged = "up", ""
            facts = [status.adapter and f"on {status.adapter}"]
            facts.append(status.firmware and f"with firmware {status.firmware}")
            text = " ".join([f"{self._name} is up", *filter(None, facts)])
            self._events.append(Event(now_ns, "link", text, self._name, "up"))
            log.info("%s", text)

    def _end_outage(self, outage: _Trouble, now_ns: int) -> None:
        outage.end_ns = now_ns
        self.status.reconnects += 1
        if not self._has_waveform:  # so no timestamps would show the gap
            length_s = (now_ns - outage.start_ns) / NS
            self._events.append(Event(outage.start_ns, "gap", outage.cause, duration_s=length_s))

    def _note_trouble(self, cause: str, now_ns: int) -> None:
        last = self._troubles[-1] if self._troubles else None
        if last and last.cause == cause and now_ns - last.end_ns < 2 * NS:
            last.end_ns = now_ns
        else:
            self._troubles.append(_Trouble(cause, now_ns, now_ns))

    def _went_down(self, cause: str, why: str) -> None:
        status, now_ns = self.status, host_clock.now_ns()
        if status.link == "up":
            self._outages.append(_Trouble(cause, self._heard_ns, 2**63))
            charge = status.battery_pct
            text = f"{self._name} is down. {why}"
            text += "" if charge is None else f" Its battery was at {charge:g} %."
            self._events.append(Event(now_ns, "link", text, self._name, "down"))
        status.link, status.detail, status.adapter = "down", why, ""
        status.battery_pct = status.clock_drift_ppm = status.clock_uncertainty_ms = None
        if why != self._logged:
            self._logged = why
            log.warning("%s: %s Trying again.", self._name, why)

    def take(self, until_ns: int) -> Batch:
        batch = self._timing.take(until_ns)
        self._has_waveform |= any(block.channel.is_waveform for block in batch.blocks)
        self._note_host_step(until_ns)
        for event in batch.events:
            if event.state == "rate":
                log.warning("%s", event.text)
        if len(self._packets) == MAX_WAITING_PACKETS:
            log.warning("%s: only its last %d raw packets fitted.", self._name, len(self._packets))
        self._update_status(batch)
        batch = replace(batch, events=(*self._events, *batch.events), packets=tuple(self._packets))
        self._events.clear()
        self._packets.clear()
        return batch

    def _update_status(self, batch: Batch) -> None:
        status, timing = self.status, self._timing
        status.dropped_samples = timing.dropped_samples
        for block in batch.blocks:
            if block.channel.kind == "battery" and self._connection:
                status.battery_pct = float(block.physical[-1])
        if status.link != "up":
            return
        status.clock_drift_ppm = timing.drift_ppm
        status.clock_uncertainty_ms = timing.uncertainty_ms
        notes = [self._decoder.warning]
        notes += [
            f"Its {name} runs at {stream.rate_hz:g} Hz, not the nominal {stream.nominal_hz:g} Hz."
            for name, stream in timing.streams.items()
            if stream.rate_hz != stream.nominal_hz
        ]
        if self._notice:
            notes.append(f"No reading: {self._notice}.")
        status.detail = " ".join(filter(None, notes))
        if self._decoder.warning not in ("", self._logged):
            self._logged = self._decoder.warning
            log.warning("%s: %s", self._name, self._logged)

    def _note_host_step(self, now_ns: int) -> None:
        step_ns = host_clock.step_ns()
        # Read twice: a pause between the two clocks inside one reading would look like a step.
        if all(
            abs(ns - self._host_step_ns) > HOST_STEP_NS for ns in (step_ns, host_clock.step_ns())
        ):
            self._host_step_ns = step_ns
            text = (
                f"The computer's clock was set, and is now {step_ns / NS:+.3f} s from the "
                "recording's times, which run on unbroken"
            )
            self._events.append(Event(now_ns, "clock", text, "host", "step", value=step_ns / NS))

    def gap_cause(self, start_ns: int, end_ns: int) -> str:
        for outage in self._outages:
            if start_ns < outage.end_ns - NS // 2 and outage.start_ns < end_ns:
                return outage.cause
        # Trouble is noted on arrival, which is a little after the samples that it cost.
        for trouble in reversed(self._troubles):
            if start_ns <= trouble.end_ns + NS // 4 and trouble.start_ns <= end_ns + NS // 2:
                return trouble.cause
        return super().gap_cause(start_ns, end_ns)
