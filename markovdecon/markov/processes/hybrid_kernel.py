"""A Markov kernel on an interval times the integers, written as a random map."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import cast

import sympy as sp

from markovdecon.errors import AnalysisError, InputError
from markovdecon.markov.collocation.panels.form import HybridForm
from markovdecon.markov.collocation.panels.formulas import joint_cdf, jump_probabilities
from markovdecon.markov.description.noise import Noise, as_read
from markovdecon.markov.description.notation import HybridNotation
from markovdecon.markov.description.process import Description, Transition
from markovdecon.markov.description.space import RealCoordinate, StateSpace
from markovdecon.markov.processes.described import (
    LevelProcess,
    checked_form,
    level_coordinate,
)
from markovdecon.markov.stepping.form import MapForm
from markovdecon.symbolic.exact import Number, by_name, real_number
from markovdecon.symbolic.rounding import Reader


@dataclass(frozen=True)
class Move:
    """With the given ``probability``, the level changes by ``jump`` and the memory becomes ``memory``.

    All are expressions in the present state. ``jump`` and ``memory`` may also use the noise's symbol,
    which stands for ``shift`` plus a fresh draw of the noise.
    """

    probability: Number
    jump: Number
    memory: Number
    shift: Number = 0


class HybridKernel(LevelProcess):
    """A process whose state is a pair: ``memory`` in ``interval``, and an integer ``level``.

    Each step makes one of the ``moves``, whose probabilities add up to 1. A set of states is a sympy
    condition, or a pair ``((low, high), levels)``.

    >>> a, d, x = sp.symbols("a d x", real=True)
    >>> up = sp.Piecewise((a / 2, d >= 0), (1, True))
    >>> moves = [Move(up, +1, x), Move(1 - up, -1, a * x)]
    >>> kernel = HybridKernel(a, d, moves, Noise.uniform(x))
    >>> round(kernel.probability((0.5, 0), ((0, 0.25), [-1])), 12)
    0.375
    """

    _form: HybridForm | MapForm

    def __init__(
        self,
        memory: sp.Symbol,
        level: sp.Symbol,
        moves: Iterable[Move],
        noise: Noise | None = None,
        *,
        interval: tuple[Number, Number] = (0, 1),
        lower: int | None = None,
        upper: int | None = None,
    ) -> None:
        integer = level_coordinate(level, lower, upper)
        if not isinstance(memory, sp.Symbol) or not isinstance(noise, Noise | None):
            raise InputError("the memory must be a sympy Symbol, and the noise a Noise")
        memory, level = sp.Symbol(memory.name, real=True), sp.Symbol(level.name, integer=True)
        law = noise or Noise.uniform(sp.Symbol("_noise", real=True))
        bottom, top = map(_interval_end, interval)
        if not bottom < top:
            raise InputError(f"the interval's ends must be in order, not {interval}")
        if not (given := tuple(moves)):
            raise InputError("there must be a move")
        space = StateSpace((), (RealCoordinate(memory, bottom, top),), replace(integer, symbol=level))

        def described(read: Reader) -> Description:
            # The ends are not moved, so a float that is one of them must stay as it is in the moves too.
            read.fixed.update(float(end) for end in (bottom, top))
            transitions = tuple(_checked_move(move, (memory, level, law.symbol), read) for move in given)
            return Description(space, transitions, as_read(law, read))

        if {s.name for s in law.density.free_symbols} & {memory.name, level.name}:
            raise InputError(
                "the noise cannot use a symbol of the state; scale and shift it inside the moves"
            )
        super().__init__(
            checked_form(described, HybridNotation(space, level), [noise.symbol] if noise else [])
        )

    def __repr__(self) -> str:
        kernel = self._form
        parts = [f"{self.memory} in {list(self.interval)}"]
        parts += [f"level {self.level}"] if kernel.has_level else []
        parts += [f"{len(kernel.phases)} phases"] if len(kernel.phases) > 1 else []
        return f"HybridKernel({', '.join(parts)}, {len(kernel.transitions)} moves)"

    @property
    def memory(self) -> sp.Symbol:
        """The symbol of the memory."""
        return self._form.memory

    @property
    def interval(self) -> tuple[sp.Expr, sp.Expr]:
        """The ends of the memory's interval."""
        return self._form.interval

    @property
    def noise(self) -> Noise:
        """The noise that the moves use."""
        return self._form.noise

    @property
    def moves(self) -> tuple[Move, ...]:
        """The moves, in exact numbers."""
        written = cast("HybridForm | MapForm", self._as_written).transitions
        return tuple(Move(move.probability, move.jump, move.next_reals[0], move.shift) for move in written)

    @property
    def jumps(self) -> dict[int, sp.Expr]:
        """The probability of each jump of the level, as an expression in the state."""
        return jump_probabilities(self._written_form)

    def cdf(self, bound: sp.Symbol) -> dict[int, sp.Expr]:
        """For each jump, the probability that it is made and that the new memory is at most ``bound``.

        These are expressions in the state and in ``bound``, which is a real Symbol inside the interval.
        """
        return joint_cdf(self._written_form, bound)

    @property
    def _written_form(self) -> HybridForm:
        if not isinstance(self._as_written, HybridForm):
            raise AnalysisError(
                "there is no formula, since the interval is unbounded or a condition on the noise has no "
                "closed form"
            )
        return self._as_written


def _interval_end(end: Number) -> sp.Expr:
    return sp.S(end) if end in (sp.oo, -sp.oo) else real_number(end, "the interval's end")


def _checked_move(move: object, symbols: tuple[sp.Symbol, ...], read: Reader) -> Transition:
    """The ``symbols`` are those of the memory, the level and the noise."""
    if not isinstance(move, Move):
        raise InputError(f"each move must be a Move, not {move!r}")
    probability, jump, next_memory, shift = (
        by_name(read(value, f"a move's {name}"), symbols) for name, value in vars(move).items()
    )
    if probability.has(symbols[-1]) or shift.has(symbols[-1]):
        raise InputError("a move's probability and shift cannot use the noise; put a Piecewise in its jump")
    return Transition((), probability, (), (next_memory,), jump, shift)
