"""Proved rates, against powers of matrices that are written apart from the package."""

import pickle
from fractions import Fraction

import numpy as np
import pytest
import sympy as sp
from scipy import special, stats
from subjects import HALF, A, D, Hysteresis, X, paper_system, queue, theory_of, when
from sympy import Rational
from sympy.stats import Poisson, Zeta

import markovdecon as md
from markovdecon.checks.geometric import check_geometric
from markovdecon.checks.rates import measuring
from markovdecon.checks.rates.certificate import Decay

NORMAL = md.Noise.normal(X)
S = sp.Symbol("s", positive=True)
deep = pytest.mark.deep


def on_naturals(jumps, **others):
    return md.CountableChain(D, jumps, lower=0, **others)


def above_zero(p):
    return when(D > 0, p)


def proved(process, **others):
    verdict = check_geometric(process, **others)
    assert verdict.status == "proved", verdict
    return verdict.certificate


def assert_bounded(bound, matrix, starts, longest=4096):
    """``starts`` maps rows of the matrix to states. The mass that leaves the matrix stays where it was."""
    matrix = matrix + np.diag(1 - matrix.sum(axis=1))
    law = np.linalg.lstsq(
        np.r_[matrix.T - np.eye(len(matrix)), [np.ones(len(matrix))]], np.eye(len(matrix) + 1)[-1]
    )[0]
    laws, steps, power = (
        np.eye(len(matrix))[list(starts)],
        0,
        np.linalg.matrix_power(matrix, max(longest // 256, 1)),
    )
    sizes = [
        float(bound.function.subs(dict(zip(bound.symbols, np.atleast_1d(x), strict=False))))
        for x in starts.values()
    ]
    while steps <= longest:
        allowed = float(bound.constant) * np.array(sizes) * float(bound.rate) ** steps
        assert (np.abs(laws - law).sum(axis=1) <= allowed + 1e-8).all(), steps
        laws, steps = (
            (laws @ matrix, steps + 1) if steps < 64 else (laws @ power, steps + max(longest // 256, 1))
        )


def true_gap(up, down):
    beside = np.sqrt(up[:-1] * down[1:])
    spectrum = np.linalg.eigvalsh(np.diag(1 - up - down) + np.diag(beside, 1) + np.diag(beside, -1))
    return 1 - np.sort(np.abs(spectrum))[-2]


@pytest.mark.parametrize(
    ("up", "down", "upper"),
    [
        (HALF / 2, above_zero(HALF), None),
        # It stays put only at 0, so the bottom of its spectrum is as far out as the top.
        (Rational(2, 5), above_zero(Rational(3, 5)), None),
        (Rational(9, 20), sp.Min(D, 20) / 40, None),
        (30 / (60 + 2 * D), D / (60 + 2 * D), None),
        (when(sp.Eq(D % 2, 0), Rational(3, 5), Rational(1, 10)), above_zero(Rational(3, 10)), None),
        ((60 - D) / 120, D / 120, 60),
        # It is nearly periodic.
        ((60 - D) * Rational(999, 60_000), D * Rational(999, 60_000), 60),
        # It has two wells.
        (when((D < 8) | (D >= 16), Rational(1, 5), HALF), above_zero(Rational(1, 3)), None),
    ],
)
def test_birth_and_death(up, down, upper):
    bound, levels = (
        proved(on_naturals({1: up, -1: down}, upper=upper)),
        range(300 if upper is None else upper + 1),
    )
    ups, downs = (np.array([float(sp.S(p).subs(D, d)) for d in levels]) for p in (up, down))
    ups[-1] = 0
    gap = true_gap(ups, downs)
    assert gap / 2.5 < 1 - bound.rate <= gap
    assert 1 - bound.numerical_rate == pytest.approx(gap, rel=0.05)
    assert_bounded(
        bound, np.diag(ups[:-1], 1) + np.diag(downs[1:], -1), {d: d for d in (0, 1, 7, 20, 60)}, int(20 / gap)
    )


@pytest.mark.parametrize("load", ["1/1000", "99/100", "99999/100000", "999999999/1000000000"])
def test_a_queue_at_any_load(load):
    up = Rational(load) / 2
    assert 0.9 < (1 - proved(queue(up)).rate) / (sp.sqrt(HALF) - sp.sqrt(up)) ** 2 < 1


@pytest.mark.parametrize("seed", range(12))
def test_finite_chains(seed):
    rng = np.random.default_rng(seed)
    size = int(rng.integers(2, 30))
    matrix = rng.random((size, size)) ** 30 * (rng.random((size, size)) < 0.3) + np.roll(np.eye(size), 1, 1)
    matrix[0, 0] += 0.1
    matrix /= matrix.sum(axis=1, keepdims=True)
    bound, second = proved(md.FiniteChain(matrix)), np.sort(np.abs(np.linalg.eigvals(matrix)))[-2]
    assert (1 - second) / 2 < 1 - bound.rate <= 1 - second
    assert bound.numerical_rate == pytest.approx(second)
    assert_bounded(bound, matrix, dict.fromkeys(range(size), 0), int(20 / (1 - second)))


def test_a_long_path_in_any_order():
    up, down = np.r_[np.full(399, 0.45), 0], np.r_[0, np.full(399, 0.5)]
    matrix, order = (
        np.diag(up[:-1], 1) + np.diag(down[1:], -1) + np.diag(1 - up - down),
        np.random.default_rng(0).permutation(400),
    )
    assert 0.5 < (1 - proved(md.FiniteChain(matrix[order][:, order])).rate) / true_gap(up, down) <= 1


def test_a_gap_that_floats_cannot_show():
    tiny = Fraction(1, 10**40)
    bound = proved(md.FiniteChain([[1 - tiny, tiny], [tiny, 1 - tiny]]))
    assert tiny / 2 < 1 - bound.rate <= 2 * tiny
    assert 10**40 < bound.steps(0.1) < 10**41


def rows(step, size=150):
    """The matrix of a function from a level to the probabilities of the next levels."""
    return np.array([step(d, np.arange(size)) for d in range(size)], dtype=float)


@pytest.mark.parametrize(
    ("jumps", "matrix"),
    [
        (
            {2: Rational(1, 6), -1: above_zero(HALF)},
            rows(lambda d, to: (to == d + 2) / 6 + (to == d - 1) / 2),
        ),
        ({1: Rational(2, 3), -D: Rational(1, 3)}, rows(lambda d, to: (to == d + 1) * 2 / 3 + (to == 0) / 3)),
        (
            {Poisson("arrivals", Rational(7, 10)) - sp.Min(D, 1): 1},
            rows(lambda d, to: stats.poisson.pmf(to - max(d - 1, 0), 0.7)),
        ),
        (
            {Poisson("born", D * Rational(4, 5) + 1) - D: 1},
            rows(lambda d, to: stats.poisson.pmf(to, 0.8 * d + 1)),
        ),
    ],
)
def test_longer_jumps(jumps, matrix):
    bound = proved(on_naturals(jumps))
    assert 1 - bound.rate > (1 - bound.numerical_rate) / 4 > 0
    assert_bounded(bound, matrix, {d: d for d in (0, 1, 5, 40)})


@deep
@pytest.mark.parametrize("seed", range(16))
def test_random_walks_with_phases_on_both_sides(seed):
    """Each has its own jumps by phase, side and parity. Whatever is proved or refuted must be so."""
    rng, jumps, size = np.random.default_rng(seed), (-2, -1, 0, 1, 2), 100
    phases, turn = int(rng.integers(1, 3)), int(rng.integers(-6, 7))
    table = rng.integers(0, 6, (phases, phases, 5, 2, 2)) ** 2
    table[:, :, :2, 1] *= 4
    table[:, :, 3:, 0] *= 4
    table[:, 0, 2] += 1
    totals = table.sum(axis=(1, 2))

    def chance(m, after, k):
        def on(side):
            even, odd = (Rational(int(table[m, after, k, side, r]), int(totals[m, side, r])) for r in (0, 1))
            return when(sp.Eq(D % 2, 0), even, odd)

        return when(turn <= D, on(1), on(0))

    moves = {(m, to, jumps[k]): chance(m, to, k) for m, to, k in np.ndindex(phases, phases, 5)}
    verdict = check_geometric(md.PhasedChain(A, D, moves))
    matrix = np.zeros((phases, 2 * size + 5, phases, 2 * size + 5))
    for m, to, k, d in np.ndindex(phases, phases, 5, 2 * size + 1):
        kind = int(d - size >= turn), d % 2
        matrix[m, d + 2, to, d + k] = table[m, to, k, *kind] / totals[m, *kind]
    matrix = matrix[:, 2:-2, :, 2:-2].reshape(phases * (2 * size + 1), -1)
    ends = [m * (2 * size + 1) + end for m in range(phases) for end in (0, 2 * size)]
    settled = np.linalg.matrix_power(matrix + np.diag(1 - matrix.sum(axis=1)), 2**20)[size]
    if settled[ends].sum() > 1e-3:
        assert verdict.status == "refuted"
        return
    assert verdict.status == "proved"
    starts = {(2 * size + 1) * (phases - 1) + size + d: (phases - 1, d) for d in (-30, -1, 0, 4, 25)}
    assert_bounded(verdict.certificate, matrix, starts, int(25 / (1 - verdict.certificate.rate)))


def test_one_state_recovers_from_a_slip():
    bound, sigma = proved(theory_of(md.OneState).process), 10**-0.25
    levels = np.arange(-40, 41)
    up, down = stats.norm.sf((0.5 + levels) / sigma) / 2, stats.norm.cdf((levels - 0.5) / sigma) / 2
    matrix = np.diag(up[:-1], 1) + np.diag(down[1:], -1)
    assert_bounded(bound, matrix, {40 + d: d for d in (0, 1, -3, 20)}, 200)
    assert bound.rate < 0.65
    assert bound.steps(1e-3) < bound.steps(1e-3, start=10) < 70


def test_a_decoder_with_phases():
    bound, sigma = proved(md.analyze(Hysteresis(paper_system())).process), 10**-0.25
    matrix = np.zeros((2, 43, 2, 43))
    for last, d, u in np.ndindex(2, 41, 2):
        one = stats.norm.sf((0.4 + 0.2 * last - u + d - 20) / sigma)
        matrix[last, d + 1, 1, d + 2 - u] += one / 2
        matrix[last, d + 1, 0, d + 1 - u] += (1 - one) / 2
    starts = {41 * last + 20 + d: (last, d) for last in (0, 1) for d in (0, 2, -9)}
    assert_bounded(bound, matrix[:, 1:-1, :, 1:-1].reshape(82, 82), starts, 200)


def two_states_paths(alpha, level, sigma, rng, steps):
    """The levels and the memories of many runs, by the paper's recursion."""
    alpha, level = np.full(10_000, alpha), np.full(10_000, level)
    for _ in range(steps):
        bit = rng.integers(2, size=len(level))
        f0, f1, f2 = (
            special.softmax(
                -((bit - level + rng.normal(0, sigma, len(level)) - np.arange(3)[:, None]) ** 2)
                / (2 * sigma**2),
                axis=0,
            )
            + 1e-300
        )
        low, high = alpha * f0, (1 - alpha) * f2
        alpha, level = np.where(low >= high, low / (low + f1), f1 / (f1 + high)), level + (low < high) - bit
        yield np.histogram2d(level, alpha, [np.arange(-20.5, 21), 5], [[-21, 21], [0, 1]])[0] / len(level)


@pytest.mark.parametrize("snr_db", [5, *(pytest.param(x, marks=deep) for x in (-10, 0, 10, 20))])
def test_two_states(snr_db):
    bound, rng, sigma = (
        proved(theory_of(md.TwoStates, snr_db).process),
        np.random.default_rng(0),
        10 ** (-snr_db / 20),
    )
    assert 0.5 - 1e-3 < bound.numerical_rate < bound.rate < 1 - (1 - bound.numerical_rate) / 6
    *_, limit = two_states_paths(1.0, 0, sigma, rng, 60)
    for start in ((1.0, 0), (0.0, 3)):
        for steps, law in enumerate(two_states_paths(*start, sigma, rng, 40), 1):
            assert np.abs(law - limit).sum() <= bound.distance(steps, start) + 0.1


@pytest.mark.parametrize("pole", [0.5, -0.99])
def test_the_autoregression(pole):
    bound = proved(md.RandomMap({A: pole * A + X}, NORMAL))
    assert bound.rate == pytest.approx(abs(pole), abs=2e-4) and bound.rate >= abs(pole)
    points, spread = np.linspace(-150, 150, 30_001), (1 - pole**2) ** -0.5
    for start, steps in ((x, n) for x in (0, 0.7, -5, 90) for n in (1, 2, 10, 30, 300, 1000)):
        law = stats.norm.pdf(points, start * pole**steps, spread * np.sqrt(1 - pole ** (2 * steps)))
        assert (
            np.abs(law - stats.norm.pdf(points, 0, spread)).sum() / 100
            <= bound.distance(steps, start) + 1e-12
        )


def test_an_autoregression_with_a_threshold():
    bound = proved(md.RandomMap({A: when(A > 0, A / 2, 1 - A / 3) + X}, NORMAL))
    points = np.linspace(-20, 20, 401)
    matrix = stats.norm.pdf(points - np.where(points > 0, points / 2, 1 - points / 3)[:, None]) / 10
    assert_bounded(bound, matrix, {k: points[k] for k in (0, 199, 201, 400)}, 100)


@deep
def test_a_memory_that_moves_the_level():
    up = when(D >= 0, A / 4, HALF)
    moves = [
        md.Move(up, 1, X),
        md.Move(when(D >= 0, HALF, A / 4), -1, (A + X) / 2),
        md.Move(HALF - A / 4, 0, X),
    ]
    bound = proved(md.HybridKernel(A, D, moves, md.Noise.uniform(X)))
    assert bound.numerical_rate < bound.rate < 0.999


RATIO = ((D + 1) / (D + 2)) ** 3


@pytest.mark.parametrize(
    ("process", "cause"),
    [
        (lambda: on_naturals({1: RATIO / 2, -1: above_zero(HALF)}), "drift back tends to 0"),
        (
            lambda: on_naturals({1: HALF / 2 - 1 / sp.sqrt(D + 25), -1: above_zero(HALF / 2)}),
            "drift back tends to 0",
        ),
        (lambda: on_naturals({1: RATIO, -D: 1 - RATIO}), "step back tends to 0"),
        (lambda: on_naturals({Zeta("z", 4) - 1 - sp.Min(D, 1): 1}), "polynomial tail"),
        # Its invariant law is geometric, but it grows ever lazier.
        (lambda: on_naturals({1: 1 / (4 * D + 4), -1: above_zero(1 / (2 * D + 2))}), "tends to 0"),
        (lambda: queue(HALF, HALF), "drift back"),
        (lambda: queue(HALF, HALF / 2), "drift back"),
        (lambda: on_naturals({1: when(D > 0, HALF / 2, 1), -1: above_zero(3 * HALF / 2)}), "aperiodic"),
        (lambda: md.FiniteChain([[0, 1], [1, 0]]), "aperiodic"),
        (lambda: md.FiniteChain(np.eye(2)), "never meet"),
        (
            lambda: md.RandomMap([(HALF, {A: A / 2}), (HALF, {A: (A + 1) / 2})], ranges={A: (0, 1)}),
            "countably",
        ),
        (
            lambda: md.HybridKernel(
                A,
                D,
                [md.Move(RATIO / 2, 1, X), md.Move(HALF, -when(D > 0), X), md.Move((1 - RATIO) / 2, 0, A)],
                md.Noise.uniform(X),
                lower=0,
            ),
            "drift back",
        ),
    ],
)
def test_refutations(process, cause):
    verdict = check_geometric(process())
    assert verdict.status == "refuted" and cause in verdict.reason and verdict.witness is not None


def test_a_slow_stretch_far_out_is_not_missed():
    # From a million to two million the walk is fair, so the gap is about 1e-12.
    up = when((D > 10**6) & (D < 2 * 10**6), HALF, HALF / 2)
    verdict = check_geometric(queue(up))
    assert verdict.status == "undecided" or 1 - verdict.certificate.rate < 1e-11


@pytest.mark.parametrize("next_value", [A + X, 1.01 * A + X])
def test_no_rate_on_the_line_without_a_pull(next_value):
    assert check_geometric(md.RandomMap({A: next_value}, NORMAL)).status == "refuted"


def test_one_certificate_serves_a_range():
    bound = proved(queue(S), over={"s": (0.1, 0.45)})
    assert 0.9 < (1 - bound.rate) / (0.5**0.5 - 0.45**0.5) ** 2 < 1
    for up in (0.1, 0.45):
        assert_bounded(
            bound, rows(lambda d, to, up=up: (to == d + 1) * up + (to == d - 1) / 2, 300), {0: 0, 30: 30}
        )
    assert check_geometric(queue(S), over={"s": (0.1, 0.5)}).witness == {S: HALF}
    assert check_geometric(queue(S)).status == "undecided"


def test_reading_a_certificate():
    verdict = check_geometric(queue())
    bound = pickle.loads(pickle.dumps(verdict.certificate))
    steps = bound.steps(1e-4, start=12)
    assert bound.distance(steps, 12) <= 1e-4 < bound.distance(steps - 1, 12)
    length = bound.horizon(0.01, start=12)
    assert sum(bound.distance(k, 12) / 2 for k in range(2000)) / length <= 0.01
    assert verdict.to_dict()["certificate"]["rate"] == bound.rate
    for ask in (lambda: bound.steps(0), lambda: bound.steps(0.1, (1, 2)), lambda: bound.distance(-1)):
        with pytest.raises(md.InputError):
            ask()


def test_the_direct_test_catches_a_false_rate():
    model = measuring.MatrixModel(measuring.sparse.csr_array([[0.9, 0.1], [0.3, 0.7]]), np.zeros(2))
    assert not measuring.contradicts(model, Decay(0.4, np.log(2), sp.S.One, ""))
    assert measuring.contradicts(model, Decay(0.5, np.log(2), sp.S.One, ""))
