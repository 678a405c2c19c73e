"""The theory is that of the decoder that runs: overridden methods and rounding are tried, and reported."""

import copy
import warnings
from dataclasses import dataclass, field, replace

import numpy as np
import pytest
import sympy as sp

import markovdecon as md
from markovdecon.analysis.rounding import Reach, reach_of_rounding

PLAIN = md.System(md.GaussianChannel(0.4))
TENTH = sp.Rational(1, 10)


def overriding(part, **methods):
    twin = copy.copy(part)
    object.__setattr__(twin, "__class__", type("Hooked", (type(part),), methods))
    return twin


def with_hook(name, **methods):
    if name == "system":
        return overriding(PLAIN, **methods)
    return replace(PLAIN, **{name: overriding(getattr(PLAIN, name), **methods)})


def normal(length, seed, sigma=0.4):
    return np.random.default_rng(seed).normal(0, sigma, length)


@pytest.mark.parametrize(
    "system",
    [
        with_hook("channel", add_noise=lambda *arguments: md.Channel.add_noise(*arguments)),
        with_hook("channel", sample=lambda _, length, seed: normal(length, seed)),
        with_hook(
            "source", sample=lambda _, length, seed: np.random.default_rng(seed).integers(0, 2, length)
        ),
        with_hook("encoder", encode=lambda _, inputs: np.cumsum(inputs)),
        with_hook("system", send=lambda *arguments: md.System.send(*arguments)),
    ],
)
def test_a_hook_that_changes_nothing_is_analysed_and_noted(system):
    theory = md.analyze(md.OneState(system))
    assert theory.ber() == md.analyze(md.OneState(PLAIN)).ber()
    assert "is overridden. Trial frames show no difference" in theory.notes[0]


def with_rare_spikes(_, length, seed):
    return normal(length, seed) + 5 * (np.random.default_rng(seed).random(length) < 3e-5)


def with_a_quiet_start(_, length, seed):
    return normal(length, seed) * (np.arange(length) > 0)


@pytest.mark.parametrize(
    ("system", "cause"),
    [
        (with_hook("channel", sample=lambda _, length, seed: normal(length, seed, 0.406)), "channel's law"),
        (with_hook("channel", sample=with_rare_spikes), "channel's law"),
        (with_hook("channel", sample=with_a_quiet_start), "on the time"),
        (with_hook("channel", sample=lambda _, n, seed: np.repeat(normal(n, seed), 2)[:n]), "own past"),
        (with_hook("channel", sample=lambda *_: 1 / 0), "fails on trial frames"),
        (with_hook("source", sample=lambda _, length, seed: np.arange(length) % 2), "source's probabilities"),
        (with_hook("encoder", encode=lambda _, inputs: np.cumsum(inputs) % 65536), "encoder's step"),
    ],
)
def test_a_hook_that_changes_something_is_refused(system, cause):
    with pytest.raises(md.AnalysisError, match=rf"Hooked\.\w+ is overridden.*{cause}.*simulate"):
        md.analyze(md.OneState(PLAIN), actual=system)
    assert not md.analyze(md.OneState(system), actual=PLAIN).notes


@dataclass(frozen=True)
class Logging(md.OneState):
    log: list = field(default_factory=list)

    def decode(self, samples):
        self.log.append(len(samples))
        return super().decode(samples)


def test_a_decode_that_only_logs_is_analysed_and_noted():
    theory = md.analyze(decoder := Logging(PLAIN))
    assert theory.ber() == md.analyze(md.OneState(PLAIN)).ber()
    assert "Logging.decode is overridden" in theory.notes[0] and not decoder.log
    with pytest.warns(UserWarning, match="show no difference"):
        md.curve([decoder], [8])


def test_a_decode_that_differs_only_where_the_noise_seldom_goes_is_refused():
    shifted = overriding(
        md.OneState(md.System(md.GaussianChannel(0.02))),
        decode=lambda self, samples: md.OneState.decode(self, samples + 0.02),
    )
    with pytest.raises(md.AnalysisError, match="overrides decode"):
        md.analyze(shifted)


class Counts(md.GaussianChannel):
    def add_noise(self, outputs, seed=None):
        return np.random.default_rng(seed).poisson(outputs)


@pytest.mark.parametrize("kind", [md.BCJR, md.Viterbi, md.OneState, lambda system: md.NStates(system, 3)])
def test_a_decoder_warns_of_a_density_that_the_draws_do_not_follow(kind):
    with pytest.warns(UserWarning, match=r"Counts\.add_noise makes does not follow Counts\.density"):
        kind(md.System(Counts(1), md.FIR([3, 1]))).decode([0, 2, 5])


def test_so_do_a_stream_and_a_simulation():
    for use in (md.Decoder.stream, lambda decoder: md.simulate(decoder, 2, 5)):
        with pytest.warns(UserWarning, match="does not follow"):
            use(md.CausalBCJR(md.System(Counts(1))))


def with_memory(update, threshold, memory, system=PLAIN):
    """The threshold is a function of the memory, and the update of that, the residual and the bit."""

    def rule(self, residual, m):
        bit = sp.Piecewise((1, residual > threshold(m)), (0, True))
        return md.Step(bit, bit, update(m, residual, bit))

    return type("Remembering", (md.RuleDecoder,), {"rule": rule, "memory": memory})(system)


def from_one_on(m):
    return sp.Piecewise((0.9, m >= 1), (0.5, True))


def test_no_warning_where_the_density_is_followed_or_unused():
    with warnings.catch_warnings(action="error"):
        md.BCJR(with_hook("channel", sample=lambda _, length, seed: normal(length, seed))).decode([0.5])
        with_memory(lambda m, r, bit: bit, from_one_on, md.Finite([0, 1]), md.System(Counts(1))).decode([1])


def test_a_density_that_has_not_the_mass_one_is_reported_by_a_decoder():
    doubled = with_hook("channel", density=lambda self, x: 2 * md.GaussianChannel.density(self, x))
    with pytest.warns(UserWarning, match="integrates to 2,"):
        md.BCJR(doubled).decode([0.5])
    with pytest.raises(md.InputError, match="no finite integral"):
        md.BCJR(with_hook("channel", density=lambda self, x: sp.exp(-x))).decode([0.5])


def counting_by(step):
    return lambda m, r, bit: sp.Piecewise((0, m >= 1), (m + step, True))


def test_no_number_is_given_where_rounding_decides():
    system = md.System(md.GaussianChannel(0.25))
    theory = md.analyze(with_memory(counting_by(0.1), from_one_on, md.Interval(0, 2, 0), system))
    assert "rounding decides" in theory.notes[0]
    for question in (theory.ber, lambda: theory.ber(100), lambda: theory.cber([0] * 20), theory.burst_law):
        with pytest.raises(md.AnalysisError, match="rounding decides"):
            question()


@pytest.mark.parametrize(
    ("update", "threshold", "start", "reach"),
    [
        (counting_by(0.25), from_one_on, 0, Reach.NONE),
        (counting_by(0.3), from_one_on, 0, Reach.NONE),
        (lambda m, r, bit: sp.frac(2 * m + r), lambda m: 0.3 + m / 2, 0, Reach.NONE),
        (lambda m, r, bit: sp.Min(m + TENTH, 1), from_one_on, 0, Reach.MESSAGES),
        (lambda m, r, bit: sp.Max(0, sp.Min(m + (2 * bit - 1) * TENTH, 1.5)), from_one_on, 0, Reach.LIMIT),
        (lambda m, r, bit: sp.frac(2 * m), lambda m: 0.3 + m / 2, sp.Rational(1, 3), Reach.LIMIT),
        (lambda m, r, bit: sp.Mod(m + TENTH, 1), lambda m: 0.3 + m / 2, 0, Reach.LIMIT),
        (lambda m, r, bit: (m + 1) / 2, from_one_on, 0, Reach.LIMIT),
    ],
)
def test_rounding_is_blamed_only_where_it_decides(update, threshold, start, reach):
    assert reach_of_rounding(with_memory(update, threshold, md.Interval(0, 2, start)), PLAIN) == reach


def test_the_rounding_of_an_encoder_is_seen_too():
    class Sawtooth(md.Encoder):
        def step(self, state, symbol):
            return (sp.Piecewise((0, state[0] >= 1), (state[0] + TENTH, True)),), state[0] + symbol

    system = replace(PLAIN, encoder=Sawtooth())
    assert reach_of_rounding(md.OneState(system), system) == Reach.LIMIT
