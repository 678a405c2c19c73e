"""Numerical error bars on hybrid kernels, against answers that are got another way."""

import math
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction
from functools import cache

import numpy as np
import pytest
import sympy as sp
from scipy.stats import norm, sem
from subjects import HALF, A, D, X, when
from sympy import Rational

import markovdecon as md
from markovdecon.markov.collocation.panels import collocation, refinement
from markovdecon.testing.rule_strategies import Switching

SPOT, NARROW = Rational(3, 10), Rational(1, 10**5)


def system(sigma, ones=0.5, encoder=None):
    return md.System(md.GaussianChannel(sigma), encoder or md.Integrator(), md.Bernoulli(ones))


@cache
def leaky(pole, sigma, ones=0.5):
    return md.analyze(md.OneState(system(sigma, ones, md.LeakyIntegrator(pole))))


def assert_near_simulation(found, shares):
    """``shares`` are means of independent paths."""
    assert found.basis == "numerical" and found.width < 0.01 * found.value
    assert abs(found.value - shares.mean()) <= 4 * sem(shares) + found.width / 2 < 0.02 * found.value


def simulated_leaky(pole, sigma, ones, length, skipped=0, paths=2000):
    """One State on a leaky integrator, in plain numpy. By path: its BER, and its share of small errors.

    The error is what the decoder's state exceeds the encoder's by. The cut makes the likelier decision.
    """
    rng, error, totals = np.random.default_rng(0), np.zeros(paths), np.zeros((2, paths))
    cut = 0.5 + sigma**2 * math.log((1 - ones) / ones)
    for step in range(skipped + length):
        sent = rng.random(paths) < ones
        wrong = 1.0 * (sent - pole * error + sigma * rng.standard_normal(paths) > cut) - sent
        totals += np.array([wrong != 0, np.abs(error) < 0.1]) * (step >= skipped)
        error = pole * error + wrong
    return totals / length


def test_a_slow_pole():
    # A slip is undone by the next decisions long before it has leaked, so 200 steps forget the start.
    assert_near_simulation(leaky(0.999, 0.2).ber(), simulated_leaky(0.999, 0.2, 0.5, 5000, 200)[0])


def test_a_switch_near_the_end_where_the_memory_stays():
    rng, paths, skipped, length = np.random.default_rng(0), 2000, 500, 5000
    mean, level, errors = np.zeros((3, paths))
    for step in range(skipped + length):
        sent = rng.random(paths) < 0.02
        bit = 1.0 * (sent - level + 0.25 * rng.standard_normal(paths) > np.where(mean < 0.001, 0.8, 0.5))
        mean, level, errors = (mean + bit) / 2, level + bit - sent, errors + (bit != sent) * (step >= skipped)
    decoder = Switching(system(0.25, 0.02), 0.5, 0.001, 0.8, 0.5)
    assert_near_simulation(md.analyze(decoder).ber(), errors / length)


def test_a_switch_that_is_no_polynomial_costs_no_digits():
    def ber(is_low):
        class Switch(md.RuleDecoder):
            memory = md.Interval(-1, 1, start=0)

            def rule(self, residual, m):
                bit = when(residual > when(is_low(m), 0.6, 0.45))
                return md.Step(bit, bit, sp.tanh(residual - bit + m / 2))

        return md.analyze(Switch(system(0.4))).ber()

    hidden, plain = ber(lambda m: sp.tanh(m) < SPOT), ber(lambda m: m < sp.atanh(SPOT))
    assert hidden.width < 1e-9 and abs(hidden.value - plain.value) <= hidden.width + plain.width


@pytest.mark.deep
@pytest.mark.parametrize("sigma", [0.3, 0.5, 1])
def test_two_states_in_laplace_noise_whose_tails_move_the_memory_without_noise(sigma):
    decoder = md.TwoStates(md.System(md.LaplaceChannel(sigma)))
    found = md.analyze(decoder).ber()
    assert found.width < 1e-8 and found.value in md.simulate(decoder, 4, 10**7, 1, confidence=0.9999).ber


def test_rare_ones_on_a_leaky_integrator():
    theory = leaky(0.95, 0.3, 0.02)
    small = theory.process.stationary().probability(((-0.1, 0.1), [0]))
    assert_near_simulation(small, simulated_leaky(0.95, 0.3, 0.02, 1000, 200)[1])
    assert_near_simulation(theory.ber(horizon=10_000), simulated_leaky(0.95, 0.3, 0.02, 10_000, paths=800)[0])


def enumerated_ber(decoder, length):
    """Sum over all inputs and decisions."""
    sigma, ones = decoder.system.channel.sigma, float(decoder.system.source.probabilities[1])
    mass, mean, level, errors = np.ones(1), np.zeros(1), np.zeros(1), 0.0
    for _ in range(length):
        cut, after = np.where(mean < decoder.switch, decoder.cut_below, decoder.cut_above), []
        for sent, bit in np.ndindex(2, 2):
            side = norm.sf((2 * bit - 1) * (cut - sent + level) / sigma)
            chance = mass * side * (ones if sent else 1 - ones)
            errors += chance.sum() * (bit != sent)
            after.append((chance, decoder.pole * mean + (1 - decoder.pole) * bit, level + bit - sent))
        mass, mean, level = map(np.concatenate, zip(*after, strict=True))
    return errors / length


@pytest.mark.parametrize(("sigma", "pole", "switch"), [(0.4, 0.5, 0.25), (0.1, 0.9, 0.17)])
def test_a_short_horizon_agrees_with_enumeration(sigma, pole, switch):
    decoder = Switching(system(sigma, 0.3), pole, switch, 0.6, 0.45)
    found = md.analyze(decoder).ber(horizon=8)
    assert enumerated_ber(decoder, 8) in found and found.width < 1e-6 * found.value


def binary_digits(ones):
    """The memory's binary digits are independent, so its law has no density unless they are fair."""
    moves = [md.Move(1 - ones, 0, A / 2), md.Move(ones, 0, (A + 1) / 2)]
    return md.HybridKernel(A, D, moves, lower=0, upper=0)


def digits_cdf(x, ones):
    total, mass = 0, 1
    for _ in range(200):
        digit, x = divmod(2 * x, 1)
        total, mass = total + digit * mass * (1 - ones), mass * (ones if digit else 1 - ones)
    return float(total)


@pytest.mark.deep
def test_a_narrow_set_under_a_law_without_a_density():
    low, high, ones = Fraction(3, 10), Fraction(30001, 100_000), Fraction(1, 5)
    found = binary_digits(Rational(ones)).stationary().probability(((Rational(low), Rational(high)), [0]))
    assert digits_cdf(high, ones) - digits_cdf(low, ones) in found and found.width < 0.01 * found.value


def test_a_memory_that_contracts_to_a_point_has_one_law():
    def law(update):
        return md.HybridKernel(A, D, [md.Move(1, 0, update)], lower=0, upper=0).stationary()

    assert 1 in law(A / 2).probability(sp.Eq(A, 0))
    with pytest.raises(md.InvariantLawError, match="not unique"):
        law(A**2).expect(A)


@cache
def fresh_memory():
    """The memory is uniform, and the levels k and -1 - k have the mass 3⁻¹⁻ᵏ."""
    up = when(D >= 0, Rational(1, 4), Rational(3, 4))
    return md.HybridKernel(
        A, D, [md.Move(up, 1, X), md.Move(1 - up, -1, X)], md.Noise.uniform(X)
    ).stationary()


@pytest.mark.parametrize(
    ("function", "mean"),
    [
        # The integral of a⁻ᵖ is 1 / (1 - p), and that of a Gaussian spike is its width times √π.
        (A**-0.9, 1 / (1 - 0.9)),
        (A**-0.5, 1 / (1 - 0.5)),
        (sp.exp(-(((A - SPOT) / NARROW) ** 2)), 1e-5 * math.sqrt(math.pi)),
        # A set's chance is its length. Near its peak, sin(3a) is 1 - (3a - π/2)² / 2.
        (when(sp.sin(3 * A) > 1 - NARROW**2), 2e-5 * math.sqrt(2) / 3),
        (when((A > SPOT) & (A < SPOT + 10 * NARROW**2)), 1e-9),
        # The slope of exp is 2 there.
        (when(abs(sp.exp(A) - 2) < 10 * NARROW**2), 1e-9),
        (when(sp.exp(A) < 1 + NARROW / 10), math.log1p(1e-6)),
        (when(A**2 < NARROW**2 / 100), 1e-6),
        (2**D, sum((2**k + 2 ** (-1 - k)) / 3 ** (1 + k) for k in range(200))),
    ],
)
def test_singular_narrow_and_growing_functions(function, mean):
    found = fresh_memory().expect(function)
    assert mean in found and found.width < 1e-3 * mean


@pytest.mark.parametrize("function", [1 / A, 1 / (A - SPOT), 1 + NARROW**4 / A, sp.exp(D**2 / 200), 3**D])
def test_a_function_without_a_mean_is_refused(function):
    with pytest.raises(md.AccuracyError, match=r"may be infinite|no mean"):
        fresh_memory().expect(function)


@pytest.mark.deep
def test_a_spike_that_only_simulation_sees_is_not_averaged_away():
    spike = when(sp.sin(3 * A) > 1 - NARROW**2 / 100)
    assert 2e-6 * math.sqrt(2) / 3 in fresh_memory().expect(spike)


def test_a_spike_in_a_probability_is_not_stepped_over():
    # The level is 1 just after a step up, so its mean is that of the probability of one.
    up = sp.exp(-(((A - SPOT) / NARROW) ** 2))
    moves = [md.Move(up, when(D < 1), X), md.Move(1 - up, -when(D > 0), X)]
    law = md.HybridKernel(A, D, moves, md.Noise.uniform(X), lower=0, upper=1).stationary()
    assert 1e-5 * math.sqrt(math.pi) in law.expect(D)


def test_the_ends_of_a_window_in_a_probability_are_in_the_bar():
    # As above, the mean is the window's length.
    up = when((sp.exp(A) > sp.exp(SPOT)) & (sp.exp(A) < sp.exp(SPOT + 10 * NARROW)))
    moves = [md.Move(up, when(D < 1), X), md.Move(1 - up, -when(D > 0), X)]
    found = md.HybridKernel(A, D, moves, md.Noise.uniform(X), lower=0, upper=1).stationary().expect(D)
    assert 1e-4 in found and found.width < 1e-12


def test_a_trap_that_only_the_far_tail_of_the_noise_reaches():
    # The level 1 is never left.
    moves = [md.Move(1, when((X > 11) & (D < 1)), A / 2 + 1 / (4 + X**2))]
    law = md.HybridKernel(A, D, moves, md.Noise.normal(X), lower=0, upper=1).stationary()
    assert 1 in law.expect(D)


@pytest.mark.parametrize("short", [D >= 5, sp.Eq(D, -123_456), (A > 0.31) & (A < 0.32)])
def test_moves_that_lose_mass_somewhere_are_refused(short):
    down = when(short, Rational(1, 10), Rational(3, 4))
    with pytest.raises(md.InputError, match="add up to 1"):
        md.HybridKernel(A, D, [md.Move(Rational(1, 4), 1, X), md.Move(down, -1, X)], md.Noise.uniform(X))


def test_true_paths_catch_an_error_on_which_all_grids_agree(monkeypatch):
    step_from = collocation.Collocation.step_from

    def off_the_nodes(grid, kernel, states, rule=None):
        moved = states._replace(coordinates=0.999 * states.coordinates)
        return step_from(grid, kernel, states if rule else moved, rule)

    monkeypatch.setattr(collocation.Collocation, "step_from", off_the_nodes)
    monkeypatch.setattr("markovdecon.markov.collocation.refinement._MOST_CHECKS", 2)
    kernel = md.HybridKernel(A, D, [md.Move(1, 0, (A + X) / 2)], md.Noise.uniform(X), lower=0, upper=0)
    # The mean m solves m = (m + ½) / 2.
    assert 0.5 in kernel.stationary().expect(A)
    monkeypatch.setattr(refinement, "unexplained_by_panel", lambda plan, attempt, *_: 0 * attempt.roughness)
    assert 0.5 not in kernel.stationary().expect(A)


def test_results_do_not_depend_on_threads():
    def ber(sigma):
        return md.analyze(md.OneState(system(sigma, encoder=md.LeakyIntegrator(HALF)))).ber()

    sigmas = [0.3, 0.5] * 2
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(ber, sigmas)) == list(map(ber, sigmas))


def test_an_infinite_estimate():
    never = md.Estimate(math.inf, math.inf, math.inf, "enclosure")
    assert (str(never), never.width, never.to_dict()["lower"]) == ("inf (enclosure)", 0, math.inf)
