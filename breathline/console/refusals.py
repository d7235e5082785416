"""Whatever the console refuses, it refuses as `{"error": "..."}`."""

import logging

from aiohttp import web
from aiohttp.typedefs import Handler

from bus.plumbing.errors import BreathlineError, InputError
from bus.plumbing.limits import MAX_JSON_BYTES

log = logging.getLogger("breathline.console")


def refusal(status: int, message: str) -> web.Response:
    return web.json_response({"error": message}, status=status)


@web.middleware
async def explain_failures(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        return await handler(request)
    except BreathlineError as error:
        return refusal(400 if isinstance(error, InputError) else 503, str(error))
    except web.HTTPMethodNotAllowed as error:
        allowed = " or ".join(sorted(error.allowed_methods))
        response = refusal(405, f"This route does not take {request.method}. Use {allowed}.")
        response.headers["Allow"] = error.headers["Allow"]
        return response
    except web.HTTPError as error:
        words = {
            404: f"There is no route {request.path[:100]}. The console's guide lists them.",
            413: f"The body's size is over {MAX_JSON_BYTES // 1024} KiB. Send less.",
        }
        return refusal(error.status, words.get(error.status) or (error.text or "").strip())
    except (web.RequestPayloadError, ConnectionError):
        return refusal(400, "The body was cut short or wrongly encoded. Send it again.")
    except Exception as error:
        log.warning("The console failed at %r; the recording goes on: %r", request.path, error)
        log.debug("The failure in full", exc_info=True)
        return refusal(500, "The console failed at this request. The recording goes on.")
