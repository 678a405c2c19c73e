"""Sample paths of any process that has a description, straight from its moves."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from markovdecon.compiled.jitting import borrowing, call_back, jit_unless_small
from markovdecon.markov.description import notation
from markovdecon.markov.description.space import State
from markovdecon.markov.form import DescribedForm
from markovdecon.markov.stepping.coordinates import LEVEL, PHASE
from markovdecon.markov.stepping.draws import GREATEST, LEAST, MASS, MOST_VALUES
from markovdecon.markov.stepping.steps import (
    Code,
    Origin,
    Steps,
    UndefinedStep,
    compile_steps,
    nearest_value,
    take_move,
)

# The least mass of the noise's tail from which a forced step draws.
RAREST = 1e-18
_FLOATS_AT_ONCE = 2**18


class Path(NamedTuple):
    """The states as rows, the first being the start, and the cost of each step between them."""

    states: np.ndarray
    costs: np.ndarray


@borrowing
def _chosen_move(
    code: Code, kernel: int, state: np.ndarray, choice: float, evenly: bool, chance: np.ndarray
) -> int:
    """The move that a uniform variate picks, or -1. Its probability and shift are left in ``chance``."""
    first, end = code.moves[kernel, int(state[PHASE])], code.moves[kernel, int(state[PHASE]) + 1]
    for turn in range(end - first):
        move = first + ((turn + int(choice * (end - first))) % (end - first) if evenly else turn)
        call_back(code.chance, 0.0, move, state, code.constants, chance)
        if not chance[0] >= -1e-12:
            return -1
        if chance[0] > (0.0 if evenly else choice):
            return move
        choice -= 0.0 if evenly else chance[0]
    # Rounding may leave a sliver of probability over.
    return end - 1 if end > first and choice < 1e-9 and not evenly else -1


@borrowing
def _drawn_count(code: Code, case: int, state: np.ndarray, uniform: float, law: np.ndarray) -> float:
    """By inversion of its distribution function. NaN if that takes too long."""
    call_back(code.count, 0.0, case, state, code.constants, law)
    value, left, last = law[LEAST], uniform, min(law[GREATEST], law[LEAST] + MOST_VALUES)
    while value <= last:
        call_back(code.count, value, case, state, code.constants, law)
        left -= law[MASS]
        # Rounding may leave a sliver of probability over.
        if left < 0 or value == law[GREATEST] or (left < 1e-9 and law[MASS] < 1e-20):
            return value
        value += 1
    return np.nan


@jit_unless_small(lambda code, word, choices, *_: 4e-5 * choices.size * (1 + 30 * (code.draws >= 0).any()))
def _walk(
    code: Code,
    word: np.ndarray,
    choices: np.ndarray,
    draws: np.ndarray,
    others: np.ndarray,
    evenly: bool,
    paths: Path,
) -> tuple[int, int]:
    """Fill in each path from its first state. Returns the path and the step that failed, or -1.

    ``others`` has the values of further noises, and a uniform variate for each count.
    """
    width, chance, law = paths.states.shape[2], np.empty(2), np.empty(3)
    state, outcome = np.zeros(width + others.shape[2]), np.empty(width + 1 + code.switches + code.stairs)
    for path in range(len(choices)):
        for column in range(width):
            state[column] = nearest_value(code.discrete_values, column, paths.states[path, 0, column])
        for k in range(len(word)):
            move = _chosen_move(code, word[k], state, choices[path, k], evenly, chance)
            for place in range(others.shape[2] if move >= 0 else 0):
                case, given = code.draws[move, place], others[path, k, place]
                state[width + place] = _drawn_count(code, case, state, given, law) if case >= 0 else given
            if move < 0 or not take_move(code, move, state, chance[1] + draws[path, k], outcome):
                return path, k
            for column in range(width):
                state[column] = paths.states[path, k + 1, column] = outcome[column]
            paths.costs[path, k] = outcome[width]
    return -1, -1


def forced_walk(
    steps: Steps, start: np.ndarray, word: np.ndarray, choices: np.ndarray, draws: np.ndarray, evenly: bool
) -> Path:
    """The path with the given draws of the noise. With ``evenly``, all possible moves are alike likely.

    Several starts give several paths, along a first axis that ``choices`` and ``draws`` then have too.
    """
    starts, length = np.atleast_2d(start), len(word)
    paths = Path(np.empty((len(starts), length + 1, starts.shape[1])), np.empty((len(starts), length)))
    paths.states[:, 0] = starts
    choices, draws = (np.array(x, dtype=float, order="C", ndmin=2) for x in (choices, draws))
    others = _other_draws(steps, choices, draws)
    failed = _walk(steps.code, np.array(word, dtype=np.int64), choices, draws, others, evenly, paths)
    if min(failed) >= 0:
        raise steps.undefined_at(paths.states[failed])
    return paths if start.ndim == 2 else Path(paths.states[0], paths.costs[0])


def _other_draws(steps: Steps, choices: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """What the further draws of some steps need. Those steps' first variates are the seed."""
    others = np.zeros((*choices.shape, len(steps.drawn)))
    if others.size:
        np.random.default_rng(np.r_[choices.flat[:2], draws.flat[:2]].view(np.uint64)).random(out=others)
    for place, noise in enumerate(steps.drawn):
        if noise:
            others[..., place] = noise.quantiles()(others[..., place])
    return others


def require_finite(steps: Steps, paths: Path) -> None:
    if not (finite := np.isfinite(paths.costs)).all():
        row = paths.states[..., :-1, :][~finite][0]
        raise UndefinedStep(f"the function is not a finite real number at {steps.coordinates.describe(row)}")


def walk(steps: Steps, start: np.ndarray, word: np.ndarray, uniforms: np.ndarray) -> Path:
    """One step of kernel i for each i in ``word``. Each has a uniform variate for its move and its noise."""
    if len(set(steps.noises)) == 1:
        draws = steps.noises[0].quantiles()(uniforms[..., 1])
    else:
        draws = np.zeros(uniforms.shape[:-1])
        for kernel, noise in enumerate(steps.noises):
            draws[..., word == kernel] = noise.quantiles()(uniforms[..., word == kernel, 1])
    return forced_walk(steps, start, word, uniforms[..., 0], draws, evenly=False)


def random_walk(steps: Steps, start: np.ndarray, word: np.ndarray, rng: np.random.Generator) -> Path:
    return walk(steps, start, word, rng.random((*start.shape[:-1], len(word), 2)))


def in_pieces(
    steps: Steps, starts: np.ndarray, word: np.ndarray, length: int, rng: np.random.Generator
) -> Iterator[tuple[Path, np.ndarray]]:
    """Paths of ``length`` steps along the repeated word, a piece at a time, with each piece's times."""
    most = _FLOATS_AT_ONCE // starts.shape[1]
    together = max(most // length, 1)
    for ends in np.split(starts, range(together, len(starts), together)):
        for first in range(0, length, most):
            times = np.arange(first, min(first + most, length))
            paths = random_walk(steps, ends, word[times % len(word)], rng)
            ends = paths.states[:, -1]
            yield paths, times


def states_at(
    steps: Steps, starts: np.ndarray, word: np.ndarray, times: np.ndarray, rng: np.random.Generator
) -> Path:
    """By path and for each of some rising times, the state and the cost of the step that leaves it."""
    found = [
        np.dstack([paths.states[:, :-1], paths.costs])[:, np.isin(walked, times)].reshape(
            -1, starts.shape[1] + 1
        )
        for paths, walked in in_pieces(steps, starts, word, int(times[-1]) + 1, rng)
    ]
    rows = np.concatenate(found).reshape(len(starts), len(times), -1)
    return Path(rows[..., :-1], rows[..., -1])


def drawn_starts(steps: Steps, origin: Origin, count: int, rng: np.random.Generator) -> np.ndarray:
    """Rows drawn from the origin's law."""
    rows, weights = steps.starts(origin)
    return rows[rng.choice(len(rows), count, p=weights)]


def sample_path(
    start: State, kernels: Sequence[DescribedForm], word: np.ndarray, uniforms: np.ndarray
) -> notation.StatePath:
    """The start, and the state after one step of ``kernels[i]`` for each i in ``word``.

    ``uniforms`` has two variates for each step: the first picks the move, and the second the noise.
    """
    steps = compile_steps([kernel.description for kernel in kernels])
    coordinates = steps.coordinates
    rows = walk(steps, coordinates.row(start), word, uniforms).states
    numbers = np.array([kernels[0].phases.index(phase) for phase in coordinates.phases])
    return notation.StatePath(numbers[rows[:, PHASE].astype(int)], coordinates.reals(rows), rows[:, LEVEL])
