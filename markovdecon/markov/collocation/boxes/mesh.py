"""Functions that are known by their values at a tensor grid of Gauss nodes in each box."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache
from itertools import product

import numpy as np
from numpy.polynomial.legendre import legvander

from markovdecon.markov.quadrature import gauss_rule
from markovdecon.markov.stepping.boxes import (
    Basis,
    Layer,
    Potential,
    Split,
    Squash,
    Tree,
    forest_of,
    places,
    with_leaves,
)
from markovdecon.markov.stepping.coordinates import REALS
from markovdecon.markov.stepping.steps import Steps

# An outer box this narrow, once squashed, begins some fifty spreads from the middle of the law.
_FAR_HALF_WIDTH = 4e-4


@dataclass(frozen=True, eq=False)
class Resolution:
    """The boxes of each layer, and the mass of the noise's tails that may be left out."""

    trees: Mapping[Layer, Tree]
    squash: Squash
    floor: float


@cache
def _legendre(order: int) -> np.ndarray:
    """The Legendre polynomials at the Gauss nodes, by node and degree."""
    return legvander(gauss_rule(order)[0], order - 1)


def _tensor_basis(steps: Steps, resolution: Resolution, order: int) -> Basis:
    limits = steps.coordinates.limits[:, REALS:]
    forest, axes = forest_of(resolution.trees, len(steps.coordinates.phases), limits), limits.shape[1]
    lower, upper = resolution.squash.of(forest.lower), resolution.squash.of(forest.upper)
    nodes = np.array(gauss_rule(order)[0])
    scaling = 1 / (nodes[:, None] - nodes + np.eye(order)).prod(axis=1)
    terms = np.array(list(product(range(order), repeat=axes)), dtype=np.int64)
    frames = 2 / (upper - lower)[:, :, None] * np.eye(axes)
    return Basis(forest, resolution.squash, (lower + upper) / 2, frames, 1.0, terms, nodes, scaling)


class Mesh:
    """The ``inner`` nodes, box by box. A vector on them may go on with values at other states."""

    def __init__(self, steps: Steps, resolution: Resolution, order: int) -> None:
        self.basis, self.order, self.resolution = _tensor_basis(steps, resolution, order), order, resolution
        self.boxes, self.axes = self.basis.middles.shape
        self.inner = self.boxes * len(self.basis.terms)
        self._halves = 1 / np.einsum("baa->ba", self.basis.frames)
        # By box and axis, whether floats could tell the nodes of its halves apart.
        self._is_wide = self._halves > 1e-11 * (np.abs(self.basis.middles) + 1e-3)
        squashed = self.basis.middles[:, None] + self._halves[:, None] * self.basis.nodes[self.basis.terms]
        layers = np.repeat(self.basis.forest.layers, len(self.basis.terms), axis=0)
        self.nodes = np.c_[layers, resolution.squash.inverse(squashed).reshape(self.inner, self.axes)]

    @property
    def volumes(self) -> np.ndarray:
        """The weights of Gauss's rule at the inner nodes, in the squashed coordinates."""
        return np.outer(
            self._halves.prod(axis=1), gauss_rule(self.order)[1][self.basis.terms].prod(axis=1)
        ).ravel()

    def weights_of(self, states: np.ndarray) -> np.ndarray:
        """The weights that give a function's mean over some states."""
        boxes, _, terms = places(self.basis, states, with_terms=True)
        weights = np.zeros(len(self.nodes))
        np.add.at(weights[: self.inner].reshape(self.boxes, -1), boxes, terms / len(states))
        return weights

    def potential(self, values: np.ndarray) -> Potential:
        return Potential(self.basis, self.by_box(values))

    def by_box(self, vector: np.ndarray) -> np.ndarray:
        return vector[: self.inner].reshape(self.boxes, -1)

    def roughness(self, weights: np.ndarray, values: np.ndarray, unevenness: float = 0.01) -> np.ndarray:
        """By box and axis, what the highest degrees add to ``weights @ values``: a gauge of its error.

        The errors at single states cancel in the mean, but for a share of at least ``unevenness``.
        """
        shape = (self.boxes, *[self.order] * self.axes)
        moments, coefficients = self.by_box(weights).reshape(shape), self.by_box(values).reshape(shape)
        for _ in range(self.axes):
            moments = np.tensordot(moments, _legendre(self.order), (1, 0))
            coefficients = np.tensordot(coefficients, np.linalg.inv(_legendre(self.order)), (1, 1))
        rounding = 2e-14 * np.abs(self.by_box(values)).max(axis=1).reshape(-1, *[1] * self.axes)
        sizes, gauges = np.maximum(np.abs(coefficients) - rounding, 0), np.zeros((self.boxes, self.axes))
        for axis in range(self.axes):
            moment, size = (
                np.moveaxis(x, axis + 1, 1).reshape(self.boxes, self.order, -1)
                for x in (np.abs(moments), sizes)
            )
            # The first degree that is missing is guessed from the last two, and from how fast they fall.
            last, earlier = size[:, -2:].sum(axis=(1, 2)), size[:, -4:-2].sum(axis=(1, 2))
            missing = size[:, -2:].sum(axis=1) * (last / np.maximum(earlier, last + 1e-300))[:, None]
            gauges[:, axis] = (missing * (moment[:, -2:].mean(axis=1) + unevenness * moment[:, 0])).sum(
                axis=1
            )
        # Nothing is known to cancel in a box that cannot be halved, or in one where a heavy tail ends.
        whole = np.abs(self.by_box(weights)).sum(axis=1) * np.ptp(self.by_box(values), axis=1)
        reaches_infinity = np.isinf(self.basis.forest.lower) | np.isinf(self.basis.forest.upper)
        is_far = reaches_infinity & (self._halves < _FAR_HALF_WIDTH)
        return np.where(self._is_wide & ~is_far, gauges, whole[:, None])

    def worst(self, roughness: np.ndarray, allowed: float, most: int) -> np.ndarray:
        """By box and axis, up to ``most`` places at which to halve, so that little roughness is left."""
        gauges = np.where(self._is_wide, roughness, 0)
        if gauges.sum() <= allowed or most < 1:
            return np.zeros(gauges.shape, dtype=bool)
        falling = np.sort(gauges, axis=None)[::-1]
        left_over = np.cumsum(falling[::-1])[::-1]
        needed = int(np.count_nonzero(left_over > max(allowed / 2, gauges.sum() / 30)))
        return gauges >= falling[min(needed, most) - 1]

    def halved(self, chosen: np.ndarray) -> Resolution:
        """The resolution with each box halved along its chosen axes."""
        cuts, leaves = self.basis.squash.inverse(self.basis.middles), list[Tree]()
        for box, axes in enumerate(chosen):
            tree: Tree = None
            for axis in np.flatnonzero(axes):
                tree = Split(int(axis), float(cuts[box, axis]), tree, tree)
            leaves.append(tree)
        return replace(self.resolution, trees=with_leaves(self.resolution.trees, leaves))
