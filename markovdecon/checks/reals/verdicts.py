"""Drift and ergodicity for processes with several reals, an unbounded one, or no density."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import sympy as sp

from markovdecon.checks.claims import (
    DRIFT,
    ERGODIC,
)
from markovdecon.checks.provers import GivenFunction
from markovdecon.checks.reals.cases import cased_map
from markovdecon.checks.reals.contraction import Contraction, abrupt_condition, contraction
from markovdecon.checks.reals.drift import reals_drift
from markovdecon.checks.reals.given import given_drift
from markovdecon.checks.reals.growth import unbounded_axes
from markovdecon.checks.reals.smoothing import small_set
from markovdecon.checks.reals.steering import can_steer, traps
from markovdecon.checks.verdict import Verdict, by_theorem, rigorously
from markovdecon.intervals.arrays import constant_bounds
from markovdecon.markov.form import DescribedForm

ERRORS_CONVERGE = "the error rate converges"
_REACHED, _SMALL, _TOGETHER = (
    "one point is approached from everywhere",
    "small set",
    "near paths stay together",
)


def drift_of_reals(kernel: DescribedForm, epsilon: sp.Expr | None = None) -> Verdict:
    """Whether some V falls outside a set C from which the reals come back to a bounded set."""

    def check() -> Verdict:
        if isinstance(found := reals_drift(kernel), str):
            return Verdict(DRIFT, "undecided", f"No proof was found: {found}.")
        certificate = found.certificate if epsilon is None else found.certificate.scaled_to(epsilon)
        if certificate.region == sp.true:
            how = "form" if all(real.is_bounded for real in kernel.space.real) else "all soon lead to"
            reason = f"The states {how} a bounded set, so C can be all of them, and V = 0 will do."
            return Verdict(DRIFT, "proved", reason, certificate)
        reason = (
            f"For the certificate's V: ΔV ≤ -ε + b·1_C everywhere, with ε = {certificate.epsilon}, "
            f"b = {certificate.b} and C = {{{certificate.region}}}, by interval arithmetic on cells."
        )
        return Verdict(DRIFT, "proved", reason, certificate)

    return rigorously(DRIFT, kernel, check)


def drift_of_given(kernel: DescribedForm, function: GivenFunction, epsilon: sp.Expr | None) -> Verdict:
    def check() -> Verdict:
        if (found := given_drift(kernel, function.formula, epsilon)) is None:
            return Verdict(
                DRIFT, "undecided", f"For V = {function.written}, no bound on ΔV was sharp enough."
            )
        inside = "all the states" if found.region == sp.true else f"{{{found.region}}}"
        reason = (
            f"For V = {function.written}: ΔV ≤ -ε + b·1_C everywhere, with ε = {found.epsilon}, "
            f"b = {found.b} and C = {inside}, by interval arithmetic on cones."
        )
        return Verdict(DRIFT, "proved", reason, replace(found, function=function.written))

    return rigorously(DRIFT, kernel, check)


class Start(NamedTuple):
    """A verdict on the drift. If that is proved, no real is larger in its C than its entry of ``sizes``."""

    drift: Verdict
    sizes: np.ndarray


def starts(kernel: DescribedForm, drift: Verdict) -> Iterator[Start]:
    """The C of a given verdict if that is a box, and then the C that the search on cells finds."""
    sizes = _sizes_in(drift.certificate.region if drift else sp.true, kernel)
    if (axes := unbounded_axes(cased_map(kernel))) and np.isfinite(sizes[np.array(axes) - 1]).all():
        yield Start(drift, sizes)
    searched = drift_of_reals(kernel)
    found = reals_drift(kernel) if searched else ""
    yield Start(searched, np.full(len(kernel.space.real), np.inf) if isinstance(found, str) else found.sizes)


def _sizes_in(region: sp.Basic, kernel: DescribedForm) -> np.ndarray:
    """By those conditions of the region that compare one real with a number. A bounded real needs no size."""
    ends = {x.symbol: [x.lower, x.upper] for x in kernel.space.real}
    for part in sp.And.make_args(region):
        if isinstance(part, sp.LessThan | sp.GreaterThan) and part.lhs in ends and part.rhs.is_number:
            ends[part.lhs][isinstance(part, sp.LessThan)] = part.rhs
    sizes = (max(constant_bounds(end).size for end in ends[x.symbol]) for x in kernel.space.real)
    return np.array(
        [np.inf if x.is_bounded else size for x, size in zip(kernel.space.real, sizes, strict=True)]
    )


def ergodicity_by_steering(kernel: DescribedForm, tries: Iterable[Start]) -> Verdict:
    """One invariant law, from a point that every path comes near, and a small set or a contraction there.

    With a ``Contraction`` as the certificate, it is the means of bounded, continuous functions that converge.
    """

    def check() -> Verdict:
        failures = []
        for start in tries:
            if verdict := _ergodic(kernel, *start):
                return verdict
            failures.append(verdict)
        # A try that had its drift got furthest.
        return max(failures, key=lambda failure: all(failure.premises))

    return rigorously(ERGODIC, kernel, check)


def _ergodic(kernel: DescribedForm, drift: Verdict, sizes: np.ndarray) -> Verdict:
    cased = cased_map(kernel)
    if not drift:
        return by_theorem(ERGODIC, "a drift theorem", drift)
    lack = "no point was found that the moves and the noise can lead to from everywhere"
    for trap in traps(cased):
        if not can_steer(cased, sizes, trap.place):
            continue
        reason = "From C, the moves and the noise can lead to a box in which they contract to that point."
        reached = Verdict(_REACHED, "proved", reason)
        if small := small_set(kernel, cased, trap):
            reason = f"From near that point, the reals have a density after {small.steps} steps."
            theorem = "Meyn and Tweedie's drift theorem for positive Harris recurrence"
            return by_theorem(ERGODIC, theorem, drift, reached, Verdict(_SMALL, "proved", reason, small))
        is_compact = np.isfinite(sizes[[axis - 1 for axis in unbounded_axes(cased)]]).all()
        shrinking = contraction(kernel, cased) if is_compact else "C is not bounded"
        if isinstance(shrinking, Contraction):
            return _by_contraction(drift, reached, shrinking)
        lack = f"no density was found, and {shrinking}"
    return Verdict(ERGODIC, "undecided", f"No proof was found: {lack}.", premises=(drift,))


def _by_contraction(drift: Verdict, reached: Verdict, shrinking: Contraction) -> Verdict:
    reason = (
        f"Each move shrinks distances by the factor {shrinking.factor:.9g}, and is made with a probability "
        "that is Lipschitz in the state."
    )
    premises = drift, reached, Verdict(_TOGETHER, "proved", reason, shrinking)
    reason = "By coupling contracting maps. It is the means of bounded, continuous functions that converge."
    return Verdict(ERGODIC, "proved", reason, shrinking, premises=premises)


def convergence_of_errors(kernel: DescribedForm, ergodic: Verdict, decisions: Iterable[sp.Expr]) -> Verdict:
    """Whether the share of wrong decisions has one limit. They are formulas in the state and the signal.

    With a small set every bounded function's mean converges. A contraction needs the probability of each
    decision to be continuous.
    """

    def check() -> Verdict:
        if isinstance(ergodic.certificate, Contraction):
            cased, formulas = cased_map(kernel), list(decisions)
            for shift in {move.shift for move in kernel.description.substituted().moves}:
                if lack := abrupt_condition(formulas, shift, cased):
                    reason = f"The probability of an error was not shown to be continuous: {lack}."
                    return Verdict(ERRORS_CONVERGE, "undecided", reason)
        reason = "The probability of an error is among the functions whose means converge."
        return Verdict(ERRORS_CONVERGE, "proved", reason)

    return (
        rigorously(ERRORS_CONVERGE, kernel, check)
        if ergodic
        else by_theorem(ERRORS_CONVERGE, "ergodicity", ergodic)
    )
