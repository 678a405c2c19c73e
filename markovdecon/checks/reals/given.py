"""A user's V on a process with real coordinates: Foster's drift, or a geometric one.

Far out, each unbounded coordinate is a share of the greatest distance n. The directions are cut into cones,
and on each, one bound c·nᵏ holds for all large n at once. The bounded coordinates are cut along with them.
A formula is split into its cases, in each of which sympy cancels V's terms. The mean of a polynomial in the
noise is exact; any other is bounded on pieces of the noise.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache, lru_cache, partial, reduce
from itertools import islice, product
from typing import NamedTuple

import sympy as sp
from flint import arb

from markovdecon.checks.reals.cases import spelled_out, split
from markovdecon.checks.reals.drift import RegionCertificate, try_directly
from markovdecon.checks.reals.noise_bounds import outer_moment, pieces
from markovdecon.errors import AnalysisError
from markovdecon.intervals.balls import Evaluator, constant_ball, float_above
from markovdecon.intervals.ranges import EVERYTHING, LEVEL, Range, Ranges, between, negated
from markovdecon.markov.description.draws import NoMomentError, exact_mean
from markovdecon.markov.description.noise import Noise
from markovdecon.markov.description.process import Transition
from markovdecon.markov.drift import rounded
from markovdecon.markov.form import DescribedForm
from markovdecon.markov.line import NoiseDraw
from markovdecon.symbolic.conditions import with_conditions
from markovdecon.symbolic.functions import accepted_signs, is_defined

# Each case is bounded on each piece of the noise, for each part of the states. Together they take seconds.
_MOST_CASES, _NOISE_PIECES, _MOST_PARTS = 256, 32, 400
# The radii of C that are tried. The last is tried first, since what fails there fails for all.
_RADII = (2, 4, 8, 16, 64, 256, 2**12, 2**20, 2**40)
# The factors λ that are tried for a geometric drift, from the best on.
_FACTORS = (0.25, 0.5, 0.7, 0.8, 0.9, 0.95, 0.98, 0.99, 0.999)
# The parts of C over which b is taken. It need only be finite, but a smaller one gives a better rate.
_PARTS_OF_C = 16
# Any number will do as a floor for V.
_ANY_FLOOR = -(arb(2) ** 1000)
_NOTHING = between(0, 0)
Interval = tuple[float, float]
_ANY_DRAW = (-math.inf, math.inf)


class _Axis(NamedTuple):
    """A coordinate. If it is unbounded, it is ``origin`` + share·n, and else the share itself."""

    symbol: sp.Symbol
    shares: Interval
    origin: sp.Expr | None


class _Part(NamedTuple):
    """An interval of shares on each axis, for n = ``radius`` and, if it is far, for all greater n."""

    shares: tuple[Interval, ...]
    radius: int
    is_far: bool

    def halves(self) -> list["_Part"]:
        k = max(range(len(self.shares)), key=lambda k: self.shares[k][1] - self.shares[k][0])
        low, high = self.shares[k]
        sides = (low, (low + high) / 2), ((low + high) / 2, high)
        return [self._replace(shares=(*self.shares[:k], side, *self.shares[k + 1 :])) for side in sides]

    def centre(self) -> "_Part":
        return self._replace(shares=tuple(((low + high) / 2,) * 2 for low, high in self.shares))


class _Condition(NamedTuple):
    """That a quantity has one of some ``signs``. At a kink, either case gives the value where it is 0."""

    quantity: sp.Expr
    signs: frozenset[int]
    is_kink: bool

    def may_hold(self, signs: set[int]) -> bool:
        return bool(self.signs & (signs - {0} if self.is_kink and signs != {0} else signs))


class _Case(NamedTuple):
    """Under its ``conditions``, a formula is a polynomial in the noise plus a ``rest``.

    ``mean`` is exact, if there is no rest and the conditions leave the noise free.
    """

    conditions: tuple[_Condition, ...]
    coefficients: dict[int, sp.Expr]
    rest: sp.Expr
    mean: sp.Expr | None


@lru_cache(maxsize=4096)
def _evaluator(formula: sp.Basic, symbols: tuple[sp.Symbol, ...], start: int) -> Evaluator:
    return Ranges(start).function(formula, symbols)


class _OnPart:
    """The ranges of formulas on one part of the states."""

    def __init__(self, axes: list[_Axis], part: _Part, noise: sp.Symbol) -> None:
        self._start, self._symbols = part.radius if part.is_far else 1, (*(x.symbol for x in axes), noise)
        self.arithmetic, self._known = Ranges(self._start), dict[tuple[sp.Basic, Interval], Range]()
        self.distance = LEVEL if part.is_far else between(part.radius, part.radius)
        self.values = [self._placed(axis, between(*x)) for axis, x in zip(axes, part.shares, strict=True)]

    def _placed(self, axis: _Axis, share: Range) -> Range:
        if axis.origin is None:
            return share
        origin = self.arithmetic.constant(constant_ball(axis.origin))
        return self.arithmetic.add(origin, self.arithmetic.multiply(share, self.distance))

    def __call__(self, formula: sp.Basic, draws: Interval = _ANY_DRAW) -> Range:
        key = formula, draws if self._symbols[-1] in _symbols_of(formula) else _ANY_DRAW
        if key not in self._known:
            self._known[key] = self.at(formula, between(*draws))
        return self._known[key]

    def at(self, formula: sp.Basic, noise: Range) -> Range:
        return _evaluator(formula, self._symbols, self._start)((*self.values, noise))

    def may_hold(self, case: _Case, draws: Interval = _ANY_DRAW) -> bool:
        return all(x.may_hold(self.arithmetic.signs(self(x.quantity, draws))) for x in case.conditions)


@lru_cache(maxsize=4096)
def _symbols_of(formula: sp.Basic) -> frozenset[sp.Symbol]:
    return frozenset(formula.free_symbols)


def _cases_of(formula: sp.Expr) -> Iterator[tuple[tuple[_Condition, ...], sp.Expr]]:
    def read(relations: tuple[sp.Basic, ...], is_kink: bool) -> Iterator[_Condition]:
        return (_Condition(sp.expand(x.lhs - x.rhs), accepted_signs(x.func), is_kink) for x in relations)

    for steps, (continuous,) in split((), (spelled_out(formula),)):
        for kinks, (value,) in split((), (with_conditions(continuous),)):
            yield (*read(steps, False), *read(kinks, True)), value


class _StepMeans:
    """Bounds on the mean of ``change(V before, V after)`` over one step."""

    def __init__(
        self, kernel: DescribedForm, function: sp.Expr, change: Callable[[sp.Expr, sp.Expr], sp.Expr]
    ) -> None:
        description, space = kernel.description.substituted(), kernel.space
        self._noise = description.noise or Noise.uniform(sp.Symbol("_noise", real=True))
        self.axes, self._functions = (
            _axes(kernel),
            [space.in_phase(function, phase) for phase in kernel.phases],
        )

        self.most = cache(self._most)

        def cases(move: Transition) -> list[_Case]:
            x, level = self._noise.symbol, [kernel.level + move.jump] * kernel.has_level
            values = (sp.S(v).subs(x, x + move.shift) for v in (*move.next_phase, *move.next_reals, *level))
            after = function.xreplace(dict(zip(space.symbols, values, strict=True)))
            return self._cases(space.in_phase(change(function, after), move.phase))

        self._moves = [
            [
                (space.in_phase(move.probability, phase), cases(move))
                for move in description.moves
                if move.phase == phase
            ]
            for phase in kernel.phases
        ]

    def _cases(self, formula: sp.Expr) -> list[_Case]:
        found, x = list(islice(_cases_of(formula), _MOST_CASES + 1)), self._noise.symbol
        if len(found) > _MOST_CASES:
            raise AnalysisError(f"V after a move has over {_MOST_CASES} cases")
        cases = []
        for conditions, value in found:
            coefficients, rest, mean = {0: sp.S.Zero}, sp.S.Zero, None
            for term in sp.Add.make_args(expanded := sp.expand(value)):
                coefficient, power = term.as_coeff_exponent(x)
                if coefficient.has(x) or not (power.is_Integer and power >= 0):
                    rest += term
                else:
                    coefficients[int(power)] = coefficients.get(int(power), 0) + coefficient
            with suppress(NoMomentError):
                is_free = rest == 0 and not any(c.quantity.has(x) for c in conditions)
                mean = exact_mean(expanded, [NoiseDraw(x, (self._noise.density,))]) if is_free else None
            cases.append(_Case(conditions, coefficients, rest, mean))
        return cases

    def least_value(self, part: _Part) -> arb:
        """A number below V, which is infinite unless V is shown to be defined."""
        on = _OnPart(self.axes, part, self._noise.symbol)
        if not all(is_defined(x, lambda condition: on(condition) is True) for x in self._functions):
            return arb.neg_inf()
        return min(on.arithmetic.infimum(on(function)) for function in self._functions)

    def _most(self, part: _Part) -> arb:
        on = _OnPart(self.axes, part, self._noise.symbol)
        arithmetic, totals = on.arithmetic, []
        for moves in self._moves:
            chances = (arithmetic.maximum(on(chance), _NOTHING) for chance, _ in moves)
            shares = (
                arithmetic.multiply(chance, self._mean(on, cases))
                for chance, (_, cases) in zip(chances, moves, strict=True)
                if not chance.high[0].is_zero()
            )
            totals.append(arithmetic.supremum(reduce(arithmetic.add, shares, _NOTHING)))
        return max(totals)

    def _mean(self, on: _OnPart, cases: list[_Case]) -> Range:
        """Only the upper end counts."""
        arithmetic, cases = on.arithmetic, list(filter(on.may_hold, cases))
        if cases and all(case.mean is not None for case in cases):
            return reduce(arithmetic.hull, (on(case.mean) for case in cases))
        ends, masses = pieces(self._noise, _NOISE_PIECES)
        total, unassigned = _NOTHING, 1 - sum(map(arb, masses))
        for *piece, least in zip(*ends, masses, strict=True):
            draws, mass = (piece[0], piece[1]), between(least, least + unassigned)
            if not (possible := [case for case in cases if on.may_hold(case, draws)]):
                return EVERYTHING
            values, others = zip(*(self._on_piece(on, case, draws, mass) for case in possible), strict=True)
            total = reduce(arithmetic.add, others, total)
            total = arithmetic.add(total, arithmetic.multiply(mass, reduce(arithmetic.hull, values)))
        return total

    def _on_piece(self, on: _OnPart, case: _Case, draws: Interval, mass: Range) -> tuple[Range, Range]:
        """The range of the terms that are bounded on a piece of the noise, and the others' share."""
        add, multiply, x = on.arithmetic.add, on.arithmetic.multiply, self._noise.symbol
        if math.isfinite(draws[1] - draws[0]):
            terms = (multiply(on(c), on(x**power, draws)) for power, c in case.coefficients.items())
            return reduce(add, terms, on(case.rest, draws)), _NOTHING

        def moment(power: int) -> Range:
            size = outer_moment(self._noise, *draws, power)
            return between(-size, size)

        value, rest = on(case.coefficients[0]), on(case.rest, draws)
        others = reduce(
            add, (multiply(on(c), moment(k)) for k, c in case.coefficients.items() if k), _NOTHING
        )
        if rest.high[0].is_finite():
            return add(value, rest), others
        size, power = self._growth(case.rest)
        by_state = multiply(mass, on.arithmetic.power(on.distance, sp.Rational(power), between(power, power)))
        return value, add(others, multiply(between(0, size), add(by_state, moment(math.ceil(power)))))

    def _growth(self, formula: sp.Expr) -> tuple[arb, float]:
        """c and k for which the formula is at most c·mᵏ, where m is the greater of n and the noise's size."""
        on = _OnPart(self.axes, _Part(tuple(axis.shares for axis in self.axes), 1, True), self._noise.symbol)
        size, power = on.at(formula, on.arithmetic.hull(LEVEL, negated(LEVEL))).high
        return max(size, arb(0)), max(power, 0.0)

    def cones(self, radius: int) -> Iterator[_Part]:
        """Each face of the cube of shares, cut where a share is 0, since V often has a kink there."""
        sides = [_by_sign(axis) for axis in self.axes]
        for k, axis in enumerate(self.axes):
            for face in {end for end in axis.shares if end and axis.origin is not None}:
                for shares in product(*sides[:k], [(face, face)], *sides[k + 1 :]):
                    yield _Part(shares, radius, True)

    def far_cover(self, holds: Callable[[_Part], bool]) -> tuple[int, list[_Part]] | None:
        """The least radius tried beyond which something holds, with the cones that show it."""
        if (farthest := _cover(list(self.cones(_RADII[-1])), holds, _MOST_PARTS)) is None:
            return None
        for radius in _RADII[:-1]:
            # A smaller C is worth a little more cutting, but not much.
            cones = [cone._replace(radius=radius) for cone in farthest]
            if (found := _cover(cones, holds, 3 * len(cones))) is not None:
                return radius, found
        return _RADII[-1], farthest

    def most_within(self, radius: int, floor: arb) -> arb | None:
        """A number above the mean on all the states within a radius, if V is above the floor there."""
        parts = [_Part(tuple(axis.shares for axis in self.axes), radius, False)]
        while self.axes and len(parts) < _PARTS_OF_C:
            parts = [half for part in parts for half in part.halves()]
        cover = _cover(
            parts, lambda part: self.least_value(part) >= floor and self.most(part).is_finite(), _MOST_PARTS
        )
        return max(map(self.most, cover)) if cover else None


def _cover(parts: list[_Part], holds: Callable[[_Part], bool], most: int) -> list[_Part] | None:
    """The parts, halved until something holds on each. At most so many are examined."""
    found: list[_Part] = []
    for _ in range(most if parts else 0):
        if holds(part := parts.pop()):
            found.append(part)
        elif part == part.centre() or not holds(part.centre()):
            return None
        else:
            parts += part.halves()
        if not parts:
            break
    return None if parts else found


def _axes(kernel: DescribedForm) -> list[_Axis]:
    ranges = [(x.symbol, x.lower, x.upper) for x in kernel.space.real]
    if kernel.has_level:
        lower, upper = kernel.levels.lower, kernel.levels.upper
        ranges.append(
            (kernel.level, -sp.oo if lower is None else sp.S(lower), sp.oo if upper is None else sp.S(upper))
        )

    def axis(symbol: sp.Symbol, lower: sp.Expr, upper: sp.Expr) -> _Axis:
        if lower.is_finite and upper.is_finite:
            return _Axis(
                symbol, (-float_above(constant_ball(-lower)), float_above(constant_ball(upper))), None
            )
        origin = lower if lower.is_finite else upper if upper.is_finite else sp.S.Zero
        return _Axis(symbol, (0.0 if lower.is_finite else -1.0, 0.0 if upper.is_finite else 1.0), origin)

    return [axis(*ends) for ends in ranges]


def _by_sign(axis: _Axis) -> list[Interval]:
    low, high = axis.shares
    return [(low, 0.0), (0.0, high)] if low < 0 < high else [axis.shares]


def given_drift(
    kernel: DescribedForm, function: sp.Expr, epsilon: sp.Expr | None
) -> RegionCertificate | None:
    """ΔV ≤ -ε + b·1_C with a bounded C, for the given ε or for some ε ≤ 1."""
    unit = sp.S.One if epsilon is None else epsilon
    means = _StepMeans(kernel, function / unit, lambda before, after: after - before)
    goals = [arb(-1)] + [-(arb(2) ** -200)] * (epsilon is None)

    def beyond(goal: arb) -> tuple[int, list[_Part]] | None:
        return means.far_cover(
            lambda part: means.most(part) <= goal and means.least_value(part) >= _ANY_FLOOR
        )

    if (far := next(filter(None, map(beyond, goals)), None)) is None:
        return None
    radius, cones = far
    if (excess := means.most_within(radius, _ANY_FLOOR)) is None:
        return None
    fall = rounded(min([arb(1), *(-means.most(cone) for cone in cones)]), math.floor)
    b = rounded(max((excess + constant_ball(fall)).upper(), arb(0)), math.ceil)
    ends = {
        x.symbol: [x.origin + int(share) * radius for share in x.shares]
        for x in means.axes
        if x.origin is not None
    }
    region = sp.And(
        *(x >= low for x, (low, _) in ends.items()), *(x <= high for x, (_, high) in ends.items())
    )
    levels = (
        kernel.levels.clipped(*map(int, ends[kernel.level]))
        if kernel.level in ends
        else kernel.levels.between([])
    )
    certificate = RegionCertificate(function, fall * unit, b * unit, levels.levels(), region)
    try_directly(kernel, certificate.scaled_to(1), radius)
    return certificate


def geometric_drift(kernel: DescribedForm, function: sp.Expr) -> tuple[float, float] | None:
    """λ < 1 and b for which PV ≤ λV + b, if V ≥ 0."""
    ratios = _StepMeans(kernel, function, lambda before, after: after / before)

    def shrinks(factor: float, part: _Part) -> bool:
        return ratios.least_value(part) > 0 and ratios.most(part) <= factor

    covers = ((factor, ratios.far_cover(partial(shrinks, factor))) for factor in _FACTORS)
    factor, far = next(((factor, far) for factor, far in covers if far), (1.0, None))
    if far is None:
        return None
    means = _StepMeans(kernel, function, lambda before, after: after - sp.Rational(factor) * before)
    excess = means.most_within(far[0], arb(0))
    return None if excess is None else (factor, max(float_above(excess), 0.0))
