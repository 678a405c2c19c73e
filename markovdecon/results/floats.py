"""Estimates, for the methods that give a float."""

from typing import Self

from markovdecon.results.estimate import Estimate


class SampledFloat(float):
    """A float that came from simulation. It prints with its bar, and has that as its ``estimate``."""

    estimate: Estimate

    def __new__(cls, estimate: Estimate) -> Self:
        number = super().__new__(cls, estimate.value)
        number.estimate = estimate
        return number

    def __getnewargs__(self) -> tuple[Estimate]:  # type: ignore[override]
        return (self.estimate,)

    def __repr__(self) -> str:
        return str(self.estimate)

    @property
    def value(self) -> float:
        return self.estimate.value

    @property
    def lower(self) -> float:
        return self.estimate.lower

    @property
    def upper(self) -> float:
        return self.estimate.upper

    @property
    def basis(self) -> str:
        return self.estimate.basis


def as_float(estimate: Estimate) -> float:
    """The value. If it was sampled, it keeps its bar, since few of its digits are right."""
    return SampledFloat(estimate) if estimate.basis == "statistical" else estimate.value
