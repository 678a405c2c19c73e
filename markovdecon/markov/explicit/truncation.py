"""Explored kernels as matrices on some states. A step that would leave those stays put, and leaks."""

from functools import cached_property, lru_cache

import numpy as np
import sympy as sp
from scipy import sparse
from scipy.sparse import csgraph

from markovdecon.errors import AccuracyError, AnalysisError
from markovdecon.markov.explicit.elimination import FloatSolver, invariant_law
from markovdecon.markov.explicit.exploring import Explored, Explorer
from markovdecon.markov.explicit.iteration import swept_law
from markovdecon.markov.grids import Origin, limit_by_classes
from markovdecon.markov.plans import EPSILON

# Eliminating a grid takes about so many steps of a sweep for each cube of its width.
_ELIMINATION_PER_CUBE = 10
# About a minute of sweeps.
_MOST_SWEPT_STEPS = 3e10
# In units of EPSILON: a rounded constant; a formula that was guarded against loss; a difference of log Γ.
_CONSTANT_ERROR, _FORMULA_ERROR, _COUNT_ERROR = 16, 1024, 4096


class Truncation(FloatSolver):
    """The kernels on the expanded states that are ``kept``.

    ``leaks[k][i, j]`` is the probability that kernel k leads from the i-th kept state to the explored state
    j, which is not kept. Its last column is for the steps that are not listed.
    """

    def __init__(self, explorer: Explorer, explored: Explored, kept: np.ndarray) -> None:
        self.explorer, self.explored, self.kept = explorer, explored, kept
        # The extra place serves both UNLISTED and the -1 of a state that is not found.
        self.place = np.full(len(explored.rows) + 1, -1, dtype=np.int32)
        self.place[kept] = np.arange(len(kept))
        self.matrices, self.leaks = zip(*map(self._split, range(len(explorer.kernels))), strict=True)
        # The relative error of the entries of a law that was found by sweeps.
        self.solver_error = 0.0
        self._values: dict[sp.Expr, np.ndarray] = {}
        self._limits: dict[tuple[int, bytes], np.ndarray] = {}

    def _split(self, kernel: int) -> tuple[sparse.csr_array, sparse.csr_array]:
        (sources, targets, kernels), size = self.explored.edges, len(self.kept)
        own = (kernels == kernel) & (self.place[sources] >= 0)
        rows, targets, masses = self.place[sources[own]], targets[own], self.explored.masses[own]
        leaving = self.place[targets] < 0
        columns = np.where(leaving, rows, self.place[targets])
        leaks = (masses[leaving], (rows[leaving], targets[leaving] % len(self.place)))
        matrix = sparse.csr_array((masses, (rows, columns)), shape=(size, size))
        # Rounded inputs, and the bound on what is not listed, leave a row's sum a hair off 1.
        matrix.data /= np.repeat(matrix.sum(axis=1), np.diff(matrix.indptr))
        return matrix, sparse.csr_array(leaks, shape=(size, len(self.place)))

    @property
    def rows(self) -> np.ndarray:
        return self.explored.rows[self.kept]

    @cached_property
    def diameter(self) -> float:
        """About how many steps lie between the two farthest states."""
        return float(min(np.ptp(self.rows, axis=0).sum() + 1, len(self.kept)))

    @property
    def is_closed(self) -> bool:
        return not any(leaks.nnz for leaks in self.leaks)

    def holds(self, rows: np.ndarray) -> np.ndarray:
        return self.place[self.explored.find(rows)] >= 0

    def rounding(self, depth: float) -> float:
        """The relative error of a sum of positive terms, in which so many steps' errors add up."""
        has_counts, is_constant = any(x.draws for x in self.explorer.moves), self.explorer.has_constant_cases
        each = _COUNT_ERROR if has_counts else _CONSTANT_ERROR if is_constant else _FORMULA_ERROR
        return EPSILON * (each * (depth + self.diameter) + 16 * len(self.kept) ** 0.5) + self.solver_error

    def points(self) -> np.ndarray:
        """The values of the space's symbols at each node."""
        return self.explorer.coordinates.values(self.rows)

    def weights(self, origin: Origin) -> np.ndarray:
        weights = np.zeros(len(self.kept))
        weights[self.place[self.explored.find(self.explorer.rows_of(list(origin)))]] = list(origin.values())
        return weights

    def values(self, function: sp.Expr) -> np.ndarray:
        if function not in self._values:
            self._values[function] = self.explorer.values(function, self.rows)
        return self._values[function]

    def limit(self, matrix: sparse.csr_array, start: np.ndarray | None) -> np.ndarray:
        """The limit of the law. That of a kernel is kept, since a large chain is asked many questions."""
        kernel = next((k for k, own in enumerate(self.matrices) if own is matrix), None)
        if kernel is None:
            return limit_by_classes(self, matrix, start)
        if (key := (kernel, b"" if start is None else start.tobytes())) not in self._limits:
            self._limits = {key: limit_by_classes(self, matrix, start)}
        return self._limits[key]

    def solve(self, matrix: sparse.csr_array, inside: np.ndarray, source: np.ndarray) -> np.ndarray:
        """By the series in powers of the matrix, if paths leave soon."""
        moving, total = matrix[inside][:, inside], np.zeros(len(inside))
        # The second column is the chance of not having left, which bounds the rest of the series.
        terms = np.column_stack([source, np.ones(len(inside))])
        for _ in range(int(_most_sweeps(matrix)[0]) if len(inside) else 0):
            total, terms = total + terms[:, 0], moving @ terms
            if terms[:, 1].max() < EPSILON**2:
                return total
        return super().solve(matrix, inside, source)

    def invariant(self, matrix: sparse.csr_array) -> np.ndarray:
        most_sweeps, depth = _most_sweeps(matrix)
        # Mass has to cross the chain many times.
        if most_sweeps > max(depth, 100) and (swept := swept_law(matrix, most_sweeps)):
            self.solver_error = max(self.solver_error, swept[1])
            return swept[0]
        try:
            return invariant_law(matrix)
        except AnalysisError as error:
            raise AccuracyError(
                f"sweeps over {matrix.shape[0]:,} states do not settle, and {error}"
            ) from None


def _most_sweeps(matrix: sparse.csr_array) -> tuple[float, int]:
    """How many take a fraction of the time of elimination; and the most steps from the first state."""
    distances = csgraph.dijkstra(matrix, indices=0, unweighted=True)
    widths = np.bincount(distances[np.isfinite(distances)].astype(np.int64))
    elimination = _ELIMINATION_PER_CUBE * float(widths.max()) ** 3
    return min(elimination / 4, _MOST_SWEPT_STEPS) / matrix.nnz, len(widths)


@lru_cache(maxsize=1)
def truncation_of(explorer: Explorer, explored: Explored) -> Truncation:
    """The kernels on all the expanded states."""
    return Truncation(explorer, explored, np.arange(explored.expanded))
