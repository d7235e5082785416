"""Who is in the demo."""

import pytest

from breathline.cli.commands import demo


@pytest.mark.parametrize(
    ("duration", "away"), [(None, True), (131, True), (130, False), (110, False)]
)
def test_the_last_pack_runs_out_of_range_only_if_it_will_be_back(monkeypatch, duration, away):
    sessions = []
    monkeypatch.setattr(demo, "Interrupt", lambda: None)
    monkeypatch.setattr("breathline.cli.session.run_whole", lambda s, _: sessions.append(s))
    demo.command(packs=2, duration=duration)
    devices = [pack.devices[0] for pack in sessions[0].settings.packs]
    assert [(d.seed, bool(d.incidents)) for d in devices] == [(1, False), (2, away)]
