"""A short chaos run. `python -m benchmarks chaos` is the long one."""

import pytest

from tests.support.chaos import check_against_simulator, run_chaos


@pytest.mark.parametrize("embedded", [True, False], ids=["embedded", "mosquitto"])
def test_kills_cuts_and_roster_changes_lose_and_double_nothing(tmp_path, embedded):
    archive, blows = run_chaos(tmp_path, embedded, kills=6, seed=5, speed=12)
    assert blows["gateway"] and blows["recorder"] and blows["cut"]
    assert blows["roster changes"] >= 3
    assert archive.info["state"] == "finished"
    assert check_against_simulator(archive)["vitals"] >= 8
