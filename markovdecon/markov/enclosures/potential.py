"""Numerical solutions of Poisson's equation, taken as exact piecewise polynomials.

Nothing about them is trusted: any bounded v gives valid bounds, and a good one gives narrow ones. What is
rigorous here are the bounds on those polynomials.
"""

import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import cheb2poly, chebpts1, chebvander, poly2cheb
from numpy.polynomial.legendre import legvander

from markovdecon.errors import AccuracyError
from markovdecon.intervals.chebyshev import Intervals, stacked
from markovdecon.intervals.discs import Discs
from markovdecon.markov.collocation.panels.bounds import Box
from markovdecon.markov.collocation.panels.collocation import Collocation
from markovdecon.markov.collocation.panels.mesh import PanelMesh, to_legendre
from markovdecon.markov.description.space import Phase
from markovdecon.markov.spans import Block
from markovdecon.symbolic.cells import Cell

# Where the last panel ends if the coordinate does not.
_FAR = 2.0**100


class Layer(NamedTuple):
    """The states that have one level and one phase."""

    level: int
    phase: Phase


def layers_of(window: Block, phases: Sequence[Phase]) -> list[Layer]:
    """The layers of a window, in the order of a grid's nodes."""
    return [Layer(level, phase) for level in window.levels() for phase in phases]


class ExactPotential:
    """Several functions v, the *columns*, each a polynomial on each panel of each layer.

    A *row* is the index of a layer. Beyond the window of levels v is as at its ends, and beyond the outermost
    ``edges`` it is 0. Panel k lies between edges k and k + 1, and ``coefficients[row, k, :, column]`` are
    those of the powers of a variable that runs from -1 to 1 over it. After these come the cells that are
    points, as panels with constant polynomials.

    Where two cells meet, v changes its polynomial at the exact point, which is within ``slack`` of the edge.
    """

    def __init__(self, grid: Collocation, columns: np.ndarray, cells: list[Box]) -> None:
        self.window, self.phases = grid.window, grid.phases
        self.edges, self.slack, self.panels_of = _edges(grid.mesh, cells)
        points = [box for box in cells if box.cell.is_point]
        self._count = len(self.edges) - 1
        self.panels_of |= {box.cell: range(k, k + 1) for k, box in enumerate(points, self._count)}
        ones = np.ones(len(points))
        self.panels = Intervals(np.r_[self.edges[:-1], -ones], np.r_[self.edges[1:], ones])
        values = columns.reshape(-1, grid.mesh.size, columns.shape[1])
        self.coefficients = np.concatenate(
            [_polynomials(grid.mesh, values, self.edges), _constants(grid.mesh, values, points)], axis=1
        )
        self._magnitudes = np.abs(self.coefficients).max(axis=-1)
        self._unit = self._units()
        self._gaps, self._point_gaps = self._gaps_at_edges(cells)
        self._panel_sizes = self._sizes()
        # For each row, a bound on |v|.
        self.sizes = self._panel_sizes.max(axis=1)

    def rows(self, levels: np.ndarray, phase: Phase) -> np.ndarray:
        heights = np.clip(levels, self.window.lower, self.window.upper) - self.window.lower
        return heights * len(self.phases) + self.phases.index(phase)

    def panel_at(self, coordinates: np.ndarray) -> np.ndarray:
        """The panel in which each float lies, or the nearest."""
        return np.clip(np.searchsorted(self.edges, coordinates) - 1, 0, self._count - 1)

    def values(self, rows: np.ndarray, panels: np.ndarray, points: Discs) -> Discs:
        """Each panel's polynomials at a row of points, as an array (panel, column, point)."""
        scaled = Intervals(*(end[panels, None] for end in self.panels)).scaled(points)
        powers = [scaled.power(0)]
        for _ in range(1, self.coefficients.shape[2]):
            powers.append(powers[-1] * scaled)
        return Discs(self.coefficients[rows, panels].swapaxes(1, 2)) @ stacked(powers, 1)

    def majorant(self, rows: np.ndarray, panels: np.ndarray, radius: np.ndarray) -> np.ndarray:
        """A bound on each panel's polynomials where their variable is within a radius of 0."""
        return _power_series(self._magnitudes[rows, panels], radius)

    def steepness(self, rows: np.ndarray, panels: np.ndarray, radius: np.ndarray) -> np.ndarray:
        """The same for their derivatives in that variable."""
        magnitudes = self._magnitudes[rows, panels]
        return _power_series(magnitudes[..., 1:] * np.arange(1, magnitudes.shape[-1]), radius)

    def size_on(self, rows: np.ndarray, coordinates: Discs) -> np.ndarray:
        """A bound on |v| over some intervals of the coordinate."""
        edges = Discs(self.edges, self.slack)
        is_met = (edges.lower()[:-1] <= coordinates.upper()[:, None]) & (
            edges.upper()[1:] >= coordinates.lower()[:, None]
        )
        # A point's value is within its gap of that of the panel that starts there.
        sizes = self._panel_sizes[rows, : self._count] + self._point_gaps[rows, :-1]
        return np.where(is_met, sizes, 0).max(axis=1)

    def overshoot(self, panels: np.ndarray, side: int, reached: np.ndarray) -> np.ndarray:
        """How far a coordinate may be past a panel's upper edge, or for ``side`` -1 its lower edge."""
        edge = np.minimum(panels, self._count - 1) + (side > 0)
        beyond = ((Discs(reached) - self.edges[edge]) * float(side) + self.slack[edge]).upper()
        return np.where(panels < self._count, np.maximum(beyond, 0), 0)

    def mismatch(
        self, rows: np.ndarray, panels: np.ndarray, side: int, overshoot: np.ndarray, with_points: np.ndarray
    ) -> np.ndarray:
        """How far v is from a panel's polynomials up to that far past its edge: infinite past the next panel.

        The value on a cell that is a point counts only ``with_points``.
        """
        edge = np.minimum(panels, self._count - 1) + (side > 0)
        distance = (overshoot + self.slack[edge]) / self._unit[edge]
        gap = _power_series(self._gaps[rows, edge], distance)
        further = np.clip(edge + side, 0, self._count)
        room = ((Discs(self.edges[further]) - self.edges[edge]) * float(side) - self.slack[further]).lower()
        return np.where(overshoot < room, gap + with_points * self._point_gaps[rows, edge], np.inf)

    def _units(self) -> np.ndarray:
        """For each edge, a length that is near the half-width of the narrower panel beside it."""
        halves = np.diff(self.edges) / 2
        return np.minimum(np.r_[halves[0], halves], np.r_[halves, halves[-1]])

    def _taylor_at_ends(self, side: int) -> Discs:
        """Each panel's Taylor coefficients at one of its edges, in the unit of that edge."""
        order, panels = self.coefficients.shape[2], np.arange(self._count)
        shift = [[math.comb(j, i) * side ** abs(j - i) for j in range(order)] for i in range(order)]
        ratio = self.panels.part(panels).half_width().reciprocal() * self._unit[panels + (side > 0)]
        scales = stacked([ratio.power(i) for i in range(order)])
        return (Discs(shift) @ Discs(self.coefficients[:, : self._count])) * scales[..., None]

    def _gaps_at_edges(self, cells: list[Box]) -> tuple[np.ndarray, np.ndarray]:
        """At each edge, bounds on the Taylor coefficients of v's change, and on its change to a point."""
        before, after = self._taylor_at_ends(1), self._taylor_at_ends(-1)
        gaps = np.pad((before[:, :-1] - after[:, 1:]).size().max(axis=-1), ((0, 0), (1, 1), (0, 0)))
        point_gaps = np.zeros(gaps.shape[:2])
        for box in cells:
            if box.cell.is_point and box.low.is_finite():
                edge = int(np.argmin(np.abs(self.edges - float(box.low))))
                value = self.coefficients[:, self.panels_of[box.cell][0], 0]
                near = after[:, edge].size().max(axis=-1)[:, 1:]
                distance = self.slack[edge] / self._unit[edge]
                point_gaps[:, edge] = (after[:, edge, 0] - value).size().max(axis=-1)
                point_gaps[:, edge] += distance * _power_series(near, distance)
        return gaps, point_gaps

    def _sizes(self) -> np.ndarray:
        chebyshev = Discs(_conversion(self.coefficients.shape[2], to_powers=False)) @ Discs(self.coefficients)
        rows, panels = np.ix_(*map(np.arange, self.coefficients.shape[:2]))
        stretch = np.zeros(panels.shape[1])
        stretch[: self._count] = 2 * (self.slack[:-1] + self.slack[1:]) / np.diff(self.edges)
        within = chebyshev.size().sum(axis=2).max(axis=-1)
        return within + stretch * self.steepness(rows, panels, 1 + stretch)


def _power_series(coefficients: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Horner's rule along the last axis, for numbers that are not negative."""
    total = coefficients[..., -1]
    for k in range(coefficients.shape[-1] - 2, -1, -1):
        total = total * x + coefficients[..., k]
    return np.where(total < 1e30, total, np.inf)


@cache
def _conversion(order: int, to_powers: bool) -> np.ndarray:
    """The matrix from Chebyshev coefficients to those of the powers, or back. Both are exact in floats."""
    convert = cheb2poly if to_powers else poly2cheb
    return np.array([np.pad(convert(unit), (0, order - 1 - k)) for k, unit in enumerate(np.eye(order))]).T


def _edges(mesh: PanelMesh, cells: list[Box]) -> tuple[np.ndarray, np.ndarray, dict[Cell, range]]:
    """The mesh's edges, the cells' ends and a margin; the slack of each edge; the panels of each cell."""
    spans = [box for box in cells if not box.cell.is_point]
    ends = Discs.of_balls([spans[0].low, *(box.high for box in spans)])
    starts = Discs.of_balls([*(box.low for box in spans), spans[-1].high])
    is_finite = np.isfinite(ends.centre)
    exact, slack = ends.centre[is_finite], (starts - ends.centre).widened(ends.radius).size()[is_finite]
    is_apart = (np.abs(mesh.edges[:, None] - exact) > 1e-13 * np.abs(exact)).all(axis=1)
    inner = mesh.edges[is_apart & (mesh.edges > ends.centre[0]) & (mesh.edges < ends.centre[-1])]
    edges = np.sort(np.r_[exact, inner])
    margins = np.diff(edges)[[0, -1]] / 64 if is_finite[0] else [_FAR, _FAR]
    edges = np.r_[edges[0] - margins[0], edges, edges[-1] + margins[1]]
    slacks = np.zeros(len(edges))
    slacks[np.searchsorted(edges, exact)] = slack
    if not (np.diff(edges) > 4 * (slacks[:-1] + slacks[1:])).all():
        raise AccuracyError("the memory's formulas change at values that floats cannot tell apart")
    firsts = np.searchsorted(edges, ends.centre).clip(0, len(edges) - 1).tolist()
    return edges, slacks, {box.cell: range(firsts[k], firsts[k + 1]) for k, box in enumerate(spans)}


def _polynomials(mesh: PanelMesh, values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The mesh's polynomials on the panels between the edges. They are constant on a panel that goes far."""
    middles, halves = (edges[1:] + edges[:-1]) / 2, np.diff(edges) / 2
    owners = np.clip(np.searchsorted(mesh.edges, middles) - 1, 0, mesh.panels - 1)
    left, width = mesh.edges[owners, None], np.diff(mesh.edges)[owners, None]
    nodes = chebpts1(mesh.order)
    scaled = 2 * (middles[:, None] - left + halves[:, None] * nodes) / width - 1
    scaled = np.where(np.abs(scaled).max(axis=1, keepdims=True) > 1.1, np.sign(scaled), scaled)
    resampling = legvander(scaled, mesh.order - 1) @ to_legendre(mesh.order)
    by_panel = values[:, : mesh.panels * mesh.order].reshape(len(values), mesh.panels, mesh.order, -1)
    series = np.linalg.inv(chebvander(nodes, mesh.order - 1)) @ resampling @ by_panel[:, owners]
    # Terms that are only rounding would swell outside the panel.
    series[np.abs(series) < 4e-15 * np.abs(series).max(axis=2, keepdims=True)] = 0
    return _conversion(mesh.order, to_powers=True) @ series


def _constants(mesh: PanelMesh, values: np.ndarray, points: list[Box]) -> np.ndarray:
    """The values at the mesh's points, as constant polynomials."""
    coordinates = np.array([float(box.low) for box in points]).clip(-_FAR, _FAR)
    nearest = np.abs(mesh.points.clip(-_FAR, _FAR) - coordinates[:, None]).argmin(axis=1)
    constants = np.zeros((len(values), len(points), mesh.order, values.shape[-1]))
    constants[:, :, 0] = values[:, mesh.panels * mesh.order + nearest]
    return constants
