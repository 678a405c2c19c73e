"""A process on the real line or a half-line, in the form that the Lyapunov criteria take.

Bounds that hold for all levels on a tail hold between the levels too. So the real coordinate is treated as a
level, and the noise as a variable that each move draws.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np
import sympy as sp
from flint import arb

from markovdecon.intervals.balls import constant_ball
from markovdecon.intervals.ranges import EVERYTHING, Range, between
from markovdecon.markov.description.draws import Draw, NoMomentError
from markovdecon.markov.description.noise import Noise
from markovdecon.markov.description.space import State
from markovdecon.markov.drift import Increments
from markovdecon.markov.form import DescribedForm
from markovdecon.markov.jump_means import Case, JumpMeans
from markovdecon.markov.on_spans import is_defined, range_on, ranges_on
from markovdecon.markov.quadrature import gauss_points
from markovdecon.markov.spans import Block, Levels, Span, Tail
from markovdecon.markov.stepping.form import MapForm
from markovdecon.symbolic.time_limits import remembered, within


@dataclass(frozen=True)
class NoiseDraw(Draw):
    """The one parameter is the density."""

    @property
    def lower(self) -> sp.Expr:
        return -sp.oo

    def moment(self, order: int, base: sp.Expr = sp.S.One) -> sp.Expr:
        found = _moment(Noise(self.symbol, self.parameters[0]), order) if base == 1 else None
        if found is None:
            raise NoMomentError(f"no closed form was found for a moment of the density {self.parameters[0]}")
        return found


def gaussian(noise: Noise) -> tuple[sp.Expr, sp.Expr] | None:
    """The mean and the variance, if the density is the exponential of a quadratic."""
    _, varying = noise.density.as_independent(noise.symbol, as_Add=False)
    exponent = varying.args[0].as_poly(noise.symbol) if isinstance(varying, sp.exp) else None
    if exponent is None or exponent.degree() != 2:
        return None
    variance = -1 / (2 * exponent.nth(2))
    return exponent.nth(1) * variance, variance


@remembered(256)
def _moment(noise: Noise, order: int) -> sp.Expr | None:
    """In closed form. sympy's integral is used only if a quadrature agrees with it."""
    if order == 0:
        return sp.S.One
    if normal := gaussian(noise):
        lower_two = (order - 1) * normal[1] * _moment(noise, order - 2) if order > 1 else 0
        return sp.expand(normal[0] * _moment(noise, order - 1) + lower_two)
    x, t = noise.symbol, sp.Dummy(positive=True)
    halves = [(side * t) ** order * noise.density.subs(x, side * t) for side in (1, -1)]
    parts = within(3, lambda: [sp.integrate(half, (t, 0, sp.oo)) for half in halves])
    if parts is None or not all(
        part.is_number and part.is_finite and not part.has(sp.Integral) for part in parts
    ):
        return None
    edges = noise.cells(1e-60)
    points, weights = gauss_points(edges[:-1], edges[1:], 16)
    terms = np.nan_to_num(noise.density_at(points)) * weights * points**order
    return sum(parts) if abs(terms.sum() - float(sum(parts))) <= 1e-6 * np.abs(terms).sum() else None


class LineForm(DescribedForm):
    """``level`` is the real coordinate, and ``levels`` are the whole numbers that span its interval."""

    def __init__(self, kernel: MapForm) -> None:
        super().__init__(kernel.description, kernel.notation)
        (real,), self.noise = kernel.space.real, kernel.noise
        self.level, self.is_exact, self.formulas = real.symbol, kernel.is_exact, kernel.formulas
        self.interval = between(constant_ball(real.lower), constant_ball(real.upper))
        self.levels = Levels(
            int(sp.floor(real.lower)) if real.lower.is_finite else None,
            int(sp.ceiling(real.upper)) if real.upper.is_finite else None,
        )
        x, self.cases, only = self.noise.symbol, list[Case](), {kernel.level: kernel.levels.centre}
        for move in kernel.transitions:
            landing = move.next_reals[0].subs(x, x + move.shift).subs(only)
            draws = (NoiseDraw(x, (self.noise.density,)),) if landing.has(x) else ()
            self.cases.append(Case(move.probability.subs(only), landing, draws))

    @property
    def has_level(self) -> bool:
        return True

    @property
    def has_bounded_jumps(self) -> bool:
        return False

    def describe_tail(self, tail: Tail) -> str:
        return f"{self.level} {'≥' if tail.side > 0 else '≤'} {tail.side * tail.start}"


@remembered(32)
def as_line(kernel: object) -> LineForm | None:
    """The form for a process whose whole state is one unbounded real number, or None for any other."""
    if (
        not isinstance(kernel, MapForm)
        or kernel.parameters
        or len(kernel.space.real) != 1
        or kernel.space.finite
    ):
        return None
    has_one_level = kernel.levels.lower is not None and kernel.levels.lower == kernel.levels.upper
    return LineForm(kernel) if has_one_level and not kernel.space.real[0].is_bounded else None


class LineIncrements(Increments):
    """A block stands for all the real numbers within 1 of its levels."""

    budget, margin = 24, 0.0

    def __init__(self, line: LineForm, function: sp.Expr) -> None:
        super().__init__(line, function)
        self._line = line

    @classmethod
    def linear_templates(cls, process: DescribedForm) -> Iterator[sp.Expr]:
        yield abs(process.level)

    @classmethod
    def templates(cls, process: DescribedForm) -> Iterator[sp.Expr]:
        x = process.level
        yield from (x**2, abs(x), x**4)
        # A process that is thrown from one side to the other needs more weight on the first.
        for weight, side in product((4, 32), process.levels.sides if len(process.levels.sides) == 2 else ()):
            yield sp.Piecewise((weight * abs(x), side * x > 0), (abs(x), True))

    @classmethod
    def distances(cls, process: DescribedForm) -> Iterator[sp.Expr]:
        yield 1 + abs(process.level)

    def _widened(self, span: Span) -> Span:
        return self._line.levels.clipped(span.lower - 1, span.upper + 1) if isinstance(span, Block) else span

    def _ranges(self, span: Span) -> list[Range]:
        line, arithmetic = self._line, span.arithmetic()
        if not is_defined(self.function, line.level, span.range(), arithmetic):
            return [EVERYTHING]
        means = JumpMeans(line.level, span, line.interval)
        formula, error = means.total(
            [means.change(case, self.function, self.function) for case in line.cases]
        )
        return [arithmetic.add(found, error) for found in ranges_on(formula, line.level, span)]

    def most(self, span: Span, goal: arb) -> arb:
        return min(map(span.arithmetic().supremum, self._ranges(self._widened(span))))

    def least_value(self, span: Span) -> arb:
        return span.arithmetic().infimum(range_on(self.function, self._line.level, self._widened(span)))

    def failing_state(self, tail: Tail, epsilon: arb) -> State | None:
        return None

    def sinks(self, tail: Tail) -> bool:
        return False
