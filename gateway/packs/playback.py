"""The `recording` source: stored samples played as a pack."""

import asyncio
from collections.abc import Iterator

from bus.messages.records import Batch
from gateway.packs.source import DeviceStatus, Source


class Playback(Source):
    """Plays batches that end at `end_ns`. With `from_ns`, what lies before it is passed over."""

    def __init__(
        self,
        batches: Iterator[Batch],
        end_ns: int,
        from_ns: int | None = None,
        records_gaps: bool = False,
    ) -> None:
        self.status = DeviceStatus("recording", link="up")
        self.records_gaps = records_gaps
        self._batches: Iterator[Batch] | None = batches
        self._end_ns, self._from_ns = end_ns, from_ns
        self._held = Batch(0)

    async def prepare(self, until_ns: int) -> None:
        if self._batches is not None and (
            self._held.until_ns < until_ns or until_ns >= self._end_ns
        ):
            await asyncio.to_thread(self._read, self._batches, until_ns)

    def _read(self, batches: Iterator[Batch], until_ns: int) -> None:
        try:
            for batch in batches:
                if self._from_ns is not None:
                    batch = batch.split(self._from_ns)[1]
                self._held = Batch.join([self._held, batch])
                if self._end_ns > until_ns <= batch.until_ns:
                    return
        except Exception as error:  # one file must not end the other packs
            self.failure = self.status.detail = str(error)
            self._end_ns = self._held.until_ns
        self._batches = None

    def take(self, until_ns: int) -> Batch:
        if self._batches is None and until_ns >= self._end_ns:
            batch, self._held = self._held, Batch(self._end_ns)
            self.finished, self.status.link = True, "ended"
            return Batch(self._end_ns, batch.blocks, batch.events, batch.packets)
        batch, self._held = self._held.split(until_ns)
        return batch

    def quiet_until_ns(self) -> int:
        starts = [int(block.time_ns[0]) for block in self._held.blocks]
        return min([self._held.until_ns, *starts])

    def gap_cause(self, start_ns: int, end_ns: int) -> str:
        return "missing in the recording"
