"""A bound on the distance to the invariant law, tried on a matrix and worded as a verdict."""

from dataclasses import replace
from typing import NamedTuple

import sympy as sp

from markovdecon.checks.claims import GEOMETRIC
from markovdecon.checks.rates import measuring
from markovdecon.checks.rates.certificate import Decay, GeometricCertificate
from markovdecon.checks.rates.refuting import Refutation
from markovdecon.checks.variants import unknowns_of
from markovdecon.checks.verdict import Verdict
from markovdecon.markov.form import DescribedForm

# More than the error of an eigenvalue that is reported.
_EIGENVALUE_ERROR = 1e-6
NO_RATE = Verdict(
    GEOMETRIC,
    "undecided",
    "No geometric drift and overlap were found that give a rate, and no slow tail was shown.",
)


class FoundRate(NamedTuple):
    """A bound, a model to try it on, and a numerical rate if one is known better than the model shows it."""

    decay: Decay
    model: measuring.MatrixModel | None
    numerical_rate: float | None = None


def proved_rate(found: FoundRate, kernel: DescribedForm | None = None) -> Verdict:
    """With a ``kernel``, V is a formula in its coordinates."""
    decay, model, numerical = found
    if model and numerical is None:
        numerical = measuring.second_eigenvalue(model)
    if model and measuring.contradicts(model, decay):
        return Verdict(
            GEOMETRIC, "undecided", "A certificate was found, but it fails on powers of the matrix."
        )
    certificate = GeometricCertificate.rounded(decay)
    if numerical is not None and (excess := numerical - float(certificate.rate)) > 0:
        if model and measuring.is_reliable(model) and excess > _EIGENVALUE_ERROR:
            reason = f"A rate was found, but the second eigenvalue, {numerical:.6g}, is above it."
            return Verdict(GEOMETRIC, "undecided", reason)
        # The estimate comes from a window or a grid. The true rate is at most the proved one.
        numerical = float(certificate.rate) if excess <= max(decay.gap / 20, _EIGENVALUE_ERROR) else None
    certificate = replace(certificate, numerical_rate=numerical)
    if kernel is not None:
        notation = kernel.notation
        certificate = replace(
            certificate,
            function=notation.written_function(decay.function),
            symbols=notation.symbols,
            start=notation.written_state(notation.state(None)),
            numerical_rate=None if unknowns_of(kernel) else numerical,
        )
    function, constant = f"V = {certificate.function}", sp.Float(certificate.constant, 3)
    reason = (
        f"‖Pⁿ(x, ·) - π‖ ≤ {constant:g}·V(x)·ρⁿ, with ρ = {shown_rate(certificate.rate)} "
        f"and {function if len(function) < 70 else 'the V of the certificate'}, by {decay.method}."
    )
    if certificate.numerical_rate is not None:
        reason += f" Numerically, the rate is {shown_rate(certificate.numerical_rate)}."
    return Verdict(GEOMETRIC, "proved", reason, certificate)


def shown_rate(rate: float | sp.Expr) -> str:
    if rate == 1:
        return "too near 1 for floats"
    return f"{float(rate):.6g}" if rate < 0.999 else f"1 - {float(1 - rate):.4g}"


def refuted_rate(found: Refutation) -> Verdict:
    return Verdict(GEOMETRIC, "refuted", found.reason, witness=found.witness)
