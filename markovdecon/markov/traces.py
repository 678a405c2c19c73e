"""Whole sequences that a plan passes through, read off its finest grid. They have no error bars."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Protocol, cast

import numpy as np
import sympy as sp

from markovdecon.errors import AccuracyError
from markovdecon.markov.form import DescribedForm
from markovdecon.markov.grids import Grid, Origin, StateFunction, long_run
from markovdecon.markov.methods import Form, carry_out, step_costs
from markovdecon.markov.plans import NO_STEPS, PathMean, Plan, Reading


@dataclass(frozen=True)
class _Recorded(Plan):
    """A plan that keeps the last grid on which it was read."""

    seen: list[Grid] = field(default_factory=list)

    def read(self, grid: Grid) -> Reading:
        self.seen[:] = [grid]
        return super().read(grid)


class _RecordedPath(_Recorded, PathMean):
    pass


def grid_for(
    kernels: Sequence[Form],
    origin: Origin,
    word: np.ndarray,
    functions: tuple[StateFunction, ...],
    settled: int | None = None,
) -> Grid:
    """A grid that resolves the means along a word, or with ``settled`` that kernel's invariant law."""
    plan = (_RecordedPath if settled is None else _Recorded)(origin, word, functions, settled)
    carry_out(plan, kernels)
    return plan.seen[0]


def step_means(
    kernels: Sequence[Form], origin: Origin, word: np.ndarray, functions: tuple[StateFunction, ...]
) -> np.ndarray:
    """The mean of ``functions[i]`` just before each step of kernel i. Where no grid does, paths give it."""
    try:
        grid = grid_for(kernels, origin, word, functions)
    except AccuracyError:
        described = cast("Sequence[DescribedForm]", kernels)
        if not described[0].space.real:
            raise
        return step_costs(described, origin, word, functions)
    law, means = grid.weights(origin), np.empty(len(word))
    backward, values = [matrix.T.tocsr() for matrix in grid.matrices], [grid.values(f) for f in functions]
    for step, kernel in enumerate(word):
        means[step], law = law @ values[kernel], backward[kernel] @ law
    return means


class _DiscreteGrid(Grid, Protocol):
    def points(self) -> np.ndarray: ...


def invariant_masses(kernel: DescribedForm) -> tuple[np.ndarray, np.ndarray]:
    """For discrete states: the values of the space's symbols at those that matter, and their masses."""
    sizes = sp.Add(*(abs(symbol) for symbol in kernel.space.symbols), 1)
    grid = cast("_DiscreteGrid", grid_for([kernel], {}, NO_STEPS, (1 / sizes,), settled=0))
    return grid.points(), long_run(grid, grid.matrices[0], None)


def distances(kernel: Form, origin: Origin, function: StateFunction, steps: int) -> np.ndarray:
    """The total variation distance to the limit after 0, 1, … steps, on a grid that resolves ``function``."""
    grid = grid_for([kernel], origin, NO_STEPS, (function,), settled=0)
    law, found = grid.weights(origin), []
    limit = long_run(grid, grid.matrices[0], law)
    for _ in range(steps + 1):
        found.append(min(np.abs(law - limit).sum() / 2, 1))
        law = law @ grid.matrices[0]
    return np.array(found)
