"""Bounds on a noise: the masses of its pieces, the height of its density, and its mean size."""

from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import sympy as sp
from flint import arb
from scipy.special import ndtr
from sympy.core.relational import Relational

from markovdecon.checks.reals.cases import spelled_out
from markovdecon.intervals.arrays import Bounds, OnBoxes, constant_bounds
from markovdecon.intervals.balls import ball_function, float_above, float_below
from markovdecon.intervals.precision import working_precision
from markovdecon.intervals.ranges import EVERYTHING, Bound, Ranges
from markovdecon.markov.description.noise import Noise
from markovdecon.markov.on_spans import shown_on
from markovdecon.markov.spans import PROOF_BITS, Tail
from markovdecon.symbolic.functions import Shape, is_defined, shape_in
from markovdecon.symbolic.regions import partition
from markovdecon.symbolic.unknowns import at_typical_values


class NoisePieces(NamedTuple):
    """Intervals in rising order, outside which the noise never falls, and a number below each one's mass."""

    draws: Bounds
    masses: np.ndarray


def typical_noise(noise: Noise) -> Noise:
    """The noise with a number for each parameter of which only a range is known."""
    tail = None if noise.tail is None else at_typical_values(noise.tail)
    return Noise(noise.symbol, at_typical_values(noise.density), tail)


def quantiles(noise: Noise, shares: object) -> np.ndarray:
    """Roughly the quantiles: good for a choice, never for a bound."""
    return typical_noise(noise).quantiles()(np.asarray(shares, dtype=float))


@lru_cache(maxsize=64)
def pieces(noise: Noise, count: int) -> NoisePieces:
    """About so many pieces. For Gaussian noise most are of one length."""
    marks = np.unique(quantiles(noise, ndtr(np.linspace(-5.5, 5.5, count - 1))))
    slack = 1e-6 * (marks[-1] - marks[0])
    # Beyond the ends of a bounded noise, the mass is then exactly 0.
    edges = np.r_[marks[0] - slack, marks[1:-1], marks[-1] + slack]
    with working_precision(PROOF_BITS):
        tail = ball_function(noise.above(noise.symbol), (noise.symbol,))
        masses = [a - b for a, b in pairwise([arb(1), *(tail((arb(x),)) for x in edges), arb(0)])]
        kept = np.array([not mass.is_zero() for mass in masses])
        least = np.array([max(float_below(mass), 0.0) for mass in masses])
    return NoisePieces(Bounds(np.r_[-np.inf, edges][kept], np.r_[edges, np.inf][kept]), least[kept])


def _forms(density: sp.Expr) -> list[sp.Expr]:
    """Equal formulas. In the second, a ratio of exponentials is no longer ∞/∞ far out."""
    is_ratio = density.has(sp.exp) and not density.has(sp.Piecewise)
    return [density, sp.Pow(sp.expand(1 / density), -1, evaluate=False)] if is_ratio else [density]


def density_on(noise: Noise, draws: Bounds) -> Bounds:
    """Bounds on the density."""
    found = [OnBoxes({noise.symbol: draws}).bounds(form) for form in _forms(noise.density)]
    low, high = (np.array(np.broadcast_arrays(*ends, draws.low)[:-1]) for ends in zip(*found, strict=True))
    return Bounds(np.maximum(low.max(axis=0), 0.0), high.min(axis=0))


def far_bounds(formula: sp.Expr, noise: Noise, tail: Tail) -> list[Bound]:
    """Pairs (c, k) for which a formula in the noise is at most c·nᵏ on a tail."""
    return [tail.arithmetic().function(x, (noise.symbol,))((tail.range(),)).high for x in _forms(formula)]


@lru_cache(maxsize=64)
def ladder(noise: Noise) -> tuple[Bounds, int]:
    """Short intervals that cover the line from -n to n, and that n, beyond which the noise seldom is."""
    marks = quantiles(noise, ndtr(np.linspace(-6, 6, 2001)))
    end = int(4 * np.abs(marks).max()) + 2
    edges = np.unique(np.r_[marks, np.linspace(-end, end, 257)])
    return Bounds(edges[:-1], edges[1:]), end


@lru_cache(maxsize=64)
def has_bounded_density(noise: Noise) -> bool:
    draws, end = ladder(noise)
    with working_precision(PROOF_BITS):
        far = (far_bounds(noise.density, noise, Tail(side, end)) for side in (-1, 1))
        is_low = all(any(c.is_finite() and k <= 0 for c, k in bounds) for bounds in far)
    return is_low and bool(np.isfinite(density_on(noise, draws).high).all())


def far_integral(formula: sp.Expr, noise: Noise, end: int, power: int) -> float:
    """A number above the integral of |x|^power times a formula in the noise, over |x| > end."""

    def beyond(c: arb, k: float) -> float:
        if c <= 0:
            return 0.0
        return float_above(c * arb(end) ** (k + power + 1) / -(k + power + 1)) if k + power < -1 else np.inf

    with working_precision(PROOF_BITS):
        return sum(min(beyond(*x) for x in far_bounds(formula, noise, Tail(side, end))) for side in (-1, 1))


@lru_cache(maxsize=64)
def mean_size(noise: Noise) -> float:
    """A number above the mean of the noise's absolute value. It may be infinite."""
    draws, end = ladder(noise)
    near = density_on(noise, draws).high * (draws.high - draws.low) @ draws.size
    return float(min(near, end) + far_integral(noise.density, noise, end, 1)) * (1 + 1e-9)


@lru_cache(maxsize=256)
def outer_moment(noise: Noise, low: float, high: float, power: int) -> float:
    """A number above the mean of |noise|^power between two ends. It may be infinite."""
    draws, end = ladder(noise)
    draws = Bounds(*(x[(draws.high > low) & (draws.low < high)] for x in draws))
    near = density_on(noise, draws).high * (draws.high - draws.low) @ draws.size**power
    return float(near + far_integral(noise.density, noise, end, power)) * (1 + 1e-9)


@lru_cache(maxsize=64)
def variation(noise: Noise) -> float:
    """A number above the total variation of the density. It may be infinite."""
    (draws, end), x = ladder(noise), noise.symbol
    is_defined_throughout = is_defined(noise.density, shown_on(x, EVERYTHING, Ranges()))
    if shape_in(noise.density, [x]) > Shape.STEPPED or not (
        is_defined_throughout and has_bounded_density(noise)
    ):
        return np.inf
    steepness = sp.Abs(spelled_out(noise.density).diff(x), evaluate=False)
    near = OnBoxes({x: draws}).bounds(steepness).high * (draws.high - draws.low)
    # The density may jump only where one of its conditions changes.
    switches = spelled_out(noise.density).atoms(Relational)
    regions = partition(tuple(switches), x) if switches else ()
    ends = [constant_bounds(region.upper) for region in regions if region.upper != sp.oo]
    jumps = sum(float(density_on(noise, Bounds.of(low - 1e-9, high + 1e-9)).high) for low, high in ends)
    if not all(region.is_exact and not region.guards for region in regions):
        return np.inf
    return float(near.sum() + jumps + far_integral(steepness, noise, end, 0)) * (1 + 1e-9)
