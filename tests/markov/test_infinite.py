import numpy as np
import pytest
import sympy as sp
from hypothesis import given
from subjects import HALF, A, D, X, queue, when
from sympy import Rational

import markovdecon as md
from markovdecon.intervals.precision import working_precision
from markovdecon.markov.description.space import State
from markovdecon.markov.lattice.beyond import beyond
from markovdecon.markov.plans import Plan
from markovdecon.markov.processes.base import unwrapped
from markovdecon.testing import ProcessLaws, strategies


def pulled_kernel(memory=X):
    up = when(D >= 0, Rational(1, 8) + A / 4, Rational(3, 4))
    return md.HybridKernel(
        A, D, [md.Move(up, 1, memory), md.Move(1 - up, -1, (A + X) / 2)], md.Noise.uniform(X)
    )


def test_a_queue_has_its_geometric_law():
    law = queue().stationary()
    assert (law[3], law[-1], law[900]) == pytest.approx((1 / 16, 0, 2.0**-901), rel=1e-14, abs=0)
    mean = law.expect(D**2)
    assert mean.basis == "enclosure" and 3 in mean and mean.width < 1e-14
    assert 0.125 in law.probability(D >= 3)
    assert sp.simplify(queue().product_formula().subs(D, 5).doit()) == Rational(1, 32)


@given(strategies.countable_chains(max_jump=3))
def test_enclosures_contain_the_exact_mean(chain):
    up = max(chain.jumps)
    rise, fall = chain.jumps[up], chain.jumps[-1].subs(D, 1)
    # From the balance of d and of d².
    exact = rise * up * (up + 1) / (2 * (fall - rise * up))
    mean = chain.stationary(digits=25).expect(D)
    assert mean.lower <= exact <= mean.upper and mean.width < 1e-24


def test_a_second_well_far_away_is_not_missed():
    outward = (D > 100) & (D < 400)
    chain = md.CountableChain(
        D, {1: when(outward, HALF, HALF / 2), -1: when(D > 0, when(outward, HALF / 2, HALF))}, lower=0
    )
    assert chain.stationary().expect(D).value == pytest.approx(399.5, abs=1)


def test_no_mean_is_given_where_there_is_none():
    with pytest.raises(md.InvariantLawError, match="not positive recurrent"):
        md.CountableChain(D, {1: HALF, -1: HALF}).stationary()
    with pytest.raises(md.AccuracyError, match="may be infinite"):
        queue().stationary().expect(3**D)
    with pytest.raises(md.InvariantLawError, match="not unique"):
        md.CountableChain(D, {2: HALF / 2, -2: when(D > 1, HALF)}, lower=0).stationary()


def test_steps_of_a_countable_chain():
    chain = queue()
    assert chain.probability(0, [1], steps=2) == pytest.approx(1 / 4)
    assert chain.apply(D).subs(D, 5) == Rational(19, 4)
    assert chain.push({0: 0.5, 2: 0.5})[1] == pytest.approx(3 / 8)
    finite = md.FiniteChain(
        np.diag([0.25] * 79, 1) + np.diag([0.5] * 79, -1) + np.diag([0.75] + [0.25] * 78 + [0.5])
    )
    assert chain.asymptotic_variance(D).value == pytest.approx(
        finite.asymptotic_variance(np.arange(80)), rel=1e-12
    )
    assert chain.poisson(D)(3).value == pytest.approx(finite.poisson(np.arange(80))[3], rel=1e-12)


def test_steps_of_a_hybrid_kernel():
    kernel = pulled_kernel()
    assert kernel.probability((0.5, 0), ((0, 0.5), [-1])) == pytest.approx(0.75 * 0.5)
    assert kernel.apply(A)(1.0, 0) == pytest.approx(3 / 8 * 0.5 + 5 / 8 * 0.75)
    assert kernel.cdf(sp.Symbol("b"))[1].subs({kernel.memory: HALF, D: 0, "b": HALF}) == Rational(1, 8)


def test_an_autoregression_has_its_moments():
    kernel = md.HybridKernel(A, D, [md.Move(1, 0, (A + X) / 2)], md.Noise.uniform(X), lower=0, upper=0)
    second = kernel.stationary().expect(A**2)
    assert 1 / 4 + 1 / 36 in second and second.width < 1e-9
    assert kernel.asymptotic_variance(A).value == pytest.approx(1 / 12)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: md.CountableChain(D, {1: 0.7, -1: 0.7}), "more than 1"),
        (lambda: md.CountableChain(D, {1: HALF - D}), "negative|more than 1"),
        (lambda: md.CountableChain(D, {1: 0.2, -1: 0.5}, lower=0), "leaves the states"),
        (lambda: md.CountableChain(D, {1: "1/2"}), "must be a number"),
        (lambda: md.HybridKernel(A, D, [md.Move(HALF, 0, A)]), "add up to 1"),
        (lambda: pulled_kernel(2 * X), "must stay in"),
        (lambda: queue().push(-1), "at least 0"),
    ],
)
def test_bad_processes_are_refused(build, cause):
    with pytest.raises(md.InputError, match=cause):
        build()


ENVIRONMENTS = {"calm": queue(Rational(1, 10)), "busy": queue(HALF, Rational(1, 4))}


def test_a_random_environment():
    chain = md.RandomEnvironmentChain(ENVIRONMENTS, {"calm": 0.75, "busy": 0.25})
    assert chain.kernel("busy") is ENVIRONMENTS["busy"]
    assert chain.averaged().jumps[1] == Rational(1, 5)
    assert chain.along(["busy", "calm"]).probability(0, [2]) == pytest.approx(0.05)
    extended, target = chain.extended(), ([1], ["busy", "calm"])
    law = extended.stationary()
    assert law.probability(target).value == pytest.approx(chain.stationary()[1] * 0.25 * 0.75)
    assert extended.push(law).probability(target).value == pytest.approx(law.probability(target).value)
    assert extended.probability((0, ["busy", "calm"]), ([1], ["calm"])) == pytest.approx(0.5)


def test_a_markov_environment_with_equal_rows_is_an_independent_one():
    markov = md.RandomEnvironmentChain(ENVIRONMENTS, transitions=[[0.75, 0.25]] * 2)
    sticky = md.RandomEnvironmentChain(ENVIRONMENTS, transitions=[[0.95, 0.05], [0.15, 0.85]])
    mean = md.RandomEnvironmentChain(ENVIRONMENTS, [0.75, 0.25]).stationary().expect(D).value
    assert markov.stationary().expect(D).value == pytest.approx(mean)
    assert sticky.stationary().expect(D).value > 1.2 * mean


class TestHybridKernel(ProcessLaws):
    def process(self):
        return pulled_kernel()


class TestAveragedChain(ProcessLaws):
    process = md.RandomEnvironmentChain(ENVIRONMENTS, [0.75, 0.25])


def test_a_far_wall_is_not_stepped_over():
    up = when(sp.Eq(D, 3101), 1, Rational(1, 4))
    moves = [md.Move(up, 1, X), md.Move(1 - up, when(D > 0, -1, 0), X)]
    with pytest.raises(md.MarkovDeconError, match="too many"):
        md.HybridKernel(A, D, moves, md.Noise.uniform(X), lower=0).stationary().expect(D)


def test_noise_bounded_by_max_is_not_taken_to_push_the_level_away_for_good():
    moves = [md.Move(1, when(X > HALF), A, -D)]
    kernel = md.HybridKernel(A, D, moves, md.Noise(X, sp.Max(0, 1 - abs(X))))
    chain = md.RandomEnvironmentChain({0: kernel}, [1])
    assert 1 in chain.path_mean({0: when(sp.Eq(D, 1))}, [0], (HALF, 0), periodic=True)


def test_cases_that_are_huge_where_they_are_unused_need_no_drift_bound():
    walk = unwrapped(md.CountableChain(D, {1: HALF, -1: HALF}))
    tent = when(D > HALF, sp.exp(-D), sp.exp(D))
    plan = Plan({State((), (), 0): 1.0}, np.zeros(3000, dtype=int), (tent,))
    with working_precision(128):
        assert 1 <= beyond(plan, [walk]).height < 1e6
