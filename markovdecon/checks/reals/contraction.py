"""The hypotheses under which two paths that start near each other stay together.

Give both the same move and the same noise. If every case shrinks their distance by a factor below 1, and the
probability that they take different cases is at most a multiple of that distance, then those probabilities
have a finite sum. Paths that start near enough therefore never part, with probability 1/2 at least. The idea
is that of Doeblin and Fortet's chains with complete connections; docs/rates.md has the rest of the proof.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import sympy as sp
from sympy.core.relational import Relational

from markovdecon.checks.reals.cases import CasedMap, slope_on, slopes, spelled_out
from markovdecon.checks.reals.direct import DirectSteps
from markovdecon.checks.reals.growth import contracting_weights
from markovdecon.checks.reals.noise_bounds import has_bounded_density
from markovdecon.errors import AnalysisError
from markovdecon.intervals.arrays import distributed
from markovdecon.markov.form import DescribedForm
from markovdecon.markov.stepping.coordinates import REALS
from markovdecon.symbolic.functions import STAIRS, Shape, shape_in
from markovdecon.symbolic.regions import partition


@dataclass(frozen=True)
class Contraction:
    """Each case of each move shrinks the distance Σ weights·|x - y| between reals by the ``factor``."""

    factor: float
    weights: tuple[float, ...]


def contraction(kernel: DescribedForm, cased: CasedMap) -> Contraction | str:
    """The hypotheses, proved, or else the one that was not."""
    if any(chart.log_odds for chart in cased.coordinates.charts):
        return "the moves were not shown to contract"
    everywhere, moves = cased.on(cased.limits), kernel.description.substituted().moves
    cases = (case for move in cased.moves for case in move.on_noise)
    stretch = np.max([slopes(case, cased.symbols[1:], everywhere).size for case in cases], axis=0)
    if (weights := contracting_weights(stretch)) is None:
        return "the moves were not shown to contract"
    for move in moves:
        chances = (kernel.space.in_phase(x, move.phase) for x in (move.probability, move.shift))
        if not all(_is_lipschitz(formula, cased) for formula in chances):
            return "a move's probability or shift was not shown to be Lipschitz in the reals"
        outcomes = [kernel.space.in_phase(sp.S(x), move.phase) for x in move.outcomes]
        if lack := abrupt_condition(outcomes, kernel.space.in_phase(move.shift, move.phase), cased):
            return lack
    found = Contraction(
        float((weights @ stretch / weights).max() * (1 + 1e-14)), tuple(weights / weights.min())
    )
    _try_directly(kernel, found)
    return found


def abrupt_condition(formulas: Iterable[sp.Expr], shift: sp.Expr, cased: CasedMap) -> str | None:
    """None if, under one draw of the noise, near states seldom differ on any condition of the formulas.

    They can differ only if the draw falls between their two values of some threshold. That is as unlikely as
    the states are near, if the thresholds are Lipschitz and the density is bounded.
    """
    reals, signal = [real.symbol for real in cased.reals], cased.noise.symbol
    whole = sp.Tuple(*map(spelled_out, formulas))
    for node in sorted(whole.atoms(Relational, *STAIRS), key=sp.default_sort_key):
        if not (node.has(*reals) or (node.has(signal) and shift.has(*reals))):
            continue
        if not isinstance(node, Relational) or not node.has(signal):
            return f"the noise does not smooth the switch at {node}"
        regions = partition((node,), signal)
        ends = {end for region in regions for end in (region.lower, region.upper)} - {sp.oo, -sp.oo}
        if not all(
            region.is_exact and not sp.Tuple(*region.guards).has(*reals) for region in regions
        ) or not all(_is_lipschitz(end - shift, cased) for end in ends):
            return f"the thresholds of {node} were not shown to be Lipschitz in the reals"
        if not has_bounded_density(cased.noise):
            return "the noise's density was not shown to be bounded"
    return None


def _is_lipschitz(formula: sp.Expr, cased: CasedMap) -> bool:
    if shape_in(formula, [real.symbol for real in cased.reals]) > Shape.KINKED:
        return False
    carried, everywhere = distributed(cased.coordinates.function(formula)), cased.on(cased.limits)
    return all(np.isfinite(slope_on(carried, x, everywhere).size) for x in cased.symbols[1:])


def _try_directly(kernel: DescribedForm, found: Contraction) -> None:
    """Move pairs of near states, from the ends inward. All but a few draws must bring them nearer."""
    direct, rng, gap = DirectSteps(kernel), np.random.default_rng(0), 1e-5
    low, high = direct.coordinates.limits.clip(-40, 40)
    rows = low + (high - low) * rng.choice([0, 1, *rng.random(10)], (300, len(low)))
    rows[:, :REALS] = rows[:, :REALS].round()
    rows = rows.clip(*direct.coordinates.limits)
    others = rows.copy()
    others[:, REALS:] += gap * rng.choice([-1, 1], others[:, REALS:].shape)
    others, draws = others.clip(*direct.coordinates.limits), direct.draws(64)
    for first, second in zip(direct.outcomes(rows, draws), direct.outcomes(others, draws), strict=True):
        before = np.abs(rows - others)[first.sources, REALS:] @ found.weights
        after = np.abs(first.rows - second.rows)[..., REALS:] @ found.weights
        apart = after > found.factor * before[:, None] + 1e-4 * gap * sum(found.weights)
        if (failed := (apart.mean(axis=1) > 0.2) & (first.chances > 0)).any():
            place = direct.coordinates.describe(rows[first.sources][failed][0])
            raise AnalysisError(f"a direct test of the contraction failed at {place}")
