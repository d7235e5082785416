import numpy as np
import pytest

from bus.plumbing.errors import InputError
from storage.formats import ReadOptions
from storage.formats.labels import role_of
from tests.support.files import blocks_of, saved, table_text, wave

LABELS = {
    "ppg": "PPG|pleth|PLETH,|BVP|PPG1|ppg_green|Green|Pulse|PPG100C|SpO2 Pleth|PPG_Raw|ppgSignal",
    "ppg_ir": "IR|IR_ADC|ppg_ir|PPG IR|Infrared|irValue|LED_IR",
    "ppg_red": "Red|RED_ADC|ppg_red|PPG (red)",
    "ecg": "ECG|EKG - ERS100C|II|MLII|aVR|V|V5|MCL1|Lead II|ecg [uV]|ECG Channel 1|ECG_Clean",
    "resp": "RESP|RSP|CO2|Thermistor|Resp Thorax|Airflow|Respiration|Abdomen|Thor",
    "abp": "ABP|ART|Arterial pressure",
    "acc_x": "ACC_X|accX|AccelX (g)|ax|X [mg]|Accelerometer X|Accel_LN_X_CAL|acc1_x|"
    "cACC X|xAcc|x_acc|linear_acceleration.x|userAccelerationX|LinAccX|gFx|X (m/s^2)|rawaccx|"
    "Accelerometry X|accelerationx",
    "heart_rate": "HR|Heart Rate|PULSE_BPM|Pulse (bpm)|PPG_Rate|heartRate|PR",
    "spo2": "SpO2|SPO2_PCT|SaO2|%SpO2|Oxygen Level|SpO₂",
    "temperature": "Temp|TEMP (°F)|Skin temperature|SKT|chest temp|IR temp",
    "beat_interval": "IBI|RR-interval [ms]|RR (ms)|rr_ms|RRI|bbi|NNI|IBIs|R-to-R interval|"
    "InterBeatInterval|beat_interval_ms|PP-interval [ms]|Heart period|rriData|RR_Int",
    "perfusion": "PERFUSION_INDEX|PI",
    "other": "SPO2_STATUS|ECG_R_Peaks|PPG_Quality|RSP_Rate|Resp (bpm)|EDA|Gyro X|CVP|EtCO2|ambient",
    "": "RR|RRData|hAcc|accuracy|CH1|Voltage|signal|A2 RAW|value",
}


@pytest.mark.parametrize("role", LABELS)
def test_channels_are_known_by_their_usual_names(role):
    labels = LABELS[role].split("|")
    assert {label: role_of(label) for label in labels} == dict.fromkeys(labels, role)


def opened(tmp_path, columns, **options):
    cells = [np.broadcast_to(values, 200) for values in columns.values()]
    return saved(tmp_path / "a.csv", table_text(",".join(columns), *cells), rate_hz=50, **options)


def test_names_are_unique_and_safe_and_lead_two_comes_first(tmp_path):
    labels = ["V", "II", "PPG1", "PPG2", "Druck/Höhe (hPa)", "3rd", "спираль", "EDA", "eda"]
    recording = opened(tmp_path, dict.fromkeys(labels, wave(200)))
    assert [channel.name for channel in recording.channels] == [
        "ecg_2", "ecg", "ppg", "ppg_2", "druck_hohe", "other_3rd", "column", "eda", "eda_2",
    ]  # fmt: skip
    assert recording.notes == ()


@pytest.mark.parametrize(
    ("unit", "one_g"), [("(g)", 1), ("[mg]", 1000), ("(m/s²)", 9.80665), ("", 9.80665), ("", 4096)]
)
def test_acceleration_is_in_g(tmp_path, unit, one_g):
    axes = {
        f"acc {axis} {unit}": part * one_g for axis, part in zip("xyz", (0.6, 0, -0.8), strict=True)
    }
    recording = opened(tmp_path, axes)
    assert blocks_of(recording)["acc_z"].physical == pytest.approx(-0.8)
    assert bool(recording.notes) == (not unit)


@pytest.mark.parametrize(
    "labels", ["Vertical|Lateral|Sagittal", "X axis|Y axis|Z axis", "AccV|AccML|AccAP"]
)
def test_three_axes_are_an_accelerometer(tmp_path, labels):
    recording = opened(tmp_path, dict(zip(labels.split("|"), (0.6, 0, -0.8), strict=True)))
    assert [channel.name for channel in recording.channels] == ["acc_x", "acc_y", "acc_z"]


def test_readings_are_in_their_units_and_zero_is_no_reading(tmp_path):
    recording = opened(
        tmp_path, {"Temp (°F)": 98.6, "HR": [0, 60] * 100, "SpO2": 51234, "IBI": 0.8}
    )
    blocks = blocks_of(recording)
    assert blocks["temperature"].physical == pytest.approx(37)
    assert blocks["heart_rate"].physical.tolist() == [60] * 100
    assert [channel.kind for channel in recording.channels[2:]] == ["other", "other"]


def test_a_wrong_choice_lists_the_right_ones(tmp_path):
    with pytest.raises(InputError, match=r"'c' is no signal column\. Choose from 1 'a', 2 'b'"):
        opened(tmp_path, {"a": wave(200), "b": wave(200)}, channels={"ppg": "c"})
    with pytest.raises(InputError, match="did you mean 'ppg'"):
        ReadOptions.checked({"channels": {"pgg": "a"}}, "--channel")
