"""A question of first passage, put in coordinates that a grid can follow.

A coordinate that each step multiplies, such as a fortune or a likelihood ratio, may fall towards 0 for ever.
Its logarithm is a walk. And one on which the passage does not depend, such as a count of steps, is dropped.
"""

import math
from dataclasses import replace
from typing import TypeVar

import numpy as np
import sympy as sp

from markovdecon.markov.collocation.refinement import LEAST_FLOOR
from markovdecon.markov.description.process import Description, Transition
from markovdecon.markov.description.space import RealCoordinate
from markovdecon.markov.passage import Passage
from markovdecon.markov.quadrature import gauss_points
from markovdecon.symbolic.arrays import array_function
from markovdecon.symbolic.exponentials import Held

Item = TypeVar("Item")


def _factor(kernel: Description, move: Transition, axis: int) -> sp.Expr | None:
    """What a move multiplies a coordinate by, if that depends on the noise alone and is positive."""
    x = kernel.space.real[axis].symbol
    update = move.next_reals[axis]
    factor = update.xreplace({x: sp.S.One})
    if factor.has(*kernel.space.symbols) or move.shift != 0 or sp.expand(update - x * factor) != 0:
        return None
    if factor.is_positive:
        return factor
    if kernel.noise is None or not kernel.noise.is_bounded():
        return None
    cells = kernel.noise.cells(LEAST_FLOOR)
    draws = np.r_[gauss_points(cells[:-1], cells[1:], 32)[0].ravel(), cells]
    return factor if (array_function(factor, (kernel.noise.symbol,))(draws) > 0).all() else None


def _in_logarithms(kernel: Description, question: Passage, axis: int) -> tuple[Description, Passage]:
    real, reals = kernel.space.real[axis], question.start.reals
    factors = [_factor(kernel, move, axis) for move in kernel.moves]
    if reals[axis] <= 0 or real.upper != sp.oo or None in factors or set(factors) == {1}:
        return kernel, question
    value, moves = {real.symbol: Held(sp.exp(real.symbol))}, []
    for move, factor in zip(kernel.moves, factors, strict=True):
        written = move.rewritten(lambda formula: sp.S(formula).xreplace(value))
        after = real.symbol + sp.expand_log(sp.log(factor))
        moves.append(replace(written, next_reals=_with(written.next_reals, axis, after)))
    space = replace(kernel.space, real=_with(kernel.space.real, axis, RealCoordinate(real.symbol)))
    return Description(space, tuple(moves), kernel.noise), question._replace(
        start=replace(question.start, reals=_with(reals, axis, math.log(reals[axis]))),
        target=question.target.xreplace(value),
        avoiding=question.avoiding.xreplace(value),
    )


def _with(items: tuple[Item, ...], place: int, item: Item) -> tuple[Item, ...]:
    return *items[:place], item, *items[place + 1 :]


def _without_idle(kernel: Description, question: Passage) -> tuple[Description, Passage]:
    """The process of those coordinates on which the sets depend, now or some steps later."""
    space, moves = kernel.space, kernel.moves
    updates = {real.symbol: [move.next_reals[k] for move in moves] for k, real in enumerate(space.real)}
    updates |= {space.integer.symbol: [move.jump for move in moves]} if space.integer else {}
    needed = sp.Tuple(
        question.target, question.avoiding, *((m.probability, m.shift, m.next_phase) for m in moves)
    )
    for _ in updates:
        needed = sp.Tuple(
            needed, *(tuple(formulas) for symbol, formulas in updates.items() if needed.has(symbol))
        )
    axes = [k for k, real in enumerate(space.real) if needed.has(real.symbol)]
    if not axes:
        return kernel, question
    has_level = space.integer is not None and needed.has(space.integer.symbol)
    space = replace(
        space, real=tuple(space.real[k] for k in axes), integer=space.integer if has_level else None
    )
    moves = tuple(
        replace(move, next_reals=tuple(move.next_reals[k] for k in axes), jump=move.jump * int(has_level))
        for move in moves
    )
    start = question.start
    start = replace(start, reals=tuple(start.reals[k] for k in axes), level=start.level * has_level)
    return Description(space, moves, kernel.noise), question._replace(start=start)


def simplified(description: Description, question: Passage) -> tuple[Description, Passage]:
    """A process and a question that have the same answer."""
    given = description.substituted()
    kernel, question = _without_idle(given, question)
    for axis in range(len(kernel.space.real)):
        kernel, question = _in_logarithms(kernel, question, axis)
    # The description's own values are kept apart if they can be, so that its machine code serves for all.
    return description if (kernel.space, kernel.moves) == (given.space, given.moves) else kernel, question
