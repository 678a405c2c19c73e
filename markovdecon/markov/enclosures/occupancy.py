"""An upper bound on the mean of a cost along the process, from bounds on that cost over patches.

An opponent picks the worst patch wherever a step might land in several. If cost + Ph - h ≤ η for some
bounded h against that opponent, the long-run mean is at most η, and the sum over n steps from x is at most
nη + h(x) - min h, as one sees by adding the inequality up along the path. A step out of the window pays for
the whole time until the process is back in a core of levels, which it enters wherever the opponent likes.

Each step is charged for the state in which it lands. Where the landing has a density, a narrow spike of the
cost is then paid for by its area, and not by its height.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
import sympy as sp
from scipy import sparse
from scipy.sparse.linalg import spsolve

from markovdecon.errors import AccuracyError
from markovdecon.intervals.balls import Evaluator, float_above, float_below
from markovdecon.intervals.discs import UNIT
from markovdecon.intervals.precision import working_precision
from markovdecon.intervals.ranges import Range, Ranges, between
from markovdecon.markov.collocation.panels.bounds import Box, NoiseCell, StepBounds, next_coordinate
from markovdecon.markov.collocation.panels.form import Branch, HybridForm
from markovdecon.markov.description.space import Phase, State
from markovdecon.markov.enclosures.potential import Layer, layers_of
from markovdecon.markov.enclosures.residuals import Heights
from markovdecon.markov.enclosures.tiles import Patch
from markovdecon.markov.spans import Block
from markovdecon.symbolic.cells import Cell
from markovdecon.symbolic.charts import COORDINATE
from markovdecon.symbolic.functions import Shape, is_defined, shape_in

# Every sweep and every reply gives a valid bound, so these only trade its width against a few seconds.
_MOST_SWEEPS, _MOST_WORK, _MOST_REPLIES = 4000, 10**8, 16
# The length that stands for an endless path. It only weighs the patches, and no bound rests on it.
_LONG_PATH = 10**7


class GameLevels(NamedTuple):
    """The levels of the game. From just outside, the mean time to the ``core`` is at most ``absence``."""

    levels: Block
    core: Block
    absence: float


class _Reach(NamedTuple):
    """Where a branch may land: on the cell that is its constant ``memory``, or else between two floats."""

    level: int
    phase: Phase
    memory: sp.Expr
    low: float
    high: float


class Event(NamedTuple):
    """A chance event of one step, with bounds on its probability."""

    least: float
    most: float
    # A bound on the density of the next coordinate, apart from atoms on cells that are points.
    density: float
    reaches: list[_Reach]


class PatchSteps:
    """The events of a kernel's steps from any patch. Masses of noise above ``floor`` are told apart."""

    def __init__(self, kernel: HybridForm, cells: list[Box], floor: float) -> None:
        self.kernel, self._bits = kernel, 64 + round(-np.log2(floor))
        self._points = {box.cell.lower for box in cells if box.cell.is_point}
        # The noise's quantiles end at 1e-18 by themselves.
        tails = tuple(10.0**-k for k in (2, 4, 6, 9, 12, 15, *range(21, 3 - round(np.log10(floor)), 3)))
        self._from_level = cache(lambda level: StepBounds(kernel, Block(level, level), tails))
        self._arithmetic = Ranges()
        with working_precision(self._bits):
            self._density = self._arithmetic.function(kernel.noise.density, (kernel.noise.symbol,))
        self._peak, self._slope = cache(self._find_peak), cache(self._find_slope)
        self._known: dict[tuple[Layer, Cell, float, float], list[Event]] = {}

    def events(self, patch: Patch) -> list[Event]:
        key = patch.layer, patch.box.cell, float(patch.box.low), float(patch.box.high)
        if key not in self._known:
            with working_precision(self._bits):
                self._known[key] = list(self._find_events(patch))
        return self._known[key]

    def _find_events(self, patch: Patch) -> Iterator[Event]:
        (level, phase), box = patch
        state = box.range(), between(level, level)
        for move in self._from_level(level).of(replace(box, phase=phase), state[0]):
            low, high = move.weight.low[0], move.weight.high[0]
            for cell in (cell for cell in move.noise_cells if cell.branches):
                reaches = [
                    _Reach(
                        level + jump,
                        after,
                        branch.memory,
                        float_below(ends.low[0]),
                        float_above(ends.high[0]),
                    )
                    for branch, (jump, after, ends) in zip(cell.branches, cell.landings, strict=True)
                ]
                density = max(self._landing_density(branch, state, cell) for branch in cell.branches)
                least, most = max(float_below(cell.mass * low), 0), float_above(cell.mass * high)
                yield Event(least, most, float_above(high) * density, reaches)

    def _find_peak(self, low: float, high: float) -> float:
        return float_above(self._density((between(low, high),)).high[0])

    def _find_slope(self, branch: Branch) -> tuple[Evaluator, list[Evaluator]]:
        """The next coordinate's slope in the noise, and its calls that may have a pole."""
        signal = self.kernel.noise.symbol
        if shape_in(branch.memory, [signal]) > Shape.KINKED:
            raise AccuracyError(
                f"an enclosure needs a next memory that is continuous in the noise, and {branch.memory} jumps"
            )
        target, slope = next_coordinate(branch.memory, self.kernel.chart, signal)
        calls = (x for x in target.atoms(sp.Function, sp.Pow) if x.has(signal) and not x.has(sp.Piecewise))
        poles = [x for x in calls if not is_defined(x) and all(map(is_defined, x.args))]
        first, *others = (
            self._arithmetic.function(x, (COORDINATE, self.kernel.level, signal)) for x in (slope, *poles)
        )
        return first, others

    def _landing_density(self, branch: Branch, state: tuple[Range, Range], cell: NoiseCell) -> float:
        if branch.memory in self._points:
            return 0.0
        (slope, poles), box = self._slope(branch), (*state, cell.signal)
        # Across a pole, a slope of one sign does not make a map monotone.
        if not all(self._arithmetic.supremum(self._arithmetic.absolute(x(box))).is_finite() for x in poles):
            return np.inf
        low, high = slope(box)
        least = max(float_below(low[0]), -float_above(high[0]))
        peak = self._peak(float_below(cell.noise.low[0]), float_above(cell.noise.high[0]))
        return peak / least if least > 0 else np.inf


class _Board:
    """The patches of a game, ordered by level, then by phase, and then by box."""

    def __init__(self, kernel: HybridForm, window: GameLevels, boxes: list[Box]) -> None:
        self._kernel, self._window, self._count = kernel, window, len(boxes)
        self._lows = np.array([float_below(box.low) for box in boxes])
        self._highs = np.array([float_above(box.high) for box in boxes])
        self._points = {box.cell.lower: k for k, box in enumerate(boxes) if box.cell.is_point}

    def _first_of(self, level: int, phase: Phase) -> int:
        phases = self._kernel.phases
        return ((level - self._window.levels.lower) * len(phases) + phases.index(phase)) * self._count

    def patch_of(self, state: State) -> int:
        """The patch of a state whose memory is a cell, or else an end at which the kernel is only a limit."""
        (memory,), first = state.reals, self._first_of(state.level, state.phase)
        return first + self._points.get(memory, 0 if memory == self._kernel.interval[0] else self._count - 1)

    def targets(self, reach: _Reach) -> list[int]:
        """The patches where a branch may end or, if it leaves the window, where it may enter the core."""
        levels, core, _ = self._window
        if reach.level not in levels:
            phases, depth = self._kernel.phases, min(self._kernel.reach, core.size)
            first = self._first_of(
                core.lower if reach.level < levels.lower else core.upper - depth + 1, phases[0]
            )
            return list(range(first, first + depth * len(phases) * self._count))
        first = self._first_of(reach.level, reach.phase)
        if reach.memory in self._points:
            return [first + self._points[reach.memory]]
        return (first + np.flatnonzero((self._lows <= reach.high) & (self._highs >= reach.low))).tolist()


class Occupation(NamedTuple):
    """A bound on the mean cost, and the share of time that the opponent spends in each patch.

    ``exits`` is how often a step leaves the window from each patch.
    """

    bound: float
    visits: np.ndarray
    exits: np.ndarray


class Occupancy:
    """The opponent's game from the states of ``start``: in the long run, or over ``horizon`` states."""

    def __init__(
        self, steps: PatchSteps, window: GameLevels, boxes: list[Box], start: list[State], horizon: int | None
    ) -> None:
        self.boxes, self._horizon, self._absence = boxes, horizon, window.absence
        self.patches = [
            Patch(layer, box) for layer in layers_of(window.levels, steps.kernel.phases) for box in boxes
        ]
        self.is_bounded = np.array([box.is_bounded for _, box in self.patches])
        self._size, board = len(self.patches), _Board(steps.kernel, window, boxes)
        self._first = [board.patch_of(state) for state in start]
        table, pending, reached = [], sorted(set(self._first)), set(self._first)
        while pending:
            source = pending.pop()
            for *bounds, reaches in steps.events(self.patches[source]):
                if ends := [patch for reach in reaches for patch in board.targets(reach)]:
                    table.append((source, *bounds, any(r.level not in window.levels for r in reaches), ends))
                    pending += sorted(set(ends) - reached)
                    reached.update(ends)
        self._reached = np.array(sorted(reached))
        *fields, targets = zip(*table, strict=True)
        self._sources, self._least, self._most, self._densities, self._leaves = map(np.array, fields)
        self._starts = np.cumsum([0, *map(len, targets)])[:-1]
        self._targets = np.concatenate(targets)
        # A patch's change is a sum over its events, each term of which has been rounded thrice.
        self._rounding = 2 * UNIT * (np.bincount(self._sources).max() + 6)

    def _worst(self, values: np.ndarray) -> np.ndarray:
        return np.maximum.reduceat(values[self._targets], self._starts)

    def _by_source(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self._sources, values, self._size)

    def _charges(self, costs: Heights, outside: float) -> np.ndarray:
        """For each patch, a bound on the next state's mean cost above its base, and on that of an absence."""
        areas = np.add.reduceat(costs.excess[self._targets], self._starts)
        charges = np.fmin(self._densities * areas, self._most * self._worst(costs.peak - costs.base))
        return self._by_source(
            charges + np.where(self._leaves, self._most * outside * (self._absence + 1), 0)
        )

    def _gains(self, h: np.ndarray, base: np.ndarray, charges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """charge + P(base + h) - h on each patch, and a bound on its rounding."""
        ahead, here = self._worst(base + h), h[self._sources]
        change = self._by_source((ahead - here) * np.where(ahead > here, self._most, self._least))
        return charges + change, self._rounding * (charges + self._by_source(self._most * (ahead + here)))

    def occupation(self, costs: Heights, outside: float) -> Occupation:
        """The game's value, where no state at all costs more than ``outside``."""
        charges, reached, horizon = self._charges(costs, outside), self._reached, self._horizon
        sweeps = int(np.clip(_MOST_WORK // len(self._targets), 300, _MOST_SWEEPS))
        # ``spent + h`` bounds the sum of the costs in as many steps as there have been sweeps.
        h, spent, best = np.zeros(self._size), float(costs.peak[self._first].max()), np.inf
        for sweep in range(min(horizon or sweeps, sweeps)):
            gains, rounding = self._gains(h, costs.base, charges)
            rate = max(float((gains + rounding)[reached].max()), 0.0)
            so_far = spent + float(h[self._first].max())
            best = min(best, (so_far + (horizon - 1 - sweep) * rate) / horizon if horizon else rate)
            # Aiming higher leaves room for rounding where h is large.
            gains += 4 * rounding
            if sweep > 20 and rate <= 1.1 * gains[self._first].max() and best <= 1.1 * rate:
                break
            h[reached] += gains[reached]
            lowest = float(h[reached].min())
            h[reached], spent = h[reached] - lowest, spent + lowest
        # Where the sweeps have not settled, the bound is set by a trap that may take very long to reach.
        trap = [] if best <= 1.2 * gains[self._first].max() else [int(reached[gains[reached].argmax()])]
        return Occupation(best, *self._opponent(h + costs.base, self._first + trap))

    def tolerances(self, weights: np.ndarray, aim: float, outside: float) -> np.ndarray:
        """Costs that give a mean of about ``aim``, if the patches are visited by those weights."""
        allowed = aim / 8 * np.maximum(1, 1 / (self._size * weights))
        return np.where(self.is_bounded, np.minimum(allowed, outside), outside)

    def weights(self, aim: float, outside: float) -> np.ndarray:
        """How often the opponent can visit each patch. It seeks out those that have been allowed most."""
        weights, before = np.zeros(self._size), np.inf
        for attempt in range(_MOST_REPLIES):
            costs = self.tolerances(weights + (attempt == 0), aim, outside)
            bound, visits, _ = self.occupation(Heights.flat(costs), outside)
            weights = np.maximum(weights, visits)
            if attempt and (bound <= aim or bound == before):
                break
            before = bound
        return weights

    def _opponent(self, values: np.ndarray, first: list[int]) -> tuple[np.ndarray, np.ndarray]:
        """The visits and exits when each step goes to the patch of the highest value."""
        counts = np.diff(np.r_[self._starts, len(self._targets)])
        is_worst = values[self._targets] == self._worst(values).repeat(counts)
        chosen = self._targets[np.maximum.reduceat(is_worst * np.arange(len(is_worst)), self._starts)]
        chances = self._most / self._by_source(self._most)[self._sources]
        backward = sparse.csc_array((chances, (chosen, self._sources)), shape=(self._size, self._size))
        # The path ends at a random time, about as late as the horizon.
        ending = 1 / (1 + min(self._horizon or _LONG_PATH, _LONG_PATH))
        law = np.bincount(first, minlength=self._size) / len(first)
        visits = np.abs(
            spsolve(sparse.identity(self._size, format="csc") - (1 - ending) * backward, ending * law)
        )
        return visits, visits * self._by_source(self._most * self._leaves)
