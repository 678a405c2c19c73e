"""Foster's criterion with a C of finitely many levels, for a given V or for templates."""

from contextlib import suppress
from dataclasses import replace

import sympy as sp
from flint import arb

from markovdecon.checks.claims import (
    DRIFT,
)
from markovdecon.checks.lyapunov.eventual import eventual_drift
from markovdecon.checks.provers import GivenFunction
from markovdecon.checks.recheck import breaking_drift, unless_broken
from markovdecon.checks.variants import typical, unknowns_of
from markovdecon.checks.verdict import Verdict, rigorously
from markovdecon.errors import AnalysisError
from markovdecon.intervals.balls import constant_ball
from markovdecon.markov.drift import DriftCertificate, Escape, Increments, is_finite_on, prove_drift
from markovdecon.markov.form import DescribedForm
from markovdecon.markov.methods import core_levels, escape, increments_of, inward_drift
from markovdecon.markov.spans import FAR, Block, Tail
from markovdecon.symbolic.direct import MP, constant

# A longer V would bury the reason.
_MOST_LETTERS = 120


def drift_on_levels(
    kernel: DescribedForm, function: GivenFunction | None, epsilon: sp.Expr | None
) -> Verdict:
    def check() -> Verdict:
        if unknowns_of(kernel):
            formula, written = function or (None, None)
            return _on_range(kernel, formula, written, epsilon)
        if function is None:
            return _searched(kernel, epsilon)
        return _given(increments_of(kernel, function.formula), function.written, epsilon)

    return rigorously(DRIFT, kernel, check)


def no_function_exists(kernel: DescribedForm, found: Escape) -> Verdict:
    reason = f"No V exists: {found.cause(kernel)}, so the mean time to return is infinite."
    return Verdict(DRIFT, "refuted", reason, witness=kernel.describe_tail(found.tail))


def _on_range(
    kernel: DescribedForm, function: sp.Expr | None, written: sp.Expr | None, epsilon: sp.Expr | None
) -> Verdict:
    """For unknown constants: one C for all their values if there is one, and else one for each value."""
    is_chosen = function is None
    if function is None:
        if (inward := inward_drift(typical(kernel))) is None:
            return Verdict(DRIFT, "undecided", "No template for V works in the middle of the range.")
        function = inward.increments.function
    increments, wanted = increments_of(kernel, function), None if is_chosen else epsilon
    if not any(x.is_open for x in unknowns_of(kernel)):
        with suppress(AnalysisError):
            if found := prove_drift(increments, wanted):
                return proved_drift(
                    kernel, found.scaled_to(epsilon) if is_chosen and epsilon else found, written
                )
    if (eventual := eventual_drift(increments, wanted)) is None:
        return Verdict(DRIFT, "undecided", "No V was shown to serve the whole range.")
    scale = 1 if epsilon is None else epsilon / eventual.epsilon
    shown = kernel.notation.written_function(function * scale) if written is None else written
    certificate = replace(eventual, function=shown, epsilon=eventual.epsilon * scale)
    reason = (
        f"For {_named(shown)}: ΔV ≤ -ε + b·1_C everywhere, with ε = {certificate.epsilon}, and with a b "
        "and a "
        "C of finitely many levels that depend on the parameters, by interval arithmetic."
    )
    return Verdict(DRIFT, "proved", reason, certificate)


def _named(function: sp.Expr) -> str:
    return f"V = {function}" if len(str(function)) <= _MOST_LETTERS else "the V in the certificate"


def proved_drift(
    kernel: DescribedForm,
    found: DriftCertificate,
    written: sp.Expr | None = None,
    how: str = "interval arithmetic",
) -> Verdict:
    """``found`` is in the coordinates. The verdict has it as users write it, and V as ``written``."""
    function = kernel.notation.written_function(found.function) if written is None else written
    levels = kernel.notation.written_block(Block(found.levels[0], found.levels[-1]))
    certificate = replace(found, function=function, levels=levels)
    if kernel.has_level:
        epsilon, b = (
            MP.nstr(constant(x), 12).removesuffix(".0") if x.is_Rational else x
            for x in (found.epsilon, found.b)
        )
        inequality = (
            f"ΔV ≤ -ε + b·1_C everywhere, with ε = {epsilon}, b = {b} and C = "
            f"{{{levels[0]} ≤ {kernel.level} ≤ {levels[-1]}}}"
        )
        reason = f"For {_named(function)}: {inequality}, by {how}."
    else:
        reason = f"The states form a bounded set, so C can be all of them, and V = {function} will do."
    return unless_broken(Verdict(DRIFT, "proved", reason, certificate), kernel, breaking_drift(kernel, found))


def _given(increments: Increments, function: sp.Expr, epsilon: sp.Expr | None) -> Verdict:
    kernel = increments.process
    if certificate := prove_drift(increments, epsilon):
        return proved_drift(kernel, certificate, function)
    allowed = arb(0) if epsilon is None else constant_ball(epsilon)
    for side in kernel.levels.sides:
        if increments.sinks(Tail(side, FAR)):
            reason = (
                f"V = {function} is not bounded below: it tends to -∞ as {kernel.level} → "
                f"{'-' * (side < 0)}∞."
            )
            return Verdict(DRIFT, "refuted", reason, witness=kernel.notation.describe_tail(Tail(side, FAR)))
        if increments.failing_state(Tail(side, FAR), allowed) is None:
            continue
        for tail in kernel.levels.tails(side):
            if (failing := increments.failing_state(tail, allowed)) is not None:
                state = kernel.notation.written_state(failing)
                bound = "is not negative, or tends to 0," if epsilon is None else f"exceeds -{epsilon}"
                reason = (
                    f"For V = {function}, ΔV {bound} at {state} and at infinitely many levels beyond, so "
                    "no finite C will do."
                )
                return Verdict(DRIFT, "refuted", reason, witness=state)
    return _sampled(increments, allowed, f"For V = {function}, no bound on ΔV was sharp enough.")


def _sampled(increments: Increments, allowed: arb, otherwise: str) -> Verdict:
    kernel, goal = increments.process, -max(allowed.upper(), arb(2) ** -20)
    levels = [
        side * (kernel.levels.tail_start(side) + 4**k + k)
        for side in kernel.levels.sides
        for k in (4, 5, 7, 10, 15, 24)
    ]
    blocks = [Block(level, level) for level in levels]
    near = kernel.levels.clipped(-8, 8)
    if not (kernel.has_bounded_jumps or is_finite_on(increments, near)):
        return Verdict(DRIFT, "undecided", otherwise)
    if not blocks or not all(
        increments.most(b, goal) <= goal and increments.least_value(b) >= 0 for b in blocks
    ):
        return Verdict(DRIFT, "undecided", otherwise)
    function = kernel.notation.written_function(increments.function)
    reason = (
        f"For V = {function}, ΔV is negative at {len(levels)} far levels, but no bound covers all of them."
    )
    return Verdict(DRIFT, "supported", reason)


def _searched(kernel: DescribedForm, epsilon: sp.Expr | None) -> Verdict:
    inward = inward_drift(kernel)
    if inward and (certificate := prove_drift(inward.increments)):
        return proved_drift(kernel, certificate if epsilon is None else certificate.scaled_to(epsilon))
    if found := escape(kernel):
        return no_function_exists(kernel, found)
    if core_levels(kernel) is not None:
        return Verdict(
            DRIFT,
            "supported",
            "Short paths from far levels head back, but no template for V was proved; give one.",
        )
    return _sampled(increments_of(kernel, abs(kernel.level)), arb(0), "No template for V works; give one.")
