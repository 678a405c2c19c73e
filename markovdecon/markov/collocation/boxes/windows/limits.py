"""The invariant law of a process whose one real coordinate is unbounded, however slowly its tails fall.

What leaves the window starts afresh from a usual state. So the mean lacks the rate of leaving, times the
excess cost of an excursion from the window's end. That product must be seen to fall as the window grows,
and it is taken to go on falling as a power of the distance.
"""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from markovdecon.errors import AccuracyError, InvariantLawError
from markovdecon.markov.collocation.boxes.windows import equations
from markovdecon.markov.collocation.boxes.windows.far_field import FarFields, Fate
from markovdecon.markov.collocation.boxes.windows.grid import (
    FIRST_SIDE,
)
from markovdecon.markov.collocation.boxes.windows.process import StoppedProcess
from markovdecon.markov.collocation.boxes.windows.search import (
    Aim,
    CheckedStates,
    WindowAttempt,
    WindowSearch,
)
from markovdecon.markov.collocation.boxes.windows.window import Side, Window, Windows
from markovdecon.markov.collocation.refinement import (
    Answer,
    MayBeInfinite,
)
from markovdecon.markov.graphs import can_reach
from markovdecon.markov.monte_carlo.extremes import hidden_height

# As on panels, the error sought is just above that of rounding.
_AIM = Aim(order=10, tolerance=1e-11, most_nodes=60_000)
# So many of the visited states are checked.
_CHECKED = 512
# A step that leaves lands beyond the end. Under a power law, its excess cost is up to so many times as large.
_OVERSHOOT = 10
# A mean is given up once what leaves has failed to fall over so many doublings, all beyond this many units.
_DOUBLINGS_WITHOUT_FALL, _FAR = 12, 1e6
_AS_FAST = (
    "the function's values have a heavy tail, which falls too slowly to be summed: its mean may be infinite"
)


def require_no_escape(process: StoppedProcess, visited: np.ndarray) -> None:
    """Refuse a process that can get to where it runs away, or comes back in an infinite mean time."""
    windows = Windows(process.steps, visited, process.start)
    far = FarFields(process, windows, visited)
    if side := far.way_out(filter(far.is_reached, windows.sides)):
        fate, start = far.of(side)
        place = f"{windows.symbol(side)} {'≥' if side.sign > 0 else '≤'} {side.sign * start:.3g}"
        outcome = "may run away for ever" if fate is Fate.DEPARTS else "takes an infinite mean time to return"
        raise InvariantLawError(
            "there is no invariant law: however rarely, the process gets "
            f"{f'to {place}' if np.isfinite(start) else 'far out'}, and from there it {outcome}"
        )


class Limit(WindowSearch):
    """The mean cost of a step under the invariant law, of which ``visited`` is a sample."""

    def __init__(self, process: StoppedProcess, visited: np.ndarray) -> None:
        super().__init__(process, visited[:: 1 + len(visited) // (4 * _CHECKED)], _AIM)
        # By side and number of doublings: the rate of leaving times the excess cost at the end.
        self._lost: dict[Side, dict[float, float]] = {side: {} for side in self.windows.sides}

    def attempt(self, resolution: Window, extra_order: int = 0) -> WindowAttempt:
        grid = self._grid(resolution, extra_order)
        links, endings = grid.links()
        usual = self._visited[grid.boxes_of(self._visited) >= 0]
        reached = can_reach(links.T, np.isin(np.arange(len(endings)), grid.boxes_of(usual)))
        exits, live = self._exits(resolution, np.logical_or.reduce(endings[reached])), reached[:-1]
        with suppress(equations.Singular), np.errstate(all="ignore"):
            solution = equations.in_equilibrium(grid, live, grid.interpolation(usual).sum(axis=0))
            costs = np.where(np.repeat(live, grid.terms), grid.step.costs, 0)
            sizes = np.abs(solution.before[:, 0]) + np.abs(costs) + abs(solution.value)
            found = self._gauged(
                grid, solution, max(sizes.max(), np.ptp(self._process.steps.cost_range or 0))
            )
            found = replace(found, scale=float(np.abs(solution.visits[:, 0]) @ np.abs(costs)))
            return replace(found, leaks={side: self._leak(found, solution, side, sizes) for side in exits})
        return self._failed(grid, live)

    def _leak(
        self, attempt: WindowAttempt, solution: equations.GridSolution, side: Side, sizes: np.ndarray
    ) -> float:
        window, (fate, start) = attempt.grid.window, self._far.of(side)
        if fate is Fate.RETURNS and side.sign * window.end(side) < start:
            return math.inf
        rate = abs(solution.chances[FIRST_SIDE + self.windows.sides.index(side)])
        is_outward = side.sign * (attempt.grid.nodes[:, side.column] - self.windows.centre[side.column]) >= 0
        lost = rate * max(sizes[is_outward].max(initial=0), np.ptp(self._process.steps.cost_range or 0))
        if not rate or attempt.roughness.sum() > attempt.scale / 10 > 0:
            return lost
        doublings, history = math.log2(self.windows.distance(window, side)), self._lost[side]
        history[doublings] = lost
        earlier = [(n, before) for n, before in history.items() if n < doublings and before]
        has_not_fallen = any(
            math.log2(_FAR) < n <= doublings - _DOUBLINGS_WITHOUT_FALL and 0.99 * before <= lost
            for n, before in earlier
        )
        if has_not_fallen:
            raise MayBeInfinite(_AS_FAST)
        if not earlier:
            return math.inf
        ratio = (lost / earlier[-1][1]) ** (1 / (doublings - earlier[-1][0]))
        return _OVERSHOOT * lost / (1 - ratio) if ratio < 1 else math.inf

    def _sample(self, solution: equations.GridSolution) -> CheckedStates:
        states = self._visited[:: 1 + len(self._visited) // _CHECKED]
        return CheckedStates(states, np.full(len(states), 1 / len(states)), np.zeros(len(states), dtype=int))

    def checked(self, resolution: Window, coarse: WindowAttempt, fine: WindowAttempt) -> Answer[Window]:
        steps, seen = self._process.steps, np.abs(fine.grid.step.costs).max()
        if steps.cost_range is None and hidden_height(steps, self._visited, fine.grid.nodes, seen):
            raise AccuracyError("the function has a peak or a pole that the grid may have missed")
        answer, sides = super().checked(resolution, coarse, fine), self.windows.sides
        is_far = any(self.windows.distance(resolution, side) > math.sqrt(_FAR) for side in sides)
        if is_far and not answer.radius <= answer.widest and steps.cost_range is None:
            raise MayBeInfinite(_AS_FAST)
        return answer
