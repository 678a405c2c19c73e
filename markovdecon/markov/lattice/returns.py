"""What a function can add up to while a chain comes back from far away.

If V ≥ 0 and |f| ≤ -w · ΔV on some tails, the mean sum of |f| until they are left is at most w · V at the
start (the comparison theorem: Meyn and Tweedie, Theorem 14.2.2). This looks at all levels at once, so it
shares nothing with any truncation. Where it cannot be proved, it is tested on a ladder of levels up to 2⁶⁰.
"""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import sympy as sp
from flint import arb

from markovdecon.errors import AnalysisError, InputError
from markovdecon.intervals.precision import working_precision
from markovdecon.intervals.ranges import Range
from markovdecon.markov.lattice.form import LatticeForm
from markovdecon.markov.lattice.increments import LatticeIncrements
from markovdecon.markov.on_spans import is_defined_on_levels, on_span, ranges_on
from markovdecon.markov.spans import FAR, PROOF_BITS, Block, Span, Tail
from markovdecon.symbolic.time_limits import remembered

# A tail that starts further out is of no use to a truncation.
FARTHEST_START = 2**16


class ReturnCost(NamedTuple):
    """From a state x on the ``tails``, the mean sum of |f| until they are left is at most weight · V(x)."""

    function: sp.Expr
    weight: arb
    tails: tuple[Tail, ...]
    is_proved: bool = True


@remembered(64)
def increments_for(chain: LatticeForm, function: sp.Expr) -> LatticeIncrements:
    return LatticeIncrements(chain, function)


def largest_on(chain: LatticeForm, function: sp.Expr, span: Span) -> arb:
    """A number above |f| on a span, in every phase."""
    arithmetic, sizes = span.arithmetic(), []
    for formula in {chain.in_phase(function, phase) for phase in chain.phases}:
        if not is_defined_on_levels(formula, chain.level, span.range(), arithmetic):
            return arb.pos_inf()
        sizes.append(
            min(arithmetic.supremum(arithmetic.absolute(r)) for r in ranges_on(formula, chain.level, span))
        )
    return max(sizes)


@remembered(64)
def return_cost(chain: LatticeForm, function: sp.Expr, sides: tuple[int, ...]) -> ReturnCost | None:
    """A V whose drift outweighs |f| on a tail of each of these sides: proved to, or else seen to."""
    with working_precision(PROOF_BITS):
        templates = [*LatticeIncrements.templates(chain), *_suited_to(chain, function, sides)]
        for weigh, is_proved in ((_proved_weight, True), (_probed_weight, False)):
            for template in templates:
                found = []
                with suppress(AnalysisError):
                    for side in sides:
                        if (weighed := weigh(increments_for(chain, template), function, side)) is None:
                            break
                        found.append(weighed)
                    else:
                        weight = max((weight for _, weight in found), default=arb(0))
                        return ReturnCost(template, weight, tuple(tail for tail, _ in found), is_proved)
    return None


def _suited_to(chain: LatticeForm, function: sp.Expr, sides: tuple[int, ...]) -> Iterator[sp.Expr]:
    """Candidates for V that grow just as fast as a function that outgrows the usual ones."""
    polynomial = [chain.in_phase(function, phase).as_poly(chain.level) for phase in chain.phases]
    if None not in polynomial:
        degree = max(max(x.degree(), 0) for x in polynomial)
        yield from (
            x**k for x in LatticeIncrements.linear_templates(chain) for k in (degree + 1, degree + 2) if k > 4
        )
        return
    points = [(phase, side * (2**20 + k)) for phase in chain.phases for side in sides for k in range(4)]
    with suppress(AnalysisError, InputError):
        sizes = [abs(chain.value_at(function, point)).upper() for point in points]
        growth = float(max(sizes, default=arb(0)).log()) / 2**20
        if 1e-3 < growth < 100:
            bases = (
                sp.Rational(float((growth + arb(extra)).exp())).limit_denominator(10**4)
                for extra in (0.05, 2e-3)
            )
            yield from (base ** abs(chain.level) for base in bases)
    yield abs(function)


def _proved_weight(increments: LatticeIncrements, function: sp.Expr, side: int) -> tuple[Tail, arb] | None:
    if _weight(increments, function, Tail(side, FAR)) is None:
        return None
    weights = ((tail, _weight(increments, function, tail)) for tail in increments.chain.levels.tails(side))
    return next((tail, weight) for tail, weight in weights if weight is not None)


def _weight(increments: LatticeIncrements, function: sp.Expr, tail: Tail) -> arb | None:
    """A w with |f| ≤ -w · ΔV on the tail, or None."""
    chain, template, weight = increments.chain, increments.function, arb(0)
    bounds = partial(ranges_on, level=chain.level, span=tail)
    for phase, _, changes in increments.classes(tail):
        formula = chain.in_phase(function, phase)
        if not is_defined_on_levels(formula, chain.level, tail.range(), tail.arithmetic()):
            return None
        options = _ratios(bounds(formula), changes, tail)
        if not options and any(found.high[0] < 0 and not found.low[0].is_finite() for found in changes):
            # Ranges compare only powers of the level, so whatever grows faster is measured against V.
            unit = on_span(chain.in_phase(template, phase), chain.level, tail)
            options = _ratios(bounds(formula / unit), bounds(chain.change(template, phase) / unit), tail)
        if not options:
            return None
        weight = max(weight, min(options))
    return weight


def _ratios(values: list[Range], changes: list[Range], tail: Tail) -> list[arb]:
    arithmetic = tail.arithmetic()
    return [
        (size / -fall * arithmetic.start ** (m - k)).upper()
        for size, m in (arithmetic.absolute(found).high for found in values)
        for _, (fall, k) in changes
        if fall < 0 and size.is_finite() and (m <= k or size.is_zero())
    ]


def ladder(chain: LatticeForm, side: int, *functions: sp.Expr) -> list[int]:
    """Distances from 0 on one side, in order: ever sparser, and close around each switch of a condition."""
    first = chain.levels.tail_start(side)
    switches = {side * level + offset for level in chain.switches(*functions) for offset in (-1, 0, 1, 2)}
    rungs = {first + k + int(1.25**k) - 1 for k in range(187)}
    return sorted(rung for rung in rungs | switches if rung >= first)


def _probed_weight(increments: LatticeIncrements, function: sp.Expr, side: int) -> tuple[Tail, arb] | None:
    chain, ratios = increments.chain, list[arb]()
    rungs = ladder(chain, side, function)
    start = rungs[0]
    for rung, beyond in zip(rungs[-2::-1], rungs[:0:-1], strict=True):
        level = side * rung
        fall = -increments.most(Block(level, level), -(arb(2) ** -900))
        if not (
            fall > 0
            and (size := _size_on(chain, function, Block(*sorted((level, side * beyond))))).is_finite()
        ):
            start = beyond
            break
        ratios.append((size / fall).upper())
        # The ratio must not still be rising at the top of the ladder.
        if len(ratios) == 40 and max(ratios[:20]) > max(ratios[20:]) * 1.01:
            return None
    return (Tail(side, start), 4 * max(ratios)) if start <= FARTHEST_START else None


def _size_on(chain: LatticeForm, function: sp.Expr, block: Block) -> arb:
    with suppress(AnalysisError):
        return largest_on(chain, function, block)
    levels = {*block.levels()[:3], *block.levels()[-3:]}
    sizes = [abs(chain.value_at(function, (phase, level))) for phase in chain.phases for level in levels]
    return max(size.upper() if size.is_finite() else arb.pos_inf() for size in sizes)
