"""Whether paths come back to a truncation from outside it. This is evidence from simulation, and no proof.

What leaks from a truncation matters only as long as it stays away. Paths are therefore started beside it, far
out in each direction in which it leaks, and beyond each number at which a formula changes its case.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
import sympy as sp

from markovdecon.errors import AccuracyError, InvariantLawError
from markovdecon.markov.explicit.exploring import Explorer
from markovdecon.markov.explicit.truncation import Truncation
from markovdecon.markov.monte_carlo.mixing import repeated
from markovdecon.markov.monte_carlo.statistical import SEED
from markovdecon.markov.stepping.coordinates import LEVEL, PHASE
from markovdecon.markov.stepping.paths import random_walk
from markovdecon.markov.stepping.steps import UndefinedStep
from markovdecon.symbolic.functions import SWITCHED, switches

# Which of some states count as being back.
Home = Callable[[np.ndarray], np.ndarray]

# Distances are multiples of this, which keeps the residues that formulas commonly tell apart.
_PERIOD = 12
# A second or two of steps: enough to come back from 10⁴ at a drift of 10⁻³.
_MOST_STEPS, _LONGEST_LEG = 2**24, 2**17
# A net way of so many standard deviations is no accident.
_SIGNIFICANT = 8
_LADDER = (1e5, 1e8, 1e11)
_MOST_THRESHOLDS = 6


class NotBack(NamedTuple):
    """A path from ``start`` was at ``end`` when it was given up."""

    start: np.ndarray
    end: np.ndarray
    has_fled: bool

    def refusal(self, explorer: Explorer, claim: str) -> Exception:
        start = explorer.coordinates.describe(self.start)
        if self.has_fled:
            return InvariantLawError(
                f"from {start}, paths wander ever further, and are not seen to come back"
            )
        return AccuracyError(f"{claim}: from {start}, the process is not seen to come back")


def thresholds(formulas: Sequence[sp.Expr]) -> list[float]:
    """The sizes of a coordinate at which conditions may change, in rising order."""
    found = set()
    for quantity in (x for node in sp.Tuple(*formulas).atoms(*SWITCHED) for x in switches(node)):
        constant, rest = quantity.as_independent(*quantity.free_symbols, as_Add=True)
        weights = [abs(float(term.as_coeff_Mul()[0])) for term in sp.Add.make_args(rest)]
        if constant.is_finite and min(weights) > 0:
            found |= {abs(float(constant)) / weight for weight in weights} | {max(weights) / min(weights)}
    return sorted(size for size in found if size < _LADDER[-1])


def move_formulas(explorer: Explorer) -> list[sp.Expr]:
    return [formula for move in explorer.moves for formula in move.formulas]


def neighbours(explorer: Explorer, centre: np.ndarray) -> np.ndarray:
    """States that differ from one in a single coordinate, by a little or by all that its ends allow."""
    coordinates, rows = explorer.coordinates, []
    for column, (least, most) in enumerate(coordinates.limits.T):
        listed = coordinates.discrete_values[column]
        values = listed if np.isfinite(listed[0]) else np.r_[centre[column] + np.arange(-3, 4), least, most]
        values = np.arange(most + 1) if column == PHASE else values
        for value in np.unique(values[np.isfinite(values)].clip(least, most))[:64]:
            rows.append(np.where(np.arange(len(centre)) == column, value, centre))
    return np.unique(np.array(rows), axis=0)


def time_to_return(
    grid: Truncation, home: Home, centre: np.ndarray, word: np.ndarray, beside: np.ndarray
) -> float | NotBack:
    """The longest way home, from the states ``beside`` and from far ones; or a path that found none."""
    rng, longest = np.random.default_rng(SEED), 0.0
    probes = [(row, True) for row in beside]
    for start, must_approach in [*probes, *_far_states(grid, centre)]:
        found = _walk_home(grid.explorer, home, centre, start, word, must_approach, rng)
        if isinstance(found, NotBack):
            return found
        longest = max(longest, found)
    return longest


def _far_states(grid: Truncation, centre: np.ndarray) -> Iterator[tuple[np.ndarray, bool]]:
    """Each with whether a path from it must be seen to approach, or merely not to flee."""
    explorer, rows = grid.explorer, grid.rows
    outside = grid.explored.rows[grid.place[:-1] < 0]
    if not len(outside):
        return
    # The extremes of the frontier show a coordinate that changes once and for all.
    for index in np.unique([outside.argmin(axis=0), outside.argmax(axis=0)]):
        yield outside[index], True
    is_whole = np.isinf(explorer.coordinates.discrete_values[:, 0]) & (np.arange(len(centre)) >= LEVEL)
    rising = np.diag(is_whole & (outside.max(axis=0) > rows.max(axis=0))).astype(float)
    falling = -np.diag(is_whole & (outside.min(axis=0) < rows.min(axis=0))).astype(float)
    directions = np.unique(np.vstack([rising, falling, rising.sum(axis=0), falling.sum(axis=0)]), axis=0)
    extent, offset = np.abs(rows - centre).max(), np.abs(centre).max()
    beyond = [size + offset for size in thresholds(move_formulas(explorer)) if size + offset > extent]
    distances = [(size * 1.1 + _PERIOD, True) for size in [8 * extent, *beyond[-_MOST_THRESHOLDS:]]]
    distances += [] if explorer.has_constant_cases else [(size, False) for size in _LADDER]
    for (distance, must_approach), direction in product(distances, directions[directions.any(axis=1)]):
        far = centre + direction * _PERIOD * np.ceil(distance / _PERIOD)
        yield far.clip(*explorer.coordinates.limits), must_approach


def _walk_home(
    explorer: Explorer,
    home: Home,
    centre: np.ndarray,
    start: np.ndarray,
    word: np.ndarray,
    must_approach: bool,
    rng: np.random.Generator,
) -> float | NotBack:
    """The steps that a path takes to get home. They are not counted if it is only seen to head that way."""

    def distance(rows: np.ndarray) -> np.ndarray:
        return np.abs(rows - centre)[..., LEVEL:].sum(axis=-1)

    state, steps, squares, first = start, 0, 0.0, float(distance(start))
    # A count that grows with the state is drawn value by value.
    cost = 1 if explorer.has_constant_cases or not explorer.plain_steps.drawn else 1 + first
    most = (_MOST_STEPS if must_approach else _LONGEST_LEG) / cost
    while steps < most:
        try:
            path = random_walk(
                explorer.plain_steps, state, repeated(word, min(steps + 1, _LONGEST_LEG)), rng
            ).states
        except UndefinedStep:
            # Floats cannot take a step from the farthest states of some processes.
            return (
                NotBack(start, state, bool(distance(state) > 100 * first)) if steps and must_approach else 0.0
            )
        if (back := home(path)).any():
            return steps + float(back.argmax())
        state, steps = path[-1], steps + len(path) - 1
        squares += float(np.square(np.diff(distance(path).clip(max=1e100))).sum())
        if distance(state) > 100 * (first + 1000):
            return NotBack(start, state, True)
    gain, noise = first - float(distance(state)), _SIGNIFICANT * squares**0.5
    # A path that came most of the way and then stopped is caught somewhere.
    is_moving = distance(path[0]) - distance(state) > gain * len(path) / steps / 4
    if (gain > noise and is_moving) or (not must_approach and gain >= -noise):
        return 0.0
    return NotBack(start, state, gain < -noise)
