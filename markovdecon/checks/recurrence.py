"""The theorems that combine the checks."""

from typing import Any

from markovdecon.checks.drift import check_drift
from markovdecon.checks.feller import check_feller
from markovdecon.checks.hybrid_steps import HybridSteps
from markovdecon.checks.irreducibility import anchors, check_accessible, check_irreducible
from markovdecon.checks.verdict import Verdict, by_theorem, careful, kernel_of
from markovdecon.markov.hybrid.kernel import HybridKernel

RECURRENT, ERGODIC, EXISTS = "positive recurrent", "unique ergodic law", "an invariant law exists"
_PETITE = "finitely many levels form a petite set"


def check_positive_recurrent(process: Any, function: Any = None) -> Verdict:
    """Whether the process is irreducible and has an invariant law. ``function`` is a V for the drift.

    The verdict lists those that its theorem used, and is no stronger than the weakest of them.
    """
    kernel = kernel_of(process)
    return recurrent(kernel, check_irreducible(kernel), best_drift(kernel, function))


def check_ergodic(process: Any, function: Any = None) -> Verdict:
    """Whether there is exactly one invariant law, to which the means along paths from every state converge.

    This asks less than irreducibility: some states may be transient.
    """
    kernel = kernel_of(process)
    return ergodic(kernel, best_drift(kernel, function))


def best_drift(kernel: Any, function: Any) -> Verdict:
    """The verdict for the given V if that is proved, or else the search's: a failed V refutes nothing."""
    given = None if function is None else check_drift(kernel, function)
    if given:
        return given
    searched = check_drift(kernel)
    return (
        given
        if given is not None and (given.status, searched.status) == ("supported", "undecided")
        else searched
    )


def recurrent(kernel: Any, irreducible: Verdict, drift: Verdict) -> Verdict:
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


def ergodic(kernel: Any, drift: Verdict) -> Verdict:
    accessible = check_accessible(kernel)
    for premise in (drift, accessible):
        if premise.status == "refuted":
            reason = "Paths from some states do not settle to the law that others do, or to any."
            if premise is drift and not check_irreducible(kernel):
                # A null-recurrent tail may still drain into a closed class.
                return Verdict(
                    ERGODIC,
                    "undecided",
                    "The mean time to return from far states is infinite.",
                    premises=(drift, accessible),
                )
            return Verdict(ERGODIC, "refuted", reason, witness=premise.witness, premises=(premise,))
    return _by_drift(ERGODIC, kernel, accessible, drift)


def exists(kernel: Any, drift: Verdict) -> Verdict:
    return by_theorem(EXISTS, "Meyn and Tweedie's Theorem 12.3.4", drift, check_feller(kernel))


def _by_drift(claim: str, kernel: Any, connected: Verdict, drift: Verdict) -> Verdict:
    if not isinstance(kernel, HybridKernel):
        return by_theorem(claim, "Foster's theorem", connected, drift)
    return by_theorem(
        claim,
        "Meyn and Tweedie's drift theorem for positive Harris recurrence",
        connected,
        drift,
        _petite(kernel),
    )


def _petite(kernel: HybridKernel) -> Verdict:
    feller = check_feller(kernel)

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
                    "From each level a small set is reached, with a probability bounded away from 0.",
                )
        return Verdict(
            _PETITE,
            "undecided",
            "No small set was shown to be reached from each level uniformly.",
            premises=(feller,),
        )

    return careful(_PETITE, kernel, check)
