"""Verdicts on whether paths come back from far away, by the criteria of ``markov.recurrence``."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field

import sympy as sp
from flint import arb

from markovdecon.checks.claims import MAY_STAY, RETURNS
from markovdecon.checks.provers import GivenFunction
from markovdecon.checks.recheck import exceeds, unless_broken
from markovdecon.checks.verdict import Verdict
from markovdecon.errors import AnalysisError
from markovdecon.intervals.balls import float_below
from markovdecon.markov.drift import Increments
from markovdecon.markov.form import DescribedForm
from markovdecon.markov.probing import Probe, Prober
from markovdecon.markov.recurrence import Lyapunov, departures, departures_by, returning, returning_by
from markovdecon.symbolic.direct import MP, Real, constant

# The ways to bound ΔV on a process: a class of bounds, with the form that it takes.
Criteria = Iterable[tuple[type[Increments], DescribedForm]]


@dataclass(frozen=True)
class RecurrenceCertificate:
    """V is bounded below and tends to ∞, and ΔV ≤ 0 on the ``region``, which is all but a bounded set."""

    function: sp.Expr
    region: sp.Basic


@dataclass(frozen=True)
class TransienceCertificate:
    """If ``gain`` is 0: V is positive, tends to 0 along the ``region``, and ΔV ≤ 0 there.

    Otherwise V has bounded increments, tends to ∞ along the region, and ΔV ≥ gain there. ``sides`` has
    +1 or -1 for each direction in which some such V was found.
    """

    function: sp.Expr
    region: sp.Basic
    gain: sp.Expr
    sides: tuple[int, ...] = field(default=(), repr=False)


def proved_return(
    kernel: DescribedForm, criteria: Callable[[], Criteria], function: GivenFunction | None
) -> Verdict:
    """By a V that tends to ∞ and does not rise on average: the given one, or else a template."""
    for bounds, form, given in _tries(criteria, function):
        if proof := returning(bounds, form) if given is None else returning_by(bounds, form, given):
            written, where = _described(kernel, form, proof)
            reason = f"V = {written} tends to ∞, and ΔV ≤ 0 {where}, by interval arithmetic."
            verdict = Verdict(RETURNS, "proved", reason, RecurrenceCertificate(written, _region(form, proof)))
            return unless_broken(verdict, kernel, _breaking(kernel, form, proof))
    return Verdict(RETURNS, "undecided", "No V was shown not to rise on average.")


def proved_departure(
    kernel: DescribedForm, criteria: Callable[[], Criteria], function: GivenFunction | None
) -> Verdict:
    """By a V that vanishes along a tail, or one that speeds along it: the given one, or else a template."""
    for bounds, form, given in _tries(criteria, function):
        if proofs := departures(bounds, form) if given is None else departures_by(bounds, form, given):
            proof, sides = proofs[-1], tuple(tail.side for found in proofs[::-1] for tail in found.tails)
            written, where = _described(kernel, form, proof)
            gain = sp.S.Zero if proof.gain is None else _a_little_below(proof.gain)
            behaviour = (
                f"ΔV ≥ {float(gain):.3g} for V = {written}"
                if gain
                else f"V = {written} tends to 0 and ΔV ≤ 0"
            )
            certificate = TransienceCertificate(written, _region(form, proof), gain, sides)
            verdict = Verdict(
                MAY_STAY, "proved", f"{behaviour} {where}, by interval arithmetic.", certificate
            )
            return unless_broken(verdict, kernel, _breaking(kernel, form, proof, gain))
    return Verdict(MAY_STAY, "undecided", "No template for V shows it.")


def _tries(
    criteria: Callable[[], Criteria], function: GivenFunction | None
) -> Iterator[tuple[type[Increments], DescribedForm, sp.Expr | None]]:
    """Each criterion with the user's V, if its form has all the coordinates of that; then each with none."""
    for bounds, form in criteria() if function else ():
        if function and function.formula.free_symbols <= set(form.space.symbols):
            yield bounds, form, function.formula
    yield from ((bounds, form, None) for bounds, form in criteria())


def _a_little_below(gain: arb) -> sp.Expr:
    """Rounding to two digits may add up to a twentieth."""
    return sp.Rational(f"{0.99 * float_below(gain):.2g}") * 19 / 20


def _region(form: DescribedForm, proof: Lyapunov) -> sp.Basic:
    """The tails, as a condition in the users' symbols."""
    level = form.notation.written_function(form.level)
    return sp.Or(*(level >= x.start if x.side > 0 else level <= -x.start for x in proof.tails))


def _described(kernel: DescribedForm, form: DescribedForm, proof: Lyapunov) -> tuple[sp.Expr, str]:
    function = kernel.notation.written_function(proof.function)
    return function, f"where {' or '.join(map(form.describe_tail, proof.tails))}"


def _breaking(
    kernel: DescribedForm, form: DescribedForm, proof: Lyapunov, gain: sp.Expr = sp.S.Zero
) -> Probe | None:
    """A state of the tails at which the inequality fails when it is evaluated directly."""
    prober, sign = Prober(kernel), -1 if gain else 1

    def breaks(probe: Probe) -> bool:
        place = probe.level if form.level == kernel.level else probe.reals[0]
        if not any(tail.side * place >= tail.start for tail in proof.tails):
            return False
        if (now := prober.value(proof.function, probe)) is None:
            return True

        def rise(landing: Probe) -> Real | None:
            return None if (then := prober.value(proof.function, landing)) is None else sign * (then - now)

        return exceeds(prober, probe, rise, MP.ldexp(1 + abs(now), 64 - MP.prec) - constant(gain))

    edges, most = (
        [tail.side * tail.start for tail in proof.tails],
        24 if kernel.space.real else 200,
    )
    with suppress(AnalysisError):
        return next(filter(breaks, prober.critical_states(proof.function, levels=edges, most=most)), None)
    return None
