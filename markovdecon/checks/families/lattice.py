"""Proofs for a chain on the integers, with or without phases."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import sympy as sp
from flint import arb

from markovdecon.checks.claims import DRIFT, GEOMETRIC, MINORISED, REVERSIBLE
from markovdecon.checks.families.levels import LevelProvers
from markovdecon.checks.lyapunov.monotone import drift_for_all_parameters
from markovdecon.checks.lyapunov.recurrence import Criteria
from markovdecon.checks.provers import GivenFunction
from markovdecon.checks.rates import lattice, measuring
from markovdecon.checks.rates.birth_death import BirthDeath
from markovdecon.checks.rates.certificate import Decay
from markovdecon.checks.rates.refuting import slow_tail
from markovdecon.checks.rates.verdicts import NO_RATE, FoundRate, proved_rate, refuted_rate
from markovdecon.checks.reachability.lattice_steps import LatticeSteps
from markovdecon.checks.reachability.skeleton import LevelSteps, Place, Skeleton
from markovdecon.checks.reachability.small_sets import (
    NEVER_STAYS,
    Minorisation,
    decimal_below_ball,
    proved_minorisation,
)
from markovdecon.checks.recheck import breaking_minorisation, unless_broken
from markovdecon.checks.verdict import Verdict, by_theorem, rigorously
from markovdecon.checks.wording import unbalanced
from markovdecon.errors import AnalysisError
from markovdecon.markov.description.space import Phase
from markovdecon.markov.lattice.form import LatticeForm
from markovdecon.markov.lattice.increments import LatticeIncrements
from markovdecon.markov.lattice.validity import unproved_validity
from markovdecon.markov.spans import Block
from markovdecon.symbolic.arrays import array_function


class LatticeProvers(LevelProvers[LatticeForm]):
    finenesses, reaching, target = (0,), "reaches every other", "the state"

    def unproved_validity(self) -> str | None:
        return unproved_validity(self.form)

    def steps(self, fineness: int) -> LevelSteps:
        return LatticeSteps(self.form)

    def covers(self, skeleton: Skeleton, places: set[Place], levels: Block) -> bool:
        return places.issuperset(skeleton.places(levels))

    def smallness(self, skeleton: Skeleton, place: Place) -> str:
        return "the state"

    def minorisation(self, level: int | None) -> Verdict:
        chain, verdict = self.form, super().minorisation(level)
        if chain.has_bounded_jumps and all((m, 0) not in rates for m, rates in chain.whole_rates().items()):
            return rigorously(MINORISED, chain, lambda: NEVER_STAYS, needs_numbers=False)
        return verdict

    def minorisation_on(self, level: int, phases: Sequence[Phase]) -> Verdict | None:
        chain = self.form
        for point in ((phase, level) for phase in phases):
            if (stay := chain.whole_row(point).get(point)) is not None:
                found = Minorisation([chain.written(point)], chain.written(point), decimal_below_ball(stay))
                broken = breaking_minorisation(chain, *point, (), (), found.constant)
                return unless_broken(proved_minorisation(found), chain, broken)
        return None

    def waits(self, kernel: LatticeForm, steps: LevelSteps, place: Place) -> bool:
        (node, level), own = place, LatticeSteps(kernel)
        return (node, node, 0) in own.sure(Block(level, level), level % own.length)

    def detailed_balance(self) -> Verdict:
        def check() -> Verdict:
            irreducible = self.irreducibility()
            if lattice.is_birth_death(self.form) or not irreducible:
                theorem = (
                    "Kolmogorov's criterion, which an irreducible birth–death chain meets for want of cycles"
                )
                return by_theorem(REVERSIBLE, theorem, irreducible)
            return _balance_on(self.form, next(self.skeletons()).inner)

        return rigorously(REVERSIBLE, self.form, check)

    def criteria(self) -> Criteria:
        return [(LatticeIncrements, self.form)]

    def drift(self, function: GivenFunction | None = None, epsilon: sp.Expr | None = None) -> Verdict:
        if not self.form.parameters:
            return super().drift(function, epsilon)
        formula = function.formula if function else None
        return rigorously(
            DRIFT,
            self.form,
            lambda: drift_for_all_parameters(self.form, formula, epsilon),
            needs_numbers=False,
        )

    def geometric(self, function: GivenFunction | None = None) -> Verdict:
        chain = self.form

        def check() -> Verdict:
            if refutation := slow_tail(chain):
                return refuted_rate(refutation)
            with suppress(AnalysisError):
                if function and (
                    verdict := _on_window(chain, lattice.windowed_decay(chain, function.formula))
                ):
                    return verdict
            if lattice.is_birth_death(chain) and (sharp := lattice.birth_death_on_levels(chain)):
                return proved_rate(_with_line_model(chain, *sharp), chain)
            return NO_RATE

        return rigorously(GEOMETRIC, chain, check)

    def geometric_with_effort(self, function: GivenFunction | None = None) -> Verdict:
        return rigorously(
            GEOMETRIC, self.form, lambda: _on_window(self.form, lattice.windowed_decay(self.form))
        )


def _on_window(chain: LatticeForm, found: tuple[Decay, Block] | None) -> Verdict:
    if found is None:
        return NO_RATE
    decay, window = found
    model = None if chain.has_unknowns else measuring.lattice_model(chain, window, decay.function)
    return proved_rate(FoundRate(decay, model), chain)


def _with_line_model(chain: LatticeForm, decay: Decay, line: BirthDeath) -> FoundRate:
    if chain.has_unknowns:
        return FoundRate(decay, None)
    levels = line.first + np.arange(len(line.stay))
    exponent = decay.function.args[0] if decay.function != 1 else sp.S.Zero
    model = measuring.line_model(line, array_function(exponent, (chain.level,))(levels))
    return FoundRate(decay, model, 1 - measuring.birth_death_gap(lattice.numerical_line(chain, line)))


def _balance_on(chain: LatticeForm, window: Block) -> Verdict:
    """Kolmogorov's criterion on the cycles within a window, for an irreducible chain."""
    # It takes a tenth of a second to import, and most analyses have no need of it.
    import networkx as nx

    is_rounded = chain.description.tolerance > 0
    # Each probability may be off by this factor, if it comes from a rounded float.
    rounding_factor = arb(1, max(100 * chain.description.tolerance, 1e-9) if is_rounded else 0)
    rows = {
        (m, d): {to: p * rounding_factor for to, p in chain.whole_row((m, d)).items() if to != (m, d)}
        for d in window.levels()
        for m in chain.phases
    }
    graph = nx.DiGraph((x, y) for x, row in rows.items() for y in row if y in rows)
    # A random jump may have a way back that is too unlikely to be listed.
    unpaired, steps = [(x, y) for x, y in graph.edges if not graph.has_edge(y, x)], LatticeSteps(chain)
    if one_way := next(((x, y) for x, y in unpaired if not steps.may_step(y, x)), None):
        return unbalanced(*map(chain.written, one_way))
    graph.remove_edges_from(unpaired)
    weights = {}
    for part in nx.weakly_connected_components(graph):
        root = min(part)
        weights[root] = arb(1)
        for x, y in nx.bfs_edges(graph, root):
            weights[y] = weights[x] * rows[x][y] / rows[y][x]
    for x, y in graph.edges:
        if not (weights[x] * rows[x][y]).overlaps(weights[y] * rows[y][x]):
            return unbalanced(chain.written(x), chain.written(y))
    rounding = ", up to rounding; use exact numbers to tell" if is_rounded else ""
    reason = f"Kolmogorov's criterion holds on the levels {window.lower} to {window.upper}{rounding}."
    return Verdict(REVERSIBLE, "supported", reason)
