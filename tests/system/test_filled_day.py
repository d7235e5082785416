"""A trainee falls while out of range, through the commands."""

import duckdb

import breathline as api
from tests.support.fills import rows_of
from tests.support.forked import breathline
from tests.support.processes import free_port, write_settings

FALL = '{ kind = "fall", at_s = 70, duration_s = 25 }'
PACKS = {"Near": FALL, "Far": f'{FALL}, {{ kind = "silence", at_s = 50, duration_s = 60 }}'}


def test_the_archive_of_a_pack_that_was_away_equals_that_of_one_that_stayed(tmp_path):
    packs = "".join(
        f'[[pack]]\nsubject = "{name}"\n[[pack.device]]\nprofile = "simulated"\nseed = 3\n'
        f"stored = true\nincidents = [{incidents}]\n"
        for name, incidents in PACKS.items()
    )
    settings = write_settings(tmp_path / "a.toml", broker=f"port = {free_port()}", extra=packs)
    root, page = tmp_path / "day", tmp_path / "day.html"
    flags = ("--out", root, "--duration", 150, "--speed", "max", "--no-console")
    assert "Far: Found afterwards: Fell" in breathline("run", settings, *flags).stderr

    def differences(files, columns):
        far, near = (f"SELECT {columns} FROM '{root}/{files}' WHERE subject = '{s}'" for s in PACKS)
        assert duckdb.sql(far).fetchall()
        return duckdb.sql(
            f"({far} EXCEPT ALL {near}) UNION ALL ({near} EXCEPT ALL {far})"
        ).fetchall()

    assert not differences("signals/*/*/*.parquet", "channel, epoch_ns(time), value")
    for table in ("vitals", "heart", "beats"):
        assert not differences(f"{table}/*.parquet", "* EXCLUDE (subject, time)")
    assert "gap" in api.open_archive(root).table("shown_heart")["heart_status"].to_pylist()
    graves = [r for r in rows_of(root, "events") if r["severity"] == "grave"]
    assert [(r["subject"], r["kind"]) for r in graves] == [("Far", "found")] * 2 + [
        ("Near", "alert")
    ] * 2
    said = breathline("verify", root).stdout
    assert "Gaps: none" in said and "Filled from a device's memory: Far" in said
    breathline("report", root, "--out", page)
    lead = page.read_text().partition('id="grave"')[2]
    assert lead.index("Found afterwards: Fell") < lead.index("Near")
