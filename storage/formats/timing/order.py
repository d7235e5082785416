"""Putting rows in the order of their times, each once. Column 0 of a spool is the time in ns."""

from collections.abc import Iterator

import numpy as np

from bus.messages.records import NS, Floats, Times
from storage.formats.timing.spool import Spool

_REACH_NS = 10 * NS  # the latest that a packet comes; further back is another recording
_MAX_HELD_ROWS = 1 << 18
_MOST_REPLAYS = 50


def in_order(spool: Spool, notes: list[str]) -> Spool:
    spool = _oldest_first(spool)
    count = len(spool)
    spool = _without_repeats(_without_replays(spool))
    late = sum(int((steps < 0).sum()) for steps in _steps(spool))
    if late and min(steps.min(initial=0) for steps in _steps(spool)) >= -_REACH_NS:
        ordered = _without_repeats(spool.derived(spool.width, _sorted(spool)))
        if _is_mended(spool, ordered):
            spool = ordered
            notes.append(f"Packets out of order ({late}) are sorted by their times.")
    if len(spool) < count:
        notes.append(f"Rows that repeat earlier ones ({count - len(spool)}) are left out.")
    return spool


def _steps(spool: Spool) -> Iterator[Floats]:
    return (np.diff(spool.rows(first, last + 1)[:, 0]) for first, last in spool.spans())


def _oldest_first(spool: Spool) -> Spool:
    """Some programs write the newest row first."""
    if spool.rows(0, 1)[0, 0] <= spool.rows(len(spool) - 1, len(spool))[0, 0]:
        return spool
    if any((steps > 0).any() for steps in _steps(spool)):
        return spool
    return spool.derived(spool.width, (spool.rows(*span)[::-1] for span in spool.spans()[::-1]))


def _without_replays(spool: Spool) -> Spool:
    """After a break, a logger may write again all that it held, from long before."""
    backs = [
        first + int(at) + 1
        for (first, _), steps in zip(spool.spans(), _steps(spool), strict=True)
        for at in np.flatnonzero(steps < -_REACH_NS)
    ]
    if not 0 < len(backs) <= _MOST_REPLAYS:
        return spool
    replays = [(back, back + _replayed(spool, back)) for back in backs]

    def kept(first: int, rows: Floats) -> Floats:
        keep = np.ones(len(rows), bool)
        for start, end in replays:
            keep[max(start - first, 0) : max(end - first, 0)] = False
        return rows[keep]

    return spool.derived(spool.width, (kept(*chunk) for chunk in spool.chunks()))


def _replayed(spool: Spool, back: int) -> int:
    """How many rows from `back` on are copies of earlier ones, in their times and their values."""
    row = spool.rows(back, back + 1)[0]
    for first, last in reversed([span for span in spool.spans() if span[0] < back]):
        if len(same := np.flatnonzero(spool.rows(first, min(last, back))[:, 0] == row[0])):
            origin = first + int(same[0])
            break
    else:
        return 0
    count, most = 0, min(back - origin, len(spool) - back)
    while count < most:
        size = min(most - count, 4096)
        old, new = (spool.rows(at + count, at + count + size) for at in (origin, back))
        differs = ((old != new) & ~(np.isnan(old) & np.isnan(new))).any(axis=1)
        if differs.any():
            count += int(differs.argmax())
            break
        count += size
    changes = np.abs(np.diff(spool.rows(back, back + min(count, 4096))[:, 1:], axis=0)) > 0
    return count if changes.sum() > 20 else 0  # steady readings are alike by chance


def _sorted(spool: Spool) -> Iterator[Floats]:
    held = np.empty((0, spool.width))
    for _, rows in spool.chunks():
        held = np.vstack((held, rows))
        held = held[held[:, 0].argsort(kind="stable")]
        cut = max(int(held[:, 0].searchsorted(held[-1, 0] - _REACH_NS)), len(held) - _MAX_HELD_ROWS)
        yield held[:cut]
        held = held[cut:]
    yield held


def _is_mended(spool: Spool, ordered: Spool) -> bool:
    """Whether the rows were out of order. If only their times jitter, sorting shuffles them."""
    steps = next(_steps(spool))
    steps = steps[steps >= 0]
    if not len(steps):
        return False
    short, usual = np.percentile(steps, [5, 50])
    if usual > 0:
        shortest = min(later.min(initial=np.inf) for later in _steps(ordered))
        return bool(short > 0.45 * usual and shortest >= 0.7 * short)
    # A packet's rows share a time. Sorting must not make any packet longer.
    return _longest_run(ordered) <= _longest_run(spool)


def _packets(spool: Spool) -> Iterator[tuple[Floats, Times]]:
    """Rows in stretches that part no run of equal times, and where each run starts and ends."""
    held = np.empty((0, spool.width))
    for first, rows in spool.chunks():
        held = np.vstack((held, rows))
        edges = np.flatnonzero(np.diff(held[:, 0], prepend=np.inf))
        if first + len(rows) == len(spool) or len(edges) == 1:
            edges = np.append(edges, len(held))
        yield held[: edges[-1]], edges
        held = held[edges[-1] :]


def _longest_run(spool: Spool) -> int:
    return max(int(np.diff(edges).max()) for _, edges in _packets(spool))


def _without_repeats(spool: Spool) -> Spool:
    """Rows, or packets, written twice. If rows differ at one time, times are only rounded."""
    repeated = differing = False
    for first, last in spool.spans():
        rows = spool.rows(first, last + 1)
        same = np.flatnonzero(np.diff(rows[:, 0]) == 0)
        repeated |= bool(len(same))
        differing |= not np.array_equal(rows[same], rows[same + 1], equal_nan=True)
    if not repeated:
        return spool
    if not differing:
        return spool.derived(spool.width, (rows[edges[:-1]] for rows, edges in _packets(spool)))
    if not any(len(_doubled(*packets)) for packets in _packets(spool)):
        return spool
    kept = (np.delete(rows, _doubled(rows, edges), axis=0) for rows, edges in _packets(spool))
    return spool.derived(spool.width, kept)


def _doubled(rows: Floats, edges: Times) -> list[int]:
    """The second halves of runs that are twice the usual length and say the same twice."""
    lengths, places = np.diff(edges), list[int]()
    for at in np.flatnonzero((lengths >= 1.75 * np.median(lengths)) & (lengths % 2 == 0)):
        first, last = int(edges[at]), int(edges[at + 1])
        middle = (first + last) // 2
        if middle - first > 2 and np.array_equal(rows[first:middle], rows[middle:last], True):
            places += range(middle, last) if (rows[first:middle] != rows[first]).any() else ()
    return places
