"""Recurrence, transience and hitting. The gallery in the manual holds the plainest cases."""

import math

import numpy as np
import pytest
import sympy as sp
from subjects import HALF, A, D, X, queue, theory_of, when
from sympy import Eq, Min, Rational, stats

import markovdecon as md
from markovdecon.checks.transience import way_of_escape
from markovdecon.markov.processes.base import unwrapped

M, THIRD = sp.Symbol("m", real=True), Rational(1, 3)
POSITIVE, NULL = ("proved", "proved", "refuted"), ("refuted", "proved", "refuted")
TRANSIENT, REDUCIBLE = ("refuted", "refuted", "proved"), ("refuted",) * 3
IDLE = (1 - 1 / (D + 1)) ** D
# On every other step, the mean jump is about 2/d.
ALTERNATING = {
    (0, 1, 1): HALF + 1 / (D + 4),
    (0, 1, -1): when(D > 0, HALF - 1 / (D + 4)),
    (1, 0, 1): HALF,
    (1, 0, -1): when(D > 0, HALF),
}
deep = pytest.mark.deep


def on_naturals(jumps):
    return md.CountableChain(D, jumps, lower=0)


def walk(up):
    return md.CountableChain(D, {1: up, -1: 1 - up})


def hybrid_queue(up):
    moves = [md.Move(up, 1, X), md.Move(1 - up, when(D > 0, -1), X)]
    return md.HybridKernel(A, D, moves, md.Noise.uniform(X), lower=0)


def on_line(after):
    moves, interval = [md.Move(1, 0, after)], (-sp.oo, sp.oo)
    return md.HybridKernel(A, D, moves, md.Noise.normal(X), interval=interval, lower=0, upper=0)


def branching(mean):
    return on_naturals({stats.Poisson("children", mean) - D: 1})


def case(name, build, truth, *marks):
    return pytest.param(build, truth, id=name, marks=marks)


@pytest.mark.parametrize(
    ("build", "truth"),
    [
        case("finite", lambda: md.FiniteChain([[0, 1], [1, 0]]), POSITIVE),
        case("finite, absorbing", lambda: md.FiniteChain([[1, 0], [HALF, HALF]]), REDUCIBLE),
        case("ruin absorbs", lambda: on_naturals({1: when(D > 0, 0.6), -1: when(D > 0, 0.4)}), REDUCIBLE),
        case("pure birth", lambda: on_naturals({1: HALF}), TRANSIENT),
        case("one side repels", lambda: walk(when(D > 0, THIRD, THIRD / 2)), TRANSIENT),
        case("one side is fair", lambda: walk(when(D > 0, THIRD, HALF)), NULL),
        case(
            "repels far out",
            lambda: queue(when(D < 10**9, THIRD, HALF), Rational(2, 5)),
            TRANSIENT,
        ),
        case("fading resets", lambda: on_naturals({1: (D + 1) / (D + 2), -D: 1 / (D + 2)}), NULL),
        case("rare resets", lambda: on_naturals({1: 1 - (D + 2) ** -2, -D: (D + 2) ** -2}), TRANSIENT),
        case(
            "powers",
            lambda: on_naturals({2: 0.05, 1: when(D > 0, (1 - IDLE) / 10), -1: when(D > 0, 0.85 * IDLE)}),
            POSITIVE,
        ),
        case("factorial", lambda: queue(1 / sp.factorial(D + 2)), POSITIVE),
        case("sine", lambda: queue(Rational(2, 3) ** D * (1 + sp.sin(D)) / 8), POSITIVE),
        case("critical queue", lambda: on_naturals({stats.Poisson("arrivals", 1) - Min(D, 1): 1}), NULL),
        case(
            "persistent",
            lambda: md.PhasedChain(
                M, D, {(0, 0, 1): 0.75, (0, 1, -1): 0.25, (1, 1, -1): 0.75, (1, 0, 1): 0.25}
            ),
            NULL,
        ),
        case("hybrid, stable", lambda: hybrid_queue(A / 3), POSITIVE, deep),
        case("hybrid, unstable", lambda: hybrid_queue((2 + A) / 3 - Rational(1, 10)), TRANSIENT),
        case("hybrid, fair", lambda: hybrid_queue(HALF), NULL, deep),
        case("alternating Lamperti", lambda: md.PhasedChain(M, D, ALTERNATING, lower=0), TRANSIENT, deep),
        case("doubling", lambda: on_naturals({D: 0.25, -sp.ceiling(D / 2): 0.5, 1: 0.125}), POSITIVE),
        case("autoregression", lambda: on_line(A / 2 + X), POSITIVE),
        case(
            "Lindley",
            lambda: md.RandomMap({A: sp.Max(0, A + X - 1)}, md.Noise.normal(X), ranges={A: (0, None)}),
            POSITIVE,
        ),
        case("alternating", lambda: on_line(X - A), NULL, deep),
        case("threshold", lambda: on_line(when(A > 0, A / 2, -3 * A) + X), POSITIVE, deep),
        case("critical branching", lambda: branching(D + THIRD), NULL, deep),
        case("with more immigrants", lambda: branching(D + 1), TRANSIENT, deep),
        case("without any", lambda: branching(2 * D), REDUCIBLE, deep),
    ],
)
def test_classification(build, truth):
    process, checks = build(), (md.check_positive_recurrent, md.check_recurrent, md.check_transient)
    verdicts = [check(process) for check in checks]
    assert tuple(verdict.status for verdict in verdicts) == truth
    assert all(verdict.certificate is not None for verdict in verdicts[1:] if verdict)


def test_a_far_trap_keeps_a_chain_from_being_called_transient_or_recurrent():
    free = when(sp.Ne(D, 10**6))
    assert not md.check_transient(md.CountableChain(D, {1: 0.6 * free, -1: 0.4 * free}))
    assert not md.check_recurrent(md.CountableChain(D, {1: free / 2, -1: free / 2}))


def test_a_noise_that_vanishes_somewhere_proves_no_irreducibility():
    assert not md.check_irreducible(on_line(A / 2 + A * X))
    assert not md.check_irreducible(on_line(A / 2 + X**2))


@deep
def test_ranges_of_parameters():
    p = sp.Symbol("p", positive=True)
    assert md.check_transient(queue(p, THIRD), over={p: (0.4, 0.6)})
    assert md.check_recurrent(queue(p, THIRD), over={p: (0.2, 0.6)}).status == "refuted"
    assert md.check_positive_recurrent(on_naturals({1: p, -D: 1 - p}), over={p: (0.2, 0.6)})
    arrivals = stats.Poisson("arrivals", p)
    assert md.check_positive_recurrent(on_naturals({arrivals - Min(D, 1): 1}), over={p: (0.2, 0.9)})


def test_the_way_of_escape_is_named():
    assert way_of_escape(unwrapped(walk(THIRD))) == "it is transient, and runs away to -∞"
    assert way_of_escape(unwrapped(walk(HALF))).startswith("it is null recurrent")
    assert way_of_escape(unwrapped(queue())) is None


@pytest.mark.parametrize(
    ("chain", "target", "start", "probability", "time"),
    [
        (walk(Rational(3, 4)), [0], 100, THIRD**100, math.inf),
        (walk(Rational(3, 4)), [0], -3, 1, 6),
        (walk(Rational(3, 4)), D >= 10, 0, 1, 20),
        (walk(HALF), Eq(sp.Mod(D, 5), 0), 7, 1, 6),
        (walk(HALF), [4], 4, 1, 0),
        (md.CountableChain(D, {2: HALF, -2: HALF}), [1], 0, 0, math.inf),
        (on_naturals({1: when(D > 0, HALF), -1: when(D > 0, HALF)}), [10], 3, Rational(3, 10), math.inf),
        (md.CountableChain(D, {-Min(D, stats.Geometric("demand", HALF) - 1): 1}, 0, 5), [0], 1, 1, 2),
        (on_naturals({1: HALF, -D: HALF}), [10], 0, 1, 2046),
    ],
)
def test_hitting_on_the_integers(chain, target, start, probability, time):
    chance, mean = chain.hitting_probability(target)(start), chain.hitting_time(target)(start)
    assert probability in chance and chance.width <= 1e-14 * probability and chance.basis == "enclosure"
    assert time in mean and mean.width < 1e-11


@deep
def test_a_rounded_float_does_not_make_a_fair_game_end():
    with pytest.raises(md.AccuracyError, match="exact numbers"):
        queue(0.3, 1 - 0.7).hitting_time([0])(1)


@deep
def test_extinction_of_a_branching_process():
    chain = on_naturals({stats.NegativeBinomial("children", D, THIRD) - D: 1})
    assert 0.25 in chain.hitting_probability([0])(2)


def test_hitting_with_a_memory():
    # The memory is fresh after one step, and from ½ the first step is like all others.
    time = hybrid_queue(A / 2).hitting_time([0])(0.5, 3)
    assert 6 in time and time.width < 1e-7


@deep
def test_hitting_where_a_hybrid_kernel_escapes():
    kernel = hybrid_queue((5 + 2 * A) / 8)
    assert 1 / 27 in kernel.hitting_probability([0])(0.5, 3)
    assert kernel.hitting_time([0])(0.5, 3).value == math.inf


@deep
@pytest.mark.parametrize(("kind", "start"), [(md.OneState, 3), (md.TwoStates, (0.5, -3))])
def test_a_decoders_time_to_recover_agrees_with_its_paths(kind, start):
    process, rng = theory_of(kind).process, np.random.default_rng(0)
    paths = (process.sample(200, start, rng).reshape(200, -1)[:, -1] for _ in range(2000))
    times = [np.argmax(path == 0) for path in paths]
    assert abs(process.hitting_time([0])(start).value - np.mean(times)) < 4 * np.std(times) / math.sqrt(2000)
