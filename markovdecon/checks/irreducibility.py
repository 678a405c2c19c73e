"""Whether every state leads to every other, and the weaker claim that all lead to one place."""

from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import sympy as sp

from markovdecon.checks.hybrid_steps import HybridSteps, Spread
from markovdecon.checks.lattice_steps import LatticeSteps
from markovdecon.checks.skeleton import Place, Quotient, Skeleton, Steps, cuts
from markovdecon.checks.verdict import Status, Verdict, careful, kernel_of
from markovdecon.errors import AnalysisError
from markovdecon.markov.finite.chain import FiniteChain
from markovdecon.markov.hybrid.bounds import coordinate_ball
from markovdecon.markov.hybrid.kernel import HybridKernel
from markovdecon.markov.spans import Block

IRREDUCIBLE, ACCESSIBLE = "irreducible", "one set is reached from everywhere"


def check_irreducible(process: Any) -> Verdict:
    """Whether every state can lead to every other.

    For a HybridKernel: whether every state can lead to every set of positive (Lebesgue × counting)
    measure. Positivity is decided exactly. A refutation's witness is a state and one that it never reaches.
    """
    kernel = kernel_of(process)
    if isinstance(kernel, FiniteChain):
        return _finite(kernel)
    return careful(IRREDUCIBLE, kernel, lambda: _irreducible(kernel))


def graph_status(chain: FiniteChain) -> tuple[Status, str]:
    """How far a claim that needs the graph's edges holds, since an entry with parameters might be 0."""
    entries: Any = chain.to_array().flat if chain._is_exact() else []
    if all(p == 0 or sp.S(p).is_positive for p in entries):
        return "proved", ""
    return "supported", " This holds for those values of the parameters at which no entry vanishes."


def _finite(chain: FiniteChain) -> Verdict:
    if len(chain.communicating_classes()) == 1:
        status, caveat = graph_status(chain)
        return Verdict(IRREDUCIBLE, status, f"The transition graph is strongly connected.{caveat}")
    closed = chain.recurrent_classes()[0]
    members = set(closed)
    return _never(closed[0], next(label for label in chain.labels if label not in members))


def _never(*states: Any, near: bool = False) -> Verdict:
    source, target = states
    reason = f"From {source}, {'the states around' if near else 'the state'} {target} cannot be reached."
    return Verdict(IRREDUCIBLE, "refuted", reason, witness=(source, target))


def skeletons(kernel: Any) -> Iterator[Skeleton]:
    """Ever finer skeletons of a process."""
    for fineness in (4, 24) if isinstance(kernel, HybridKernel) else (0,):
        yield _skeleton(kernel, fineness)


@lru_cache(maxsize=32)
def _skeleton(kernel: Any, fineness: int) -> Skeleton:
    return Skeleton(HybridSteps(kernel, fineness) if fineness else LatticeSteps(kernel))


def spreads_from(skeleton: Skeleton, place: Place) -> list[Spread]:
    steps = skeleton.steps
    assert isinstance(steps, HybridSteps)
    return [
        s for s in steps.spreads(skeleton.span_of(place[1]), place[1] % steps.length) if s.node == place[0]
    ]


def _covers(skeleton: Skeleton, places: set[Place], levels: Block) -> bool:
    """Whether from these places the process gets to (almost) all the states on those levels."""
    kernel = skeleton.steps.process
    if not isinstance(kernel, HybridKernel):
        return places.issuperset(skeleton.places(levels))
    extents: dict[int, list[Any]] = {level: [] for level in levels.levels()}
    for place in places:
        for spread in spreads_from(skeleton, place):
            extents.get(place[1] + spread.jump, []).append(spread.extent)
    bottom, top = (coordinate_ball(end, kernel._chart) for end in kernel.interval)
    for intervals in extents.values():
        covered = bottom.lower()
        for low, high in sorted(intervals):
            covered = max(covered, high) if low <= covered else covered
        if not covered >= top.upper():
            return False
    return True


def _irreducible(kernel: Any) -> Verdict:
    hybrid = isinstance(kernel, HybridKernel)
    if hybrid and not any(
        b.values[1].has(kernel.noise.symbol) for branches in kernel._branches for b in branches
    ):
        reason = "The next memory has no density: from any state, only countably many can be reached."
        return Verdict(IRREDUCIBLE, "refuted", reason, witness=kernel._point(None))
    trouble = "No proof covers every state, and no closed set of states was found."
    try:
        for skeleton in skeletons(kernel):
            outward = (
                _covers(skeleton, skeleton.perpetual(tail), skeleton.rim(tail)) for tail in skeleton.tails
            )
            if skeleton.hub and _covers(skeleton, skeleton.reached, skeleton.inner) and all(outward):
                what = (
                    "has a positive density of reaching almost every other"
                    if hybrid
                    else "reaches every other"
                )
                tails = " and ".join(tail.describe(kernel.level) for tail in skeleton.tails)
                repeat = (
                    f" For {tails} the steps that it uses repeat, with probabilities proved positive."
                    if tails
                    else ""
                )
                return Verdict(IRREDUCIBLE, "proved", f"By the transition graph, every state {what}.{repeat}")
    except AnalysisError as error:
        trouble = f"No closed set of states was found, and no proof could be tried: {error}."
    steps: Steps = HybridSteps(kernel, 4) if hybrid else LatticeSteps(kernel)
    if cut := next(cuts(steps), None):
        node = next(k for k in range(steps.nodes) if steps.counts(k))
        return _never(*(steps.describe((node, level)) for level in cut), near=hybrid)
    if pair := Quotient(steps).separated():
        return _never(*map(steps.describe, pair), near=hybrid)
    return Verdict(IRREDUCIBLE, "undecided", trouble)


def anchors(kernel: Any) -> Iterator[tuple[Skeleton, Place]]:
    """Places that are reached from everywhere, and whose states all share some of their next law."""
    for skeleton in skeletons(kernel):
        for place in sorted(
            skeleton.hub,
            key=lambda place: (abs(place[1]), abs(2 * place[0] - skeleton.steps.nodes + 1), place),
        ):
            steps = skeleton.steps
            if (
                not isinstance(steps, HybridSteps)
                or not steps.counts(place[0])
                or spreads_from(skeleton, place)
            ):
                yield skeleton, place


def _apart(states: list[Any]) -> Verdict:
    return Verdict(
        ACCESSIBLE,
        "refuted",
        f"Paths from {states[0]} and from {states[1]} never meet.",
        witness=tuple(states[:2]),
    )


def check_accessible(kernel: Any) -> Verdict:
    """ψ-irreducibility, for some ψ: what uniqueness of the invariant law needs."""
    if isinstance(kernel, FiniteChain):
        first, *others = kernel.recurrent_classes()
        if others:
            return _apart([first[0], others[0][0]])
        status, caveat = graph_status(kernel)
        return Verdict(ACCESSIBLE, status, f"There is one closed class.{caveat}")

    def check() -> Verdict:
        for skeleton, place in anchors(kernel):
            what = (
                "a small set around"
                if skeleton.steps.counts(place[0]) and isinstance(kernel, HybridKernel)
                else "the state"
            )
            return Verdict(
                ACCESSIBLE, "proved", f"Every state leads to {what} {skeleton.steps.describe(place)}."
            )
        steps = next(skeletons(kernel)).steps
        found = list(cuts(steps))
        ceilings, floors = ([level for level, beyond in found if beyond - level == side] for side in (1, -1))
        if ceilings and floors and min(ceilings) < max(floors):
            return _apart([steps.describe((0, level)) for level in (min(ceilings), max(floors))])
        quotient = Quotient(steps)
        closed = [sorted(p for p in members if len(p) == 2) for members in quotient.closed_sets()]
        if len(apart := [quotient.steps.describe(members[0]) for members in closed if members]) > 1:
            return _apart(apart)
        return Verdict(
            ACCESSIBLE, "undecided", "No state or small set was shown to be reached from all others."
        )

    return careful(ACCESSIBLE, kernel, check)
