"""The `spo2` node."""

from statistics import median
from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyval
from numpy.typing import NDArray
from pydantic import Field

from bus.messages.records import Floats
from bus.plumbing.options import Options
from nodes.body.readings import Pace, reported
from nodes.core import WindowCore
from nodes.frame import Signal, Window
from nodes.movement.acceleration import activity_g, axes_of, present_of
from nodes.pulse.snr_check import QUALITY_NOTE
from nodes.signals.holes import bridged

_TEXTBOOK_LINE = (110.0, -25.0)
_REPORTED_PCT = (35.0, 100.0)  # devices send 0 or 127 for no reading
_COMPUTED_PCT = (60.0, 105.0)  # no calibration reaches lower; a little over 100 is scatter
_PERFUSION_PCT = (0.02, 25.0)  # a larger swing means that the light's steady level was removed
_PULSE_HZ = (0.6, 4.0)
_PIECE_S = 2.0  # holds a whole beat at 30 bpm
_LEAST_CORRELATION = 0.9  # of red with infrared; lower answers more, with ratios pulled by noise
_MOST_SCATTER = 0.12  # of the ratio between pieces: about 3 % of saturation
_LEAST_REPEAT = 0.35  # likeness of one beat to the next; higher also refuses an uneven pulse
_MOST_SWING = 1.8  # against the quietest piece: more is a knock, less could be a deep breath
_LEAST_PRESENT = 0.75  # the share of the light's samples needed
_MOTION_G = 0.1  # moving blood changes both colours alike, which reads as 85 %


class Spo2Settings(Options):
    calibration: tuple[float, ...] | None = Field(
        None,
        min_length=2,
        max_length=4,
        description="The sensor's curve [a, b, c]: SpO2 = a + b R + c R². Without it, values "
        "from red and infrared follow 110 - 25 R and have the status `uncalibrated`",
    )
    recent_s: float = Field(
        10.0, ge=6, le=600, description="The value covers this much of the window's end"
    )


class Light(NamedTuple):
    """What red and infrared light say, or why they say nothing."""

    status: str
    ratio: float | None = None
    perfusion_pct: float | None = None


class Spo2(WindowCore[Spo2Settings]):
    """Writes `spo2_pct` and `perfusion_pct`: as the device reports them, or else from the
    channels `ppg_red` and `ppg_ir` by the ratio of ratios, which is kept as `spo2_ratio`."""

    Settings = Spo2Settings
    status_column = "spo2_status"

    def start(self) -> None:
        self._pace = Pace()

    def measure(self, window: Window) -> None:
        from_s = window.end_s - self.settings.recent_s
        reports = window.readings_of("spo2")
        since_s = self._pace.reach_s(reports, from_s, window.end_s)
        spo2_pct, status = reported(reports, since_s, *_REPORTED_PCT)
        perfusion_pct, _ = reported(window.readings_of("perfusion"), since_s, *_PERFUSION_PCT)
        source = None if spo2_pct is None else "device"
        if "ppg_red" in window.raw and "ppg_ir" in window.raw:
            light = _read_light(window, from_s)
            window.row["spo2_ratio"] = light.ratio and round(light.ratio, 4)
            perfusion_pct = perfusion_pct or light.perfusion_pct
            if spo2_pct is None:
                spo2_pct, status = self._saturation(light)
                source = None if spo2_pct is None else "ratio"
        window.row.update(
            spo2_pct=spo2_pct and round(spo2_pct, 1),
            spo2_status=status,
            spo2_source=source,
            perfusion_pct=perfusion_pct and round(perfusion_pct, 2),
        )

    def _saturation(self, light: Light) -> tuple[float | None, str]:
        if light.ratio is None:
            return None, light.status
        spo2_pct = float(polyval(light.ratio, self.settings.calibration or _TEXTBOOK_LINE))
        if spo2_pct < _COMPUTED_PCT[0] and self.settings.calibration:
            return None, "too_low"
        if not _COMPUTED_PCT[0] <= spo2_pct <= _COMPUTED_PCT[1]:
            return None, "low_snr"
        return min(spo2_pct, 100.0), "ok" if self.settings.calibration else "uncalibrated"


def _read_light(window: Window, from_s: float) -> Light:
    red, infrared = (window.raw[n].between(from_s, window.end_s) for n in ("ppg_red", "ppg_ir"))
    if red.rate_hz != infrared.rate_hz or red.rate_hz <= 2 * _PULSE_HZ[1]:
        return Light("no_signal")
    present = np.isfinite(red.values + infrared.values)
    if present.mean() < _LEAST_PRESENT:
        return Light("gap")
    # The SNR check, where it ran, has judged whether the waves are heartbeats at all.
    quality = window.notes.get(QUALITY_NOTE)
    if quality and quality.pulse.reason in ("motion", "low_snr", "no_signal"):
        return Light(quality.pulse.reason)
    if axes := axes_of(window, from_s):
        values_g = present_of(axes.values_g)
        if values_g.size and activity_g(values_g) > _MOTION_G:
            return Light("motion")
    return ratio_of_ratios(_bridged(red, present), _bridged(infrared, present))


def _bridged(light: Signal, present: NDArray[np.bool_]) -> Signal:
    """Straight lines across holes. Drawn alike in both colours, they leave the ratio as it is."""
    if present.all():
        return light
    return light.with_values(bridged(np.where(present, light.values, np.nan)))


def ratio_of_ratios(red: Signal, infrared: Signal) -> Light:
    """R = (AC / DC of red) / (AC / DC of infrared), as the median over pieces of two seconds."""
    light = np.array([red.values, infrared.values])
    piece = round(_PIECE_S * red.rate_hz)
    if light.shape[1] < 2 * piece or light.min() <= 0 or not np.ptp(light, axis=1).all():
        return Light("no_signal")
    pulses = _pulsatile(np.log(light), red.rate_hz)[:, light.shape[1] % piece :]
    red_pulse, infrared_pulse = pulses.reshape(2, -1, piece)
    swings = np.ptp(infrared_pulse, axis=1)
    undisturbed = swings <= _MOST_SWING * swings.min()
    perfusion_pct: float = 100 * median(swings[undisturbed].tolist())
    if not _PERFUSION_PCT[0] <= perfusion_pct <= _PERFUSION_PCT[1]:
        return Light("no_signal")
    shared = (red_pulse * infrared_pulse).sum(axis=1)
    red_energy, infrared_energy = (red_pulse**2).sum(axis=1), (infrared_pulse**2).sum(axis=1)
    agreeing = shared > _LEAST_CORRELATION * np.sqrt(red_energy * infrared_energy)
    agreeing &= undisturbed
    if agreeing.mean() <= 0.5 or not _repeats(infrared_pulse, red.rate_hz):
        return Light("low_snr")
    ratios = shared[agreeing] / infrared_energy[agreeing]
    ratio = median(ratios.tolist())
    if (abs(ratios - ratio) < _MOST_SCATTER).sum() <= len(shared) / 2:
        return Light("low_snr")
    return Light("ok", ratio, perfusion_pct)


def _repeats(pieces: Floats, rate_hz: float) -> bool:
    """Whether the wave recurs at a heart's pace, as noise that both colours share does not."""
    wave = (pieces / np.ptp(pieces, axis=1, keepdims=True)).ravel()
    likeness = np.fft.irfft(np.abs(np.fft.rfft(wave, 2 * len(wave))) ** 2)
    lags = slice(round(rate_hz / _PULSE_HZ[1]), round(rate_hz / _PULSE_HZ[0]))
    return bool(likeness[lags].max() > _LEAST_REPEAT * likeness[0])


def _pulsatile(values: Floats, rate_hz: float) -> Floats:
    """The part of each row in the band of the pulse. Mirroring keeps the ends from ringing."""
    mirrored = np.concatenate((values, values[:, ::-1]), axis=1)
    hz = np.fft.rfftfreq(mirrored.shape[1], 1 / rate_hz)
    gain = hz**8 / (hz**8 + _PULSE_HZ[0] ** 8) / (1 + (hz / (2 * _PULSE_HZ[1])) ** 8)
    return np.fft.irfft(np.fft.rfft(mirrored) * gain)[:, : values.shape[1]]
