"""The states of a hybrid kernel, cut into intervals on which all its formulas are analytic.

A *patch* is a box of memories on one layer. It is covered by *tiles*. On a tile the cost f is one formula in
the coordinate t and the level, and Pv is a sum of integrals over the noise x, each of the form

    weight(t) · ∫ v(target(t, x)) density(x) dx,  from lower(t) to upper(t).
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, lru_cache, partial
from itertools import pairwise, product
from typing import NamedTuple, Protocol, TypeVar

import numpy as np
import sympy as sp

from markovdecon.errors import InputError
from markovdecon.intervals.balls import float_above, float_below
from markovdecon.intervals.chebyshev import Intervals
from markovdecon.intervals.switches import Choice, can_be_split, stretches
from markovdecon.markov.collocation.panels.bounds import Box, branches_on, in_chart, next_coordinate
from markovdecon.markov.collocation.panels.form import Branch, HybridForm
from markovdecon.markov.collocation.panels.gauges import has_moving_atoms
from markovdecon.markov.description.noise import Noise
from markovdecon.markov.description.space import Phase
from markovdecon.markov.enclosures.potential import Layer
from markovdecon.symbolic.cells import Cell
from markovdecon.symbolic.charts import COORDINATE
from markovdecon.symbolic.exponentials import Held
from markovdecon.symbolic.regions import Region, partition

# Counts, so that the result does not depend on the machine.
_TILES_AT_ONCE, _MOST_WORK, _MOST_IN_A_PATCH = 96, 400_000, 2048
# If the next memory has a density, a tile under this share of its patch may err more, as it is seldom hit.
_SMALL_SHARE = 1 / 64


class Patch(NamedTuple):
    layer: Layer
    box: Box


class Integral(NamedTuple):
    """One term of Pv. ``slope`` is the target's derivative in the noise.

    If the next memory is a cell that is a point, that is ``point``, and the target is 0.
    """

    weight: sp.Expr
    lower: sp.Expr
    upper: sp.Expr
    density: sp.Expr
    target: sp.Expr
    slope: sp.Expr
    point: Cell | None
    jump: int
    phase: Phase


class TileFormulas(NamedTuple):
    """The formulas on a tile."""

    cost: sp.Expr
    integrals: tuple[Integral, ...]


@dataclass(frozen=True)
class Tiles:
    """Intervals of the coordinate, with the index of each one's patch and case. A point is given [-1, 1].

    An error under ``tolerance`` is good enough. So is, in a tile narrower than ``small``, one that is larger
    in proportion.
    """

    intervals: Intervals
    patch: np.ndarray
    case: np.ndarray
    level: np.ndarray
    is_point: np.ndarray
    tolerance: np.ndarray
    small: np.ndarray

    def __len__(self) -> int:
        return len(self.patch)

    def _labels(self) -> tuple[np.ndarray, ...]:
        return self.patch, self.case, self.level, self.is_point, self.tolerance, self.small

    def part(self, index: np.ndarray) -> "Tiles":
        return Tiles(self.intervals.part(index), *(label[index] for label in self._labels()))

    def cut_into(self, intervals: Intervals, parents: np.ndarray) -> "Tiles":
        return replace(self.part(parents), intervals=intervals)

    def allowed(self) -> np.ndarray:
        return self.tolerance * np.maximum(1, self.small / (self.intervals.high - self.intervals.low))


class Cover:
    """The tiles and the cases of one kernel and one cost. ``boxes`` cover the memory's interval."""

    def __init__(self, kernel: HybridForm, cost: sp.Expr, boxes: list[Box]) -> None:
        self._kernel, self._cost, self._boxes = kernel, cost, boxes
        points = (box.cell for box in boxes if box.cell.is_point)
        self._points = {in_chart(cell.lower, kernel.chart, True): cell for cell in points}
        self._numbers: dict[TileFormulas, int] = {}
        self._stretches = cache(self._find_stretches)

    @property
    def cases(self) -> list[TileFormulas]:
        return list(self._numbers)

    def tiles(self, patches: list[Patch], tolerances: np.ndarray) -> Tiles:
        """Tiles that cover some bounded patches."""
        found, share = [], 0 if has_moving_atoms([self._kernel]) else _SMALL_SHARE
        for index, (layer, box) in enumerate(patches):
            low, high = _ends(box)
            for left, right, case in self._stretches(layer, box.cell):
                if left < high and right > low:
                    ends, small = (max(left, low), min(right, high)), share * (high - low)
                    found.append(
                        (*ends, index, case, layer.level, box.cell.is_point, tolerances[index], small)
                    )
        lows, highs, *labels = map(np.array, zip(*found, strict=True))
        return Tiles(Intervals(lows, highs), *labels)

    def kinks(self, layers: list[Layer]) -> np.ndarray:
        """Coordinates inside the cells at which the formulas change on one of some layers, roughly."""
        found = []
        for layer, cell in product(layers, dict.fromkeys(box.cell for box in self._boxes)):
            wide = sorted(part for part in self._stretches(layer, cell) if part[1] - part[0] > 1e-9)
            found += [(left[1] + right[0]) / 2 for left, right in pairwise(wide) if left[2] != right[2]]
        return np.unique(found)

    def _find_stretches(self, layer: Layer, cell: Cell) -> list[tuple[float, float, int]]:
        ends = np.array([_ends(box) for box in self._boxes if box.cell == cell])
        ends, case = ends[np.isfinite(ends)], partial(self._case, cell, layer.phase)
        found = stretches(case, COORDINATE, ends.min(), ends.max(), {self._kernel.level: layer.level})
        numbered = ((a, b, self._numbers.setdefault(case, len(self._numbers))) for a, b, case in found)
        return list(dict.fromkeys(numbered))

    def _case(self, cell: Cell, phase: Phase, choice: Choice) -> TileFormulas:
        kernel = self._kernel

        def plain(expression: sp.Expr) -> sp.Expr:
            return choice.plain(in_chart(cell.resolve(expression), kernel.chart))

        integrals: list[Integral] = []
        try:
            for move in kernel.moves_from(phase):
                if (weight := plain(move.probability)) == 0:
                    continue
                for branch in branches_on(move, cell):
                    if all(choice.holds(in_chart(guard, kernel.chart)) for guard in branch.guards):
                        integrals += self._integrals(weight, plain(move.shift), branch, choice)
            return TileFormulas(plain(_in_phase(kernel, self._cost, phase)), tuple(integrals))
        except InputError:
            # Signs that cannot occur together may leave a condition without meaning.
            return TileFormulas(sp.nan, ())

    def _integrals(
        self, weight: sp.Expr, shift: sp.Expr, branch: Branch, choice: Choice
    ) -> Iterator[Integral]:
        """A branch's integrals: one for each formula of the density that it meets."""
        chart, noise = self._kernel.chart, self._kernel.noise
        first, last = (choice.plain(in_chart(limit, chart)) for limit in (branch.lower, branch.upper))
        if not (_is_ordered(first, last) or choice.sign(last - first) > 0):
            return
        target, slope = map(choice.plain, next_coordinate(branch.memory, chart, noise.symbol))
        point = self._points.get(target)
        target, slope = (_shifted(x, noise.symbol, shift) for x in (sp.S.Zero if point else target, slope))
        for part in _density_parts(noise):
            lower = choice.extreme([_less(first, shift), part.lower], 1)
            upper = choice.extreme([_less(last, shift), part.upper], -1)
            if (part.lower.is_infinite and part.upper.is_infinite) or choice.sign(upper - lower) > 0:
                density = part.values[0]
                yield Integral(weight, lower, upper, density, target, slope, point, branch.jump, branch.phase)


def _ends(box: Box) -> tuple[float, float]:
    return (-1.0, 1.0) if box.cell.is_point else (float_below(box.low), float_above(box.high))


@lru_cache(maxsize=256)
def _in_phase(kernel: HybridForm, function: sp.Expr, phase: Phase) -> sp.Expr:
    return kernel.space.in_phase(function, phase)


@lru_cache(maxsize=1024)
def _is_ordered(lower: sp.Expr, upper: sp.Expr) -> bool:
    return bool(lower == -sp.oo or upper == sp.oo) and lower != upper


def _less(limit: sp.Expr, shift: sp.Expr) -> sp.Expr:
    return limit if limit in (sp.oo, -sp.oo) else limit - shift


@lru_cache(maxsize=1024)
def _shifted(expression: sp.Expr, symbol: sp.Symbol, shift: sp.Expr) -> sp.Expr:
    """An expression in the signal as one in the noise."""
    return expression.xreplace({symbol: symbol + Held(shift)})


@lru_cache(maxsize=64)
def _density_parts(noise: Noise) -> list[Region]:
    return [region for region in partition((noise.density,), noise.symbol) if region.values[0] != 0]


class Trial(Protocol):
    """Bounds on the errors of some tiles, and the part of them that bisection does not lessen."""

    @property
    def errors(self) -> np.ndarray: ...
    @property
    def rounding(self) -> np.ndarray: ...
    @property
    def work(self) -> int: ...


Tried = TypeVar("Tried", bound=Trial)


def bisected(
    tiles: Tiles, trial: Callable[[Tiles], Tried], crude: float
) -> Iterator[tuple[Tiles, Tried, np.ndarray]]:
    """Bisect until the errors are allowed. Yields tiles, their trial, and the indices of the final ones.

    No error counts for more than ``crude``.
    """
    work, depth, before = 0, 0, np.full(len(tiles), np.inf)
    while len(tiles):
        depth += 1
        # What still fails after some halvings is near a single bad point, which is then closed in faster.
        factor = 2 if depth < 6 else 4
        errors, going = np.empty(len(tiles)), can_be_split(tiles.intervals) & ~tiles.is_point
        crowd = np.bincount(tiles.patch)[tiles.patch]
        going &= crowd < _MOST_IN_A_PATCH
        for index in np.array_split(np.arange(len(tiles)), 1 + len(tiles) // _TILES_AT_ONCE):
            tried = trial(some := tiles.part(index))
            errors[index] = found = np.fmin(tried.errors, crude)
            # An error that bisection does not lessen is put up with, if it is small or all over the patch.
            is_bearable = (found < 30 * some.tolerance) | ((crowd[index] >= 16) & (found < 1e-9 * crude))
            has_stalled = is_bearable & (found > 0.8 * before[index])
            going[index] &= (found > some.allowed() + tried.rounding) & ~has_stalled
            # The parts are paid for now, as they will have to be tried.
            work += factor * tried.work * going[index].sum() // len(index)
            going[index] &= work < _MOST_WORK
            if not going[index].all():
                yield some, tried, np.flatnonzero(~going[index])
        parts, parents = tiles.intervals.part(going).split(factor)
        tiles, before = tiles.part(going).cut_into(parts, parents), errors[going][parents]
