"""The table of subjects that a live run shows in the terminal."""

import asyncio
import logging
import math
import sys
import time
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

from rich import box
from rich.cells import cell_len
from rich.console import Console, Group
from rich.live import Live
from rich.table import Table
from rich.text import Text

from breathline.cli.output.fetch_lines import is_awaited, progress_lines
from breathline.console.event_log import WHOLE_HISTORY, EventLog
from breathline.console.screen import LATE_S, ROW_STALE_S, Screen, backlog_s, lag_s
from breathline.console.tidy import number, tidy_pack
from breathline.episodes import Episode, ended_unseen, open_alerts
from bus.messages.records import NS, Batch, Row
from bus.messages.tables import REASONS
from bus.plumbing.names import printable
from pipeline.recorder.watch import Watched, Watcher

log = logging.getLogger("breathline.console")

_PRINT_EVERY_S = 10.0  # when the output is a pipe or a file
_STALE_S = 10.0
_REMIND_S = 60.0  # between two bells for a grave alert that stays open
_MAX_PRINTED = 16
_MAX_ALERTS = 4
_MAX_UNSEEN = 2
_MAX_NOTICES = 8
_LEAST_NAME = 7
_COLUMNS = ("Subject", "Link", "Breaths/min", "Heart", "SpO2", "Temp", "Core", "Battery", "On disk")
_BEYOND = {"too_fast": "TOO FAST", "too_slow": "TOO SLOW", "too_low": "TOO LOW"}
_STYLES = {"grave": "bold white on red", "warning": "red", "notice": "yellow"}


class SubjectTable(Watcher):
    """`lengths_s` gives how long each subject will play, where that is known."""

    def __init__(self, lengths_s: Mapping[str, float]) -> None:
        self._lengths_s = lengths_s
        self._screen = Screen(waves=False)
        self._packs: dict[str, Mapping[str, Any]] = {}
        self._events: defaultdict[str, EventLog] = defaultdict(EventLog)
        self._status: Mapping[str, Any] = {}
        self._console = Console(highlight=False, width=None if sys.stdout.isatty() else 100)
        self._rung: set[tuple[str, str]] = set()
        self._rung_s = -math.inf

    @property
    def wants_samples_at_once(self) -> bool:
        return False

    def on_samples(self, subject: str, batch: Batch) -> None:
        self._screen.on_samples(subject, batch)

    def on_rows(self, subject: str, table: str, rows: Sequence[Row]) -> None:
        self._screen.on_rows(subject, table, rows)
        if table == "events":
            self._events[subject].add(subject, rows)

    def on_pack_status(self, subject: str, status: Mapping[str, Any]) -> None:
        self._packs[subject] = tidy_pack(status)

    def on_recorder_status(self, status: Mapping[str, Any]) -> None:
        self._status = status

    async def recall(self, recorder: Watched) -> None:
        """Bring back the alerts of an archive that is being carried on."""
        by_subject = defaultdict(list)
        for row in await recorder.history("events", WHOLE_HISTORY):
            by_subject[row["subject"]].append(row)
        for subject, rows in by_subject.items():
            self.on_rows(subject, "events", rows)

    def _newest(self, subject: str, table: str) -> Mapping[str, Any]:
        parts = self._screen.subjects[subject].parts
        return parts[table][1] if table in parts else {}

    def _is_old(self, subject: str, table: str) -> bool:
        latest, pack = self._screen.subjects[subject], self._packs.get(subject, {})
        if table not in latest.parts:
            return False
        # The results of a played pack trail its signal further, the faster it is played.
        trail_s = latest.trail_s(table) if pack.get("live") else 0.0
        return max(trail_s, latest.waited_s(table)) + backlog_s(pack) > ROW_STALE_S

    def _cells(self, subject: str, stored: Mapping[str, Any], closing: bool) -> list[Text]:
        pack, ended = self._packs.get(subject, {}), stored.get("ended")
        unheard_s = number(stored.get("age_s")) or 0.0
        silent_s = max(unheard_s, self._screen.subjects[subject].silent_s() or 0.0)
        silent = silent_s > _STALE_S and not ended
        lasts = ended and closing  # the closing table sums up, and nobody takes it for the present
        vitals, heart = (
            {} if silent or (self._is_old(subject, t) and not lasts) else self._newest(subject, t)
            for t in ("vitals", "heart" if self._newest(subject, "heart") else "vitals")
        )
        link = "ended" if ended else pack.get("link") or "up"
        if silent and (link == "up" or unheard_s > _STALE_S):
            link = "silent"
        elif link == "up" and lag_s(pack) >= LATE_S:
            link = f"{lag_s(pack):.0f} s late"
        if vitals.get("resp_rate_bpm") is not None:
            breathing = Text(_number(vitals["resp_rate_bpm"], "{:.1f}"), "bold")
        elif reason := printable(vitals.get("resp_status") or "")[:12]:
            breathing = Text(f"withheld: {reason}" if reason in REASONS else reason, "yellow")
        elif silent or vitals:
            breathing = Text("-", "dim")
        else:
            breathing = Text("stale" if self._newest(subject, "vitals") else "first window", "dim")
        durable_s = number(stored.get("durable_s")) or 0.0
        saved = _clock(durable_s)
        if length_s := self._lengths_s.get(subject):
            latest = self._screen.subjects[subject]  # a replay also plays the time signed out
            played_s = (latest.until_ns - (latest.first_ns or latest.until_ns)) / NS
            saved += f" {min(max(durable_s, played_s) / length_s, 1):4.0%}"
        return [
            Text(printable(subject)),
            Text(printable(link)[:10], "" if link in ("up", "ended") else "red"),
            _beyond(vitals.get("resp_status")) or breathing,
            _beyond(heart.get("heart_status")) or Text(_number(heart.get("heart_rate_bpm"))),
            _beyond(vitals.get("spo2_status")) or Text(_number(vitals.get("spo2_pct"), "{:.0f} %")),
            Text(_number(vitals.get("temperature_c"), "{:.1f}")),
            Text(_number(vitals.get("core_temperature_c"), "{:.1f}")),
            Text(_number(pack.get("battery_pct"), "{:.0f} %")),
            Text(saved),
        ]

    def _table(self, subjects: Sequence[tuple[str, Mapping[str, Any]]], closing: bool) -> Table:
        """Where room is short, names are cut, and then the last columns go. Vitals stay whole."""
        rows = (self._cells(subject, stored, closing) for subject, stored in subjects)
        columns: dict[str, tuple[Text, ...]]
        columns = dict(zip(_COLUMNS, zip(*rows, strict=True), strict=True))
        if all(cell.plain == "-" for cell in columns["Core"]):
            del columns["Core"]
        names = columns.pop("Subject")

        def room() -> int:
            widths = (max([len(n), *(c.cell_len for c in cells)]) for n, cells in columns.items())
            return self._console.width - sum(width + 2 for width in widths) - 1

        for spare in ("On disk", "Battery"):
            if room() < _LEAST_NAME:
                del columns[spare]
        names = tuple(Text(_shortened(name.plain, max(room(), _LEAST_NAME))) for name in names)
        table = Table(box=box.SIMPLE_HEAD, pad_edge=False, padding=(0, 1, 0, 0), show_edge=False)
        for name in ("Subject", *columns):
            table.add_column(
                name, justify="left" if name in _COLUMNS[:2] else "right", no_wrap=True
            )
        for row in zip(names, *columns.values(), strict=True):
            table.add_row(*row)
        return table

    def _render(self, limit: int, closing: bool = False) -> Group:
        """Alerts come first: a terminal that is too low cuts off the bottom."""
        everyone = sorted(self._status.get("subjects", {}).items())
        subjects = [(name, stored) for name, stored in everyone if not stored.get("signed_out")]
        gone = len(everyone) - len(subjects)
        below = [*[Text(f"{gone} signed out", "dim")] * bool(gone), *self._notices()]
        below += self._fetches(subjects)
        if invented := [name for name, _ in subjects if self._events[name].simulated]:
            whose = "all packs" if len(invented) == len(subjects) else ", ".join(invented)[:200]
            below.insert(0, Text(printable(f"Simulated: {whose}"), "magenta"))
        if not subjects:
            return Group(*self._alert_lines(), Text("Waiting for packs."), *below)
        rest = Counter(
            self._newest(subject, "vitals").get("resp_status") == "ok"
            for subject, _ in subjects[limit:]
        )
        more = [Text(f"and {rest.total()} more, {rest[True]} with a rate")] if rest else []
        return Group(*self._alert_lines(), self._table(subjects[:limit], closing), *more, *below)

    def _open_alerts(self) -> list[Episode]:
        return open_alerts(e for events in self._events.values() for e in events.episodes)

    def _alert_lines(self) -> list[Text]:
        alerts, lines = self._open_alerts(), []
        unseen = ended_unseen(e for events in self._events.values() for e in events.episodes)
        for alert in unseen[:_MAX_UNSEEN]:
            how = "at sign-out" if alert.cut_short else "unseen"
            words = f"Ended {how}, {_shortened(alert.subject, 24)}: {alert.text[:120]} [grave]"
            lines.append(Text(printable(words), "red"))
        if unseen[_MAX_UNSEEN:]:
            lines.append(Text(f"and {len(unseen) - _MAX_UNSEEN} more that ended unseen", "red"))
        for alert in alerts[:_MAX_ALERTS]:
            seen = "" if alert.acknowledged_ns is None else ", seen"
            words = f"{_shortened(alert.subject, 24)}: {alert.text[:120]}"
            line = printable(f"Alert {words} [{alert.severity}{seen}]")
            lines.append(Text(line, _STYLES[alert.severity]))
        if rest := Counter(alert.severity for alert in alerts[_MAX_ALERTS:]):
            counts = ", ".join(f"{count} {severity}" for severity, count in rest.items())
            lines.append(Text(f"and {rest.total()} more open: {counts}", "red"))
        return lines

    def _notices(self) -> list[Text]:
        notices = list(self._status.get("warnings", ()))
        subjects = self._status.get("subjects", {})
        for subject, pack in self._packs.items():
            for device in () if subjects.get(subject, {}).get("signed_out") else pack["devices"]:
                if device["detail"] and device["link"] != "up":
                    notices.append(f"{_shortened(subject, 24)}: {device['detail'][:300]}")
        for subject, stored in subjects.items():
            present = not stored.get("signed_out") and not stored.get("ended")
            advice = present and self._newest(subject, "heart").get("advice")
            if advice and not self._is_old(subject, "heart"):
                notices.append(f"{_shortened(subject, 24)}: {advice}")
        if len(notices) > _MAX_NOTICES:
            notices[_MAX_NOTICES:] = [f"and {len(notices) - _MAX_NOTICES} more"]
        return [Text(printable(str(notice)), "red") for notice in notices]

    def _fetches(self, subjects: Sequence[tuple[str, Mapping[str, Any]]]) -> list[Text]:
        lines = [
            Text(line[:300], "bold cyan" if is_awaited(pack) else "dim")
            for subject, stored in subjects
            if (pack := self._packs.get(subject)) and not stored.get("ended")
            if (number(stored.get("age_s")) or 0) <= _STALE_S
            for line in progress_lines(_shortened(subject, 24), pack)
        ]
        if rest := lines[_MAX_NOTICES:]:
            lines[_MAX_NOTICES:] = [Text(f"and {len(rest)} more being read", "bold cyan")]
        return lines

    def _should_ring(self) -> bool:
        """For each new alert above a notice, and now and then while a grave one is open."""
        alerts = [alert for alert in self._open_alerts() if alert.severity != "notice"]
        unseen = {(a.subject, a.key) for a in alerts if a.acknowledged_ns is None}
        overdue = time.monotonic() - self._rung_s >= _REMIND_S
        ring = bool(unseen - self._rung or (overdue and alerts and alerts[0].severity == "grave"))
        self._rung = unseen
        if ring:
            self._rung_s = time.monotonic()
        return ring

    def print(self, closing: bool = True) -> None:
        with suppress(OSError):
            _print_or_fail(self._console, self._render(_MAX_PRINTED, closing))

    async def show(self, recorder: Watched) -> None:
        """Until cancelled. A terminal that is slow, paused or gone never holds up the recording."""
        try:
            await self.recall(recorder)
            await (self._show_live() if self._console.is_terminal else self._show_printed())
        except (OSError, SystemExit):
            self._console.quiet = True
        except Exception as error:
            log.warning("The table and its alerts have stopped; the recording goes on: %r", error)
            log.debug("The failure in full", exc_info=True)

    async def _show_live(self) -> None:
        with Live(console=self._console, auto_refresh=False, transient=True) as live:
            while True:
                fetches = min(sum(map(is_awaited, self._packs.values())), _MAX_NOTICES)
                table = self._render(max(4, self._console.height - 12 - fetches))
                await asyncio.to_thread(live.update, table, refresh=True)
                if self._should_ring():
                    await asyncio.to_thread(self._console.bell)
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
        return bool(subjects) and all(self._newest(name, "vitals") for name in subjects or ())


def _print_or_fail(console: Console, table: Group) -> None:
    with console.capture() as captured:
        console.print(table, "")
    encoding = console.encoding  # a name may be beyond a pipe's code page
    print(captured.get().encode(encoding, "replace").decode(encoding), end="", flush=True)


def _number(value: float | None, form: str = "{:.0f}") -> str:
    return form.format(value) if value is not None and abs(value) < 1000 else "-"


def _beyond(status: str | None) -> Text | None:
    return Text(_BEYOND[status], _STYLES["grave"]) if status in _BEYOND else None


def _shortened(name: str, width: int) -> str:
    """Cut in the middle, since names often differ only at their end."""
    kept = len(name)
    short = name
    while cell_len(short) > width:
        kept -= 1
        short = f"{name[: kept - kept // 2]}…{name[len(name) - kept // 2 :]}"
    return short


def _clock(seconds: float) -> str:
    minutes, second = divmod(int(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02d}:{second:02d}"
