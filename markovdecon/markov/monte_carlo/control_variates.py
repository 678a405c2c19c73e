"""A control variate fitted to states that the process has visited.

For any bounded v, g = f + Pv - v has the long-run mean of f, and g is constant if v solves Poisson's
equation (Henderson and Glynn, 2002). Here v is a piecewise polynomial that solves it in least squares on
the visited states (Bradtke and Barto, 1996). A poor fit costs precision, and never correctness.
"""

from dataclasses import dataclass, replace
from itertools import combinations_with_replacement
from math import comb

import numpy as np
from scipy import sparse

from markovdecon.markov.stepping.boxes import (
    Basis,
    BoxLayer,
    Potential,
    Split,
    Squash,
    Tree,
    forest_of,
    places,
)
from markovdecon.markov.stepping.coordinates import REALS
from markovdecon.markov.stepping.landings import Quadrature
from markovdecon.markov.stepping.operator import excess_ahead, relative_values, require_defined, rows_at
from markovdecon.markov.stepping.steps import Steps

_MOST_TERMS, _MOST_DEGREE = 36, 5
_STATES_PER_TERM = 6
_MOST_LAYERS, _WIDEST_LEVELS = 2000, 100_000


@dataclass(frozen=True, eq=False)
class Control:
    """A potential v, a guess at the mean of g, and the size of g's deviation from it on each box."""

    kernel: int
    potential: Potential
    centre: float
    deviations: np.ndarray

    def excess(
        self, steps: Steps, rule: Quadrature, states: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """An unbiased estimate of g - centre at each state."""
        offsets = self.potential.at(states) + self.centre
        return excess_ahead(steps, self.potential, rule, self.kernel, states, offsets, rng)

    def deviation_at(self, states: np.ndarray) -> np.ndarray:
        """A guess at |g - centre|, which grows quickly beyond the states that were fitted."""
        boxes, distances, _ = places(self.potential.basis, states)
        return self.deviations[boxes] * distances.clip(0.8, 1e6) ** 6


def by_layer(states: np.ndarray) -> dict[BoxLayer, np.ndarray]:
    """The real coordinates of the states in each layer."""
    ordered = states[np.lexsort((states[:, 1], states[:, 0]))]
    groups = np.split(ordered, 1 + np.flatnonzero(np.diff(ordered[:, :REALS], axis=0).any(axis=1)))
    return {BoxLayer(int(group[0, 0]), int(group[0, 1])): group[:, REALS:] for group in groups}


def median_tree(points: np.ndarray, squash: Squash, units: np.ndarray, fewest: int) -> Tree:
    """Halve the points along their longest axis, for as long as each half has ``fewest``."""
    if len(points) < 2 * fewest or not points.shape[1]:
        return None
    for axis in np.argsort(-squash.of(points).std(axis=0) / units):
        ordered = points[np.argsort(points[:, axis])]
        values, squashed = ordered[:, axis].clip(-1e150, 1e150), squash.of(ordered)
        # A cut must not lie on an atom, which rounding could put on either side.
        is_gap = (np.diff(values) > 1e-9 * np.abs(values[1:])) & (np.diff(squashed[:, axis]) > 1e-12)
        gaps = np.flatnonzero(is_gap)
        gaps = gaps[(gaps >= fewest - 1) & (gaps < len(values) - fewest)]
        if len(gaps):
            gap = gaps[np.abs(gaps - len(values) // 2).argmin()]
            at = float(squash.inverse(squashed[gap : gap + 2].mean(axis=0))[axis])
            halves = points[points[:, axis] <= at], points[points[:, axis] > at]
            return Split(int(axis), at, *(median_tree(half, squash, units, fewest) for half in halves))
    return None


def _powers(axes: int) -> np.ndarray:
    """The exponents of all monomials up to the highest total degree that is affordable."""
    degree = max(d for d in range(1, _MOST_DEGREE + 1) if d == 1 or comb(axes + d, d) <= _MOST_TERMS)
    products = (c for d in range(degree + 1) for c in combinations_with_replacement(range(axes), d))
    return np.array([[product.count(axis) for axis in range(axes)] for product in products], dtype=np.int64)


def _training_states(states: np.ndarray, count: int, rng: np.random.Generator) -> dict[BoxLayer, np.ndarray]:
    """About ``count`` states, of which rare layers get more than their share."""
    groups = sorted(by_layer(states).items(), key=lambda group: -len(group[1]))[:_MOST_LAYERS]
    busiest = groups[0][0]
    layers = {layer: points for layer, points in groups if abs(layer.level - busiest.level) < _WIDEST_LEVELS}
    total = sum(len(points) ** 0.5 for points in layers.values())
    return {
        layer: rng.permutation(points)[: 1 + int(count * len(points) ** 0.5 / total)]
        for layer, points in layers.items()
    }


def _frame(squashed: np.ndarray, units: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The middle of some points, and the map along their principal axes that takes them into a cube."""
    scaled = (squashed - squashed.mean(axis=0)) / units
    axes = np.linalg.eigh(scaled.T @ scaled)[1].T
    turned = scaled @ axes.T
    low, high = turned.min(axis=0), turned.max(axis=0)
    middle = squashed.mean(axis=0) + (low + high) / 2 @ axes * units
    return middle, axes / units / np.maximum((high - low) / 2, 1e-6)[:, None]


def _projection(terms: np.ndarray, degrees: np.ndarray) -> np.ndarray:
    """The map from values at some states to the coefficients of a least-squares fit."""
    affordable = [d for d in set(degrees) if d == 0 or 3 * (degrees <= d).sum() <= len(terms)]
    used = degrees <= max(affordable)
    ridge = np.diag(1e-7 * len(terms) * (degrees[used] > 0))
    projection = np.zeros(terms.T.shape)
    projection[used] = np.linalg.solve(terms[:, used].T @ terms[:, used] + ridge, terms[:, used].T)
    return projection


def fit_control(
    steps: Steps, kernel: int, rule: Quadrature, visited: np.ndarray, count: int, rng: np.random.Generator
) -> Control:
    """A control for one kernel, from about ``count`` of the visited states."""
    limits, powers = steps.coordinates.limits[:, REALS:], _powers(visited.shape[1] - REALS)
    squash, layers = Squash.around(visited[:, REALS:], limits), _training_states(visited, count, rng)
    units = np.maximum(squash.of(visited[:, REALS:]).std(axis=0), 1e-9)
    fewest = _STATES_PER_TERM * len(powers)
    trees = {layer: median_tree(points, squash, units, fewest) for layer, points in layers.items()}
    forest = forest_of(trees, len(steps.coordinates.phases), limits)
    states = np.concatenate(
        [np.c_[np.tile(layer, (len(points), 1)), points] for layer, points in layers.items()]
    )

    boxes, axes, none = len(forest.layers), limits.shape[1], np.zeros(0)
    basis = Basis(
        forest, squash, np.zeros((boxes, axes)), np.zeros((boxes, axes, axes)), 1.2, powers, none, none
    )
    owners = places(basis, states).boxes
    members = np.split(states[np.argsort(owners, kind="stable")], np.cumsum(np.bincount(owners))[:-1])
    for box, own in enumerate(members if axes else []):
        basis.middles[box], basis.frames[box] = _frame(squash.of(own[:, REALS:]), units)

    blocks, costs = [], []
    for own in members:
        rows = rows_at(steps, basis, rule, kernel, own)
        require_defined(steps, own, rows.faults)
        projection = _projection(places(basis, own, with_terms=True).terms, powers.sum(axis=1))
        reached = np.flatnonzero(np.bincount(rows.matrix.indices)).astype(np.int32)
        block = projection @ rows.matrix[:, reached].toarray()
        starts = len(reached) * np.arange(len(block) + 1, dtype=np.int32)
        shape = len(block), rows.matrix.shape[1]
        blocks.append(sparse.csr_array((block.ravel(), np.tile(reached, len(block)), starts), shape=shape))
        costs.append(projection @ rows.costs)
    one = np.tile(powers.sum(axis=1) == 0, boxes).astype(float)
    centre, values = relative_values(
        sparse.vstack(blocks, format="csr"), np.concatenate(costs), one, one / boxes, 1e-9
    )
    potential = Potential(basis, np.nan_to_num(values).reshape(boxes, -1))
    control = Control(kernel, potential, centre, np.ones(boxes))
    return replace(control, deviations=_deviations(steps, rule, control, rng.permutation(visited), rng))


def _deviations(
    steps: Steps, rule: Quadrature, control: Control, shuffled: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """The root mean square of g - centre on each box, from up to 30 visited states of each."""
    boxes, count = places(control.potential.basis, shuffled).boxes, len(control.deviations)
    order = np.argsort(boxes, kind="stable")
    chosen = order[np.arange(len(order)) - np.searchsorted(boxes[order], boxes[order]) < 30]
    excess = control.excess(steps, rule, shuffled[chosen], rng)
    sizes = np.bincount(boxes[chosen], minlength=count)
    deviations = np.sqrt(np.bincount(boxes[chosen], excess**2, count) / np.maximum(sizes, 1))
    # A box that was hardly seen was hardly fitted, whatever its few states say.
    return np.where(sizes < 30, deviations.max(), np.maximum(deviations, np.median(deviations) / 2)) + 1e-300
