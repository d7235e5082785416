"""The roster as `breathline pack list` prints it."""

from collections.abc import Mapping
from typing import Any

from breathline.cli.output.fetch_lines import is_awaited, memories, memory_text, progress_lines
from bus.plumbing.names import printable


def roster_text(view: Mapping[str, Any]) -> str:
    several = len(view["gateways"]) > 1
    worn = [["Subject", "Device", "Address", "Link", "Battery", "Max HR", "Gateway" * several]]
    worn[0].append("Memory" * any(map(memories, view["wearers"])))
    for wearer in view["wearers"]:
        link = "signed out" if wearer["signed_out"] else wearer["link"]
        for device in wearer["devices"] or [{"profile": "", "address": "", "link": link}]:
            worn.append(
                [
                    wearer["subject"],
                    device["profile"] + (f" ({how})" if (how := wearer.get("mounting")) else ""),
                    device["address"],
                    device["link"],
                    _amount(device.get("battery_pct"), "%"),
                    _amount(wearer["max_heart_rate_bpm"], "bpm"),
                    (wearer["gateway"] or "") * several,
                    memory_text(memory) if (memory := device.get("memory")) else "",
                ]
            )
    free = [["Nearby", "Device", "Address", "Signal", "Battery", "Gateway" * several]]
    free += [
        [
            device["name"],
            device["profile"] or "?",
            device["address"],
            _amount(device["rssi_dbm"], "dBm"),
            _amount(device["battery_pct"], "%"),
            device["gateway"] * several,
        ]
        for device in view["nearby"]
    ]
    awaited = filter(is_awaited, view["wearers"])
    parts = [
        _columns(worn) if view["wearers"] else "Nobody is signed in.",
        "\n".join(line for w in awaited for line in progress_lines(w["subject"], w)),
        _columns(free) if view["nearby"] else "No free device is nearby.",
        *map(printable, view["problems"]),
    ]
    return "\n\n".join(filter(None, parts))


def _amount(value: float | None, unit: str) -> str:
    return "" if value is None else f"{value:.0f} {unit}"


def _columns(rows: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ("  ".join(c.ljust(w) for c, w in zip(row, widths, strict=True) if w) for row in rows)
    return "\n".join(printable(line).rstrip() for line in lines)
