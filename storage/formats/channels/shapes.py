"""What a signal looks like, for a column whose label does not say."""

from collections.abc import Iterable

import numpy as np

from bus.messages.records import Floats

_PIECE_S = 6
_MOST_PIECES = 10
_BEAT_S = (0.28, 1.7)
_SLOWEST_ECG_HZ = 45  # slower, and a QRS complex is lost between the samples
_RHYTHM = 0.45  # likeness of a piece to itself a beat later: lower lets drifting noise pass
_SHARP = 0.14  # share of the power above 8 Hz: a pulse has a few per cent, an ECG a half
_SMOOTH = 0.05  # the same against the pulse's band, above which no PPG is offered
_SPIKY = 4.0  # kurtosis up there, where noise has 3 and hum 1.5


def shape_of(values: Floats, rate_hz: float) -> str:
    """`ecg` for sharp spikes, `ppg` for a smooth wave at a heart's pace, or else empty."""
    values, size = values[np.isfinite(values)], int(_PIECE_S * rate_hz)
    if rate_hz < 8 or len(values) < size:
        return ""
    pieces = values[: len(values) // size * size].reshape(-1, size)
    pieces = pieces[:: -(-len(pieces) // _MOST_PIECES)]
    rising = np.mean(np.diff(pieces) > 0) / max(np.mean(np.diff(pieces) != 0), 1e-9)
    if len(np.unique(pieces)) < 5 or not 0.08 < rising < 0.92:
        return ""  # a flag, or a counter
    pieces = pieces - np.linspace(pieces[:, 0], pieces[:, -1], size, axis=1)
    spectra, hz = np.fft.rfft(pieces), np.fft.rfftfreq(size, 1 / rate_hz)

    def band(low_hz: float, high_hz: float) -> Floats:
        return np.fft.irfft(spectra * ((hz >= low_hz) & (hz < high_hz)), size)

    def power(part: Floats) -> Floats:
        return np.asarray(np.mean(part**2, axis=1) + 1e-300)

    slow, pulse, sharp = band(0.1, 0.6), band(0.6, 8), band(8, 30)
    if rate_hz >= _SLOWEST_ECG_HZ:
        spiky = np.median(power(sharp**2 / power(sharp)[:, None])) > _SPIKY
        if spiky and np.median(power(sharp) / (power(sharp) + power(pulse))) > _SHARP:
            return "ecg" if _rhythm(np.abs(sharp), rate_hz) > _RHYTHM / 2 else ""
        if np.median(power(sharp) / power(pulse)) > _SMOOTH:
            return ""  # perhaps an ECG with wide or noisy complexes
    breathing = np.median(power(pulse) / power(slow)) < 0.2
    return "ppg" if not breathing and _rhythm(pulse, rate_hz) > _RHYTHM else ""


def _rhythm(pieces: Floats, rate_hz: float) -> float:
    size = pieces.shape[1]
    pieces = pieces - pieces.mean(axis=1, keepdims=True)
    echo = np.fft.irfft(np.abs(np.fft.rfft(pieces, 2 * size)) ** 2)[:, :size]
    echo = echo / (echo[:, :1] + 1e-300) * size / np.arange(size, 0, -1)
    beats = echo[:, int(_BEAT_S[0] * rate_hz) : int(_BEAT_S[1] * rate_hz)]
    return float(np.median(beats.max(axis=1)))


def channel_flags(shapes: Iterable[tuple[str, str]]) -> str:
    """The flags that name the first column of each shape, from pairs of a column and its shape."""
    first = {shape: column for column, shape in reversed(list(shapes))}
    return " ".join(f'--channel "{kind}={first[kind]}"' for kind in ("ppg", "ecg") if kind in first)
