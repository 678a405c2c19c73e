"""A small set around a trap's point: after some steps, the reals have a density from all states near it.

With k reals, it is enough that the map from the last k draws of the noise to the reals has an invertible
derivative, at draws where the density is positive (the rank condition of Meyn and Tweedie, Markov Chains and
Stochastic Stability, Chapter 7). One draw cannot do that for two reals, but two draws can.
"""

from dataclasses import dataclass

import numpy as np
from flint import arb, arb_mat

from markovdecon.checks.reals.cases import DRAW, CasedMap, StateBoxes, slopes
from markovdecon.checks.reals.direct import DirectSteps
from markovdecon.checks.reals.noise_bounds import density_on, quantiles
from markovdecon.checks.reals.steering import ControlledStep, NoiseControl, PhaseBox, Trap, walk
from markovdecon.intervals.arrays import Bounds
from markovdecon.intervals.precision import working_precision
from markovdecon.markov.form import DescribedForm
from markovdecon.markov.stepping.coordinates import REALS

# # Random sequences of draws that are tried: one that works is rarely the only one.
_WORDS = 24
# Steps before those whose draws must span the reals, which lead off a point where the slopes are special.
_LEAD = 2
_WORDS, _LEAD = 24, 2


@dataclass(frozen=True)
class SmallSet:
    """From all states near the ``point``, the laws after so many ``steps`` share a part with a density."""

    point: dict[str, float]
    steps: int


def small_set(kernel: DescribedForm, cased: CasedMap, trap: Trap) -> SmallSet | None:
    count, rng = len(cased.reals), np.random.default_rng(0)
    if not any(x.has(DRAW) for move in cased.moves for case in move.on_noise for x in case.reals):
        return None
    # The point is fixed by the trap's steps, so it is in each box that they lead to.
    settling = list(walk(cased, trap.place, [trap.control] * trap.steps * 30))
    phase, (low, high) = [trap.place, *(step.after for step in settling)][:: trap.steps][-1]
    slack = 1e-7 * np.r_[0, 1 + np.abs(high[1:])]
    near = PhaseBox(phase, StateBoxes(*np.clip([low - slack, high + slack], *cased.limits)))
    for _ in range(_WORDS):
        draws = quantiles(cased.noise, rng.uniform(0.02, 0.98, count + _LEAD))
        controls = [NoiseControl(int(rng.integers(2**30)), draw) for draw in draws]
        steps = list(walk(cased, near, controls))
        if len(steps) < len(controls) or not _has_full_rank(cased, steps[_LEAD:]):
            continue
        row = np.r_[phase, (low + high) / 2]
        is_dense = all(density_on(cased.noise, step.boxes.bounds(DRAW)).low > 0 for step in steps)
        if is_dense and _spreads_directly(DirectSteps(kernel), row, controls):
            values = cased.coordinates.values(row[None])[0].tolist()
            return SmallSet(dict(zip(map(str, kernel.space.symbols), values, strict=True)), len(steps))
    return None


def _has_full_rank(cased: CasedMap, steps: list[ControlledStep]) -> bool:
    count = len(steps)

    def balls(bounds: Bounds) -> arb_mat:
        pairs = zip(bounds.low.flat, bounds.high.flat, strict=True)
        return arb_mat(*bounds.low.shape, [arb(low).union(arb(high)) for low, high in pairs])

    with working_precision(64):
        total = arb_mat(count, count)
        for k, (case, boxes, _) in enumerate(steps):
            column = arb_mat([[int(j == k) for j in range(count)]])
            total = balls(slopes(case, cased.symbols[1:], boxes)) * total
            total += balls(slopes(case, [DRAW], boxes)) * column
        return bool(total.det() != 0)


def _spreads_directly(direct: DirectSteps, start: np.ndarray, controls: list[NoiseControl]) -> bool:
    """Whether finite differences in the last draws also span all the reals."""

    def end(nudged: int) -> np.ndarray:
        row = start
        for k, control in enumerate(controls):
            found = list(direct.outcomes(row[None], np.array([control.value + 1e-5 * (k == nudged)])))
            row = found[control.move % len(found)].rows[0, 0]
        return row[REALS:]

    differences = np.array([end(k) - end(-1) for k in range(_LEAD, len(controls))])
    return bool(np.linalg.svd(differences, compute_uv=False).min() > 1e-12)
