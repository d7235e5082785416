"""An archive of its own for what an outbox still holds from an earlier day."""

from collections.abc import Iterator
from datetime import UTC, datetime
from itertools import islice
from pathlib import Path

from bus.messages.records import NS
from bus.plumbing.errors import BreathlineError
from bus.plumbing.names import escape
from gateway.delivery.lane import Lane
from pipeline.settings.file import Settings

_GROUP = 512  # messages in one write


class BacklogArchives:
    """A `gateway.delivery.backlog.Keeper`. It uses the first of `folders` that can be written."""

    def __init__(self, settings: Settings, folders: list[Path]) -> None:
        self.places: list[Path] = []
        self._settings, self._folders = settings, folders
        self._unfinished: dict[Path, None] = {}

    def keep(self, lane: Lane, messages: Iterator[bytes], day_ns: int) -> str:
        # Imported late: a gateway seldom needs the archive's libraries.
        from pipeline.recorder.intake.links import Link
        from storage.archive.writing.target import check_target
        from storage.archive.writing.writer import ArchiveWriter

        settings, day = self._settings, datetime.fromtimestamp(day_ns // NS, UTC).astimezone()
        root = self._folder() / f"{escape(settings.site)[:100]}-backlog-{day:%Y%m%d}"
        check_target(root, carry_on=True, resume=True)
        described = {**settings.described(settings.graph.plan()), "pack": []}
        writer = ArchiveWriter(root, site=settings.site, settings=described)
        try:
            link = Link.stored(writer.journal.facts("links").get(lane.subject, {}))
            seq = max(lane.confirmed, link.seq if link.stream == lane.stream else 0)
            messages = islice(messages, seq - lane.confirmed, None)
            while group := [(lane.subject, message) for message in islice(messages, _GROUP)]:
                seq += len(group)
                link = Link("", "", lane.stream, seq, lane.live, ended=True, known=True)
                writer.journal.append(group, links={lane.subject: vars(link)})
            writer.reach_back(lane.subject)  # no other archive will get these filled samples
        finally:
            writer.release()
        self._unfinished[root] = None
        self.places += [] if root in self.places else [root]
        return str(root)

    def _folder(self) -> Path:
        for folder in self._folders[:-1]:
            try:
                folder.mkdir(parents=True, exist_ok=True)
                (probe := folder / ".breathline").touch()
                probe.unlink()
            except OSError:
                continue
            return folder
        return self._folders[-1]

    def finish(self) -> None:
        from pipeline.batch.verify import verify

        while self._unfinished:
            root, _ = self._unfinished.popitem()
            if faults := verify(root).faults:
                raise BreathlineError(faults[0])
