"""The page in real Chromium, against the real commands, and against a desk for rare states."""

import re
from urllib.parse import urlsplit

import pytest

from breathline.console import feed
from bus.messages.tables import TABLES
from storage.archive.reading.reader import Archive
from tests.support.archives import make_archive
from tests.support.browser import PHONE, Visit, part, serving, tile, until
from tests.support.simulated import START_NS, simulated, simulated_recording
from tests.support.viewers import ODD_VALUES, Desk, alert, event, second, staged, stored, vitals

pytestmark = pytest.mark.timeout(400)

ODD_NAME = "<b>Ü & #8"
ODD_LABEL = '<img src=x onerror="alert(1)">'
INCIDENT = 'incidents = [{{kind = "{}", at_s = {}, duration_s = 9000}}]\n'
REST = 'schedule = [{activity = "rest", duration_s = 9000}]\n'
PACKS = {
    "S1": REST,
    "S2": REST + "packet_loss_pct = 50\n",
    "S3": REST + INCIDENT.format("desaturation", 1),
    "S4": REST + INCIDENT.format("silence", 45),
    **dict.fromkeys(("S5", "S6", "S7", ODD_NAME), REST),
}
COUNT_TONES = """
    window.tones = [];
    const start = OscillatorNode.prototype.start;
    OscillatorNode.prototype.start = function (at) {
        window.tones.push(this.frequency.value);
        start.call(this, at);
    };
"""
# While `hurry` is set, each picture takes the page's clock two seconds on.
HURRY = """
    const now = Date.now;
    let skew = 0;
    Date.now = () => now() + skew;
    (function tick() { if (window.hurry) skew += 2000; requestAnimationFrame(tick); })();
"""


def picture(canvas):
    return canvas.evaluate("canvas => canvas.toDataURL()")


def fits(page):
    return page.evaluate(
        "[...document.querySelectorAll('main, .tile')]"
        ".every(e => e.scrollHeight <= e.clientHeight + 1 && e.scrollWidth <= e.clientWidth + 1)"
    )


def events(path, kind):
    return [row for row in Archive(path).table("events").to_pylist() if row["kind"] == kind]


def test_a_training_day_with_a_restart(browser, expect, tmp_path):
    settings, out = tmp_path / "day.toml", tmp_path / "day"
    packs = (
        f'[[pack]]\nsubject = "{name}"\n[[pack.device]]\nprofile = "simulated"\n{device}\n'
        for name, device in PACKS.items()
    )
    settings.write_text('site = "gym"\n[gateway]\noutbox = "outbox"\n' + "".join(packs), "utf-8")
    run = ("run", settings, "--out", out, "--speed", 10)
    visit = Visit(browser)
    page = visit.page
    page.add_init_script(COUNT_TONES)

    with serving(*run, crash=True) as url:
        page.goto(url)
        expect(page.locator("#tiles .tile")).to_have_count(8)
        page.click("#sound")
        for name in PACKS.keys() - {"S2", "S4"}:
            expect(part(page, name, "breathing").locator("b")).to_have_text(re.compile(r"^\d+$"))
            expect(part(page, name, "posture")).to_contain_text("Upright")
        live = [name for name in PACKS if name != "S4"]
        saved = {name: part(page, name, "saved").text_content() for name in live}
        drawn = {name: picture(part(page, name, "pulse")) for name in live}
        for name in live:
            expect(part(page, name, "saved")).not_to_have_text(saved[name])
            until(page, lambda name=name: picture(part(page, name, "pulse")) != drawn[name])
        assert fits(page)

        expect(part(page, "S2", "breathing").locator("p")).to_have_text("Samples are missing")
        expect(tile(page, "S4")).to_contain_text("Stale: no data for")
        rows = {row["subject"]: row for row in page.request.get(f"{url}api/v1/vitals").json()}
        assert rows.keys() == PACKS.keys()
        assert (rows["S2"]["resp_rate_bpm"], rows["S2"]["resp_status"]) == (None, "gap")
        assert rows["S4"]["stale"]

        low = page.locator("#alerts li", has_text="S3").filter(has_text="low").first
        expect(low).to_be_visible()
        until(page, lambda: page.evaluate("window.tones.length") > 0)
        low.get_by_role("button").click()
        expect(tile(page, "S3")).to_contain_text("Seen: ")

        page.fill("#label", ODD_LABEL)
        page.keyboard.press("Enter")
        expect(page.locator("#toast")).to_have_text(f"Marked “{ODD_LABEL}” for everyone")
        page.fill("#label", "carry")
        part(page, "S5", "mark").click()
        page.keyboard.press(f"Shift+Digit{part(page, 'S1', 'key').text_content()}")
        expect(page.locator("#spans")).to_contain_text("carry · S1")

        tile(page, ODD_NAME).get_by_role("link").click()
        expect(page.locator("#subject-tile h2")).to_have_text(ODD_NAME)
        expect(page.locator("#waves h3")).to_contain_text(["PPG", "ECG", "Movement"])
        expect(page.locator("#trends h3")).to_contain_text(["Breathing", "Heart", "SpO₂"])
        expect(page.locator("#subject-log")).to_contain_text(ODD_LABEL)
        spectrum = picture(page.locator("#spectrum"))
        until(page, lambda: picture(page.locator("#spectrum")) != spectrum)
        page.keyboard.press("Escape")
        expect(tile(page, "S1")).to_be_visible()
        assert not visit.complaints

    expect(page.locator("#state")).to_have_text("No connection")
    expect(page.locator("#tiles .stale")).to_have_count(8)
    page.fill("#label", "while away")
    page.keyboard.press("Enter")
    expect(page.locator("#toast")).to_contain_text("1 marker waiting")

    with serving(*run, port=urlsplit(url).port, says=r"Alert S3: SpO2 low.*\[grave, seen\]"):
        expect(page.locator("#state")).to_have_text("Recording")
        expect(tile(page, "S1")).not_to_have_class(re.compile("stale"))
        expect(tile(page, "S3")).to_contain_text("Seen: ")
        page.locator("#spans").get_by_role("button", name="End").click()
        expect(page.locator("#toast")).to_have_text("Ended “carry” for S1")
        # Chromium itself notes each attempt on a closed port, and a page cannot stop that.
        assert not [c for c in visit.complaints if "net::ERR_CONNECTION" not in c]
        assert visit.hosts == {urlsplit(url).netloc}
    expect(page.locator("#finished")).to_have_text(re.compile(f"Finished.*{re.escape(str(out))}"))
    expect(page.locator("#state")).to_have_text("Finished")

    markers = [(m["text"], m["subject"], m["state"] or "") for m in events(out, "marker")]
    for label in (ODD_LABEL, "while away"):
        assert sorted(subject for text, subject, _ in markers if text == label) == sorted(PACKS)
    carried = [marker[1:] for marker in markers if marker[0] == "carry"]
    assert carried == [("S1", "start"), ("S1", "end"), ("S5", "")]
    assert [a["subject"] for a in events(out, "alert") if a["state"] == "acknowledged"] == ["S3"]


def test_a_replay_is_steered_and_still_archives_every_sample_once(browser, expect, tmp_path):
    day = [("rest", 100), ("hopping", 100), ("rest", 9000)]
    recordings = [
        simulated_recording(
            simulated(n, day, [("silence", 140, 15)]), length_s, f"S{n}", START_NS * n
        )
        for n, length_s in enumerate((600, 600, 10), 1)
    ]
    source, out = make_archive(tmp_path / "source", recordings), tmp_path / "again"
    visit = Visit(browser)
    page = visit.page

    def seek(position_s):
        page.locator("#seek").fill(str(position_s))
        shown = f"{position_s // 60}:{position_s % 60:02} / 10:00"
        expect(page.locator("#position")).to_have_text(shown)

    with serving(
        "replay", source, "--out", out, "--subject", "S1", "--subject", "S2", "--stay"
    ) as url:
        page.goto(url)
        expect(page.locator("#tiles .tile")).to_have_count(2)
        page.click("#play")
        expect(page.locator("#state")).to_have_text("Replay paused")
        seek(300)
        expect(part(page, "S2", "saved")).to_have_text("5:00 saved")
        expect(part(page, "S1", "breathing").locator("b")).to_have_text(re.compile(r"^\d+$"))

        seek(165)
        expect(part(page, "S1", "breathing").locator("p")).to_have_text("Samples are missing")
        expect(part(page, "S1", "doing")).to_have_text("hopping")
        page.fill("#label", "look here")
        page.keyboard.press("Enter")
        expect(page.locator("#toast")).to_contain_text("Marked")
        expect(part(page, "S2", "saved")).to_have_text("5:00 saved")

        page.select_option("#speed", "100")
        page.click("#play")
        expect(page.locator("#tiles .silence")).to_contain_text(["Recording ended"] * 2)
        page.click("#play")
        expect(page.locator("#play")).to_have_text("Play")
        seek(165)
        expect(part(page, "S2", "breathing").locator("p")).to_have_text("Samples are missing")
        expect(page.locator("#tiles .stale")).to_have_count(0)
        assert (visit.complaints, visit.hosts) == ([], {urlsplit(url).netloc})
        page.close()

    first, again = Archive(source), Archive(out)
    for name in ("S1", "S2"):
        assert again.sample_counts(name) == first.sample_counts(name)
    assert again.table("vitals").equals(first.table("vitals", ["S1", "S2"]))
    added = [m for m in events(out, "marker") if m["text"] == "look here"]
    assert [(m["subject"], m["time_s"]) for m in added] == [("S1", 165), ("S2", 165)]


def test_sixteen_packs_a_token_a_phone_and_paced_breathing(browser, expect, tmp_path):
    out = tmp_path / "demo"

    def signed_in(visit):
        visit.page.goto(url)
        visit.page.fill("#token", "wrong")
        visit.page.press("#token", "Enter")
        expect(visit.page.locator("#wrong")).to_be_visible()
        visit.page.wait_for_load_state()  # until then, the jump to #wrong may take the focus
        visit.page.fill("#token", "open sesame")
        visit.page.click("button")
        expect(visit.page.locator(".tile, .person")).to_have_count(16)
        return visit.page

    demo = ("demo", "--packs", 16, "--out", out)
    with serving(*demo, BREATHLINE_CONSOLE_TOKEN="open sesame") as url:
        laptop = Visit(browser, viewport={"width": 1366, "height": 768})
        assert fits(signed_in(laptop))
        laptop.page.close()

        phone = Visit(browser, smooth=True, **PHONE)
        phone.page.add_init_script(HURRY)
        page = signed_in(phone)
        assert not phone.overflows()
        page.get_by_role("link", name="S02").tap()
        expect(page.locator("#who")).to_have_value("S02")
        assert not phone.overflows()

        page.tap("#guide-open")
        page.tap("#guide-run")
        expect(page.locator("#guide-step")).to_contain_text("Practice at 6/min")
        page.evaluate("""() => new Promise((done) => {
            const step = document.querySelector("#guide-step");
            window.hurry = true;
            new MutationObserver((_, observer) => {
                if (!/Recording at 9.*0:[0-3]/.test(step.textContent)) return;
                window.hurry = false;
                observer.disconnect();
                document.querySelector("#guide-run").click();
                done();
            }).observe(step, { childList: true });
        })""")
        expect(page.locator("#guide-results li")).to_have_count(2)
        assert laptop.complaints == phone.complaints == []
        page.close()

    whole, stopped = sorted(
        (m for m in events(out, "marker") if "paced" in m["text"]), key=lambda m: m["value"]
    )
    assert (whole["subject"], whole["text"]) == ("S02", "paced breathing 6/min")
    assert (whole["value"], whole["duration_s"], stopped["value"]) == (6, 60, 9)
    assert 20 < stopped["duration_s"] < 30


GRAVE_TONES = [988, 988, 988, 1319, 1319]


def test_a_fall_then_out_of_range_both_acknowledged(browser, expect):
    fall = event(
        1, "alert", "fall-1", "raised", text="Fell and is down"
    )  # as the release stored it
    visit = Visit(browser)
    page = visit.page
    page.add_init_script(COUNT_TONES)

    def tones_after(action):
        page.evaluate("window.tones = []")
        action()
        until(page, lambda: page.evaluate("window.tones.length"))
        return page.evaluate("window.tones")[:5]

    with staged(Desk(events=[fall])) as (url, tell):
        page.goto(url)
        assert tones_after(lambda: page.click("#sound")) == GRAVE_TONES
        page.wait_for_timeout(1100)
        page.keyboard.press("a")
        expect(part(page, "A", "alert")).to_have_text("Seen: Fell and is down")

        silent = alert(9, "pack_silent-9", "warning", "Pack silent")
        assert tones_after(lambda: tell("on_rows", "A", "events", [silent])) == GRAVE_TONES
        expect(page.locator("#alerts li span")).to_have_text(["Fell and is down", "Pack silent"])
        page.keyboard.press("a")
        expect(page.locator("#alerts li span")).to_have_text(["Fell and is down"])
        page.reload()
        expect(part(page, "A", "alert")).to_have_text("Seen: Fell and is down+1")
        expect(page.locator("#more-alerts")).to_have_text("+1 more")
        page.click("#more-alerts")
        expect(page.locator("#log li")).to_contain_text(["Fell and is down", "Pack silent"])
        a_minute = (
            "const now = performance.now.bind(performance); performance.now = () => now() + 6e4"
        )
        until(page, lambda: page.evaluate("window.tones.length"))
        assert tones_after(lambda: page.evaluate(a_minute)) == GRAVE_TONES

        tell("on_rows", "A", "events", [event(20, "alert", "fall-1", "cleared")])
        expect(part(page, "A", "alert")).to_have_text("Seen: Pack silent")
        expect(page.locator("#alerts")).to_have_class("warning")
        tell("on_rows", "A", "events", [event(21, "alert", "pack_silent-9", "cleared")])
        expect(page.locator("#alerts")).to_be_hidden()
        assert not visit.complaints
        page.close()


def test_a_tile_shows_effort_core_and_rates_beyond_range_and_outlasts_odd_values(
    browser, expect, monkeypatch
):
    monkeypatch.setattr(feed, "STALE_S", 600)
    monkeypatch.setattr(feed, "ROW_STALE_S", 600)
    visit = Visit(browser)
    page = visit.page
    with staged(Desk(vitals=[vitals(0, spo2_pct=97.0)])) as (url, tell):
        tell("on_recorder_status", stored("A"))
        tell("on_samples", "A", second(0))
        page.goto(f"{url}#subject=A")

        def shown(name):
            return page.locator(f"#subject-tile [data-part={name}]")

        expect(shown("spo2")).to_have_class("old")
        expect(shown("core")).to_be_hidden()
        hot = {"heart_rate_bpm": 171.0, "temperature_c": 35.2, "core_temperature_c": 39.14}
        tell("on_rows", "A", "events", [event(0, "roster", "max_heart_rate", value=190.0)])
        tell("on_rows", "A", "vitals", [vitals(1, 64.0, resp_source="ecg+intervals", **hot)])
        expect(shown("effort")).to_have_text("90% of max")
        expect(shown("temperature")).to_have_text("Skin35.2°C")
        expect(shown("core")).to_have_text("Core39.1°C")
        expect(page.locator("#trends h3")).to_contain_text(["Breathing", "Heart", "Skin", "Core"])
        expect(page.locator("#pack")).to_contain_text("Breathing fromECG, beat intervals")

        tell("on_pack_status", "A", {"live": True, "link": "up", "devices": [{"lag_s": 7.2}]})
        expect(shown("link")).to_have_text("7 s late")

        tell("on_rows", "A", "vitals", [vitals(2, resp_status="motion")])
        expect(shown("breathing").locator("p")).to_have_text("Moving too much")
        beyond = vitals(2, resp_status="too_slow", heart_status="too_fast")
        tell("on_rows", "A", "vitals", [beyond])
        expect(page.locator(".beyond p")).to_have_text(
            ["Too slow to measure", "Too fast to measure"]
        )
        expect(shown("effort")).to_have_text("")

        tell("on_rows", "A", "heart", [vitals(1, ecg_state="no_contact")] * 3)
        expect(shown("advice")).to_have_text("No ECG contact: wet and tighten the strap")
        expect(page.locator("#pack")).to_contain_text("ECGNo contact")
        tell("on_rows", "A", "heart", [vitals(1, ecg_state="good")] * 3)
        expect(shown("advice")).to_be_hidden()

        monkeypatch.setattr("breathline.console.api.TURN_S", 0.03)
        for n, odd in enumerate(ODD_VALUES, 3):
            fields = ("link", "gateway", "battery_pct", "loss_pct", "profile", "detail", "rate_hz")
            some = dict.fromkeys((*fields, "reconnects", "address", "lag_s"), odd)
            tell("on_pack_status", "A", some | {"devices": [some, odd], "channels": {"x": some}})
            tell("on_notes", "A", 30.0, {"resp_waveform": (4, odd), "resp_spectrum": (odd, odd)})
            row = dict.fromkeys(TABLES["vitals"], odd) | vitals(n, n)
            tell("on_rows", "A", "vitals", [row])
            rows = [event(n, "marker", "k", text=odd), alert(n, f"k{n}", "notice") | {"text": odd}]
            tell("on_rows", "A", "events", rows)
            until(page, lambda n=n: shown("breathing").locator("b").text_content() == str(n))
            page.evaluate("""async () => {
                const [{ drawSubjectCharts }, { subjects }] = await Promise.all(
                    ["/static/subject.js", "/static/state.js"].map((path) => import(path)));
                drawSubjectCharts(subjects()[0]);
            }""")
        assert (visit.complaints, visit.overflows()) == ([], False)
        page.close()
