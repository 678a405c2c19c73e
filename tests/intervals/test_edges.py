"""Bounds at the edges of a formula's meaning, and the answers that rest on them."""

import numpy as np
import pytest
import sympy as sp
from flint import arb

import markovdecon as md
from markovdecon.errors import AnalysisError, InputError
from markovdecon.intervals.arrays import Bounds, OnBoxes
from markovdecon.intervals.balls import ball_function, tight_ball
from markovdecon.intervals.inequalities import is_never_negative
from markovdecon.intervals.precision import working_precision
from markovdecon.intervals.ranges import Ranges, between
from markovdecon.intervals.resolving import resolved

d, x, y, e = sp.Symbol("d", integer=True), *sp.symbols("x y e", real=True)
R = sp.Rational


def when(value, condition):
    return sp.Piecewise((value, condition), (0, True))


def walk(up, down, upper=None):
    rising = up if upper is None else when(up, d < upper)
    return md.CountableChain(d, {1: rising, -1: when(down, d > 0)}, lower=0, upper=upper)


def test_a_power_of_a_negative_number_has_both_signs():
    low, high = OnBoxes({d: Bounds.of(np.arange(4))}).bounds((-1) ** ((d**2 + d) / 2))
    assert (low <= [1, -1, -1, 1]).all() and (high >= [1, -1, -1, 1]).all()


def test_a_chain_that_such_a_power_cuts_in_three_is_not_geometric():
    turn = (-1) ** ((d**2 + d) / 2)
    assert md.check_geometric(walk((1 + turn) / 4, (1 - turn) / 4, upper=8)).status != "proved"


def test_a_condition_that_may_be_undefined_is_undecided():
    condition, known = sp.log(x) < 5, {x: between(-1, 1)}
    assert Ranges().function(condition, (x,))((known[x],)) is None
    assert resolved(condition, known, Ranges()) == condition
    assert OnBoxes({x: Bounds.of(-1, 1)}).truths(condition) == (False, True)
    assert OnBoxes({d: Bounds.of(0)}).truths(sp.Mod(3, d) > 1) == (False, True)
    assert not ball_function(when(1, condition), (x,))((arb(-1),)).is_finite()


def test_one_undefined_case_does_not_excuse_another():
    formula = sp.Piecewise((1 / x, y > 0), (sp.Piecewise((-1, sp.Eq(x, 0)), (1, True)), True))
    assert not is_never_negative(formula, ((x, R(0), R(1)),), {y: between(-1, 1)}, Ranges())


def test_values_on_a_level_are_not_left_to_sympy():
    with working_precision(128):
        assert tight_ball(sp.floor(sp.erf(d)), d, 30) == 0
        assert tight_ball(sp.floor(sp.log(d) / sp.log(2)), d, 8) == 3
        assert tight_ball(sp.Mod(2**d, 7), d, 3**40) == pow(2, 3**40, 7)
        with pytest.raises(AnalysisError, match="cannot tell"):
            tight_ball(sp.floor(sp.erf(d)), d, 10**6)
        with pytest.raises(InputError, match="not a finite real number"):
            tight_ball(sp.Abs(sp.log(d - 2)), d, 1)


def test_a_level_is_whole_even_if_its_symbol_does_not_say_so():
    n = sp.Symbol("n")
    chain = md.CountableChain(n, {1: R(1, 4), -1: when(R(1, 2), n > 0)}, lower=0)
    assert chain.stationary().probability((-1) ** n > 0).value == pytest.approx(2 / 3)


def test_what_is_undefined_far_out_has_no_mean():
    with pytest.raises(md.MarkovDeconError):
        walk(R(1, 4), R(1, 2)).stationary().probability(sp.sqrt(1000 - d) > 31)


def test_a_target_does_not_hold_a_state_at_which_its_sides_tie():
    chain = walk(R(1, 2), R(1, 2), upper=20)
    assert chain.hitting_probability(R(9, 10) ** (d**2) < R(9, 10) ** 400)(0).upper == 0


def test_a_target_may_be_a_remainder_of_a_huge_number():
    # The targets are the multiples of 6, so this is a gambler's ruin from 1, between 0 and 6.
    duration = (6 * (1 - 3**-1) / (1 - 3**-6) - 1) / 0.5
    found = walk(R(3, 4), R(1, 4)).hitting_time(sp.Eq(sp.Mod(3**d, 7), 1))(2101)
    assert found.basis == "enclosure" and found.value == pytest.approx(duration, rel=1e-14)


def test_a_target_that_is_undefined_or_undecided_is_refused():
    chain = walk(R(1, 4), R(3, 4))
    with pytest.raises(InputError, match="d = 0"):
        chain.hitting_time(sp.log(d - 3) > 1)(0)
    with pytest.raises(AnalysisError, match="cannot tell"):
        chain.hitting_time(sp.erf(d) >= 1)(10**4)
