"""Where one step lands: a quadrature rule over the noise, for one state.

The noise's axis is cut where the density is rough, where a switch of the move changes sign, and where the
next state passes from one box to another. On each piece the integrand is smooth, and Gauss's rule applies.
Cuts are found by the Illinois method (Dowell and Jarratt, 1971), with bisection as a safeguard.

A *randomised* rule adds the error of the interpolating polynomial at two random points of each piece. Its
mean is then the exact integral, whatever the integrand and even if a cut was missed (Haber, 1969).
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from markovdecon.compiled.jitting import borrowing, call_back
from markovdecon.markov.description.noise import Noise
from markovdecon.markov.quadrature import gauss_points, gauss_rule
from markovdecon.markov.stepping.boxes import Forest, box_of
from markovdecon.markov.stepping.coordinates import LEVEL, PHASE, REALS
from markovdecon.markov.stepping.steps import Code, take_move

# A *landing* is an outcome, followed by these columns.
DRAW, BOX, WEIGHT = -3, -2, -1
UNDEFINED, TOO_MANY = -1, -2
# Enough for the 400 cells of a heavy tail and some hundreds of cuts. More is a move that changes without end.
_MOST_LANDINGS, _MOST_PENDING = 20_000, 400
# In place of a column in which two landings differ.
_ALIKE, _IN_BOX_ONLY = -1, -2


class Quadrature(NamedTuple):
    """Gauss rules on the noise's ``cells``: of order ``most`` on a whole cell, and down to ``least``."""

    cells: np.ndarray
    least: int
    most: int
    # Cuts are found to this share of a cell.
    tolerance: float
    # Whether to cut where the next state passes from one box to another, and not only at switches.
    at_boxes: bool
    # Row n holds the rule of order n on [0, 1].
    nodes: np.ndarray
    weights: np.ndarray


@lru_cache(maxsize=64)
def quadrature(
    noise: Noise, least: int, most: int, floor: float, tolerance: float, at_boxes: bool = True
) -> Quadrature:
    """``floor`` is the mass of the noise's tails that may be left out."""
    nodes, weights = np.zeros((2, most + 1, most))
    for order in range(1, most + 1):
        points, masses = gauss_rule(order)
        nodes[order, :order], weights[order, :order] = (points + 1) / 2, masses / 2
    cells = np.array(noise.cells(floor))
    for end, inner in ((0, 1), (-1, -2)) if len(cells) > 2 else ():
        # An outer cell may reach much further than the floor needs.
        edges = np.linspace(cells[end], cells[inner], 33)
        points, masses = gauss_points(edges[:-1], edges[1:], 10)
        beyond = np.cumsum(np.abs(np.nan_to_num(noise.density_at(points)) * masses).sum(axis=1))
        cells[end] = edges[min(int(np.count_nonzero(beyond < floor / 2)), 31)]
    return Quadrature(cells, least, most, tolerance, at_boxes, nodes, weights)


class Workspace(NamedTuple):
    """Arrays to work in. ``pending`` holds the left end of a piece, and then a stack of right ends."""

    landings: np.ndarray
    pending: np.ndarray
    trial: np.ndarray
    chance: np.ndarray
    density: np.ndarray


def workspace_for(code: Code) -> Workspace:
    width = code.limits.shape[1] + 1 + code.switches + code.stairs - DRAW
    landings, pending = np.empty((_MOST_LANDINGS, width)), np.empty((_MOST_PENDING, width))
    return Workspace(landings, pending, np.empty(width), np.empty(2), np.empty(1))


@borrowing
def _whole(number: int) -> int:
    """Hides a literal from numba, which would compile each function that it is passed to once more."""
    return number + 0


@borrowing
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    for column in range(len(source)):
        target[column] = source[column]


@borrowing
def _land(
    code: Code, forest: Forest, move: int, state: np.ndarray, shift: float, draw: float, landing: np.ndarray
) -> bool:
    valid = take_move(code, move, state, shift + draw, landing) and abs(landing[len(state)]) < math.inf
    landing[DRAW], landing[BOX] = draw, box_of(forest, landing) if valid else -1
    return valid


@borrowing
def _side(value: float) -> int:
    return int(value > 0) - int(value < 0)


@borrowing
def _difference(
    code: Code, forest: Forest, at_boxes: bool, left: np.ndarray, right: np.ndarray
) -> tuple[int, float]:
    """A column that passes a mark between two landings, and so parts them, and that mark."""
    first = code.limits.shape[1] + 1
    for column in range(first, first + code.switches):
        if _side(left[column]) != _side(right[column]):
            return column, 0.0
    for column in range(first + code.switches, first + code.switches + code.stairs):
        low, high = np.floor(left[column]), np.floor(right[column])
        if low < high or low > high:
            return column, low + (low < high)
    if left[BOX] == right[BOX] or not at_boxes:
        return _ALIKE, 0.0
    box = int(left[BOX])
    if min(box, right[BOX]) >= 0 and left[PHASE] == right[PHASE] and left[LEVEL] == right[LEVEL]:
        for axis in range(forest.lower.shape[1]):
            if right[REALS + axis] > forest.upper[box, axis]:
                return REALS + axis, forest.upper[box, axis]
            if right[REALS + axis] <= forest.lower[box, axis] < left[REALS + axis]:
                return REALS + axis, forest.lower[box, axis]
    return _IN_BOX_ONLY, 0.0


@borrowing
def _excess(landing: np.ndarray, column: int, mark: float, box: float) -> float:
    return landing[column] - mark if column >= 0 else 1.0 - 2.0 * (landing[BOX] == box)


@borrowing
def _close_in(
    code: Code,
    forest: Forest,
    move: int,
    state: np.ndarray,
    space: Workspace,
    top: int,
    column: int,
    mark: float,
    gap: float,
) -> None:
    """Push two landings, at most ``gap`` apart, between which the column passes the mark."""
    low, high, trial = space.pending[top + 2], space.pending[top + 1], space.trial
    _copy(space.pending[0], low)
    _copy(space.pending[top], high)
    box, last_moved = low[BOX], 0
    at_low, at_high = _excess(low, column, mark, box), _excess(high, column, mark, box)
    side = _side(at_low)
    for turn in range(200):
        if high[DRAW] - low[DRAW] <= gap:
            return
        share = at_low / (at_low - at_high)
        if not 0 <= share <= 1 or column < 0 or (turn > 8 and turn % 2):
            share = 0.5
        draw = min(
            max(low[DRAW] + share * (high[DRAW] - low[DRAW]), low[DRAW] + gap / 2), high[DRAW] - gap / 2
        )
        _land(code, forest, move, state, space.chance[1], draw, trial)
        excess = _excess(trial, column, mark, box)
        if _side(excess) == side:
            _copy(trial, low)
            at_low, at_high, last_moved = excess, at_high / (2 if last_moved < 0 else 1), -1
        else:
            _copy(trial, high)
            at_high, at_low, last_moved = excess, at_low / (2 if last_moved > 0 else 1), 1


@borrowing
def _dip(code: Code, left: np.ndarray, middle: np.ndarray, right: np.ndarray) -> float:
    """A draw at which a switch may change sign unseen, by a parabola through three landings; or NaN."""
    first, before, after = code.limits.shape[1] + 1, middle[DRAW] - left[DRAW], right[DRAW] - middle[DRAW]
    for column in range(first, first + code.switches):
        rise_before = (middle[column] - left[column]) / before
        rise_after = (right[column] - middle[column]) / after
        bend = (rise_after - rise_before) / (before + after)
        if bend * middle[column] > 0:
            offset = -(rise_before + bend * before) / (2 * bend)
            nearest_end = min(abs(left[column]), abs(right[column]))
            depth = abs(middle[column]) - abs(bend) * offset**2
            if -0.999 * before < offset < 0.999 * after and depth < 0.25 * nearest_end:
                return middle[DRAW] + offset
    return math.nan


@borrowing
def _add_random_pair(
    code: Code,
    forest: Forest,
    rule: Quadrature,
    move: int,
    state: np.ndarray,
    space: Workspace,
    first: int,
    order: int,
    width: float,
    jitter: float,
) -> bool:
    """Randomise the Gauss rule whose landings begin at ``first``, by two more landings."""
    nodes, landings = rule.nodes[order], space.landings
    # Each piece takes its own point from the one uniform variate.
    place = (jitter + first * 0.6180339887498949) % 1.0
    for extra in range(first + order, first + order + 2):
        if not _land(
            code,
            forest,
            move,
            state,
            space.chance[1],
            space.pending[0, DRAW] + width * place,
            landings[extra],
        ):
            return False
        landings[extra, WEIGHT] = width / 2
        for k in range(order):
            lagrange = 1.0
            for other in range(order):
                lagrange *= 1.0 if other == k else (place - nodes[other]) / (nodes[k] - nodes[other])
            landings[first + k, WEIGHT] -= width / 2 * lagrange
        place = 1 - place
    return True


@borrowing
def _add_cell(
    code: Code,
    forest: Forest,
    rule: Quadrature,
    move: int,
    state: np.ndarray,
    cell: int,
    space: Workspace,
    count: int,
    jitter: float,
) -> int:
    """Add the landings of one cell, weighted by length alone. Returns the new count, or a fault."""
    pending, landings, shift = space.pending, space.landings, space.chance[1]
    left, length, top = pending[0], rule.cells[cell + 1] - rule.cells[cell], _whole(1)
    # Far from 0, a cell's floats are too coarse for a share of its length.
    size = max(abs(rule.cells[cell]), abs(rule.cells[cell + 1]))
    gap = max(rule.tolerance * length, min(rule.tolerance, 1e-13) * size / 5)
    _land(code, forest, move, state, shift, rule.cells[cell + 1], pending[1])
    for _ in range(_MOST_LANDINGS):
        if top == 0 or top + 3 > len(pending) or count + rule.most + 2 > len(landings):
            break
        right = pending[top]
        width = right[DRAW] - left[DRAW]
        if width > gap:
            column, mark = _difference(code, forest, rule.at_boxes, left, right)
            if column != _ALIKE:
                _close_in(code, forest, move, state, space, top, column, mark, gap)
                top += 2
                continue
            order = max(rule.least, min(rule.most, math.ceil(rule.most * math.sqrt(width / length))))
            suspect = math.nan
            for k in range(order):
                landing, draw = landings[count + k], left[DRAW] + width * rule.nodes[order, k]
                if not _land(code, forest, move, state, shift, draw, landing):
                    return UNDEFINED
                landing[WEIGHT] = width * rule.weights[order, k]
                if _difference(code, forest, rule.at_boxes, left, landing)[0] != _ALIKE:
                    suspect = draw
            if math.isnan(suspect):
                suspect = _dip(code, left, landings[count + order // 2], right)
            if width > 1000 * gap and not math.isnan(suspect):
                top += 1
                _land(code, forest, move, state, shift, suspect, pending[top])
                continue
            if jitter >= 0 and not _add_random_pair(
                code, forest, rule, move, state, space, count, order, width, jitter
            ):
                return UNDEFINED
            count += order + 2 * (jitter >= 0)
        _copy(right, left)
        top -= 1
    return TOO_MANY if top else count


@borrowing
def fill_landings(
    code: Code,
    forest: Forest,
    rule: Quadrature,
    kernel: int,
    state: np.ndarray,
    space: Workspace,
    jitter: float,
) -> int:
    """Fill ``space.landings``, and return their number or a fault.

    A uniform variate as ``jitter`` randomises the rule. With -1, the weights are made to add up to 1.
    """
    count, total, landings = _whole(0), 0.0, space.landings
    for move in range(code.moves[kernel, int(state[PHASE])], code.moves[kernel, int(state[PHASE]) + 1]):
        call_back(code.chance, 0.0, move, state, code.constants, space.chance)
        probability, first, mass = space.chance[0], count, 0.0
        if not probability >= -1e-12:
            return UNDEFINED
        if probability <= 0:
            continue
        _land(code, forest, move, state, space.chance[1], rule.cells[0], space.pending[0])
        for cell in range(len(rule.cells) - 1):
            count = _add_cell(code, forest, rule, move, state, cell, space, count, jitter)
            if count < 0:
                return count
        for k in range(first, count):
            call_back(code.density, landings[k, DRAW], kernel, state, code.constants, space.density)
            # Far out, a density's formula may be ∞/∞ in floats.
            landings[k, WEIGHT] *= space.density[0] if space.density[0] > 0 else 0.0
            mass += landings[k, WEIGHT]
        for k in range(first, count):
            landings[k, WEIGHT] *= probability if jitter >= 0 else probability / mass
        total += probability
    return count if abs(total - 1) <= 1e-9 else UNDEFINED
