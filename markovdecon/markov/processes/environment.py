"""A Markov chain whose kernel is chosen at each step by a random environment."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np
import sympy as sp

from markovdecon.errors import AnalysisError, InputError
from markovdecon.markov.description.notation import WrittenState
from markovdecon.markov.environment import Environment
from markovdecon.markov.explicit.form import FiniteForm
from markovdecon.markov.form import DescribedForm
from markovdecon.markov.methods import Form, as_written, carry_out, sample_along
from markovdecon.markov.plans import CycleMean, PathMean, Plan
from markovdecon.markov.processes.base import Answer, Kernel, MarkovProcess, unwrapped
from markovdecon.markov.processes.described import of_state
from markovdecon.markov.processes.finite_chain import FiniteChain
from markovdecon.markov.processes.laws import EvolvedLaw
from markovdecon.markov.processes.wrapping import Process, mean, process_of, push_along
from markovdecon.results.estimate import Estimate, as_probability
from markovdecon.results.floats import as_float
from markovdecon.symbolic.exact import Number, Seed, generator, probability_vector, whole_number


class RandomEnvironmentChain(MarkovProcess):
    """At each step an environment θ is drawn afresh, and the state moves by ``kernels[θ]``.

    ``probabilities`` lists the chance of each environment, or maps to it; the default is uniform.
    As a MarkovProcess this is the averaged process. With a matrix of ``transitions`` instead, the
    environment is a stationary Markov chain, and the averaged process's state includes it.

    >>> from markovdecon import FiniteChain
    >>> swap, stay = FiniteChain([[0, 1], [1, 0]]), FiniteChain([[1, 0], [0, 1]])
    >>> chain = RandomEnvironmentChain({"swap": swap, "stay": stay})
    >>> chain.along(["swap", "stay"]).push(0), chain.push(0)
    (array([0., 1.]), array([0.5, 0.5]))
    """

    def __init__(
        self,
        kernels: Mapping[Hashable, MarkovProcess] | Sequence[MarkovProcess],
        probabilities: Mapping[Hashable, Number] | Sequence[Number] | None = None,
        *,
        transitions: Sequence[Sequence[Number]] | None = None,
    ) -> None:
        named = dict(kernels) if isinstance(kernels, Mapping) else dict(enumerate(kernels))
        given = [kernel for kernel in named.values() if isinstance(kernel, Kernel)]
        if len(given) != len(named) or len(set(map(type, given))) != 1:
            raise InputError(
                "the kernels must all be of one class: FiniteChain, CountableChain, PhasedChain, "
                "HybridKernel or RandomMap"
            )
        if isinstance(probabilities, Mapping):
            if probabilities.keys() != named.keys():
                raise InputError(f"there must be one probability for each of the environments {list(named)}")
            probabilities = [probabilities[environment] for environment in named]
        self.environments = tuple(named)
        if transitions is None:
            self.transitions = None
            self.probabilities = probability_vector(probabilities, len(named))
        elif probabilities is not None or len(transitions) != len(named):
            raise InputError(f"give transitions with {len(named)} rows, and then no probabilities")
        else:
            self.transitions = tuple(probability_vector(row, len(named)) for row in transitions)
            self.probabilities = tuple(FiniteChain(sp.Matrix(self.transitions)).stationary())
        self._kernels = cast("list[Process]", given)
        forms = _in_one_notation([unwrapped(kernel) for kernel in given])
        self._environment = Environment(self.environments, forms, self.probabilities, self.transitions)
        self._averaged = process_of(self._environment.averaged)

    def __repr__(self) -> str:
        return f"RandomEnvironmentChain({self._averaged!r}, environments {list(self.environments)})"

    def kernel(self, environment: Hashable) -> Process:
        """The process in one fixed environment."""
        return self._kernels[self._environment.word([environment])[0]]

    def averaged(self) -> Process:
        """The process with the environment averaged out."""
        return self._averaged

    def along(self, environments: Iterable[Hashable]) -> "KernelProduct":
        """The product of the kernels along a given sequence of environments."""
        return KernelProduct(self, self._environment.word(environments))

    def extended(self) -> "ExtendedProcess":
        """The process of the state together with the environments still to come."""
        if self.transitions is not None:
            raise AnalysisError(
                "in a Markov environment no product law is invariant; averaged() holds the environment"
            )
        return ExtendedProcess(self)

    def path_mean(
        self,
        functions: Mapping[Hashable, object],
        environments: Iterable[Hashable],
        start: WrittenState = None,
        periodic: bool = False,
    ) -> Estimate:
        """The mean of ``functions[θₖ](Xₖ)`` over the steps k, given the environments θ₀, θ₁, ….

        With ``periodic``, it is the limit when the environments repeat for ever.
        """
        word, first = self._environment.word(environments), self._environment.kernels[0]
        if not len(word):
            raise InputError("a mean needs at least one step")
        checked = tuple(first.as_function(functions[environment]) for environment in self.environments)
        plan = (CycleMean if periodic else PathMean)(first.as_origin(start), word, checked)
        return carry_out(plan, self._environment.kernels)

    def probability(self, state: WrittenState, target: WrittenState, steps: int = 1) -> Answer:
        return self._averaged.probability(state, target, steps)

    def apply(self, function: object, steps: int = 1) -> Answer:
        return self._averaged.apply(function, steps)

    def push(self, law: WrittenState, steps: int = 1) -> Answer:
        return self._averaged.push(law, steps)

    def sample(self, length: int, start: WrittenState = None, seed: Seed = None) -> np.ndarray:
        return self._averaged.sample(length, start, seed)

    def stationary(self) -> Answer:
        return self._averaged.stationary()

    def hitting_probability(
        self, targets: WrittenState, *, within: int | None = None, avoiding: WrittenState = None
    ) -> Answer:
        """The averaged process's probability of being in ``targets``, from each start."""
        return self._averaged.hitting_probability(targets, within=within, avoiding=avoiding)

    def hitting_time(self, targets: WrittenState) -> Answer:
        """The averaged process's mean number of steps to ``targets``, from each start."""
        return self._averaged.hitting_time(targets)


def _in_one_notation(forms: list[Form]) -> tuple[Form, ...]:
    """A derived process may hold apart the phases that a user's, with the same states, has folded in."""
    described = [form for form in forms if isinstance(form, DescribedForm)]
    if all(form.notation.has_same_states(described[0].notation) for form in described):
        return tuple(forms)
    return tuple(map(as_written, described))


def environment_of(chain: RandomEnvironmentChain) -> Environment:
    """What solvers take of a chain. It is reached this way so that it stays out of the public surface."""
    return chain._environment  # noqa: SLF001


def form_of(process: object) -> Form:
    """What solvers and provers take of a process. A RandomEnvironmentChain stands for its averaged one."""
    if isinstance(process, RandomEnvironmentChain):
        return environment_of(process).averaged
    if isinstance(process, Kernel):
        return unwrapped(process)
    if isinstance(process, Form):
        return process
    raise InputError(
        f"a checker takes a process, such as a CountableChain or analyze(decoder).process, not {process!r}"
    )


@dataclass(frozen=True, eq=False)
class KernelProduct:
    """P(θ₀) P(θ₁) … for one sequence of environments."""

    chain: RandomEnvironmentChain
    _word: np.ndarray

    @property
    def _kernels(self) -> tuple[Form, ...]:
        return environment_of(self.chain).kernels

    def push(self, law: WrittenState) -> np.ndarray | EvolvedLaw:
        """The law after the last step."""
        return push_along(law, self._kernels, self._word)

    def probability(self, state: WrittenState, target: WrittenState) -> float:
        """The probability of being in ``target`` after the last step."""
        return as_float(as_probability(mean(self.push(state), self._kernels[0].as_indicator(target))))

    def apply(self, function: object) -> np.ndarray | Callable[..., float]:
        """The mean of a function after the last step, as a function of the start."""
        first = self._kernels[0]
        checked = (first.as_function(function),)

        def ahead(state: WrittenState) -> float:
            return as_float(carry_out(Plan(first.as_origin(state), self._word, checked), self._kernels))

        return np.array(list(map(ahead, first.labels))) if isinstance(first, FiniteForm) else of_state(ahead)

    def sample(self, start: WrittenState = None, seed: Seed = None) -> np.ndarray:
        """The start, and the state after each step."""
        return sample_along(start, self._kernels, self._word, seed)


@dataclass(frozen=True, eq=False)
class ExtendedLaw:
    """A law of the state, and environments that begin with ``prefix`` and go on at random, independently."""

    chain: RandomEnvironmentChain
    marginal: Answer
    prefix: tuple[Hashable, ...] = ()

    def probability(self, target: tuple[WrittenState, Sequence[Hashable]]) -> Estimate:
        """The mass of a pair: a set of states, and the first few environments."""
        states, cylinder = target
        environment = environment_of(self.chain)
        agrees = all(a == b for a, b in zip(self.prefix, cylinder, strict=False))
        chances = np.array(environment.probabilities, dtype=float)[
            environment.word(cylinder[len(self.prefix) :])
        ]
        mass = mean(self.marginal, environment.averaged.as_indicator(states))
        return as_probability(_scaled(mass, agrees * float(chances.prod())))

    def expect(self, functions: Mapping[Hashable, object]) -> Estimate:
        """The mean of ``functions[θ₀](state)``."""
        environment = environment_of(self.chain)
        checked = environment.averaged.as_function
        if self.prefix:
            return mean(self.marginal, checked(functions[self.prefix[0]]))
        by_environment = [checked(functions[name]) for name in environment.names]
        return mean(self.marginal, environment.averaged_function(by_environment))


def _scaled(estimate: Estimate, share: float) -> Estimate:
    # The margin covers the rounding of the share, which is a product of floats.
    lower, upper = estimate.lower * share * (1 - 1e-13), estimate.upper * share * (1 + 1e-13)
    return Estimate(estimate.value * share, lower, upper, estimate.basis)


@dataclass(frozen=True, eq=False)
class ExtendedProcess(MarkovProcess):
    """The pair (state, θ₀θ₁θ₂…): the state moves by the kernel of θ₀, and the sequence shifts left.

    A sequence is written as a finite prefix; what follows it is drawn at random. So a state is
    ``(state, prefix)``, a set is ``(states, prefix)``, and a function maps each θ₀ to a function.
    """

    chain: RandomEnvironmentChain

    def push(self, law: WrittenState, steps: int = 1) -> ExtendedLaw:
        marginal, prefix = (law.marginal, law.prefix) if isinstance(law, ExtendedLaw) else law
        known = tuple(prefix)[: whole_number(steps, "steps", 0)]
        moved = self.chain.push(self.chain.along(known).push(marginal), steps - len(known))
        return ExtendedLaw(self.chain, moved, tuple(prefix)[steps:])

    def probability(self, state: WrittenState, target: WrittenState, steps: int = 1) -> float:
        return as_float(self.push(state, steps).probability(target))

    def apply(self, function: Mapping[Hashable, object], steps: int = 1) -> Callable[..., float]:
        return lambda state, prefix: as_float(self.push((state, prefix), steps).expect(function))

    def sample(
        self, length: int, start: WrittenState = None, seed: Seed = None
    ) -> tuple[np.ndarray, list[Hashable]]:
        """The states, and the first environment of the sequence that goes with each."""
        state, prefix = (None, ()) if start is None else start
        rng, names = generator(seed), self.chain.environments
        drawn = rng.choice(
            len(names), whole_number(length, "length", 0), p=np.array(self.chain.probabilities, dtype=float)
        )
        environments = [*prefix, *(names[k] for k in drawn)][:length]
        return self.chain.along(environments[:-1]).sample(state, rng)[:length], environments

    def stationary(self) -> ExtendedLaw:
        """The product of the averaged process's invariant law and the law of the environments."""
        return ExtendedLaw(self.chain, self.chain.stationary())
