"""Sample paths of chains on the integers: a move is chosen by its probability, and its counts are drawn."""

from bisect import bisect_right
from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import accumulate

import numpy as np

from markovdecon.errors import AccuracyError, InputError
from markovdecon.intervals.precision import working_precision
from markovdecon.markov.description.notation import StatePath
from markovdecon.markov.description.process import Transition
from markovdecon.markov.description.space import State
from markovdecon.markov.lattice.form import LatticeForm
from markovdecon.markov.lattice.outcomes import inputs_at, whole_function
from markovdecon.markov.spans import PROOF_BITS

# A phase's index and a level.
_Place = tuple[int, int]
_HIGHEST_LEVEL = 2**62


def sample_path(
    start: State, chains: Sequence[LatticeForm], word: np.ndarray, uniforms: np.ndarray
) -> StatePath:
    """One step of ``chains[i]`` for each i in ``word``. The first of each pair of uniforms picks the move."""
    phases = chains[0].phases
    rng = np.random.default_rng((uniforms[:4, 1] * 2**53).astype(np.int64))

    @lru_cache(maxsize=100_000)
    def table(letter: int, phase: int, level: int) -> tuple[list[float], list[_Place | Callable[[], _Place]]]:
        chain, point = chains[letter], (phases[phase], level)
        with working_precision(PROOF_BITS):
            row, moves = chain.fixed_row(point), list(chain.possible_moves(point))
            targets = [(phases.index(after), to) for after, to in row]
            drawn = [_drawing(chain, move, level, rng) for _, move in moves]
        chances = [*row.values(), *(chance for chance, _ in moves)]
        return list(accumulate(map(float, chances))), [*targets, *drawn, (phase, level)]

    path = [(phases.index(start.phase), start.level)]
    for letter, uniform in zip(word.tolist(), uniforms[:, 0].tolist(), strict=True):
        sums, targets = table(letter, *path[-1])
        target = targets[bisect_right(sums, uniform)]
        path.append(target if isinstance(target, tuple) else target())
    visited, levels = np.array(path).T
    return StatePath(visited.astype(int), np.zeros((len(path), 0)), levels)


def _drawing(
    chain: LatticeForm, move: Transition, level: int, rng: np.random.Generator
) -> Callable[[], _Place]:
    jump = whole_function(move.jump, (chain.level, *(draw.symbol for draw in move.draws)))
    given, phase = [inputs_at(draw, chain.level, level) for draw in move.draws], move.next_phase
    index = chain.phases.index(phase)

    def drawn() -> _Place:
        try:
            values = [draw.sample(rng, balls) for draw, balls in zip(move.draws, given, strict=True)]
        except (ValueError, OverflowError) as error:
            raise AccuracyError(f"from the level {level:,}, a jump is too large to draw") from error
        if (landing := level + jump(level, *values)) not in chain.levels:
            raise InputError(f"from the level {level}, the jump {move.jump} left the states for {landing}")
        if abs(landing) > _HIGHEST_LEVEL:
            raise AccuracyError("the path has passed the level 2⁶², the highest that an array holds")
        return index, landing

    return drawn
