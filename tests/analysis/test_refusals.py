"""What cannot be answered is refused at once, briefly, and for its true reason."""

import itertools

import pytest
import sympy as sp

import markovdecon as md

SYSTEM = md.System(md.GaussianChannel(0.3))
EQUALISER = md.OneState(md.System(md.GaussianChannel(0.25), md.FIR([1, 0.5]), md.IIDSource([-1, 1])))


def decoder_of(rule, system=SYSTEM, **attributes):
    return type("Mine", (md.RuleDecoder,), {"rule": lambda _, r, m: rule(r, m), **attributes})(system)


def above(residual, threshold):
    return sp.Piecewise((1, residual > threshold), (0, True))


def with_memory(update, start):
    def rule(r, m):
        return md.Step(bit := above(r, 0.4 + m / 5), bit, update(m, r))

    return decoder_of(rule, md.System(md.GaussianChannel(0.3), md.FIR([1])), memory=md.Interval(0, 1, start))


def test_a_limit_that_depends_on_the_start_only_lacks_an_enclosure():
    theory = md.analyze(with_memory(lambda m, r: sp.Mod(m + 0.25, 1), 0.125))
    tails = [sp.erfc((0.4 + m / 40) / 0.3 / sp.sqrt(2)) / 2 for m in (1, 3, 5, 7)]
    assert theory.ber().value == pytest.approx(float(sum(tails) / 4))
    with pytest.raises(md.AccuracyError, match=r"no certified error rate: its limit from the start is 0\.05"):
        theory.ber(certify=True)


def test_a_process_without_a_level_shows_none():
    theory = md.analyze(EQUALISER)
    with pytest.raises(md.AnalysisError, match=r"has no recovery time.*no level"):
        theory.recovery_time(1)
    formulas = theory.formulas()
    assert "P_1(0, 2) = Q(1/sigma)" in str(formulas) and "d)" not in str(formulas) + formulas.latex()
    assert "The phase m stands for" in formulas.latex()


def test_the_legend_in_latex_is_ascii_and_never_leaves_mathematics_mode():
    latex = md.analyze(md.OneState(md.System(md.CorrelatedChannel(0.25, -0.5)))).formulas().latex()
    assert r"$\sigma \surd$" in latex and latex.isascii() and "$$" not in latex


def ladder(cases):
    def rule(r, m):
        bit = sp.Piecewise(*((k % 2, r < sp.Rational(k, cases)) for k in range(cases)), (1, True))
        return md.Step(bit, bit)

    return decoder_of(rule)


def plain(r, m):
    return md.Step(above(r, 0.5), above(r, 0.5))


@pytest.mark.parametrize(
    ("attempt", "limit"),
    [
        (lambda: md.Finite(range(10**9), 0), "at most 256"),
        (lambda: md.IIDSource(range(10**9)), "at most 64"),
        (lambda: md.IIDSource(2, itertools.count()), "at most 64"),
        (lambda: md.IIDSource([0, 10**400]), r"1e\+150"),
        (lambda: md.MarkovSource([range(10**9)] * 2), "at most 64"),
        (lambda: md.Bernoulli().sample(10**13), "at most 1,000,000,000"),
        (lambda: md.GaussianChannel(1).sample(10**13), "at most 1,000,000,000"),
        (lambda: SYSTEM.send([10**400]), "array of the symbols"),
        (lambda: md.estimate_limit(EQUALISER, 10**13), "at most 1,000,000,000,000"),
        (lambda: md.analyze(EQUALISER).ber(10**400), r"at most 1e\+300"),
        (lambda: ladder(600).decode([0.5]), "at most 480"),
    ],
)
def test_an_absurd_input_meets_a_stated_limit(attempt, limit):
    with pytest.raises(md.InputError, match=limit) as refusal:
        attempt()
    assert len(str(refusal.value)) < 200


def test_a_delay_too_long_for_the_theory_is_still_decoded():
    decoder = decoder_of(plain, delay=10_000)
    with pytest.raises(md.AnalysisError, match="at most 1,000"):
        md.analyze(decoder)
    assert len(decoder.decode([0.2, 1.1])) == 2


def test_a_rule_that_is_nested_too_deeply_is_bad_input():
    def rule(r, m):
        bit = sp.S.One
        for k in range(400):
            bit = sp.Piecewise((k % 2, r < k), (bit, True), evaluate=False)
        return md.Step(bit, bit)

    with pytest.raises(md.InputError, match="nested too deeply"):
        md.analyze(decoder_of(rule))
