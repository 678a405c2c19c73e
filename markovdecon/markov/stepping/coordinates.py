"""States as rows of floats: the phase's index, the level, each real in its chart, and the free ones."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import sympy as sp

from markovdecon.errors import InputError
from markovdecon.markov.description.process import Description
from markovdecon.markov.description.space import FiniteCoordinate, Phase, State, StateSpace
from markovdecon.symbolic.charts import COORDINATE, NO_CHART, Chart

PHASE, LEVEL, REALS = 0, 1, 2
LEVEL_SYMBOL = sp.Symbol("_level", integer=True)
# Where several log-odds meet in one formula, infinite ones would give ∞ - ∞.
_FARTHEST_LOG_ODDS = 1e5


@dataclass(frozen=True)
class Coordinates:
    """How the states of a ``space`` are carried. A probability is carried as its log-odds."""

    space: StateSpace
    phases: tuple[Phase, ...]
    charts: tuple[Chart, ...]

    @classmethod
    def suited_to(cls, kernels: Sequence[Description]) -> "Coordinates":
        space, moves = kernels[0].space, [move for kernel in kernels for move in kernel.moves]
        charts = tuple(
            Chart.suited_to(real.symbol, real.lower, real.upper, [move.next_reals[axis] for move in moves])
            if real.is_bounded
            else Chart(real.symbol, real.lower, real.upper, log_odds=False)
            for axis, real in enumerate(space.real)
        )
        charts += tuple(Chart(x.symbol, *x.ends, log_odds=False) for x in space.free)
        return cls(space, tuple(dict.fromkeys(move.phase for move in moves)), charts)

    @property
    def symbols(self) -> tuple[sp.Symbol, ...]:
        """The real and the free coordinates as they are carried."""
        return tuple(
            sp.Symbol(f"_x{axis}", **{"integer" if chart.symbol.is_integer else "extended_real": True})
            for axis, chart in enumerate(self.charts)
        )

    @cached_property
    def discrete_values(self) -> np.ndarray:
        """For each column, its values in order and then ∞, if it is finite; just ∞ if whole; NaN if real."""
        listed = [
            sorted(map(float, x.values)) if isinstance(x, FiniteCoordinate) else [] for x in self.space.free
        ]
        table = np.full((self.width, 1 + max(map(len, listed), default=0)), np.inf)
        table[REALS : self.width - len(listed)] = np.nan
        for column, values in enumerate(listed, self.width - len(listed)):
            table[column, : len(values)] = values
        return table

    @property
    def width(self) -> int:
        return REALS + len(self.charts)

    @property
    def limits(self) -> np.ndarray:
        """The least and the greatest row."""
        level = self.space.integer
        ends = (0, 0) if level is None else (level.lower, level.upper)
        columns = [
            (0, len(self.phases) - 1),
            (-np.inf if ends[0] is None else ends[0], np.inf if ends[1] is None else ends[1]),
            *((-np.inf, np.inf) if chart.log_odds else (chart.lower, chart.upper) for chart in self.charts),
        ]
        return np.ascontiguousarray(np.array(columns, dtype=float).T)

    @property
    def reach(self) -> np.ndarray:
        """For each real coordinate, the size to which it is cut before formulas use it."""
        several = len(self._log_odds_axes) > 1
        return np.array(
            [_FARTHEST_LOG_ODDS if several and chart.log_odds else np.inf for chart in self.charts]
        )

    @property
    def _log_odds_axes(self) -> list[int]:
        return [axis for axis, chart in enumerate(self.charts) if chart.log_odds]

    def function(self, formula: sp.Basic) -> sp.Basic:
        """An expression or a condition, in ``symbols`` and ``LEVEL_SYMBOL``."""
        chart, prepared, renaming = self._one_chart(formula)
        return chart.function(prepared).xreplace(renaming)

    def target(self, axis: int, update: sp.Expr) -> sp.Expr:
        """The next value of a real coordinate, as it is carried."""
        own = self.charts[axis]
        if not own.log_odds:
            return self.function(update)
        chart, prepared, renaming = self._one_chart((update - own.lower) / (own.upper - own.lower))
        return chart.log_odds_of(prepared).xreplace(renaming)

    def _one_chart(self, formula: sp.Basic) -> tuple[Chart, sp.Basic, dict[sp.Symbol, sp.Symbol]]:
        """A chart, the formula with all other coordinates written out, and the name of the chart's own."""
        written: dict[sp.Symbol, sp.Expr] = {}
        if self.space.integer:
            written[self.space.integer.symbol] = LEVEL_SYMBOL
        used, renaming = NO_CHART, {}
        for chart, symbol in zip(self.charts, self.symbols, strict=True):
            finite = symbol if symbol.is_integer else sp.Symbol(f"{symbol.name}_", real=True)
            if chart.log_odds and len(self._log_odds_axes) == 1:
                used, renaming[COORDINATE] = chart, symbol
                continue
            share = (chart.lower + chart.upper * sp.exp(finite)) / (1 + sp.exp(finite))
            written[chart.symbol], renaming[finite] = share if chart.log_odds else finite, symbol
        return used, formula.xreplace(written), renaming

    def row(self, state: State) -> np.ndarray:
        if state.phase not in self.phases:
            raise InputError(f"no move leaves the phase {state.phase}")
        reals = [
            chart.coordinate_of(x) for chart, x in zip(self.charts, (*state.reals, *state.free), strict=True)
        ]
        return np.r_[self.phases.index(state.phase), state.level, reals].astype(float)

    def reals(self, rows: np.ndarray) -> np.ndarray:
        """The values of the real and the free coordinates, with a column for each."""
        columns = [chart.value_at(rows[:, REALS + axis]) for axis, chart in enumerate(self.charts)]
        return np.array(columns).reshape(len(columns), len(rows)).T

    def values(self, rows: np.ndarray) -> np.ndarray:
        """Rows as the values of the space's symbols: the finite, real, free and integer ones."""
        phases = np.array(self.phases, dtype=float)[rows[:, PHASE].astype(int)]
        return np.column_stack([phases, self.reals(rows), *([rows[:, LEVEL]] if self.space.integer else [])])

    def state(self, row: np.ndarray) -> State:
        values = self.reals(row[None])[0].tolist()
        reals = len(self.space.real)
        free = (
            min(x.values, key=lambda known: abs(float(known) - value))
            if isinstance(x, FiniteCoordinate)
            else sp.Integer(value)
            for x, value in zip(self.space.free, values[reals:], strict=True)
        )
        return State(self.phases[int(row[PHASE])], tuple(values[:reals]), int(row[LEVEL]), tuple(free))

    def describe(self, row: np.ndarray) -> str:
        named = zip(self.space.symbols, self.values(row[None])[0], strict=True)
        return ", ".join(f"{symbol} = {value:.6g}" for symbol, value in named)
