"""Formulas rewritten so that floats give them the meaning that ``functions`` does.

Left to themselves, floats take floor(d/49) for 0 at d = 49, find a remainder of 3**d whatever digits it has
lost, and take a comparison with NaN for false. After this rewriting whole numbers are divided last, and what
is undefined or lost is NaN. At a pole, floats still go on with an infinity: log-odds need that.
"""

import math
import operator
from collections.abc import Callable
from functools import lru_cache

import sympy as sp
from sympy.core.relational import Relational
from sympy.logic.boolalg import BooleanFunction

from markovdecon.symbolic.exponentials import Held, IsNegative
from markovdecon.symbolic.functions import (
    KINKS,
    STEPS,
    by_assumptions,
    definition,
    denominator,
    facts_of,
    own_requirements,
    requirements,
)
from markovdecon.symbolic.time_limits import sympy_may_fail

# Floats hold every whole number below this.
MOST_WHOLE = 2**53
# No state is so far out that a multiple of it as small as this could pass that.
_SMALL_MULTIPLE = 2**12
# A binomial coefficient with fewer factors is multiplied out, which is exact. 18! is the last below 2⁵³.
_MOST_FACTORS = 19


class _Opaque(sp.Function):
    """sympy rewrites nothing in these, and each evaluator of floats has a rule for them."""


class Quotient(_Opaque):
    """A true division. sympy would multiply by the reciprocal, which is rounded."""

    nargs = 2


class Remainder(_Opaque):
    """Mod, which sympy would try to simplify whenever it is rebuilt."""

    nargs = 2


class Nearest(_Opaque):
    """The nearest whole number."""

    nargs = 1


class IfExact(_Opaque):
    """The argument if it is below ``MOST_WHOLE`` in size, and otherwise NaN."""

    nargs = 1


class IsNaN(_Opaque):
    """1 if an argument is NaN, and otherwise 0."""


class UnlessNaN(_Opaque):
    """The first argument, or NaN if any of the others is."""


@sympy_may_fail()
def for_floats(formula: sp.Basic) -> sp.Basic:
    """The formula as it is to be printed. A bare condition has no NaN to give; ask for its indicator.

    >>> d = sp.Symbol("d", integer=True)
    >>> for_floats(sp.floor(d / 49))
    floor(Quotient(d, 49))
    """
    return _rewritten(formula)[0]


def for_exact_numbers(constant: sp.Expr) -> sp.Expr:
    """Undo ``for_floats`` in a part that is worked out once, in exact numbers."""
    meanings: dict[type, Callable[..., sp.Expr]] = {
        Quotient: operator.truediv,
        Remainder: sp.Mod,
        IsNaN: lambda *_: sp.S.Zero,
    }
    return constant.replace(
        lambda node: isinstance(node, _Opaque),
        lambda node: meanings.get(node.func, lambda first, *_: first)(*node.args),
    )


@lru_cache(maxsize=4096)
def _rewritten(node: sp.Basic) -> tuple[sp.Basic, bool]:
    """The new formula, and whether it may be NaN, or for a condition undefined."""
    if not node.args or (isinstance(node, sp.Expr) and node.is_number):
        return node, bool(requirements(node))
    if isinstance(node, sp.Piecewise):
        return _by_cases(node)
    if isinstance(node, sp.KroneckerDelta):
        return _rewritten(1 - sp.Abs(sp.sign(Held(node.args[0] - node.args[1]))))
    if isinstance(node, sp.binomial) and node.args[1] in range(2, _MOST_FACTORS):
        count = int(node.args[1])
        return _rewritten(Quotient(sp.Mul(*(node.args[0] - k for k in range(count))), math.factorial(count)))
    if not isinstance(node, Held | sp.frac) and (spelled := definition(node)) is not None:
        return _rewritten(spelled)
    prepared = _with_whole_arguments(node)
    parts, risks = zip(*map(_rewritten, prepared.args), strict=True)
    rebuilt = prepared if parts == prepared.args else prepared.func(*parts)
    # These can give a number for NaN: max(0, NaN), NaN**0 and 1**NaN do.
    is_forgiving = isinstance(node, (*KINKS, *STEPS, sp.binomial)) or (node.is_Pow and not node.exp.is_number)
    # Abs keeps a NaN, and IsNegative only stands beside an erfc that does.
    if is_forgiving and any(risks) and not isinstance(node, sp.Abs | IsNegative):
        rebuilt = UnlessNaN(rebuilt, *(part for part, risk in zip(parts, risks, strict=True) if risk))
    if isinstance(node, sp.loggamma) and _may_fail(node):
        # The libraries give log |Γ| for a negative argument.
        rebuilt = UnlessNaN(rebuilt, sp.sqrt(Held(parts[0])))
    if _is_spelled_by_printers(prepared):
        rebuilt = Held(prepared.func(*(Held(x) if isinstance(x, sp.Expr) else x for x in parts)))
    return rebuilt, any(risks) or _may_fail(node)


def _is_spelled_by_printers(node: sp.Basic) -> bool:
    """sympy's printers write some calls as formulas, and forget the brackets: x·ψ(x + 1) + γ for x·H(x)."""
    is_call = isinstance(node, sp.Function) and isinstance(node, sp.Expr) and not isinstance(node, _Opaque)
    return is_call and (isinstance(node, sp.harmonic) or facts_of(node) is None)


def _may_fail(node: sp.Basic) -> bool:
    """Whether the outermost function can make a NaN."""
    if isinstance(node, _Opaque):
        return isinstance(node, IfExact)
    return not all(any(map(by_assumptions, clause)) for clause in own_requirements(node))


def _by_cases(node: sp.Piecewise) -> tuple[sp.Expr, bool]:
    cases, may_be_nan = [], node.args[-1].cond != sp.true
    for value, when in node.args:
        if (undefined := _undefined(when)) != sp.false:
            cases.append((sp.nan, undefined))
        cases.append((for_floats(value), for_floats(when)))
        may_be_nan = may_be_nan or undefined != sp.false or _rewritten(value)[1]
    return node if cases == [case.args for case in node.args] else sp.Piecewise(*cases), may_be_nan


def _undefined(condition: sp.Basic) -> sp.Basic:
    """Where a condition has no truth value."""
    if isinstance(condition, Relational):
        sides = [side for side, risk in map(_rewritten, _with_whole_arguments(condition).args) if risk]
        return sp.Gt(IsNaN(*sides), 0, evaluate=False) if sides else sp.false
    if not isinstance(condition, BooleanFunction):
        return sp.false
    gaps = [_undefined(part) for part in condition.args]
    if (somewhere := sp.Or(*gaps)) == sp.false:
        return somewhere
    parts = [for_floats(part) for part in condition.args]
    if isinstance(condition, sp.ITE):
        return gaps[0] | (parts[0] & gaps[1]) | (~parts[0] & gaps[2])
    if isinstance(condition, sp.And | sp.Or):
        open_to = parts if isinstance(condition, sp.And) else [~part for part in parts]
        return sp.And(somewhere, *map(sp.Or, gaps, open_to))
    return somewhere


def _with_whole_arguments(node: sp.Basic) -> sp.Basic:
    """A call that jumps, with the whole numbers in its arguments kept exact."""
    if isinstance(node, Relational) and all(map(_is_discrete, node.args)):
        scale = _common_denominator(*node.args)
        return node if scale == 1 else node.func(*(_times(scale, side) for side in node.args))
    if isinstance(node, sp.sign | sp.Heaviside) and _is_discrete(switch := node.args[0]):
        scale = _common_denominator(switch)
        return node if scale == 1 else node.func(Held(_times(scale, switch)), *node.args[1:])
    if isinstance(node, sp.frac | sp.Mod):
        dividend, modulus = (*node.args, sp.S.One)[:2]
        if not (_is_discrete(dividend) and _is_discrete(modulus)):
            return Remainder(dividend, modulus)
        scale = _common_denominator(dividend, modulus)
        remainder = Remainder(_guarded(_times(scale, dividend)), _times(scale, modulus))
        return remainder if scale == 1 else Quotient(remainder, scale)
    if isinstance(node, sp.floor | sp.ceiling) and _is_discrete(node.args[0]):
        scale = _common_denominator(x := node.args[0])
        top, bottom = x.as_numer_denom() if scale == 1 else (_times(scale, x), scale)
        return node.func(Quotient(top, bottom)) if bottom != 1 and denominator(top) == 1 else node
    if node.is_Pow and not (node.exp.is_number or node.base.is_nonnegative) and _is_discrete(node.exp):
        scale = _common_denominator(node.exp)
        exponent = _guarded(_times(scale, node.exp))
        return sp.Pow(node.base, exponent if scale == 1 else Quotient(exponent, scale), evaluate=False)
    return node


def _is_discrete(formula: sp.Expr) -> bool:
    return bool(denominator(formula) or all(symbol.is_integer for symbol in formula.free_symbols))


def _common_denominator(*formulas: sp.Expr) -> int:
    """1 if there is none that floats can hold."""
    scales = [scale for formula in formulas if (scale := denominator(formula))]
    return math.lcm(*scales) if len(scales) == len(formulas) and math.lcm(*scales) < MOST_WHOLE else 1


def _times(scale: int, formula: sp.Expr) -> sp.Expr:
    """The product with a multiple of its ``denominator``, in whole numbers throughout."""
    if scale == 1 or not formula.args or denominator(formula) == 1:
        return scale * formula
    if formula.is_Add or isinstance(formula, (Held, *KINKS)):
        return formula.func(*(_times(scale, part) for part in formula.args))
    if isinstance(formula, sp.Piecewise):
        return sp.Piecewise(*((_times(scale, value), when) for value, when in formula.args))
    factors = [factor.as_base_exp() for factor in sp.Mul.make_args(formula)]
    if (formula.is_Mul or formula.is_Pow) and all(power.is_Integer and power > 0 for _, power in factors):
        wholes = [_times(denominator(base) or 1, base) ** power for base, power in factors]
        return scale // (denominator(formula) or 1) * sp.Mul(*wholes)
    return Nearest(scale * formula)


def _guarded(formula: sp.Expr) -> sp.Expr:
    """NaN where a term is so large that it has lost its last digits."""

    def is_modest(term: sp.Expr) -> bool:
        weight, rest = term.as_coeff_Mul()
        return bool(rest.is_Atom and abs(weight) <= _SMALL_MULTIPLE)

    return sp.Add(*(term if is_modest(term) else IfExact(term) for term in sp.Add.make_args(formula)))
