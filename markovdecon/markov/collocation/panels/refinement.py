"""Plans on hybrid kernels: a grid is refined by its own gauges, and its answer is then checked.

The window, the mesh and the noise's tails grow until the gauges of ``gauges`` are content. The answer comes
from polynomials of a higher order, and its bar holds the gauges and the change between the orders. It must
then pass the check of ``path_check``, which shares no grid with it. Where that finds fault the mesh is
refined again. A bar that stays wide is refused, and the caller may simulate instead.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
import sympy as sp

from markovdecon import progress
from markovdecon.errors import AccuracyError
from markovdecon.markov.collocation.panels.collocation import Collocation
from markovdecon.markov.collocation.panels.far_field import seen_to_return
from markovdecon.markov.collocation.panels.form import HybridForm
from markovdecon.markov.collocation.panels.gauges import Attempt, gauged, has_moving_atoms
from markovdecon.markov.collocation.panels.growth import beyond_window
from markovdecon.markov.collocation.panels.increments import HybridIncrements
from markovdecon.markov.collocation.panels.mesh import Mesh
from markovdecon.markov.collocation.panels.outcomes import common_chart
from markovdecon.markov.collocation.panels.path_check import Sample, doubts, true_paths
from markovdecon.markov.collocation.panels.switches import Switches, switches, with_marks
from markovdecon.markov.collocation.refinement import MayBeInfinite
from markovdecon.markov.drift import inward_drift
from markovdecon.markov.graphs import closed_classes
from markovdecon.markov.plans import HorizonMean, PathMean, Plan
from markovdecon.markov.spans import Block
from markovdecon.results.estimate import Estimate, around
from markovdecon.symbolic.arrays import require_only

# Where what is to come has many jumps, many panels of a low order do better than few of a high one.
ORDER, _LOW_ORDER, _MANY_PANELS = 10, 6, 64
# The relative error that is sought, and the widest bar that is given.
_TOLERANCE, _ACCEPTABLE = 1e-11, 5e-3
# Entries of one grid's matrices, and of all the grids together.
_MOST_ENTRIES, _MOST_WORK = 16_000_000, 80_000_000
_MOST_ROUNDS, _MOST_CHECKS = 100, 12
_LEAST_FLOOR = 1e-290
_LOG_ODDS_EDGES = np.array([-32.0, -16, -8, -4, -2, 0, 2, 4, 8, 16, 32])


@dataclass(frozen=True, eq=False)
class Resolution:
    """The levels, the panels, the mass of noise that may be dropped, and the nodes of a panel."""

    window: Block
    edges: np.ndarray
    floor: float
    order: int = ORDER


def core_levels(kernel: HybridForm) -> Block | None:
    """Levels outside which the process drifts back. A proof takes seconds, so quick evidence comes first."""
    if seen := seen_to_return(kernel):
        return seen
    inward = inward_drift(HybridIncrements, kernel)
    return inward and inward.core


def _midpoints(edges: np.ndarray) -> np.ndarray:
    return (edges[:-1] + edges[1:]) / 2


def _can_be_cut(edges: np.ndarray) -> np.ndarray:
    return np.diff(edges) > 1e-11 * np.abs(edges[1:]) + 1e-15 * np.diff(edges).max()


class Refinement:
    """The search for a resolution at which a plan's answer can be trusted."""

    def __init__(self, plan: Plan, kernels: Sequence[HybridForm], tolerance: float = _TOLERANCE) -> None:
        for kernel in kernels:
            kernel.require_numbers()
        for function in plan.functions:
            require_only(sp.S(function), (*kernels[0].space.symbols, *kernels[0].values))
        self._plan, self._kernels, self._tolerance = plan, kernels, tolerance
        self._chart, self._has_atoms = common_chart(kernels), has_moving_atoms(kernels)
        self._single_step = type(plan) is Plan and plan.steps <= 1
        self._widest = max(kernels, key=lambda kernel: kernel.reach)
        self._work, self._last_roughness, self._converges_slowly = 0.0, np.inf, False
        self._switches = cache(self._find_switches)

    @cached_property
    def _sample(self) -> Sample:
        return true_paths(self._plan, self._kernels)

    def first(self, window: Block | None = None) -> Resolution:
        edges = self._plain_edges if self._chart.log_odds else self._edges_around_paths()
        return Resolution(window or self._first_window(), edges, 1e-18)

    @property
    def _plain_edges(self) -> np.ndarray:
        return _LOG_ODDS_EDGES if self._chart.log_odds else self._kernels[0].spaced(5)

    def _edges_around_paths(self) -> np.ndarray:
        """Four even panels and, if true paths keep to a small part of the interval, panels graded to it."""
        edges, visited = self._plain_edges, self._sample.states.coordinates
        low, high = np.quantile(visited[self._sample.at(self._plan.counted)], [0.02, 0.98])
        if not 1e-6 < (high - low) / np.ptp(edges) < 1 / 16:
            return edges
        steps = (high - low) * 4.0 ** np.arange(12)
        graded = np.r_[low - steps / 2, (low + high) / 2, high + steps / 2]
        apart = np.abs(graded[:, None] - edges).min(axis=1) > (high - low) / 8
        return np.union1d(edges, graded[apart & (edges[0] < graded) & (graded < edges[-1])])

    def _first_window(self) -> Block:
        """Levels around the start. A limit needs all those outside the inward tails as well."""
        plan, kernels = self._plan, self._kernels
        window = kernels[0].around(list(plan.origin), 2 * self._widest.reach)
        core = None if plan.settled is None else core_levels(kernels[plan.settled])
        return window.joined(core) if core else window

    def _find_switches(self, window: Block) -> Switches:
        functions = [sp.S(function) for function in self._plan.functions]
        return switches(self._kernels, functions, window, self._plain_edges)

    def _mesh(self, resolution: Resolution, order: int) -> Mesh:
        """The resolution's panels, with edges where formulas switch, and points where mass can sit."""
        atoms = [float(b.memory) for kernel in self._kernels for b in kernel.branches if b.memory.is_number]
        places, blurs = self._switches(resolution.window)
        marks = np.r_[places, self._chart.coordinate_of(atoms)]
        edges, outline = with_marks(resolution.edges, marks), with_marks(self._plain_edges, marks)
        starts = self._chart.coordinate_of([value for state in self._plan.origin for value in state.reals])
        points = np.unique(np.r_[marks, starts, edges if self._has_atoms else []])
        return Mesh(edges, order, points, tuple(outline), blurs)

    def grid(self, resolution: Resolution, order: int) -> Collocation:
        mesh, only = self._mesh(resolution, order), self._plan.origin if self._single_step else None
        return Collocation(self._kernels, resolution.window, mesh, resolution.floor, only)

    def attempt(self, resolution: Resolution, order: int) -> Attempt:
        found = gauged(self._plan, self.grid(resolution, order))
        steps = 0 if self._plan.settled is not None else found.reading.depth**2
        self._work += found.grid.entries * (1 + steps / 400 + len(found.stages) / 30)
        if not found.unintegrated <= found.scale:
            function = self._plan.functions[0]
            raise MayBeInfinite(
                f"{function} has a pole where the process goes, or swings wildly: it may have no mean"
            )
        return found

    def improved(self, resolution: Resolution, attempt: Attempt, tolerance: float) -> Resolution | None:
        """A finer resolution where a gauge asks for one, or None."""
        allowed, edges = tolerance * attempt.scale, attempt.grid.mesh.edges
        cuts = self._cuts(attempt, allowed)
        # A mesh that converges slowly would gain nothing from more levels.
        slack = max(allowed, attempt.roughness.sum() / 100 * attempt.may_be_singular)
        below, above, beyond = attempt.leaks * 100 > slack
        window = self._widest.widened(resolution.window, bool(below), bool(above))
        if window.size > 64 >= resolution.window.size:
            # A function that outgrows the law would have the window widened to no end.
            self._beyond_window(attempt)
        floor = self._floor(attempt, allowed)
        if beyond and edges[-1] < 1e12:
            cuts = np.r_[cuts, np.abs(edges).max() * np.array([-3, 3])]
        if (window, floor) == (resolution.window, resolution.floor) and not len(cuts):
            return None
        return Resolution(window, np.union1d(edges, cuts), floor, self._order(attempt, allowed))

    def _order(self, attempt: Attempt, allowed: float) -> int:
        roughness, mesh = attempt.roughness.sum(), attempt.grid.mesh
        self._converges_slowly, self._last_roughness = roughness > self._last_roughness / 3, roughness
        has_stalled = self._converges_slowly and roughness > 1e4 * allowed
        return (
            _LOW_ORDER
            if has_stalled and mesh.panels > _MANY_PANELS and self._has_jumps(attempt)
            else mesh.order
        )

    def _has_jumps(self, attempt: Attempt) -> bool:
        """Whether a formula switches inside the interval, and no noise smooths what that leaves behind."""
        marks, edges = self._switches(attempt.grid.window).places, attempt.grid.mesh.edges
        return attempt.may_be_singular and bool(((edges[0] < marks) & (marks < edges[-1])).any())

    def _cuts(self, attempt: Attempt, allowed: float) -> np.ndarray:
        """New edges in the roughest panels: at their middles, or where what is to come has a jump."""
        edges = attempt.grid.mesh.edges
        roughness = attempt.roughness * _can_be_cut(edges)
        # The answer comes from a higher order, which does far better if the law is smooth.
        allowed *= 1 if attempt.may_be_singular else 20
        if roughness.sum() <= allowed:
            return np.zeros(0)
        if not (self._has_atoms and self._has_jumps(attempt)):
            halving = _midpoints(edges)[roughness > max(allowed / 3, roughness.max() / 1e3)]
            very_rough = roughness > max(1e4 * allowed, roughness.max() / 30)
            return np.r_[halving, self._towards_switches(attempt, very_rough)]
        rough = roughness > max(allowed / 8, min(roughness.max() / 30, roughness.mean() / 2))
        is_central = np.abs(attempt.jumps - _midpoints(edges)) < 0.45 * np.diff(edges)
        return np.r_[attempt.jumps[rough & ~np.isnan(attempt.jumps)], _midpoints(edges)[rough & ~is_central]]

    def _towards_switches(self, attempt: Attempt, rough: np.ndarray) -> np.ndarray:
        """Graded cuts in rough panels that end at a switch, where a threshold may run off as a logarithm."""
        edges = attempt.grid.mesh.edges
        is_switch = np.isin(edges, self._switches(attempt.grid.window).places) & attempt.may_be_singular
        steps = np.diff(edges)[:, None] / [6, 18]
        from_left, from_right = edges[:-1, None] + steps, edges[1:, None] - steps
        return np.r_[from_left[rough & is_switch[:-1]], from_right[rough & is_switch[1:]]].ravel()

    def _floor(self, attempt: Attempt, allowed: float) -> float:
        grid, settled = attempt.grid, self._plan.settled
        if settled is not None and grid.mixes_slowly and len(closed_classes(grid.matrices[settled])) > 1:
            # The noise's far tails may be the only way from one class to another.
            return _LEAST_FLOOR
        if grid.floor * attempt.height * 1000 <= allowed:
            return grid.floor
        return max(allowed / attempt.height / 1e5 or grid.floor**4, _LEAST_FLOOR)

    def _entries(self, resolution: Resolution) -> float:
        """A guess at a grid's size, before any is built."""
        width, phases = len(resolution.edges) * resolution.order, len(self._widest.phases)
        jumps = max(len({branch.jump for branch in kernel.branches}) for kernel in self._kernels)
        band = min(jumps, resolution.window.size) * phases
        row = 1 if self._single_step else band * (resolution.order if self._has_atoms else width)
        return resolution.window.size * phases * width * row

    def fits(self, resolution: Resolution) -> bool:
        return self._entries(resolution) <= _MOST_ENTRIES

    def _can_afford(self, finer: Resolution, resolution: Resolution, attempt: Attempt) -> bool:
        built = replace(resolution, edges=attempt.grid.mesh.edges)
        entries = attempt.grid.entries * max(self._entries(finer) / self._entries(built), 1)
        # Where the last digits come slowly, a fair bar is better than a long wait.
        is_good = 4 * attempt.roughness.sum() < _ACCEPTABLE / 2 * attempt.scale
        has_nine_digits = 4 * (attempt.roughness.sum() + 100 * attempt.leaks.sum()) < 1e-9 * attempt.scale
        is_held_up = self._converges_slowly and self._has_jumps(attempt)
        share = 1 / 16 if has_nine_digits else 1 / 6 if is_good and is_held_up else 1
        return self.fits(finer) and entries <= _MOST_ENTRIES and self._work <= _MOST_WORK * share

    def settle(self, resolution: Resolution, tolerance: float) -> tuple[Resolution, Attempt, bool]:
        """Refine until the gauges are content, or the limits are reached; the flag tells which."""
        if not self.fits(resolution):
            window = resolution.window
            raise AccuracyError(f"the answer needs the levels {window.lower:,} to {window.upper:,}: too many")
        for _ in progress.track(iter(range(_MOST_ROUNDS)), "refining the grid"):
            attempt, current = self.attempt(resolution, resolution.order), resolution
            finer = self.improved(resolution, attempt, tolerance)
            if finer is None:
                break
            options = (finer, _most_needed(finer, resolution, attempt))
            if not (affordable := [x for x in options if x and self._can_afford(x, resolution, attempt)]):
                break
            resolution = affordable[0]
        return current, attempt, finer is None

    def _from_short_beginning(self, resolution: Resolution) -> Resolution:
        """Most of the refining for a long word can be done on its first steps."""
        plan = self._plan
        if plan.steps <= 1000 or type(plan) not in (PathMean, HorizonMean):
            return resolution
        short = (
            replace(plan, horizon=300)
            if isinstance(plan, HorizonMean)
            else replace(plan, word=plan.word[:300])
        )
        return Refinement(short, self._kernels).settle(resolution, self._tolerance / 30)[0]

    def _at_two_orders(self, resolution: Resolution) -> tuple[Resolution, Attempt, float]:
        """The settled resolution, the attempt at a higher order, and its bar before the check."""
        for tolerance in self._tolerance * np.array([1, 1e-3]):
            resolution, coarse, content = self.settle(resolution, tolerance)
            fine = self.attempt(resolution, resolution.order + 2)
            change = abs(fine.reading.value - coarse.reading.value)
            is_close = max(2 * change, fine.roughness.sum()) <= self._tolerance * fine.scale
            if is_close or not content or not self._can_afford(resolution, resolution, coarse):
                break
        unresolved = 4 * fine.roughness.sum() + 100 * fine.leaks.sum() + fine.unintegrated
        return resolution, fine, 4 * change + unresolved + fine.dropped + fine.rounding

    def estimate(self, window: Block | None = None) -> Estimate:
        resolution = self._from_short_beginning(self.first(window))
        for _ in range(_MOST_CHECKS):
            resolution, fine, radius = self._at_two_orders(resolution)
            doubted = doubts(self._plan, fine, self._sample, radius / 100)
            far = self._beyond_window(fine)
            finer = self._mended(resolution, fine, doubted, far, radius)
            if finer is None or not self._can_afford(finer, resolution, fine):
                break
            resolution = finer
        return _accepted(fine, radius + 4 * doubted.sum() + 4 * far.sum())

    def on_one_level(self, level: int) -> tuple[float, float]:
        """The answer on the first mesh if the level is held fixed, and a checked bound on its error."""
        coarse, fine = (self.attempt(self.first(Block(level, level)), order) for order in (ORDER, ORDER + 2))
        doubted = doubts(self._plan, fine, self._sample, 1e-15)
        change = abs(fine.reading.value - coarse.reading.value)
        return fine.reading.value, change + fine.roughness.sum() + doubted.sum()

    def _beyond_window(self, attempt: Attempt) -> np.ndarray:
        """What the functions' growth below and above the window may add."""
        far = np.array([beyond_window(self._plan, attempt, side) for side in (-1, 1)])
        if far.max() == np.inf:
            function = self._plan.functions[0]
            raise MayBeInfinite(
                f"far out, {function} grows faster than the law falls: its mean may be infinite"
            )
        return far

    def _mended(
        self, resolution: Resolution, attempt: Attempt, doubted: np.ndarray, far: np.ndarray, radius: float
    ) -> Resolution | None:
        """A finer resolution where the check found more error than the bar allows, or None."""
        edges, enough = attempt.grid.mesh.edges, max(radius, self._tolerance * attempt.scale / 4)
        window = self._widest.widened(resolution.window, *map(bool, far > enough))
        window = window.joined(Block(*map(int, np.quantile(self._sample.states.levels, [0, 1]))))
        wrong = (doubted > doubted.max() / 100) & _can_be_cut(edges) & (doubted.sum() > enough)
        if window == resolution.window and not wrong.any():
            return None
        # What hides from the nodes is often at a panel's end.
        cuts = edges[:-1, None] + np.diff(edges)[:, None] * np.array([1 / 16, 1 / 2, 15 / 16])
        return replace(resolution, window=window, edges=np.union1d(edges, cuts[wrong]))


def _most_needed(finer: Resolution, resolution: Resolution, attempt: Attempt) -> Resolution | None:
    """The part of a refinement that mends the largest error: more levels, or cuts in the worst panels."""
    mesh, roughness = attempt.grid.mesh, attempt.roughness
    if 100 * attempt.leaks.sum() > 4 * roughness.sum():
        return replace(finer, edges=mesh.edges) if finer.window != resolution.window else None
    cuts = np.setdiff1d(finer.edges, mesh.edges)
    worst = cuts[roughness[mesh.panel_at(cuts)] > roughness.max() / 10]
    return (
        replace(finer, window=resolution.window, edges=np.union1d(mesh.edges, worst)) if len(worst) else None
    )


def _accepted(attempt: Attempt, radius: float) -> Estimate:
    if not radius <= _ACCEPTABLE * attempt.scale + 1e-30 * attempt.height:
        raise AccuracyError(
            f"refinement reached only {attempt.reading.value:.3g} ± {radius:.1g} within its limits: the "
            "noise may be too weak or too strong for it, the function too rough, or the process unstable"
        )
    return around(attempt.reading.value, radius)
