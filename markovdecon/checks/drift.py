"""Foster's criterion, and Meyn and Tweedie's drift condition."""

from contextlib import suppress
from dataclasses import replace

import sympy as sp
from flint import arb

from markovdecon.checks.checking import Over, checked
from markovdecon.checks.eventual_drift import eventual_drift
from markovdecon.checks.line import line_drift
from markovdecon.checks.reals.verdicts import drift_of_reals
from markovdecon.checks.recheck import breaking_drift, unless_broken
from markovdecon.checks.variants import typical, unknowns_of
from markovdecon.checks.verdict import Verdict, rigorously
from markovdecon.errors import AnalysisError, InputError
from markovdecon.intervals.balls import constant_ball
from markovdecon.markov.description.space import Phase
from markovdecon.markov.drift import DriftCertificate, Increments, is_finite_on, prove_drift
from markovdecon.markov.explicit.form import FiniteForm
from markovdecon.markov.form import DescribedForm
from markovdecon.markov.lattice.form import LatticeForm
from markovdecon.markov.line import as_line
from markovdecon.markov.methods import Form, core_levels, escape, increments_of, inward_drift
from markovdecon.markov.on_spans import on_span, ranges_on
from markovdecon.markov.processes.base import MarkovProcess
from markovdecon.markov.spans import FAR, Block, Tail
from markovdecon.markov.stepping.form import MapForm
from markovdecon.symbolic.arrays import require_only
from markovdecon.symbolic.direct import MP, constant
from markovdecon.symbolic.exact import Number, real_number
from markovdecon.symbolic.time_limits import within

CLAIM = "drift condition"
_MOST_LETTERS = 120


def check_drift(
    process: MarkovProcess, function: object = None, epsilon: Number | None = None, *, over: Over = None
) -> Verdict:
    """Whether ΔV ≤ -ε + b·1_C, for a V that is bounded below and a C of finitely many levels.

    Any ε > 0 will do unless one is given: V need not be scaled, and the certificate has the largest
    ε ≤ 1 that was shown. Without a ``function`` for V, templates are tried. A refutation of a given V
    says nothing about other functions.

    >>> from markovdecon import CountableChain
    >>> d = sp.Symbol("d", integer=True)
    >>> queue = CountableChain(d, {+1: 0.25, -1: sp.Piecewise((0.5, d > 0), (0, True))}, lower=0)
    >>> check_drift(queue, d**2).certificate.levels
    range(0, 4)
    """
    if epsilon is not None and not (epsilon := real_number(epsilon, "epsilon")) > 0:
        raise InputError(f"epsilon must be positive, not {epsilon}")
    return checked(CLAIM, process, lambda kernel: drift_condition(kernel, function, epsilon), over)


def drift_condition(kernel: Form, function: object = None, epsilon: sp.Expr | None = None) -> Verdict:
    given = None if function is None else kernel.as_function(function)
    if isinstance(kernel, FiniteForm):
        return Verdict(
            CLAIM, "proved", "There are finitely many states, so C can be all of them, whatever V is."
        )
    if given is not None:
        given = sp.S(given).subs(dict(kernel.description.values))
        require_only(given, (*kernel.space.symbols, *kernel.parameters))
    written = None if function is None else kernel.notation.written_formula(function)
    if isinstance(kernel, LatticeForm) and kernel.parameters:
        return rigorously(
            CLAIM, kernel, lambda: _for_all_parameters(kernel, given, epsilon), needs_numbers=False
        )
    if (line := as_line(kernel)) and (
        verdict := line_drift(CLAIM, line, given, epsilon)
    ).status != "undecided":
        return verdict
    if isinstance(kernel, MapForm) and given is None:
        return drift_of_reals(kernel, epsilon)
    if unknowns_of(kernel):
        return rigorously(CLAIM, kernel, lambda: _on_range(kernel, given, written, epsilon))
    if given is None:
        return rigorously(CLAIM, kernel, lambda: _searched(kernel, epsilon))
    return rigorously(CLAIM, kernel, lambda: _given(increments_of(kernel, given), written, epsilon))


def _on_range(
    kernel: DescribedForm, function: sp.Expr | None, written: sp.Expr | None, epsilon: sp.Expr | None
) -> Verdict:
    """For unknown constants: one C for all their values if there is one, and else one for each value."""
    is_chosen = function is None
    if function is None:
        if (inward := inward_drift(typical(kernel))) is None:
            return Verdict(CLAIM, "undecided", "No template for V works in the middle of the range.")
        function = inward.increments.function
    increments, wanted = increments_of(kernel, function), None if is_chosen else epsilon
    if not any(x.is_open for x in unknowns_of(kernel)):
        with suppress(AnalysisError):
            if found := prove_drift(increments, wanted):
                return _proved(kernel, found.scaled_to(epsilon) if is_chosen and epsilon else found, written)
    if (eventual := eventual_drift(increments, wanted)) is None:
        return Verdict(CLAIM, "undecided", "No V was shown to serve the whole range.")
    scale = 1 if epsilon is None else epsilon / eventual.epsilon
    shown = kernel.notation.written_function(function * scale) if written is None else written
    certificate = replace(eventual, function=shown, epsilon=eventual.epsilon * scale)
    reason = (
        f"For {_named(shown)}: ΔV ≤ -ε + b·1_C everywhere, with ε = {certificate.epsilon}, and with a b "
        "and a "
        "C of finitely many levels that depend on the parameters, by interval arithmetic."
    )
    return Verdict(CLAIM, "proved", reason, certificate)


def _named(function: sp.Expr) -> str:
    return f"V = {function}" if len(str(function)) <= _MOST_LETTERS else "the V in the certificate"


def _proved(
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
    return unless_broken(Verdict(CLAIM, "proved", reason, certificate), kernel, breaking_drift(kernel, found))


def _given(increments: Increments, function: sp.Expr, epsilon: sp.Expr | None) -> Verdict:
    kernel = increments.process
    if certificate := prove_drift(increments, epsilon):
        return _proved(kernel, certificate, function)
    allowed = arb(0) if epsilon is None else constant_ball(epsilon)
    for side in kernel.levels.sides:
        if increments.sinks(Tail(side, FAR)):
            reason = (
                f"V = {function} is not bounded below: it tends to -∞ as {kernel.level} → "
                f"{'-' * (side < 0)}∞."
            )
            return Verdict(CLAIM, "refuted", reason, witness=kernel.notation.describe_tail(Tail(side, FAR)))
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
                return Verdict(CLAIM, "refuted", reason, witness=state)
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
        return Verdict(CLAIM, "undecided", otherwise)
    if not blocks or not all(
        increments.most(b, goal) <= goal and increments.least_value(b) >= 0 for b in blocks
    ):
        return Verdict(CLAIM, "undecided", otherwise)
    function = kernel.notation.written_function(increments.function)
    reason = (
        f"For V = {function}, ΔV is negative at {len(levels)} far levels, but no bound covers all of them."
    )
    return Verdict(CLAIM, "supported", reason)


def _searched(kernel: DescribedForm, epsilon: sp.Expr | None) -> Verdict:
    inward = inward_drift(kernel)
    if inward and (certificate := prove_drift(inward.increments)):
        return _proved(kernel, certificate if epsilon is None else certificate.scaled_to(epsilon))
    if found := escape(kernel):
        reason = f"No V exists: {found.cause(kernel)}, so the mean time to return is infinite."
        return Verdict(CLAIM, "refuted", reason, witness=kernel.describe_tail(found.tail))
    if core_levels(kernel) is not None:
        return Verdict(
            CLAIM,
            "supported",
            "Short paths from far levels head back, but no template for V was proved; give one.",
        )
    return _sampled(increments_of(kernel, abs(kernel.level)), arb(0), "No template for V works; give one.")


def _for_all_parameters(chain: LatticeForm, function: sp.Expr | None, epsilon: sp.Expr | None) -> Verdict:
    candidate = abs(chain.level) if function is None else function
    if not candidate.has(*chain.parameters) and (
        found := within(20, lambda: _monotone_proof(chain, candidate))
    ):
        if function is None and epsilon is not None:
            found = found.scaled_to(epsilon)
        if epsilon is None or (found.epsilon - epsilon).is_nonnegative:
            names = ", ".join(sorted(map(str, chain.parameters)))
            return _proved(
                chain,
                found,
                how=f"monotonicity in {chain.level}, for every {names} that its assumptions allow",
            )
    return Verdict(
        CLAIM, "undecided", "No symbolic proof was found; substitute numbers, or give ranges with over=."
    )


def _monotone_proof(chain: LatticeForm, function: sp.Expr) -> DriftCertificate | None:
    """On each tail ΔV never rises, and it is negative where the tail begins."""
    gains, tails = list[sp.Expr](), list[Tail]()
    for side in chain.levels.sides:
        for tail in chain.levels.tails(side)[:6]:
            found = [_gain(chain, function, phase, tail) for phase in chain.phases]
            if None not in found:
                gains, tails = gains + found, [*tails, tail]
                break
        else:
            return None
    core = chain.levels.between(tails)
    if core.size > 200:
        return None
    near = chain.levels.clipped(core.lower - chain.reach, core.upper + chain.reach).levels()
    values = [chain.in_phase(function, m).subs(chain.level, d) for m in chain.phases for d in near]
    if not all(value.is_real for value in values):
        raise AnalysisError("V is not finite near C")
    epsilon = sp.Min(*dict.fromkeys(gains), evaluate=False) if gains else sp.S.One
    return DriftCertificate(function, epsilon, epsilon + max(values) - min(values), core.levels())


def _gain(chain: LatticeForm, function: sp.Expr, phase: Phase, tail: Tail) -> sp.Expr | None:
    level, further = chain.level, sp.Dummy(nonnegative=True)
    ranges = ranges_on(chain.in_phase(function, phase), level, tail)
    change = on_span(chain.change(function, phase), level, tail)
    smooth = all(
        type(f) in (sp.exp, sp.erf, sp.erfc, sp.tanh, sp.atan) or not f.has(level)
        for f in change.atoms(sp.Function)
    )
    if (
        not smooth
        or change.has(sp.Min, sp.Max)
        or not any(tail.arithmetic().infimum(r).is_finite() for r in ranges)
    ):
        return None
    change = change.subs(level, tail.side * (tail.start + further))
    if any(
        p.base.has(further) and not p.exp.is_positive and not p.base.is_nonzero for p in change.atoms(sp.Pow)
    ):
        return None
    slope, gain = change.diff(further), -sp.expand_mul(change.subs(further, 0).rewrite(sp.erf))
    return (
        gain
        if (slope.is_nonpositive or sp.factor(slope).is_nonpositive)
        and (gain.is_positive or sp.factor(gain).is_positive)
        else None
    )
