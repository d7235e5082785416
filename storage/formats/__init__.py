"""Recordings in other programs' formats. A format's library is imported when it is needed."""

from collections.abc import Collection
from pathlib import Path
from typing import TYPE_CHECKING

from bus.plumbing.errors import InputError
from storage.formats.options import ReadOptions

if TYPE_CHECKING:
    from storage.recording import Recording

__all__ = ["ReadOptions", "open_recording"]


def open_recording(
    path: Path, options: ReadOptions | None = None, use: Collection[str] = ()
) -> "Recording":
    """One subject's recording, from a file, an archive or a folder of one device's files.

    `use` keeps only the channels of these kinds or names. Raises InputError, which names the path.
    """
    from storage.formats.opening import open_recordings

    recordings = open_recordings(Path(path), options or ReadOptions(), use)
    if len(recordings) > 1:
        names = ", ".join(recording.subject for recording in recordings)
        raise InputError(f"{path} holds several subjects ({names}). Choose one with `subject`.")
    return recordings[0]
