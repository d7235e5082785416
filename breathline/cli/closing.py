"""Closing a recording's archive, and telling the operator how that went."""

import logging
from pathlib import Path
from typing import TYPE_CHECKING

from breathline.cli.output.progress_line import ProgressLine
from breathline.console.ending import Outcome
from bus.messages.tables import AFTERWARDS
from bus.plumbing.errors import BreathlineError
from bus.plumbing.tasks import in_thread

if TYPE_CHECKING:
    from breathline.console import Console
    from pipeline.recorder.service import Recorder

log = logging.getLogger("breathline.session")


async def close_archive(recorder: "Recorder", console: "Console | None", problem: str) -> Outcome:
    """With a report, if the day was ended in the console. `problem` is what has gone wrong."""
    line, root = ProgressLine(), recorder.root.resolve()
    try:
        state = await recorder.close(line.show)
    except BreathlineError as error:
        problem = f"{problem} {error}".strip()
        if console:
            await console.finish(Outcome(str(root), problem=problem))
        raise BreathlineError(problem) from None
    finally:
        line.clear()
    report, html = "", ""
    if console and console.ending.wants_report:
        try:
            report, html = await in_thread(_write_report, root)
        except Exception as error:  # the archive is safe, and a report can be made at any time
            problem += f" No report was written ({error}). Run `breathline report` for one."
            log.warning("%s", problem.strip())
    found = await in_thread(_grave_findings, root) if console else ()
    outcome = Outcome(str(root), state == "finished", report, problem.strip(), found)
    if console:
        await console.finish(outcome, html)
    return outcome


def _grave_findings(root: Path) -> tuple[str, ...]:
    from pipeline.recorder.fills.findings import is_grave_finding
    from storage.archive.reading.reader import Archive

    rows = Archive(root, quiet=True).table("events").drop_columns("time").to_pylist()
    return tuple(
        f"{row['subject']}: {row['text'].removeprefix(AFTERWARDS)}"
        for row in rows
        if is_grave_finding(row)
    )


def _write_report(root: Path) -> tuple[str, str]:
    """Beside the archive. Returns its path and its content."""
    from breathline.reporting import write_report
    from storage.archive.reading.reader import Archive

    out = root.with_name(f"{root.name}-report.html")
    write_report(Archive(root), out, out.with_name(f"{out.stem}-markers.csv"))
    return str(out), out.read_text(encoding="utf-8")
