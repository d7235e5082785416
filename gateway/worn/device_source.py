"""One real device as a source: its link kept up, its packets decoded, its samples timed."""

import asyncio
import contextlib
import logging
import random
import time
from collections import defaultdict, deque
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager
from dataclasses import replace
from functools import partial

from bus.messages.records import NS, Batch, Event, Packet
from bus.plumbing.tasks import background
from gateway.clocks import host_clock
from gateway.devices.decoder import SERIAL, Decoded, Decoder, LinkError
from gateway.devices.sig import BATTERY_LEVEL, REVISIONS
from gateway.links.connection import Connection, Receiver
from gateway.memory.fetcher import Fetcher
from gateway.packs.source import DeviceStatus, Source
from gateway.worn.notes import link_notes, starting_note
from gateway.worn.reception import Reception
from gateway.worn.troubles import Trouble, Troubles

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
HEART_RATE_AGE_NS = 5 * NS  # an older one is not passed on to a companion

Tap = Callable[[int, str, str, bytes], None]  # hears of everything: time, what, source, bytes


class _SilenceError(LinkError):
    """The link is up, but no data comes."""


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
        fetcher: Fetcher | None = None,
    ) -> None:
        self.status = status
        self.companions: list[DeviceSource] = []  # worn by the same person
        self.heart_rate = (0, 0.0)  # the last that it reported: when, and bpm
        self.tap: Tap | None = None
        self._claim = claim
        self._name = f"{status.profile} {status.address}"
        self._connect = connect
        self._silence_s, self._keep_raw = silence_s, keep_raw
        self._reception = Reception(new_decoder, self._name, self._decoded)
        if "acc" in (self._decoder.options.streams or self._decoder.offers):
            self.expected = ("acc_x", "acc_y", "acc_z")
        self._timing = self._reception.timing
        self.backfill = self._fetcher = fetcher
        if fetcher:
            status.memory = fetcher.status
            self._timing.report_to(fetcher.on_stamped)
        self._connection: Connection | None = None
        self._events: deque[Event] = deque(maxlen=MAX_WAITING_PACKETS)
        self._packets: deque[Packet] = deque(maxlen=MAX_WAITING_PACKETS)
        self._troubles = Troubles()
        self._quiet_s: dict[str, float] = {}  # by stream that has sent; "" is the device as a whole
        self._heard_ns = 0
        self._notice = self._logged = ""
        self._has_waveform = self._started = False
        self._host_step_ns = 0

    @property
    def _decoder(self) -> Decoder:
        return self._reception.decoder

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
        reception = self._reception
        try:
            async with self._connect(self._receive) as connection:
                self._connection, self.status.adapter = connection, connection.adapter
                self._notice, self._quiet_s = "", {}
                connection.on_write = partial(self._tell, "sent")
                self._tell(
                    "connected", connection.adapter, f"MTU {connection.mtu or 'unknown'}".encode()
                )
                reception.connect(host_clock.now_ns())
                decoder = reception.decoder
                decoder.heart_rate_bpm = self._companions_heart_rate
                try:
                    await self._read_firmware(connection)
                    jobs = [decoder.tend(connection), self._follow_battery(connection)]
                    jobs += [self._fetcher.serve(connection)] if self._fetcher else []
                    async with background(self._start(connection), *jobs):
                        await self._watch(connection)
                finally:
                    with contextlib.suppress(LinkError, TimeoutError):
                        async with asyncio.timeout(STOP_S):
                            await decoder.stop(connection)
        finally:
            if self._connection:
                self._connection, self._started = None, False
                self._tell("disconnected", "", b"")
                reception.disconnect()
                if self._fetcher:
                    self._fetcher.on_disconnected()

    async def _start(self, connection: Connection) -> None:
        if self._fetcher:
            await self._fetcher.started()
        await self._decoder.start(connection)
        self._started = True

    def _companions_heart_rate(self) -> float | None:
        since_ns = host_clock.now_ns() - HEART_RATE_AGE_NS
        fresh = (other.heart_rate for other in self.companions if other.heart_rate[0] > since_ns)
        return next((bpm for _, bpm in fresh), None)

    def _tell(self, what: str, source: str, data: bytes) -> None:
        if self.tap:
            self.tap(host_clock.now_ns(), what, source, data)

    async def _read_firmware(self, connection: Connection) -> None:
        versions = []
        for source in filter(connection.has, REVISIONS):
            with contextlib.suppress(LinkError):
                text = (await connection.read(source)).decode(errors="replace")
                versions.append("".join(filter(str.isprintable, text))[:40].strip())
        firmware = " / ".join(filter(None, versions))
        self._tell("firmware", "", firmware.encode())
        if firmware and firmware != self.status.firmware:
            self.status.firmware = firmware
            log.info("%s has firmware %s", self._name, firmware)

    async def _watch(self, connection: Connection) -> None:
        """Raises once the link has dropped or fallen silent."""
        decoder, bad_before = self._decoder, self.status.bad_packets
        waited_s: defaultdict[str, float] = defaultdict(float)  # for first data
        # Silence is counted in turns of this loop: a host that stalls has not been listening.
        while True:
            await asyncio.sleep(WATCH_S)
            connection.check()
            # While it is being started, the start's own time limits apply.
            for stream in [*sorted(decoder.required), *[""] * self._started]:
                limit_s = self._silence_s or decoder.silence_s
                quiet_s = self._quiet_s
                if stream not in quiet_s or (not stream and decoder.awaited):
                    quiet_s, limit_s = waited_s, max(limit_s, decoder.start_s)
                quiet_s[stream] += WATCH_S
                if quiet_s[stream] >= limit_s:
                    raise self._silent(stream, limit_s, self.status.bad_packets > bad_before)

    def _silent(self, stream: str, limit_s: float, garbled: bool) -> _SilenceError:
        remedy = "Check that it is worn."
        if garbled:
            serial = self._connection and self._connection.has(SERIAL)
            remedy = "Check the profile and the baud rate." if serial else "Check the profile."
        named = stream.upper() if "" in self._quiet_s or self._decoder.awaited else ""
        return _SilenceError(
            f"The link is silent: no {named or 'usable'} data for {limit_s:g} s. "
            f"{self._decoder.warning or remedy}"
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
        if self._fetcher and self._fetcher.receive(source, data):
            # A download can starve the streams, and a new link would only begin it again.
            self._quiet_s.update(dict.fromkeys(self._quiet_s, 0.0))
        elif self._connection and source not in REVISIONS:
            if self.tap:
                self.tap(now_ns, "received", source, data)
            self._reception.receive(source, data, now_ns)

    def _decoded(self, source: str, data: bytes, now_ns: int, decoded: Decoded) -> None:
        if decoded.error or self._keep_raw:
            self._packets.append(Packet(now_ns, self._name, source, data, decoded.error))
        for channel, value in decoded.readings:
            if channel.kind == "heart_rate":
                self.heart_rate = now_ns, value
        if decoded.error:
            self.status.bad_packets += 1
        if cause := decoded.notice or (decoded.error and "damaged packets"):
            self._troubles.note(cause, now_ns)
        if decoded.alive:
            self._heard(decoded, now_ns)
        if decoded.stopped and self._connection:
            self._connection.lose(decoded.stopped)

    def _heard(self, decoded: Decoded, now_ns: int) -> None:
        for stream in ("", *(run.stream for run in decoded.runs)):
            self._quiet_s[stream] = 0.0
        self._heard_ns, self._notice = now_ns, decoded.notice
        status = self.status
        if status.link != "up":
            if outage := self._troubles.end_outage(now_ns):
                self._came_back(outage)
            status.link, self._logged = "up", ""
            facts = [status.adapter and f"on {status.adapter}"]
            facts.append(status.firmware and f"with firmware {status.firmware}")
            text = " ".join([f"{self._name} is up", *filter(None, facts)])
            self._events.append(Event(now_ns, "link", text, self._name, "up"))
            log.info("%s", text)

    def _came_back(self, outage: Trouble) -> None:
        self.status.reconnects += 1
        if not self._has_waveform:  # so no timestamps would show the gap
            length_s = (outage.end_ns - outage.start_ns) / NS
            self._events.append(Event(outage.start_ns, "gap", outage.cause, duration_s=length_s))

    def _went_down(self, cause: str, why: str) -> None:
        status, now_ns = self.status, host_clock.now_ns()
        if status.link == "up":
            self._troubles.begin_outage(cause, self._heard_ns)
            charge = status.battery_pct
            text = f"{self._name} is down. {why}"
            text += "" if charge is None else f" Its battery was at {charge:g} %."
            self._events.append(Event(now_ns, "link", text, self._name, "down"))
        status.link, status.detail, status.adapter = "down", why, ""
        status.battery_pct = status.clock_drift_ppm = status.clock_uncertainty_ms = None
        status.lag_s, status.starting = None, False
        self._tell("failed", "", why.encode())
        if why != self._logged:
            self._logged = why
            log.warning("%s: %s Trying again.", self._name, why)

    def take(self, until_ns: int) -> Batch:
        batch = self._reception.take(until_ns)
        self._has_waveform |= any(block.channel.is_waveform for block in batch.blocks)
        self._note_host_step(until_ns)
        if self._fetcher:
            self._fetcher.on_live(batch)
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
        status.repeats = self._reception.repeats
        status.starting = bool(self._connection and self._decoder.awaited)
        if status.link != "up":
            if status.starting and status.link == "connecting":
                status.detail = starting_note(self._decoder)
            return
        status.clock_drift_ppm = timing.drift_ppm
        status.clock_uncertainty_ms = timing.uncertainty_ms
        status.lag_s = timing.lag_s
        notice = [f"No reading: {self._notice}."] if self._notice else []
        status.detail = " ".join([*link_notes(self._reception), *notice])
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
        return self._troubles.cause(start_ns, end_ns) or super().gap_cause(start_ns, end_ns)
