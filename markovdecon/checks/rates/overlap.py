"""A rate from the overlap of the laws after m steps, and a function W ≥ 0 whose mean falls.

Let V = 1 + βW, let μ be any measure, and suppose that for every state x

    ‖Pᵐ(x, ·) - μ‖ + β·PᵐW(x) ≤ θ·V(x).

Then m steps shrink the distance between any two laws by θ, in the total variation norm with the weight V.
This is Hairer and Mattingly's proof of Harris's theorem ("Yet another look at Harris' ergodic theorem for
Markov chains", 2011). If θ < 1 there is one invariant law π, with π(V) ≤ 1/(1 - θ), and the rate is θ^(1/m).
With β = 0 it is Doeblin's bound. The first term is at most 1 + |μ| - 2·overlap, so lower bounds on Pᵐ do.
"""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import sympy as sp
from scipy import sparse

from markovdecon.checks.rates.certificate import Decay

# One product of two such matrices takes a fraction of a second, and some dozens are needed.
MOST_DENSE_STATES = 1600
# Beyond that, the laws are compared on so many states, for a few seconds.
_TARGETS, _MOST_OPERATIONS = 64, 2e9
# The bound that is kept is the first to fall to e⁻²⁸.
_DEPTH = 28


class PowerBounds(NamedTuple):
    """Bounds after so many ``steps``, a row for each of some states or cells.

    The law from there is at least Σ shared[row, j]·νⱼ, for laws νⱼ that share no mass. Where W is
    ``weights[row]``, its mean is at most ``means[row]``. Between rows that bound is linear in W, and beyond
    the last its slope is at most ``far``.
    """

    steps: int
    shared: np.ndarray
    weights: np.ndarray
    means: np.ndarray
    far: float

    @classmethod
    def bounded(cls, steps: int, shared: np.ndarray) -> "PowerBounds":
        """For a process that needs no W."""
        return cls(steps, shared, np.zeros(len(shared)), np.zeros(len(shared)), 0.0)


def _measures(stage: PowerBounds) -> Iterator[np.ndarray]:
    """Candidates for μ: what the rows of least W have in common, for ever more of them."""
    order = np.argsort(stage.weights, kind="stable")
    ends = np.unique(
        np.ceil(len(order) * np.array([1e-9, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 3 / 4, 1])).astype(int)
    )
    common = np.ones(stage.shared.shape[1])
    for rows in np.split(order, ends[:-1]):
        common = np.minimum(common, stage.shared[rows].min(axis=0))
        yield common


def _gaps(stage: PowerBounds, factors: np.ndarray) -> np.ndarray:
    """1 - θ for each β, formed so that a tiny one is not lost."""
    weights, means = (np.outer(factors, x) for x in (stage.weights, stage.means))
    best = np.full(len(factors), -np.inf)
    for measure in _measures(stage):
        agreement = 2 * np.minimum(stage.shared, measure).sum(axis=1) - measure.sum() * (1 + 1e-12)
        gaps = (agreement + weights * (1 - 1e-12) - means) / (1 + weights)
        best = np.fmax(best, gaps.min(axis=1))
    return np.minimum(best, 1 - max(stage.far, 1e-12))


def decay_from(stages: Iterable[PowerBounds], weight: sp.Expr, method: str) -> Decay | None:
    """The best bound that the stages give. They come in rising order, and ``weight`` is W."""
    steps, thetas, best, least_time, best_steps = [0], [], None, math.inf, math.inf
    for stage in stages:
        if len(steps) == 1:
            top = math.log2(max(stage.weights.max(), 1.0))
            exponents = np.unique(np.linspace(-6, top + 2, 64).round()) if weight != 0 else np.array([np.inf])
            thetas.append(np.ones(len(exponents)))
        gaps = _gaps(stage, 2.0**-exponents)
        steps.append(stage.steps)
        for k in np.flatnonzero(gaps > 1e-290):
            log_rate = math.log1p(-gaps[k]) / stage.steps
            # Between stages the distance cannot grow, since P never increases the unweighted norm.
            log_constant = (
                np.log([theta[k] for theta in thetas]) - log_rate * (np.array(steps[1:]) - 1)
            ).max()
            log_constant += math.log(1 + 1 / gaps[k] if weight != 0 else 2)
            if (time := (log_constant + _DEPTH) / -log_rate) < least_time:
                function = 1 + weight / sp.Integer(2) ** int(exponents[k]) if weight != 0 else sp.S.One
                best = Decay(-math.expm1(log_rate), float(log_constant), function, method.format(stage.steps))
                least_time, best_steps = time, stage.steps
        thetas.append(np.minimum(thetas[-1], 1 - gaps + 1e-15))
        if thetas[-1].min() < 1e-10 or stage.steps > 2 * best_steps + 8:
            break
    return best


def powers(least: sparse.csr_array) -> Iterator[tuple[int, np.ndarray]]:
    """Lower bounds on ever higher powers of a matrix ≥ 0: on all its columns, or else on a few heavy ones."""
    size = least.shape[0]

    def product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        # Nothing is subtracted, so the relative error is at most that of a sum. Tiny entries only cost time.
        result = (left @ right) * (1 - (size + 2) * 2.0**-52)
        return np.where(result > 1e-150, result, 0.0)

    if size > MOST_DENSE_STATES:
        law = np.ones(size)
        for _ in range(300):
            law = (law + law @ least) / 2
        power, due = least[:, np.argsort(-law, kind="stable")[:_TARGETS]].toarray(), 1
        for steps in range(1, int(_MOST_OPERATIONS / _TARGETS / (least.nnz + 4 * size)) + 2):
            if steps == due:
                yield steps, power
                due += 1 + steps // 4
            power = product(least, power)
        return
    per_octave = 8 if size <= 250 else 2 if size <= 800 else 1
    power = leap = least.toarray()
    steps = stride = 1
    while steps * size < 2**50 and power.sum(axis=1).max() > 1e-3:
        yield steps, power
        steps, power = steps + stride, product(power, leap)
        if steps == 2 * per_octave * stride:
            stride, leap = 2 * stride, power if per_octave == 1 else product(leap, leap)
