"""A strap's intervals over a bad link and through the real `BeatClock`, with the truth kept."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from bus.messages.records import NS
from gateway.clocks.beat_clock import BeatClock
from gateway.memory.beats import BeatHoles

START_NS = 1_700_000_000 * NS


def wandering(rng, count, mean_ms=800, step_ms=20):
    """Made-up intervals in whole ms, each about `step_ms` from the last."""
    steps = rng.normal(0, step_ms, count + 20)
    return np.rint(mean_ms + np.convolve(steps, 0.8 ** np.arange(20))[20 : count + 20])


@dataclass
class Heard:
    holes: BeatHoles
    blocks: list  # the live ones
    numbers: np.ndarray  # which stored interval each live one is, or -1 if it is out of place
    true_ns: np.ndarray  # of each stored one

    @property
    def times(self):
        return np.concatenate([block.time_ns for block in self.blocks])

    @property
    def gaps(self):
        """Each run of intervals that never came, as a range."""
        had = self.numbers[self.numbers >= 0]
        return [range(had[at] + 1, had[at + 1]) for at in np.flatnonzero(np.diff(had) > 1)]


def hear(rng, stored_ms, away=(), lost=(), on_return="fresh"):
    """A packet a second. The link is down in the spans `away`, and the packets of the seconds
    `lost` vanish without a sign. `on_return` the first packet is "fresh"; or has the last few
    "buffered" too; or comes after the last one that came ("repeats") or the first that did not
    ("stale")."""
    ends_s = stored_ms.cumsum() / 1000
    live_ms = np.floor(stored_ms * 1.024) / 1.024
    fresh, numbers, phase_s = [], [], rng.random()
    clock, pace = BeatClock(fresh), 1 + rng.uniform(-1e-4, 1e-4)
    heard = Heard(BeatHoles(), [], np.empty(0), START_NS + ends_s * pace * NS)
    edges = ends_s.searchsorted(np.arange(int(ends_s[-1])) + phase_s).tolist()
    down = {second for span in away for second in range(*span)}
    last = withheld = range(0)

    def pass_on():
        for block in fresh:
            heard.holes.on_live(block)
        heard.blocks += fresh
        fresh.clear()

    for second in range(1, len(edges)):
        packet = range(edges[second - 1], edges[second])
        if second in down:
            if second - 1 not in down:
                clock.disconnect()
                pass_on()
                heard.holes.on_break()
                withheld = packet
            continue
        sent = list(packet)
        if second - 1 in down and sent:
            earlier = range(max(packet.stop - 9, withheld.start), packet.start)
            kinds = {"fresh": (), "buffered": earlier, "repeats": last, "stale": withheld}
            sent = [*kinds[on_return], *sent]
        if sent and second not in lost:
            arrival_s = (second + phase_s) * pace + 0.01 + rng.exponential(0.03)
            clock.add(live_ms[sent].tolist(), START_NS + round(arrival_s * NS))
            in_place = (sent[-1] - np.array(sent) == np.arange(len(sent))[::-1]).tolist()
            newest = max(numbers[-20:], default=-1)
            numbers += [
                n if fits and n > newest else -1 for n, fits in zip(sent, in_place, strict=True)
            ]
            last = packet
            pass_on()
    clock.flush()
    pass_on()
    heard.numbers = np.array(numbers)
    return heard


def judge(heard, stored_ms, own=True):
    """Offers a recording. A fill is wrong unless that is the one that was heard, and the intervals
    follow the last live one, were all missing, and are within 1.5 s of their true times.

    Counted apart as twins: a live interval is taken for a missing one within 1 ms of it, and so
    the series comes out true all the same."""
    # Their numbers travel as heart rates, which have times of their own.
    blocks = list(heard.holes.place(stored_ms, np.arange(len(stored_ms), dtype=float)))
    times, had = heard.times, set(heard.numbers.tolist())
    values = np.concatenate([block.values for block in heard.blocks])
    gaps, counts, given = heard.gaps, Counter(), set()
    for block, numbered in zip(blocks[::2], blocks[1::2], strict=True):
        found = numbered.values.astype(int)
        at, end = times.searchsorted(block.time_ns[[0, -1]])
        skipped = found[0] - 1 - heard.numbers[at - 1]
        exact = had.isdisjoint(found.tolist()) and 0 <= skipped <= sum(heard.numbers[at:][:9] < 0)
        merged = np.r_[values[at - 6 : at], stored_ms[found], values[at : at + 6]]
        truth = stored_ms[heard.numbers[at - 6] : heard.numbers[at : at + 6][-1] + 1]
        alike = len(merged) == len(truth) and np.abs(merged - truth).max() <= 1
        in_time = own and at == end and (np.diff(block.time_ns) > 0).all()
        in_time = in_time and np.abs(block.time_ns - heard.true_ns[found]).max() < 1.5 * NS
        counts["wrong"] += not (in_time and (exact or alike))
        counts["twins"] += bool(in_time and alike and not exact)
        given.update(found.tolist())
    counts["gaps"], counts["filled"] = len(gaps), sum(not given.isdisjoint(gap) for gap in gaps)
    counts["missing"], counts["given"] = sum(map(len, gaps)), len(given)
    return counts
