"""The theorems that combine the checks."""

from collections.abc import Iterator
from dataclasses import replace

from markovdecon.checks.aperiodicity import aperiodicity
from markovdecon.checks.checking import Over, checked, with_validity
from markovdecon.checks.drift import CLAIM as DRIFT
from markovdecon.checks.drift import drift_condition
from markovdecon.checks.feller import feller_property
from markovdecon.checks.hybrid_steps import HybridSteps
from markovdecon.checks.irreducibility import accessibility, anchors, irreducibility
from markovdecon.checks.line import spreading
from markovdecon.checks.reals.verdicts import ergodicity_by_steering
from markovdecon.checks.verdict import Verdict, by_theorem, rigorously
from markovdecon.markov.collocation.panels.form import HybridForm
from markovdecon.markov.drift import Increments, escape
from markovdecon.markov.explicit.form import FiniteForm
from markovdecon.markov.form import DescribedForm
from markovdecon.markov.lattice.form import LatticeForm
from markovdecon.markov.lattice.increments import LatticeIncrements
from markovdecon.markov.lattice.levels_alone import levels_alone
from markovdecon.markov.line import LineIncrements, as_line
from markovdecon.markov.methods import Form, drift_bounds
from markovdecon.markov.processes.base import MarkovProcess
from markovdecon.markov.stepping.form import MapForm

RECURRENT, ERGODIC, EXISTS = "positive recurrent", "unique ergodic law", "an invariant law exists"
_PETITE = "bounded sets of states are petite"


def check_positive_recurrent(
    process: MarkovProcess, function: object = None, *, over: Over = None
) -> Verdict:
    """Whether the process is irreducible and has an invariant law. ``function`` is a V for the drift.

    The verdict lists those that its theorem used, and is no stronger than the weakest of them.
    """

    def prove(kernel: Form) -> Verdict:
        return positive_recurrence(kernel, irreducibility(kernel), best_drift(kernel, function))

    return checked(RECURRENT, process, prove, over)


def check_ergodic(process: MarkovProcess, function: object = None, *, over: Over = None) -> Verdict:
    """Whether there is exactly one invariant law, to which the means along paths from every state converge.

    This asks less than irreducibility: some states may be transient.
    """
    return checked(ERGODIC, process, lambda kernel: ergodicity(kernel, best_drift(kernel, function)), over)


def all_verdicts(kernel: Form) -> dict[str, Verdict]:
    """The checks that lead to a unique ergodic law, by claim. Where that fails, existence is tried too."""
    drift, irreducible = drift_condition(kernel), irreducibility(kernel)
    found = [drift, irreducible, aperiodicity(kernel), feller_property(kernel)]
    found += [positive_recurrence(kernel, irreducible, drift), ergodic := ergodicity(kernel, drift)]
    found += [] if ergodic else [existence(kernel, drift)]
    return {verdict.claim: with_validity(kernel, verdict) for verdict in found}


def best_drift(kernel: Form, function: object) -> Verdict:
    """The verdict for the given V if that is proved, or else the search's: a failed V refutes nothing."""
    given = None if function is None else drift_condition(kernel, function)
    if given:
        return given
    searched = slow_return(kernel)
    return (
        given
        if given is not None and (given.status, searched.status) == ("supported", "undecided")
        else searched
    )


def criteria(kernel: DescribedForm) -> Iterator[tuple[type[Increments], DescribedForm]]:
    """The ways to bound ΔV on a process: a class of bounds, with the form that it takes."""
    if line := as_line(kernel):
        yield LineIncrements, line
    elif not isinstance(kernel, MapForm):
        yield drift_bounds(kernel), kernel
    if isinstance(kernel, HybridForm) and (chain := levels_alone(kernel)):
        yield LatticeIncrements, chain


def slow_return(kernel: Form) -> Verdict:
    """The drift condition, which the level alone may refute where the search leaves it open."""
    drift = drift_condition(kernel)
    if drift.status in ("proved", "refuted") or not isinstance(kernel, HybridForm):
        return drift

    def check() -> Verdict:
        if (chain := levels_alone(kernel)) and (found := escape(LatticeIncrements, chain)):
            reason = f"No V exists: {found.cause(chain)}, so the mean time to return is infinite."
            return Verdict(DRIFT, "refuted", reason, witness=chain.describe_tail(found.tail))
        return drift

    return refuted if (refuted := rigorously(DRIFT, kernel, check)).status == "refuted" else drift


def positive_recurrence(kernel: Form, irreducible: Verdict, drift: Verdict) -> Verdict:
    if drift.status == "refuted":
        return Verdict(
            RECURRENT,
            "refuted",
            "From far states, the mean time to return is infinite.",
            witness=drift.witness,
            premises=(drift,),
        )
    if irreducible.status == "refuted":
        reason = "The process is not irreducible, though it may still have an invariant law."
        return Verdict(RECURRENT, "refuted", reason, witness=irreducible.witness, premises=(irreducible,))
    return _by_drift(RECURRENT, kernel, irreducible, drift)


def ergodicity(kernel: Form, drift: Verdict) -> Verdict:
    accessible = accessibility(kernel)
    for premise in (accessible, drift):
        if premise.status == "refuted":
            reason = "Paths from some states do not settle to the law that others do, or to any."
            if premise is drift and not irreducibility(kernel):
                # A null-recurrent tail may still drain into a closed class.
                return Verdict(
                    ERGODIC,
                    "undecided",
                    "The mean time to return from far states is infinite.",
                    premises=(drift, accessible),
                )
            return Verdict(ERGODIC, "refuted", reason, witness=premise.witness, premises=(premise,))
    verdict = _by_drift(ERGODIC, kernel, accessible, drift)
    if verdict.status != "undecided" or not isinstance(kernel, HybridForm | MapForm):
        return verdict
    steered = ergodicity_by_steering(kernel, drift)
    lacks_only_drift = isinstance(kernel, HybridForm) and accessible
    return verdict if steered.status == "undecided" and lacks_only_drift else steered


def existence(kernel: Form, drift: Verdict) -> Verdict:
    return by_theorem(EXISTS, "Meyn and Tweedie's Theorem 12.3.4", drift, feller_property(kernel))


def _by_drift(claim: str, kernel: Form, connected: Verdict, drift: Verdict) -> Verdict:
    petite = petite_sets(kernel)
    theorem = (
        "Meyn and Tweedie's drift theorem for positive Harris recurrence" if petite else "Foster's theorem"
    )
    verdict = by_theorem(claim, theorem, connected, drift, *petite)
    return replace(verdict, certificate=drift.certificate) if verdict else verdict


def petite_sets(kernel: Form) -> tuple[Verdict, ...]:
    """The premise that bounded sets are petite, which countably many states do not need."""
    if isinstance(kernel, FiniteForm | LatticeForm):
        return ()
    if isinstance(kernel, HybridForm):
        return (_petite(kernel),)
    line = as_line(kernel)
    return (
        spreading(_PETITE, line) if line else Verdict(_PETITE, "undecided", "No proof of it is known here."),
    )


def _petite(kernel: HybridForm) -> Verdict:
    feller = feller_property(kernel)

    def check() -> Verdict:
        for skeleton, place in anchors(kernel):
            assert isinstance(skeleton.steps, HybridSteps)
            if feller and skeleton.steps.counts(place[0]):
                return by_theorem(
                    _PETITE,
                    "the Feller property, since an interval of memory is reached from everywhere",
                    feller,
                )
            if skeleton.steps.is_uniform():
                return Verdict(
                    _PETITE,
                    "proved",
                    "From each bounded set a small set is reached, with a probability bounded away from 0.",
                )
        return Verdict(
            _PETITE,
            "undecided",
            "No small set was shown to be reached from each bounded set uniformly.",
            premises=(feller,),
        )

    return rigorously(_PETITE, kernel, check)
