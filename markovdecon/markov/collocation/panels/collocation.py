"""A hybrid kernel as a matrix that acts on piecewise polynomials.

The invariant law may have kinks, or no density at all, but Pv is smooth wherever v is. So it is the action
on functions that is discretised. Where the noise smooths v, the row of a node is one step from that node:
this is collocation. Where it does not, Pv jumps at the preimages of the mesh's edges, and a node could miss
what lies between two of them. There Pv is integrated piece by piece and projected on the polynomials, which
loses no mass: this is Galerkin's method. See Atkinson, *The Numerical Solution of Integral Equations of the
Second Kind*, 1997, chapter 3.

A *layer* is a level with a phase, and a *cell* is one panel of the mesh in one layer.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import sympy as sp
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from markovdecon.errors import AccuracyError
from markovdecon.markov.collocation.panels.features import kernel_steepness, steepness_of, unintegrated
from markovdecon.markov.collocation.panels.form import HybridForm
from markovdecon.markov.collocation.panels.mesh import PanelMesh, Projection
from markovdecon.markov.collocation.panels.outcomes import (
    States,
    amount_on_arrays,
    common_chart,
    in_each_phase,
)
from markovdecon.markov.collocation.panels.preimages import preimages
from markovdecon.markov.collocation.panels.rows import NoiseRule, PanelRows, rows_at
from markovdecon.markov.description.space import State
from markovdecon.markov.graphs import closed_classes
from markovdecon.markov.grids import Origin, stands_still
from markovdecon.markov.quadrature import gauss_points
from markovdecon.markov.spans import Block

# A kernel that needs more steps than these moves little in each, so that its factors stay sparse.
_MOST_PRODUCTS, _FEWEST_STEPS = 2 * 10**8, 1000
# Some hundreds of roundings: more than a switch is misplaced by, and too little to hold any mass.
_NUDGE = 1e-13


@dataclass(frozen=True, eq=False)
class Probes:
    """States all over the cells that are integrated piece by piece: each piece's left end, and its nodes."""

    # For each piece, in order.
    cells: np.ndarray
    left: np.ndarray
    # From a function's values at the nodes to its mean one step later, and to its value, at each state.
    step: sparse.csr_array
    interpolation: sparse.csr_array

    def residuals(self, ahead: np.ndarray, before: np.ndarray) -> np.ndarray:
        """Pv - P̂v by piece and state, where v is ``ahead`` and P̂v is ``before``."""
        return (self.step @ ahead - self.interpolation @ before).reshape(len(self.cells), -1)


class Collocation:
    """Kernels on a window of levels and a mesh. A jump out of the window stops at its last level.

    The nodes are ordered by level, then by phase, and then by their place in the mesh.
    With ``only``, just the rows of those states are computed: enough for a single step from them.
    """

    def __init__(
        self,
        kernels: Sequence[HybridForm],
        window: Block,
        mesh: PanelMesh,
        floor: float,
        only: Origin | None = None,
    ) -> None:
        self.kernels, self.window, self.mesh, self.floor = kernels, window, mesh, floor
        self.chart, self.phases = common_chart(kernels), kernels[0].phases
        self.layers = window.size * len(self.phases)
        self.size = self.layers * mesh.size
        # By layer and panel: whether some next memory has next to no noise.
        self.concentrated = np.zeros((self.layers, mesh.panels), dtype=bool)
        self.undefined = np.zeros(self.size, dtype=bool)
        # Whether iteration did not find a limit quickly, and the size of the largest factors since.
        self.mixes_slowly, self.factor_entries = False, 0
        self._projections: dict[sp.Expr, Projection] = {}
        self.probes: dict[int, Probes] = {}
        self.is_partial = only is not None
        wanted = None if only is None else np.flatnonzero(self.weights(only))
        rows = [
            self._all_rows(k) if wanted is None else self._rows_of(k, wanted) for k in range(len(kernels))
        ]
        self.matrices = [found.matrix for found in rows]
        # For each kernel and node: the mass that leaves below, above, and beyond the mesh.
        self.leaks = np.array([found.leaks for found in rows])

    @property
    def entries(self) -> int:
        """A measure of the work that the grid took, and of its memory."""
        matrices = [*self.matrices, *(probes.step for probes in self.probes.values())]
        filled = max(self.factor_entries - 2 * self.matrices[0].nnz, 0)
        return sum(matrix.nnz for matrix in matrices) + filled

    def states(self, layers: np.ndarray, coordinates: np.ndarray) -> States:
        heights, phases = np.divmod(layers, len(self.phases))
        return States(coordinates, heights + float(self.window.lower), phases)

    def layers_of(self, states: States) -> np.ndarray:
        return (states.levels.astype(np.int64) - self.window.lower) * len(self.phases) + states.phases

    def interpolation(self, states: States, with_points: bool = True) -> sparse.csr_array:
        """The matrix from a function's values at the nodes to those at some states."""
        local = self.mesh.interpolation(states.coordinates, with_points)
        columns = local.indices + np.repeat(self.layers_of(states) * self.mesh.size, self.mesh.order)
        return sparse.csr_array((local.data, columns, local.indptr), (local.shape[0], self.size))

    def step_from(self, kernel: int, states: States, rule: NoiseRule | None = None) -> PanelRows:
        noise = self.kernels[kernel].noise
        rule = rule or NoiseRule(noise, noise.cells(self.floor), max(self.mesh.order, 10))
        return rows_at(self.kernels[kernel], self.chart, self.mesh, self.window, rule, states)

    def _rows_of(self, kernel: int, nodes: np.ndarray) -> PanelRows:
        """Collocation at some nodes. The other rows are empty."""
        layers, places = np.divmod(nodes, self.mesh.size)
        found = self.step_from(kernel, self.states(layers, self.mesh.nodes()[places]))
        lengths, leaks = np.zeros(self.size + 1, dtype=np.int32), np.zeros((3, self.size))
        lengths[nodes + 1], leaks[:, nodes] = np.diff(found.matrix.indptr), found.leaks
        packed = found.matrix.data, found.matrix.indices, np.cumsum(lengths, dtype=np.int32)
        return PanelRows(sparse.csr_array(packed, (self.size, self.size)), leaks)

    def _all_rows(self, kernel: int) -> PanelRows:
        cells, left, right = self._pieces(kernel)
        if not len(cells):
            return self._rows_of(kernel, np.arange(self.size))
        is_cut = np.zeros(self.layers * self.mesh.panels, dtype=bool)
        is_cut[cells] = True
        on_points = np.zeros((self.layers, len(self.mesh.points)), dtype=bool)
        projected = np.c_[np.repeat(is_cut, self.mesh.order).reshape(self.layers, -1), on_points].ravel()
        plain, rest = (
            self._rows_of(kernel, np.flatnonzero(~projected)),
            self._projected(kernel, cells, left, right),
        )
        return PanelRows(plain.matrix + rest.matrix.sorted_indices(), plain.leaks + rest.leaks)

    def _pieces(self, kernel: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The cells in which Pv may have a sharp feature, cut at those: each piece's cell and its ends."""
        mesh, form, every = self.mesh, self.kernels[kernel], np.arange(self.layers)
        sharp = preimages(form, self.chart, mesh.edges, self.states(every, np.zeros(self.layers)), mesh.edges)
        steep = kernel_steepness(form, self.chart, self.window, mesh.outline).cuts
        self.concentrated |= sharp.concentrated
        cuts = np.r_[sharp.coordinates, np.tile(steep, self.layers)]
        panels = mesh.panel_at(cuts)
        cells = np.r_[sharp.layers, np.repeat(every, len(steep))] * mesh.panels + panels
        rounding = 4e-14 * np.abs(cuts) + 1e-13 * np.diff(mesh.edges)[panels]
        inside = np.minimum(cuts - mesh.edges[panels], mesh.edges[panels + 1] - cuts) > rounding
        cut_cells = np.unique(cells[inside])
        cells, left = (
            np.r_[cut_cells, cells[inside]],
            np.r_[mesh.edges[cut_cells % mesh.panels], cuts[inside]],
        )
        order = np.lexsort((left, cells))
        cells, left = cells[order], left[order]
        distinct = (np.diff(cells, prepend=-1) > 0) | (np.diff(left, prepend=0) > 4e-14 * np.abs(left))
        cells, left = cells[distinct], left[distinct]
        is_last = np.diff(cells, append=-1) != 0
        return cells, left, np.where(is_last, mesh.edges[cells % mesh.panels + 1], np.roll(left, -1))

    def _projected(self, kernel: int, cells: np.ndarray, left: np.ndarray, right: np.ndarray) -> PanelRows:
        """Galerkin's rows for the cells that are in pieces. The nodes' polynomials are orthogonal."""
        mesh = self.mesh
        points, weights = gauss_points(left, right, mesh.order)
        # A cut is probed itself, since a formula may differ at a single point. An edge is a node of its own.
        is_edge = left == mesh.edges[cells % mesh.panels]
        points, weights = np.c_[np.where(is_edge, points[:, 0], left), points], np.c_[0 * left, weights]
        states = self.states(np.repeat(cells // mesh.panels, mesh.order + 1), points.ravel())
        step, interpolation = self.step_from(kernel, states), self.interpolation(states, with_points=False)
        self.probes[kernel] = Probes(cells, left, step.matrix, interpolation)
        projection = sparse.csr_array(interpolation.T @ sparse.diags_array(weights.ravel()))
        projection.data /= np.repeat(projection.sum(axis=1), np.diff(projection.indptr))
        return PanelRows(projection @ step.matrix, (abs(projection) @ step.leaks.T).T)

    def weights(self, origin: Origin) -> np.ndarray:
        weights = np.zeros((self.window.size, len(self.phases), self.mesh.size))
        for state, weight in origin.items():
            (point,) = self.mesh.point_at(self.chart.coordinate_of(state.reals))
            node = self.mesh.panels * self.mesh.order + point
            weights[state.level - self.window.lower, self.phases.index(state.phase), node] += weight
        return weights.ravel()

    def values(self, function: sp.Expr) -> np.ndarray:
        return self.projection(function).values

    def projection(self, function: sp.Expr) -> Projection:
        """A function at the nodes and, by layer and panel, how well they stand for it."""
        if function not in self._projections:
            formulas = in_each_phase(function, self.kernels[0])
            found = {formula: self._in_one_phase(formula) for formula in set(formulas)}
            by_phase = zip(*(found[formula] for formula in formulas), strict=True)
            values, deviations, errors = (
                np.stack(part, axis=1).reshape(self.layers, -1) for part in by_phase
            )
            # A function may be undefined where no mass goes, as log(α) is at 0.
            self.undefined |= ~np.isfinite(values).ravel()
            values, deviations = (np.where(np.isfinite(x), x, 0) for x in (values, deviations))
            self._projections[function] = Projection(values.ravel(), deviations, errors)
        return self._projections[function]

    def _in_one_phase(self, formula: sp.Expr) -> Projection:
        evaluate = amount_on_arrays(formula, self.kernels[0], self.chart)
        levels = np.array(self.window.levels())
        steep = steepness_of(formula, self.kernels[0], self.chart, self.window, self.mesh.outline)

        def function(t: np.ndarray) -> np.ndarray:
            values = evaluate(t[None], levels[:, None, None])
            # Within rounding of a switch, floats may choose a case whose formula has no value there.
            for side in (-1, 1) if len(t) > 1 and np.isnan(values).any() else ():
                nudged = t + side * _NUDGE * (1 + np.abs(t))
                values = np.where(np.isnan(values), evaluate(nudged[None], levels[:, None, None]), values)
            return values

        def without_poles(t: np.ndarray) -> np.ndarray:
            values = function(t)
            # Beside a pole a node may round onto it. What that leaves out is bounded apart.
            return np.where(np.isinf(values) & (len(t) > 1), 0, values)

        with np.errstate(all="ignore"):
            if not len(steep.singular):
                return self.mesh.projection(function, self.floor, steep.cuts)
            found = self.mesh.projection(without_poles, self.floor, steep.cuts)
            return found._replace(errors=found.errors + unintegrated(function, steep.singular, self.mesh))

    def invariant(self, matrix: sparse.csr_array) -> np.ndarray:
        self.mixes_slowly = True
        law, backward = np.full(matrix.shape[0], 1 / matrix.shape[0]), matrix.T.tocsr()
        # The factors of a large matrix without a band are dear, so iteration gets a longer try.
        is_large = self.probes and len(law) > 5000
        for step in range(max(_MOST_PRODUCTS // matrix.nnz, _FEWEST_STEPS) if is_large else 12):
            before, law = law, 0.1 * law + 0.9 * (backward @ law)
            if step % 16 == 15 and stands_still(law, before):
                return law / law.sum()
        # Pinned at a heavy node, the other weights are at most of its size.
        pinned = int(np.argmax(law))
        others = np.delete(np.arange(len(law)), pinned)
        if len(others):
            law[others] = self._factors(matrix, others).solve(matrix[[pinned]].toarray()[0, others], "T")
        law[pinned] = 1
        # Elimination leaves absolute errors; a few steps of the chain make the rare weights right too.
        for _ in range(20):
            law = backward @ law
        return law / law.sum()

    def solve(self, matrix: sparse.csr_array, inside: np.ndarray, source: np.ndarray) -> np.ndarray:
        return self._factors(matrix, inside).solve(source) if len(inside) else np.zeros(0)

    def _factors(self, matrix: sparse.csr_array, inside: np.ndarray) -> SuperLU:
        # The diagonal is the sum of the ways out, which 1 - P[i, i] would lose when they are small.
        moving = matrix - sparse.diags_array(matrix.diagonal())
        system = sparse.csr_array(sparse.diags_array(moving.sum(axis=1)) - moving)[inside][:, inside]
        ordering = "COLAMD" if self.concentrated.any() else "NATURAL"
        try:
            factors = splu(system.tocsc(), permc_spec=ordering, diag_pivot_thresh=0.01)
        except RuntimeError:
            raise AccuracyError("the kernel does not mix, to the precision of floats") from None
        self.factor_entries = max(self.factor_entries, factors.nnz)
        return factors


def attracting_point(grid: Collocation, kernel: int) -> Origin:
    """A state of the one invariant law, if all the grid's closed classes stand for that law.

    A memory that contracts to a point never gets there, so the point and the panel beside it are two classes.
    """
    matrix, mesh, form = grid.matrices[kernel], grid.mesh, grid.kernels[kernel]
    classes, (layers, places) = closed_classes(matrix), np.divmod(np.arange(grid.size), mesh.size)
    memories = grid.chart.value_at(mesh.nodes()[places])
    shares = (memories - float(form.interval[0])) / float(form.interval[1] - form.interval[0])
    features = np.c_[shares, shares**2, layers, layers**2]
    means = [grid.invariant(matrix[nodes][:, nodes]) @ features[nodes] for nodes in classes[:16]]
    points = [nodes[0] for nodes in classes if places[nodes].min() >= mesh.panels * mesh.order]
    if len(classes) > 16 or len(points) != 1 or np.ptp(means, axis=0).max() > 1e-9:
        return {}
    height, phase = divmod(int(layers[points[0]]), len(grid.phases))
    return {State(grid.phases[phase], (float(memories[points[0]]),), grid.window.lower + height): 1.0}
