"""The smoother, the staircase and the likelihood, against a sum over every input."""

import itertools

import numpy as np
import pytest
from scipy import special, stats

import markovdecon as md
from markovdecon.decoders import beam
from markovdecon.fitting.reconstruction import reconstruct

LENGTH = 11
INPUTS = np.array(list(itertools.product((0, 1), repeat=LENGTH)))
ENCODERS = [md.Integrator(-2, 7), md.LeakyIntegrator(0.8, 2, 5), md.FIR([1, 2, -1], 3)]


def recorded(encoder, seed, gaps=(3, 4)):
    system = md.System(md.GaussianChannel(1.1), encoder, md.Bernoulli(0.3))
    samples = system.transmit(LENGTH, seed=seed).samples.copy()
    samples[list(gaps)] = np.nan
    return system, samples


def log_joint(system, samples):
    densities = stats.norm.logpdf(samples, system.encoder.encode(INPUTS), 1.1)
    return np.nansum(densities, axis=1) + np.log(np.where(INPUTS, 0.3, 0.7)).sum(axis=1)


@pytest.mark.parametrize("encoder", ENCODERS, ids=repr)
@pytest.mark.parametrize("seed", range(3))
def test_the_smoother_gives_the_posterior_across_gaps(encoder, seed):
    system, samples = recorded(encoder, seed)
    expected = special.softmax(log_joint(system, samples)) @ INPUTS
    # Only where paths never merge are states joined, in bins that shrink as more are kept.
    for states, tolerance in ((128, 5e-3), (4096, 1e-4)) if encoder is ENCODERS[1] else ((128, 1e-7),):
        found = md.Smoother(system, states).posterior(samples, gaps=True)
        assert found == pytest.approx(expected, abs=tolerance)


def test_the_smoother_beats_the_causal_decoders_on_a_leaky_integrator():
    system = md.System(md.GaussianChannel(0.45), md.LeakyIntegrator(0.95), md.Bernoulli(0.05))
    sent = system.transmit(5000, seed=1)
    smoothed, causal = (
        (decoder.decode(sent.samples) != sent.inputs).sum()
        for decoder in (md.Smoother(system), md.NStates(system, 32))
    )
    assert smoothed < 0.7 * causal


def test_a_recording_that_is_swept_in_stretches_gives_the_same_steps(monkeypatch):
    system = md.System(md.GaussianChannel(0.6), source=md.Bernoulli(0.1))
    samples = system.transmit(3000, seed=1).samples
    whole = reconstruct(system, samples)
    monkeypatch.setattr(beam, "_MOST_BRANCHES", 1)
    assert reconstruct(system, samples).steps.tolist() == whole.steps.tolist()


@pytest.mark.parametrize(("encoder", "given"), [(0, {"start": 7, "tau": -2}), (1, {"tau": 2, "pole": 0.8})])
def test_the_log_likelihood(encoder, given):
    system, samples = recorded(ENCODERS[encoder], 1, gaps=[4])
    leaky = {"encoder": "leaky", "baseline": 5, "start": 5} if encoder else {}
    found = md.fit(samples, sigma=1.1, p_one=0.3, gaps=True, **given, **leaky)
    assert found.log_likelihood == pytest.approx(special.logsumexp(log_joint(system, samples)), abs=2e-3)


@pytest.mark.parametrize("seed", range(6))
def test_steps_are_at_the_quantiles_of_their_times(seed):
    system, samples = recorded(ENCODERS[0], seed)
    weights = special.softmax(log_joint(system, samples))
    steps = reconstruct(system, samples, gaps=True).steps
    assert len(steps) == sum(weights @ (INPUTS.sum(axis=1) > j) > 0.5 for j in range(LENGTH))
    for number, (index, earliest, latest, probability) in enumerate(steps.tolist(), 1):
        has_come = weights @ (INPUTS.cumsum(axis=1) >= number)
        quantiles = np.searchsorted(has_come, [0.025, 0.5, 0.975]).clip(max=LENGTH - 1)
        assert [earliest, index, latest] == quantiles.tolist()
        assert probability == pytest.approx(has_come[-1])


@pytest.mark.parametrize("encoder", ENCODERS[1:], ids=repr)
@pytest.mark.parametrize("seed", range(3))
def test_other_outputs_have_the_least_expected_square_error(encoder, seed):
    system, samples = recorded(encoder, seed)
    outputs = encoder.encode(INPUTS)
    mean = special.softmax(log_joint(system, samples)) @ outputs
    found = reconstruct(system, samples, gaps=True).staircase
    assert ((found - mean) ** 2).sum() == pytest.approx(((outputs - mean) ** 2).sum(axis=1).min(), abs=0.02)


def test_the_intervals_cover_the_true_times():
    system = md.System(md.GaussianChannel(0.7), md.Integrator(-1, 20), md.Bernoulli(0.02))
    sent = system.transmit(20_000, seed=2)
    times, found = np.flatnonzero(sent.inputs), reconstruct(system, sent.samples)
    assert len(found.steps) == len(times) > 1.2 * md.BCJR(system).decode(sent.samples).sum()
    assert 0.94 < np.mean((found.steps.earliest <= times) & (times <= found.steps.latest)) < 1
    assert not found.warnings


@pytest.mark.parametrize(
    ("noise", "words"),
    [
        (lambda white: 3 * white, "times as large"),
        (lambda white: np.where(np.arange(len(white)) == 70, 9, white), "sample at index 70"),
        (lambda white: np.repeat(white[::5], 5), "correlated"),
    ],
)
def test_noise_that_contradicts_the_system_is_named(noise, words):
    system = md.System(md.GaussianChannel(1), md.Integrator(100), md.Bernoulli(0.01))
    samples = np.repeat([0, 100], 250) + noise(np.random.default_rng(1).normal(size=500))
    assert any(words in warning for warning in reconstruct(system, samples).warnings)
