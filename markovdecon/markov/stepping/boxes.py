"""Piecewise polynomials on boxes of the real coordinates.

A *layer* is a phase with a level. Each layer has its own binary tree, whose leaves are boxes that cover
all values of the real coordinates. A function has one polynomial on each box. Unbounded coordinates are
first squashed into (-1, 1), so the outer boxes reach to infinity and nothing is cut off.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from markovdecon.compiled.jitting import borrowing, jit
from markovdecon.markov.stepping.coordinates import LEVEL, PHASE, REALS

# Values this large stand for infinity, as the logarithm of a weight 0 does.
_AS_IF_INFINITE = 1e25


class BoxLayer(NamedTuple):
    phase: int
    level: int


@dataclass(frozen=True)
class Split:
    """Points whose coordinate ``axis`` is at most ``at`` belong to the tree ``below``."""

    axis: int
    at: float
    below: "Tree"
    above: "Tree"


# None is a leaf.
Tree = Split | None


class Squash(NamedTuple):
    """The map x → u / √(1 + u²), where u = (x - centre) / scale. A scale of 0 leaves x as it is."""

    centres: np.ndarray
    scales: np.ndarray

    @classmethod
    def around(cls, points: np.ndarray, limits: np.ndarray) -> "Squash":
        """Nearly linear where the points lie, on each axis that is unbounded."""
        usual = [column[np.abs(column) < _AS_IF_INFINITE] for column in points.T]
        quantiles = [np.quantile(column if len(column) else 0.0, [0.1, 0.5, 0.9]) for column in usual]
        low, middle, high = np.reshape(quantiles, (-1, 3)).T
        spread = np.where(high - low > 1e-9 * (1 + np.abs(middle)), 2 * (high - low), 1.0)
        return cls(middle, np.where(np.isfinite(limits).all(axis=0), 0.0, spread))

    def of(self, points: np.ndarray) -> np.ndarray:
        scaled = ((points - self.centres) / np.where(self.scales > 0, self.scales, 1)).clip(-1e100, 1e100)
        return np.where(self.scales > 0, scaled / np.sqrt(1 + scaled**2), points)

    def inverse(self, squashed: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            points = self.centres + self.scales * squashed / np.sqrt(1 - squashed**2)
        return np.where(self.scales > 0, points, squashed)


class Forest(NamedTuple):
    """The trees as arrays. A link is the index of a split, or -1 - b for the box b."""

    # By phase, and by level from ``lowest``. A layer without a tree borrows that of the nearest level.
    roots: np.ndarray
    lowest: int
    axes: np.ndarray
    cuts: np.ndarray
    links: np.ndarray
    # For each box: its layer, and its corners. It holds the points with lower < x ≤ upper.
    layers: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


class Basis(NamedTuple):
    """The polynomials on each box, in the local coordinates frame · (squashed point - middle)."""

    forest: Forest
    squash: Squash
    middles: np.ndarray
    frames: np.ndarray
    # Local coordinates are cut to ±reach, beyond which the polynomials are taken as constant.
    reach: float
    # Term t is the product over the axes a of the factor numbered terms[t, a].
    terms: np.ndarray
    # With nodes, the factors are their Lagrange polynomials, times ``scaling``. Without, they are powers.
    nodes: np.ndarray
    scaling: np.ndarray


def forest_of(trees: Mapping[BoxLayer, Tree], phases: int, limits: np.ndarray) -> Forest:
    """Boxes are numbered layer by layer, and from below to above. ``limits`` are those of the reals."""
    splits: list[Split] = []
    links: list[tuple[int, int]] = []
    boxes: list[tuple[BoxLayer, np.ndarray, np.ndarray]] = []

    def add(tree: Tree, layer: BoxLayer, lower: np.ndarray, upper: np.ndarray) -> int:
        if tree is None:
            boxes.append((layer, lower, upper))
            return -len(boxes)
        on_axis = np.arange(len(lower)) == tree.axis
        below = add(tree.below, layer, lower, np.where(on_axis, tree.at, upper))
        links.append((below, add(tree.above, layer, np.where(on_axis, tree.at, lower), upper)))
        splits.append(tree)
        return len(splits) - 1

    tops = np.array([add(tree, layer, *limits) for layer, tree in trees.items()])
    own_phases, own_levels = np.array(list(trees)).T
    levels = np.arange(own_levels.min(), own_levels.max() + 1)
    roots = np.array([tops[_nearest(own_levels, own_phases == phase, levels)] for phase in range(phases)])
    layers, lower, upper = (np.array(column) for column in zip(*boxes, strict=True))
    axes = np.array([split.axis for split in splits], dtype=np.int64)
    cuts = np.array([split.at for split in splits], dtype=float)
    linked = np.array(links, dtype=np.int64).reshape(-1, 2)
    return Forest(roots, int(levels[0]), axes, cuts, linked, layers, lower, upper)


def _nearest(own: np.ndarray, preferred: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """For each level, the index of the nearest of ``own``: of the preferred ones, if there are any."""
    candidates = np.flatnonzero(preferred if preferred.any() else ~preferred)
    candidates = candidates[np.argsort(own[candidates])]
    return candidates[np.searchsorted((own[candidates][1:] + own[candidates][:-1]) / 2, levels)]


def with_leaves(trees: Mapping[BoxLayer, Tree], leaves: Sequence[Tree]) -> dict[BoxLayer, Tree]:
    """The trees with each box, in the order of the forest, replaced by a tree of its own."""
    remaining = iter(leaves)

    def grafted(tree: Tree) -> Tree:
        if tree is None:
            return next(remaining)
        return Split(tree.axis, tree.at, grafted(tree.below), grafted(tree.above))

    return {layer: grafted(tree) for layer, tree in trees.items()}


@borrowing
def box_of(forest: Forest, state: np.ndarray) -> int:
    column = min(max(state[LEVEL] - forest.lowest, 0.0), forest.roots.shape[1] - 1.0)
    link = forest.roots[int(state[PHASE]), int(column)]
    while link >= 0:
        link = forest.links[link, int(state[REALS + forest.axes[link]] > forest.cuts[link])]
    return -1 - link


@borrowing
def fill_terms(basis: Basis, box: int, state: np.ndarray, factors: np.ndarray, terms: np.ndarray) -> float:
    """The value of each term at a state. Returns the size of its largest local coordinate."""
    axes, count, farthest = basis.terms.shape[1], factors.shape[1] - 1, 0.0
    for axis in range(axes):
        x = state[REALS + axis]
        if basis.squash.scales[axis] > 0:
            x = min(max((x - basis.squash.centres[axis]) / basis.squash.scales[axis], -1e100), 1e100)
            x /= math.sqrt(1 + x * x)
        factors[axis, count] = x - basis.middles[box, axis]
    for axis in range(axes):
        local = 0.0
        for other in range(axes):
            local += basis.frames[box, axis, other] * factors[other, count]
        farthest, local = max(farthest, abs(local)), min(max(local, -basis.reach), basis.reach)
        before, after = 1.0, 1.0
        for k in range(count):
            factors[axis, k] = before
            before *= local - basis.nodes[k] if len(basis.nodes) else local
        for k in range(len(basis.nodes) - 1, -1, -1):
            factors[axis, k] *= after * basis.scaling[k]
            after *= local - basis.nodes[k]
    for term in range(len(terms)):
        product = 1.0
        for axis in range(axes):
            product *= factors[axis, np.uint64(basis.terms[term, axis])]
        terms[term] = product
    return farthest


def factor_table(basis: Basis) -> np.ndarray:
    """The array in which ``fill_terms`` keeps its factors."""
    return np.empty((basis.terms.shape[1], basis.terms.max(initial=0) + 2))


class Places(NamedTuple):
    """For each state: its box, how far out in that it lies, and the values of the box's terms."""

    boxes: np.ndarray
    # Up to 1 inside the box, and ∞ for a state of another layer.
    distances: np.ndarray
    terms: np.ndarray


@jit
def _fill_places(basis: Basis, states: np.ndarray, factors: np.ndarray, found: Places) -> None:
    layers = basis.forest.layers
    for k in range(len(states)):
        box = found.boxes[k] = box_of(basis.forest, states[k])
        distance = fill_terms(basis, box, states[k], factors, found.terms[k])
        is_own = layers[box, 0] == states[k, PHASE] and layers[box, 1] == states[k, LEVEL]
        found.distances[k] = distance if is_own else np.inf


def places(basis: Basis, states: np.ndarray, with_terms: bool = False) -> Places:
    count = len(states)
    found = Places(
        np.empty(count, dtype=np.int64), np.empty(count), np.empty((count, len(basis.terms) * with_terms))
    )
    _fill_places(basis, np.array(states, order="C"), factor_table(basis), found)
    return found


@dataclass(frozen=True, eq=False)
class Potential:
    """A function of the state: for each box, the coefficients of its terms."""

    basis: Basis
    coefficients: np.ndarray

    def at(self, states: np.ndarray) -> np.ndarray:
        boxes, _, terms = places(self.basis, states, with_terms=True)
        return np.einsum("st,st->s", terms, self.coefficients[boxes])
