"""Mean costs on a grid that is too large to factorise, by products with its matrices alone."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.linalg import LinearOperator

from markovdecon.errors import AccuracyError
from markovdecon.markov.collocation.boxes.grid import BoxGrid
from markovdecon.markov.stepping.operator import solved
from markovdecon.markov.stepping.steps import Origin

# The most entries of matrices that one sweep may multiply by. A product costs at least ``_OVERHEAD``.
_MOST_WORK, _OVERHEAD = 2e10, 20_000
# Steps that carry accuracy out to the rare states, and steps that make a typical cost to come.
_POLISHING_STEPS, _LOOK_AHEAD = 24, 40


@dataclass(frozen=True, eq=False)
class Sweep:
    """A mean cost per step on one grid."""

    value: float
    # For each kernel, the weights of the nodes from which it steps. All together add up to 1.
    weights: list[np.ndarray]
    # The cost still to come from each node, up to a constant, at a typical step.
    ahead: np.ndarray
    # The word with each run cut short once its law stands still, and the cost to come after that word.
    word: np.ndarray
    final: np.ndarray
    # A bound on the effect of stopping iterations early.
    unconverged: float


def _require_affordable(grid: BoxGrid, products: int) -> None:
    if products * (grid.entries / len(grid.matrices) + _OVERHEAD) > _MOST_WORK:
        raise AccuracyError("the word is too long for a grid of this size")


def _mean_cost(grid: BoxGrid, weights: list[np.ndarray]) -> float:
    return float(sum(own @ grid.values(kernel) for kernel, own in enumerate(weights)))


def _pushed(grid: BoxGrid, kernel: int, law: np.ndarray) -> np.ndarray:
    """The next law. Mass that is lost at undefined nodes is allowed for elsewhere."""
    after = grid.backward[kernel] @ law
    return after / after.sum()


def along(grid: BoxGrid, origin: Origin, word: np.ndarray) -> Sweep:
    """The mean along a word. Once the law stands still, the rest of a run of one kernel is added at once."""
    law, weights = grid.weights(origin), [np.zeros(len(grid.nodes)) for _ in grid.matrices]
    taken: list[int] = []
    unconverged, still = 0.0, 1e-11 if grid.axes > 1 else 1e-14
    changes = np.flatnonzero(np.diff(word)) + 1
    _require_affordable(grid, len(changes))
    for run in np.split(word, changes):
        kernel = int(run[0])
        for done in range(1, len(run) + 1):
            weights[kernel] += law / len(word)
            law, before = _pushed(grid, kernel, law), law
            taken.append(kernel)
            _require_affordable(grid, len(taken))
            if done < len(run) and (gap := np.abs(law - before).sum()) < still:
                weights[kernel] += law * ((len(run) - done) / len(word))
                # A drift of this size may go on to the end of the run.
                unconverged += gap * min(len(run) - done, 1000 * done) * np.abs(grid.values(kernel)).max()
                break
    ahead = np.zeros(len(law))
    for kernel in taken[-_LOOK_AHEAD:][::-1]:
        ahead = grid.values(kernel) + grid.matrices[kernel] @ ahead
    return Sweep(_mean_cost(grid, weights), weights, ahead, np.array(taken), np.zeros(len(law)), unconverged)


def costs_along(grid: BoxGrid, origin: Origin, word: np.ndarray) -> np.ndarray:
    """The mean cost of each step."""
    _require_affordable(grid, len(word))
    law, costs = grid.weights(origin), np.empty(len(word))
    for time, kernel in enumerate(word.tolist()):
        costs[time], law = law @ grid.values(kernel), _pushed(grid, kernel, law)
    return costs


def around_cycle(grid: BoxGrid, word: np.ndarray, guess: np.ndarray) -> Sweep:
    """The limit as the word repeats. ``guess`` is a rough law at its beginning.

    With Q the product of the word's matrices, π = πQ and v - Qv = c - π(c) are both solved by GMRES.
    Adding the rank-one matrix 1·guess makes I - Q regular.
    """
    _require_affordable(grid, 8 * len(word))
    size, tolerance = len(guess), 1e-11 if grid.axes > 1 else 1e-14

    def forward(law: np.ndarray) -> np.ndarray:
        for kernel in word:
            law = grid.backward[kernel] @ law
        return law

    def backward(values: np.ndarray, with_costs: bool = False) -> np.ndarray:
        for kernel in word[::-1]:
            values = grid.matrices[kernel] @ values + (grid.values(kernel) if with_costs else 0)
        return values

    most = int(_MOST_WORK / len(word) / (grid.entries / len(grid.matrices) + _OVERHEAD))
    on_laws = LinearOperator((size, size), lambda law: law - forward(law) + guess * law.sum(), dtype=float)
    on_values = LinearOperator((size, size), lambda v: v - backward(v) + guess @ v, dtype=float)
    law = solved(on_laws, guess, tolerance, most)
    values = solved(on_values, backward(np.zeros(size), with_costs=True), tolerance, most)
    # GMRES leaves absolute errors. A few steps of the process make the rare weights right too.
    for _ in range(_POLISHING_STEPS // len(word) if grid.entries < 5e6 else 0):
        law, values = forward(law), backward(values, with_costs=True)
    law = law / law.sum()
    values, start, weights = values - law @ values, law, [np.zeros(size) for _ in grid.matrices]
    for kernel in word:
        weights[kernel] += law / len(word)
        law = _pushed(grid, kernel, law)
    unconverged = float(np.abs(law - start) @ np.abs(values)) / len(word)
    return Sweep(_mean_cost(grid, weights), weights, values, word, values, unconverged)
