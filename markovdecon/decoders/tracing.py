"""Run a user's rule on symbols, and check what it returns."""

import itertools
import math
import re
from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from typing import Protocol

import sympy as sp

from markovdecon.decoders.steps import (
    MOST_MEMORY_VALUES,
    Finite,
    Interval,
    Memory,
    Remembered,
    Step,
    Variable,
)
from markovdecon.errors import InputError, RuleError
from markovdecon.markov.description.noise import Noise, has_cases
from markovdecon.model.arrays import Number
from markovdecon.model.channels import RESIDUAL, SIGMA, exact_sigma, traced_noise, with_sigma
from markovdecon.model.sources import exact_levels
from markovdecon.model.system import System
from markovdecon.symbolic.exact import exact, indicator, whole_number
from markovdecon.symbolic.exponentials import fraction, with_exponentials

MEMORY = sp.Symbol("alpha", real=True)
# Each frame is decoded for this many more steps.
MOST_DELAY = 10_000
# Each case nests the generated code one level deeper, and Python's own limit lies just above this.
MOST_CASES = 480
_RESERVED = re.compile(r"r|d|e|m|beta|sigma(_actual)?|alpha(_\d+)?|_.*")


class HasRule(Protocol):
    """What tracing needs of a decoder."""

    system: System
    memory: Memory

    @property
    def delay(self) -> int | None: ...
    def rule(self, residual: sp.Expr, memory: Remembered) -> Step: ...
    def likelihood(self, residual: sp.Expr, symbol: Number) -> sp.Expr: ...


@dataclass(frozen=True)
class TracedRule:
    """A rule's formulas: one Step for each of the ``cases``, the combinations of its finite variables.

    ``sigma`` is the value of the symbol ``SIGMA``, or None where the formulas hold the number itself.
    """

    name: str
    steps: tuple[Step, ...]
    memory: Memory
    levels: tuple[sp.Expr, ...]
    noise: Noise
    sigma: sp.Expr | None
    delay: int = 0
    uses_likelihood: bool = field(default=False, compare=False)

    @property
    def variables(self) -> tuple[Variable, ...]:
        return _as_tuple(self.memory)

    @property
    def finite(self) -> tuple[Finite, ...]:
        return tuple(variable for variable in self.variables if isinstance(variable, Finite))

    @property
    def reals(self) -> dict[sp.Symbol, Interval]:
        """The real variables by their symbols: α if there is one, and α₁, α₂, … if there are more."""
        intervals = [variable for variable in self.variables if isinstance(variable, Interval)]
        if len(intervals) == 1:
            return {MEMORY: intervals[0]}
        return {sp.Symbol(f"alpha_{k}", real=True): interval for k, interval in enumerate(intervals, 1)}

    @property
    def cases(self) -> list[tuple[sp.Expr, ...]]:
        return list(itertools.product(*(variable.values for variable in self.finite)))

    @property
    def first_case(self) -> int:
        return self.cases.index(tuple(variable.start for variable in self.finite))

    def next_finite(self, step: Step) -> tuple[sp.Expr, ...]:
        """The formulas for the finite variables."""
        pairs = zip(self.variables, _as_tuple(step.memory), strict=True)
        return tuple(formula for variable, formula in pairs if isinstance(variable, Finite))

    def next_reals(self, step: Step) -> dict[sp.Symbol, sp.Expr]:
        """The formulas for the real variables."""
        pairs = zip(self.variables, _as_tuple(step.memory), strict=True)
        formulas = [formula for variable, formula in pairs if isinstance(variable, Interval)]
        return dict(zip(self.reals, formulas, strict=True))

    def values(self) -> dict[sp.Symbol, sp.Expr]:
        return {} if self.sigma is None else {SIGMA: self.sigma}

    def content(self) -> str:
        """All the formulas and numbers, as text from which to make a key."""
        parts = (list(vars(part).values()) for part in (*self.steps, *self.variables, self.noise))
        # Sorting the terms for print would take longer than loading what the key stands for.
        return sp.srepr([*parts, self.levels, self.sigma, self.delay], order="none")

    def outside(self, part: str, value: object) -> RuleError:
        """The error for a decision, an advance or a memory that is not allowed."""
        if value is sp.nan:
            return RuleError(
                f"{self.name}.rule has a missing case: its {part} is undefined for some residuals. "
                "End each Piecewise with (value, True), and guard any 0/0"
            )
        if part != "memory":
            return RuleError(
                f"{self.name}.rule gives the {part} {value}; it must be in the source's alphabet, "
                f"{list(self.levels)}"
            )
        return RuleError(
            f"{self.name}.rule takes the memory to {value}, outside {self.memory}: widen that, or clip "
            "with Min and Max"
        )


def _as_tuple(memory: Remembered) -> tuple[Remembered, ...]:
    if memory is None:
        return ()
    return tuple(memory) if isinstance(memory, tuple | list | sp.Tuple) else (memory,)


def trace(decoder: HasRule, symbolic: bool = True) -> TracedRule:
    """The rule with σ as a symbol, if it and the channel allow that and it is wanted."""
    decoder_system = getattr(decoder, "system", None)
    if decoder_system is None:
        raise RuleError(f"{type(decoder).__name__}.__init__ must call super().__init__(system)")
    sigma = exact_sigma(decoder_system.channel)
    if symbolic:
        try:
            return replace(_traced_at(decoder, SIGMA), sigma=sigma)
        except (InputError, TypeError):
            pass
    try:
        return _traced_at(decoder, sigma)
    except (InputError, TypeError):
        # numpy's functions take a float, but no sympy number.
        return _traced_at(decoder, float(sigma))


@dataclass
class _Watched:
    """A method that notes whether it is used."""

    method: Callable[..., sp.Expr]
    was_called: bool = False

    def __call__(self, *arguments: object, **options: object) -> sp.Expr:
        self.was_called = True
        return self.method(*arguments, **options)


def _traced_at(decoder: HasRule, sigma: Number) -> TracedRule:
    twin, name = copy(decoder), type(decoder).__name__
    channel = with_sigma(decoder.system.channel, sigma)
    object.__setattr__(twin, "system", replace(decoder.system, channel=channel))
    levels = exact_levels(decoder.system.source)
    delay = whole_number(decoder.delay or 0, f"{name}.delay", 0, MOST_DELAY)
    blank = TracedRule(name, (), _declared(decoder.memory, name), levels, traced_noise(channel), None, delay)
    steps, likelihoods = [], _Watched(twin.likelihood)
    object.__setattr__(twin, "likelihood", likelihoods)
    # Finite variables are passed value by value, so that Python's own if works on them.
    for case in blank.cases:
        values, symbols = iter(case), iter(blank.reals)
        now = tuple(next(values if isinstance(variable, Finite) else symbols) for variable in blank.variables)
        given = now if isinstance(decoder.memory, tuple | list) else next(iter(now), None)
        steps.append(_checked(_called(twin, given), now, blank))
    return replace(blank, steps=tuple(steps), uses_likelihood=likelihoods.was_called)


def _declared(memory: Memory, name: str) -> Memory:
    """The memory, checked. A tuple of one variable is that variable."""
    variables = _as_tuple(memory)
    if not all(isinstance(variable, Finite | Interval) for variable in variables):
        raise RuleError(
            f"{name}.memory must be None, Finite(...), Interval(...) or a tuple of them, not {memory!r}"
        )
    cases = math.prod(len(variable.values) for variable in variables if isinstance(variable, Finite))
    if cases > MOST_MEMORY_VALUES:
        raise RuleError(
            f"the finite variables of {name}.memory have {cases:,} combinations, and at most "
            f"{MOST_MEMORY_VALUES} are allowed: declare some of them as Intervals"
        )
    return variables if len(variables) > 1 else next(iter(variables), None)


def _called(decoder: HasRule, memory: object) -> Step:
    name = type(decoder).__name__
    try:
        step = decoder.rule(RESIDUAL, memory)
    except TypeError as error:
        if "truth value" in str(error):
            advice = (
                "Write Piecewise((a, condition), (b, True)) for if, & | ~ for and, or, not, and "
                "sympy's Min and Max"
            )
            raise RuleError(
                f"{name}.rule uses Python's if, and, or, min or max on a symbol. {advice}"
            ) from error
        advice = "Its arguments are sympy symbols: use sympy's functions, not those of math or numpy"
        raise RuleError(
            f"{name}.rule failed: {error}. {advice}, and Piecewise to turn a condition into a number"
        ) from error
    if not isinstance(step, Step):
        raise RuleError(f"{name}.rule must return Step(decision, advance), not {step!r}")
    return step


def leaves(expression: sp.Expr) -> Iterator[sp.Expr]:
    """The values among which nested Piecewises choose."""
    if isinstance(expression, sp.Piecewise):
        for value, _ in expression.args:
            yield from leaves(value)
    else:
        yield expression


def _formula(value: object, part: str, rule: TracedRule) -> sp.Expr:
    try:
        formula = with_exponentials(indicator(exact(value, f"the {part} of {rule.name}.rule")))
    except InputError as error:
        raise RuleError(str(error)) from None
    if (cases := max((len(node.args) for node in formula.atoms(sp.Piecewise)), default=0)) > MOST_CASES + 1:
        raise RuleError(
            f"{rule.name}.rule has a Piecewise of {cases:,} cases, and at most {MOST_CASES} are allowed "
            "before the last: write a quantiser with floor"
        )
    for symbol in formula.free_symbols - {RESIDUAL, SIGMA, *rule.reals}:
        if _RESERVED.fullmatch(symbol.name):
            raise RuleError(
                f"{rule.name}.rule has a parameter named {symbol}, which the formulas need: rename it"
            )
    return formula


def _checked_part(
    value: object, part: str, allowed: Variable | Sequence[sp.Expr], rule: TracedRule
) -> sp.Expr:
    formula = _formula(value, part, rule)
    for leaf in leaves(formula):
        if leaf.is_number and not is_allowed(leaf, allowed):
            raise rule.outside(part, leaf)
    return formula


def _next_memory(returned: object, now: tuple[sp.Expr, ...], rule: TracedRule) -> object:
    """One formula for each variable, in the shape of ``rule.memory``."""
    values = _as_tuple(returned)
    if now and not values:
        raise RuleError(f"{rule.name}.rule must return the next memory: Step(decision, advance, memory)")
    if values and not now:
        raise RuleError(
            f"{rule.name}.rule returns a memory: declare it as memory = Finite(...) or Interval(...)"
        )
    if len(values) != len(now):
        raise RuleError(f"{rule.name}.rule returns {len(values)} values of memory, but declares {len(now)}")
    formulas = []
    for variable, value, present in zip(rule.variables, values, now, strict=True):
        formula = _checked_part(value, "memory", variable, rule)
        can_vanish = isinstance(variable, Interval) and has_cases(rule.noise.density)
        formulas.append(_guarded(formula, present) if can_vanish else formula)
    return tuple(formulas) if len(formulas) > 1 else next(iter(formulas), None)


def _checked(step: Step, now: tuple[sp.Expr, ...], rule: TracedRule) -> Step:
    memory = _next_memory(step.memory, now, rule)
    decision = _checked_part(step.decision, "decision", rule.levels, rule)
    advance = _checked_part(step.advance, "advance", rule.levels, rule)
    if step.posterior is None:
        return Step(decision, advance, memory)
    listed = list(step.posterior) if isinstance(step.posterior, Sequence) else [0, step.posterior]
    if len(listed) != len(rule.levels):
        raise RuleError(f"{rule.name}.rule must give a list of {len(rule.levels)} posteriors, one per level")
    laws = [_formula(p, "posterior", rule) for p in listed]
    if has_cases(rule.noise.density):
        laws = [_guarded(p, sp.Rational(1, len(rule.levels))) for p in laws]
    return Step(decision, advance, memory, tuple(laws[-1:] if len(rule.levels) == 2 else laws))


def is_allowed(value: sp.Expr, allowed: Variable | Sequence[sp.Expr]) -> bool:
    """Whether a number is among the levels, or in a memory's range."""
    if isinstance(allowed, Interval):
        return bool(value.is_extended_real and allowed.lower <= value <= allowed.upper)
    return value in (allowed.values if isinstance(allowed, Finite) else allowed)


def _guarded(formula: sp.Expr, otherwise: sp.Expr) -> sp.Expr:
    """Bounded noise can make every likelihood 0. A ratio of them is then ``otherwise``, not 0/0."""
    if isinstance(formula, sp.Piecewise):
        return sp.Piecewise(
            *((_guarded(value, otherwise), when) for value, when in formula.args), evaluate=False
        )
    bottom = fraction(formula)[1]
    if not has_cases(bottom):
        return formula
    return sp.Piecewise((otherwise, sp.Eq(bottom, 0, evaluate=False)), (formula, True), evaluate=False)
