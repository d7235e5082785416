"""What a pack's sensors read on a trainee, in the counts of their converters."""

import math

import numpy as np

from bus.messages.records import Channel, Floats
from gateway.devices.open_pack import SampleFormat
from gateway.simulator.trainee import TAU, State, Trainee

PPG = Channel("ppg", "ppg", 100.0)
ECG = Channel("ecg", "ecg", 250.0, "mV", 0.001)
AXES = tuple(Channel(f"acc_{axis}", "acc", 50.0, "g", 1 / 2048) for axis in "xyz")
SPO2 = Channel("spo2", "spo2", 1.0, "%")
TEMPERATURE = Channel("temperature", "temperature", 1.0, "degC", 0.01)
BATTERY = Channel("battery", "battery", 0.0, "%")
CHANNELS = (PPG, ECG, *AXES, SPO2, TEMPERATURE, BATTERY)
FORMATS: list[SampleFormat] = ["s32" if channel is PPG else "s16" for channel in CHANNELS]

BATTERY_EVERY_S = 10

_BODY_HZ = AXES[0].rate_hz  # the body is computed at this rate, and interpolated for the rest
_BEFORE_S, _AFTER_S = 4, 2  # beats this far outside a stretch still reach into it
_TRANSIT_S = 0.2  # from the R wave to the foot of the pulse
_PPG_LEVEL = 120_000
_TOPPLE_S, _SINK_S, _GET_UP_S = 0.6, 1.5, 2.5
# Each g of a step shakes the heart: it moves a beat by this long, and its size by this share.
# Seen once a beat, that is a rhythm at the heart rate less the cadence, which rivals breathing.
_SHAKE_S, _SHAKE_SHARE = 0.007, 0.08
_LEAST_HASTE = 0.85  # systole lengthens no further, however slow the heart
_PACKETS_HZ = 2
# Of extra beats: which they are, by what share of an interval they are early, and their pulse.
_EXTRA_EVERY, _EXTRA_EARLY, _EXTRA_PULSE = 7, 0.3, 0.5
_FIBRILLATION_HZ = 5.0
_RAIL_MV, _RECOVERY_S = 5.0, 0.6  # of the ECG's amplifier


def _bump(time_s: Floats, at_s: float, width_s: float) -> Floats:
    return np.exp(-0.5 * ((time_s - at_s) / width_s) ** 2)


# One beat's waves against the time since it began, at 60 bpm.
_SHAPE_HZ = 2000
_SHAPE_S = np.arange(2 * _SHAPE_HZ) / _SHAPE_HZ
_SYSTOLE = (_SHAPE_S / 0.15) ** 3 * np.exp(3 * (1 - _SHAPE_S / 0.15))
_RUN_OFF = (1 - np.exp(-((_SHAPE_S / 0.2) ** 3))) * np.exp(-_SHAPE_S / 0.45) * (1 - _SHAPE_S / 2)
_REFLECTED = 0.7 * _bump(_SHAPE_S, 0.43, 0.075) + 1.2 * _RUN_OFF
_R_AT_S = 0.25
_PQRS = (
    0.11 * _bump(_SHAPE_S, _R_AT_S - 0.15, 0.022)
    - 0.1 * _bump(_SHAPE_S, _R_AT_S - 0.028, 0.008)
    + _bump(_SHAPE_S, _R_AT_S, 0.01)
    - 0.24 * _bump(_SHAPE_S, _R_AT_S + 0.028, 0.009)
)
_BROAD = -1.2 * _bump(_SHAPE_S, _R_AT_S, 0.025) + 0.4 * _bump(_SHAPE_S, _R_AT_S + 0.07, 0.025)
_T_WAVE = _bump(_SHAPE_S, 0.29, 0.045)


def _shape(table: Floats, since_s: Floats) -> Floats:
    return table.take((since_s * _SHAPE_HZ + 0.5).astype(np.intp), mode="clip")


def _times(start_s: int, end_s: int, rate_hz: float) -> Floats:
    return np.arange(round(start_s * rate_hz), round(end_s * rate_hz)) / rate_hz


class Stretch:
    """The sensors over some whole seconds. The result depends on the trainee and on them alone."""

    def __init__(self, trainee: Trainee, start_s: int, end_s: int) -> None:
        self._trainee, self._start_s, self._end_s = trainee, start_s, end_s
        self._white = np.random.default_rng([trainee.seed, 1, start_s]).standard_normal
        self._time_s = time_s = _times(start_s - _BEFORE_S, end_s + _AFTER_S, _BODY_HZ)
        self._body: State = trainee.state(time_s)
        doing, _, beats = self._body

        self._tilt, self._jolt_g = self._falls()
        self._upright = 1 - self._tilt
        self._active = self._upright * (1 - trainee.pulseless(time_s, ramp_s=1))
        self._stride = TAU * trainee.pace * doing.steps_hz * time_s
        self._stride += 0.2 * trainee.noise(time_s / 1.5, 6)
        self._step_g = doing.bounce_g * self._active
        wave = np.sin(self._stride) - 0.25 * np.cos(2 * self._stride)
        # Nobody falls faster than gravity: between hops the sensor is weightless.
        self._bounce_g = np.maximum(self._step_g * wave, -1.0)

        # A beat long past stands first, so that a stopped heart needs no case of its own.
        number = np.arange(math.ceil(beats[0]) - 1, max(beats[-1], math.ceil(beats[0]) - 0.5))
        self._beat_number = number.astype(np.float64)
        place = number + 0.006 * trainee.noise(self._beat_number, 5)
        among = trainee.during("extra beats", np.interp(place, beats, time_s))
        self._beat_extra = among * (number % _EXTRA_EVERY == 0)
        due_s = np.interp(place - _EXTRA_EARLY * self._beat_extra, beats, time_s)
        self._beat_shake_g = np.interp(due_s, time_s, self._step_g * np.sin(self._stride + 1))
        self._beat_s = due_s + _SHAKE_S * np.interp(due_s, time_s, self._bounce_g)
        self._beat_s[0] = time_s[0] - _BEFORE_S
        self._beat_breath = np.interp(due_s, time_s, self._body.breath)
        # Systole shortens with about the root of the beat interval.
        self._beat_haste = np.maximum(np.sqrt(trainee.heart_rate_bpm(due_s) / 60), _LEAST_HASTE)

    def sections(self, hidden: bool = False) -> list[tuple[Channel, int, Floats]]:
        """Each channel with the second of its first value, and its values in counts: those outside
        a silence, or those `hidden` by one."""
        trainee, start_s = self._trainee, self._start_s
        seconds = _times(start_s, self._end_s, 1.0)
        physical = [
            self._ppg(),
            self._ecg(),
            *self._acceleration(),
            np.minimum(trainee.spo2_pct(seconds), 100),
            trainee.temperature_c(seconds),
        ]
        sections = [
            (channel, start_s, values / channel.scale)
            for channel, values in zip(CHANNELS[:-1], physical, strict=True)
        ]
        for at_s in seconds[seconds % BATTERY_EVERY_S == 0]:
            sections.append((BATTERY, int(at_s), trainee.battery_pct(np.array([at_s]))))
        if trainee.spans_s("silence") or trainee.settings.packet_loss_pct:
            self._blank_what_is_lost(sections, hidden)
        return sections

    def _blank_what_is_lost(
        self, sections: list[tuple[Channel, int, Floats]], hidden: bool
    ) -> None:
        trainee, start_s = self._trainee, self._start_s
        draws = np.random.default_rng([trainee.seed, 2, start_s]).uniform
        lost = (
            draws(0, 100, _PACKETS_HZ * (self._end_s - start_s)) < trainee.settings.packet_loss_pct
        )
        for channel, first_s, values in sections:
            time_s = first_s + np.arange(len(values)) / (channel.rate_hz or 1)
            values[(trainee.during("silence", time_s) > 0) != hidden] = np.nan
            values[lost[(_PACKETS_HZ * (time_s - start_s)).astype(np.intp)]] = np.nan

    def _falls(self) -> tuple[Floats, Floats]:
        """How far over the body is, from 0 to 1, and the drop and impact on the way."""
        time_s = self._time_s
        tilt, jolt_g = np.zeros((2, len(time_s)))
        for start_s, end_s in self._trainee.spans_s("fall"):
            corners = [start_s, start_s + _TOPPLE_S, end_s, end_s + _GET_UP_S]
            tilt = np.maximum(tilt, np.interp(time_s, corners, [0, 1, 1, 0]))
            since_s = np.clip(time_s - start_s - _TOPPLE_S, -1, 1.5)
            jolt_g += 3.4 * _bump(since_s, 0, 0.035) + 0.6 * _bump(since_s, 0.22, 0.05)
            jolt_g -= 0.75 * _bump(since_s, -0.24, 0.11)
        for start_s, end_s in self._trainee.spans_s("collapse"):
            corners = [start_s, start_s + _SINK_S, end_s, end_s + _GET_UP_S]
            tilt = np.maximum(tilt, np.interp(time_s, corners, [0, 1, 1, 0]))
            since_s = np.clip(time_s - start_s - _SINK_S, -2, 1.5)
            jolt_g += 0.9 * _bump(since_s, 0, 0.08) - 0.25 * _bump(since_s, -0.5, 0.25)
        return tilt, jolt_g

    def _ppg(self) -> Floats:
        trainee, (doing, breath, _) = self._trainee, self._body
        time_s = _times(self._start_s, self._end_s, PPG.rate_hz)
        onset_s = self._beat_s + _TRANSIT_S + 0.003 * self._beat_breath
        height = 1 - 0.09 * self._beat_breath + 0.012 * trainee.noise(self._beat_number, 7)
        height *= 1 - (1 - _EXTRA_PULSE) * self._beat_extra
        reflection = trainee.reflection * (1 - 0.12 * self._beat_breath)
        beat = onset_s.searchsorted(time_s) - np.arange(1, 4)[:, np.newaxis]  # and two before it
        beat = np.maximum(beat, 0)
        since_s = (time_s - onset_s[beat]) * self._beat_haste[beat]
        since_s = np.minimum(since_s, _SHAPE_S[-1])
        waves = _shape(_SYSTOLE, since_s) + reflection[beat] * _shape(_REFLECTED, since_s)
        pulse = (height[beat] * waves).sum(axis=0)

        slow = -0.1 * breath + 0.1 * trainee.noise(self._time_s / 23, 8) + 1.5 * self._jolt_g
        if doing.artifact.any():
            slipping = trainee.noise(self._time_s * 0.8, 9)
            slipping += 0.4 * trainee.noise(self._time_s * 3.1, 10)
            sloshing = np.sin(self._stride - 0.7) * (doing.bounce_g > 0)
            slow += doing.artifact * self._active * (0.5 * slipping + 0.7 * sloshing)
        pulse += np.interp(time_s, self._time_s, slow) + 0.004 * self._white(len(time_s))
        counts: Floats = _PPG_LEVEL + trainee.pulse_counts * pulse
        return counts

    def _ecg(self) -> Floats:
        trainee, (doing, breath, _) = self._trainee, self._body
        time_s = _times(self._start_s, self._end_s, ECG.rate_hz)
        beat = self._beat_s.searchsorted(time_s + _R_AT_S) - 1
        height_mv = trainee.r_wave_mv * (
            1 - 0.07 * self._beat_breath + _SHAKE_SHARE * self._beat_shake_g
        )
        since_s = time_s + _R_AT_S - self._beat_s[beat]
        ecg_mv: Floats = height_mv[beat] * _shape(_PQRS, since_s)
        if (extra := self._beat_extra[beat] > 0).any():
            ecg_mv[extra] = (height_mv[beat] * _shape(_BROAD, since_s))[extra]
        beat = self._beat_s.searchsorted(time_s) - 1
        since_s = (time_s - self._beat_s[beat]) * self._beat_haste[beat]
        ecg_mv += trainee.t_wave_mv * _shape(_T_WAVE, since_s)
        # The electrodes shift with each step and stride, and more so on a full chest.
        steps_mv = 0.1 * self._bounce_g + 0.04 * self._step_g * np.sin(self._stride / 2)
        baseline_mv = 0.05 * (1 + doing.effort) * breath + (1 + 0.2 * breath) * steps_mv
        baseline_mv += 0.1 * self._jolt_g
        muscle_mv = 0.007 + 0.02 * self._step_g
        ecg_mv += np.interp(time_s, self._time_s, baseline_mv)
        if trainee.spans_s("fibrillation"):
            ecg_mv += self._fibrillation_mv(time_s)
        if trainee.spans_s("lost contact"):
            ecg_mv = self._through_loose_electrodes(time_s, ecg_mv)
        ecg_mv += np.interp(time_s, self._time_s, muscle_mv) * self._white(len(time_s))
        return ecg_mv

    def _fibrillation_mv(self, time_s: Floats) -> Floats:
        """A wave near 5 Hz whose pace and size keep changing."""
        trainee = self._trainee
        turns = _FIBRILLATION_HZ * time_s + 0.22 * trainee.noise(time_s * 1.7, 13)
        size = 0.45 * (1 + 0.3 * trainee.noise(time_s * 0.9, 14))
        wave = np.sin(TAU * turns) + 0.2 * np.sin(2 * TAU * turns + 1)
        return trainee.r_wave_mv * size * wave * trainee.during("fibrillation", time_s, ramp_s=0.3)

    def _through_loose_electrodes(self, time_s: Floats, ecg_mv: Floats) -> Floats:
        """Lifting and touching each throw the amplifier to its rail, and between lies nothing."""
        ecg_mv = ecg_mv * (1 - self._trainee.during("lost contact", time_s))
        for span_s in self._trainee.spans_s("lost contact"):
            for at_s, sign in zip(span_s, (1, -1), strict=True):
                decay = np.exp(-np.maximum(time_s - at_s, 0) / _RECOVERY_S)
                ecg_mv += sign * 2 * _RAIL_MV * decay * (time_s >= at_s)
        return ecg_mv.clip(-_RAIL_MV, _RAIL_MV)

    def _acceleration(self) -> Floats:
        """x points to the trainee's left, y up and z forward."""
        trainee, (doing, breath, _) = self._trainee, self._body
        inside = slice(round(_BEFORE_S * _BODY_HZ), -round(_AFTER_S * _BODY_HZ))
        time_s, bounce_g = self._time_s[inside], self._bounce_g[inside]
        roll = trainee.lean[0] + 0.08 * bounce_g * np.sin(self._stride[inside] / 2)
        pitch = (trainee.lean[1] * self._upright + 0.004 * breath - 1.5 * self._tilt)[inside]
        pitch += 0.1 * bounce_g
        if (sway := (doing.sway_g * self._active)[inside]).any():
            roll += sway * trainee.noise(time_s * 1.3, 11)
            pitch += sway * trainee.noise(time_s * 1.1, 12)
        level = np.cos(roll)
        direction = np.array([np.sin(roll), level * np.cos(pitch), level * np.sin(pitch)])
        acc_g: Floats = direction * (1 + bounce_g + self._jolt_g[inside])
        return acc_g + 0.003 * self._white(acc_g.shape)
