"""A grid's answer, checked along true paths.

The check uses neither the nodes nor the matrix. If v is the grid's cost to come, the grid's error is exactly
the mean of the residual f + Pv' - v along true paths, and Pv' is found there by a randomised quadrature that
has no bias. A path cannot see rare states, so the bar also holds what the refinement's gauges say.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np

from markovdecon import progress
from markovdecon.errors import AccuracyError
from markovdecon.markov.collocation.boxes import sweeps
from markovdecon.markov.collocation.boxes.grid import BoxGrid
from markovdecon.markov.collocation.boxes.polishing import Polished, polished
from markovdecon.markov.collocation.boxes.refinement import AIMS, Aim, Attempt, Question, attempt, refined
from markovdecon.markov.monte_carlo.extremes import hidden_height
from markovdecon.markov.monte_carlo.mixing import PATHS, repeated
from markovdecon.markov.monte_carlo.statistical import SEED, interval
from markovdecon.markov.stepping.landings import Quadrature, quadrature
from markovdecon.markov.stepping.operator import excess_ahead
from markovdecon.markov.stepping.paths import states_at
from markovdecon.markov.stepping.steps import UndefinedStep
from markovdecon.results.estimate import Estimate, around

_MOST_CHECKED_TIMES = 400


def _exacting_rule(question: Question, grid: BoxGrid, kernel: int) -> Quadrature:
    """A rule of twice the grid's order, since its randomness is the error of interpolation."""
    noise, floor = question.steps.noises[kernel], grid.resolution.floor / 100
    return quadrature(
        noise, (grid.order + 1) | 1, 2 * grid.order + 1, floor, 1e-13 if grid.axes < 2 else 1e-10
    )


def _states_to_check(
    question: Question, word: np.ndarray, places: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """About ``count`` states, by path, turn of the word and place in it. The turns are some way apart."""
    starts = question.starts(max(count // len(places), PATHS), rng)
    turns = max(count // len(places) // len(starts), 1)
    times = (len(repeated(word, 7)) * np.arange(turns)[:, None] + places).ravel()
    return states_at(question.steps, starts, word, times, rng).states.reshape(
        len(starts), turns, len(places), -1
    )


def residual_along_paths(question: Question, found: Attempt, checked: int) -> Estimate:
    """The grid's error, as the mean of its residual along independent true paths."""
    grid, word, rng = found.grid, found.sweep.word, np.random.default_rng(SEED + 1)
    places = np.sort(rng.permutation(len(word))[:_MOST_CHECKED_TIMES])
    states = _states_to_check(question, word, places, checked, rng)
    totals, after = np.zeros(len(states)), found.sweep.final
    for time in range(len(word) - 1, -1, -1):
        kernel = int(word[time])
        before = grid.values(kernel) + grid.matrices[kernel] @ after
        if time in places:
            here = states[:, :, np.searchsorted(places, time)].reshape(-1, states.shape[-1])
            at_origin = time == 0 and not question.settled
            offsets = grid.at_origin(before, here) if at_origin else grid.potential(before).at(here)
            rule = _exacting_rule(question, grid, kernel)
            residuals = excess_ahead(question.steps, grid.potential(after), rule, kernel, here, offsets, rng)
            totals += residuals.reshape(len(states), -1).mean(axis=1) / len(places)
        # A constant changes no residual, but would cost digits.
        after = before - found.sweep.value
    return interval(totals)


def _polished_residual(question: Question, grid: BoxGrid, found: Polished, checked: int) -> Estimate:
    rng, rule = np.random.default_rng(SEED + 1), _exacting_rule(question, grid, 0)
    states = _states_to_check(question, question.word, np.zeros(1, dtype=np.int64), checked, rng)
    here = states.reshape(-1, states.shape[-1])
    offsets = found.potential.at(here) + found.value
    residuals = excess_ahead(question.steps, found.potential, rule, 0, here, offsets, rng)
    return interval(residuals.reshape(len(states), -1).mean(axis=1))


def _checked(
    value: float, radius: float, error_from: Callable[[int], Estimate], aim: Aim, scale: float
) -> Estimate:
    """What the check finds is added to the bar. If that is far outside it, the grid has failed."""
    for count in progress.track((aim.checked // 4, aim.checked), "checking along paths"):
        error = error_from(count)
        if max(-error.lower, error.upper) < max(radius, aim.tolerance * scale):
            break
    shown = max(error.lower, -error.upper)
    if shown > max(radius, 10 * aim.tolerance * scale):
        raise AccuracyError(f"the grid gives {value:.9g}, but true paths show an error of {error}")
    return around(value, radius + max(-error.lower, error.upper) + 2 * max(shown, 0))


def grid_mean(question: Question) -> Estimate:
    """The answer with a ``numerical`` bar. Raises AccuracyError if no grid passes the check."""
    steps, aim = question.steps, AIMS[len(question.steps.coordinates.charts)]
    coarse = refined(question, aim)
    fine = attempt(question, coarse.grid.resolution, aim.final_order)
    seen = max(np.abs(rows.costs).max() for rows in fine.grid.rows)
    if steps.cost_range is None and hidden_height(steps, question.visited, fine.grid.nodes, seen):
        raise AccuracyError("the function has a peak or a pole that the grid may have missed")
    dropped = 10 * fine.grid.resolution.floor * fine.height + 10 * sum(fine.strays.values())
    inexact = dropped + 2 * fine.sweep.unconverged + 1e-12 * fine.scale
    unresolved = abs(fine.sweep.value - coarse.sweep.value) + 2 * fine.roughness.sum()
    if not unresolved + inexact < 1e-2 * fine.scale + 1e-250:
        raise AccuracyError(f"refinement reached only {fine.sweep.value:.3g} ± {unresolved + inexact:.1g}")
    allowed = aim.tolerance * fine.scale
    if question.settled and len(question.word) == 1 and unresolved > max(2 * allowed, inexact):
        with suppress(UndefinedStep):
            better = polished(steps, coarse, fine, allowed)
            error_from = partial(_polished_residual, question, fine.grid, better)
            return _checked(better.value, better.radius + inexact, error_from, aim, fine.scale)
    error_from = partial(residual_along_paths, question, fine)
    return _checked(fine.sweep.value, unresolved + inexact, error_from, aim, fine.scale)


def grid_step_costs(question: Question) -> np.ndarray:
    """The mean cost of each step along the word. These are for plots, and have no bars."""
    grid = refined(question, AIMS[len(question.steps.coordinates.charts)]).grid
    return sweeps.costs_along(grid, question.origin, question.word)
