"""The families of random counts, each with its probabilities, its moments and a way to draw it."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import sympy as sp
from flint import arb

from markovdecon.errors import AccuracyError, AnalysisError
from markovdecon.intervals.balls import ball_function, constant_ball
from markovdecon.intervals.ranges import Ranges, between
from markovdecon.intervals.resolving import resolved
from markovdecon.markov.description.draws import Count, NoMomentError
from markovdecon.markov.description.series import series_sum
from markovdecon.symbolic.functions import SWITCHED, Shape, shape_in
from markovdecon.symbolic.time_limits import remembered, within

# Drawing a value walks through the masses, at some microseconds each.
_LONGEST_SEARCH = 1_000_000
# So many terms are added one by one within the time that a sum is given.
_MOST_TERMS = 1000
# How many first terms may have formulas of their own, as in a law with extra mass at 0.
_HEADS = (0, 1, 2, 4, 16, 64)


class Poisson(Count):
    """The one parameter is the mean."""

    def mass(self, value: sp.Expr) -> sp.Expr:
        (mean,) = self.parameters
        return sp.exp(-mean) * mean**value / sp.factorial(value)

    def mass_ball(self, value: int, given: Sequence[arb]) -> arb:
        return (-given[0]).exp() * given[0] ** value / arb.fac_ui(value)

    def sample(self, rng: np.random.Generator, given: Sequence[arb]) -> int:
        return int(rng.poisson(float(given[0])))

    def generating(self, z: sp.Expr) -> sp.Expr:
        return sp.exp(self.parameters[0] * (z - 1))

    def factorial_moment(self, order: int) -> sp.Expr:
        return self.parameters[0] ** order


class SpreadPoisson(Count):
    """A Poisson variable whose mean is uniform. The parameters are that mean's least value and its range."""

    def mass(self, value: sp.Expr) -> sp.Expr:
        least, width = self.parameters
        area = sp.lowergamma(value + 1, least + width) - sp.lowergamma(value + 1, least)
        return area / (width * sp.factorial(value))

    def mass_ball(self, value: int, given: Sequence[arb]) -> arb:
        least, width = given
        if value < least:
            first, second = (mean.gamma_upper(value + 1, regularized=1) for mean in (least, least + width))
        else:
            first, second = (mean.gamma_lower(value + 1, regularized=1) for mean in (least + width, least))
        return (first - second) / width

    def sample(self, rng: np.random.Generator, given: Sequence[arb]) -> int:
        return int(rng.poisson(float(given[0] + given[1] * rng.random())))

    @property
    def signed(self) -> tuple[sp.Expr, ...]:
        return self.parameters[1:] if self.parameters[0] == 0 else self.parameters

    def generating(self, z: sp.Expr) -> sp.Expr:
        least, width = self.parameters
        return sp.exp(least * (z - 1)) * (sp.exp(width * (z - 1)) - 1) / (width * (z - 1))

    def factorial_moment(self, order: int) -> sp.Expr:
        least, width = self.parameters
        return sp.Add(*(least**k * (least + width) ** (order - k) for k in range(order + 1))) / (order + 1)


class Binomial(Count):
    """The parameters are the number of trials, and the probabilities of success and of failure."""

    whole = 1

    @property
    def upper(self) -> sp.Expr:
        return self.parameters[0]

    def mass(self, value: sp.Expr) -> sp.Expr:
        trials, success, failure = self.parameters
        return sp.expand_func(sp.binomial(trials, value)) * success**value * failure ** (trials - value)

    def mass_ball(self, value: int, given: Sequence[arb]) -> arb:
        trials, success, failure = given
        return trials.bin(value) * success**value * failure ** (trials - value)

    def sample(self, rng: np.random.Generator, given: Sequence[arb]) -> int:
        return int(rng.binomial(int(given[0].unique_fmpz()), float(given[1])))

    def generating(self, z: sp.Expr) -> sp.Expr:
        trials, success, failure = self.parameters
        return (failure + success * z) ** trials

    def factorial_moment(self, order: int) -> sp.Expr:
        return sp.ff(self.parameters[0], order) * self.parameters[1] ** order


class NegativeBinomial(Count):
    """The failures before so many successes. Then come the probabilities of success and of failure."""

    def mass(self, value: sp.Expr) -> sp.Expr:
        successes, success, failure = self.parameters
        return sp.rf(successes, value) / sp.factorial(value) * success**successes * failure**value

    def mass_ball(self, value: int, given: Sequence[arb]) -> arb:
        successes, success, failure = given
        return successes.rising(value) / arb.fac_ui(value) * success**successes * failure**value

    def sample(self, rng: np.random.Generator, given: Sequence[arb]) -> int:
        return 0 if given[0].is_zero() else int(rng.negative_binomial(float(given[0]), float(given[1])))

    def generating(self, z: sp.Expr) -> sp.Expr:
        successes, success, failure = self.parameters
        return (success / (1 - failure * z)) ** successes

    def converges_at(self, z: sp.Expr) -> sp.Basic:
        return self.parameters[2] * z < 1

    def factorial_moment(self, order: int) -> sp.Expr:
        successes, success, failure = self.parameters
        return sp.rf(successes, order) * (failure / success) ** order


class Uniform(Count):
    """Each number from 1 to the one parameter is alike likely."""

    whole = 1

    @property
    def lower(self) -> sp.Expr:
        return sp.S.One

    @property
    def upper(self) -> sp.Expr:
        return self.parameters[0]

    @property
    def signed(self) -> tuple[sp.Expr, ...]:
        return (self.upper - 1,)

    def mass(self, value: sp.Expr) -> sp.Expr:
        return sp.Piecewise((1 / self.upper, value <= self.upper), (0, True))

    def mass_ball(self, value: int, given: Sequence[arb]) -> arb:
        return 1 / given[0]

    def sample(self, rng: np.random.Generator, given: Sequence[arb]) -> int:
        return 1 + int(rng.integers(int(given[0].unique_fmpz())))

    def generating(self, z: sp.Expr) -> sp.Expr:
        return z * (z**self.upper - 1) / (self.upper * (z - 1))

    def factorial_moment(self, order: int) -> sp.Expr:
        return (self.upper + 1) * sp.ff(self.upper - 1, order - 1) / (order + 1)


class Zeta(Count):
    """P(X = k) is proportional to k⁻ˢ, for k ≥ 1. The parameter is s - 1."""

    @property
    def lower(self) -> sp.Expr:
        return sp.S.One

    def mass(self, value: sp.Expr) -> sp.Expr:
        return value ** -(1 + self.parameters[0]) / sp.zeta(1 + self.parameters[0])

    def inputs(self, level: sp.Symbol) -> tuple[sp.Expr, ...]:
        return 1 + self.parameters[0], sp.zeta(1 + self.parameters[0])

    def mass_ball(self, value: int, given: Sequence[arb]) -> arb:
        return arb(value) ** -given[0] / given[1]

    def sample(self, rng: np.random.Generator, given: Sequence[arb]) -> int:
        return int(rng.zipf(float(given[0])))

    def moment(self, order: int, base: sp.Expr = sp.S.One) -> sp.Expr:
        if base != 1:
            return super().moment(order, base)
        (excess,) = self.parameters
        mean = sp.zeta(1 + excess - order) / sp.zeta(1 + excess)
        return sp.Piecewise((mean, excess > order), (sp.oo, True)) if order else sp.S.One


@dataclass(frozen=True)
class ByFormula(Count):
    """The parameters are the least value, the greatest, and the probability as a formula in ``symbol``."""

    level: sp.Symbol

    @property
    def lower(self) -> sp.Expr:
        return self.parameters[0]

    @property
    def upper(self) -> sp.Expr:
        return self.parameters[1]

    @property
    def signed(self) -> tuple[sp.Expr, ...]:
        return self.parameters[2:]

    def mass(self, value: sp.Expr) -> sp.Expr:
        return sp.Piecewise((self.parameters[2].subs(self.symbol, value), value <= self.upper), (0, True))

    def inputs(self, level: sp.Symbol) -> tuple[sp.Expr, ...]:
        return (level,) if sp.Tuple(*self.parameters).has(level) else (sp.S.Zero,)

    def mass_ball(self, value: int, given: Sequence[arb]) -> arb:
        formula = self.parameters[2]
        ball = ball_function(formula, (self.symbol, self.level))((arb(value), given[0]))
        if ball > 0 or ball.is_zero():
            return ball
        return constant_ball(formula.subs({self.symbol: value, self.level: int(given[0].unique_fmpz())}))

    def sample(self, rng: np.random.Generator, given: Sequence[arb]) -> int:
        left = rng.random()
        for value in range(int(self.lower), int(self.lower) + _LONGEST_SEARCH):
            if (left := left - float(self.mass_ball(value, given))) < 1e-15:
                return value
        raise AccuracyError(f"a value of {self.symbol.name} beyond {_LONGEST_SEARCH:,} was drawn")

    def total(self) -> sp.Expr:
        """The sum of the probabilities."""
        return _series(self, 0, sp.S.One)

    def moment(self, order: int, base: sp.Expr = sp.S.One) -> sp.Expr:
        return _series(self, order, base) if (order, base) != (0, 1) else sp.S.One


def _series(count: ByFormula, order: int, base: sp.Expr) -> sp.Expr:
    if (total := _closed_form(count, order, base)) is None:
        raise NoMomentError(f"sympy finds no closed form for a moment of {count.symbol.name}")
    return total


@remembered(256)
def _closed_form(count: ByFormula, order: int, base: sp.Expr) -> sp.Expr | None:
    """The first terms are added one by one, until the conditions in the others are settled."""
    value, term = count.symbol, count.symbol**order * base**count.symbol * count.parameters[2]

    def head(end: sp.Integer) -> sp.Expr:
        return sp.Add(*(term.subs(value, k) for k in range(count.lower, end)))

    def summed() -> sp.Expr | None:
        if count.upper.is_Integer and count.upper - count.lower <= _MOST_TERMS:
            return head(count.upper + 1)
        for first in (count.lower + k for k in (_HEADS if count.upper.is_number else (0,))):
            last = constant_ball(count.upper) if count.upper.is_number else arb.pos_inf()
            plain = resolved(term, {value: between(int(first), last)}, Ranges())
            if shape_in(plain, [value]) == Shape.ANALYTIC or not plain.has(*SWITCHED):
                break
        rest = series_sum(plain, value, first, count.upper)
        return rest if rest is None or rest == sp.oo else head(first) + rest

    with suppress(AnalysisError, NotImplementedError, TypeError, ValueError, sp.PolynomialError):
        return within(3, summed)
    return None
