import numpy as np
import pytest

from bus.messages.records import NS, Block, Channel
from nodes.ecg.beats import EcgBeats
from nodes.heart.variability import Hrv
from nodes.pulse.beats import PpgBeats
from nodes.pulse.snr_check import SnrCheck
from nodes.signals.filters import Bandpass
from nodes.signals.windows import SlidingWindow
from tests.support.ecgs import beat_times, ecg, with_lost_packets
from tests.support.graphs import pieces, rows_of, whole
from tests.support.pulses import batch_of, pulse

TIMES = beat_times(swing=0.05)
INTERVALS_MS = 1000 * np.diff(TIMES[TIMES > 10])
RMSSD_MS = np.sqrt(np.mean(np.diff(INTERVALS_MS) ** 2))
PULSE = pulse(length_s=40, rate_hz=250.0, jitter=0)


def cores():
    return [EcgBeats(), Bandpass(), PpgBeats(), SlidingWindow(), SnrCheck(), Hrv()]


def strap(times, keep=slice(None)):
    times_ns = np.rint((times[1:] - times[1]) * NS).astype(np.int64)
    channel = Channel("beat_interval", "beat_interval", 0, "ms")
    return Block(channel, times_ns, 1000 * np.diff(times))[keep]


def last_row(*blocks, **channels):
    blocks += batch_of(250.0, **channels).blocks if channels else ()
    return rows_of(cores(), [whole(blocks, 40)])[-1]


def test_figures_match_their_definitions():
    row = last_row(ecg=ecg(TIMES))
    assert (row["hrv_status"], row["hrv_source"]) == ("ok", "ecg")
    assert row["rmssd_ms"] == pytest.approx(RMSSD_MS, rel=0.02)
    assert row["sdnn_ms"] == pytest.approx(INTERVALS_MS.std(ddof=1), rel=0.03)
    assert row["interval_cv"] == pytest.approx(row["sdnn_ms"] / INTERVALS_MS.mean(), rel=0.01)


def test_ecg_comes_before_a_strap_and_a_strap_before_the_ppg():
    assert last_row(strap(TIMES), ecg=ecg(TIMES), ppg=PULSE)["hrv_source"] == "ecg"
    assert last_row(strap(TIMES), ecg=0 * PULSE, ppg=PULSE)["hrv_source"] == "device"
    assert last_row(ecg=0 * PULSE, ppg=PULSE)["hrv_source"] == "ppg"


@pytest.mark.parametrize("source", ["ecg", "device"])
@pytest.mark.parametrize("fault", ["premature", "missed"])
def test_odd_beats_do_not_inflate_the_figures(source, fault):
    times = np.delete(TIMES, 25) if fault == "missed" else TIMES - 0.3 * (TIMES[25] == TIMES)
    row = last_row(ecg=ecg(times)) if source == "ecg" else last_row(strap(times))
    assert row["rmssd_ms"] == pytest.approx(RMSSD_MS, rel=0.03)


def test_no_difference_is_taken_across_a_straps_lost_packet():
    times = np.cumsum([0.8] * 26 + [0.9] * 22)
    row = last_row(strap(times, np.arange(len(times) - 1) != 25))
    assert row["rmssd_ms"] == 0
    assert row["sdnn_ms"] > 40


@pytest.mark.parametrize("seed", range(4))
def test_lost_packets_cost_only_their_own_intervals(seed):
    row = last_row(ecg=with_lost_packets(ecg(TIMES), 250, 0.04, seed))
    assert row["rmssd_ms"] == pytest.approx(RMSSD_MS, rel=0.05)
    row = last_row(ppg=with_lost_packets(PULSE, 250, 0.04, seed))
    assert row["rmssd_ms"] == pytest.approx(last_row(ppg=PULSE)["rmssd_ms"], rel=0.1)
    row = last_row(strap(TIMES, np.arange(len(TIMES) - 1) % 17 != seed))
    assert row["rmssd_ms"] == pytest.approx(RMSSD_MS, rel=0.05)


@pytest.mark.parametrize(("bits", "height"), [(12, 2600), (12, 7000), (16, 30_000)])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_ppg_that_overflows_has_no_variability(bits, height, sign):
    row = last_row(ppg=np.round(sign * height * (PULSE - 0.4)) % 2**bits)
    assert (row["hrv_status"], row["rmssd_ms"]) == ("low_snr", None)


def test_a_straps_beats_reach_the_table_in_frames_of_any_length():
    batch = whole([strap(np.delete(TIMES, 25))], 40)
    rows = rows_of(cores(), [batch], "beats")
    assert [row["interval_ms"] for row in rows] == batch.blocks[0].values.round(1).tolist()
    assert {row["source"] for row in rows} == {"device"}
    assert [k for k, row in enumerate(rows) if row["beat_status"] != "ok"] == [24]
    assert rows == rows_of(cores(), pieces(batch, 1), "beats")


def test_a_reason_instead_of_figures():
    steps = 1 + np.sin(2 * np.pi * 2.5 * np.arange(len(PULSE)) / 250)
    cut_short = np.where(np.arange(len(PULSE)) < 4000, ecg(TIMES), np.nan)
    rows = {
        "no_signal": last_row(ecg=0 * PULSE),
        "gap": last_row(ecg=cut_short),
        "motion": last_row(ppg=PULSE, acc_z=steps),
        "irregular": last_row(strap(np.cumsum([0.45, 0.8, 1.3] * 16))),
    }
    for reason, row in rows.items():
        assert row["hrv_status"] == reason
        assert row["rmssd_ms"] is row["sdnn_ms"] is row["interval_cv"] is row["hrv_source"] is None
