"""The equations on one grid: v = f + Qv, or n steps of v ← f + Qv, or Poisson's v + μ = f + Qv.

Q is the part of the kernel that goes on, and f is what a step pays. If stops are rare, I - Q is nearly
singular, and v is a huge constant c plus a small u. Since (I - Q)1 is the chance q of stopping, which is
known with all its digits, (I - Q)u + cq = f is solved instead, with u = 0 at one node. So a mean time of
1e30 keeps its digits too. Poisson's equation has the same form, with μ for c and 1 for q.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator, splu

from markovdecon.errors import AccuracyError
from markovdecon.markov.collocation.boxes.windows.grid import HIT, GridStep, WindowGrid
from markovdecon.markov.plans import EPSILON
from markovdecon.markov.stepping.operator import solved

# The products of a matrix's entries that a horizon may take: a few seconds' worth.
_MOST_PRODUCTS = 3e9
# A product of dense matrices does this many more operations a second than a sparse one with a vector.
_DENSE_SPEEDUP = 20
# Residuals are found at about so many times of a horizon, and stand for those between.
_STAGES = 48


class GridSolution(NamedTuple):
    """Each column is a *stage*: it stands for some steps, in each of which ``before`` = f + Q·``after``."""

    # The answer, and the chance of each way to end.
    value: float
    chances: np.ndarray
    # By stage: the first of its times; by node and stage, the mean number of visits.
    times: np.ndarray
    visits: np.ndarray
    # What is still to come is the stage's constant plus these.
    constants: np.ndarray
    before: np.ndarray
    after: np.ndarray
    # What each step pays, by stage; and what each way to end does, by way and stage.
    step_pays: np.ndarray
    ending_pays: np.ndarray
    # The share of the value that rounding may have changed, beside what the residuals show.
    rounding: float = 0.0

    def residuals(self, step: GridStep, interpolation: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
        """By state and stage: f + Qv - v, and the size of its terms, which gives that of its rounding."""
        paid = step.costs[:, None] + self.step_pays + step.endings @ self.ending_pays
        stopped, here = np.outer(step.endings.sum(axis=1), self.constants), interpolation @ self.before
        ahead = step.matrix @ self.after
        sizes = np.abs(paid) + np.abs(stopped) + np.abs(ahead) + abs(interpolation) @ np.abs(self.before)
        return paid - stopped + ahead - here, sizes


class Singular(AccuracyError):
    """A grid has a trap that its boxes are too coarse to show."""


def _solver(system: sparse.csr_array, is_banded: bool) -> Callable[[np.ndarray, bool], np.ndarray]:
    """A function that solves the system, or its transpose. With one real coordinate, factors stay sparse."""
    try:
        factors = splu(system.tocsc(), permc_spec="NATURAL", diag_pivot_thresh=0.01) if is_banded else None
    except RuntimeError:
        raise Singular("the grid's equations are singular") from None

    def solve(source: np.ndarray, transposed: bool) -> np.ndarray:
        matrix, found = system.T if transposed else system, np.zeros(len(source))
        # Solving again for the residual gives small entries their relative accuracy (Skeel, 1980).
        for _ in range(3 if factors else 2):
            rest = source - matrix @ found
            found += (
                factors.solve(rest, "NT"[transposed])
                if factors
                else solved(aslinearoperator(matrix), rest, 1e-7)
            )
        return found

    return solve


def for_ever(grid: WindowGrid, live: np.ndarray, ending_pays: np.ndarray | None) -> GridSolution:
    """The mean of what the ending pays, or else the mean time. Boxes that are not ``live`` end for nothing.

    The mean time is a stage in either case. In a trap any constant solves v = Qv, and nothing v = 1 + Qv.
    """
    is_live, (matrix, endings, _) = np.repeat(live, grid.terms), grid.step
    nodes, first = np.flatnonzero(is_live), grid.first_step.matrix.toarray()[0]
    pays = np.c_[*[ending_pays] * (ending_pays is not None), np.zeros(endings.shape[1])]
    step_pays = np.arange(pays.shape[1]) == pays.shape[1] - 1
    constants, visits, values = (
        np.zeros(len(step_pays)),
        np.zeros(len(first)),
        np.zeros((len(first), len(step_pays))),
    )
    if len(nodes):
        stopping, sources = endings.sum(axis=1) + matrix @ ~is_live, step_pays + endings @ pays
        system = _Pinned(matrix[nodes][:, nodes], stopping[nodes], grid.axes == 1)
        visits[nodes], constants, found = system.solved(first[nodes], sources[nodes])
        values = values - constants
        values[nodes] = found
    first_endings = grid.first_step.endings[0]
    answers = step_pays + first_endings @ pays + first @ values + first.sum() * constants
    # Beside a probability, the time counts by its relative error.
    by_stage = np.outer(visits, [1, abs(answers[0] / answers[-1])][: len(answers)])
    chances, times = first_endings + visits @ endings, np.zeros(len(step_pays), dtype=int)
    return GridSolution(
        answers[0], chances, times, by_stage, constants, values, values, 1.0 * step_pays, pays
    )


def in_equilibrium(grid: WindowGrid, live: np.ndarray, guess: np.ndarray) -> GridSolution:
    """The mean cost under the invariant law. What leaves the window starts afresh from a usual state."""
    (matrix, endings, costs), nodes = grid.step, np.flatnonzero(np.repeat(live, grid.terms))
    system = _Pinned(matrix[nodes][:, nodes], np.ones(len(nodes)), grid.axes == 1, is_invariant=True)
    law, values, zero = np.zeros(len(costs)), np.zeros((len(costs), 1)), np.zeros(1)
    law[nodes], mean, values[nodes] = system.solved(guess[nodes] / guess[nodes].sum(), costs[nodes, None])
    pays = np.zeros((endings.shape[1], 1))
    return GridSolution(mean[0], law @ endings, zero, law[:, None], zero, values, values, -mean, pays)


class _Pinned(NamedTuple):
    """The system (I - Q)u + cq = f."""

    matrix: sparse.csr_array
    stopping: np.ndarray
    is_banded: bool
    # Whether the visits are those of the invariant law, and so forget the start.
    is_invariant: bool = False

    def solved(self, start: np.ndarray, sources: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The mean visits from a law, and c and u for each column of ``sources``."""
        law = start
        for _ in range(16):
            law = (law + law @ self.matrix) / 2
        found = visits, _, values = self._at(int(np.abs(law).argmax()), start, sources)
        # Rounding is in proportion to the mean of |u| over the visits, which is least for their median.
        order = np.argsort(values[:, 0])
        median = order[np.searchsorted(shares := np.abs(visits[order]).cumsum(), shares[-1] / 2) % len(order)]
        if np.abs(visits) @ np.abs(values[:, 0]) > 10 * np.abs(visits) @ np.abs(
            values[:, 0] - values[median, 0]
        ):
            return self._at(int(median), start, sources)
        return found

    def _at(
        self, pin: int, start: np.ndarray, sources: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The unknown c takes the place of u at the node ``pin``, and comes last so that it fills nothing."""
        size, scale = len(start), np.abs(self.stopping).max() or 1.0
        order = np.r_[np.delete(np.arange(size), pin), pin]
        others = sparse.csr_array(sparse.eye_array(size) - self.matrix)[order][:, order[:-1]]
        system = sparse.hstack([others, sparse.csr_array(self.stopping[order, None] / scale)], "csr")
        solve, visits, values = _solver(system, self.is_banded), np.empty(size), np.empty(sources.shape)
        visits[order] = solve(np.r_[start[order[:-1]] * (not self.is_invariant), start.sum() / scale], True)
        values[order] = np.column_stack([solve(source, False) for source in sources[order].T])
        constants, values[pin] = values[pin] / scale, 0
        return visits, constants, values


class _Powers:
    """Applies powers of a stochastic matrix: one at a time, or by repeated squaring if that is less work."""

    def __init__(self, matrix: sparse.csr_array, highest: int) -> None:
        stepping = 2.0 * min(highest, 2**100) * (matrix.nnz + 10_000)
        squaring = 2 * highest.bit_length() * float(matrix.shape[0]) ** 3 / _DENSE_SPEEDUP
        if min(stepping, squaring) > _MOST_PRODUCTS:
            raise AccuracyError("the horizon is too long for a grid of this size")
        self._matrix, self._transposed, self._squares = matrix, matrix.T.tocsr(), list[np.ndarray]()
        for _ in range(highest.bit_length() * (squaring < stepping)):
            square = self._squares[-1] @ self._squares[-1] if self._squares else matrix.toarray()
            # Squaring would double the rounding of each row's sum, which is known to be 1.
            self._squares.append(square / square.sum(axis=1, keepdims=True))
        self.rounding = 4 * EPSILON * (100 * len(self._squares) or highest)

    def along(self, vector: np.ndarray, powers: list[int], transposed: bool) -> np.ndarray:
        """A column for each of some rising powers."""
        found, matrix = [], self._transposed if transposed else self._matrix
        for before, power in zip([0, *powers], powers, strict=False):
            for bit, square in enumerate(self._squares):
                if (power - before) >> bit & 1:
                    vector = vector @ square if transposed else square @ vector
            for _ in range(0 if self._squares else power - before):
                vector = matrix @ vector
            found.append(vector)
        return np.column_stack(found)


def within(grid: WindowGrid, horizon: int) -> GridSolution:
    """The chance of a hit in the first ``horizon`` steps, of which there is at least one."""
    (matrix, endings, _), size, later = grid.step, len(grid.nodes), horizon - 1
    ways = endings.shape[1]
    # Each way to end is a state that is never left.
    whole = sparse.block_array(
        [[matrix, sparse.csr_array(endings)], [None, sparse.eye_array(ways)]], format="csr"
    )
    powers, hit = _Powers(whole, later), 1.0 * (np.arange(size + ways) == size + HIT)
    # The law changes fastest at the beginning, and what is to come does at the end.
    near = {min(round(1.7**k) - 1, later) for k in range(2 * later.bit_length() + 1)}
    even = {later * k // _STAGES for k in range(_STAGES + 1)}
    times = sorted(near | {later - time for time in near} | even)
    laws = powers.along(np.r_[grid.first_step.matrix.toarray()[0], grid.first_step.endings[0]], times, True)
    after = powers.along(hit, [later - 1 - time for time in times[:-1]][::-1] or [0], False)[:, ::-1]
    stages = max(len(times) - 1, 1)
    visits = laws[:size, :stages] * (np.diff(np.array(times, dtype=float)) if later else 0)
    constants = (np.abs(visits) * after[:size]).sum(axis=0) / np.maximum(np.abs(visits).sum(axis=0), 1e-300)
    after = after[:size] - constants
    return GridSolution(
        value=laws[size + HIT, -1],
        chances=laws[size:, -1],
        times=np.array(times[:stages], dtype=float),
        visits=visits,
        constants=constants,
        before=endings[:, [HIT]] + matrix @ after - np.outer(endings.sum(axis=1), constants),
        after=after,
        step_pays=np.zeros(stages),
        ending_pays=np.outer(hit[size:], np.ones(stages)),
        rounding=powers.rounding,
    )
