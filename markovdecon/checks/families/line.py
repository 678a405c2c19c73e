"""Irreducibility and drift for a process on the real line, such as an autoregression.

Let one move be x′ = m(x) + s(x) · noise, with a density that is positive everywhere. If its probability and
|s| are bounded away from 0 on bounded sets, on which m and s are bounded, then from such a set the next state
has a density that is bounded away from 0 on any other. So the process is irreducible and aperiodic, and
bounded sets are small (Meyn and Tweedie, Markov Chains and Stochastic Stability, Chapter 6).
"""

from contextlib import suppress
from dataclasses import dataclass

import sympy as sp

from markovdecon.checks.claims import (
    ACCESSIBLE,
    APERIODIC,
    DRIFT,
    IRREDUCIBLE,
    PETITE,
)
from markovdecon.checks.families.lyapunov import LyapunovProvers
from markovdecon.checks.families.maps import MapProvers
from markovdecon.checks.lyapunov.drift import no_function_exists
from markovdecon.checks.lyapunov.recurrence import (
    Criteria,
)
from markovdecon.checks.provers import GivenFunction
from markovdecon.checks.verdict import Verdict, rigorously
from markovdecon.errors import AnalysisError
from markovdecon.intervals.ranges import EVERYTHING, Ranges
from markovdecon.intervals.signs import is_positive
from markovdecon.markov import drift
from markovdecon.markov.jump_means import Case
from markovdecon.markov.line import LineForm, LineIncrements, as_line
from markovdecon.markov.on_spans import on_span, range_on, shown_on
from markovdecon.markov.spans import Span
from markovdecon.markov.stepping.form import MapForm
from markovdecon.symbolic.functions import is_continuous, is_defined, own_requirements
from markovdecon.symbolic.slopes import constant_slope


@dataclass(frozen=True)
class LineDrift:
    """ΔV ≤ -ε + b·1_C on the whole line, where C is the ``region``."""

    function: sp.Expr
    epsilon: sp.Expr
    b: sp.Expr
    region: sp.Basic


class LineProvers(LyapunovProvers[MapForm], MapProvers[MapForm]):
    """What the theorems for the line leave open is tried as for any map."""

    @property
    def line(self) -> LineForm:
        line = as_line(self.form)
        assert line is not None
        return line

    def irreducibility(self) -> Verdict:
        return _spreading(IRREDUCIBLE, self.line)

    def accessibility(self) -> Verdict:
        return _spreading(ACCESSIBLE, self.line)

    def aperiodicity(self) -> Verdict:
        return _spreading(APERIODIC, self.line)

    def petite_sets(self) -> tuple[Verdict, ...]:
        return (_spreading(PETITE, self.line),)

    def criteria(self) -> Criteria:
        return [(LineIncrements, self.line)]

    def drift(self, function: GivenFunction | None = None, epsilon: sp.Expr | None = None) -> Verdict:
        verdict = _line_drift(self.line, function.formula if function else None, epsilon)
        return super().drift(function, epsilon) if verdict.status == "undecided" else verdict


def _spreading(claim: str, line: LineForm) -> Verdict:
    """Irreducibility, aperiodicity, or that bounded sets are small: all have the one proof."""

    def check() -> Verdict:
        if _is_positive_everywhere(line) and any(_spreads(line, case) for case in line.cases):
            reason = (
                "From any bounded set, the next state has a density that is bounded away from 0 on any other."
            )
            return Verdict(claim, "proved", reason)
        return Verdict(claim, "undecided", "No move was shown to add a noise that can take any value.")

    return rigorously(claim, line, check)


def _is_positive_everywhere(line: LineForm) -> bool:
    """Whether the density is positive, and continuous."""
    density, x = line.noise.density, line.noise.symbol
    is_unbroken = is_continuous(density, [x], shown_on(x, EVERYTHING, Ranges()))
    return is_unbroken and is_positive(density, {x: EVERYTHING}, Ranges())


def _spreads(line: LineForm, case: Case) -> bool:
    x, level, (real,), landing = line.noise.symbol, line.level, line.space.real, case.landing
    if real.lower.is_finite or real.upper.is_finite:
        # On a half-line the move must be cut off at the end, as in Lindley's recursion for waiting times.
        clip, end = (sp.Max, real.lower) if real.lower.is_finite else (sp.Min, real.upper)
        if not (isinstance(landing, clip) and end in landing.args):
            return False
        landing = clip(*set(landing.args) - {end})
    if (scale := constant_slope(landing, x)) is None:
        return False
    centre = landing.subs(x, 0)
    tails = [line.levels.tails(side)[0] for side in line.levels.sides]
    middle = line.levels.between(tails)
    spans: list[Span] = [*tails, line.levels.clipped(middle.lower - 1, middle.upper + 1)]

    def is_tame(span: Span) -> bool:
        weight, size = (range_on(formula, level, span) for formula in (case.weight, scale))
        is_bounded = all(_is_locally_bounded(formula, level, span) for formula in (scale, centre))
        return is_bounded and weight.low[0] > 0 and span.arithmetic().absolute(size).low[0] > 0

    with suppress(AnalysisError):
        return all(map(is_tame, spans))
    return False


def _is_locally_bounded(formula: sp.Expr, symbol: sp.Symbol, span: Span) -> bool:
    """On each bounded part of a span. A pole counts even where a Piecewise leaves it out."""
    holds, plain = shown_on(symbol, span.range(), span.arithmetic()), on_span(formula, symbol, span)
    if all(end.is_finite() for end, _ in range_on(plain, symbol, span)):
        return is_defined(plain, holds)
    clauses = (clause for node in sp.preorder_traversal(plain) for clause in own_requirements(node))
    return is_defined(plain, holds) and all(any(map(holds, clause)) for clause in clauses)


def _line_drift(line: LineForm, function: sp.Expr | None, epsilon: sp.Expr | None) -> Verdict:
    """Foster's criterion, with a bounded C."""

    def check() -> Verdict:
        inward = drift.inward_drift(LineIncrements, line) if function is None else None
        increments = inward and inward.increments if function is None else LineIncrements(line, function)
        if increments and (found := drift.prove_drift(increments, None if function is None else epsilon)):
            found = found.scaled_to(epsilon) if function is None and epsilon is not None else found
            low, high = (line.levels.nearest(end) for end in (found.levels[0] - 1, found.levels[-1] + 1))
            region = sp.And(line.level >= low, line.level <= high)
            reason = (
                f"For V = {found.function}: ΔV ≤ -ε + b·1_C everywhere, with ε = {found.epsilon}, "
                f"b = {found.b} and C = {{{low} ≤ {line.level} ≤ {high}}}, by interval arithmetic."
            )
            return Verdict(DRIFT, "proved", reason, LineDrift(found.function, found.epsilon, found.b, region))
        if function is None and (escape := drift.escape(LineIncrements, line)):
            return no_function_exists(line, escape)
        return Verdict(DRIFT, "undecided", "No bound on ΔV was sharp enough.")

    return rigorously(DRIFT, line, check)
