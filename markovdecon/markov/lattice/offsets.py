"""Terms to add to |level|, which even out its far drift over the phases and the residues of the level.

They are found in floats, and so are only guesses for V, which are then checked.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np
import sympy as sp
from flint import arb

from markovdecon.errors import AnalysisError
from markovdecon.intervals.balls import ball_function
from markovdecon.markov.description.draws import exact_mean
from markovdecon.markov.description.space import Phase
from markovdecon.markov.drift import balancing_heights
from markovdecon.markov.lattice.form import LatticeForm, Point
from markovdecon.markov.on_spans import on_span, pattern_length
from markovdecon.markov.spans import Block
from markovdecon.symbolic.exact import indicator
from markovdecon.symbolic.time_limits import remembered

# Far enough for the rates to have settled, and near enough for a drift of 1/level to show.
_FAR = 2**60


def _rough_ball(chain: LatticeForm, formula: sp.Expr, level: int) -> arb:
    """A guess needs no sign, which a rate such as erfc(level) does not show this far out."""
    return ball_function(formula, (chain.level,))((arb(level),))


def _mean_steps(chain: LatticeForm, phase: Phase, level: int) -> Iterator[tuple[Phase, float, float]]:
    """Each move's next phase, mean jump and probability, in floats."""

    def value(formula: sp.Expr) -> float:
        return float(_rough_ball(chain, formula, level))

    yield from ((after, jump, value(rate)) for (after, jump), rate in chain.moving[phase].items())
    for move in chain.varying[phase]:
        jump = on_span(move.jump, chain.level, Block(level, level))
        with suppress(AnalysisError):
            if abs(mean := value(exact_mean(jump, move.draws))) < 1e9:
                yield move.next_phase, mean, value(move.probability)


def _evened_out(chain: LatticeForm, drift_at: Callable[[Point], float]) -> sp.Expr:
    """A bounded h ≥ 0 for which a drift, plus the mean change of h, is the same at a side's far states."""
    length = pattern_length(chain.formulas, chain.level) if chain.has_bounded_jumps else 1
    states = [(phase, residue) for phase in chain.phases for residue in range(length)]
    offset = sp.S.Zero
    for side in chain.levels.sides if len(states) > 1 else []:
        generator = np.zeros((len(states),) * 2)
        points = [(phase, side * _FAR * length + residue) for phase, residue in states]
        for k, (phase, level) in enumerate(points):
            for after, jump, p in _mean_steps(chain, phase, level):
                generator[k, k] += p
                generator[k, states.index((after, (level + round(jump)) % length))] -= p
        drifts = np.array(list(map(drift_at, points)))
        if not (np.isfinite(generator).all() and (np.abs(drifts) < 1e9).all()):
            continue
        for (phase, residue), height in zip(states, balancing_heights(generator, drifts), strict=True):
            where = (side * chain.level > 0) & sp.Eq(
                sp.Mod(chain.level, length) if length > 1 else 0, residue
            )
            where &= chain.space.is_in(phase) if len(chain.phases) > 1 else sp.true
            offset += height * indicator(where)
    return offset


@remembered(32)
def balancing_offset(chain: LatticeForm) -> sp.Expr:
    """The term that evens out the mean jump."""

    def speed(point: Point) -> float:
        return float(np.sign(float(point[1]))) * sum(jump * p for _, jump, p in _mean_steps(chain, *point))

    return _evened_out(chain, speed)


@remembered(32)
def second_offset(chain: LatticeForm, power: int) -> sp.Expr:
    """The next term, which evens out the drift of a power of the distance where the mean jump tends to 0.

    The power 0 stands for the logarithm.
    """
    distance = abs(chain.level) + balancing_offset(chain)

    def scaled_drift(point: Point) -> float:
        (phase, level), here, drift = point, chain.value_at(distance, point), arb(0)
        for (after, jump), rate in chain.moving[phase].items():
            rise = chain.value_at(distance, (after, level + jump)) - here
            drift += _rough_ball(chain, rate, level) * rise * (here + (power - 1) * rise / 2)
        return float(drift)

    if not chain.has_bounded_jumps or chain.has_unknowns:
        return sp.S.Zero
    return _evened_out(chain, scaled_drift) / (1 + abs(chain.level))
