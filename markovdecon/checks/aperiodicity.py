"""Aperiodicity, and minorisation on a small set."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import groupby

import numpy as np
import sympy as sp
from flint import arb

from markovdecon.checks.checking import Over, checked
from markovdecon.checks.hybrid_steps import HybridSteps, Spread
from markovdecon.checks.irreducibility import anchors, graph_status, skeletons
from markovdecon.checks.line import spreading
from markovdecon.checks.recheck import breaking_minorisation, unless_broken
from markovdecon.checks.skeleton import Quotient, period_of
from markovdecon.checks.verdict import Verdict, rigorously
from markovdecon.errors import AnalysisError
from markovdecon.intervals.balls import constant_ball, exact_value, float_above, float_below
from markovdecon.intervals.precision import working_precision
from markovdecon.intervals.ranges import Ranges
from markovdecon.markov import graphs
from markovdecon.markov.collocation.panels.form import HybridForm
from markovdecon.markov.description.notation import WrittenState
from markovdecon.markov.description.space import Phase, State
from markovdecon.markov.enclosures.potential import Layer
from markovdecon.markov.explicit.form import FiniteForm
from markovdecon.markov.form import DescribedForm
from markovdecon.markov.lattice.form import LatticeForm
from markovdecon.markov.line import as_line
from markovdecon.markov.methods import Form
from markovdecon.markov.processes.base import MarkovProcess
from markovdecon.markov.spans import PROOF_BITS, Block

APERIODIC, MINORISED = "aperiodic", "minorisation"
_NEVER_STAYS = Verdict(
    MINORISED, "refuted", "No state can stay where it is, and ν(A) > 0 needs one that can."
)


@dataclass(frozen=True)
class Minorisation:
    """P(x, ·) ≥ ``constant`` · ν for every x in ``states``.

    For a HybridKernel, ``states`` and ``measure`` are pairs ((low, high), level), and ν is uniform on
    the second. For a chain they are a list of states and the state on which ν sits.
    """

    states: WrittenState
    measure: WrittenState
    constant: sp.Expr


def check_aperiodic(process: MarkovProcess, *, over: Over = None) -> Verdict:
    """Whether the process has no cycle of sets through which it must pass in turn.

    The certificate is a ``Minorisation`` of a set that can return to itself in one step, if one was found.
    """
    return checked(APERIODIC, process, aperiodicity, over)


def aperiodicity(kernel: Form) -> Verdict:
    if line := as_line(kernel):
        return spreading(APERIODIC, line)
    if not isinstance(kernel, FiniteForm):
        return rigorously(APERIODIC, kernel, lambda: _aperiodic(kernel))
    for members, period in zip(kernel.recurrent_classes(), kernel.periods(), strict=True):
        if period > 1:
            return Verdict(
                APERIODIC, "refuted", f"The state {members[0]} has period {period}.", witness=members[0]
            )
    sure = kernel.matrix.sure
    status, caveat = graph_status(
        kernel, all(graphs.period_of(sure, c) == 1 for c in graphs.closed_classes(sure))
    )
    return Verdict(
        APERIODIC, status, f"In each recurrent class, the cycles' lengths have no common divisor.{caveat}"
    )


def _aperiodic(kernel: DescribedForm) -> Verdict:
    for skeleton, group in groupby(anchors(kernel), key=lambda anchor: anchor[0]):
        place = next(group)[1]
        if period_of(skeleton.graph.subgraph(skeleton.hub).copy()) == 1:
            reason = (
                f"Every state leads to {skeleton.steps.describe(place)} or a small set around it, whose "
                "return times have no common divisor."
            )
            certificate = None
            with suppress(AnalysisError):
                certificate = _minorised(kernel, place[1], kernel.phases).certificate
            return Verdict(APERIODIC, "proved", reason, certificate)
    skeleton = next(skeletons(kernel))
    if not isinstance(kernel, HybridForm) and all(
        skeleton.graph.has_edge(place, place) for place in skeleton.graph
    ):
        return Verdict(APERIODIC, "proved", "Every state can stay where it is.")
    quotient = Quotient(skeleton.steps)
    for members in quotient.closed_sets():
        if (period := period_of(quotient.graph.subgraph(members))) > 1 and (
            places := [p for p in members if len(p) == 2]
        ):
            place = min(places, key=lambda place: (abs(place[1]), place))
            return Verdict(
                APERIODIC,
                "refuted",
                f"Every return to {skeleton.steps.describe(place)} takes a multiple of {period} steps.",
                witness=skeleton.steps.written(place),
            )
    return Verdict(
        APERIODIC, "undecided", "Neither a period nor a small set with coprime return times was found."
    )


def check_minorisation(process: MarkovProcess, level: int | None = None, *, over: Over = None) -> Verdict:
    """Find a set A, a law ν with ν(A) > 0, and c > 0 such that P(x, ·) ≥ c·ν on A: strong aperiodicity.

    A is sought on the given ``level``, which is by default the one nearest 0, and is all of it if possible.
    """
    return checked(MINORISED, process, lambda kernel: minorisation(kernel, level), over)


def minorisation(kernel: Form, level: int | None = None) -> Verdict:
    if isinstance(kernel, FiniteForm):
        with working_precision(PROOF_BITS):
            return _finite_minorisation(kernel)
    height, phases = kernel.levels.centre, kernel.phases
    if level is not None:
        height, number = divmod(kernel.notation.checked_level(level), kernel.notation.layers)
        phases = phases[number : number + 1] if kernel.notation.layers > 1 else phases
    if isinstance(kernel, LatticeForm) and kernel.has_bounded_jumps and _never_stays(kernel):
        return rigorously(MINORISED, kernel, lambda: _NEVER_STAYS, needs_numbers=False)
    return rigorously(MINORISED, kernel, lambda: _minorised(kernel, height, phases))


def _never_stays(chain: LatticeForm) -> bool:
    return all((phase, 0) not in rates for phase, rates in chain.whole_rates().items())


def _finite_minorisation(chain: FiniteForm) -> Verdict:
    if not chain.matrix.graph.diagonal().any():
        return _NEVER_STAYS
    entries = chain.matrix.dense() if chain.has_exact_entries else chain.matrix.graph

    def least(row: int, column: int) -> arb:
        entry = entries[row, column]
        if not chain.has_exact_entries:
            # The smallest floats have few digits, or stand for a number that is smaller still.
            return (arb(entry) * (1 - 1e-6) - 1e-320).lower()
        return arb(0) if sp.S(entry).free_symbols else Ranges().function(sp.S(entry), ())(()).low[0]

    staying = np.flatnonzero(chain.matrix.sure.diagonal()).tolist()
    column = max(staying, key=lambda k: least(k, k), default=None)
    if column is None or not least(column, column) > 0:
        return Verdict(
            MINORISED, "undecided", "No state was shown to stay with a probability above some c > 0."
        )
    shares = {row: least(row, column) for row in chain.matrix.sure[:, [column]].nonzero()[0].tolist()}
    shares = {row: share for row, share in shares.items() if share > 0}
    states = [chain.labels[row] for row in shares]
    return _found(Minorisation(states, chain.labels[column], _below(min(shares.values()))))


def _below(number: arb) -> sp.Expr:
    """A short decimal that is surely no more than a positive ball."""
    exponent = int((number.lower().log() / arb(10).log()).mid().floor().unique_fmpz()) - 2
    return sp.Float(
        f"{sp.floor(exact_value((number / arb(10) ** exponent).lower()) - sp.Rational(1, 1000))}e{exponent}",
        15,
    )


def _found(found: Minorisation, kernel: HybridForm | None = None) -> Verdict:
    states, measure = found.states, found.measure
    if kernel and not kernel.has_level:
        states, measure = states[0], measure[0]
    reason = f"P(x, ·) ≥ {sp.N(found.constant, 3)}·ν for x in {states}, with ν uniform on {measure}."
    return Verdict(MINORISED, "proved", reason, found)


def _minorised(kernel: DescribedForm, level: int, phases: Sequence[Phase]) -> Verdict:
    if isinstance(kernel, HybridForm):
        for skeleton, phase in ((s, phase) for s in skeletons(kernel) for phase in phases):
            assert isinstance(skeleton.steps, HybridSteps)
            if found := _small_set(kernel, skeleton.steps, Layer(level, phase)):
                ends = found.states[0], found.measure[0]
                broken = breaking_minorisation(kernel, phase, level, *ends, found.constant)
                return unless_broken(_found(found, kernel), kernel, broken)
    elif isinstance(kernel, LatticeForm):
        for point in ((phase, level) for phase in phases):
            if (stay := kernel.whole_row(point).get(point)) is not None:
                found = Minorisation([kernel.written(point)], kernel.written(point), _below(stay))
                broken = breaking_minorisation(kernel, *point, (), (), found.constant)
                return unless_broken(_found(found), kernel, broken)
    where = f" on level {level * kernel.notation.layers}" if kernel.has_level else ""
    return Verdict(MINORISED, "undecided", f"No set{where} was shown to return to itself in one step.")


def _small_set(kernel: HybridForm, steps: HybridSteps, layer: Layer) -> Minorisation | None:
    chart, boxes = kernel.chart, {k: box for k, box in enumerate(steps.boxes) if box.phase == layer.phase}
    spreads = steps.spreads(Block(layer.level, layer.level), layer.level % steps.length)
    staying = [s for s in spreads if s.jump == 0 and s.phase == layer.phase and s.node in boxes]
    _, level = kernel.notation.written_state(State(layer.phase, (0.0,), layer.level))

    def value(coordinate: arb) -> arb:
        lower, upper = map(constant_ball, kernel.interval)
        return lower + (upper - lower) / (1 + (-coordinate).exp()) if chart.log_odds else coordinate

    def minorised(
        spreads: list[Spread], states: tuple[float, float], within: tuple[arb, arb]
    ) -> Minorisation | None:
        low, high = max([within[0], *(s.low for s in spreads)]), min([within[1], *(s.high for s in spreads)])
        if not low < high:
            return None
        first, last = float_above(value(low)), float_below(value(high))
        least = min(spread.least(low, high) for spread in spreads)
        # Log-odds rise at least this fast with the memory.
        mass = (
            least
            * (arb(last) - arb(first))
            * (4 / constant_ball(chart.upper - chart.lower) if chart.log_odds else 1)
        )
        return Minorisation((states, level), ((first, last), level), _below(mass)) if mass > 0 else None

    middle = [box for box in boxes.values() if not box.cell.is_point]
    for target in sorted(
        middle, key=lambda box: abs(float(value(box.middle())) - float(sum(kernel.interval) / 2))
    ):
        inner = target.halves()[0].middle(), target.halves()[1].middle()
        within = (arb(-0.5), arb(0.5)) if chart.log_odds and abs(target.middle()) < 2 else inner
        chosen = [
            next((s for s in staying if s.node == k and s.low <= within[0] and within[1] <= s.high), None)
            for k in boxes
        ]
        whole = float(chart.lower), float(chart.upper)
        if None not in chosen and (found := minorised(list(filter(None, chosen)), whole, within)):
            return found
    for spread in staying:
        box = boxes[spread.node]
        if not box.cell.is_point:
            inner = box.halves()[0].middle(), box.halves()[1].middle()
            if found := minorised(
                [spread], (float_above(value(inner[0])), float_below(value(inner[1]))), inner
            ):
                return found
    return None
