import math
from dataclasses import dataclass

import pytest
import sympy as sp
from subjects import GAUSS, Hysteresis, Threshold, rule_decoder, when
from sympy import Piecewise

import markovdecon as md

SAMPLES = [0.1, 0.9, 3.5, 0.2, 4.0]


@pytest.mark.parametrize("use", [lambda decoder: decoder.decode(SAMPLES), md.analyze])
@pytest.mark.parametrize(
    ("rule", "memory", "advice"),
    [
        (lambda r, m: md.Step(Piecewise((1, r > 0.5)), 0), None, r"\(value, True\)"),
        (lambda r, m: md.Step(when(r > 0.5, 2), 0), None, "alphabet"),
        (lambda r, m: md.Step(0, r), None, "alphabet"),
        (lambda r, m: md.Step(1 if r > 0.5 else 0, 0), None, "Python's if"),
        (lambda r, m: md.Step(when(math.exp(r) > 1), 0), None, "sympy's functions"),
        (lambda r, m: (0, 0), None, "must return Step"),
        (lambda r, m: md.Step(0, 0, 1), None, "declare it"),
        (lambda r, m: md.Step(0, 0), md.Finite((0, 1)), "next memory"),
        (lambda r, m: md.Step(0, 0, m + 1), md.Finite((0, 1)), "Min and Max"),
        (lambda r, m: md.Step(when(r > 0.5), when(r > 0.5), m + r**2), md.Interval(0, 1), "Min and Max"),
        (lambda r, m: md.Step("1", 0), None, "must be a number"),
    ],
)
def test_a_malformed_rule_is_told_how_to_mend(rule, memory, advice, use):
    with pytest.raises(md.RuleError, match=advice):
        use(rule_decoder(rule, memory))


def test_parameters_may_be_fields_or_arguments_and_may_change():
    @dataclass
    class Mutable(md.RuleDecoder):
        cut: float = 0.6
        rule = Threshold.rule

    system = md.System(GAUSS)
    decoder = Mutable(system)
    assert decoder.decode([0.55]).tolist() == Threshold(system).decode([0.55]).tolist() == [0]
    decoder.cut = sp.Rational(1, 2)
    assert decoder.decode([0.55]).tolist() == [1]
    assert Hysteresis(system, 0.2).decode([0.4, 1.6, 1.4]).tolist() == [1, 0, 1]


def test_a_symbolic_parameter_gives_formulas_but_no_numbers():
    cut = sp.Symbol("c", positive=True)
    decoder = Threshold(md.System(GAUSS), cut)
    assert cut in md.analyze(decoder).formulas().error.free_symbols
    for use in (lambda: decoder.decode([0]), md.analyze(decoder).ber):
        with pytest.raises(md.InputError, match="c"):
            use()


def test_a_rule_without_a_posterior_says_so():
    with pytest.raises(md.RuleError, match="no posterior"):
        Threshold(md.System(GAUSS)).posterior([0])
