"""Polar's file transfer, against bytes worked out from the maker's own code."""

import numpy as np
import pytest

from gateway.devices.decoder import PacketError
from gateway.memory.polar import messages
from gateway.memory.polar.messages import Folder, Notice
from gateway.memory.polar.packets import Answer, split
from tests.support.h10_answers import CHECKS
from tests.support.h10_memory import sample_file

A = Folder(b"A")
PATH = "120e2f412f53414d504c45532e425042"


@pytest.mark.parametrize(
    ("message", "packet"),
    [
        (messages.LIST_ROOT, "020500080012012f"),
        (A.listing(), "020700080012032f412f"),
        (A.get(), f"0212000800{PATH}"),
        (A.remove(), f"0212000803{PATH}"),
        (A.start(), "020e800810120218011a0141"),
        (messages.STOP, "020f80"),
        (messages.STATUS, "021080"),
        (messages.PREPARE, "020d80"),
        *zip((n.value for n in Notice), ("0208", "0200", "02010801", "0209"), strict=True),
    ],
)
def test_requests(message, packet):
    assert split(message, 247) == [bytes.fromhex(packet)]


def test_packets_count_and_wrap():
    assert [packet[0] for packet in split(bytes(39), 23)] == [0x06, 0x17, 0x23]
    assert [packet[0] for packet in split(bytes(19 * 18), 23)][15:] == [0xF7, 0x07, 0x13]


@pytest.mark.parametrize(
    ("packets", "size", "code", "data"),
    [
        ("000000", None, 0, ""),
        ("006a00", 9, 106, ""),
        ("000001", None, 256, ""),
        ("06aa 17bb 23cc", None, 0, "aabbcc"),
        ("06aa 13bb 02cc 17dd 23ee", 5, 0, "aabbccddee"),
        ("06aa 11ca00", 5, 202, "aa"),
        ("06aa 23cc", None, None, "aacc"),
        ("02aa 000000", 2, None, "aa"),
        ("02aabb", 1, None, "aabb"),
        ("00", None, None, ""),
    ],
)
def test_answers(packets, size, code, data):
    answer = Answer(size)
    for packet in packets.split():
        assert not answer.has_ended
        answer.add(bytes.fromhex(packet))
    assert (answer.has_ended, answer.code, answer.data.hex()) == (True, code, data)


def test_recordings():
    def read(text):
        return messages.read_intervals(bytes.fromhex(text)).tolist()

    assert read("0a021801 e201080a06d407e807f403") == [980, 1000, 500]
    assert read("12023c3d e2010608d40708e807") == [980, 1000]  # not packed
    assert read("0a021801 12023c3d") == []
    with pytest.raises(PacketError):
        read("0a021801 e201080a06d407e807f4")
    spanned = messages.read_intervals(sample_file([893, 1878949389, 0, 28], [(2, 3)]))
    np.testing.assert_array_equal(spanned, [893, 1878949389, np.nan, np.nan])


@pytest.mark.parametrize("name", [b"", b".", b"..", b"U/0", b"..\\U", b"DEVICE.BPB\0", b"A\n"])
def test_a_name_cannot_lead_to_another_file(name):
    with pytest.raises(PacketError):
        Folder(name)


@pytest.mark.parametrize("part", CHECKS)
def test_damage(part):
    for seed in range(150):
        CHECKS[part](seed)
