"""Exchanges with an H10's file service over one link, one at a time."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable, Iterator
from typing import NamedTuple

from gateway.devices.decoder import LinkError, PacketError, Port
from gateway.devices.polar import DEVICE_NOTICES, FILES, HOST_NOTICES, SLOW_START_S
from gateway.memory.memory import Refusal
from gateway.memory.polar import messages
from gateway.memory.polar.messages import Folder, Notice, Status
from gateway.memory.polar.packets import CANCEL, Answer, split

ANSWER_S = SLOW_START_S  # for the first packet
PACKET_S = 10.0  # for each further one; a stall can last 7 s
# Answers name no request. So before each, the service must have been silent for this long,
QUIET_S = 0.05
DRAIN_S = 0.5  # and at first or after a cancel, for this long.
BUSY_S = 1.0
TRIES = 3
_FAREWELL_S = 0.5  # for tidying up when the exchange is cut off
_MOST_FOLDERS = 16  # an H10 has one
_LARGEST_FILE = 1 << 20  # bytes; a full memory is about a fifth of it

NO_SUCH_FILE, NOT_PERMITTED = 103, 106
_PASSING = (2, 202)
_CLOSE_APPS = "Close other apps that use it."
_RESTART = f"{_CLOSE_APPS} Then take its battery out and put it back."
_CODES = {
    1: ("it is restarting", "Try again."),
    2: ("it is busy", _CLOSE_APPS),
    NO_SUCH_FILE: ("it has no such file", _RESTART),
    NOT_PERMITTED: (
        "it does not permit that",
        f"{_CLOSE_APPS} If it goes on, save any recording with the app that began it, and reset "
        "the H10 to its factory state with Polar Flow.",
    ),
    201: ("its firmware cannot do that", "Update it with Polar Flow."),
    202: ("it is busy", _CLOSE_APPS),
    205: ("its memory is full", "Reset it to its factory state with Polar Flow."),
    209: ("its battery is too low", "Change the battery."),
}


class Declined(Refusal):
    """The device's own no."""

    def __init__(self, step: str, code: int) -> None:
        cause, remedy = _CODES.get(code, ("it refuses", _RESTART))
        super().__init__(f"{step} failed: {cause} (error {code}). {remedy}")
        self.code = code


class Recording(NamedTuple):
    folder: Folder
    size: int


class Transfer:
    """Failures are `Refusal`s, or the link's own `LinkError`s."""

    def __init__(self) -> None:
        self._answer: Answer | None = None
        self._heard = 0  # packets
        self._has_asked = False

    def receive(self, source: str, data: bytes) -> bool:
        if source == FILES:
            self._heard += 1
            if self._answer:
                self._answer.add(data)
        return source in (FILES, DEVICE_NOTICES)

    async def open(self, port: Port) -> None:
        if not all(map(port.has, (FILES, DEVICE_NOTICES, HOST_NOTICES))):
            raise Refusal("It has no file service. Update its firmware with Polar Flow.")
        await port.subscribe(FILES)
        await port.subscribe(DEVICE_NOTICES)

    @contextlib.asynccontextmanager
    async def session(self, port: Port) -> AsyncIterator[None]:
        """Firmware 5 starts no recording outside one. Older firmware may not know of them."""
        with contextlib.suppress(Declined):
            await self._ask(port, "Preparing", messages.PREPARE)
        try:
            await _notify(port, Notice.OPEN_SESSION, Notice.START_SYNC)
            yield
        finally:
            async with _briefly():
                await _notify(port, Notice.STOP_SYNC, Notice.CLOSE_SESSION)

    async def status(self, port: Port) -> Status:
        step = "Asking whether it records"
        with _reading(step):
            return messages.read_status(await self._ask(port, step, messages.STATUS))

    async def start(self, port: Port, folder: Folder) -> None:
        await self._ask(port, "Starting its recording", folder.start(), repeatable=False)

    async def stop(self, port: Port) -> None:
        await self._ask(port, "Stopping its recording", messages.STOP, repeatable=False)

    async def recordings(self, port: Port) -> list[Recording]:
        step, found = "Listing its recordings", []
        with _reading(step):
            folders = messages.read_folders(await self._ask(port, step, messages.LIST_ROOT))
            for folder in folders[:_MOST_FOLDERS]:
                # A recording that was stopped too soon leaves a folder that cannot be opened.
                with _unless_absent():
                    size = messages.read_size(await self._ask(port, step, folder.listing()))
                    found += [] if size is None else [Recording(folder, size)]
        return found

    async def get(
        self, port: Port, recording: Recording, on_share: Callable[[float], None]
    ) -> bytes:
        step, (folder, size) = "Reading its recording", recording
        if size > _LARGEST_FILE:
            raise Refusal(
                f"{step} failed: it lists {size} bytes, more than it can hold. {_RESTART}"
            )
        return await self._ask(port, step, folder.get(), size=size, on_share=on_share)

    async def remove(self, port: Port, folder: Folder) -> None:
        with _unless_absent():
            await self._ask(port, "Erasing its recording", folder.remove())

    async def _ask(
        self,
        port: Port,
        step: str,
        request: bytes,
        *,
        repeatable: bool = True,
        size: int | None = None,
        on_share: Callable[[float], None] = lambda share: None,
    ) -> bytes:
        """A request that is not `repeatable` is sent again only if the device put it off."""
        for left in reversed(range(TRIES)):
            await self._await_quiet(port, step, QUIET_S if self._has_asked else DRAIN_S)
            self._has_asked = True
            self._answer = answer = Answer(size)
            before = self._heard
            try:
                for packet in split(request, port.mtu or 23):
                    await port.write(FILES, packet)
                await self._collect(port, answer, before, lambda n: on_share(n / (size or 1)))
            finally:
                self._answer = None
                if answer.code is None:
                    async with _briefly():
                        await port.write(FILES, CANCEL)
            if answer.code == 0:
                return bytes(answer.data)
            if answer.code in _PASSING and left:
                await asyncio.sleep(BUSY_S)
            elif answer.code:
                raise Declined(step, answer.code)
            elif self._heard == before:
                raise Refusal(f"{step} failed: no answer came. {_RESTART}")
            else:
                await self._await_quiet(port, step, DRAIN_S)
                if not repeatable:
                    break
        raise Refusal(f"{step} failed: packets keep getting lost. Bring it nearer.")

    async def _collect(
        self, port: Port, answer: Answer, before: int, on_bytes: Callable[[int], None]
    ) -> None:
        """Until the answer has ended, or has stopped growing."""
        limit_s = ANSWER_S if self._heard == before else PACKET_S
        while not answer.has_ended:
            had = len(answer.data)
            on_bytes(had)
            if not await port.until(lambda: answer.has_ended or len(answer.data) > had, limit_s):  # noqa: B023
                return
            limit_s = PACKET_S

    async def _await_quiet(self, port: Port, step: str, quiet_s: float) -> None:
        """A download that was cut off by a skip or a kill may still be coming."""
        for _ in range(round(ANSWER_S / DRAIN_S)):
            before = self._heard
            await asyncio.sleep(quiet_s)
            if self._heard == before:
                return
            if quiet_s == DRAIN_S:
                await port.write(FILES, CANCEL)
            quiet_s = DRAIN_S
        raise Refusal(f"{step} failed: it keeps sending something else. {_CLOSE_APPS}")


async def _notify(port: Port, *notices: Notice) -> None:
    for notice in notices:
        for packet in split(notice.value, port.mtu or 23):
            await port.write(HOST_NOTICES, packet)


@contextlib.asynccontextmanager
async def _briefly() -> AsyncIterator[None]:
    with contextlib.suppress(LinkError, TimeoutError):
        async with asyncio.timeout(_FAREWELL_S):
            yield


@contextlib.contextmanager
def _reading(step: str) -> Iterator[None]:
    try:
        yield
    except PacketError as error:
        raise Refusal(f"{step} failed: its answer is garbled ({error}). {_RESTART}") from error


@contextlib.contextmanager
def _unless_absent() -> Iterator[None]:
    try:
        yield
    except Declined as error:
        if error.code != NO_SUCH_FILE:
            raise
