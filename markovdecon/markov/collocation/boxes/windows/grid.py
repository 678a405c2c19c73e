"""A process, which may be stopped, as a matrix on the boxes of a window.

The nodes are Chebyshev's extrema, which include the faces of each box. So a box is joined to its neighbours
however short the steps are. From Gauss's nodes, a short step would never leave the box.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import sparse

from markovdecon.markov.collocation.boxes.mesh import BoxMesh
from markovdecon.markov.collocation.boxes.windows.process import StoppedProcess
from markovdecon.markov.collocation.boxes.windows.window import Side, Window
from markovdecon.markov.stepping.boxes import places
from markovdecon.markov.stepping.coordinates import LEVEL
from markovdecon.markov.stepping.landings import quadrature
from markovdecon.markov.stepping.operator import rows_at

# The ways in which a step may end. After these comes one for each side of the window.
HIT, AVOIDED, UNDEFINED, FIRST_SIDE = range(4)
# Matrices of this many entries take 400 MB.
MOST_ENTRIES = 32_000_000
# A node on a face is pulled in to this share of the half-width, since the function may jump at the face.
_INSIDE = 1 - 1e-11
# Within a step of a face the residual has a boundary layer. These shares of the half-width are probed for it.
_NEAR_FACES = np.array([1e-3, 1e-5, 1e-7, 1e-9])


class GridStep(NamedTuple):
    """From some states: the weights on the nodes of what goes on, each way to end, and the mean cost."""

    matrix: sparse.csr_array
    endings: np.ndarray
    costs: np.ndarray


class WindowGrid(BoxMesh):
    """Vectors are over the nodes of the ``kept`` boxes, which are those in the window.

    *Probes* are states between the nodes and near the faces of each kept box. From them and from true paths,
    a step is taken by a rule that is not the grid's own.
    """

    def __init__(self, process: StoppedProcess, window: Window, sides: list[Side], order: int) -> None:
        super().__init__(process.steps, window, -np.cos(np.linspace(0, np.pi, order)) * _INSIDE)
        self._process, self.window, self.terms = process, window, len(self.basis.terms)
        # In units of about a tenth of a microsecond.
        self.work, forest = 0.0, self.basis.forest
        # By box: the way in which a step into it ends, or -1.
        self._endings, self._ways = np.full(self.boxes, -1), FIRST_SIDE + len(sides)
        corners = {-1: np.c_[forest.layers, forest.lower], 1: np.c_[forest.layers, forest.upper]}
        for way, side in reversed(list(enumerate(sides, FIRST_SIDE))):
            self._endings[side.sign * corners[side.sign][:, side.column] > side.sign * window.end(side)] = way
        self.kept = np.flatnonzero(self._endings < 0)
        self.nodes = self._of_kept(self.nodes)
        between, near = np.cos(np.pi * np.arange(0.5, order - 1) / (order - 1)), 1 - _NEAR_FACES
        if self.axes > 1:
            between, near = between[[0, (order - 1) // 2 - 1, -1]], near[:1]
        local = np.r_[between, near, -near]
        self.probes = self._of_kept(self.states_at(np.array(list(product(local, repeat=self.axes)))))
        self.step, self.first_step = self._step(self.nodes, False), self._step(process.start[None], False)
        self.probed = self.step_from(self.probes)

    def _of_kept(self, states: np.ndarray) -> np.ndarray:
        return states.reshape(self.boxes, -1, states.shape[1])[self.kept].reshape(-1, states.shape[1])

    @property
    def entries(self) -> int:
        return self.step.matrix.nnz + self.probed.matrix.nnz

    def by_kept(self, array: np.ndarray) -> np.ndarray:
        """An array over the nodes or the probes, with an axis for the boxes in front."""
        return array.reshape(len(self.kept), -1, *array.shape[1:])

    def step_from(self, states: np.ndarray, rng: np.random.Generator | None = None) -> GridStep:
        """One step by a rule of a higher order than the grid's, which ``rng`` randomises."""
        return self._step(states, True, rng)

    def _step(self, states: np.ndarray, is_check: bool, rng: np.random.Generator | None = None) -> GridStep:
        # The sliver around each cut is lost. The check loses more, so that this loss shows in the residual.
        tolerance, most = (5e-14, self.order + 5) if is_check else (1e-14, self.order + 4)
        # A randomised rule is only as exact as its interpolation, and so needs twice the order.
        most = 2 * most + 1 if rng else most
        rule = quadrature(self._process.noise, most // 2 + 1, most, self.window.floor, tolerance)
        stops = self._process.can_stop
        rows = rows_at(self._process.steps, self.basis, rule, 0, states, MOST_ENTRIES, stops, rng)
        self.work += rows.landings + rows.matrix.nnz + len(states) * self.boxes / 50
        ways = np.repeat(self._endings, self.terms)
        endings = rows.matrix @ (ways[:, None] == np.arange(self._ways)).astype(float)
        endings[:, HIT], endings[:, AVOIDED] = rows.costs * stops, rows.avoided
        endings[:, UNDEFINED] = rows.faults != 0
        return GridStep(rows.matrix[:, ways < 0], endings, rows.costs * (not stops))

    def boxes_of(self, states: np.ndarray) -> np.ndarray:
        """The place of each state's box among the kept ones, or -1 if it is outside the window or stopped."""
        is_going = ~np.isnan(states[:, LEVEL])
        boxes = places(self.basis, np.nan_to_num(states)).boxes
        return np.where(is_going & (self._endings[boxes] < 0), np.searchsorted(self.kept, boxes), -1)

    def interpolation(self, states: np.ndarray) -> sparse.csr_array:
        """The matrix from a function's values at the nodes to those at some states in the window."""
        boxes, _, terms = places(self.basis, states, with_terms=True)
        columns = np.searchsorted(self.kept, boxes)[:, None] * self.terms + np.arange(self.terms)
        starts = self.terms * np.arange(len(states) + 1)
        return sparse.csr_array((terms.ravel(), columns.ravel(), starts), (len(states), len(self.nodes)))

    def links(self) -> tuple[sparse.csr_array, np.ndarray]:
        """By kept box, and last for the start: the boxes that a step can reach, and the ways it can end."""
        count, sources, targets = len(self.kept), [], []
        endings = np.zeros((count + 1, self._ways), dtype=bool)
        for step, first in ((self.step, 0), (self.probed, 0), (self.first_step, count)):
            each = max(step.matrix.shape[0] // count, 1)
            owners = first + np.arange(step.matrix.shape[0]) // each
            # A row has all the terms of a box, or none.
            sources.append(np.repeat(owners, np.diff(step.matrix.indptr) // self.terms))
            targets.append(step.matrix.indices[:: self.terms] // self.terms)
            np.logical_or.at(endings, owners, step.endings != 0)
        pairs = np.concatenate(sources), np.concatenate(targets)
        return sparse.csr_array((np.ones(len(pairs[0])), pairs), (count + 1, count + 1)), endings
