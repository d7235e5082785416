"""An open pack that keeps what it measures, in range or not, and resends it when asked."""

import asyncio
import time

import numpy as np

from bus.messages.records import NS
from gateway.devices import open_pack
from gateway.memory.open_pack import REQUEST, RESEND, SEND, end_of_resend
from tests.support.peripherals import OpenPack


class ResendingPack(OpenPack):
    """Its `ppg` counts its samples, and its `temperature` its messages."""

    characteristics = (open_pack.DATA, RESEND)
    control_points = (RESEND,)
    pause_s = 0.0  # after each message that it resends
    keeps_s = 1e6  # it has forgotten what is older

    def __init__(self, number=1, mtu=23):
        super().__init__(number, mtu)
        self.requests, self._answer = [], None
        self.loses = lambda number: False  # of the notifications that it resends, all counted
        self.resent = 0

    @property
    def settings(self):
        return {**super().settings, "stored": True}

    def sections(self, number):
        wave, at_ns = 1.0 + np.arange(20 * number, 20 * number + 20) % 30000, number * NS // 5
        return [(0, at_ns, wave), (1, at_ns + NS // 10, np.array([1.0 * number]))]

    def send(self, number):
        for packet in self.transmitter.packets(self.sections(number)):
            self.notify(open_pack.DATA, packet)

    def written(self, uuid, data):
        opcode, from_us, to_us = REQUEST.unpack(data)
        assert opcode == SEND
        self.requests.append((from_us, to_us))
        if self._answer:
            self._answer.cancel()
        self._answer = self.spawn(self._resend(from_us, to_us))

    async def _resend(self, from_us, to_us):
        transmitter = open_pack.Transmitter(self.transmitter.channels, ["s16", "f32"], self.mtu)
        age_s = time.monotonic() - self.booted_s
        first = max(from_us // 200_000, int(5 * (age_s - self.keeps_s)), 0)
        for number in range(first, min(to_us // 200_000 + 1, int(5 * age_s))):
            self._give(transmitter.packets(self.sections(number)))
            await asyncio.sleep(self.pause_s)
        self._give(transmitter.cut(end_of_resend(to_us)))

    def _give(self, packets):
        for packet in packets:
            self.resent += 1
            if not self.loses(self.resent):
                self.notify(RESEND, packet)
