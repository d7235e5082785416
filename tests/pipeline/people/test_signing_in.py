from bus.messages.markers import Marker
from bus.messages.roster import RosterChange
from pipeline.people.listing import People, Person
from pipeline.recorder import service
from tests.support.station import Shelf, events_of, recording, worn_gateway


async def test_the_roster_offers_the_list_and_one_person_has_one_name(tmp_path, monkeypatch):
    monkeypatch.setattr(service, "NOBODY", People([Person("Zoë", 2, age=40)], tmp_path / "p.csv"))
    async with (
        recording(tmp_path) as (recorder, client, _),
        worn_gateway(tmp_path, client.address, Shelf(["A:1"])),
    ):
        assert recorder.roster()["people"] == ["Zoë"]
        add = RosterChange(action="add", subject="zoe\u0308 ", profile="p", address="A:1")
        assert "Zoë's maximum heart rate is 180" in (await recorder.change_roster(add)).text
        await recorder.mark(Marker(text="drill", subject=" Zoe\u0308"))
        move = RosterChange(action="move", subject="Zoë ", to="Zoe")
        assert "Zoe (a slip for Zoë?)" in (await recorder.change_roster(move)).text
    assert [row["subject"] for row in events_of(tmp_path / "archive", "marker")] == ["Zoë"]
    maxima = [row for row in events_of(tmp_path / "archive", "roster") if row["value"]]
    assert [(row["subject"], row["value"]) for row in maxima] == [("Zoë", 180)]
