"""A description, put in the normal form that one family of solvers takes.

A form holds data that follows from the description alone, such as a table of jumps or the solved conditions
on the noise. It imports no solver.
"""

from collections.abc import Callable

import sympy as sp

from markovdecon.errors import InputError
from markovdecon.markov.description.notation import Notation, WrittenState
from markovdecon.markov.description.process import Description
from markovdecon.markov.description.space import State
from markovdecon.markov.spans import Block, Tail


class DescribedForm:
    """What the forms of all described processes share. Without an integer coordinate, the only level is 0."""

    # The longest jump of the level. If there is none, asking for it raises an AnalysisError.
    reach: int
    # False if a threshold or a tail of the noise was found numerically.
    is_exact: bool
    # All the formulas of the moves, with the values written in.
    formulas: list[sp.Expr]

    def __init__(self, description: Description, notation: Notation) -> None:
        self.description, self.notation = description, notation
        self.space, self.parameters = description.space, description.parameters
        self.phases, self.level, self.levels = notation.phases, notation.level, notation.levels
        # Symbols that a function may keep, because the solvers put in these numbers themselves.
        self.values: dict[sp.Symbol, sp.Expr] = {}

    def __reduce__(self) -> tuple[Callable[..., "DescribedForm"], tuple[Description, Notation]]:
        return type(self), (self.description, self.notation)

    @property
    def has_level(self) -> bool:
        return self.space.integer is not None

    @property
    def has_bounded_jumps(self) -> bool:
        return True

    @property
    def stride(self) -> int:
        """The length of an ordinary jump, in which windows and margins are measured."""
        return self.reach

    def describe_tail(self, tail: Tail) -> str:
        return self.notation.describe_tail(tail)

    def require_numbers(self) -> None:
        self.description.require_numbers()

    def require_same_states(self, other: "DescribedForm") -> None:
        if not self.notation.has_same_states(other.notation):
            raise InputError("the processes must be of one kind, with the same symbols and the same states")

    def as_function(self, function: object) -> sp.Expr:
        return self.notation.function(function)

    def as_indicator(self, target: WrittenState) -> sp.Expr:
        return self.notation.indicator(target)

    def as_origin(self, law: WrittenState) -> dict[State, float]:
        return self.notation.origin(law)

    def around(self, states: list[State], margin: int) -> Block:
        """The levels within ``margin`` of some states, or else of the default start."""
        levels = [state.level for state in states] or [self.levels.centre]
        return self.levels.clipped(min(levels) - margin, max(levels) + margin)

    def widened(self, window: Block, below: bool, above: bool) -> Block:
        """A window of levels, grown on the sides where too much leaks out."""
        extra = max(2 * self.stride, window.size // 3, 1)
        return self.levels.clipped(window.lower - extra * below, window.upper + extra * above)
