import asyncio
import socket
from contextlib import asynccontextmanager
from urllib.parse import urlsplit

import aiohttp
import numpy as np
import pytest

from breathline.console import Console, api, server
from bus.messages.records import NS, Batch, Block, Channel
from bus.plumbing.errors import BreathlineError, InputError
from gateway.clocks.pace import Pace
from pipeline.replay.controls import ReplayControls
from tests.support.live import eventually
from tests.support.viewers import Desk, alert, event

TOKEN = "a token for this test ✓"
ROW = {"subject": "A", "time": 1_800_000_000 * NS, "resp_rate_bpm": 14.5, "snr_db": float("nan")}


@asynccontextmanager
async def served(opened=True, **options):
    desk = Desk(vitals=[ROW])
    if opened:
        desk.opened.set()
    async with Console(desk, port=0, **options) as console:
        url = f"http://127.0.0.1:{urlsplit(console.url).port}"
        async with aiohttp.ClientSession(url, cookie_jar=aiohttp.CookieJar(unsafe=True)) as client:
            yield desk, client, url
    assert not desk.watchers


async def status_of(client, method, path, **options):
    async with client.request(method, path, allow_redirects=False, **options) as response:
        return response.status


async def test_vitals_are_strict_json_with_every_column():
    async with served() as (_, client, _):
        (row,) = await (await client.get("/api/v1/vitals")).json()
        assert row["time"] == "2027-01-15T08:00:00.000000Z"
        assert (row["resp_rate_bpm"], row["snr_db"], row["posture"]) == (14.5, None, None)
        assert row["stale"] is True
        assert await (await client.get("/metrics")).text() == "breathline_up 1\n"
        assert "default-src 'none'" in (await client.get("/")).headers["Content-Security-Policy"]


@pytest.mark.parametrize(
    "headers",
    [
        {"Host": "elsewhere.example"},
        {"Host": "localhost.elsewhere.example"},
        {"Origin": "http://elsewhere.example"},
        {"Origin": "http://127.0.0.1:1"},
        {"Origin": "null"},
    ],
)
async def test_a_foreign_host_or_origin_is_refused_everywhere(headers):
    async with served() as (desk, client, url):
        for path in ("/", "/api/v1/vitals", "/metrics"):
            assert await status_of(client, "GET", path, headers=headers) == 403
        marker = {"json": {"text": "x"}, "headers": headers}
        assert await status_of(client, "POST", "/api/v1/markers", **marker) == 403
        with pytest.raises(aiohttp.WSServerHandshakeError, match="403"):
            await client.ws_connect("/ws", headers=headers)
        assert not desk.markers
        async with client.ws_connect("/ws", origin=url) as ours:
            assert (await ours.receive_json())["site"] == "gym"


@pytest.mark.parametrize("token", [None, ""])
def test_any_address_but_loopback_needs_a_token(token):
    with pytest.raises(InputError, match="BREATHLINE_CONSOLE_TOKEN"):
        Console(Desk(), host="0.0.0.0", token=token)


async def test_with_a_token_nothing_is_served_without_it():
    async with served(host="0.0.0.0", token=TOKEN) as (_, client, _):
        assert await status_of(client, "GET", "/") == 303
        wrong = {"Authorization": "Bearer wrong"}
        for path in ("/api/v1/vitals", "/api/v1/status", "/api/v1/roster", "/metrics", "/ws"):
            assert await status_of(client, "GET", path, headers=wrong) == 401
        change = {"json": {"action": "remove", "subject": "A"}, "headers": wrong}
        assert await status_of(client, "POST", "/api/v1/roster", **change) == 401
        named = {"Authorization": f"Bearer {TOKEN}", "Host": "recorder:8765"}
        assert await status_of(client, "GET", "/metrics", headers=named) == 200
        await client.post("/login", data={"token": "wrong"})
        assert await status_of(client, "GET", "/metrics") == 401
        await client.post("/login", data={"token": TOKEN})
        assert await status_of(client, "GET", "/metrics") == 200
        assert await status_of(client, "GET", "/login", headers={"Host": "x.example"}) == 403


async def test_a_taken_port_is_explained_and_the_default_gives_way(monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        with pytest.raises(InputError, match=f"Port {port} is already in use.*--port"):
            await Console(Desk(), port=port).__aenter__()
        monkeypatch.setattr(server, "DEFAULT_PORT", port)
        async with Console(Desk()) as console:
            assert urlsplit(console.url).port != port


async def test_bad_requests_are_explained_and_change_nothing(caplog):
    as_json = {"Content-Type": "application/json"}
    cases = [
        ("markers", {"data": '{"text": "x"}'}, 400, "application/json"),
        ("markers", {"data": b"{\xff", "headers": as_json}, 400, "JSON object"),
        ("markers", {"json": ["x"]}, 400, "JSON object"),
        ("markers", {"json": {}}, 400, "'text' is missing"),
        ("markers", {"json": {"text": "x", "duration_s": -1}}, 400, "duration_s"),
        ("markers", {"json": {"text": "x", "subject": "B"}}, 400, "no subject 'B'"),
        ("markers", {"json": {"text": "x" * 20_000}}, 413, "size"),
        ("alerts/acknowledge", {"json": {"subject": "A", "key": "k"}}, 404, "no alert"),
        ("roster", {"json": {"action": "move", "subject": "A"}}, 400, "needs 'to'"),
        ("roster", {"json": {"action": "add", "subject": "A", "path": "a.csv"}}, 400, "'path'"),
        ("marker", {"json": {"text": "x"}}, 404, "no route /api/v1/marker"),
        ("vitals", {"json": {}}, 405, "Use GET or HEAD"),
        ("../../login", {"data": {"token": "x" * 20_000}}, 413, "16 KiB"),
        ("replay", {"json": {"paused": True}}, 409, "live recording"),
    ]
    async with served() as (desk, client, _):
        for route, options, status, words in cases:
            response = await client.post(f"/api/v1/{route}", **options)
            said = (await response.json())["error"]
            assert (response.status, words in said) == (status, True), options
        assert not desk.markers
        assert await status_of(client, "POST", "/api/v1/markers", json={"label": "go"}) == 201
        desk.failure = BreathlineError("The disk is full.")
        assert await status_of(client, "POST", "/api/v1/markers", json={"text": "go"}) == 503
    assert not caplog.records


async def test_a_plain_request_for_the_socket_and_a_failure_are_json_too(caplog):
    async with served() as (desk, client, _):
        response = await client.get("/ws")
        assert (response.status, "WebSocket" in (await response.json())["error"]) == (400, True)
        desk.failure = KeyError("unforeseen")
        response = await client.post("/api/v1/markers", json={"text": "go"})
        assert (response.status, "goes on" in (await response.json())["error"]) == (500, True)
    assert [record.exc_info for record in caplog.records] == [None]


async def test_the_status_lists_open_alerts_however_long_ago_they_were_raised():
    markers = [event(n, "marker", f"m{n}") for n in range(2, 5000)]
    async with served(opened=False) as (desk, client, _):
        desk.past["events"] = [alert(1, "fall-1", "grave"), *markers, alert(5000, "b", "notice")]
        desk.opened.set()
        seen = {"subject": "A", "key": "fall-1"}
        assert await status_of(client, "POST", "/api/v1/alerts/acknowledge", json=seen) == 204
        alerts = (await (await client.get("/api/v1/status")).json())["alerts"]
    assert [(a["key"], a["severity"], a["acknowledged"]) for a in alerts] == [
        ("fall-1", "grave", True),
        ("b", "notice", False),
    ]


async def test_a_replay_has_no_roster_to_change():
    async with served(controls=ReplayControls(Pace(), [], None)) as (_, client, _):
        change = {"action": "remove", "subject": "A"}
        assert await status_of(client, "POST", "/api/v1/roster", json=change) == 409


async def test_a_marker_that_comes_while_the_archive_is_reopened_waits_for_it():
    async with served(opened=False) as (desk, client, _):
        asyncio.get_running_loop().call_later(0.3, desk.opened.set)
        marker = {"text": "go", "subject": "A"}
        assert await status_of(client, "POST", "/api/v1/markers", json=marker) == 201


async def test_a_stalled_browser_is_dropped_while_another_carries_on(monkeypatch):
    monkeypatch.setattr(api, "TURN_S", 0.005)
    monkeypatch.setattr(api, "STALLED_S", 2.0)
    monkeypatch.setattr(api, "MAX_BROWSERS", 2)
    block = Block.even(Channel("ppg", "ppg", 50.0), ROW["time"], np.arange(50))
    async with served() as (desk, client, _):
        (overview,) = desk.watchers
        stalled, reading = await client.ws_connect("/ws"), await client.ws_connect("/ws")
        await reading.send_str("not a view")
        assert await status_of(client, "GET", "/ws") == 503
        while await status_of(client, "GET", "/ws") == 503:
            overview.on_pack_status("A", {"filler": "x" * 200_000})
            overview.on_samples("A", Batch(ROW["time"] + NS, (block,)))
            assert (await reading.receive_json())["subjects"][0]["name"] == "A"
        assert (await reading.receive_json())["site"] == "gym"
        await asyncio.gather(stalled.close(), reading.close())
        await eventually(lambda: not overview.front.watched)
