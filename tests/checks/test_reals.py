"""Verdicts on processes that have no density, or several reals."""

import numpy as np
import pytest
import sympy as sp
from rich_rules import Lookahead, Mixed, TwoResiduals
from subjects import HALF, STICKY, A, D, Hysteresis, Logistic, Threshold, X, paper_system, rule_decoder, when

import markovdecon as md
from markovdecon.checks.families.choice import provers_for
from markovdecon.checks.reals.cases import cased_map
from markovdecon.checks.reals.contraction import Contraction
from markovdecon.checks.reals.noise_bounds import has_bounded_density, mean_size
from markovdecon.checks.reals.verdicts import convergence_of_errors, drift_of_reals
from markovdecon.intervals.arrays import Bounds, OnBoxes, distributed
from markovdecon.markov.processes.environment import form_of
from markovdecon.symbolic.arrays import array_function
from markovdecon.symbolic.exponentials import LogAddExp

B = sp.Symbol("b", real=True)
NORMAL, GAUSS = md.Noise.normal(X), md.GaussianChannel(0.3)


def leaky(pole, channel=GAUSS, **others):
    return md.System(channel, encoder=md.LeakyIntegrator(pole), **others)


def errors_of(decoder):
    return form_of(md.analyze(decoder).process)


def ergodic(kernel):
    kernel = form_of(kernel)
    provers = provers_for(kernel)
    return provers.ergodicity_by_steering(provers.drift())


@pytest.mark.parametrize(
    "formula",
    [
        A - LogAddExp(A, 0) + 3 * LogAddExp(B, A) / 7,
        sp.Max(A, B) - A + sp.Min(A * B, 1) ** 3,
        sp.erfc(A) / (1 + B**2) - sp.log(1 + sp.exp(A)) * sp.sin(B),
        when(A > B, sp.sqrt(abs(A)), sp.tanh(B) / A) + sp.cosh(A / 9) ** -2,
    ],
)
def test_bounds_on_arrays_hold_the_values(formula):
    rng = np.random.default_rng(1)
    ends = np.sort(rng.normal(size=(2, 2, 4000)) * 10.0 ** rng.integers(-3, 2, 4000), axis=1)
    low, high = OnBoxes({A: Bounds(*ends[0]), B: Bounds(*ends[1])}).bounds(distributed(formula))
    for share in (0, 1, rng.random((2, 4000))):
        values = array_function(formula, (A, B))(
            *np.where(share == 1, ends[:, 1], ends[:, 0] + share * np.ptp(ends, axis=1))
        )
        assert ((low <= values) & (values <= high)).all()
    assert np.isfinite(high - low).mean() > 0.5


def test_a_variable_cancels_on_an_unbounded_box():
    assert OnBoxes({A: Bounds.of(0, np.inf)}).bounds(A - LogAddExp(A, 0)).low == pytest.approx(-np.log(2))


def test_bounds_on_a_noise():
    assert 1 <= mean_size(NORMAL) / np.sqrt(2 / np.pi) < 1.1
    assert mean_size(md.Noise(X, 1 / (sp.pi * (1 + X**2)))) == np.inf
    assert has_bounded_density(NORMAL)
    assert not has_bounded_density(md.Noise(X, when((X > 0) & (X < 1), 1 / (2 * sp.sqrt(X)))))


@pytest.mark.parametrize(
    ("decoder", "pole"),
    [
        (md.OneState(leaky(0.999)), 0.999),
        (md.OneState(leaky(0.95, md.UniformChannel(0.1))), 0.95),
        pytest.param(
            md.OneState(leaky(0.7, md.LaplaceChannel(0.4), source=md.Bernoulli(0.2))),
            0.7,
            marks=pytest.mark.deep,
        ),
        (Hysteresis(leaky(0.9)), 0.9),
        pytest.param(md.OneState(leaky(-0.6, Logistic(0.4))), 0.6, marks=pytest.mark.deep),
        pytest.param(Threshold(leaky(0.9, source=STICKY)), 0.9, marks=pytest.mark.deep),
    ],
)
def test_a_leaky_integrator_contracts_by_its_pole(decoder, pole):
    verdict = ergodic(errors_of(decoder))
    assert verdict and isinstance(verdict.certificate, Contraction)
    assert pole <= verdict.certificate.factor < pole + 1e-9


def test_a_contracting_memory_beside_a_level():
    def rule(residual, mean):
        bit = when(residual > HALF + mean / 10)
        return md.Step(bit, bit, (mean + bit) / 2)

    assert isinstance(ergodic(errors_of(rule_decoder(rule, md.Interval(0, 1)))).certificate, Contraction)


@pytest.mark.parametrize(
    "moves",
    [
        # Each end attracts its own half.
        [(1, {A: when(A < HALF, A / 2, (A + 1) / 2)})],
        [(when(A < HALF), {A: A / 2}), (when(A < HALF, 0, 1), {A: (A + 1) / 2})],
        # The probabilities are Lipschitz, but both ends absorb.
        [(1 - A, {A: A / 2}), (A, {A: (A + 1) / 2})],
        # Nothing contracts.
        [(HALF, {A: 1 - A}), (HALF, {A: A})],
        [(1, {A: A**2})],
        # Each phase keeps to itself.
        [(HALF, {A: A / 2, B: B}), (HALF, {A: (A + 1) / 2})],
    ],
)
def test_no_uniqueness_is_proved_where_there_are_two_laws(moves):
    ranges = {A: (0, 1)} | ({B: {0, 1}} if B in moves[0][1] else {})
    assert not ergodic(md.RandomMap(moves, ranges=ranges))


def test_bounded_noise_that_cannot_undo_an_error():
    # The signal never crosses 0 from either end.
    assert not ergodic(md.RandomMap({A: A / 2 + when(A + X / 4 > 0, HALF, -HALF)}, ranges={A: (-1, 1)}))


def test_a_cost_with_a_jump_is_not_said_to_converge():
    # From 1 the path tends to 0 and never gets there, so its mean of [a > 0] is 1, and the law's is 0.
    kernel = form_of(md.RandomMap({A: A / 2}, NORMAL, ranges={A: (0, 1)}))
    verdict = ergodic(kernel)
    assert verdict and convergence_of_errors(kernel, verdict, [when(A + X > 0)])
    assert convergence_of_errors(kernel, verdict, [when(A > 0)]).status == "undecided"


def survivors_step(weights, level, sigma, bit, noise):
    """Three survivors, written apart from the package."""
    first, last = np.broadcast_arrays(*weights, noise)[:2]
    merged = np.array([first, np.logaddexp(first, 0), np.logaddexp(0, last), last])
    merged = merged - (bit - level + noise - np.arange(-1, 3)[:, None]) ** 2 / (2 * sigma**2)
    up = merged[3] > merged[0]
    kept = np.where(up, merged[1:], merged[:3])
    return kept[0] - kept[1], kept[2] - kept[1], level + up - bit


@pytest.mark.parametrize(
    "snr_db", [0, 10, *(pytest.param(x, marks=pytest.mark.deep) for x in (-5, 3, 5, 7, 20))]
)
def test_three_survivors_are_ergodic(snr_db):
    kernel, sigma = errors_of(md.NStates(paper_system(snr_db), 3)), 10 ** (-snr_db / 20)
    verdict = ergodic(kernel)
    assert verdict and verdict.premises[-1].certificate.steps >= 2
    found = drift_of_reals(kernel).certificate
    function, rng = array_function(found.function, kernel.space.symbols), np.random.default_rng(0)
    for level in (found.levels[0] - 1, found.levels[-1] + 1, 40, -40):
        for weights in rng.normal(size=(25, 2)) * 10.0 ** rng.integers(-1, 4, (25, 2)):
            after = [survivors_step(weights, level, sigma, u, rng.normal(0, sigma, 2000)) for u in (0, 1)]
            assert np.mean([function(*state) for state in after]) - function(*weights, level) < -0.7


@pytest.mark.parametrize(
    "decoder",
    [
        Lookahead(md.System(md.GaussianChannel(0.4))),
        TwoResiduals(md.System(md.GaussianChannel(0.5))),
        md.OneState(md.System(md.CorrelatedChannel(0.4, 0.9))),
        pytest.param(Mixed(leaky(0.8)), marks=pytest.mark.deep),
        pytest.param(Lookahead(leaky(0.9)), marks=pytest.mark.deep),
        pytest.param(md.TwoStates(md.System(md.CorrelatedChannel(0.4, 0.5))), marks=pytest.mark.deep),
    ],
)
def test_other_rules_with_unbounded_or_several_reals(decoder):
    kernel = errors_of(decoder)
    assert drift_of_reals(kernel) and ergodic(kernel)


@pytest.mark.deep
def test_four_survivors_drift_back():
    assert drift_of_reals(errors_of(md.NStates(paper_system(), 4)))


def test_the_checkers_and_the_analysis_use_these_proofs():
    verdicts = md.analyze(md.OneState(leaky(0.999))).verdicts()
    assert verdicts["unique ergodic law"] and verdicts["the error rate converges"]
    three = md.analyze(md.NStates(paper_system(0), 3)).process
    assert md.check_drift(three) and md.check_ergodic(three)


INWARD = D + when(X + D < 0, 1, -1)


@pytest.mark.parametrize(
    ("moves", "noise"),
    [
        ({A: A + X, D: INWARD}, NORMAL),
        ({A: A / 2 + B, B: A + B / 2 + X}, NORMAL),
        ({A: A / 2 + X, D: D + when(A > -0.1, 1, -1)}, NORMAL),
        ({A: A / 2 + X, B: B + when(X > 0, HALF, -HALF)}, NORMAL),
        # The memory learns the level, and then pushes it outward.
        ({A: A / 2 + D + X, D: D + when(A - D + X > 0, 1, -1)}, NORMAL),
        # |a| has no mean after a step.
        ({A: A / 2 + X, B: A}, md.Noise(X, 1 / (sp.pi * (1 + X**2)))),
    ],
)
def test_no_drift_is_proved_where_something_wanders(moves, noise):
    kernel = form_of(md.RandomMap(moves, noise))
    assert drift_of_reals(kernel).status == "undecided"
    assert not ergodic(kernel)


def test_a_real_that_moves_by_jumps_serves_as_a_level():
    kernel = form_of(md.RandomMap({A: A / 2 + X, B: B + when(A + B + X < 0, sp.sqrt(2), -1)}, NORMAL))
    assert drift_of_reals(kernel).certificate.region.subs({A: 0, B: 10**6}) == sp.false


def test_two_reals_that_move_as_one_have_no_small_set():
    verdict = ergodic(md.RandomMap({A: A / 2 + X, B: B / 2 + X}, NORMAL))
    assert isinstance(verdict.certificate, Contraction)


def test_a_jump_without_cases_is_refused():
    with pytest.raises(md.AnalysisError, match="finitely many cases"):
        cased_map(form_of(md.RandomMap({A: A / 2 + X, D: sp.floor(A)}, NORMAL)))
