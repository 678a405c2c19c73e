"""A state space cut into finitely many cells, and bounds on means that hold on the whole of each cell.

A function that is constant on cells is an array. Each piece of the noise may lead from a cell to several
others. Taking the best of them, or the worst, bounds the function's mean after a step. No mass is lost that
way, so the bounds do not decay however often they are iterated.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from markovdecon.checks.reals.cases import CasedMap, MoveCase, StateBoxes
from markovdecon.checks.reals.noise_bounds import NoisePieces
from markovdecon.errors import AnalysisError
from markovdecon.intervals.arrays import Bounds, constant_bounds

# Tables of this size take some hundreds of megabytes.
_MOST_ENTRIES = 20_000_000
# More than the rounding error of a mean, relative to the mean of the terms' sizes.
ROUNDING = 1e-11


@dataclass(frozen=True, eq=False)
class CellGrid:
    """The cells of each of some ``phases``: products of an interval on each axis.

    On each axis ``starts`` and ``stops`` are the ends of those intervals, in rising order. A point where
    two of them meet is in the later one. Distances of levels are taken from ``origin``.
    """

    phases: int
    starts: tuple[np.ndarray, ...]
    stops: tuple[np.ndarray, ...]
    origin: int = 0

    @classmethod
    def cut(cls, cased: CasedMap, origin: int, radius: int, cuts: Sequence[np.ndarray]) -> "CellGrid":
        """The levels within ``radius`` of the origin stand alone, and the rest make a cell on each side."""
        low, high = cased.limits
        levels = np.arange(origin - radius, origin + radius + 2)
        first, *others = (
            np.r_[low[k], np.unique(marks[(low[k] < marks) & (marks < high[k] + (k == 0))])]
            for k, marks in enumerate([levels, *cuts])
        )
        stops = (
            np.r_[first[1:] - 1, high[0]],
            *(np.r_[x[1:], end] for x, end in zip(others, high[1:], strict=True)),
        )
        return cls(cased.phases, (first, *others), stops, origin)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.phases, *map(len, self.starts)

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    @cached_property
    def boxes(self) -> StateBoxes:
        """The cells of one phase."""
        corners = (np.meshgrid(*ends, indexing="ij") for ends in (self.starts, self.stops))
        return StateBoxes(*(np.stack(corner, axis=-1).reshape(-1, len(self.starts)) for corner in corners))

    @cached_property
    def all_boxes(self) -> StateBoxes:
        return StateBoxes(*(np.tile(corner, (self.phases, 1)) for corner in self.boxes))

    def index(self, phase: int | np.ndarray, points: np.ndarray) -> np.ndarray:
        """The cells of some points. Beyond an axis's ends, the outermost is taken."""
        places = (np.searchsorted(x, points[..., k], "right") - 1 for k, x in enumerate(self.starts))
        return np.ravel_multi_index((phase, *places), self.shape, mode="clip")

    def members(self, first: np.ndarray, last: np.ndarray) -> sparse.csr_array:
        """A row for each block of cells, which is given by its first and its last."""
        corner = np.array(np.unravel_index(first, self.shape))
        sides = np.array(np.unravel_index(last, self.shape)) - corner + 1
        ends = np.r_[0, np.cumsum(sides.prod(axis=0))]
        if ends[-1] > _MOST_ENTRIES:
            raise AnalysisError("a proof would need too many cells")
        block = np.repeat(np.arange(len(first)), np.diff(ends))
        rest, cells, stride = np.arange(ends[-1]) - ends[block], first[block], 1
        for axis in reversed(range(len(self.shape))):
            rest, place = np.divmod(rest, sides[axis, block])
            cells, stride = cells + stride * place, stride * self.shape[axis]
        return sparse.csr_array((np.ones(len(cells), bool), cells, ends), (len(first), self.size))


def over_rows(extreme: np.ufunc, rows: sparse.csr_array, values: np.ndarray) -> np.ndarray:
    """For each row, none of which is empty, the extreme of the values that it marks."""
    if values.ndim == 1:
        return extreme.reduceat(values[rows.indices], rows.indptr[:-1])
    # reduceat is slow on tables. This takes the k-th mark of all the rows that have one at once.
    lengths = np.diff(rows.indptr)
    order = np.argsort(-lengths, kind="stable")
    starts, counts = rows.indptr[order], len(lengths) - np.cumsum(np.bincount(lengths))
    found = values[rows.indices[starts]]
    for k, count in enumerate(counts[1:-1], 1):
        extreme(found[:count], values[rows.indices[starts[:count] + k]], out=found[:count])
    return found[np.argsort(order)]


class CellLandings:
    """Where some trials may lead from every cell. A trial is a phase, a move's cases and some draws.

    A *landing* is a block of cells, with the most by which the level's distance grows on the way there.
    ``members`` marks the cells of each, and ``gains`` has that growth. A *choice* is a set of landings,
    marked in ``choices``. For each trial, ``chosen`` has the choice by cell and draw.
    """

    def __init__(
        self, cased: CasedMap, grid: CellGrid, trials: Sequence[tuple[Sequence[MoveCase], Bounds]]
    ) -> None:
        self._cased, self._grid = cased, grid
        shapes = [(len(grid.boxes.low), len(draws.low)) for _, draws in trials]
        self._width = max(len(cases) for cases, _ in trials)
        if sum(map(np.prod, shapes)) * self._width > _MOST_ENTRIES:
            raise AnalysisError("a proof would need too many cells")
        blocks, gains = (np.concatenate(x) for x in zip(*(self._tried(*t) for t in trials), strict=True))
        possible = blocks >= 0
        if not possible.any(axis=1).all():
            raise AnalysisError("from some state, no case of a move applies")
        kinds, kind = np.unique(gains[possible], return_inverse=True)
        keys, landing = np.unique(blocks[possible] * len(kinds) + kind, return_inverse=True)
        self.gains: np.ndarray = kinds[keys % len(kinds)]
        self.members = grid.members(*np.divmod(keys // len(kinds), grid.size))
        blocks[possible], choice = landing, np.zeros(len(blocks), dtype=np.int64)
        for column in blocks.T:
            _, examples, choice = np.unique(choice * (len(keys) + 1) + column + 1, True, True)
        rows, columns = np.nonzero(possible[examples])
        marks = np.ones(len(rows), bool), (rows, blocks[examples[rows], columns])
        self.choices = sparse.csr_array(marks, (len(examples), len(keys)))
        parts = np.split(choice, np.cumsum(list(map(np.prod, shapes)))[:-1])
        self.chosen = [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]

    def _tried(self, cases: Sequence[MoveCase], draws: Bounds) -> tuple[np.ndarray, np.ndarray]:
        """By cell and draw, and by case: a number for the block, or -1 for none, and the gain."""
        grid, (low, high) = self._grid, self._grid.boxes
        boxes = self._cased.on(StateBoxes(low[:, None], high[:, None]), draws)
        blocks = np.full((len(low), len(draws.low), self._width), -1)
        gains = np.zeros(blocks.shape)
        for k, case in enumerate(cases):
            first, last = (grid.index(case.phase, corner) for corner in self._cased.image(case, boxes))
            blocks[..., k] = np.where(case.truths(boxes).possible, first * grid.size + last, -1)
            # The gain is monotone in the level, and is constant beyond the jump's length.
            reach = np.ceil(self._cased.reach)
            places = [np.clip(end[:, :1] - grid.origin, -reach, reach) for end in (low, high)]
            found = [np.abs(x + jump) - np.abs(x) for x in places for jump in constant_bounds(case.jump)]
            gains[..., k] = np.max(found, axis=0)
        return blocks.reshape(-1, self._width), gains.reshape(-1, self._width)


class _Means(NamedTuple):
    """By cell, the masses of some choices, and by choice, its landings."""

    masses: sparse.csr_array
    choices: sparse.csr_array

    @classmethod
    def of(cls, *parts: sparse.csr_array) -> "_Means":
        """From masses and choices in turn."""
        return cls(sparse.hstack(parts[::2], "csr"), sparse.vstack(parts[1::2], "csr"))

    def over(self, extreme: np.ufunc, on_landings: np.ndarray) -> np.ndarray:
        return self.masses @ over_rows(extreme, self.choices, on_landings)


class CellChain:
    """Bounds on a step's mean from each cell."""

    def __init__(self, cased: CasedMap, grid: CellGrid, noise: NoisePieces) -> None:
        landings = CellLandings(cased, grid, [(move.on_noise, noise.draws) for move in cased.moves])
        self.gains, self._members = landings.gains, landings.members
        count, boxes = len(grid.boxes.low), cased.on(grid.boxes)
        rows, columns, masses = [], [], []
        for move, chosen in zip(cased.moves, landings.chosen, strict=True):
            low, high = (np.broadcast_to(x, count) for x in boxes.bounds(move.probability))
            cells = np.flatnonzero(high > 0)
            rows.append(np.repeat(move.phase * count + cells, chosen.shape[1]))
            columns.append(chosen[cells].ravel())
            masses.append(np.outer(np.maximum(low[cells], 0.0), noise.masses).ravel() * (1 - 1e-12))
        places, shape = (
            (np.concatenate(rows), np.concatenate(columns)),
            (grid.size, landings.choices.shape[0]),
        )
        known = sparse.csr_array((np.concatenate(masses), places), shape)
        # What the lower bounds on the masses leave over may go to any landing of its cell.
        anywhere = sparse.csr_array((np.ones(len(places[0]), bool), places), shape) @ landings.choices
        left_over = 1 - known.sum(axis=1)
        spare = sparse.diags_array(left_over, format="csr")
        self._most = _Means.of(known, landings.choices, spare, anywhere)
        # For a lower bound on a function ≥ 0, a little mass may as well be dropped.
        vague = np.flatnonzero(left_over > 1e-9)
        self._least = _Means.of(known, landings.choices, spare[:, vague], anywhere[vague])
        # The operations in one lower bound.
        self.work = self._members.nnz + self._least.masses.nnz + self._least.choices.nnz

    def most_change(self, heights: np.ndarray) -> np.ndarray:
        """Above the mean change of the level's distance plus the ``heights``."""
        mean = self._most.over(np.maximum, self.gains + over_rows(np.maximum, self._members, heights))
        return mean - heights + ROUNDING * (np.abs(heights).max() + np.abs(self.gains).max())

    def most_growth(self, factors: np.ndarray, base: float) -> np.ndarray:
        """Above P(hW)/W, for ``factors`` h > 0, and W = ``base`` to the power of the level's distance."""
        weighted = base**self.gains * over_rows(np.maximum, self._members, factors)
        return self._most.over(np.maximum, weighted) * (1 + ROUNDING)

    def least_mean(self, functions: np.ndarray) -> np.ndarray:
        """Below the means of functions that are never negative, one in each column."""
        return self._least.over(np.minimum, over_rows(np.minimum, self._members, functions)) * (1 - ROUNDING)
