"""Real Chromium, with a record of everything a page complains of or asks for."""

import json
import os
import re
import signal
import subprocess
from contextlib import contextmanager
from urllib.parse import urlsplit

import pytest

from tests.support.parts import BREATHLINE, missing, program

LAPTOP = {"viewport": {"width": 1366, "height": 680}}
PHONE = {"viewport": {"width": 390, "height": 780}, "is_mobile": True, "has_touch": True}
PATIENCE_MS = 60_000

_FEW_PICTURES = """
    const soon = requestAnimationFrame;
    window.requestAnimationFrame = (draw) => setTimeout(() => soon(draw), 333);
"""
_FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


@contextmanager
def chromium():
    path = program("chromium", "chromium-browser", "google-chrome")
    try:
        from playwright.sync_api import expect, sync_playwright
    except ImportError:
        missing("playwright is not installed")
    expect.set_options(timeout=PATIENCE_MS)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=path, args=_FLAGS)
        try:
            yield browser
        finally:
            browser.close()


class Visit:
    """A page in a browser context of its own. Drawing without a GPU is costly, so
    unless it is `smooth` the page gets three pictures a second."""

    def __init__(self, browser, smooth=False, **device):
        self.page = page = browser.new_context(**(device or LAPTOP)).new_page()
        self.complaints, self.addresses = [], set()
        if not smooth:
            page.add_init_script(_FEW_PICTURES)
        page.set_default_timeout(PATIENCE_MS)
        page.on("pageerror", lambda error: self.complaints.append(f"{error}\n{error.stack}"))
        page.on("console", self._on_console)
        page.on("request", lambda request: self.addresses.add(request.url))
        page.on("websocket", lambda socket: self.addresses.add(socket.url))

    def _on_console(self, message):
        if message.type in ("error", "warning"):
            self.complaints.append(message.text)

    @property
    def hosts(self):
        return {urlsplit(address).netloc for address in self.addresses}

    def overflows(self):
        """Whether the page is wider than the screen."""
        width = self.page.viewport_size["width"]
        return self.page.evaluate("document.documentElement.scrollWidth") > width


@contextmanager
def serving(*arguments, port=0, crash=False, says="", **environment):
    """A running command and its console's address. It ends by Ctrl-C, or by a `crash`, and
    by then has printed what matches `says`."""
    command = [*BREATHLINE, *map(str, arguments), "--port", str(port)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with subprocess.Popen(command, env=os.environ | environment, **pipes) as process:
        try:
            said = ""
            while not (found := re.search(r"Console: (\S+)", said)):
                line = process.stdout.readline()
                assert line, said
                said += line
            yield found[1]
        finally:
            process.kill() if crash else process.send_signal(signal.SIGINT)
            said = process.communicate(timeout=120)[0]
        assert (crash or process.returncode == 0) and "Traceback" not in said, said
        assert re.search(says, said), said


def until(page, condition):
    for _ in range(600):
        if condition():
            return
        page.wait_for_timeout(100)
    pytest.fail("the condition never came true")


def tile(page, name):
    return page.locator(f"#tiles .tile[data-subject={json.dumps(name, ensure_ascii=False)}]")


def part(page, name, which):
    return tile(page, name).locator(f"[data-part={which}]")
