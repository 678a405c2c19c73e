"""Numbers that are not negative and carry their own exponent, so that they cannot underflow.

The pair (m, e) stands for m · 2^e, and (0, -∞) for zero. In a *tidy* pair m lies within 2^±128.
Products of two tidy pairs, and sums of such products, can be added without being tidied first.
"""

import math

from markovdecon.compiled.jitting import borrowing
from markovdecon.compiled.simd import power_of_two

_BITS = 256
_UP, _DOWN, _GREATEST, _LEAST = 2.0**_BITS, 2.0**-_BITS, 2.0**128, 2.0**-128


@borrowing
def tidy(m: float, e: float) -> tuple[float, float]:
    while 0.0 < m < _LEAST:
        m, e = m * _UP, e - _BITS
    while _GREATEST < m < math.inf:
        m, e = m * _DOWN, e + _BITS
    return m, e if m else -math.inf


@borrowing
def plus(a: float, e: float, b: float, f: float) -> tuple[float, float]:
    """The sum. It has no branches, so a loop can take several at once."""
    g = max(e, f)
    return a * power_of_two(e - g) + b * power_of_two(f - g), g


@borrowing
def quotient(a: float, e: float, b: float, f: float) -> tuple[float, float]:
    """Any pair over a tidy one, tidied."""
    return tidy(a / b, e - f)
