"""`scan`, `init`, `doctor`, `decode` and `run`, as an operator uses them with real devices."""

import json
import signal
import subprocess
import time

import pytest
from filelock import FileLock

from bus.records import join_blocks
from gateway.worn.discovery import Nearby
from pipeline.settings.file import load_settings, parse_settings
from pipeline.settings.first import first_settings
from storage.archive.reader import Archive
from tests.support import peripherals as fake
from tests.support.bluez import Adapter, bluez
from tests.support.parts import BREATHLINE, breathline

KINDS = (fake.H10, fake.Verity, fake.BerryMed, fake.Pc60fw, fake.OpenPack, fake.Strap,
         fake.Oximeter, fake.Thermometer)  # fmt: skip


def write_settings(path, devices, top=""):
    found = [Nearby(device.address, device.name, "bluetooth", device.profile) for device in devices]
    path.write_text(first_settings("gym", found) + top)
    return path


def wait_for(process, condition):
    end_s = time.monotonic() + 90
    while not condition():
        assert process.poll() is None, process.stderr.read()
        assert time.monotonic() < end_s
        time.sleep(0.1)


def test_eight_mixed_packs_from_scan_to_archive(tmp_path):
    devices = [kind(number) for number, kind in enumerate(KINDS, 1)]
    config, out, dropper = tmp_path / "day.toml", tmp_path / "archive", devices[0]
    with bluez(devices, {"hci0": Adapter(capacity=5), "hci1": Adapter(capacity=3)}) as stand_in:
        breathline("init", config, "--duration", 2)
        packs = load_settings(config).packs
        assert [pack.devices[0].profile for pack in packs] == [kind.profile for kind in KINDS]
        command = [*BREATHLINE, "run", config, "--out", out, "--no-console"]
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
            try:
                wait_for(
                    process, lambda: all(d.sent for d in devices) and len(dropper.sent["ecg"]) > 400
                )
                assert sorted(map(stand_in.adapter_of, devices)) == ["hci0"] * 5 + ["hci1"] * 3
                before = len(dropper.sent["ecg"])
                stand_in.call(stand_in.drop, dropper, 2.0)
                wait_for(process, lambda: len(dropper.sent["ecg"]) > before + 400)
            finally:
                process.send_signal(signal.SIGINT)
                errors = process.communicate(timeout=60)[1]
        assert (process.returncode, "Traceback" in errors) == (0, False), errors
        assert not stand_in.links
    archive = Archive(out)
    for pack, device in zip(packs, devices, strict=True):
        stored = {}
        for batch in archive.recording(pack.subject).batches():
            for block in join_blocks(batch.blocks):
                stored.setdefault(block.channel.name, []).extend(block.values.tolist())
        for channel, sent in device.sent.items():
            assert stored[channel] == sent, (device.profile, channel)
    events = archive.table("events").to_pylist()
    gaps = [(row["subject"], row["text"]) for row in events if row["kind"] == "gap"]
    assert gaps == [("S01", "link down")]


def test_scan_shows_what_fits_and_keeps_names_plain():
    stranger = fake.Pc60fw(2)
    stranger.name = "Lamp\x1b[2J\n"
    with bluez([fake.Verity(1), stranger]):
        lines = breathline("scan", "--duration", 2).stdout.splitlines()
    assert lines[1].split()[:4] == ["A0:9E:1A:00:00:01", "polar-verity", "-60", "dBm"]
    assert lines[2].split() == ["A0:9E:1A:00:00:02", "-", "-60", "dBm", "Lamp[2J"]


def test_scan_without_bluetooth():
    with bluez(adapters={"hci0": Adapter(powered=False)}):
        assert "turned off" in breathline("scan", expect=1).stderr


def test_init_keeps_an_existing_file(tmp_path):
    (tmp_path / "breathline.toml").write_text("mine")
    assert "--force" in breathline("init", cwd=tmp_path, expect=2).stderr
    assert (tmp_path / "breathline.toml").read_text() == "mine"


def test_first_settings_are_valid_with_ports_commented_out():
    found = [Nearby("A0:9E:1A:00:00:01", '"]] #', "bluetooth", "heart-rate")]
    text = first_settings('a "gym"', [*found, Nearby("COM5", "", "serial")], ["hci1"])
    settings = parse_settings(text)
    assert (settings.site, settings.gateway.adapters) == ('a "gym"', ("hci1",))
    assert len(settings.packs) == 1
    assert '# address = "COM5"' in text


def test_doctor_passes_good_packs_and_warns_of_a_flat_battery(tmp_path):
    good, flat = fake.OpenPack(1), fake.Strap(2)
    flat.values[fake.BATTERY_LEVEL] = b"\x05"
    with bluez([good, flat]):
        printed = breathline("doctor", write_settings(tmp_path / "day.toml", [good, flat])).stdout
    lines = {line.split()[1]: line for line in printed.splitlines()}
    assert lines["S01"].startswith("ok")
    assert "ppg 100 Hz" in lines["S01"]
    assert lines["S02"].startswith("warning")
    assert "Charge it" in lines["S02"]
    assert "2 on hci0" in lines["links"]
    assert lines["broker"].startswith("ok")


def test_doctor_names_each_problem(tmp_path):
    device = fake.H10(mtu=23)
    (tmp_path / "file").touch()
    config = write_settings(tmp_path / "day.toml", [device], '[recorder]\nfolder = "file/archives"')
    with bluez([device]):
        done = breathline("doctor", config, "--wait", 5, expect=1)
    problems = [line for line in done.stdout.splitlines() if line.startswith("problem")]
    assert "Cannot write the archive" in problems[0]
    assert "MTU" in problems[1]
    assert "2 problems" in done.stderr


def test_doctor_leaves_a_running_gateway_alone(tmp_path):
    device = fake.H10()
    config = write_settings(tmp_path / "day.toml", [device], '[gateway]\noutbox = "."')
    with bluez([device]), FileLock(tmp_path / "outbox.lock"):
        assert "left alone" in breathline("doctor", config).stdout
    assert not device.commands


def test_decode_prints_json():
    told = json.loads(breathline("decode", "heart-rate", "0x16", "4d:00", "04").stdout)
    assert (told["heart_rate_bpm"], told["beat_intervals_ms"]) == (77, [1000])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["heartrate", "004d"], "did you mean 'heart-rate'"),
        (["nonin", "01800148cb"], "checksum"),
        (["nonin", "xyz"], "is not hex"),
        (["thermometer", "00", "--source", "2a37"], "give one of"),
    ],
)
def test_decode_refuses_bad_input(arguments, message):
    assert message in breathline("decode", *arguments, expect=2).stderr
