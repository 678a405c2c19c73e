"""Plans on a chain on the integers, carried out on a window that grows until nothing leaks."""

from collections.abc import Sequence

import numpy as np
import sympy as sp
from scipy import sparse

from markovdecon.errors import AccuracyError, InputError
from markovdecon.intervals.precision import working_precision
from markovdecon.markov.explicit.elimination import FloatSolver
from markovdecon.markov.grids import Origin
from markovdecon.markov.lattice.beyond import Beyond, beyond, is_alike_beyond, steps_of, within_reach
from markovdecon.markov.lattice.form import LatticeForm, Point
from markovdecon.markov.lattice.returns import ReturnCost, return_cost
from markovdecon.markov.lattice.windows import BITS, WindowRows, too_wide
from markovdecon.markov.plans import EPSILON, CycleMean, Plan, Reading
from markovdecon.markov.spans import Block
from markovdecon.results.estimate import Estimate, around
from markovdecon.symbolic.arrays import require_only

# A row's unlisted steps are below this unless its random counts have heavy tails, or the window is narrow.
_NEGLIGIBLE = 1e-40
_SMALLEST = 1e-307


def reachable(chain: LatticeForm, starts: list[Point], most: int = 400) -> list[Point] | None:
    """All the states that can follow the starts, unless they spread over more than ``most`` levels."""
    found = dict.fromkeys(starts)
    pending = list(found)
    with working_precision(BITS):
        for state in pending:
            if abs(state[1] - starts[0][1]) > most // 2:
                return None
            fresh = [target for target in chain.row(state) if target not in found]
            found |= dict.fromkeys(fresh)
            pending += fresh
    return pending


class LevelWindow(FloatSolver):
    """The chains on a window. A jump that would leave it stays put, and is recorded as a leak."""

    def __init__(self, kernels: Sequence[LatticeForm], window: Block) -> None:
        self.window, self.rows = window, [WindowRows(kernel, window) for kernel in kernels]
        self._chain, self._states = kernels[0], self.rows[0].states
        self._index = {state: k for k, state in enumerate(self._states)}
        self._values: dict[sp.Expr, np.ndarray] = {}
        # For each kernel and state: the probability of leaving below, above, and by an unlisted step.
        self.leaks = np.zeros((len(kernels), 3, len(self._states)))
        self.matrices = list(map(self._matrix, self.rows, self.leaks))

    def _matrix(self, rows: WindowRows, leaks: np.ndarray) -> sparse.csr_array:
        entries = []
        for k, state in enumerate(self._states):
            targets, unlisted = rows.listed(state)
            leaks[2, k] = float(unlisted)
            for (_, level), ball in rows.exits(state).items():
                leaks[int(level > self.window.upper), k] += float(ball)
            inside = {self._index[target]: ball for target, ball in targets.items() if target in self._index}
            stay = 1 - sum(inside.values())
            entries += [(k, j, float(ball)) for j, ball in inside.items()]
            entries.append((k, k, float(stay) * (stay > 0)))
        starts, ends, data = zip(*entries, strict=True)
        return sparse.csr_array((data, (starts, ends)), shape=(len(self._states),) * 2)

    def points(self) -> np.ndarray:
        """The values of the space's symbols at each node."""
        points = [(*phase, level) for phase, level in self._states]
        return np.array(points, dtype=float)[:, : len(self._chain.space.symbols)]

    def weights(self, origin: Origin) -> np.ndarray:
        weights = np.zeros(len(self._states))
        weights[[self._index[state.phase, state.level] for state in origin]] = list(origin.values())
        return weights

    def values(self, function: sp.Expr) -> np.ndarray:
        if function not in self._values:
            values = np.array([float(self._chain.value_at(function, state)) for state in self._states])
            if not np.isfinite(values).all():
                state = self._chain.written(self._states[np.argmin(np.isfinite(values))])
                raise InputError(f"{function} is undefined or too large for a float at state {state}")
            self._values[function] = values
        return self._values[function]


def _first_window(plan: Plan, kernels: Sequence[LatticeForm], outside: Beyond | None) -> Block:
    """The levels around the start, and all those between the tails on which the bounds hold."""
    chain = kernels[0]
    window = chain.around(list(plan.origin), 2 * max(kernel.stride for kernel in kernels))
    costs = [] if outside is None or outside.steps is not None else list(outside.costs)
    if plan.settled is not None and (time := _return_time(kernels[plan.settled])):
        costs.append(time)
    for cost in costs:
        window = window.joined(chain.levels.between(cost.tails))
    reached = within_reach(plan, kernels)
    return reached if reached and (outside is None or window.size > reached.size) else window


def _return_time(chain: LatticeForm) -> ReturnCost | None:
    return return_cost(chain, sp.S.One, tuple(chain.levels.sides))


def _losses(plan: Plan, grid: LevelWindow, reading: Reading, outside: Beyond | None) -> np.ndarray:
    """By how much each kind of leak can change the value."""
    height = max(np.abs(grid.values(function)).max() for function in plan.functions) or 1.0
    # In the long run, what leaks may stay away about as long as a walk takes to cross the window.
    absence = grid.window.size**2 if steps_of(plan) is None else 2
    losses = np.zeros(3)
    for rows, leaks, visits in zip(grid.rows, grid.leaks, reading.visits, strict=True):
        losses += leaks @ visits * max(height, outside.height if outside else 0) * absence
        if outside and outside.costs:
            totals = leaks.sum(axis=0)
            worth = outside.worth(rows, np.flatnonzero(totals))
            if not np.isfinite(worth).all():
                return np.full(3, np.inf)
            # A visit too rare for floats still counts against a function that is too large for them.
            losses += leaks / np.maximum(totals, _SMALLEST) @ (worth * (visits + _SMALLEST * (worth > 1e200)))
    return losses


def _require_vouched(plan: Plan, kernels: Sequence[LatticeForm], outside: Beyond | None) -> None:
    """Refuse a value if something has left the window, and nothing bounds what then becomes of it."""
    if plan.settled is not None and _return_time(kernels[plan.settled]) is None:
        raise AccuracyError(
            "no invariant law is vouched for: far from 0, the chain is not seen to drift back"
        )
    if outside is None:
        raise AccuracyError(f"nothing bounds the tails of {plan.functions[0]}: the answer may be infinite")


def carry_out(plan: Plan, kernels: Sequence[LatticeForm]) -> Estimate:
    """The plan's answer, with an error bar for the window and for rounding."""
    for kernel in kernels:
        kernel.require_numbers()
    for function in plan.functions:
        require_only(sp.S(function), kernels[0].space.symbols)
    with working_precision(BITS):
        outside = beyond(plan, kernels)
    window, previous, fallback = _first_window(plan, kernels, outside), None, None
    while True:
        with working_precision(BITS):
            try:
                grid = LevelWindow(kernels, window)
            except AccuracyError:
                if fallback is None:
                    raise
                return fallback
            reading = plan.read(grid)
            sizes = [np.abs(grid.values(function)) for function in plan.functions]
            losses = _losses(plan, grid, reading, outside)
            scale = sum(np.abs(weights) @ size for weights, size in zip(reading.weights, sizes, strict=True))
            change = np.inf if previous is None else abs(reading.value - previous)
            # Under a periodic word the level may drift away for good, while the mean still has a limit.
            drifted = isinstance(plan, CycleMean) and window.size > 200 and change <= 1e-15 * scale + 1e-300
            drifted = drifted and is_alike_beyond(plan, kernels, window)
        rounding = 16 * (reading.depth + np.sqrt(window.size)) * EPSILON * scale
        if drifted:
            return around(reading.value, rounding + change + 1e-300)
        too_much = losses > 1e-17 * scale
        too_much[2] &= grid.leaks[:, 2].max() > _NEGLIGIBLE
        if losses.any() and (not too_much.any() or window.size > 500):
            _require_vouched(plan, kernels, outside)
        estimate = around(reading.value, rounding + losses.sum())
        if not (too_much.any() or np.isinf(losses).any()):
            return estimate
        # Jumps with heavy tails leak from every window, so a wide bar is all that can be had.
        is_usable = outside and not kernels[0].has_bounded_jumps and losses.sum() < scale / 100
        fallback = estimate if is_usable else None
        below, above = map(bool, too_much[:2] | too_much[2])
        wider = max(kernels, key=lambda kernel: kernel.stride).widened(window, below, above)
        if wider == window and fallback is None:
            raise too_wide(window)
        if wider == window:
            return estimate
        window, previous = wider, reading.value
