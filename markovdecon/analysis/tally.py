"""Counts from a simulation, and the confidence intervals that they give."""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaincinv, ndtri, stdtrit

from markovdecon.compiled.jitting import jit_unless_small
from markovdecon.results.estimate import Estimate

# Fewer frames than this say too little about the variance, and their parts are used instead.
ENOUGH_FRAMES = 30
# The upper bound allows for one more burst than was seen, of at least this many errors.
UNSEEN_BURST = 8
# The batches in a frame. More would say little more about the variance.
MOST_PARTS = 32
# A lower end below this share of the value is the gamma law's way of saying 0.
_NEGLIGIBLE = 1e-3


def parts_of(length: int) -> np.ndarray:
    """The edges that cut a frame into batches, each long against a burst."""
    count = min(max(length // 200, 1), MOST_PARTS)
    return np.array([length * k // count for k in range(count + 1)], dtype=np.int64)


@jit_unless_small(lambda costs, edges: 1e-6 * costs.size)
def _sums(costs: np.ndarray, edges: np.ndarray) -> tuple[float, float, float]:
    total = by_frame = by_part = 0.0
    for frame in costs:
        whole = 0.0
        for part, cost in enumerate(frame):
            whole, by_part = whole + cost, by_part + cost * cost / (edges[part + 1] - edges[part])
        total, by_frame = total + whole, by_frame + whole * whole
    return total, by_frame, by_part


@dataclass(frozen=True)
class Sums:
    """Of a cost: its total, the sum of its squared totals per frame, and the same per part of a frame."""

    total: float = 0.0
    by_frame: float = 0.0
    by_part: float = 0.0

    @classmethod
    def of(cls, costs: np.ndarray, edges: np.ndarray) -> "Sums":
        """From the cost in each part of each frame. A part's square is divided by its length."""
        return cls(*_sums(costs, edges))

    def times(self, factor: float) -> "Sums":
        """The sums of a multiple of the cost."""
        return Sums(self.total * factor, self.by_frame * factor**2, self.by_part * factor**2)

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(self.total + other.total, self.by_frame + other.by_frame, self.by_part + other.by_part)

    def mean(
        self, frames: int, length: int, confidence: float, most: float = 1.0, parts: int | None = None
    ) -> Estimate:
        """The cost per symbol, which is at most ``most``. ``parts`` is for frames not cut by ``parts_of``.

        Errors come in bursts, so the variance is taken from frames or long batches. The interval is a
        gamma one (Fay and Feuer, 1997), which stays honest down to no errors at all.
        """
        size, total, level = frames * length, self.total, (1 + confidence) / 2
        batches = frames if frames >= ENOUGH_FRAMES else frames * (parts or len(parts_of(length)) - 1)
        squares = self.by_frame / length if frames >= ENOUGH_FRAMES else self.by_part
        if batches > 1:
            variance = size * max(squares - total**2 / size, 0) / (batches - 1)
            variance *= (stdtrit(batches - 1, level) / ndtri(level)) ** 2
        else:
            variance = total**2
        if batches < ENOUGH_FRAMES or total < 100 * most:
            variance = max(variance, total * most * (1 - total / (most * size)))
        burst = min(length * most, max(UNSEEN_BURST * most, variance / total if total and batches > 1 else 0))
        lower = _gamma_quantile(total, variance, 1 - level)
        upper = _gamma_quantile(total + burst, variance + burst**2, level)
        if total == most * size:
            lower = max(total - _gamma_quantile(burst, burst**2, level), 0)
        lower = min(lower, total) if lower >= _NEGLIGIBLE * total else 0.0
        return Estimate(total / size, lower / size, min(upper / size, most), "statistical")


def _gamma_quantile(mean: float, variance: float, level: float) -> float:
    if not (mean and variance):
        return mean
    # A shape that underflows has all its quantiles at 0.
    shape = mean**2 / variance
    return float(gammaincinv(shape, level) * variance / mean) if shape else 0.0


@dataclass(frozen=True)
class Tally:
    """What some blocks of frames have given."""

    blocks: int = 0
    frames: int = 0
    errors: Sums = Sums()
    squared_errors: Sums = Sums()

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(
            self.blocks + other.blocks,
            self.frames + other.frames,
            self.errors + other.errors,
            self.squared_errors + other.squared_errors,
        )
