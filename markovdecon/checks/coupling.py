"""The coupling criterion for ergodicity in a random environment."""

from typing import cast

import numpy as np
from scipy import sparse

from markovdecon.checks.checking import Over, checked_together, has_formulas, without_formulas
from markovdecon.checks.hybrid_steps import HybridSteps
from markovdecon.checks.irreducibility import anchors, graph_status
from markovdecon.checks.lattice_steps import LatticeSteps
from markovdecon.checks.recurrence import best_drift, ergodicity
from markovdecon.checks.skeleton import Steps
from markovdecon.checks.verdict import Verdict, by_theorem, rigorously
from markovdecon.errors import InputError
from markovdecon.markov.collocation.panels.form import HybridForm
from markovdecon.markov.explicit.form import FiniteForm
from markovdecon.markov.form import DescribedForm
from markovdecon.markov.graphs import can_reach
from markovdecon.markov.lattice.form import LatticeForm
from markovdecon.markov.methods import Form
from markovdecon.markov.processes.environment import RandomEnvironmentChain, environment_of
from markovdecon.markov.spans import Block

CLAIM = "coupling in almost every environment"
_MOST_PAIRED_STEPS = 20_000_000


def check_coupling(chain: RandomEnvironmentChain, *, over: Over = None) -> Verdict:
    """Whether, for almost every sequence of environments, the laws from any two states come to overlap.

    With an invariant law of the averaged process, this makes the extended process ergodic.
    """
    if not isinstance(chain, RandomEnvironmentChain):
        raise InputError(f"check_coupling takes a RandomEnvironmentChain, not {chain!r}")
    if chain.transitions is not None:
        return Verdict(CLAIM, "undecided", "The criterion is checked for independent environments only.")
    if not has_formulas(chain):
        return without_formulas(CLAIM, chain)
    environment = environment_of(chain)
    kernels = [kernel for kernel, p in zip(environment.kernels, chain.probabilities, strict=True) if p > 0]
    return checked_together(CLAIM, [environment.averaged, *kernels], lambda forms: _coupling(*forms), over)


def _coupling(averaged: Form, *kernels: Form) -> Verdict:
    if isinstance(averaged, FiniteForm):
        return _finite(averaged, cast("list[FiniteForm]", kernels))
    return rigorously(CLAIM, averaged, lambda: _infinite(averaged, cast("list[DescribedForm]", kernels)))


def _finite(averaged: FiniteForm, kernels: list[FiniteForm]) -> Verdict:
    """Two copies in one environment meet almost surely, if they can meet from every pair of states."""
    if sum(kernel.matrix.graph.nnz**2 for kernel in kernels) > _MOST_PAIRED_STEPS:
        return Verdict(CLAIM, "undecided", "There are too many pairs of states to examine.")
    meeting = _meeting([kernel.matrix.graph for kernel in kernels])
    if not meeting.all():
        x, y = (averaged.labels[k] for k in divmod(int(meeting.argmin()), averaged.size))
        return Verdict(
            CLAIM, "refuted", f"Paths from {x} and from {y} never meet, in any environment.", witness=(x, y)
        )
    found = [graph_status(kernel) for kernel in kernels]
    status, caveat = min(found, key=lambda graded: graded[0] == "proved")
    if status != "proved" and _meeting([kernel.matrix.sure for kernel in kernels]).all():
        status, caveat = "proved", ""
    return Verdict(CLAIM, status, f"From every pair of states, some environments let two paths meet.{caveat}")


def _meeting(graphs: list[sparse.csr_array]) -> np.ndarray:
    """For each pair of states, whether two paths from them can meet."""
    steps = [sparse.csr_array((graph != 0).astype(float)) for graph in graphs]
    pairs = sparse.csr_array(sum(sparse.kron(graph, graph) for graph in steps))
    return can_reach(pairs, np.eye(graphs[0].shape[0], dtype=bool).ravel())


def _infinite(averaged: DescribedForm, kernels: list[DescribedForm]) -> Verdict:
    ergodic = ergodicity(averaged, best_drift(averaged, None))
    if ergodic.status == "refuted" and ergodic.premises[0].claim != "drift condition":
        return Verdict(CLAIM, "refuted", ergodic.premises[0].reason, witness=ergodic.witness)
    for skeleton, (node, level) in anchors(averaged):
        if abs(level) <= 4 + abs(averaged.levels.centre) and all(
            _waits(k, skeleton.steps, node, level) for k in kernels
        ):
            place = skeleton.steps.describe((node, level))
            return by_theorem(
                CLAIM,
                f"recurrence: each path comes to {place} or a small set around it, and can wait there "
                "in every environment",
                ergodic,
            )
    return Verdict(
        CLAIM, "undecided", "No state or small set was found at which a path can wait in every environment."
    )


def _waits(kernel: DescribedForm, steps: Steps, node: int, level: int) -> bool:
    here = Block(level, level)
    if isinstance(kernel, LatticeForm):
        chain = LatticeSteps(kernel)
        return (node, node, 0) in chain.sure(here, level % chain.length)
    assert isinstance(kernel, HybridForm) and isinstance(steps, HybridSteps)
    if kernel.chart != steps.process.chart:
        return False
    own = HybridSteps(kernel, 0, [steps.boxes[node]])
    shared = own.spreads(here, level % own.length) or not own.counts(0)
    return bool(shared) and (0, 0, 0) in own.sure(here, level % own.length)
