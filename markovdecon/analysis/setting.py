"""All the formulas that an error process depends on: the rule, the two encoders and the actual noise."""

import math
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np
import sympy as sp
from sympy.core.relational import Relational

from markovdecon.analysis.tracking import Driven
from markovdecon.decoders.rules import RuleDecoder, traced_rule
from markovdecon.decoders.tracing import TracedRule, trace
from markovdecon.errors import AnalysisError, InputError
from markovdecon.markov.description.noise import Noise
from markovdecon.model.channels import SIGMA, correlation_of, exact_sigma, noise_of, traced_noise, with_sigma
from markovdecon.model.encoders import traced_encoder
from markovdecon.model.sources import exact_levels
from markovdecon.model.system import System

ACTUAL_SIGMA = sp.Symbol("sigma_actual", positive=True)
# Each start is a state whose path a solver follows.
_MOST_STARTS = 20_000
# Each undecided input is a coordinate, and each condition a case. Beyond these, either takes many minutes.
MOST_DELAY, MOST_CONDITIONS = 1000, 500


@dataclass(frozen=True)
class Setting:
    """A ``rule`` that was ``built`` for one encoder, and runs on the samples of the ``actual`` one.

    Each sample's noise is ``correlation`` times the one before, plus a fresh draw of ``noise``. The
    ``values`` of the symbols for σ are no part of a setting's identity, so one derivation serves for all.
    """

    rule: TracedRule
    built: Driven
    actual: Driven
    noise: Noise
    correlation: sp.Expr
    values: dict[sp.Symbol, sp.Expr] = field(compare=False)

    def content(self) -> list[object]:
        """All the formulas and numbers, from which to make a key."""
        encoders = [[*vars(side.encoder).values(), side.levels] for side in (self.built, self.actual)]
        return [self.rule.content(), encoders, [*vars(self.noise).values()], self.correlation]


def setting_of(decoder: RuleDecoder, actual: System, symbolic: bool) -> Setting:
    """With ``symbolic``, σ is a symbol wherever the rule and the channel allow that."""
    rule = traced_rule(decoder) if symbolic else trace(decoder, symbolic=False)
    _require_within_limits(rule)
    values, sigma, correlation = rule.values(), exact_sigma(actual.channel), correlation_of(actual.channel)
    fresh_share, noise = sp.sqrt(1 - correlation**2), None
    if values:
        symbol = SIGMA if sigma == rule.sigma else ACTUAL_SIGMA
        with suppress(InputError, TypeError):
            noise = traced_noise(with_sigma(actual.channel, symbol * fresh_share))
            values[symbol] = sigma
    if noise is None and actual is decoder.system and not correlation:
        noise = rule.noise
    noise = noise or (Noise.normal(rule.noise.symbol, sigma * fresh_share) if correlation else None)
    built, true = (
        Driven(traced_encoder(s.encoder), exact_levels(s.source)) for s in (decoder.system, actual)
    )
    return Setting(
        replace(rule, sigma=None), built, true, noise or noise_of(actual.channel), correlation, values
    )


def _require_within_limits(rule: TracedRule) -> None:
    if rule.delay > MOST_DELAY:
        raise AnalysisError(f"its delay is {rule.delay:,}, and the theory takes at most {MOST_DELAY:,}")
    for step in rule.steps:
        formulas = sp.Tuple(step.decision, step.advance, *rule.next_finite(step))
        if (count := len(formulas.atoms(Relational))) > MOST_CONDITIONS:
            raise AnalysisError(f"a step has {count:,} conditions, and the theory takes {MOST_CONDITIONS:,}")


def noise_before_the_start(system: System) -> dict[float, float]:
    """Values and weights that stand for the stationary law of correlated noise, one step before the first.

    They are the trapezoid rule for that normal law. Given the next sample of the noise, this one is normal
    with deviation s = σ√(1 − ρ²). By Poisson's summation formula, a spacing h then gives the next sample's
    density to a relative 2·exp(−2π²s²/h²), which is below 1e-17 here.
    """
    spacing = 0.7 * math.sqrt(1 - correlation_of(system.channel) ** 2)
    if (count := math.ceil(8.6 / spacing)) > _MOST_STARTS:
        raise AnalysisError("the noise's correlation is too near ±1")
    points = spacing * np.arange(-count, count + 1)
    weights = np.exp(-(points**2) / 2)
    return dict(
        zip((system.channel.sigma * points).tolist(), (weights / weights.sum()).tolist(), strict=True)
    )
