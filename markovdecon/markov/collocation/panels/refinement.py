"""Plans on hybrid kernels, by the loop of ``collocation.refinement``.

The window of levels, the panels and the noise's tails grow until the gauges of ``gauges`` are content.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
import sympy as sp

from markovdecon.errors import AccuracyError
from markovdecon.markov.collocation.panels.collocation import Collocation
from markovdecon.markov.collocation.panels.far_field import seen_to_return
from markovdecon.markov.collocation.panels.form import HybridForm
from markovdecon.markov.collocation.panels.gauges import PanelAttempt, gauged, has_moving_atoms
from markovdecon.markov.collocation.panels.growth import beyond_window
from markovdecon.markov.collocation.panels.increments import HybridIncrements
from markovdecon.markov.collocation.panels.mesh import PanelMesh
from markovdecon.markov.collocation.panels.outcomes import common_chart
from markovdecon.markov.collocation.panels.residuals import PathSample, true_paths, unexplained_by_panel
from markovdecon.markov.collocation.panels.switches import Switches, switches, with_marks
from markovdecon.markov.collocation.refinement import (
    EXTRA_ORDER,
    LEAST_FLOOR,
    Answer,
    MayBeInfinite,
    Refinement,
)
from markovdecon.markov.drift import inward_drift
from markovdecon.markov.graphs import closed_classes
from markovdecon.markov.plans import HorizonMean, PathMean, Plan
from markovdecon.markov.spans import Block
from markovdecon.results.estimate import Estimate
from markovdecon.symbolic.arrays import require_only

# Ten nodes give a smooth function eleven digits on a few panels. Where what is to come has many jumps, which
# shows once there are many panels, a low order does as well for less.
ORDER, _LOW_ORDER, _MANY_PANELS = 10, 6, 64
# The relative error that is sought, just above that of rounding; and the widest bar that beats simulation's.
_TOLERANCE, _ACCEPTABLE = 1e-11, 5e-3
# Entries of one grid's matrices, which with their factors take about 1 GB; and ten seconds' worth of all.
_MOST_ENTRIES, _MOST_WORK = 16_000_000, 80_000_000
# A gauge is an estimate, and the bar holds it so many times. So it does the change between the orders.
_SAFETY = 4
# What leaves the window is charged the height of one step, and may go on costing for about so many.
_STEPS_OUTSIDE = 100
# If the orders differ although the gauges are content, those were too hopeful, and must get so much smaller.
_STRICTER = 1e-3
# The noise's tails that are dropped at first. They are lost in the rounding of its whole mass.
_FIRST_FLOOR = 1e-18
# Beyond ±32, a probability is within rounding of 0 or 1.
_LOG_ODDS_EDGES = np.array([-32.0, -16, -8, -4, -2, 0, 2, 4, 8, 16, 32])


@dataclass(frozen=True, eq=False)
class PanelResolution:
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


class PanelRefinement(Refinement[PanelResolution, PanelAttempt]):
    """The search for panels on which a plan's answer can be trusted."""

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
        # What the gauges are held to now, whether they were content last time, and whether that was too lax.
        self._sought, self._is_content, self._was_lax = tolerance, False, False
        self._switches = cache(self._find_switches)

    @cached_property
    def _sample(self) -> PathSample:
        return true_paths(self._plan, self._kernels)

    def first(self, window: Block | None = None) -> PanelResolution:
        edges = self._plain_edges if self._chart.log_odds else self._edges_around_paths()
        return PanelResolution(window or self._first_window(), edges, _FIRST_FLOOR)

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

    def _mesh(self, resolution: PanelResolution, order: int) -> PanelMesh:
        """The resolution's panels, with edges where formulas switch, and points where mass can sit."""
        atoms = [float(b.memory) for kernel in self._kernels for b in kernel.branches if b.memory.is_number]
        places, brackets = self._switches(resolution.window)
        marks = np.r_[places, self._chart.coordinate_of(atoms)]
        edges, outline = with_marks(resolution.edges, marks), with_marks(self._plain_edges, marks)
        starts = self._chart.coordinate_of([value for state in self._plan.origin for value in state.reals])
        points = np.unique(np.r_[marks, starts, edges if self._has_atoms else []])
        return PanelMesh(edges, order, points, tuple(outline), brackets)

    def grid(self, resolution: PanelResolution, order: int) -> Collocation:
        mesh, only = self._mesh(resolution, order), self._plan.origin if self._single_step else None
        return Collocation(self._kernels, resolution.window, mesh, resolution.floor, only)

    def attempt(self, resolution: PanelResolution, extra_order: int = 0) -> PanelAttempt:
        found = gauged(self._plan, self.grid(resolution, resolution.order + extra_order))
        # A product with the matrix costs a four-hundredth of building it, and a stage a thirtieth.
        steps = 0 if self._plan.settled is not None else found.reading.depth**2
        self._work += found.grid.entries * (1 + steps / 400 + len(found.stages) / 30)
        if not found.unintegrated <= found.scale:
            function = self._plan.functions[0]
            raise MayBeInfinite(
                f"{function} has a pole where the process goes, or swings wildly: it may have no mean"
            )
        return found

    def _improved(
        self, resolution: PanelResolution, attempt: PanelAttempt, tolerance: float
    ) -> PanelResolution | None:
        """A finer resolution where a gauge asks for one, or None."""
        allowed, edges = tolerance * attempt.scale, attempt.grid.mesh.edges
        cuts = self._cuts(attempt, allowed)
        # A mesh that converges slowly would gain nothing from more levels.
        slack = max(allowed, attempt.roughness.sum() / 100 * attempt.may_be_singular)
        below, above, beyond = attempt.leaks * _STEPS_OUTSIDE > slack
        window = self._widest.widened(resolution.window, bool(below), bool(above))
        if attempt.grid.entries / resolution.window.size > _MOST_ENTRIES / 25:
            # Where each level takes a twenty-fifth of the memory, one jump's worth is added at a time.
            old, reach = resolution.window, self._widest.reach
            window = self._widest.levels.clipped(
                old.lower - reach * bool(below), old.upper + reach * bool(above)
            )
        if window.size > 64 >= resolution.window.size:
            # A function that outgrows the law would have the window widened to no end.
            self._beyond_window(attempt)
        floor = self._floor(attempt, allowed)
        # Log-odds that get beyond the mesh have it trebled, for as long as floats resolve a unit there.
        if beyond and edges[-1] < 1e12:
            cuts = np.r_[cuts, np.abs(edges).max() * np.array([-3, 3])]
        if (window, floor) == (resolution.window, resolution.floor) and not len(cuts):
            return None
        return PanelResolution(window, np.union1d(edges, cuts), floor, self._order(attempt, allowed))

    def _order(self, attempt: PanelAttempt, allowed: float) -> int:
        roughness, mesh = attempt.roughness.sum(), attempt.grid.mesh
        self._converges_slowly, self._last_roughness = roughness > self._last_roughness / 3, roughness
        has_stalled = self._converges_slowly and roughness > 1e4 * allowed
        return (
            _LOW_ORDER
            if has_stalled and mesh.panels > _MANY_PANELS and self._has_jumps(attempt)
            else mesh.order
        )

    def _has_jumps(self, attempt: PanelAttempt) -> bool:
        """Whether a formula switches inside the interval, and no noise smooths what that leaves behind."""
        marks, edges = self._switches(attempt.grid.window).places, attempt.grid.mesh.edges
        return attempt.may_be_singular and bool(((edges[0] < marks) & (marks < edges[-1])).any())

    def _cuts(self, attempt: PanelAttempt, allowed: float) -> np.ndarray:
        """New edges in the roughest panels: at their middles, or where what is to come has a jump."""
        edges = attempt.grid.mesh.edges
        roughness = attempt.roughness * _can_be_cut(edges)
        # The answer comes from a higher order, which does far better if the law is smooth.
        allowed *= 1 if attempt.may_be_singular else 20
        if roughness.sum() <= allowed:
            return np.zeros(0)
        if not (self._has_atoms and self._has_jumps(attempt)):
            # Panels within three digits of the roughest would be next anyway, so a round is saved.
            halving = _midpoints(edges)[roughness > max(allowed / 3, roughness.max() / 1e3)]
            very_rough = roughness > max(1e4 * allowed, roughness.max() / 30)
            return np.r_[halving, self._towards_switches(attempt, very_rough)]
        # Cutting at a jump uncovers its preimages, so only the roughest panels are worth it.
        rough = roughness > max(allowed / 8, min(roughness.max() / 30, roughness.mean() / 2))
        is_central = np.abs(attempt.jumps - _midpoints(edges)) < 0.45 * np.diff(edges)
        return np.r_[attempt.jumps[rough & ~np.isnan(attempt.jumps)], _midpoints(edges)[rough & ~is_central]]

    def _towards_switches(self, attempt: PanelAttempt, rough: np.ndarray) -> np.ndarray:
        """Graded cuts in rough panels that end at a switch, where a threshold may run off as a logarithm."""
        edges = attempt.grid.mesh.edges
        is_switch = np.isin(edges, self._switches(attempt.grid.window).places) & attempt.may_be_singular
        steps = np.diff(edges)[:, None] / [6, 18]
        from_left, from_right = edges[:-1, None] + steps, edges[1:, None] - steps
        return np.r_[from_left[rough & is_switch[:-1]], from_right[rough & is_switch[1:]]].ravel()

    def _floor(self, attempt: PanelAttempt, allowed: float) -> float:
        grid, settled = attempt.grid, self._plan.settled
        if settled is not None and grid.mixes_slowly and len(closed_classes(grid.matrices[settled])) > 1:
            # The noise's far tails may be the only way from one class to another.
            return LEAST_FLOOR
        # Tails cost few cells, so they are kept negligible, with two digits to spare for the next rounds.
        if grid.floor * attempt.height * 1000 <= allowed:
            return grid.floor
        return max(allowed / attempt.height / 1e5 or grid.floor**4, LEAST_FLOOR)

    def _entries(self, resolution: PanelResolution) -> float:
        """A guess at a grid's size, before any is built."""
        width, phases = len(resolution.edges) * resolution.order, len(self._widest.phases)
        jumps = max(len({branch.jump for branch in kernel.branches}) for kernel in self._kernels)
        band = min(jumps, resolution.window.size) * phases
        row = 1 if self._single_step else band * (resolution.order if self._has_atoms else width)
        return resolution.window.size * phases * width * row

    def _fits(self, resolution: PanelResolution) -> bool:
        return self._entries(resolution) <= _MOST_ENTRIES

    def _can_afford(self, finer: PanelResolution, resolution: PanelResolution, attempt: PanelAttempt) -> bool:
        built = replace(resolution, edges=attempt.grid.mesh.edges)
        entries = attempt.grid.entries * max(self._entries(finer) / self._entries(built), 1)
        # Where the last digits come slowly, a fair bar is better than a long wait.
        is_good = _SAFETY * attempt.roughness.sum() < _ACCEPTABLE / 2 * attempt.scale
        has_nine_digits = (
            _SAFETY * (attempt.roughness.sum() + _STEPS_OUTSIDE * attempt.leaks.sum()) < 1e-9 * attempt.scale
        )
        is_held_up = self._converges_slowly and self._has_jumps(attempt)
        share = 1 / 16 if has_nine_digits else 1 / 6 if is_good and is_held_up else 1
        return self._fits(finer) and entries <= _MOST_ENTRIES and self._work <= _MOST_WORK * share

    def finer(self, resolution: PanelResolution, attempt: PanelAttempt) -> PanelResolution | None:
        wanted = self._improved(resolution, attempt, self._sought)
        self._is_content = wanted is None
        options = (wanted, _most_needed(wanted, resolution, attempt)) if wanted else ()
        return next((x for x in options if x and self._can_afford(x, resolution, attempt)), None)

    def settled(self, resolution: PanelResolution) -> tuple[PanelResolution, PanelAttempt]:
        if not self._fits(resolution):
            window = resolution.window
            raise AccuracyError(f"the answer needs the levels {window.lower:,} to {window.upper:,}: too many")
        return super().settled(resolution)

    def _from_short_beginning(self, resolution: PanelResolution) -> PanelResolution:
        """Most of the refining for a long word can be done on its first steps."""
        plan = self._plan
        if plan.steps <= 1000 or type(plan) not in (PathMean, HorizonMean):
            return resolution
        short = (
            replace(plan, horizon=300)
            if isinstance(plan, HorizonMean)
            else replace(plan, word=plan.word[:300])
        )
        # The later steps add their errors, so the beginning is held to more.
        return PanelRefinement(short, self._kernels, self._tolerance / 30).settled(resolution)[0]

    def checked(
        self, resolution: PanelResolution, coarse: PanelAttempt, fine: PanelAttempt
    ) -> Answer[PanelResolution]:
        value, change = fine.reading.value, abs(fine.reading.value - coarse.reading.value)
        widest, self._sought = _ACCEPTABLE * fine.scale + 1e-30 * fine.height, self._tolerance
        is_close = max(2 * change, fine.roughness.sum()) <= self._tolerance * fine.scale
        if (
            not (is_close or self._was_lax)
            and self._is_content
            and self._can_afford(resolution, resolution, coarse)
        ):
            self._sought, self._was_lax = _STRICTER * self._tolerance, True
            return Answer(value, np.inf, widest, resolution)
        radius = _SAFETY * (change + fine.roughness.sum()) + _STEPS_OUTSIDE * fine.leaks.sum()
        radius += fine.unintegrated + fine.dropped + fine.rounding
        shown = unexplained_by_panel(self._plan, fine, self._sample, radius / 100)
        far = self._beyond_window(fine)
        finer = self._mended(resolution, fine, shown, far, radius)
        retry = finer if finer and self._can_afford(finer, resolution, fine) else None
        return Answer(value, radius + _SAFETY * (shown.sum() + far.sum()), widest, retry)

    def answer(self, window: Block | None = None) -> Estimate:
        return self.estimate(self._from_short_beginning(self.first(window)))

    def on_one_level(self, level: int) -> tuple[float, float]:
        """The answer on the first mesh if the level is held fixed, and a checked bound on its error."""
        coarse, fine = (self.attempt(self.first(Block(level, level)), extra) for extra in (0, EXTRA_ORDER))
        shown = unexplained_by_panel(self._plan, fine, self._sample, 1e-15)
        change = abs(fine.reading.value - coarse.reading.value)
        return fine.reading.value, change + fine.roughness.sum() + shown.sum()

    def _beyond_window(self, attempt: PanelAttempt) -> np.ndarray:
        """What the functions' growth below and above the window may add."""
        far = np.array([beyond_window(self._plan, attempt, side) for side in (-1, 1)])
        if far.max() == np.inf:
            function = self._plan.functions[0]
            raise MayBeInfinite(
                f"far out, {function} grows faster than the law falls: its mean may be infinite"
            )
        return far

    def _mended(
        self,
        resolution: PanelResolution,
        attempt: PanelAttempt,
        shown: np.ndarray,
        far: np.ndarray,
        radius: float,
    ) -> PanelResolution | None:
        """A finer resolution where the check found more error than the bar allows, or None."""
        edges, enough = attempt.grid.mesh.edges, max(radius, self._tolerance * attempt.scale / 4)
        window = self._widest.widened(resolution.window, *map(bool, far > enough))
        window = window.joined(Block(*map(int, np.quantile(self._sample.states.levels, [0, 1]))))
        wrong = (shown > shown.max() / 100) & _can_be_cut(edges) & (shown.sum() > enough)
        if window == resolution.window and not wrong.any():
            return None
        # What hides from the nodes is often at a panel's end.
        cuts = edges[:-1, None] + np.diff(edges)[:, None] * np.array([1 / 16, 1 / 2, 15 / 16])
        return replace(resolution, window=window, edges=np.union1d(edges, cuts[wrong]))


def _most_needed(
    finer: PanelResolution, resolution: PanelResolution, attempt: PanelAttempt
) -> PanelResolution | None:
    """The part of a refinement that mends the largest error: more levels, or cuts in the worst panels."""
    mesh, roughness = attempt.grid.mesh, attempt.roughness
    if _STEPS_OUTSIDE * attempt.leaks.sum() > _SAFETY * roughness.sum():
        return replace(finer, edges=mesh.edges) if finer.window != resolution.window else None
    cuts = np.setdiff1d(finer.edges, mesh.edges)
    worst = cuts[roughness[mesh.panel_at(cuts)] > roughness.max() / 10]
    return (
        replace(finer, window=resolution.window, edges=np.union1d(mesh.edges, worst)) if len(worst) else None
    )
