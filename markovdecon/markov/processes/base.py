"""What every Markov process offers."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, TypeAlias, TypeVar

from markovdecon.errors import InputError
from markovdecon.markov.description.notation import WrittenState
from markovdecon.markov.methods import Form
from markovdecon.markov.monte_carlo import sampled
from markovdecon.results.estimate import Estimate, as_probability
from markovdecon.results.floats import as_float
from markovdecon.symbolic.exact import Seed, whole_number

# Each subclass says what it takes and returns: arrays for a finite chain, formulas, floats or Estimates.
Answer: TypeAlias = Any


class Law(ABC):
    """A probability law on the states of a process with infinitely many of them."""

    @abstractmethod
    def expect(self, function: object) -> Estimate:
        """The mean of a sympy expression in the process's symbols."""

    @abstractmethod
    def probability(self, target: WrittenState) -> Estimate:
        """The mass of a set: a sympy condition, or a collection of states."""

    def __getitem__(self, state: WrittenState) -> float:
        return as_float(self.probability([state]))


class MarkovProcess(ABC):
    """A Markov process in discrete time, with transition kernel P.

    A subclass must supply ``sample``. The other methods then answer by simulation, with ``statistical``
    Estimates; override those that you can work out exactly. A function of the state is a Python function,
    or a sympy expression in ``symbols`` if you set that attribute or the state is one number.

    >>> import numpy as np
    >>> class Coin(MarkovProcess):
    ...     def sample(self, length, start=None, seed=None):
    ...         return np.r_[start or 0, np.random.default_rng(seed).integers(2, size=length)][:length]
    >>> 0.5 in Coin().stationary().expect(lambda state: state)
    True
    """

    # How many paths stand for a law after finitely many steps.
    draws = 16_384

    @abstractmethod
    def sample(self, length: int, start: WrittenState = None, seed: Seed = None) -> Answer:
        """A path of ``length`` states, the first of which is ``start``. One seed gives one path."""

    def probability(self, state: WrittenState, target: WrittenState, steps: int = 1) -> Answer:
        """Pⁿ(state, target)."""
        return self.push(state, steps).probability(target)

    def apply(self, function: Answer, steps: int = 1) -> Answer:
        """Pⁿv: the mean of a function n steps ahead, as a function of the present state."""
        return lambda state: self.push(state, steps).expect(function)

    def push(self, law: WrittenState, steps: int = 1) -> Answer:
        """μPⁿ: the law n steps after a state, a mapping of states to weights, or a law."""
        steps, count = whole_number(steps, "steps", 0), whole_number(self.draws, "draws", 32 * sampled.PATHS)
        if isinstance(law, SampledLaw):
            states = law.drawn.states()
            starts, pushes = states[:: max(len(states) // count, 1)], law.pushes + 1
        elif isinstance(law, Law):
            raise InputError("only a law that was sampled can be pushed by sampling: override `push` too")
        else:
            starts, pushes = sampled.drawn_starts(law, count), 1
        return SampledLaw(self, sampled.after_steps(self.sample, starts, steps, pushes), pushes)

    def stationary(self) -> Answer:
        """The invariant law. Raises InvariantLawError if there is shown not to be exactly one.

        By simulation it is the law into which paths from the default start settle.
        """
        return SampledLaw(self, sampled.settled(self.sample))


@dataclass(frozen=True, eq=False, repr=False)
class SampledLaw(Law):
    """A law that is known by the states ``drawn`` from it. With no ``pushes``, they lie along long paths."""

    process: MarkovProcess
    drawn: sampled.Sample
    pushes: int = 0

    def expect(self, function: object) -> Estimate:
        return self._mean(sampled.observable(function, getattr(self.process, "symbols", ())), False)

    def probability(self, target: WrittenState) -> Estimate:
        return as_probability(
            self._mean(sampled.membership(target, getattr(self.process, "symbols", ())), True)
        )

    def _mean(self, function: sampled.Observable, is_probability: bool) -> Estimate:
        drawn = self.drawn if self.pushes else sampled.settled(self.process.sample, function, self.drawn)
        return sampled.mean(drawn, function, is_probability)


class Kernel(MarkovProcess):
    """A process that solvers and provers can work on. It only wraps the form that they take."""

    def __init__(self, form: Form) -> None:
        self._form = form


SomeKernel = TypeVar("SomeKernel", bound=Kernel)


def wrapped(kind: type[SomeKernel], form: Form) -> SomeKernel:
    """A process of a public class around a form that exists already."""
    kernel = object.__new__(kind)
    Kernel.__init__(kernel, form)
    return kernel


def unwrapped(kernel: Kernel) -> Form:
    """The form inside a process. It is reached this way so that it stays out of the public surface."""
    return kernel._form  # noqa: SLF001
