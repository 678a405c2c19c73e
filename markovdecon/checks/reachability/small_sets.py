"""Minorisation: a part that the next laws from all the states of a set share."""

from dataclasses import dataclass

import sympy as sp
from flint import arb

from markovdecon.checks.claims import MINORISED
from markovdecon.checks.reachability.hybrid_steps import HybridSteps, Spread
from markovdecon.checks.verdict import Verdict
from markovdecon.intervals.balls import constant_ball, exact_value, float_above, float_below
from markovdecon.markov.collocation.panels.form import HybridForm
from markovdecon.markov.description.notation import WrittenState
from markovdecon.markov.enclosures.potential import Layer
from markovdecon.markov.spans import Block

NEVER_STAYS = Verdict(MINORISED, "refuted", "No state can stay where it is, and ν(A) > 0 needs one that can.")


@dataclass(frozen=True)
class Minorisation:
    """P(x, ·) ≥ ``constant`` · ν for every x in ``states``.

    For a HybridKernel, ``states`` and ``measure`` are pairs ((low, high), level), and ν is uniform on
    the second. For a chain they are a list of states and the state on which ν sits.
    """

    states: WrittenState
    measure: WrittenState
    constant: sp.Expr


def decimal_below_ball(number: arb) -> sp.Expr:
    """A short decimal that is surely no more than a positive ball."""
    exponent = int((number.lower().log() / arb(10).log()).mid().floor().unique_fmpz()) - 2
    return sp.Float(
        f"{sp.floor(exact_value((number / arb(10) ** exponent).lower()) - sp.Rational(1, 1000))}e{exponent}",
        15,
    )


def proved_minorisation(found: Minorisation, hides_level: bool = False) -> Verdict:
    states, measure = found.states, found.measure
    if hides_level:
        states, measure = states[0], measure[0]
    reason = f"P(x, ·) ≥ {sp.N(found.constant, 3)}·ν for x in {states}, with ν uniform on {measure}."
    return Verdict(MINORISED, "proved", reason, found)


def small_set(kernel: HybridForm, steps: HybridSteps, layer: Layer) -> Minorisation | None:
    chart, boxes = kernel.chart, {k: box for k, box in enumerate(steps.boxes) if box.phase == layer.phase}
    spreads = steps.spreads(Block(layer.level, layer.level), layer.level % steps.length)
    staying = [s for s in spreads if s.jump == 0 and s.phase == layer.phase and s.node in boxes]
    notation = kernel.notation
    level = notation.layers * layer.level + (kernel.phases.index(layer.phase) if notation.layers > 1 else 0)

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
        return (
            Minorisation((states, level), ((first, last), level), decimal_below_ball(mass))
            if mass > 0
            else None
        )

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
