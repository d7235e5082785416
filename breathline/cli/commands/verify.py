"""`breathline verify`."""

from pathlib import Path
from typing import Annotated

import typer

from bus.plumbing.errors import BreathlineError

_MAX_GAPS_SHOWN = 200


def command(
    archive: Annotated[Path, typer.Argument(metavar="ARCHIVE", help="The archive's folder.")],
) -> None:
    """Recover an interrupted archive, check every file, and list the gaps.

    It exits with 0 if the archive is sound. Gaps are no fault of the archive.
    """
    from breathline.cli.output.progress_line import ProgressLine
    from bus.messages.control import iso_time
    from bus.plumbing.names import printable
    from pipeline.batch.verify import verify

    line = ProgressLine()
    try:
        verdict = verify(archive, line.show)
    finally:
        line.clear()
    for text in dict.fromkeys(verdict.mended):
        print(text)
    for subject, samples in verdict.samples.items():
        print(f"{subject}: {samples:,} samples")
    print(f"Gaps: {len(verdict.gaps) or 'none'}")
    for gap in verdict.gaps[:_MAX_GAPS_SHOWN]:
        at = iso_time(gap["time"])[:19] + "Z"
        length = f"{gap['duration_s']:.2f} s" if gap["duration_s"] else "an unknown time"
        print(
            f"  {gap['subject'] or 'Anyone'}  at {gap['time_s'] or 0:.1f} s ({at})  "
            f"for {length}: {printable(gap['text'] or '')}"
        )
    if len(verdict.gaps) > _MAX_GAPS_SHOWN:
        print("  The rest are in the events table: `breathline export --table events`.")
    for subject in dict.fromkeys(fill["subject"] for fill in verdict.fills):
        own = [fill for fill in verdict.fills if fill["subject"] == subject]
        count, channels = (
            sum(f["value"] or 0 for f in own),
            printable(", ".join(sorted({f["key"] or "" for f in own}))),
        )
        print(f"Filled from a device's memory: {subject}, {count:,.0f} samples of {channels}")
    if verdict.unanalysed:
        print(
            f"Not analysed: the filled spans of {', '.join(verdict.unanalysed)}. Results and "
            "alerts lack them, and they still count as gaps."
        )
    if verdict.faults:
        raise BreathlineError("\n  ".join([f"{archive} is not sound:", *verdict.faults]))
    checked = f"{verdict.files} files match their checksums"
    if verdict.losses:
        print(f"{archive} is incomplete after damage ({'; '.join(verdict.losses)}).")
        print(f"What is left is in order: {checked}.")
    else:
        print(f"{archive} is sound: {checked}.")
