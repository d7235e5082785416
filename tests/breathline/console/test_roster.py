"""The roster in real Chromium: a day with real bleak, against the BlueZ stand-in."""

import re
from urllib.parse import urlsplit

import numpy as np
import pytest

from bus.messages.roster import RosterAnswer
from bus.messages.status import NearbyDevice, json_form
from storage.archive.reading.reader import Archive
from tests.support.bluez import bluez
from tests.support.browser import PHONE, Visit, part, serving, until
from tests.support.peripherals import OpenPack
from tests.support.viewers import Desk, staged

pytestmark = pytest.mark.timeout(400)

ANN, BEN, CY = "Ann", "<b>Ben & #2", "Cyrilla Featherstonehaugh-Wolfeschlegelsteinhausenbergerdorff"
PACKET = 20  # samples; one may be on the air at any moment


class Counting(OpenPack):
    """Each PPG sample is its own number, and its sign tells which device sent it."""

    def __init__(self, number, sign, name):
        super().__init__(number)
        self.sign, self.name, self.reached = sign, name, 0

    def ramp(self, channel, first, count, top):
        if channel != "ppg":
            return [33] * count
        self.reached = first + count
        return [self.sign * (1 + n) for n in range(first, first + count)]


def numbers(archive, subject):
    batches = archive.recording(subject, channels=["ppg"]).batches()
    return np.concatenate([block.values for batch in batches for block in batch.blocks])


def stretches(values):
    """The first and last number of each unbroken run."""
    assert (np.diff(values) > 0).all()
    runs = np.split(values, np.flatnonzero(np.diff(values) != 1) + 1)
    return [(run[0], run[-1]) for run in runs]


def test_a_day_that_starts_with_no_packs(browser, expect, tmp_path):
    one, two = Counting(1, 1, "Pack 1"), Counting(2, -1, "<img src=x onerror=alert(1)>")
    settings, out = tmp_path / "day.toml", tmp_path / "day"
    settings.write_text('site = "gym"\n[gateway]\noutbox = "outbox"\n')
    run = ("run", settings, "--out", out)
    visit = Visit(browser, **PHONE)
    page = visit.page

    def press(name):
        page.get_by_role("button", name=name, exact=True).click()

    def confirm(device):
        """How far the device had counted just before and just after the change."""
        before = device.reached
        page.click("#change [name=confirm]")
        expect(page.locator("#change")).to_be_hidden()
        return before, device.reached

    def is_recorded(*names):
        def samples(name):
            status = page.request.get(f"{url}api/v1/status").json()
            return status["recorder"].get("subjects", {}).get(name, {}).get("samples", 0)

        had = {name: samples(name) for name in names}
        until(page, lambda: all(samples(name) > had[name] + 5 * PACKET for name in names))

    with bluez([one, two]):
        with serving(*run, crash=True) as url:
            page.goto(url)
            page.click("#empty-roster")
            expect(page.locator("#nearby li")).to_have_count(2)
            expect(page.locator("#nearby li", has_text=two.name)).to_contain_text("dBm")
            for name, device in ((ANN, one), (BEN, two)):
                press(f"Assign: {device.address}")
                page.fill("#change [name=trainee]", name)
                confirm(device)
            expect(page.locator("#nearby li")).to_have_count(0)
            is_recorded(ANN, BEN)
            expect(page.locator("#wearers .facts")).to_have_text(["LinkedBattery 58%"] * 2)
            assert not visit.complaints

            press(f"Hand on: {ANN}")
            page.fill("#change [name=trainee]", BEN)
            page.click("#change [name=confirm]")
            expect(page.locator("#change-error")).to_contain_text(BEN)
            page.fill("#change [name=trainee]", CY)
            page.fill("#change [name=max]", "188")
            handed = confirm(one)
            is_recorded(BEN, CY)
            assert not visit.overflows()
            killed = one.reached, two.reached

        with serving(*run, port=urlsplit(url).port):
            expect(page.locator("#state")).to_have_text("Recording")
            is_recorded(BEN, CY)
            expect(page.locator("#wearers h3")).to_have_text([BEN, f"{CY}max 188 bpm"])
            press(f"Sign out: {BEN}")
            left = confirm(two)
            expect(page.locator("#signed-out b")).to_have_text([BEN, ANN])

            expect(page.locator("#nearby li")).to_contain_text([two.address])
            press(f"Replace: {one.address}")
            page.select_option("#change [name=device]", index=1)
            replaced = confirm(one)
            is_recorded(CY)
            page.get_by_role("link", name="Everyone").click()
            expect(page.locator("#tiles h2")).to_have_text([CY])
            expect(part(page, CY, "link")).to_have_text("Linked")
            assert not [c for c in visit.complaints if not re.search("ERR_CONNECTION|400", c)]
            page.close()

    archive = Archive(out)
    ann, ben, cy = (numbers(archive, name) for name in (ANN, BEN, CY))
    ((ann_from, ann_to),) = stretches(ann)
    (ben_from, ben_killed), (_, ben_to) = stretches(-ben)
    (cy_from, cy_killed), (_, cy_to) = stretches(cy[cy > 0])
    ((cy_spare_from, _),) = stretches(-cy[cy < 0])
    assert ann_from > 0 and ben_from > 0
    assert handed[0] - PACKET <= ann_to <= handed[1]
    assert cy_from > max(ann_to, handed[0] - PACKET)
    assert left[0] - PACKET <= ben_to <= left[1] < cy_spare_from
    assert replaced[0] - PACKET <= cy_to <= replaced[1]
    assert killed[0] - cy_killed <= 100 and killed[1] - ben_killed <= 100  # a second
    events = archive.table("events").to_pylist()
    changes = [(e["subject"], e["state"]) for e in events if e["key"] == "pack"]
    assert sorted(changes) == sorted(
        [(ANN, "in"), (ANN, "out"), (BEN, "in"), (BEN, "out"), (CY, "in"), (CY, "change")]
    )
    assert not [e for e in events if e["kind"] == "alert" and e["subject"] == ANN]


class DeskWithDevices(Desk):
    def __init__(self, *nearby):
        super().__init__()
        self.nearby, self.changes = nearby, []

    def roster(self, scan=False):
        nearby = [json_form(device) | {"gateway": "g"} for device in self.nearby]
        profiles = ["polar-h10", "nonin", "bioharness", "simulated"]
        return {
            "wearers": [],
            "nearby": nearby,
            "gateways": ["g"],
            "profiles": profiles,
            "problems": [],
        }

    async def change_roster(self, change):
        self.changes.append((change.subject, change.profile, change.address))
        return RosterAnswer(id=change.id, text="Done.")


def test_a_device_of_unknown_kind_needs_a_profile_which_no_other_inherits(browser, expect):
    port = NearbyDevice("/dev/ttyUSB0", "", "serial")
    strap = NearbyDevice("A0:9E:1A:00:00:01", "Polar H10", "bluetooth", "polar-h10", -60)
    desk, visit = DeskWithDevices(port, strap), Visit(browser, **PHONE)
    page = visit.page
    profile = page.locator("#change [name=profile]")

    def begin(name):
        page.get_by_role("button", name=f"Assign: {port.address}").click()
        page.fill("#change [name=trainee]", name)
        expect(profile).to_have_value("")

    def confirm():
        page.click("#change [name=confirm]")
        expect(page.locator("#change")).to_be_hidden()

    with staged(desk) as (url, _):
        page.goto(f"{url}#roster")
        expect(page.locator("#nearby li").first).to_contain_text("unknown kind")
        begin(ANN)
        assert not page.locator("#change").evaluate("form => form.checkValidity()")
        profile.select_option("nonin")
        assert not visit.overflows()
        confirm()

        begin(BEN)
        profile.select_option("bioharness")
        page.select_option("#change [name=device]", index=2)
        expect(profile).to_be_hidden()
        confirm()
        assert not visit.complaints
        page.close()
    assert desk.changes == [(ANN, "nonin", port.address), (BEN, "polar-h10", strap.address)]
