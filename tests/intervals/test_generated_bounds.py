"""Each interval arithmetic, against true values at points of its boxes."""

import math
from functools import partial

import numpy as np
import pytest
import sympy as sp
from expressions import SECONDS, D, Hunt, X, cases, ends, has_value, is_near, may_lie_between
from flint import acb, arb, fmpq
from true_values import real, true_value

from markovdecon.errors import InputError
from markovdecon.intervals.arrays import Bounds, OnBoxes, distributed
from markovdecon.intervals.asymptotics import expanded_range
from markovdecon.intervals.balls import ComplexBalls, ball_function, evaluator, tight_ball
from markovdecon.intervals.discs import Discs, on_discs
from markovdecon.intervals.inequalities import is_never_negative
from markovdecon.intervals.precision import working_precision
from markovdecon.intervals.ranges import Ranges, between
from markovdecon.intervals.resolving import resolved
from markovdecon.intervals.signs import is_positive
from markovdecon.markov.on_spans import exactly_at, is_defined, ranges_on
from markovdecon.markov.spans import Tail
from markovdecon.symbolic import functions
from markovdecon.symbolic.time_limits import within


@pytest.fixture
def hunt():
    with working_precision(128):
        yield Hunt()


def formulas(seed, only=None):
    chosen = (case for case in cases(seed) if not case.is_condition)
    return [case for case in chosen if only is None or case.formula.free_symbols == {only}]


def may_hold(low, value, high):
    """Whether a true value is not surely outside two balls."""
    with working_precision(400):
        least, most = (arb(fmpq(end.numerator, end.denominator)) for end in ends(value))
        return not (low > most or high < least)


def check_truth(hunt, found, point, value):
    hunt.check(found is None or found is value, point, found, value, is_informative=found is not None)


def check_ball(hunt, ball, point, value):
    is_right = not ball.is_finite() or (has_value(value) and may_hold(ball, value, ball))
    hunt.check(is_right, point, ball, value, is_informative=ball.is_finite())


def check_range(hunt, found, point, value, n=1):
    if has_value(value):
        with working_precision(400):
            low, high = (c * arb(n) ** arb(k) if c.is_finite() else c for c, k in found)
        is_right = may_hold(low, value, high) and not (low.is_nan() or high.is_nan())
        hunt.check(is_right, point, found, value, is_informative=low.is_finite() or high.is_finite())


def check_equal(hunt, other, point, value):
    """Another formula has the same value, or none."""
    if (found := true_value(other, point)) is not None:
        are_numbers = has_value(value) and has_value(found) and not isinstance(value, bool)
        is_same = found == value or not (has_value(value) or has_value(found))
        hunt.check(is_near(real(found), value, 1e-60) if are_numbers else is_same, point, other, found, value)


def as_ranges(case):
    return {symbol: between(*limits) for symbol, limits in case.box.items()}


def test_balls_hold_the_value_and_are_finite_only_where_there_is_one(hunt, hunt_seed):
    for case in cases(hunt_seed):
        with hunt.trying(case):
            evaluate = ball_function(case.formula, (D, X))
            whole = evaluate(tuple(arb(low).union(high) for low, high in case.box.values()))
            for point, value in case.values:
                for found in (evaluate(tuple(map(arb, point.values()))), whole):
                    (check_truth if case.is_condition else check_ball)(hunt, found, point, value)
    hunt.finish(2)


def test_complex_balls_hold_the_real_value(hunt, hunt_seed):
    for case in formulas(hunt_seed):
        with hunt.trying(case):
            evaluate = evaluator(case.formula, (D, X), ComplexBalls())
            for point, value in (pair for pair in case.values if has_value(pair[1])):
                check_ball(hunt, evaluate(tuple(map(acb, point.values()))).real, point, value)
    hunt.finish(0.2)


def test_a_value_on_one_level_is_tight_and_exact(hunt, hunt_seed):
    for case in formulas(hunt_seed, only=D):
        for point, value in case.values:
            with hunt.trying(case):
                if (number := exactly_at(case.formula, D, point[D])) is not None:
                    check_equal(hunt, number, point, value)
                try:
                    ball = tight_ball(case.formula, D, point[D])
                except InputError:
                    hunt.check(not has_value(value), point, "called undefined", value)
                else:
                    check_ball(hunt, ball, point, value)
                    hunt.check(ball.is_zero() == (value == 0), point, ball, value)
    hunt.finish(1)


def test_ranges_hold_the_value(hunt, hunt_seed):
    for case in cases(hunt_seed):
        with hunt.trying(case):
            evaluate = Ranges().function(case.formula, (D, X))
            wholes = [
                evaluate(tuple(as_ranges(case).values())),
                evaluate((between(-math.inf, math.inf),) * 2),
            ]
            for point, value in case.values:
                for found in (evaluate(tuple(between(x, x) for x in point.values())), *wholes):
                    (check_truth if case.is_condition else check_range)(hunt, found, point, value)
    hunt.finish(2)


def test_ranges_and_expansions_hold_the_value_all_along_a_tail(hunt, hunt_seed):
    for symbol in (D, X):
        for case in formulas(hunt_seed, only=symbol):
            start, side = case.far
            tail, steps = Tail(side, start), (start, start + 1, 3 * start + 2, 49 * start, 10**6 + 1, 2**70)
            with hunt.trying(case):
                found = ranges_on(case.formula, symbol, tail)
                found.append(expanded_range(case.formula, symbol, side, tail.arithmetic()))
                is_total = is_defined(case.formula, symbol, tail.range(), tail.arithmetic())
                for point, value in case.values_at({symbol: side * n} for n in steps):
                    hunt.check(
                        has_value(value) or not is_total, point, "called defined", is_informative=False
                    )
                    for bounds in found:
                        check_range(hunt, bounds, point, value, abs(point[symbol]))
    hunt.finish(2)


def test_resolving_changes_no_value_and_defines_nothing(hunt, hunt_seed):
    for case in cases(hunt_seed):
        with hunt.trying(case):
            if (plain := resolved(case.formula, as_ranges(case), Ranges())) != case.formula:
                for point, value in case.values:
                    # sympy cancels what is undefined, as in x/x, so only conditions must stay so.
                    if has_value(value) or case.is_condition:
                        check_equal(hunt, plain, point, value)
    hunt.finish(0.2)


def test_proved_signs_are_right(hunt, hunt_seed):
    for case in formulas(hunt_seed):
        with hunt.trying(case):
            known, closed = as_ranges(case), ((X, *map(sp.Rational, case.box[X])),)
            for side in (1, -1):
                above = within(SECONDS, partial(is_positive, side * case.formula, known, Ranges()))
                at_least = within(
                    SECONDS, partial(is_never_negative, side * case.formula, closed, known, Ranges())
                )
                for point, value in (pair for pair in case.values if has_value(pair[1])):
                    hunt.check(side * value > 0 or not above, point, side, value, is_informative=above)
                    hunt.check(side * value >= 0 or not at_least, point, side, value, is_informative=at_least)
    hunt.finish(1)


def test_boxes_of_floats_hold_the_value(hunt, hunt_seed):
    for case in cases(hunt_seed):
        count = len(case.values)
        # The boxes: each point, then the whole box, and then everything.
        known = {}
        for symbol, (low, high) in case.box.items():
            places = [point[symbol] for point, _ in case.values]
            known[symbol] = Bounds.of([*places, low, -np.inf], [*places, high, np.inf])
        for rewrite in (lambda x: x, distributed):
            with hunt.trying(case):
                formula, boxes = rewrite(case.formula), OnBoxes(known)
                pair = (boxes.truths if case.is_condition else boxes.bounds)(formula)
                first, second = (np.broadcast_to(x, count + 2).tolist() for x in pair)
                is_total = functions.is_defined(formula, boxes.holds)
                for k, (point, value) in enumerate(case.values):
                    if formula != case.formula and not has_value(value):
                        continue
                    hunt.check(
                        has_value(value) or not is_total, point, "called defined", is_informative=False
                    )
                    for a, b in ((first[j], second[j]) for j in (k, -2, -1)):
                        if case.is_condition:
                            check_truth(hunt, "both" if a > b else a if a == b else None, point, value)
                        elif has_value(value):
                            is_right = may_lie_between(a, value, b)
                            hunt.check(is_right, point, a, b, value, is_informative=math.isfinite(b - a))
    hunt.finish(3)


def test_discs_hold_the_value_and_are_finite_only_where_there_is_one(hunt, hunt_seed):
    for case in (case for case in formulas(hunt_seed) if not case.formula.has(functions.Peak)):
        with hunt.trying(case), np.errstate(all="ignore"):
            for point, value in case.values:
                for share in (0, 1e-9, 0.3):
                    # The point lies near the edge of its disc.
                    discs = {
                        s: Discs([x + share * (abs(x) + 1)], 1.001 * share * (abs(x) + 1))
                        for s, x in point.items()
                    }
                    found = on_discs(case.formula, discs)
                    low, high = float(found.lower()[0]), float(found.upper()[0])
                    is_finite = math.isfinite(high)
                    is_right = may_lie_between(low, value, high) if has_value(value) else not is_finite
                    hunt.check(is_right, point, share, low, high, value, is_informative=is_finite)
    hunt.finish(0.5)
