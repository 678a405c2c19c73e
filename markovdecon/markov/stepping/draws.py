"""The further draws of some moves, for machine code: each has a place after the state in its row."""

from collections.abc import Callable, Sequence

import numpy as np
import sympy as sp

from markovdecon.markov.description.noise import Noise
from markovdecon.markov.description.process import Transition

# What the callback of a count gives.
MASS, LEAST, GREATEST = range(3)
# A count is drawn value by value, and this many take about a tenth of a second.
MOST_VALUES = 2**20
NO_COUNT = -1


def places_of(moves: Sequence[Transition]) -> dict[sp.Symbol, int]:
    """The place of each draw's symbol."""
    symbols = dict.fromkeys(symbol for move in moves for symbol in move.drawn_symbols)
    return {symbol: place for place, symbol in enumerate(symbols)}


class DrawnSymbols:
    """Gives each draw its place, as the moves are added in the order in which they are compiled.

    ``value`` is the symbol in which the probabilities of the ``counts`` are written.
    """

    def __init__(self, moves: Sequence[Transition], value: sp.Symbol) -> None:
        self._places, self._value = places_of(moves), value
        laws = {noise.symbol: noise for move in moves for noise in move.noises}
        self.noises: tuple[Noise | None, ...] = tuple(map(laws.get, self._places))
        self.symbols = tuple(
            sp.Symbol(f"_drawn{place}", **{"real" if noise else "integer": True})
            for place, noise in enumerate(self.noises)
        )
        self.counts: list[tuple[sp.Expr, ...]] = []
        self._cases: list[list[int]] = []

    def added(self, move: Transition, carried: Callable[[sp.Expr], sp.Expr]) -> Transition:
        """The move, with the symbols of its places. ``carried`` puts a formula in those of the row."""
        cases = [NO_COUNT] * len(self.symbols)
        for draw in move.draws:
            cases[self._places[draw.symbol]] = len(self.counts)
            whole = sp.Dummy(integer=True)
            mass = carried(_by_logarithms(draw.mass(whole), whole)).xreplace({whole: self._value})
            self.counts.append((mass, carried(draw.lower), carried(draw.upper)))
        self._cases.append(cases)
        renamed = {symbol: self.symbols[self._places[symbol]] for symbol in move.drawn_symbols}
        return move.with_outcomes([formula.xreplace(renamed) for formula in move.outcomes])

    def table(self) -> np.ndarray:
        """By move and place, the index into ``counts``."""
        return np.array(self._cases, dtype=np.int64).reshape(len(self._cases), len(self.symbols))


def _by_logarithms(mass: sp.Expr, value: sp.Symbol) -> sp.Expr:
    """A product of powers and factorials, written so that none of them overflows."""

    def logarithm(factor: sp.Expr) -> sp.Expr | None:
        base, power = factor.as_base_exp()
        if isinstance(factor, sp.exp):
            return power
        if isinstance(base, sp.factorial | sp.gamma):
            return power * sp.loggamma(base.args[0] + int(isinstance(base, sp.factorial)))
        if isinstance(base, sp.binomial):
            n, k = base.args
            return power * (sp.loggamma(n + 1) - sp.loggamma(k + 1) - sp.loggamma(n - k + 1))
        if isinstance(base, sp.rf):
            x, k = base.args
            return power * sp.Piecewise((0, sp.Eq(k, 0)), (sp.loggamma(x + k) - sp.loggamma(x), True))
        if power.has(value) and not base.is_negative:
            return sp.Piecewise((0, sp.Eq(power, 0)), (power * sp.log(base), True))
        return None

    logarithms = {factor: logarithm(factor) for factor in sp.Mul.make_args(mass)}
    plain = sp.Mul(*(factor for factor, found in logarithms.items() if found is None))
    return plain * sp.exp(sp.Add(*(x for x in logarithms.values() if x is not None)), evaluate=False)
