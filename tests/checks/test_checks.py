import json
from fractions import Fraction

import numpy as np
import pytest
import sympy as sp
from hypothesis import given
from hypothesis import strategies as st
from subjects import HALF, A, D, X, queue, theory_of, when
from sympy import Eq, Rational

import markovdecon as md
from markovdecon.paper.printed import DRIFT_FUNCTION

QUARTER = HALF / 2
WALK = md.CountableChain(D, {1: HALF, -1: HALF})


def birth_death(up, down):
    return md.CountableChain(D, {1: up, -1: when(D > 0, down)}, lower=0)


def hybrid(up, memory=X, noise=None):
    moves = [
        md.Move(when(D > 0, up, HALF), 1, memory),
        md.Move(when(D > 0, 1 - up), -1, memory),
        md.Move(when(D > 0, 0, HALF), 0, memory),
    ]
    return md.HybridKernel(A, D, moves, noise or md.Noise.uniform(X), lower=0)


@pytest.mark.parametrize(
    "function", [None, D, D**2, D / 1000, when(D < 7, 3, 2 * D), sp.exp(D / 4), D ** Rational(3, 2)]
)
def test_a_drift_certificate_is_true(function):
    chain, certificate = queue(), md.check_drift(queue(), function).certificate
    change = chain.apply(certificate.function) - certificate.function
    for level in [*range(60), 10**3]:
        assert change.subs(D, level) <= -certificate.epsilon + certificate.b * int(
            level in certificate.levels
        )


def test_a_given_epsilon_is_not_rescaled():
    assert md.check_drift(queue(), D, epsilon=0.25).certificate.epsilon == QUARTER
    assert md.check_drift(queue(), D, epsilon=0.26).status == "refuted"
    assert md.check_drift(queue(), epsilon=3).certificate.epsilon == 3


@pytest.mark.parametrize(
    ("process", "function"),
    [
        (WALK, None),
        (WALK, abs(D)),
        (WALK, D**2),
        (WALK, sp.sqrt(abs(D))),
        (birth_death(when(D > 10**6, HALF, QUARTER), when(D > 10**6, QUARTER, HALF)), D),
        (birth_death(when(D > 10**6, HALF, QUARTER), when(D > 10**6, QUARTER, HALF)), None),
        (birth_death(QUARTER + D / (3 * D + 10**9), HALF - D / (8 * D + 10**9)), D**2),
        (birth_death(HALF, QUARTER), -D),
        (queue(), sp.S.One),
    ],
)
def test_drift_traps(process, function):
    verdict = md.check_drift(process, function)
    assert not verdict
    assert function == sp.sqrt(abs(D)) or (verdict.status == "refuted" and verdict.witness is not None)


def test_drift_that_fails_on_a_sliver_of_memory():
    edge = Rational(3, 10)
    assert md.check_drift(hybrid(QUARTER), D)
    verdict = md.check_drift(
        hybrid(when((edge < A) & (edge + Rational(1, 10**9) > A), 3 * QUARTER, QUARTER)), D
    )
    assert verdict.status == "refuted" and 0.3 < verdict.witness[0] < 0.3 + 1e-9
    assert not md.check_drift(hybrid(QUARTER + HALF * sp.exp(-(((A - edge) * 10**9) ** 2))), D)


@given(
    st.integers(1, 5),
    st.integers(1, 5),
    st.integers(1, 5),
    st.sampled_from([0, 3, 10**3, 10**9]),
    st.integers(1, 2),
)
def test_verdicts_are_right_where_the_truth_is_known(near, far, down, switch, jump):
    chain = md.CountableChain(
        D,
        {jump: when(switch < D, Rational(far, 10), Rational(near, 10)), -1: when(D > 0, Rational(down, 10))},
        lower=0,
    )
    expected = "proved" if jump * far < down else "refuted"
    assert md.check_drift(chain).status == md.check_positive_recurrent(chain).status == expected


@given(st.integers(-6, 6))
def test_a_drift_that_fades_is_never_proved_wrongly(pull):
    # The law falls as d to the power -pull, so it can be normalised only past 1.
    tilt = Rational(pull, 4) / (D + 4)
    verdict = md.check_positive_recurrent(birth_death(HALF - tilt, HALF + tilt))
    assert verdict.status != ("proved" if pull <= 1 else "refuted")
    assert pull < 2 or verdict


@pytest.mark.parametrize("sigma", [0.3, 3])
@pytest.mark.parametrize("kind", [md.OneState, md.TwoStates])
def test_the_papers_decoders_are_positive_recurrent(kind, sigma):
    verdicts = md.analyze(kind(md.System(md.GaussianChannel(sigma)))).verdicts()
    assert len(verdicts) == 6 and all(verdicts.values())
    assert json.dumps(verdicts["positive recurrent"].to_dict())


def test_drift_of_two_states_for_given_functions():
    kernel = theory_of(md.TwoStates).process
    assert md.check_drift(kernel, D**2).status == "refuted"
    certificate = md.check_drift(kernel, DRIFT_FUNCTION, epsilon=1).certificate
    ahead = kernel.apply(certificate.function)
    for alpha, level in [(0, 2), (1, -2), (0.01, 3), (0.5, 0), (0, 0), (0.99, -1)]:
        change = ahead(alpha, level) - certificate.function.subs({kernel.memory: alpha, D: level})
        assert change <= -1 + certificate.b * int(level in certificate.levels)


def test_symbolic_drift():
    assert md.check_drift(theory_of(md.OneState).symbolic_process()).certificate.levels == range(1)
    rate = sp.Symbol("rate", positive=True)
    assert md.check_drift(birth_death(1 / (3 + rate), HALF), D)
    assert not md.check_drift(birth_death(rate / (2 + 2 * rate), QUARTER), D)


@pytest.mark.parametrize(
    "process",
    [
        birth_death(when(Eq(D, 1000), 0, QUARTER), when(Eq(D, 1001), 0, HALF)),
        birth_death(when(Eq(D, 10**12), 0, QUARTER), HALF),
        birth_death(QUARTER * (D - 1000) ** 2 / (1 + (D - 1000) ** 2), HALF),
        birth_death(when(Eq(sp.Mod(D, 7), 5), 0, QUARTER), HALF),
        md.CountableChain(D, {3: QUARTER, -3: QUARTER}),
        md.CountableChain(D, {1: HALF}),
        md.FiniteChain([[0.5, 0.5], [0, 1]]),
        hybrid(QUARTER, X / 2),
        hybrid(QUARTER, A / 2),
        hybrid(when(Eq(D, 1000), 0, QUARTER)),
    ],
)
def test_reducible_processes_are_refuted(process):
    verdict = md.check_irreducible(process)
    assert (
        verdict.status == md.check_positive_recurrent(process).status == "refuted"
        and verdict.witness is not None
    )


@pytest.mark.parametrize(
    "process",
    [
        WALK,
        birth_death(sp.exp(-(D**2) - 10**4), HALF),
        md.CountableChain(D, {3: QUARTER, -5: QUARTER}),
        md.FiniteChain([[1, 1e-300], [1, 0]]),
        hybrid(QUARTER),
        hybrid(QUARTER, 1 / (1 + sp.exp(A - X)), md.Noise.normal(X)),
    ],
)
def test_irreducible_processes_are_proved(process):
    assert md.check_irreducible(process)


def test_bounded_noise_breaks_irreducibility_but_leaves_one_law():
    theory = md.analyze(md.OneState(md.System(md.UniformChannel(0.2))))
    assert md.check_irreducible(theory.process).status == "refuted"
    assert md.check_ergodic(theory.process) and theory.ber().upper == 0


def test_ergodicity_is_refuted_by_two_closed_classes():
    cut = birth_death(when(Eq(D, 1000), 0, QUARTER), when(Eq(D, 1001), 0, HALF))
    for process in (cut, md.FiniteChain(np.eye(2)), WALK):
        assert md.check_ergodic(process).status == "refuted"


def test_a_conclusion_is_no_stronger_than_its_premises():
    verdict = md.check_positive_recurrent(hybrid(QUARTER, (A + X) / 2))
    assert verdict.status == "undecided" and [p.status for p in verdict.premises[:2]] == [
        "undecided",
        "proved",
    ]
    assert md.check_ergodic(hybrid(QUARTER, (A + X) / 2))
    assert md.check_positive_recurrent(queue(), -D)


def test_aperiodicity():
    alternating = md.HybridKernel(A, D, [md.Move(HALF, 1, X), md.Move(HALF, -1, X)], md.Noise.uniform(X))
    for periodic in (
        WALK,
        md.CountableChain(D, {1: HALF, -2: HALF}),
        md.FiniteChain([[0, 1], [1, 0]]),
        alternating,
    ):
        assert md.check_aperiodic(periodic).status == "refuted"
        assert not md.check_minorisation(periodic)
    for aperiodic in (queue(), md.CountableChain(D, {1: QUARTER, -1: QUARTER, 2: HALF}), hybrid(QUARTER)):
        assert md.check_aperiodic(aperiodic)


def test_a_minorisation_is_true():
    kernel = theory_of(md.TwoStates).process
    found = md.check_minorisation(kernel).certificate
    (low, high), level = found.measure
    assert found.states == ((0, 1), 0) and 0 < low < high < 1
    for alpha in (0, 0.3, 0.999):
        assert kernel.probability((alpha, 0), ((low, low + (high - low) / 8), [level])) >= found.constant / 8


def test_feller():
    assert md.check_feller(queue()) and md.check_feller(
        hybrid(when(A < HALF, A, 1 - A), when(X < A, X, A * X))
    )
    for kernel in (hybrid(when(A < HALF, QUARTER, HALF)), hybrid(QUARTER, when(A < HALF, X / 4, 1))):
        verdict = md.check_feller(kernel)
        assert verdict.status == "refuted" and verdict.witness[0] == 0.5
    assert not md.check_feller(hybrid(QUARTER, sp.floor(3 * A) / 3))


def test_reversibility():
    third = Fraction(1, 3)
    assert md.check_reversible(queue()) and md.check_reversible(md.FiniteChain([[third] * 3] * 3))
    for process in (
        md.FiniteChain([[0, 0.6, 0.4], [0.4, 0, 0.6], [0.6, 0.4, 0]]),
        md.CountableChain(D, {2: 0.1, -1: when(D > 0, HALF)}, lower=0),
        theory_of(md.TwoStates).process,
    ):
        assert md.check_reversible(process).status == "refuted"


def test_coupling():
    swap, stay, reset = (md.FiniteChain(matrix) for matrix in ([[0, 1], [1, 0]], np.eye(2), [[1, 0], [1, 0]]))
    assert md.check_coupling(md.RandomEnvironmentChain([swap, reset]))
    assert md.check_coupling(md.RandomEnvironmentChain([swap, stay])).status == "refuted"
    assert md.check_coupling(theory_of(md.TwoStates).environment_chain)
    assert not md.check_coupling(
        md.RandomEnvironmentChain([md.CountableChain(D, {1: 1}), md.CountableChain(D, {-1: 1})])
    )


def test_a_checker_needs_a_process():
    with pytest.raises(md.InputError, match="takes a process"):
        md.check_drift(theory_of(md.OneState))


def test_a_heavy_tail_is_positive_because_it_keeps_falling():
    tail = (sp.pi / 2 - sp.atan(D + 1)) / 4
    assert md.check_irreducible(queue(tail))
    assert not md.check_irreducible(queue(when(D < 10**5, tail, 0)))
    assert not md.check_irreducible(queue((sp.atan(D + 1) - sp.atan(10**5)) ** 2 / 10))
