"""sympy expressions as functions of numpy arrays."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import lru_cache, partial, reduce
from types import SimpleNamespace

import numpy as np
import scipy.special
import sympy as sp
from numpy.typing import ArrayLike

from markovdecon.errors import AnalysisError, InputError
from markovdecon.symbolic.exponentials import with_accurate_tails
from markovdecon.symbolic.floats import MOST_WHOLE, for_floats
from markovdecon.symbolic.time_limits import sympy_may_fail
from markovdecon.symbolic.unknowns import Unknown

LOWEST = -1e308


def _binomial(n: np.ndarray, k: np.ndarray) -> np.ndarray:
    """scipy's has no value for a negative whole n, and is not quite whole where it should be."""
    is_count = k == np.floor(k)
    reflected = (1 - 2 * (k % 2)) * scipy.special.binom(k - n - 1, k)
    value = np.where(
        is_count & (k < 0), 0, np.where(is_count & (n < 0), reflected, scipy.special.binom(n, k))
    )
    return np.where(is_count & (n == np.floor(n)), np.rint(value), value)


def _any_nan(values: Sequence[ArrayLike]) -> np.ndarray:
    return reduce(np.logical_or, map(np.isnan, values))


_FOR_ARRAYS = {
    "LogAddExp": np.logaddexp,
    "Held": lambda x: x,
    # numpy's own reduce wants conditions of one shape.
    "logical_and": SimpleNamespace(reduce=partial(reduce, np.logical_and)),
    "logical_or": SimpleNamespace(reduce=partial(reduce, np.logical_or)),
    "IsNegative": lambda x: 1.0 * (x < 0),
    "Peak": lambda *exponents: reduce(np.maximum, exponents, LOWEST),
    "erfc": scipy.special.erfc,
    "binomial": _binomial,
    "Quotient": np.divide,
    "Remainder": np.mod,
    "Nearest": np.rint,
    "IfExact": lambda x: np.where(np.abs(x) < MOST_WHOLE, x, np.nan),
    "IsNaN": lambda *values: 1.0 * _any_nan(values),
    "UnlessNaN": lambda value, *others: np.where(_any_nan(others), np.nan, value),
}


@lru_cache(maxsize=1024)
@sympy_may_fail()
def array_function(expression: sp.Basic, symbols: tuple[sp.Symbol, ...]) -> Callable[..., np.ndarray]:
    """A function of float arrays, one per symbol, whose result has their broadcast shape."""
    require_only(expression, symbols)
    if expression.has(Unknown):
        raise AnalysisError("floats cannot hold a whole range of a parameter")
    prepared = _with_float_constants(for_floats(with_accurate_tails(expression)))
    # A user's symbol must not hide a function of the same name.
    taken = (
        s for s in symbols if s.name in _FOR_ARRAYS or hasattr(np, s.name) or hasattr(scipy.special, s.name)
    )
    renamed = {s: sp.Symbol(f"_{s.name}", **s.assumptions0) for s in taken}
    arguments = [renamed.get(s, s) for s in symbols]
    function = sp.lambdify(
        arguments,
        prepared.xreplace(renamed),
        [_FOR_ARRAYS, "scipy", "numpy"],
        docstring_limit=0,
        cse=_shared_calls,
    )

    def evaluate(*arrays: ArrayLike) -> np.ndarray:
        floats = [np.asarray(array, dtype=float) for array in arrays]
        # Both sides of a Piecewise are computed, and the unused one may be undefined.
        with np.errstate(all="ignore"):
            try:
                result = np.asarray(function(*floats))
            except NameError as error:
                raise AnalysisError(f"numpy has no rule for {error.name}") from None
            # Some of scipy's functions go on in complex numbers.
            result = np.where(result.imag == 0, result.real, np.nan) if np.iscomplexobj(result) else result
            result = np.asarray(result, dtype=float)
        shape = np.broadcast(*floats).shape
        is_fresh = result.shape == shape and not any(result is array for array in floats)
        return result if is_fresh else np.broadcast_to(result, shape)

    return evaluate


def with_named_calls(
    expressions: Iterable[sp.Basic], variables: set[sp.Symbol], fresh: Iterator[sp.Symbol]
) -> tuple[list[tuple[sp.Symbol, sp.Expr]], list[sp.Basic]]:
    """Names for the calls that depend on ``variables``, in order, and the expressions in those names.

    sympy's own cse would also regroup sums, and so change their rounding.
    """
    names: dict[sp.Basic, sp.Symbol] = {}
    steps: list[tuple[sp.Symbol, sp.Expr]] = []

    def named(node: sp.Basic) -> sp.Basic:
        if node in names or not node.args or not node.free_symbols & variables:
            return names.get(node, node)
        rebuilt = _rebuilt(node, tuple(map(named, node.args)))
        if isinstance(node, sp.Function) and isinstance(node, sp.Expr) and not node.has(sp.Piecewise):
            names[node] = next(fresh)
            steps.append((names[node], rebuilt))
        return names.get(node, rebuilt)

    return steps, [named(expression) for expression in expressions]


def _shared_calls(expression: sp.Basic) -> tuple[list[tuple[sp.Symbol, sp.Expr]], sp.Basic]:
    steps, (named,) = with_named_calls([expression], expression.free_symbols, sp.numbered_symbols("_call"))
    return steps, named


def require_only(expression: sp.Basic, symbols: Sequence[sp.Symbol]) -> None:
    """Refuse an expression with symbols that have no value."""
    if unknown := expression.free_symbols - set(symbols):
        names = ", ".join(sorted(map(str, unknown)))
        raise InputError(f"a number is needed for {names}: substitute one first")


def _with_float_constants(node: sp.Basic) -> sp.Basic:
    """Round each constant once, from its exact value."""
    if isinstance(node, sp.Expr) and node.is_number:
        small = node.is_Rational and max(abs(node.p), node.q) < 2**53
        if small or node.is_infinite:
            return node
        if any(power.base.is_negative and power.exp.is_integer is False for power in node.atoms(sp.Pow)):
            return sp.nan
        with suppress(ValueError):
            return rounded if (rounded := node.evalf(20)).is_Number else node
        return sp.nan
    return _rebuilt(node, tuple(map(_with_float_constants, node.args)))


def _rebuilt(node: sp.Basic, arguments: tuple[sp.Basic, ...]) -> sp.Basic:
    """sympy would ask many slow questions about each new power or call, and find nothing to simplify."""
    if arguments == node.args:
        return node
    is_costly = isinstance(node, sp.Pow | sp.log | sp.exp | sp.Abs | sp.erfc)
    return node.func(*arguments, evaluate=False) if is_costly else node.func(*arguments)
