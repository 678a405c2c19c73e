"""The choices behind an enclosure: a window of levels, boxes of memories, and the functions v.

None of this is trusted. A poor choice makes the enclosure wide, and never wrong.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import sympy as sp
from flint import arb

from markovdecon.errors import AccuracyError
from markovdecon.markov.collocation.panels.bounds import Box
from markovdecon.markov.collocation.panels.collocation import Collocation
from markovdecon.markov.collocation.panels.form import HybridForm
from markovdecon.markov.collocation.panels.gauges import PanelAttempt, has_moving_atoms
from markovdecon.markov.collocation.panels.mesh import PanelMesh
from markovdecon.markov.collocation.panels.outcomes import on_arrays
from markovdecon.markov.collocation.panels.refinement import PanelRefinement, PanelResolution
from markovdecon.markov.enclosures.occupancy import Occupancy
from markovdecon.markov.enclosures.potential import layers_of
from markovdecon.markov.enclosures.residuals import Heights
from markovdecon.markov.enclosures.tiles import Cover
from markovdecon.markov.plans import NO_STEPS, HorizonMean, Origin, Plan, poisson_solution
from markovdecon.markov.spans import Block

# The radius that is aimed at, relative to the mean. The mean of what is rarer than this gets fewer digits.
_AIM, _RARE = 2e-10, 1e-3
# Where a panel is cut, and how large its error's effect must be for that.
_HALVES, _QUARTERS = {0.5: 0.2}, {0.25: 1e3, 0.5: 0.2, 0.75: 1e3}
# Residuals are bounded at their largest, with no cancellation, so the order is above a numerical answer's.
_ORDER = 16
# A round quarters a panel, and a halving is cheap. Either limit takes a panel down to some 1e-8 of its width.
_MOST_ROUNDS, _MOST_HALVINGS = 12, 30
# The game's work grows as the square of its boxes, so none is cut into more parts than this.
_FINEST = 8
# Each of these multiplies the rigorous work, which at these sizes takes about a minute.
_MOST_PANELS, _MOST_PATCHES, _MOST_COLUMNS = 400, 3000, 4000
# Steps after which it is quicker to solve Poisson's equation than to go on iterating.
_QUICK_SETTLING = 200
# Numbers in all the columns, and in a grid's matrix.
_MOST_VALUES, _MOST_ENTRIES = 4_000_000, 25_000_000

Gauge = Callable[[PanelMesh, np.ndarray], np.ndarray]


class Guess(NamedTuple):
    """The functions v as columns of values on a grid, the numbers c, and the game that will judge them."""

    grid: Collocation
    columns: np.ndarray
    offsets: np.ndarray
    # The mass of noise that may be dropped, and the radius that is aimed at.
    floor: float
    aim: float
    occupancy: Occupancy
    weights: np.ndarray


class Guesser:
    """``game`` sets up the opponent's game on a window, some boxes and a floor."""

    def __init__(
        self,
        kernel: HybridForm,
        function: sp.Expr,
        origin: Origin,
        horizon: int | None,
        game: Callable[[Block, list[Box], float], Occupancy],
    ) -> None:
        self._kernel, self._function, self._origin, self._horizon = kernel, function, origin, horizon
        plan = Plan(origin, NO_STEPS, (function,), settled=0)
        if horizon:
            plan = HorizonMean(origin, NO_STEPS, (function,), horizon=horizon)
        self._refinement, self._game = PanelRefinement(plan, [kernel], 10 * _AIM), game

    def guess(self, core: Block, cells: list[Box]) -> Guess:
        """A guess whose window holds the levels ``core``."""
        reach = self._kernel.reach
        window = self._kernel.levels.clipped(core.lower - reach, core.upper + reach)
        window = window.joined(self._kernel.around(list(self._origin), 2 * reach))
        resolution, attempt = self._refinement.settled(self._first(window, cells))
        aim = _AIM * np.clip(_RARE * attempt.height, attempt.scale, 1e4 * attempt.scale)
        resolution = replace(resolution, edges=attempt.grid.mesh.edges)
        resolution, occupancy = self._wide_enough(resolution, attempt, cells, aim)
        weights = occupancy.weights(aim, _crude(attempt))
        gauge = partial(_effects, self._kernel, occupancy.boxes, weights / aim)
        resolution = self._resolving_costs(resolution, gauge)
        order, work, totals = _ORDER, 0.0, [np.inf] * 3
        while order > resolution.order and _entries(attempt, resolution, order) > _MOST_ENTRIES:
            order -= 2
        for _ in range(_MOST_ROUNDS):
            attempt = self._refinement.attempt(replace(resolution, order=order))
            grid, (columns, offsets) = attempt.grid, self._columns(attempt, aim)
            effects, work = gauge(grid.mesh, columns), work + grid.entries
            totals.append(effects.sum())
            resolution = replace(resolution, edges=_finer(grid.mesh.edges, effects, _QUARTERS))
            is_affordable = work / 2 + _entries(attempt, resolution, order) <= _MOST_ENTRIES
            is_gaining = totals[-1] < totals[-4] / 4
            if not (
                grid.mesh.panels + 1 < len(resolution.edges) <= _MOST_PANELS and is_affordable and is_gaining
            ):
                break
        if totals[-1] * aim > 100 * attempt.scale:
            raise AccuracyError(
                "no enclosure was found: the mean cost to come is too rough for polynomials, as when a "
                "memory that moves without noise meets a switch, or when the noise is very weak"
            )
        return Guess(grid, columns, offsets, resolution.floor, aim, occupancy, weights)

    def _resolving_costs(self, resolution: PanelResolution, gauge: Gauge) -> PanelResolution:
        """What is rough in v is mostly f, which can be resolved without solving anything."""
        for _ in range(_MOST_HALVINGS):
            mesh = PanelMesh(resolution.edges, _ORDER, np.zeros(0))
            edges = _finer(mesh.edges, gauge(mesh, self._costs(mesh, resolution.window)), _HALVES)
            if not mesh.panels + 1 < len(edges) < _MOST_PANELS / 4:
                break
            resolution = replace(resolution, edges=edges)
        return resolution

    def _first(self, window: Block, cells: list[Box]) -> PanelResolution:
        """The coarsest resolution, with an edge wherever the formulas change."""
        kernel, first = self._kernel, self._refinement.first(window)
        cover = Cover(kernel, self._function.subs(kernel.values), _cut(cells, first.edges))
        edges, kinks = first.edges, cover.kinks(layers_of(window, kernel.phases))
        for kink in kinks if len(kinks) < _MOST_PANELS / 8 else []:
            edges = edges if np.abs(edges - kink).min() < 1e-9 else np.sort(np.r_[edges, kink])
        return replace(first, edges=edges)

    def _wide_enough(
        self, resolution: PanelResolution, attempt: PanelAttempt, cells: list[Box], aim: float
    ) -> tuple[PanelResolution, Occupancy]:
        """Widen the window and the mesh, and narrow the boxes, until the opponent seldom gets beyond them."""
        crude, fineness, before = _crude(attempt), 1, np.inf
        for _ in range(_MOST_ROUNDS):
            current, edges, window = resolution, resolution.edges, resolution.window
            occupancy = self._game(window, _boxes(cells, attempt, edges, fineness), resolution.floor)
            bound, visits, exits = occupancy.occupation(Heights.flat(crude * ~occupancy.is_bounded), crude)
            if bound <= aim / 2 or len(visits) > _MOST_PATCHES / 2:
                break
            # Where more room does not hold the opponent back, the boxes give it too much say.
            if bound > before / 10:
                fineness *= 2
            resolution = self._widened(resolution, visits[~occupancy.is_bounded].sum(), exits)
            before = bound
            if fineness > _FINEST or _entries(attempt, resolution, resolution.order) > _MOST_ENTRIES:
                break
        if bound > attempt.scale:
            raise AccuracyError(
                "no enclosure was found: on boxes of memories, the process cannot be shown to keep away "
                "from far levels and from the ends of its memory's interval"
            )
        return current, occupancy

    def _widened(self, resolution: PanelResolution, beyond: float, exits: np.ndarray) -> PanelResolution:
        """More room wherever a fair share of the opponent's escapes go: below, above or beyond the mesh."""
        below, above = (half.sum() for half in np.array_split(exits, 2))
        least, edges = max(beyond, below, above) / 1000, resolution.edges
        window = self._kernel.widened(resolution.window, bool(below > least), bool(above > least))
        return replace(
            resolution,
            window=window,
            edges=np.r_[2 * edges[0], edges, 2 * edges[-1]] if beyond > least else edges,
        )

    def _costs(self, mesh: PanelMesh, window: Block) -> np.ndarray:
        """f at the nodes, as one column."""
        kernel, levels = self._kernel, np.array(window.levels())[:, None]
        formulas = (kernel.space.in_phase(self._function, phase) for phase in kernel.phases)
        values = [on_arrays(formula, kernel, kernel.chart)(mesh.nodes(), levels) for formula in formulas]
        return np.nan_to_num(np.stack(values, axis=1)).reshape(-1, 1)

    def _columns(self, attempt: PanelAttempt, aim: float) -> tuple[np.ndarray, np.ndarray]:
        """The costs to go in 0, 1, 2, … steps until they settle. The long run needs only their limit."""
        grid, horizon = attempt.grid, self._horizon
        cost, start = grid.values(self._function), grid.weights(self._origin)
        columns, has_settled = [np.zeros(len(cost))], False
        offsets: list[float] = []
        steps = min(horizon, _MOST_COLUMNS, _MOST_VALUES // len(cost)) if horizon else _QUICK_SETTLING
        while len(offsets) < steps and not has_settled:
            ahead = cost + grid.matrices[0] @ columns[-1]
            offsets.append(start @ ahead)
            columns.append(ahead - offsets[-1])
            has_settled = (np.abs(columns[-1] - columns[-2]) <= aim / 100 + 1e-13 * np.abs(ahead)).all()
        if horizon:
            # If the horizon is longer, the last function but one serves for all the later steps.
            return np.transpose(columns[: len(offsets) + (len(offsets) == horizon)]), np.array(offsets)
        if has_settled:
            return columns[-2][:, None], np.array(offsets[-1:])
        return poisson_solution(grid, self._function)[2][:, None], np.array([attempt.reading.value])


def _entries(attempt: PanelAttempt, resolution: PanelResolution, order: int) -> float:
    """About how many entries the matrix of another grid would have."""
    grid = attempt.grid
    growth = (len(resolution.edges) - 1) * order / (grid.mesh.panels * grid.mesh.order)
    return grid.entries * growth**2 * resolution.window.size / grid.window.size


def _crude(attempt: PanelAttempt) -> float:
    """About how large a residual can be where v is no good."""
    return 10 * attempt.height


def _roughness(mesh: PanelMesh, columns: np.ndarray) -> np.ndarray:
    """For each layer and panel, the size of the last terms of the v: a gauge of the residuals there."""
    count = columns.shape[1]
    samples = columns[:, np.unique(np.geomspace(1, count, 12).round().astype(int)) - 1].T
    gauges = [mesh.tails(column) - 1e-13 * np.abs(mesh.by_panel(column)).max(axis=-1) for column in samples]
    return np.max(gauges, axis=0).clip(0)


def _shares(kernel: HybridForm, boxes: list[Box], edges: np.ndarray) -> np.ndarray:
    """For each box and panel, how much an error on the panel counts on the box."""
    low, high = np.array([(float(box.low), float(box.high)) for box in boxes]).T[:, :, None]
    shares = np.nan_to_num((np.minimum(high, edges[1:]) - np.maximum(low, edges[:-1])) / (high - low)).clip(0)
    return 1.0 * (shares > 1e-12) if has_moving_atoms([kernel]) else np.minimum(4 * shares, 1)


def _effects(
    kernel: HybridForm, boxes: list[Box], weights: np.ndarray, mesh: PanelMesh, columns: np.ndarray
) -> np.ndarray:
    """For each panel, what its errors should add to the bound if the patches are visited by those weights."""
    visits = weights.reshape(-1, len(boxes)) @ _shares(kernel, boxes, mesh.edges)
    return (visits * _roughness(mesh, columns)).sum(axis=0)


def _finer(edges: np.ndarray, effects: np.ndarray, cuts: Mapping[float, float]) -> np.ndarray:
    """Cut the panels whose errors matter. The effects are in units of the aim."""
    if effects.sum() < 2:
        return edges
    left, width = edges[:-1, None], np.diff(edges)[:, None]
    is_wanted = (effects[:, None] > np.array(list(cuts.values()))) & (width > 1e-10 * np.abs(left))
    return np.union1d(edges, (left + width * np.array(list(cuts)))[is_wanted])


def _boxes(cells: list[Box], attempt: PanelAttempt, edges: np.ndarray, fineness: int) -> list[Box]:
    """The cells, cut at quantiles of the coordinate's law and at the ends of the mesh."""
    mesh = attempt.grid.mesh
    masses = np.abs(mesh.by_panel(attempt.reading.weights[0])).sum(axis=0).ravel() + 1e-300
    nodes, masses = mesh.nodes()[: len(masses)], masses / masses.sum()
    below, tails = np.cumsum(masses), np.array([3e-2, 1e-3, 1e-6, 1e-10])
    marks = nodes[
        np.searchsorted(below, np.r_[tails, np.arange(1, 6) / 6, 1 - tails]).clip(0, len(nodes) - 1)
    ]
    marks = np.unique(np.r_[marks, edges[[0, -1]]])
    marks = np.interp(np.arange((len(marks) - 1) * fineness + 1) / fineness, np.arange(len(marks)), marks)
    return _cut(cells, marks)


def _cut(cells: list[Box], marks: np.ndarray) -> list[Box]:
    boxes = []
    for box in cells:
        margins = 1e-9 * np.abs(marks)
        inner = marks[(float(box.low) < marks - margins) & (marks + margins < float(box.high))]
        ends = [box.low, *map(arb, inner.tolist()), box.high]
        boxes += [replace(box, low=low, high=high) for low, high in pairwise(ends)]
    return boxes
