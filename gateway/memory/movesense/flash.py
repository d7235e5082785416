"""A Movesense Flash logs what it streams, and is stopped while that is fetched.

A reboot drops the link, and so ends the exchange. The next one goes on from the `Logbook`.
"""

import asyncio
import json
from collections.abc import Awaitable, Callable, Iterator
from itertools import count
from typing import Any, NamedTuple, TypeVar

from bus.messages.records import NS
from gateway.clocks import host_clock
from gateway.devices.decoder import Port
from gateway.devices.movesense import COMMANDS, DATA, PATHS, streams_of
from gateway.devices.options import DeviceOptions
from gateway.memory.beats import BeatHole
from gateway.memory.filling import Filling
from gateway.memory.holes import Edge
from gateway.memory.memory import Memory, Refusal
from gateway.memory.movesense.download import Download
from gateway.memory.movesense.logbook import Log, Logbook, same_boot
from gateway.memory.movesense.logger import Entry, FullError, Listing, Logger, StuckError
from gateway.memory.movesense.reading import Reading

# The log runs on this long after the last hole, to push that out of the device's RAM. With less,
# a reboot and a second download would more often be needed.
TAIL_S = 5.0
SMALL_BYTES = 1 << 20  # of others' logs, which take 90 s to save; more are left until it is full
MAX_REBOOTS = 2  # in a row that get us no further
_UNLISTED = 64  # ids beyond the listing that are tried, the highest first
_EDGE_NS = NS  # how well our times and a log's agree
_SET_NS = 1_500_000_000 * NS  # earlier dates are those of a clock that was never set

# Marks: the clock at the start of the log that runs, and logs that only wait to be erased.
_STARTED, _SPENT = "started", "spent"

_NO_FLASH = "Its logs do not describe their chunks, as only a Flash model's do. Remove `stored`."
_FULL = (
    "Its memory is full. `breathline pack fetch` saves and erases what it holds, which can take "
    "three hours."
)
_FOREIGN = (
    "It is running a log that this gateway did not start. Stop that with the program that did, "
    "or take out its battery."
)

_Into = TypeVar("_Into", Reading, bytearray)


class _Job(NamedTuple):
    key: object
    download: Download
    into: Any


class MovesenseMemory(Memory):
    advice = "Keep it on, and near the computer."

    def __init__(self, options: DeviceOptions, filling: Filling) -> None:
        super().__init__(options, filling)
        self._logger, self._book = Logger(), Logbook(filling.notes)
        self._is_subscribed = False

    @staticmethod
    def on_unfetched(notes: dict[str, Any]) -> None:
        notes["unfetched"] = True

    def receive(self, source: str, data: bytes) -> bool:
        return self._logger.receive(source, data)

    async def record(self, port: Port) -> None:
        await self._exchange(port, self._record)

    async def fetch(self, port: Port) -> None:
        await self._exchange(port, self._fetch)

    async def _exchange(self, port: Port, work: Callable[[], Awaitable[None]]) -> None:
        notes, self._logger.port = self.filling.notes, port
        if not (port.has(COMMANDS) and port.has(DATA)):
            raise Refusal("It lacks the service. A Movesense needs firmware 2.3 or later.")
        if notes.get("no_flash"):
            raise Refusal(_NO_FLASH)
        if notes.pop("unfetched", False):  # they hold what the archive does not
            self._book.forget(*(log for log in self._book.logs if not log.done))
        if not self._is_subscribed:
            await port.subscribe(DATA)
            self._is_subscribed = True
        try:
            await work()
        except StuckError as error:
            if notes.get("reboots", 0) < MAX_REBOOTS:
                await self._logger.outlast_pairing()
                notes["reboots"] = notes.get("reboots", 0) + 1
                self.filling.tell(f"{error} It is restarted.", "restarted")
                self._book.on_reboot()
                await self._logger.reboot()
            raise Refusal(f"{error} Restarting did not help. Take out its battery.") from error
        notes.pop("reboots", None)

    async def _record(self) -> None:
        logger, book = self._logger, self._book
        streams = streams_of(self.options)
        self.filling.holes.unheard = {"temperature"} & set(streams)
        clock = await logger.clock()
        is_logging, is_full = await self._is_logging(clock), await logger.is_full()
        if is_logging and book.running and not is_full:
            return
        listing = await self._stop(is_logging)
        if book.holds_only_saved(listing):
            await logger.erase()
            book.on_erased()
            listing, is_full = Listing([], is_whole=True), False
        try:
            if is_full:
                raise FullError
            await self._start([PATHS[stream] for stream in streams], listing, clock)
        except FullError:
            self.filling.notes["full"] = True
            raise Refusal(_FULL) from None

    async def _is_logging(self, clock: Edge | None) -> bool:
        """Refuses if the log is another program's. One that this gateway began for an earlier
        wearer is known by its mark: it may be stopped, but it is not `running` in the book."""
        is_logging, log = await self._logger.is_logging(), self._book.running
        if log and not (is_logging and same_boot(log.clock, clock)):
            log.end_ns, log.unflushed = host_clock.now_ns(), True
        for ended in self._book.logs:
            ended.unflushed &= same_boot(ended.clock, clock)
        if is_logging and not self._book.running:
            mark = await self.filling.marked(_STARTED)
            if not (mark and same_boot(json.loads(mark), clock)):
                raise Refusal(_FOREIGN)
        return is_logging

    async def _stop(self, is_logging: bool) -> Listing:
        log = self._book.running
        if is_logging:
            await self._logger.set_logging(False)
        if log:
            log.end_ns, log.unflushed = host_clock.now_ns(), True
        await self.filling.mark(_STARTED, "")
        spent = json.loads(await self.filling.marked(_SPENT) or "[]")
        self._book.on_listed(listing := await self._logger.listing(), log, spent)
        return listing

    async def _start(self, paths: list[str], listing: Listing, clock: Edge | None) -> None:
        """It is marked first, or a kill would leave a log that nobody may stop."""
        await self._logger.prepare(paths)
        log = Log(host_clock.now_ns(), list(listing.last), list(clock) if clock else None)
        await self.filling.mark(_STARTED, json.dumps(log.clock))
        self._book.add(log)
        log.start_ns = host_clock.now_ns()
        try:
            await self._logger.set_logging(True)
        except Refusal:
            self._book.forget(log)
            raise
        self.filling.notes.pop("full", None)

    async def _fetch(self) -> None:
        book, logger = self._book, self._logger
        is_logging = await self._is_logging(await logger.clock())
        if book.running and (holes := self._holes_in(book.running)):
            left_s = TAIL_S - (host_clock.now_ns() - max(end for _, end in holes)) / NS
            await asyncio.sleep(min(left_s, TAIL_S))
        listing = await self._stop(is_logging)
        wanted = [log for log in book.logs if not log.done and self._holes_in(log)]
        for log in book.logs:
            log.done |= log not in wanted
        for log_id in self._where(wanted, listing):
            reading = await self._read(log_id, listing)
            began_ns = reading and not reading.found_ns and reading.began_ns
            if began_ns and _SET_NS < began_ns < wanted[0].start_ns:
                break  # the rest are older still
        if any(log.unflushed and not log.done for log in book.logs):
            raise StuckError("It has not yet stored the end of its log.")
        # Where a stream never came back, its hole has no far edge to place samples by.
        since_ns = self.filling.holes.open_since_ns
        book.forget(*(g for g in book.logs if not g.done or (since_ns and since_ns < g.end_ns)))
        await self._erase(listing)

    def _holes_in(self, log: Log) -> list[tuple[int, int]]:
        """From and to, by our clock."""
        spans = [(hole.before.host_ns, hole.after.host_ns) for hole in self.filling.holes.holes]
        spans += [(hole.start_ns, _far_ns(hole)) for hole in self.filling.beats.holes]
        end_ns = log.end_ns or host_clock.now_ns()
        return [(start, end) for start, end in spans if start < end_ns and end > log.start_ns]

    def _where(self, wanted: list[Log], listing: Listing) -> Iterator[int]:
        """Ids to fetch, until each of these is done. Asking for an id is the only way to learn
        whether it exists, and cannot be taken back, so the newest are tried first."""
        known = [log.id for log in reversed(wanted) if log.id]
        yield from dict.fromkeys(known)
        last = max([listing.last.id, *(log.id for log in self._book.logs)])
        unlisted = () if listing.is_whole else range(last + _UNLISTED, listing.last.id, -1)
        for entry in [*map(Entry, unlisted), *reversed(listing.entries)]:
            lost = (log for log in wanted if not (log.done or log.id) and log in self._book.logs)
            if entry.id not in known + self._book.read and any(log.may_be(entry) for log in lost):
                yield entry.id

    async def _read(self, log_id: int, listing: Listing) -> Reading | None:
        """Fill holes from a log, and note whose it is. None if there is no such log."""
        filling, book = self.filling, self._book
        fresh = Reading([log.start_ns for log in book.logs])
        if not (reading := await self._download(log_id, listing, fresh)):
            return None
        found = [log for log in book.logs if log.start_ns in reading.found_ns]
        if reading.is_mixed and not reading.is_described:
            filling.notes["no_flash"] = True
            raise Refusal(_NO_FLASH)
        if len((beats := reading.beats)[0]):
            filling.give_beats(*beats)
        await filling.placed()
        for log in book.logs:
            log.id = log_id if log in found else 0 if log.id == log_id else log.id
        for log in found:
            log.done = not (log.unflushed and self._is_short(log, reading))
        if reading.is_mixed and found:
            filling.warn(f"Its log {log_id} is kept: part of it is damaged, or is not this pack's.")
            book.forget(*(log for log in found if log.done))
        if not any(log.unflushed and not log.done for log in book.logs):  # or it may yet grow
            book.on_read(log_id)
        return reading

    def _is_short(self, log: Log, reading: Reading) -> bool:
        """Whether a hole that is left may lie in the part that the device has not flushed."""
        holes, beats = self.filling.holes.holes, self.filling.beats.holes
        starts_ns = [hole.before.host_ns for hole in holes if reading.ends_before(hole)]
        starts_ns += [h.start_ns for h in beats if reading.reached_ns < _far_ns(h) + _EDGE_NS]
        return any(start_ns < log.end_ns for start_ns in starts_ns)

    async def _download(self, log_id: int, listing: Listing, into: _Into) -> _Into | None:
        """Or into what an earlier link had begun. Firmware that needs a reboot after each pass
        would otherwise never finish a log of which each pass loses a piece."""
        filling, key = self.filling, (log_id, type(into), [g.start_ns for g in self._book.logs])
        job = filling.unfinished
        if not (isinstance(job, _Job) and job.key == key and not job.download.is_replaced):
            job = _Job(key, Download(), into)
        download, into, before = job.download, job.into, job.download.reached

        async def take(data: bytes) -> None:
            filling.unfinished = job  # only now, as most ids that are tried do not exist
            doing = "Reading its log" if isinstance(into, Reading) else "Saving an earlier log"
            again = " again, from its start" * (download.passed < download.reached)
            share = download.passed / download.size if download.size else None
            filling.progress(f"{doing}{again}: {download.passed / 1e6:.1f} MB.", share)
            if isinstance(into, Reading):
                into.feed(data)
                await self._give(into)
            else:
                into.extend(data)

        try:
            exists = await self._logger.fetch(log_id, listing.size_of(log_id), download, take)
        finally:
            if 0 < before < download.reached:
                self._book.on_progress()
        if filling.unfinished is job:
            filling.unfinished = None
        return into if exists else None

    async def _give(self, reading: Reading) -> None:
        """A run leaves the queue only once it is given, as the link may drop meanwhile."""
        while reading.runs:
            run, zero_ns = reading.runs[0]
            await self.filling.give_runs([run], zero_ns)
            reading.runs.popleft()

    async def _erase(self, listing: Listing) -> None:
        """It can only erase all, so others' logs are saved first, or else all are left."""
        filling, book = self.filling, self._book
        if not (filling.notes.get("full") or await self._logger.is_full()):
            others = [entry.size for entry in listing.entries if not book.may_erase(entry.id)]
            if sum(others) > SMALL_BYTES or (others and not listing.is_whole) or not book.logs:
                return
        listed = [entry.id for entry in listing.entries]
        for log_id in listed:
            if not (book.may_erase(log_id) or await self._save(log_id, listing)):
                raise Refusal(f"It lists log {log_id} but does not give it. Check its firmware.")
        for log_id in () if listing.is_whole else count(listing.last.id + 1):
            if not (book.may_erase(log_id) or await self._save(log_id, listing)):
                break
        if not await filling.confirmed():
            filling.warn("The recorder has not confirmed what was fetched, so it keeps its logs.")
            return
        filling.progress("Erasing its logs.", 1.0)
        try:
            await self._logger.erase()
        except StuckError:
            if not (filling.is_last and listing.is_whole):
                raise
            # A reboot now would end the recording with a gap. The next start needs one anyway.
            await filling.mark(_SPENT, json.dumps(listing.entries))
        book.on_erased()
        filling.notes.pop("full", None)

    async def _save(self, log_id: int, listing: Listing) -> bool:
        """False if there is no such log."""
        if (whole := await self._download(log_id, listing, bytearray())) is None:
            return False
        try:
            await self.filling.set_aside(f"log {log_id}.sbem", bytes(whole))
        except OSError as error:
            raise Refusal(f"Its log {log_id} cannot be saved ({error}). Free some disk.") from error
        self._book.on_saved(log_id)
        return True


def _far_ns(hole: BeatHole) -> int:
    """Beats are matched by those after their hole too."""
    return hole.end_ns + round(sum(hole.after[1:]) * 1e6)
