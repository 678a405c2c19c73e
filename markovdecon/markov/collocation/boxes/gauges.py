"""A mean on one grid of boxes, with a gauge of each source of error; and the finer grid that those ask for.

Boxes are halved where the cost still to come is rough and the process often is, and layers are added where
mass leaks into them.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from markovdecon.errors import AccuracyError
from markovdecon.markov.collocation.boxes import sweeps
from markovdecon.markov.collocation.boxes.borders import all_borders, marks_of
from markovdecon.markov.collocation.boxes.grid import MOST_ENTRIES, BoxGrid
from markovdecon.markov.collocation.boxes.mesh import Resolution
from markovdecon.markov.collocation.refinement import EXTRA_ORDER, LEAST_FLOOR
from markovdecon.markov.monte_carlo.control_variates import by_layer, median_tree
from markovdecon.markov.monte_carlo.mixing import Settled
from markovdecon.markov.monte_carlo.statistical import SEED, visits_along
from markovdecon.markov.stepping.boxes import BoxLayer, Split, Squash, Tree
from markovdecon.markov.stepping.coordinates import LEVEL, LEVEL_SYMBOL, REALS
from markovdecon.markov.stepping.paths import drawn_starts
from markovdecon.markov.stepping.steps import Origin, Steps


class BoxAim(NamedTuple):
    """The order for refining, the relative error sought, and the states to check."""

    order: int
    tolerance: float
    checked: int


# By the number of real coordinates. With two, a row has the square of the terms, so fewer digits are sought.
AIMS = {0: BoxAim(8, 1e-11, 500), 1: BoxAim(10, 1e-11, 3000), 2: BoxAim(5, 1e-6, 16_000)}
# A grid of so many nodes takes a few seconds to build.
_MOST_NODES = 90_000
# States that place the first boxes: some thousand for each.
_VISITED = 30_000


@dataclass(frozen=True, eq=False)
class MeanCost:
    """The mean cost per step along a word from an origin, or its limit if paths have ``settled``."""

    steps: Steps
    origin: Origin
    word: np.ndarray
    settled: Settled | None
    visited: np.ndarray

    @classmethod
    def posed(
        cls, steps: Steps, origin: Origin, word: np.ndarray, settled: Settled | None = None
    ) -> "MeanCost":
        if settled:
            return cls(steps, origin, word, settled, settled.visits.states)
        rng = np.random.default_rng(SEED)
        starts = drawn_starts(steps, origin, max(_VISITED // len(word), 4), rng)
        return cls(
            steps, origin, word, None, visits_along(steps, starts, word, len(word), _VISITED, rng).states
        )

    def starts(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return self.settled.ends if self.settled else drawn_starts(self.steps, self.origin, count, rng)


@dataclass(frozen=True, eq=False)
class BoxAttempt:
    """An answer on one grid, with gauges of each source of error."""

    grid: BoxGrid
    sweep: sweeps.Sweep
    # The sum of the sizes of the answer's terms, and by how much the cost to come varies.
    scale: float
    height: float
    # By box and axis, and by the layer that lacks boxes.
    roughness: np.ndarray
    leaks: dict[BoxLayer, float]


def attempt(question: MeanCost, resolution: Resolution, order: int) -> BoxAttempt:
    grid = BoxGrid(question.steps, resolution, order, {} if question.settled else question.origin)
    with np.errstate(all="ignore"):
        if question.settled:
            sweep = sweeps.around_cycle(grid, question.word, grid.weights_of(question.settled.ends))
        else:
            sweep = sweeps.along(grid, question.origin, question.word)
    if not np.isfinite([sweep.value, *sweep.ahead]).all():
        raise AccuracyError("the grid is unstable")
    roughness, leaks, scale = np.zeros((grid.boxes, grid.axes)), dict[BoxLayer, float](), 0.0
    height = max(np.ptp(sweep.ahead), *(np.abs(rows.costs).max() for rows in grid.rows))
    height = min(height, 100 * np.ptp(question.steps.cost_range or (0, np.inf)) + 1) or 1.0
    for rows, weights in zip(grid.rows, sweep.weights, strict=True):
        scale += np.abs(weights) @ np.abs(rows.costs)
        roughness += grid.roughness(weights, rows.costs + rows.matrix @ sweep.ahead)
        roughness += height * grid.by_box(np.abs(weights) * (rows.faults != 0)).sum(axis=1, keepdims=True)
        if (weights * rows.faults)[grid.inner if grid.axes else 0 :].any():
            raise AccuracyError("a move could not be integrated")
        lost = height * np.abs(weights) * rows.leaks
        layers, which = np.unique(rows.leak_layers[lost > 0], axis=0, return_inverse=True)
        for layer, leak in zip(layers.tolist(), np.bincount(which.ravel(), lost[lost > 0]), strict=True):
            leaks[BoxLayer(*layer)] = leaks.get(BoxLayer(*layer), 0.0) + leak
    return BoxAttempt(grid, sweep, float(scale), float(height), roughness, leaks)


def _first_tree(
    points: np.ndarray, marks: list[tuple[int, float]], squash: Squash, units: np.ndarray, fewest: int
) -> Tree:
    if not marks:
        return median_tree(points, squash, units, fewest)
    axis, at = marks[len(marks) // 2]
    below = points[points[:, axis] <= at], [(a, x) for a, x in marks if a != axis or x < at]
    above = points[points[:, axis] > at], [(a, x) for a, x in marks if a != axis or x > at]
    return Split(axis, at, *(_first_tree(*side, squash, units, fewest) for side in (below, above)))


class FirstBoxes:
    """Gives each layer its first boxes, from the formulas' borders and from states that were visited."""

    def __init__(self, question: MeanCost) -> None:
        steps, visited = question.steps, question.visited
        self._borders = all_borders(steps, np.inf if question.settled else len(question.word) - 1)
        self._steps, self._points, self._fewest = steps, by_layer(visited), len(visited) // 24
        self.squash = Squash.around(visited[:, REALS:], steps.coordinates.limits[:, REALS:])
        self._units = np.maximum(self.squash.of(visited[:, REALS:]).std(axis=0), 1e-9)
        self._marks: dict[int, list[tuple[int, float]]] = {}

    def first(self, aim: BoxAim) -> Resolution:
        if len(self._points) * (aim.order + EXTRA_ORDER) ** len(self._units) > _MOST_NODES / 4:
            raise AccuracyError("the process visits too many phases and levels for a grid")
        trees = {layer: self.tree(layer) for layer in self._points}
        return Resolution(trees, self.squash, aim.tolerance / 10_000)

    def tree(self, layer: BoxLayer) -> Tree:
        level = layer.level if any(border.has(LEVEL_SYMBOL) for border in self._borders) else 0
        if level not in self._marks:
            self._marks[level] = marks_of(self._borders, self._steps, self.squash, level)
        points = self._points.get(layer, np.zeros((0, len(self._units))))
        return _first_tree(points, self._marks[level], self.squash, self._units, self._fewest)

    def layers_for(self, leaking: BoxLayer, known: list[BoxLayer]) -> list[BoxLayer]:
        """A layer that mass has leaked into and, if it is beyond all others, a few more beyond it."""
        levels = [layer.level for layer in known]
        side = int(leaking.level > max(levels)) - int(leaking.level < min(levels))
        if any(noise.is_bounded() for noise in self._steps.noises):
            side = 0
        further = leaking.level + side * np.arange(2 + (max(levels) - min(levels)) // 4)
        least, most = self._steps.coordinates.limits[:, LEVEL]
        return [BoxLayer(leaking.phase, int(level)) for level in further if least <= level <= most]


def improved(found: BoxAttempt, layout: FirstBoxes, aim: BoxAim) -> Resolution | None:
    """A finer resolution where a gauge asks for one and the limits allow it, or None."""
    allowed, grid, resolution = aim.tolerance * found.scale, found.grid, found.grid.resolution
    growth = (1 + EXTRA_ORDER / aim.order) ** grid.axes
    # The share by which the boxes may grow in number. The entries grow faster than they do.
    spare = (
        min(MOST_ENTRIES / 1.5 / grid.entries / growth**2, _MOST_NODES / len(grid.nodes) / growth) ** 0.7 - 1
    )
    chosen = grid.worst(found.roughness, allowed, int(spare * grid.boxes) + 1 if spare > 0.03 else 0)
    trees = dict(grid.halved(resolution, chosen).trees)
    lacking = [layer for layer, leak in found.leaks.items() if leak * len(found.leaks) > allowed / 1000]
    for leaking in lacking if spare > -0.05 else []:
        trees |= {
            new: layout.tree(new)
            for new in layout.layers_for(leaking, list(resolution.trees))
            if new not in trees
        }
    floor = resolution.floor
    if floor * found.height * 100 > allowed and floor > LEAST_FLOOR:
        floor = max(allowed / found.height / 1e4 or floor**2, LEAST_FLOOR)
    if not chosen.any() and len(trees) == len(resolution.trees) and floor == resolution.floor:
        return None
    return replace(resolution, trees=trees, floor=floor)
