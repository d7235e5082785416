"""Fuzz a Movesense's logs, as files and as downloads, and the days on which they are fetched."""

import argparse
import asyncio
import logging
import random
import struct
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from pathlib import Path

from benchmarks.fuzz.readers import outcome_of
from benchmarks.fuzz.stored import run_seeds
from bus.messages.sbem import Parser, SbemError
from gateway.clocks import host_clock
from gateway.memory.movesense.reading import Reading
from storage.formats import ReadOptions
from tests.support.movesense_day import Day, in_haste
from tests.support.movesense_flash import UTC_US, MovesenseFlash, description, log_of

_TEXTS = [
    "<GRP>{0},{0}", "<GRP>{1},{2},{1}", "<GRP>" + "{1}," * 500, "<GRP>", "<GRP>²,-1,x", "<PTH>[",
    "<PTH>Samples.MeasECG.Samples\n<FRM>utf8", "<PTH>Samples.MeasECG.Timestamp\n<FRM>float32",
    "<PTH>Samples.MeasHR.rrData\n<FRM>bool", "<PTH>Samples.TimeDetailed.utcTime\n<FRM>float64",
    "<PTH>Samples.MeasECGmV.Samples\n<FRM>int32\n<MOD>x*0", "<PTH>\n<FRM>uint32",
    "<PTH>Samples.MeasAcc.ArrayAcc.y\n<FRM>float32\n<MOD>x*999999999e9",
]  # fmt: skip


def damaged(data: bytes, chance: random.Random) -> bytes:
    for _ in range(chance.choice((1, 1, 2, 5, 30))):
        at = chance.randrange(len(data) + 1)
        match chance.randrange(7):
            case 0:
                data = data[:at] + data[at + chance.choice((1, 70, 10**6)) :]
            case 1:
                data = data[:at] + data[chance.randrange(at + 1) :][:20_000]
            case 2:
                data = data[:at] + chance.choice((b"\0", b"\xff")) * 4 + data[at + 4 :]
            case 3 if (at := data.find(b"<", at) - 4) > 0:
                ids = [chance.randrange(240, 262) for _ in range(3)]
                data = (
                    data[:at] + description(ids[0], chance.choice(_TEXTS).format(*ids)) + data[at:]
                )
            case _:
                data = data[:at] + chance.randbytes(1) + data[at + 1 :]
    return data


def _parsed(pieces: list[bytes]) -> list[object]:
    parser, found = Parser(), list[object]()
    try:
        for piece in pieces:
            found += ((layout.fields, payload) for layout, payload in parser.feed(piece))
    except SbemError as error:
        found.append(str(error))
    return found


def check_log(folder: Path, seed: int) -> str:
    """However it is cut into pieces, it gives the same, and as a file samples or a refusal."""
    chance = random.Random(seed)
    data = damaged(log_of(chance.choice((1, 3))), chance)
    cuts = sorted([0, len(data), *chance.choices(range(len(data) + 1), k=20)])
    pieces = [data[first:last] for first, last in pairwise(cuts)]
    assert _parsed(pieces) == _parsed([data])
    reading = Reading([1000 * UTC_US])
    for piece in pieces:
        reading.feed(piece)
    (path := folder / "log.sbem").write_bytes(data)
    outcome = outcome_of(path, ReadOptions())
    assert outcome in ("read", "refused"), outcome
    return outcome


def check_day(folder: Path, seed: int) -> bool:
    """No sample is wrong or comes twice, and no log is lost. Says whether all was filled, which
    it must be unless the device restarted, or its answers were garbled or kept getting lost."""
    chance = random.Random(seed)
    random.seed(seed)

    async def story() -> bool:
        sensor = MovesenseFlash(
            streams=["ecg"] if seed % 3 else ["ecg", "heart_rate", "temperature"]
        )
        sensor.tires, sensor.appends = chance.random() < 0.5, chance.random() < 0.5
        sensor.page = chance.choice((256, 4096, 1 << 20))
        lost_answers, lost_pieces = chance.choice((0, 0.1)), chance.choice((0, 0.01))
        sensor.loses_answer = lambda opcode, count: chance.random() < lost_answers
        sensor.loses_piece = lambda count: chance.random() < lost_pieces
        others = [sensor.hold_log() for _ in range(chance.choice((0, 0, 1, 3, 5)))]
        day = Day(sensor, folder)
        garbles, restarts = chance.random() < 0.2, chance.random() < 0.2
        day.garble = partial(_garbled, chance) if garbles else day.garble
        await day.start()
        await asyncio.sleep(15)
        for _ in range(chance.choice((1, 1, 2, 5))):
            await day.away(chance.uniform(0.1, 8))
            if restarts and chance.random() < 0.7:
                day.drop()
                sensor.restart()
            await asyncio.sleep(chance.choice((3, 8)))
        await asyncio.sleep(8)
        back_ns = host_clock.now_ns()
        day.fetcher.fetch(last=False)
        for _ in range(chance.randrange(4)):
            day.confirms = chance.random() < 0.7
            await asyncio.sleep(chance.uniform(0.3, 5))
            await (day.start() if chance.random() < 0.5 else day.away(chance.uniform(0, 2)))
        day.confirms = True
        await day.fetch()
        await day.end()
        values, left = day.values("ecg"), [log.data for log in sensor.logs.values()]
        assert all(a < b for a, b in pairwise(values)), "samples out of order, or twice"
        for channel in ("beat_interval", "temperature"):
            measured = iter(sensor.measured[channel])
            assert all(value in measured for value in day.values(channel)), channel
        assert not (sensor.faults or day.unconfirmed_erasures or day.packets), sensor.faults
        troubles = " ".join(day.told("skipped", "warning"))
        assert not ("--verbose" in troubles or "keeps dropping" in troubles), troubles
        assert all(log in left + day.saved() for log in others), "another's log is lost"
        whole = day.is_whole("ecg", back_ns - 10**9)
        assert whole or restarts or garbles or "does not answer" in troubles, troubles
        return whole

    return bool(in_haste(story))


def _garbled(chance: random.Random, data: bytes) -> list[bytes]:
    """The radio's checksum keeps a notification's content true, but not its length or count."""
    if data[1] < 32 or chance.random() > 0.05:
        return [data]
    stray = struct.pack("<BBI", chance.randrange(2, 6), data[1], 10**9)[: chance.randrange(2, 6)]
    cut = data[: chance.randrange(2, len(data))]
    return chance.choice([[data, data], [cut], [stray, data]])


def main() -> int:
    parser = argparse.ArgumentParser("python -m benchmarks.fuzz.movesense", description=__doc__)
    parser.add_argument("--seconds", type=float, default=60, help="of processor time for each part")
    parser.add_argument("--seed", type=int, default=1000, help="the first")
    parser.add_argument("--only", choices=("log", "day"))
    arguments = parser.parse_args()
    logging.disable()

    def in_folder(check: Callable[[Path, int], object], seed: int) -> None:
        with tempfile.TemporaryDirectory() as folder:
            check(Path(folder), seed)

    failed = sum(
        run_seeds(part, partial(in_folder, check), arguments.seed, arguments.seconds)
        for part, check in {"log": check_log, "day": check_day}.items()
        if arguments.only in (None, part)
    )
    return int(failed > 0)


if __name__ == "__main__":
    sys.exit(main())
