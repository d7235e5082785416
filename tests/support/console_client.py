"""The console's routes, as a program uses them."""

import json
import re
from urllib.request import Request, urlopen


def console_of(process):
    """Its address, once the command has printed that."""
    process.says("Console: ")
    return re.findall(r"Console: (\S+)", process.output)[-1]


def ask(url, route, body=None):
    """The status and the answer. With a body it is a POST."""
    data = body and json.dumps(body).encode()
    request = Request(f"{url}api/v1/{route}", data, {"Content-Type": "application/json"})
    with urlopen(request, timeout=60) as answer:
        return answer.status, json.loads(answer.read() or "null")


def subjects_at(url):
    return ask(url, "status")[1]["recorder"].get("subjects", {})
