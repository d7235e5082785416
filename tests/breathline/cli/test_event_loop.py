import asyncio
import contextlib
import logging
import os
import selectors
import socket
import sys
from dataclasses import replace
from types import SimpleNamespace

import pytest

from breathline.cli.event_loop import run_loop
from tests.support.processes import Relay
from tests.support.station import Shelf, listening, recorder_at, samples_of, until, worn_gateway


@pytest.mark.skipif(sys.platform != "linux", reason="epoll refuses files")
@pytest.mark.parametrize("reused", [False, True])
def test_a_late_write_to_a_closed_socket_shows_no_traceback(tmp_path, caplog, reused):
    async def main(_stop):
        loop, number = asyncio.get_running_loop(), os.open(tmp_path / "file", os.O_CREAT)
        if not reused:
            os.close(number)
        loop.call_soon(loop.add_writer, number, print)
        loop.call_soon(lambda: 1 / 0)
        await asyncio.sleep(0)
        if reused:
            os.close(number)

    switch_s = sys.getswitchinterval()
    logging.getLogger("asyncio").addHandler(caplog.handler)
    try:
        run_loop(main, SimpleNamespace(asked=False))
    finally:
        logging.getLogger("asyncio").removeHandler(caplog.handler)
        sys.setswitchinterval(switch_s)
    shown = {
        record.exc_info[0]
        for record in caplog.records
        if record.levelno >= logging.ERROR and record.exc_info
    }
    assert shown == {ZeroDivisionError}


@pytest.mark.skipif(sys.platform == "win32", reason="it has no other selector")
def test_where_select_is_the_only_selector_no_outage_ends_the_loop(tmp_path, monkeypatch):
    monkeypatch.setattr(selectors, "DefaultSelector", selectors.SelectSelector)
    monkeypatch.setattr(sys, "setswitchinterval", lambda interval_s: None)
    shelf = Shelf(Ann=["A:1"])

    async def main(_stop):
        async with listening() as (client, _):
            with contextlib.closing(Relay(client.address.port)) as relay:
                address = replace(client.address, port=relay.port)
                async with (
                    recorder_at(tmp_path, address),
                    worn_gateway(tmp_path, address, shelf) as gateway,
                ):
                    lane, loop = gateway.sender.lanes, asyncio.get_running_loop()
                    for _ in range(4):
                        await until(lambda: "Ann" in lane and lane["Ann"].flight)
                        relay.cut()
                        with socket.socket() as lost:  # as aiomqtt does, but every time
                            loop.call_soon(loop.add_writer, lost.fileno(), lambda: None)
                        await until(lambda: not gateway.sender.client.connected)

    run_loop(main, SimpleNamespace(asked=False))
    assert samples_of(tmp_path / "archive", "Ann")["ppg"].values.tolist() == shelf.sent
