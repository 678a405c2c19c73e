"""Generated rules: every error bar must meet that of the running decoder.

With HYPOTHESIS_PROFILE=deep and ``-s``, each kind prints how many answers were right, refused and wrong.
Each such run draws other rules, from the seed that it prints.
"""

from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import markovdecon as md
from markovdecon.testing import rule_strategies as kinds
from markovdecon.testing.decoder_laws import meets, simulated_limit

CONFIDENCE = 1 - 1e-6


def verdict(analysed, simulated):
    try:
        found = analysed()
    except md.AnalysisError as refusal:
        return "refused", str(refusal)
    seen = simulated(found)
    return "right" if meets(found, seen) else "wrong", f"{found} against {seen}"


def verdicts_on(decoder, length, fixed_input, seed):
    """The limit, and either a finite horizon or the CBER of one message."""
    try:
        theory = md.analyze(decoder)
    except md.AnalysisError as refusal:
        yield "refused", str(refusal)
        return
    yield verdict(theory.ber, lambda found: simulated_limit(decoder, found, 50_000, seed=seed + 1))
    settings = {"frames": 1_000_000 // length, "seed": seed + 2, "confidence": CONFIDENCE}
    if fixed_input:
        message = np.resize(decoder.system.source.sample(7, seed=seed + length), length)
        yield verdict(
            lambda: theory.cber(message), lambda _: md.simulate(decoder, inputs=message, **settings).ber
        )
    else:
        yield verdict(
            lambda: theory.ber(length), lambda _: md.simulate(decoder, length=length, **settings).ber
        )


def drawn(rules, count, seed):
    """Distinct decoders with their messages. Draws come in look-alike runs, so they are thinned."""
    cases = {}

    @settings(max_examples=8 * count, deadline=None, phases=[Phase.generate])
    @given(rules, st.sampled_from([20, 3, 100, 400]), st.booleans())
    def collect(decoder, length, fixed_input):
        cases[repr(decoder)] = decoder, length, fixed_input

    collect()
    every = list(cases.values())
    return [every[k] for k in np.random.default_rng(seed).permutation(len(every))[:count]]


def with_other_noise(cases):
    """Each case, and then the same rule in weaker or stronger noise, which needs no new derivation."""
    for index, (decoder, length, fixed_input) in enumerate(cases):
        yield decoder, length, fixed_input
        channel = decoder.system.channel
        other = type(channel)(round(channel.sigma * (0.6, 1.7, 0.75)[index % 3], 2))
        yield decoder.on(replace(decoder.system, channel=other)), length, not fixed_input


def hunt(rules, count, seed):
    counts, faults = Counter(), []
    for case in with_other_noise(drawn(rules, count // 2, seed)):
        counts["rules"] += 1
        for outcome, detail in verdicts_on(*case, seed):
            counts[outcome] += 1
            faults += [f"{outcome}: {case}: {detail}"] * (outcome != "right")
    print(dict(counts), *faults, sep="\n")
    assert not counts["wrong"], "\n".join(faults)
    assert counts["refused"] <= counts["right"] / 10, "\n".join(faults)


def test_bars_hold_on_a_few_rules(hunt_seed):
    hunt(kinds.contracting_rules(), 2, hunt_seed)


@pytest.mark.deep
@pytest.mark.parametrize(
    ("kind", "count"),
    {
        "threshold_rules": 40,
        "contracting_rules": 36,
        "switching_rules": 30,
        "noisy_rules": 20,
        "quantising_rules": 16,
        "slow_poles": 44,
        "rare_ones": 44,
        "delayed_rules": 12,
        "tuple_rules": 10,
    }.items(),
)
def test_bars_hold(kind, count, hunt_seed):
    hunt(getattr(kinds, kind)(), count, hunt_seed)


@pytest.mark.deep
def test_bars_hold_with_two_real_variables(hunt_seed):
    hunt(kinds.tuple_rules(reals=2), 2, hunt_seed)


@pytest.mark.deep
def test_a_false_bar_is_caught(monkeypatch, hunt_seed):
    monkeypatch.setattr(
        md.Theory, "ber", lambda self, horizon=None: md.Estimate(0.5, 0.49, 0.51, "numerical")
    )
    with pytest.raises(AssertionError, match=r"wrong: \(Threshold"):
        hunt(kinds.threshold_rules(), 2, hunt_seed)
