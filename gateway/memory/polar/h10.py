"""The H10's one recording: begun if there is none, and at a fetch ended, read and erased.

What to do is always decided from what the device says, so any step may be the last before a kill.
The notes only tell which recording is ours, and how old the running one is at least.
"""

import asyncio
import re
import secrets
import time
from functools import partial

from bus.messages.records import NS
from bus.plumbing.tasks import in_thread
from gateway.clocks import host_clock
from gateway.devices.decoder import PacketError, Port
from gateway.devices.options import DeviceOptions
from gateway.memory.filling import Filling
from gateway.memory.memory import Memory, Refusal
from gateway.memory.polar.messages import SAMPLES, Folder, read_intervals
from gateway.memory.polar.transfer import TRIES, Declined, Recording, Transfer

# Stopped within about two minutes, a recording can block all later ones until a factory reset.
YOUNG_S = 180.0
FAR_SIDE_S = 20.0  # a stop waits this long for the live beats that close a hole
LISTED_S = 1.0  # a stopped recording gets a few times this long to show in the listing
# After this many links in a row have ended under the exchange, it may be what ends them.
MOST_CUTS, REST_S = 3, 600.0
_POLL_S = 0.25
# Our names are never used twice, and let the start request fit one packet of any link.
_OUR_KIND = re.compile(r"B[0-9A-F]{7}")


class H10Memory(Memory):
    advice = "Keep the strap on, and near: off the body, it hangs up."

    def __init__(self, options: DeviceOptions, filling: Filling) -> None:
        super().__init__(options, filling)
        self._transfer = Transfer()
        self._met: set[str] = set()  # the recordings that were seen running on this link

    @property
    def _ours(self) -> str | None:
        name: str | None = self.filling.notes.get("ours")
        return name

    def receive(self, source: str, data: bytes) -> bool:
        return self._transfer.receive(source, data)

    async def record(self, port: Port) -> None:
        notes = self.filling.notes
        has_begun = "running" in notes and notes["running"][0] == self._ours
        cuts = notes.get("cuts", 0)
        if has_begun or cuts >= MOST_CUTS:
            self.filling.streams_may_start.set()
        if cuts >= MOST_CUTS:
            if has_begun:
                del notes["cuts"]
                return
            self.filling.warn(
                "It stores nothing for now: its link drops whenever its memory is asked. Check "
                "that it can be paired, or remove `stored = true`."
            )
            await asyncio.sleep(REST_S * (1 + cuts - MOST_CUTS))
        notes["cuts"] = cuts + 1
        try:
            await self._record(port)
        except Exception:
            await port.until(lambda: False, _POLL_S)  # raises if the link has gone
            notes.pop("cuts", None)
            raise
        finally:
            self.filling.progress("")
        notes.pop("cuts", None)

    async def _record(self, port: Port) -> None:
        await self._transfer.open(port)
        if (running := await self._running(port)) is not None:
            if running == self._ours:
                return
            if self._young_s():
                self.filling.warn(
                    "It is making a recording that this pack did not start. That is stopped and "
                    "saved once it is surely three minutes old, and then this pack's begins."
                )
            await self._stop(port)
        while not await self._empty(port, awaited=running):
            running = None
            self.filling.warn("It stores nothing until the recorder confirms its last recording.")
        await self._start(port)

    async def fetch(self, port: Port) -> None:
        filling = self.filling
        # Another's recording may have run during our gaps. If there are none, it is left alone.
        if not (self._ours or (filling.is_wanted and "running" in filling.notes)):
            return
        await self._transfer.open(port)
        if (running := await self._running(port)) is not None:
            if not filling.is_wanted and running != self._ours:
                return
            if not filling.is_wanted and self._young_s():
                filling.tell("Its recording is too young to stop safely, and runs on.", "warning")
                return
            await self._stop(port)
        # One that had stopped before may hold what an earlier fetch failed to get.
        needed = running is None or filling.is_wanted or bool(filling.beats.open_since_ns)
        if not await self._empty(port, awaited=running, needed=needed):
            filling.warn("The recorder has not confirmed its recording, so it is not erased.")

    async def _running(self, port: Port) -> str | None:
        """The name of the recording that runs, whose age is counted from when it is first seen."""
        running, name = await self._transfer.status(port)
        notes = self.filling.notes
        if not running:
            notes.pop("running", None)
            return None
        # While we were away, another program may have begun anew under the same name.
        is_same = name in self._met or _OUR_KIND.fullmatch(name)
        if not (is_same and "running" in notes and notes["running"][0] == name):
            self._count_from_now(name)
        self._met.add(name)
        return name

    def _count_from_now(self, name: str) -> None:
        self.filling.notes["running"] = [name, host_clock.now_ns(), time.monotonic()]

    def _young_s(self) -> float:
        """How long the running one must still run. Between two runs of the gateway the date may
        be set, or the computer restarted, so the clock that has moved less counts."""
        name, since_ns, since_s = self.filling.notes["running"]
        age_s: float = min((host_clock.now_ns() - since_ns) / NS, time.monotonic() - since_s)
        if age_s < 0:
            self._count_from_now(name)
        return max(YOUNG_S - max(age_s, 0), 0)

    async def _stop(self, port: Port) -> None:
        """The only place that stops a recording, and so the only one to mind its age."""
        filling = self.filling
        while True:
            cuts = filling.notes.pop("cuts", None)  # a link that drops now is not our doing
            while young_s := self._young_s():
                filling.streams_may_start.set()
                filling.progress(f"Its recording can be stopped safely in {young_s:.0f} s.")
                await asyncio.sleep(min(young_s, 1.0))
            for _ in range(round(FAR_SIDE_S / _POLL_S)):
                if filling.beats.open_since_ns is None:
                    break
                filling.streams_may_start.set()
                await asyncio.sleep(_POLL_S)
            filling.notes.update({"cuts": cuts} if cuts else {})
            async with self._transfer.session(port):
                if await self._running(port) is None:
                    return
                if not self._young_s():
                    await self._transfer.stop(port)
                    filling.notes.pop("running", None)
                    return

    async def _empty(self, port: Port, awaited: str | None, needed: bool = True) -> bool:
        """Put what it stores in safety, and erase it. False if ours has to stay. One that was
        just stopped is `awaited`, and ours is read only if it is `needed`."""
        filling, transfer = self.filling, self._transfer
        async with transfer.session(port):
            recordings = await self._recordings(port, awaited)
            for recording in recordings:
                if str(recording.folder) != self._ours:
                    await self._set_aside(port, recording)
                elif needed and not filling.notes.get("read"):
                    await self._read_ours(port, recording)
        is_ours = any(str(recording.folder) == self._ours for recording in recordings)
        if is_ours or (recordings and filling.is_wanted):
            filling.streams_may_start.set()
            if not await (filling.confirmed() if is_ours else filling.remembered()):
                return False
        if recordings:
            async with transfer.session(port):
                for recording in recordings:
                    await transfer.remove(port, recording.folder)
        self._forget_ours()
        return True

    async def _recordings(self, port: Port, awaited: str | None) -> list[Recording]:
        for _ in range(TRIES):
            if (recordings := await self._transfer.recordings(port)) or awaited is None:
                return recordings
            await asyncio.sleep(LISTED_S)
        raise Refusal("It does not list the recording that it has just made. Try again later.")

    async def _read_ours(self, port: Port, recording: Recording) -> None:
        filling = self.filling
        progress = partial(filling.progress, "Reading its beat intervals.")
        file = await self._transfer.get(port, recording, progress)
        if not await self._offer(file):
            filling.warn("Its recording holds no readable intervals. It is kept as raw packets.")
        filling.give_raw(f"{recording.folder}/{SAMPLES.decode()}", file)
        filling.notes["read"] = True  # stored in one step with those, so they are archived once

    async def _set_aside(self, port: Port, recording: Recording) -> None:
        progress = partial(self.filling.progress, "Saving another recording that it holds.")
        file = await self._transfer.get(port, recording, progress)
        try:
            await self.filling.set_aside(f"{recording.folder}-{SAMPLES.decode()}", file)
        except OSError as error:
            raise Refusal(
                f"It holds another recording, which could not be saved ({error.strerror}) and is "
                "left alone. Check the outbox's folder and its disk."
            ) from error
        finally:
            # It may have run on into this wearer's time. Only what lies between their own live
            # beats is taken from it.
            if self.filling.is_wanted:
                await self._offer(file)

    async def _offer(self, file: bytes) -> bool:
        """Whether it holds any intervals."""
        try:
            intervals_ms = await in_thread(read_intervals, file)
        except PacketError:
            return False
        self.filling.give_beats(intervals_ms)
        return bool(len(intervals_ms))

    async def _start(self, port: Port) -> None:
        name = self.filling.notes["ours"] = f"B{secrets.randbits(28):07X}"
        if not await self.filling.remembered():
            self._forget_ours()
            raise Refusal("The outbox takes nothing. Check its disk.")
        try:
            async with self._transfer.session(port):
                await self._transfer.start(port, Folder(name.encode()))
                self._count_from_now(name)
        except Declined:
            self._forget_ours()
            raise

    def _forget_ours(self) -> None:
        for key in ("ours", "read"):
            self.filling.notes.pop(key, None)
