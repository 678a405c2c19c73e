"""The theory of rules beyond the paper's, and of decoders that run on another system than their own."""

import copy
import pickle
import re

import numpy as np
import pytest
import sympy as sp
from rich_rules import LateOneState, Lookahead, Mixed, TwoResiduals
from scipy import stats
from subjects import GAUSS, HALF, STICKY, Hysteresis, Parity, Threshold, rule_decoder, when
from sympy import Max, Min

import markovdecon as md
from markovdecon.analysis.error_process import error_process
from markovdecon.decoders.outcomes import outcomes_of
from markovdecon.model.channels import RESIDUAL

deep = pytest.mark.deep
PLAIN = md.System(GAUSS)


def gaussian(sigma, *parts):
    return md.System(md.GaussianChannel(sigma), *parts)


def assert_agree(first, second):
    assert first.lower <= second.upper and second.lower <= first.upper
    assert max(first.width, second.width) < 1e-9


def quantised(r, m):
    bit = when(r + 0.1 * m > HALF)
    return md.Step(bit, bit, Max(-2, Min(2, sp.floor(4 * (r - bit) + 0.5))))


def smoothed(r, m):
    bit = when(r + m / 2 > HALF)
    return md.Step(bit, bit, Max(-1, Min(1, m / 2 + (r - bit) / 2)))


class Revising(md.RuleDecoder):
    """Takes back a 1 that is followed by a fall, so its last decision does depend on the ending."""

    delay = 1
    memory = md.Finite((0, 1))

    def rule(self, residual, last):
        bit = when(residual > HALF)
        return md.Step(when(residual > -0.3, last, 1 - last if last else when(residual < -2)), bit, bit)


# The references are independent simulations of 2e8 symbols, with their standard errors.
@pytest.mark.parametrize(
    ("decoder", "actual", "ber", "error"),
    [
        (Lookahead(gaussian(0.4)), None, 0.131109, 2.8e-5),
        (md.OneState(md.System(md.CorrelatedChannel(0.4, 0.9))), None, 0.083886, 2.3e-5),
        (md.OneState(gaussian(0.3)), gaussian(0.3, md.Integrator(0.95)), 0.177664, 3.8e-5),
        (md.TwoStates(gaussian(0.35)), gaussian(0.5), 0.209473, 3.8e-5),
        (rule_decoder(quantised, md.Finite(range(-2, 3), start=0), gaussian(0.4)), None, 0.187044, 4e-5),
        pytest.param(TwoResiduals(gaussian(0.5)), None, 0.227597, 3.4e-5, marks=deep),
    ],
)
def test_reference_rules(decoder, actual, ber, error):
    found = md.analyze(decoder, actual=actual).ber()
    assert abs(found.value - ber) < 3 * error
    assert found.width < (1e-6 if isinstance(decoder, TwoResiduals) else 1e-9) * ber


@pytest.mark.parametrize(
    "system", [PLAIN, pytest.param(md.System(GAUSS, md.FIR([1, 0.5]), STICKY), marks=deep)]
)
def test_holding_decisions_back_changes_no_error_rate(system):
    late, prompt = md.analyze(LateOneState(system)), md.analyze(Threshold(system, HALF))
    for horizon in (None, 1, 2, 3, 50, 10**9):
        assert_agree(late.ber(horizon), prompt.ber(horizon))
    assert_agree(late.ber(7, digits=20), prompt.ber(7, digits=20))
    assert late.ber(7, digits=20).width < 1e-20 and late.ber(7, certify=True).basis == "enclosure"
    for bits in ("1", "10", "1101001"):
        assert_agree(late.cber(bits), prompt.cber(bits))
        assert late.error_probabilities(bits) == pytest.approx(prompt.error_probabilities(bits), abs=1e-11)
    assert_agree(late.cber("110", periodic=True), prompt.cber("110", periodic=True))
    assert_agree(late.burst_law(2)[2], prompt.burst_law(2)[2])


@pytest.mark.parametrize("kind", [Revising, pytest.param(Lookahead, marks=deep)])
def test_the_last_symbol_is_decided_as_the_running_decoder_does(kind):
    decoder, bits = kind(PLAIN), np.array([1, 0, 1])
    wrong = decoder.decode(PLAIN.send(np.tile(bits, (400_000, 1)), seed=1).samples) != bits
    theory = md.analyze(decoder)
    assert theory.error_probabilities(bits) == pytest.approx(wrong.mean(axis=0), abs=0.003)
    assert theory.cber(bits).value == pytest.approx(theory.error_probabilities(bits).mean(), abs=1e-7)
    assert theory.ber(2).value in md.simulate(decoder, 400_000, 2, seed=1, confidence=0.9999).ber


def test_correlated_noise_starts_from_its_stationary_law():
    theory = md.analyze(md.OneState(md.System(md.CorrelatedChannel(0.4, 0.9))))
    assert theory.ber(horizon=1).value == pytest.approx(stats.norm.sf(0.5 / 0.4), abs=1e-10)
    assert type(md.analyze(md.OneState(md.System(md.CorrelatedChannel(0.4, 0)))).process) is md.CountableChain


LEAKY, ECHO = md.LeakyIntegrator(0.5), md.FIR([1, 0.5])


@pytest.mark.parametrize(
    ("decoder", "actual"),
    [
        (md.OneState(PLAIN), md.System(md.LaplaceChannel(0.4), source=STICKY)),
        (md.OneState(PLAIN), md.System(GAUSS, md.Integrator(1, 0.2))),
        (md.OneState(md.System(GAUSS, source=md.IIDSource(3))), md.System(GAUSS, source=md.Bernoulli(0.7))),
        (Hysteresis(md.System(GAUSS, ECHO)), md.System(GAUSS, md.FIR([0.9, 0.6, 0.2]))),
        (md.OneState(md.System(GAUSS, ECHO)), md.System(GAUSS, LEAKY)),
        (Threshold(md.System(GAUSS, Parity())), md.System(GAUSS, ECHO)),
        *(
            pytest.param(*case, marks=deep)
            for case in [
                (Mixed(PLAIN), None),
                (Revising(md.System(GAUSS, LEAKY, STICKY)), None),
                (md.OneState(md.System(GAUSS, LEAKY)), md.System(GAUSS, md.LeakyIntegrator(0.6, 1.1))),
                (md.OneState(PLAIN), md.System(GAUSS, md.Integrator(sp.sqrt(2) / 1.5))),
                (rule_decoder(smoothed, md.Interval(-1, 1), md.System(GAUSS, LEAKY)), None),
                (md.TwoStates(PLAIN), md.System(md.CorrelatedChannel(0.5, -0.5))),
                (md.OneState(md.System(GAUSS, md.FIR([0.7**k for k in range(10)]))), None),
            ]
        ),
    ],
)
def test_mismatch_and_rich_rules_agree_with_simulation(decoder, actual):
    theory = md.analyze(decoder, actual=actual)
    for length, frames in ((None, 32), (4, 200_000)):
        run = md.simulate(decoder, frames, length or 40_000, seed=1, actual=actual, confidence=0.99999)
        assert theory.ber(length).value in run.ber


@deep
@pytest.mark.parametrize("decoder", [Revising(md.System(GAUSS, source=STICKY)), md.TwoStates(PLAIN)])
def test_the_random_map_gives_what_the_closed_forms_do(decoder):
    errors = error_process(decoder, decoder.system, closed=False)
    assert_agree(errors.limit(errors.mean_cost(lambda v, u: abs(v - u))), md.analyze(decoder).ber())


@pytest.mark.parametrize(
    "level",
    [
        lambda r: sp.ceiling(Min(2, Max(0, r - HALF))),
        lambda r: sp.Piecewise((0, r < HALF), (sp.floor(r + HALF), r < 2), (2, True)),
        lambda r: Min(2, Max(0, sp.floor(r + 30 + HALF) - 30)),
        lambda r: when(sp.floor(4 * r) >= 2) + (1 + sp.sign(r - 3 * HALF)) / 2,
    ],
)
def test_a_quantiser_may_be_written_in_any_way(level):
    system = md.System(GAUSS, source=md.IIDSource(3))
    theory = md.analyze(rule_decoder(lambda r, m: md.Step(level(r), level(r)), system=system))
    assert type(theory.process) is md.CountableChain
    assert_agree(theory.ber(), md.analyze(md.OneState(system)).ber())


def test_a_sum_of_many_thresholds_has_few_cases():
    level = sum(when(2 * k + 1 < 2 * RESIDUAL) for k in range(19))
    choice, values, _ = outcomes_of((level,), (tuple(map(sp.Integer, range(20))),), True)
    assert [values[choice.subs(RESIDUAL, k)] for k in range(20)] == [(k,) for k in range(20)]
    decoder = rule_decoder(
        lambda r, m: md.Step(level, level), system=md.System(GAUSS, source=md.IIDSource(20))
    )
    assert decoder.decode([7.2, 26.1, 25.9]).tolist() == [7, 19, 0]


def test_an_unclipped_quantiser_is_told_to_clip():
    with pytest.raises(md.RuleError, match="alphabet"):
        md.analyze(rule_decoder(lambda r, m: md.Step(sp.floor(r + HALF), when(r > HALF))))


@deep
def test_a_decision_that_cannot_be_solved_for_is_checked_by_running_the_rule():
    def delayed(kept):
        decoder = rule_decoder(lambda r, m: md.Step(m, when(r > HALF), kept(r)), md.Interval(0, 1, start=0))
        decoder.delay = 1
        return decoder

    theory = md.analyze(delayed(lambda r: when(r > HALF)))
    assert md.analyze(md.OneState(PLAIN)).ber().value in theory.ber() and "not proved" in theory.notes[-1]
    with pytest.raises(md.RuleError, match="alphabet"):
        md.analyze(delayed(lambda r: 1 / (1 + sp.exp(-r))))


@deep
def test_a_very_long_delay_is_simulated():
    decoder = rule_decoder(lambda r, m: md.Step(when(r > HALF), when(r > HALF)))
    decoder.delay = 30
    found = md.analyze(decoder).ber(horizon=40)
    assert found.basis == "statistical" and 0.5 in found and found.width < 0.002


def test_attributes_that_a_subclass_sets_are_obeyed_or_refused():
    class Louder(md.GaussianChannel):
        def __post_init__(self):
            super().__post_init__()
            object.__setattr__(self, "sigma", 2 * self.sigma)

    class FromZero(md.MarkovSource):
        def __post_init__(self):
            super().__post_init__()
            object.__setattr__(self, "probabilities", (1, 0))

    assert md.analyze(Threshold(md.System(Louder(0.25)))).ber() == md.analyze(Threshold(PLAIN)).ber()
    with pytest.raises(md.AnalysisError, match="not the invariant law"):
        md.analyze(Threshold(md.System(GAUSS, source=FromZero(STICKY.matrix))))


def test_a_used_theory_pickles_and_copies():
    theory = md.analyze(md.OneState(PLAIN), actual=gaussian(0.4))
    ber, _ = theory.ber(), theory.verdicts()
    assert pickle.loads(pickle.dumps(theory)).ber() == copy.deepcopy(theory).ber() == ber


def test_formulas_name_both_noise_levels():
    formulas = md.analyze(
        md.OneState(md.System(GAUSS, source=md.Bernoulli(0.3))), actual=gaussian(0.4)
    ).formulas()
    assert {symbol.name for symbol in formulas.error.free_symbols} == {"d", "sigma", "sigma_actual"}


def test_a_random_map_shows_its_step_and_its_error_function():
    theory = md.analyze(TwoResiduals(PLAIN))
    formulas, (last, before, level) = theory.formulas(), theory.process.symbols
    assert formulas.updates["alpha_2'"] == last and "alpha_2' = alpha_1" in str(formulas)
    q = theory.error_function().subs({last: 1, before: 0, level: 0})
    assert float(q) == pytest.approx((stats.norm.sf(0.8 / 0.5) + stats.norm.sf(0.2 / 0.5)) / 2)
    with pytest.raises(md.AnalysisError, match="an enclosure needs closed forms"):
        theory.ber(certify=True)


@deep
def test_an_interval_of_memory_on_an_fir_encoder_is_proved_and_enclosed():
    theory = md.analyze(rule_decoder(smoothed, md.Interval(-1, 1), md.System(GAUSS, ECHO)))
    enclosure = theory.ber(certify=True)
    assert theory.verdicts()["drift condition"].status == "proved"
    assert enclosure.basis == "enclosure" and theory.ber().value in enclosure and enclosure.width < 1e-8


@deep
def test_two_states_on_a_markov_source_is_proved_and_enclosed():
    theory = md.analyze(md.TwoStates(md.System(GAUSS, source=STICKY)))
    enclosure = theory.ber(certify=True)
    assert theory.verdicts()["drift condition"].status == "proved"
    assert enclosure.basis == "enclosure" and theory.ber().value in enclosure and enclosure.width < 1e-6


@pytest.mark.parametrize("kind", [md.OneState, Hysteresis])
def test_nothing_said_of_a_leaky_integrator_speaks_of_a_level(kind):
    theory = md.analyze(kind(md.System(GAUSS, LEAKY)))
    said = [repr(theory), *(verdict.reason for verdict in theory.verdicts().values())]
    assert not [text for text in said if re.search(r"\b(d|levels?)\b", text)]


def test_the_way_in_which_a_rule_loses_track_is_named():
    stuck = rule_decoder(lambda r, m: md.Step(when(r > HALF), 0))
    # It advances on every other step, as fair bits do on average.
    blind = rule_decoder(lambda r, m: md.Step(when(r > HALF), m, 1 - m), md.Finite((0, 1)))
    for decoder, way, claim in (
        (stuck, "runs away to -∞", "transient"),
        (blind, "null recurrent", "recurrent"),
    ):
        theory = md.analyze(decoder)
        assert theory.verdicts()[claim].status == "proved"
        with pytest.raises(md.InvariantLawError, match=way):
            theory.ber()


@pytest.mark.parametrize("source", [md.Bernoulli(), STICKY])
def test_the_time_to_recover_is_that_of_the_running_decoder(source):
    system = md.System(GAUSS, source=source)
    decoder, sent = md.OneState(system), system.transmit(200, seed=1, frames=20_000)
    # Samples that are 3 too low put the tracked state 3 too high.
    levels = 3 + np.cumsum(decoder.decode(sent.samples - 3) - sent.inputs, axis=1)
    times = 1 + (levels == 0).argmax(axis=1)
    assert md.analyze(decoder).recovery_time(3).value == pytest.approx(times.mean(), abs=4 * stats.sem(times))
    with pytest.raises(md.AnalysisError, match="no slips"):
        md.analyze(md.OneState(md.System(GAUSS, ECHO))).recovery_time(1)


@pytest.mark.deep
def test_a_level_that_counts_in_small_units_still_gets_a_grid():
    decoder = md.TwoStates(md.System(md.GaussianChannel(0.4)))
    actual = md.System(md.GaussianChannel(0.4), md.Integrator(tau=1.1))
    found = md.analyze(decoder, actual=actual).ber()
    assert found.basis == "numerical" and found.width < 1e-5
    assert found.value in md.simulate(decoder, 4, 10**7, 1, actual=actual, confidence=0.9999).ber
