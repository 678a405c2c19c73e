"""What the frames had counted when a simulation stopped in the middle of them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from markovdecon.analysis.tally import MOST_PARTS, Sums, Tally

# When a frame has this many marks, every other one is dropped. So at most 1 part in 500 goes unreported.
_MOST_MARKS = 1024


@dataclass
class RunningCounts:
    """For evenly spaced numbers of symbols, the errors and the squared error in the frame up to there."""

    marks: dict[int, tuple[float, float]] = field(default_factory=dict)
    _stretches: int = 0
    _stride: int = 1

    def note(self, symbols: int, errors: float, squared_error: float) -> None:
        """Call this after each stretch of the frame."""
        self._stretches += 1
        if symbols and self._stretches % self._stride == 0:
            self.marks[symbols] = errors, squared_error
        if len(self.marks) == _MOST_MARKS:
            self.marks, self._stride = dict(list(self.marks.items())[1::2]), 2 * self._stride


class CutFrames(NamedTuple):
    """The tally of frames that were cut to one ``length``, and counted in so many ``parts`` each."""

    tally: Tally
    length: int
    parts: int


def cut_to_one_length(frames: Sequence[RunningCounts]) -> CutFrames | None:
    """As many symbols as frames of one length can report, or None if none have been counted."""
    ahead_first = sorted((frame.marks for frame in frames if frame.marks), key=max, reverse=True)
    choices = [
        (ahead_first[:count], ends)
        for count in range(1, len(ahead_first) + 1)
        if (ends := sorted(set(ahead_first[0]).intersection(*ahead_first[1:count])))
    ]
    if not choices:
        return None
    chosen, ends = max(choices, key=lambda choice: len(choice[0]) * choice[1][-1])
    parts = min(len(ends), MOST_PARTS)
    ends = [ends[len(ends) * part // parts - 1] for part in range(1, parts + 1)]
    costs = np.diff([[marks[end] for end in ends] for marks in chosen], axis=1, prepend=0)
    errors, squares = (Sums.of(costs[..., kind].copy(), np.array([0, *ends])) for kind in range(2))
    return CutFrames(Tally(0, len(chosen), errors, squares), ends[-1], parts)
