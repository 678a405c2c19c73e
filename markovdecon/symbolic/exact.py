"""Users' numbers and expressions, checked and made exact."""

import math
import numbers
from collections.abc import Iterable
from decimal import Decimal
from fractions import Fraction

import numpy as np
import sympy as sp

from markovdecon.errors import InputError
from markovdecon.symbolic.time_limits import sympy_may_fail

# What users may give for a number or a formula.
Number = float | Fraction | Decimal | sp.Expr
Seed = int | np.random.Generator | np.random.SeedSequence | None
_SIGNS = ("positive", "negative", "nonnegative", "nonpositive", "nonzero")


def rational(value: float) -> sp.Rational:
    """The number that a float stands for: 0.1 is 1/10, and 1/3 is one third."""
    simple = Fraction(value).limit_denominator(10_000)
    return sp.Rational(simple if float(simple) == value else Fraction(repr(float(value))))


def exact(value: object, name: str) -> sp.Basic:
    """``value`` as a sympy object free of floats. Text is refused, because sympy would run it."""
    if isinstance(value, bool | np.bool_):
        return sp.true if value else sp.false
    if isinstance(value, Decimal) and value.is_finite():
        value = Fraction(value)
    if not isinstance(value, sp.Basic):
        if isinstance(value, numbers.Rational):
            return sp.Rational(int(value.numerator), int(value.denominator))
        if not isinstance(value, numbers.Real):
            raise InputError(f"{name} must be a number or a sympy expression, not {value!r}")
        if not math.isfinite(value):
            raise InputError(f"{name} must be finite, not {value}")
        return rational(float(value))
    return value.xreplace({x: _exact_float(x) for x in value.atoms(sp.Float)})


def bits_of(number: sp.Float) -> int:
    """The precision of a sympy Float."""
    return int(number.__getnewargs_ex__()[1]["precision"])


def _exact_float(number: sp.Float) -> sp.Rational:
    fits = bits_of(number) <= 53 and 1e-300 < abs(number) < 1e300
    return rational(float(number)) if fits else sp.Rational(str(number))


def real_number(value: object, name: str) -> sp.Expr:
    """``value`` as an exact, finite, real number."""
    number = exact(value, name)
    if not (isinstance(number, sp.Expr) and number.is_number and number.is_real):
        raise InputError(f"{name} must be a finite real number, not {value!r}")
    return number


def allows(symbol: sp.Symbol, value: sp.Expr) -> bool:
    """Whether a value is real, and has all that is assumed of a symbol."""
    return not _contradicted(symbol, value)


def _contradicted(symbol: sp.Symbol, value: sp.Expr) -> list[str]:
    assumed = {"real": True, **symbol.assumptions0}
    found = {name: getattr(value, f"is_{name}") for name in assumed}
    # A formula in other symbols must be known to have the sign, since algebra has relied on it.
    needed = () if value.is_number else (*_SIGNS, "integer")
    wrong = [
        name
        for name, truth in assumed.items()
        if found[name] == (not truth) or (truth and name in needed and found[name] is None)
    ]
    ordered = sorted(wrong, key=lambda name: (not assumed[name], name not in (*_SIGNS, "integer"), len(name)))
    return [name if assumed[name] else f"not {name}" for name in ordered]


def checked_value(symbol: sp.Symbol, value: sp.Basic) -> sp.Expr:
    """A symbol's exact value. One against its assumptions is refused, since algebra has used them."""
    if not isinstance(value, sp.Expr) or value.has(sp.nan):
        raise InputError(f"{symbol} must be a number or a formula, not {value}")
    if wrong := _contradicted(symbol, value):
        known = "is not" if value.is_number else "is not known to be"
        raise InputError(f"{symbol} must be {wrong[0]}, as its Symbol declares, and {value} {known}")
    return value


def whole_number(value: object, name: str, least: int | None = None, most: int | None = None) -> int:
    """``value`` as an int within the given limits."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise InputError(f"{name} must be a whole number, not {value!r}")
    if least is not None and int(value) < least:
        raise InputError(f"{name} must be at least {least}, not {value}")
    if most is not None and int(value) > most:
        raise InputError(f"{name} must be at most {most:,}, not {int(value):,}")
    return int(value)


def generator(seed: Seed) -> np.random.Generator:
    """A numpy Generator from a seed. A Generator is passed through."""
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise InputError(f"seed must be a whole number >= 0 or a numpy Generator, not {seed!r}") from None


def fixed_seed(seed: Seed) -> int:
    """A whole number that repeats a run: the seed itself, or one drawn from it."""
    rng = generator(seed)
    return int(seed) if isinstance(seed, int | np.integer) else int(rng.integers(2**53))


def by_name(expression: sp.Basic, symbols: Iterable[sp.Symbol]) -> sp.Basic:
    """Identify symbols by name, so that ``Symbol("d")`` is the process's own ``d``."""
    own = {symbol.name: symbol for symbol in symbols}
    return expression.xreplace({s: own[s.name] for s in expression.free_symbols if s.name in own})


@sympy_may_fail()
def indicator(expression: sp.Basic) -> sp.Expr:
    """A condition as the function that is 1 where it holds. Any other expression is passed through."""
    if isinstance(expression, sp.Expr):
        return expression
    return sp.Piecewise((1, expression), (0, True))


def probability_vector(values: Iterable[object] | None, count: int) -> tuple[sp.Expr, ...]:
    """``count`` exact probabilities that add up to 1. None gives the uniform ones."""
    if values is None:
        return (sp.Rational(1, count),) * count
    numbers = [real_number(value, "a probability") for value in values]
    if len(numbers) != count:
        raise InputError(f"expected {count} probabilities, not {len(numbers)}")
    if min(numbers) < 0 or abs(sum(numbers) - 1) > 1e-9:
        raise InputError(
            f"probabilities must be non-negative and add up to 1, not {list(map(float, numbers))}"
        )
    return tuple(number / sum(numbers) for number in numbers)
