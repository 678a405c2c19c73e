"""What the public classes of all described processes share."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Generic, Self, TypeVar

import numpy as np
import sympy as sp

from markovdecon.errors import InputError
from markovdecon.markov import methods
from markovdecon.markov.description.notation import Notation, WrittenState
from markovdecon.markov.description.process import Description
from markovdecon.markov.description.readings import with_readings
from markovdecon.markov.description.space import IntegerCoordinate, State, StateSpace
from markovdecon.markov.form import DescribedForm
from markovdecon.markov.passage import Passage
from markovdecon.markov.plans import NO_STEPS, AsymptoticVariance, PoissonSolution, repeated
from markovdecon.markov.processes.base import Kernel, Law, wrapped
from markovdecon.markov.processes.laws import evolved, invariant_law
from markovdecon.results.estimate import Estimate
from markovdecon.results.floats import as_float
from markovdecon.symbolic.arrays import require_only
from markovdecon.symbolic.exact import Seed, whole_number
from markovdecon.symbolic.rounding import Reader

Result = TypeVar("Result")


class DescribedProcess(Kernel):
    """A process that has formulas. Functions of its state are sympy expressions in ``symbols``.

    Processes do not change once built.
    """

    _form: DescribedForm

    @property
    def symbols(self) -> tuple[sp.Symbol, ...]:
        """The symbols of the state."""
        return self._form.notation.symbols

    @property
    def parameters(self) -> frozenset[sp.Symbol]:
        """The other symbols in the formulas, which ``subs`` gives values to."""
        return self._form.parameters

    @property
    def is_exact(self) -> bool:
        """False if a threshold or a tail of the noise was found numerically."""
        return self._form.is_exact

    def subs(self, values: Mapping[sp.Symbol, object]) -> Self:
        """The process at the given values of its parameters."""
        form = self._form

        def valued(read: Reader) -> Description:
            named = {symbol.name: symbol for symbol in form.parameters}
            given = {named.get(getattr(key, "name", key)): (key, value) for key, value in values.items()}
            numbers = {symbol: read(value, str(key)) for symbol, (key, value) in given.items() if symbol}
            others = {x for value in numbers.values() for x in value.free_symbols}
            noise = [form.description.noise.symbol] if form.description.noise else []
            if taken := {x.name for x in others} & {
                x.name for x in (*self.symbols, *form.space.symbols, *noise)
            }:
                raise InputError(
                    f"a parameter's value cannot use {min(taken)}, which is the state or the noise"
                )
            require_distinct_names(StateSpace(), (form.parameters - numbers.keys()) | others)
            return form.description.at(numbers)

        valued_form = methods.normal_form(with_readings(valued), form.notation)
        methods.method_for(valued_form).require_valid(valued_form)
        return wrapped(type(self), valued_form)

    def probability(self, state: WrittenState, target: WrittenState, steps: int = 1) -> float:
        return as_float(self.push(state, steps).probability(target))

    def apply(self, function: object, steps: int = 1) -> Callable[..., float]:
        formula = self._form.notation.written_formula(function)
        return of_state(partial(_mean_ahead, self, formula, steps))

    def push(self, law: WrittenState, steps: int = 1) -> Law:
        return evolved(law, [self._form], repeated(whole_number(steps, "steps", 0)))

    def sample(self, length: int, start: WrittenState = None, seed: Seed = None) -> np.ndarray:
        word = repeated(max(whole_number(length, "length", 0) - 1, 0))
        return methods.sample_along(start, [self._form], word, seed)[:length]

    def stationary(self, digits: int | None = None) -> Law:
        """The invariant law. On one level and few phases its means are enclosures, to ``digits`` if given."""
        return invariant_law(self._form, digits and whole_number(digits, "digits", 1, 1000))

    def poisson(self, function: object) -> Callable[..., Estimate]:
        """The h with h - Ph = f - μ(f) and μ(h) = 0, as a function of the state."""
        form = self._form
        methods.require_return(form)
        return of_state(partial(_poisson_solution, form, form.as_function(function)))

    def hitting_probability(
        self, targets: WrittenState, *, within: int | None = None, avoiding: WrittenState = None
    ) -> Callable[..., Estimate]:
        """The probability of ever being in ``targets``, as a function of the start.

        With ``within``, that must happen in so many steps, and with ``avoiding`` no later than a visit there.
        """
        avoided = sp.S.Zero if avoiding is None else self._target(avoiding)
        steps = None if within is None else whole_number(within, "within", 0)
        return of_state(
            partial(_first_passage, self._form, Passage(State(), self._target(targets), avoided, steps))
        )

    def hitting_time(self, targets: WrittenState) -> Callable[..., Estimate]:
        """The mean number of steps to ``targets``, as a function of the start. It may be infinite."""
        return of_state(
            partial(_first_passage, self._form, Passage(State(), self._target(targets), is_time=True))
        )

    def _target(self, targets: WrittenState) -> sp.Expr:
        self._form.require_numbers()
        require_only(target := self._form.as_indicator(targets), self._form.space.symbols)
        return target

    def asymptotic_variance(self, function: object) -> Estimate:
        """The limit of Var(f(X₁) + … + f(Xₙ)) / n."""
        methods.require_return(self._form)
        checked = self._form.as_function(function)
        plan = AsymptoticVariance({}, NO_STEPS, (checked, checked**2), settled=0)
        return methods.carry_out(plan, [self._form])


class LevelProcess(DescribedProcess):
    """A process whose state is written as a memory and an integer level."""

    @property
    def level(self) -> sp.Symbol:
        """The symbol of the level."""
        return self._form.level

    @property
    def lower(self) -> int | None:
        """The lowest level, or None if there is none."""
        return self._form.notation.written_levels.lower

    @property
    def upper(self) -> int | None:
        """The highest level, or None if there is none."""
        return self._form.notation.written_levels.upper

    @property
    def reach(self) -> float:
        """The longest jump of the level: a whole number, or infinite if no bound on the jumps is known."""
        return self._as_written.reach if self._form.has_bounded_jumps else math.inf

    @cached_property
    def _as_written(self) -> DescribedForm:
        return methods.as_written(self._form)


@dataclass(frozen=True, repr=False)
class _OfState(Generic[Result]):
    value_at: Callable[[WrittenState], Result]

    def __call__(self, *state: WrittenState) -> Result:
        return self.value_at(state[0] if len(state) == 1 else state)

    def __repr__(self) -> str:
        return "<function of the state>"


def of_state(value_at: Callable[[WrittenState], Result]) -> Callable[..., Result]:
    """A function that takes a state whole, or its parts one by one. It pickles if ``value_at`` does."""
    return _OfState(value_at)


def _mean_ahead(process: DescribedProcess, formula: sp.Expr, steps: int, state: WrittenState) -> float:
    return as_float(process.push(state, steps).expect(formula))


def _first_passage(form: DescribedForm, question: Passage, start: WrittenState) -> Estimate:
    return methods.first_passage(form, question._replace(start=form.notation.state(start)))


def _poisson_solution(form: DescribedForm, function: sp.Expr, state: WrittenState) -> Estimate:
    return methods.carry_out(PoissonSolution(form.as_origin(state), NO_STEPS, (function,), 0), [form])


def checked_form(
    described: Callable[[Reader], Description], notation: Notation, others: Iterable[sp.Symbol] = ()
) -> DescribedForm:
    """The form of a user's process. ``others`` are further symbols whose names must not clash."""
    description = with_readings(described)
    require_distinct_names(notation.space, {*description.parameters, *others})
    form = methods.normal_form(description, notation)
    methods.method_for(form).require_valid(form)
    return form


def require_distinct_names(space: StateSpace, others: Iterable[sp.Symbol]) -> None:
    """Refuse a name that would stand for two things, among a user's coordinates and the other symbols."""
    # Formulas in real coordinates are compiled, with variables of ours that begin with an underscore.
    reserved, names = (
        "_" if space.real else "_environment",
        [x.name for x in (*space.symbols, *others)],
    )
    if clash := next((name for name in names if name.startswith(reserved)), None):
        raise InputError(f"names that begin with {reserved} are reserved: rename {clash}")
    if twice := next((name for name in names if names.count(name) > 1), None):
        raise InputError(f"two different things are both named {twice}: use one symbol, or rename the other")


def level_coordinate(level: object, lower: int | None, upper: int | None) -> IntegerCoordinate:
    """A user's level and its ends, checked."""
    if not isinstance(level, sp.Symbol):
        raise InputError(f"the integer state must be a sympy Symbol, not {level!r}")
    lower = None if lower is None else whole_number(lower, "lower")
    upper = None if upper is None else whole_number(upper, "upper", lower)
    least = 1 if level.is_positive else 0 if level.is_nonnegative else None
    if least is not None and (lower is None or lower < least):
        raise InputError(f"{level} is declared to be at least {least}: pass lower={least}, or undeclare it")
    return IntegerCoordinate(level, lower, upper)
