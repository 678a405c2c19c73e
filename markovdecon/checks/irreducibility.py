"""Whether every state leads to every other, and the weaker claim that all lead to one place."""

from collections.abc import Iterator, Sequence

import sympy as sp
from flint import arb

from markovdecon.checks.checking import Over, checked
from markovdecon.checks.hybrid_steps import HybridSteps, Spread
from markovdecon.checks.lattice_steps import LatticeSteps
from markovdecon.checks.line import spreading
from markovdecon.checks.skeleton import Place, Quotient, Skeleton, Steps, cuts
from markovdecon.checks.verdict import Status, Verdict, rigorously
from markovdecon.errors import AnalysisError
from markovdecon.markov import graphs
from markovdecon.markov.collocation.panels.bounds import coordinate_ball
from markovdecon.markov.collocation.panels.form import HybridForm
from markovdecon.markov.description.notation import WrittenState
from markovdecon.markov.description.space import State
from markovdecon.markov.enclosures.potential import Layer, layers_of
from markovdecon.markov.explicit.form import FiniteForm
from markovdecon.markov.form import DescribedForm
from markovdecon.markov.lattice.form import LatticeForm
from markovdecon.markov.line import as_line
from markovdecon.markov.methods import Form
from markovdecon.markov.processes.base import MarkovProcess
from markovdecon.markov.spans import Block
from markovdecon.symbolic.cells import Cell
from markovdecon.symbolic.time_limits import remembered

IRREDUCIBLE, ACCESSIBLE = "irreducible", "one set is reached from everywhere"


def check_irreducible(process: MarkovProcess, *, over: Over = None) -> Verdict:
    """Whether every state can lead to every other.

    For a HybridKernel: whether every state can lead to every set of positive (Lebesgue × counting)
    measure. Positivity is decided exactly. A refutation's witness is a state and one that it never reaches.
    """
    return checked(IRREDUCIBLE, process, irreducibility, over)


def irreducibility(kernel: Form) -> Verdict:
    if isinstance(kernel, FiniteForm):
        return _finite(kernel)
    if line := as_line(kernel):
        return spreading(IRREDUCIBLE, line)
    return rigorously(IRREDUCIBLE, kernel, lambda: _irreducible(kernel))


def graph_status(chain: FiniteForm, holds_anyway: bool = False) -> tuple[Status, str]:
    """How far a claim about the graph of possible steps holds, since an entry with parameters might be 0."""
    if holds_anyway or not (chain.matrix.graph != chain.matrix.sure).nnz:
        return "proved", ""
    return "supported", " This holds for those values of the parameters at which no entry vanishes."


def _finite(chain: FiniteForm) -> Verdict:
    if len(chain.communicating_classes()) == 1:
        status, caveat = graph_status(chain, len(graphs.communicating_classes(chain.matrix.sure)[0]) == 1)
        return Verdict(IRREDUCIBLE, status, f"The transition graph is strongly connected.{caveat}")
    closed = chain.recurrent_classes()[0]
    members = set(closed)
    witness = closed[0], next(label for label in chain.labels if label not in members)
    reason = f"From {witness[0]}, the state {witness[1]} cannot be reached."
    return Verdict(IRREDUCIBLE, "refuted", reason, witness=witness)


def _never(steps: Steps, source: Place, target: Place) -> Verdict:
    missed = "the states around" if isinstance(steps, HybridSteps) else "the state"
    reason = f"From {steps.describe(source)}, {missed} {steps.describe(target)} cannot be reached."
    return Verdict(IRREDUCIBLE, "refuted", reason, witness=(steps.written(source), steps.written(target)))


def steps_of(kernel: DescribedForm, fineness: int = 4) -> Steps:
    if isinstance(kernel, HybridForm):
        return HybridSteps(kernel, fineness)
    if not isinstance(kernel, LatticeForm):
        raise AnalysisError("there is no graph of steps for a process with these real coordinates")
    return LatticeSteps(kernel)


def skeletons(kernel: DescribedForm) -> Iterator[Skeleton]:
    """Ever finer skeletons of a process."""
    for fineness in (4, 24) if isinstance(kernel, HybridForm) else (0,):
        yield _skeleton(kernel, fineness)


@remembered(32)
def _skeleton(kernel: DescribedForm, fineness: int) -> Skeleton:
    return Skeleton(steps_of(kernel, fineness))


def spreads_from(skeleton: Skeleton, place: Place) -> list[Spread]:
    steps = skeleton.steps
    assert isinstance(steps, HybridSteps)
    return [
        s for s in steps.spreads(skeleton.span_of(place[1]), place[1] % steps.length) if s.node == place[0]
    ]


def _covers(skeleton: Skeleton, places: set[Place], levels: Block) -> bool:
    """Whether from these places the process gets to (almost) all the states on those levels."""
    kernel = skeleton.steps.process
    if not isinstance(kernel, HybridForm):
        return places.issuperset(skeleton.places(levels))
    extents: dict[Layer, list[tuple[arb, arb]]] = {layer: [] for layer in layers_of(levels, kernel.phases)}
    for place in places:
        for spread in spreads_from(skeleton, place):
            extents.get(Layer(place[1] + spread.jump, spread.phase), []).append(spread.extent)
    bottom, top = (coordinate_ball(end, kernel.chart) for end in kernel.interval)
    for intervals in extents.values():
        covered = bottom.lower()
        for low, high in sorted(intervals):
            covered = max(covered, high) if low <= covered else covered
        if not covered >= top.upper():
            return False
    return True


def _keeps_memory_at(kernel: HybridForm, end: sp.Expr) -> bool:
    memory, (other,) = kernel.memory, set(kernel.interval) - {end}
    elsewhere = {sp.Ne(memory, end), sp.Eq(memory, other)}
    made = (move for move in kernel.moves if Cell(memory, end, end).resolve(move.probability) != 0)
    branches = (branch for move in made for branch in move.branches if elsewhere.isdisjoint(branch.guards))
    return all(_is_limit(branch.memory, memory, end) for branch in branches)


def _is_limit(formula: sp.Expr, memory: sp.Symbol, end: sp.Expr) -> bool:
    """Whether a formula gives back an end of the interval. Only a polynomial is surely continuous."""
    return bool(formula.is_polynomial(memory) and formula.subs(memory, end) == end)


def _trapped_memory(kernel: HybridForm) -> Verdict | None:
    if not any(branch.memory.has(kernel.noise.symbol) for branch in kernel.branches):
        reason = "The next memory has no density: from any state, only countably many can be reached."
        witness = kernel.notation.written_state(kernel.notation.state(None))
        return Verdict(IRREDUCIBLE, "refuted", reason, witness=witness)
    for end in kernel.interval:
        if _keeps_memory_at(kernel, end):
            witness = kernel.notation.written_state(
                State(kernel.phases[0], (float(end),), kernel.levels.centre)
            )
            reason = f"Once {kernel.memory} is {end}, it stays so."
            return Verdict(IRREDUCIBLE, "refuted", reason, witness=witness)
    return None


def _irreducible(kernel: DescribedForm) -> Verdict:
    hybrid = isinstance(kernel, HybridForm)
    if isinstance(kernel, HybridForm) and (refutation := _trapped_memory(kernel)) is not None:
        return refutation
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
                tails = " and ".join(map(kernel.notation.describe_tail, skeleton.tails))
                repeat = (
                    f" For {tails} the steps that it uses repeat, with probabilities proved positive."
                    if tails
                    else ""
                )
                return Verdict(IRREDUCIBLE, "proved", f"By the transition graph, every state {what}.{repeat}")
    except AnalysisError as error:
        trouble = f"No closed set of states was found, and no proof could be tried: {error}."
    steps = steps_of(kernel)
    if cut := next(cuts(steps), None):
        node = next(k for k in range(steps.nodes) if steps.counts(k))
        return _never(steps, *((node, level) for level in cut))
    if pair := Quotient(steps).separated():
        return _never(steps, *pair)
    return Verdict(IRREDUCIBLE, "undecided", trouble)


def _off_centre(steps: Steps, place: Place) -> float:
    reals = zip(steps.process.space.real, steps.state(place).reals, strict=True)
    return sum(abs(value - float(x.lower + x.upper) / 2) for x, value in reals)


def anchors(kernel: DescribedForm) -> Iterator[tuple[Skeleton, Place]]:
    """Places that are reached from everywhere, and whose states all share some of their next law."""
    for skeleton in skeletons(kernel):
        for place in sorted(
            skeleton.hub,
            key=lambda place: (abs(place[1]), _off_centre(skeleton.steps, place), place),
        ):
            steps = skeleton.steps
            if (
                not isinstance(steps, HybridSteps)
                or not steps.counts(place[0])
                or spreads_from(skeleton, place)
            ):
                yield skeleton, place


def _apart(states: Sequence[WrittenState], names: Sequence[object]) -> Verdict:
    reason = f"Paths from {names[0]} and from {names[1]} never meet."
    return Verdict(ACCESSIBLE, "refuted", reason, witness=tuple(states))


def _places_apart(steps: Steps, places: Sequence[Place]) -> Verdict:
    return _apart([steps.written(place) for place in places], [steps.describe(place) for place in places])


def accessibility(kernel: Form) -> Verdict:
    """ψ-irreducibility, for some ψ: what uniqueness of the invariant law needs."""
    if isinstance(kernel, FiniteForm):
        first, *others = kernel.recurrent_classes()
        if others:
            states = first[0], others[0][0]
            return _apart(states, states)
        status, caveat = graph_status(kernel, len(graphs.closed_classes(kernel.matrix.sure)) == 1)
        return Verdict(ACCESSIBLE, status, f"There is one closed class.{caveat}")
    if line := as_line(kernel):
        return spreading(ACCESSIBLE, line)

    def check() -> Verdict:
        for skeleton, place in anchors(kernel):
            what = (
                "a small set around"
                if skeleton.steps.counts(place[0]) and isinstance(kernel, HybridForm)
                else "the state"
            )
            return Verdict(
                ACCESSIBLE, "proved", f"Every state leads to {what} {skeleton.steps.describe(place)}."
            )
        steps = next(skeletons(kernel)).steps
        found = list(cuts(steps))
        ceilings, floors = ([level for level, beyond in found if beyond - level == side] for side in (1, -1))
        if ceilings and floors and min(ceilings) < max(floors):
            return _places_apart(steps, [(0, min(ceilings)), (0, max(floors))])
        quotient = Quotient(steps)
        closed = [sorted(p for p in members if len(p) == 2) for members in quotient.closed_sets()]
        if len(apart := [members[0] for members in closed if members]) > 1:
            return _places_apart(steps, apart[:2])
        return Verdict(
            ACCESSIBLE, "undecided", "No state or small set was shown to be reached from all others."
        )

    return rigorously(ACCESSIBLE, kernel, check)
