"""Steering a process: which states it can be led to by a choice of its moves and of its noise.

A *control* is a move and a short interval of the noise that has positive probability. Where the noise can be
anything, an interval of the signal serves as well. If controls lead from a set to a target in a bounded
number of steps, the process gets there by itself with a probability that is bounded away from 0.

A *trap* is a box that one control, repeated, maps into itself as a contraction. From there that control
leads as near as one likes to a single point, by Banach's fixed point theorem.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import reduce
from itertools import islice, product
from typing import NamedTuple

import numpy as np
from scipy import sparse

from markovdecon.checks.reachability.hybrid_steps import support
from markovdecon.checks.reals.cases import DRAW, CasedMap, CasedMove, MoveCase, StateBoxes, slopes
from markovdecon.checks.reals.cells import CellGrid, CellLandings
from markovdecon.checks.reals.growth import contracting_weights, growth, unbounded_axes
from markovdecon.checks.reals.noise_bounds import quantiles
from markovdecon.errors import AnalysisError
from markovdecon.intervals.arrays import Bounds, OnBoxes, constant_bounds
from markovdecon.markov.description.tuple_notation import inside
from markovdecon.symbolic.functions import Shape, shape_in

# A control's relative width: above rounding, and too small to spoil a box.
_WIDTH = 1e-7
# A path under one control is followed for two of the longest cycles of phases and levels that are sought.
_SETTLING_STEPS, _LONGEST_CYCLE = 24, 12
# Half-widths of a trap. The widest that works is the easiest to steer into.
_RADII = tuple(2.0**k for k in (8, 4, 2, 0, -1, -2, -4, -7))
# # Each trap costs a search over all the cells.
_MOST_TRAPS = 4
# Each round wins a cell at least, and few grids have more on the way to a trap.
_MOST_ROUNDS = 3000
_MOST_TRAPS, _MOST_ROUNDS = 4, 3000


class NoiseControl(NamedTuple):
    """The move with this index among those of the phase, and a value of the noise or of the signal."""

    move: int
    value: float
    is_signal: bool = False


class PhaseBox(NamedTuple):
    """A box on one level, in one phase."""

    phase: int
    box: StateBoxes


class ControlledStep(NamedTuple):
    """The one case that a control takes from a box, the formulas on that box, and where it leads."""

    case: MoveCase
    boxes: OnBoxes
    after: PhaseBox


class Trap(NamedTuple):
    """``control``, so many ``steps`` in a row, is a contraction of the ``place`` into itself."""

    place: PhaseBox
    control: NoiseControl
    steps: int


def _around(values: np.ndarray | float) -> Bounds:
    return Bounds.of(values - _WIDTH * (1 + np.abs(values)), values + _WIDTH * (1 + np.abs(values)))


def possible_draws(cased: CasedMap, values: np.ndarray) -> np.ndarray:
    """Those of the values around which the noise's density is positive."""
    low, high = _around(values)
    ends = [(constant_bounds(a).high, constant_bounds(b).low) for a, b in support(cased.noise)]
    return values[np.any([np.zeros(len(values), bool), *((a < low) & (high < b) for a, b in ends)], axis=0)]


def _can_set_signal(cased: CasedMap) -> bool:
    """Whether each signal is possible, and no less so than some constant while the level is bounded."""
    if len(possible_draws(cased, np.array([-1e250, 1e250]))) < 2 or len(support(cased.noise)) > 1:
        return False
    everywhere = cased.on(cased.limits)
    bounds = np.array([growth(move.shift, (*cased.symbols, DRAW), everywhere) for move in cased.moves])
    return bool(np.isfinite(bounds).all() and not bounds[:, 1:-1].any())


def take(cased: CasedMap, place: PhaseBox, control: NoiseControl) -> ControlledStep | None:
    """None unless the control is possible on the whole box, and takes one case there."""
    moves = cased.moves_from(place.phase)
    move, boxes = moves[control.move % len(moves)], cased.on(place.box, _around(control.value))
    if boxes.bounds(move.probability).low > 0:
        for case in move.on_signal if control.is_signal else move.on_noise:
            if case.truths(boxes).sure:
                return ControlledStep(case, boxes, PhaseBox(case.phase, cased.image(case, boxes)))
    return None


def walk(cased: CasedMap, place: PhaseBox, controls: Sequence[NoiseControl]) -> Iterator[ControlledStep]:
    """The steps, for as long as each takes one case."""
    for control in controls:
        if (step := take(cased, place, control)) is None:
            return
        place = step.after
        yield step


def _scale(cased: CasedMap) -> float:
    return max(1.0, float(np.abs(quantiles(cased.noise, [0.16, 0.84])).max()))


def traps(cased: CasedMap) -> Iterator[Trap]:
    """A few traps, each around the end of a path under one control."""
    if not all(shape_in(move.shift, cased.symbols[1:]) <= Shape.KINKED for move in cased.moves):
        return
    reals = [
        x.coordinate_of(inside(real)) for x, real in zip(cased.coordinates.charts, cased.reals, strict=True)
    ]
    start = np.clip([0, *reals], *cased.limits)
    values = [(x * _scale(cased), True) for x in (-4, 4, -32, 32, 0) if _can_set_signal(cased)]
    values += [(x, False) for x in possible_draws(cased, quantiles(cased.noise, [0.5, 0.02, 0.98, 0.3, 0.7]))]
    choices = range(min(max(len(cased.moves_from(phase)) for phase in range(cased.phases)), 8))
    controls = (NoiseControl(move, *value) for value, move in product(values, choices))
    found = (_trap(cased, PhaseBox(0, StateBoxes(start, start)), control) for control in controls)
    yield from islice(filter(None, found), _MOST_TRAPS)


def _trap(cased: CasedMap, start: PhaseBox, control: NoiseControl) -> Trap | None:
    path = [step.after for step in walk(cased, start, [control] * _SETTLING_STEPS)]
    names = [(place.phase, place.box.low[0]) for place in path]
    periods = (p for p in range(1, _LONGEST_CYCLE + 1) if names[-p:] == names[-2 * p : -p])
    if len(path) < _SETTLING_STEPS or not np.isfinite(path[-1].box).all() or not (period := next(periods, 0)):
        return None
    phase, centre = path[-1].phase, np.mean(path[-1].box, axis=0)
    is_bounded = np.isfinite(cased.limits.high - cased.limits.low)[1:]
    # A bounded real may contract slowly, so the trap holds all of it if it can.
    widths = (np.r_[0, np.where(is_bounded & whole, np.inf, r)] for whole in (True, False) for r in _RADII)
    for sides in map(np.array, dict.fromkeys(map(tuple, widths))):
        box = StateBoxes(*np.clip([centre - sides, centre + sides], *cased.limits))
        steps = list(walk(cased, PhaseBox(phase, box), [control] * period * (len(cased.reals) + 2)))
        for count in range(period, len(steps) + 1, period):
            end = steps[count - 1].after
            if end.phase == phase and (box.low <= end.box.low).all() and (end.box.high <= box.high).all():
                stretches = (slopes(step.case, cased.symbols[1:], step.boxes).size for step in steps[:count])
                with np.errstate(invalid="ignore", over="ignore"):
                    stretch = reduce(lambda before, now: now @ before * (1 + 1e-12), stretches)
                if contracting_weights(stretch) is not None:
                    return Trap(PhaseBox(phase, box), control, count)
    return None


def can_steer(cased: CasedMap, sizes: np.ndarray, target: PhaseBox | None) -> bool:
    """Whether controls lead to the target from all states whose reals are within the given sizes.

    The number of steps is bounded while the level is. Without a target, any bounded set of the reals will do.
    """
    origin = int(
        np.clip(0, cased.limits.low[0], cased.limits.high[0]) if target is None else target.box.low[0]
    )
    count = len(cased.reals)
    for fineness in (4, *(x for x in (12, 32, 2048) if (2 * x) ** count <= 4096)):
        cuts = [_cuts(cased, axis, sizes[axis - 1], fineness, target) for axis in range(1, count + 1)]
        with suppress(AnalysisError):
            grid = CellGrid.cut(cased, origin, int(2 * cased.reach), cuts)
            low, high = grid.all_boxes
            if target is None:
                won = np.isfinite(low + high)[:, unbounded_axes(cased)].all(axis=1)
            else:
                won = ((target.box.low <= low) & (high <= target.box.high)).all(axis=1)
                won &= np.arange(grid.size) // len(grid.boxes.low) == target.phase
            needed = ((low[:, 1:] <= sizes) & (-sizes <= high[:, 1:])).all(axis=1)
            if _winning(cased, grid, won)[needed].all():
                return True
    return False


def _cuts(cased: CasedMap, axis: int, size: float, fineness: int, target: PhaseBox | None) -> np.ndarray:
    """Cuts that are close together near 0, and ever further apart away from it."""
    low, high = cased.limits.low[axis], cased.limits.high[axis]
    end = (
        max(-low, high) if np.isfinite(high - low) else 2 * size if np.isfinite(size) else 64 * _scale(cased)
    )
    unit = min(end, 1.0) / 4
    marks = unit * np.sinh(np.linspace(-1, 1, 2 * fineness + 1) * np.arcsinh(end / unit))
    even = np.linspace(low, high, min(fineness, 16) + 1) if np.isfinite(high - low) else np.zeros(0)
    return np.r_[marks, even, [] if target is None else [corner[axis] for corner in target.box]]


def _trials(cased: CasedMap, grid: CellGrid) -> Iterator[tuple[CasedMove, Sequence[MoveCase], Bounds]]:
    draws = quantiles(cased.noise, [1e-4, 0.02, 0.25, 0.5, 0.75, 0.98, 1 - 1e-4])
    signals = _scale(cased) * np.array([-32, -4, -1, 0, 0.5, 1, 4, 32])
    if not (by_signal := _can_set_signal(cased)):
        far = max(np.abs(starts[1:]).max(initial=1.0) for starts in grid.starts[1:])
        ladder = 2.0 ** np.arange(-2, min(np.log2(far) + 2, 24))
        draws = np.r_[draws, -ladder, ladder]
    for move in cased.moves:
        yield move, move.on_noise, _around(possible_draws(cased, draws))
        if by_signal:
            yield move, move.on_signal, _around(signals)


def _winning(cased: CasedMap, grid: CellGrid, won: np.ndarray) -> np.ndarray:
    """The cells from which some control leads to a cell that has won already, whatever the state in them."""
    trials = list(_trials(cased, grid))
    landings = CellLandings(cased, grid, [trial[1:] for trial in trials])
    count, boxes, rows, columns = len(grid.boxes.low), cased.on(grid.boxes), [], []
    for (move, _, _), chosen in zip(trials, landings.chosen, strict=True):
        cells = np.flatnonzero(np.broadcast_to(boxes.bounds(move.probability).low > 0, count))
        rows.append(np.repeat(move.phase * count + cells, chosen.shape[1]))
        columns.append(chosen[cells].ravel())
    places = np.concatenate(rows), np.concatenate(columns)
    offered = sparse.csr_array(
        (np.ones(len(places[0]), bool), places), (grid.size, landings.choices.shape[0])
    )

    def within(cells: np.ndarray) -> np.ndarray:
        return ~(landings.members @ ~cells)

    def can_keep_to(allowed: np.ndarray) -> np.ndarray:
        return offered @ ~(landings.choices @ ~allowed)

    has_many_levels = grid.all_boxes.low[:, 0] < grid.all_boxes.high[:, 0]
    for _ in range(_MOST_ROUNDS):
        safe, descending = within(won), has_many_levels & ~won
        # Steps that bring the level nearer cannot go on for ever, so they may stay among such cells.
        while descending.any():
            kept = descending & can_keep_to(safe | ((landings.gains < 0) & within(won | descending)))
            if (kept == descending).all():
                break
            descending = kept
        more = won | descending | can_keep_to(safe)
        if (more == won).all():
            break
        won = more
    return won
