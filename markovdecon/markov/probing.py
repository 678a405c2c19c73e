"""The states at which a claim is likeliest to break, and the steps from them, evaluated directly.

These are the ends of the state space, the points where a condition switches or a formula has a pole, their
neighbours, and far levels. The description is read as it is written, without any of its normal forms.
"""

from collections.abc import Iterable, Iterator
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np
import sympy as sp

from markovdecon.markov.description.process import Transition
from markovdecon.markov.description.space import Phase, RealCoordinate, State
from markovdecon.markov.form import DescribedForm
from markovdecon.symbolic.direct import MP, Point, Real, constant
from markovdecon.symbolic.functions import own_requirements, switches
from markovdecon.symbolic.unknowns import at_typical_values

# Probing runs whenever a process is built, so it must stay within milliseconds. It proves nothing.
_MOST_DEGREE, _MOST_MARKS, _MOST_COUNTS = 12, 40, 60


class Probe(NamedTuple):
    """A state, with its real coordinates in many digits."""

    phase: Phase
    reals: tuple[Real, ...]
    level: int

    def state(self) -> State:
        return State(self.phase, tuple(map(float, self.reals)), self.level)


class Outcome(NamedTuple):
    """One move: its probability, and where it lands for each draw of the noise. None means undefined."""

    probability: Real | None
    landings: list[Probe | None]


def _marks(formulas: Iterable[sp.Basic], symbol: sp.Symbol) -> list[Real]:
    """Where a rational function of ``symbol`` that decides a case, a root or a pole is 0."""
    deciding = set[sp.Expr]()
    for node in sp.preorder_traversal(at_typical_values(sp.Tuple(*formulas))):
        deciding.update(switches(node))
        deciding.update(edge.lhs for clause in own_requirements(node, in_interior=True) for edge in clause)
    roots = set[sp.Expr]()
    for formula in deciding:
        if (
            formula.free_symbols == {symbol}
            and formula.is_rational_function(symbol)
            and not formula.has(sp.oo)
        ):
            polynomial = sp.numer(sp.together(formula)).as_poly(symbol)
            if polynomial.degree() == 1:
                roots.add(-polynomial.nth(0) / polynomial.nth(1))
            elif polynomial.degree() <= _MOST_DEGREE and all(c.is_Rational for c in polynomial.coeffs()):
                roots.update(polynomial.real_roots())
    values = (Point({}).value(root) for root in roots)
    return sorted((value for value in values if value is not None), key=abs)[:_MOST_MARKS]


def _levels(kernel: DescribedForm, formulas: list[sp.Basic], also: Iterable[int]) -> list[int]:
    levels, near = kernel.levels, range(-1, 2) if kernel.space.real else range(-4, 6)
    centres = {levels.centre, levels.lower or 0, levels.upper or 0, *also}
    centres |= {int(MP.floor(mark)) for mark in _marks(formulas, kernel.level)}
    powers = (1, 6) if kernel.space.real else (1, 2, 3, 4, 6, 9, 15)
    far = {side * 10**power + offset for side in (-1, 1) for power in powers for offset in (0, 1)}
    found = far | {centre + offset for centre in centres for offset in near}
    return sorted((level for level in found if level in levels), key=lambda level: (abs(level), level))


def _values(coordinate: RealCoordinate, formulas: list[sp.Basic]) -> list[Real]:
    lower, upper = (
        max(constant(coordinate.lower), MP.mpf(-(10**6))),
        min(constant(coordinate.upper), MP.mpf(10**6)),
    )
    inside = (mark for mark in _marks(formulas, coordinate.symbol) if lower < mark < upper)
    marks = sorted({lower, upper, *inside}) if lower < upper else [lower]
    shares = (MP.ldexp(1, -40), MP.mpf(3) / 7, 1 - MP.ldexp(1, -40))
    return sorted([*marks, *(a + share * (b - a) for a, b in pairwise(marks) for share in shares)])


class Prober:
    """Evaluates one process directly."""

    def __init__(self, kernel: DescribedForm) -> None:
        self.kernel, self.description = kernel, kernel.description.substituted()

    def critical_states(
        self, *functions: sp.Basic, levels: Iterable[int] = (), most: int = 600
    ) -> list[Probe]:
        """At most so many states, chosen for the process and some functions, and round some ``levels``."""
        kernel = self.kernel
        formulas = [*functions, *(formula for move in self.description.moves for formula in move.formulas)]
        axes = [
            kernel.phases,
            _levels(kernel, formulas, levels),
            *(_values(x, formulas) for x in kernel.space.real),
        ]
        sizes = [len(axis) for axis in axes]
        if np.prod(sizes, dtype=float) <= most:
            points: Iterable[tuple] = product(*axes)
        else:
            # Each value of each coordinate comes up equally often.
            rng = np.random.default_rng(0)
            orders = [rng.permutation(np.arange(most) % size) for size in sizes]
            points = zip(
                *([axis[k] for k in order] for axis, order in zip(axes, orders, strict=True)), strict=True
            )
        return [Probe(phase, tuple(reals), level) for phase, level, *reals in points]

    def draws(self, count: int) -> list[Real]:
        """The middles of so many equally likely parts of the noise."""
        if (noise := self.description.noise) is None:
            return [MP.zero]
        return [MP.mpf(float(x)) for x in noise.quantiles()((np.arange(count) + 0.5) / count)]

    def value(self, function: sp.Expr, probe: Probe) -> Real | None:
        return Point(self._coordinates(probe)).value(function)

    def outcomes(self, probe: Probe, draws: list[Real]) -> Iterator[Outcome]:
        """Each move out of a state. One that is never made has no landings."""
        coordinates, noise = self._coordinates(probe), self.description.noise
        here = Point(coordinates)
        for move in self.description.moves:
            if move.phase != probe.phase:
                continue
            probability, shift = here.value(move.probability), here.value(move.shift)
            if not probability or shift is None:
                yield Outcome(probability, [None] if probability else [])
            elif move.draws:
                yield from self._counted(probe, move, probability)
            elif noise and any(formula.has(noise.symbol) for formula in move.outcomes):
                points = (Point({**coordinates, noise.symbol: shift + draw}) for draw in draws)
                yield Outcome(probability, [self._landing(probe, move.outcomes, point) for point in points])
            else:
                yield Outcome(probability, [self._landing(probe, move.outcomes, here)])

    def _counted(self, probe: Probe, move: Transition, probability: Real) -> Iterator[Outcome]:
        """A move with a random count, value by value. If those tried leave out too much, it is undefined."""
        (draw, *others), coordinates, left = move.draws, self._coordinates(probe), MP.one
        first, mass = Point(coordinates).value(draw.lower), draw.mass(draw.symbol)
        for k in range(0 if others or first is None else _MOST_COUNTS):
            point = Point({**coordinates, draw.symbol: MP.mpf(first) + k})
            if (share := point.value(mass)) is None:
                break
            if share:
                yield Outcome(probability * share, [self._landing(probe, move.outcomes, point)])
            if (left := left - share) < 1e-30:
                return
        yield Outcome(None, [])

    def _coordinates(self, probe: Probe) -> dict[sp.Symbol, Real | int]:
        values = (*map(constant, probe.phase), *probe.reals, probe.level)
        return {self.kernel.level: 0} | dict(zip(self.kernel.space.symbols, values, strict=False))

    def _landing(self, probe: Probe, outcomes: tuple[sp.Expr, ...], point: Point) -> Probe | None:
        values = [point.value(formula) for formula in outcomes]
        if any(value is None for value in values):
            return None
        jump, *rest = map(MP.mpf, values)
        reals, digits = rest[: len(probe.reals)], rest[len(probe.reals) :]
        for phase in self.kernel.phases:
            if all(MP.almosteq(constant(a), b, 1e-30) for a, b in zip(phase, digits, strict=True)):
                return Probe(phase, tuple(reals), probe.level + int(MP.nint(jump)))
        return None
