"""Fetches in real Chromium: on a tile, in the roster and at the end of the day."""

from bus.messages.roster import RosterAnswer
from tests.support.browser import Visit, part, until
from tests.support.viewers import Desk, alert, staged, stored


def pack(after_fetch="", link="up", **memory):
    memory = {"state": "fetching", "missing_s": 125, "done_pct": 42.7, "detail": "<b>", **memory}
    device = {"profile": "polar-h10", "address": "A:1", "link": link, "memory": memory}
    return {"link": link, "after_fetch": after_fetch, "devices": [device]}


class Reading(Desk):
    """A sign-out waits until it is skipped."""

    def __init__(self):
        super().__init__()
        self.pack, self.changes = pack(state="recording"), []

    def roster(self, scan=False):
        lists = {name: [] for name in ("nearby", "profiles", "problems")}
        return {"wearers": [{"subject": "A", **self.pack}], "gateways": ["g"], **lists}

    async def change_roster(self, change):
        self.changes.append(change)
        waits = change.action == "remove" and "skip" not in [c.action for c in self.changes]
        self.pack = pack("remove")
        return RosterAnswer(id=change.id, text=f"{change.action}: {waits}", pending=waits)


def test_progress_is_shown_and_a_skip_first_says_what_it_loses(browser, expect):
    desk, visit = Reading(), Visit(browser)
    page = visit.page

    def press(name):
        page.get_by_role("button", name=name, exact=True).click()

    with staged(desk) as (url, tell):
        page.goto(f"{url}#roster")
        expect(page.locator("#wearers")).to_contain_text("recording, 2 min 5 s missing. <b>")
        expect(page.get_by_role("button", name="Fetch: A")).to_be_visible()
        press("Sign out: A")
        expect(page.locator("#change-fetch")).to_contain_text("Keep the strap on A")
        press("Sign out")
        expect(page.locator("#wearers .memory")).to_contain_text("42%: keep the strap on. Then")
        press("Skip: A")
        expect(page.locator("#change-fetch")).to_contain_text("2 min 5 s stay in the archive for")
        press("Skip")
        expect(page.locator("#toast")).to_have_text("remove: False")
        assert len({change.id for change in desk.changes if change.action == "remove"}) == 1

        page.goto(f"{url}#")
        tell("on_recorder_status", stored("A", "B"))
        tell("on_pack_status", "A", pack("stop"))
        tell("on_pack_status", "B", pack(unasked=True))
        expect(part(page, "A", "memory")).to_have_text("Fetching 42%: keep the strap on")
        expect(part(page, "B", "memory")).to_have_text("Resending 42%")

        desk.ending.fetching = True
        tell("on_pack_status", "B", pack(link="ended"))
        tell("on_rows", "A", "events", [alert(1, "fall-1", "grave")])
        expect(page.locator("#reading p")).to_contain_text("monitored: A 42%. Keep their straps on")
        expect(page.locator("#reading p")).to_contain_text("others are no longer monitored")
        expect(page.locator("#acknowledge-all")).to_be_visible()
        press("Skip…")
        expect(page.locator("#skip-losses")).to_have_text("A: gaps of 2 min 5 s")
        assert not desk.ending.skips
        with page.expect_request("**/finish"):
            press("Skip, and end the day")
        until(page, lambda: desk.ending.skips)
        assert not visit.complaints
        page.close()
