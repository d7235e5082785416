"""What the usual beat of an ECG looks like, from the peaks that were taken for beats."""

import numpy as np

from nodes.heart.qrs import EVEN_HEIGHT, NOISE_FLOOR, Peaks, Template

_LEVEL_BEATS = 16  # more ride out artifacts; fewer follow a change of posture sooner
_LEVEL_RANK = 0.4  # below the median, since every second beat may be a tall ventricular one
_SHAPE_MEMORY = 0.97  # per beat
# What is learnt takes effect at once if the median height of this many beats leaves these bounds.
_CHANGE_BEATS, _SAME_HEIGHTS = 7, (0.8, 1.35)


class Learner:
    """While beats stay as they were, `usual` changes only at `renew`."""

    def __init__(self) -> None:
        self.usual: Template | None = None
        self._strengths = np.empty(0)  # of the last beats
        self._expected = 1.0  # share of their usual size at which beats are sought
        self._lessons: list[tuple[Peaks, list[int]]] = []  # since the last renewal
        self._heights: list[float] = []  # of their beats

    def learn(self, peaks: Peaks, beats: list[int]) -> None:
        """Take these peaks of one tick for beats."""
        if self._lessons and self._lessons[-1][0] is peaks:
            self._lessons[-1][1].extend(beats)
        else:
            self._lessons.append((peaks, beats.copy()))
        self._heights += [peaks.heights[index] for index in beats]
        settled = self._expected == 1 and len(self._strengths) == _LEVEL_BEATS
        # A beat of about the old size shows that there was only a pause.
        if self._expected < 1 and self._heights[0] * self._expected < 2 * EVEN_HEIGHT:
            self._strengths = self._strengths * self._expected
        self._expected = 1.0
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
        if not self._lessons:
            return
        taught = [
            (peaks.strengths.take(at, axis=0), peaks.shapes.take(at, axis=0), peaks.noise.take(at))
            for peaks, at in self._lessons
        ]
        strengths, shapes, noise = map(np.concatenate, zip(*taught, strict=True))
        doubts = np.array(self._heights) * (1 + (noise / (2 * NOISE_FLOOR)) ** 2)
        shape = (_SHAPE_MEMORY ** np.arange(len(shapes) - 1, -1, -1) / doubts) @ shapes
        if self.usual:
            strengths = np.concatenate((self._strengths, strengths))
            shape += _SHAPE_MEMORY ** len(shapes) * self.usual.shape
        self._strengths = strengths[-_LEVEL_BEATS:]
        levels = np.sort(self._strengths, axis=0)[int(len(self._strengths) * _LEVEL_RANK)]
        self.usual, self._lessons, self._heights = Template(levels, shape), [], []

    def _changed(self) -> bool:
        if len(self._heights) < _CHANGE_BEATS:
            return False
        height = sorted(self._heights[-_CHANGE_BEATS:])[_CHANGE_BEATS // 2]
        return not _SAME_HEIGHTS[0] < height < _SAME_HEIGHTS[1]
