"""The exact checks of a given function: Foster's criterion, recurrence, and escape. Nothing here searches."""

import math
from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from itertools import chain, combinations, product
from typing import NamedTuple, TypeVar

import sympy as sp

from markovdecon.checks.networks.kernel import Network
from markovdecon.checks.networks.polyhedra import Linear, Polyhedron, Vector, axis, dot
from markovdecon.checks.networks.polynomials import (
    Polynomial,
    Ratio,
    fraction,
    is_inexact,
    is_never_negative,
    rational,
)
from markovdecon.symbolic.exact import Number

# The values that a bound or a distance is given. Beyond 16 each is within a quarter of the one before.
_SIZES = [*range(16), *(n << k for k in range(2, 400) for n in (4, 5, 6, 7))]
_RATES = [Fraction(1, 2**k) for k in range(200)]
Option = TypeVar("Option")


@dataclass(frozen=True)
class NetworkCertificate:
    """ΔV ≤ -ε + b·1_C on the whole state space, and V is bounded below.

    C is all the states whose unbounded coordinates lie in their ``ranges``. ΔV is one rational function on
    each of the ``cells``. A face (c, a₁, a₂, …) of a cell means c + a·x ≥ 0, where x are the ``variables``.
    """

    function: sp.Expr
    epsilon: sp.Expr
    b: sp.Expr
    ranges: dict[sp.Symbol, range]
    variables: tuple[sp.Expr, ...] = field(repr=False)
    cells: tuple[Polyhedron, ...] = field(repr=False)

    @property
    def region(self) -> sp.Basic:
        """C, as a condition."""
        return sp.And(*(sp.And(x >= span.start, x < span.stop) for x, span in self.ranges.items()))

    def scaled_to(self, epsilon: Number = 1) -> "NetworkCertificate":
        """The same inequality for a multiple of V, with another ε."""
        factor = epsilon / self.epsilon
        return replace(self, function=self.function * factor, epsilon=sp.S(epsilon), b=self.b * factor)


class OutwardDrift(NamedTuple):
    """Where all the ``headings`` are at least ``start``, each function rises by ``gain`` ≥ 0 on average.

    A heading is linear, and differs from its function by a bounded amount. The functions' changes have a
    bounded mean square there. ``start`` is None if that holds everywhere. ``state`` is one far out.
    """

    functions: tuple[sp.Expr, ...]
    headings: list[Linear]
    start: int | None
    gain: Fraction
    state: Vector


class HalfLine(NamedTuple):
    """Its first two states, and one so ``far`` out that a function has its final sign there."""

    first: Vector
    second: Vector
    far: Vector


def _first(options: Sequence[Option], works: Callable[[Option], bool]) -> Option | None:
    """An option that works, and is the first if all later ones work too."""
    if works(options[0]):
        return options[0]
    if not works(options[-1]):
        return None
    # Bisection only ever ends on an option that was seen to work, or on the last.
    return options[bisect_left(options, True, 1, len(options) - 1, key=works)]


def _shifted(cell: Polyhedron, ray: Vector, distance: int) -> list[Vector]:
    return [tuple(a + distance * g[0] * r for a, r in zip(g, ray, strict=True)) for g in cell.generators]


def _holds_far_out(polynomial: Polynomial, cell: Polyhedron) -> bool:
    return all(is_never_negative(polynomial, _shifted(cell, ray, _SIZES[-1])) for ray in cell.rays)


def _exceptions(polynomial: Polynomial, cell: Polyhedron) -> list[tuple[int, int]] | None:
    """The ends of a box that holds all the points of the cell where it is negative; none if there are none.

    A point lies in the cell shifted along some ray, unless it is less far than that shift along every ray.
    """
    if is_never_negative(polynomial, cell.generators):
        return []
    reach = []
    for ray in cell.rays:
        distance = _first(_SIZES, lambda n, ray=ray: is_never_negative(polynomial, _shifted(cell, ray, n)))  # type: ignore[misc]
        if distance is None:
            return None
        reach.append([distance * a for a in ray])

    def end(k: int, side: int) -> int:
        most, beyond = (
            max(Fraction(side * g[k], g[0]) for g in cell.vertices),
            sum(max(side * r[k], 0) for r in reach),
        )
        return side * (math.ceil(most + beyond) - 1 if beyond else math.floor(most))

    return [(end(k, -1), end(k, 1)) for k in range(len(cell.moduli))]


def _is_bounded_below(value: Ratio, cell: Polyhedron) -> bool:
    return is_never_negative(value.top + _SIZES[-1] * value.bottom, cell.generators)


def is_bounded_below(network: Network, function: sp.Expr) -> bool:
    return all(_is_bounded_below(value, cell) for cell, value in network.values(function))


def tends_to_infinity(network: Network, function: sp.Expr) -> bool:
    return all(is_bounded_below(network, function - abs(x) / _SIZES[400]) for x in network.unbounded.values())


def prove_drift(network: Network, function: sp.Expr, epsilon: sp.Expr | None) -> NetworkCertificate | None:
    """The inequality, for the given ε ≥ 0 or for some ε in (0, 1]. That V is bounded below is not checked."""
    changes = [(cell, change) for cell, (change,) in network.changes((function,))]

    def margins(rate: sp.Expr) -> Iterator[tuple[Polyhedron, Polynomial, Polynomial]]:
        """-ΔV - ε, as a numerator and a positive denominator."""
        fall = (scope := network.scope(network.orthants[0])).with_positive_bottom(scope.value(rate))
        return (
            (cell, -x.top * fall.bottom - fall.top * x.bottom, x.bottom * fall.bottom) for cell, x in changes
        )

    if epsilon is None:
        constants = (-linear[0] for _, x in changes if (linear := x.linear()) and not any(linear[1:]))
        rates = sorted({*_RATES, *(rate for rate in constants if 0 < rate < 1)}, reverse=True)
        rate = _first(
            rates, lambda rate: all(_holds_far_out(top, cell) for cell, top, _ in margins(sp.S(rate)))
        )
        if rate is None:
            return None
        epsilon = sp.S(rate)
    boxes = [_exceptions(top, cell) for cell, top, _ in margins(epsilon)]
    if None in boxes:
        return None
    found = list(filter(None, boxes)) or [[(x, x) for x in network.orthants[0].vertices[0]]]
    box = {k: range(min(x[k][0] for x in found), max(x[k][1] for x in found) + 1) for k in network.unbounded}
    walls = [wall for k, span in box.items() for wall in (axis(k, 1, span.start), axis(k, -1, span.stop - 1))]
    inside = [
        (part, top, bottom)
        for (cell, top, bottom), ends in zip(margins(epsilon), boxes, strict=True)
        if ends and (part := cell.where(*walls))
    ]
    b = _first(
        _SIZES, lambda b: all(is_never_negative(top + b * bottom, x.generators) for x, top, bottom in inside)
    )
    if b is None:
        return None
    ranges = {network.unbounded[k]: span for k, span in box.items()}
    variables = tuple(network.formula(axis(k + 1)) for k in range(network.size))
    return NetworkCertificate(
        function, epsilon, sp.S(b), ranges, variables, tuple(cell for cell, _ in changes)
    )


def _half_lines(cell: Polyhedron) -> Iterator[tuple[Vector, Vector]]:
    """Some whole points of the cell, each with a step that stays in it for ever."""
    rays, stride = cell.rays, math.lcm(*cell.moduli[1:])
    pairs = (
        ((m, a), (n, b))
        for a, b in combinations(rays, 2)
        for m, n in ((1, 1), (1, 2), (2, 1), (1, 5), (5, 1))
    )
    sums = [*([(1, ray)] for ray in rays), *pairs, *([[(1, ray) for ray in rays]] if len(rays) > 2 else [])]
    steps = [
        tuple(stride * sum(n * ray[k] for n, ray in terms) for k in range(len(cell.moduli))) for terms in sums
    ]
    return product(chain(cell.corners(), filter(None, [cell.inner_point(100)])), steps)


def _state_far_along(
    cell: Polyhedron, value: Ratio, test: Callable[[Polynomial, Polynomial, int, int], bool]
) -> HalfLine | None:
    """A half-line on which the test holds of the numerator, the denominator and their degrees."""
    n, *others = value.top.context().gens()
    for point, step in _half_lines(cell):
        line = [n, *(x + n * a for x, a in zip(point[1:], step[1:], strict=True)), *others[len(point) - 1 :]]
        top, bottom = value.top.compose(*line), value.bottom.compose(*line)
        if test(top, bottom, top.degrees()[0], bottom.degrees()[0]):
            signs = [top(10**k, *[0] * len(others)) > 0 for k in range(100)]
            far = 10 ** max(3, len(signs) - signs[::-1].index(not signs[-1]) if len(set(signs)) > 1 else 0)
            return HalfLine(
                *(tuple(x + m * a for x, a in zip(point, step, strict=True)) for m in (0, 1, far))
            )
    return None


def _ends_positive(polynomial: Polynomial) -> bool:
    """Whether a polynomial in variable 0 is positive in the end."""
    order = polynomial.degrees()[0]
    leading = [(any(powers[1:]), c) for powers, c in polynomial.terms() if powers[0] == order]
    return sum(-abs(c) if is_error else c for is_error, c in leading) > 0


def sinking_line(network: Network, function: sp.Expr) -> HalfLine | None:
    """One along which V tends to -∞."""
    lines = (
        _state_far_along(cell, value, lambda top, _, above, below: above > below and _ends_positive(-top))
        for cell, value in network.values(function)
    )
    return next(filter(None, lines), None)


def failing_line(network: Network, function: sp.Expr, epsilon: sp.Expr | None) -> HalfLine | None:
    """One along which ΔV ends above -ε; without an ε, above every -ε."""

    def fails(top: Polynomial, bottom: Polynomial, above: int, below: int) -> bool:
        vanishes = top.is_zero() or (above < below and not is_inexact(bottom))
        return _ends_positive(top) or (epsilon is None and vanishes)

    for cell, (change,) in network.changes((function,)):
        excess = (scope := network.scope(cell)).with_positive_bottom(
            change + scope.value(epsilon or sp.S.Zero)
        )
        if line := _state_far_along(cell, excess, fails):
            return line
    return None


def _heading(network: Network, function: sp.Expr) -> Linear | None:
    """The linear function of the unbounded variables from which this one differs by a bounded amount."""
    (_, first), *_ = values = network.values(function)
    terms = {powers.index(1): fraction(c) for powers, c in first.top.terms() if sum(powers) == 1}
    heading = [terms.get(k, Fraction(0)) * (k in network.unbounded) for k in range(network.size + 1)]
    linear = Ratio.of(
        sum(rational(a) * x for a, x in zip(heading, network.algebra.ring.gens(), strict=False))
    )
    gaps = ((cell, Ratio(value.top - linear.top * value.bottom, value.bottom)) for cell, value in values)
    return (
        heading
        if all(_is_bounded_below(gap, cell) and _is_bounded_below(-gap, cell) for cell, gap in gaps)
        else None
    )


def prove_escape(network: Network, functions: tuple[sp.Expr, ...]) -> OutwardDrift | None:
    """With a positive gain, a path from far enough out may stay in the region, by Kolmogorov's inequality.

    One function with no gain makes the mean time to leave it infinite, by optional stopping.
    """
    headings = [heading for function in functions if (heading := _heading(network, function))]
    if len(headings) < len(functions):
        return None

    def region(cell: Polyhedron, start: int | None) -> Polyhedron | None:
        return cell if start is None else cell.where(*((-start, *heading[1:]) for heading in headings))

    def rises(start: int | None, gain: Fraction) -> bool:
        return all(
            is_never_negative(x.top - rational(gain) * x.bottom, part.generators)
            for cell, changes in network.changes(functions)
            if (part := region(cell, start))
            for x in changes
        ) and all(
            _is_bounded_below(-x, part)
            for cell, squares in network.changes(functions, 2)
            if (part := region(cell, start))
            for x in squares
        )

    least = next((gain for gain in (_RATES[-1], Fraction(0)) if rises(_SIZES[-1], gain)), None)
    if least is None or (not least and len(functions) > 1):
        return None
    start = _first([None, *_SIZES], lambda start: rises(start, least))
    gain = least and _first(_RATES, lambda gain: rises(start, gain))
    for part in filter(None, (region(cell, (start or 0) + 1) for cell in network.orthants)):
        is_endless = all(sum(dot(heading, ray) for ray in part.rays) > 0 for heading in headings)
        if is_endless and (state := part.inner_point(100)):
            return OutwardDrift(functions, headings, start, gain or Fraction(0), state)
    return None
