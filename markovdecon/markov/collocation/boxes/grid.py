"""Kernels as matrices, by collocation at the Gauss nodes of boxes.

A row of the matrix integrates the interpolating polynomials against the kernel at one node. It is the action
on functions that is discretised, since Pv is smooth where the invariant law need not be (Atkinson, 1997,
chapter 3).
"""

import numpy as np

from markovdecon.compiled.sparse_products import transposed
from markovdecon.markov.collocation.boxes.mesh import BoxMesh, Resolution
from markovdecon.markov.quadrature import gauss_rule
from markovdecon.markov.stepping.landings import Quadrature, quadrature
from markovdecon.markov.stepping.operator import BoxRows, rows_at
from markovdecon.markov.stepping.steps import Origin, Steps

# With their transposes, so many entries take about 1 GB.
MOST_ENTRIES = 45_000_000


class BoxGrid(BoxMesh):
    """A mesh with a matrix and a vector of costs for each kernel.

    The nodes of the boxes come first. After them come the origin's states, which no step returns to.
    A node from which a move is undefined has an empty row, so the mass that reaches it is lost.
    """

    def __init__(self, steps: Steps, resolution: Resolution, order: int, origin: Origin) -> None:
        super().__init__(steps, resolution, gauss_rule(order)[0])
        self._steps = steps
        self.nodes = np.r_[self.nodes, steps.starts(origin)[0]] if origin else self.nodes
        self.rows: list[BoxRows] = []
        for kernel in range(len(steps.noises)):
            rows = rows_at(
                steps, self.basis, self.rule(kernel), kernel, self.nodes, MOST_ENTRIES - self.entries
            )
            rows.matrix.resize(len(self.nodes), len(self.nodes))
            self.rows.append(rows)
        self.matrices = [rows.matrix for rows in self.rows]
        self.backward = [transposed(matrix) for matrix in self.matrices]

    def rule(self, kernel: int) -> Quadrature:
        # The sliver around each cut is lost, and in a narrow event that loss would outweigh the grid's error.
        noise, tolerance = self._steps.noises[kernel], 1e-13 if self.axes > 1 else 1e-14
        return quadrature(noise, self.order // 2 + 1, self.order + 1, self.resolution.floor, tolerance)

    @property
    def entries(self) -> int:
        return sum(rows.matrix.nnz for rows in self.rows)

    def weights(self, origin: Origin) -> np.ndarray:
        return np.r_[np.zeros(self.inner), self._steps.starts(origin)[1]]

    def values(self, kernel: int) -> np.ndarray:
        """The mean cost of a step from each node."""
        return self.rows[kernel].costs

    def at_origin(self, values: np.ndarray, states: np.ndarray) -> np.ndarray:
        """A function's values at states of the origin."""
        return values[self.inner + (states[:, None] == self.nodes[self.inner :]).all(axis=2).argmax(axis=1)]
