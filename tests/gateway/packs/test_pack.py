import json

import numpy as np

from bus.messages.records import NS, Batch, Channel
from gateway.packs.pack import Pack, PackState
from gateway.packs.playback import Playback
from storage.recording import Recording

PPG, ACC = Channel("ppg", "ppg", 100.0), Channel("acc_x", "acc", 25.0)


def source(arrays, from_ns=None):
    recording = Recording.of_arrays("S", arrays)
    return Playback(recording.batches(), recording.end_ns, from_ns)


async def play(pack, *moments_s):
    batches = []
    for moment_s in moments_s:
        for device in pack.sources:
            await device.prepare(round(moment_s * NS))
        batches.append(pack.take(round(moment_s * NS)))
    return batches


def holed(rate_hz, from_s, to_s):
    values = np.ones(20 * rate_hz)
    values[round(from_s * rate_hz) : round(to_s * rate_hz)] = np.nan
    return values


async def test_a_dropout_of_all_channels_is_one_gap_even_across_a_restart():
    arrays = {PPG: holed(100, 5, 9), ACC: holed(25, 4.6, 10.2)}
    pack = Pack([source(arrays)], PackState("", 0, 1))
    before = await play(pack, 3, 7)
    state = PackState(**json.loads(json.dumps(vars(pack.state))))
    pack = Pack([source(arrays, state.taken_ns)], state)
    whole = Batch.join(before + await play(pack, 9.5, 11, 30))
    (gap,) = whole.events
    assert (gap.time_ns, gap.duration_s, gap.text) == (5 * NS, 4, "missing in the recording")
    assert whole.samples == sum(np.isfinite(values).sum() for values in arrays.values())
    assert (whole.until_ns, pack.finished) == (20 * NS, True)
    assert pack.status().channels["ppg"].measured_rate_hz == 100


async def test_one_lost_sample_and_a_silent_end_are_gaps():
    pack = Pack([source({PPG: holed(100, 1, 1.01), ACC: holed(25, 10, 20)})], PackState("", 0, 1))
    gaps = Batch.join(await play(pack, 30)).events
    assert [(gap.key, gap.time_ns, gap.duration_s) for gap in gaps] == [
        ("ppg", NS, 0.01),
        ("acc_x", 10 * NS, 10),
    ]


async def test_the_first_device_keeps_its_names_even_if_it_starts_later():
    late = source({ACC: holed(25, 0, 10)})
    late.expected = ("acc_x",)
    (batch,) = await play(Pack([late, source({ACC: np.ones(500)})], PackState("", 0, 1)), 5)
    assert [block.channel.name for block in batch.blocks] == ["acc_x_2"]


async def test_two_devices_share_a_pack():
    short, long = {PPG: np.ones(300), ACC: np.ones(75)}, {PPG: np.ones(900), ACC: np.ones(225)}
    pack = Pack([source(short), source(long)], PackState("", 0, 1))
    batches = await play(pack, 2, 5, 20)
    assert [batch.until_ns for batch in batches] == [2 * NS, 5 * NS, 9 * NS]
    counts = {block.channel.name: len(block) for block in Batch.join(batches).blocks}
    assert counts == {"ppg": 300, "acc_x": 75, "ppg_2": 900, "acc_x_2": 225}
