import pytest

from bus.plumbing.errors import InputError
from pipeline.batch.time_bounds import moment_ns
from pipeline.graph import GraphPlan, methods
from pipeline.settings.file import load_settings, parse_settings, preset_text

PACK = '[[pack]]\nsubject = "Åse"\n[[pack.device]]\nprofile = "simulated"\n'


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_settings_as_people_save_them(tmp_path, encoding, newline):
    text = f'site = "Tromsø"\n[gateway]\noutbox = "box"\n{PACK}'
    (tmp_path / "s.toml").write_bytes(text.replace("\n", newline).encode(encoding))
    settings = load_settings(tmp_path / "s.toml")
    assert (settings.site, settings.packs[0].subject) == ("Tromsø", "Åse")
    assert settings.gateway.outbox == tmp_path / "box"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('sight = "x"', "did you mean 'site'"),
        ('[broker]\nurl = "http://x"', "mqtt://host:port"),
        ('[broker]\nurl = "mqtt://x:port"', "mqtt://host:port"),
        ('[broker]\nca_file = "x"', "mqtts://"),
        ("[console]\nport = 70000", "'port' is 70000"),
        ('[gateway]\noutbox = "C:\\Users\\me"', "single quotes"),
        ('[gateway]\noutbox = "C:\\new"', "single quotes"),
        ("site = “gym”", "curly quotes"),
        ('[pack]\nsubject = "A"', r"\[\[pack\]\]"),
        ('[[pack]]\nsubject = "A"', "no device"),
        (PACK + PACK.replace("Åse", "ÅSE"), "two packs"),
        (PACK.replace("Åse", "a\\nb"), "printable"),
        (PACK.replace("simulated", "simulate") + 'address = "x"', "did you mean 'simulated'"),
        (PACK.replace("simulated", "Simulated"), "device 1: 'Simulated' is not a profile .did"),
        (PACK.replace("simulated", "Recording") + 'path = "x"', "did you mean 'recording'"),
        (PACK.replace("simulated", "recording"), "'path' is missing"),
        (PACK.replace('"\n', '"\nage = 300\n', 1), "'age' is 300"),
        (PACK.replace('"\n', '"\nmounting = "up"\n', 1), "'mounting' is 'up'"),
        ("[graph.tune.window]\nwindow_s = 10", r"\(ops_ar\)"),
        ('[graph]\nmethod = "brug"', "did you mean 'burg'"),
        ('[[graph.node]]\ntype = "os.system"', "There is no node"),
        ('[[graph.node]]\ntype = "ops_ar"', "'window' node before it"),
        ("[graph.tune.bandpass]\nlow_hz = 99", r"\(bandpass\): low_hz must be below"),
        ("[graph.tune.windo]\nhop_s = 5", "did you mean 'window'"),
    ],
)
def test_each_mistake_names_its_remedy(text, message):
    with pytest.raises(InputError, match=message):
        parse_settings(text).graph.plan()


@pytest.mark.parametrize("line", ['password = "hunter2"', 'url = "mqtt://me:hunter2@host"'])
def test_a_password_in_the_settings_is_refused_without_being_repeated(line):
    with pytest.raises(InputError, match="password_file") as refusal:
        parse_settings(f"[broker]\n{line}")
    assert "hunter2" not in str(refusal.value)


def test_a_pack_may_give_a_maximum_heart_rate_or_an_age_and_a_mounting():
    pack = PACK.replace('"\n', '"\nage = 40\nmounting = "-y"\n', 1)
    given = PACK.replace('Åse"\n', 'Bo"\nmax_heart_rate_bpm = 199\nage = 40\n')
    settings = parse_settings(pack + given)
    described = settings.described(settings.graph.plan())
    assert [pack["max_heart_rate_bpm"] for pack in described["pack"]] == [180, 199]
    assert "age" not in described["pack"][0]
    assert {"Åse": "-y"} in [node.get("mounting_of") for node in described["graph"]["node"]]


def test_nodes_can_be_listed_and_tuned():
    text = '[[graph.node]]\ntype = "notch"\n[[graph.node]]\ntype = "window"\n'
    notch, window = parse_settings(text + "[graph.tune.window]\nhop_s = 5").graph.plan().described()
    assert (notch["type"], window["hop_s"], window["window_s"]) == ("notch", 5, 30)


@pytest.mark.parametrize("method", methods())
def test_a_graph_comes_back_from_what_an_archive_stores(method):
    plan = GraphPlan.of_method(method)
    assert GraphPlan.of_nodes(plan.described()) == plan


@pytest.mark.parametrize(("name", "packs"), [("demo", 8), ("field", 2)])
def test_the_presets_load(name, packs):
    assert len(parse_settings(preset_text(name)).packs) == packs


def test_moments():
    texts = ("90", "1:30", "0:01:30", "1970-01-01T01:01:31+01:00")
    assert {moment_ns(text, 10**9, "--start") for text in texts} == {91 * 10**9}
    for text in ("-1", "nan", "soon"):
        with pytest.raises(InputError, match="--start"):
            moment_ns(text, 0, "--start")
