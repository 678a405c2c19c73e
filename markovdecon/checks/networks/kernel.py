"""A discrete process, cell by cell: its steps, its validity, and the mean change of a function."""

import math
from collections.abc import Iterator, Sequence
from fractions import Fraction
from functools import cached_property
from itertools import pairwise, product
from typing import NamedTuple

import sympy as sp

from markovdecon.checks.networks.evaluation import Algebra, Scope
from markovdecon.checks.networks.polyhedra import CaseSplit, Linear, Polyhedron, Vector, axis, cases
from markovdecon.checks.networks.polynomials import Ratio, is_inexact, is_never_negative
from markovdecon.errors import AnalysisError, InputError
from markovdecon.markov.description.draws import AtLeast, Count, finite_moment
from markovdecon.markov.description.notation import WrittenState
from markovdecon.markov.description.process import Transition, with_staying
from markovdecon.markov.description.space import DiscreteCoordinate, FiniteCoordinate, State
from markovdecon.markov.explicit.discrete_form import DiscreteForm
from markovdecon.symbolic.time_limits import remembered

# A mean takes so many least values of a random count one by one, and the rest together.
_MOST_LISTED = 24


class CellStep(NamedTuple):
    """From each point of the ``cell`` the variables may become ``after``, with a positive probability.

    The cell has a further variable for each random count. ``chance`` is that of the whole move.
    """

    cell: Polyhedron
    after: tuple[Ratio, ...]
    chance: Ratio


class _Values(NamedTuple):
    """Of a random count: ``least`` alone, or all from there on."""

    least: int
    is_alone: bool = False


class Network:
    """Each coordinate is a whole variable. A finite one is the index of its value."""

    def __init__(self, form: DiscreteForm) -> None:
        self.form, self.space, self.coordinates = form, form.space, form.space.discrete
        self.moves = with_staying(form.description.substituted())
        self.size, self.tolerance = len(self.coordinates), Fraction(form.description.tolerance)
        self.algebra = Algebra(self.size + max(len(move.draws) for move in self.moves))
        self.unbounded = {k: x.symbol for k, x in enumerate(self.coordinates, 1) if x.size == math.inf}
        self._indices = {x.symbol: k for k, x in enumerate(self.coordinates, 1)}
        self._spacings = {x.symbol: _spacing(x) for x in self.coordinates}
        self._changes: dict[tuple[tuple[sp.Expr, ...], int], list[tuple[Polyhedron, list[Ratio]]]] = {}

    @cached_property
    def orthants(self) -> list[Polyhedron]:
        """Cells that cover the states."""
        found = []
        for phase in self.form.phases:
            ranges = [[(x.values.index(v),) * 2] for x, v in zip(self.space.finite, phase, strict=True)]
            for box in product(*ranges, *map(_half_lines, self.coordinates[len(phase) :])):
                cell = Polyhedron()
                for low, high in box:
                    cell = cell.extended(high or 0, -1) if low is None else cell.extended(low)
                found.append(
                    cell.where(*(axis(k, -1, high) for k, (_, high) in enumerate(box, 1) if high is not None))
                )
        return list(filter(None, found))

    def is_state(self, point: Vector) -> bool:
        return any(cell.contains(point) for cell in self.orthants)

    def state(self, point: Vector) -> State:
        pairs = zip(self.coordinates, point[1:], strict=False)
        values = tuple(x.values[n] if isinstance(x, FiniteCoordinate) else sp.Integer(n) for x, n in pairs)
        listed, free = len(self.space.finite), len(self.space.free)
        level = int(values[-1]) if self.space.integer else 0
        return State(values[:listed], (), level, values[listed : listed + free])

    def written(self, point: Vector) -> WrittenState:
        return self.form.notation.written_state(self.state(point))

    def formula(self, linear: Linear) -> sp.Expr:
        """A linear function of the variables, in the coordinates."""

        def index(x: DiscreteCoordinate) -> sp.Expr:
            if spacing := self._spacings[x.symbol]:
                return (x.symbol - spacing[0]) / spacing[1]
            assert isinstance(x, FiniteCoordinate)
            return sp.Piecewise(*((n, sp.Eq(x.symbol, value)) for n, value in enumerate(x.values)))

        return linear[0] + sp.Add(
            *(a * index(x) for a, x in zip(linear[1:], self.coordinates, strict=False) if a)
        )

    def scope(self, cell: Polyhedron, draws: Sequence[Count] = ()) -> Scope:
        drawn = {draw.symbol: k for k, draw in enumerate(draws, self.size + 1)}

        def meaning(scope: Scope, symbol: sp.Symbol) -> Ratio:
            if symbol in drawn:
                return scope.variable(drawn[symbol])
            if symbol not in self._indices:
                raise AnalysisError(f"the law of {symbol.name} is given by a formula")
            variable, x = scope.variable(k := self._indices[symbol]), self.coordinates[k - 1]
            if spacing := self._spacings[symbol]:
                return scope.value(spacing[0]) + scope.value(spacing[1]) * variable
            assert isinstance(x, FiniteCoordinate)
            return scope.value(x.values[int(scope.only_value(variable, symbol))])

        return Scope(self.algebra, cell, meaning)

    def _chance(self, here: Scope, move: Transition) -> Ratio:
        phase = tuple(x.values[int(here.cell.fixed[k])] for k, x in enumerate(self.space.finite, 1))
        return here.value(move.probability if phase == move.phase else sp.S.Zero)

    def _is_made(self, here: Scope, move: Transition) -> bool:
        """Every proof passes through here, so none rests on a negative probability."""
        chance = self._chance(here, move)
        if (sign := here.sign(chance)) < 0:
            self._require(
                here, chance + self.algebra.number(self.tolerance), "a move has a negative probability"
            )
        return sign > 0

    def _require(self, scope: Scope, value: Ratio, fault: str) -> None:
        """That a value is never negative."""
        if is_never_negative(scope.with_positive_bottom(value).top, scope.cell.generators):
            return
        if not scope.is_nonnegative(value):
            raise self._invalid(scope.cell, fault)

    def _invalid(self, cell: Polyhedron, fault: str) -> Exception:
        if not (corners := cell.corners()):
            return AnalysisError(f"it was not ruled out that {fault}")
        return InputError(
            f"{fault} at the state {self.form.notation.describe_state(self.state(min(corners)))}"
        )

    def _upper(self, here: Scope, draw: Count) -> Linear | None:
        if draw.upper == sp.oo:
            return None
        if (upper := here.value(draw.upper).linear()) is None:
            raise AnalysisError(f"the greatest value of {draw.symbol.name} is not linear in the state")
        return upper

    def _with_counts(self, here: Scope, move: Transition, values: Sequence[_Values]) -> Polyhedron | None:
        cell, faces = here.cell, list[Linear]()
        for k, (draw, (least, is_alone)) in enumerate(zip(move.draws, values, strict=True), self.size + 1):
            cell = cell.extended(least)
            faces += [axis(k, -1, least)] * is_alone
            if upper := self._upper(here, draw):
                faces.append((*upper[:k], -1))
        return cell.where(*faces)

    @cached_property
    def steps(self) -> tuple[list[CellStep], str | None]:
        """The steps that were found, and why others may be missing, if any may."""
        found, gap = list[CellStep](), None
        for move in self.moves:
            try:
                for _, steps in cases(self.orthants, lambda cell, move=move: self._steps(cell, move)):  # type: ignore[misc]
                    found += steps
            except AnalysisError as error:
                gap = str(error)
        return found, gap

    def _steps(self, cell: Polyhedron, move: Transition) -> list[CellStep]:
        here = self.scope(cell)
        if not self._is_made(here, move):
            return []
        sure = list[Linear]()
        for k, draw in enumerate(move.draws, self.size + 1):
            if (least := min(here.sign(here.value(x)) for x in draw.signed)) < 0:
                raise self._invalid(cell, f"{draw.symbol.name} has a parameter that is out of range")
            if not all(self._is_whole(here, here.value(x)) for x in draw.parameters[: draw.whole]):
                raise self._invalid(cell, f"{draw.symbol.name} has a parameter that is not whole")
            if least == 0:
                mean, square = (here.value(finite_moment(draw, order)) for order in (1, 2))
                if here.sign(square - mean * mean) != 0 or not (value := mean.linear()):
                    raise AnalysisError(f"the possible values of {draw.symbol.name} were not found")
                sure += (*value[:k], -1), (*(-a for a in value[:k]), 1)
        drawn = self._with_counts(here, move, [_Values(int(draw.lower)) for draw in move.draws])
        chance, updates = self._chance(here, move), move.next_state(self.space)

        def landing(part: Polyhedron) -> tuple[Ratio, ...]:
            scope = self.scope(part, move.draws)
            return tuple(self._next_variable(scope, x, updates[x.symbol]) for x in self.coordinates)

        return [
            CellStep(*case, chance) for case in cases(filter(None, [drawn and drawn.where(*sure)]), landing)
        ]

    def _next_variable(self, scope: Scope, x: DiscreteCoordinate, update: sp.Expr) -> Ratio:
        value, fault = scope.value(update), f"{x.symbol} must stay {x.describe()}, but may leave that"
        if (spacing := self._spacings[x.symbol]) is None:
            assert isinstance(x, FiniteCoordinate)
            for n, known in enumerate(x.values):
                if value == scope.value(known):
                    return self.algebra.number(n)
            if (only := scope.only_value(value, update)) in x.values:
                return self.algebra.number(x.values.index(only))
            raise self._invalid(scope.cell, fault)
        for side, end in zip((1, -1), x.ends, strict=True):
            if end.is_finite:
                self._require(scope, (value - scope.value(end)) * self.algebra.number(side), fault)
        variable = (value - scope.value(spacing[0])) * scope.value(1 / spacing[1])
        if not self._is_whole(scope, variable):
            raise self._invalid(scope.cell, fault)
        return variable

    def _is_whole(self, scope: Scope, value: Ratio) -> bool:
        if linear := value.linear():
            return not scope.cell.fractional_part(linear)
        is_plain = (
            value.bottom.is_one() and all(c.q == 1 for c in value.top.coeffs()) and not is_inexact(value.top)
        )
        return is_plain or scope.only_value(value, "a next value").is_Integer

    def require_valid(self) -> None:
        """Raises InputError where the process is no kernel, and AnalysisError if that is not known."""

        def check(cell: Polyhedron) -> None:
            here, slack = self.scope(cell), self.algebra.number(self.tolerance)
            excess = sum((self._chance(here, move) for move in self.moves), self.algebra.number(-1))
            for room in (slack + excess, slack - excess):
                self._require(here, room, "the moves' probabilities do not add up to 1")

        _, gap = self.steps
        list(cases(self.orthants, check))
        if gap or len(self.form.phases) < math.prod(x.size for x in self.space.finite):
            raise AnalysisError(gap or "some phases have no moves")

    def values(self, function: sp.Expr) -> list[tuple[Polyhedron, Ratio]]:
        """Here and in ``changes``, each denominator is positive on its cell."""
        return list(
            cases(self.orthants, lambda cell: (s := self.scope(cell)).with_positive_bottom(s.value(function)))
        )

    def changes(self, functions: tuple[sp.Expr, ...], power: int = 1) -> list[tuple[Polyhedron, list[Ratio]]]:
        """For each function, the mean of a power of its change in one step."""

        def means(cell: Polyhedron) -> list[Ratio]:
            here, totals = self.scope(cell), [self.algebra.number(0)] * len(functions)
            for move in self.moves:
                if self._is_made(here, move):
                    chance = self._chance(here, move)
                    for parts in self._parts_of_means(here, move, functions, power):
                        totals = [total + chance * part for total, part in zip(totals, parts, strict=True)]
            return list(map(here.with_positive_bottom, totals))

        if (functions, power) not in self._changes:
            # Most splits are found with no function to evaluate, and so at less cost.
            start = [cell for cell, _ in self.changes(())] if functions else self.orthants
            self._changes[functions, power] = list(cases(start, means))
        return self._changes[functions, power]

    def _parts_of_means(
        self, here: Scope, move: Transition, functions: Sequence[sp.Expr], power: int
    ) -> Iterator[list[Ratio]]:
        """The means over events of the counts, on each of which the changes are polynomials in those."""
        pending, updates = [[_Values(int(draw.lower)) for draw in move.draws]], move.next_state(self.space)
        while pending:
            values = pending.pop()
            uppers = [self._upper(here, draw) for draw in move.draws]
            if not all(
                here.cell.holds((top[0] - x.least, *top[1:]))
                for top, x in zip(uppers, values, strict=True)
                if top
            ):
                continue
            if (cell := self._with_counts(here, move, values)) is None:
                continue
            now = list(map(here.value, functions))
            after = (self.scope(cell, move.draws) if move.draws else here).after(updates)
            try:
                changes = [
                    after.value(function) - value for function, value in zip(functions, now, strict=True)
                ]
            except CaseSplit as split:
                k = self._count_to_list(here.cell, split, values, uppers)
                parts = _Values(values[k].least, is_alone=True), _Values(values[k].least + 1)
                pending += ([*values[:k], part, *values[k + 1 :]] for part in parts)
            else:
                yield [self._mean(here, x * x if power == 2 else x, move.draws, values) for x in changes]

    def _count_to_list(
        self, cell: Polyhedron, split: CaseSplit, values: list[_Values], uppers: list[Linear | None]
    ) -> int:
        """The count whose least value to take apart, unless a split of the states may settle the question."""
        of_state, weights = split.linear[: self.size + 1], split.linear[self.size + 1 :]
        for side in (1, -1):
            extreme = list(of_state) + [0] * (self.size + 1 - len(of_state))
            for weight, x, upper in zip(weights, values, uppers, strict=False):
                if (end := (x.least,) if x.is_alone or side * weight >= 0 else upper) is None:
                    break
                extreme[: len(end)] = (a + weight * b for a, b in zip(extreme, end, strict=False))
            else:
                split.question(cell, extreme)
        varying = [
            k for k, (weight, x) in enumerate(zip(weights, values, strict=False)) if weight and not x.is_alone
        ]
        if not varying or values[varying[0]].least >= _MOST_LISTED:
            raise AnalysisError("too many values of a random count lie on each side of a condition")
        return varying[0]

    def _mean(self, here: Scope, value: Ratio, draws: Sequence[Count], values: Sequence[_Values]) -> Ratio:
        for k, (draw, (least, is_alone)) in enumerate(zip(draws, values, strict=True), self.size + 1):
            if value.bottom.degrees()[k] > 0:
                raise AnalysisError(f"a formula divides by {draw.symbol.name}")
            rest, order, bottom, value = value.top, 0, value.bottom, self.algebra.number(0)
            while not rest.is_zero():
                coefficient = rest.subs({k: 0})
                moment = here.value(_moment(draw, least, is_alone, order))
                value += Ratio.of(coefficient, bottom) * moment
                rest, order = (rest - coefficient) / self.algebra.ring.gen(k), order + 1
        return value


@remembered(1024)
def _moment(draw: Count, least: int, is_alone: bool, order: int) -> sp.Expr:
    if is_alone:
        return least**order * draw.mass(sp.Integer(least))
    return AtLeast(draw.symbol, (), draw, sp.Integer(least)).moment(order)


def _spacing(x: DiscreteCoordinate) -> tuple[sp.Expr, sp.Expr] | None:
    """The value at index 0 and the step, if the values are rational and evenly spaced."""
    if not isinstance(x, FiniteCoordinate):
        return sp.S.Zero, sp.S.One
    steps = {b - a for a, b in pairwise(x.values)} or {sp.S.One}
    return (x.values[0], steps.pop()) if len(steps) == 1 and all(v.is_Rational for v in x.values) else None


def _half_lines(x: DiscreteCoordinate) -> list[tuple[int | None, int | None]]:
    if isinstance(x, FiniteCoordinate):
        return [(0, len(x.values) - 1)]
    return [(0, None), (None, -1)] if x.lower is None and x.upper is None else [(x.lower, x.upper)]


@remembered(16)
def network_of(form: DiscreteForm) -> Network:
    return Network(form)
