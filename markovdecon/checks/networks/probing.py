"""Mean changes at single states, from the formulas as written. This shares nothing with the cells."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress

import sympy as sp

from markovdecon.errors import AnalysisError
from markovdecon.markov.description.draws import Count
from markovdecon.markov.description.space import State
from markovdecon.markov.explicit.discrete_form import DiscreteForm
from markovdecon.symbolic.direct import MP, Point, Real, constant

# Each outcome takes about a tenth of a millisecond. A state with more than its share is passed over.
_MOST_OUTCOMES, _MOST_FOR_A_STATE, _MOST_VALUES = 1500, 500, 100
# Outcomes of random counts may be left out if they have this mass in all. The slack covers their changes.
_UNLISTED, _SLACK = 1e-13, 1e-8
Values = dict[sp.Symbol, Real]


def _outcomes(values: Values, draws: Sequence[Count], share: Real) -> Iterator[tuple[Real, Values]]:
    if not draws:
        yield share, values
        return
    draw, left = draws[0], MP.one
    formula = draw.mass(draw.symbol)
    for value in range(int(draw.lower), _MOST_VALUES):
        drawn = values | {draw.symbol: MP.mpf(value)}
        if (mass := Point(drawn).value(formula)) is None:
            break
        yield from _outcomes(drawn, draws[1:], share * mass)
        if (left := left - mass) * share < _UNLISTED:
            return
    raise AnalysisError("a count's values were not listed")


def breaking_state(
    form: DiscreteForm, function: sp.Expr, states: Iterable[State], most: Callable[[State], sp.Expr]
) -> State | None:
    """A state at which the function is undefined, or its mean change is above the most that is claimed."""
    outcomes = 0
    for state in states:
        values = {x: constant(sp.S(value)) for x, value in form.space.point(state).items()}
        here, changes = Point(values), list[tuple[Real, Real | None]]()
        with suppress(AnalysisError):
            for move in form.transitions:
                chance = here.value(move.probability) if move.phase == state.phase else None
                # What is left of 0 after rounding makes no move.
                for mass, drawn in _outcomes(values, move.draws, chance) if chance and chance > 1e-80 else ():
                    if len(changes) == _MOST_FOR_A_STATE:
                        raise AnalysisError("there are too many outcomes")
                    after = {x: Point(drawn).value(y) for x, y in move.next_state(form.space).items()}
                    changes.append((mass, None if None in after.values() else Point(after).value(function)))
            if (now := here.value(function)) is None or any(mass and then is None for mass, then in changes):
                return state
            terms = [mass * (then - now) for mass, then in changes if mass]
            share = _SLACK if any(move.draws for move in form.transitions) else 1e-60
            if sum(terms) > constant(most(state)) + share * (1 + sum(map(abs, terms))) + 1e-80 * abs(now):
                return state
        if (outcomes := outcomes + len(changes)) > _MOST_OUTCOMES:
            break
    return None
