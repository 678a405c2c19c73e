"""Formulas whose derivative, closed form or first digits suggest something that is false."""

from fractions import Fraction

import pytest
import sympy as sp
from subjects import HALF, A, D, X, queue, when
from sympy import Rational, stats

import markovdecon as md
from markovdecon.checks.reals.cases import slope_on
from markovdecon.intervals.arrays import Bounds, OnBoxes
from markovdecon.intervals.precision import working_precision
from markovdecon.markov.description.series import convergence, geometric_sum
from markovdecon.markov.lattice.increments import LatticeIncrements
from markovdecon.markov.processes.base import unwrapped

NORMAL, K = md.Noise.normal(X), sp.Symbol("k", integer=True, positive=True)


@pytest.mark.parametrize("bounded", [sp.atan(sp.tan(X)), X - sp.floor(X), sp.frac(X), sp.acot(sp.cot(X))])
def test_a_noise_with_slope_one_need_not_reach_everywhere(bounded):
    process = md.RandomMap({A: A / 2 + bounded}, NORMAL)
    assert not md.check_irreducible(process) and not md.check_recurrent(process)


def test_a_noise_that_is_affine_in_disguise_or_in_cases_does():
    assert md.check_irreducible(md.RandomMap({A: A / 2 + (X + 1) ** 2 - X**2}, NORMAL))
    assert md.check_irreducible(md.RandomMap({A: when(A > 0, A / 2 + X, 2 * X)}, NORMAL))


def test_a_pole_that_a_case_leaves_out_is_still_unbounded():
    assert not md.check_aperiodic(md.RandomMap({A: when(A > 0, 1 / A) + X}, NORMAL))


def test_a_slope_has_no_bound_across_a_pole():
    boxes = OnBoxes({X: Bounds.of([-1.0, 1.0], [1.0, 2.0])})
    across, beside = slope_on(X + sp.atan(1 / X) + sp.atan(X), X, boxes).size
    assert across == float("inf") and beside < 3


def test_a_memory_that_jumps_in_the_noise_skips_values():
    # It never lies between 2/5 and 3/5, though its slope is bounded and it takes values on both sides.
    memory = Rational(2, 5) * X + sp.floor(2 * X) * Rational(3, 5) + when(X < HALF, Rational(2, 5) * X)
    kernel = md.HybridKernel(A, D, [md.Move(1, 0, sp.Min(memory, 1))], md.Noise.uniform(X), lower=0, upper=0)
    assert not md.check_irreducible(kernel)


@pytest.mark.parametrize("memory", [(1 + sp.erf(X)) / 2, HALF + sp.atan(X) / sp.pi, (1 + sp.tanh(X)) / 2])
def test_a_memory_that_tends_to_its_ends_covers_its_interval(memory):
    def kernel(formula):
        return md.HybridKernel(A, D, [md.Move(1, 0, formula)], NORMAL, lower=0, upper=0)

    assert md.check_irreducible(kernel(memory))
    assert not md.check_irreducible(kernel(memory * (1 - Rational(1, 10**30))))


@pytest.mark.parametrize(
    ("term", "converges"),
    [
        (K * HALF ** sp.ceiling(K / 2), True),
        (1 / K - 1 / (K + 1), True),
        (K * (1 / K - 1 / (K + 1)), False),
        (1 / sp.sqrt(K) - 1 / sp.sqrt(K + 1), True),
        (K * (1 / sp.sqrt(K) - 1 / sp.sqrt(K + 1)), False),
        (5**K / sp.factorial(K), True),
        (sp.binomial(2 * K, K) / 4**K, False),
        (sp.binomial(2 * K, K) / 4**K / (K + 1), True),
        (K * sp.beta(K, 2), False),
        (K * sp.beta(K, Rational(5, 2)), True),
        (K**9 * (HALF**K + Rational(1, 3) ** K), True),
        (HALF ** (K**2) * 3**K, None),
        (1 / (K * sp.log(K + 1) ** 2), None),
        (1 / (K * sp.log(K + 1)), None),
    ],
)
def test_the_convergence_of_a_series_is_proved_or_left_open(term, converges):
    found = convergence(term, K)
    if converges is None:
        assert found is None or bool(found) == (term != 1 / (K * sp.log(K + 1)))
    else:
        assert found == sp.S(converges)


@pytest.mark.parametrize(
    "term",
    [
        K**3 * HALF**K,
        K * HALF ** sp.floor(2 * K / 3),
        sp.Mod(K, 3) * sp.exp(-K / 2),
        (K + (-1) ** K) ** 2 / 3**K,
    ],
)
def test_a_geometric_series_is_summed_exactly(term):
    partial = sum(float(term.subs(K, k)) for k in range(2, 120))
    assert float(geometric_sum(term, K, sp.Integer(2))) == pytest.approx(partial, rel=1e-12)
    assert geometric_sum(term * 4**K, K, sp.Integer(2)) is sp.nan


@pytest.mark.parametrize(
    ("mass", "mean"),
    [
        (K**-3 / sp.zeta(3), sp.zeta(2) / sp.zeta(3)),
        (4 / (K * (K + 1) * (K + 2)), 2),
        (when(sp.Eq(K, 1), Rational(3, 4), HALF ** (K + 1)), Rational(3, 2)),
        (1 / (K * (K + 1)), sp.oo),
    ],
)
def test_the_mean_of_a_law_given_by_its_masses(mass, mean):
    k = sp.Symbol("k", integer=True)
    count = stats.DiscreteRV(k, mass.subs(K, k), sp.S.Naturals)
    (move,) = unwrapped(md.CountableChain(D, {count - sp.Min(D, 3): 1}, lower=0)).varying[()]
    assert move.draws[0].moment(1) == mean


def test_a_light_tail_with_stairs_has_a_finite_mean():
    k, q = sp.Symbol("k", integer=True), 1 / (D + 2)
    count = stats.DiscreteRV(k, (1 - q) / 2 * q ** (sp.ceiling(k / 2) - 1), sp.S.Naturals)
    verdict = md.check_positive_recurrent(md.CountableChain(D, {count - 1 - sp.Min(D, 5): 1}, lower=0))
    assert verdict and "assumes" not in verdict.reason


SERVED = -sp.Min(D, 1)


@pytest.mark.parametrize(
    "service",
    [
        stats.Bernoulli("s", Rational(2, 5), SERVED, 0),
        stats.Binomial("s", 1, Rational(2, 5), SERVED, 0),
        stats.FiniteRV("s", {SERVED: Rational(2, 5), 0: Rational(3, 5)}),
        stats.DiscreteUniform("s", [SERVED, -(SERVED**2), 0, sp.Min(D, 0), -sp.Min(D, 0)]),
    ],
)
def test_values_of_a_variable_may_coincide_at_a_state(service):
    # The ratio of neighbours is (1/4)/(3/10) at 0, and (3/20)/(3/10) above: the mean is 5/4.
    chain = md.CountableChain(D, {stats.Bernoulli("a", Rational(1, 4)) + service: 1}, lower=0)
    assert chain.stationary().expect(D).value == pytest.approx(1.25, abs=1e-12)


DIE = stats.Die("die", 5)


@pytest.mark.parametrize(
    ("statistic", "value"),
    [
        (stats.Expectation(DIE), 3),
        (stats.Variance(DIE), 2),
        (5 * stats.Probability(DIE > 2), 3),
        (stats.Covariance(DIE, 2 * DIE), 4),
        (stats.CentralMoment(stats.Poisson("other", 2), 3), 2),
    ],
)
def test_a_statistic_in_a_jump_is_a_number(statistic, value):
    assert md.CountableChain(D, {DIE - statistic: 1}).jumps == md.CountableChain(D, {DIE - value: 1}).jumps


def test_a_conditional_mean_in_a_jump_is_refused():
    with pytest.raises(md.InputError, match="conditional"):
        md.CountableChain(D, {DIE - stats.Expectation(DIE, DIE > 2): 1})


def queue_with_memory(up, down):
    down = when(D > 0, down)
    moves = [md.Move(up, 1, X), md.Move(down, -1, X), md.Move(1 - up - down, 0, X)]
    return md.HybridKernel(A, D, moves, md.Noise.uniform(X), lower=0)


@pytest.mark.parametrize("queue", [queue, queue_with_memory])
def test_epsilon_is_met_exactly_or_not_at_all(queue):
    third, tiny = Fraction(1, 3), Rational(1, 10**70)
    assert md.check_drift(queue(Rational(1, 6), HALF), D, third).certificate.epsilon == third
    assert not md.check_drift(queue(Rational(1, 6) + tiny, HALF), D, third)
    assert not md.check_drift(queue(Rational(1, 6), HALF), D, third + tiny)


def test_a_total_a_hair_above_one_is_not_taken_for_valid():
    up = HALF + when(sp.Eq(D, 5), Rational(1, 10**70))
    assert "assumes" not in md.check_irreducible(queue(HALF, HALF)).reason
    assert "assumes" in md.check_irreducible(queue(up, HALF)).reason


def test_a_negative_function_does_not_shrink_the_bound_on_rare_jumps():
    chain = unwrapped(md.CountableChain(D, {stats.Zeta("count", 3) - sp.Min(D, 2): 1}, lower=0))
    # Only a count of 297 or more changes V, and those are too rare to be listed.
    with working_precision(192):
        change = LatticeIncrements(chain, when(D < 300, -1)).at((), 5)
    assert change.upper() >= float(sp.zeta(3, 297) / sp.zeta(3))


def test_reversibility_needs_an_equilibrium():
    for chain in (md.CountableChain(D, {1: 0.75, -1: 0.25}), queue(HALF, HALF)):
        verdict = md.check_reversible(chain)
        assert verdict.status == "refuted" and "no invariant law" in verdict.reason
    assert md.check_reversible(queue(HALF / 2, HALF))
