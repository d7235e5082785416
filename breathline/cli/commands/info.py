"""`breathline info`"""

import json
import logging
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from breathline.cli.flags.file_flags import with_file_flags
from bus.plumbing.errors import InputError

if TYPE_CHECKING:
    from storage.formats import ReadOptions
    from storage.recording import Recording

log = logging.getLogger("breathline.info")

_LISTED = 5  # gaps and markers shown to a reader; --json has them all


@with_file_flags
def command(
    paths: Annotated[
        list[Path], typer.Argument(metavar="PATH...", help="Recordings, folders or archives.")
    ],
    options: "ReadOptions",
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON, for programs.")] = False,
) -> None:
    """Show how recordings are understood: channels, rates, length, gaps and markers."""
    from bus.plumbing.names import printable
    from pipeline.batch.damage import check_whole
    from pipeline.batch.inputs import find_inputs, open_paths

    described, damages, failed = [], [], False
    for path, item in open_paths(find_inputs(paths), options):
        try:
            if isinstance(item, InputError):
                raise item
            damages.append(item.damage)
            described.append(_describe(path, item))
        except InputError as error:
            log.debug("The failure in full", exc_info=True)
            log.error("Error: %s", printable(str(error)))
            failed = True
            continue
        if not as_json:
            print(*map(printable, _lines(described[-1])), "", sep="\n")
    if as_json:
        print(json.dumps(described, indent=1))
    check_whole((fault for damage in damages for fault in damage()), "The output")
    if failed:
        raise typer.Exit(InputError.exit_code)


def _describe(path: Path, recording: "Recording") -> dict[str, Any]:
    from storage.exports.csv_text import iso_times
    from storage.formats.survey import survey

    def seconds(time_ns: int) -> float:
        return round((time_ns - recording.start_ns) / 1e9, 6)

    channels, markers = survey(recording)
    return {
        "path": str(path),
        "subject": recording.subject,
        "format": recording.format,
        "start": iso_times([recording.start_ns], "ms")[0] if recording.dated else None,
        "duration_s": seconds(recording.end_ns),
        "channels": [
            {
                "name": found.channel.name,
                "kind": found.channel.kind,
                "label": found.channel.label,
                "rate_hz": found.channel.rate_hz or None,
                "unit": found.channel.unit,
                "samples": found.samples,
                "first_s": seconds(found.first_ns) if found.samples else None,
                "last_s": seconds(found.last_ns) if found.samples else None,
                "gaps": [{"start_s": seconds(a), "end_s": seconds(b)} for a, b in found.gaps],
            }
            for found in channels
        ],
        "markers": [
            {
                "time_s": seconds(m.time_ns),
                "text": m.text,
                "state": m.state,
                "duration_s": m.duration_s,
            }
            for m in markers
        ],
        "notes": list(recording.notes),
        "damage": list(recording.damage()),
    }


def _lines(described: dict[str, Any]) -> list[str]:
    length_s = described["duration_s"]
    clock = f"{length_s // 3600:.0f}:{length_s // 60 % 60:02.0f}:{int(length_s % 60):02d}"
    lines = [
        described["path"],
        f"  subject  {described['subject']}",
        f"  format   {described['format']}",
        f"  start    {described['start'] or 'not stated'}",
        f"  length   {length_s:.7g} s ({clock})",
    ]
    rows = [["channel", "kind", "in the file", "rate", "unit", "samples", "from-to s", "gaps"]]
    gaps: dict[tuple[float, float], list[str]] = {}
    for c in described["channels"]:
        rate = f"{c['rate_hz']:.6g} Hz" if c["rate_hz"] else "uneven"
        span = f"{c['first_s']:.1f}-{c['last_s']:.1f}" if c["samples"] else "-"
        cells = (
            c["name"],
            c["kind"],
            c["label"],
            rate,
            c["unit"],
            c["samples"],
            span,
            len(c["gaps"]),
        )
        rows.append([str(cell) for cell in cells])
        for gap in c["gaps"]:
            gaps.setdefault((gap["start_s"], gap["end_s"]), []).append(c["name"])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines += ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    lines += _some(
        "gap", [f"{b - a:.6g} s at {a:.7g} s: {', '.join(gaps[a, b])}" for a, b in sorted(gaps)]
    )
    lines += _some(
        "marker",
        [
            f"at {m['time_s']:.7g} s: {m['text']} {m['state']}".rstrip()
            for m in described["markers"]
        ],
    )
    lines += _some("damage", described["damage"])
    return lines + [f"  note     {note}" for note in described["notes"]]


def _some(heading: str, items: list[str]) -> list[str]:
    more = [f"and {len(items) - _LISTED} more"] if len(items) > _LISTED else []
    return [f"  {heading:<8} {item}" for item in items[:_LISTED] + more]
