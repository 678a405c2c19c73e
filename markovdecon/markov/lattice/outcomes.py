"""The outcomes of one move from one level, listed with their probabilities."""

import math
from collections import defaultdict
from collections.abc import Callable
from fractions import Fraction
from functools import lru_cache
from itertools import product
from typing import NamedTuple

import sympy as sp
from flint import arb, arb_poly
from sympy.logic.boolalg import Boolean

from markovdecon.errors import AnalysisError, InputError
from markovdecon.intervals.balls import ball_function, tight_ball
from markovdecon.intervals.precision import current_bits
from markovdecon.markov.description.counts import ByFormula, Zeta
from markovdecon.markov.description.draws import Count, NoMomentError, finite_moment, monomials
from markovdecon.markov.description.process import Transition
from markovdecon.markov.on_spans import exactly_at
from markovdecon.symbolic.functions import KINKS

# Listing so many takes some seconds.
_MOST_OUTCOMES = 2_000_000
# What Python computes exactly in whole numbers and Fractions.
_ARITHMETIC = (
    sp.Add,
    sp.Mul,
    *KINKS,
    sp.floor,
    sp.ceiling,
    sp.Mod,
    sp.Piecewise,
    sp.Tuple,
    sp.Rational,
    Boolean,
)


class Listing(NamedTuple):
    """The probabilities of some whole numbers, and whether no other number is possible."""

    masses: dict[int, arb]
    is_whole: bool

    def unlisted(self) -> arb:
        """A number that is at least the probability of all the others."""
        return arb(0) if self.is_whole else abs(1 - sum(self.masses.values(), arb(0))).upper()


@lru_cache(maxsize=512)
def whole_function(formula: sp.Expr, symbols: tuple[sp.Symbol, ...]) -> Callable[..., int]:
    """A formula as an exact function of whole numbers. The first is the level."""
    nodes = list(sp.preorder_traversal(formula))
    if all(isinstance(x, _ARITHMETIC) or (x.is_Pow and x.exp.is_Integer and x.exp > 0) for x in nodes):
        names = {x: sp.Dummy() for x in nodes if x.is_Rational and not x.is_Integer}
        fractions = [Fraction(x.p, x.q) for x in names]
        general = sp.lambdify((*symbols, *names.values()), formula.xreplace(names), "math", dummify=True)

        def value(*numbers: int) -> object:
            return general(*numbers, *fractions)
    else:

        def value(*numbers: int) -> object:
            return exactly_at(
                formula.subs(zip(symbols[1:], numbers[1:], strict=True)), symbols[0], numbers[0]
            )

    def whole(*numbers: int) -> int:
        found = value(*numbers)
        if isinstance(found, int | Fraction | sp.Integer) and found == int(found):
            return int(found)
        if found is None:
            raise AnalysisError(f"{formula} is too large to compute at {symbols[0]} = {numbers[0]}")
        raise InputError(f"{formula} must be a whole number, but is {found} at {symbols[0]} = {numbers[0]}")

    return whole


def inputs_at(count: Count, symbol: sp.Symbol, level: int) -> list[arb]:
    """Balls around a count's parameters on one level, checked."""
    for formula in count.parameters[: count.whole]:
        whole_function(formula, (symbol,))(level)
    for formula in (formula for formula in count.signed if not formula.has(count.symbol)):
        if tight_ball(formula, symbol, level) < 0:
            raise InputError(
                f"at {symbol} = {level}, {count.symbol.name} has no law: {formula} must not be negative"
            )
    return [tight_ball(formula, symbol, level) for formula in count.inputs(symbol)]


def values_of(count: Count, symbol: sp.Symbol, level: int, most: int) -> Listing:
    """A count's values that are not negligible. Of a heavy tail, only the first ``most`` are taken."""
    return _values_of(count, symbol, level * sp.Tuple(*count.parameters).has(symbol), most, current_bits())


@lru_cache(maxsize=256)
def _values_of(count: Count, symbol: sp.Symbol, level: int, most: int, bits: int) -> Listing:
    given, first = inputs_at(count, symbol, level), int(count.lower)
    last = math.inf if count.upper == sp.oo else whole_function(count.upper, (symbol,))(level)
    # A light tail soon ends the list by itself.
    most *= 1 if isinstance(count, Zeta | ByFormula) else 8
    faint, masses, left, is_whole = arb(2) ** (40 - bits), {}, arb(1), True
    for value in range(first, int(min(last + 1, first + most))):
        mass = count.mass_ball(value, given)
        if not mass.is_finite() or mass < 0:
            raise InputError(
                f"at {symbol} = {level}, {count.symbol.name} = {value} has the probability {mass}"
            )
        left -= mass
        if mass > faint:
            masses[value] = mass
        is_whole &= value in masses or mass.is_zero()
        if left < -1e-12 or (value == last and left > 1e-12):
            raise InputError(
                f"at {symbol} = {level}, the probabilities of {count.symbol.name} do not add up to 1"
            )
        if is_whole and (value == last or (left.is_zero() and not isinstance(count, ByFormula))):
            return Listing(masses, True)
        if left < faint:
            break
    return Listing(masses, False)


def jumps_of(move: Transition, symbol: sp.Symbol, level: int, most: int) -> Listing:
    """The law of a move's jump from one level."""
    formulas = sp.Tuple(move.jump, *(x for draw in move.draws for x in draw.parameters))
    return _jumps_of(move, symbol, level * formulas.has(symbol), most, current_bits())


@lru_cache(maxsize=64)
def _jumps_of(move: Transition, symbol: sp.Symbol, level: int, most: int, bits: int) -> Listing:
    listings = [values_of(draw, symbol, level, most) for draw in move.draws]
    if len(listings) > 1 and (slopes := _unit_slopes(move)) and all(listing.masses for listing in listings):
        return _sum_of(
            listings, slopes, whole_function(move.jump, (symbol, *_symbols(move)))(level, *[0] * len(slopes))
        )
    if math.prod(len(listing.masses) for listing in listings) > _MOST_OUTCOMES:
        raise AnalysisError(f"the jump {move.jump} has over {_MOST_OUTCOMES:,} likely outcomes")
    jump = whole_function(move.jump, (symbol, *_symbols(move)))
    masses: dict[int, arb] = defaultdict(arb)
    for values, chances in zip(
        product(*(listing.masses for listing in listings)),
        product(*(listing.masses.values() for listing in listings)),
        strict=True,
    ):
        masses[jump(level, *values)] += math.prod(chances)
    return Listing(dict(masses), all(listing.is_whole for listing in listings))


def _symbols(move: Transition) -> list[sp.Symbol]:
    return [draw.symbol for draw in move.draws]


@lru_cache(maxsize=64)
def _unit_slopes(move: Transition) -> list[int] | None:
    """The sign of each count in the jump, if each is simply added or taken away."""
    slopes = [move.jump.coeff(symbol) for symbol in _symbols(move)]
    rest = move.jump - sum(slope * symbol for slope, symbol in zip(slopes, _symbols(move), strict=True))
    return list(map(int, slopes)) if set(slopes) <= {1, -1} and not rest.has(*_symbols(move)) else None


def _sum_of(listings: list[Listing], slopes: list[int], least: int) -> Listing:
    """The law of a signed sum, as a product of polynomials."""
    law = arb_poly([1])
    for listing, slope in zip(listings, slopes, strict=True):
        values = [slope * value for value in listing.masses]
        law *= arb_poly([listing.masses.get(slope * k, 0) for k in range(min(values), max(values) + 1)])
        least += min(values)
    is_whole = all(listing.is_whole for listing in listings)
    return Listing({least + k: mass for k, mass in enumerate(law.coeffs()) if not mass.is_zero()}, is_whole)


@lru_cache(maxsize=256)
def _bounding_terms(bound: sp.Expr, draws: tuple[Count, ...]) -> list[tuple[sp.Expr, sp.Expr, list[sp.Expr]]]:
    """For each term of a majorant: its coefficient, its mean without that, and its factor in each draw."""
    if (terms := monomials(bound, draws)) is None:
        raise NoMomentError(f"the mean of {bound} has no closed form")
    return [
        (
            coefficient,
            sp.Mul(*(finite_moment(draw, *factor) for draw, factor in zip(draws, factors, strict=True))),
            [
                draw.symbol**order * base**draw.symbol
                for draw, (order, base) in zip(draws, factors, strict=True)
            ],
        )
        for coefficient, factors in terms
    ]


def unlisted_mean(
    move: Transition, bound: Callable[[], sp.Expr], symbol: sp.Symbol, level: int, most: int
) -> arb:
    """A number above the mean of a majorant, over the outcomes of a move that are not listed."""
    listings = [values_of(draw, symbol, level, most) for draw in move.draws]
    if all(listing.is_whole for listing in listings):
        return arb(0)
    try:
        terms = _bounding_terms(bound(), move.draws)
    except NoMomentError:
        return arb.pos_inf()
    total, here = arb(0), arb(level)
    for coefficient, mean, factors in terms:
        listed = arb(1)
        for draw, listing, factor in zip(move.draws, listings, factors, strict=True):
            value = ball_function(factor, (symbol, draw.symbol))
            listed *= sum((mass * value((here, arb(k))) for k, mass in listing.masses.items()), arb(0))
        size, whole = (ball_function(formula, (symbol,))((here,)) for formula in (coefficient, mean))
        total += size * (whole - listed)
    return abs(total).upper() if total.is_finite() else arb.pos_inf()
