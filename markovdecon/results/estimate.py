"""A number with its error bar."""

import math
from dataclasses import dataclass
from decimal import (
    MAX_EMAX,
    MIN_EMIN,
    ROUND_CEILING,
    ROUND_FLOOR,
    ROUND_HALF_EVEN,
    Context,
    Decimal,
    localcontext,
)
from typing import Literal, SupportsFloat

Basis = Literal["enclosure", "numerical", "statistical"]


@dataclass(frozen=True)
class Estimate:
    """A ``value`` between ``lower`` and ``upper``, and the ``basis`` of that claim.

    ``"enclosure"`` is rigorous, truncation and rounding included. ``"numerical"`` comes from
    refinement, and has passed an independent check. ``"statistical"`` is a confidence interval. The three
    numbers are floats, unless more than 15 ``digits`` were asked for: then they are sympy Floats.
    Where the interval runs up from 0, its value says little, and only the upper limit is printed.

    >>> 0.3 in Estimate(0.25, 0.2, 0.35, "statistical")
    True
    >>> print(Estimate(1e-17, 0.0, 6e-5, "statistical"))
    at most 0.00006 (statistical)
    """

    value: float
    lower: float
    upper: float
    basis: Basis
    digits: int | None = None

    @property
    def width(self) -> float:
        """``upper - lower``."""
        return 0.0 if self.upper == self.lower else self.upper - self.lower

    def __float__(self) -> float:
        return float(self.value)

    def __contains__(self, number: float) -> bool:
        return bool(self.lower <= number <= self.upper)

    def __str__(self) -> str:
        if self.upper == math.inf or self.lower == -math.inf:
            ends = "" if self.lower == self.upper else f" in [{self.lower:.6g}, {self.upper:.6g}]"
            return f"{self.value:.6g}{ends} ({self.basis})"
        if is_upper_limit(self):
            return as_upper_limit(self)
        radius = max(self.upper - self.value, self.value - self.lower)
        if self.basis == "statistical" or radius > abs(self.value) / 1000:
            ends = f"{_rounded(self.lower, ROUND_FLOOR)}, {_rounded(self.upper, ROUND_CEILING)}"
            return f"{float(self.value):.6g} in [{ends}] ({self.basis})"
        shown, value = self.digits or 12, _decimal(self.value)
        with localcontext(_context(shown, ROUND_HALF_EVEN)):
            text = f"{value:.{shown}g}"
        # The printed bar is about the printed value, so it covers the digits dropped.
        with localcontext(_context(6, ROUND_CEILING)):
            bar = _decimal(radius) + (max(Decimal(text), value) - min(Decimal(text), value))
        return f"{text} ± {_rounded(bar, ROUND_CEILING, 2)} ({self.basis})"

    def to_dict(self) -> dict[str, object]:
        """Plain floats, rounded outward. Longer numbers are repeated as text under ``"decimal"``."""
        fields = {"value": self.value, "lower": self.lower, "upper": self.upper}
        if isinstance(self.value, float):
            return {**fields, "basis": self.basis}
        return {
            "value": float(self.value),
            "lower": math.nextafter(float(self.lower), -math.inf),
            "upper": math.nextafter(float(self.upper), math.inf),
            "basis": self.basis,
            "decimal": {name: str(number) for name, number in fields.items()},
        }


def is_upper_limit(estimate: Estimate) -> bool:
    """Whether the interval runs up from 0, so that the truth may be any number of times below the value."""
    return bool(not estimate.lower and 0 < estimate.upper < math.inf)


def as_upper_limit(estimate: Estimate) -> str:
    """The upper end alone, as text."""
    return f"at most {_rounded(estimate.upper, ROUND_CEILING)} ({estimate.basis})"


def plain_fields(result: object) -> dict[str, object]:
    """A result's fields, with each Estimate as a dict."""
    return {name: x.to_dict() if isinstance(x, Estimate) else x for name, x in vars(result).items()}


def _decimal(number: SupportsFloat) -> Decimal:
    # The text of numpy's floats depends on its print options.
    return Decimal(repr(float(number)) if isinstance(number, float) else str(number))


def _context(digits: int, rounding: str) -> Context:
    """With nothing left to the defaults, which are the user's to set."""
    return Context(digits, rounding, MIN_EMIN, MAX_EMAX, capitals=1, clamp=0, flags=[], traps=[])


def _rounded(number: SupportsFloat, rounding: str, digits: int = 6) -> str:
    return f"{_context(digits, rounding).create_decimal(_decimal(number)):g}"


def around(value: float, radius: float, basis: Basis = "numerical") -> Estimate:
    """The estimate ``value ± radius``."""
    return Estimate(float(value), float(value - radius), float(value + radius), basis)


def as_probability(estimate: Estimate) -> Estimate:
    """The same estimate, cut to [0, 1]."""
    kind = type(estimate.value)
    value, lower, upper = (
        min(max(x, kind(0)), kind(1)) for x in (estimate.value, estimate.lower, estimate.upper)
    )
    return Estimate(value, lower, upper, estimate.basis, estimate.digits)
