"""Rates for a process with one real coordinate that the noise spreads out.

In general the states are cut into cells, and ``overlap`` is given a lower bound on the density after m steps:
that of the last step, carried back through the others by the worst case on each cell.

An autoregression x′ = g(x) + c·noise has a sharper bound. Under one noise, two paths come together by the
factor λ = E sup|g′| a step, and one last step turns their distance δ into a total variation of at most
δ·sup|g′/c| times the total variation of the noise's density.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

import numpy as np
import sympy as sp
from scipy.special import ndtr

from markovdecon.checks.rates.certificate import Decay
from markovdecon.checks.rates.overlap import PowerBounds, decay_from
from markovdecon.checks.reals.cases import DRAW, CasedMap, CasedMove, MoveCase, StateBoxes, slope_on
from markovdecon.checks.reals.cells import CellChain, CellGrid
from markovdecon.checks.reals.growth import growth, linear_drift, unbounded_axes
from markovdecon.checks.reals.noise_bounds import NoisePieces, density_on, mean_size, pieces, variation
from markovdecon.checks.reals.steering import can_steer
from markovdecon.errors import AnalysisError
from markovdecon.intervals.arrays import Bounds, distributed
from markovdecon.markov.stepping.coordinates import LEVEL, PHASE, REALS
from markovdecon.symbolic.slopes import constant_slope

_METHOD = "a geometric drift, and a lower bound on the density after {:,} steps"
# The cells on which laws are compared, and limits that keep one grid to a few seconds.
_TARGETS, _MOST_TRIALS, _MOST_WORK, _MOST_STEPS = 96, 1.2e6, 1.5e9, 400
# The levels beyond those visited, in jumps, the cells of the real, and the pieces of the noise.
_GRIDS = ((6, 56, 72), (7, 24, 48), (30, 24, 48), (4, 8, 24), (120, 8, 24))


def autoregressive_decay(cased: CasedMap) -> Decay | None:
    (low, high), (level, x), chart = cased.limits, cased.symbols, cased.coordinates.charts[0]
    if cased.phases > 1 or low[0] < high[0] or chart.log_odds:
        return None
    centre = np.clip([low[0], 0], low, high)
    everywhere, at_centre = cased.on(cased.limits), cased.on(StateBoxes(centre, centre))
    factor = spread = offset = 0.0
    for move in cased.moves:
        if len(move.on_noise) > 1 or move.probability.has(x):
            return None
        (formula,), chance = move.on_noise[0].reals, float(everywhere.bounds(move.probability).high)
        scale = constant_slope(formula, DRAW)
        if scale is None or scale.has(x) or not (least := float(everywhere.bounds(abs(scale)).low)) > 0:
            return None
        slope = float(slope_on(formula, x, everywhere).size)
        *_, by_noise, fixed = growth(distributed(formula - x), (level, x, DRAW), at_centre)
        factor, spread = factor + chance * slope, spread + chance * slope / least
        offset += chance * (by_noise * mean_size(cased.noise) + fixed)
    factor = max(factor * (1 + 1e-12), 1e-4)
    if not (
        factor < 1 and math.isfinite(offset) and math.isfinite(spread := spread * variation(cased.noise))
    ):
        return None
    # Under π the mean distance from the centre is at most offset/(1 - λ).
    constant = max(2.0, spread / factor * max(1.0, offset / (1 - factor)))
    function = 1 + abs(chart.symbol - sp.Rational(centre[1]))
    return Decay(1 - factor, math.log(constant), function, "coupling two paths through one noise")


def visited_grid(cased: CasedMap, visits: np.ndarray, margin: int, boxes: int) -> CellGrid:
    """Fine cells where some rows of visited states lie, and ever coarser ones beyond."""
    levels, reals = visits[:, LEVEL], visits[:, REALS].clip(-1e12, 1e12)
    origin, (first, last) = int(np.median(levels)), np.quantile(reals, [0.002, 0.998])
    marks = np.quantile(reals, ndtr(np.linspace(-2.8, 2.8, boxes // 2)))
    steps = max(last - first, 1e-3) * 1.6 ** np.arange(-6, 2 + boxes // 12)
    cuts = np.r_[marks, np.linspace(first, last, boxes // 2), first - steps, last + steps, 0]
    radius = int(np.quantile(np.abs(levels - origin), 0.999) + margin * cased.reach)
    return CellGrid.cut(cased, origin, radius, [cuts])


def _densities(
    cased: CasedMap, case: MoveCase, box: StateBoxes, noise: NoisePieces, targets: Bounds
) -> np.ndarray:
    """By box and target interval: below the density that one case gives the real there.

    On a run of pieces of the noise where the case surely applies, the real is Lipschitz in the noise. It then
    takes each value between two that it takes, with a density of the noise's over its slope at least.
    """
    finite = np.isfinite(noise.draws.high - noise.draws.low)
    draws, box = Bounds(*(end[finite] for end in noise.draws)), StateBoxes(*(end[:, None] for end in box))
    boxes, shape = cased.on(box, draws), (len(box.low), len(draws.low))
    slopes = np.broadcast_to(slope_on(case.reals[0], DRAW, boxes).size, shape)
    usable = case.truths(boxes).sure & np.isfinite(slopes)
    runs = np.cumsum(~usable, axis=1) + np.cumsum(np.r_[False, draws.low[1:] != draws.high[:-1]])
    heaviest = (usable * noise.masses[finite]).argmax(axis=1)[:, None]
    usable &= runs == np.take_along_axis(runs, heaviest, axis=1)
    ends = [cased.on(box, Bounds(end, end)).bounds(case.reals[0]) for end in draws]
    bottom = np.min([np.where(usable, end.high, np.inf).min(axis=1) for end in ends], axis=0)
    top = np.max([np.where(usable, end.low, -np.inf).max(axis=1) for end in ends], axis=0)
    heights = np.where(usable, density_on(cased.noise, draws).low / np.maximum(slopes, 1e-100), np.inf)
    low, high = boxes.bounds(case.reals[0])
    found = np.zeros((shape[0], len(targets.low)))
    for k, (first, last) in enumerate(zip(*targets, strict=True)):
        least = np.where((low <= last) & (first <= high), heights, np.inf).min(axis=1)
        found[:, k] = np.where((bottom <= first) & (last <= top), least, 0.0)
    return found


def _last_step(cased: CasedMap, grid: CellGrid, noise: NoisePieces, targets: np.ndarray) -> np.ndarray:
    """By cell and target cell: a multiple of the uniform law on the target that is below the next law."""
    (low, high), count = grid.boxes, len(grid.boxes.low)
    phases, places = np.divmod(targets, count)
    shared = np.zeros((grid.size, len(targets)))

    def add(move: CasedMove, case: MoveCase, level: float) -> None:
        columns = np.flatnonzero((phases == case.phase) & (low[places, 0] == level + int(case.jump)))
        cells = np.flatnonzero((low[:, 0] == level) & (high[:, 0] == level))
        if len(columns) and len(cells):
            box, ends = (
                StateBoxes(low[cells], high[cells]),
                Bounds(low[places[columns], 1], high[places[columns], 1]),
            )
            chances = np.broadcast_to(cased.on(box).bounds(move.probability).low, len(cells)).clip(0)
            masses = chances[:, None] * _densities(cased, case, box, noise, ends) * (ends.high - ends.low)
            shared[np.ix_(move.phase * count + cells, columns)] += masses * (1 - 1e-12)

    for move in cased.moves:
        for case in move.on_noise:
            for level in np.unique(low[places, 0]) - int(case.jump):
                add(move, case, level)
    return shared


class GeometricDrift(NamedTuple):
    """PW ≤ factor·W + excess, where W ≥ 0 is the ``function``."""

    function: sp.Expr
    factor: float
    excess: float


class _Weight(NamedTuple):
    """W, and its least and greatest value on each cell.

    It has a ``base`` if it is a power of the level's distance, and else a ``drift`` unless it is 0.
    """

    formula: sp.Expr
    values: Bounds
    base: float = 0.0
    drift: GeometricDrift | None = None


def _drifting(cased: CasedMap, grid: CellGrid, drift: GeometricDrift) -> _Weight:
    """On a cell where W has no upper bound, its least value and the slope of its drift stand for the rest."""
    coordinates, boxes, count = cased.coordinates, cased.on(grid.boxes), len(grid.boxes.low)
    formulas = (
        coordinates.function(coordinates.space.in_phase(drift.function, x)) for x in coordinates.phases
    )
    ends = zip(*(boxes.bounds(distributed(formula)) for formula in formulas), strict=True)
    least, most = (np.concatenate([np.broadcast_to(x, count) for x in end]).clip(0) for end in ends)
    return _Weight(drift.function, Bounds(least, np.where(np.isinf(most), least, most)), drift=drift)


def _weights(cased: CasedMap, grid: CellGrid, level: sp.Symbol) -> Iterator[_Weight]:
    low, high = grid.all_boxes
    if (low[:, 0] < high[:, 0]).any():
        distances = np.maximum(np.maximum(low[:, 0] - grid.origin, grid.origin - high[:, 0]), 0)
        for base in map(sp.Rational, ("8", "3", "3/2", "9/8")):
            if distances.max() * math.log(base) < 500:
                values = float(base) ** distances
                yield _Weight(base ** abs(level - grid.origin), Bounds(values, values), float(base))
    elif (linear := linear_drift(cased)).axes and linear.slopes == [0]:
        (weight,) = linear.weights
        yield _drifting(
            cased, grid, GeometricDrift(abs(cased.reals[0].symbol), 1 - 1 / weight, linear.excess / weight)
        )
    else:
        yield _Weight(sp.S.Zero, Bounds(*np.zeros((2, grid.size))))


def _stages(
    grid: CellGrid, chain: CellChain, laws: list[np.ndarray], weight: _Weight
) -> Iterator[PowerBounds]:
    """``laws`` has the lower bounds on the laws so far, and is extended as needed."""
    factors, is_tail, due = np.ones(grid.size), np.less(*grid.all_boxes)[:, 0], 1
    for steps in range(1, min(int(_MOST_WORK / chain.work / _TARGETS), _MOST_STEPS) + 2):
        if weight.base:
            factors = chain.most_growth(factors, weight.base)
            if (far := factors[is_tail].max()) > 1e12:
                return
        if steps < due or (weight.base and far >= 1):
            continue
        due = steps + 1 + steps // 12
        while len(laws) < steps:
            laws.append(chain.least_mean(laws[-1]))
        if weight.base:
            yield PowerBounds(steps, laws[steps - 1], weight.values.low, factors * weight.values.low, far)
        elif drift := weight.drift:
            kept, values = drift.factor**steps * (1 + 1e-9), np.concatenate(weight.values)
            means = kept * values + drift.excess / (1 - drift.factor) * (1 + 1e-4)
            yield PowerBounds(steps, np.tile(laws[steps - 1], (2, 1)), values, means, kept)
        else:
            yield PowerBounds.bounded(steps, laws[steps - 1])


def cell_decays(
    cased: CasedMap, level: sp.Symbol, visits: np.ndarray, skipped: int, given: GeometricDrift | None
) -> Iterator[Decay | None]:
    """What each grid gives, after the ``skipped`` ones. The typical states in ``visits`` guide them."""
    # W can hold back the level or an unbounded real, but not both.
    has_linear_drift = np.isfinite(cased.limits)[:, 0].all() and linear_drift(cased).axes
    if unbounded_axes(cased) and not (
        given or has_linear_drift or can_steer(cased, np.array([np.inf]), None)
    ):
        return
    grids = ((visited_grid(cased, visits, margin, boxes), count) for margin, boxes, count in _GRIDS)
    affordable = (x for x in grids if len(x[0].boxes.low) * x[1] * len(cased.moves) <= _MOST_TRIALS)
    for grid, count in islice(affordable, skipped, None):
        decay = None
        with suppress(AnalysisError):
            decay = _on_grid(cased, grid, pieces(cased.noise, count), level, visits, given)
        yield decay


def _on_grid(
    cased: CasedMap,
    grid: CellGrid,
    noise: NoisePieces,
    level: sp.Symbol,
    visits: np.ndarray,
    given: GeometricDrift | None,
) -> Decay | None:
    visited = np.bincount(grid.index(visits[:, PHASE].astype(int), visits[:, LEVEL:]), minlength=grid.size)
    low, high = grid.all_boxes
    visited[(low[:, 0] < high[:, 0]) | np.isinf(high[:, 1] - low[:, 1])] = 0
    targets = np.argsort(-visited, kind="stable")[: min(_TARGETS, np.count_nonzero(visited))]
    if not (laws := [_last_step(cased, grid, noise, targets)])[0].any():
        return None
    chain, best = CellChain(cased, grid, noise), None
    for weight in [_drifting(cased, grid, given)] if given else _weights(cased, grid, level):
        found = decay_from(_stages(grid, chain, laws, weight), weight.formula, _METHOD)
        if best and not (found and found.gap > best.gap):
            break
        best = found
    return best
