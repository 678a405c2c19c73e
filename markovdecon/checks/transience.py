"""Recurrence and transience, by the Lyapunov criteria of ``markov.recurrence``."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import sympy as sp

from markovdecon.checks.checking import Over, checked
from markovdecon.checks.drift import drift_condition
from markovdecon.checks.irreducibility import irreducibility, skeletons, steps_of
from markovdecon.checks.recheck import exceeds, unless_broken
from markovdecon.checks.recurrence import criteria, petite_sets, slow_return
from markovdecon.checks.skeleton import Quotient
from markovdecon.checks.verdict import Verdict, by_theorem, rigorously
from markovdecon.errors import AnalysisError
from markovdecon.intervals.balls import float_below
from markovdecon.markov.explicit.form import FiniteForm
from markovdecon.markov.form import DescribedForm
from markovdecon.markov.lattice.form import LatticeForm
from markovdecon.markov.line import LineForm, as_line
from markovdecon.markov.methods import Form
from markovdecon.markov.probing import Probe, Prober
from markovdecon.markov.processes.base import MarkovProcess
from markovdecon.markov.recurrence import Lyapunov, departures, returning
from markovdecon.symbolic.direct import MP, Real, constant

RECURRENT, TRANSIENT = "recurrent", "transient"
_RETURNS, _MAY_STAY = "every path comes back from far away", "a path may stay far away for ever"
_LEADS_OUT = "every state leads far away"


@dataclass(frozen=True)
class RecurrenceCertificate:
    """V is bounded below and tends to ∞, and ΔV ≤ 0 on the ``region``, which is all but a bounded set."""

    function: sp.Expr
    region: sp.Basic


@dataclass(frozen=True)
class TransienceCertificate:
    """If ``gain`` is 0: V is positive, tends to 0 along the ``region``, and ΔV ≤ 0 there.

    Otherwise V has bounded increments, tends to ∞ along the region, and ΔV ≥ gain there.
    """

    function: sp.Expr
    region: sp.Basic
    gain: sp.Expr


def check_recurrent(process: MarkovProcess, *, over: Over = None) -> Verdict:
    """Whether the process is irreducible, and surely comes back to where it has been.

    If ``check_positive_recurrent`` is refuted as well, the process is null recurrent.

    >>> from markovdecon import CountableChain
    >>> d = sp.Symbol("d", integer=True)
    >>> check_recurrent(CountableChain(d, {+1: 0.5, -1: 0.5})).certificate.function
    Abs(d)
    """
    return checked(RECURRENT, process, recurrence, over)


def check_transient(process: MarkovProcess, *, over: Over = None) -> Verdict:
    """Whether, from every state, the process may leave any given bounded set for ever.

    On countably many states this says that each is transient.

    >>> from markovdecon import CountableChain
    >>> d = sp.Symbol("d", integer=True)
    >>> check_transient(CountableChain(d, {+1: 0.75, -1: 0.25})).certificate.region
    d >= 1
    """
    return checked(TRANSIENT, process, transience, over)


def recurrence(kernel: Form) -> Verdict:
    back = _returns(kernel)
    if not back and not isinstance(kernel, FiniteForm) and (away := _may_stay(kernel)):
        reason = "From far states, the process may never come back."
        return Verdict(RECURRENT, "refuted", reason, witness=away.certificate, premises=(away,))
    if (irreducible := irreducibility(kernel)).status == "refuted":
        reason = "The process is not irreducible, though some of its states may be recurrent."
        return Verdict(RECURRENT, "refuted", reason, witness=irreducible.witness, premises=(irreducible,))
    verdict = by_theorem(
        RECURRENT, "the Lyapunov criterion for recurrence", irreducible, back, *petite_sets(kernel)
    )
    return replace(verdict, certificate=back.certificate) if verdict else verdict


def transience(kernel: Form) -> Verdict:
    if isinstance(kernel, FiniteForm):
        reason = "A chain with finitely many states has a recurrent one."
        return Verdict(TRANSIENT, "refuted", reason, witness=kernel.recurrent_classes()[0][0])
    if not (away := _may_stay(kernel)) and (back := _returns(kernel)):
        reason = "No path can go off to infinity."
        return Verdict(TRANSIENT, "refuted", reason, witness=back.certificate, premises=(back,))
    if (leads_out := rigorously(_LEADS_OUT, kernel, lambda: _leads_out(kernel))).status == "refuted":
        return Verdict(TRANSIENT, "refuted", leads_out.reason, witness=leads_out.witness)
    verdict = by_theorem(TRANSIENT, "the Lyapunov criterion for transience", away, leads_out)
    return replace(verdict, certificate=away.certificate) if verdict else verdict


def way_of_escape(kernel: Form) -> str | None:
    """For a process that is not positive recurrent: in which way, as a clause. None if that is not proved."""
    if isinstance(kernel, FiniteForm) or kernel.parameters:
        return None
    if _may_stay(kernel):
        ends = " or ".join(f"{'+' if side > 0 else '-'}∞" for side in _departing_sides(kernel))
        if transience(kernel):
            return f"it is transient, and runs away to {ends}"
        return f"once far enough out, it may run away to {ends} and never come back"
    if _returns(kernel) and slow_return(kernel).status == "refuted":
        kind = "it is null recurrent: " if recurrence(kernel) else ""
        return f"{kind}it always comes back from far away, but the mean time that this takes is infinite"
    return None


def _region(form: DescribedForm, proof: Lyapunov) -> sp.Basic:
    """The tails, as a condition in the users' symbols."""
    level = form.level if isinstance(form, LineForm) else form.notation.written_function(form.level)
    return sp.Or(*(level >= x.start if x.side > 0 else level <= -x.start for x in proof.tails))


def _described(kernel: DescribedForm, form: DescribedForm, proof: Lyapunov) -> tuple[sp.Expr, str]:
    function = kernel.notation.written_function(proof.function)
    return function, f"where {' or '.join(map(form.describe_tail, proof.tails))}"


def _returns(kernel: Form) -> Verdict:
    if isinstance(kernel, FiniteForm):
        certificate = RecurrenceCertificate(sp.S.Zero, sp.false)
        return Verdict(_RETURNS, "proved", "There are finitely many states.", certificate)

    def check() -> Verdict:
        if not kernel.levels.sides and all(real.is_bounded for real in kernel.space.real):
            certificate = RecurrenceCertificate(sp.S.Zero, sp.false)
            return Verdict(_RETURNS, "proved", "The states form a bounded set.", certificate)
        for bounds, form in criteria(kernel):
            if proof := returning(bounds, form):
                function, where = _described(kernel, form, proof)
                reason = f"V = {function} tends to ∞, and ΔV ≤ 0 {where}, by interval arithmetic."
                verdict = Verdict(
                    _RETURNS, "proved", reason, RecurrenceCertificate(function, _region(form, proof))
                )
                return unless_broken(verdict, kernel, _breaking(kernel, form, proof))
        if drift := drift_condition(kernel):
            return Verdict(_RETURNS, "proved", "By Foster's criterion.", drift.certificate, premises=(drift,))
        return Verdict(_RETURNS, "undecided", "No template for V was shown not to rise on average.")

    return rigorously(_RETURNS, kernel, check)


def _departures(kernel: DescribedForm) -> Iterator[tuple[DescribedForm, Lyapunov]]:
    found = ((form, departures(bounds, form)) for bounds, form in criteria(kernel))
    form, proofs = next(((form, proofs) for form, proofs in found if proofs), (kernel, []))
    return ((form, proof) for proof in reversed(proofs))


def _departing_sides(kernel: DescribedForm) -> list[int]:
    return [tail.side for _, proof in _departures(kernel) for tail in proof.tails]


def _may_stay(kernel: DescribedForm) -> Verdict:
    def check() -> Verdict:
        for form, proof in _departures(kernel):
            function, where = _described(kernel, form, proof)
            gain = (
                sp.S.Zero
                if proof.gain is None
                else sp.Rational(f"{0.99 * float_below(proof.gain):.2g}") * 19 / 20
            )
            behaviour = (
                f"ΔV ≥ {float(gain):.3g} for V = {function}"
                if gain
                else f"V = {function} tends to 0 and ΔV ≤ 0"
            )
            certificate = TransienceCertificate(function, _region(form, proof), gain)
            verdict = Verdict(
                _MAY_STAY, "proved", f"{behaviour} {where}, by interval arithmetic.", certificate
            )
            return unless_broken(verdict, kernel, _breaking(kernel, form, proof, gain))
        return Verdict(_MAY_STAY, "undecided", "No template for V shows it.")

    return rigorously(_MAY_STAY, kernel, check)


def _leads_out(kernel: DescribedForm) -> Verdict:
    sides = _departing_sides(kernel)
    if as_line(kernel):
        irreducible = irreducibility(kernel)
        return by_theorem(_LEADS_OUT, "irreducibility", irreducible)
    if sides and any(skeleton.leads_out(sides) for skeleton in skeletons(kernel)):
        return Verdict(_LEADS_OUT, "proved", "By the transition graph, whose steps repeat on far levels.")
    steps = steps_of(kernel)
    for members in Quotient(steps).closed_sets():
        if all(len(place) == 2 for place in members):
            node, level = min(members)
            reason = f"From {steps.describe((node, level))}, the level stays within bounds for ever."
            return Verdict(_LEADS_OUT, "refuted", reason, witness=steps.written((node, level)))
    return Verdict(_LEADS_OUT, "undecided", "No way out was found from some states.")


def _breaking(
    kernel: DescribedForm, form: DescribedForm, proof: Lyapunov, gain: sp.Expr = sp.S.Zero
) -> Probe | None:
    """A state of the tails at which the inequality fails when it is evaluated directly."""
    prober, sign = Prober(kernel), -1 if gain else 1

    def breaks(probe: Probe) -> bool:
        place = probe.reals[0] if isinstance(form, LineForm) else probe.level
        if not any(tail.side * place >= tail.start for tail in proof.tails):
            return False
        if (now := prober.value(proof.function, probe)) is None:
            return True

        def rise(landing: Probe) -> Real | None:
            return None if (then := prober.value(proof.function, landing)) is None else sign * (then - now)

        return exceeds(prober, probe, rise, MP.ldexp(1 + abs(now), 64 - MP.prec) - constant(gain))

    edges, most = (
        [tail.side * tail.start for tail in proof.tails],
        200 if isinstance(kernel, LatticeForm) else 24,
    )
    with suppress(AnalysisError):
        return next(filter(breaks, prober.telling_states(proof.function, levels=edges, most=most)), None)
    return None
