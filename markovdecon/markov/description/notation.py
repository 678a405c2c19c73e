"""How users write the states of a process, and functions and sets of them.

Solvers work in the coordinates of the state space. The public classes write a state as a memory and a level,
and fold any further finite coordinate into one of those two. A notation translates between them.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain, count, product
from math import prod
from typing import Any, NamedTuple

import numpy as np
import sympy as sp
from sympy.logic.boolalg import Boolean

from markovdecon.errors import InputError
from markovdecon.markov.description.process import Description, Transition
from markovdecon.markov.description.space import FiniteCoordinate, IntegerCoordinate, Phase, State, StateSpace
from markovdecon.markov.spans import Block, Levels, Tail
from markovdecon.symbolic.exact import by_name, exact, indicator, real_number, whole_number

# A state as users write it: a label, a number, or a tuple of numbers.
WrittenState = Any


def unused_name(name: str, symbols: Iterable[sp.Symbol]) -> str:
    """The name for a symbol of ours, numbered if one of the user's has it."""
    taken = {symbol.name for symbol in symbols}
    return next(x for x in chain([name], (f"{name}{k}" for k in count(1))) if x not in taken)


class StatePath(NamedTuple):
    """States in turn: indices into the phases, rows of the real and free coordinates, and the levels."""

    phases: np.ndarray
    reals: np.ndarray
    levels: np.ndarray


@dataclass(frozen=True)
class Notation(ABC):
    """``level`` is the symbol in which users write the level. It is there even if the space has none."""

    space: StateSpace
    level: sp.Symbol

    @property
    @abstractmethod
    def phases(self) -> tuple[Phase, ...]:
        """The phases that occur. The first is that of the default start."""

    @property
    @abstractmethod
    def symbols(self) -> tuple[sp.Symbol, ...]:
        """The symbols in which users write functions of the state."""

    @abstractmethod
    def state(self, written: WrittenState) -> State:
        """A user's state, checked. None is the default start."""

    @abstractmethod
    def written_state(self, state: State) -> WrittenState: ...

    @abstractmethod
    def written_path(self, path: StatePath) -> np.ndarray: ...

    @abstractmethod
    def written_function(self, function: sp.Expr) -> sp.Expr:
        """A function of the coordinates, in the users' symbols."""

    @abstractmethod
    def in_environment(self, space: StateSpace) -> "Notation":
        """The notation for a space that has one more finite coordinate, in front of this one's."""

    @abstractmethod
    def folded(self, description: Description) -> tuple[Description, "Notation"]:
        """The same process, with the users' symbols as its coordinates."""

    @abstractmethod
    def _in_coordinates(self, function: sp.Expr) -> sp.Expr: ...

    @abstractmethod
    def _membership(self, states: WrittenState) -> sp.Basic:
        """A collection of states, as a condition or an indicator in the users' symbols."""

    def on(self, space: StateSpace) -> "Notation":
        """The same notation for a space whose free coordinates were arranged. Only tuples can have any."""
        return self

    @cached_property
    def levels(self) -> Levels:
        """The levels of the space: just 0, if it has no integer coordinate."""
        integer = self.space.integer
        return Levels(0, 0) if integer is None else Levels(integer.lower, integer.upper)

    @property
    def layers(self) -> int:
        """How many of the users' levels make one of the space's."""
        return 1

    @property
    def written_levels(self) -> Levels:
        lower, upper = self.levels.lower, self.levels.upper
        return Levels(lower and self.layers * lower, None if upper is None else self.layers * (upper + 1) - 1)

    def written_block(self, block: Block) -> range:
        return range(self.layers * block.lower, self.layers * (block.upper + 1))

    def describe_tail(self, tail: Tail) -> str:
        first = self.written_block(Block(*[tail.side * tail.start] * 2))
        return f"{self.level} ≥ {first[0]}" if tail.side > 0 else f"{self.level} ≤ {first[-1]}"

    def describe_state(self, state: State) -> str:
        """A state in words, with no level where the space has none."""
        if self.space.integer:
            return str(self.written_state(state))
        reals = [f"{x.symbol} = {value:.6g}" for x, value in zip(self.space.real, state.reals, strict=True)]
        phase = [f"phase {self.phases.index(state.phase)}"] if len(self.phases) > 1 or not reals else []
        return " in ".join(filter(None, [", ".join(reals), *phase]))

    def written_formula(self, function: object) -> sp.Expr:
        """A user's function, checked, as a sympy expression in the users' symbols."""
        if callable(function) and not isinstance(function, sp.Expr):
            try:
                function = function(*self.symbols)
            except TypeError as error:
                raise InputError(
                    f"the function must work on sympy symbols (use Piecewise): {error}"
                ) from error
        return indicator(by_name(exact(function, "the function"), self.symbols))

    def function(self, function: object) -> sp.Expr:
        """A user's function, in the coordinates."""
        return self._in_coordinates(self.written_formula(function))

    def indicator(self, target: WrittenState) -> sp.Expr:
        """A user's set, as a function of the coordinates."""
        if isinstance(target, sp.Set):
            target = target.contains(self.level)
        is_condition = isinstance(target, Boolean) or callable(target)
        return self.function(target if is_condition else self._membership(target))

    def origin(self, law: WrittenState) -> dict[State, float]:
        """A state, or a dict of states with their weights."""
        if not isinstance(law, Mapping):
            return {self.state(law): 1.0}
        origin = {self.state(state): float(weight) for state, weight in law.items()}
        if not (abs(sum(origin.values()) - 1) <= 1e-9 and min(origin.values()) >= 0):
            raise InputError(f"a law's weights must be non-negative and sum to 1, not {sum(origin.values())}")
        return origin

    def checked_level(self, level: object) -> int:
        levels = self.written_levels
        return whole_number(level, f"the state {self.level}", levels.lower, levels.upper)

    def has_same_states(self, other: "Notation") -> bool:
        return self == other


@dataclass(frozen=True)
class PhasedNotation(Notation):
    """A state is a pair (``memory``, level), where the memory is the phase's number in ``names``."""

    memory: sp.Symbol
    names: tuple[tuple[Phase, sp.Expr], ...]
    # The parameters, whose names a new memory must avoid.
    taken: frozenset[sp.Symbol] = field(default=frozenset(), compare=False)

    @classmethod
    def plain(cls, space: StateSpace, level: sp.Symbol) -> "PhasedNotation":
        """For a space whose one finite coordinate is the memory."""
        (memory,) = space.finite
        return cls(space, level, memory.symbol, tuple(((value,), value) for value in memory.values))

    @cached_property
    def name_of(self) -> dict[Phase, sp.Expr]:
        return dict(self.names)

    @property
    def phases(self) -> tuple[Phase, ...]:
        return tuple(self.name_of)

    @property
    def symbols(self) -> tuple[sp.Symbol, ...]:
        return self.memory, self.level

    def state(self, written: WrittenState) -> State:
        if written is None:
            return State(self.phases[0], (), self.levels.centre)
        phase_named = {name: phase for phase, name in self.names}
        if np.shape(written) != (2,) or exact(written[0], "the memory") not in phase_named:
            raise InputError(
                f"a state is a pair of a memory in {set(phase_named)} and a level, not {written!r}"
            )
        return State(phase_named[exact(written[0], "the memory")], (), self.checked_level(written[1]))

    def written_state(self, state: State) -> WrittenState:
        return self.name_of[state.phase], state.level

    def written_path(self, path: StatePath) -> np.ndarray:
        names = list(self.name_of.values())
        kind = int if all(name.is_Integer for name in names) else float
        return np.column_stack([np.array(names, dtype=kind)[path.phases], path.levels])

    def written_function(self, function: sp.Expr) -> sp.Expr:
        if self._is_plain():
            return function
        by_name = {(name,): self.space.in_phase(function, phase) for phase, name in self.names}
        return self._written_space().by_phase(by_name)

    def in_environment(self, space: StateSpace) -> Notation:
        phases = [(now, *phase) for now, phase in product(space.finite[0].values, self.phases)]
        names = tuple((phase, sp.Integer(k)) for k, phase in enumerate(phases))
        return PhasedNotation(
            space,
            self.level,
            sp.Symbol(unused_name("m", [self.level, *self.taken]), real=True),
            names,
            self.taken,
        )

    def folded(self, description: Description) -> tuple[Description, Notation]:
        moves = tuple(
            replace(move, phase=(self.name_of[move.phase],), next_phase=(self.name_of[move.next_phase],))
            for move in description.moves
        )
        space = self._written_space()
        return replace(description, space=space, moves=moves), PhasedNotation.plain(space, self.level)

    def has_same_states(self, other: Notation) -> bool:
        return (
            isinstance(other, PhasedNotation)
            and (self.symbols, self.levels, self.name_of) == (other.symbols, other.levels, other.name_of)
            and self.space.symbols == other.space.symbols
        )

    def _written_space(self) -> StateSpace:
        memory = FiniteCoordinate(self.memory, tuple(self.name_of.values()))
        return StateSpace((memory,), (), IntegerCoordinate(self.level, self.levels.lower, self.levels.upper))

    def _is_plain(self) -> bool:
        return self.space.phase_symbols in ((), (self.memory,))

    def _in_coordinates(self, function: sp.Expr) -> sp.Expr:
        function = function if self.space.integer else function.subs(self.level, 0)
        if self._is_plain():
            return function
        return self.space.by_phase({phase: function.subs(self.memory, name) for phase, name in self.names})

    def _membership(self, states: WrittenState) -> sp.Basic:
        listed = [states] if np.shape(states) == (2,) or not isinstance(states, Iterable) else states
        pairs = {(exact(memory, "the memory"), whole_number(level, "a state")) for memory, level in listed}
        return sp.Add(*(indicator(sp.Eq(self.memory, m) & sp.Eq(self.level, level)) for m, level in pairs))


@dataclass(frozen=True)
class CountableNotation(PhasedNotation):
    """A state is its level. There is no finite coordinate, and so one phase."""

    memory: sp.Symbol = sp.Dummy("phase", real=True)  # noqa: RUF009
    names: tuple[tuple[Phase, sp.Expr], ...] = (((), sp.S.Zero),)

    @property
    def symbols(self) -> tuple[sp.Symbol, ...]:
        return (self.level,)

    def state(self, written: WrittenState) -> State:
        return State(level=self.levels.centre if written is None else self.checked_level(written))

    def written_state(self, state: State) -> WrittenState:
        return state.level

    def written_path(self, path: StatePath) -> np.ndarray:
        return path.levels

    def folded(self, description: Description) -> tuple[Description, Notation]:
        return description, self

    def _membership(self, states: WrittenState) -> sp.Basic:
        listed = states if isinstance(states, Iterable) else [states]
        levels = {whole_number(state, "a state") for state in listed}
        return sp.Add(*(indicator(sp.Eq(self.level, level)) for level in levels))


@dataclass(frozen=True)
class HybridNotation(Notation):
    """A state is a pair (memory, n · level + k), in the phase number k of n.

    Each finite coordinate takes the values 0, 1, …, and they are the digits of k, the lowest first.
    """

    @property
    def memory(self) -> sp.Symbol:
        return self.space.real[0].symbol

    @cached_property
    def phases(self) -> tuple[Phase, ...]:
        return tuple(sorted(product(*(x.values for x in self.space.finite)), key=self.number_of))

    @property
    def layers(self) -> int:
        return len(self.phases)

    @property
    def symbols(self) -> tuple[sp.Symbol, ...]:
        return self.memory, self.level

    def state(self, written: WrittenState) -> State:
        (memory,) = self.space.real
        if written is None:
            written = (memory.lower + memory.upper) / 2, self.written_levels.centre
        if np.shape(written) != (2,):
            raise InputError(f"a state is a pair ({self.memory}, {self.level}), not {written!r}")
        value, level = float(real_number(written[0], str(self.memory))), written[1]
        if not float(memory.lower) <= value <= float(memory.upper):
            raise InputError(f"{self.memory} must lie in {[memory.lower, memory.upper]}, not at {value}")
        level = int(level) if isinstance(level, float) and level % 1 == 0 else level
        level, number = divmod(self.checked_level(level), self.layers)
        return State(self.phases[number], (value,), level)

    def written_state(self, state: State) -> WrittenState:
        return state.reals[0], self.layers * state.level + self.phases.index(state.phase)

    def written_path(self, path: StatePath) -> np.ndarray:
        return np.column_stack([path.reals[:, 0], self.layers * path.levels + path.phases])

    def written_function(self, function: sp.Expr) -> sp.Expr:
        if self.layers == 1:
            return function
        if not function.has(*self.space.phase_symbols):
            return function.subs(self.level, sp.floor(self.level / self.layers))
        cases = [
            (self._written_in(phase, self.space.in_phase(function, phase)), self._is_in(phase))
            for phase in self.phases
        ]
        return sp.Piecewise(*cases[:-1], (cases[-1][0], True), evaluate=False)

    def in_environment(self, space: StateSpace) -> Notation:
        return HybridNotation(space, self.level)

    def folded(self, description: Description) -> tuple[Description, Notation]:
        levels = self.written_levels
        space = StateSpace((), self.space.real, IntegerCoordinate(self.level, levels.lower, levels.upper))
        moves = tuple(map(self._folded_move, description.moves)) if self.space.finite else description.moves
        return replace(description, space=space, moves=moves), HybridNotation(space, self.level)

    def _folded_move(self, move: Transition) -> Transition:
        written = move.rewritten(lambda formula: self._written_in(move.phase, formula))
        # In other phases the level would be no whole number, and the probability might be undefined.
        probability = self.written_function(move.probability) * indicator(self._is_in(move.phase))
        jump = self.layers * written.jump + self.number_of(written.next_phase) - self.number_of(move.phase)
        return Transition((), probability, (), written.next_reals, jump, written.shift)

    def number_of(self, phase: Phase) -> sp.Expr:
        sizes = [len(coordinate.values) for coordinate in self.space.finite]
        return sp.Add(*(digit * prod(sizes[:place]) for place, digit in enumerate(phase)))

    def _is_in(self, phase: Phase) -> sp.Basic:
        return sp.Eq(sp.Mod(self.level, self.layers), self.number_of(phase))

    def _written_in(self, phase: Phase, formula: sp.Expr) -> sp.Expr:
        return formula.subs(self.level, (self.level - self.number_of(phase)) / self.layers)

    def _in_coordinates(self, function: sp.Expr) -> sp.Expr:
        first = self.layers * self.level if self.space.integer else sp.S.Zero
        if first == self.level:
            return function
        return self.space.by_phase(
            {phase: function.subs(self.level, first + number) for number, phase in enumerate(self.phases)}
        )

    def _membership(self, states: WrittenState) -> sp.Basic:
        within = sp.true
        if isinstance(states, tuple) and len(states) == 2 and isinstance(states[0], Iterable):
            (low, high), states = states
            within = (self.memory >= real_number(low, "an end")) & (
                self.memory <= real_number(high, "an end")
            )
        levels = states if isinstance(states, Iterable) else [states]
        return within & sp.Or(*(sp.Eq(self.level, whole_number(level, "a level")) for level in levels))
