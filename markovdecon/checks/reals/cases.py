"""A random map, cut into cases on which the next phase and the jump are constant and the rest is continuous.

No condition is solved. On a box of states and a piece of the noise, interval arithmetic says which cases
may occur, and where each of them leads.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np
import sympy as sp
from sympy.core.relational import Relational

from markovdecon.errors import AnalysisError
from markovdecon.intervals.arrays import Bounds, OnBoxes, Truths, constant_bounds, distributed
from markovdecon.markov.description.noise import Noise
from markovdecon.markov.description.process import Transition
from markovdecon.markov.description.space import RealCoordinate
from markovdecon.markov.form import DescribedForm
from markovdecon.markov.stepping.coordinates import LEVEL_SYMBOL, Coordinates
from markovdecon.symbolic.conditions import assuming, innermost_relation
from markovdecon.symbolic.functions import STAIRS, STEPS, Shape, shape_in
from markovdecon.symbolic.slopes import clauses_on
from markovdecon.symbolic.time_limits import remembered

# A fresh draw of the noise or, in a move's ``on_signal``, that draw plus the move's shift.
DRAW = sp.Symbol("_draw", real=True)
# Each case is evaluated on every cell, for every piece of the noise.
_MOST_CASES = 64


@dataclass(frozen=True)
class MoveCase:
    """While all the ``conditions`` hold, a move leads to this ``phase`` (an index), jump and reals."""

    conditions: tuple[sp.Basic, ...]
    phase: int
    jump: sp.Expr
    reals: tuple[sp.Expr, ...]

    def rewritten(self, rewrite: Callable[[sp.Basic], sp.Basic]) -> "MoveCase":
        return replace(
            self, conditions=tuple(map(rewrite, self.conditions)), reals=tuple(map(rewrite, self.reals))
        )

    def truths(self, boxes: OnBoxes) -> Truths:
        return boxes.truths(sp.And(*self.conditions, evaluate=False) if self.conditions else sp.true)


@dataclass(frozen=True)
class CasedMove:
    """A move out of the phase with the index ``phase``."""

    phase: int
    probability: sp.Expr
    shift: sp.Expr
    on_signal: tuple[MoveCase, ...]

    @cached_property
    def on_noise(self) -> tuple[MoveCase, ...]:
        shifted = {DRAW: self.shift + DRAW}
        return tuple(case.rewritten(lambda x: distributed(x.xreplace(shifted))) for case in self.on_signal)


class StateBoxes(NamedTuple):
    """The least and the greatest corner of boxes. Along the last axis: the level, then each real."""

    low: np.ndarray
    high: np.ndarray


@dataclass(frozen=True)
class CasedMap:
    """The moves in the ``symbols`` of the level and the reals, which stay within ``limits``.

    A probability is carried as its log-odds, as ``coordinates`` says. ``reals`` are the user's own.
    """

    coordinates: Coordinates
    reals: tuple[RealCoordinate, ...]
    symbols: tuple[sp.Symbol, ...]
    limits: StateBoxes
    moves: tuple[CasedMove, ...]
    noise: Noise

    @property
    def phases(self) -> int:
        return len(self.coordinates.phases)

    @cached_property
    def reach(self) -> float:
        """The longest jump."""
        return max(float(constant_bounds(case.jump).size) for move in self.moves for case in move.on_signal)

    def moves_from(self, phase: int) -> list[CasedMove]:
        return [move for move in self.moves if move.phase == phase]

    def on(self, box: StateBoxes, draws: Bounds | None = None) -> OnBoxes:
        """Formulas on boxes. Without ``draws``, the draw can be anything."""
        known = {x: Bounds(box.low[..., k], box.high[..., k]) for k, x in enumerate(self.symbols)}
        return OnBoxes(known | {DRAW: draws or Bounds.of(-np.inf, np.inf)})

    def image(self, case: MoveCase, boxes: OnBoxes) -> StateBoxes:
        """Where a case leads from the boxes."""
        parts = [boxes.bounds(formula) for formula in (self.symbols[0] + case.jump, *case.reals)]
        ends = (np.stack(np.broadcast_arrays(*side), axis=-1) for side in zip(*parts, strict=True))
        return StateBoxes(*(np.clip(end, *self.limits) for end in ends))


@remembered(32)
def cased_map(kernel: DescribedForm) -> CasedMap:
    """The cases of a process that has a noise. Raises AnalysisError where there are too many."""
    description = kernel.description.substituted()
    if description.noise is None:
        raise AnalysisError("the process has no noise")
    if not description.space.real:
        raise AnalysisError(
            "its conditions on the noise were not solved, and it has no real coordinate to cut"
        )
    coordinates, space = Coordinates.suited_to([description]), description.space
    moves = []
    for move in description.moves:
        known = dict(zip(space.phase_symbols, move.phase, strict=True)) | {description.noise.symbol: DRAW}
        moves.append(_cased(move.rewritten(lambda x, known=known: sp.S(x).xreplace(known)), coordinates))  # type: ignore[misc]
    levels = kernel.levels
    ends: list[tuple[object, object]] = [
        (-np.inf if levels.lower is None else levels.lower, np.inf if levels.upper is None else levels.upper)
    ]
    ends += [
        (-np.inf, np.inf) if x.log_odds else (constant_bounds(x.lower).low, constant_bounds(x.upper).high)
        for x in coordinates.charts
    ]
    symbols = tuple(sp.Symbol(x.name, extended_real=True) for x in coordinates.symbols)
    limits = StateBoxes(*np.array(ends, dtype=float).T)
    return CasedMap(
        coordinates, space.real, (LEVEL_SYMBOL, *symbols), limits, tuple(moves), description.noise
    )


def _cased(move: Transition, coordinates: Coordinates) -> CasedMove:
    def carried(formula: sp.Basic) -> sp.Basic:
        return distributed(coordinates.function(formula))

    found = list(islice(split((), tuple(map(spelled_out, move.outcomes))), _MOST_CASES + 1))
    if len(found) > _MOST_CASES:
        raise AnalysisError(f"a move has over {_MOST_CASES} cases")
    cases, count = [], len(move.next_reals)
    for conditions, (jump, *values) in found:
        reals, phase = values[:count], tuple(values[count:])
        if not all(x.is_number for x in (jump, *phase)) or sp.Tuple(*reals).has(*STAIRS):
            raise AnalysisError("a jump, a phase or a rounded value does not come in finitely many cases")
        tests = tuple(dict.fromkeys(map(carried, conditions)))
        # A case that leads to no phase never occurs, since the moves are valid.
        if phase in coordinates.phases and not _is_contradictory(tests):
            targets = tuple(distributed(coordinates.target(k, x)) for k, x in enumerate(reals))
            cases.append(MoveCase(tests, coordinates.phases.index(phase), jump, targets))
    index = coordinates.phases.index(move.phase)
    return CasedMove(index, carried(move.probability), carried(move.shift), tuple(cases))


def spelled_out(formula: sp.Expr) -> sp.Expr:
    """The formula with its steps written as conditions."""
    return formula.replace(lambda x: isinstance(x, STEPS), lambda x: x.rewrite(sp.Piecewise))


def split(
    conditions: tuple[sp.Basic, ...], formulas: tuple[sp.Expr, ...]
) -> Iterator[tuple[tuple[sp.Basic, ...], tuple[sp.Expr, ...]]]:
    """Each case of the formulas, with the conditions that lead to it added to the given ones."""
    if (relation := innermost_relation(formulas)) is None:
        yield conditions, formulas
        return
    for truth, condition in ((sp.true, relation), (sp.false, ~relation)):
        yield from split((*conditions, condition), tuple(assuming(x, relation, truth) for x in formulas))


def _is_contradictory(conditions: Sequence[sp.Basic]) -> bool:
    """Whether the conditions leave no sign for some expression. Each has 0 on its right."""
    signs: dict[sp.Expr, set[int]] = {}
    for relation in (x for x in conditions if isinstance(x, Relational)):
        side = -1 if -relation.lhs in signs else 1
        allowed = {sign for sign in (-1, 0, 1) if relation.func(side * sign, 0)}
        signs[side * relation.lhs] = signs.get(side * relation.lhs, allowed) & allowed
    return sp.false in conditions or not all(signs.values())


def slopes(case: MoveCase, symbols: Sequence[sp.Symbol], boxes: OnBoxes) -> Bounds:
    """On one box, bounds on the matrix of the next reals' derivatives by some symbols."""
    entries = [[slope_on(real, x, boxes) for x in symbols] for real in case.reals]
    return Bounds(*np.moveaxis(np.array(entries, dtype=float), -1, 0))


def slope_on(formula: sp.Expr, symbol: sp.Symbol, boxes: OnBoxes) -> Bounds:
    """Bounds on the difference quotients in one symbol. They are infinite on a box with a jump or a pole."""
    if shape_in(formula, [symbol]) > Shape.KINKED:
        return Bounds.of(-np.inf, np.inf)
    (low, high), is_unbroken = boxes.bounds(_derivative(formula, symbol)), np.array(True)
    for clause in clauses_on(formula, symbol):
        is_unbroken = is_unbroken & np.any(
            np.broadcast_arrays(False, *(boxes.truths(x).sure for x in clause)), axis=0
        )
    return Bounds(np.where(is_unbroken, low, -np.inf), np.where(is_unbroken, high, np.inf))


@remembered(1024)
def _derivative(formula: sp.Expr, symbol: sp.Symbol) -> sp.Expr:
    """At a kink, its bounds on a box hold the slopes of both sides."""
    real = {x: sp.Dummy(real=True) for x in formula.free_symbols | {symbol}}
    return formula.xreplace(real).diff(real[symbol]).xreplace({new: old for old, new in real.items()})
