import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bus.plumbing.names import tidy
from storage.archive.reading.redaction import Redaction

NAMES = {
    "Max": "P1",
    "Zoë Müller": "P2",
    "김민수": "P3",
    "田中": "P4",
    "林": "P5",
    "S07": "P6",
    "Jo Anna": "P7",
    "지은": "P8",
    "Ben": "P9",
}


@pytest.mark.parametrize(
    ("text", "new", "doubted"),
    [
        ("VO2 max test", None, ["Max"]),
        ("VO2 MAX", None, ["Max"]),
        ("Max fell", "P1 fell", []),
        ("Maximum effort", None, []),
        ("zoë_müller, ZoëMüller, Zoe\u0308  Mu\u0308ller", "P2, P2, P2", []),
        ("Müller, Zoë", "P2", []),
        ("Zoe Muller fell", None, ["Zoë Müller"]),
        ("Zoë fell", None, ["Zoë Müller"]),
        ("김민수가 넘어짐, 김 민수", "P3가 넘어짐, P3", []),
        ("민수가 넘어짐", None, ["김민수"]),
        ("지은이 출발", "P8이 출발", []),
        ("田中さんが転倒、田　中", "P4さんが転倒、P4", []),
        ("林さん", "P5さん", []),
        ("森林走", None, ["林"]),
        ("BenとS07、Ｓ０７", "P9とP6、P6", []),
        ("s-07 and S070", "P6 and S070", []),
        ("Joanna and Jo-Anna", "Joanna and P7", []),
        ("Bens turn on the bench", None, ["Ben"]),
        ("SpO₂ check", None, []),
    ],
)
def test_a_name_is_replaced_or_doubted(text, new, doubted):
    redaction = Redaction(NAMES, ["Joanna"])
    assert redaction.text(text) == (new or text)
    assert redaction.changes == ({text: new} if new else {})
    assert redaction.doubts == ({new or text: doubted} if doubted else {})


def test_a_phrase_comes_before_any_name():
    redaction = Redaction(NAMES, phrases={"VO2 Max": "VO2 Max", "Benny": "P9"})
    assert redaction.text("VO2 Max of Max and Benny") == "VO2 Max of P1 and P9"
    assert not redaction.doubts


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.text(st.characters(categories=["L", "M", "N", "P", "S", "Zs"]), min_size=3, max_size=12))
def test_any_name_between_brackets_is_replaced(name):
    if len(tidy(name)) > 2:
        assert Redaction({name: "P1"}).text(f"《{tidy(name)}》").count("P1") == 1
