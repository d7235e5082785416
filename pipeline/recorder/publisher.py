"""What the recorder tells the outside: results and status, on MQTT and to watchers."""

import logging
from collections.abc import Callable, Sequence
from typing import Any

from bus.client import BusClient
from bus.control import to_json
from bus.records import Batch, Row
from bus.topics import Topics
from pipeline.recorder.watch import Watcher

log = logging.getLogger("breathline.recorder")


class Publisher:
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

    def samples(self, subject: str, batch: Batch) -> None:
        self.tell(lambda watcher: watcher.on_samples(subject, batch))

    def recorder_status(self, status: dict[str, Any]) -> None:
        if self.client is not None:
            topic = self._topics.status_of("recorder", status["recorder"])
            self.client.publish(topic, to_json(status), retain=True)
        self.tell(lambda watcher: watcher.on_recorder_status(status))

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
