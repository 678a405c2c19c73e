"""Functions that are known by their values at a tensor grid of nodes in each box."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import product
from typing import TypeVar

import numpy as np
from numpy.polynomial.legendre import legvander

from markovdecon.markov.quadrature import gauss_rule
from markovdecon.markov.stepping.boxes import (
    Basis,
    BoxLayer,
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

    trees: Mapping[BoxLayer, Tree]
    squash: Squash
    floor: float


AnyResolution = TypeVar("AnyResolution", bound=Resolution)


def _tensor_basis(steps: Steps, resolution: Resolution, nodes: np.ndarray) -> tuple[Basis, np.ndarray]:
    """The polynomials, and by box and axis the half-width, which is 0 where they are to be constant."""
    limits = steps.coordinates.limits[:, REALS:]
    forest, axes = forest_of(resolution.trees, len(steps.coordinates.phases), limits), limits.shape[1]
    lower, upper = resolution.squash.of(forest.lower), resolution.squash.of(forest.upper)
    order = len(nodes)
    scaling = 1 / (nodes[:, None] - nodes + np.eye(order)).prod(axis=1)
    terms = np.array(list(product(range(order), repeat=axes)), dtype=np.int64)
    # A box may be one value alone, on which the law has an atom, or reach to infinity without being squashed.
    is_flat = (np.nextafter(forest.lower, np.inf) >= forest.upper) | np.isinf(upper - lower)
    middles = np.where(
        is_flat, np.where(np.isfinite(upper), upper, 0), lower / 2 + upper.clip(None, 1e308) / 2
    )
    halves = np.where(is_flat, 0, (upper - lower) / 2)
    frames = np.divide(1, halves, out=np.zeros_like(halves), where=~is_flat)[:, :, None] * np.eye(axes)
    return Basis(forest, resolution.squash, middles, frames, 1.0, terms, nodes, scaling), halves


class BoxMesh:
    """The ``inner`` nodes, box by box. A vector on them may go on with values at other states.

    Along each axis of a box they lie as ``nodes`` do in [-1, 1].
    """

    def __init__(self, steps: Steps, resolution: Resolution, nodes: np.ndarray) -> None:
        self.basis, self._halves = _tensor_basis(steps, resolution, np.array(nodes))
        self.order, self.resolution = len(nodes), resolution
        self._legendre = legvander(nodes, self.order - 1)
        self.boxes, self.axes = self.basis.middles.shape
        self.inner = self.boxes * len(self.basis.terms)
        # By box and axis, whether floats could tell the nodes of its halves apart.
        self._is_wide = self._halves > 1e-11 * (np.abs(self.basis.middles) + 1e-3)
        self.nodes = self.states_at(self.basis.nodes[self.basis.terms])

    def states_at(self, local: np.ndarray) -> np.ndarray:
        """Box by box, the states that have some local coordinates, which run from -1 to 1."""
        forest, halves = self.basis.forest, self._halves[:, None]
        reals = self.basis.squash.inverse(self.basis.middles[:, None] + halves * local)
        # Rounding must not carry a state into the next box.
        reals = np.where(halves > 0, reals, np.inf)
        reals = np.minimum(
            np.maximum(reals, np.nextafter(forest.lower, np.inf)[:, None]), forest.upper[:, None]
        )
        layers = np.repeat(forest.layers, len(local), axis=0)
        return np.c_[layers, reals.reshape(len(layers), self.axes)]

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
            moments = np.tensordot(moments, self._legendre, (1, 0))
            coefficients = np.tensordot(coefficients, np.linalg.inv(self._legendre), (1, 1))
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

    def halved(self, resolution: AnyResolution, chosen: np.ndarray) -> AnyResolution:
        """A resolution that has this mesh's boxes, with each halved along its chosen axes."""
        cuts, leaves = self.basis.squash.inverse(self.basis.middles), list[Tree]()
        for box, axes in enumerate(chosen):
            tree: Tree = None
            for axis in np.flatnonzero(axes):
                tree = Split(int(axis), float(cuts[box, axis]), tree, tree)
            leaves.append(tree)
        return replace(resolution, trees=with_leaves(resolution.trees, leaves))
