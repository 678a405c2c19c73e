"""Invariant laws on unbounded states: when there is just one, and which means it has."""

import math

import pytest
import sympy as sp
from subjects import when
from sympy import Max, Rational, oo

import markovdecon as md

x, y, e = sp.symbols("x y e", real=True)
NORMAL, UNIFORM = md.Noise.normal(e), md.Noise.uniform(e)
deep = pytest.mark.deep


def holds(estimate, truth, digits=9):
    return truth in estimate and estimate.width < 10**-digits * truth and estimate.basis == "numerical"


def garch(alpha, beta):
    return md.RandomMap({x: 0.1 + (alpha * e**2 + beta) * x}, NORMAL).stationary()


def pareto(index):
    return md.Noise(e, when(e > 0, index / (1 + e) ** (index + 1)))


def test_the_waiting_time_of_a_queue_with_regular_arrivals():
    # It is 0, or else exponential with the rate 1 - r, where r = exp(-(1 - r)·5/4) is the chance to wait.
    waits = 0.0
    for _ in range(300):
        waits = math.exp(-(1 - waits) * 1.25)
    queue = md.RandomMap({x: Max(0, x + e - 1.25)}, md.Noise(e, when(e > 0, sp.exp(-e))), ranges={x: (0, oo)})
    assert holds(queue.stationary().expect(x), waits / (1 - waits))


def test_a_power_law_has_some_means_and_not_others():
    assert holds(garch(0.1, 0.8).expect(x), 0.1 / (1 - 0.9))
    with pytest.raises(md.AccuracyError, match="may be infinite"):
        garch(0.2, 0.8).expect(x)


@deep
def test_means_that_barely_exist():
    # The factor has the mean 0.95 and the mean square 1.2, so there is no variance.
    kesten = md.RandomMap({x: 1.9 * e * x + 1}, UNIFORM).stationary()
    assert holds(kesten.expect(x), 1 / (1 - 0.95), 7)
    assert holds(md.RandomMap({x: x / 2 + e}, pareto(Rational(3, 2))).stationary().expect(x), 2 * 2, 7)


@deep
def test_a_rare_leap_that_outweighs_all_else():
    rare = Rational(1, 10**6)
    with pytest.raises(md.AccuracyError, match="may be infinite"):
        md.RandomMap([(1 - rare, {x: x / 2 + e}), (rare, {x: x / rare})], UNIFORM).stationary().expect(x)


@pytest.mark.parametrize(
    "moves",
    [
        {x: x - x**3 / 20 + e / sp.sqrt(10)},
        pytest.param({x: x / 2 + x**3 / 10**30 + e}, marks=deep),
        pytest.param({x: x - x**3 / 20 + e / sp.sqrt(10), y: y / 2 + x}, marks=deep),
        pytest.param(
            {x: x - x / (1 + x**2 / 50) ** 2 + x / (100 + x**2) + sp.tanh(x) / 50 + e / 5}, marks=deep
        ),
    ],
)
def test_a_process_that_only_seems_to_settle_has_no_law(moves):
    with pytest.raises(md.InvariantLawError, match="may run away"):
        md.RandomMap(moves, NORMAL).stationary()


def test_bounded_noise_cannot_get_over_the_barrier():
    law = md.RandomMap({x: x - x**3 / 20 + e - 0.5}, UNIFORM, ranges={x: (-3, 3)}).stationary()
    assert 0.5 in law.probability(x > 0)


@deep
@pytest.mark.parametrize(
    "process",
    [
        lambda: md.RandomMap([(when(x > 0, 0.25, 0.75), {x: x + 1}), (when(x > 0, 0.75, 0.25), {x: x - 1})]),
        lambda: md.RandomMap([(0.5, {x: sp.Mod(x + Rational(1, 7), 1)}), (0.5, {x: x})], ranges={x: (0, 1)}),
        lambda: md.RandomMap({x: x * sp.cos(e) - y * sp.sin(e), y: x * sp.sin(e) + y * sp.cos(e)}, NORMAL),
    ],
)
def test_a_conserved_quantity_leaves_no_one_law(process):
    with pytest.raises(md.InvariantLawError, match="states of their own"):
        process().stationary().expect(x)


@deep
def test_a_lattice_with_a_floor_has_one_law():
    law = md.RandomMap([(0.25, {x: x + 1}), (0.75, {x: Max(0, x - 1)})]).stationary()
    assert 0.5 in law.expect(x)
