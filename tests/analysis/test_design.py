import pytest
from subjects import GAUSS, Differences, Hysteresis, Threshold, paper_system, theory_of

import markovdecon as md


class Opaque(md.Decoder):
    """One State, with its rule hidden from the analysis."""

    def decode(self, samples):
        return md.OneState(self.system).decode(samples)


def test_compare():
    found = md.compare(Threshold(paper_system(), 0.8), md.OneState(paper_system()))
    assert found.ratio.value == pytest.approx(found.first.value / 0.257023210391) and found.ratio.lower > 1
    assert md.analyze(md.OneState(paper_system(5 - found.gap_db.value))).ber().value == pytest.approx(
        found.first.value, rel=1e-7
    )
    assert found.to_dict()["gap_db"]["basis"] == "numerical"


def test_required_snr_by_simulation_covers_the_analytic_one():
    found = md.required_snr_db(Opaque(paper_system()), 0.101583464977, symbols=100_000, seed=1)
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


def test_the_distance_from_the_optimum_has_bounds():
    # The references are the genie's BER with two survivors, and the BER of three.
    genie, three, one = 0.230178357839, 0.234801705, 0.257023210391
    found = md.curve([md.OneState(paper_system())], [5], optimum=2)
    (excess,) = found.excess["OneState"]
    assert one - three in excess and excess.upper == pytest.approx(one - genie, abs=1e-9)
    assert found.to_dict()["points"][1]["excess"] == excess.to_dict() and "OneState - optimum" in repr(found)
    with pytest.raises(md.InputError, match="different systems"):
        md.curve([md.OneState(paper_system()), md.OneState(md.System(md.LaplaceChannel(1)))], [5], optimum=2)


@pytest.mark.deep
def test_compare_bounds_the_gap_to_the_optimum():
    system, one = paper_system(), 0.257023210391
    found = md.compare(md.OneState(system))
    assert one / 0.234801705 in found.ratio
    at_most, at_least = (
        md.optimal_causal_ber(system.at_snr_db(5 - gap)) for gap in (found.gap_db.upper, found.gap_db.lower)
    )
    assert at_least.upper < one < at_most.lower and 0 < found.gap_db.lower < found.gap_db.upper < 1.5


@pytest.mark.deep
def test_tuning_for_another_system():
    shifted = md.System(GAUSS, md.Integrator(1, 0.2))
    found = md.tune(Threshold(md.System(GAUSS)), {"cut": (0.3, 1.1)}, actual=shifted)
    assert found.parameters["cut"] == pytest.approx(0.7, abs=1e-3)
