"""The invariant law of a chain on the integers, with rigorous bounds on the truncation.

A mean is a ratio of two sums over one excursion from a reference state. The part of the excursion
up to its first exit from a window is computed by elimination. The rest is bounded by the drift
inequality: from outside, the cost of coming back is at most a multiple of V.
"""

import math

import numpy as np
import sympy as sp
from flint import arb
from scipy import sparse

from markovdecon.errors import AccuracyError, InputError, InvariantLawError
from markovdecon.intervals.balls import enclosure, float_above
from markovdecon.intervals.precision import working_precision
from markovdecon.intervals.ranges import Ranges
from markovdecon.markov.graphs import closed_classes
from markovdecon.markov.lattice.form import LatticeForm, Point
from markovdecon.markov.lattice.returns import ReturnCost, return_cost
from markovdecon.markov.lattice.windows import Values, WindowRows, bits_for, growing_windows
from markovdecon.markov.on_spans import is_defined_on_levels
from markovdecon.markov.spans import Block
from markovdecon.results.estimate import Estimate, around
from markovdecon.symbolic.arrays import require_only
from markovdecon.symbolic.inexact import Inexact


class _Excursions:
    """Excursions from a reference state, stopped when they leave a window."""

    def __init__(self, chain: LatticeForm, window: Block, core: Block) -> None:
        self.rows = rows = WindowRows(chain, window)
        self.states = rows.states
        self.reference = self._reference(chain, core)
        self._factors = rows.eliminated([x for x in self.states if x != self.reference], self.reference[1])
        self.visits = self._factors.visits(rows.row(self.reference)) | {self.reference: arb(1)}
        self._exits = {x: rows.exits(x) for x in self.states}
        self._leaving = {
            x: sum(row.values(), rows.listed(x).unlisted).upper() for x, row in self._exits.items()
        }
        self._returning: dict[tuple[sp.Expr, str], dict[Point, arb]] = {}

    def _reference(self, chain: LatticeForm, core: Block) -> Point:
        index, row = {state: k for k, state in enumerate(self.states)}, self.rows.row
        edges = [(index[x], index[y]) for x in self.states for y in row(x) if y in index]
        graph = sparse.csr_array(
            (np.ones(len(edges)), np.reshape(edges, (-1, 2)).T.astype(int)), (len(index),) * 2
        )
        classes = [[self.states[k] for k in members] for members in closed_classes(graph)]
        sealed = [members for members in classes if all(y in index for x in members for y in row(x))]
        central = [members for members in classes if any(x[1] in core for x in members)]
        rivals = sealed + [members for members in central if members not in sealed]
        if len(sealed) > 1 or (len(rivals) > 1 and self.rows.window.size > 4 * core.size + 200):
            first, second = (chain.written(members[0]) for members in rivals[:2])
            raise InvariantLawError(
                f"the invariant law is not unique: states {first} and {second} never meet"
            )
        members = (rivals or classes)[0]
        if chain.has_bounded_jumps:
            return min(members, key=lambda x: (abs(2 * x[1] - core.lower - core.upper), x))
        # What is not listed is lost at every step, so the excursions had better be short.
        chances = [float(p) for x in self.states for y, p in row(x).items() if y in index]
        backward = sparse.csr_array((chances, np.reshape(edges, (-1, 2)).T[::-1].astype(int)), graph.shape)
        staying, law = 1 - backward.sum(axis=0), np.ones(len(index))
        for _ in range(200):
            law = (law + backward @ law + staying * law) / 2
        return max(members, key=lambda x: law[index[x]])

    def total(self, values: Values) -> arb:
        """The mean sum of a function along the part inside the window."""
        return sum((self.visits[x] * self.rows.slack * value for x, value in values.items()), arb(0))

    def remainder(self, values: Values, cost: ReturnCost) -> arb:
        """A bound on the mean sum of |f| along the rest."""
        rows, leaving = self.rows, self._leaving
        if (key := (cost.function, cost.weight.repr())) not in self._returning:
            self._returning[key] = {x: rows.cost_of_leaving(x, row, cost) for x, row in self._exits.items()}
        returning, core = self._returning[key], rows.chain.levels.between(cost.tails)
        costs = {x: (abs(values[x]) + returning[x]).upper() for x in self.states}
        finishing = rows.finishing(self._factors, costs, leaving, [x for x in self.states if x[1] in core])
        if not finishing.is_finite():
            return finishing
        return self.total({x: returning[x] + leaving[x] * finishing for x in self.states}).upper()


class InvariantMeans:
    """Means under one chain's invariant law. They share their windows and eliminations."""

    def __init__(self, chain: LatticeForm, digits: int | None) -> None:
        self._chain, self.digits, self._sides = chain, digits, tuple(chain.levels.sides)
        self._windows: dict[Block, _Excursions] = {}

    def of(self, function: sp.Expr) -> Estimate:
        """An enclosure wherever a drift inequality is proved to bound the function's tails."""
        chain = self._chain
        require_only(function, chain.space.symbols)
        if (time := return_cost(chain, sp.S.One, self._sides)) is None:
            raise AccuracyError(
                "no invariant law is vouched for: far from 0, the chain is not seen to drift back"
            )
        if (cost := self._cost(function, time)) is None:
            raise AccuracyError(
                f"no drift inequality bounds the tails of {function}: its mean may be infinite"
            )
        with working_precision(bits_for(self.digits)):
            ball = self._enclosed(function, cost, time)
            is_rigorous = cost.is_proved and time.is_proved and chain.is_exact and not function.has(Inexact)
            if math.isinf(float_above(abs(ball))) and not (is_rigorous and (self.digits or 0) > 15):
                raise AccuracyError(
                    f"the mean, {ball.str(3)}, is too large for a float: ask for stationary(digits=16)"
                )
            if is_rigorous:
                return enclosure(ball, self.digits)
            return around(
                float(ball), float(ball.rad()) + (1e-13 if chain.is_exact else 1e-11) * abs(float(ball))
            )

    def _cost(self, function: sp.Expr, time: ReturnCost) -> ReturnCost | None:
        # A bounded function costs no more than its bound times the time, however far out its kinks are.
        cases = [value for value, _ in function.args] if isinstance(function, sp.Piecewise) else [function]
        chain = self._chain
        formulas = {chain.in_phase(function, phase) for phase in chain.phases}
        if all(value.is_Rational for value in cases) and all(
            is_defined_on_levels(formula, chain.level, chain.all_levels, Ranges()) for formula in formulas
        ):
            return time._replace(weight=time.weight * int(sp.ceiling(max(map(abs, cases)))))
        return return_cost(chain, function, self._sides)

    def _values(self, function: sp.Expr, states: list[Point]) -> dict[Point, arb]:
        values = {x: self._chain.value_at(function, x) for x in states}
        if bad := next((x for x, value in values.items() if not value.is_finite()), None):
            raise InputError(f"{function} is not a finite real number at state {self._chain.written(bad)}")
        return values

    def _enclosed(self, function: sp.Expr, cost: ReturnCost, time: ReturnCost) -> arb:
        levels, best = self._chain.levels, None
        core = levels.between(cost.tails).joined(levels.between(time.tails))
        tolerance = arb(10) ** -(max(self.digits or 0, 16) + 2)
        for window in growing_windows(self._chain, core):
            try:
                excursions = self._windows.get(window) or _Excursions(self._chain, window, core)
            except AccuracyError:
                if best is None:
                    raise
                break
            self._windows[window] = excursions
            values, ones = self._values(function, excursions.states), dict.fromkeys(excursions.states, arb(1))
            unseen, overdue = excursions.remainder(values, cost), excursions.remainder(ones, time)
            length, size = (
                excursions.total(ones),
                excursions.total({x: abs(value) for x, value in values.items()}),
            )
            if unseen.is_finite() and overdue < length / 2:
                best = (excursions.total(values) + arb(0, 1) * unseen) / (length + arb(0, 1) * overdue)
                floor = arb(10) ** (-330 if self._chain.has_bounded_jumps else -36)
                negligible = self.digits is None and unseen < length * floor
                if (unseen <= tolerance * size or negligible) and overdue <= tolerance * length:
                    break
            if not excursions.rows.is_affordable_doubled():
                break
        if best is None:
            raise AccuracyError(
                f"no window of levels within the limits bounds the mean of {function}: it may be infinite"
            )
        return best
