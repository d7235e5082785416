"""The table of subjects that a live run shows in the terminal."""

import asyncio
import sys
import time
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

from rich import box
from rich.console import Console, Group
from rich.live import Live
from rich.table import Table
from rich.text import Text

from bus.names import printable
from bus.records import Row
from bus.tables import REASONS
from pipeline.recorder.watch import Watcher

_PRINT_EVERY_S = 10.0  # when the output is a pipe or a file
_STALE_S = 10.0
_MAX_PRINTED = 16
_COLUMNS = ("Subject", "Link", "Breaths/min", "Heart", "SpO2", "Temp", "Battery", "On disk")


class SubjectTable(Watcher):
    """`lengths_s` gives how long each subject will play, where that is known."""

    def __init__(self, lengths_s: Mapping[str, float]) -> None:
        self._lengths_s = lengths_s
        self._rows: dict[str, dict[str, Row]] = defaultdict(dict)
        self._packs: dict[str, Mapping[str, Any]] = {}
        self._alerts: dict[tuple[str, str], str] = {}
        self._status: Mapping[str, Any] = {}
        self._console = Console(highlight=False, width=None if sys.stdout.isatty() else 100)

    def on_rows(self, subject: str, table: str, rows: Sequence[Row]) -> None:
        if table in ("vitals", "heart"):
            self._rows[subject][table] = rows[-1]
        elif table == "events":
            for row in (row for row in rows if row.get("kind") == "alert"):
                if row.get("state") == "raised":
                    self._alerts[subject, row.get("key", "")] = row["text"]
                elif row.get("state") == "cleared":
                    self._alerts.pop((subject, row.get("key", "")), None)

    def on_pack_status(self, subject: str, status: Mapping[str, Any]) -> None:
        self._packs[subject] = status

    def on_recorder_status(self, status: Mapping[str, Any]) -> None:
        self._status = status

    def _cells(self, subject: str, stored: Mapping[str, Any]) -> list[Text]:
        pack, rows = self._packs.get(subject, {}), self._rows[subject]
        silent = stored["age_s"] > _STALE_S and not stored["ended"]
        vitals = {} if silent else rows.get("vitals", {})
        heart = {} if silent else rows.get("heart", vitals)
        link = "ended" if stored["ended"] else "silent" if silent else str(pack.get("link", "up"))
        if vitals.get("resp_rate_bpm") is not None:
            breathing = Text(_number(vitals["resp_rate_bpm"], "{:.1f}"), "bold")
        elif reason := vitals.get("resp_status"):
            breathing = Text(f"withheld: {reason}" if reason in REASONS else reason, "yellow")
        else:
            breathing = Text("-" if silent else "first window", "dim")
        saved = _clock(stored["durable_s"])
        if length_s := self._lengths_s.get(subject):
            saved += f" {min(stored['durable_s'] / length_s, 1):4.0%}"
        return [
            Text(subject),
            Text(printable(link)[:10], "" if link in ("up", "ended") else "red"),
            breathing,
            Text(_number(heart.get("heart_rate_bpm"), "{:.0f}")),
            Text(_number(vitals.get("spo2_pct"), "{:.0f} %")),
            Text(_number(vitals.get("temperature_c"), "{:.1f}")),
            Text(_number(pack.get("battery_pct"), "{:.0f} %")),
            Text(saved),
        ]

    def _render(self, limit: int) -> Group:
        subjects = sorted(self._status.get("subjects", {}).items())
        if not subjects:
            return Group(Text("Waiting for packs."), *self._notices())
        table = Table(box=box.SIMPLE_HEAD, pad_edge=False, padding=(0, 1, 0, 0), show_edge=False)
        for name in _COLUMNS:
            table.add_column(
                name, justify="left" if name in _COLUMNS[:2] else "right", no_wrap=True
            )
        for subject, stored in subjects[:limit]:
            table.add_row(*self._cells(subject, stored))
        rest = Counter(
            self._rows[subject].get("vitals", {}).get("resp_status") == "ok"
            for subject, _ in subjects[limit:]
        )
        more = [Text(f"and {rest.total()} more, {rest[True]} with a rate")] if rest else []
        return Group(table, *more, *self._notices())

    def _notices(self) -> list[Text]:
        notices = [f"Alert {subject}: {text}" for (subject, _), text in self._alerts.items()][-4:]
        for subject, pack in self._packs.items():
            devices = pack.get("devices")
            for device in devices if isinstance(devices, list) else ():
                if isinstance(device, dict) and device.get("detail") and device.get("link") != "up":
                    notices.append(f"{subject}: {device['detail']}")
        notices = [*self._status.get("warnings", ()), *notices]
        return [Text(printable(notice), "red") for notice in notices[:8]]

    def print(self) -> None:
        with suppress(OSError):
            _print_or_fail(self._console, self._render(_MAX_PRINTED))

    async def show(self) -> None:
        """Until cancelled. A terminal that is slow, paused or gone never holds up the recording."""
        try:
            await (self._show_live() if self._console.is_terminal else self._show_printed())
        except (OSError, SystemExit):
            self._console.quiet = True

    async def _show_live(self) -> None:
        with Live(console=self._console, auto_refresh=False, transient=True) as live:
            while True:
                table = self._render(max(4, self._console.height - 12))
                await asyncio.to_thread(live.update, table, refresh=True)
                await asyncio.sleep(1.0)

    async def _show_printed(self) -> None:
        began_s = time.monotonic()
        while time.monotonic() - began_s < _PRINT_EVERY_S and not self._all_have_vitals():
            await asyncio.sleep(0.5)
        while True:
            await asyncio.to_thread(_print_or_fail, self._console, self._render(_MAX_PRINTED))
            await asyncio.sleep(_PRINT_EVERY_S)

    def _all_have_vitals(self) -> bool:
        subjects = self._status.get("subjects")
        return bool(subjects) and all("vitals" in self._rows[subject] for subject in subjects or ())


def _print_or_fail(console: Console, table: Group) -> None:
    with console.capture() as captured:
        console.print(table, "")
    print(captured.get(), end="", flush=True)


def _number(value: object, form: str) -> str:
    return form.format(value) if isinstance(value, int | float) else "-"


def _clock(seconds: float) -> str:
    minutes, second = divmod(int(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02d}:{second:02d}"
