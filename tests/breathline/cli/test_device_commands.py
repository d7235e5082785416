"""`scan`, `init`, `doctor`, `decode` and `run`, as an operator uses them with real devices."""

import json
import signal
import subprocess
import time
from types import SimpleNamespace

import pytest
from filelock import FileLock
from typer.testing import CliRunner

from breathline.cli.app import build_app
from bus.messages.records import join_blocks
from bus.plumbing.errors import BreathlineError
from gateway.links import serial_port
from gateway.worn.capture_player import play_capture
from gateway.worn.discovery import Nearby
from pipeline.settings.file import load_settings, parse_settings
from pipeline.settings.first import first_settings
from storage.archive.reading.reader import Archive
from tests.support import peripherals as fake
from tests.support.bluez import Adapter, bluez
from tests.support.parts import BREATHLINE
from tests.support.terminal import terminal

KINDS = (fake.H10, fake.Verity, fake.BerryMed, fake.Pc60fw, fake.OpenPack, fake.Strap,
         fake.Oximeter, fake.Thermometer, fake.Movesense, fake.Core)  # fmt: skip
APP = build_app()


def breathline(*arguments, expect=0):
    """In this process. A failure must be one that the command line shows as a plain message."""
    done = CliRunner().invoke(APP, list(map(str, arguments)))
    if done.exception and not isinstance(done.exception, BreathlineError):
        raise done.exception
    assert (done.exception.exit_code if done.exception else 0) == expect, done.exception
    return SimpleNamespace(stdout=done.stdout, stderr=str(done.exception))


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


def test_mixed_packs_from_scan_to_archive(tmp_path, monkeypatch):
    devices = [kind(number) for number, kind in enumerate(KINDS, 1)]
    config, out, dropper = tmp_path / "day.toml", tmp_path / "archive", devices[0]
    with (
        bluez(devices, {"hci0": Adapter(capacity=7), "hci1": Adapter(capacity=3)}) as stand_in,
        terminal(tmp_path / "cu.BHBHT001931-iSerialPort1") as port,
        fake.BioHarness(port).playing() as harness,
    ):
        monkeypatch.setattr(serial_port, "serial_ports", lambda: [(harness.address, "")])
        breathline("init", config, "--duration", 2)
        packs, worn = load_settings(config).packs, [*devices, harness]
        assert [pack.devices[0].profile for pack in packs] == [device.profile for device in worn]
        command = [*BREATHLINE, "run", config, "--out", out, "--no-console"]
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
            try:
                wait_for(
                    process, lambda: all(d.sent for d in worn) and len(dropper.sent["ecg"]) > 400
                )
                assert sorted(map(stand_in.adapter_of, devices)) == ["hci0"] * 7 + ["hci1"] * 3
                before = len(dropper.sent["ecg"])
                stand_in.call(stand_in.drop, dropper, 2.0)
                wait_for(process, lambda: len(dropper.sent["ecg"]) > before + 400)
            finally:
                process.send_signal(signal.SIGINT)
                errors = process.communicate(timeout=60)[1]
        assert (process.returncode, "Traceback" in errors) == (0, False), errors
        assert not stand_in.links
    assert not harness.on
    archive = Archive(out)
    for pack, device in zip(packs, worn, strict=True):
        stored = {}
        for batch in archive.recording(pack.subject).batches():
            for block in join_blocks(batch.blocks):
                stored.setdefault(block.channel.name, []).extend(block.values.tolist())
        for channel, sent in device.sent.items():
            if device is harness:  # a port is closed without waiting for what is on its way
                del sent[max(len(stored[channel]), len(sent) - 126) :]
            assert stored[channel] == sent, (device.profile, channel)
    assert {"resp", "ecg", "acc_y"} <= harness.sent.keys()
    assert (set(stored["core_temperature"]), set(stored["beat_interval"])) == ({37.2}, {504})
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


def test_init_keeps_an_existing_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "breathline.toml").write_text("mine")
    assert "--force" in breathline("init", expect=2).stderr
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


def test_a_capture_names_nobody_and_plays_back(tmp_path):
    chest, stale, capture = fake.H10(1), fake.H10(2), tmp_path / "capture.jsonl"
    chest.other_subscribers = 1
    config = write_settings(tmp_path / "day.toml", [chest, stale])
    with bluez([chest, stale], bonds=[("hci0", stale)]):
        flags = "--capture", capture, "--duration", 3, "--wait", 1
        printed = breathline("doctor", config, *flags, expect=1).stdout
    assert f"bluetoothctl remove {stale.address}" in printed
    text = capture.read_text()
    for private in ("S01", "gym", "A0:9E", "A0_9E", chest.name[-8:], str(tmp_path)):
        assert private not in text
    capture.write_text(text + '{"t": 99, "dev')  # as a kill would leave it
    _, (played, _) = play_capture(capture)
    ecg = [value for b in played.blocks if b.channel.name == "ecg" for value in b.values]
    assert ecg == chest.sent["ecg"]
    told = json.loads(breathline("decode", "--capture", capture).stdout)
    good, bad = told["devices"]
    assert "bleak" in told["versions"]
    assert (good["firmware"], good["connections"], good["errors"]) == ("3.1.1", 1, {})
    assert good["channels"]["ecg"]["measured_rate_hz"] == pytest.approx(130, rel=0.02)
    assert good["repeats"] > 5
    assert "The bond is stale" in next(iter(bad["errors"]))
    assert "new file's name" in breathline("doctor", config, *flags, expect=2).stderr


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("site = 'gym'\n", "is not a capture"),
        ('{"breathline_capture": 2}\n', "Upgrade"),
        ('{"breathline_capture": 1, "devices": [{"profile": "new"}]}\n', "lacks"),
        (
            '{"breathline_capture": 1, "devices": []}\n{"t": 0, "device": 1, "what": "sent"}\n',
            "Line 2",
        ),
    ],
)
def test_a_bad_capture_is_refused(tmp_path, text, message):
    (tmp_path / "capture").write_text(text)
    assert message in breathline("decode", "--capture", tmp_path / "capture", expect=2).stderr


def test_decode_prints_json():
    told = json.loads(breathline("decode", "heart-rate", "0x16", "4d:00", "04").stdout)
    assert (told["heart_rate_bpm"], told["beat_intervals_ms"]) == (77, [1000])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["heartrate", "004d"], "did you mean 'heart-rate'"),
        (["nonin", "01800148cb"], "checksum"),
        (["nonin"], "Give a PROFILE and"),
        (["movesense", "00", "--source", "/Meas/Gyro/52"], "Give a path such as"),
        (["nonin", "xyz"], "is not hex"),
        (["thermometer", "00", "--source", "2a37"], "give one of"),
    ],
)
def test_decode_refuses_bad_input(arguments, message):
    assert message in breathline("decode", *arguments, expect=2).stderr
