"""Densities that are undefined or wrong outside their support, and those of sympy.stats."""

import numpy as np
import pytest
import sympy as sp
from scipy import stats as laws
from sympy import stats

import markovdecon as md
from markovdecon.markov.description.noise_validity import unproved_noise

X = sp.Symbol("x", real=True)
RATE = sp.Symbol("lambda", positive=True)


class BareSemicircle(md.Channel):
    def density(self, x):
        return stats.density(stats.WignerSemicircle("W", 2 * self.sigma))(x)


class Semicircle(md.Channel):
    def density(self, x):
        radius = 2 * self.sigma
        return sp.Piecewise((2 * sp.sqrt(radius**2 - x**2) / (sp.pi * radius**2), abs(x) < radius), (0, True))


@pytest.mark.parametrize(
    ("variable", "law"),
    [
        (stats.Exponential("S", 2), laws.expon(scale=0.5)),
        (2 * stats.Gamma("S", 3, 0.25) - 1, laws.gamma(3, -1, 0.5)),
        (1 - stats.Beta("S", 2, 3), laws.beta(3, 2)),
        (stats.Uniform("S", -0.5, 2), laws.uniform(-0.5, 2.5)),
        (stats.Normal("S", 1, 2), laws.norm(1, 2)),
        (stats.Pareto("S", 0.5, 3), laws.pareto(3, scale=0.5)),
        (stats.WignerSemicircle("S", 1), laws.semicircular()),
    ],
)
def test_a_noise_is_made_from_a_variable(variable, law):
    noise, points = md.Noise.of(variable, X), np.array([-3, -0.7, 0.2, 0.9, 4])
    assert noise.density_at(points) == pytest.approx(law.pdf(points), abs=1e-12)
    assert [float(noise.above(sp.Rational(x))) for x in points] == pytest.approx(law.sf(points), abs=1e-9)


def test_its_parameters_may_be_symbols():
    assert md.Noise.of(stats.Exponential("S", RATE), X).above(3) == sp.exp(-3 * RATE)


@pytest.mark.parametrize(
    ("variable", "cause"),
    [
        (stats.Die("D"), "one continuous variable"),
        (stats.Normal("A", 0, 1) + stats.Normal("B", 0, 1), "one continuous variable"),
        (stats.Normal("A", stats.Normal("B", 0, 1), 1), "not random"),
        ("Normal", "one continuous variable"),
        (stats.Normal("A", 0, 1) ** 2, "transform it"),
        (stats.Normal("A", X, 1), "parameter named x"),
    ],
)
def test_other_variables_are_refused(variable, cause):
    with pytest.raises(md.InputError, match=cause):
        md.Noise.of(variable, X)


def test_a_formula_is_zero_where_it_is_not_real():
    bare, whole = (md.System(kind(0.5)) for kind in (BareSemicircle, Semicircle))
    assert md.analyze(md.OneState(bare)).ber(10).value == pytest.approx(0.251809446641, abs=1e-11)
    samples = bare.transmit(300, seed=1).samples
    assert samples == pytest.approx(whole.transmit(300, seed=1).samples)
    assert (md.OneState(bare).decode(samples) == md.OneState(whole).decode(samples)).all()
    assert md.BCJR(bare).posterior(samples) == pytest.approx(md.BCJR(whole).posterior(samples))


def test_so_is_a_noise_whose_tail_holds_on_its_support_alone():
    noise = md.Noise(X, 3 * sp.sqrt(X) * sp.exp(-(X**1.5)) / 2, sp.exp(-(X**1.5)))
    assert (noise.above(-1), noise.above(4)) == (1, sp.exp(-8))
    assert md.Noise(X, sp.exp(-X) / sp.sqrt(sp.pi * X)).mass(-1, 1) == 1 - sp.erfc(1)


@pytest.mark.parametrize(
    ("variable", "cause"),
    [
        (stats.Exponential("S", 2), "no finite integral"),
        (stats.Rayleigh("S", 1), "is negative"),
        (stats.Maxwell("S", 1), "integrates to 2,"),
    ],
)
def test_a_formula_that_is_wrong_outside_its_support_is_refused(variable, cause):
    class Bare(md.Channel):
        def density(self, x):
            return stats.density(variable)(x / self.sigma) / self.sigma

    decoder = md.OneState(md.System(Bare(0.5)))
    walk = sp.Symbol("y", real=True)
    for use in (
        lambda: md.analyze(decoder).ber(10),
        lambda: md.simulate(decoder, 2, 10),
        lambda: md.RandomMap({walk: walk / 2 + X}, md.Noise(X, Bare(1).density(X))).stationary().expect(walk),
    ):
        with pytest.raises(md.InputError, match=rf"{cause}.*Noise\.of"):
            use()


def test_a_tail_is_proved_only_if_it_has_no_hidden_step():
    cauchy = 1 / (sp.pi * (1 + X**2))
    assert unproved_noise(md.Noise(X, cauchy, sp.S.Half - sp.atan(X) / sp.pi)) is None
    # Half of the mass lies in a step at 0, where the slope does not show it.
    noise = md.Noise(X, cauchy / 2)
    object.__setattr__(noise, "tail", sp.S.Half - sp.atan(X) / sp.pi - sp.acot(X) / (2 * sp.pi))
    assert unproved_noise(noise) is not None
