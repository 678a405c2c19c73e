"""Verdicts on one process agree with each other, and with its numbers. With -s, the counts are printed."""

from collections import Counter

import numpy as np
import pytest
import sympy as sp
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from subjects import HALF, A, D, X, queue, when
from sympy import Rational

import markovdecon as md
from markovdecon.checks import claims
from markovdecon.checks.consistency import contradiction
from markovdecon.checks.families.lattice import LatticeProvers
from markovdecon.checks.lyapunov.recurrence import TransienceCertificate
from markovdecon.checks.rates import finite, measuring
from markovdecon.checks.rates.certificate import Decay
from markovdecon.testing import strategies

IS_DEEP = settings().max_examples > 100
CHECKERS = [getattr(md, x) for x in md.__all__ if x.startswith("check_") and x != "check_coupling"]
# Each lies from 0 to 1 on all the integers.
SHARES = [
    *(sp.S.One, sp.S.Zero, HALF, sp.Mod(D, 2), sp.Mod(D, 3) / 2, (1 + (-1) ** D) / 2, 1 / (1 + D**2)),
    *(abs(D) / (1 + abs(D)), (1 + sp.tanh(D)) / 2, (1 + sp.sin(D)) / 2, when(D > 3, 1), when(D < 0, 1)),
    *(sp.Min(abs(D), 4) / 4, 2 ** -abs(D), 1 - 1 / sp.sqrt(1 + abs(D)), when(sp.Ne(D, 2), 1)),
]
FUNCTIONS = [None, None, abs(D), D**2, 2**D, Rational(5, 4) ** abs(D), HALF**D, sp.log(1 + abs(D)), D, -D]


@st.composite
def chains(draw):
    lower, upper = draw(st.sampled_from([(0, None), (0, None), (None, None), (0, 6)]))
    jumps = {}
    for jump in draw(st.sampled_from([(1, -1), (1, -1), (2, -1), (1, -2), (2, -2), (1, -1, -3)])):
        inside = sp.And(lower is None or D + jump >= lower, upper is None or D + jump <= upper)
        shares = draw(st.sampled_from(SHARES)), draw(st.sampled_from([*SHARES, *[1] * 8]))
        jumps[jump] = when(inside, sum(shares) / draw(st.sampled_from([6, 8, 12])))
    return md.CountableChain(D, jumps, lower=lower, upper=upper), draw(st.sampled_from(FUNCTIONS)), jumps


@st.composite
def maps(draw):
    centres = [A / 2, -A, A, 2 * A, A - sp.tanh(A), A + 1, abs(A) / 2, sp.sin(A), when(A > 0, A - 1, -3 * A)]
    noises = [X, X * sp.sqrt(1 + A**2) / 3, sp.tanh(X), X**3, abs(X) - 1, sp.sign(X)]
    after = draw(st.sampled_from(centres)) + draw(st.sampled_from(noises))
    function = draw(st.sampled_from([None, A**2, abs(A), sp.sqrt(1 + abs(A)), 1 / (1 + A**2), A]))
    return md.RandomMap({A: after}, md.Noise.normal(X)), function, after


def known():
    processes = (
        strategies.known_finite_chains() | strategies.known_walks() | strategies.known_modulated_queues()
    )
    processes |= strategies.known_hybrid_kernels() if IS_DEEP else st.nothing()
    return processes.map(lambda case: (case.process, None, case.recipe))


def verdicts_on(process, function):
    takes_function = ("drift", "recurrent", "transient", "ergodic", "geometric")
    found = (
        check(process, function) if check.__name__.endswith(takes_function) else check(process)
        for check in CHECKERS
    )
    return {verdict.claim: verdict for verdict in found}


def truncated(chain, jumps):
    """The matrix on the levels near 0. What leaves them is lost."""
    levels = [
        d for d in range(-60, 61) if (chain.lower is None or d >= 0) and (chain.upper is None or d <= 6)
    ]
    matrix = np.eye(len(levels))
    for jump, formula in jumps.items():
        chance = sp.lambdify(D, formula, "math")
        for k, level in enumerate(levels):
            matrix[k, k] -= chance(level)
            if level + jump in levels:
                matrix[k, k + jump] += chance(level)
    return levels, matrix


def require_rate_holds(bound, levels, matrix):
    starts = [level for level in levels if abs(level) <= 6]
    for steps in (1, 10, 100, 1000):
        laws = np.linalg.matrix_power(matrix, steps)[[levels.index(level) for level in starts]]
        allowed = np.array([bound.distance(steps, level) for level in starts]) + 1 - laws.sum(axis=1)
        assert (np.abs(laws - laws[0]).sum(axis=1) <= allowed + allowed[0] + 1e-9).all()


@pytest.mark.parametrize(("processes", "quick", "deep"), [(chains, 5, 250), (maps, 2, 80), (known, 4, 80)])
def test_no_verdict_contradicts_another(processes, quick, deep):
    counts = Counter()

    @settings(max_examples=deep if IS_DEEP else quick, phases=[Phase.generate])
    @given(processes())
    def compare(case):
        process, function, recipe = case
        verdicts = verdicts_on(process, function)
        counts.update(["cases", *(verdict.status for verdict in verdicts.values())])
        assert contradiction({claim: verdict.status for claim, verdict in verdicts.items()}) is None
        # A guard that withholds a verdict has found a fault too.
        for verdict in verdicts.values():
            assert not any(x in repr(verdict) for x in ("contradict", "was found, but", "direct test")), (
                verdict
            )
        if geometric := verdicts[claims.GEOMETRIC]:
            bound = geometric.certificate
            assert bound.numerical_rate is None or bound.numerical_rate <= bound.rate
            if isinstance(recipe, dict):
                require_rate_holds(bound, *truncated(process, recipe))

    compare()
    print(processes.__name__, dict(counts))
    assert counts["proved"] + counts["refuted"] > counts["cases"]


@settings(max_examples=300 if IS_DEEP else 8, phases=[Phase.generate])
@given(st.data())
def test_a_finite_lattice_has_the_verdicts_of_its_matrix(data):
    size = data.draw(st.integers(2, 5))
    weights = np.reshape(
        data.draw(st.lists(st.sampled_from([0, 0, 1, 2]), min_size=size**2, max_size=size**2)), (size, size)
    )
    weights = weights + weights.T if data.draw(st.booleans()) else weights
    weights[~weights.any(axis=1), -1] = 1
    rows = [[Rational(weight, sum(row)) for weight in row] for row in weights.tolist()]
    jumps = {
        jump: sp.Add(*(when(sp.Eq(D, k), rows[k][k + jump]) for k in range(size) if 0 <= k + jump < size))
        for jump in range(1 - size, size)
    }
    chain, matrix = md.CountableChain(D, jumps, lower=0, upper=size - 1), md.FiniteChain(rows)
    for check in CHECKERS:
        assert check(chain).status == check(matrix).status, (check(chain), check(matrix))


def test_a_verdict_that_contradicts_an_earlier_one_is_withheld(monkeypatch):
    chain = queue(Rational(1, 7), HALF)
    assert md.check_positive_recurrent(chain)
    false = md.Verdict(claims.MAY_STAY, "proved", "", TransienceCertificate(D, D >= 1, HALF, (1,)))
    monkeypatch.setattr(LatticeProvers, "staying_away", lambda *_: false)
    verdict = md.check_transient(chain)
    assert verdict.status == "undecided" and "contradict" in verdict.reason


def test_a_rate_below_the_second_eigenvalue_is_withheld(monkeypatch):
    monkeypatch.setattr(finite, "finite_decay", lambda *_: Decay(0.5, 700.0, sp.S.One, "a slip"))
    monkeypatch.setattr(measuring, "contradicts", lambda *_: False)
    verdict = md.check_geometric(md.FiniteChain([[0.9, 0.1, 0], [0, 0.9, 0.1], [0.1, 0, 0.9]]))
    assert verdict.status == "undecided" and "second eigenvalue" in verdict.reason
