from bus.plumbing.errors import InputError
from pipeline.batch.inputs import is_input, open_inputs
from storage.formats import ReadOptions
from tests.support.files import table_text, wave

TEXT = table_text("PPG", wave(300))
RATE = ReadOptions(rate_hz=125)


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    return [folder / name for name in files]


def test_files_with_one_stem_stay_apart(tmp_path):
    names = ["a/x/walk.csv", "b/x/walk.csv", "run.csv", "run.txt", "rest.csv"]
    paths = write(tmp_path, dict.fromkeys(names, TEXT))
    subjects = [item.subject for item in open_inputs([*paths, paths[-1]], RATE)]
    assert subjects == ["a-x-walk", "b-x-walk", "run.csv", "run.txt", "rest"]


def test_a_folder_gives_its_recordings_and_its_faults_but_not_its_notes(tmp_path):
    write(
        tmp_path,
        {
            "LICENSE.txt": "Copyright 2024\nAll of it is free to use.\nWith no warranty.\n",
            "broken.csv": "",
            "one.txt": TEXT,
            "rec.hea": "rec 1 125 2\nrec.dat 16 200 16 0 0 0 0 PLETH\n",
            "rec.dat": "1234",
            "rec.breaths.csv": "time_s,annotator\n1.5,1\n",
            "vitals.csv": "subject,time,window_start_s\none,2024-01-01T00:00:30Z,0\n",
            "wrist/BVP.csv": table_text("1560279825.0\n64.0", wave(300)),
            "wrist/TEMP.csv": "1560279825.0\n4.0\n33.1\n33.2\n",
        },
    )
    broken, *good = open_inputs([tmp_path], RATE)
    assert isinstance(broken, InputError)
    assert "broken.csv is empty" in str(broken)
    assert [item.subject for item in good] == ["one", "rec", "wrist"]
    inputs = [tmp_path / "rec.hea", tmp_path / "wrist"]
    guarded = {path.name for path in tmp_path.rglob("*") if is_input(path, inputs)}
    assert guarded == {"rec.hea", "rec.dat", "BVP.csv", "TEMP.csv"}
