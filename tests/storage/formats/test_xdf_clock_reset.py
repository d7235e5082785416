import numpy as np

from storage.formats import open_recording
from tests.support import samples
from tests.support.files import blocks_of


def test_a_stream_whose_computer_restarted_stays_whole(tmp_path):
    """Its clock begins anew half way. pyxdf 1.17.0 loses it."""
    seconds, values = 100 + np.arange(6000) / 25, np.arange(6000) % 7
    before, after = (
        samples.xdf_stream(4, "chest", "ECG", 25, seconds[part], values[part], offset_s=offset_s)
        for part, offset_s in ((slice(3000), -5000.0), (slice(3250, None), 220.0))
    )
    header = 5 + int.from_bytes(after[1:5], "little")
    ecg = blocks_of(open_recording(samples.xdf(tmp_path, 240, before, after[header:])))["ecg"]
    kept = np.r_[:3000, 3250:6000]
    np.testing.assert_array_equal(ecg.physical, values[kept])
    np.testing.assert_allclose((ecg.time_ns - ecg.time_ns[0]) / 1e9, kept / 25, atol=0.005)
