"""What lattices and hybrid kernels share: a graph of the steps on each level, which repeats far out."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import groupby
from typing import Any, ClassVar

import sympy as sp

from markovdecon.checks.claims import ACCESSIBLE, APERIODIC, COUPLES, DRIFT, IRREDUCIBLE, LEADS_OUT, MINORISED
from markovdecon.checks.families.described import Described
from markovdecon.checks.families.lyapunov import LyapunovProvers
from markovdecon.checks.lyapunov.drift import drift_on_levels
from markovdecon.checks.provers import GivenFunction
from markovdecon.checks.reachability.skeleton import FoldedGraph, LevelSteps, Place, Skeleton, cuts
from markovdecon.checks.verdict import Verdict, by_theorem, rigorously
from markovdecon.checks.wording import never_meet
from markovdecon.errors import AnalysisError
from markovdecon.markov.description.space import Phase
from markovdecon.markov.spans import Block
from markovdecon.symbolic.time_limits import remembered

# A place at which paths wait is sought this near to the centre, since each costs a graph for every kernel.
_WAITING_LEVELS = 4


class LevelProvers(LyapunovProvers[Described]):
    # How finely each of the graphs that are tried cuts a level.
    finenesses: ClassVar[tuple[int, ...]]
    # In words: what an irreducible process does to every other state, and what a witness never reaches.
    reaching: ClassVar[str]
    target: ClassVar[str]

    @abstractmethod
    def steps(self, fineness: int) -> LevelSteps: ...

    @abstractmethod
    def covers(self, skeleton: Skeleton, places: set[Place], levels: Block) -> bool:
        """Whether from these places the process gets to (almost) all the states on those levels."""

    @abstractmethod
    def smallness(self, skeleton: Skeleton, place: Place) -> str | None:
        """If all the states of a place share some of their next law: what to call that place."""

    @abstractmethod
    def minorisation_on(self, level: int, phases: Sequence[Phase]) -> Verdict | None:
        """For a set in one of the phases on a level, if one is found."""

    @abstractmethod
    def waits(self, kernel: Described, steps: LevelSteps, place: Place) -> bool:
        """Whether another kernel on the same states can keep a path at a place of these steps."""

    def skeletons(self) -> Iterator[Skeleton]:
        """Ever finer graphs of the steps that are sure."""
        return (_skeleton(self, fineness) for fineness in self.finenesses)

    def anchors(self) -> Iterator[tuple[Skeleton, Place]]:
        """Places that are reached from everywhere, and whose states all share some of their next law."""
        for skeleton in self.skeletons():
            places = sorted(skeleton.hub, key=lambda x: (abs(x[1]), _off_centre(skeleton.steps, x), x))
            yield from ((skeleton, place) for place in places if self.smallness(skeleton, place))

    def irreducibility(self) -> Verdict:
        return rigorously(IRREDUCIBLE, self.form, self._irreducibility)

    def _irreducibility(self) -> Verdict:
        trouble = "No proof covers every state, and no closed set of states was found."
        try:
            for skeleton in self.skeletons():
                outward = (
                    self.covers(skeleton, skeleton.perpetual(x), skeleton.rim(x)) for x in skeleton.tails
                )
                if skeleton.hub and self.covers(skeleton, skeleton.reached, skeleton.inner) and all(outward):
                    reason = f"By the transition graph, every state {self.reaching}."
                    if tails := " and ".join(map(self.form.notation.describe_tail, skeleton.tails)):
                        reason += (
                            f" For {tails} the steps that it uses repeat, with probabilities proved positive."
                        )
                    return Verdict(IRREDUCIBLE, "proved", reason)
        except AnalysisError as error:
            trouble = f"No closed set of states was found, and no proof could be tried: {error}."
        steps = self.steps(self.finenesses[0])
        if cut := next(cuts(steps), None):
            node = next(k for k in range(steps.nodes) if steps.counts(k))
            return self._never(steps, *((node, level) for level in cut))
        if pair := FoldedGraph(steps).separated():
            return self._never(steps, *pair)
        return Verdict(IRREDUCIBLE, "undecided", trouble)

    def _never(self, steps: LevelSteps, source: Place, target: Place) -> Verdict:
        reason = f"From {steps.describe(source)}, {self.target} {steps.describe(target)} cannot be reached."
        return Verdict(IRREDUCIBLE, "refuted", reason, witness=(steps.written(source), steps.written(target)))

    def accessibility(self) -> Verdict:
        return rigorously(ACCESSIBLE, self.form, self._accessibility)

    def _accessibility(self) -> Verdict:
        for skeleton, place in self.anchors():
            reason = (
                f"Every state leads to {self.smallness(skeleton, place)} {skeleton.steps.describe(place)}."
            )
            return Verdict(ACCESSIBLE, "proved", reason)
        steps = next(self.skeletons()).steps
        found = list(cuts(steps))
        ceilings, floors = ([level for level, beyond in found if beyond - level == side] for side in (1, -1))
        if ceilings and floors and min(ceilings) < max(floors):
            return _places_apart(steps, [(0, min(ceilings)), (0, max(floors))])
        closed = [sorted(p for p in members if len(p) == 2) for members in FoldedGraph(steps).closed_sets()]
        if len(apart := [members[0] for members in closed if members]) > 1:
            return _places_apart(steps, apart[:2])
        return Verdict(
            ACCESSIBLE, "undecided", "No state or small set was shown to be reached from all others."
        )

    def aperiodicity(self) -> Verdict:
        return rigorously(APERIODIC, self.form, self._aperiodicity)

    def _aperiodicity(self) -> Verdict:
        for skeleton, group in groupby(self.anchors(), key=lambda anchor: anchor[0]):
            place = next(group)[1]
            if skeleton.graph.within(skeleton.hub).period() == 1:
                reason = (
                    f"Every state leads to {skeleton.steps.describe(place)} or a small set around it, whose "
                    "return times have no common divisor."
                )
                small = None
                with suppress(AnalysisError):
                    small = self.minorisation_on(place[1], self.form.phases)
                return Verdict(APERIODIC, "proved", reason, small.certificate if small else None)
        skeleton = next(self.skeletons())
        if not self.form.space.real and all(
            place in skeleton.graph.successors[place] for place in skeleton.graph
        ):
            return Verdict(APERIODIC, "proved", "Every state can stay where it is.")
        quotient = FoldedGraph(skeleton.steps)
        for members in quotient.closed_sets():
            period, places = quotient.graph.within(members).period(), [p for p in members if len(p) == 2]
            if period > 1 and places:
                place = min(places, key=lambda place: (abs(place[1]), place))
                reason = (
                    f"Every return to {skeleton.steps.describe(place)} takes a multiple of {period} steps."
                )
                return Verdict(APERIODIC, "refuted", reason, witness=skeleton.steps.written(place))
        reason = "Neither a period nor a small set with coprime return times was found."
        return Verdict(APERIODIC, "undecided", reason)

    def minorisation(self, level: int | None) -> Verdict:
        form, layers = self.form, self.form.notation.layers
        height, phases = form.levels.centre, form.phases
        if level is not None:
            height, number = divmod(form.notation.checked_level(level), layers)
            phases = phases[number : number + 1] if layers > 1 else phases

        def check() -> Verdict:
            if (found := self.minorisation_on(height, phases)) is not None:
                return found
            where = f" on level {height * layers}" if form.has_level else ""
            return Verdict(
                MINORISED, "undecided", f"No set{where} was shown to return to itself in one step."
            )

        return rigorously(MINORISED, form, check)

    def drift(self, function: GivenFunction | None = None, epsilon: sp.Expr | None = None) -> Verdict:
        return drift_on_levels(self.form, function, epsilon)

    def leading_out(self, away: Verdict) -> Verdict:
        def check() -> Verdict:
            sides = away.certificate.sides if away.certificate else ()
            if sides and any(skeleton.leads_out(sides) for skeleton in self.skeletons()):
                return Verdict(
                    LEADS_OUT, "proved", "By the transition graph, whose steps repeat on far levels."
                )
            steps = self.steps(self.finenesses[0])
            for members in FoldedGraph(steps).closed_sets():
                if all(len(place) == 2 for place in members):
                    node, level = min(members)
                    reason = f"From {steps.describe((node, level))}, the level stays within bounds for ever."
                    return Verdict(LEADS_OUT, "refuted", reason, witness=steps.written((node, level)))
            return Verdict(LEADS_OUT, "undecided", "No way out was found from some states.")

        return rigorously(LEADS_OUT, self.form, check)

    def coupling(self, kernels: Sequence[Described], ergodicity: Callable[[], Verdict]) -> Verdict:
        def check() -> Verdict:
            ergodic = ergodicity()
            if ergodic.status == "refuted" and ergodic.premises[0].claim != DRIFT:
                return Verdict(COUPLES, "refuted", ergodic.premises[0].reason, witness=ergodic.witness)
            for skeleton, place in self.anchors():
                is_near = abs(place[1]) <= _WAITING_LEVELS + abs(self.form.levels.centre)
                if is_near and all(self.waits(kernel, skeleton.steps, place) for kernel in kernels):
                    theorem = (
                        f"recurrence: each path comes to {skeleton.steps.describe(place)} or a small set "
                        "around it, and can wait there in every environment"
                    )
                    return by_theorem(COUPLES, theorem, ergodic)
            reason = "No state or small set was found at which a path can wait in every environment."
            return Verdict(COUPLES, "undecided", reason)

        return rigorously(COUPLES, self.form, check)


@remembered(32)
def _skeleton(provers: LevelProvers[Any], fineness: int) -> Skeleton:
    return Skeleton(provers.steps(fineness))


def _off_centre(steps: LevelSteps, place: Place) -> float:
    reals = zip(steps.process.space.real, steps.state(place).reals, strict=True)
    return sum(abs(value - float(x.lower + x.upper) / 2) for x, value in reals)


def _places_apart(steps: LevelSteps, places: Sequence[Place]) -> Verdict:
    return never_meet([steps.written(place) for place in places], [steps.describe(place) for place in places])
