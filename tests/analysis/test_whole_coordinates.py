"""Parts of an encoder's state that move in steps are whole coordinates, however many there are."""

import itertools

import numpy as np
import pytest
import sympy as sp
from scipy import sparse, special

import markovdecon as md
from markovdecon.analysis import derivation
from markovdecon.analysis.registers import Fed, Registers

X, Y = sp.symbols("x y", real=True)
BITS, SIGNS = Fed([sp.S.Zero, sp.S.One]), Fed([-sp.S.One, sp.S.One])
REAL = "real"


@pytest.mark.parametrize(
    ("updates", "expected"),
    [
        ((X + BITS.value, X + Y), [(1, None, None), (1, None, None)]),
        ((SIGNS.value - 1, X), [(2, -1, 0), (2, -1, 0)]),
        ((BITS.value / 2, X / 3), [(0.5, 0, 1), (1 / 6, 0, 1)]),
        ((sp.Max(sp.Min(X + SIGNS.value, 5), -2), Y), [(1, -2, 5), (1, None, None)]),
        ((X / 2 + BITS.value, sp.floor(X)), [REAL, (1, None, None)]),
        ((X + sp.sqrt(2) * BITS.value, X), [REAL, REAL]),
    ],
)
def test_steps_and_bounds_are_found_by_induction(updates, expected):
    found = Registers({X: sp.S.Zero, Y: sp.S.Zero}, dict(zip((X, Y), updates, strict=True)), [BITS, SIGNS])
    assert expected == [
        (float(found.steps[x]), own.lower, own.upper) if x in found.steps else REAL
        for x, own in zip((X, Y), found.coordinates, strict=True)
    ]


def test_a_long_equaliser_has_the_error_rate_of_its_matrix():
    taps, sigma = np.array([0.6, 0.4, -0.3, -0.2, 0.15, 0.1, -0.07, -0.05]), 0.4
    system = md.System(md.GaussianChannel(sigma), md.FIR([1, *taps]), md.IIDSource([-1, 1]))
    # The state is the last errors, each the decision less the input, with the latest in front.
    echo = np.array(list(itertools.product([-2, 0, 2], repeat=len(taps)))) @ taps
    down, up = (special.ndtr((side * echo - 1) / sigma) / 2 for side in (1, -1))
    states = np.arange(len(echo))
    places = np.tile(states, 3), np.concatenate([k * len(echo) // 3 + states // 3 for k in range(3)])
    matrix, law = (
        sparse.csr_array((np.r_[down, 1 - down - up, up], places)),
        np.full(len(echo), 1 / len(echo)),
    )
    for _ in range(600):
        law = law @ matrix
    found = md.analyze(md.OneState(system)).ber()
    assert found.value == pytest.approx(law @ (down + up), rel=1e-10) and found.width < 1e-9 * found.value


class Late(md.RuleDecoder):
    delay = 2
    memory = md.Finite([0, 1]), md.Finite([0, 1])

    def rule(self, residual, memory):
        bit = sp.Piecewise((1, residual > 0.4 + memory[0] / 5), (0, True))
        return md.Step(memory[1], bit, (bit, memory[0]))


SOURCE = md.MarkovSource([[0.8, 0.2], [0.3, 0.7]])
UNEVEN = md.IIDSource([-1, 0.5, 1.5])


@pytest.mark.deep
@pytest.mark.parametrize(
    ("decoder", "actual"),
    [
        (Late(md.System(md.GaussianChannel(0.3), source=SOURCE)), None),
        (
            md.OneState(md.System(md.LaplaceChannel(0.3), md.FIR([1, 0.4, 0.2]), UNEVEN)),
            md.System(md.GaussianChannel(0.35), md.FIR([1, 0.5, 0.1]), UNEVEN),
        ),
        (Late(md.System(md.GaussianChannel(0.3), md.FIR([1, 0.4, 0.2, 0.1]))), None),
    ],
)
def test_variables_give_what_listed_phases_do(decoder, actual, monkeypatch):
    def answers(style):
        theory, message = md.analyze(decoder, actual=actual), decoder.system.source.sample(6, seed=1)
        assert isinstance(theory.process, md.RandomMap) == (style == "variables")
        means = theory.ber(), theory.mean_square_error(5), theory.cber(message), theory.burst_law(1)[1]
        return [*(mean.value for mean in means), *theory.error_probabilities(message)]

    listed, derive = answers("listed"), derivation.derive

    def never_listed(setting, style, **options):
        if not style.is_spread:
            raise md.AnalysisError("too many phases")
        return derive(setting, style, **options)

    monkeypatch.setattr("markovdecon.analysis.error_process.derive", never_listed)
    assert answers("variables") == pytest.approx(listed, rel=1e-9)


class DoubleIntegrator(md.Encoder):
    initial_state = (0, 0)

    def step(self, state, symbol):
        speed = state[0] + symbol
        return (speed, state[1] + speed), state[1] + speed


@pytest.mark.deep
def test_a_law_with_heavy_tails_still_has_its_limit_from_paths():
    decoder = md.OneState(md.System(md.GaussianChannel(0.2), DoubleIntegrator()))
    found, seen = md.analyze(decoder).ber(), md.simulate(decoder, 20, 2_000_000, seed=1).ber
    assert found.lower <= seen.upper and seen.lower <= found.upper


def test_a_late_decision_is_compared_with_the_input_that_a_coordinate_holds():
    earlier, chance = sp.Symbol("u_1", integer=True), sp.Rational(1, 5)
    made = derivation.Decision(sp.nan, earlier, {sp.S.Zero: 1 - chance, sp.S.One: chance})
    cost = made.cost(lambda decided, sent: sp.Integer(int(decided != sent)), (sp.S.Zero, sp.S.One))
    assert [cost.subs(earlier, u) for u in (0, 1)] == [chance, 1 - chance]


@pytest.mark.deep
def test_errors_that_are_merely_rare_are_not_called_slow():
    system = md.System(md.CorrelatedChannel(0.25, -0.5), md.FIR([1, 0.5]), md.IIDSource([-1, 1]))
    with pytest.raises(md.AccuracyError, match="too rare"):
        md.analyze(md.OneState(system)).error_variance()
