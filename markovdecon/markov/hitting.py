"""Hitting times and probabilities, for each kind of described process.

On the integers they are enclosed. A hybrid kernel's solve h = f + Ph off the target on a refined grid, once a
Lyapunov function has told what becomes of far paths. Any other process is simulated.
"""

import math
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import sympy as sp
from flint import arb
from scipy import sparse
from scipy.special import betaincinv, stdtrit
from sympy.core.relational import Relational

from markovdecon.errors import AccuracyError, AnalysisError
from markovdecon.intervals.precision import working_precision
from markovdecon.markov.collocation.boxes import means as map_means
from markovdecon.markov.collocation.panels.form import HybridForm
from markovdecon.markov.collocation.panels.increments import HybridIncrements
from markovdecon.markov.collocation.panels.refinement import Refinement, core_levels
from markovdecon.markov.description.notation import WrittenState
from markovdecon.markov.description.space import State
from markovdecon.markov.drift import escape_by, tails_below
from markovdecon.markov.form import DescribedForm
from markovdecon.markov.graphs import can_reach
from markovdecon.markov.grids import Grid
from markovdecon.markov.lattice import hitting as on_lattice
from markovdecon.markov.lattice.form import LatticeForm, Point
from markovdecon.markov.on_spans import on_span
from markovdecon.markov.plans import NO_STEPS, Plan, Reading, repeated
from markovdecon.markov.recurrence import departures, returning
from markovdecon.markov.spans import FAR, PROOF_BITS, Block, Tail
from markovdecon.markov.stages import FEW_STEPS, Stage
from markovdecon.markov.stepping.paths import random_walk
from markovdecon.markov.stepping.steps import compile_steps
from markovdecon.results.estimate import Estimate, around, as_probability
from markovdecon.symbolic.cells import polynomial_roots
from markovdecon.symbolic.conditions import with_conditions
from markovdecon.symbolic.exact import indicator, rational

_LONG_TIME = 1e6
_PATHS, _PIECE, _MOST_STEPS, _RISK = 20_000, 32, 40_000_000, 1e-4


def mean_time(kernel: DescribedForm, target: sp.Expr, written: WrittenState) -> Estimate:
    """The mean number of steps from a user's state to the set whose indicator is ``target``."""
    start = kernel.notation.state(written)
    if isinstance(kernel, LatticeForm):
        return _lattice_time(kernel, target, (start.phase, start.level))
    if _is_in(kernel, target, start):
        return around(0, 0, "enclosure")
    if isinstance(kernel, HybridForm):
        grids = _OnGrids(kernel, target, start)
        if grids.is_infinite():
            return Estimate(math.inf, math.inf, math.inf, "numerical")
        with suppress(AccuracyError):
            return grids.mean_time()
    else:
        map_means.require_one_law(kernel)
    times = _sampled_times(kernel, target, start)
    if not np.isfinite(times).all():
        raise AccuracyError("some simulated paths do not reach the target: the mean time may be infinite")
    spread = stdtrit(_PATHS - 1, 1 - _RISK / 2) * times.std(ddof=1) / math.sqrt(_PATHS)
    # A share of the paths that was too small to be seen may take as long as the longest that was.
    return around(times.mean(), spread - math.log(_RISK) / _PATHS * times.max(), "statistical")


def _lattice_time(chain: LatticeForm, target: sp.Expr, start: Point) -> Estimate:
    """The mean time, unless a rounded float decides whether it is finite."""
    time = on_lattice.mean_time(chain, target, start)
    for reading in chain.description.readings if time.upper > _LONG_TIME else ():
        other = on_lattice.mean_time(LatticeForm(reading, chain.notation), target, start)
        if math.isinf(other.upper) != math.isinf(time.upper):
            raise AccuracyError(
                "whether the mean time is finite hangs on a rounding error: use exact numbers"
            )
    return time


def probability(kernel: DescribedForm, target: sp.Expr, written: WrittenState) -> Estimate:
    """The probability of ever being in that set."""
    start = kernel.notation.state(written)
    if isinstance(kernel, LatticeForm):
        return on_lattice.probability(kernel, target, (start.phase, start.level))
    if _is_in(kernel, target, start):
        return around(1, 0, "enclosure")
    if isinstance(kernel, HybridForm):
        with suppress(AccuracyError):
            return as_probability(_OnGrids(kernel, target, start).probability())
    # A path that has not arrived may still do so.
    hits = int(np.isfinite(_sampled_times(kernel, target, start)).sum())
    return Estimate(
        hits / _PATHS, hits and float(betaincinv(hits, _PATHS - hits + 1, _RISK)), 1.0, "statistical"
    )


def _is_in(kernel: DescribedForm, target: sp.Expr, state: State) -> bool:
    values = (*state.phase, *map(rational, state.reals), state.level)
    return bool(target.subs(dict(zip(kernel.space.symbols, values, strict=False))) != 0)


def _sampled_times(kernel: DescribedForm, target: sp.Expr, start: State) -> np.ndarray:
    """The hitting times of independent paths: ∞ for those that were given up."""
    steps, rng = compile_steps([kernel.description], [target]), np.random.default_rng(map_means.SEED)
    states, times = np.tile(steps.coordinates.row(start), (_PATHS, 1)), np.full(_PATHS, np.inf)
    waiting, now, work = np.arange(_PATHS), 0, 0
    while len(waiting) and work < _MOST_STEPS:
        length = max(_PIECE, min(now, 2**18 // len(waiting)))
        paths = random_walk(steps, states, repeated(length), rng)
        arrived = paths.costs.any(axis=1)
        times[waiting[arrived]] = now + paths.costs[arrived].argmax(axis=1)
        waiting, states = waiting[~arrived], paths.states[~arrived, -1]
        now, work = now + length, work + paths.costs.size
    return times


@dataclass(frozen=True)
class _UntilStopped(Plan):
    """The functions are indicators: of the nodes that pay, and of those at which the process stops.

    With ``pays_at_stop`` the value is the chance of stopping on one that pays, and else the time on them.
    """

    pays_at_stop: bool = False

    def _solved(self, grid: Grid) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The mean visits before the stop, the law at the stop, and what is still to come from each node."""
        (matrix,), (pays, stops) = grid.matrices, (np.round(grid.values(x)) for x in self.functions)
        is_inside = can_reach(matrix, stops > 0) & (stops == 0)
        inside, start = np.flatnonzero(is_inside), grid.weights(self.origin)
        ahead, visits = pays * self.pays_at_stop, np.zeros(len(start))
        ahead[inside] = grid.solve(matrix, inside, (matrix @ ahead if self.pays_at_stop else pays)[inside])
        if len(inside):
            free = sparse.eye_array(len(inside)) - matrix[inside][:, inside]
            visits[inside] = sparse.linalg.spsolve(sparse.csc_array(free.T), start[inside], "NATURAL")
        stopped = (start + visits @ matrix) * ~is_inside
        if not self.pays_at_stop and np.abs(stopped[stops == 0]).sum() > 1e-14:
            raise AccuracyError("on this grid, some paths never arrive")
        return visits, stopped, ahead

    def read(self, grid: Grid) -> Reading:
        visits, stopped, ahead = self._solved(grid)
        weights, value = stopped if self.pays_at_stop else visits, grid.weights(self.origin) @ ahead
        # A path that is turned back at the window's end changes the value by no more than its spread.
        seen = ahead[np.abs(visits) + np.abs(stopped) > 0]
        spread = np.ptp(seen) + 1e-16 if self.pays_at_stop else np.abs(ahead).max()
        depth = 100 + np.abs(visits).sum()
        return Reading(float(value), [weights, 0 * weights], [np.abs(visits) * spread], depth)

    def stages(self, grid: Grid, reading: Reading) -> list[Stage]:
        visits, _, ahead = self._solved(grid)
        return [Stage(0, self.counted, visits, ahead)]

    def schedule(self, most: int) -> np.ndarray:
        return repeated(min(most, 4 * FEW_STEPS))

    @property
    def steps(self) -> float:
        return math.inf

    @property
    def counted(self) -> range:
        return range(4 * FEW_STEPS)


class _OnGrids:
    def __init__(self, kernel: HybridForm, target: sp.Expr, start: State) -> None:
        self._kernel, self._target, self._start = kernel, target, start
        relations = with_conditions(target, kernel.level).atoms(Relational)
        marks = [int(sp.floor(x)) for node in relations for x in polynomial_roots(node, kernel.level) or []]
        levels = [start.level, *marks]
        self._window = kernel.levels.clipped(
            min(levels) - 2 * kernel.reach, max(levels) + 2 * kernel.reach + 1
        )
        with working_precision(PROOF_BITS):
            far = {side: on_span(target, kernel.level, Tail(side, FAR)) for side in kernel.levels.sides}
        self._core = core_levels(kernel)
        # The sides from which a path has to come back, if it is to arrive, and is not seen to.
        self._doubtful = [] if self._core else [side for side, value in far.items() if value != 1]
        self._free = [side for side in self._doubtful if far[side] == 0]

    def _solve(self, pays: sp.Expr, stops: sp.Expr, pays_at_stop: bool, window: Block) -> Estimate:
        plan = _UntilStopped({self._start: 1.0}, NO_STEPS, (pays, stops), pays_at_stop=pays_at_stop)
        return Refinement(plan, [self._kernel]).estimate(window.joined(self._core or window))

    def _race(self, tails: list[Tail], for_target: bool) -> Estimate:
        """The chance that the target comes before some tails, or that they come first."""
        kernel, window = self._kernel, self._window
        far = indicator(sp.Or(*(tail.side * kernel.level >= tail.start for tail in tails)))
        for tail in tails:
            window = window.joined(Block(*[tail.side * (tail.start + kernel.reach)] * 2))
        return self._solve(self._target if for_target else far, self._target + far, True, window)

    def _beyond(self, tail: Tail, margin: int) -> Tail:
        end = self._window.upper if tail.side > 0 else -self._window.lower
        return Tail(tail.side, max(tail.start, end) + margin)

    def is_infinite(self) -> bool:
        """Whether the target may be missed, or the process may first get to where it is slow to return."""
        for side in self._free:
            if found := escape_by(HybridIncrements, self._kernel, (side,)):
                with suppress(AccuracyError):
                    # That margin outweighs the share of V that the memory carries.
                    if self._race([self._beyond(found.tail, 17 + self._kernel.reach)], False).lower > 0:
                        return True
        with suppress(AccuracyError):
            return not self._doubtful and self.probability().upper < 1 - 1e-6
        return False

    def _returns_from(self, side: int) -> bool:
        """Whether the drift points back on one side, or no path gets there."""
        for function in HybridIncrements.linear_templates(self._kernel):
            with working_precision(PROOF_BITS), suppress(AnalysisError):
                if tails := tails_below(HybridIncrements(self._kernel, function), -(arb(2) ** -20), [side]):
                    self._window = self._window.joined(Block(*[side * next(iter(tails)).start] * 2))
                    return True
        return self._race([self._beyond(Tail(side, 1), 1)], False).value == 0

    def mean_time(self) -> Estimate:
        if not all(map(self._returns_from, self._doubtful)):
            raise AnalysisError("no drift inequality shows the mean time to be finite, nor to be infinite")
        return self._solve(1 - self._target, self._target, False, self._window)

    def probability(self) -> Estimate:
        proofs = departures(HybridIncrements, self._kernel) if self._free else []
        leaving = [tail for proof in proofs for tail in proof.tails if tail.side in self._free]
        others = [side for side in self._doubtful if side not in {tail.side for tail in leaving}]
        if (
            others
            and not returning(HybridIncrements, self._kernel)
            and not all(map(self._returns_from, others))
        ):
            raise AccuracyError("no Lyapunov function shows whether the process comes back from far levels")
        if not leaving:
            return self._solve(self._target, self._target, True, self._window)
        # The chance of coming back from a level falls geometrically, so this converges as fast.
        before = None
        for margin in (2**k * self._kernel.reach for k in range(3, 10)):
            found = self._race([self._beyond(tail, margin) for tail in leaving], True)
            if before is not None and (change := abs(found.value - before)) <= max(
                found.width, 1e-7 * found.value
            ):
                return around(found.value, found.width / 2 + change)
            before = found.value
        raise AccuracyError("the chance of coming back from far levels falls too slowly")
