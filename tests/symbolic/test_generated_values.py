"""Each evaluator of single values, and what the table claims of formulas, against true values."""

import math
from fractions import Fraction
from functools import partial

import numpy as np
import pytest
import sympy as sp
from expressions import COUNT, KINDS, SECONDS, D, Hunt, X, cases, has_value, is_near
from true_values import POLE, real, suits_floats, true_value

from markovdecon.compiled.jitting import compiled
from markovdecon.compiled.scalar_code import ScalarCode, constant_values
from markovdecon.intervals.precise import precise_function, precise_values
from markovdecon.symbolic import functions
from markovdecon.symbolic.arrays import array_function
from markovdecon.symbolic.charts import COORDINATE, Chart
from markovdecon.symbolic.conditions import known_sign, with_conditions
from markovdecon.symbolic.direct import Point
from markovdecon.symbolic.exact import indicator
from markovdecon.symbolic.identities import is_zero
from markovdecon.symbolic.regions import partition
from markovdecon.symbolic.time_limits import sympy_may_fail, within

# Formulas in one piece of machine code. Compiling takes about 40 ms for each.
BATCH = 50


@pytest.fixture
def hunt():
    return Hunt()


def numbers(case):
    """The formula and its values, with 1 and 0 for a condition's."""
    values = [(point, Fraction(x) if isinstance(x, bool) else x) for point, x in case.values]
    formula = indicator(case.formula)
    if case.is_condition and formula.args[:1] != ((1, case.formula),):
        return formula, [(point, x) for point, _ in values if (x := true_value(formula, point)) is not None]
    return formula, values


def check_float(hunt, formula, found, point, value):
    is_suited, may_refuse = suits_floats(formula, tuple(point.items()), value)
    # Machine code has no binomial coefficient of a negative whole number.
    may_refuse = may_refuse or formula.has(sp.binomial, sp.beta)
    # These two are ours, and never stand without another use of their arguments.
    if (
        is_suited
        and value != POLE
        and (has_value(value) or not formula.has(functions.Peak, functions.IsNegative))
    ):
        is_right = is_near(found, value, 1e-8) if has_value(value) else not math.isfinite(found)
        hunt.check(is_right or (may_refuse and math.isnan(found)), point, found, value)


def test_every_function_of_the_table_is_generated_and_gets_a_value(hunt_seed):
    valued = [case.formula for case in cases(hunt_seed) if case.values]
    assert [kind for kind in KINDS if not any(formula.has(kind) for formula in valued)] == []


def test_what_is_called_defined_or_whole_is_so(hunt, hunt_seed):
    for case in cases(hunt_seed):
        with hunt.trying(case):
            is_total = functions.is_defined(case.formula)
            scale = not case.is_condition and (
                functions.is_whole(case.formula) or functions.denominator(case.formula)
            )
            for point, value in case.values:
                hunt.check(has_value(value) or not is_total, point, value, is_informative=is_total)
                if scale and has_value(value):
                    whole = scale * value
                    hunt.check(abs(whole - round(whole)) < 1e-60 or abs(whole) > 1e15, point, scale, value)
    hunt.finish(0.7)


def test_signs_and_identities_that_sympy_vouches_for_are_right(hunt, hunt_seed):
    for case in (case for case in cases(hunt_seed)[: COUNT // 2] if not case.is_condition):
        with hunt.trying(case):
            low, high = map(sp.Rational, case.box[X])
            sign = within(SECONDS, partial(known_sign, case.formula, ((X, low - 1, high + 1),)))
            sign = 0 if within(SECONDS, partial(is_zero, case.formula)) else sign
            spelled = with_conditions(case.formula)
            for point, value in (pair for pair in case.values if has_value(pair[1])):
                is_right = sign is None or sign == (value > 0) - (value < 0)
                hunt.check(is_right, point, sign, value, is_informative=sign is not None)
                if spelled != case.formula and (other := true_value(spelled, point)) is not None:
                    hunt.check(has_value(other) and is_near(real(other), value, 1e-60), point, spelled, value)
    hunt.finish(0.15)


def test_charts_change_no_value(hunt, hunt_seed):
    chart, expit = Chart(X, sp.S.Zero, sp.S.One, log_odds=True), 1 / (1 + sp.exp(-COORDINATE))
    for case in (case for case in cases(hunt_seed)[: COUNT // 2] if case.formula.has(X)):
        with hunt.trying(case), sympy_may_fail():
            if (charted := within(SECONDS, partial(chart.function, case.formula))) is None:
                continue
            plain = case.formula.xreplace({X: expit})
            for point in ({D: case.box[D][0], COORDINATE: t} for t in (-30, -1, 0.3, 2)):
                value, found = true_value(plain, point), true_value(charted, point)
                if value is not None and found is not None and has_value(value):
                    is_same = found == value or (has_value(found) and is_near(real(found), value, 1e-60))
                    hunt.check(is_same, point, charted, found, value)
    hunt.finish(0.15)


def test_each_point_of_the_axis_has_its_value_in_just_one_region(hunt, hunt_seed):
    for case in cases(hunt_seed):
        if case.formula.free_symbols != {X} or not case.formula.has(*functions.SWITCHED):
            continue
        with hunt.trying(case), sympy_may_fail():
            regions = within(SECONDS, partial(partition, (case.formula,), X))
            if not (regions and all(region.is_exact for region in regions)):
                continue
            # Regions leave out single points, so these are where nothing ties.
            for point, value in case.values_at({X: x} for x in (-31.7, -2.3, -0.61, 0.013, 0.71, 1.13, 4.9)):
                holders = [r for r in regions if all(r.guards) and r.lower < point[X] < r.upper]
                found = [true_value(region.values[0], point) for region in holders]
                if has_value(value) and None not in found:
                    is_same = found == [value] or (
                        len(found) == 1 and has_value(found[0]) and is_near(real(found[0]), value, 1e-60)
                    )
                    hunt.check(is_same, point, holders, value)
    hunt.finish(0.1)


def test_direct_values_are_right(hunt, hunt_seed):
    for case in cases(hunt_seed):
        with hunt.trying(case):
            formula, values = numbers(case)
            for point, value in values:
                found = Point(point).value(formula)
                # A sum that cancels has its error in absolute terms.
                is_right = found is None or (
                    has_value(value) and (is_near(found, value, 1e-15) or abs(found - real(value)) < 1e-60)
                )
                hunt.check(is_right, point, found, value, is_informative=found is not None)
    hunt.finish(1.5)


def test_values_in_numpy_are_right(hunt, hunt_seed):
    for case in cases(hunt_seed):
        with hunt.trying(case):
            formula, values = numbers(case)
            columns = [np.array([point[x] for point, _ in values], dtype=float) for x in (D, X)]
            plain, mended = array_function(formula, (D, X)), precise_function(formula, (D, X), {})
            for row in (plain(*columns), mended(*columns)):
                for found, (point, value) in zip(row.tolist(), values, strict=True):
                    check_float(hunt, formula, found, point, value)
    hunt.finish(2.5)


def test_precise_values_are_right_to_the_last_digit(hunt, hunt_seed):
    for case in cases(hunt_seed):
        with hunt.trying(case):
            formula, values = numbers(case)
            for point, value in values:
                (found,) = precise_values(formula, (D, X), {}, [np.array([float(x)]) for x in point.values()])
                if not has_value(value) or 1e-300 < abs(value) < 1e300 or value == 0:
                    is_right = math.isnan(found) or (has_value(value) and is_near(found, value, 1e-15))
                    hunt.check(is_right, point, found, value, is_informative=not math.isnan(found))
    hunt.finish(1.5)


@pytest.mark.parametrize("eager", [False, True])
def test_machine_code_and_its_interpreted_twin_are_right_and_alike(hunt, hunt_seed, eager):
    chosen = cases(hunt_seed)[eager::2]
    for first in range(0, len(chosen), BATCH):
        code, lines, batch = ScalarCode([D, X]), ["def run(case, d, x, constants):"], []
        for case in chosen[first : first + BATCH]:
            with hunt.trying(case):
                assigned = code.assign({"result": numbers(case)[0]}, 8, eager)
                lines.append(
                    f"    if case == {len(batch)}:\n        {assigned}\n        return float(result)"
                )
                batch.append(case)
        routine, constants = (
            compiled("\n".join([*lines, "    return 0.0"])),
            constant_values(code.constants, {}),
        )
        for k, case in enumerate(batch):
            with hunt.trying(case):
                formula, values = numbers(case)
                for point, value in values:
                    arguments = k, np.float64(point[D]), np.float64(point[X]), constants
                    found, twin = routine.run_machine_code(*arguments), routine.interpret(*arguments)
                    # Python has a Γ of its own, which does not round as the C library's does.
                    if not formula.has(sp.gamma, sp.loggamma, sp.factorial, sp.beta, sp.binomial):
                        is_alike = np.array_equal(found, twin, equal_nan=True)
                        hunt.check(is_alike, point, found, twin, is_informative=False)
                    check_float(hunt, formula, twin, point, value)
                    check_float(hunt, formula, found, point, value)
    hunt.finish(0.5)
