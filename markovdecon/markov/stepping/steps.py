"""Kernels and their costs as machine code, which the samplers and the quadrature call.

Beside the next state and the cost, a move reports its *switches*: the quantities whose signs select the
case of its formulas. Their roots in the noise are found numerically, so none needs a closed form.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple, TypeAlias

import numpy as np
import sympy as sp
from sympy.core.relational import Relational

from markovdecon.compiled.jitting import Callback, borrowing, call_back, callback
from markovdecon.compiled.scalar_code import ScalarCode, constant_values
from markovdecon.errors import InputError
from markovdecon.markov.description.noise import Noise
from markovdecon.markov.description.process import Description, Transition, staying
from markovdecon.markov.description.space import State
from markovdecon.markov.stepping.coordinates import LEVEL, LEVEL_SYMBOL, PHASE, REALS, Coordinates
from markovdecon.markov.stepping.draws import DrawnSymbols
from markovdecon.markov.stepping.form import cases
from markovdecon.symbolic import functions

# The cost of a step, in the state and the noise: one formula for all the kernel's moves, or one for each.
Cost: TypeAlias = sp.Expr | tuple[sp.Expr, ...]
Origin = Mapping[State, float]
SIGNAL = sp.Symbol("_signal", real=True)


class UndefinedStep(InputError):
    """A move is undefined, leaves the state space, or has probabilities that are not a law."""


class Code(NamedTuple):
    """What compiled loops need. An *outcome* is a row: the next state, the cost, switches and stairs."""

    chance: Callback
    outcome: Callback
    density: Callback
    # The probability of a value of a random count, and the count's least and greatest values.
    count: Callback
    constants: np.ndarray
    # The moves of kernel k out of phase i are those from moves[k, i] up to moves[k, i + 1].
    moves: np.ndarray
    # A number that tells each phase from the others, in rising order, and the phases in that order.
    keys: np.ndarray
    keyed_phases: np.ndarray
    limits: np.ndarray
    discrete_values: np.ndarray
    # By move and by the place of a draw after the state in its row: the case of ``count``, or NO_COUNT.
    draws: np.ndarray
    switches: int
    # Stairs are the arguments of floors: a case ends wherever one is a whole number.
    stairs: int


@borrowing
def nearest_value(values: np.ndarray, column: int, value: float) -> float:
    """What a column can hold that is nearest to a value. ``values`` are ``Coordinates.discrete_values``."""
    if not values[column, 0] < np.inf:
        return np.floor(value + 0.5) if values[column, 0] == np.inf else value
    low, high = 0, values.shape[1] - 1
    while low < high:
        middle = (low + high) // 2
        is_above = value > (values[column, middle] + values[column, middle + 1]) / 2
        low, high = (middle + 1, high) if is_above else (low, middle)
    return values[column, low]


@borrowing
def take_move(code: Code, move: int, state: np.ndarray, signal: float, outcome: np.ndarray) -> bool:
    """Fill in the outcome, and say whether it is a state. Its cost may be anything."""
    call_back(code.outcome, signal, move, state, code.constants, outcome)
    key, low, high = outcome[PHASE], 0, len(code.keys) - 1
    slack = 1e-11 * (1 + abs(key))
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if code.keys[middle] < key - slack else (low, middle)
    outcome[PHASE] = code.keyed_phases[low]
    valid = abs(code.keys[low] - key) <= slack
    for column in range(LEVEL, code.limits.shape[1]):
        value, least, most = outcome[column], code.limits[0, column], code.limits[1, column]
        nearest = nearest_value(code.discrete_values, column, value)
        if nearest != value or not least <= value <= most:
            outcome[column] = least if nearest < least else nearest if nearest <= most else most
            valid = valid and abs(outcome[column] - value) <= 1e-12 * (1 + abs(outcome[column]))
    return valid


@dataclass(frozen=True, eq=False)
class Steps:
    """Some kernels on one state space, each with a cost, compiled."""

    coordinates: Coordinates
    code: Code
    noises: tuple[Noise, ...]
    # Conditions on the state alone, across which a formula changes its case, as they are carried.
    borders: tuple[sp.Basic, ...]
    # For each move, the next level and real coordinates, as they are carried, without the ``values``.
    updates: tuple[tuple[sp.Expr, ...], ...]
    values: Mapping[sp.Symbol, sp.Expr]
    # The formulas among which the cost chooses, in the space's symbols and ``SIGNAL``.
    cost_cases: tuple[sp.Expr, ...]
    # The moves' distinct probabilities and costs, as the machine code has them.
    carried_chances: tuple[sp.Expr, ...]
    carried_costs: tuple[sp.Expr, ...]
    # For each place after the state in its row: the noise that is drawn there, or None for a count.
    drawn: tuple[Noise | None, ...]

    @property
    def cost_range(self) -> tuple[float, float] | None:
        """The least and the greatest cost, if all are numbers."""
        known = all(move_cost.is_number for move_cost in self.cost_cases)
        return (float(min(self.cost_cases)), float(max(self.cost_cases))) if known else None

    @property
    def is_integrable(self) -> bool:
        """Whether a step is an integral along the one noise, of a function of real coordinates."""
        return not (self.drawn or self.coordinates.space.free)

    def undefined_at(self, row: np.ndarray) -> UndefinedStep:
        return UndefinedStep(
            f"from {self.coordinates.describe(row)}, the next state or the function is undefined or out of "
            "its range, or the moves' probabilities do not add up to 1"
        )

    def starts(self, origin: Origin) -> tuple[np.ndarray, np.ndarray]:
        """An origin's states as rows, and their weights."""
        weights = np.array(list(origin.values()), dtype=float)
        return np.array([self.coordinates.row(state) for state in origin]), weights / weights.sum()


def compile_steps(kernels: Sequence[Description], costs: Sequence[Cost] | None = None) -> Steps:
    """Without ``costs``, every step is free."""
    for kernel in kernels:
        kernel.require_numbers()
    with_costs = list(zip(kernels, costs or [sp.S.Zero] * len(kernels), strict=True))
    if len({kernel.values for kernel in kernels}) > 1:
        with_costs = [(kernel.substituted(), _at(cost, dict(kernel.values))) for kernel, cost in with_costs]
    values = dict(with_costs[0][0].values)
    generic = tuple((Description(k.space, k.moves, k.noise), cost) for k, cost in with_costs)
    source = _source(generic)
    coordinates = source.coordinates
    keys = np.array([float(_key(phase)) for phase in coordinates.phases])
    chance, outcome, density, *counts = map(callback, source.functions)
    code = Code(
        chance,
        outcome,
        density,
        # Without counts it is never called, and another callback spares its compilation.
        counts[0] if counts else chance,
        np.r_[constant_values(source.constants, values), 0.0],
        source.moves,
        np.sort(keys),
        np.argsort(keys),
        coordinates.limits,
        coordinates.discrete_values,
        source.draws,
        source.switches,
        source.stairs,
    )
    noises = tuple(_noise_of(kernel).subs(values) for kernel, _ in with_costs)
    borders = tuple(border.xreplace(values) for border in source.borders)
    cost_cases = {
        case.xreplace(values | {_noise_of(kernel).symbol: SIGNAL})
        for kernel, cost in with_costs
        for _, move_cost in _moves_with_costs(kernel, cost)
        for case in cases(move_cost)
    }
    return Steps(
        coordinates,
        code,
        noises,
        borders,
        source.updates,
        values,
        tuple(sorted(cost_cases, key=sp.default_sort_key)),
        source.chances,
        source.costs,
        tuple(noise and noise.subs(values) for noise in source.drawn),
    )


def _at(cost: Cost, values: dict[sp.Symbol, sp.Expr]) -> Cost:
    return tuple(part.subs(values) for part in cost) if isinstance(cost, tuple) else cost.subs(values)


def _noise_of(kernel: Description) -> Noise:
    return kernel.noise or Noise.uniform(SIGNAL)


def _key(phase: Sequence[sp.Expr]) -> sp.Expr:
    """Roots of primes are independent over the rationals, so each phase has a key of its own."""
    return sp.Add(*(sp.sqrt(sp.prime(k + 1)) * value for k, value in enumerate(phase)))


class _Source(NamedTuple):
    coordinates: Coordinates
    functions: tuple[str, ...]
    constants: tuple[sp.Expr, ...]
    moves: np.ndarray
    switches: int
    stairs: int
    borders: tuple[sp.Basic, ...]
    updates: tuple[tuple[sp.Expr, ...], ...]
    chances: tuple[sp.Expr, ...]
    costs: tuple[sp.Expr, ...]
    draws: np.ndarray
    drawn: tuple[Noise | None, ...]


def _moves_with_costs(kernel: Description, cost: Cost) -> list[tuple[Transition, sp.Expr]]:
    """The moves with their costs. Staying put is spelled out; it is free if only the moves have costs."""
    costs = cost if isinstance(cost, tuple) else (cost,) * len(kernel.moves)
    moves = list(zip(kernel.moves, costs, strict=True))
    for phase in () if kernel.noise else kernel.phases:
        left_over = 1 - sp.Add(*(move.probability for move in kernel.moves if move.phase == phase))
        moves.append((staying(kernel.space, phase, left_over), sp.S.Zero if cost is costs else cost))
    return moves


def _switches(formulas: Sequence[sp.Basic]) -> tuple[list[sp.Expr], list[sp.Expr]]:
    """The quantities whose signs select a case, and those whose whole parts do."""
    whole = sp.Tuple(*formulas)
    signs = {x for node in whole.atoms(*functions.SWITCHED) for x in functions.switches(node)}
    stairs = {x for node in whole.atoms(*functions.STAIRS) for x in functions.stairs(node)}
    ordered = sorted(signs, key=sp.default_sort_key)
    distinct = [sign for k, sign in enumerate(ordered) if -sign not in ordered[:k]]
    return distinct, sorted(stairs, key=sp.default_sort_key)


def _borders(formulas: Sequence[sp.Basic], drawn: Sequence[sp.Symbol]) -> set[sp.Basic]:
    """Conditions that do not use the noise, and that change where a formula changes its case."""
    relations = sp.Tuple(*formulas).atoms(Relational)
    differences = {side * (node.lhs - node.rhs) for node in relations for side in (1, -1)}
    kinks = {sp.Gt(x, 0, evaluate=False) for x in _switches(formulas)[0] if x not in differences}
    stairs = {sp.Gt(sp.sin(sp.pi * x), 0, evaluate=False) for x in _switches(formulas)[1]}
    return {border for border in relations | kinks | stairs if not border.has(SIGNAL, *drawn)}


@lru_cache(maxsize=64)
def _source(with_costs: tuple[tuple[Description, Cost], ...]) -> _Source:
    coordinates = Coordinates.suited_to([kernel for kernel, _ in with_costs])
    space, table = coordinates.space, np.zeros((len(with_costs), len(coordinates.phases) + 1), dtype=np.int64)
    carried, target = lru_cache(None)(coordinates.function), lru_cache(None)(coordinates.target)
    chances: list[tuple[sp.Expr, ...]] = []
    outcomes: list[tuple[sp.Expr, ...]] = []
    drawn = DrawnSymbols([move for kernel, _ in with_costs for move in kernel.moves], SIGNAL)
    for k, (kernel, cost) in enumerate(with_costs):
        moves, table[k, 0] = _moves_with_costs(kernel, cost), len(chances)
        for i, phase in enumerate(coordinates.phases):
            known = dict(zip(space.phase_symbols, phase, strict=True)) | {_noise_of(kernel).symbol: SIGNAL}
            for given, move_cost in (pair for pair in moves if pair[0].phase == phase):
                move = given.rewritten(lambda formula: sp.S(formula).xreplace(known))  # noqa: B023
                move = drawn.added(move, carried)
                chances.append((carried(move.probability), carried(move.shift)))
                key = _key([carried(value) for value in move.next_phase])
                reals = [target(axis, update) for axis, update in enumerate(move.next_reals + move.next_free)]
                level = LEVEL_SYMBOL + carried(move.jump)
                outcomes.append((key, level, *reals, carried(sp.S(move_cost).xreplace(known))))
            table[k, i + 1] = len(chances)
    found = {row: [[x for x in kind if x.has(SIGNAL)] for kind in _switches(row)] for row in set(outcomes)}
    counts = [max(len(kinds[kind]) for kinds in found.values()) for kind in range(2)]
    padded = {
        row: (*row, *(x for kind, n in zip(kinds, counts, strict=True) for x in [*kind, *[sp.S.One] * n][:n]))
        for row, kinds in found.items()
    }
    densities = [(_noise_of(k).density.xreplace({_noise_of(k).symbol: SIGNAL}),) for k, _ in with_costs]
    writer = ScalarCode([SIGNAL, LEVEL_SYMBOL, *coordinates.symbols, *drawn.symbols])
    tables = (
        chances,
        [padded[row] for row in outcomes],
        densities,
        *([drawn.counts] if drawn.counts else []),
    )
    sources = tuple(_function(rows, coordinates, drawn.symbols, writer) for rows in tables)
    borders = _borders([formula for row in {*chances, *outcomes} for formula in row], drawn.symbols)
    updates = tuple(dict.fromkeys(row[LEVEL : coordinates.width] for row in outcomes))
    in_order = tuple(sorted(borders, key=sp.default_sort_key))
    probabilities = tuple(dict.fromkeys(probability for probability, _ in chances))
    costs = tuple(dict.fromkeys(row[-1] for row in outcomes))
    return _Source(
        coordinates,
        sources,
        writer.constants,
        table,
        counts[0],
        counts[1],
        in_order,
        updates,
        probabilities,
        costs,
        drawn.table(),
        drawn.noises,
    )


def _function(
    rows: Sequence[tuple[sp.Expr, ...]],
    coordinates: Coordinates,
    drawn: Sequence[sp.Symbol],
    writer: ScalarCode,
) -> str:
    """The source of a callback that puts the formulas of ``rows[case]`` in its result."""
    lines = [f"def run({SIGNAL}, case, state, constants, result):", f"    {LEVEL_SYMBOL} = state[{LEVEL}]"]
    for axis, (symbol, reach) in enumerate(zip(coordinates.symbols, coordinates.reach, strict=True)):
        value = f"state[{REALS + axis}]"
        lines.append(
            f"    {symbol} = " + (value if reach == np.inf else f"min(max({value}, -{reach}), {reach})")
        )
    lines += [f"    {symbol} = state[{place}]" for place, symbol in enumerate(drawn, coordinates.width)]
    alike: dict[tuple[sp.Expr, ...], list[int]] = {}
    for case, row in enumerate(rows):
        alike.setdefault(row, []).append(case)
    for row, members in alike.items():
        lines.append("    if " + " or ".join(f"case == {case}" for case in members) + ":")
        lines.append(" " * 8 + writer.assign({f"result[{k}]": x for k, x in enumerate(row)}, 8))
        lines.append("        return")
    return "\n".join(lines)
