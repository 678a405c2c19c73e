"""An encoder's states, sorted into finitely many phases and one number that accumulates."""

from dataclasses import dataclass
from functools import lru_cache, reduce

import sympy as sp

from markovdecon.errors import AnalysisError
from markovdecon.model.encoders import INPUT, TracedEncoder

# Each phase is listed in sympy, which takes some seconds for this many. Each unit of a rise widens a window.
MOST_PHASES = 4096
MOST_RISE = 1000
_TOO_MANY = (
    f"the encoder has no trellis within our limit of {MOST_PHASES:,} states beside one accumulator, which is "
    "that of 13 taps on bits"
)


@dataclass(frozen=True)
class Edge:
    """A symbol taken in one phase: the next phase, the rise of the count, and the output's ``offset``."""

    phase: int
    rise: sp.Expr
    offset: sp.Expr


@dataclass(frozen=True)
class Trellis:
    """At step k the output is offset + ``gain`` · count + ``ramp`` · k; then count' = ``pole`` · count +
    rise.

    Phase and count start at 0. Where the pole is 1, the rises are whole numbers from 0 up.
    """

    phases: tuple[tuple[sp.Expr, ...], ...]
    # For each phase: one edge per symbol, and the offset that the input 0 would have.
    edges: tuple[tuple[Edge, ...], ...]
    idle: tuple[sp.Expr, ...]
    gain: sp.Expr
    ramp: sp.Expr
    pole: sp.Expr
    is_linear: bool


def _accumulator(encoder: TracedEncoder) -> tuple[int, sp.Expr, sp.Expr] | None:
    """The part of the state that feeds back into itself alone, with its pole and its weight in the output."""
    for index, x in enumerate(encoder.state):
        own, others = encoder.after[index], encoder.after[:index] + encoder.after[index + 1 :]
        if any(formula.has(x) for formula in others) or not own.has(x):
            continue
        (fed, pole), (seen, slope) = (_linear_part(formula, x) for formula in (own, encoder.output))
        if fed and seen and -1 < pole <= 1:
            return index, pole, slope
    return None


def _linear_part(formula: sp.Expr, x: sp.Symbol) -> tuple[bool, sp.Expr]:
    weight = sp.expand(formula).coeff(x)
    return bool(weight.is_number and not sp.expand(formula - weight * x).has(x)), weight


@lru_cache(maxsize=64)
def trellis_of(encoder: TracedEncoder, levels: tuple[sp.Expr, ...]) -> Trellis:
    """Explore the states that the levels can lead to."""
    index, pole, slope = _accumulator(encoder) or (-1, sp.S.One, sp.S.Zero)
    phases, moves = _explored(encoder, levels, index)
    rows, idle = [], []
    for phase, row in zip(phases, moves, strict=True):
        known = dict(zip(encoder.state, phase, strict=True))
        at_zero, *outputs = (sp.S(encoder.output.xreplace(known | {INPUT: u})) for u in (sp.S.Zero, *levels))
        idle.append(at_zero)
        rows.append([Edge(*move, output) for move, output in zip(row, outputs, strict=True)])
    rises = {edge.rise for row in rows for edge in row}
    base, unit = _lattice(rises) if pole == 1 else (sp.S.Zero, sp.S.One)
    counted = {rise: sp.simplify((rise - base) / unit) for rise in rises}
    edges = tuple(tuple(Edge(e.phase, counted[e.rise], e.offset) for e in row) for row in rows)
    return Trellis(tuple(phases), edges, tuple(idle), slope * unit, slope * base, pole, is_linear(encoder))


def _explored(
    encoder: TracedEncoder, levels: tuple[sp.Expr, ...], accumulator: int
) -> tuple[list[tuple[sp.Expr, ...]], list[list[tuple[int, sp.Expr]]]]:
    """The phases, and for each the next phase and the rise that each level gives."""
    if len(levels) ** _delayed_inputs(encoder) > MOST_PHASES:
        raise AnalysisError(_TOO_MANY)
    # The accumulator is held at its start in the phases, and the count measures from there.
    held = encoder.start[accumulator] if accumulator >= 0 else sp.S.Zero
    phases, numbers, moves = [encoder.start], {encoder.start: 0}, []
    for phase in phases:
        known, row = dict(zip(encoder.state, phase, strict=True)), []
        for level in levels:
            known[INPUT] = level
            after = [sp.S(formula.xreplace(known)) for formula in encoder.after]
            target = tuple(held if k == accumulator else value for k, value in enumerate(after))
            if numbers.setdefault(target, len(phases)) == len(phases):
                phases.append(target)
            row.append((numbers[target], after[accumulator] - held if accumulator >= 0 else sp.S.Zero))
        moves.append(row)
        if len(phases) > MOST_PHASES or any(
            x.is_Rational and max(abs(x.p), x.q) > 10**200 for x in phases[-1]
        ):
            raise AnalysisError(_TOO_MANY)
    return phases, moves


def _delayed_inputs(encoder: TracedEncoder) -> int:
    """How many of the last symbols the state holds as they are."""
    holders, latest, count = dict(zip(encoder.after, encoder.state, strict=True)), INPUT, 0
    while latest in holders:
        latest, count = holders[latest], count + 1
    return count


def is_linear(encoder: TracedEncoder) -> bool:
    """Whether the next state and the output are linear in the state and the input, apart from constants."""
    return all(f.is_polynomial() and sp.total_degree(f) <= 1 for f in (*encoder.after, encoder.output))


def _lattice(rises: set[sp.Expr]) -> tuple[sp.Expr, sp.Expr]:
    """The least rise, and the largest unit that measures the others from it."""
    base, span = min(rises), max(rises) - min(rises)
    if span == 0:
        return base, sp.S.One
    shares = [sp.simplify((rise - base) / span) for rise in rises]
    if not all(share.is_Rational for share in shares) or (unit := reduce(sp.gcd, shares)) * MOST_RISE < 1:
        raise AnalysisError(
            f"the encoder has no trellis: its steps do not lie on a grid of at most {MOST_RISE:,} points"
        )
    return base, unit * span
