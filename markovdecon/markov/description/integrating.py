"""A process on discrete states, with its continuous noise integrated out of the moves."""

from collections.abc import Iterator
from dataclasses import replace

import sympy as sp

from markovdecon.markov.description.noise import Noise
from markovdecon.markov.description.process import Description, Transition
from markovdecon.symbolic.regions import Region, Unsolved, partition


def without_noise(description: Description) -> Description:
    """The same process, with a move for each case that the noise chooses. It may raise Unsolved."""
    if any(move.noises for move in description.moves):
        raise Unsolved("a move has several continuous noises")
    if description.noise is None:
        return description

    def integrated(reading: Description) -> Description:
        assert reading.noise is not None
        return replace(reading, moves=tuple(x for move in reading.moves for x in _cases(move, reading.noise)))

    return description.transformed(integrated)


def _cases(move: Transition, noise: Noise) -> Iterator[Transition]:
    if not (noisy := tuple(formula for formula in move.outcomes if formula.has(noise.symbol))):
        yield move
        return
    if any(formula.has(draw.symbol) for formula in noisy for draw in move.draws):
        raise Unsolved("a move has both a continuous noise and a random count")
    regions: dict[tuple[sp.Basic, ...], list[Region]] = {}
    for region in partition(noisy, noise.symbol):
        regions.setdefault(region.values, []).append(region)
    for values, found in regions.items():
        if sp.Tuple(*values).has(noise.symbol):
            raise Unsolved("the noise chooses among infinitely many next states")
        if (chance := noise.chance(found, move.shift)) != 0:
            case = dict(zip(noisy, values, strict=True))
            made = replace(move, probability=move.probability * chance, shift=sp.S.Zero)
            yield made.with_outcomes([case.get(formula, formula) for formula in move.outcomes])
