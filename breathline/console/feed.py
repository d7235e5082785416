"""What one browser is sent: all that changed since its last turn.

Nothing is queued for a browser. One that falls behind gets the newest state on its next turn.
Times are UTC seconds.
"""

import math
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from pydantic import Field

from breathline.console.overview import TREND_COLUMNS, Overview, Track
from breathline.console.screen import LATE_S, ROW_STALE_S, STALE_S, WAVE_NS, Latest, stamp
from bus.messages.records import NS, SEVERITIES, Block, Floats, join_blocks
from bus.messages.tables import REASONS
from bus.plumbing.limits import MAX_RATE_HZ
from bus.plumbing.options import Options

TILE_TREND_S = 600.0
MAX_WAVE_TILES = 64
# Points a second that are sent of a waveform: enough for its shape at the size it is drawn.
_SHOWN_HZ = {"ppg": 50.0, "ecg": 250.0, "acc": 25.0, "resp": 25.0, "abp": 50.0, "other": 50.0}

Message = dict[str, Any]


class View(Options):
    """What a browser has on screen, so that only that is prepared for it."""

    tiles: list[str] = Field([], max_length=MAX_WAVE_TILES)
    subject: str | None = None
    roster: bool = False


class Feed:
    def __init__(self, overview: Overview) -> None:
        self.view = View()
        self._overview = overview
        self._epoch = 0
        self._seen = 0
        self._served = View()
        self._trend_s: dict[str, float] = {}  # up to where each trend has been sent

    def next(self, held: bool) -> Message:
        overview, view = self._overview, self.view
        message: Message = {}
        if self._epoch != overview.epoch:
            self._epoch, self._seen, self._served, self._trend_s = overview.epoch, 0, View(), {}
            message["reset"] = {
                "reasons": REASONS,
                "severities": SEVERITIES,
                "trend_columns": TREND_COLUMNS,
                "stale_s": STALE_S,
                "row_stale_s": ROW_STALE_S,
                "late_s": LATE_S,
            }
        if overview.recorder_stamp > self._seen:
            message["recorder"] = overview.recorder
        message["subjects"] = [self._subject(name, view, held) for name in overview.subjects]
        self._seen, self._served = stamp(), view
        return message

    def _subject(self, name: str, view: View, held: bool) -> Message:
        track, latest = self._overview.tracks[name], self._overview.screen.subjects[name]
        out: Message = {
            "name": name,
            "now": latest.until_ns / NS if latest.arrived is not None else None,
            # A worn pack's status tells its battery, and forgets a device that has gone.
            "battery_pct": None if track.pack.get("live") else latest.battery_pct,
            "silent_s": self._overview.silent_s(name, held),
            "age_s": {
                table: self._overview.age_s(name, table)
                for table in ("vitals", "heart")
                if table in latest.parts
            },
        }
        if track.pack_stamp > self._seen:
            out["pack"] = track.pack
        if track.events.stamp > self._seen:
            out["episodes"] = _episodes(track)
            out["simulated"] = track.events.simulated
            out["max_heart_rate_bpm"] = track.events.max_heart_rate_bpm
        opened = name == view.subject != self._served.subject
        for part, (stamped, content) in latest.parts.items():
            if part != "notes" and stamped > self._seen:
                out[part] = {**content, "time": content["time"] / NS}
            elif part == "notes" and name == view.subject and (opened or stamped > self._seen):
                out[part] = _notes(content)
        if "vitals" in out:
            out["kinds"] = sorted(latest.kinds)
        if "vitals" in latest.parts and (opened or "vitals" in out):
            until_s = latest.parts["vitals"][1]["time"] / NS
            after_s = -math.inf if opened else self._trend_s.get(name, until_s - TILE_TREND_S)
            rows = track.trend_between(after_s, until_s).round(3).tolist()
            out["whole_trend" if opened else "trend"] = [
                [None if math.isnan(value) else value for value in row] for row in rows
            ]
            self._trend_s[name] = until_s
        if name == view.subject or name in view.tiles:
            fresh = opened or name not in (self._served.subject, *self._served.tiles)
            out["waves"] = _waves(latest, 0 if fresh else self._seen, name == view.subject)
        return out


def _episodes(track: Track) -> list[Message]:
    return [
        {
            "kind": e.kind,
            "key": e.key,
            "text": e.text,
            "severity": e.severity,
            "start": e.start_ns / NS,
            "end": None if e.end_ns is None else e.end_ns / NS,
            "open": e.open,
            "state": e.state,
            "cut_short": e.cut_short,
            "acknowledged": e.acknowledged_ns is not None,
        }
        for e in track.events.episodes
    ]


def _notes(notes: Mapping[str, Any]) -> Message:
    """A custom node may have left anything under these names. What cannot be drawn is left out."""
    out: Message = {"end_s": notes["end_s"]}
    with suppress(TypeError, ValueError, OverflowError):
        rate_hz, values = notes["resp_waveform"]
        if 0 < float(rate_hz) <= MAX_RATE_HZ:
            out["waveform"] = {"rate_hz": float(rate_hz), "values": _rounded(values)}
    with suppress(TypeError, ValueError, OverflowError):
        rates_bpm, power = notes["resp_spectrum"]
        out["spectrum"] = {"rates_bpm": _rounded(rates_bpm), "power": _rounded(power)}
    return out


def _waves(latest: Latest, seen: int, every_channel: bool) -> list[Message]:
    blocks: Iterable[Block] = (
        block
        for stamped, batch in latest.batches
        if stamped > seen
        for block in batch.blocks
        if block.channel.is_waveform
        and (every_channel or block.channel.kind in ("ppg", "ecg", "resp"))
    )
    waves = []
    for block in join_blocks(blocks):
        shown = block[block.time_ns >= latest.until_ns - WAVE_NS]
        if len(shown):
            waves.append(_wave(shown))
    return waves


def _wave(block: Block) -> Message:
    """Neighbouring samples averaged down to about the rate that can be seen."""
    channel, start_ns = block.channel, int(block.time_ns[0])
    times_ms, values = (block.time_ns - start_ns) / 1e6, block.physical
    rate_hz = channel.rate_hz
    if rate_hz >= 2 * _SHOWN_HZ[channel.kind]:
        rate_hz = _SHOWN_HZ[channel.kind]
        firsts = np.flatnonzero(np.diff(block.time_ns // round(NS / rate_hz), prepend=-1))
        counts = np.diff(firsts, append=len(values))
        times_ms, values = (np.add.reduceat(a, firsts) / counts for a in (times_ms, values))
    return {
        "name": channel.name,
        "kind": channel.kind,
        "unit": channel.unit,
        "rate_hz": rate_hz,
        "start": start_ns / NS,
        "ms": times_ms.round(1).tolist(),
        "values": _rounded(values),
    }


def _rounded(values: Floats) -> list[float]:
    """Seven digits of the largest: a pulse may be a thousandth of the level it rides on."""
    values = np.asarray(values, dtype=np.float64).ravel()
    largest = float(np.abs(values[np.isfinite(values)]).max(initial=1e-30))
    rounded: list[float] = values.round(6 - math.floor(math.log10(largest))).tolist()
    return rounded
