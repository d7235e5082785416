"""What the recorder tells the outside: acks, results and status, on MQTT and to watchers."""

import logging
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from bus.messages.control import Ack, to_json
from bus.messages.records import Batch, Row
from bus.messages.status import RecorderStatus, json_form
from bus.messages.topics import Topics
from bus.mqtt.client import BusClient
from pipeline.recorder.events.alerts import OpenAlerts
from pipeline.recorder.subject_graphs import Outcome
from pipeline.recorder.watch import Watcher

log = logging.getLogger("breathline.recorder")


class Publisher:
    def __init__(
        self, client: BusClient, topics: Topics, watchers: list[Watcher], alerts: OpenAlerts
    ) -> None:
        self.client, self.topics, self._watchers = client, topics, watchers
        self.alerts = alerts
        self._failed: set[int] = set()

    def tell(self, call: Callable[[Watcher], None]) -> None:
        for watcher in list(self._watchers):
            try:
                call(watcher)
            except (
                Exception,
                SystemExit,
            ) as error:  # a viewer's fault must not reach the recording
                if id(watcher) not in self._failed:
                    self._failed.add(id(watcher))
                    log.warning("A viewer failed; the recording goes on: %r", error)
                    log.debug("The failure in full", exc_info=True)

    def acks(self, acks: Iterable[tuple[str, Ack]]) -> None:
        for subject, ack in acks:
            self.client.publish(self.topics.of(subject, "ack"), ack.packed())

    def marked(self, reply: Mapping[str, Any]) -> None:
        self.client.publish(self.topics.marked, to_json(reply))

    def samples(self, subject: str, batch: Batch) -> None:
        self.tell(lambda watcher: watcher.on_samples(subject, batch))

    def recorder_status(self, status: RecorderStatus) -> None:
        form = json_form(status)
        topic = self.topics.status_of("recorder", status.recorder)
        self.client.publish(topic, to_json(form), retain=True)
        self.tell(lambda watcher: watcher.on_recorder_status(form))

    def outcome(self, outcome: Outcome) -> None:
        if notes := outcome.notes:
            self.tell(lambda watcher: watcher.on_notes(outcome.subject, *notes))
        for table, rows in outcome.rows.items():
            self.rows(outcome.subject, table, rows)

    def rows(self, subject: str, table: str, rows: Sequence[Row]) -> None:
        if table == "events":
            self.alerts.follow(rows)
        if subject and table in ("vitals", "events"):
            for row in rows:
                leaf = "alerts" if table == "events" and row.get("kind") == "alert" else table
                self.client.publish(self.topics.of(subject, leaf), to_json(row), keep=True)
        self.tell(lambda watcher: watcher.on_rows(subject, table, rows))
