import asyncio
import logging
import os
import sys
from types import SimpleNamespace

import pytest

from breathline.cli.event_loop import run_loop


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
