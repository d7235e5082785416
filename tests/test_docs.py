"""The docs' examples run, their tables are current, and their links lead somewhere."""

import re
import subprocess
import sys
import tomllib
from dataclasses import replace
from itertools import chain

import numpy as np
import pytest

import breathline
from bus.messages.tables import TABLES
from docs import tables
from pipeline.settings.file import parse_settings
from tests.support.archives import make_archive
from tests.support.forked import breathline as run_command
from tests.support.parts import ROOT
from tests.support.processes import command
from tests.support.simulated import simulated, simulated_recording

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def examples(page, language):
    return re.findall(
        rf"```{language}\n(.*?)```", (next(ROOT.glob(f"docs/*/{page}"))).read_text(), re.DOTALL
    )


def test_the_python_examples_run(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    with command(
        tmp_path / "log", "demo", "--packs", 3, "--speed", 5, "--no-console", cwd=tmp_path
    ) as demo:
        recording = replace(simulated_recording(simulated(3), 130), subject="S01")
        make_archive(tmp_path / "archives/day", [recording])
        script = "\n".join(examples("archive.md", "python") + examples("api.md", "python"))
        demo.says("Recording to")
        done = subprocess.run(
            [sys.executable, "-c", script],
            cwd=tmp_path,
            capture_output=True,
            text=True,
            timeout=100,
        )
    assert done.returncode == 0, done.stderr
    assert 5 < float(done.stdout.split()[-1]) < 60


@pytest.mark.parametrize(
    ("signals", "rate_hz", "message"),
    [
        (np.zeros(100), None, "rate_hz"),
        (np.zeros((100, 3)), 50, "one array a channel"),
        ({"pleth": np.zeros(100)}, 50, "no channel name"),
        (["a"], 50, "not an array of numbers"),
        ("absent.csv", None, "does not exist"),
    ],
)
def test_the_api_explains_bad_input(signals, rate_hz, message):
    with pytest.raises(breathline.InputError, match=message):
        breathline.analyze(signals, rate_hz)


def test_every_public_name_exists():
    assert all(getattr(breathline, name) for name in breathline.__all__)


def test_the_tutorial_leads_to_a_plot(tmp_path):
    for line in examples("tutorial.md", "sh")[0].splitlines():
        run_command(*line.split()[1:], cwd=tmp_path)
    script = examples("tutorial.md", "python")[0] + "print(vitals.resp_rate_bpm.max())"
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    assert 35 < float(done.stdout.split()[-1]) < 70
    assert (tmp_path / "vitals.png").read_bytes().startswith(b"\x89PNG")


def test_every_dependency_has_its_reason():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    wanted = chain(project["dependencies"], *project["optional-dependencies"].values())
    names = {re.sub(r"^pytest-.*", "pytest", re.match(r"[\w-]+", w)[0]) for w in wanted}
    page = (ROOT / "docs/guides/contributing.md").read_text().partition("## Dependencies")[2]
    assert names - set(re.findall(r"[\w-]+", page)) == {"breathline"}


@pytest.mark.parametrize("page", ["settings.md", "nodes.md", "deployment.md"])
def test_the_settings_examples_load(page):
    for text in examples(page, "toml"):
        assert parse_settings(text).graph.plan().steps


def test_the_generated_tables_are_current():
    for path, content in tables.pages().items():
        assert path.read_text(encoding="utf-8") == content, "run `make docs`"


def test_every_column_is_documented():
    page = (ROOT / "docs/reference/archive.md").read_text()
    assert [
        name for columns in TABLES.values() for name in columns if f"`{name}`" not in page
    ] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!https?:)([^)]+)\)", page.read_text()):
        path, _, anchor = target.partition("#")
        place = page.parent / path if path else page
        assert place.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", place.read_text(), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles
            ], target
    assert page.name == "README.md" or page.relative_to(ROOT).as_posix() in PAGES[0].read_text()
