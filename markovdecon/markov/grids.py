"""A process cut down to finitely many nodes: its limit, and Poisson's equation h - Ph = f - μ(f) on it.

Both are found by iteration where the process forgets quickly, and otherwise by elimination on each closed
class (Kemeny and Snell, *Finite Markov Chains*, 1960).
"""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol, TypeAlias, runtime_checkable

import numpy as np
import sympy as sp
from scipy import sparse

from markovdecon.compiled.sparse_products import transposed
from markovdecon.errors import InvariantLawError
from markovdecon.markov.graphs import closed_classes

# So many products reach rounding if each step forgets a quarter. A slower process is solved instead.
_MOST_ITERATIONS = 120
# So many terms give three digits if each step forgets a fiftieth. A slower process is solved instead.
_MOST_TERMS = 400

# Weights on states. A finite chain's states are indices, and any other's are points of its space.
Origin = Mapping[Any, float]
# A function of the state: an array on a finite chain, and otherwise an expression in the coordinates.
StateFunction: TypeAlias = "np.ndarray | sp.Expr"


class Grid(Protocol):
    """Kernels as matrices on common nodes. Entries may be negative, as in any polynomial rule."""

    @property
    def matrices(self) -> Sequence[sparse.csr_array]: ...
    def weights(self, origin: Origin) -> np.ndarray: ...
    def values(self, function: StateFunction) -> np.ndarray: ...
    def invariant(self, matrix: sparse.csr_array) -> np.ndarray: ...
    def solve(self, matrix: sparse.csr_array, inside: np.ndarray, source: np.ndarray) -> np.ndarray: ...


@runtime_checkable
class FindsLimits(Protocol):
    """A grid that has its own way to ``long_run``."""

    def limit(self, matrix: sparse.csr_array, start: np.ndarray | None) -> np.ndarray: ...


def _by_iteration(matrix: sparse.csr_array, start: np.ndarray | None) -> np.ndarray | None:
    """The limit, if the process forgets its start so quickly that iterating beats solving.

    The uniform law is a witness: mass that lingered anywhere would keep it apart.
    """
    backward, size = transposed(matrix), matrix.shape[0]
    witness: np.ndarray | None = np.full(size, 1 / size)
    law = start if start is not None else 1.0 * (np.arange(size) == size // 2)
    for step in range(_MOST_ITERATIONS):
        law, before = backward @ law, law
        if witness is not None:
            witness = backward @ witness
            witness = None if np.abs(witness - law).sum() < 1e-6 else witness
        elif step % 4 == 0 and stands_still(law / law.sum(), before / before.sum()):
            return law / law.sum()
    return None


def stands_still(law: np.ndarray, before: np.ndarray) -> bool:
    """Whether each weight has changed by rounding only: its own, or that of its largest neighbour."""
    # The largest within 20 places, by doubling the span.
    neighbours = np.pad(np.abs(law), 20) + 1e-290
    for span in (1, 2, 4, 8, 16, 9):
        neighbours = np.maximum(neighbours[span:], neighbours[:-span])
    return bool((np.abs(law - before) <= 2e-14 * np.abs(law) + 1e-15 * neighbours).all())


def long_run(grid: Grid, matrix: sparse.csr_array, start: np.ndarray | None) -> np.ndarray:
    """The Cesàro limit of the law from ``start``. Without a start, the one invariant law."""
    if isinstance(grid, FindsLimits):
        return grid.limit(matrix, start)
    if matrix.shape[0] > 200 and (law := _by_iteration(matrix, start)) is not None:
        return law
    return limit_by_classes(grid, matrix, start)


def limit_by_classes(grid: Grid, matrix: sparse.csr_array, start: np.ndarray | None) -> np.ndarray:
    """The same, from the invariant law of each closed class."""
    classes = closed_classes(matrix)
    if len(classes) > 1 and start is None:
        raise InvariantLawError(f"the invariant law is not unique: there are {len(classes)} closed classes")
    law = np.zeros(matrix.shape[0])
    transient = np.delete(np.arange(len(law)), np.concatenate(classes))
    for members in classes:
        share = 1.0
        if start is not None and len(classes) > 1:
            entering = matrix[transient][:, members].sum(axis=1)
            share = start[members].sum() + start[transient] @ grid.solve(matrix, transient, entering)
        if share:
            law[members] = share * grid.invariant(matrix[members][:, members])
    return law


def poisson_solution(grid: Grid, function: StateFunction) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The invariant law, the function less its mean, and the solution of Poisson's equation."""
    matrix, values = grid.matrices[0], grid.values(function)
    law = long_run(grid, matrix, None)
    centred = values - law @ values
    return law, centred, _eliminated(grid, matrix, law, centred)


def _eliminated(grid: Grid, matrix: sparse.csr_array, law: np.ndarray, centred: np.ndarray) -> np.ndarray:
    inside, solution = np.delete(np.arange(len(law)), np.argmax(law)), np.zeros(len(law))
    solution[inside] = grid.solve(matrix, inside, centred[inside])
    return solution - law @ solution


def rough_poisson_solution(
    grid: Grid, matrix: sparse.csr_array, law: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """The sum of Pᵏf - μ(f) over k, to two or three digits where the invariant ``law`` has its mass."""
    centred, sizes = values - law @ values, np.abs(law)
    term, total = centred, centred
    negligible = 1e-3 * (sizes @ np.abs(centred)) + 1e-14 * (sizes @ np.abs(values))
    for _ in range(_MOST_TERMS):
        term = matrix @ term
        total = total + term
        if sizes @ np.abs(term) <= negligible:
            return total
    return _eliminated(grid, matrix, law, centred) if len(closed_classes(matrix)) == 1 else total
