"""Decoders that are written as a rule, and the paper's two."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np
import numpy.typing as npt
import sympy as sp
from sympy import Piecewise

from markovdecon.decoders.base import CompiledDecoder, Decoder, Session, check_criterion
from markovdecon.decoders.rule_code import RuleCode
from markovdecon.decoders.steps import Interval, Memory, Remembered, Step
from markovdecon.decoders.tracing import TracedRule, trace
from markovdecon.errors import AnalysisError, InputError
from markovdecon.markov.description.noise import has_cases
from markovdecon.model.arrays import Number
from markovdecon.model.channels import density_at, favours_the_nearest
from markovdecon.model.encoders import Integrator, traced_encoder
from markovdecon.model.hooks import kept
from markovdecon.model.sources import exact_levels, transition_rows
from markovdecon.model.system import System


class RuleDecoder(CompiledDecoder):
    """A decoder that tracks one encoder state, and is given by its ``rule``.

    The fast code, the formulas and the error process all come from that rule. The attribute
    ``memory`` declares what it remembers: None, ``Finite(...)``, ``Interval(...)`` or a tuple of those.
    With a ``delay``, each decision is about the input that many steps back. The first ``delay`` decisions
    are then dropped, and the rule takes ``delay`` more steps at the end. The residual of each is the one
    before, less the response to the advance: on an integrator, as if the last sample were repeated.

    >>> from markovdecon import GaussianChannel, System
    >>> class Threshold(RuleDecoder):
    ...     def rule(self, residual, memory):
    ...         bit = Piecewise((1, residual > 0.6), (0, True))
    ...         return Step(decision=bit, advance=bit)
    >>> Threshold(System(GaussianChannel(0.5))).decode([0.55, 0.9, 1.2])
    array([0, 1, 0])
    """

    memory: Memory = None
    delay = 0

    @abstractmethod
    def rule(self, residual: sp.Expr, memory: Remembered) -> Step:
        """One step, in sympy expressions.

        ``residual`` is the sample minus the output that the tracked state would give for the input 0.
        """

    def likelihood(self, residual: sp.Expr, symbol: Number) -> sp.Expr:
        """The density of the residual, if the tracked state is right and the input is ``symbol``."""
        return density_at(self.system.channel, residual - self.system.encoder.response(symbol))

    def _checked(self, samples: npt.ArrayLike, gaps: bool) -> np.ndarray:
        given = super()._checked(samples, gaps)
        if gaps and np.isnan(given).any():
            raise InputError(
                f"{type(self).__name__} is a rule, and a rule needs every sample; to decode across gaps use "
                "BCJR, CausalBCJR, NStates or Smoother"
            )
        return given

    def _uses_density(self) -> bool:
        return traced_rule(self).uses_likelihood

    def _decide(self, frames: np.ndarray) -> np.ndarray:
        decisions, _ = rule_code(self).decode(frames)
        return decisions

    def _laws(self, frames: np.ndarray) -> np.ndarray:
        _, laws = rule_code(self, soft=True).decode(frames)
        return laws

    def _session(self) -> Session:
        return _RuleSession(self)


@runtime_checkable
class HasEquivalentRule(Protocol):
    """A decoder that runs by other code, but decides as some rule does."""

    def equivalent_rule(self) -> RuleDecoder: ...


def as_rule(decoder: Decoder) -> RuleDecoder:
    """The rule behind a decoder's compiled code. If there is none, an ``AnalysisError`` says why."""
    if not isinstance(decoder, RuleDecoder | HasEquivalentRule):
        raise AnalysisError("it has no rule from which to derive an error process")
    return decoder if isinstance(decoder, RuleDecoder) else decoder.equivalent_rule()


def traced_rule(decoder: RuleDecoder) -> TracedRule:
    """The decoder's rule, run on symbols."""
    return kept(decoder, "trace", lambda: trace(decoder))


def rule_code(decoder: RuleDecoder, soft: bool = False) -> RuleCode:
    """The decoder's rule, compiled. With ``soft`` it gives posteriors too."""
    return kept(
        decoder,
        "soft code" if soft else "code",
        lambda: RuleCode(traced_rule(decoder), traced_encoder(decoder.system.encoder), soft),
    )


class _RuleSession:
    def __init__(self, decoder: RuleDecoder) -> None:
        self.system, self._code, self._delay = decoder.system, rule_code(decoder), traced_rule(decoder).delay
        self._state, self._count = self._code.states(1), 0

    def push(self, samples: np.ndarray) -> np.ndarray:
        decisions, _ = self._code.run(samples[None], self._state, self._count)
        before_the_message = max(self._delay - self._count, 0)
        self._count += len(samples)
        return decisions[0, before_the_message:]

    def flush(self) -> np.ndarray:
        return self.push(self._code.ending(1)[0] if self._count else np.zeros(0))


@dataclass(frozen=True)
class OneState(RuleDecoder):
    """Takes the tracked state to be right, and follows the likeliest symbol. A tie goes to the first level.

    With ``criterion="mean-square"`` it puts out the level nearest the posterior mean instead.
    """

    system: System
    criterion: str = "map"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_criterion(self.criterion)
        self.system.encoder.response(1)

    def rule(self, residual: sp.Expr, memory: None) -> Step:
        weights = {u: p * self.likelihood(residual, u) for u, p in _priors(self.system).items()}
        likeliest = _likeliest(self.system, residual, weights)
        decision = likeliest if self.criterion == "map" or len(weights) == 2 else _nearest_to_mean(weights)
        return Step(decision, likeliest, posterior=[w / sum(weights.values()) for w in weights.values()])


def _priors(system: System) -> dict[sp.Expr, sp.Expr]:
    """The probability of each level, for a single symbol."""
    return dict(zip(exact_levels(system.source), transition_rows(system.source)[-1], strict=True))


def _likeliest(system: System, residual: sp.Expr, weights: dict[sp.Expr, sp.Expr]) -> sp.Expr:
    priors = _priors(system)
    by_distance = favours_the_nearest(system.channel)

    def beats(u: sp.Expr, v: sp.Expr) -> sp.Basic:
        a, b = system.encoder.response(u), system.encoder.response(v)
        nearer = sp.sign(b - a) * (residual - (a + b) / 2) <= 0
        if priors[u] == priors[v] and by_distance:
            return nearer
        if not has_cases(gap := weights[u] - weights[v]):
            return sp.Ge(weights[u], weights[v], evaluate=False)
        # A flat or vanishing density leaves whole intervals tied. The nearer level then wins.
        return sp.Gt(gap, 0, evaluate=False) | (sp.Eq(gap, 0, evaluate=False) & nearer)

    levels = [u for u, p in priors.items() if p != 0]
    cases = [(u, sp.And(*(beats(u, v) for v in levels[k + 1 :]))) for k, u in enumerate(levels)]
    return Piecewise(*cases, evaluate=False)


def _nearest_to_mean(weights: dict[sp.Expr, sp.Expr]) -> sp.Expr:
    *lower, top = levels = sorted(weights)
    excess = [
        sum((v - (u + above) / 2) * w for v, w in weights.items())
        for u, above in zip(lower, levels[1:], strict=True)
    ]
    return Piecewise(
        *((u, sp.Le(x, 0, evaluate=False)) for u, x in zip(lower, excess, strict=True)),
        (top, True),
        evaluate=False,
    )


class TwoStates(RuleDecoder):
    """Keeps two neighbouring states of the integrator. It tracks the lower, whose probability is α.

    A tie decides 0, and keeps the lower pair.
    """

    memory = Interval(0, 1, start=1)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.system.encoder, Integrator) or exact_levels(self.system.source) != (0, 1):
            raise InputError(
                "TwoStates is for bits that drive an Integrator; elsewhere use NStates(system, 2)"
            )

    def rule(self, residual: sp.Expr, alpha: sp.Expr) -> Step:
        p0, p1 = _priors(self.system).values()
        f0, f1, f2 = (self.likelihood(residual, rise) for rise in range(3))
        zero, one = p0 * (alpha * f0 + (1 - alpha) * f1), p1 * (alpha * f1 + (1 - alpha) * f2)
        low, middle, high = p0 * alpha * f0, (p1 * alpha + p0 * (1 - alpha)) * f1, p1 * (1 - alpha) * f2
        return Step(
            decision=Piecewise((0, zero >= one), (1, True)),
            advance=Piecewise((0, low >= high), (1, True)),
            memory=Piecewise((low / (low + middle), low >= high), (middle / (middle + high), True)),
            posterior=one / (zero + one),
        )
