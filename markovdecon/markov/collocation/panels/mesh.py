"""Piecewise polynomials on the memory's coordinate."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from numpy.polynomial.legendre import legvander
from scipy import sparse

from markovdecon.markov.quadrature import bisected, gauss_points, gauss_rule


@cache
def to_legendre(order: int) -> np.ndarray:
    """The matrix from a polynomial's values at the Gauss nodes to its Legendre coefficients."""
    return np.linalg.inv(legvander(gauss_rule(order)[0], order - 1))


@cache
def to_chebyshev(order: int) -> np.ndarray:
    """The same to its Chebyshev coefficients, whose recurrence is the quickest."""
    return np.linalg.inv(chebvander(gauss_rule(order)[0], order - 1))


@cache
def to_values(order: int) -> np.ndarray:
    """The inverse of ``to_legendre``."""
    return legvander(gauss_rule(order)[0], order - 1)


# A few coarse edges, with all those at which a formula switches.
Outline = tuple[float, ...]


class Projection(NamedTuple):
    """A function's values at the nodes and, by panel, how well they stand for it. Rows are levels."""

    values: np.ndarray
    # The greatest distance to the polynomial, and the error of the quadrature in the function's mean.
    deviations: np.ndarray
    errors: np.ndarray


@dataclass(frozen=True, eq=False)
class PanelMesh:
    """Panels between ``edges`` with ``order`` Gauss nodes each, followed by single ``points``.

    The points hold mass that sits exactly on them: a start, an atom, or an end of the interval.
    """

    edges: np.ndarray
    order: int
    points: np.ndarray
    outline: Outline = ()
    # Where an edge stands for a switch: an interval, one a row, that holds the true one.
    brackets: np.ndarray = field(default_factory=lambda: np.zeros((0, 2)))

    @property
    def panels(self) -> int:
        return len(self.edges) - 1

    @property
    def size(self) -> int:
        return self.panels * self.order + len(self.points)

    def nodes(self) -> np.ndarray:
        return np.r_[gauss_points(self.edges[:-1], self.edges[1:], self.order)[0].ravel(), self.points]

    def by_panel(self, vector: np.ndarray) -> np.ndarray:
        """A vector over levels and nodes, as an array (level and phase, panel, node) without the points."""
        return vector.reshape(-1, self.size)[:, : self.panels * self.order].reshape(
            -1, self.panels, self.order
        )

    def point_at(self, coordinates: np.ndarray) -> np.ndarray:
        """The index of the point that each coordinate is on, up to rounding, or -1."""
        found = np.full(len(coordinates), -1)
        right = np.searchsorted(self.points, coordinates).clip(0, len(self.points) - 1)
        for index in (np.maximum(right - 1, 0), right):
            near = np.isclose(
                self.points[index], coordinates, rtol=1e-14, atol=1e-16 * np.diff(self.edges).max()
            )
            found = np.where(near & (found < 0) | (self.points[index] == coordinates), index, found)
        return found

    def panel_at(self, coordinates: np.ndarray) -> np.ndarray:
        return (np.searchsorted(self.edges, coordinates, side="right") - 1).clip(0, self.panels - 1)

    def local(self, coordinates: np.ndarray, panels: np.ndarray) -> np.ndarray:
        """Coordinates, scaled to run from -1 to 1 over the given panels."""
        return (2 * (coordinates - self.edges[panels]) / np.diff(self.edges)[panels] - 1).clip(-1, 1)

    def interpolation(self, coordinates: np.ndarray, with_points: bool = True) -> sparse.csr_array:
        """The matrix from a function's values at the nodes to those at some coordinates."""
        panels = self.panel_at(coordinates)
        entries = chebvander(self.local(coordinates, panels), self.order - 1) @ to_chebyshev(self.order)
        columns = panels[:, None] * self.order + np.arange(self.order)
        if with_points and (on := (point := self.point_at(coordinates)) >= 0).any():
            entries[on], columns[on] = np.eye(self.order)[0], self.panels * self.order + point[on, None]
        starts = self.order * np.arange(len(coordinates) + 1)
        return sparse.csr_array((entries.ravel(), columns.ravel(), starts), (len(coordinates), self.size))

    def projection(
        self, function: Callable[[np.ndarray], np.ndarray], floor: float, cuts: np.ndarray
    ) -> Projection:
        """The polynomials nearest to a function of the coordinate, whose quadrature begins with ``cuts``.

        Projection keeps the integral against any smooth density right, even where the function is rough.
        """
        pieces = bisected(function, np.union1d(self.edges, cuts), floor, self.order)
        points, weights = gauss_points(pieces.edges[:-1], pieces.edges[1:], self.order + 6)
        owner, widths = self.panel_at(pieces.edges[:-1]), np.diff(self.edges)
        firsts = np.searchsorted(owner, np.arange(self.panels))
        basis, sampled = legvander(self.local(points, owner[:, None]), self.order - 1), function(points)
        parts = (sampled * (weights / widths[owner, None])).transpose(1, 0, 2) @ basis
        coefficients = np.add.reduceat(parts, firsts) * (2 * np.arange(self.order) + 1)
        fitted = (coefficients[owner] @ basis.transpose(0, 2, 1)).transpose(1, 0, 2)
        deviations = np.maximum.reduceat(np.abs(sampled - fitted).max(axis=-1), firsts, axis=1)
        errors = np.zeros((len(sampled), self.panels))
        np.add.at(errors.T, self.panel_at(pieces.unresolved), pieces.errors.T)
        values = (coefficients @ to_values(self.order).T).transpose(1, 0, 2).reshape(len(sampled), -1)
        return Projection(np.c_[values, function(self.points[None])[:, 0]], deviations, errors / widths)

    def misplaced(self, weights: np.ndarray, values: np.ndarray) -> float:
        """By how much a function's mean may change if each of its jumps lies elsewhere in its bracket."""
        before, after = (self.panel_at(ends) for ends in self.brackets.T)
        densities, nodes = self.masses(weights) / np.diff(self.edges), self.by_panel(values)
        jumps = np.abs(nodes[:, after, 0] - nodes[:, before, -1]) * (before != after)
        crossing = np.maximum(densities[:, before], densities[:, after]) * np.diff(self.brackets)[:, 0]
        return float((crossing * jumps).sum())

    def tails(self, values: np.ndarray) -> np.ndarray:
        """By layer and panel, the size of a function's two highest degrees."""
        return np.abs(self.by_panel(values) @ to_legendre(self.order)[-2:].T).sum(axis=-1)

    def high_moments(self, weights: np.ndarray) -> np.ndarray:
        """By layer and panel, how much weight the three highest degrees get. A smooth law gives little."""
        return np.abs(self.by_panel(weights) @ to_values(self.order)[:, -3:]).sum(axis=-1)

    def masses(self, weights: np.ndarray) -> np.ndarray:
        """By layer and panel, the sum of the sizes of the weights."""
        return np.abs(self.by_panel(weights)).sum(axis=-1)
