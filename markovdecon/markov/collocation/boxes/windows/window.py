"""The part of an unbounded space that a grid keeps, and the boxes that cover it."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np
import sympy as sp

from markovdecon.errors import AccuracyError
from markovdecon.markov.collocation.boxes.borders import all_borders, atoms_of, marks_of
from markovdecon.markov.collocation.boxes.mesh import Resolution
from markovdecon.markov.stepping.boxes import BoxLayer, Split, Squash, Tree, forest_of, with_leaves
from markovdecon.markov.stepping.coordinates import LEVEL, LEVEL_SYMBOL, PHASE, REALS
from markovdecon.markov.stepping.steps import Steps

# A window has a tree of boxes for each layer, and each tree takes some ten nodes at the least.
_MOST_LAYERS = 4000
# A coordinate whose range is at most so many times that of the first steps is kept whole.
_FEW_UNITS = 8
# A border is followed back over so many noiseless steps. Refinement finds what lies further back.
_STEPS_BACK = 3


class Side(NamedTuple):
    """A way out of a window: a column of the states, and its sign."""

    column: int
    sign: int


@dataclass(frozen=True, eq=False)
class Window(Resolution):
    """Boxes, and the least and the greatest state that is kept. Other boxes only catch what leaves."""

    ends: np.ndarray

    def end(self, side: Side) -> float:
        return float(self.ends[int(side.sign > 0), side.column])


def _cut(lower: np.ndarray, upper: np.ndarray, cuts: list[tuple[int, float]], limits: np.ndarray) -> Tree:
    """A balanced tree for a box. One that begins at its coordinate's limit holds that value too."""
    if not (
        cuts := [(a, x) for a, x in cuts if x < upper[a] and (lower[a] < x or lower[a] == x == limits[a])]
    ):
        return None
    axis, at = cuts.pop(len(cuts) // 2)
    on_axis = np.arange(len(lower)) == axis
    below = _cut(lower, np.where(on_axis, at, upper), cuts, limits)
    return Split(axis, at, below, _cut(np.where(on_axis, at, lower), upper, cuts, limits))


class Windows:
    """Makes the first window around some ``visited`` states, whose spread is the ``unit``; and wider ones."""

    def __init__(self, steps: Steps, visited: np.ndarray, start: np.ndarray) -> None:
        self._steps, self.limits = steps, steps.coordinates.limits
        self._borders = set(steps.borders)
        with suppress(AccuracyError):
            self._borders = all_borders(steps, _STEPS_BACK)
        # Log-odds are squashed and kept whole, since their ends are states like any other.
        is_squashed = np.array([chart.log_odds for chart in steps.coordinates.charts])
        self._scanning = Squash.around(visited[:, REALS:], self.limits[:, REALS:])
        self._squash = self._scanning._replace(scales=self._scanning.scales * is_squashed)
        usual = np.quantile(visited.clip(-1e30, 1e30), [0.02, 0.98], axis=0, method="nearest")
        low, high = np.minimum(usual[0], start).clip(-1e30), np.maximum(usual[1], start).clip(None, 1e30)
        self.unit = np.where(high > low, high - low, 1.0)
        is_whole = np.r_[True, False, is_squashed] | (np.ptp(self.limits, axis=0) <= _FEW_UNITS * self.unit)
        self.sides = [Side(int(column), sign) for column in np.flatnonzero(~is_whole) for sign in (-1, 1)]
        self.centre, margin = np.where(is_whole, 0, start), np.r_[0, 1, self.unit[REALS:] / 2]
        self._first_ends = np.where(is_whole, self.limits, [low - margin, high + margin])
        shares = np.linspace(0, 1, 7 if len(is_squashed) == 1 else 4)[1:-1]
        middles = np.quantile(visited.clip(low, high), shares, axis=0)
        rows = np.r_[[start.clip(low, high)], middles][:, REALS:]
        self._first_cuts = [(axis, float(x)) for row in rows for axis, x in enumerate(row)]
        self._marks, self._atoms = cache(self._find_marks), atoms_of(steps)

    def marks(self, level: int) -> list[tuple[int, float]]:
        """The axes and the values at which a formula changes its case, on one level."""
        return self._marks(level if any(border.has(LEVEL_SYMBOL) for border in self._borders) else 0)

    def _find_marks(self, level: int) -> list[tuple[int, float]]:
        return marks_of(self._borders, self._steps, self._scanning, level)

    def symbol(self, side: Side) -> sp.Symbol:
        coordinates = self._steps.coordinates
        level = coordinates.space.integer
        return (
            level.symbol if level and side.column == LEVEL else coordinates.charts[side.column - REALS].symbol
        )

    def first(self, floor: float) -> Window:
        return self._with_ends(Window({}, self._squash, floor, self._first_ends), self._first_ends)

    def distance(self, window: Window, side: Side) -> float:
        """From the start to a side, in units."""
        return float(max(abs(window.end(side) - self.centre[side.column]) / self.unit[side.column], 0.5))

    def widened(self, window: Window, side: Side, factor: int) -> Window:
        """The window with one side moved so many times as far from the start."""
        ends, extra = window.ends.copy(), (factor - 1) * self.distance(window, side) * self.unit[side.column]
        ends[int(side.sign > 0), side.column] += side.sign * (
            np.ceil(extra) if side.column == LEVEL else extra
        )
        return self._with_ends(window, ends)

    def _with_ends(self, window: Window, ends: np.ndarray) -> Window:
        ends = ends.clip(*self.limits)
        if (np.ptp(ends[:, LEVEL]) + 1) * (ends[1, PHASE] + 1) > _MOST_LAYERS:
            raise AccuracyError("the process visits too many phases and levels for a grid")
        # One more level on each side catches all that leaves there.
        lowest, highest = (ends[:, LEVEL] + [-1, 1]).clip(*self.limits[:, LEVEL]).astype(int).tolist()
        phases = len(self._steps.coordinates.phases)
        layers = (BoxLayer(phase, level) for level in range(lowest, highest + 1) for phase in range(phases))
        trees = {layer: window.trees.get(layer) for layer in layers}
        forest, leaves = forest_of(trees, phases, self.limits[:, REALS:]), list[Tree]()
        cuts = {level: self._cuts(ends, level) for level in range(lowest, highest + 1)}
        # The value at a limit is cut off only once, while its box is still the whole layer's.
        for (phase, level), lower, upper in zip(
            forest.layers.tolist(), forest.lower, forest.upper, strict=True
        ):
            is_new = trees[BoxLayer(phase, level)] is None
            leaves.append(_cut(lower, upper, cuts[level], np.where(is_new, self.limits[0, REALS:], np.nan)))
        return replace(window, trees=with_leaves(trees, leaves), ends=ends)

    def _cuts(self, ends: np.ndarray, level: int) -> list[tuple[int, float]]:
        """The window's own ends, and inside them the marks, both sides of each atom, and a few more."""
        if not ends[0, LEVEL] <= level <= ends[1, LEVEL]:
            return []
        low, high = ends[:, REALS:]
        atoms = [(axis, x) for axis, atom in self._atoms for x in (float(np.nextafter(atom, -np.inf)), atom)]
        cuts = {(axis, x) for axis, x in (*self.marks(level), *atoms) if low[axis] <= x <= high[axis]}
        outer = [
            (axis, float(x))
            for row, limit in zip(ends, self.limits, strict=True)
            for axis, x in enumerate(row[REALS:])
            if x != limit[REALS + axis]
        ]
        for axis, x in self._first_cuts:
            others = [*(y for a, y in cuts if a == axis), low[axis], high[axis]]
            if np.abs(np.subtract(others, x)).min() > self.unit[REALS + axis] / 30:
                cuts.add((axis, x))
        return sorted(cuts.union(outer))
