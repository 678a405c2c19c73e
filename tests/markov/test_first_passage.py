"""First passage on real states, against closed forms and against Nyström's method."""

import math

import numpy as np
import pytest
import sympy as sp
from scipy.special import gammaincc
from scipy.stats import norm
from subjects import A, D, X, when
from sympy import Max, Min, Rational, oo

import markovdecon as md
from markovdecon.markov.collocation.boxes.windows import grid, search
from markovdecon.markov.collocation.path_check import Finding

x, y, z, e, m = sp.symbols("x y z e m", real=True)
NORMAL, UNIFORM = md.Noise.normal(e), md.Noise.uniform(e)
EXPONENTIAL, LAPLACE = md.Noise(e, when(e > 0, sp.exp(-e))), md.Noise(e, sp.exp(-abs(e)) / 2)
CUSUM = md.RandomMap({x: Max(0, x + e - 0.5)}, NORMAL, ranges={x: (0, oo)})
RUIN = md.RandomMap({x: x + Rational(5, 4) - e}, EXPONENTIAL)
WALK, FRESH = md.RandomMap({x: x + e}, LAPLACE), md.RandomMap({x: e}, NORMAL)
deep = pytest.mark.deep


def chance(process, target, start, within=None, avoiding=None):
    return process.hitting_probability(target, within=within, avoiding=avoiding)(start)


def holds(estimate, truth, digits=9):
    """The truth is itself computed in floats, to twelve digits or so."""
    is_near = abs(estimate.value - truth) <= estimate.width / 2 + 1e-12 * truth
    return is_near and estimate.width < 10**-digits * truth and estimate.basis == "numerical"


def nystrom(density, lower, upper, start, atom=None):
    """The kernel that goes on, on the start and then on Gauss's nodes. An ``atom`` lies at the start."""
    nodes, weights = np.polynomial.legendre.leggauss(200)
    nodes, weights = lower + (nodes + 1) * (upper - lower) / 2, weights * (upper - lower) / 2
    states = np.r_[start, nodes]
    return np.c_[atom(states) if atom else np.zeros(len(states)), density(states[:, None], nodes) * weights]


def mean_time(matrix):
    return np.linalg.solve(np.eye(len(matrix)) - matrix, np.ones(len(matrix)))[0]


def cusum_matrix(limit):
    return nystrom(lambda a, b: norm.pdf(b - a + 0.5), 0, limit, 0, lambda a: norm.cdf(0.5 - a))


def ruin_chance(capital, premium=1.25):
    """The overshoot is an exponential, and e^(-r·x) is a martingale if e^(-r·premium) = 1 - r."""
    rate = 1.0
    for _ in range(300):
        rate = -math.expm1(-rate * premium)
    return (1 - rate) * math.exp(-rate * capital)


def test_a_cusum_chart():
    matrix = cusum_matrix(4)
    assert holds(CUSUM.hitting_time(x > 4)(0), mean_time(matrix))
    assert holds(chance(CUSUM, x > 4, 0, within=100), 1 - np.linalg.matrix_power(matrix, 100)[0].sum())


def test_an_ewma_chart():
    process = md.RandomMap({x: 0.9 * x + 0.1 * e}, NORMAL)
    matrix = nystrom(lambda a, b: norm.pdf(b, 0.9 * a, 0.1), -0.6, 0.6, 0)
    assert holds(process.hitting_time(abs(x) > 0.6)(0), mean_time(matrix))


def test_a_shiryaev_roberts_chart():
    process = md.RandomMap({x: (1 + x) * sp.exp(e - 0.5)}, NORMAL)
    matrix = nystrom(lambda a, b: norm.pdf(b - np.logaddexp(0, a) + 0.5), -10, math.log(100), -np.inf)
    assert holds(process.hitting_time(x > 100)(0), mean_time(matrix))


def test_a_sum_of_uniform_draws_needs_no_invariant_law():
    process = md.RandomMap({x: x + e}, UNIFORM)
    assert holds(process.hitting_time(x > 1)(0), math.e)
    assert holds(process.hitting_time(x > 2)(0), math.e**2 - math.e)
    assert holds(chance(process, x > 1, 0, within=5), 1 - 1 / 120)
    assert chance(process, x > 5, 0, within=3).upper < 1e-250
    assert chance(process, x > 1, 0, within=0).upper == 0 and chance(process, x > 1, 2, within=0).lower == 1


def test_ruin_is_uncertain_and_so_has_no_mean_time():
    assert holds(RUIN.hitting_probability(x < 0)(10), ruin_chance(10))
    assert RUIN.hitting_time(x < 0)(10).value == math.inf


def test_a_fair_walk_between_two_sets():
    # It overshoots each by an exponential of mean 1, and x and x² - 2n are martingales.
    assert holds(chance(WALK, x > 7, 0, avoiding=x < -3), 4 / 12)
    assert holds(chance(WALK, x > 7, 0, avoiding=abs(x - 2) > 5), 4 / 12)
    assert holds(WALK.hitting_time(abs(x) > 10)(0), (100 + 20 + 2) / 2)
    assert chance(WALK, x > 7, -4, avoiding=x < -3).upper == 0


def test_rare_hits_keep_their_digits():
    assert holds(FRESH.hitting_time(x > 8)(0), 1 / norm.sf(8))
    assert holds(chance(FRESH, x > 8, 0, within=10**14), -math.expm1(1e14 * math.log1p(-norm.sf(8))))


def test_a_level_and_a_memory():
    # The level steps down first, and then is a walk with a drift of -½.
    process = md.RandomMap({x: e, D: D + when(x > 0.75, 1, -1)}, UNIFORM)
    assert holds(process.hitting_time(D <= 0)(0.5, 3), 1 + 2 * 2)


def test_a_far_trap_makes_the_mean_time_infinite():
    process = md.RandomMap({x: x - x**3 / 20 + e / sp.sqrt(10)}, NORMAL)
    assert process.hitting_time(abs(x) < 0.1)(1).value == math.inf


def test_a_hybrid_kernel_takes_a_horizon_and_a_set_to_avoid():
    # From ½ the level steps up with the probability ¼, as it does from a fresh memory.
    moves = [md.Move(A / 2, 1, X), md.Move(1 - A / 2, -when(D > 0), X)]
    kernel = md.HybridKernel(A, D, moves, md.Noise.uniform(X), lower=0)
    assert holds(chance(kernel, [0], (0.5, 3), within=5), 0.75**3 * (1 + 3 * 0.75 * 0.25))
    assert holds(chance(kernel, [0], (0.5, 3), avoiding=D >= 5), (3**5 - 3**3) / (3**5 - 1))


def test_true_paths_catch_an_error_on_which_nodes_and_probes_agree(monkeypatch):
    rows_at = grid.rows_at

    def displaced(steps, basis, rule, kernel, states, most, stops, rng):
        return rows_at(steps, basis, rule, kernel, states if rng else states * (1 - 1e-6), most, stops, rng)

    monkeypatch.setattr(grid, "rows_at", displaced)
    truth = mean_time(cusum_matrix(4))
    assert truth in CUSUM.hitting_time(x > 4)(0)
    monkeypatch.setattr(search, "path_check", lambda residuals, *_: Finding(0 * residuals, 0))
    assert truth not in CUSUM.hitting_time(x > 4)(0)


@deep
def test_a_fair_walk_arrives_but_not_in_a_mean_time():
    walk = md.RandomMap({x: x + e}, NORMAL)
    assert holds(walk.hitting_probability(x > 5)(0), 1)
    assert walk.hitting_time(x > 5)(0).value == math.inf
    # Sparre Andersen's theorem.
    assert holds(chance(walk, x > 0, 0, within=5000), 1 - math.comb(10_000, 5000) / 4**5000)


@deep
def test_distances_of_a_thousand_steps():
    process = md.RandomMap({x: x + e}, EXPONENTIAL)
    assert holds(process.hitting_time(x > 1000)(0), 1001)
    assert holds(chance(process, x > 1000, 0, within=1000), gammaincc(1000, 1000))
    assert holds(WALK.hitting_time(abs(x) > 1000)(0), (10**6 + 2000 + 2) / 2, 8)
    assert holds(RUIN.hitting_probability(x < 0)(200), ruin_chance(200))


@deep
def test_a_weak_drift_back():
    # By Wald's identity. The overshoot is an exponential of mean 1, since the step that crosses is a claim.
    process = md.RandomMap({x: x + Rational(99, 100) - e}, EXPONENTIAL)
    assert holds(process.hitting_time(x < 0)(1), (1 + 1) / 0.01, 8)


@deep
def test_a_fortune_that_falls_towards_nothing():
    process = md.RandomMap({x: x * sp.exp(e - Rational(5, 4))}, EXPONENTIAL, ranges={x: (0, oo)})
    assert holds(process.hitting_probability(x > 1)(math.exp(-10)), ruin_chance(10))
    assert process.hitting_time(x > 1)(0.5).value == math.inf


@deep
def test_traps():
    absorbed = md.RandomMap({x: when(x < -3, x, x + e)}, LAPLACE)
    assert holds(absorbed.hitting_probability(x > 7)(0), 1 / 3)
    assert absorbed.hitting_time(x > 7)(0).value == math.inf
    confined = md.RandomMap({x: x / 2 + e}, UNIFORM)
    assert confined.hitting_probability(x > 2)(0).upper < 1e-250
    assert confined.hitting_time(x > 2)(0).value == math.inf
    # One path in 10⁸⁸ gets to where nothing draws it back.
    fading = md.RandomMap({x: when(abs(x) < 20, x / 2, x) + e}, NORMAL)
    assert fading.hitting_time(abs(x) < 0.1)(1).value == math.inf


@deep
def test_what_is_too_rare_for_floats_is_not_called_impossible():
    with pytest.raises(md.AccuracyError, match="too rare for floats"):
        FRESH.hitting_time(x > 40)(0)
    assert 1 in FRESH.hitting_probability(x > 40)(0)


@deep
def test_a_rare_reset_makes_a_hit_certain():
    rare = Rational(1, 10**9)
    process = md.RandomMap([(1 - rare, {x: x + 1 + e}), (rare, {x: -1})], NORMAL)
    assert holds(process.hitting_probability(x < 0)(10), 1)


@deep
def test_an_atom_that_has_a_case_of_its_own():
    # From 0 the next state is 1. From any other, it is 0 or else uniform on [½, 1].
    process = md.RandomMap({x: when(sp.Eq(x, 0), 1, when(e < 0.5, 0, e))}, UNIFORM)
    assert holds(process.hitting_time(x > 0.9)(0.7), 1.5 / 0.6)


@deep
def test_phases():
    # The claims have the means 1 and 2 in turn, so the first two miss with the chance below.
    process = md.RandomMap({x: x + m * e, m: 3 - m}, EXPONENTIAL, ranges={m: {1, 2}})
    assert holds(chance(process, x > 5, (0, 1), within=2), 2 * math.exp(-2.5) - math.exp(-5))


@deep
def test_a_cusum_that_is_capped_has_the_same_long_run_length():
    capped = md.HybridKernel(
        A, D, [md.Move(1, 0, Min(1, Max(0, A + (e - 0.5) / 10)))], NORMAL, lower=0, upper=0
    )
    found, natural = capped.hitting_time(A >= 1)(0, 0), CUSUM.hitting_time(x > 10)(0)
    assert holds(found, natural.value) and natural.value == pytest.approx(mean_time(cusum_matrix(10)), 1e-8)


@deep
def test_two_reals():
    # Two charts that cannot be high together add their rates (Lucas and Crosier).
    both = md.RandomMap({x: Max(0, x + e - 0.5), y: Max(0, y - e - 0.5)}, NORMAL)
    assert holds(both.hitting_time((x > 4) | (y > 4))(0, 0), mean_time(cusum_matrix(4)) / 2, 4)
    assert holds(both.hitting_time(x > 4)(0, 0), mean_time(cusum_matrix(4)))


@deep
def test_three_reals_are_simulated():
    process = md.RandomMap({x: e, y: x, z: y}, NORMAL)
    time = process.hitting_time(z > 1)(0, 0, 0)
    assert 2 + 1 / norm.sf(1) in time and time.basis == "statistical" and time.width < 0.5
    raced = chance(process, z > 1, (0, 0, 0), within=4, avoiding=z < -1)
    assert norm.sf(1) * (2 - 2 * norm.sf(1)) in raced and raced.width < 0.03
