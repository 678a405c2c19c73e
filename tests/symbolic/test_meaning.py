"""Formulas on which floats, or sympy's judgement of numbers, would go wrong."""

import math

import numpy as np
import pytest
import sympy as sp

from markovdecon.compiled.jitting import compiled
from markovdecon.compiled.scalar_code import ScalarCode, constant_values
from markovdecon.errors import AnalysisError
from markovdecon.intervals.ranges import Ranges, between
from markovdecon.intervals.resolving import resolved
from markovdecon.symbolic.arrays import array_function
from markovdecon.symbolic.cells import Cell
from markovdecon.symbolic.conditions import known_sign
from markovdecon.symbolic.direct import MP, Point
from markovdecon.symbolic.functions import Shape, is_continuous, is_defined, is_smooth, shape_in
from markovdecon.symbolic.identities import is_zero

d, x = sp.Symbol("d", integer=True), sp.Symbol("x", real=True)
DISGUISED_ZERO = sp.log(6) - sp.log(2) - sp.log(3)


def either(condition):
    return sp.Piecewise((1, condition), (0, True))


def in_numpy(formula, level, real):
    return float(array_function(formula, (d, x))(level, real))


def in_generated_code(formula, level, real):
    code = ScalarCode([d, x])
    routine = compiled(f"def run(d, x, constants):\n    {code.assign({'y': formula}, 4)}\n    return y")
    return routine.interpret(float(level), float(real), constant_values(code.constants, {}))


def directly(formula, level, real):
    return math.nan if (found := Point({d: level, x: real}).value(formula)) is None else float(found)


@pytest.mark.parametrize("evaluate", [in_numpy, in_generated_code, directly])
@pytest.mark.parametrize(
    ("formula", "level", "real", "value"),
    [
        (sp.floor(d / 49), 49, 0, 1),
        (sp.ceiling(7 * d / 100), 100, 0, 7),
        (sp.Mod(d / 49, 1), 98, 0, 0),
        (either(sp.Eq(d / 10, sp.Rational(3, 10))), 3, 0, 1),
        (sp.sign(sp.Abs(d) / 10 - sp.Rational(3, 10)), -3, 0, 0),
        ((-1) ** ((d**3 - d) / 6), 7, 0, 1),
        (sp.Mod(sp.binomial(d, 3), 2), 1003, 0, 1),
        (sp.Mod(d, -3), 7, 0, -2),
        (sp.Mod(8121 * d + 28411, 134456), 100, 0, 33775),
        (sp.floor(x - sp.erfc(1)), 0, 2, 1),
        (x**d, 0, 0, 1),
        (sp.Heaviside(x), 0, 0, 0.5),
        (either((x > 0) & (sp.log(x) < 1)), 0, -1, 0),
        (either(sp.log(x) < 1), 0, -1, math.nan),
        (either(sp.Ne(sp.sqrt(x), 1)), 0, -1, math.nan),
        (sp.Max(0, sp.sqrt(x)), 0, -1, math.nan),
        (sp.sign(sp.log(x)), 0, -1, math.nan),
        (sp.log(x) ** d, 0, -1, math.nan),
        (sp.Piecewise((1, x > 0)), 0, -1, math.nan),
    ],
)
def test_values_at_edges(evaluate, formula, level, real, value):
    np.testing.assert_equal(evaluate(formula, level, real) + 0.0, value)


@pytest.mark.parametrize("evaluate", [in_numpy, in_generated_code])
def test_floats_give_no_remainder_of_a_number_whose_digits_they_lack(evaluate):
    assert evaluate(sp.Mod(3**d, 7), 33, 0) == pow(3, 33, 7)
    assert math.isnan(evaluate(either(sp.Eq(sp.Mod(3**d, 7), 1)), 36, 0))


def test_a_call_that_is_printed_as_a_formula_keeps_its_brackets():
    assert in_numpy(x * sp.harmonic(sp.Piecewise((d, x > 0), (1, True))), 2, 10) == pytest.approx(15)
    for evaluate in (in_numpy, in_generated_code):
        assert evaluate(sp.sech(1 / x) ** 2, 0, 0.5) == pytest.approx(math.cosh(2) ** -2)
        assert evaluate(3 / sp.acot(1 / x), 0, 0.5) == pytest.approx(3 / math.atan(0.5))


def test_direct_evaluation_settles_a_case_exactly_or_not_at_all():
    assert directly(sp.Mod(3**d, 7), 2101, 0) == pow(3, 2101, 7)
    assert directly(either(1 - 2**-d < 1), 1000, 0) == 1
    assert directly(either(sp.sin(sp.pi * d / 2) > 0), 2, 0) == 0
    assert math.isnan(directly(either(sp.tanh(d) < 1), 1000, 0))
    assert Point({x: MP.one / 3}).value(either(3 * x - 1 >= 0) * either(3 * x <= 1)) == 1


def test_parameters_choose_their_cases_before_they_are_rounded():
    p = sp.Symbol("p")
    np.testing.assert_equal(
        constant_values([sp.frac(49 * p), sp.sqrt(-p)], {p: sp.Rational(1, 49)}), [0, np.nan]
    )


def test_remainders_and_extremes_of_parameters_are_constants_of_the_code():
    p, code = sp.Symbol("p"), ScalarCode([x])
    line = code.assign({"y": x + sp.Mod(p, 3) + sp.Max(1, sp.sqrt(p))}, 4)
    routine = compiled(f"def run(x, constants):\n    {line}\n    return y")
    assert routine.interpret(0.5, constant_values(code.constants, {p: sp.Integer(4)})) == 3.5


def test_the_sign_of_rounding_is_no_proof():
    assert known_sign(sp.tanh(DISGUISED_ZERO)) in (0, None)
    assert known_sign(x - 5, ((x, 0, sp.oo),)) is None
    assert known_sign(sp.atan(d) ** 2) is None and not is_defined(1 / sp.atan(d))
    assert not is_zero(sp.log(sp.erf(30)))


@pytest.mark.parametrize(
    ("formula", "defined", "continuous", "smooth"),
    [
        (sp.tanh(x) / (1 + x**2) + sp.floor(d), True, True, True),
        (sp.sqrt(sp.Abs(x)), True, True, False),
        (sp.Piecewise((1 / x, x >= 1), (0, True)), True, False, False),
        (sp.Piecewise((sp.log(x), x >= 0), (0, True)), False, False, False),
        (sp.frac(x), True, False, False),
        (sp.atan(sp.tan(x)), False, False, False),
        (sp.atan(1 / x), False, False, False),
        ((-1) ** x, False, False, False),
        (sp.Piecewise((1, x > 0), (0, x < 0)), False, False, False),
        (sp.LambertW(x**2), False, False, False),
    ],
)
def test_what_the_table_shows_on_the_whole_line(formula, defined, continuous, smooth):
    assert (is_defined(formula), is_continuous(formula, [x]), is_smooth(formula, [x])) == (
        defined,
        continuous,
        smooth,
    )


def test_a_function_outside_the_table_is_unknown_and_is_refused_by_name():
    assert shape_in(sp.fibonacci(d), [d]) == Shape.UNKNOWN
    for evaluate in (in_numpy, in_generated_code):
        with pytest.raises(AnalysisError, match="mystery"):
            evaluate(sp.Function("mystery")(x), 0, 0)


def test_a_constant_that_is_not_real_is_undefined_in_numpy():
    x = sp.Symbol("x", real=True)
    root = sp.Mod(sp.S(-1) ** sp.Rational(1, 49), sp.Rational(1, 3), evaluate=False)
    assert math.isnan(array_function(x + root, (x,))(1.0))


def test_a_huge_index_is_not_taken_to_be_whole():
    with pytest.raises(AnalysisError, match="whole"):
        Point({d: 20, x: -1}).value(sp.binomial(x, sp.cosh(d**2)))


def test_a_remainder_modulo_zero_at_the_end_of_a_cell_is_no_crash():
    with pytest.raises(AnalysisError, match="modulo 0"):
        Cell(x, sp.S.One, sp.S.One).resolve(sp.Mod(x / 3, x - 1))


def test_a_huge_index_is_not_taken_for_its_neighbour():
    with pytest.raises(AnalysisError, match="too large"):
        Point({x: 800, d: 1}).value(sp.binomial(sp.factorial(x), d))


def test_a_pole_that_sympy_calls_infinite_decides_no_comparison():
    comparison = sp.Ne(sp.atanh(sp.Min(1, d)), d)
    assert resolved(comparison, {d: between(5, 9)}, Ranges()) not in (sp.true, sp.false)
