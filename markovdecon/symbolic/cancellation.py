"""Where a formula loses its digits in floats, as 1 - erf(x) does for large x.

Each intermediate result is nudged by its own tiny share, as rounding would nudge it. How far the formula
then moves shows how much it magnifies rounding (Vignes, "A stochastic arithmetic for reliable scientific
computation", 1993). This is an estimate, not a bound.
"""

from collections.abc import Callable, Iterator
from functools import lru_cache
from itertools import count

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from markovdecon.symbolic.arrays import array_function
from markovdecon.symbolic.exponentials import Held
from markovdecon.symbolic.functions import STAIRS, STEPS

# Two patterns of nudges, since those of one could cancel by chance.
_NUDGES = sp.symbols("_nudge:2", real=True)
_NUDGE, _EPSILON = 2.0**-42, 2.0**-52
# A loss by a smaller factor is within the rounding that every bar allows for.
_HARMLESS = 512
# These round nothing, and a nudge would make them jump.
_JUMPING = (*STEPS, *STAIRS)
# These have no root, so an argument near 0 needs no digits of its own.
_POSITIVE = (sp.exp, sp.erfc)


def _is_complement(node: sp.Expr) -> bool:
    """Whether it is a positive multiple of 2 - erfc(x), which ``with_accurate_tails`` keeps accurate."""
    constant, rest = node.as_coeff_Add()
    weight, tail = rest.as_coeff_Mul()
    return isinstance(tail, sp.erfc) and bool(constant > 0) and constant == -2 * weight


@lru_cache(maxsize=1024)
def has_only_positive_terms(node: sp.Expr) -> bool:
    """Whether its form alone shows that nothing cancels, when it is evaluated on arrays."""
    if isinstance(node, sp.Piecewise):
        return all(has_only_positive_terms(value) for value, _ in node.args)
    if node.is_Add or node.is_Mul:
        return _is_complement(node) or all(map(has_only_positive_terms, node.args))
    return isinstance(node, _POSITIVE) or bool(node.is_Atom and node.is_nonnegative)


def _nudged(node: sp.Expr, rounded: frozenset[sp.Symbol], serial: Iterator[int]) -> sp.Expr:
    is_exact_input = node.is_Symbol and node not in rounded
    if is_exact_input or node.is_number or node.is_integer or isinstance(node, _JUMPING):
        return node
    if isinstance(node, sp.Piecewise):
        cases = ((_nudged(value, rounded, serial), when) for value, when in node.args)
        return sp.Piecewise(*cases, evaluate=False)
    is_leaf = node.is_Atom or isinstance(node, _POSITIVE)
    result = node if is_leaf else node.func(*(_nudged(part, rounded, serial) for part in node.args))
    share = sum(sp.Rational(round(1000 * np.sin(next(serial) ** 2)), 1000) * nudge for nudge in _NUDGES)
    return Held(Held(result) * (1 + share))


@lru_cache(maxsize=256)
def lost_to_rounding(
    formula: sp.Expr, symbols: tuple[sp.Symbol, ...], rounded: frozenset[sp.Symbol]
) -> Callable[..., np.ndarray] | None:
    """A function of arrays: about how far the formula is off where it loses digits, and 0 elsewhere.

    The values of the ``rounded`` symbols are not exact themselves. A formula that rounds nothing gets None.

    >>> x = sp.Symbol("x")
    >>> lost_to_rounding(1 - sp.erf(x), (x,), frozenset())([1, 6]) > 0
    array([False,  True])
    """
    nudged = _nudged(formula, rounded, count(1))
    if not nudged.has(*_NUDGES):
        return None
    evaluate = array_function(nudged, (*symbols, *_NUDGES))

    def lost(*arrays: ArrayLike) -> np.ndarray:
        plain, first, second = (evaluate(*arrays, *nudges) for nudges in ((0, 0), (_NUDGE, 0), (0, _NUDGE)))
        with np.errstate(all="ignore"):
            errors = np.hypot(first - plain, second - plain) * (_EPSILON / _NUDGE)
            return np.where(np.isfinite(errors) & (errors > _HARMLESS * _EPSILON * np.abs(plain)), errors, 0)

    return lost


def loses_digits(formula: sp.Expr) -> sp.Basic:
    """The same test as a condition, for machine code. Its symbols are exact."""
    nudged = _nudged(formula, frozenset(), count(1))
    if not nudged.has(*_NUDGES):
        return sp.false
    tries = (
        dict(zip(_NUDGES, map(sp.Rational, nudges), strict=True)) for nudges in ((_NUDGE, 0), (0, _NUDGE))
    )
    moved = sp.Add(*(abs(Held(nudged.xreplace(nudges)) - Held(formula)) for nudges in tries))
    return sp.Gt(moved, sp.Rational(_HARMLESS * _NUDGE) * abs(Held(formula)), evaluate=False)
