"""Who may use the console: checks of Host, Origin and token, on every route."""

import hmac
import ipaddress
import socket
from urllib.parse import urlsplit

from aiohttp import web
from aiohttp.typedefs import Handler

from breathline.console.refusals import refusal
from bus.mqtt.address import is_loopback

COOKIE = "breathline_console"
LOGIN = "/login"
_OPEN_PATHS = (LOGIN, "/static/console.css", "/static/icon.svg")
_COOKIE_LIFE_S = 7 * 86_400
HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
        "connect-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Cache-Control": "no-store",
}


def _address(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(host)
    except ValueError:
        return None


def _same(given: str, expected: str) -> bool:
    return hmac.compare_digest(*(text.encode(errors="replace") for text in (given, expected)))


class Guard:
    def __init__(self, host: str, token: str | None) -> None:
        self._local = is_loopback(host)
        machine = socket.gethostname().lower()
        self._names = {"localhost", host.lower(), machine, f"{machine.split('.')[0]}.local"}
        self._token = token
        # Derived from the token, so that a browser stays signed in across a restart.
        self._cookie = hmac.new((token or "").encode(), COOKIE.encode(), "sha256").hexdigest()

    def _is_ours(self, host_header: str) -> bool:
        """A name that someone else controls may point here for a moment (DNS rebinding)."""
        try:
            name = urlsplit(f"//{host_header}").hostname or ""
        except ValueError:
            return False
        if self._local:
            return is_loopback(name)
        return name in self._names or _address(name) is not None

    @web.middleware
    async def check(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        host = request.headers.get("Host", "")
        scheme, _, given = request.headers.get("Authorization", "").partition(" ")
        bearer = bool(self._token and scheme.lower() == "bearer" and _same(given, self._token))
        if not bearer and not self._is_ours(host):
            return refusal(403, "This is not the console's address. Use the one it printed.")
        origin = request.headers.get("Origin")
        if origin is not None and origin.lower().partition("://")[2] != host.lower():
            return refusal(403, "Pages from other addresses may not use the console.")
        signed_in = bearer or _same(request.cookies.get(COOKIE, ""), self._cookie)
        if self._token and not signed_in and request.path not in _OPEN_PATHS:
            if request.path == "/":
                return web.Response(status=303, headers={"Location": LOGIN})
            response = refusal(401, "Send the token as `Authorization: Bearer TOKEN`.")
            response.headers["WWW-Authenticate"] = "Bearer"
            return response
        return await handler(request)

    async def sign_in(self, request: web.Request) -> web.Response:
        try:
            given = (await request.post()).get("token")
        except (ValueError, LookupError):
            given = None
        if self._token and not (isinstance(given, str) and _same(given.strip(), self._token)):
            return web.Response(status=303, headers={"Location": f"{LOGIN}#wrong"})
        response = web.Response(status=303, headers={"Location": "/"})
        response.set_cookie(
            COOKIE, self._cookie, max_age=_COOKIE_LIFE_S, httponly=True, samesite="Strict"
        )
        return response
