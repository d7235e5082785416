"""A coach's day in real Chromium, on a laptop and a phone: the list, grave alerts, and the end."""

import re

import pytest

from tests.support.browser import Visit, part, serving, tile, until
from tests.support.viewers import Desk, alert, event, second, staged, stored

pytestmark = pytest.mark.timeout(400)

LAPTOP = {"viewport": {"width": 1366, "height": 768}}
PHONE = {"viewport": {"width": 390, "height": 844}, "is_mobile": True, "has_touch": True}
ANN, BO = "Alexandra Montgomery", "Christopher Okafor"
INCIDENTS = {
    ANN: '{kind = "cardiac arrest", at_s = 12, duration_s = 25}',
    BO: '{kind = "desaturation", at_s = 1, duration_s = 9000}',
    "Dana": '{kind = "low battery", at_s = 1, duration_s = 9000}',
    "Eero": '{kind = "low battery", at_s = 1, duration_s = 9000}',
    **dict.fromkeys(("Fatima", "Gudrun", "Hiroshi"), ""),
    "Ines": '{kind = "silence", at_s = 14, duration_s = 4},'
    '{kind = "fall", at_s = 16, duration_s = 15}',
}
UNCLIPPED = """selector => [...document.querySelectorAll(selector)].filter((node) => {
    const box = node.getBoundingClientRect();
    const scroller = node.closest("#alerts ul, main, body").getBoundingClientRect();
    const spills = node.scrollWidth > node.clientWidth + 1;
    return box.width && (spills || box.bottom > scroller.bottom + 1 || box.right > innerWidth);
}).map((node) => node.textContent)"""


def clipped(page, selector):
    return page.evaluate(UNCLIPPED, selector)


def names(page):
    return page.locator("#squad .person a").all_text_contents()


def test_a_squads_day_from_grave_alerts_to_the_report(browser, expect, tmp_path):
    packs = (
        f'[[pack]]\nsubject = "{name}"\nmax_heart_rate_bpm = {240 - 19 * n}\n[[pack.device]]\n'
        f'profile = "simulated"\nstored = true\nincidents = [{incident}]\n'
        'schedule = [{activity = "rest", duration_s = 9000}]\n'
        for n, (name, incident) in enumerate(INCIDENTS.items())
    )
    settings, out = tmp_path / "day.toml", tmp_path / "day"
    settings.write_text('[gateway]\noutbox = "outbox"\n' + "".join(packs))
    laptop, phone = Visit(browser, **LAPTOP), Visit(browser, **PHONE)
    page, small = laptop.page, phone.page
    with serving("run", settings, "--out", out, "--speed", 8, crash=True) as url:  # it ends itself
        for each in (page, small):
            each.goto(url)
            pulse = each.locator("#alerts li", has_text="No pulse")
            expect(pulse).to_contain_text("ended")
            expect(each.locator("#alerts li", has_text="SpO2 low")).to_be_visible()
            assert not clipped(each, "#alerts li, nav > *, .person, .person > *, .tile h2, .flag")
        expect(small.locator("#squad .person .simulated:visible")).to_have_count(8)
        expect(part(page, ANN, "simulated")).to_be_visible()
        expect(part(page, ANN, "alert")).to_contain_text("Ended: No pulse")

        small.get_by_role("button", name="Sort by effort").tap()
        until(small, lambda: names(small)[0] in ("Hiroshi", "Ines"))
        expect(small.locator("#squad .effort[data-zone]").first).to_have_text(re.compile(r"\d+%"))
        small.get_by_role("button", name="Sort by alert").tap()
        until(small, lambda: set(names(small)[:2]) == {ANN, BO})
        pulse.get_by_role("link").tap()
        expect(small.locator("#subject-tile h2")).to_have_text(ANN)

        page.keyboard.press("r")
        page.get_by_role("button", name=f"Hand on: {BO}").click()
        expect(page.locator("#change-alerts")).to_contain_text("SpO2 low")
        page.fill("#change [name=trainee]", "Aaron")
        page.click("#change [name=confirm]")
        expect(page.locator("#toast")).to_contain_text("grave alert was still open")
        expect(page.locator("#alerts li", has_text=BO)).to_contain_text("open at sign-out")
        page.get_by_role("link", name="Everyone").click()
        expect(part(page, "Aaron", "key")).to_have_text("9")
        page.reload()
        expect(tile(page, "Aaron")).to_be_visible()
        page.keyboard.press("3")
        expect(page.locator("#toast")).to_have_text("Marked “marker” for Dana")

        page.click("#finish-open")
        expect(page.locator("#finish-cautions")).to_contain_text("No pulse")
        page.click("#finish-confirm")
        with page.expect_download() as download:
            page.click("#report")
        assert "Grave alerts" in download.value.path().read_text(encoding="utf-8")
        expect(small.locator("#finished")).to_be_visible()
    page.wait_for_timeout(300)
    for visit in (laptop, phone):
        expect(visit.page.locator("#state")).to_have_text("Finished")
        expect(visit.page.locator("#finished")).to_contain_text(f"The archive is in {out}.")
        expect(visit.page.locator("#finished.failed")).to_contain_text(
            "no alarm sounded: Ines: Fell"
        )
        expect(visit.page.locator("#banner")).to_be_hidden()
        assert not [c for c in visit.complaints if "ERR_CONNECTION" not in c]


def test_thirty_fit_a_laptop_and_no_grave_alert_is_acknowledged_out_of_view(browser, expect):
    squad, page = [f"Trainee {number}" for number in range(30)], Visit(browser, **LAPTOP).page
    with staged(Desk()) as (url, tell):
        tell("on_recorder_status", stored(*squad))
        for name in squad:
            tell("on_samples", name, second(0))
            tell("on_rows", name, "events", [alert(1, "unmonitored-1", "grave", "Stalled", name)])
        page.goto(url)
        expect(page.locator("#squad .person")).to_have_count(30)
        expect(page.locator("#alerts li b")).to_have_text(["Everyone"])
        assert not clipped(page, ".person, .person > *")

        for at_s, name in enumerate(squad, 2):
            key, text = f"no_pulse-{at_s}", "No pulse found: check on them and the sensor"
            rows = [alert(at_s, key, "grave", text, name), event(50, "alert", key, "cleared", name)]
            tell("on_rows", name, "events", rows)
        expect(page.locator("#alerts li a")).to_have_count(30)
        expect(page.locator("#more-alerts")).to_contain_text("grave)")
        page.wait_for_timeout(1100)
        hidden = len(clipped(page, "#alerts li"))
        page.keyboard.press("a")
        expect(page.locator("#toast")).to_contain_text(f"{hidden} grave alerts left")
        until(page, lambda: len(page.request.get(f"{url}api/v1/status").json()["unseen"]) == hidden)
        assert 0 < hidden < 30
        page.close()
