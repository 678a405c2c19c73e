"""Rational functions of whole variables, and the signs of polynomials on a polyhedron.

A point of a polyhedron is a sum of its vertices and rays with weights ≥ 0. A polynomial whose coefficients
in those weights are all ≥ 0 is never negative there (these are its Bernstein coefficients).

Variable 0 serves to make a polynomial homogeneous. The last ``CONSTANTS`` variables lie in [-1, 1], and stand
for the errors of constants that are only known to lie in intervals.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache
from itertools import combinations
from typing import TypeAlias

from flint import fmpq, fmpq_mat, fmpq_mpoly, fmpq_mpoly_ctx

from markovdecon.checks.networks.polyhedra import Linear, Vector

Polynomial: TypeAlias = fmpq_mpoly
# A continuous noise that is integrated out leaves one constant for each threshold.
CONSTANTS = 24
# A polynomial that needs more pieces than this nearly always has a zero, which no number of them settles.
_MOST_PIECES = 100


@lru_cache(maxsize=64)
def ring(size: int) -> fmpq_mpoly_ctx:
    return fmpq_mpoly_ctx.get(("x", size), "lex")


def rational(number: Fraction | int) -> fmpq:
    return fmpq(number.numerator, number.denominator)


def fraction(number: fmpq) -> Fraction:
    return Fraction(int(number.p), int(number.q))


@dataclass(frozen=True, slots=True)
class Ratio:
    """In lowest terms. A constant denominator is 1."""

    top: Polynomial
    bottom: Polynomial

    @classmethod
    def of(cls, top: Polynomial, bottom: Polynomial | None = None) -> "Ratio":
        if bottom is None or bottom.is_one():
            return cls(top, top.context().constant(1))
        common = top.gcd(bottom) * bottom.leading_coefficient()
        return cls(top / common, bottom / common)

    def __add__(self, other: "Ratio") -> "Ratio":
        if self.bottom == other.bottom:
            return Ratio.of(self.top + other.top, self.bottom)
        return Ratio.of(self.top * other.bottom + other.top * self.bottom, self.bottom * other.bottom)

    def __neg__(self) -> "Ratio":
        return Ratio(-self.top, self.bottom)

    def __sub__(self, other: "Ratio") -> "Ratio":
        return self + -other

    def __mul__(self, other: "Ratio") -> "Ratio":
        return Ratio.of(self.top * other.top, self.bottom * other.bottom)

    def linear(self) -> Linear | None:
        """The function, if it is linear with exact coefficients."""
        if not self.bottom.is_one() or self.top.total_degree() > 1 or is_inexact(self.top):
            return None
        found = [Fraction(0)] * (self.top.context().nvars() - CONSTANTS)
        for powers, coefficient in self.top.terms():
            found[powers.index(1) if any(powers) else 0] = fraction(coefficient)
        return found


def is_inexact(polynomial: Polynomial) -> bool:
    return max(polynomial.degrees()[-CONSTANTS:]) > 0


def degree(polynomial: Polynomial) -> int:
    if not is_inexact(polynomial):
        return max(int(polynomial.total_degree()), 0)
    return max(int(sum(powers[:-CONSTANTS])) for powers in polynomial.monoms())


def homogeneous(polynomial: Polynomial, order: int) -> Polynomial:
    terms = {(order - sum(e[1:-CONSTANTS]), *e[1:]): c for e, c in polynomial.terms()}
    return polynomial.context().from_dict(terms)


def least_coefficients(polynomial: Polynomial, generators: Sequence[Vector]) -> dict[Vector, fmpq]:
    """Lower bounds on the coefficients in the weights of the generators."""
    count, size = len(generators), polynomial.context().nvars() - CONSTANTS
    weights, zero = ring(count + CONSTANTS).gens(), ring(count + CONSTANTS).constant(0)
    point = [
        sum((g[k] * w for g, w in zip(generators, weights, strict=False) if k < len(g)), zero)
        for k in range(size)
    ]
    expanded = homogeneous(polynomial, degree(polynomial)).compose(
        *point, *weights[count:], ctx=zero.context()
    )
    found: dict[Vector, fmpq] = {}
    for powers, c in expanded.terms():
        found[powers[:count]] = found.get(powers[:count], 0) + (-abs(c) if any(powers[count:]) else c)
    return found


def is_never_negative(polynomial: Polynomial, generators: Sequence[Vector]) -> bool:
    """Whether that is proved on the polyhedron. A piece on which it is not is cut across one edge."""
    count, order = len(generators), degree(polynomial)
    weights, pending = ring(count).gens(), [least_coefficients(polynomial, generators)]
    for _ in range(_MOST_PIECES):
        terms = pending.pop()
        pure = [terms.get(tuple(order * (j == k) for j in range(count)), fmpq(0)) for k in range(count)]
        if min(pure) < 0:
            return False
        if min(terms.values(), default=0) < 0 and not (order == 2 and _is_semidefinite(terms, count)):
            a, b, ratio = _worst_edge(terms, pure, order)
            for k, weight in (b, weights[b] + weights[a] * ratio), (a, weights[a] + weights[b] / ratio):
                pending.append(
                    ring(count).from_dict(terms).compose(*weights[:k], weight, *weights[k + 1 :]).to_dict()
                )
        if not pending:
            return True
    return False


def _is_semidefinite(terms: dict[Vector, fmpq], count: int) -> bool:
    matrix = fmpq_mat(count, count)
    for powers, coefficient in terms.items():
        a, b = (k for k, power in enumerate(powers) for _ in range(power))
        matrix[a, b] -= coefficient
    return min((matrix + matrix.transpose()).charpoly().coeffs()) >= 0


def _logarithm(number: fmpq) -> float:
    return math.log(int(abs(number.p))) - math.log(int(number.q))


def _worst_edge(terms: dict[Vector, fmpq], pure: list[fmpq], order: int) -> tuple[int, int, fmpq]:
    """Two weights in the most negative term, and the ratio between them at which they matter alike."""
    sizes = [_logarithm(c) / order if c else 0.0 for c in pure]

    def badness(powers: Vector) -> float:
        return _logarithm(terms[powers]) - sum(int(n) * size for n, size in zip(powers, sizes, strict=True))

    worst = max((powers for powers in terms if terms[powers] < 0), key=badness)

    def dip(edge: tuple[int, int]) -> float:
        along = (e for e in terms if e[edge[0]] + e[edge[1]] == order)
        return sum(math.exp(min(badness(e), 700)) * (1 if terms[e] > 0 else -1) for e in along if terms[e])

    a, b = min(combinations((k for k, power in enumerate(worst) if power), 2), key=dip)
    # A short fraction hits a rational zero exactly.
    gap = min(abs(sizes[a] - sizes[b]), 700) if pure[a] and pure[b] else 0
    ratio = rational(Fraction(math.exp(gap)).limit_denominator(100))
    return a, b, ratio if sizes[a] > sizes[b] else 1 / ratio
