"""The profiles that take `stored = true`, and what each gives back."""

from typing import NamedTuple

from gateway.memory.memory import Memory
from gateway.memory.movesense.flash import MovesenseMemory
from gateway.memory.open_pack import OpenPackMemory
from gateway.memory.polar.h10 import H10Memory


class Kind(NamedTuple):
    memory: type[Memory]
    runs: bool  # samples with the device's time, through `give_runs`
    beats: bool  # beat intervals without one, through `give_beats`


MEMORIES = {
    "movesense": Kind(MovesenseMemory, runs=True, beats=True),
    "open-pack": Kind(OpenPackMemory, runs=True, beats=False),
    "polar-h10": Kind(H10Memory, runs=False, beats=True),
}
