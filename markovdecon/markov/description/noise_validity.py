"""Proofs that a noise is a probability law, and that its tail belongs to its density.

A tail T is P(noise > x) if it is continuous, tends to 1 and to 0 at the two ends, and has the slope -density
on each interval between its kinks. That also shows that the density has the mass 1.
"""

from itertools import pairwise

import sympy as sp
from sympy.core.relational import Relational

from markovdecon.intervals.balls import constant_ball
from markovdecon.intervals.inequalities import is_never_negative
from markovdecon.intervals.ranges import EVERYTHING, Range, Ranges, between
from markovdecon.markov.description.noise import Noise
from markovdecon.symbolic.exponentials import factored
from markovdecon.symbolic.functions import by_assumptions, is_smooth
from markovdecon.symbolic.identities import is_zero
from markovdecon.symbolic.inexact import Inexact
from markovdecon.symbolic.regions import Region, partition
from markovdecon.symbolic.time_limits import remembered
from markovdecon.symbolic.unknowns import with_symbols


def support_hull(noise: Noise) -> Range:
    """An interval outside which the density is 0."""
    regions = [region for region in partition((noise.density,), noise.symbol) if region.values[0] != 0]
    arithmetic, whole = Ranges(), None
    for region in regions:
        if region.lower.free_symbols | region.upper.free_symbols:
            return EVERYTHING
        low, high = (arithmetic.function(end, ())(()) for end in (region.lower, region.upper))
        part = Range(low.low, high.high)
        whole = part if whole is None else arithmetic.hull(whole, part)
    return whole or EVERYTHING


@remembered(64)
def unproved_noise(noise: Noise) -> str | None:
    """What was not proved of the noise, or None."""
    x, tail = noise.symbol, noise.above(noise.symbol)
    if tail.has(Inexact):
        # Nothing is called proved for such a noise anyway.
        return None
    regions = partition((with_symbols(noise.density), with_symbols(tail)), x)
    if not all(_is_never_negative(region, x) for region in regions):
        return "the noise's density is never negative"
    return None if _is_tail(regions, x) else "the noise's density has the mass 1, and the given tail"


def _is_never_negative(region: Region, x: sp.Symbol) -> bool:
    density, ends = region.values[0], (region.lower, region.upper)
    if density.is_nonnegative:
        return True
    if all(end.is_number and end.is_finite for end in ends):
        return is_never_negative(density, ((x, *ends),), {}, Ranges())
    known = between(*map(constant_ball, ends)) if all(end.is_number for end in ends) else EVERYTHING
    return is_never_negative(density, (), {x: known}, Ranges())


def _is_tail(regions: tuple[Region, ...], x: sp.Symbol) -> bool:
    following, ordered = {region.lower: region for region in regions}, list[Region]()
    while region := following.pop(ordered[-1].upper if ordered else -sp.oo, None):
        ordered.append(region)
    if len(ordered) != len(regions) or any(region.guards or not region.is_exact for region in regions):
        return False
    first, last = ordered[0].values[1], ordered[-1].values[1]
    steps = (_limit(a.values[1] - b.values[1], x, a.upper) for a, b in pairwise(ordered))
    return (
        all(
            _is_smooth(region, x) and is_zero(region.values[1].diff(x) + region.values[0])
            for region in ordered
        )
        and all(map(is_zero, steps))
        and is_zero(_limit(first, x, -sp.oo) - 1)
        and is_zero(_limit(last, x, sp.oo))
    )


def _limit(formula: sp.Expr, x: sp.Symbol, point: sp.Expr) -> sp.Expr:
    plain = formula.subs(x, point)
    return sp.limit(formula, x, point) if plain.has(sp.nan, sp.zoo, sp.oo, -sp.oo, sp.AccumBounds) else plain


def _is_smooth(region: Region, x: sp.Symbol) -> bool:
    """Whether the tail has no step inside the region, which its slope would not show, as in atan(1/x)."""
    share = sp.Dummy(positive=True)
    if region.lower == -sp.oo:
        inside = x if region.upper == sp.oo else region.upper - share
    else:
        inside = region.lower + (
            share if region.upper == sp.oo else (region.upper - region.lower) / (1 + share)
        )

    def holds(condition: sp.Basic) -> bool:
        if not isinstance(condition, Relational):
            return False
        # A condition on the parameters alone is one of those under which there is a noise at all.
        if not condition.has(x):
            return bool(condition.free_symbols) or condition.doit() is sp.true
        margin = factored((condition.lhs - condition.rhs).subs(x, inside))
        return by_assumptions(condition) or by_assumptions(condition.func(margin, 0, evaluate=False))

    return is_smooth(region.values[1], [x], holds)
