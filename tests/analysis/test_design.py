import numpy as np
import pytest
from subjects import GAUSS, Differences, Hysteresis, Threshold, paper_system, theory_of

import markovdecon as md


def test_compare():
    found = md.compare(Threshold(paper_system(), 0.8), md.OneState(paper_system()))
    assert found.ratio.value == pytest.approx(found.first.value / 0.257023210391) and found.ratio.lower > 1
    assert md.analyze(md.OneState(paper_system(5 - found.gap_db.value))).ber().value == pytest.approx(
        found.first.value, rel=1e-7
    )
    assert found.to_dict()["gap_db"]["basis"] == "numerical"


def test_required_snr_by_simulation_covers_the_analytic_one():
    found = md.required_snr_db(md.NStates(paper_system(), 1), 0.101583464977, symbols=100_000, seed=1)
    assert 10 in found and found.width < 0.5 and found.basis == "statistical"
    with pytest.raises(md.AccuracyError, match="does not reach"):
        md.required_snr_db(md.OneState(paper_system()), 0.6)


def test_tune():
    assert md.tune(Threshold(md.System(GAUSS)), {"cut": (0.1, 0.95)}).parameters["cut"] == pytest.approx(
        0.5, abs=1e-3
    )
    with pytest.raises(md.InputError, match="no parameter cut"):
        md.tune(Hysteresis(md.System(GAUSS)), {"cut": (0, 1)})


def test_the_posterior_estimate_is_unbiased_and_less_noisy():
    # Two survivors' own posteriors are not the true ones, and would give a biased estimate.
    decoder = md.NStates(paper_system(), 2)
    found = md.estimate_limit(decoder, 500_000, seed=1, confidence=0.9999)
    assert 0.235710577669 in found
    assert found.width < 0.6 * md.simulate(decoder, 50, 10_000, seed=1, confidence=0.9999).ber.width


def test_a_curve_is_analytic_where_it_can_be():
    curves = md.curve(
        [md.OneState(paper_system()), Differences(paper_system())], [0, 5], 100, symbols=20_000, seed=1
    )
    assert curves.bers["OneState"][1] == theory_of(md.OneState).ber(100)
    assert [point["ber"]["basis"] for point in curves.to_dict()["points"]] == ["numerical"] * 2 + [
        "statistical"
    ] * 2
    assert "&lt;b&gt;" in md.curve({"<b>": md.OneState(paper_system())}, [5])._repr_html_()


@pytest.mark.parametrize(("sigma", "tau", "p", "length"), [(0.04, -0.26, 0.005, 1000), (0.5, 2, 0.3, 1000)])
def test_a_fit_recovers_the_parameters(sigma, tau, p, length):
    sent = md.System(md.GaussianChannel(sigma), md.Integrator(tau, 1.04), md.Bernoulli(p)).transmit(
        length, seed=3
    )
    found = md.fit(sent.samples)
    assert (found.sigma, found.tau, found.p_one) == pytest.approx((sigma, tau, sent.inputs.mean()), rel=0.08)
    assert (
        found.log_likelihood >= md.fit(sent.samples, sigma=sigma, tau=tau, start=1.04, p_one=p).log_likelihood
    )


def test_a_fit_does_not_cut_blurred_steps_into_small_ones():
    rng = np.random.default_rng(1)
    levels = np.repeat([0.82, 0.68, 0.55, 0.42, 0.24, 0.12, 0.0], [200, 1, 100, 1, 150, 1, 400])
    samples = levels + rng.normal(0, 0.008, len(levels))
    assert md.BCJR(md.fit(samples).system).decode(samples).sum() == 3
    with pytest.raises(md.InputError, match="not all equal"):
        md.fit(np.ones(50))
