import contextlib
import errno
import sys

import pytest

from bus.plumbing import durable
from bus.plumbing.database import Database


@pytest.mark.parametrize("supported", [True, False])
def test_macos_is_asked_to_empty_the_drives_cache(tmp_path, monkeypatch, supported):
    fcntl, calls = pytest.importorskip("fcntl"), []

    def control(_descriptor, command):
        calls.append(command)
        if not supported:
            raise OSError(errno.ENOTSUP, "not on this file system")

    monkeypatch.setattr(sys, "platform", "darwin")
    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", control)
    monkeypatch.setattr(durable.os, "fsync", lambda _: calls.append("fsync"))
    durable.write_file(tmp_path / "file", b"x", tmp_path / "scratch")
    assert calls == ([51] if supported else [51, "fsync"]) * 2  # the file, and its folder


def test_so_is_sqlite(tmp_path):
    with contextlib.closing(Database(tmp_path / "db", "test", 1, "CREATE TABLE t (a)")) as db:
        assert db.query("PRAGMA fullfsync") == [(1,)]
