"""What the usual beat of an ECG looks like, from the peaks that were taken for beats."""

import numpy as np

from nodes.ecg.candidates import EVEN_HEIGHT, Peaks, Template
from nodes.ecg.envelopes import NOISE_FLOOR
from nodes.kernels import Floats1, Floats2, kernel
from nodes.kernels.arithmetic import add_scaled, scale

_LEVEL_BEATS = 16  # more ride out artifacts; fewer follow a change of posture sooner
_LEVEL_RANK = 0.4  # below the median, since every second beat may be a tall ventricular one
_SHAPE_MEMORY = 0.97  # per beat
# What is learnt takes effect at once if the median height of this many beats leaves these bounds.
_CHANGE_BEATS, _SAME_HEIGHTS = 7, (0.8, 1.35)


class Learner:
    """While beats stay as they were, `usual` changes only at `renew`."""

    def __init__(self) -> None:
        self.usual: Template | None = None
        self._strengths: list[list[float]] = []  # of the last beats
        self._shape = np.empty(0)
        self._expected = 1.0  # share of their usual size at which beats are sought
        self._heights: list[float] = []  # of the beats since the last renewal

    def learn(self, peaks: Peaks, beats: list[int]) -> None:
        """Take these peaks of one tick for beats."""
        settled = self._expected == 1 and len(self._strengths) >= _LEVEL_BEATS
        self._heights += [peaks.heights[index] for index in beats]
        # A beat of about the old size shows that there was only a pause.
        if self._expected < 1 and self._heights[0] * self._expected < 2 * EVEN_HEIGHT:
            self._strengths = (np.array(self._strengths) * self._expected).tolist()
        self._expected = 1.0
        if not self.usual:
            self._shape = np.zeros(peaks.shapes.shape[1])
        strengths, doubts = peaks.strengths.tolist(), np.zeros(len(peaks.heights))
        for index in beats:
            self._strengths.append(strengths[index])
            noise = peaks.noise[index] / (2 * NOISE_FLOOR)
            doubts[index] = peaks.heights[index] * (1 + noise**2)
        _learn_shapes(self._shape, peaks.shapes, doubts)
        if not settled or self._changed():
            self.renew()

    def expect_less(self) -> None:
        """Halve the size of a usual beat."""
        self.renew()
        if self.usual:
            self._expected /= 2
            self.usual = Template(self.usual.levels / 2, self.usual.shape)

    def renew(self) -> None:
        """Let all that has been learnt take effect."""
        if self._heights:
            del self._strengths[:-_LEVEL_BEATS]
            rank = int(len(self._strengths) * _LEVEL_RANK)
            levels = [sorted(band)[rank] for band in zip(*self._strengths, strict=True)]
            self.usual, self._heights = Template(np.array(levels), self._shape.copy()), []

    def _changed(self) -> bool:
        if len(self._heights) < _CHANGE_BEATS:
            return False
        height = sorted(self._heights[-_CHANGE_BEATS:])[_CHANGE_BEATS // 2]
        return not _SAME_HEIGHTS[0] < height < _SAME_HEIGHTS[1]


@kernel
def _learn_shapes(shape: Floats1, shapes: Floats2, doubts: Floats1) -> None:
    """A peak that is no beat has no doubt."""
    for index in range(len(doubts)):
        if doubts[index]:
            scale(shape, _SHAPE_MEMORY)
            add_scaled(shape, 1 / doubts[index], shapes[index])
