"""Whether a chain on the integers is a Markov kernel on all its levels, and not just on those tried."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial

import sympy as sp
from flint import arb

from markovdecon.errors import AnalysisError, InputError
from markovdecon.intervals.balls import ball_function, tight_ball
from markovdecon.intervals.precision import working_precision
from markovdecon.intervals.ranges import Range, Ranges, between
from markovdecon.intervals.resolving import resolved
from markovdecon.intervals.signs import is_positive
from markovdecon.markov.description.counts import ByFormula
from markovdecon.markov.description.draws import Count
from markovdecon.markov.description.process import Transition
from markovdecon.markov.description.space import Phase
from markovdecon.markov.jump_means import Case, cases_on, landing_range, supports
from markovdecon.markov.lattice.form import LatticeForm
from markovdecon.markov.on_spans import exactly_at, in_class, is_defined, on_span, pattern_length, ranges_on
from markovdecon.markov.spans import FAR, PROOF_BITS, Block, Span, Tail
from markovdecon.symbolic.functions import is_whole
from markovdecon.symbolic.time_limits import remembered, within
from markovdecon.symbolic.unknowns import Unknown

# Each block costs some milliseconds of sympy; a short one is quicker level by level.
_MOST_BLOCKS, _SHORT_BLOCK = 200, 32

# What is claimed of a span, in words, and its proof.
_Claim = tuple[str, Callable[[], bool]]


@remembered(64)
def unproved_validity(chain: LatticeForm) -> str | None:
    """What has to be assumed for the chain to be a Markov kernel, as a clause; None if that is proved.

    A chain that is shown not to be one is refused.
    """
    with working_precision(PROOF_BITS):
        if chain.parameters:
            refuse_for_all_parameters(chain)
        assumptions, tails = [], []
        for side in chain.levels.sides:
            if (assumed := _assumption(chain, Tail(side, FAR))) is None:
                tails.append(next(tail for tail in chain.levels.tails(side) if not _assumption(chain, tail)))
                continue
            tails.append(Tail(side, chain.levels.tail_start(side) + 1024))
            assumptions.append(f"{assumed} where {chain.notation.describe_tail(tails[-1])}")
            for level in (side * (tails[-1].start + int(1.3**k)) for k in range(160)):
                if not (chain.parameters or chain.has_unknowns):
                    chain.check_level(level)
        assumptions += _assumptions_on(chain, chain.levels.between(tails), bool(assumptions))
        return next(iter([*assumptions, *_assumed_totals(chain)]), None)


def refuse_for_all_parameters(chain: LatticeForm) -> None:
    """Refuse a chain that is no Markov kernel, whatever values its parameters are given."""
    for level, phase in ((level, phase) for level in chain.critical_levels() for phase in chain.phases):
        place, total = f"at state {chain.written((phase, level))}", sp.S.Zero
        for (_, jump), formula in chain.fixed[phase].items():
            if (rate := exactly_at(formula, chain.level, level)) is None or abs(level) > 10**6:
                break
            if level + jump not in chain.levels and within(1, partial(sp.simplify, rate)) not in (0, None):
                raise InputError(
                    f"{place}, jump {jump:+} leaves the states ({chain.levels.describe(chain.level)}): "
                    "make its probability 0 there with Piecewise"
                )
            if (rate + chain.description.tolerance).is_negative:
                raise InputError(f"{place}, jump {jump:+} has the negative probability {rate}")
            total += rate
        else:
            if (total - 1 - sp.Rational(chain.description.tolerance)).is_positive:
                raise InputError(f"{place}, the jumps' probabilities add up to {total}, more than 1")


def _assumptions_on(chain: LatticeForm, core: Block, has_assumed: bool) -> Iterator[str]:
    """Bisect the levels. Single ones are evaluated, which finds a witness if there is one.

    Only the first assumption is told, so after it no level needs a proof of its own.
    """
    pending = [core]
    for _ in range(_MOST_BLOCKS):
        if not pending:
            return
        block = pending.pop()
        if block.size <= _SHORT_BLOCK:
            for level in block.levels():
                if has_assumed and not (chain.parameters or chain.has_unknowns):
                    chain.check_level(level)
                elif assumed := _assumption(chain, Block(level, level)):
                    has_assumed = True
                    yield f"{assumed} at {chain.level} = {level}"
        elif assumed := _assumption(chain, block):
            if chain.parameters or chain.has_unknowns:
                yield assumed
                return
            pending += block.halves()[::-1]
    if pending:
        yield f"the moves are valid for {chain.level} from {pending[-1].lower} to {pending[0].upper}"


def _assumed_totals(chain: LatticeForm) -> Iterator[str]:
    draws = {draw for moves in chain.varying.values() for move in moves for draw in move.draws}
    for draw in (draw for draw in draws if isinstance(draw, ByFormula)):
        excess = None
        with suppress(AnalysisError):
            total = resolved(draw.total(), {chain.level: chain.all_levels}, Ranges())
            excess = within(2, partial(sp.simplify, total - 1))
        if excess is not None and excess.is_number and abs(excess.evalf(30)) > 1e-12:
            raise InputError(f"the probabilities of {draw.symbol.name} add up to {excess + 1}, not to 1")
        if excess != 0:
            yield f"the probabilities of {draw.symbol.name} add up to 1"


def _assumption(chain: LatticeForm, span: Span) -> str | None:
    if isinstance(span, Block) and span.size == 1 and not (chain.parameters or chain.has_unknowns):
        chain.check_level(span.lower)
        if chain.has_bounded_jumps and _is_plainly_valid(chain, span.lower):
            return None
    for words, holds in _SpanClaims(chain, span).claims():
        with suppress(AnalysisError):
            if holds():
                continue
        return words
    return None


def _is_plainly_valid(chain: LatticeForm, level: int) -> bool:
    """Whether balls show it. They cannot tell a total of 1 from one a little above, but its formula may."""
    tolerance = arb(chain.description.tolerance)

    def ball(formula: sp.Expr) -> arb:
        return ball_function(formula, (chain.level,))((arb(level),))

    def is_valid(phase: Phase) -> bool:
        rates = {step: ball(rate) for step, rate in chain.fixed[phase].items()}
        stay = all(abs(p) <= tolerance for (_, jump), p in rates.items() if level + jump not in chain.levels)
        spare = ball(1 - sp.Add(*chain.fixed[phase].values()))
        return stay and all(p >= -tolerance for p in (*rates.values(), spare))

    with suppress(AnalysisError):
        return all(map(is_valid, chain.phases))
    return False


def _allowed_values(symbol: sp.Symbol) -> Range:
    return between(0 if symbol.is_nonnegative else -math.inf, 0 if symbol.is_nonpositive else math.inf)


class _SpanClaims:
    def __init__(self, chain: LatticeForm, span: Span) -> None:
        self._chain, self._level, self._span, self._arithmetic = chain, chain.level, span, span.arithmetic()
        self._known = {chain.level: span.range()} | {x: _allowed_values(x) for x in chain.parameters}
        self._tolerance = sp.Rational(chain.description.tolerance)

    def claims(self) -> Iterator[_Claim]:
        chain = self._chain
        for phase in chain.phases:
            for (_, jump), rate in chain.fixed[phase].items():
                yield f"jump {jump:+} has a probability of at least 0", partial(self._is_probability, rate)
                yield (
                    f"jump {jump:+} stays within the states",
                    partial(self._stays, rate, sp.Integer(jump), ()),
                )
            for move in chain.varying[phase]:
                if self._plain(move.probability) != 0:
                    yield from self._varying(move)
            spare = chain.idling(phase) - chain.fixed[phase].get((phase, 0), 0)
            yield "the jumps' probabilities add up to at most 1", partial(self._is_probability, spare)

    def _varying(self, move: Transition) -> Iterator[_Claim]:
        name = f"the jump {move.jump}"
        yield f"{name} has a probability of at least 0", partial(self._is_probability, move.probability)
        yield f"{name} stays within the states", partial(self._stays, move.probability, move.jump, move.draws)
        yield f"{name} is a whole number", partial(self._is_whole, move.jump)
        for draw in move.draws:
            words, known = f"{draw.symbol.name} has a law", supports([draw], self._level, self._span)
            yield from ((words, partial(self._is_whole, x)) for x in draw.parameters[: draw.whole])
            yield from ((words, partial(self._not_negative, x, known)) for x in draw.signed)

    def _plain(self, formula: sp.Expr) -> sp.Expr:
        span = self._span
        if isinstance(span, Block) and span.size == 1:
            number = exactly_at(formula, self._level, span.lower)
            return formula if number is None else number
        return on_span(formula, self._level, span)

    def _classes(self, formula: sp.Expr) -> list[sp.Expr]:
        plain = self._plain(formula)
        length = pattern_length([plain], self._level)
        return [self._plain(in_class(plain, self._level, residue, length)) for residue in range(length)]

    def _is_whole(self, formula: sp.Expr) -> bool:
        plain, whole = self._plain(formula), sp.Dummy(integer=True)
        length = pattern_length([plain], self._level)
        values = (plain.subs(self._level, length * whole + residue) for residue in range(length))
        return all(value.is_integer or is_whole(value) for value in values)

    def _is_probability(self, formula: sp.Expr) -> bool:
        return all(self._not_negative(x + self._tolerance, {}) for x in self._classes(formula))

    def _not_negative(self, formula: sp.Expr, others: dict[sp.Symbol, Range]) -> bool:
        plain, arithmetic = self._plain(formula), self._arithmetic
        if plain.free_symbols <= {self._level}:
            if not is_defined(plain, self._level, self._span.range(), arithmetic):
                return False
            if any(found.low[0] >= 0 for found in ranges_on(plain, self._level, self._span)):
                return True
        if plain.is_number and not plain.has(Unknown):
            # sympy takes the sign of a number from a few digits of it.
            return bool(tight_ball(plain, self._level, 0) >= 0)
        known = self._known | others
        return bool(plain.is_nonnegative or is_positive(plain, known, arithmetic) or sp.expand(plain) == 0)

    def _stays(self, rate: sp.Expr, jump: sp.Expr, draws: tuple[Count, ...]) -> bool:
        levels, arithmetic = self._chain.levels, self._arithmetic
        for case in cases_on(Case(rate, self._level + jump, draws), self._level, self._span):
            found = landing_range(case, self._level, self._span, self._known)
            leaves = (levels.lower is not None and not arithmetic.infimum(found) > levels.lower - 1) or (
                levels.upper is not None and not arithmetic.supremum(found) < levels.upper + 1
            )
            if leaves and any(sp.expand(weight) != 0 for weight in self._classes(case.weight)):
                return False
        return True
