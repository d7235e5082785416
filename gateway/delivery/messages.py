"""Cutting a batch into parts that each fit one message."""

from collections.abc import Iterator
from dataclasses import replace

from bus.messages.records import Batch
from bus.plumbing.limits import MAX_SPAN_NS

_MAX_SAMPLES = 40_000  # 640 kB before compression, whatever the values
_MAX_EXTRA_BYTES = 200_000


def messages(live: Batch, stored: Batch | None) -> list[tuple[Batch, bool]]:
    """The parts of one step, and whether each is `filled`. Those come last, and hold only
    samples."""
    if stored is None:
        return [(part, False) for part in fitting(live)]
    events, packets = live.events + stored.events, live.packets + stored.packets
    parts = messages(replace(live, events=events, packets=packets), None)
    late = fitting(Batch(0, stored.blocks)) if stored.samples else ()
    return parts + [(replace(part, until_ns=live.until_ns), True) for part in late]


def fitting(batch: Batch) -> Iterator[Batch]:
    """The batch itself, or its parts in order. Each part promises only what it completes."""
    extra_bytes = sum(2 * len(p.data) + len(p.error) + 100 for p in batch.packets)
    extra_bytes += sum(4 * len(event.text) + 100 for event in batch.events)
    ends = [b.time_ns.item(at) for b in batch.blocks if len(b.values) for at in (0, -1)]
    if ends and max(ends) - min(ends) > MAX_SPAN_NS:
        before, rest = batch.split((min(ends) + max(ends)) // 2)
        for half in (before, rest):
            yield from fitting(half) if before.samples and rest.samples else [half]
    elif batch.samples <= _MAX_SAMPLES and extra_bytes <= _MAX_EXTRA_BYTES:
        yield batch
    elif batch.samples > _MAX_SAMPLES and (at_ns := _middle_ns(batch)) is not None:
        for half in batch.split(at_ns):
            yield from fitting(half)
    elif len(batch.events) + len(batch.packets) > 1:
        events, packets = (len(batch.events) + 1) // 2, len(batch.packets) // 2
        yield from fitting(Batch(0, (), batch.events[:events], batch.packets[:packets]))
        yield from fitting(
            Batch(batch.until_ns, batch.blocks, batch.events[events:], batch.packets[packets:])
        )
    else:
        yield batch


def _middle_ns(batch: Batch) -> int | None:
    times = max(batch.blocks, key=len).time_ns
    middle_ns = int(times[len(times) // 2])
    return middle_ns if middle_ns > times[0] else None
