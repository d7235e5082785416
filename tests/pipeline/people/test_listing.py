import random
import unicodedata

import openpyxl
import pytest

from bus.messages.roster import RosterChange
from bus.plumbing.errors import InputError
from pipeline.people.listing import read_people
from pipeline.people.signing_in import completed
from pipeline.settings.file import load_settings

TEXT = """subject,group,age,max_heart_rate_bpm,pseudonym,weight_kg,badge
Zoë Müller,Alpha,20,,P01,61.5,007
Ben,alpha,31.5,194,P02,,012
7,Bravo,,,,74,100
"""
READ = [
    ("Zoë Müller", "Alpha", 194.0, "P01", {"weight_kg": 61.5, "badge": "007"}),
    ("Ben", "Alpha", 194.0, "P02", {"weight_kg": None, "badge": "012"}),
    ("7", "Bravo", None, None, {"weight_kg": 74.0, "badge": "100"}),
]
EUROPEAN = TEXT.replace(",", ";").replace(".", ",")
FORMS = {
    "plain": TEXT.encode(),
    "windows": TEXT.replace("\n", "\r\n").encode("cp1252"),
    "marked": TEXT.encode("utf-8-sig"),
    "unicode text": TEXT.replace(",", "\t").encode("utf-16"),
    "european": f"sep=;\n{EUROPEAN}".encode(),
    "decomposed": unicodedata.normalize("NFD", TEXT).encode(),
    "titled": f"Spring course,,\n,,\n{TEXT},,,\nTotal,,51.5\n".encode(),
    "padded": TEXT.replace(",", " , ").replace("ë M", "ë\u00a0 M").encode(),
    "numbered": "".join(f"{n or ''},{x}\n" for n, x in enumerate(TEXT.splitlines())).encode(),
    "headed": TEXT.replace("max_heart_rate_bpm", "Max HR (bpm)").replace("sub", "Sub").encode(),
    "filled": TEXT.replace("20,,", "20,n/a,").replace("194", "194 bpm").encode(),
}


def written(folder, text=TEXT):
    (path := folder / "people.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
    return path


def facts(path):
    return [(p.name, p.group, p.max_bpm, p.pseudonym, p.extras) for p in read_people(path)]


@pytest.mark.parametrize("form", FORMS)
def test_a_list_is_read_however_it_was_saved(tmp_path, form):
    assert facts(written(tmp_path, FORMS[form])) == READ


def test_a_code_page_that_garbles_names_is_refused(tmp_path):
    foreign = {"cp932": "田中 太郎", "gbk": "王伟", "big5": "陳怡君", "cp949": "김민수"}
    for page, name in (foreign | {"cp1251": "Оля", "cp1250": "Łukasz", "cp874": "สมชาย"}).items():
        text = f"subject,age\nBen,20\n{name},30\n"
        with pytest.raises(InputError, match=r"row 3, column 'subject'.* CSV UTF-8"):
            read_people(written(tmp_path, text.encode(page)))
        assert read_people(written(tmp_path, text)).names == ["Ben", name]
    western = ["Jääskeläinen", "Conceição", "Þórður", "Süß", "D’Arcy", "Ó Sé", "Mª José", "Šárka"]
    text = "\n".join(["subject", *western])
    assert read_people(written(tmp_path, text.encode("cp1252"))).names == western


def test_a_workbook_is_read_from_the_sheet_that_has_the_names(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me"])
    sheet = book.create_sheet()
    for line in TEXT.splitlines():
        sheet.append([float(c) if c[:1] in ("2", "3", "6", "7") else c for c in line.split(",")])
    book.save(tmp_path / "people.xlsx")
    assert facts(tmp_path / "people.xlsx") == READ


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("31.5", "1994", "row 3, column 'age': it is '1994'"),
        ("194", "fast", "row 3, column 'max_heart_rate_bpm'"),
        ("Ben,", ",", "row 3, column 'subject': it is empty"),
        ("Ben,", "zoë  müller,", "row 3, column 'subject': .* is in row 2 too"),
        ("P02", "p01", "row 3, column 'pseudonym': .* is in row 2 too"),
        ("P01", "Ben", "row 2, column 'pseudonym': .* is in row 3 too"),
        ("P02", "P" * 99, "row 3, column 'pseudonym'"),
        ("Ben,", "Ben, Jr,", "row 3, column 8: '012' has no heading"),
        ("P02", '"P02', "row 3, column 5: a quote"),
        ("badge", "Age", "row 1: columns 3 and 7"),
        ("subject", "who", "no column 'subject'"),
        (TEXT.partition("\n")[2], "", "nobody below"),
    ],
)
def test_a_fault_is_named_by_row_and_column(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        read_people(written(tmp_path, TEXT.replace(old, new)))


def test_someone_is_found_under_any_spelling_and_a_stranger_is_named(tmp_path):
    people = read_people(written(tmp_path))
    typed = ["zoe\u0308  MÜLLER ", "Ｂｅｎ", "p02", "007"]
    assert [people.find(name).row for name in typed] == [2, 3, 3, 4]
    assert [people.spelling(name) for name in typed] == ["Zoë Müller", "Ben", "P02", "007"]
    assert people.note_on(typed) is None
    assert people.note_on([*typed, "Benn", "8"]).endswith(": Benn (a slip for Ben?), 8.")


def test_the_settings_take_names_and_maxima_from_the_list(tmp_path, caplog):
    written(tmp_path)
    packs = {"zoe\\u0308 müller ": "", "Ben": "max_heart_rate_bpm = 180", "Cleo\\u00a0": ""}
    (tmp_path / "day.toml").write_text(
        'people = "people.csv"\n[[alert]]\nname = "fall"\nsubjects = ["ben "]\n'
        + "".join(
            f'[[pack]]\nsubject = "{name}"\n{own}\n[[pack.device]]\nprofile = "simulated"\n'
            for name, own in packs.items()
        ),
        encoding="utf-8",
    )
    settings = load_settings(tmp_path / "day.toml")
    found = [(pack.subject, pack.max_heart_rate_bpm) for pack in settings.packs]
    assert found == [("Zoë Müller", 194), ("Ben", 180), ("Cleo", None)]
    assert settings.graph.tune["alerts"]["rules"][0]["subjects"] == ["Ben"]
    assert [record.getMessage()[-7:] for record in caplog.records] == [": Cleo."]
    archived = settings.described(settings.graph.plan())
    assert archived["groups"]["Ben"] == "Alpha"
    assert "P01" not in str(archived)


def test_signing_in_finds_the_person_and_their_maximum(tmp_path):
    people = read_people(written(tmp_path))

    def result(known=(), **fields):
        change, note = completed(RosterChange(**fields), people, known)
        return change.to or change.subject, change.max_bpm, "Not on the list" in note

    add = {"action": "add", "profile": "simulated"}
    assert result(**add, subject="ben ") == ("Ben", 194, False)
    assert result(**add, subject="Ben", age=40) == ("Ben", 180, False)
    assert result(["Ben"], **add, subject="ben") == ("Ben", None, False)
    assert result(**add, subject=" Cleo") == ("Cleo", None, True)
    assert result(action="move", subject="A", to="Zoe\u0308 Müller") == ("Zoë Müller", 194, False)
    assert result(["Al "], action="remove", subject="Al") == ("Al ", None, False)


def test_a_mangled_list_is_read_or_refused_with_a_message(tmp_path):
    chance, read = random.Random(1), 0
    for _ in range(300):
        data = bytearray(chance.choice(list(FORMS.values())))
        for _ in range(chance.randint(1, 4)):
            at = chance.randrange(len(data))
            data[at : at + chance.randint(0, 3)] = bytes([chance.choice(b'",;\t\n\r\0\xff-e9 ')])
        try:
            read += all(person.name for person in read_people(written(tmp_path, bytes(data))))
        except InputError as error:
            assert "people.csv" in str(error)
    assert 30 < read < 270
