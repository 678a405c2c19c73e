"""Enclosures for processes with a real memory, against answers that are found in other ways."""

from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

import numpy as np
import pytest
import sympy as sp
from numpy.polynomial import chebyshev, polynomial
from scipy import integrate, optimize, stats

import markovdecon as md
from markovdecon.markov.description.space import State
from markovdecon.markov.enclosures import enclosure, expectations, guesses, residuals, strips, tiles
from markovdecon.markov.processes.base import unwrapped

A, X = sp.symbols("a x", real=True)
D = sp.Symbol("d", integer=True)
HALF = sp.S.Half
GAUSS = md.GaussianChannel(0.5)
LEAKY = md.OneState(md.System(GAUSS, md.LeakyIntegrator(0.5)))


def at_snr(snr_db):
    return md.System(md.GaussianChannel.from_snr_db(snr_db))


def feedback(update, system=None):
    """A rule whose threshold follows a memory, which ``update`` takes from the last residual and itself."""

    class Feedback(md.RuleDecoder):
        memory = md.Interval(-1, 1, start=0)

        def rule(self, residual, memory):
            bit = sp.Piecewise((1, residual - 0.3 * memory > 0.5), (0, True))
            return md.Step(bit, bit, update(residual - bit, memory))

    return Feedback(system or md.System(GAUSS))


def kernel_of(moves, noise, interval=(0, 1)):
    moves = [md.Move(p, 0, after) for p, after in moves]
    return unwrapped(md.HybridKernel(A, D, moves, noise, interval=interval, lower=0, upper=0))


def mean_of(function, kernel, start=HALF, horizon=None):
    return enclosure.enclosed_mean(kernel, function, 1.0, {State(reals=(start,)): sp.S.One}, horizon)


def assert_narrow_around(found, truth, within=0.0, width=1e-9):
    assert found.basis == "enclosure" and found.width < width * truth
    assert found.lower - within <= truth <= found.upper + within


@pytest.mark.parametrize(
    ("snr_db", "horizon", "ber"),
    [
        (5, None, 0.235710577669),
        pytest.param(5, 100, 0.235044104814, marks=pytest.mark.deep),
        pytest.param(-5, None, 0.402112893756, marks=pytest.mark.deep),
        pytest.param(0, None, 0.3376913098, marks=pytest.mark.deep),
        pytest.param(10, None, 0.0825982059676, marks=pytest.mark.deep),
        pytest.param(15, None, 0.00369411224321, marks=pytest.mark.deep),
    ],
)
def test_two_states(snr_db, horizon, ber):
    assert_narrow_around(md.analyze(md.TwoStates(at_snr(snr_db))).ber(horizon, certify=True), ber, 5e-13)


@pytest.mark.deep
@pytest.mark.parametrize(
    ("decoder", "actual"),
    [
        (md.TwoStates(md.System(GAUSS, source=md.Bernoulli(0.2))), None),
        (md.TwoStates(md.System(GAUSS, source=md.MarkovSource([[0.9, 0.1], [0.3, 0.7]]))), None),
        (md.TwoStates(md.System(GAUSS, source=md.MarkovSource([[0.8, 0.2], [0.3, 0.7]]))), None),
        (md.TwoStates(md.System(md.GaussianChannel(0.35))), md.System(GAUSS)),
        (md.OneState(md.System(md.LaplaceChannel(0.5), md.LeakyIntegrator(0.5))), None),
        (feedback(lambda left, m: sp.tanh(left + m / 2)), None),
        (feedback(lambda left, m: (m + sp.tanh(2 * left)) / 2), None),
        (
            feedback(lambda left, m: sp.Max(-1, sp.Min(1, left + m / 2)), md.System(GAUSS, md.FIR([1, 0.5]))),
            None,
        ),
    ],
)
def test_other_decoders_agree_with_collocation(decoder, actual):
    theory = md.analyze(decoder, actual=actual)
    numerical = theory.ber()
    assert_narrow_around(theory.ber(certify=True), numerical.value, numerical.width, 1e-8)


@pytest.mark.deep
def test_feedback_through_tanh():
    theory = md.analyze(feedback(lambda left, m: sp.tanh(left)))
    found = theory.ber(certify=True)
    assert_narrow_around(found, theory.ber().value, 1e-12)
    assert found.value in md.simulate(theory.decoder, 100, 10_000, seed=1, confidence=0.9999).ber


@pytest.mark.deep
@pytest.mark.parametrize(
    "decoder",
    [
        md.TwoStates(at_snr(20)),
        md.OneState(md.System(md.GaussianChannel(0.1), md.LeakyIntegrator(-0.6))),
        md.OneState(md.System(md.GaussianChannel(0.3), md.LeakyIntegrator(0.95), md.Bernoulli(0.02))),
    ],
)
def test_rare_errors_and_slow_poles_get_five_digits(decoder):
    theory = md.analyze(decoder)
    assert_narrow_around(theory.ber(certify=True), theory.ber().value, theory.ber().width, 1e-5)


@pytest.mark.deep
def test_a_patch_that_is_sure_to_leave_the_window_is_no_trap():
    # Below 1/2 the level is sure to rise, and then the memory is above 1/2.
    down, is_low = sp.Piecewise((-1, D > 0), (0, True)), sp.Piecewise((1, HALF > A), (0, True))
    moves = [
        (is_low, 1, (2 + X) / 3),
        ((1 - is_low) / 10, down, X),
        ((1 - is_low) * 9 / 10, down, (2 + X) / 3),
    ]
    kernel = unwrapped(
        md.HybridKernel(A, D, [md.Move(*move) for move in moves], md.Noise.uniform(X), lower=0)
    )
    assert_narrow_around(mean_of(is_low, kernel), 1 / 21, 1e-16)


@pytest.mark.parametrize("horizon", [1, 2, 30, 10**12, None])
def test_horizons_of_an_autoregression(horizon):
    # From 1, the mean after k steps is 1/2 + 1/(2·3ᵏ).
    kernel = kernel_of([(1, (A + 2 * X) / 3)], md.Noise.uniform(X))
    truth = HALF + (
        sp.Rational(3, 4) * (1 - sp.Rational(1, 3) ** min(horizon, 999)) / horizon if horizon else 0
    )
    assert_narrow_around(mean_of(A, kernel, sp.S.One, horizon), float(truth), 1e-16)


def test_a_horizon_needs_no_drift():
    climbing = unwrapped(
        md.HybridKernel(A, D, [md.Move(HALF, 1, X), md.Move(HALF, 0, X)], md.Noise.uniform(X))
    )
    is_low = sp.Piecewise((A, D <= 1), (0, True))
    truth = np.mean([stats.binom.cdf(1, steps, 0.5) / 2 for steps in range(6)])
    assert_narrow_around(mean_of(is_low, climbing, horizon=6), truth, 1e-16)
    with pytest.raises(md.AccuracyError, match="drift"):
        mean_of(is_low, climbing)


def test_atoms_at_the_ends_of_log_odds():
    # The mean m solves m = m/4 + (1/2 + m/4)/2.
    moves = [(A / 4, 1), ((1 - A) / 2, 0), (HALF + A / 4, 1 / (1 + sp.exp(-X)))]
    kernel = kernel_of(moves, md.Noise.normal(X))
    assert kernel.chart.log_odds
    assert_narrow_around(mean_of(A, kernel), 0.4, 1e-16)


def test_a_memory_that_is_not_monotone_in_the_noise():
    kernel = kernel_of([(1, (A + sp.cos(X)) / 2)], md.Noise.normal(X), (-1, 1))
    assert_narrow_around(mean_of((1 + A) / 2, kernel), (1 + np.exp(-0.5)) / 2, 1e-15)


def test_a_cost_that_jumps_where_no_polynomial_says():
    kernel, cut = kernel_of([(1, X)], md.Noise.uniform(X)), optimize.brentq(lambda a: np.cos(a) - a, 0, 1)
    assert_narrow_around(mean_of(sp.Piecewise((1, sp.cos(A) > A), (0, True)), kernel), cut, 1e-12, 1e-7)


def spoil(monkeypatch, change):
    """Have the enclosure use other functions v and numbers c."""
    guess = guesses.Guesser.guess
    monkeypatch.setattr(guesses.Guesser, "guess", lambda *given: change(guess(*given)))


@pytest.mark.parametrize("horizon", [None, 5])
@pytest.mark.parametrize(
    "change",
    [
        lambda guess: guess._replace(columns=0.9 * guess.columns),
        lambda guess: guess._replace(offsets=guess.offsets + 1e-4),
        lambda guess: guess._replace(
            columns=guess.columns * np.random.default_rng(0).normal(1, 1e-4, guess.columns.shape)
        ),
    ],
    ids=["scaled", "shifted", "rough"],
)
def test_a_wrong_potential_only_widens_the_enclosure(monkeypatch, change, horizon):
    kernel = kernel_of([(1, (A + 2 * X) / 3)], md.Noise.uniform(X))
    right = mean_of(A**2, kernel, horizon=horizon)
    spoil(monkeypatch, change)
    found = mean_of(A**2, kernel, horizon=horizon)
    assert found.lower < right.lower < right.upper < found.upper and 1e-6 < found.width < 0.2


def test_wrong_curves_only_widen_the_enclosure(monkeypatch):
    def misplaced(lower, upper, cells, edges, *functions):
        return strips.strips_between(lower, upper, cells, edges + 0.01, *functions)

    monkeypatch.setattr(expectations, "strips_between", misplaced)
    monkeypatch.setattr(tiles, "_MOST_WORK", 2000)
    kernel = kernel_of([(1, X)], md.Noise.uniform(X))
    found = mean_of(sp.Piecewise((1, A < 0.3), (0, True)), kernel)
    assert 0.3 in found and found.width > 1e-3


@pytest.mark.parametrize(
    ("noise", "law", "update", "plain"),
    [
        (md.Noise.normal(X), stats.norm, sp.tanh(X + A), lambda a, x: np.tanh(x + a)),
        (
            md.Noise(X, sp.exp(-abs(X)) / 2),
            stats.laplace,
            sp.Max(-1, sp.Min(1, X - A**2)),
            lambda a, x: np.clip(x - a * a, -1, 1),
        ),
    ],
    ids=["tanh", "clipped"],
)
def test_the_expectation_of_a_broken_potential_is_within_its_error(monkeypatch, noise, law, update, plain):
    rng, seen = np.random.default_rng(4), []

    def with_jumps(guess):
        mesh = guess.grid.mesh
        steps = np.r_[rng.normal(size=mesh.panels).repeat(mesh.order), rng.normal(size=len(mesh.points))]
        return guess._replace(columns=guess.columns + steps[:, None], aim=1e-4)

    class Recorded(expectations.Expectations):
        def __init__(self, kernel, cases, v, noise, tried):
            super().__init__(kernel, cases, v, noise, tried)
            self.v, self.tried = v, tried

        def series(self, kept):
            seen.append((self.v, self.tried.part(kept), super().series(kept)))
            return seen[-1][2]

    monkeypatch.setattr(residuals, "Expectations", Recorded)
    monkeypatch.setattr(tiles, "_MOST_WORK", 20_000)
    spoil(monkeypatch, with_jumps)
    mean_of(A**2, kernel_of([(1, update)], noise, (-1, 1)))
    v, ends = (
        seen[0][0],
        {float(cell.lower): k[0] for cell, k in seen[0][0].panels_of.items() if cell.is_point},
    )

    def potential(t):
        k = ends.get(t, int(v.panel_at(t)))
        low, high = v.panels.low[k], v.panels.high[k]
        return polynomial.polyval((2 * t - low - high) / (high - low), v.coefficients[0, k, :, 0])

    def expectation(a):
        cuts = [
            optimize.brentq(lambda x, t=t: plain(a, x) - t, -40, 40)
            for t in v.edges[1:-1].clip(-1 + 1e-14, 1 - 1e-14)
        ]
        parts = pairwise(np.unique([-40, *cuts, 0, 40]))
        return sum(
            integrate.quad(lambda x: potential(plain(a, x)) * law.pdf(x), *part, epsabs=1e-12)[0]
            for part in parts
        )

    found = [
        tile for _, some, ahead in seen for tile in zip(*some.intervals, some.is_point, *ahead, strict=True)
    ]
    chosen = [found[k] for k in rng.permutation(len(found)) if not found[k][2]][:5]
    assert min(error for *_, error in chosen) < 1e-4
    for low, high, _, coefficients, error in chosen:
        s = rng.uniform(-1, 1)
        truth = expectation((low + high) / 2 + (high - low) / 2 * s)
        assert abs(chebyshev.chebval(s, coefficients[0]) - truth) <= error + 1e-11


def test_threads_change_nothing():
    def enclose(horizon):
        return md.analyze(LEAKY).ber(horizon, certify=True)

    horizons = [None, 3, 4]
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(enclose, horizons)) == list(map(enclose, horizons))
