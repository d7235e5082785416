"""Three devices out of range for two real minutes, through bleak, with kills during each fetch."""

import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from bus.messages.records import NS, Batch, Block
from gateway.memory.movesense.logger import ERASE
from storage.archive.layout.schema import table_to_rows
from storage.archive.reading.reader import Archive
from tests.support.bluez import bluez
from tests.support.h10_memory import STOP, RecordingH10
from tests.support.movesense_flash import MovesenseFlash
from tests.support.parts import breathline
from tests.support.processes import Process, command, free_port, wait_for, write_settings
from tests.support.resending_pack import ResendingPack

AWAY_S = 120


def _kill(*parts: Process) -> None:
    for part in parts:
        part.kill()
        part.start()


def _play(folder: Path, pack: Any, flash: Any, strap: Any) -> dict[str, int]:
    """Returns, by subject, until when their device recorded."""
    devices = {"pack": pack, "flash": flash, "strap": strap}
    packs = "".join(
        f'[[pack]]\nsubject = "{subject}"\n[[pack.device]]\nprofile = "{device.profile}"\n'
        f'address = "{device.address}"\nstored = true\n'
        for subject, device in devices.items()
    )
    settings = write_settings(folder / "day.toml", (), f"port = {free_port()}", packs)
    flags = ("--out", folder / "archive", "--no-console")
    with (
        bluez(devices.values()) as stand_in,
        command(folder / "record.log", "record", settings, *flags) as recorder,
        command(folder / "gateway.log", "gateway", settings) as gateway,
    ):
        gateway.says("is up", 3)
        time.sleep(30)
        for device in devices.values():
            stand_in.call(stand_in.drop, device, AWAY_S)
        wait_for(lambda: pack.resent > 500, "the pack to resend", AWAY_S + 60)
        _kill(gateway)
        resent = pack.resent
        wait_for(lambda: pack.resent > resent + 500, "the pack to resend again")
        _kill(recorder)
        time.sleep(30)
        until_ns = {"flash": time.time_ns()}
        with command(
            folder / "flash.log", "pack", "remove", "flash", "--config", settings
        ) as asking:
            wait_for(lambda: flash.pieces > 600, "the Movesense's download")
            _kill(gateway, recorder)
            asking.ends(timeout_s=180)
        until_ns["strap"] = time.time_ns()
        with command(
            folder / "strap.log", "pack", "remove", "strap", "--config", settings
        ) as asking:
            wait_for(lambda: STOP in strap.requests and strap.file_packets, "the H10's download")
            _kill(gateway)
            asking.ends(timeout_s=180)
        until_ns["pack"] = time.time_ns()
        gateway.stop()
        recorder.stop()
    return until_ns


def _check_equal(block: Block, measured: Any, until_ns: int, within: float) -> None:
    """Until then, an unbroken run of what was measured; and no sample twice afterwards."""
    values, truth = block.values[block.time_ns < until_ns], np.array(measured, float)
    starts = np.flatnonzero(np.abs(truth[: len(truth) - len(values) + 1] - values[0]) <= within)
    assert any((np.abs(truth[at : at + len(values)] - values) <= within).all() for at in starts), (
        f"{block.channel.name} is not as it was measured"
    )
    assert (np.diff(block.time_ns) > 0).all()
    assert until_ns - block.time_ns[0] > (AWAY_S + 30) * NS


def two_minutes_away(folder: Path, records: list[Path]) -> Iterator[tuple[str, str, str]]:
    pack, flash, strap = ResendingPack(1), MovesenseFlash(2), RecordingH10(3)
    pack.pause_s, strap.pause_s = 0.02, 0.5
    until_ns = _play(folder, pack, flash, strap)
    breathline("verify", folder / "archive")
    strap.check()
    assert not flash.faults
    is_spent = flash.sent_of(ERASE) and not flash.logging  # it obeys at its next start
    assert is_spent and not strap.slot, "a device was not erased"
    archive, sections = Archive(folder / "archive"), [pack.sections(n) for n in range(5000)]
    truths = {
        "pack": {
            name: np.concatenate([message[number][2] for message in sections])
            for number, name in enumerate(("ppg", "temperature"))
        },
        "flash": {name: v for name, v in flash.measured.items() if name != "temperature"},
        "strap": {"beat_interval": strap.measured_ms()},
    }
    for (subject, truth), device in zip(truths.items(), (pack, flash, strap), strict=True):
        stored = Batch.join(list(archive.recording(subject).batches()))
        blocks, end_ns = {b.channel.name: b for b in stored.blocks}, until_ns[subject]
        for name, measured in truth.items():
            _check_equal(blocks[name], measured, end_ns, within=1.0 if device is strap else 1e-6)
        events = table_to_rows(archive.table("events", [subject], end_ns=end_ns))
        assert device is strap or not [row for row in events if row["kind"] == "gap"]
        filled = sum(row["value"] for row in events if row["kind"] == "fill")
        yield (
            f"`{device.profile}` away for two minutes, with kills during its fetch",
            f"{filled:,.0f} samples filled; {', '.join(truth)} as measured",
            "as one that stayed",
        )
