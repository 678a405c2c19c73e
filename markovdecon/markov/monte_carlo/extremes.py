"""How large a cost can be where no sample has looked: between the visited states, and beyond them.

Neither a grid nor a path sees a narrow peak, a pole, or growth that sets in far out. Peaks and poles are
sought by interval arithmetic with bisection (Moore, 1966). Growth is weighed against tails that are taken to
go on falling exponentially, at the rate that the sample shows.
"""

import heapq
from contextlib import suppress
from itertools import count

import numpy as np
import sympy as sp

from markovdecon.errors import AccuracyError, AnalysisError
from markovdecon.intervals.ranges import Ranges, between
from markovdecon.markov.stepping.coordinates import LEVEL
from markovdecon.markov.stepping.paths import RAREST, forced_walk, random_walk
from markovdecon.markov.stepping.steps import SIGNAL, Steps, UndefinedStep
from markovdecon.symbolic.arrays import array_function

# Enough to close in on one peak, to the spacing of floats, in each of three coordinates.
_MOST_BISECTIONS = 150
# An index from the hundred largest costs is off by about a tenth, so one this near 1 may be under it.
_LEAST_INDEX = 1.15
# A logarithm's pole holds next to no mass beyond this size.
_LARGEST_LOG = 50


def _tamed(cost: sp.Expr) -> tuple[sp.Expr, dict[sp.Symbol, tuple[float, float]]]:
    """The formula with a symbol for each part whose size does not depend on its argument, and those sizes."""
    sizes: dict[sp.Symbol, tuple[float, float]] = {}

    def named(node: sp.Function) -> sp.Symbol:
        name = sp.Dummy(real=True)
        sizes[name] = (-_LARGEST_LOG, _LARGEST_LOG) if isinstance(node, sp.log) else (-2, 2)
        return name

    def is_tame(node: sp.Basic) -> bool:
        return isinstance(node, sp.erf | sp.erfc | sp.log | sp.atan | sp.sin | sp.cos) and not node.is_number

    return cost.xreplace({node: named(node) for node in cost.find(is_tame)}), sizes


def _largest(cost: sp.Expr, box: dict[sp.Symbol, tuple[float, float]], enough: float) -> float:
    """A bound on |cost| over a box. Bisection stops once it is under ``enough``."""
    symbols, ranges = tuple(sorted(cost.free_symbols & box.keys(), key=str)), Ranges()
    function, serial = ranges.function(cost, symbols), count()

    def entry(ends: np.ndarray) -> tuple[float, int, np.ndarray]:
        values = function(tuple(between(low, high) for low, high in ends.tolist()))
        return -float(ranges.supremum(ranges.absolute(values))), -next(serial), ends

    whole = np.array([box[symbol] for symbol in symbols]).reshape(-1, 2)
    pending = [entry(whole)]
    for _ in range(_MOST_BISECTIONS * bool(symbols)):
        if -pending[0][0] <= enough:
            break
        ends = heapq.heappop(pending)[2]
        axis = np.argmax(np.ptp(ends, axis=1) / (np.ptp(whole, axis=1) + 1e-300))
        for side in range(2):
            half = ends.copy()
            half[axis, side] = ends[axis].mean()
            heapq.heappush(pending, entry(half))
    return -pending[0][0]


def hidden_height(steps: Steps, visited: np.ndarray, probed: np.ndarray, seen: float) -> float:
    """How large a term of the cost may be among the visited states, if the ``probed`` ones do not show it.

    It is 0 if no term may. ``seen`` is the largest cost that was met.
    """
    space, values = steps.coordinates.space, steps.coordinates.values(visited).clip(-1e12, 1e12)
    box = dict(zip(space.symbols, zip(values.min(0), values.max(0), strict=True), strict=True))
    box |= {real.symbol: (float(real.lower), float(real.upper)) for real in space.real if real.is_bounded}
    box[SIGNAL] = tuple(steps.noises[0].cells(RAREST)[[0, -1]])
    height, columns = 0.0, steps.coordinates.values(probed[:: 1 + len(probed) // 100_000]).T
    for term in {term for cost in steps.cost_cases for term in sp.Add.make_args(cost) if not term.is_number}:
        tamed, sizes = _tamed(term)
        # A function that interval arithmetic does not know is judged by the sample alone.
        with suppress(AnalysisError), np.errstate(all="ignore"):
            if sizes or term.has(SIGNAL):
                enough = 100 * max(seen, 1.0) * (1 + len(sizes))
            else:
                enough = 100 * np.nan_to_num(np.abs(array_function(term, space.symbols)(*columns))).max()
            found = _largest(tamed, box | sizes, enough)
            height = max(height, found if found > enough else 0.0)
    return height


def tail_index(costs: np.ndarray) -> float:
    """The power at which the tail of the costs' sizes falls (Hill, 1975). Small costs count as bounded."""
    largest = np.sort(np.abs(costs))[-max(len(costs) // 500, 100) :]
    if len(costs) < 10_000 or largest[0] <= 1:
        return np.inf
    return float(1 / (np.log(largest / largest[0]).mean() + 1e-300))


def costs_from(steps: Steps, states: np.ndarray, kernel: int) -> np.ndarray:
    """The cost of one random step from each state."""
    return random_walk(steps, states, np.array([kernel]), np.random.default_rng(0)).costs[:, 0]


def far_share(steps: Steps, visited: np.ndarray, kernel: int) -> float:
    """What states beyond the visited ones may add to the mean, by the size of the cost there."""
    limits, total = steps.coordinates.limits, 0.0
    for column in range(LEVEL, visited.shape[1]):
        for side, limit in zip((-1, 1), limits[:, column], strict=True):
            reached = (side * visited[:, column]).clip(-1e12, 1e12)
            near, far = np.quantile(reached, [0.98, 0.9995])
            if np.isfinite(limit) or (far == near and column != LEVEL) or not np.ptp(reached):
                continue
            # The distance over which the tail falls by a factor e.
            decay = (far - near + (column == LEVEL)) / np.log(40)
            folds = 1.5 ** np.arange(7, 17)
            probes = np.tile(visited[reached.argmax()], (len(folds), 1))
            probes[:, column] = side * (far + decay * folds)
            probes[:, LEVEL] = np.round(probes[:, LEVEL])
            sizes = np.array([_cost_from(steps, probe, kernel) for probe in probes])
            shares = np.nan_to_num(sizes, posinf=np.inf) * np.exp(-folds)
            # Powers of the distance are left to the solvers, which see them among the visited states.
            total += shares.sum() if not shares.max() <= shares[0] else 0.0
    return total


def _cost_from(steps: Steps, state: np.ndarray, kernel: int) -> float:
    median = steps.noises[kernel].quantiles()(np.array([0.5]))
    try:
        return float(abs(forced_walk(steps, state, np.array([kernel]), np.zeros(1), median, True).costs[0]))
    except UndefinedStep:
        return 0.0


def require_slow_growth(steps: Steps, visited: np.ndarray) -> None:
    """Refuse a cost that grows faster than the law's tails fall."""
    for kernel in range(len(steps.noises) * (steps.cost_range is None)):
        if far_share(steps, visited, kernel) > 0:
            raise AccuracyError(
                "far out, the function grows faster than the law is seen to fall: its mean may be infinite"
            )


def require_moments(steps: Steps, visited: np.ndarray, moments: int) -> None:
    """Refuse a cost that seems to lack a mean or, for two ``moments``, a variance."""
    kernels = range(len(steps.noises) * (steps.cost_range is None))
    index = min((tail_index(costs_from(steps, visited, kernel)) for kernel in kernels), default=np.inf)
    if index < max(moments, _LEAST_INDEX):
        lacking = (
            "mean may be infinite"
            if index < _LEAST_INDEX
            else "variance may be infinite, so paths give no bar"
        )
        raise AccuracyError(f"the function's values have a heavy tail: its {lacking}")
