import re

import pytest

from bus.plumbing.errors import InputError
from nodes.alerts.rules import AlertRule, default_rules, rules_for
from tests.support.parts import ROOT


def in_force(subject, *tables):
    return {r.name: r for r in rules_for(subject, [AlertRule.checked(t, "alert") for t in tables])}


def test_a_subjects_own_rule_beats_everyones_and_that_the_default():
    own = {"name": "heart_rate_high", "above": 170, "subjects": ["S2"]}
    general = {"name": "heart_rate_high", "above": 185}
    assert in_force("S1", own)["heart_rate_high"].above == 200
    assert in_force("S1", own, general)["heart_rate_high"].above == 185
    rule = in_force("S2", own, general)["heart_rate_high"]
    assert (rule.above, rule.measure, rule.hold_s) == (170, "heart_rate_bpm", 16)


def test_a_limit_of_ones_own_holds_in_effort_too():
    assert in_force("S1", {"name": "resp_rate_high", "hold_s": 5})["resp_rate_high"].in_effort == 78
    assert not in_force("S1", {"name": "resp_rate_high", "above": 40})["resp_rate_high"].in_effort


def test_switching_rules_on_and_off():
    assert "fall" not in in_force("S1", {"name": "fall", "enabled": False})
    assert "down" not in in_force("S1")
    assert "down" in in_force("S1", {"name": "down"})


def test_rules_survive_being_stored_in_an_archive():
    for rule in default_rules():
        assert AlertRule.checked(rule.model_dump(mode="json"), "alert") == rule


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ({"name": "spo2_lo", "below": 92}, "did you mean 'spo2_low'"),
        ({"name": "hot", "measure": "temperature_c"}, "either 'above' or 'below'"),
        ({"name": "hot", "measure": "temp", "above": 38}, "temperature_c"),
        ({"name": "fall", "above": 3}, "has no level"),
        ({"name": "fall", "in_effort": 3}, "has no level"),
        ({"name": "fall", "severity": "high"}, "'notice', 'warning' or 'grave'"),
        ({"name": "fall", "hold": 3}, "did you mean 'hold_s'"),
        ({"measure": "fall"}, "'name' is missing"),
    ],
)
def test_bad_rules_are_explained(table, words):
    with pytest.raises(InputError, match=words):
        AlertRule.checked(table, "alert")


def test_the_manual_has_the_default_rules_as_they_are():
    page = (ROOT / "docs/reference/alert-rules.md").read_text(encoding="utf-8")
    for rule in default_rules():
        start = rf"^\| `{rule.name}` \| {rule.severity} \| `{rule.measure}` \|"
        (line,) = re.findall(start + "(.*)", page, re.MULTILINE)
        limit = rule.above or rule.below
        numbers = [limit, *filter(None, [rule.in_effort]), rule.hysteresis] if limit else []
        assert [float(n) for n in re.findall(r"\d[\d.]*", line)] == [
            *numbers,
            rule.hold_s,
            rule.clear_s,
        ]
