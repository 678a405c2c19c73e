"""Proofs that a process has no geometric rate in total variation.

With one, the time to reach a state that π charges has an exponential moment, of an order that does not depend
on the start (Kendall's theorem; Meyn and Tweedie, Chapter 15). Three kinds of tail rule that out: one that a
path can cling to, one on which the drift fades, and one that long jumps reach. docs/rates.md has the proofs.
"""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import sympy as sp
from flint import arb

from markovdecon.checks.reals.cases import DRAW, CasedMap, slope_on
from markovdecon.errors import AnalysisError
from markovdecon.intervals.balls import tight_ball
from markovdecon.intervals.ranges import Range
from markovdecon.markov.description.draws import Count
from markovdecon.markov.description.process import Transition
from markovdecon.markov.drift import fails
from markovdecon.markov.jump_means import range_of, supports
from markovdecon.markov.lattice.form import LatticeForm
from markovdecon.markov.lattice.increments import LatticeIncrements
from markovdecon.markov.on_spans import on_span, ranges_on
from markovdecon.markov.spans import FAR, Tail
from markovdecon.symbolic.slopes import constant_slope


class Refutation(NamedTuple):
    reason: str
    witness: object


def slow_tail(chain: LatticeForm) -> Refutation | None:
    """It rests on bounds for single steps alone, so it serves the level of a hybrid kernel too."""
    for side in chain.levels.sides:
        tail = Tail(side, max(FAR, chain.levels.tail_start(side)))
        place = f"{chain.level} → {'-' * (side < 0)}∞"
        tests = (
            (_clings, f"As {place}, the probability of a step back tends to 0"),
            (_fades, f"As {place}, the drift back tends to 0 or less, and the jumps are bounded"),
            (_is_leapt_to, f"Jumps towards {place} have a polynomial tail, and those back are bounded"),
        )
        for test, cause in tests:
            with suppress(AnalysisError):
                if test(chain, tail):
                    return Refutation(f"{cause}, so the time to return has no exponential moment.", place)
    return None


def _outward_jumps(chain: LatticeForm, tail: Tail) -> Iterator[tuple[sp.Expr, arb]]:
    """Each move's probability on a tail, and a number below its jump away from the centre."""
    for phase in chain.phases:
        for (_, jump), rate in chain.moving[phase].items():
            yield on_span(rate, chain.level, tail), arb(tail.side * jump)
        for move in chain.varying[phase]:
            jumps = range_of(
                tail.side * move.jump, supports(move.draws, chain.level, tail), tail.arithmetic()
            )
            yield on_span(move.probability, chain.level, tail), tail.arithmetic().infimum(jumps)


def _vanishes(found: Range) -> bool:
    return bool(found.high[0] <= 0 or (found.high[0].is_finite() and found.high[1] < 0))


def _clings(chain: LatticeForm, tail: Tail) -> bool:
    inward = (chance for chance, least in _outward_jumps(chain, tail) if not least >= 0)
    return all(any(map(_vanishes, ranges_on(chance, chain.level, tail))) for chance in inward)


def _fades(chain: LatticeForm, tail: Tail) -> bool:
    def fades(function: sp.Expr) -> bool:
        classes = LatticeIncrements(chain, function).classes(tail)
        return all(
            any(x.low[0].is_finite() and fails(x, tail, arb(0)) for x in ranges) for *_, ranges in classes
        )

    # Each of these templates changes by one of finitely many fractions.
    return chain.has_bounded_jumps and any(map(fades, LatticeIncrements.linear_templates(chain)))


def _is_leapt_to(chain: LatticeForm, tail: Tail) -> bool:
    if not all(chance == 0 or least.is_finite() for chance, least in _outward_jumps(chain, tail)):
        return False
    leaps = (move for moves in chain.varying.values() for move in moves if _is_heavy(chain, move, tail.side))
    return any(
        tight_ball(move.probability, chain.level, x) > 0 for move in leaps for x in chain.critical_levels()
    )


def _is_heavy(chain: LatticeForm, move: Transition, side: int) -> bool:
    """Whether the jump goes that way with one count, whose probabilities are at least a power of it."""
    if len(move.draws) != 1 or not isinstance(count := move.draws[0], Count) or count.upper != sp.oo:
        return False
    value, far = sp.Dummy("k", integer=True, positive=True), Tail(1, FAR)
    slope, mass = constant_slope(move.jump, count.symbol), count.mass(value)
    if slope is None or not (slope.is_Integer and side * slope > 0) or mass.has(chain.level):
        return False
    return any(found.low[0] > 0 for found in ranges_on(mass, value, far))


def without_density(cased: CasedMap) -> Refutation | None:
    """A real that each case maps one to one, with no noise and no other real, has only atoms in its law.

    So would a limit in total variation, and only countably many starts can ever reach a given atom.
    """
    everywhere = cased.on(cased.limits)
    for axis, (x, real) in enumerate(zip(cased.symbols[1:], cased.reals, strict=True)):
        formulas = {case.reals[axis] for move in cased.moves for case in move.on_noise}
        if any(formula.has(DRAW, sp.Piecewise, *set(cased.symbols[1:]) - {x}) for formula in formulas):
            continue
        slopes = (slope_on(formula, x, everywhere) for formula in formulas)
        if all((slope.low > 0 or slope.high < 0) and slope.size < 1e300 for slope in slopes):
            reason = (
                f"From any start, {real.symbol} can take only countably many values, and almost all starts "
                "never lead to a given one. So the laws do not converge in total variation at all."
            )
            return Refutation(reason, str(real.symbol))
    return None
