"""Whether a series converges, by comparison with a power or by Gauss's test.

sympy's own test is a heuristic, and its sums continue divergent series analytically.
"""

from contextlib import suppress

import sympy as sp

from markovdecon.errors import AnalysisError
from markovdecon.intervals.precision import working_precision
from markovdecon.markov.on_spans import ranges_on
from markovdecon.markov.spans import FAR, PROOF_BITS, Tail
from markovdecon.symbolic.slopes import constant_slope


def convergence(term: sp.Expr, index: sp.Symbol) -> sp.Basic | None:
    """A condition on the other symbols under which the sum over all large indices converges absolutely.

    It is false only if the sum is proved to diverge, and None if nothing is known.

    >>> k, s = sp.Symbol("k", integer=True), sp.Symbol("s", real=True)
    >>> convergence(k**s, k), convergence(1 / sp.sqrt(k), k), convergence(sp.S.Half ** sp.ceiling(k / 2), k)
    (s < -1, False, True)
    """
    in_gammas = term.rewrite(sp.factorial, sp.binomial, sp.rf, sp.ff, sp.beta, sp.gamma)
    for product in (in_gammas, sp.together(in_gammas)):
        if (found := _by_gauss(product, index)) is not None:
            return found
    parts = [_by_gauss(part, index) for part in sp.Add.make_args(sp.expand_mul(in_gammas))]
    # Divergent parts may cancel.
    if None not in parts and (found := sp.And(*parts)) != sp.false:
        return found
    return _by_comparison(term, index) if term.free_symbols == {index} else None


def _by_gauss(product: sp.Expr, index: sp.Symbol) -> sp.Basic | None:
    """For a product that behaves as k!^factorials · ratioᵏ · k^power, by Stirling's formula."""
    factorials, ratio, power, provisos = sp.S.Zero, sp.S.One, sp.S.Zero, []
    for base, exponent in (factor.as_base_exp() for factor in sp.Mul.make_args(product) if factor.has(index)):
        if not base.has(index) and (slope := constant_slope(exponent, index)) is not None:
            ratio *= abs(base) ** slope
        elif exponent.has(index):
            return None
        elif isinstance(base, sp.gamma):
            slope = constant_slope(base.args[0], index)
            if slope is None or not (slope.is_Rational and slope > 0 and exponent.is_Rational):
                return None
            factorials, ratio = factorials + slope * exponent, ratio * slope ** (slope * exponent)
            power += (base.args[0].subs(index, 0) - sp.S.Half) * exponent
        elif (polynomial := base.as_poly(index)) is not None:
            power += polynomial.degree() * exponent
            provisos.append(sp.Ne(polynomial.LC(), 0))
        else:
            return None
    if factorials != 0:
        found = factorials < 0
    else:
        found = sp.expand(power) < -1 if ratio == 1 else ratio < 1
        if found == sp.false and ratio != 1 and (ratio > 1) != sp.true:
            return None
    return None if found == sp.false and sp.And(*provisos) != sp.true else sp.And(found, *provisos)


def _by_comparison(term: sp.Expr, index: sp.Symbol) -> sp.Basic | None:
    tail = Tail(1, FAR)
    with suppress(AnalysisError), working_precision(PROOF_BITS):
        for size in map(tail.arithmetic().absolute, ranges_on(term, index, tail)):
            if size.high[0].is_zero() or (size.high[0].is_finite() and size.high[1] < -1):
                return sp.true
            if size.low[0] > 0 and size.low[1] >= -1:
                return sp.false
    return None
