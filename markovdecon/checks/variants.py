"""The processes near a described one: at values of its parameters, or with its floats read otherwise."""

from dataclasses import replace

import sympy as sp

from markovdecon.markov.description.process import Description
from markovdecon.markov.form import DescribedForm
from markovdecon.markov.methods import normal_form
from markovdecon.symbolic.conditions import without_extremes
from markovdecon.symbolic.identities import is_zero
from markovdecon.symbolic.time_limits import remembered, within
from markovdecon.symbolic.unknowns import Unknown, at_typical_values


@remembered(32)
def readings_of(kernel: DescribedForm) -> tuple[DescribedForm, ...]:
    own = kernel.description
    return tuple(kernel if other == own else type(kernel)(other, kernel.notation) for other in own.readings)


def unknowns_of(kernel: DescribedForm) -> list[Unknown]:
    return [value for _, value in kernel.description.values if isinstance(value, Unknown)]


def typical(kernel: DescribedForm) -> DescribedForm:
    """The process with numbers for its unknown constants, on which to make a guess."""
    values = tuple((symbol, at_typical_values(value)) for symbol, value in kernel.description.values)
    return type(kernel)(replace(kernel.description, values=values), kernel.notation)


@remembered(64)
def at_values(kernel: DescribedForm, values: tuple[tuple[sp.Symbol, sp.Expr], ...]) -> DescribedForm:
    """The process at numbers or unknown constants. With numbers alone it is checked, as a user's would be."""
    description = replace(kernel.description, readings=())
    if not (ranging := [symbol for symbol, value in values if isinstance(value, Unknown)]):
        return normal_form(description.at(dict(values)), kernel.notation)
    spelled = (move.rewritten(lambda x: without_extremes(x, ranging)) for move in description.moves)
    description = replace(description, moves=tuple(spelled))
    for symbol in ranging:
        description = _in_units_of(description, symbol)
    return type(kernel)(description.at(dict(values)), kernel.notation)


def _in_units_of(description: Description, parameter: sp.Symbol) -> Description:
    """If the parameter is the noise's scale or its rate, the same process driven by the noise at scale 1.

    The probabilities of intervals of the noise are then numbers, however wide the parameter's range.
    """
    noise = description.noise
    if noise is None or not parameter.is_positive or not noise.density.has(parameter):
        return description
    x, unit = noise.symbol, noise.subs({parameter: sp.S.One})

    def is_scale(scale: sp.Expr) -> bool:
        return bool(within(5, lambda: is_zero(scale * noise.density.subs(x, scale * x) - unit.density)))

    if (scale := next(filter(is_scale, (parameter, 1 / parameter)), None)) is None:
        return description
    moves = (move.rewritten(lambda formula: formula.subs(x, scale * x)) for move in description.moves)
    return replace(description, noise=unit, moves=tuple(replace(m, shift=m.shift / scale) for m in moves))
