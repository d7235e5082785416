"""The four panels of Lin's figure 2: coherence, phase and both spectra."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from breathline.reporting.figures.canvas import COLOURS, GUIDE, panels
from bus.messages.records import Channel, Floats
from nodes.papers.coherence import COHERENT, Spectra

_MOST_LINES = 30  # single stretches drawn; the bold line takes them all


def _unjoined(phase_rad: Floats) -> Floats:
    """A phase with no line drawn where it wraps round."""
    return np.where(np.abs(np.diff(phase_rad, prepend=phase_rad[0])) > np.pi, np.nan, phase_rad)


def coherence_figure(
    subject: str,
    channels: Sequence[Channel],
    spectra: Sequence[Spectra],
    rate_bpm: float | None,
    max_hz: float,
) -> Figure:
    """Each stretch as a thin line, and in bold their median (for the phase, a weighted mean)."""
    first, second = channels
    stretches = "1 stretch" if len(spectra) == 1 else f"{len(spectra)} stretches, typical in bold"
    title = f"{subject}: {first.name} and {second.name} ({stretches})"
    figure, (coherence, first_psd, phase, second_psd) = panels(4, 2, title)
    shown = spectra[0].frequency_hz <= max_hz
    frequency_hz = spectra[0].frequency_hz[shown]
    weights = np.array([s.coherence[shown] for s in spectra])
    for panel, name in (
        (coherence, "coherence"),
        (phase, "phase_rad"),
        (first_psd, "first_psd"),
        (second_psd, "second_psd"),
    ):
        lines = np.array([getattr(s, name)[shown] for s in spectra])
        typical = np.median(lines, axis=0)
        if panel is phase:
            typical = _unjoined(np.angle((weights * np.exp(1j * lines)).sum(axis=0)))
            lines = np.array([_unjoined(line) for line in lines])
        some = lines[:: -(-len(lines) // _MOST_LINES)]
        panel.plot(frequency_hz, some.T, color=COLOURS[0], alpha=0.25, linewidth=0.7)
        panel.plot(frequency_hz, typical, color=COLOURS[0], linewidth=2)
        if rate_bpm is not None:
            label = f"breathing, {rate_bpm:.1f}/min"
            panel.axvline(rate_bpm / 60, color=COLOURS[1], linewidth=1, label=label)
        panel.set(xlabel="Frequency (Hz)", xlim=(0, min(max_hz, spectra[0].frequency_hz[-1])))
    coherence.axhline(COHERENT, color=GUIDE, linewidth=1, linestyle="--")
    coherence.set(title="Coherence", ylabel="Magnitude squared", ylim=(0, 1.02))
    phase.set(title=f"Phase (negative: {second.name} lags)", ylabel="Radians", ylim=(-3.3, 3.3))
    phase.set_yticks(np.pi * np.linspace(-1, 1, 5), ["−π", "−π/2", "0", "π/2", "π"])
    for panel, channel in ((first_psd, first), (second_psd, second)):
        panel.set(title=f"Spectrum of {channel.name}", yscale="log")
        panel.set_ylabel(f"Power ({channel.unit or 'unit'}²/Hz)", parse_math=False)
    if rate_bpm is not None:
        first_psd.legend(loc="upper right", frameon=False, fontsize=9)
    return figure
