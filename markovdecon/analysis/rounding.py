"""Whether the rounding of floats decides what a rule does.

The theory is of exact numbers, and the decoder runs in floats. Noise makes that immaterial, since it hits a
threshold with the probability 0. But a memory that moves without noise may land on one: ten steps of 0.1
reach 1, and in floats they do not. A rule that can do so is run both ways on trial frames.
"""

from collections.abc import Iterator
from enum import IntEnum
from fractions import Fraction
from functools import cached_property
from itertools import product

import numpy as np
import sympy as sp
from sympy.core.relational import Relational

from markovdecon.decoders.rule_code import RuleCode
from markovdecon.decoders.rules import RuleDecoder, rule_code, traced_rule
from markovdecon.decoders.tracing import TracedRule
from markovdecon.errors import AnalysisError, RuleError
from markovdecon.model.channels import RESIDUAL
from markovdecon.model.encoders import INPUT, TracedEncoder, traced_encoder
from markovdecon.model.system import System
from markovdecon.model.trials import noisier_samples
from markovdecon.symbolic.conditions import with_conditions
from markovdecon.symbolic.direct import MP, Point, Real
from markovdecon.symbolic.functions import STAIRS, STEPS

# Short frames try the start. The long one shows what lasts, and is still short enough to be interpreted.
_SHORT, _LONG = 30, 3000
# A difference after so many steps is no longer put down to the start.
_SETTLED = 200
_LENGTHS = (_LONG, *[_SHORT] * 30)
# Noise enough that a shift of a threshold by a tenth of the signal's step changes a decision in twenty.
_EXTRA_NOISE = 0.4
# A relative change that rounding cannot undo, and that the rule's own checks of its ranges allow.
_NUDGE = 1e-13
# A change in the samples that is well above their rounding.
_JITTER = 1e-10
_JUMPS = (Relational, *STEPS, *STAIRS)


class Reach(IntEnum):
    """Which error rates rounding changes."""

    NONE = 0
    MESSAGES = 1
    LIMIT = 2


def reach_of_rounding(decoder: RuleDecoder, actual: System) -> Reach:
    """As far as trial frames show. The rule's parameters must be numbers."""
    rule, encoder = traced_rule(decoder), traced_encoder(decoder.system.encoder)
    if not (_moves_without_noise(rule) or _jumps_on_fractions(encoder, rule)):
        return Reach.NONE
    trial = _Trial(rule_code(decoder), rule, encoder)
    for seed, length in enumerate(_LENGTHS):
        if (steps := trial.rounded_steps(noisier_samples(actual, length, _EXTRA_NOISE, seed))).size:
            return Reach.LIMIT if steps[-1] > _SETTLED else Reach.MESSAGES
    return Reach.NONE


class _Source(IntEnum):
    """The most that a value depends on."""

    CONSTANT = 0
    MEMORY = 1
    NOISE = 2


def _sources(formula: sp.Basic, memory: tuple[sp.Symbol, ...]) -> set[_Source]:
    """One for each of the formula's cases."""
    if formula.is_Atom:
        return {_Source.NOISE if formula == RESIDUAL else _Source(formula in memory)}
    if isinstance(formula, (*STEPS, sp.floor, sp.ceiling)):
        return {_Source.CONSTANT}
    values = [case.expr for case in formula.args] if isinstance(formula, sp.Piecewise) else formula.args
    parts = [_sources(value, memory) for value in values]
    if isinstance(formula, sp.Piecewise | sp.Min | sp.Max):
        return set().union(*parts)
    least = max(map(min, parts))
    # A factor that switches to 0 takes the noise with it.
    can_vanish = formula.is_Mul and any(
        _Source.CONSTANT in part and value.has(RESIDUAL, *memory)
        for value, part in zip(values, parts, strict=True)
    )
    return {source for part in parts for source in part if source >= least or can_vanish}


def _moves_without_noise(rule: TracedRule) -> bool:
    """Whether a real memory can be updated, or meet a jump of the rule, with no noise in that."""
    memory = tuple(rule.reals)
    for step in rule.steps if memory else ():
        updates = rule.next_reals(step).values()
        formulas = sp.Tuple(step.decision, step.advance, *rule.next_finite(step), *updates)
        jumps = (sp.Tuple(*jump.args) for jump in formulas.atoms(*_JUMPS))
        if any(_Source.MEMORY in _sources(formula, memory) for formula in (*updates, *jumps)):
            return True
    return False


def _jumps_on_fractions(encoder: TracedEncoder, rule: TracedRule) -> bool:
    formulas = sp.Tuple(*encoder.after, encoder.output)
    numbers = sp.Tuple(formulas, *encoder.start, *rule.levels).atoms(sp.Number, sp.NumberSymbol)
    return bool(formulas.has(*_JUMPS)) and not all(number.is_Integer for number in numbers)


class _Trial:
    def __init__(self, code: RuleCode, rule: TracedRule, encoder: TracedEncoder) -> None:
        self._code, self._rule, self._encoder = code, rule, encoder
        self._nudged = [code.nudged(side * _NUDGE) for side in (1, -1)]

    def rounded_steps(self, samples: np.ndarray) -> np.ndarray:
        """The steps at which floats decide otherwise than exact numbers, through no fault of the noise."""
        in_floats = _decisions(self._code, samples)
        # Exact numbers are slow. They can differ only if a nudge of the constants does.
        if (in_floats < 0).any() or all((_decisions(x, samples) == in_floats).all() for x in self._nudged):
            return np.zeros(0)
        exactly = np.fromiter(self._exact_decisions(samples), int)
        steps = np.flatnonzero(exactly != in_floats[: len(exactly)])
        # A rule that magnifies the last digits of its noise has other paths in floats, but the same law.
        jittered = _decisions(self._code, samples + _JITTER * np.abs(samples).max())
        is_chaotic = steps.size and (jittered != in_floats)[: steps[0] + _SHORT].any()
        return steps[:0] if is_chaotic else steps

    @cached_property
    def _formulas(self) -> list[list[sp.Expr]]:
        """For each case: the decision, the advance, the finite memory and the real."""
        rule = self._rule
        return [
            [*map(_robust, (s.decision, s.advance, *rule.next_finite(s), *rule.next_reals(s).values()))]
            for s in rule.steps
        ]

    def _exact_decisions(self, samples: np.ndarray) -> Iterator[int]:
        """As indices into the levels, for as long as the formulas have values."""
        rule, encoder, constants = self._rule, self._encoder, Point({})
        idle, *after = map(_robust, (encoder.output.subs(INPUT, 0), *encoder.after))
        alphabets = [
            np.array(x, dtype=float) for x in (rule.levels, rule.levels, *(v.values for v in rule.finite))
        ]
        cases = list(product(*(range(len(variable.values)) for variable in rule.finite)))
        starts = {**rule.values(), **dict(zip(encoder.state, encoder.start, strict=True))}
        starts |= {symbol: ends.start for symbol, ends in rule.reals.items()}
        state, case = {symbol: constants.value(start) for symbol, start in starts.items()}, rule.first_case
        try:
            for sample in samples:
                point = Point({**state, RESIDUAL: sample - _value(Point(state), idle)})
                values = [_value(point, formula) for formula in self._formulas[case]]
                decision, advance, *finite = (
                    int(np.abs(letters - float(x)).argmin())
                    for letters, x in zip(alphabets, values, strict=False)
                )
                point = Point({**state, INPUT: constants.value(rule.levels[advance])})
                moved = [*values[len(alphabets) :], *(_value(point, formula) for formula in after)]
                state |= dict(zip((*rule.reals, *encoder.state), map(_snapped, moved), strict=True))
                case = cases.index(tuple(finite))
                yield decision
        except AnalysisError:
            return


def _decisions(code: RuleCode, samples: np.ndarray) -> np.ndarray:
    """Those of each step, or -1 for all if the rule fails."""
    try:
        return code.run(samples[None], code.states(1))[0][0].astype(int)
    except RuleError:
        return np.full(len(samples), -1)


def _value(point: Point, formula: sp.Expr) -> Real:
    if (value := point.value(formula)) is None:
        raise AnalysisError(f"{formula} is undefined")
    return value


def _robust(formula: sp.Expr) -> sp.Expr:
    """The formula, such that a number within rounding of a jump counts as on it, as in a comparison."""
    hair = sp.Integer(2) ** (32 - MP.prec)
    spelled = sp.S(formula).replace(sp.frac, lambda x: x - sp.floor(x))
    spelled = spelled.replace(sp.Mod, lambda x, period: x - period * sp.floor(x / period))
    spelled = spelled.replace(sp.floor, lambda x: sp.floor(x + hair))
    spelled = spelled.replace(sp.ceiling, lambda x: sp.ceiling(x - hair))
    return spelled.replace(lambda node: isinstance(node, STEPS), with_conditions)


def _snapped(value: Real) -> Real:
    """A simple fraction in place of a number within rounding of it, so that no error builds up."""
    if not abs(value) < 1e9:
        return value
    fraction = Fraction(float(value)).limit_denominator(10**6)
    simple = MP.mpf(fraction.numerator) / fraction.denominator
    return simple if abs(simple - value) < MP.ldexp(1, 24 - MP.prec) else value
