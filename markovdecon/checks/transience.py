"""The theorems for recurrence and for transience."""

from dataclasses import replace

from markovdecon.checks.checking import Over, checked
from markovdecon.checks.claims import RECURRENT, TRANSIENT
from markovdecon.checks.families.choice import provers_for
from markovdecon.checks.verdict import Verdict, by_theorem
from markovdecon.markov.methods import Form
from markovdecon.markov.processes.base import MarkovProcess


def check_recurrent(process: MarkovProcess, function: object = None, *, over: Over = None) -> Verdict:
    """Whether the process is irreducible, and surely comes back to where it has been.

    If ``check_positive_recurrent`` is refuted as well, the process is null recurrent. ``function`` is a V to
    try first: one that tends to ∞ and does not rise on average outside a bounded set.

    >>> import sympy as sp
    >>> from markovdecon import CountableChain
    >>> d = sp.Symbol("d", integer=True)
    >>> check_recurrent(CountableChain(d, {+1: 0.5, -1: 0.5})).certificate.function
    Abs(d)
    """
    return checked(RECURRENT, process, lambda form: recurrence(form, function), over)


def check_transient(process: MarkovProcess, function: object = None, *, over: Over = None) -> Verdict:
    """Whether, from every state, the process may leave any given bounded set for ever.

    On countably many states this says that each is transient. ``function`` is a V to try first: one that
    tends to 0 along a tail and does not rise on average there, or a linear one that rises by a constant.

    >>> import sympy as sp
    >>> from markovdecon import CountableChain
    >>> d = sp.Symbol("d", integer=True)
    >>> check_transient(CountableChain(d, {+1: 0.75, -1: 0.25})).certificate.region
    d >= 1
    """
    return checked(TRANSIENT, process, lambda form: transience(form, function), over)


def recurrence(form: Form, function: object = None) -> Verdict:
    provers = provers_for(form)
    back = provers.returning(given := provers.given(function))
    if not back and (away := provers.staying_away(given)):
        reason = "From far states, the process may never come back."
        return Verdict(RECURRENT, "refuted", reason, witness=away.certificate, premises=(away,))
    if (irreducible := provers.irreducibility()).status == "refuted":
        reason = "The process is not irreducible, though some of its states may be recurrent."
        return Verdict(RECURRENT, "refuted", reason, witness=irreducible.witness, premises=(irreducible,))
    verdict = by_theorem(
        RECURRENT, "the Lyapunov criterion for recurrence", irreducible, back, *provers.petite_sets()
    )
    return replace(verdict, certificate=back.certificate) if verdict else verdict


def transience(form: Form, function: object = None) -> Verdict:
    provers = provers_for(form)
    given = provers.given(function)
    if (away := provers.staying_away(given)).status == "refuted":
        return replace(away, claim=TRANSIENT)
    if not away and (back := provers.returning(given)):
        reason = "No path can go off to infinity."
        return Verdict(TRANSIENT, "refuted", reason, witness=back.certificate, premises=(back,))
    if (leads_out := provers.leading_out(away)).status == "refuted":
        return Verdict(TRANSIENT, "refuted", leads_out.reason, witness=leads_out.witness)
    verdict = by_theorem(TRANSIENT, "the Lyapunov criterion for transience", away, leads_out)
    return replace(verdict, certificate=away.certificate) if verdict else verdict


def way_of_escape(form: Form) -> str | None:
    """For a process that is not positive recurrent: in which way, as a clause. None if that is not proved."""
    if form.parameters:
        return None
    provers = provers_for(form)
    if away := provers.staying_away():
        ends = " or ".join(f"{'+' if side > 0 else '-'}∞" for side in away.certificate.sides)
        if transience(form):
            return f"it is transient, and runs away to {ends}"
        return f"once far enough out, it may run away to {ends} and never come back"
    if provers.returning() and provers.drift().status == "refuted":
        kind = "it is null recurrent: " if recurrence(form) else ""
        return f"{kind}it always comes back from far away, but the mean time that this takes is infinite"
    return None
