"""Outliers, and recordings that the model does not suit."""

import json

import numpy as np
import pytest
from scipy import signal

import markovdecon as md
from markovdecon.cli.main import main

TIMES = np.arange(200)
SPIKES = [20, 75, 130, 190, 260, 330, 410, 455]


def noise(length, sigma, seed=1):
    return np.random.default_rng(seed).normal(0, sigma, length)


def staircase():
    return np.repeat([0.0, 1, 2], [50, 80, 70]) + noise(200, 0.15)


def response(pole, rise=0.0):
    ones = np.isin(np.arange(500), SPIKES)
    return signal.lfilter([1 - rise], np.convolve([1, -pole], [1, -rise]), ones)


@pytest.mark.parametrize(
    "wild",
    [{90: 16}, {90: -999}, {0: 65535}, {199: -1e300}, {40: 2}, {20: 1e9, 21: 1e9, 22: 1e9, 170: 0}],
    ids=str,
)
def test_wild_samples_change_no_step(wild):
    samples = staircase()
    samples[list(wild)] = list(wild.values())
    fitted = md.fit(samples)
    found = md.reconstruct(fitted.system, samples)
    assert found.steps["index"].tolist() == [50, 130] and fitted.sigma == pytest.approx(0.15, abs=0.02)
    assert fitted.outliers == found.outliers == tuple(wild)
    assert len(fitted.warnings) == 1 and f"{min(wild)} (" in fitted.warnings[0]


def test_a_wild_sample_among_spikes():
    samples = response(0.9) + noise(500, 0.1)
    samples[100] = 3
    fitted = md.fit(samples, encoder="leaky")
    assert md.reconstruct(fitted.system, samples).steps["index"].tolist() == SPIKES
    assert fitted.outliers == (100,)


def test_short_responses_are_no_outliers():
    samples = response(0) + noise(500, 0.05)
    fitted = md.fit(samples, encoder="fir", taps=1)
    assert not fitted.outliers and md.reconstruct(fitted.system, samples).steps["index"].tolist() == SPIKES


def test_neither_heavy_tails_nor_a_sample_taken_during_a_step_are_outliers():
    samples = np.repeat([0, 10, 20.0], [100, 1, 100]) + noise(201, 1)
    samples[30] = 6.5
    for channel, outliers in ((md.LaplaceChannel(1), ()), (md.GaussianChannel(1), (30,))):
        assert md.reconstruct(md.System(channel, md.Integrator(20)), samples).outliers == outliers


@pytest.mark.parametrize("options", ["--fit", "--sigma 0.15 --p-one 0.01 --decoder one-state"])
def test_the_command_decides_without_the_outlier(tmp_path, capsys, options):
    np.savetxt(tmp_path / "a.txt", np.where(TIMES == 90, 999, staircase()), header="dt 1\n5", comments="")
    line = ["decode", str(tmp_path / "a.txt"), "--header", "2", "--json", "-o", str(tmp_path / "a.svg")]
    assert main([*line, *options.split()]) == 0
    found = json.loads(capsys.readouterr().out)
    assert np.flatnonzero(found["inputs"]).tolist() == [50, 130] and found["outliers"] == [90]
    assert len(found["warnings"]) == 1 and "index 90 (999)" in found["warnings"][0]


WRONG = {
    "a pulse": (np.repeat([0, 1, 0], [40, 60, 50]), "integrator", "both ways (up at 40; down at 100)"),
    "a step back": (np.repeat([4, 3, 2, 3, 2, 1], 40), "integrator", "both ways (up at 120;"),
    "slow spikes": (response(0.92, rise=0.65), "leaky", "slow rise"),
    "slow steps": (response(1, rise=0.75), "integrator", "slow rise"),
    "sinking spikes": (response(0.92) - np.arange(500) / 400, "leaky", "baseline drifts"),
    "sloping steps": (np.repeat([0, 1, 2, 3], 60) + np.arange(240) / 100, "integrator", "baseline drifts"),
}


@pytest.mark.parametrize("name", WRONG)
def test_a_wrong_model_is_named(name):
    output, encoder, words = WRONG[name]
    assert words in " ".join(md.fit(output + noise(len(output), 0.1), encoder=encoder).warnings)


@pytest.mark.parametrize("seed", [0, 1, *(pytest.param(k, marks=pytest.mark.deep) for k in range(2, 40))])
@pytest.mark.parametrize("encoder", [md.Integrator(), md.LeakyIntegrator(0.9)], ids=repr)
def test_a_right_model_draws_no_warning(encoder, seed):
    sent = md.System(md.GaussianChannel(0.15), encoder, md.Bernoulli(0.03)).transmit(300, seed=seed)
    assert not md.fit(sent.samples, encoder="integrator" if encoder == md.Integrator() else "leaky").warnings
