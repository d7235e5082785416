"""Repeats and stored readings, in simulated time."""

import struct
from datetime import UTC, datetime

import numpy as np
import pytest

from bus.messages.records import NS, Channel
from gateway.devices import open_pack, pulse_oximeter
from gateway.devices.table import decoder_of
from gateway.worn.notes import link_notes
from gateway.worn.reception import Reception
from tests.support.live import Taken
from tests.support.peripherals import berrymed_frame

START_S = 1_800_000_000


def play(profile, packets, copies=1, first=()):
    """`packets` are pairs of seconds and bytes."""
    reception, taken = Reception(decoder_of(profile), profile, lambda *_: None), Taken()
    reception.connect(START_S * NS)
    for source, data in first:
        reception.receive(source, data, START_S * NS)
    for at_s, data in packets:
        now_ns = START_S * NS + round(at_s * NS)
        for copy in range(copies):
            reception.receive(reception.decoder.sources[0], data, now_ns + 1000 * copy)
        taken.add(reception.take(now_ns + 5000))
    taken.doubled, taken.notes = reception.doubled, " ".join(link_notes(reception))
    reception.disconnect()
    taken.add(reception.take(now_ns + 5000))
    return taken


def stalled(at_s):
    return 15 + at_s / 1e4 if 8 < at_s < 15 else at_s


@pytest.mark.parametrize("copies", [1, 2])
def test_equal_beats_are_kept_in_a_backlog_and_copies_are_not(copies):
    packet = struct.pack("<BBH", 0x10, 60, 1024)
    taken = play("heart-rate", [(stalled(n + 0.5), packet) for n in range(25)], copies)
    assert taken.values("beat_interval") == [1000] * 25
    assert taken.doubled == (copies == 2)


@pytest.mark.parametrize("copies", [1, 2])
def test_a_flat_waveform_is_kept_and_a_doubled_one_is_halved(copies):
    pleth = np.r_[np.arange(400) % 90, [7] * 400, np.repeat([1, 2, 3], 8), np.arange(800) % 90] + 1
    packets = [b"".join(map(berrymed_frame, four)) for four in pleth.reshape(-1, 4).tolist()]
    taken = play("berrymed", [(stalled(n / 25), data) for n, data in enumerate(packets)], copies)
    assert taken.values("ppg") == pleth.tolist()
    assert not taken.gaps("ppg")
    assert taken.doubled == (copies == 2)


@pytest.mark.parametrize("copies", [2, 3])
def test_the_pieces_of_a_message_survive_any_number_of_subscribers(copies):
    pack = open_pack.Transmitter([Channel("ppg", "ppg", 100)], mtu=23)
    messages = [pack.packets([(0, n * NS // 5, np.zeros(20))]) for n in range(100)]
    packets = [(stalled(n / 5), data) for n, message in enumerate(messages) for data in message]
    taken = play("open-pack", packets, copies, [(open_pack.DESCRIPTION, pack.description)])
    assert len(taken.values("ppg")) == 2000
    assert not taken.gaps("ppg")


@pytest.mark.parametrize(
    ("packets_per_s", "note"),
    [(50, "may be coming twice"), (23.75, "5 % of its ppg is being lost")],
)
def test_too_many_or_too_few_samples_are_told(packets_per_s, note):
    packets = [(n / packets_per_s, berrymed_frame(1 + n % 99) * 4) for n in range(500)]
    assert note in play("berrymed", packets).notes


def reading(degrees, dated_s):
    date = datetime.fromtimestamp(dated_s, UTC).timetuple()[:6]
    return struct.pack("<BIH5B", 2, degrees, *date)


def test_a_stored_reading_is_not_taken_as_current():
    old = [(1 + n / 20, reading(30 + n, START_S - 10**8 + n)) for n in range(3)]
    assert play("thermometer", [*old, (5, reading(37, START_S))]).values("temperature") == [37]


def test_a_thermometer_whose_calendar_was_never_set_is_believed_once_it_keeps_step():
    packets = [(10 * n, reading(35 + n, 946684800 + 10 * n)) for n in range(3)]
    assert play("thermometer", packets).values("temperature") == [36, 37]


@pytest.mark.parametrize(
    ("flags", "status", "expected"), [(0x13, 0, [97]), (0x13, 1 << 9, []), (0x03, 0, [])]
)
def test_a_spot_check_whose_clock_is_not_set_counts_unless_it_is_stored(flags, status, expected):
    packet = struct.pack("<BHHH5BH", flags, 97, 60, 2000, 1, 1, 0, 0, 9, status)
    taken = play("pulse-oximeter", [(1, b"")], first=[(pulse_oximeter.SPOT_CHECK, packet)])
    assert taken.values("spo2") == expected
