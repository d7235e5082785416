import os
import re

import pytest

from bus.plumbing.scratch import check_writable, scratch_folder
from tests.support.parts import ROOT


def test_nothing_is_left_behind_even_after_a_failure(tmp_path):
    check_writable(tmp_path)
    with pytest.raises(KeyError), scratch_folder(tmp_path) as folder:
        (folder / "half").write_text("done")
        raise KeyError
    assert not list(tmp_path.iterdir())


def test_a_refusal_is_final(tmp_path, monkeypatch):
    """As Windows refuses: the folder seems writable until it is tried."""
    tries = []

    def refuse(path, *_):
        tries.append(path)
        raise PermissionError(13, "Access is denied")

    monkeypatch.setattr(os, "mkdir", refuse)
    with pytest.raises(PermissionError):
        check_writable(tmp_path)
    assert len(tries) == 1


def test_tempfile_is_given_no_folder_anywhere():
    floors = ("breathline", "bus", "gateway", "nodes", "pipeline", "storage")
    files = [path for floor in floors for path in (ROOT / floor).rglob("*.py")]
    given = re.compile(r"(Temporary\w+|mk[sd]temp)\([^)]*\bdir=")
    assert [path for path in files if given.search(path.read_text(encoding="utf-8"))] == []
