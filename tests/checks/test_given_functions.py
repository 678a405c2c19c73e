"""Each checker that rests on a V takes the user's, and is not misled by a bad one."""

import numpy as np
import pytest
import sympy as sp
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy.special import ndtri
from subjects import HALF, A, D, X, queue, when
from sympy import Rational, stats

import markovdecon as md

B, NORMAL = sp.Symbol("b", real=True), md.Noise.normal(X)
HALVING = {A: A / 2 + X, B: B / 2 + A / 4}
PAIR = md.RandomMap(HALVING, NORMAL)
FAIR, UPWARD = (md.CountableChain(D, {1: up, -1: 1 - up}) for up in (HALF, Rational(3, 4)))


def require_drift(after, found):
    """On a grid that reaches far beyond C, by the mean over equally likely values of the noise."""
    a, b, x = np.meshgrid(
        *[np.sinh(np.linspace(-7, 7, 21))] * 2, ndtri((np.arange(2000) + 0.5) / 2000), sparse=True
    )
    change = found.function.xreplace(after) - found.function
    change, inside = (sp.lambdify((A, B, X), f, "numpy") for f in (change, when(found.region)))
    allowed = float(found.b) * inside(*np.broadcast_arrays(a, b, 0)) - float(found.epsilon)
    assert (change(*np.broadcast_arrays(a, b, x)).mean(axis=-1, keepdims=True) <= allowed + 0.02).all()


def with_memory(up, down, **ends):
    return md.HybridKernel(
        A,
        D,
        [md.Move(up, 1, X), md.Move(down, -1, X), md.Move(1 - up - down, 0, X)],
        md.Noise.uniform(X),
        **ends,
    )


@pytest.mark.parametrize(
    "function",
    [A**2 + B**2, abs(A) + abs(B), A**2 - A * B + B**2, sp.sqrt(1 + A**2 + B**2), sp.Max(abs(A), abs(B))],
)
def test_a_drift_in_two_reals_holds_by_quadrature(function):
    found = md.check_drift(PAIR, function).certificate
    assert found.function == function
    require_drift(HALVING, found)


@pytest.mark.parametrize("function", [A**2, B**2, A**2 - B**2, A + B, A**2 + B**2 + 1 / A, A**2 + 100 * B**2])
def test_a_bad_function_of_two_reals_is_not_proved(function):
    assert md.check_drift(PAIR, function).status == "undecided"


@settings(max_examples=150 if settings().max_examples > 100 else 4, phases=[Phase.generate])
@given(
    st.lists(st.integers(-3, 3), min_size=4, max_size=4),
    st.sampled_from([X, sp.tanh(A + X), when(X > B, 1, -1), X * sp.sin(B), sp.sign(A) * X**2, A * X / 3]),
    st.sampled_from(
        [A**2 + B**2, A**2 + 9 * B**2 - A, abs(A) + 2 * abs(B), abs(A + B) + abs(A - B), A**4 + B**2]
    ),
)
def test_every_certificate_in_two_reals_holds_by_quadrature(entries, noise, function):
    after = dict(
        zip((A, B), sp.Matrix(2, 2, entries) / 4 * sp.Matrix([A, B]) + sp.Matrix([noise, X]), strict=True)
    )
    verdict = md.check_drift(md.RandomMap(after, NORMAL), function)
    assert "direct test" not in verdict.reason
    if verdict:
        require_drift(after, verdict.certificate)


def test_a_given_epsilon_sets_the_set():
    small, large = (md.check_drift(PAIR, A**2 + B**2, x).certificate for x in (Rational(1, 3), 1000))
    assert (small.epsilon, large.epsilon) == (Rational(1, 3), 1000)
    assert large.region.subs({A: 0, B: 36}) and not small.region.subs({A: 0, B: 36})


def test_a_drift_with_a_level_a_phase_and_an_unbounded_real():
    def process(up):
        rise, fall = {D: D + 1, B: 1 - B, A: A / 2 + X}, {D: sp.Max(D - 1, 0), A: X}
        return md.RandomMap([(up, rise), (1 - up, fall)], NORMAL, ranges={D: (0, sp.oo), B: {0, 1}})

    assert md.check_drift(process(HALF / 2), D**2 + A**2 + B)
    assert not md.check_drift(process(HALF), D**2 + A**2 + B)


def test_ergodicity_rests_on_the_given_function():
    garch = md.RandomMap({A: 0.1 + (0.1 * X**2 + 0.8) * A}, NORMAL, ranges={A: (0, sp.oo)})
    for process, function in ((garch, A), (PAIR, A**2 + B**2)):
        verdict = md.check_ergodic(process, function)
        assert verdict and verdict.premises[0].certificate.function == function
    assert not md.check_ergodic(md.RandomMap({A: 1 + (X**2 + 1) * A}, NORMAL, ranges={A: (0, sp.oo)}), A)


@pytest.mark.parametrize(
    ("process", "function"),
    [
        (FAIR, sp.sqrt(abs(D))),
        (FAIR, sp.log(sp.log(3 + abs(D)))),
        (with_memory(HALF / 2, when(D > 0, HALF), lower=0), 3 * D + A / 10),
        (md.RandomMap({A: A + X}, NORMAL), sp.sqrt(1 + abs(A))),
    ],
)
def test_recurrence_by_the_given_function(process, function):
    assert md.check_recurrent(process, function).certificate.function == function


@pytest.mark.parametrize("function", [Rational(1, 3) ** D, -D, 1 / (1 + abs(D)), sp.S.One, sp.atan(-D)])
def test_a_supermartingale_that_does_not_tend_to_infinity_shows_no_recurrence(function):
    assert md.check_recurrent(UPWARD, function).status == "refuted"


@pytest.mark.parametrize(
    ("process", "function", "shown"),
    [
        (UPWARD, Rational(1, 3) ** D, Rational(1, 3) ** D),
        (UPWARD, 1 - 2**-D, 2**-D),
        (UPWARD, 3 * D, 3 * D),
        (with_memory(3 * HALF / 2, HALF / 2), 2 * D + A / 4, 2 * D + A / 4),
    ],
)
def test_transience_by_the_given_function(process, function, shown):
    assert md.check_transient(process, function).certificate.function == shown


@pytest.mark.parametrize("function", [D**2, 2**D, -1 / (1 + abs(D)), sp.S.Zero, D, sp.exp(-abs(D))])
def test_no_function_makes_a_fair_walk_transient(function):
    assert md.check_transient(FAIR, function).status == "refuted"


@pytest.mark.parametrize(
    ("process", "function", "true_rate"),
    [
        (queue(HALF / 2, HALF), Rational(3, 2) ** D, 0.25 + 0.5**0.5),
        (md.CountableChain(D, {stats.Poisson("n", HALF) - sp.Min(D, 1): 1}, lower=0), 2**D, np.exp(0.5) / 2),
        (md.RandomMap({A: A / 2 + X}, NORMAL), A**2, 0.5),
        (with_memory(HALF / 2, when(D > 0, HALF), lower=0), Rational(3, 2) ** D, 0.25 + 0.5**0.5),
    ],
)
def test_a_rate_by_the_given_function(process, function, true_rate):
    found = md.check_geometric(process, function).certificate
    assert ((found.function - 1) / function).is_Rational and true_rate <= found.rate < 1


def test_a_function_with_no_geometric_drift_leaves_the_rate_to_the_search():
    assert md.check_geometric(queue(), D) == md.check_geometric(queue(), 9**D) == md.check_geometric(queue())
    assert md.check_geometric(queue(HALF, HALF), 2**D).status == "refuted"


@pytest.mark.parametrize(
    "name", ["drift", "positive_recurrent", "ergodic", "geometric", "recurrent", "transient"]
)
def test_a_function_is_checked_on_every_kind_of_process(name):
    check, finite = getattr(md, f"check_{name}"), md.FiniteChain([[0.5, 0.5], [1, 0]])
    assert check(finite, [0, 1]).status == check(finite).status
    for process, function in ((finite, [0, 1, 2]), (queue(), sp.Symbol("stray")), (PAIR, sp.Symbol("stray"))):
        with pytest.raises(md.InputError):
            check(process, function)
