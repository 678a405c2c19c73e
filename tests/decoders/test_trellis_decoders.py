"""A start that is unknown, a trellis that is too large, and noise that does not follow its density."""

import itertools
import json
from functools import partial

import numpy as np
import pytest
from scipy import special

import markovdecon as md
from markovdecon.cli.main import main

TAPS = [1, 0.8, -0.5]
SYSTEM = md.System(md.GaussianChannel(0.8), md.FIR(TAPS), md.IIDSource([-1, 1], [0.4, 0.6]))
DECODERS = [md.BCJR, md.Viterbi, md.Smoother, partial(md.CausalBCJR, delay=2)]


def test_an_unknown_start_is_summed_over():
    samples = SYSTEM.transmit(27, seed=1).samples[20:]
    inputs = np.array(list(itertools.product((-1, 1), repeat=9)))
    outputs = np.array([np.convolve(row, TAPS, "valid") for row in inputs])
    fits, priors = -((samples - outputs) ** 2) / (2 * 0.8**2), np.log(np.where(inputs > 0, 0.6, 0.4)).sum(1)

    def posterior(seen):
        return special.softmax(fits[:, :seen].sum(1) + priors) @ (inputs[:, 2:] > 0)

    for kind in (md.BCJR, md.Smoother):
        assert kind(SYSTEM, start="unknown").posterior(samples) == pytest.approx(posterior(7), abs=1e-7)
    assert md.BCJR(SYSTEM).posterior(samples) != pytest.approx(posterior(7), abs=0.01)
    best = inputs[np.argmax(fits.sum(1) + priors), 2:]
    assert (md.Viterbi(SYSTEM, start="unknown").decode(samples) == best).all()
    for delay in (0, 1, 3):
        causal = md.CausalBCJR(SYSTEM, delay, start="unknown")
        assert causal.posterior(samples) == pytest.approx([posterior(k + delay + 1)[k] for k in range(7)])
        stream = causal.stream()
        assert (np.hstack([*map(stream.push, samples), stream.flush()]) == causal.decode(samples)).all()


@pytest.mark.parametrize("options", ["--encoder fir:1,0.9,0.8 --sigma 0.05", "--encoder fir --taps 3 --fit"])
def test_a_capture_from_mid_stream(tmp_path, capsys, options):
    inputs = np.r_[1, 1, 0, 0, md.Bernoulli(0.5).sample(200, seed=1)]
    sent = md.System(md.GaussianChannel(0.05), md.FIR([1, 0.9, 0.8])).send(inputs, seed=1)
    np.savetxt(tmp_path / "a.txt", sent.samples[2:])
    line = ["decode", str(tmp_path / "a.txt"), *options.split(), "--json"]
    assert main(line) == 0 and "--start unknown" in capsys.readouterr().err
    assert main([*line, "--start", "unknown"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["inputs"] == inputs[2:].tolist() and not found["warnings"]
    assert found["staircase"] == pytest.approx(sent.outputs[2:], abs=0.05)
    assert [step["index"] for step in found["steps"]] == np.flatnonzero(inputs[2:]).tolist()
    assert main([*line, "--start", "unknown", "--decoder", "one-state"]) == 2


def test_only_an_encoder_that_forgets_can_start_unknown():
    with pytest.raises(md.InputError, match="never does"):
        md.BCJR(md.System(md.GaussianChannel(1)), start="unknown")
    with pytest.raises(md.InputError, match="start must be"):
        md.Viterbi(SYSTEM, start=0)
    assert "start='unknown'" in repr(md.BCJR(SYSTEM, start="unknown")) and "start" not in repr(
        md.BCJR(SYSTEM)
    )


@pytest.mark.parametrize("kind", DECODERS)
@pytest.mark.parametrize(("taps", "levels"), [(256, 2), (14, 2), (4, 17)])
def test_too_large_a_trellis_is_refused_briefly(kind, taps, levels):
    system = md.System(md.GaussianChannel(1), md.FIR([1] * taps), md.IIDSource(levels))
    with pytest.raises(md.InputError, match="limit of 4,096 states") as caught:
        kind(system).decode([0.0])
    assert len(str(caught.value)) < 200


class Counts(md.GaussianChannel):
    def add_noise(self, outputs, seed=None):
        return np.random.default_rng(seed).poisson(np.abs(outputs) + 3).astype(float)


@pytest.mark.parametrize("kind", DECODERS)
def test_draws_that_do_not_follow_the_density_get_a_warning(kind):
    system = md.System(Counts(0.5), md.FIR([1, 0.5]))
    with pytest.warns(UserWarning, match="density"):
        kind(system).decode([1.0, 2.0])
    assert any("density" in warning for warning in md.reconstruct(system, [1.0, 1.5]).warnings)
