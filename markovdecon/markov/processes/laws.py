"""Laws on the states of a described process."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import sympy as sp

from markovdecon.markov import methods
from markovdecon.markov.description.notation import WrittenState
from markovdecon.markov.description.space import State
from markovdecon.markov.form import DescribedForm
from markovdecon.markov.plans import NO_STEPS, Plan
from markovdecon.markov.processes.base import Law
from markovdecon.results.estimate import Estimate, as_probability


@dataclass(frozen=True, eq=False)
class EvolvedLaw(Law):
    """A start, or a kernel's invariant law, moved by a word of kernels.

    Nothing is computed until a mean is asked for; the grid is then refined for that function.
    """

    kernels: tuple[DescribedForm, ...]
    origin: dict[State, float] = field(default_factory=dict)
    word: np.ndarray = field(default_factory=NO_STEPS.copy)
    settled: int | None = None

    def expect(self, function: object) -> Estimate:
        return self._mean(self.kernels[0].as_function(function))

    def probability(self, target: WrittenState) -> Estimate:
        return as_probability(self._mean(self.kernels[0].as_indicator(target)))

    def _mean(self, function: sp.Expr) -> Estimate:
        return methods.carry_out(Plan(self.origin, self.word, (function,), self.settled), self.kernels)

    def __repr__(self) -> str:
        start = "a start" if self.settled is None else "the invariant law"
        symbols = ", ".join(map(str, self.kernels[0].notation.symbols))
        return f"<law of {symbols}: {len(self.word)} steps after {start}>"


@dataclass(frozen=True, eq=False, repr=False)
class InvariantLaw(EvolvedLaw):
    """The invariant law of a process with formulas.

    ``law[state]`` is a probability, and ``law.expect(f)`` an Estimate. On one level and few phases that is an
    enclosure, wherever a drift inequality bounds the tails of f.
    """

    digits: int | None = None

    @cached_property
    def _means(self) -> Callable[[sp.Expr], Estimate]:
        (kernel,) = self.kernels
        return methods.method_for(kernel).invariant_means(kernel, self.digits)

    def _mean(self, function: sp.Expr) -> Estimate:
        return self._means(function)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_means"}


def invariant_law(kernel: DescribedForm, digits: int | None) -> InvariantLaw:
    """It is refused at once if it is shown not to exist, or not to be the only one."""
    methods.require_return(kernel)
    law = InvariantLaw((kernel,), settled=0, digits=digits)
    vars(law)["_means"] = methods.method_for(kernel).invariant_means(kernel, digits)
    return law


def mean_under(law: EvolvedLaw, function: sp.Expr) -> Estimate:
    """The mean of a function of the coordinates."""
    return law._mean(function)  # noqa: SLF001


def evolved(law: WrittenState, kernels: Sequence[DescribedForm], word: np.ndarray) -> EvolvedLaw:
    """A state, weighted states or a law, after one step of ``kernels[i]`` for each i in ``word``."""
    if not isinstance(law, EvolvedLaw):
        return EvolvedLaw(tuple(kernels), kernels[0].as_origin(law), word)
    kernels[0].require_same_states(law.kernels[0])
    known = tuple(dict.fromkeys([*law.kernels, *kernels]))
    renamed = np.array([known.index(kernel) for kernel in kernels])[word]
    return EvolvedLaw(known, law.origin, np.r_[law.word, renamed], law.settled)
