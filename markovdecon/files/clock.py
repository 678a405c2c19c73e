"""A recording's column of times, which shows whether rows are missing."""

import math

import numpy as np

from markovdecon.files.cells import TextRow
from markovdecon.files.spelling import rough_value

# Times are rounded when they are written, so a step may differ from the tick by this share.
_JITTER = 0.02


class Clock:
    """Its ``tick`` is NaN unless the given rows all rise in the ``column``, and most of them evenly."""

    def __init__(self, rows: list[TextRow], column: int) -> None:
        self.column, self.tick = column, math.nan
        times = np.array([self.time_of(row) for row in rows])
        with np.errstate(over="ignore", invalid="ignore"):
            steps = np.diff(times[np.isfinite(times)])
            if len(steps) >= 3 and (steps > 0).all():
                tick = np.sort(steps)[(len(steps) - 1) // 2]
                self.tick = float(tick) if (np.abs(steps - tick) < _JITTER * tick).mean() > 0.6 else math.nan
        self._last_time = math.nan
        self.jump_lines: list[int] = []

    @property
    def runs(self) -> bool:
        return self.tick > 0

    def time_of(self, row: TextRow) -> float:
        return rough_value("".join(row.cells[self.column : self.column + 1]))

    def ticks_once(self, before: TextRow, after: TextRow) -> bool:
        return abs(self.time_of(after) - self.time_of(before) - self.tick) < _JITTER * self.tick

    def follow(self, times: np.ndarray, lines: np.ndarray) -> None:
        """Take the next samples' times, and keep the lines before which a tick is left out."""
        with np.errstate(over="ignore", invalid="ignore"):
            steps = np.diff(times, prepend=self._last_time)
        self.jump_lines += lines[steps > 1.5 * self.tick].tolist()
        self._last_time = times[-1] if len(times) else self._last_time
