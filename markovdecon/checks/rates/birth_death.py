"""A sharp rate for a chain that steps only to its neighbours.

Such a chain is reversible, so ‖Pⁿ(z, ·) - π‖ ≤ ρⁿ/√π(z) if its spectrum, but for the eigenvalue 1, lies in
[-ρ, ρ]. Each end of the spectrum is bounded by a positive function (Schur's test).

- If PV ≤ ρV away from one state z, then ρ bounds the chain that is stopped at z. Stopping at one state
  removes one dimension, so ρ bounds all that lies below the top eigenvalue. With z a median, 1 - ρ can be
  taken to be half the gap at least.
- Changing the sign on every other state turns -P into P with its diagonal negated, which bounds the bottom.

With V(z) = 1, V(x) also bounds the mean of ρ^-τ, where τ is the time from x to z. That carries the bound from
z to x. Both functions are built from the ends inward, as ratios 1 + s of neighbours, rounded upward.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
import sympy as sp

from markovdecon.checks.rates.certificate import Decay, decimal_above
from markovdecon.intervals.arrays import Bounds

# Ratios of neighbours less 1, from the least that a float holds, in steps of 9 %.
_SLOPES = (2.0 ** np.arange(-56, 14, 1 / 8)).tolist()
# Backing off from the best gap keeps the constant moderate.
_KEPT = 0.95
_METHOD = "the spectrum of a birth–death chain"


class Site(NamedTuple):
    """Bounds on one state's probabilities of a step outward and of one inward, and below that of staying."""

    least_out: float
    most_out: float
    least_in: float
    most_in: float
    stay: float


class BirthDeath(NamedTuple):
    """The probabilities on the levels from ``first`` on. Beyond each end, some sites repeat for ever.

    Those are listed from the outside in, and there are none where the levels end.
    """

    first: int
    down: Bounds
    up: Bounds
    stay: np.ndarray
    below: tuple[Site, ...] = ()
    above: tuple[Site, ...] = ()


def _slopes(slope: float, sites: Iterable[Site], gap: float, flipped: bool) -> Iterator[float]:
    """Site by site, the least s towards the next one inward for which out·s′ + gap ≤ in·s/(1 + s).

    For the bottom of the spectrum, twice the probability of staying is added on the right.
    """
    for least_out, most_out, least_in, most_in, stay in sites:
        push, relief = slope * (most_out if slope > 0 else least_out), 2 * stay * flipped
        need = push + gap - relief + 1e-15 * (abs(push) + gap + relief)
        if not least_in > 0 or (share := need / (least_in if need > 0 else most_in)) >= 1 - 1e-12:
            return
        share = max(share + 1e-15 * abs(share), -1e6)
        slope = share / (1 - share)
        slope += 1e-15 * abs(slope)
        yield slope


def tail_slopes(sites: tuple[Site, ...], gap: float) -> list[float] | None:
    """The least slopes tried that can repeat for ever. The first leads from the window into the tail."""
    for slope in _SLOPES if sites else ():
        found = list(_slopes(slope, sites, gap, False))
        if len(found) == len(sites) and found[-1] <= slope:
            return [slope, *found]
    return None if sites else [0.0]


def greatest(holds: Callable[[float], bool]) -> float:
    """Within 1 % of the greatest number up to 1 for which something holds, or 0."""
    low, high = -960.0, 0.0
    if not holds(2.0**low):
        return 0.0
    while high - low > 0.01:
        middle = (low + high) / 2
        low, high = (middle, high) if holds(2.0**middle) else (low, middle)
    return 2.0**low


class _Sides:
    def __init__(self, line: BirthDeath) -> None:
        self.line, down, up = line, line.down, line.up
        self._from_below = [Site(*row) for row in np.c_[*down, *up, line.stay].tolist()][:-1]
        self._from_above = [Site(*row) for row in np.c_[*up, *down, line.stay].tolist()][:0:-1]

    def slopes(self, gap: float, flipped: bool) -> tuple[np.ndarray, np.ndarray]:
        """From each state to the one below it, and to the one above. NaN where there is no such function."""
        found = np.full((2, len(self.line.stay)), np.nan)
        sides = (self.line.below, self._from_below), (self.line.above, self._from_above)
        for row, (repeated, sites) in zip(found, sides, strict=True):
            if start := tail_slopes(repeated, gap):
                values = [start[0], *_slopes(start[0], sites, gap, flipped)]
                row[: len(values)] = values
        return found[0], found[1, ::-1]

    def pushes(self, gap: float, flipped: bool) -> np.ndarray:
        """Above PV/V - 1 at each state, were the two sides to meet there."""
        sides = zip(self.slopes(gap, flipped), (self.line.down, self.line.up), strict=True)
        terms = np.array([np.maximum(slope * low, slope * high) for slope, (low, high) in sides])
        return np.nan_to_num(terms.sum(axis=0) + 1e-15 * np.abs(terms).sum(axis=0), nan=np.inf)

    def holds(self, gap: float) -> bool:
        if not np.isfinite(self.pushes(gap, False)).any():
            return False
        return bool((self.pushes(gap, True) <= 2 * self.line.stay * (1 - 1e-15) - gap * (1 + 1e-15)).any())


def birth_death_decay(line: BirthDeath, level: sp.Symbol) -> Decay | None:
    sides = _Sides(line)
    if not (gap := greatest(sides.holds) * _KEPT) or not sides.holds(gap):
        return None
    pushes = sides.pushes(gap, False)
    centre = int(pushes.argmin())
    below, above = (np.log1p(slopes) for slopes in sides.slopes(gap, False))
    steepest = max(max(tail_slopes(sites, gap) or [0.0]) for sites in (line.below, line.above))
    growth = decimal_above(math.log1p(steepest)) if steepest else sp.S.Zero
    # The V that is given out is simpler than this one, and the constant makes up for that.
    outward = below[centre:0:-1], above[centre:-1]
    excess = max(np.cumsum(logs * (1 + 1e-9) - float(growth)).max(initial=0.0) for logs in outward)
    # 1/π(z) is the mean time to return to z, and from x it takes at most (V(x) - 1)/gap to get there.
    at_centre = max(math.log1p(pushes[centre] / gap) / 2, math.log(2))
    return Decay(gap, at_centre + excess, sp.exp(growth * abs(level - (line.first + centre))), _METHOD)
