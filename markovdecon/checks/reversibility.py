"""Detailed balance."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from itertools import combinations

import networkx as nx
import numpy as np
import sympy as sp
from flint import arb

from markovdecon.checks.checking import Over, checked
from markovdecon.checks.irreducibility import graph_status, irreducibility, skeletons
from markovdecon.checks.lattice_steps import LatticeSteps
from markovdecon.checks.variants import unknowns_of
from markovdecon.checks.verdict import Verdict, by_theorem, rigorously
from markovdecon.errors import AnalysisError
from markovdecon.markov.collocation.panels.form import HybridForm
from markovdecon.markov.description.notation import WrittenState
from markovdecon.markov.explicit.balance import balance_of, is_proved_balanced
from markovdecon.markov.explicit.form import FiniteForm
from markovdecon.markov.graphs import can_reach
from markovdecon.markov.lattice.form import LatticeForm
from markovdecon.markov.methods import Form, carry_out, require_return
from markovdecon.markov.plans import NO_STEPS, Grid, Plan, Reading
from markovdecon.markov.processes.base import MarkovProcess
from markovdecon.symbolic.unknowns import Unknown

CLAIM = "reversible"
_WITH_CASES = sp.Piecewise, sp.Min, sp.Max, sp.Abs, sp.floor, sp.ceiling, sp.sign, sp.Heaviside
_EXACT_NUMBERS = "use exact numbers, such as Fractions, for a proof"


def check_reversible(process: MarkovProcess, *, over: Over = None) -> Verdict:
    """Whether the flows between any two states balance, under the invariant measure.

    A refutation's witness is two states between which they do not.
    """
    return checked(CLAIM, process, reversibility, over)


def reversibility(kernel: Form) -> Verdict:
    if isinstance(kernel, FiniteForm):
        return _finite(kernel)
    if isinstance(kernel, HybridForm):
        return rigorously(CLAIM, kernel, lambda: _hybrid(kernel))
    if isinstance(kernel, LatticeForm):
        return rigorously(CLAIM, kernel, lambda: _lattice(kernel))
    return Verdict(CLAIM, "undecided", "Detailed balance is not examined for a process of this kind.")


def _unbalanced(x: WrittenState, y: WrittenState, where: str = "") -> Verdict:
    reason = f"Round a cycle through {x} and {y}, one way is likelier than the other{where}."
    return Verdict(CLAIM, "refuted", reason, witness=(x, y))


def _finite(chain: FiniteForm) -> Verdict:
    balance = balance_of(chain)
    if balance.pair is not None:
        values = ", ".join(f"{symbol} = {value}" for symbol, value in balance.values.items())
        return _unbalanced(*balance.pair, f", at {values}" if values else "")
    if is_proved_balanced(chain):
        status, caveat = graph_status(chain, _keeps_its_classes(chain))
        reason = f"Kolmogorov's criterion holds exactly on every cycle of each recurrent class.{caveat}"
        return Verdict(CLAIM, status, reason)
    if not chain.has_exact_entries or chain.readings():
        return Verdict(CLAIM, "supported", f"Kolmogorov's criterion holds up to rounding; {_EXACT_NUMBERS}.")
    if balance.was_tried and (chain.parameters or not (chain.matrix.graph != chain.matrix.sure).nnz):
        return Verdict(
            CLAIM, "supported", "No cycle that was evaluated is out of balance, but no proof was found."
        )
    return Verdict(CLAIM, "undecided", "Neither a proof nor a cycle that is out of balance was found.")


def _keeps_its_classes(chain: FiniteForm) -> bool:
    """Whether the criterion carries over to the values of the parameters at which entries vanish.

    Transient states must stay so. In a closed class it does by continuity, unless an entry has cases.
    """
    recurrent = np.isin(np.arange(chain.size), np.concatenate(chain.closed_classes()))
    unsure = (chain.matrix.graph != chain.matrix.sure).tocoo()
    inside = recurrent[unsure.row] & (unsure.row != unsure.col)
    entries = map(sp.S, chain.matrix.dense()[unsure.row[inside], unsure.col[inside]] if inside.any() else [])
    return bool(can_reach(chain.matrix.sure, recurrent).all()) and all(
        (p.free_symbols or p.has(Unknown)) and not p.has(*_WITH_CASES) for p in entries
    )


def _lattice(chain: LatticeForm) -> Verdict:
    irreducible = irreducibility(chain)
    if (len(chain.phases) == 1 and chain.has_bounded_jumps and chain.reach <= 1) or not irreducible:
        return by_theorem(
            CLAIM,
            "Kolmogorov's criterion, which an irreducible birth–death chain meets for want of cycles",
            irreducible,
        )
    window, is_rounded = next(skeletons(chain)).inner, chain.description.tolerance > 0
    # Each probability may be off by this factor, if it comes from a rounded float.
    doubt = arb(1, max(100 * chain.description.tolerance, 1e-9) if is_rounded else 0)
    rows = {
        (m, d): {to: p * doubt for to, p in chain.whole_row((m, d)).items() if to != (m, d)}
        for d in window.levels()
        for m in chain.phases
    }
    graph = nx.DiGraph((x, y) for x, row in rows.items() for y in row if y in rows)
    # A random jump may have a way back that is too unlikely to be listed.
    unpaired, steps = [(x, y) for x, y in graph.edges if not graph.has_edge(y, x)], LatticeSteps(chain)
    if one_way := next(((x, y) for x, y in unpaired if not steps.may_step(y, x)), None):
        return _unbalanced(*map(chain.written, one_way))
    graph.remove_edges_from(unpaired)
    weights = {}
    for part in nx.weakly_connected_components(graph):
        root = min(part)
        weights[root] = arb(1)
        for x, y in nx.bfs_edges(graph, root):
            weights[y] = weights[x] * rows[x][y] / rows[y][x]
    for x, y in graph.edges:
        if not (weights[x] * rows[x][y]).overlaps(weights[y] * rows[y][x]):
            return _unbalanced(chain.written(x), chain.written(y))
    rounding = ", up to rounding; use exact numbers to tell" if is_rounded else ""
    reason = f"Kolmogorov's criterion holds on the levels {window.lower} to {window.upper}{rounding}."
    return Verdict(CLAIM, "supported", reason)


def _one_way(kernel: HybridForm) -> Verdict | None:
    """A step with no way back, from a set that is reached from everywhere, and so has invariant mass."""
    for skeleton in skeletons(kernel):
        steps, possible = skeleton.steps, cache(skeleton.steps.possible)
        for source, target in sorted(
            skeleton.graph.out_edges(skeleton.hub), key=lambda edge: (abs(edge[0][1]), edge)
        ):
            (node, level), (to, height) = source, target
            if (to, node, level - height) not in possible(skeleton.span_of(height), height % steps.length):
                reason = (
                    f"From round {steps.describe(source)} a step can lead to round {steps.describe(target)}, "
                    "but no step leads back."
                )
                return Verdict(
                    CLAIM, "refuted", reason, witness=(steps.written(source), steps.written(target))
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


def _hybrid(kernel: HybridForm) -> Verdict:
    if unknowns_of(kernel):
        return Verdict(CLAIM, "undecided", "Detailed balance is never proved for a real memory.")
    with suppress(AnalysisError):
        if (refutation := _one_way(kernel)) is not None:
            return refutation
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
            return Verdict(CLAIM, "undecided", reason, witness=(f, g))
    return Verdict(
        CLAIM, "supported", "Numerically, no pair of functions tried shows a circulation in equilibrium."
    )
