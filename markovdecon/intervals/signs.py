"""Strict positivity, where a value comes so near 0 that no interval shows it."""

import sympy as sp

from markovdecon.errors import AnalysisError
from markovdecon.intervals.ranges import Range, Ranges
from markovdecon.intervals.resolving import resolved
from markovdecon.symbolic.functions import declared_signs
from markovdecon.symbolic.unknowns import Unknown


def is_positive(expression: sp.Expr, known: dict[sp.Symbol, Range], arithmetic: Ranges) -> bool:
    """Whether the expression is proved to be above 0 wherever it is defined, for symbols in their ranges."""

    def signs(node: sp.Expr) -> set[int]:
        if not node.free_symbols <= known.keys():
            return declared_signs(node)
        try:
            return arithmetic.signs(arithmetic.function(node, tuple(known))(tuple(known.values())))
        except AnalysisError:
            return {-1, 0, 1}

    def positive(node: sp.Expr) -> bool:
        if isinstance(node, sp.exp | sp.erfc | sp.cosh) or signs(node) == {1}:
            return True
        if isinstance(node, Unknown):
            return bool(node.is_positive)
        if isinstance(node, sp.Piecewise):
            return node.args[-1].cond == sp.true and all(positive(value) for value, _ in node.args)
        if isinstance(node, sp.Min | sp.Max):
            return (all if isinstance(node, sp.Min) else any)(map(positive, node.args))
        if node.is_Pow:
            return positive(node.base) or (node.exp.is_even is True and positive(-node.base))
        if node.is_Mul:
            number, factors = node.as_coeff_mul()
            found = [1 if positive(f) else -1 if f.is_Add and positive(-f) else 0 for f in factors]
            return bool(number * sp.prod(found) > 0)
        return bool(node.is_Add and positive_sum(node))

    def positive_sum(total: sp.Expr) -> bool:
        terms = total.as_coefficients_dict()
        for losing, weight in [(term, weight) for term, weight in terms.items() if weight < 0]:
            for winning in terms:
                alike = winning.func == losing.func and losing.func in (sp.exp, sp.erfc)
                if alike and terms[winning] >= -weight:
                    gap = sp.expand(winning.args[0] - losing.args[0])
                    if positive(gap if losing.func == sp.exp else -gap):
                        return not_negative(total + weight * (winning - losing))
            if isinstance(losing, sp.erfc) and terms.get(sp.S.One, 0) >= -2 * weight:
                return not_negative(total + weight * (2 - losing))
        return all(map(not_negative, total.args)) and any(map(positive, total.args))

    def not_negative(node: sp.Expr) -> bool:
        return -1 not in signs(node) or positive(node)

    plain = resolved(expression, known, arithmetic)
    plain = plain.replace(sp.erf, lambda x: 1 - sp.erfc(x)).replace(
        sp.tanh, lambda x: 1 - 2 / (1 + sp.exp(2 * x))
    )
    if (
        plain == 0
        or plain.has(sp.nan, sp.zoo)
        or any(f.has(sp.oo, -sp.oo) for f in plain.atoms(sp.exp, sp.erfc))
    ):
        return False
    if positive(plain):
        return True
    if plain.has(sp.Piecewise):
        return len(plain.atoms(sp.Piecewise)) <= 4 and positive(sp.piecewise_fold(plain))
    top, bottom = sp.together(plain).as_numer_denom()
    return positive(sp.expand_mul(top)) and positive(bottom)
