"""Frames and pieces in vector lanes, against one plain pass."""

import numpy as np
import pytest

import markovdecon as md
from markovdecon.decoders.passes import Pass, posteriors
from markovdecon.decoders.side_by_side import FEWEST_SAMPLES, frames_side_by_side, pieces_side_by_side
from markovdecon.decoders.tables import tables_of

TAPS = md.FIR([1, 0.6, 0.3])


def one_pass(tables, samples, delay=None):
    run = Pass(tables, delay, forgetful=False)
    return np.vstack([run.advance(samples), run.finish()])


@pytest.mark.parametrize("delay", [None, 2])
@pytest.mark.parametrize(
    "system",
    [
        md.System(md.GaussianChannel(0.7)),
        md.System(md.GaussianChannel(0.15), source=md.MarkovSource([[0.9, 0.1], [0.4, 0.6]])),
        md.System(md.GaussianChannel(2), source=md.IIDSource([-1, 0, 2], [0.3, 0.5, 0.2])),
        md.System(md.UniformChannel(0.7)),
        md.System(md.LaplaceChannel(0.7), TAPS),
    ],
    ids=["integrator", "markov", "three levels", "uniform", "taps"],
)
def test_a_frame_gets_the_same_bits_beside_others_as_alone(system, delay):
    tables, frames = tables_of(system), system.transmit(150, seed=3, frames=13).samples
    frames[2, 40:60] = frames[5, 0] = frames[11, -3:] = np.nan
    laws, done = np.empty((*frames.shape, tables.symbols)), np.zeros(13, dtype=bool)
    frames_side_by_side(tables, frames, delay or 150, laws, done)
    assert done.all()
    np.testing.assert_array_equal(laws, [one_pass(tables, frame, delay) for frame in frames])


@pytest.mark.parametrize("outlier", [25, -40, 1e6])
def test_an_outlier_spoils_neither_its_frame_nor_the_others(outlier):
    system = md.System(md.GaussianChannel(0.7))
    tables, frames = tables_of(system), system.transmit(200, seed=1, frames=FEWEST_SAMPLES // 200).samples
    frames[10, 120] += outlier
    laws = posteriors(tables, frames, None)
    np.testing.assert_allclose(laws[6:18], [one_pass(tables, frame) for frame in frames[6:18]], atol=1e-12)


@pytest.mark.parametrize(("sigma", "length"), [(0.7, 30_001), (0.2, 20_000), (4, 24_000)])
def test_the_pieces_of_a_long_message_join_up(sigma, length):
    system = md.System(md.GaussianChannel(sigma), TAPS)
    tables, samples = tables_of(system), system.transmit(length, seed=1).samples
    samples[2900:3100], samples[7777] = np.nan, 4
    np.testing.assert_allclose(pieces_side_by_side(tables, samples), one_pass(tables, samples), 0, 1e-13)


@pytest.mark.parametrize(
    "system",
    [
        md.System(md.GaussianChannel(0.7)),
        md.System(md.GaussianChannel(0.3), md.Integrator(-2, 5), md.IIDSource([-1, 0, 1])),
    ],
)
def test_the_pieces_of_a_message_with_a_count_join_up(system):
    tables, samples = tables_of(system), system.transmit(30_001, seed=1).samples
    samples[500:520] = np.nan
    np.testing.assert_allclose(pieces_side_by_side(tables, samples), one_pass(tables, samples), 0, 1e-10)


def test_a_message_that_does_not_forget_is_not_cut():
    system = md.System(md.GaussianChannel(3), TAPS, md.MarkovSource([[0.999, 0.001], [0.001, 0.999]]))
    tables, samples = tables_of(system), system.transmit(FEWEST_SAMPLES, seed=1).samples
    samples[2000:3000] = np.nan
    assert pieces_side_by_side(tables, samples) is None
    np.testing.assert_allclose(
        posteriors(tables, samples[None], None)[0], one_pass(tables, samples), 0, 1e-13
    )
