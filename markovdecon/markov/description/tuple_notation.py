"""States that are written as the tuple of all their coordinates."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import sympy as sp

from markovdecon.errors import InputError
from markovdecon.markov.description.notation import Notation, StatePath, WrittenState
from markovdecon.markov.description.process import Description
from markovdecon.markov.description.space import (
    DiscreteCoordinate,
    FiniteCoordinate,
    IntegerCoordinate,
    Phase,
    RealCoordinate,
    State,
    StateSpace,
)
from markovdecon.markov.spans import Levels
from markovdecon.symbolic.exact import exact, indicator, real_number, whole_number

_NO_LEVEL = sp.Symbol("_no_level", integer=True)


def inside(real: RealCoordinate, share: float = 0.5) -> float:
    """A point of a coordinate's interval, which rises with ``share`` from 0 to 1."""
    lower, upper = float(real.lower), float(real.upper)
    if real.is_bounded:
        return lower + share * (upper - lower)
    if np.isfinite(lower) or np.isfinite(upper):
        return lower + 2 * share if np.isfinite(lower) else upper - 2 * (1 - share)
    return 4 * share - 2


@dataclass(frozen=True)
class TupleNotation(Notation):
    """A state is the tuple of the values of the symbols in ``order``, or a number if there is one symbol."""

    order: tuple[sp.Symbol, ...]
    occurring: tuple[Phase, ...]
    # The values of discrete coordinates at the default start, by name, where they are not the usual ones.
    starts: tuple[tuple[str, sp.Expr], ...] = ()

    @classmethod
    def of(
        cls, space: StateSpace, order: Iterable[sp.Symbol] = (), phases: Iterable[Phase] = ()
    ) -> "TupleNotation":
        """By default the symbols are in the space's order, and all phases occur."""
        occurring = tuple(phases) or tuple(product(*(finite.values for finite in space.finite)))
        level = space.integer.symbol if space.integer else _NO_LEVEL
        return cls(space, level, tuple(order) or space.symbols, occurring)

    def on(self, space: StateSpace) -> "TupleNotation":
        """The same notation, where some free coordinates have become the level or a part of the phase."""
        listed = (x.values for x in space.finite[len(self.space.finite) :])
        phases = [(*phase, *more) for phase, *more in product(self.phases, *listed)]
        named = {symbol.name: symbol for symbol in space.symbols}
        start = {x.name: value for x, value in self.space.point(self.state(None)).items()}
        starts = tuple((x.symbol.name, sp.S(start[x.symbol.name])) for x in self.space.discrete)
        return replace(self.of(space, (named[x.name] for x in self.order), phases), starts=starts)

    @property
    def phases(self) -> tuple[Phase, ...]:
        return self.occurring

    @property
    def symbols(self) -> tuple[sp.Symbol, ...]:
        return self.order

    def state(self, written: WrittenState) -> State:
        if written is None:
            return self._default_start()
        named = self._named(written)
        phase = tuple(self._discrete_value(x, named[x.symbol]) for x in self.space.finite)
        if phase not in self.phases:
            raise InputError(f"{self.space.phase_symbols} never take the values {phase} together")
        reals = tuple(self._real_value(real, named[real.symbol]) for real in self.space.real)
        level = self._discrete_value(self.space.integer, named[self.level]) if self.space.integer else 0
        free = tuple(self._discrete_value(x, named[x.symbol]) for x in self.space.free)
        return State(phase, reals, int(level), free)

    def _default_start(self) -> State:
        """A finite coordinate starts at its first value, and a whole one at that nearest 0."""
        starts = dict(self.starts)

        def start(x: DiscreteCoordinate) -> sp.Expr:
            usual = x.values[0] if isinstance(x, FiniteCoordinate) else Levels(x.lower, x.upper).centre
            return starts.get(x.symbol.name, sp.S(usual))

        finite = zip(self.space.finite, self.phases[0], strict=True)
        phase = tuple(starts.get(x.symbol.name, first) for x, first in finite)
        level = int(start(self.space.integer)) if self.space.integer else 0
        return State(phase, tuple(map(inside, self.space.real)), level, tuple(map(start, self.space.free)))

    def _named(self, written: WrittenState) -> dict[sp.Symbol, object]:
        values = list(written) if isinstance(written, tuple | list | np.ndarray) else [written]
        if len(values) != len(self.order):
            raise InputError(f"a state has a value for each of {self.order}, so it cannot be {written!r}")
        return dict(zip(self.order, values, strict=True))

    @staticmethod
    def _discrete_value(x: DiscreteCoordinate, value: object) -> sp.Expr:
        # Taking floats lets a row of a sampled path serve as a state.
        if isinstance(x, IntegerCoordinate):
            value = int(value) if isinstance(value, float) and value % 1 == 0 else value
            return sp.Integer(whole_number(value, f"the state {x.symbol}", x.lower, x.upper))
        number = float(real_number(value, str(x.symbol)))
        for candidate in x.values:
            if float(candidate) == number:
                return candidate
        raise InputError(f"{x.symbol} must be one of {sorted(x.values)}, not {value!r}")

    @staticmethod
    def _real_value(real: RealCoordinate, value: object) -> float:
        number = float(real_number(value, str(real.symbol)))
        if not float(real.lower) <= number <= float(real.upper):
            raise InputError(f"{real.symbol} must lie in {[real.lower, real.upper]}, not at {number}")
        return number

    def written_state(self, state: State) -> WrittenState:
        named = self.space.point(state)
        values = tuple(named[symbol] for symbol in self.order)
        return values if len(values) > 1 else values[0]

    def written_path(self, path: StatePath) -> np.ndarray:
        table = np.column_stack([np.array(self.phases, dtype=float)[path.phases], path.reals, path.levels])
        columns = table[:, [self.space.symbols.index(symbol) for symbol in self.order]]
        return columns if len(self.order) > 1 else columns[:, 0]

    def written_function(self, function: sp.Expr) -> sp.Expr:
        return function

    def in_environment(self, space: StateSpace) -> Notation:
        environment = space.finite[0]
        phases = ((now, *phase) for now, phase in product(environment.values, self.phases))
        return replace(self.of(space, (environment.symbol, *self.order), phases), starts=self.starts)

    def folded(self, description: Description) -> tuple[Description, Notation]:
        return description, self

    def describe_state(self, state: State) -> str:
        values = np.array(self.written_state(state), dtype=float, ndmin=1)
        return ", ".join(f"{symbol} = {value:.6g}" for symbol, value in zip(self.order, values, strict=True))

    def indicator(self, target: WrittenState) -> sp.Expr:
        if not isinstance(target, sp.Set):
            return super().indicator(target)
        factors = target.sets if isinstance(target, sp.ProductSet) else (target,)
        if len(factors) != len(self.order):
            raise InputError(f"a set of states needs a factor for each of {self.order}; or give a condition")
        return self.function(sp.And(*(part.contains(x) for part, x in zip(factors, self.order, strict=True))))

    def _in_coordinates(self, function: sp.Expr) -> sp.Expr:
        return function

    def _membership(self, states: WrittenState) -> sp.Basic:
        is_one = not isinstance(states, Iterable) or (len(self.order) > 1 and isinstance(states, tuple))
        points = {
            sp.And(*(sp.Eq(x, exact(value, str(x))) for x, value in self._named(state).items()))
            for state in ([states] if is_one else states)
        }
        return sp.Add(*map(indicator, points))
