"""True paths of a hybrid kernel, and a grid's residuals along them for ``path_check``.

Paths do not see rare states. So the residual is also found at both ends of each cell that has any mass, which
is where a feature can hide from the nodes.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import sympy as sp

from markovdecon.markov.collocation.panels.collocation import Collocation
from markovdecon.markov.collocation.panels.form import HybridForm
from markovdecon.markov.collocation.panels.gauges import PanelAttempt, Term, rounding_by_cell
from markovdecon.markov.collocation.panels.outcomes import (
    States,
    amount_on_arrays,
    common_chart,
    in_each_phase,
    take_step,
)
from markovdecon.markov.collocation.panels.rows import NoiseRule
from markovdecon.markov.collocation.path_check import FORESEEN_MARGIN, path_check
from markovdecon.markov.monte_carlo.statistical import SEED
from markovdecon.markov.plans import Plan
from markovdecon.markov.stages import FEW_STEPS

# With so many paths, a state that has a twentieth of the mass is all but sure to be checked.
_PATHS, _CHECKED = 128, 256
# Paths are first compared after so many steps, and then after each doubling. The longest take half a second.
_FIRST_STEPS, _MOST_STEPS = 8, 2048


class PathSample(NamedTuple):
    """States of true paths, with the time of each."""

    states: States
    times: np.ndarray

    def at(self, times: range) -> np.ndarray:
        """A mask of the states at some times. For times beyond the walk, its later half stands in."""
        if times.start > self.times.max():
            return 2 * self.times > self.times.max()
        return (times.start <= self.times) & (self.times < min(times.stop, _MOST_STEPS + 1))


def _starts(plan: Plan, kernels: Sequence[HybridForm], rng: np.random.Generator) -> States:
    first, chart = kernels[0], common_chart(kernels)
    if not plan.origin:
        levels, phases = (
            np.full(_PATHS, float(first.levels.centre)),
            rng.integers(len(first.phases), size=_PATHS),
        )
        return States(chart.coordinate_of(first.spaced(_PATHS + 2)[1:-1]), levels, phases)
    weights = np.array(list(plan.origin.values()), dtype=float)
    rows = [(state.reals[0], state.level, first.phases.index(state.phase)) for state in plan.origin]
    memories, levels, phases = np.array(rows, dtype=float)[
        rng.choice(len(rows), _PATHS, p=weights / weights.sum())
    ].T
    return States(chart.coordinate_of(memories), levels, phases.astype(int))


def _look_alike(early: States, late: States) -> bool:
    """Kolmogorov and Smirnov's test, on each coordinate of the paths at two times."""
    for first, second in zip(map(np.sort, early), map(np.sort, late), strict=True):
        both = np.r_[first, second]
        gap = np.abs(np.searchsorted(first, both, "right") - np.searchsorted(second, both, "right")).max()
        if gap > 2.5 * np.sqrt(_PATHS):
            return False
    return True


def true_paths(plan: Plan, kernels: Sequence[HybridForm]) -> PathSample:
    """Walk from the plan's origin to its end, or until the paths have settled."""
    rng, chart, schedule = np.random.default_rng(SEED), common_chart(kernels), plan.schedule(_MOST_STEPS)
    history, next_look = [_starts(plan, kernels, rng)], _FIRST_STEPS
    for time, kernel in enumerate(schedule, 1):
        history.append(take_step(kernels[kernel], chart, history[-1], rng))
        if time == next_look and len(schedule) > FEW_STEPS:
            if _look_alike(history[time // 2], history[time]):
                break
            next_look *= 2
    times, paths = np.arange(_CHECKED) * len(history) // _CHECKED, np.arange(_CHECKED) % _PATHS
    return PathSample(States(*(np.array(part)[times, paths] for part in zip(*history, strict=True))), times)


def _ends_of_cells(attempt: PanelAttempt, negligible: float) -> States:
    """States just inside both ends of the cells whose mass could matter."""
    grid, edges = attempt.grid, attempt.grid.mesh.edges
    masses = np.sum([grid.mesh.masses(term.weights) for term in attempt.terms], axis=0)
    layers, panels = np.nonzero(masses * attempt.height > negligible)
    margin = np.maximum(1e-7 * np.diff(edges), 1e-13 * np.abs(edges[1:]))[panels]
    return grid.states(np.r_[layers, layers], np.r_[edges[panels] + margin, edges[panels + 1] - margin])


def _own_quadrature(grid: Collocation, kernel: int) -> NoiseRule:
    noise = grid.kernels[kernel].noise
    # The grid's rules have even orders, and so no node in common with this one.
    return NoiseRule(noise, noise.cells(grid.floor), max(grid.mesh.order - 1, 11))


def _function_at(grid: Collocation, function: sp.Expr, states: States) -> np.ndarray:
    values, kernel = np.zeros(len(states.levels)), grid.kernels[0]
    for index in np.unique(states.phases):
        formula, here = in_each_phase(function, kernel)[index], states.phases == index
        evaluate = amount_on_arrays(formula, kernel, grid.chart)
        values[here] = evaluate(states.coordinates[here], states.levels[here])
    return values


class _Residuals:
    """The error that residuals show in each panel, at the states of a sample and then at cells' ends."""

    def __init__(self, grid: Collocation, sample: PathSample, ends: States) -> None:
        self._grid, self._walked = grid, len(sample.times)
        self.states = States.joined([sample.states, ends])
        self._interpolation = grid.interpolation(self.states)
        self._panels = grid.mesh.panel_at(self.states.coordinates)
        self._cells = grid.layers_of(self.states), self._panels
        self.unexplained = np.zeros(grid.mesh.panels)

    def weigh(self, term: Term, truth: np.ndarray, chosen: np.ndarray, at_ends: bool) -> None:
        """``truth`` is the term at each state, and ``chosen`` marks those of the sample that count."""
        grid, walked = self._grid, self._walked
        residuals = np.nan_to_num(truth - self._interpolation @ term.values, nan=0, posinf=0, neginf=0)
        foreseen = FORESEEN_MARGIN * term.foreseen + 10 * rounding_by_cell(grid, term.values)
        foreseen, effects = foreseen[self._cells] + 1e-13 * np.abs(truth), np.zeros(len(residuals))
        if at_ends:
            masses = grid.mesh.masses(term.weights)[self._cells]
            effects[walked:] = (masses * np.maximum(np.abs(residuals) - foreseen, 0))[walked:]
        if len(index := np.flatnonzero(chosen)):
            weights = np.full(len(index), abs(term.weights.sum()) / len(index))
            effects[index] = path_check(residuals[index], weights, foreseen[index]).unexplained
        self.unexplained += np.bincount(self._panels, np.nan_to_num(effects), grid.mesh.panels)


def unexplained_by_panel(
    plan: Plan, attempt: PanelAttempt, sample: PathSample, negligible: float
) -> np.ndarray:
    """By panel, the error that the residuals show and the gauges did not."""
    grid, one_step = attempt.grid, attempt.grid.is_partial
    levels = sample.states.levels.clip(grid.window.lower, grid.window.upper)
    sample = PathSample(sample.states._replace(levels=levels), sample.times)
    residuals = _Residuals(grid, sample, _ends_of_cells(attempt, negligible))
    functions, steps = attempt.terms[: len(plan.functions)], attempt.terms[len(plan.functions) :]
    for function, term in zip(plan.functions, functions, strict=True):
        truth = _function_at(grid, function, residuals.states)
        residuals.weigh(term, truth, sample.at(plan.counted), at_ends=False)
    rows = {
        kernel: grid.step_from(kernel, residuals.states, _own_quadrature(grid, kernel)).matrix
        for kernel in {stage.kernel for stage in attempt.stages}
    }
    for stage, term in zip(attempt.stages, steps, strict=True):
        residuals.weigh(term, rows[stage.kernel] @ stage.ahead, sample.at(stage.times), not one_step)
    return residuals.unexplained
