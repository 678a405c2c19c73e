"""The theorems that lead from a drift to an invariant law."""

from dataclasses import replace
from typing import Any

from markovdecon.checks.checking import Over, checked, with_validity
from markovdecon.checks.claims import ERGODIC, LAW_EXISTS, POSITIVE_RECURRENT
from markovdecon.checks.consistency import unless_contradicted
from markovdecon.checks.families.choice import provers_for
from markovdecon.checks.provers import Provers
from markovdecon.checks.verdict import Verdict, by_theorem
from markovdecon.markov.methods import Form
from markovdecon.markov.processes.base import MarkovProcess


def check_positive_recurrent(
    process: MarkovProcess, function: object = None, *, over: Over = None
) -> Verdict:
    """Whether the process is irreducible and has an invariant law. ``function`` is a V for the drift.

    The verdict lists those that its theorem used, and is no stronger than the weakest of them.
    """

    def prove(form: Form) -> Verdict:
        provers = provers_for(form)
        return _positive_recurrence(provers, provers.irreducibility(), _best_drift(provers, function))

    return checked(POSITIVE_RECURRENT, process, prove, over)


def check_ergodic(process: MarkovProcess, function: object = None, *, over: Over = None) -> Verdict:
    """Whether there is exactly one invariant law, to which the means along paths from every state converge.

    This asks less than irreducibility: some states may be transient. ``function`` is a V for the drift.
    """

    def prove(form: Form) -> Verdict:
        provers = provers_for(form)
        return ergodicity(provers, _best_drift(provers, function))

    return checked(ERGODIC, process, prove, over)


def all_verdicts(form: Form) -> dict[str, Verdict]:
    """The checks that lead to a unique ergodic law, by claim. Where that fails, existence is tried too."""
    provers = provers_for(form)
    drift, irreducible = provers.drift(), provers.irreducibility()
    found = [drift, irreducible, provers.aperiodicity(), feller := provers.feller()]
    found += [_positive_recurrence(provers, irreducible, drift), ergodic := ergodicity(provers, drift)]
    if not ergodic:
        found.append(by_theorem(LAW_EXISTS, "Meyn and Tweedie's Theorem 12.3.4", drift, feller))
    return {verdict.claim: unless_contradicted(form, with_validity(form, verdict)) for verdict in found}


def _best_drift(provers: Provers[Any], function: object) -> Verdict:
    """The verdict for the given V if that is proved, or else the search's: a failed V refutes nothing."""
    if (given := provers.given(function)) is None:
        return provers.drift()
    if tried := provers.drift(given):
        return tried
    searched = provers.drift()
    return tried if (tried.status, searched.status) == ("supported", "undecided") else searched


def _positive_recurrence(provers: Provers[Any], irreducible: Verdict, drift: Verdict) -> Verdict:
    if drift.status == "refuted":
        return Verdict(
            POSITIVE_RECURRENT,
            "refuted",
            "From far states, the mean time to return is infinite.",
            witness=drift.witness,
            premises=(drift,),
        )
    if irreducible.status == "refuted":
        reason = "The process is not irreducible, though it may still have an invariant law."
        return Verdict(
            POSITIVE_RECURRENT, "refuted", reason, witness=irreducible.witness, premises=(irreducible,)
        )
    return _by_drift(POSITIVE_RECURRENT, provers, irreducible, drift)


def ergodicity(provers: Provers[Any], drift: Verdict) -> Verdict:
    accessible, apart = (
        provers.accessibility(),
        "Paths from some states do not settle to the law that others do, or to any.",
    )
    if accessible.status == "refuted":
        return Verdict(ERGODIC, "refuted", apart, witness=accessible.witness, premises=(accessible,))
    if drift.status == "refuted":
        if provers.irreducibility():
            return Verdict(ERGODIC, "refuted", apart, witness=drift.witness, premises=(drift,))
        # A null-recurrent tail may still drain into a closed class.
        reason = "The mean time to return from far states is infinite."
        return Verdict(ERGODIC, "undecided", reason, premises=(drift, accessible))
    verdict = _by_drift(ERGODIC, provers, accessible, drift)
    if verdict.status != "undecided" or (steered := provers.ergodicity_by_steering(drift)) is None:
        return verdict
    # Where only the drift is lacking, Foster's theorem says so more plainly.
    return verdict if steered.status == "undecided" and accessible else steered


def _by_drift(claim: str, provers: Provers[Any], connected: Verdict, drift: Verdict) -> Verdict:
    petite = provers.petite_sets()
    theorem = (
        "Meyn and Tweedie's drift theorem for positive Harris recurrence" if petite else "Foster's theorem"
    )
    verdict = by_theorem(claim, theorem, connected, drift, *petite)
    return replace(verdict, certificate=drift.certificate) if verdict else verdict
