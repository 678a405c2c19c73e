"""A traced rule, compiled and run."""

from copy import copy
from dataclasses import replace
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
import sympy as sp

from markovdecon.compiled.jitting import compiled
from markovdecon.compiled.scalar_code import constant_values
from markovdecon.decoders.rule_source import chart_of, first_memory, loop_sources
from markovdecon.decoders.segments import SHORTEST_MESSAGE, decode_in_segments
from markovdecon.decoders.steps import Finite
from markovdecon.decoders.tracing import TracedRule
from markovdecon.errors import RuleError
from markovdecon.model.channels import SIGMA
from markovdecon.model.encoders import INPUT, TracedEncoder


class _Count(NamedTuple):
    """The part of an encoder's state that sums the inputs. The output is near offset + weight · count."""

    place: int
    weight: float
    offset: float


@lru_cache(maxsize=64)
def _count_in(encoder: TracedEncoder) -> _Count | None:
    for place, (symbol, after) in enumerate(zip(encoder.state, encoder.after, strict=True)):
        if after == symbol + INPUT and (weight := encoder.output.diff(symbol)).is_number and weight != 0:
            at_zero = encoder.output.xreplace(dict.fromkeys([*encoder.state, INPUT], sp.S.Zero))
            return _Count(place, float(weight), float(at_zero)) if at_zero.is_real else None
    return None


class RuleCode:
    """The compiled rule. With ``soft`` it fills in the posteriors too."""

    def __init__(self, rule: TracedRule, encoder: TracedEncoder, soft: bool) -> None:
        if soft and any(step.posterior is None for step in rule.steps):
            raise RuleError(f"{rule.name}.rule gives no posterior: add one with Step(..., posterior=...)")
        sources, constants = loop_sources(replace(rule, sigma=None), encoder, soft)
        self._rule, self._loops, self._soft = rule, [compiled(source) for source in sources], soft
        self._constants = constant_values(constants, {SIGMA: rule.sigma} if rule.sigma else {})
        self._chart, self._count = chart_of(rule), _count_in(encoder)
        first = first_memory(rule, self._chart)
        self._places = {name: place for place, name in enumerate(first, len(encoder.state))}
        self._start = np.r_[encoder.states(1)[0], list(first.values())]

    def nudged(self, share: float) -> "RuleCode":
        """The same code, with each constant and start that is not whole changed by up to that share of it."""
        twin, rng = copy(self), np.random.default_rng(0)
        twin._constants, twin._start = (  # noqa: SLF001
            np.where(x == np.floor(x), x, x * (1 + share * rng.uniform(0.2, 1, len(x))))
            for x in (self._constants, self._start)
        )
        return twin

    def states(self, frames: int) -> np.ndarray:
        """For each frame, the tracked encoder state and then the memory, at their starts."""
        return np.tile(self._start, (frames, 1))

    def memory_of(self, states: np.ndarray) -> np.ndarray:
        """The memory in each of the states, with a column for each variable if there are several."""
        column = {name: states[:, place] for name, place in self._places.items()}
        if self._chart.log_odds:
            with np.errstate(divide="ignore"):
                log_odds = np.where(np.isnan(column["_t"]), np.log(column["_odds"]), column["_t"])
            column[self._chart.symbol.name] = self._chart.value_at(log_odds)
        cases = column.get("_case", np.zeros(len(states))).astype(int)
        finite = iter(np.array(self._rule.cases, dtype=float)[cases].T)
        reals = (column[symbol.name] for symbol in self._rule.reals)
        values = [next(finite if isinstance(x, Finite) else reals) for x in self._rule.variables]
        return values[0] if len(values) == 1 else np.array(values).reshape(-1, len(states)).T

    def decode(self, frames: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Decisions and posteriors for whole messages, each in the place of the input that it is about."""
        delay = self._rule.delay
        if not (delay and frames.size):
            return self.run(frames, self.states(len(frames)))
        decisions, laws = self.run(np.hstack([frames, self.ending(len(frames))]), self.states(len(frames)))
        return np.ascontiguousarray(decisions[:, delay:]), laws[:, delay:]

    def ending(self, frames: int) -> np.ndarray:
        """What stands for the samples in the steps that a rule with a delay takes after a message's end."""
        return np.full((frames, self._rule.delay), np.nan)

    def run(self, frames: np.ndarray, states: np.ndarray, offset: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """The decision and the posterior of each step. ``states`` is moved on in place."""
        decisions = np.empty(frames.shape, dtype=np.uint8)
        laws = np.empty((*frames.shape, len(self._rule.levels) * self._soft))
        done = 0
        if len(frames) == 1 and frames.size >= SHORTEST_MESSAGE and not self._soft:
            guess = partial(self._guess, states)
            done = decode_in_segments(self._succeeds, guess, frames[0], states, decisions[0])
        frame, k, residual, decision, advance = self._loop(
            frames[:, done:], states, decisions[:, done:], laws
        )
        if frame >= 0:
            place = (
                f"samples[{f'{frame}, ' * (len(frames) > 1)}{k + done + offset}], where the residual is "
                f"{residual:.6g}"
            )
            raise self._fault(
                "decision" if np.isnan(decision) else "advance" if np.isnan(advance) else "memory", place
            )
        if laws.shape[-1] == 2:
            laws[..., 0] = 1 - laws[..., 1]
        if self._soft and not (np.abs(laws - 0.5) <= 0.5 + 1e-9).all():
            raise RuleError(f"{self._rule.name}.rule gives a posterior that is undefined or outside [0, 1]")
        return decisions, laws.clip(0, 1, out=laws) if self._soft else laws

    def _loop(
        self, frames: np.ndarray, states: np.ndarray, decisions: np.ndarray, laws: np.ndarray
    ) -> tuple[int, int, float, float, float]:
        """The frame, step, residual, decision and advance at which the rule fails, or else the frame -1."""
        return self._loops[len(frames) > 3](frames, states, decisions, laws, self._constants)

    def _succeeds(self, frames: np.ndarray, states: np.ndarray, decisions: np.ndarray) -> bool:
        frame, *_ = self._loop(frames, states, decisions, np.empty((*frames.shape, 0)))
        return frame < 0

    def _guess(self, state: np.ndarray, samples: np.ndarray) -> np.ndarray:
        """Copies of a state, whose tracked count, if it has one, is put near each sample."""
        guesses = np.tile(state, (len(samples), 1))
        if self._count:
            place, weight, offset = self._count
            guesses[:, place] += np.floor((samples - offset) / weight - guesses[:, place])
        return guesses

    def _fault(self, part: str, place: str) -> RuleError:
        allowed = (
            f"the range {self._rule.memory}"
            if part == "memory"
            else f"the alphabet {list(self._rule.levels)}"
        )
        return RuleError(
            f"{self._rule.name}.rule gives a {part} that is undefined or outside {allowed}, at {place}. "
            "If a case is missing, end each Piecewise with (value, True); to keep a value in range, clip it "
            "with Min and Max"
        )
