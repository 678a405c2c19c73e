"""A hybrid kernel's moves, evaluated in floats at many states at once."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, lru_cache, partial
from typing import NamedTuple

import numpy as np
import sympy as sp

from markovdecon.compiled.stored_formulas import stored_formulas
from markovdecon.errors import InputError
from markovdecon.intervals.precise import precise_function
from markovdecon.markov.collocation.panels.form import HybridForm
from markovdecon.symbolic.arrays import array_function
from markovdecon.symbolic.charts import COORDINATE, Chart


class States(NamedTuple):
    """Many states: their coordinates in a chart, their levels, and the indices of their phases."""

    coordinates: np.ndarray
    levels: np.ndarray
    phases: np.ndarray

    def pick(self, index: np.ndarray | slice) -> "States":
        return States(*(part[index] for part in self))

    @classmethod
    def joined(cls, several: Iterable["States"]) -> "States":
        return cls(*map(np.concatenate, zip(*several, strict=True)))


def common_chart(kernels: Sequence[HybridForm]) -> Chart:
    """One chart that suits all the kernels."""
    return max((kernel.chart for kernel in kernels), key=lambda chart: chart.log_odds)


@lru_cache(maxsize=2048)
def in_chart(expression: sp.Basic, chart: Chart, target: bool = False) -> sp.Basic:
    """The expression in the chart's coordinate. With ``target`` it is a next memory, as a coordinate."""
    rewrite = partial(chart.target if target else chart.function, expression)
    # Log-odds take long to bring in, and one result serves for every value of the parameters.
    is_slow = chart.log_odds and expression.has(chart.symbol)
    return (
        stored_formulas(["in a chart", expression, [*vars(chart).values()], target], rewrite)
        if is_slow
        else rewrite()
    )


@lru_cache(maxsize=256)
def charted(expression: sp.Basic, kernel: HybridForm, chart: Chart, target: bool = False) -> sp.Basic:
    """``in_chart``, kept by kernel too: to compare a long formula with an equal one is slow."""
    return in_chart(expression, chart, target)


@lru_cache(maxsize=64)
def in_each_phase(function: sp.Expr, kernel: HybridForm) -> list[sp.Expr]:
    return [kernel.space.in_phase(sp.S(function), phase) for phase in kernel.phases]


def on_arrays(
    expression: sp.Basic, kernel: HybridForm, chart: Chart, target: bool = False
) -> Callable[..., np.ndarray]:
    """The expression as a function of the coordinate and the level.

    With ``target`` it is the next memory: the noise's symbol is a third argument, and the result a
    coordinate.
    """
    symbols = (*kernel.values, COORDINATE, kernel.level, *[kernel.noise.symbol] * target)
    function = array_function(charted(expression, kernel, chart, target), symbols)
    return partial(function, *map(as_float, kernel.values.values()))


as_float = lru_cache(maxsize=256)(float)


@lru_cache(maxsize=256)
def amount_on_arrays(expression: sp.Expr, kernel: HybridForm, chart: Chart) -> Callable[..., np.ndarray]:
    """``on_arrays`` for a probability or a function to be averaged, whose small values must be right too."""
    return precise_function(
        charted(expression, kernel, chart, False), (COORDINATE, kernel.level), kernel.values
    )


@dataclass(eq=False)
class Formula:
    """One of a kernel's formulas. It is translated when first used, and compared by identity."""

    expression: sp.Basic
    kernel: HybridForm
    chart: Chart
    target: bool
    is_amount: bool

    @cached_property
    def function(self) -> Callable[..., np.ndarray]:
        if self.expression.is_Number and not self.target:
            return lambda t, _: np.full(len(t), float(self.expression))
        if self.is_amount:
            return amount_on_arrays(self.expression, self.kernel, self.chart)
        return on_arrays(self.expression, self.kernel, self.chart, self.target)

    @cached_property
    def symbols(self) -> set[sp.Symbol]:
        return self.expression.free_symbols


class _Branch(NamedTuple):
    move: int
    # The indices of the phases before and after.
    phase: int
    next_phase: int
    jump: int
    probability: Formula
    shift: Formula
    guards: tuple[Formula, ...]
    lower: Formula
    upper: Formula
    memory: Formula


@lru_cache(maxsize=64)
def _branches(kernel: HybridForm, chart: Chart) -> list[_Branch]:
    @cache
    def formula(expression: sp.Basic, target: bool = False, is_amount: bool = False) -> Formula:
        return Formula(expression, kernel, chart, target, is_amount)

    return [
        _Branch(
            index,
            kernel.phases.index(move.phase),
            kernel.phases.index(branch.phase),
            branch.jump,
            formula(move.probability, is_amount=True),
            formula(move.shift),
            tuple(map(formula, branch.guards)),
            formula(branch.lower),
            formula(branch.upper),
            formula(branch.memory, target=True),
        )
        for index, move in enumerate(kernel.generic_moves)
        for branch in move.branches
    ]


@dataclass(frozen=True)
class BranchOutcome:
    """One branch of one move, at those of many states where it can happen. The limits are the noise's."""

    move: int
    rows: np.ndarray
    weight: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    jump: int
    phase: int
    is_atom: bool
    # The formulas of its limits and its next memory.
    formulas: tuple[Formula, Formula, Formula]
    # The coordinates, the levels and the shifts.
    states: np.ndarray

    def target(self, index: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """The next coordinate, from indices into ``rows`` and values of the noise."""
        t, d, shift = self.states
        return self.update.function(t[index], d[index], shift[index] + noise)

    @property
    def update(self) -> Formula:
        return self.formulas[2]


def outcomes(kernel: HybridForm, chart: Chart, states: States) -> Iterator[BranchOutcome]:
    """What can follow each of the states."""
    t, d, phases = states

    at = cache(lambda formula: formula.function(t, d))

    @cache
    def possible(phase: int, probability: Formula) -> np.ndarray:
        weight = np.where(phases == phase, at(probability), 0)
        if not (valid := weight > -1e-12).all():
            raise InputError(f"a move's probability is {at_state(~valid, weight, chart, t, d)}")
        return np.flatnonzero(weight > 0)

    for branch in _branches(kernel, chart):
        rows = possible(branch.phase, branch.probability)
        for guard in branch.guards:
            rows = rows[at(guard)[rows] == 1] if len(rows) else rows
        if len(rows):
            shift = at(branch.shift)[rows]
            yield BranchOutcome(
                branch.move,
                rows,
                at(branch.probability)[rows],
                at(branch.lower)[rows] - shift,
                at(branch.upper)[rows] - shift,
                branch.jump,
                branch.next_phase,
                kernel.noise.symbol not in branch.memory.symbols,
                (branch.lower, branch.upper, branch.memory),
                np.array([t[rows], d[rows], shift]),
            )


def take_step(kernel: HybridForm, chart: Chart, paths: States, rng: np.random.Generator) -> States:
    """Where each of many independent paths is one step later."""
    count = len(paths.levels)
    noise = kernel.noise.quantiles(64)(rng.random(count))
    found, weights = list(outcomes(kernel, chart, paths)), np.zeros((len(kernel.moves), count))
    for outcome in found:
        weights[outcome.move, outcome.rows] = outcome.weight
    chosen = (np.cumsum(weights, axis=0) < rng.random(count)).sum(axis=0)
    after = States(*(part.copy() for part in paths))
    for outcome in found:
        drawn, is_chosen = noise[outcome.rows], chosen[outcome.rows] == outcome.move
        if len(index := np.flatnonzero(is_chosen & (outcome.lower < drawn) & (drawn <= outcome.upper))):
            moved = outcome.rows[index]
            after.coordinates[moved], after.phases[moved] = outcome.target(index, drawn[index]), outcome.phase
            after.levels[moved] += outcome.jump
    return after


def pooled(
    found: Iterable[BranchOutcome], level: sp.Symbol
) -> Iterator[tuple[BranchOutcome, list[tuple[BranchOutcome, np.ndarray]]]]:
    """Each distinct law of the next memory once, with the outcomes that have it and their indices into it.

    Moves that differ only in their shift repeat one another's laws on other levels.
    """
    groups: dict[tuple[Formula, ...], list[BranchOutcome]] = {}
    for outcome in found:
        groups.setdefault(outcome.formulas, []).append(outcome)
    for formulas, group in groups.items():
        states = np.concatenate([outcome.states for outcome in group], axis=1)
        keys = states if any(level in formula.symbols for formula in formulas) else states[[0, 2]]
        first, places = _distinct_columns(keys)
        rows, weight, lower, upper = (
            np.concatenate([getattr(outcome, name) for outcome in group])[first]
            for name in ("rows", "weight", "lower", "upper")
        )
        distinct = replace(
            group[0], rows=rows, weight=weight, lower=lower, upper=upper, states=states[:, first]
        )
        parts = np.split(places, np.cumsum([len(outcome.rows) for outcome in group[:-1]], dtype=int))
        yield distinct, list(zip(group, parts, strict=True))


def _distinct_columns(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One column of each kind, and for every column the place of its kind among those."""
    order = np.lexsort(keys)
    is_new = np.r_[True, (keys[:, order[1:]] != keys[:, order[:-1]]).any(axis=0)]
    places = np.empty_like(order)
    places[order] = np.cumsum(is_new) - 1
    return order[is_new], places


def at_state(mask: np.ndarray, values: np.ndarray, chart: Chart, t: np.ndarray, d: np.ndarray) -> str:
    """The first marked value, and its state, for a message."""
    k = np.argmax(mask)
    return f"{values[k]:.10g} at the state ({chart.value_at(t[k]):.10g}, {d[k]:.0f})"
