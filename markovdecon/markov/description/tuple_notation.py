"""States that are written as the tuple of all their coordinates."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import product

import numpy as np
import sympy as sp

from markovdecon.errors import InputError
from markovdecon.markov.description.notation import Notation, Path, WrittenState
from markovdecon.markov.description.process import Description
from markovdecon.markov.description.space import Phase, RealCoordinate, State, StateSpace
from markovdecon.symbolic.exact import exact, indicator, real_number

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

    @classmethod
    def of(
        cls, space: StateSpace, order: Iterable[sp.Symbol] = (), phases: Iterable[Phase] = ()
    ) -> "TupleNotation":
        """By default the symbols are in the space's order, and all phases occur."""
        occurring = tuple(phases) or tuple(product(*(finite.values for finite in space.finite)))
        level = space.integer.symbol if space.integer else _NO_LEVEL
        return cls(space, level, tuple(order) or space.symbols, occurring)

    @property
    def phases(self) -> tuple[Phase, ...]:
        return self.occurring

    @property
    def symbols(self) -> tuple[sp.Symbol, ...]:
        return self.order

    def state(self, written: WrittenState) -> State:
        if written is None:
            return State(self.phases[0], tuple(map(inside, self.space.real)), self.levels.centre)
        named = self._named(written)
        phase = tuple(self._finite_value(x.symbol, x.values, named[x.symbol]) for x in self.space.finite)
        if phase not in self.phases:
            raise InputError(f"{self.space.phase_symbols} never take the values {phase} together")
        reals = tuple(self._real_value(real, named[real.symbol]) for real in self.space.real)
        level = named.get(self.level, 0)
        level = int(level) if isinstance(level, float) and level % 1 == 0 else level
        return State(phase, reals, self.checked_level(level))

    def _named(self, written: WrittenState) -> dict[sp.Symbol, object]:
        values = list(written) if isinstance(written, tuple | list | np.ndarray) else [written]
        if len(values) != len(self.order):
            raise InputError(f"a state has a value for each of {self.order}, so it cannot be {written!r}")
        return dict(zip(self.order, values, strict=True))

    @staticmethod
    def _finite_value(symbol: sp.Symbol, allowed: tuple[sp.Expr, ...], value: object) -> sp.Expr:
        # Comparing floats lets a row of a sampled path serve as a state.
        number = float(real_number(value, str(symbol)))
        for candidate in allowed:
            if float(candidate) == number:
                return candidate
        raise InputError(f"{symbol} must be one of {list(allowed)}, not {value!r}")

    @staticmethod
    def _real_value(real: RealCoordinate, value: object) -> float:
        number = float(real_number(value, str(real.symbol)))
        if not float(real.lower) <= number <= float(real.upper):
            raise InputError(f"{real.symbol} must lie in {[real.lower, real.upper]}, not at {number}")
        return number

    def written_state(self, state: State) -> WrittenState:
        named = dict(zip(self.space.symbols, (*state.phase, *state.reals, state.level), strict=False))
        values = tuple(named[symbol] for symbol in self.order)
        return values if len(values) > 1 else values[0]

    def written_path(self, path: Path) -> np.ndarray:
        table = np.column_stack([np.array(self.phases, dtype=float)[path.phases], path.reals, path.levels])
        columns = table[:, [self.space.symbols.index(symbol) for symbol in self.order]]
        return columns if len(self.order) > 1 else columns[:, 0]

    def written_function(self, function: sp.Expr) -> sp.Expr:
        return function

    def in_environment(self, space: StateSpace) -> Notation:
        environment = space.finite[0]
        phases = ((now, *phase) for now, phase in product(environment.values, self.phases))
        return self.of(space, (environment.symbol, *self.order), phases)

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
