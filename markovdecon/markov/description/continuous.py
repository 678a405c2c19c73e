"""The continuous ``sympy.stats`` variables in a move, as the process's noise and as further ones."""

import zlib
from collections.abc import Iterable
from dataclasses import replace

import sympy as sp

from markovdecon.errors import InputError
from markovdecon.markov.description.noise import Noise
from markovdecon.markov.description.process import Transition
from markovdecon.symbolic.time_limits import within

# A textbook moment takes sympy a second or two.
_SECONDS_TO_INTEGRATE = 10
# The symbol of a noise that the user has not named.
NOISE = sp.Symbol("_noise", real=True)
_X = sp.Symbol("_variable", real=True)


def _is_continuous(node: sp.Basic) -> bool:
    return any(kind.__name__ == "ContinuousDistribution" for kind in type(_law(node)).__mro__)


def _law(variable: sp.Basic) -> sp.Basic:
    law = getattr(variable.pspace, "distribution", sp.nan)
    return law.args[0] if type(law).__name__ == "CompoundDistribution" else law


def _outermost(formulas: Iterable[sp.Basic]) -> list[sp.Basic]:
    """The continuous variables in some formulas, but not those in the parameters of others."""
    found, walk = [], sp.preorder_traversal(sp.Tuple(*formulas))
    for node in walk:
        if hasattr(node, "pspace"):
            found += [node] * _is_continuous(node)
            walk.skip()
    return list(dict.fromkeys(found))


def is_statistic(node: sp.Basic) -> bool:
    """Whether it is an Expectation, a Variance or the like: a number, however its variables are drawn."""
    return type(node).__module__ == "sympy.stats.symbolic_probability"


def with_statistics_evaluated(formula: sp.Expr) -> sp.Expr:
    """With sympy's values for the statistics of continuous variables."""

    def evaluated(statistic: sp.Expr) -> sp.Expr:
        from sympy import stats

        value = within(_SECONDS_TO_INTEGRATE, lambda: statistic.rewrite(stats.Expectation).doit())
        if value is None or value.has(sp.Integral, sp.nan, sp.oo) or value.find(is_statistic):
            raise InputError(f"a move holds {statistic}, which was not found; put its value in its place")
        return value

    return formula.replace(lambda node: is_statistic(node) and bool(_outermost([node])), evaluated)


def _standardised(variable: sp.Basic) -> tuple[Noise, sp.Expr]:
    """A noise, and the variable as a formula in it. Only a place and a scale can so depend on the state."""
    from sympy import stats

    law = _law(variable)
    match type(law).__name__.removesuffix("Distribution"), law.args:
        case "Normal", (mean, deviation):
            return Noise.normal(_X), mean + deviation * _X
        case "LogNormal", (mean, deviation):
            return Noise.normal(_X), sp.exp(mean + deviation * _X)
        case "Uniform", (left, right):
            return Noise.uniform(_X), left + (right - left) * _X
        case "Exponential", (rate,):
            return Noise.of(stats.Exponential("x", 1), _X), _X / rate
        case "Gamma", (shape, scale):
            return Noise.of(stats.Gamma("x", shape, 1), _X), scale * _X
        case "Laplace" | "Logistic" | "Cauchy" as family, (centre, scale):
            return Noise.of(getattr(stats, family)("x", 0, 1), _X), centre + scale * _X
    return Noise.of(variable, _X), _X


def _named(noise: Noise, name: str) -> Noise:
    symbol = sp.Symbol(name, real=True)
    density, tail = (
        x if x is None else x.xreplace({noise.symbol: symbol}) for x in (noise.density, noise.tail)
    )
    return Noise(symbol, density, tail)


def first_noise(moves: Iterable[Transition]) -> Noise | None:
    """The noise behind the first continuous variable."""
    variables = _outermost(formula for move in moves for formula in move.outcomes)
    return _named(_standardised(variables[0])[0], NOISE.name) if variables else None


def with_noises(move: Transition, noise: Noise, state: Iterable[sp.Symbol]) -> Transition:
    """The move in terms of the ``noise``, as far as that serves, and of further noises for the rest."""
    coordinates = {symbol.name for symbol in state}
    # A variable's place or scale may hold others, which come out once it is standardised.
    while variables := _outermost(move.outcomes):
        variable = variables[0]
        own, formula = _standardised(variable)
        if coordinates & {symbol.name for symbol in own.density.free_symbols}:
            raise InputError(
                f"the law of {variable} cannot depend on the state in this way: draw a variable with a "
                "fixed law, and transform it in the move"
            )
        is_unused = not sp.Tuple(*move.outcomes).has(noise.symbol)
        if is_unused and _named(own, noise.symbol.name).density == noise.density:
            own = noise
        else:
            # One name stands for one law, in all the moves of all the kernels that may be mixed.
            own = _named(own, f"_drawn_{zlib.crc32(sp.srepr(own.density).encode())}_{len(move.noises)}")
            move = replace(move, noises=(*move.noises, own))
        value = formula.xreplace({_X: own.symbol})
        move = move.with_outcomes([x.xreplace({variable: value}) for x in move.outcomes])
    return move
