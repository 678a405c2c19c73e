"""A grid's residuals along true paths, for ``path_check``: their mean on each of some independent paths.

They use neither the nodes nor the matrix. Pv is found by a randomised quadrature that has no bias.
"""

import numpy as np

from markovdecon.markov.collocation.boxes.gauges import BoxAttempt, MeanCost
from markovdecon.markov.collocation.boxes.grid import BoxGrid
from markovdecon.markov.collocation.boxes.polishing import Polished
from markovdecon.markov.monte_carlo.mixing import PATHS, repeated
from markovdecon.markov.monte_carlo.statistical import SEED
from markovdecon.markov.stepping.landings import Quadrature, quadrature
from markovdecon.markov.stepping.operator import excess_ahead
from markovdecon.markov.stepping.paths import states_at

# Each time of a word needs a quadrature of its own, so a random few stand for a longer one.
_MOST_CHECKED_TIMES = 400


def _exacting_rule(question: MeanCost, grid: BoxGrid, kernel: int) -> Quadrature:
    """A rule of twice the grid's order, since its randomness is the error of interpolation."""
    noise, floor = question.steps.noises[kernel], grid.resolution.floor / 100
    return quadrature(
        noise, (grid.order + 1) | 1, 2 * grid.order + 1, floor, 1e-13 if grid.axes < 2 else 1e-10
    )


def _states_to_check(
    question: MeanCost, word: np.ndarray, places: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """About ``count`` states, by path, turn of the word and place in it. The turns are some way apart."""
    starts = question.starts(max(count // len(places), PATHS), rng)
    turns = max(count // len(places) // len(starts), 1)
    times = (len(repeated(word, 7)) * np.arange(turns)[:, None] + places).ravel()
    return states_at(question.steps, starts, word, times, rng).states.reshape(
        len(starts), turns, len(places), -1
    )


def residuals_along_paths(question: MeanCost, found: BoxAttempt, checked: int) -> np.ndarray:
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
    return totals


def polished_residuals(question: MeanCost, grid: BoxGrid, found: Polished, checked: int) -> np.ndarray:
    rng, rule = np.random.default_rng(SEED + 1), _exacting_rule(question, grid, 0)
    states = _states_to_check(question, question.word, np.zeros(1, dtype=np.int64), checked, rng)
    here = states.reshape(-1, states.shape[-1])
    offsets = found.potential.at(here) + found.value
    residuals = excess_ahead(question.steps, found.potential, rule, 0, here, offsets, rng)
    return residuals.reshape(len(states), -1).mean(axis=1)
