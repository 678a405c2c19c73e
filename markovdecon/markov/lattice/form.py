"""A process with no real coordinate, as a table of its moves.

A move's jump is *fixed* if it is one number. Otherwise it depends on the level, or on random counts.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, lru_cache, partial
from typing import NamedTuple

import sympy as sp
from flint import arb
from sympy.core.relational import Relational

from markovdecon.errors import AnalysisError, InputError
from markovdecon.intervals.balls import ball_function, constant_ball, tight_ball
from markovdecon.intervals.precision import current_bits, working_precision
from markovdecon.intervals.ranges import Range, Ranges, between
from markovdecon.intervals.resolving import resolved
from markovdecon.markov.description.draws import NoMomentError, exact_mean
from markovdecon.markov.description.notation import Notation, PhasedNotation, WrittenState
from markovdecon.markov.description.process import Description, Transition
from markovdecon.markov.description.space import Phase, State
from markovdecon.markov.form import DescribedForm
from markovdecon.markov.jump_means import Case, majorant_after
from markovdecon.markov.lattice.outcomes import Listing, jumps_of, unlisted_mean
from markovdecon.markov.lattice.tabulating import tabulated
from markovdecon.markov.on_spans import exactly_at
from markovdecon.symbolic.cells import polynomial_roots
from markovdecon.symbolic.conditions import with_conditions
from markovdecon.symbolic.inexact import Inexact
from markovdecon.symbolic.unknowns import Unknown

# A state, as its phase and its level.
Point = tuple[Phase, int]
# From each phase: the probability of each (next phase, jump), as an expression in the level.
Rates = dict[Phase, dict[tuple[Phase, int], sp.Expr]]

_USUAL_VALUES = 256


class Row(NamedTuple):
    """The steps from a state to others, and a number above the probability of those that are not listed."""

    targets: dict[Point, arb]
    unlisted: arb


class LatticeForm(DescribedForm):
    """``fixed`` has the fixed jumps as they were described, and ``varying`` all the other moves."""

    def __init__(self, description: Description, notation: Notation) -> None:
        if isinstance(notation, PhasedNotation):
            notation = replace(notation, taken=description.parameters)
        super().__init__(description, notation)
        self.fixed: Rates = {phase: {} for phase in self.phases}
        self.varying: dict[Phase, list[Transition]] = {phase: [] for phase in self.phases}
        for move in (
            part for whole in description.substituted().moves for part in tabulated(whole, notation)
        ):
            if move.jump.is_Integer:
                table, step = self.fixed[move.phase], (move.next_phase, int(move.jump))
                table[step] = table.get(step, 0) + move.probability
            elif move.probability != 0:
                self.varying[move.phase].append(move)
        self.moving: Rates = {
            phase: {step: rate for step, rate in table.items() if step != (phase, 0) and rate != 0}
            for phase, table in self.fixed.items()
        }
        self.formulas = [rate for table in self.fixed.values() for rate in table.values()]
        self.formulas += [x for moves in self.varying.values() for move in moves for x in move.formulas]
        self.is_exact = not any(formula.has(Inexact) for formula in self.formulas)
        self.has_unknowns = any(formula.has(Unknown) for formula in self.formulas)
        self._fixed_rows: dict[tuple[Point, int], dict[Point, arb]] = {}
        self._in_phase: dict[tuple[sp.Expr, Phase], sp.Expr] = {}
        if not (self.parameters or self.has_unknowns):
            with working_precision(128):
                for level in self.critical_levels():
                    self.check_level(level)

    @property
    def all_levels(self) -> Range:
        lower, upper = self.levels.lower, self.levels.upper
        return between(-math.inf if lower is None else lower, math.inf if upper is None else upper)

    @cached_property
    def has_bounded_jumps(self) -> bool:
        """Whether all jumps are fixed."""
        return not any(self.varying.values())

    @cached_property
    def stride(self) -> int:
        longest = max((abs(jump) for table in self.fixed.values() for _, jump in table), default=0)
        return longest if self.has_bounded_jumps else max(longest, 2)

    @cached_property
    def reach(self) -> int:  # type: ignore[override]
        self._require_fixed_jumps()
        return self.stride

    @property
    def rates(self) -> Rates:
        """The moves that go somewhere else, for a chain that has only fixed jumps."""
        self._require_fixed_jumps()
        return self.moving

    def _require_fixed_jumps(self) -> None:
        if not self.has_bounded_jumps:
            raise AnalysisError("this method needs a bound on the jumps")

    def written(self, point: Point) -> WrittenState:
        phase, level = point
        return self.notation.written_state(State(phase, (), level))

    def idling(self, phase: Phase) -> sp.Expr:
        """The probability that no move but a fixed stay is made."""
        varying = (move.probability for move in self.varying[phase])
        return 1 - sp.Add(*self.moving[phase].values(), *varying)

    def whole_rates(self) -> Rates:
        """The rates, with staying put wherever its formula is not 0."""
        self._require_fixed_jumps()
        return {phase: self.fixed_steps(phase) for phase in self.phases}

    def fixed_steps(self, phase: Phase) -> dict[tuple[Phase, int], sp.Expr]:
        """The fixed jumps from one phase, with staying put wherever its formula is not 0."""
        stay = self.idling(phase)
        return self.moving[phase] | ({(phase, 0): stay} if stay != 0 else {})

    def fixed_change(self, function: sp.Expr, phase: Phase) -> sp.Expr:
        """The share of the fixed jumps in ΔV, as an expression in the level."""
        now = self.in_phase(function, phase)
        return sp.Add(
            *(
                rate * (self.in_phase(function, after).subs(self.level, self.level + jump) - now)
                for (after, jump), rate in self.moving[phase].items()
            )
        )

    def change(self, function: sp.Expr, phase: Phase) -> sp.Expr:
        """ΔV in one phase, as an expression in the level. It has a Sum where no closed form is known."""
        shares = (
            move.probability * (self._mean_after(move, function) - self.in_phase(function, phase))
            for move in self.varying[phase]
        )
        return sp.Add(self.fixed_change(function, phase), *shares)

    def _mean_after(self, move: Transition, function: sp.Expr) -> sp.Expr:
        landed = self.on_levels(function, move.next_phase).subs(self.level, self.level + move.jump)
        with suppress(NoMomentError):
            return exact_mean(landed, move.draws)
        for draw in move.draws:
            value = sp.Dummy("k", integer=True, nonnegative=draw.lower >= 0 or None)
            landed = sp.Sum(
                landed.subs(draw.symbol, value) * draw.mass(value), (value, draw.lower, draw.upper)
            )
        return landed

    def in_phase(self, function: sp.Expr, phase: Phase) -> sp.Expr:
        if (function, phase) not in self._in_phase:
            self._in_phase[function, phase] = self.space.in_phase(function, phase)
        return self._in_phase[function, phase]

    def on_levels(self, function: sp.Expr, phase: Phase) -> sp.Expr:
        """A function in one phase, without the cases that lie beyond the levels."""
        return resolved(self.in_phase(function, phase), {self.level: self.all_levels}, Ranges())

    def value_at(self, function: sp.Expr, point: Point) -> arb:
        """A ball around a function's value at a state."""
        phase, level = point
        formula = self.in_phase(function, phase)
        ball = ball_function(formula, (self.level,))((arb(level),))
        if ball.is_finite() and ball.rel_accuracy_bits() > 60:
            return ball
        number = exactly_at(formula, self.level, level)
        return ball if number is None else constant_ball(number)

    def probability_at(self, formula: sp.Expr, point: Point) -> arb:
        """A ball that is positive or exactly 0. What rounded inputs left just below 0 is 0."""
        ball = tight_ball(formula, self.level, point[1])
        if ball < 0:
            self.check_level(point[1])
        return arb(0) if ball < 0 else ball

    def fixed_row(self, point: Point) -> dict[Point, arb]:
        """The possible fixed jumps from a state to others, at the working precision."""
        key, (phase, level) = (point, current_bits()), point
        if key not in self._fixed_rows:
            self.require_numbers()
            balls = {
                (after, level + jump): self.probability_at(rate, point)
                for (after, jump), rate in self.moving[phase].items()
            }
            row = {to: ball for to, ball in balls.items() if not ball.is_zero()}
            if sum(row.values()) > 1 or any(to not in self.levels for _, to in row):
                self.check_level(level)
            self._fixed_rows[key] = {to: ball for to, ball in row.items() if to[1] in self.levels}
        return self._fixed_rows[key]

    def possible_moves(self, point: Point) -> Iterator[tuple[arb, Transition]]:
        """The varying moves that can be made from a state, with their probabilities."""
        for move in self.varying[point[0]]:
            if not (chance := self.probability_at(move.probability, point)).is_zero():
                yield chance, move

    def _jumps(self, move: Transition, point: Point, most: int) -> Listing:
        listing, level = jumps_of(move, self.level, point[1], most), point[1]
        for jump in (min(listing.masses), max(listing.masses)) if listing.masses else ():
            if level + jump not in self.levels:
                raise InputError(
                    f"at state {self.written(point)}, the jump {move.jump} can be {jump:+}, which leaves the "
                    f"states ({self.levels.describe(self.level)})"
                )
        return listing

    def _landings(self, point: Point, most: int) -> Row:
        """As ``listed_row``, with varying jumps of 0 as well."""
        targets, unlisted = defaultdict(arb, self.fixed_row(point)), arb(0)
        for chance, move in self.possible_moves(point):
            listing = self._jumps(move, point, most)
            unlisted += chance * listing.unlisted()
            for jump, mass in listing.masses.items():
                targets[move.next_phase, point[1] + jump] += chance * mass
        return Row(dict(targets), unlisted.upper())

    def listed_row(self, point: Point, most: int = _USUAL_VALUES) -> Row:
        """The steps to other states, as far as the first ``most`` values of each random count give them."""
        if not self.varying[point[0]]:
            return Row(self.fixed_row(point), arb(0))
        row = self._landings(point, most)
        row.targets.pop(point, None)
        return row

    def unlisted_mean(self, function: sp.Expr, point: Point, most: int = _USUAL_VALUES) -> arb:
        """A number above the mean of |function| over the steps that ``listed_row`` leaves out."""
        total = arb(0)
        for chance, move in self.possible_moves(point):
            total += chance * unlisted_mean(
                move, partial(_bound_after, self, function, move), self.level, point[1], most
            )
        return total.upper() if total.is_finite() else arb.pos_inf()

    def row(self, point: Point) -> dict[Point, arb]:
        """All the possible steps from a state to others."""
        targets, unlisted = self.listed_row(point)
        if not unlisted.is_zero():
            raise AnalysisError(f"the steps from {self.written(point)} are too many to list")
        return targets

    def whole_row(self, point: Point) -> dict[Point, arb]:
        """Possible steps, staying put included. Where jumps are random, only the likelier ones are there."""
        phase, level = point
        targets, unlisted = self._landings(point, _USUAL_VALUES + 2 * min(abs(level), 10_000))
        stay = 1 - sum(self.fixed_row(point).values(), arb(0)) - sum(p for p, _ in self.possible_moves(point))
        if stay.rel_accuracy_bits() < current_bits() - 64 and not stay.is_zero():
            stay = tight_ball(self.idling(phase), self.level, level)
        if stay > 0:
            targets[point] = targets.get(point, 0) + stay
        if unlisted.is_zero():
            return targets
        widened = ((to, ball.union(ball + unlisted)) for to, ball in targets.items())
        return {to: ball for to, ball in widened if ball > 0}

    def switches(self, *others: sp.Expr) -> list[int]:
        """The levels next to which a polynomial condition changes, in the moves or in other formulas."""
        formulas = (with_conditions(formula, self.level) for formula in (*self.formulas, *others))
        relations = {node for formula in formulas for node in formula.atoms(Relational)}
        roots = (root for node in relations for root in polynomial_roots(node, self.level) or [])
        return sorted({int(sp.floor(root)) for root in roots if not root.has(Unknown)})

    def critical_levels(self) -> list[int]:
        """Levels near 0, near the ends, near every switch of a condition, and ever further out."""
        centres = {0, self.levels.lower or 0, self.levels.upper or 0, *self.switches()}
        near = {centre + offset for centre in centres for offset in range(-self.stride - 2, self.stride + 3)}
        far = {side * 3**k for side in (-1, 1) for k in (2, 3, 4, 6, 9, 13, 20, 40)}
        return sorted((level for level in near | far if level in self.levels), key=abs)

    def check_level(self, level: int) -> None:
        """Refuse the chain if it is seen not to be a Markov kernel on this level."""
        for phase in self.phases:
            # What cannot be evaluated here is left to the proof for all levels.
            with suppress(AnalysisError):
                self._check_state((phase, level))

    def _check_state(self, point: Point) -> None:
        (phase, level), total, place = point, arb(0), f"at state {self.written(point)}"
        tolerance = self.description.tolerance
        fixed = [(f"{jump:+}", level + jump, rate) for (_, jump), rate in self.fixed[phase].items()]
        for name, landing, formula in fixed + [(m.jump, level, m.probability) for m in self.varying[phase]]:
            ball, leaves = ball_function(formula, (self.level,))((arb(level),)), landing not in self.levels
            if not ball.is_finite() or (leaves and not ball.is_zero()):
                ball = tight_ball(formula, self.level, level)
            if leaves and abs(ball) > tolerance:
                raise InputError(
                    f"{place}, jump {name} leaves the states ({self.levels.describe(self.level)}): "
                    "make its probability 0 there with Piecewise"
                )
            if ball < -tolerance:
                raise InputError(f"{place}, jump {name} has the negative probability {float(ball):.6g}")
            total += ball
        if total - 1 > tolerance:
            amount = f"{float(total):.6g}" if total > 1.0001 else f"1 + {(total - 1).str(2, radius=False)}"
            raise InputError(f"{place}, the jumps' probabilities add up to {amount}, more than 1")
        for move in self.varying[phase]:
            if tight_ball(move.probability, self.level, level) > 0:
                self._jumps(move, point, 8)


@lru_cache(maxsize=64)
def _bound_after(chain: LatticeForm, function: sp.Expr, move: Transition) -> sp.Expr:
    case = Case(move.probability, chain.level + move.jump, move.draws)
    return majorant_after(chain.in_phase(function, move.next_phase), chain.level, chain.all_levels, case)
