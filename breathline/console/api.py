"""The console's JSON routes and its WebSocket."""

import asyncio
import contextlib
import json
import time
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any, Literal, TypeVar

from aiohttp import WSMsgType, web
from pydantic import Field

from breathline.console.ending import Ending
from breathline.console.feed import Feed, View
from breathline.console.overview import Overview
from breathline.console.refusals import refusal
from breathline.console.tidy import tidy_roster
from breathline.episodes import Episode
from bus.messages.control import iso_time, to_json
from bus.messages.markers import Marker
from bus.messages.records import NS, Row
from bus.messages.roster import RosterChange
from bus.messages.tables import TABLES
from bus.plumbing.errors import InputError
from bus.plumbing.limits import MAX_JSON_BYTES
from bus.plumbing.options import Options, did_you_mean
from pipeline.recorder.watch import Watched

if TYPE_CHECKING:
    from pipeline.replay.controls import ReplayControls

TURN_S = 0.25  # between two messages to a browser, as between two from a pack
STALLED_S = 10.0  # a browser that takes nothing for this long is dropped; it may come back
MAX_BROWSERS = 32
_FAREWELL_S = 1.5  # for the browsers' last turn
_REPORT_S = 30.0  # for the report to reach whoever asked for it
_ALERT_FIELDS = ("subject", "key", "severity", "text")

_Body = TypeVar("_Body", bound=Options)


class _Acknowledgement(Options):
    subject: str
    key: str


class _Finish(Options):
    confirm: Literal[True]
    skip_fetch: bool = False


class _ReplayRequest(Options):
    position_s: float | None = Field(None, ge=0)
    speed: float | None = Field(None, ge=0.1, le=1000)
    paused: bool | None = None


async def _body(request: web.Request, model: type[_Body], what: str) -> _Body:
    # A form on another site cannot send this type without asking first, and is never told yes.
    if request.content_type != "application/json":
        raise InputError("Send the body with `Content-Type: application/json`.")
    try:
        content = json.loads(await request.read())
    except (ValueError, RecursionError):
        content = None
    if not isinstance(content, dict):
        raise InputError(f"{what} must be a JSON object.")
    return model.checked(content, what)


def _rows(rows: list[Row], status: int = 200) -> web.Response:
    body = b"[" + b",".join(map(to_json, rows)) + b"]"
    return web.Response(body=body, status=status, content_type="application/json")


def _alert(alert: Episode) -> dict[str, Any]:
    return {
        **{name: getattr(alert, name) for name in _ALERT_FIELDS},
        "time": iso_time(alert.start_ns),
        "acknowledged": alert.acknowledged_ns is not None,
    }


class Api:
    def __init__(
        self,
        recorder: Watched,
        overview: Overview,
        controls: "ReplayControls | None",
        ending: Ending,
    ) -> None:
        self._ending = ending
        self._untold: set[Feed] = set()  # browsers that do not know the outcome
        self._handing_over = 0  # requests that wait for it
        self._recorder, self._overview, self._controls = recorder, overview, controls
        self.ready = asyncio.Event()  # set once the subjects from before a restart are known
        self._browsers: set[asyncio.Transport] = set()

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/api/v1/vitals", self._vitals),
            web.get("/api/v1/status", self._status),
            web.post("/api/v1/markers", self._mark),
            web.post("/api/v1/alerts/acknowledge", self._acknowledge),
            web.get("/api/v1/roster", self._roster),
            web.post("/api/v1/roster", self._change_roster),
            web.post("/api/v1/replay", self._steer),
            web.post("/api/v1/finish", self._finish),
            web.get("/metrics", self._metrics),
            web.get("/ws", self._socket),
        ]

    async def all_told(self) -> None:
        began_s = time.monotonic()
        while time.monotonic() - began_s < (
            _REPORT_S if self._handing_over else _FAREWELL_S * bool(self._untold)
        ):
            await asyncio.sleep(0.02)

    def drop_browsers(self) -> None:
        for connection in self._browsers:
            connection.close()

    @property
    def _held(self) -> bool:
        return self._controls is not None and self._controls.standing

    def _replay(self) -> dict[str, Any] | None:
        return self._controls.state() if self._controls else None

    async def _vitals(self, request: web.Request) -> web.Response:
        empty = dict.fromkeys(TABLES["vitals"])
        return _rows([empty | row for row in self._overview.latest_vitals(self._held)])

    async def _status(self, request: web.Request) -> web.Response:
        status = {
            "site": self._recorder.site,
            "recorder": self._overview.recorder,
            "packs": {name: track.pack for name, track in self._overview.tracks.items()},
            "alerts": [_alert(alert) for alert in self._overview.open_alerts()],
            "unseen": [_alert(alert) for alert in self._overview.ended_unseen()],
            "replay": self._replay(),
        }
        return web.Response(body=to_json(status), content_type="application/json")

    async def _metrics(self, request: web.Request) -> web.Response:
        content_type = "text/plain; version=0.0.4; charset=utf-8"
        return web.Response(text=self._recorder.metrics(), headers={"Content-Type": content_type})

    async def _mark(self, request: web.Request) -> web.Response:
        marker = await _body(request, Marker, "The marker")
        await self.ready.wait()
        known = self._overview.subjects
        if not known:
            return refusal(503, "No pack has been heard from yet.")
        if marker.subject is not None and marker.subject not in known:
            remedy = did_you_mean(marker.subject, known)
            raise InputError(f"There is no subject '{marker.subject}' ({remedy}).")
        markers = [marker]
        if self._controls and self._controls.is_apart and not marker.time:
            # The recorder would place it wherever each subject's samples have come to.
            markers = [
                marker.model_copy(
                    update={"subject": name, "time": datetime.fromtimestamp(ns / NS, UTC)}
                )
                for name, ns in self._controls.playheads_ns().items()
                if marker.subject == name or not (marker.subject or self._is_away(name, ns))
            ]
            if marker.state == "end" and marker.subject is None:
                markers = [each for each in markers if self._is_open(each)] or markers
            if not markers:
                raise InputError("Nobody to mark was being recorded at this moment of the replay.")
        stored = await asyncio.gather(*map(self._recorder.mark, markers))
        rows = [row for each in stored for row in each.rows]
        return _rows(rows, 201 if all(each.durable for each in stored) else 202)

    def _is_open(self, end: Marker) -> bool:
        spans = self._overview.tracks[end.subject or ""].events.episodes
        return any(e.open and (e.kind, e.text) == ("marker", end.text) for e in spans)

    def _is_away(self, subject: str, time_ns: int) -> bool:
        changes = (e for e in self._overview.tracks[subject].events.episodes if e.kind == "roster")
        return [e.state for e in changes if e.start_ns <= time_ns][-1:] == ["out"]

    async def _acknowledge(self, request: web.Request) -> web.Response:
        asked = await _body(request, _Acknowledgement, "The acknowledgement")
        await self.ready.wait()
        track = self._overview.tracks.get(asked.subject)
        episodes = track.events.episodes if track else ()
        if not any((e.kind, e.key) == ("alert", asked.key) for e in episodes):
            return refusal(404, f"'{asked.subject}' has no alert with the key '{asked.key}'.")
        await self._recorder.acknowledge(asked.subject, asked.key)
        return web.Response(status=204)

    async def _roster(self, request: web.Request) -> web.Response:
        await self.ready.wait()
        roster = tidy_roster(self._recorder.roster(scan="scan" in request.query))
        return web.Response(body=to_json(roster), content_type="application/json")

    async def _change_roster(self, request: web.Request) -> web.Response:
        if self._controls is not None:
            return refusal(409, "This is a replay. Only a live recording's roster can be changed.")
        change = await _body(request, RosterChange, "The change")
        await self.ready.wait()
        answer = await self._recorder.change_roster(change)
        if answer.pending:
            return web.json_response({"done": answer.text, "pending": True}, status=202)
        return web.json_response({"done": answer.text})

    async def _finish(self, request: web.Request) -> web.StreamResponse:
        asked = await _body(request, _Finish, "The request")
        ending = self._ending
        if self._overview.recorder.get("state") == "disk_full":
            return refusal(409, "The disk is full, so ending now would lose data. Free some space.")
        ending.wants_report = True
        ending.skips |= asked.skip_fetch
        ending.stop.set()
        self._handing_over += 1
        try:
            await ending.known.wait()
            response = web.json_response({**(ending.state() or {}), "html": ending.report_html})
            await response.prepare(request)
            await response.write_eof()
            return response
        finally:
            self._handing_over -= 1

    async def _steer(self, request: web.Request) -> web.Response:
        if self._controls is None:
            return refusal(409, "This is a live recording. Only a replay can be steered.")
        asked = await _body(request, _ReplayRequest, "The request")
        self._controls.steer(asked.position_s, asked.speed, asked.paused)
        return web.json_response(self._replay())

    async def _socket(self, request: web.Request) -> web.StreamResponse:
        connection = request.transport
        if len(self._browsers) >= MAX_BROWSERS or connection is None:
            return refusal(503, f"{MAX_BROWSERS} browsers are connected. Close one.")
        socket = web.WebSocketResponse(heartbeat=30, compress=False, max_msg_size=MAX_JSON_BYTES)
        await socket.prepare(request)
        self._browsers.add(connection)
        self._overview.front.watched = True
        self._untold.add(feed := Feed(self._overview))
        try:
            async with asyncio.TaskGroup() as tasks:
                sending = tasks.create_task(self._send(socket, connection, feed))
                async for message in socket:
                    if message.type == WSMsgType.TEXT:
                        with contextlib.suppress(ValueError):
                            feed.view = View.model_validate_json(message.data)
                sending.cancel()
        finally:
            self._untold.discard(feed)
            self._browsers.discard(connection)
            self._overview.front.watched = bool(self._browsers)
        return socket

    async def _send(
        self, socket: web.WebSocketResponse, connection: asyncio.Transport, feed: Feed
    ) -> None:
        try:
            while True:
                message = feed.next(self._held)
                ending = self._ending.state()
                message.update(site=self._recorder.site, replay=self._replay(), ending=ending)
                if feed.view.roster and self.ready.is_set():
                    message["roster"] = tidy_roster(self._recorder.roster(scan=True))
                async with asyncio.timeout(STALLED_S):
                    await socket.send_str(to_json(message).decode())
                if ending and ending["finished"]:
                    self._untold.discard(feed)
                await asyncio.sleep(TURN_S)
        except (TimeoutError, ConnectionError):
            connection.abort()
