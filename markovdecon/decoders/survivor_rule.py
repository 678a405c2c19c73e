"""The n likeliest states of an integrator, as a rule.

Convolution and multiplication keep a sequence log-concave (Hoggar, 1974). So where the source's
probabilities and the noise's density are log-concave, so are the weights of the states, and the n likeliest
are neighbours. It is then enough to know where this window lies, and the ratios of its weights.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import sympy as sp
from sympy import Piecewise

from markovdecon.decoders.rules import OneState, RuleDecoder, TwoStates
from markovdecon.decoders.steps import Interval, Step
from markovdecon.errors import AnalysisError
from markovdecon.markov.description.noise import has_cases
from markovdecon.model.channels import noise_of
from markovdecon.model.encoders import Integrator
from markovdecon.model.sources import exact_levels, transition_rows
from markovdecon.model.system import System, system_trellis
from markovdecon.symbolic.arrays import array_function
from markovdecon.symbolic.charts import NO_CHART
from markovdecon.symbolic.exponentials import LogAddExp, with_exponentials

WIDEST_WINDOW = 64
# The logarithm of the weight 0. A true -∞ would give ∞ - ∞ where two such weights are compared.
_IMPOSSIBLE = -(sp.Integer(10) ** 30)
# Logarithms of weights that are this close are a tie.
_TIE = sp.Integer(10) ** -12


def _log_sum(logs: Sequence[sp.Expr]) -> sp.Expr:
    half = len(logs) // 2
    return LogAddExp(_log_sum(logs[:half]), _log_sum(logs[half:])) if half else logs[0]


@dataclass(frozen=True)
class SurvivorWindow(RuleDecoder):
    """Keeps ``n`` neighbouring states, and tracks the middle one.

    It remembers the logarithm of each other state's weight, relative to that one's.
    """

    system: System
    n: int
    criterion: str = "map"

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "memory", (Interval(-sp.oo, sp.oo, start=_IMPOSSIBLE),) * (self.n - 1))

    @property
    def middle(self) -> int:
        """The place of the tracked state in the window."""
        return (self.n - 1) // 2

    def log_weights(self, memory: Sequence[sp.Expr]) -> list[sp.Expr]:
        """Those of all n states, in order."""
        return [*memory[: self.middle], sp.S.Zero, *memory[self.middle :]]

    def rule(self, residual: sp.Expr, memory: Sequence[sp.Expr]) -> Step:
        levels, (priors,) = exact_levels(self.system.source), transition_rows(self.system.source)
        n, weights, favour = self.n, self.log_weights(memory), [sp.log(p / priors[0]) for p in priors]
        # The symbol number i takes the state at place k to the place k + i.
        fits = [self._fit(residual, place) for place in range(n + len(levels) - 1)]
        after = [
            fit + _log_sum([weights[place - i] + gain for i, gain in enumerate(favour) if 0 <= place - i < n])
            for place, fit in enumerate(fits)
        ]
        evidence = [
            gain + _log_sum([weight + fits[k + i] for k, weight in enumerate(weights)])
            for i, gain in enumerate(favour)
        ]
        # Only a density with corners gives ties any probability.
        tie = _TIE if sp.Tuple(*fits).has(sp.Abs) else 0
        stops = [*(after[shift] + tie >= after[shift + n] for shift in range(len(levels) - 1)), sp.true]
        kept = [
            Piecewise(
                *((after[k + shift] - after[self.middle + shift], stop) for shift, stop in enumerate(stops))
            )
            for k in range(n)
            if k != self.middle
        ]
        return Step(self._decision(evidence, tie), Piecewise(*zip(levels, stops, strict=True)), tuple(kept))

    def _fit(self, residual: sp.Expr, place: int) -> sp.Expr:
        """The logarithm of the likelihood of a place, less that of the tracked state's."""
        first, second, *_ = exact_levels(self.system.source)
        there, here = (
            sp.expand_log(sp.log(with_exponentials(self.likelihood(residual, symbol))), force=True)
            for symbol in (first + (place - self.middle) * (second - first), first)
        )
        return sp.factor(there - here) if (there - here).is_polynomial(residual) else there - here

    def _decision(self, evidence: list[sp.Expr], tie: sp.Expr | int) -> sp.Expr:
        levels = exact_levels(self.system.source)
        if self.criterion == "map" or len(levels) == 2:
            wins = [
                sp.And(*(own + tie >= other for other in evidence[i + 1 :])) for i, own in enumerate(evidence)
            ]
            return Piecewise(*zip(levels, wins, strict=True))
        mean_place = sum(i * sp.exp(own - _log_sum(evidence)) for i, own in enumerate(evidence))
        cases = [(level, mean_place <= i + sp.S.Half) for i, level in enumerate(levels[:-1])]
        return Piecewise(*cases, (levels[-1], True))


def window_rule(system: System, n: int, criterion: str = "map") -> RuleDecoder:
    """The decoder that keeps n neighbouring states. If the system has none, an AnalysisError says why."""
    trellis, levels, rows = (
        system_trellis(system),
        exact_levels(system.source),
        transition_rows(system.source),
    )
    if not (trellis.is_linear and len(trellis.phases) == 1 and trellis.pole == 1 and trellis.gain != 0):
        raise AnalysisError("survivors are neighbours only where the encoder is an integrator")
    if len(rows) > 1 or 0 in rows[0] or len(set(np.diff(levels))) != 1:
        raise AnalysisError(
            "survivors are neighbours only where the symbols are independent, evenly spaced and all possible"
        )
    if n == 1:
        return OneState(system, criterion)
    if n == 2 and isinstance(system.encoder, Integrator) and levels == (0, 1):
        return TwoStates(system)
    if has_cases(noise_of(system.channel).density):
        raise AnalysisError(
            "the survivors' weights are kept as logarithms, so the density cannot be in pieces"
        )
    if n > WIDEST_WINDOW:
        raise AnalysisError(f"a rule is written for at most {WIDEST_WINDOW} survivors")
    return SurvivorWindow(system, n, criterion)


def likeliest_states_rule(system: System, n: int, criterion: str) -> RuleDecoder:
    """A rule that keeps the n likeliest states."""
    if (
        n == 1
        and len(transition_rows(system.source)) == 1
        and not has_cases(noise_of(system.channel).density)
    ):
        return OneState(system, criterion)
    rule = window_rule(system, n, criterion)
    if not _is_log_concave(system):
        raise AnalysisError(
            "its survivors need not be neighbours, unless the source's probabilities are log-concave and "
            "the noise's density is positive and log-concave"
        )
    return rule


def _is_log_concave(system: System) -> bool:
    noise, priors = noise_of(system.channel), transition_rows(system.source)[0]
    if has_cases(noise.density):
        return False
    log_density = NO_CHART.function(sp.expand_log(sp.log(noise.density), force=True))
    lowest, *_, highest = noise.cells(1e-30)
    logs = array_function(log_density, (noise.symbol,))(np.linspace(lowest, highest, 20_001))
    concave = all(b**2 >= a * c for a, b, c in zip(priors, priors[1:], priors[2:], strict=False))
    return concave and bool((np.diff(logs, 2) <= 1e-11).all())
