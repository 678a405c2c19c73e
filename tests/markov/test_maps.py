"""Processes with any number of real coordinates, against answers that are known in closed form."""

import math
import pickle

import numpy as np
import pytest
import sympy as sp
from sympy import Max, Piecewise, oo

import markovdecon as md
from markovdecon.markov.collocation.boxes import gauges, refinement
from markovdecon.markov.collocation.boxes.means import long_run_mean
from markovdecon.markov.description.space import State
from markovdecon.markov.monte_carlo import statistical
from markovdecon.markov.monte_carlo.mixing import settle
from markovdecon.markov.processes.base import unwrapped
from markovdecon.markov.stepping.steps import compile_steps

x, y, z, e, m, rho = sp.symbols("x y z e m rho", real=True)
d = sp.Symbol("d", integer=True)
NORMAL = md.Noise.normal(e)
AR1 = md.RandomMap({x: 0.6 * x + e}, NORMAL)
AR2 = md.RandomMap({x: x / 2 + y / 5 + e, y: x}, NORMAL)
VARIANCE = 1 / (1 - 0.6**2)
deep = pytest.mark.deep


def tail(deviations):
    return math.erfc(deviations / math.sqrt(2)) / 2


def holds(estimate, truth, digits, basis="numerical"):
    return truth in estimate and estimate.width < 10**-digits * abs(truth) and estimate.basis == basis


def test_the_ends_of_a_narrow_window_are_in_the_bar():
    # The standard deviation is 5/4.
    truth = float((sp.erf(sp.Rational(1001, 1250) / sp.sqrt(2)) - sp.erf(sp.Rational(4, 5) / sp.sqrt(2))) / 2)
    assert holds(AR1.stationary().probability(sp.Interval(1, 1.001)), truth, 7)


def test_the_law_of_an_autoregression():
    law = pickle.loads(pickle.dumps(AR1.stationary()))
    assert holds(law.expect(x**2), VARIANCE, 9)
    assert holds(law.probability(sp.Interval(12.5, oo)), tail(10), 9)
    assert holds(AR1.push(1, 2).expect(x**2), 0.6**4 + 1 + 0.6**2, 9)
    assert AR1.apply(x**2, steps=0)(3) == 9


@deep
def test_a_set_that_lies_across_two_coordinates():
    variance = 0.8 / 1.2 / (0.8**2 - 0.5**2)
    of_sum = 2 * variance * (1 + 0.5 / 0.8)
    assert holds(AR2.stationary().probability(x + y > 1), tail(of_sum**-0.5), 6)


def test_paths_are_written_in_the_order_given():
    moves = {d: d + 1, x: x + m, m: -m}
    process = md.RandomMap(moves, ranges={m: {-0.5, 0.5}})
    path = process.sample(3, start=(4, 2.0, 0.5), seed=1)
    assert process.symbols == (d, x, m)
    assert path.tolist() == [[4, 2, 0.5], [5, 2.5, -0.5], [6, 2, 0.5]]
    assert process.sample(1, start=path[-1]).tolist() == [[6, 2, 0.5]]


def test_parameters_are_given_later():
    family = md.RandomMap({x: rho * x + e}, NORMAL)
    with pytest.raises(md.InputError, match="number for rho"):
        family.sample(2)
    assert np.array_equal(family.subs({rho: 0.6}).sample(5, seed=2), AR1.sample(5, seed=2))


@pytest.mark.parametrize(
    ("moves", "ranges", "message"),
    [
        ([], None, "dict of next values"),
        ({"x": 1}, None, "sympy Symbols"),
        ([(0.5, {x: x}), (0.4, {x: e})], None, "add up to 1"),
        ([(e, {x: x}), (1 - e, {x: e})], None, "cannot use the noise"),
        ({x: x + e}, {x: (0, 1)}, "must stay in"),
        ({x: e}, {y: (0, 1)}, "no move gives"),
        ({x: e}, {x: (1, 0)}, "in order"),
        ({e: e}, None, "symbol of the state"),
        ({x: sp.Symbol("_x0")}, None, "reserved"),
    ],
)
def test_bad_maps_are_refused(moves, ranges, message):
    with pytest.raises(md.InputError, match=message):
        md.RandomMap(moves, NORMAL, ranges=ranges)


def test_means_that_do_not_exist_are_refused():
    with pytest.raises(md.InvariantLawError, match="ever further in x"):
        md.RandomMap({x: 2 * x + e}, NORMAL).stationary()
    for function in (sp.exp(x**2), 1 / x**2):
        with pytest.raises(md.AccuracyError, match="may be infinite"):
            AR1.stationary().expect(function)


def test_the_check_rejects_a_grid_that_is_wrong(monkeypatch):
    honest = refinement.attempt

    def flawed(*arguments):
        found = honest(*arguments)
        found.grid.rows[0].costs[:] += 1e-6
        return found

    monkeypatch.setattr(refinement, "attempt", flawed)
    steps, origin = compile_steps([unwrapped(AR1).description], [x**2]), {State(reals=(0.0,)): 1.0}
    settled = settle(steps, origin, statistical.ONE_KERNEL, np.random.default_rng(0))
    with pytest.raises(md.AccuracyError, match="true paths show an error"):
        refinement.BoxRefinement(
            gauges.MeanCost.posed(steps, origin, statistical.ONE_KERNEL, settled)
        ).answer()


def test_a_control_variate_narrows_a_simulated_mean():
    kernel = unwrapped(md.RandomMap({x: 0.6 * x + e, y: x, z: y}, NORMAL)).description
    steps, origin = compile_steps([kernel], [sp.cos(z)]), {State(reals=(0.0,) * 3): 1.0}
    settled = settle(steps, origin, statistical.ONE_KERNEL, np.random.default_rng(0))
    controlled, plain = (
        statistical.long_run_mean(
            steps, settled, statistical.ONE_KERNEL, statistical.Effort(2**20, 20_000, fitted)
        )
        for fitted in (10_000, 0)
    )
    truth = math.exp(-VARIANCE / 2)
    assert truth in controlled and truth in plain and controlled.width < plain.width / 3


@deep
def test_the_waiting_time_of_a_queue_has_an_atom():
    # Arrivals at rate 1 and service at rate 2.
    slack = md.Noise(e, Piecewise((2 * sp.exp(-e) / 3, e > 0), (2 * sp.exp(2 * e) / 3, True)))
    law = md.RandomMap({x: Max(0, x - e)}, slack, ranges={x: (0, oo)}).stationary()
    assert holds(law.expect(x), 0.5, 9) and holds(law.probability([0]), 0.5, 9)


@deep
def test_heavy_tails():
    law = md.RandomMap({x: x / 2 + e}, md.Noise(e, 1 / (sp.pi * (1 + e**2)))).stationary()
    assert 0.25 in law.probability(x > 2)
    with pytest.raises(md.AccuracyError, match="heavy tail"):
        law.expect(x)


@deep
def test_a_spike_is_not_missed():
    truth = 1e-4 * math.exp(-0.09 / 2 / VARIANCE) / math.sqrt(2 * VARIANCE)
    assert truth in AR1.stationary().expect(x + sp.exp(-1e8 * (x - 0.3) ** 2))


@deep
def test_a_jump_that_no_noise_smooths():
    digits = md.RandomMap([(0.5, {x: x / 2}), (0.5, {x: x / 2 + 0.5})], ranges={x: (0, 1)})
    assert holds(digits.stationary().expect(x**2), 1 / 3, 9)
    assert holds(digits.stationary().probability(x < 0.3), 0.3, 9)


@deep
def test_sums_along_a_path():
    assert holds(AR1.poisson(x)(1), 1 / 0.4, 1, "statistical")
    assert holds(AR1.asymptotic_variance(x), 1 / 0.4**2, 1, "statistical")


@deep
def test_a_far_trap_is_found():
    kernel = unwrapped(md.RandomMap({x: Piecewise((x / 2, x < 1000), (2000, True)) + e}, NORMAL)).description
    with pytest.raises(md.AccuracyError, match="not seen to come back"):
        long_run_mean(kernel, x, {State(reals=(0.0,)): 1.0})


@deep
def test_an_environment_of_random_maps():
    forgetting = md.RandomMap({x: e}, NORMAL)
    chain = md.RandomEnvironmentChain([AR1, forgetting], transitions=[[0.5, 0.5], [0.5, 0.5]])
    assert holds(chain.stationary().expect(x**2), 1 / (1 - 0.18), 9)
    assert holds(chain.path_mean({0: x**2, 1: 0}, [1, 0], periodic=True), 0.5, 9)
    assert holds(chain.path_mean({0: x**2, 1: x**2}, [0, 1, 0], start=2), (4 + 2.44 + 1) / 3, 9)
