"""Writing recordings as files, and comparing what is read from them."""

import numpy as np
import typer
from typer.testing import CliRunner

from bus.messages.records import join_blocks
from storage.formats import ReadOptions, open_recording


def wave(count, rate_hz=125, per_minute=72):
    """A plain pulse with five decimals, so that text holds it exactly."""
    phase = 2 * np.pi * per_minute / 60 * np.arange(count) / rate_hz
    return np.round(np.sin(phase) + 0.3 * np.sin(2 * phase + 1), 5)


def table_text(header, *columns, separator=","):
    rows = [separator.join(map(str, row)) for row in zip(*columns, strict=True)]
    return "\n".join([header, *rows] if header else rows) + "\n"


def saved(path, content, **options):
    """Write text or bytes, and open them."""
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return open_recording(path, ReadOptions(**options))


def run(module, *arguments, expect=0):
    """A command in this process, which spares the imports. Returns what was printed."""
    app = typer.Typer()
    app.command()(module.command)
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == expect, result.output
    return result.stdout


def blocks_of(recording):
    """Each channel's samples, checked against what every reader promises."""
    batches, from_ns = list(recording.batches()), recording.start_ns
    for batch in batches:
        assert all(block.time_ns[0] >= from_ns for block in batch.blocks)
        from_ns = batch.until_ns
    assert from_ns == recording.end_ns
    blocks = join_blocks(block for batch in batches for block in batch.blocks)
    for block in blocks:
        assert (np.diff(block.time_ns) > 0).all()
        assert np.isfinite(block.values).all()
    return {block.channel.name: block for block in blocks}


def markers_of(recording):
    """Each marker's seconds from the start, and its text."""
    events = [event for batch in recording.batches() for event in batch.events]
    return [(round((e.time_ns - recording.start_ns) / 1e9, 3), e.text) for e in events]


def assert_samples(recording, name, values, rate_hz, index=None):
    """The channel has exactly these values, at these places on its grid."""
    block = blocks_of(recording)[name]
    index = np.arange(len(values)) if index is None else np.asarray(index)
    assert block.channel.rate_hz == rate_hz
    np.testing.assert_allclose(block.physical, values, rtol=1e-12, atol=1e-12)
    expected_ns = np.rint(index * (1e9 / rate_hz)).astype(np.int64)
    np.testing.assert_array_equal(block.time_ns - recording.start_ns, expected_ns)
