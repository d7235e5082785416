"""The `ppg_beats` node."""

import math

import numpy as np

from bus.plumbing.options import Options
from nodes.core import Core
from nodes.frame import TICK_S, Beats, Frame, Span
from nodes.pulse.detector import MIN_MATCH, PulseDetector

CHANNEL_PREFIX = "ppg/"
_QUALITY_MEMORY = 0.85  # per tick
_LEAD_MARGIN = 0.15  # share of clean time by which a channel must beat the leading one
_SAME_BEAT_S = 0.25  # two channels see one heartbeat at most this far apart

# Channel, time_s, known_s, clean, interval_s and match.
_Beat = tuple[str, float, float, bool, float, float]


def channel_beats(span: Span) -> dict[str, Beats]:
    """Each PPG channel's own beats, with the features of `PulseDetector`."""
    return {
        name: span.beats[CHANNEL_PREFIX + name]
        for name in span.raw
        if CHANNEL_PREFIX + name in span.beats
    }


class PpgBeats(Core[Options]):
    """Finds heartbeats in the PPG, whichever way up it is, and writes them to the `beats` table.

    A beat's time is its steepest upstroke. Its status is `ok` if its shape, size and interval are
    like those of the beats before it, and `irregular` or `low_snr` if not. Of several channels,
    the one that has lately been cleanest gives the beats.
    """

    def start(self) -> None:
        self._detectors: dict[str, PulseDetector] = {}
        self._quality: dict[str, float] = {}
        self._lead = ""
        self._last = ("", -math.inf)  # channel and time of the last beat given out

    def __call__(self, frame: Frame) -> None:
        found = {}
        for signal in frame.signals_of("ppg"):
            name = signal.channel.name
            if name not in self._detectors:
                self._detectors[name] = PulseDetector(signal.rate_hz)
                self._quality[name] = 0.0
            raw = frame.raw.get(name, signal)
            found[name] = self._detectors[name](signal, raw, frame.start_s, frame.end_s)
            frame.beats[CHANNEL_PREFIX + name] = found[name]
        if len(found) == 1 and self._last[0] in found and self._last[1] > 0:
            self._pass_on(frame, found[self._last[0]])
        elif found:
            self._merge(frame, found)

    def _pass_on(self, frame: Frame, beats: Beats) -> None:
        """A lone channel's beats need no choosing."""
        times, intervals = beats.time_s.tolist(), beats.features["interval_s"]
        statuses = list(map(_status, beats.clean.tolist(), beats.features["match"].tolist()))
        frame.add_beats("ppg", times, intervals.tolist(), statuses)
        frame.beats["ppg"] = Beats(
            beats.time_s, beats.known_s, beats.clean, {"interval_s": intervals}
        )
        self._last = (self._last[0], times[-1]) if times else self._last

    def _merge(self, frame: Frame, found: dict[str, Beats]) -> None:
        times, knowns, cleans, intervals, statuses, joined = [], [], [], [], [], []
        for name, time_s, known_s, clean, interval_s, match in self._leading(frame, found):
            last_name, last_s = self._last
            if time_s < 0 or time_s < last_s + _SAME_BEAT_S * (name != last_name):
                continue
            self._last = (name, time_s)
            clean = clean and name == last_name  # channels differ in delay
            times.append(time_s)
            knowns.append(known_s)
            cleans.append(clean)
            intervals.append(interval_s)
            joined.append(interval_s if name == last_name else math.nan)
            statuses.append(_status(clean, match))
        frame.add_beats("ppg", times, intervals, statuses)
        features = {"interval_s": np.array(joined)}
        frame.beats["ppg"] = Beats(
            np.array(times), np.array(knowns), np.array(cleans, np.bool_), features
        )

    def _leading(self, frame: Frame, found: dict[str, Beats]) -> list[_Beat]:
        """Tick by tick, the beats of the channel that leads."""
        self._lead = self._lead or next(iter(found))
        if len(found) == 1:
            return _listed(self._lead, found[self._lead])
        by_tick: dict[tuple[str, float], list[_Beat]] = {}
        for name, beats in found.items():
            for beat in _listed(name, beats):
                by_tick.setdefault((name, beat[2]), []).append(beat)
        chosen: list[_Beat] = []
        for end_s in range(int(frame.start_s) + TICK_S, int(frame.end_s) + 1, TICK_S):
            for name in found:
                share = sum(b[4] for b in by_tick.get((name, end_s), ()) if b[3]) / TICK_S
                self._quality[name] += (1 - _QUALITY_MEMORY) * (share - self._quality[name])
            best = max(found, key=self._quality.__getitem__)
            if self._quality[best] > self._quality[self._lead] + _LEAD_MARGIN:
                self._lead = best
            chosen += by_tick.get((self._lead, end_s), ())
        return chosen


def _status(clean: bool, match: float) -> str:
    return "ok" if clean else "irregular" if match >= MIN_MATCH else "low_snr"


def _listed(name: str, b: Beats) -> list[_Beat]:
    columns = b.time_s, b.known_s, b.clean, b.features["interval_s"], b.features["match"]
    return list(zip([name] * len(b.time_s), *(c.tolist() for c in columns), strict=True))


class BeatSupply:
    """Gives windows their PPG beats in a graph that has no `ppg_beats` node."""

    def __init__(self) -> None:
        self._finder = PpgBeats()
        self._held: dict[str, Beats] = {}

    def __call__(self, frame: Frame) -> None:
        if "ppg" in frame.beats:
            return
        others = set(frame.beats)
        self._finder(frame)
        for name in frame.beats.keys() - others:
            beats = frame.beats[name]
            self._held[name] = self._held[name].followed_by(beats) if name in self._held else beats
        for window in frame.windows:
            for name, beats in self._held.items():
                window.beats[name] = beats.between(window.start_s, window.end_s)
                self._held[name] = beats.between(window.start_s, frame.end_s)
