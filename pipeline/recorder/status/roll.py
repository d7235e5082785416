"""The roster as the operator sees it: who wears what, and which devices nearby are free."""

import time
from dataclasses import replace
from typing import Any

from bus.messages.roster import SIMULATED
from bus.messages.status import DeviceStatus, GatewayStatus, LinkState, PackStatus, json_form
from gateway.devices.table import PROFILES
from gateway.memory.table import MEMORIES
from pipeline.recorder.events.silences import Silences
from pipeline.recorder.intake.admission import Intake
from pipeline.recorder.status.gateways import ONLINE_S, Gateways


class Roll:
    def __init__(self, intake: Intake, gateways: Gateways, silences: Silences) -> None:
        self._intake, self._gateways, self._silences = intake, gateways, silences

    def takers(self) -> dict[str, GatewayStatus]:
        return {name: status for name, status in self._gateways.online.items() if status.roster}

    def subjects(self) -> list[str]:
        return sorted({*self._intake.links, *self._silences.awaited()})

    def worn(self) -> dict[str, str]:
        """Subjects by address."""
        return {
            device.address.casefold(): subject
            for subject, pack in self._gateways.packs.items()
            if not self._intake.is_signed_out(subject)
            for device in pack.devices
            if device.address
        }

    def view(self) -> dict[str, Any]:
        takers, worn = self.takers(), self.worn()
        nearby = [
            {**json_form(device), "gateway": name}
            for name, status in takers.items()
            for device in status.nearby
            if device.address.casefold() not in worn
        ]
        return {
            "wearers": [self.wearer(subject) for subject in self.subjects()],
            "nearby": sorted(nearby, key=lambda device: -(device["rssi_dbm"] or -200)),
            "gateways": list(takers),
            "profiles": [*PROFILES, SIMULATED],
            "storing": [*MEMORIES, SIMULATED],
            "problems": [
                f"Gateway {n}: {s.scan_problem}" for n, s in takers.items() if s.scan_problem
            ],
        }

    def wearer(self, subject: str) -> dict[str, Any]:
        link, out = self._intake.links.get(subject), self._intake.is_signed_out(subject)
        pack = self._gateways.packs.get(subject) or PackStatus()
        if out or (link and link.ended):
            pack = _with_link(pack, "ended")
        elif link and time.monotonic() - self._intake.tallies[subject].heard_s > ONLINE_S:
            pack = _with_link(pack, "down")
        return {
            "subject": subject,
            "gateway": link.gateway if link else None,
            "signed_out": out,
            "link": pack.link,
            "max_heart_rate_bpm": pack.max_heart_rate_bpm,
            "mounting": None if out else pack.mounting,
            "after_fetch": "" if pack.link == "ended" else pack.after_fetch,
            "untaken_messages": pack.untaken_messages,
            "devices": [] if out else [json_form(device) for device in pack.devices],
        }


def _with_link(pack: PackStatus, link: LinkState) -> PackStatus:
    """The last status says "up" and "fetching" for ever once its gateway has gone."""

    def cut_off(device: DeviceStatus) -> DeviceStatus:
        memory = device.memory
        if memory and memory.state == "fetching":
            memory = replace(memory, state="off", done_pct=None, detail="")
        return replace(device, link=link, memory=memory)

    return replace(pack, link=link, devices=tuple(map(cut_off, pack.devices)))
