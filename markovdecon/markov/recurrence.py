"""Lyapunov functions for recurrence and for transience.

If V tends to ∞ and ΔV ≤ 0 outside a bounded set, an irreducible process is recurrent. If V is positive, tends
to 0 along a tail, and ΔV ≤ 0 there, then from far enough out the process may stay on that tail for ever
(Meyn and Tweedie, Markov Chains and Stochastic Stability, Theorems 8.4.3 and 8.4.2). So it may if V has
bounded increments, grows along the tail, and ΔV ≥ ε there, by Azuma's inequality. Powers and logarithms of
the level decide the walks whose drift is of the order 1/level (Lamperti, 1960).
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import islice, product
from typing import NamedTuple

import sympy as sp
from flint import arb

from markovdecon.errors import AnalysisError
from markovdecon.intervals.balls import constant_ball
from markovdecon.intervals.precision import working_precision
from markovdecon.intervals.ranges import Range, Ranges, between
from markovdecon.intervals.resolving import resolved
from markovdecon.intervals.signs import is_positive
from markovdecon.markov.drift import (
    SLIGHT_POWERS,
    Increments,
    groups_of_sides,
    is_finite_on,
    on_sides,
    slices,
    tails_below,
)
from markovdecon.markov.form import DescribedForm
from markovdecon.markov.jump_means import range_of
from markovdecon.markov.limits import tends_to_infinity
from markovdecon.markov.on_spans import on_span
from markovdecon.markov.spans import FAR, PROOF_BITS, Span, Tail
from markovdecon.symbolic.functions import is_continuous
from markovdecon.symbolic.time_limits import remembered


class Lyapunov(NamedTuple):
    """A function with ΔV ≤ 0 on some tails, or, if there is a ``gain``, with ΔV ≥ gain > 0 on them."""

    function: sp.Expr
    tails: tuple[Tail, ...]
    gain: arb | None = None


def supermartingales(
    bounds: type[Increments], process: DescribedForm, sides: Sequence[int], candidates: Iterable[sp.Expr]
) -> Iterator[Lyapunov]:
    """Those candidates for which ΔV ≤ 0 is proved far out on the given sides."""
    for function in candidates:
        tails = None
        with working_precision(PROOF_BITS), suppress(AnalysisError):
            tails = tails_below(bounds(process, function), arb(0), sides)
        if tails is not None:
            yield Lyapunov(function, tuple(tails))


def growing_templates(
    bounds: type[Increments], process: DescribedForm, sides: Sequence[int]
) -> Iterator[sp.Expr]:
    """Candidates for V that tend to ∞ on every side. The two sides may need different ones."""
    distances = list(bounds.distances(process))
    # The second term decides the walks on the border of transience.
    shapes = [*bounds.linear_templates(process), *(sp.log(x) - 1 / sp.sqrt(x) + 1 for x in distances)]
    yield from shapes
    for above, below in product(shapes, shapes) if len(sides) == 2 and distances else ():
        if above != below:
            yield sp.Piecewise((above, process.level > 0), (below, True))


@remembered(32)
def returning(bounds: type[Increments], process: DescribedForm) -> Lyapunov | None:
    """A V that tends to ∞, with ΔV ≤ 0 on a tail of each open side."""
    sides = process.levels.sides
    return next(supermartingales(bounds, process, sides, growing_templates(bounds, process, sides)), None)


@remembered(32)
def departures(bounds: type[Increments], process: DescribedForm) -> list[Lyapunov]:
    """A proof for each side on which the process may stay for ever, or else one for both together."""
    found: list[Lyapunov] = []
    for sides in groups_of_sides(process):
        if len(sides) == 1 or not found:
            vanishing = (
                on_sides(process, sides, x**-power, 1)
                for power in SLIGHT_POWERS
                for x in bounds.distances(process)
            )
            proof = _speeding(bounds, process, sides, bounds.linear_templates(process)) or next(
                supermartingales(bounds, process, sides, vanishing), None
            )
            found += [proof] if proof else []
    return found


def _speeding(
    bounds: type[Increments], process: DescribedForm, sides: Sequence[int], linear: Iterable[sp.Expr]
) -> Lyapunov | None:
    with working_precision(PROOF_BITS):
        for function in linear if process.has_bounded_jumps else ():
            with suppress(AnalysisError):
                if reached := tails_below(bounds(process, -function), -(arb(2) ** -900), sides):
                    return Lyapunov(function, tuple(reached), -max(reached.values()))
    return None


def returning_by(bounds: type[Increments], process: DescribedForm, function: sp.Expr) -> Lyapunov | None:
    """As ``returning``, for a user's V. What the templates have by their shape is proved of it."""
    sides = process.levels.sides
    with working_precision(PROOF_BITS), suppress(AnalysisError):
        if not all(_on_tail(tends_to_infinity, process, function, Tail(side, FAR)) for side in sides):
            return None
        for proof in supermartingales(bounds, process, sides, [function]):
            increments, middle = bounds(process, function), process.levels.between(proof.tails)
            spans: list[Span] = [*proof.tails, *slices(middle, increments.budget)]
            if all(increments.least_value(x).is_finite() for x in spans) and is_finite_on(increments, middle):
                return proof
    return None


def departures_by(bounds: type[Increments], process: DescribedForm, function: sp.Expr) -> list[Lyapunov]:
    """As ``departures``, for a user's V. It may also be a constant less one that tends to 0."""
    varying = function.as_independent(*function.free_symbols, as_Add=True)[1]
    found: list[Lyapunov] = []
    for sides in groups_of_sides(process):
        with working_precision(PROOF_BITS), suppress(AnalysisError):
            if len(sides) == 1 or not found:
                proofs = _given_departures(
                    bounds, process, sides, list(dict.fromkeys((function, varying, -varying)))
                )
                found += islice(proofs, 1)
    return found


def _given_departures(
    bounds: type[Increments], process: DescribedForm, sides: Sequence[int], candidates: list[sp.Expr]
) -> Iterator[Lyapunov]:
    for function in candidates:
        if all(_on_tail(tends_to_infinity, process, 1 / function, Tail(side, FAR)) for side in sides):
            patched = dict.fromkeys((function, on_sides(process, sides, function, 1)))
            proofs = supermartingales(bounds, process, sides, patched)
            yield from (
                proof for proof in proofs if _is_positive_throughout(bounds(process, proof.function), proof)
            )
    proof = _speeding(bounds, process, sides, candidates[:1])
    if proof and all(_rises_linearly(process, proof.function, tail) for tail in proof.tails):
        yield proof


def _is_positive_throughout(increments: Increments, proof: Lyapunov) -> bool:
    """Whether V stays away from 0 off the proof's tails, and on each bounded part of them."""
    process, levels = increments.process, increments.process.levels
    reals = [x.symbol for x in process.space.real]

    def is_locally_positive(formula: sp.Expr, known: dict[sp.Symbol, Range], arithmetic: Ranges) -> bool:
        if arithmetic.function(formula, tuple(known))(tuple(known.values())).low[0] > 0:
            return True
        plain = resolved(formula, known, arithmetic)
        return is_continuous(plain, reals) and is_positive(plain, known, arithmetic)

    others = [levels.tails(side)[0] for side in levels.sides if all(side != x.side for x in proof.tails)]
    spans: list[Span] = [*others, *slices(levels.between([*proof.tails, *others]), increments.budget)]
    return all(increments.least_value(span) > 0 for span in spans) and all(
        _on_tail(is_locally_positive, process, proof.function, tail) for tail in proof.tails
    )


def _rises_linearly(process: DescribedForm, function: sp.Expr, tail: Tail) -> bool:
    """Whether V is a positive multiple of the distance, plus something bounded."""
    first = on_span(process.space.in_phase(function, process.phases[0]), process.level, tail)
    slope = sp.expand_mul(first).coeff(process.level)

    def is_bounded(formula: sp.Expr, known: dict[sp.Symbol, Range], arithmetic: Ranges) -> bool:
        return arithmetic.supremum(arithmetic.absolute(range_of(formula, known, arithmetic))).is_finite()

    is_rising = slope.is_number and constant_ball(tail.side * slope) > 0
    return is_rising and _on_tail(is_bounded, process, function - slope * process.level, tail)


def _on_tail(
    test: Callable[[sp.Expr, dict[sp.Symbol, Range], Ranges], bool],
    process: DescribedForm,
    function: sp.Expr,
    tail: Tail,
) -> bool:
    """Whether a function passes a test on a tail, in every phase and for all values of the reals."""
    known = {x.symbol: between(constant_ball(x.lower), constant_ball(x.upper)) for x in process.space.real}
    known[process.level] = tail.range()
    return all(test(process.space.in_phase(function, x), known, tail.arithmetic()) for x in process.phases)
