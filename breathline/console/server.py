"""The console's server: its address, its pages and its life cycle."""

import asyncio
import errno
import logging
import socket
from contextlib import AsyncExitStack
from importlib.resources import files
from typing import TYPE_CHECKING, Self

from aiohttp import web
from aiohttp.http import HttpProcessingError
from aiohttp.typedefs import Handler

from breathline.console.api import Api
from breathline.console.ending import Ending, Outcome
from breathline.console.event_log import WHOLE_HISTORY
from breathline.console.guard import HEADERS, LOGIN, Guard
from breathline.console.overview import TREND_ROWS, Overview
from breathline.console.refusals import explain_failures
from bus.mqtt.address import is_loopback
from bus.plumbing.errors import InputError
from bus.plumbing.limits import MAX_JSON_BYTES
from pipeline.recorder.watch import Watched

if TYPE_CHECKING:
    from pipeline.replay.controls import ReplayControls

log = logging.getLogger("breathline.console")
# A malformed request is the client's fault, and no reason to show the operator a traceback.
_http_log = logging.getLogger("breathline.console.http")
_http_log.addFilter(lambda r: not (r.exc_info and isinstance(r.exc_info[1], HttpProcessingError)))

DEFAULT_PORT = 8765
# Not left to `mimetypes`, which on Windows may call a script plain text.
_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}


class Console:
    """Serves the console while entered.

    With no `port` it takes 8765, or any free one if that is taken; 0 is any free one. Ending the
    day in a browser sets `stop`.
    """

    def __init__(
        self,
        recorder: Watched,
        host: str = "127.0.0.1",
        port: int | None = None,
        token: str | None = None,
        controls: "ReplayControls | None" = None,
        stop: asyncio.Event | None = None,
    ) -> None:
        if not token and not is_loopback(host):
            raise InputError(
                f"The console may listen on '{host}' only with a token, since others could reach "
                "it there. Set BREATHLINE_CONSOLE_TOKEN, or `token_file` under [console]."
            )
        self.url = ""
        self._recorder, self._host, self._port, self._controls = recorder, host, port, controls
        self._guard = Guard(host, token or None)
        self._overview = Overview(replay=controls is not None)
        self.ending = Ending(stop or asyncio.Event())
        self._api = Api(recorder, self._overview, controls, self.ending)
        self._exits = AsyncExitStack()

    async def __aenter__(self) -> Self:
        async with AsyncExitStack() as exits:
            listener = exits.enter_context(self._listen())
            api = self._api
            runner = web.AppRunner(
                self._application(api), access_log=None, logger=_http_log, shutdown_timeout=1
            )
            await runner.setup()
            exits.push_async_callback(runner.cleanup)
            exits.callback(api.drop_browsers)
            await web.SockSite(runner, listener).start()

            tasks = [asyncio.create_task(self._load_history(api.ready))]
            if self._controls:
                tasks.append(asyncio.create_task(self._controls.run(self._overview)))
            exits.push_async_callback(_stop, tasks)
            for watcher in filter(None, (self._overview, self._controls)):
                self._recorder.watchers.append(watcher)
                exits.callback(self._recorder.watchers.remove, watcher)

            host = socket.gethostname() if self._host in ("", "0.0.0.0", "::") else self._host
            self.url = f"http://{f'[{host}]' if ':' in host else host}:{listener.getsockname()[1]}/"
            self._exits = exits.pop_all()
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self._exits.aclose()

    async def finish(self, outcome: Outcome, report_html: str = "") -> None:
        """Tell the browsers how the recording ended, before they lose their server."""
        self.ending.outcome, self.ending.report_html = outcome, report_html
        self.ending.known.set()
        await self._api.all_told()

    def _listen(self) -> socket.socket:
        host = "127.0.0.1" if self._host == "localhost" else self._host
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        port = DEFAULT_PORT if self._port is None else self._port
        try:
            try:
                return socket.create_server((host, port), family=family)
            except OSError:
                if self._port is not None:
                    raise
                return socket.create_server((host, 0), family=family)
        except (OSError, OverflowError) as error:
            if getattr(error, "errno", None) == errno.EADDRINUSE:
                raise InputError(
                    f"Port {port} is already in use, perhaps by another Breathline. Give the "
                    "console another with --port, or go without it with --no-console."
                ) from None
            raise InputError(
                f"The console cannot listen on {host}, port {port}. Give an address of this "
                "machine and a port from 1024 to 65535."
            ) from error

    def _application(self, api: Api) -> web.Application:
        app = web.Application(
            middlewares=[explain_failures, self._guard.check], client_max_size=MAX_JSON_BYTES
        )
        app.on_response_prepare.append(_add_headers)
        app.add_routes([*api.routes(), web.post(LOGIN, self._guard.sign_in)])
        pages = {"index.html": "/", "login.html": LOGIN}
        for asset in (files("breathline.console") / "static").iterdir():
            if content_type := _TYPES.get(asset.name.rpartition(".")[2]):
                path = pages.get(asset.name, f"/static/{asset.name}")
                app.router.add_get(path, _serving(asset.read_bytes(), content_type))
        return app

    async def _load_history(self, loaded: asyncio.Event) -> None:
        """Bring back the trends, markers and alerts of an archive that is being carried on."""
        try:
            for table, limit in (("events", WHOLE_HISTORY), ("vitals", TREND_ROWS)):
                self._overview.add_history(table, await self._recorder.history(table, limit))
        except Exception as error:
            log.warning("The console starts without earlier alerts, markers or trends: %s", error)
            log.debug("The failure in full", exc_info=error)
        loaded.set()


def _serving(body: bytes, content_type: str) -> Handler:
    async def serve(request: web.Request) -> web.Response:
        return web.Response(body=body, content_type=content_type, charset="utf-8")

    return serve


async def _add_headers(request: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(HEADERS)


async def _stop(tasks: list[asyncio.Task[None]]) -> None:
    for task in tasks:
        task.cancel()
    await asyncio.wait(tasks)
