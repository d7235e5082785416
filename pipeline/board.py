"""What the recorder tells the outside: results and status, on MQTT and to watchers."""

import json
import logging
import shutil
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from bus.client import BusClient
from bus.control import to_json
from bus.records import Row
from bus.topics import Topics
from pipeline.watch import Watcher

log = logging.getLogger("breathline.recorder")

_BYTES_PER_SAMPLE = 4  # on disk, with room for results and for compacting
_LOW_DISK_S = 2 * 3600  # of recording left, at which to warn


class Board:
    def __init__(self, topics: Topics, watchers: list[Watcher]) -> None:
        self.client: BusClient | None = None
        self.packs: dict[str, dict[str, Any]] = {}  # the gateways' latest word, by subject
        self.gateway_warnings: dict[str, list[str]] = {}
        self._topics, self._watchers = topics, watchers
        self._failed: set[int] = set()

    def tell(self, call: Callable[[Watcher], None]) -> None:
        for watcher in self._watchers:
            try:
                call(watcher)
            except Exception as error:  # a viewer's fault must not reach the recording
                if id(watcher) not in self._failed:
                    self._failed.add(id(watcher))
                    log.warning("A viewer failed; the recording goes on: %r", error)
                    log.debug("The failure in full", exc_info=True)

    def rows(self, subject: str, table: str, rows: Sequence[Row]) -> None:
        if self.client is not None and subject and table in ("vitals", "events"):
            for row in rows:
                leaf = "alerts" if table == "events" and row.get("kind") == "alert" else table
                self.client.publish(self._topics.of(subject, leaf), to_json(row), keep=True)
        self.tell(lambda watcher: watcher.on_rows(subject, table, rows))

    def pack_status(self, subject: str, status: dict[str, Any]) -> None:
        self.packs[subject] = status
        self.tell(lambda watcher: watcher.on_pack_status(subject, status))

    def gateway_status(self, gateway: str, status: dict[str, Any]) -> None:
        """On a gateway's last will, its packs' retained status is corrected."""
        own = {s: pack for s, pack in self.packs.items() if pack.get("gateway") == gateway}
        warnings = status.get("warnings")
        if own and isinstance(warnings, list):
            self.gateway_warnings[gateway] = [f"Gateway {gateway}: {w}" for w in warnings[:3]]
        if status.get("online") is False:
            for subject, pack in own.items():
                if pack.get("link") not in ("ended", "down") and self.client is not None:
                    message = to_json({**pack, "link": "down", "devices": []})
                    self.client.publish(self._topics.of(subject, "status"), message, retain=True)


def json_object(message: bytes) -> dict[str, Any]:
    """Raises ValueError for anything else. Numbers that are not finite become null."""
    try:
        content = json.loads(message, parse_constant=lambda _: None)
    except RecursionError:
        content = None
    if not isinstance(content, dict):
        raise ValueError("it is not a JSON object")
    return content


class DiskWatch:
    """Warns while there is still time: by the space left, and by how long it will last."""

    def __init__(self, root: Path, low_bytes: float) -> None:
        self.free_bytes: int | None = None
        self.warning = ""
        self._root, self._low_bytes = root, low_bytes

    def check(self, samples_per_s: float) -> None:
        try:
            self.free_bytes = free = shutil.disk_usage(self._root).free
        except OSError:
            return
        warned, self.warning = self.warning, ""
        if free < max(self._low_bytes, samples_per_s * _BYTES_PER_SAMPLE * _LOW_DISK_S):
            self.warning = (
                f"The disk is running low: {free / 1e6:.0f} MB left for {self._root}. "
                "Free some space."
            )
            if not warned:
                log.warning("%s", self.warning)
