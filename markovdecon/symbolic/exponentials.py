"""Sums of exponentials, rewritten so that floats neither underflow nor cancel.

Likelihoods at small noise are like exp(-5000). Their ratios and comparisons are ordinary numbers
once the exponents are subtracted symbolically.
"""

from functools import lru_cache, reduce

import sympy as sp
from mpmath.libmp import prec_to_dps

Terms = dict[sp.Expr, sp.Expr]


class LogAddExp(sp.Function):
    """log(exp(x) + exp(y)), kept whole so that each evaluator can do it safely."""

    nargs = 2

    def _eval_is_extended_real(self) -> bool:
        return True

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return 1 / (1 + sp.exp(Held(self.args[2 - argindex] - self.args[argindex - 1])))

    def _eval_evalf(self, precision: int) -> sp.Expr | None:
        return self.rewrite(sp.log).evalf(prec_to_dps(precision) + 1) if self.is_number else None

    def _eval_rewrite_as_log(self, x: sp.Expr, y: sp.Expr, **hints: object) -> sp.Expr:
        return sp.log(sp.exp(x) + sp.exp(y))


def exponential_terms(expression: sp.Expr) -> Terms:
    """Write ``expression`` as Σ coefficient · exp(exponent); the keys are the exponents."""
    if isinstance(expression, sp.exp):
        return {sp.expand(expression.args[0]): sp.S.One}
    if not expression.has(sp.exp):
        return {sp.S.Zero: expression}
    if expression.is_Add:
        return collected([pair for term in expression.args for pair in exponential_terms(term).items()])
    if expression.is_Mul:
        return reduce(_product, map(exponential_terms, expression.args))
    if expression.is_Pow and expression.exp.is_Integer and 1 < expression.exp <= 8:
        return reduce(_product, [exponential_terms(expression.base)] * int(expression.exp))
    return {sp.S.Zero: expression}


def _product(left: Terms, right: Terms) -> Terms:
    return collected([(e + f, c * k) for e, c in left.items() for f, k in right.items()])


def collected(pairs: list[tuple[sp.Expr, sp.Expr]]) -> Terms:
    """Add up the coefficients of equal exponents."""
    terms: Terms = {}
    for exponent, coefficient in pairs:
        terms[exponent] = terms.get(exponent, sp.S.Zero) + coefficient
    tidy = {exponent: _factored(coefficient) for exponent, coefficient in terms.items()}
    return {exponent: coefficient for exponent, coefficient in tidy.items() if coefficient != 0}


@lru_cache(maxsize=4096)
def factored(expression: sp.Expr) -> sp.Expr:
    """As sympy's ``factor``, which would take exp(p/q) for a polynomial of degree p, however large p is."""
    steep = (x for x in expression.atoms(sp.exp) if any(abs(r.p) > 64 for r in x.atoms(sp.Rational)))
    hidden = {x: sp.Dummy(positive=True) for x in sp.ordered(steep)}
    return sp.factor(expression.xreplace(hidden)).xreplace({name: x for x, name in hidden.items()})


def _factored(expression: sp.Expr) -> sp.Expr:
    return expression if expression.has(sp.Piecewise) else factored(expression)


def fraction(expression: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    """Numerator and denominator. Unlike sympy's, this leaves exp(-x) and constants on top."""
    if expression.is_Pow and expression.exp.is_Integer:
        top, bottom = fraction(expression.base)
        power = expression.exp
        if power < 0 and not (top.is_Symbol and top.is_positive):
            return bottom**-power, top**-power
        return top**power, bottom**power
    if not (expression.is_Add or expression.is_Mul):
        return expression, sp.S.One
    parts = [fraction(part) for part in expression.args]
    if expression.is_Mul:
        return sp.Mul(*(top for top, _ in parts)), sp.Mul(*(bottom for _, bottom in parts))
    bottoms = list(dict.fromkeys(bottom for _, bottom in parts))
    tops = (top * sp.Mul(*(other for other in bottoms if other != bottom)) for top, bottom in parts)
    return sp.Add(*tops), sp.Mul(*bottoms)


def log_of_sum(terms: Terms) -> sp.Expr:
    """log Σ coefficient · exp(exponent), without forming any exponential that could underflow."""
    if not terms:
        return -sp.oo
    if len(terms) == 1 or all(coefficient.is_positive for coefficient in terms.values()):
        return reduce(LogAddExp, [exponent + sp.log(coefficient) for exponent, coefficient in terms.items()])
    peak = Peak(*terms)
    return peak + sp.log(scaled_sum(terms, peak))


class Peak(sp.Function):
    """The largest of some exponents, kept finite so that subtracting it from -∞ gives no NaN."""

    def _eval_is_real(self) -> bool:
        return True

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        # Whatever is subtracted is added back, so it may as well be constant.
        return sp.S.Zero


def scaled_sum(terms: Terms, peak: sp.Expr) -> sp.Expr:
    """Σ coefficient · exp(exponent - peak)."""
    return sp.Add(*(coefficient * sp.exp(Held(exponent) - peak) for exponent, coefficient in terms.items()))


class Held(sp.Function):
    """The identity. It fixes the order of float operations, which sympy would otherwise flatten."""

    nargs = 1

    @classmethod
    def eval(cls, x: sp.Expr) -> sp.Expr | None:
        return x if x.is_Atom else None

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return sp.S.One

    def _eval_evalf(self, precision: int) -> sp.Expr:
        return self.args[0].evalf(prec_to_dps(precision) + 1)

    def _eval_is_extended_real(self) -> bool:
        return True


class IsNegative(sp.Function):
    """1 or 0. A Piecewise would have sympy solve any condition that is nested in the argument."""

    nargs = 1

    def _eval_is_integer(self) -> bool:
        return True


def with_exponentials(expression: sp.Expr) -> sp.Expr:
    """Show the exponentials in cosh, sech and 2ˣ, which would otherwise overflow unseen."""
    spelled = expression.replace(sp.sech, lambda x: 1 / sp.cosh(x)).replace(
        sp.cosh, lambda x: (sp.exp(x) + sp.exp(-x)) / 2
    )
    return spelled.replace(
        lambda node: node.is_Pow and node.base.is_number and node.base.is_positive and not node.exp.is_number,
        lambda node: sp.exp(node.exp * sp.log(node.base)),
    )


def with_accurate_tails(expression: sp.Expr) -> sp.Expr:
    """Rewrite sums such as 1 - erfc(x)/2 so that they keep their relative accuracy in floats.

    erfc(x) is a step plus a small tail. The steps are added first, as integers, and cancel exactly.
    """

    def regrouped(total: sp.Add) -> sp.Expr:
        parts = total.as_coefficients_dict()
        tails = {
            term: weight for term, weight in parts.items() if isinstance(term, sp.erfc) and not term.is_number
        }
        if not tails:
            return total
        constant = parts.get(sp.S.One, sp.S.Zero)
        scale = sp.ilcm(constant.q, *(weight.q for weight in tails.values()))
        steps, small = constant * scale, total - constant
        for term, weight in tails.items():
            x = Held(term.args[0])
            negative = IsNegative(x)
            steps += 2 * weight * scale * negative
            small += weight * (1 - 2 * negative) * sp.erfc(Held(sp.Abs(x, evaluate=False))) - weight * term
        return Held(steps) / scale + small

    return expression.replace(lambda node: node.is_Add, regrouped)
