"""Proofs for a kernel with one bounded memory, whose conditions on the noise are solved."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from itertools import combinations
from typing import cast

import numpy as np
import sympy as sp
from flint import arb

from markovdecon.checks.claims import DRIFT, FELLER, GEOMETRIC, IRREDUCIBLE, PETITE, REVERSIBLE
from markovdecon.checks.continuity import feller_by_cells
from markovdecon.checks.families.levels import LevelProvers
from markovdecon.checks.families.maps import MapProvers
from markovdecon.checks.lyapunov.drift import no_function_exists, proved_drift
from markovdecon.checks.lyapunov.recurrence import Criteria
from markovdecon.checks.provers import GivenFunction
from markovdecon.checks.rates.refuting import slow_tail
from markovdecon.checks.rates.verdicts import NO_RATE, refuted_rate
from markovdecon.checks.reachability.hybrid_steps import HybridSteps, Spread
from markovdecon.checks.reachability.skeleton import LevelSteps, Place, Skeleton
from markovdecon.checks.reachability.small_sets import proved_minorisation, small_set
from markovdecon.checks.reals.verdicts import Start, ergodicity_by_steering
from markovdecon.checks.recheck import breaking_minorisation, unless_broken
from markovdecon.checks.variants import unknowns_of
from markovdecon.checks.verdict import Verdict, by_theorem, rigorously
from markovdecon.errors import AnalysisError
from markovdecon.markov.collocation.panels.bounds import coordinate_ball
from markovdecon.markov.collocation.panels.form import HybridForm
from markovdecon.markov.collocation.panels.increments import HybridIncrements
from markovdecon.markov.description.space import Phase, State
from markovdecon.markov.drift import escape, prove_drift
from markovdecon.markov.enclosures.potential import Layer, layers_of
from markovdecon.markov.lattice.increments import LatticeIncrements
from markovdecon.markov.lattice.levels_alone import levels_alone
from markovdecon.markov.methods import carry_out, require_return
from markovdecon.markov.plans import NO_STEPS, Grid, Plan, Reading
from markovdecon.markov.spans import Block
from markovdecon.symbolic.cells import Cell


class HybridProvers(LevelProvers[HybridForm], MapProvers[HybridForm]):
    """Rates, and ergodicity without a density, are proved as for any map."""

    finenesses = (4, 24)
    reaching, target = "has a positive density of reaching almost every other", "the states around"

    def steps(self, fineness: int) -> LevelSteps:
        return HybridSteps(self.form, fineness)

    def covers(self, skeleton: Skeleton, places: set[Place], levels: Block) -> bool:
        kernel = self.form
        extents: dict[Layer, list[tuple[arb, arb]]] = {
            layer: [] for layer in layers_of(levels, kernel.phases)
        }
        for place in places:
            for spread in _spreads_from(skeleton, place):
                extents.get(Layer(place[1] + spread.jump, spread.phase), []).append(spread.extent)
        bottom, top = (coordinate_ball(end, kernel.chart) for end in kernel.interval)
        for intervals in extents.values():
            covered = bottom.lower()
            for low, high in sorted(intervals):
                covered = max(covered, high) if low <= covered else covered
            if not covered >= top.upper():
                return False
        return True

    def smallness(self, skeleton: Skeleton, place: Place) -> str | None:
        if not skeleton.steps.counts(place[0]):
            return "the state"
        return "a small set around" if _spreads_from(skeleton, place) else None

    def _irreducibility(self) -> Verdict:
        refutation = _trapped_memory(self.form)
        return super()._irreducibility() if refutation is None else refutation

    def minorisation_on(self, level: int, phases: Sequence[Phase]) -> Verdict | None:
        kernel = self.form
        for skeleton, phase in ((s, phase) for s in self.skeletons() for phase in phases):
            if found := small_set(kernel, _steps_of(skeleton), Layer(level, phase)):
                ends = found.states[0], found.measure[0]
                broken = breaking_minorisation(kernel, phase, level, *ends, found.constant)
                return unless_broken(proved_minorisation(found, not kernel.has_level), kernel, broken)
        return None

    def waits(self, kernel: HybridForm, steps: LevelSteps, place: Place) -> bool:
        if getattr(kernel, "chart", None) != self.form.chart:
            return False
        (node, level), here = place, Block(place[1], place[1])
        own = HybridSteps(kernel, 0, [cast("HybridSteps", steps).boxes[node]])
        shared = own.spreads(here, level % own.length) or not own.counts(0)
        return bool(shared) and (0, 0, 0) in own.sure(here, level % own.length)

    def feller(self) -> Verdict:
        verdict = rigorously(FELLER, self.form, lambda: feller_by_cells(self.form))
        return (super().feller() or verdict) if verdict.status == "undecided" else verdict

    def petite_sets(self) -> tuple[Verdict, ...]:
        feller = self.feller()

        def check() -> Verdict:
            for skeleton, place in self.anchors():
                if feller and skeleton.steps.counts(place[0]):
                    theorem = "the Feller property, since an interval of memory is reached from everywhere"
                    return by_theorem(PETITE, theorem, feller)
                if _steps_of(skeleton).is_uniform():
                    reason = (
                        "From each bounded set a small set is reached, with a probability "
                        "bounded away from 0."
                    )
                    return Verdict(PETITE, "proved", reason)
            reason = "No small set was shown to be reached from each bounded set uniformly."
            return Verdict(PETITE, "undecided", reason, premises=(feller,))

        return (rigorously(PETITE, self.form, check),)

    def detailed_balance(self) -> Verdict:
        def check() -> Verdict:
            if unknowns_of(self.form):
                return Verdict(REVERSIBLE, "undecided", "Detailed balance is never proved for a real memory.")
            with suppress(AnalysisError):
                if (refutation := _one_way(self.skeletons())) is not None:
                    return refutation
            return _circulation(self.form)

        return rigorously(REVERSIBLE, self.form, check)

    def criteria(self) -> Criteria:
        yield HybridIncrements, self.form
        if chain := levels_alone(self.form):
            yield LatticeIncrements, chain

    def drift(self, function: GivenFunction | None = None, epsilon: sp.Expr | None = None) -> Verdict:
        """What the bounds on boxes leave open is tried on the level alone, and then as for any map."""
        drift = super().drift(function, epsilon)
        if drift.status in ("proved", "refuted"):
            return drift

        def by_level_alone() -> Verdict:
            if (chain := levels_alone(self.form)) is None:
                return drift
            if function is None:
                return (
                    no_function_exists(chain, found) if (found := escape(LatticeIncrements, chain)) else drift
                )
            # There ΔV is a formula, which can meet an ε exactly.
            is_of_level = function.formula.free_symbols <= {chain.level}
            certificate = (
                prove_drift(LatticeIncrements(chain, function.formula), epsilon) if is_of_level else None
            )
            return proved_drift(self.form, certificate, function.written) if certificate else drift

        if (alone := rigorously(DRIFT, self.form, by_level_alone)).status in ("proved", "refuted"):
            return alone
        return MapProvers.drift(self, function, epsilon) or drift

    def ergodicity_by_steering(self, drift: Verdict) -> Verdict:
        # The memory is bounded, so any C of finitely many levels will do.
        return ergodicity_by_steering(self.form, [Start(drift, np.array([np.inf]))])

    def geometric(self, function: GivenFunction | None = None) -> Verdict:
        def check() -> Verdict:
            refutation = (chain := levels_alone(self.form)) and slow_tail(chain)
            return refuted_rate(refutation) if refutation else NO_RATE

        refuted = rigorously(GEOMETRIC, self.form, check)
        return refuted if refuted.status == "refuted" else super().geometric(function)


def _steps_of(skeleton: Skeleton) -> HybridSteps:
    return cast("HybridSteps", skeleton.steps)


def _spreads_from(skeleton: Skeleton, place: Place) -> list[Spread]:
    (node, level), steps = place, _steps_of(skeleton)
    return [s for s in steps.spreads(skeleton.span_of(level), level % steps.length) if s.node == node]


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


def _one_way(skeletons: Iterator[Skeleton]) -> Verdict | None:
    """A step with no way back, from a set that is reached from everywhere, and so has invariant mass."""
    for skeleton in skeletons:
        steps, possible = skeleton.steps, cache(skeleton.steps.possible)
        for source, target in sorted(
            ((x, y) for x, y in skeleton.graph.edges() if x in skeleton.hub),
            key=lambda edge: (abs(edge[0][1]), edge),
        ):
            (node, level), (to, height) = source, target
            if (to, node, level - height) not in possible(skeleton.span_of(height), height % steps.length):
                reason = (
                    f"From round {steps.describe(source)} a step can lead to round {steps.describe(target)}, "
                    "but no step leads back."
                )
                return Verdict(
                    REVERSIBLE, "refuted", reason, witness=(steps.written(source), steps.written(target))
                )
    return None


@dataclass(frozen=True)
class _Circulation(Plan):
    """The mean of f(X₀)·g(X₁) - g(X₀)·f(X₁) in equilibrium."""

    def read(self, grid: Grid) -> Reading:
        visits, (f, g) = self._zeros(grid, 1), map(grid.values, self.functions)
        law = self._start(grid, visits)
        return self._reading(
            grid, [-(law * g) @ grid.matrices[0], (law * f) @ grid.matrices[0]], visits, 10.0
        )


def _circulation(kernel: HybridForm) -> Verdict:
    require_return(kernel)
    memory, level = kernel.memory, kernel.level
    functions = (
        (level, memory, memory**2, sp.Abs(level)) if kernel.has_level else (memory, memory**2, memory**3)
    )
    for f, g in combinations(functions, 2):
        plan = _Circulation({}, NO_STEPS, (kernel.as_function(f), kernel.as_function(g)), settled=0)
        flow = carry_out(plan, [kernel])
        if abs(flow.value) > 10 * flow.width + 1e-9:
            reason = (
                "Numerically it is not reversible: in equilibrium the mean of f(X₀)g(X₁) - g(X₀)f(X₁) is "
                f"{flow}, "
                f"for f = {f} and g = {g}. That is no proof."
            )
            return Verdict(REVERSIBLE, "undecided", reason, witness=(f, g))
    return Verdict(
        REVERSIBLE, "supported", "Numerically, no pair of functions tried shows a circulation in equilibrium."
    )
