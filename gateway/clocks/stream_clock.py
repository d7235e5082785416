"""Host times for the samples of one stream: smooth, rising, and with a gap wherever one is lost."""

import math
import statistics
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bus.messages.records import NS, Block, Channel, Event, Times
from bus.plumbing.limits import MAX_RATE_HZ
from gateway.clocks.device_clock import ON_TIME_S, DeviceClock
from gateway.clocks.shortfall import LEAST, MOST, Shortfall
from gateway.devices.decoder import Run, Timing

# A new clock's first samples wait this long for a better map, and at most the longer time for
# the frames that show their true rate.
WARM_UP_S, LONGEST_WARM_UP_S = 1.5, 5.0
# Corrections stretch the spacing by at most this share, which is the most that they can add to
# the error of a rate. They close in on the map with the time constant.
MAX_SLEW, SLEW_S = 0.01, 2.0
RATE_TOLERANCE = 0.02  # beyond it, a channel's rate is declared anew
# If a device numbers nothing, packets that all come this much later than before, for this long,
# mean a loss. Less would take a busy host for one.
STEP_S, CONFIRM_S = 0.08, 1.0
LARGE_STEP_S = 0.5  # beyond both jitter and a steady loss
LONGEST_DOUBT_S = 10.0
PATIENCE_S = 8.0  # results wait this long for an overdue packet; links stall for up to 7 s
SAME_CLOCK_S = 2.0  # streams whose stamps agree this well are on one clock
SQUEEZE_NS = NS // 20  # moving a sample further than this is an event


class _Arrival(NamedTuple):
    run: Run
    at_ns: int


class Stamped(NamedTuple):
    run: Run
    first_ns: int
    last_ns: int
    period_ns: float  # as measured, on the device's clock


@dataclass
class Shared:
    """What the streams of one device have in common."""

    timing: Timing
    name: str
    clock: DeviceClock | None = None  # the newest
    repeats: int = 0  # runs that came again and were left out
    blocks: list[Block] = field(default_factory=list)
    events: list[Event] = field(default_factory=list)
    on_stamped: Callable[[Stamped], None] | None = None


class StreamClock:
    def __init__(self, shared: Shared, nominal_hz: float) -> None:
        self.nominal_hz = self.rate_hz = nominal_hz  # 0 for readings that come when they come
        self.heard_ns: int | None = None  # the last arrival on this connection
        self.lateness_s = 0.0  # of the last packet
        self.shortfall = Shortfall()
        self._shared = shared
        self._recent: deque[Run] = deque(maxlen=32)
        self._squeezed_ns = 0
        self.clock: DeviceClock | None = None
        self._period_ns = NS / nominal_hz if nominal_hz else 0.0  # on the device's clock
        self._period_span_ns = 0.0  # how much device time has gone into measuring it
        self._frame_ns = 0.0  # the length of the longest recent run
        self._seen_ns = 0  # device time of the last sample received
        self._warming: list[_Arrival] | None = None
        self._doubted: list[_Arrival] = []
        self._lateness_s: deque[float] = deque(maxlen=64)
        self._late_s = 0.0  # above this, a packet is doubted
        self._late_due_ns = 0
        self._broken = False  # samples are missing before the next one, whatever its time says
        self._sent_device_ns: int | None = None  # the last sample stamped, if on this clock
        self._sent_ns: int | None = None

    def overdue_s(self, now_ns: int) -> float:
        return math.inf if self.heard_ns is None else (now_ns - self.heard_ns - self._frame_ns) / NS

    def add(self, run: Run, arrival_ns: int) -> None:
        if run.end_ns <= self._seen_ns and any(_same(run, other) for other in self._recent):
            self._shared.repeats += 1
            return
        self._recent.append(run)
        clock = self.clock
        if clock is None or not self._continues(clock, run, arrival_ns):
            self.flush()
            clock = self._change_clock(run.end_ns, arrival_ns)
            self._warming = []
        counted = self._shared.timing == "count" and bool(self._period_ns)
        if counted and self._outdated(clock, run, arrival_ns):
            self.flush()
            clock = self.clock = self._shared.clock = DeviceClock(run.end_ns, arrival_ns, "count")
            self.shortfall = Shortfall()
            self._lateness_s.clear()
        self.heard_ns, self._seen_ns = arrival_ns, run.end_ns
        self._frame_ns = max(len(run) * self._period_ns, 0.95 * self._frame_ns)
        arrival = _Arrival(run, arrival_ns)
        self.lateness_s = clock.lateness_s(run.end_ns, arrival_ns)
        if counted:
            self.shortfall.observe(run.end_ns, arrival_ns, clock.slope)
        if self._warming is not None:
            clock.observe(run.end_ns, arrival_ns)
            self._warming.append(arrival)
            self.poll(arrival_ns)
        elif counted and self._is_late(run, arrival_ns):
            self._doubted.append(arrival)
            self._judge_doubted(clock)
        else:
            clock.observe(run.end_ns, arrival_ns)
            self._doubted.append(arrival)
            self.flush()

    def _outdated(self, clock: DeviceClock, run: Run, arrival_ns: int) -> bool:
        """Whether a count's past would now mislead: a steady loss has ended, or packets have
        begun to come too early, as when a lag that was taken for a loss ends."""
        if self.shortfall.active:
            return self.shortfall.is_over(run.end_ns) and not self._doubted
        early = clock.lateness_s(run.end_ns, arrival_ns) < -LARGE_STEP_S
        return early and arrival_ns - clock.began_ns > LONGEST_DOUBT_S * NS

    def _is_late(self, run: Run, arrival_ns: int) -> bool:
        if self.shortfall.active and self._sent_ns and self._sent_device_ns:
            due_ns = self._sent_ns + run.end_ns - self._sent_device_ns
            return arrival_ns - due_ns > LARGE_STEP_S * NS
        return self.lateness_s > self._late_s

    def poll(self, now_ns: int) -> None:
        """Release what has waited long enough."""
        if self._warming:
            waited_s = (now_ns - self._warming[0].at_ns) / NS
            # Only its end shows when a backlog was measured.
            ready = waited_s >= WARM_UP_S and not (self.clock and self.clock.racing)
            if waited_s >= LONGEST_WARM_UP_S or (ready and self._first_period()):
                self.flush()
        elif self._doubted and now_ns - self._doubted[-1].at_ns > LONGEST_DOUBT_S * NS:
            self.flush()

    def flush(self) -> None:
        """Stamp everything that is waiting."""
        if self._warming:
            self._period_ns = self._first_period() or self._period_ns
        waiting = self._warming or self._doubted
        self._warming, self._doubted = None, []
        if self.clock and waiting:
            for run, at_ns in waiting:
                self._lateness_s.append(self.clock.lateness_s(run.end_ns, at_ns))
                self._stamp(self.clock, run, at_ns)
            if waiting[-1].at_ns >= self._late_due_ns:
                self._set_late(waiting[-1].at_ns)

    def disconnect(self) -> None:
        self.flush()
        self.heard_ns, self.lateness_s = None, 0.0
        self._recent.clear()
        self._broken = True
        if self._shared.timing != "clock":
            self.shortfall = Shortfall()
            self.clock = None  # the next connection counts from the start

    def promise_ns(self, now_ns: int) -> int:
        """No sample before this time is still to come, unless the stream has fallen silent."""
        if self.overdue_s(now_ns) > PATIENCE_S:
            return now_ns
        if self._warming:
            return self._warming[0].at_ns - round(self._frame_ns) - NS // 2
        if not self._period_ns or self._sent_ns is None:
            return now_ns - NS // 4
        return self._sent_ns + round(0.95 * NS / self.rate_hz)

    def _tolerance_ns(self, run: Run) -> float:
        """How far a frame's time may stray with nothing lost. Polar loses only whole frames."""
        loose = self._shared.timing == "clock" and not run.after_loss
        return self._period_ns * max(0.5, 0.1 * len(run) * loose)

    def _continues(self, clock: DeviceClock, run: Run, arrival_ns: int) -> bool:
        """Whether the device's clock has run on, and not jumped, since the last packet."""
        elapsed_ns = run.end_ns - self._seen_ns
        surplus_ns = elapsed_ns - len(run) * self._period_ns
        if elapsed_ns <= 0 or (self._warming is None and surplus_ns < -self._tolerance_ns(run)):
            return False
        lateness_s = clock.lateness_s(run.end_ns, arrival_ns)
        if surplus_ns <= self._tolerance_ns(run) or self._shared.timing == "count":
            # A clock that skipped nothing over a lost link has stood still meanwhile.
            return self.heard_ns is not None or lateness_s < ON_TIME_S + self._frame_ns / NS
        if clock.racing:
            return surplus_ns < 60 * NS
        # A loss leaves packets on time, where a jump forward makes them seem early.
        early_s = 0.05 + 2 * clock.uncertainty_s(run.end_ns)
        return -early_s < lateness_s < self.lateness_s + LONGEST_DOUBT_S

    def _change_clock(self, device_ns: int, arrival_ns: int) -> DeviceClock:
        """Join the clock that another stream has already moved to, or begin a new one."""
        shared, clock = self._shared, self._shared.clock
        latest_s = SAME_CLOCK_S if self.clock else LONGEST_DOUBT_S  # it may start during a lag
        if not (
            shared.timing == "clock"
            and clock
            and clock is not self.clock
            and -SAME_CLOCK_S < clock.lateness_s(device_ns, arrival_ns) < latest_s
        ):
            known = (
                clock and arrival_ns - clock.began_ns > 10 * NS and not LEAST < clock.slope < MOST
            )
            slope = clock.slope if clock and known else 0.0
            clock = shared.clock = DeviceClock(device_ns, arrival_ns, shared.timing, slope)
        self.clock, self._sent_device_ns = clock, None
        self._lateness_s.clear()
        self._late_due_ns = 0
        return clock

    def _first_period(self) -> float | None:
        """The true period, once the first frames tell it apart from a lost frame."""
        if self._shared.timing != "clock" or not self._period_ns:
            return self._period_ns or None
        runs = [run for run, _ in self._warming or ()]
        periods = [(b.end_ns - a.end_ns) / len(b) for a, b in pairwise(runs)]
        if expected := [p for p in periods if abs(p / self._period_ns - 1) < 0.1]:
            return statistics.median(expected)
        plausible = [p for p in periods if 0.1 < p * self.nominal_hz / NS < 10]
        return min(plausible) if len(plausible) > 1 else None

    def _set_late(self, now_ns: int) -> None:
        recent = list(self._lateness_s)
        usual_s = sorted(recent)[len(recent) * 9 // 10] + 0.03
        self._late_s = max(min(recent[-10:]) + STEP_S, usual_s)
        self._late_due_ns = now_ns + NS // 2

    def _judge_doubted(self, clock: DeviceClock) -> None:
        """A stall ends in a burst that catches up. After a loss, packets stay evenly late."""
        third_ns = max(CONFIRM_S * NS / 3, 1.2 * self._frame_ns)
        now_ns = self._doubted[-1].at_ns
        waited_ns = now_ns - self._doubted[0].at_ns
        if waited_ns < 3 * third_ns:
            return
        recent = [a for a in self._doubted if now_ns - a.at_ns < 3 * third_ns]
        floors = [np.inf] * 3
        for run, at_ns in recent:
            third = int((now_ns - at_ns) / third_ns)
            floors[third] = min(floors[third], clock.lateness_s(run.end_ns, at_ns))
        rises = [later - earlier for later, earlier in pairwise(floors)]
        if all(STEP_S / 4 < rise < MOST * third_ns / NS for rise in rises):
            if not self.shortfall.active:
                self.shortfall.begin()
            self.flush()
        elif max(floors) - min(floors) < STEP_S / 2 or waited_ns > LONGEST_DOUBT_S * NS:
            self._broken = True
            clock = self._change_clock(recent[0].run.end_ns, recent[0].at_ns)
            for run, at_ns in recent:
                clock.observe(run.end_ns, at_ns)
            self.flush()

    def _stamp(self, clock: DeviceClock, run: Run, arrival_ns: int) -> None:
        count = len(run)
        first_ns, spacing_ns = self._place(clock, run, count)
        times = first_ns + np.rint(np.arange(count) * spacing_ns).astype(np.int64)
        if times[-1] > arrival_ns:
            times = self._squeezed(times, arrival_ns)
        self._sent_device_ns, self._sent_ns, self._broken = run.end_ns, int(times[-1]), False
        if self._shared.on_stamped:
            self._shared.on_stamped(Stamped(run, int(times[0]), self._sent_ns, self._period_ns))
        if self._period_ns:
            self._check_rate(clock, run, first_ns)
        for channel, values in zip(run.channels, run.values, strict=True):
            block = Block(self._declared(channel), times, values)
            present = ~np.isnan(values)
            if present.any():
                self._shared.blocks.append(block if present.all() else block[present])

    def _squeezed(self, times: Times, arrival_ns: int) -> Times:
        """No sample was taken after it arrived, so those before it were stamped too late."""
        excess_ns, count = int(times[-1]) - arrival_ns, len(times)
        if excess_ns > SQUEEZE_NS and arrival_ns - self._squeezed_ns > 10 * NS:
            self._squeezed_ns, name = arrival_ns, self._shared.name
            text = f"{name}: earlier samples were stamped too late; these are squeezed to catch up"
            self._shared.events.append(Event(arrival_ns, "clock", text, name, "squeeze"))
        if self._sent_ns is None:
            return times - excess_ns
        spare_ns = min(excess_ns, NS // 200)  # for the rest of a burst
        lowest_ns = self._sent_ns + 1000
        last_ns = max(arrival_ns - spare_ns, lowest_ns + 1000 * (count - 1))
        if times[0] - self._sent_ns > 2 * (excess_ns + spare_ns + self._period_ns):
            return times - excess_ns  # the gap before it has room
        first_ns = int(times[0]) if times[0] < last_ns - 1000 * count else lowest_ns
        offsets = np.linspace(first_ns - last_ns, 0, count) if count > 1 else np.zeros(1)
        squeezed: Times = last_ns + np.rint(offsets).astype(np.int64)
        return squeezed

    def _place(self, clock: DeviceClock, run: Run, count: int) -> tuple[int, float]:
        """The host time of the run's first sample, and its spacing."""
        if self.shortfall.active:
            return self._place_among_losses(run, count), self._period_ns
        spacing_ns = self._period_ns * (1 + clock.slope)
        mapped_ns = clock.host_ns(run.end_ns) - round((count - 1) * spacing_ns)
        if self._sent_ns is None:
            return mapped_ns, spacing_ns
        after_gap_ns = self._sent_ns + max(round(2 * spacing_ns), 1000)
        if self._sent_device_ns is None or not spacing_ns:
            # Across a jump of the clock, only arrival can show a loss.
            lost = self._broken or run.after_loss or mapped_ns - after_gap_ns > NS // 4
            if lost or not spacing_ns:
                return max(mapped_ns, after_gap_ns), spacing_ns
            return self._sent_ns + round(spacing_ns), spacing_ns
        elapsed_ns = run.end_ns - self._sent_device_ns
        surplus_ns = elapsed_ns - count * self._period_ns
        lost = surplus_ns > self._tolerance_ns(run)
        first_ns = self._sent_ns + round(spacing_ns + lost * surplus_ns * (1 + clock.slope))
        error_ns = 0 if clock.racing else mapped_ns - first_ns
        # Far behind, as after a wrong first guess of the rate, results would be late for long.
        limit_ns = elapsed_ns * min(max(MAX_SLEW, error_ns / (30 * NS)), 0.1)
        shift_ns = min(max(error_ns * min(1, elapsed_ns / (SLEW_S * NS)), -limit_ns), limit_ns)
        if lost:
            return max(first_ns + round(shift_ns), after_gap_ns), spacing_ns
        self._period_span_ns = min(self._period_span_ns + elapsed_ns, 20 * NS)
        weight = min(1, elapsed_ns / (self._period_span_ns + NS))
        self._period_ns += (elapsed_ns / count - self._period_ns) * weight
        spacing_ns += shift_ns / count
        return self._sent_ns + round(spacing_ns), spacing_ns

    def _place_among_losses(self, run: Run, count: int) -> int:
        mapped_ns = self.shortfall.host_ns(run.end_ns) - round((count - 1) * self._period_ns)
        if self._sent_ns is None:
            return mapped_ns
        next_ns = self._sent_ns + round(self._period_ns)
        skipped_ns = run.end_ns - (self._sent_device_ns or run.end_ns) - count * self._period_ns
        if mapped_ns - next_ns > STEP_S * NS or skipped_ns > self._tolerance_ns(run):
            self.shortfall.made_gap(run.end_ns)
            return max(mapped_ns, next_ns + round(self._period_ns))
        return next_ns

    def _check_rate(self, clock: DeviceClock, run: Run, at_ns: int) -> None:
        slope = 0.0 if self.shortfall.active else clock.slope
        measured_hz = min(NS / self._period_ns / (1 + slope), MAX_RATE_HZ)
        # While the clock is unsure, only an error that would make spacing look like gaps counts.
        if abs(measured_hz / self.rate_hz - 1) > min(RATE_TOLERANCE + 2 * clock.slope_error, 0.3):
            near = abs(measured_hz / self.nominal_hz - 1) < RATE_TOLERANCE / 2
            self.rate_hz = self.nominal_hz if near else float(f"{measured_hz:.3g}")
            text = (
                f"{self._shared.name}: {run.stream} runs at {self.rate_hz:g} Hz; "
                f"its nominal rate is {self.nominal_hz:g} Hz"
            )
            event = Event(at_ns, "clock", text, self._shared.name, "rate", value=self.rate_hz)
            self._shared.events.append(event)

    def _declared(self, channel: Channel) -> Channel:
        if channel.rate_hz in (0, self.rate_hz):
            return channel
        return replace(channel, rate_hz=self.rate_hz)


def _same(run: Run, other: Run) -> bool:
    return run.end_ns == other.end_ns and np.array_equal(run.values, other.values, equal_nan=True)
