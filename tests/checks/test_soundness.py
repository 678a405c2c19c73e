"""Inputs on which a careless checker gives a confident wrong answer."""

import copy
import pickle
from fractions import Fraction

import numpy as np
import pytest
import sympy as sp
from subjects import HALF, A, D, X, queue, when
from sympy import Rational

import markovdecon as md
from markovdecon.checks.lyapunov import drift
from markovdecon.markov.drift import DriftCertificate

QUARTER = HALF / 2
UNIFORM = md.Noise.uniform(X)
CHECKERS = [
    getattr(md, name) for name in md.__all__ if name.startswith("check_") and name != "check_coupling"
]


def walk(up, down, memory=X, noise=UNIFORM):
    """A walk on ℕ, beside a memory that does not matter."""
    down = when(D > 0, down)
    moves = [md.Move(up, 1, memory), md.Move(down, -1, memory), md.Move(1 - up - down, 0, memory)]
    return md.HybridKernel(A, D, moves, noise, lower=0)


def thresholded(goes_up, noise):
    return md.HybridKernel(A, D, [md.Move(1, when(goes_up, 1, when(D > 0, -1)), HALF)], noise, lower=0)


def is_withheld(verdict):
    return verdict.status == "undecided" and "exact numbers" in verdict.reason


def test_a_verdict_that_hangs_on_rounding_is_withheld():
    rate = sp.Symbol("rate", positive=True)
    assert is_withheld(md.check_aperiodic(md.CountableChain(D, {1: 1 - 0.8, -1: 0.8})))
    for process in (
        queue(0.3, 1 - 0.7),
        queue(1 - 0.7, 0.3),
        queue(np.float32(1) - np.float32(0.7), np.float32(0.3) - np.float32(3e-8)),
        queue(0.3, rate).subs({rate: 0.1 * 3}),
        md.RandomEnvironmentChain([queue(0.3, 0.1 * 3), queue(0.2, 0.2)]),
        walk(0.3, 1 - 0.7),
    ):
        assert is_withheld(md.check_positive_recurrent(process))
    assert is_withheld(md.check_irreducible(queue(1 - 0.7 - 0.3, 0.5)))
    assert is_withheld(md.check_aperiodic(md.FiniteChain([[1 - 0.7 - 0.3, 0.7, 0.3], [1, 0, 0], [1, 0, 0]])))


def test_a_balance_that_rounding_tips_either_way():
    rate = np.exp(-2)
    for jumps in ({1: np.float32(1) - np.float32(1 / 3), -2: 1 / 3}, {1: 3 * rate, -3: np.exp(-1) ** 2}):
        assert is_withheld(md.check_transient(md.CountableChain(D, jumps)))
    assert is_withheld(md.check_irreducible(queue((D - 0.1 * 3 * 10) ** 2 / (4 * D**2 + 40))))


def test_robust_verdicts_are_given_for_floats():
    for process in (queue(1 - 0.8, 0.8), queue(np.float32(1 / 7), np.exp(-1)), walk(np.exp(-2), 1 - 0.7)):
        assert md.check_positive_recurrent(process) and md.check_aperiodic(process)
    assert md.check_positive_recurrent(queue(np.exp(-1), np.exp(-1))).status == "refuted"
    assert md.check_aperiodic(md.CountableChain(D, {1: 0.2, -1: 0.8})).status == "refuted"


def test_exact_numbers_stay_exact_however_small():
    tiny = Fraction(1, 10**400)
    assert md.check_aperiodic(md.CountableChain(D, {1: Fraction(1, 5) - tiny, -1: Fraction(4, 5)}))
    assert md.check_positive_recurrent(queue(Fraction(3, 10), Fraction(3, 10) + Fraction(1, 10**17)))
    found = md.check_minorisation(md.FiniteChain([[tiny, 1 - tiny], [1, 0]])).certificate
    assert 0 < found.constant <= Rational(tiny)
    assert md.check_aperiodic(md.FiniteChain([[tiny, 1 - tiny], [1.0, 0]]))
    assert md.check_minorisation(md.CountableChain(D, {1: HALF, -1: HALF})).status == "refuted"


def test_rounding_does_not_refute_reversibility():
    down = {-1: when(D > 0, 0.25), -2: when(D > 1, 0.25)}
    metropolis = md.CountableChain(D, {1: np.exp(-0.7) / 4, 2: np.exp(-1.4) / 4, **down}, lower=0)
    lopsided = md.CountableChain(D, {1: np.exp(-0.7) / 4, 2: np.exp(-1.401) / 4, **down}, lower=0)
    weights = np.random.default_rng(1).random((30, 30)).astype(np.float32)
    weights += weights.T
    single = weights / weights.sum(axis=1, keepdims=True)
    for chain in (metropolis, md.FiniteChain(single)):
        assert md.check_reversible(chain).status == "supported"
    weights[0, 1] *= 1.001
    for chain in (lopsided, md.FiniteChain(weights / weights.sum(axis=1, keepdims=True))):
        assert md.check_reversible(chain).status == "refuted"


def with_staying(steps):
    return md.FiniteChain(steps + sp.diag(*(1 - sum(row) for row in steps.tolist())))


def test_a_failure_to_simplify_refutes_nothing():
    w, energy = sp.symbols("w:3", positive=True), sp.symbols("e:3", real=True)
    spins = [(s, t) for s in (-1, 1) for t in (-1, 1)]

    def glauber(i, j):
        flipped = [k for k in (0, 1) if spins[i][k] != spins[j][k]]
        if len(flipped) != 1:
            return 0
        return (1 + spins[j][flipped[0]] * sp.tanh(spins[i][1 - flipped[0]] + Rational(1, 3))) / 4

    for steps in (
        sp.Matrix(3, 3, lambda i, j: int(i != j) * sp.Min(1, w[j] / w[i]) / 2),
        sp.Matrix(3, 3, lambda i, j: int(i != j) * sp.Min(1, sp.exp(energy[i] - energy[j])) / 2),
        sp.Matrix(4, 4, glauber),
    ):
        assert md.check_reversible(with_staying(steps)) and with_staying(steps).is_reversible()
        steps[0, 1] /= 2
        assert md.check_reversible(with_staying(steps)).status == "refuted"


def test_an_entry_that_may_vanish_may_change_the_classes():
    c = sp.Symbol("c", nonnegative=True)
    chain = md.FiniteChain([[0, 1 - c, 0, c], [0, 0, 1, 0], [1, 0, 0, 0], [0, 0, 0, 1]])
    assert not md.check_reversible(chain)
    assert md.check_reversible(chain, over={c: (0, 1)}).witness == {c: 0}
    assert md.check_reversible(chain, over={c: (0.1, 1)})


@pytest.mark.parametrize(("power", "up"), [(2, 0.689157), (3, 0.293605)])
def test_a_symbolic_power_of_negative_noise(power, up):
    n = sp.Symbol("n", positive=True)
    kernel = thresholded(X**n > Rational(4, 25), md.Noise.normal(X)).subs({n: power})
    assert kernel.probability((0.5, 3), ((0, 1), [4])) == pytest.approx(up, abs=1e-6)
    assert md.check_drift(kernel).status == ("proved" if up < 0.5 else "refuted")


def test_a_value_against_its_symbols_assumptions_is_refused():
    c, free = sp.Symbol("c", positive=True), sp.Symbol("free", real=True)
    for process in (
        thresholded(c * X > 1, md.Noise.normal(X)),
        queue(c**2 / 4),
        md.FiniteChain([[1 - c**2, c**2], [1, 0]]),
    ):
        for value in (-1, 0, free, sp.I):
            with pytest.raises(md.InputError, match="c must be"):
                process.subs({c: value})


def test_an_end_that_is_only_a_limit_can_absorb():
    moves = [md.Move(A, 0, X), md.Move(1 - A, 0, when(sp.log(A) + 1 < X, A / 2, A / 3))]
    verdict = md.check_irreducible(md.HybridKernel(A, D, moves, UNIFORM, lower=0, upper=0))
    assert verdict.status == "refuted" and verdict.witness == (0, 0)
    moves = [md.Move(A, 0, X), md.Move(1 - A, 0, when(sp.log(A) + 1 < X, sp.sin(A), A / 3))]
    assert not md.check_irreducible(md.HybridKernel(A, D, moves, UNIFORM, lower=0, upper=0))


def test_a_tail_must_belong_to_its_density():
    gauss, exponential = sp.exp(-(X**2) / 2) / sp.sqrt(2 * sp.pi), when(X > 0, sp.exp(-X))
    for density, tail in [
        (gauss, 1 - sp.erfc(X / sp.sqrt(2)) / 2),
        (gauss, sp.erfc(X) / 2),
        (gauss, sp.erfc(X / sp.sqrt(2)) / 2 - Rational(1, 100)),
        (exponential, when(X > 0, sp.exp(-2 * X), 1)),
    ]:
        with pytest.raises(md.InputError, match="contradicts the density"):
            md.Noise(X, density, tail)
    right = md.Noise(X, exponential, when(X > 0, sp.exp(-X), 1))
    assert "assumes" not in md.check_drift(thresholded(X > 1, right)).reason
    # No sampled point sees this dent, so the proof must own up to it.
    dented = md.Noise(X, exponential, right.tail - when((X > 0.999) & (X < 1.001), Rational(1, 10**8)))
    assert "assumes" in md.check_drift(thresholded(X > 1, dented)).reason


@pytest.mark.parametrize("where", [D >= 5, sp.Eq(D, 10**7), (A > 0.31) & (A < 0.32), D**2 > 900])
def test_a_kernel_that_loses_mass_somewhere_is_refused(where):
    down = when(D > 0, when(where, 0.1, 0.75))
    moves = [md.Move(when(D > 0, 0.25, 1), 1, X), md.Move(down, -1, X)]
    with pytest.raises(md.InputError, match="add up to 1"):
        md.HybridKernel(A, D, moves, UNIFORM, lower=0)


def test_a_proof_says_what_it_assumed():
    assert "assumes" not in md.check_drift(walk(A / 4, HALF, (A + X) / 2)).reason
    assert (
        "assumes that each move is defined"
        in md.check_drift(thresholded(sp.sqrt(X) > 1, md.Noise.normal(X))).reason
    )
    assert (
        "assumes that a stays"
        in md.check_drift(walk(QUARTER, HALF, HALF + X / 100, md.Noise.normal(X))).reason
    )
    dip = sp.exp(-(((sp.sin(A) - 0.3) * 10**9) ** 2)) / 3
    assert (
        "assumes that no move's probability is negative" in md.check_drift(walk(QUARTER - dip, HALF)).reason
    )


@pytest.mark.parametrize("process", [queue(HALF, QUARTER), walk(when(A > 0.7, 0.6, 0.1), 0.3)])
def test_a_false_certificate_is_caught_by_direct_evaluation(process, monkeypatch):
    monkeypatch.setattr(drift, "prove_drift", lambda *_: DriftCertificate(D, QUARTER / 4, sp.S(2), range(3)))
    verdict = md.check_drift(process, D)
    assert verdict.status == "undecided" and "fails when evaluated" in verdict.reason


def test_a_function_that_is_undefined_somewhere_is_no_certificate():
    assert not md.check_drift(walk(QUARTER, HALF), D + sp.sqrt(A - HALF))


class Coin(md.MarkovProcess):
    def sample(self, length, start=None, seed=None):
        return np.random.default_rng(seed).integers(2, size=length)


class Runaway(md.CountableChain):
    def sample(self, length, start=None, seed=None):
        return np.arange(length)


@pytest.mark.parametrize("check", CHECKERS)
def test_a_process_out_of_reach_is_undecided(check):
    for process in (Coin(), Runaway(D, queue().jumps, lower=0)):
        assert check(process).status == "undecided"


@pytest.mark.parametrize("check", CHECKERS)
def test_a_map_with_stairs_gets_no_wrong_verdict(check):
    # From any state, b soon drops to 0 and stays there. Then the values of a are independent.
    b = sp.Symbol("b", real=True)
    process = md.RandomMap({A: sp.sin(7 * b) + X, b: sp.floor(A) * b}, md.Noise.normal(X))
    false = (
        md.check_irreducible,
        md.check_feller,
        md.check_positive_recurrent,
        md.check_recurrent,
        md.check_transient,
    )
    assert check(process).status in ("undecided", "refuted" if check in false else "proved")


@pytest.mark.parametrize("after", [when(sp.sin(3 * X) + X > D, D + 1, D - 1), sp.floor(D / 2 + X)])
def test_a_whole_number_whose_noise_is_not_solved_gets_no_wrong_verdict(after):
    process = md.RandomMap({D: after}, md.Noise.normal(X))
    for check in (md.check_drift, md.check_positive_recurrent, md.check_ergodic, md.check_recurrent):
        assert check(process).status != "refuted" and check(process, D**2).status != "refuted"
    assert not md.check_transient(process) and not md.check_transient(process, 2**-D)
    assert md.check_irreducible(process).status != "refuted"


def test_verdicts_on_a_leaky_integrator_speak_of_no_level():
    theory = md.analyze(md.OneState(md.System(md.GaussianChannel(0.4), md.LeakyIntegrator(0.5))))
    for check in CHECKERS:
        words = repr(check(theory.process)).replace("(", " ").replace(",", " ").replace("|", " ").split()
        assert not {"d", "level", "levels"} & set(words), check


def test_used_chains_and_verdicts_pickle():
    p = sp.Symbol("p", positive=True)
    for chain in (
        md.FiniteChain([[0.5, 0.5], [1, 0]]),
        md.FiniteChain([[1 - p, p], [1, 0]]),
        walk(QUARTER, HALF),
    ):
        over = {p: (0.1, 0.9)} if "p" in str(getattr(chain, "to_array", str)()) else None
        verdicts = [check(chain, over=over) for check in (md.check_ergodic, md.check_minorisation)]
        chain.stationary()
        for twin in (pickle.loads(pickle.dumps((chain, verdicts))), copy.deepcopy((chain, verdicts))):
            assert twin[1] == verdicts and md.check_aperiodic(twin[0], over=over)


def test_bounded_sets_are_petite_only_if_they_are_left_uniformly():
    assert md.check_positive_recurrent(walk(when(A < HALF, QUARTER / 2, QUARTER), HALF))
    # The mean time at a is 1/a, so this has no invariant law, though every state reaches every set.
    moves = [md.Move(when(A > 0, A, 1), 0, X), md.Move(1 - when(A > 0, A, 1), 0, A)]
    kernel = md.HybridKernel(A, D, moves, UNIFORM, lower=0, upper=0)
    assert md.check_irreducible(kernel) and not md.check_positive_recurrent(kernel)
