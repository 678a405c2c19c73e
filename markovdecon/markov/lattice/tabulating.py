"""Moves whose next phase or jump is a formula in the level, split into moves with one of each."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import sympy as sp

from markovdecon.errors import AnalysisError, InputError
from markovdecon.intervals.precision import working_precision
from markovdecon.intervals.ranges import Ranges, between
from markovdecon.markov.description.notation import Notation
from markovdecon.markov.description.process import Description, Transition
from markovdecon.markov.on_spans import exactly_at, in_class, on_span, pattern_length
from markovdecon.markov.spans import PROOF_BITS, Block, Levels, Span
from markovdecon.markov.stepping.form import cases
from markovdecon.symbolic.regions import Unsolved

Values = tuple[sp.Expr, ...]

# A jump that depends on the level is split into fixed ones if it takes no more values than this.
_FEW_JUMPS = 16
# Each threshold costs about two pieces for each bit of its size.
_MOST_PIECES = 400


def tabulated(move: Transition, notation: Notation) -> Iterator[Transition]:
    """Moves that together are the given one. Raises Unsolved if their next phases cannot be told apart."""
    if move.next_phase in notation.phases:
        yield from _by_jump(move, notation)
        return
    if (by_case := _cases(move.next_phase, notation, len(notation.phases) + _FEW_JUMPS)) is None:
        raise Unsolved("the next phase depends on more than finitely many cases of the level")
    for next_phase, condition in by_case.items():
        made = replace(move, probability=_where(condition, move.probability), next_phase=next_phase)
        if next_phase in notation.phases:
            yield from _by_jump(made, notation)
        elif made.probability != 0 and list(_cases((made.probability,), notation, 1) or []) != [(0,)]:
            raise Unsolved("a move may leave the phases")


def with_jumps_by_cases(description: Description, notation: Notation) -> Description:
    """The same process, in which a jump such as Max(d - 1, 0) - d is a choice among numbers."""

    def spelled(jump: sp.Expr) -> sp.Expr:
        if isinstance(jump, sp.Piecewise):
            return sp.Piecewise(*((spelled(value), when) for value, when in jump.args))
        if not jump.has(notation.level) or (found := _cases((jump,), notation, _FEW_JUMPS)) is None:
            return jump
        *others, ((last,), _) = found.items()
        return sp.Piecewise(*((value, when) for (value,), when in others), (last, True))

    def with_cases(reading: Description) -> Description:
        return replace(reading, moves=tuple(replace(move, jump=spelled(move.jump)) for move in reading.moves))

    is_plain = all(leaf.is_number for move in description.moves for leaf in cases(move.jump))
    return description if is_plain else description.transformed(with_cases)


def _where(condition: sp.Basic, probability: sp.Expr) -> sp.Expr:
    return sp.Piecewise((probability, condition), (0, True))


def _by_jump(move: Transition, notation: Notation) -> Iterator[Transition]:
    by_case = {(move.jump,): sp.true}
    if move.jump.free_symbols == {notation.level}:
        by_case = _cases((move.jump,), notation, _FEW_JUMPS) or _by_range(move.jump, notation) or by_case
    for (jump,), condition in by_case.items():
        made = replace(move, probability=_where(condition, move.probability), jump=jump)
        if not jump.is_number or jump.is_Integer:
            yield made
        elif made.probability != 0 and list(_cases((made.probability,), notation, 1) or []) != [(0,)]:
            raise InputError(f"a jump must be a whole number, not {jump}")


def _by_range(jump: sp.Expr, notation: Notation) -> dict[Values, sp.Basic] | None:
    """The values of a whole jump that has no pattern, but stays between close bounds."""
    level, lower, upper = notation.level, notation.levels.lower, notation.levels.upper
    if jump.xreplace({level: sp.Dummy(integer=True)}).is_integer:
        with suppress(AnalysisError):
            levels = between(-math.inf if lower is None else lower, math.inf if upper is None else upper)
            found = Ranges().function(jump, (level,))((levels,))
            least, most = float(found.low[0]), float(found.high[0])
            if most - least < _FEW_JUMPS:
                values = map(sp.Integer, range(math.ceil(least), math.floor(most) + 1))
                return {(value,): sp.Eq(jump, value) for value in values}
    return None


def _cases(formulas: Sequence[sp.Expr], notation: Notation, most: int) -> dict[Values, sp.Basic] | None:
    """The values that the formulas take, each with its condition on the level, unless too many."""
    level, whole = notation.level, sp.Tuple(*formulas)
    if not whole.free_symbols:
        return {tuple(formulas): sp.true}
    if whole.free_symbols != {level}:
        return None
    length, conditions = pattern_length([whole], level), dict[Values, list[sp.Basic]]()
    for residue in range(length):
        pieces = None
        with suppress(AnalysisError), working_precision(PROOF_BITS):
            pieces = _pieces(in_class(whole, level, residue, length), level, notation.levels, most * length)
        if pieces is None:
            return None
        in_residue = sp.Eq(sp.Mod(level, length), residue) if length > 1 else sp.true
        for first, last, values in pieces:
            if math.isinf(last - first) or first + (residue - first) % length <= last:
                condition = in_residue & _within(level, first, last, notation.levels)
                conditions.setdefault(values, []).append(condition)
    return (
        {values: sp.Or(*found) for values, found in conditions.items()} if len(conditions) <= most else None
    )


def _within(level: sp.Symbol, first: float, last: float, levels: Levels) -> sp.Basic:
    above = sp.true if first in (-math.inf, levels.lower) else level >= first
    below = sp.true if last in (math.inf, levels.upper) else level <= last
    return above & below


def _pieces(
    formulas: sp.Tuple, level: sp.Symbol, levels: Levels, most: int
) -> list[tuple[float, float, Values]] | None:
    """The first and last levels of the stretches on which the formulas are constant, with their values."""

    def constants(span: Span) -> Values | None:
        if isinstance(span, Block) and span.size == 1:
            found = [exactly_at(formula, level, span.lower) for formula in formulas]
        else:
            found = [on_span(formula, level, span) for formula in formulas]
        return tuple(found) if all(x is not None and x.is_Number and x.is_finite for x in found) else None

    pieces, tails = list[tuple[float, float, Values]](), []
    for side in levels.sides:
        candidates = levels.tails(side)
        if (values := constants(candidates[-1])) is None:
            return None
        tails.append(tail := next(tail for tail in candidates if constants(tail) == values))
        pieces.append((tail.start, math.inf, values) if side > 0 else (-math.inf, -tail.start, values))
    pending = [levels.between(tails)]
    for _ in range(_MOST_PIECES):
        if (values := constants(block := pending.pop())) is not None:
            pieces.append((block.lower, block.upper, values))
        elif block.size == 1:
            return None
        else:
            pending += block.halves()
        if len({values for _, _, values in pieces}) > most:
            return None
        if not pending:
            return _joined(pieces)
    return None


def _joined(pieces: list[tuple[float, float, Values]]) -> list[tuple[float, float, Values]]:
    joined: list[tuple[float, float, Values]] = []
    for first, last, values in sorted(pieces, key=lambda piece: piece[0]):
        first = joined.pop()[0] if joined and joined[-1][2] == values else first
        joined.append((first, last, values))
    return joined
