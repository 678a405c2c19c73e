"""Kernels that are drawn by a random environment, and the process with that environment averaged out."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import cast

import numpy as np
import sympy as sp
from scipy import sparse

from markovdecon.errors import InputError
from markovdecon.markov.description.process import Description, in_environment, mixture
from markovdecon.markov.description.space import State
from markovdecon.markov.explicit.form import FiniteForm
from markovdecon.markov.explicit.matrices import stochastic_matrix
from markovdecon.markov.form import DescribedForm
from markovdecon.markov.methods import Form, normal_form
from markovdecon.markov.plans import StateFunction


@dataclass(frozen=True, eq=False)
class Environment:
    """The environment ``names[k]`` has ``probabilities[k]``, and moves the state by ``kernels[k]``.

    With a matrix of ``transitions`` it is a stationary Markov chain, and so a part of the averaged state.
    """

    names: tuple[Hashable, ...]
    kernels: tuple[Form, ...]
    probabilities: tuple[sp.Expr, ...]
    transitions: tuple[tuple[sp.Expr, ...], ...] | None = None

    @cached_property
    def averaged(self) -> Form:
        if isinstance(self.kernels[0], FiniteForm):
            return self._averaged_chain(cast("Sequence[FiniteForm]", self.kernels))
        kernels = cast("Sequence[DescribedForm]", self.kernels)
        notation = kernels[0].notation
        for kernel in kernels:
            kernels[0].require_same_states(kernel)
        joint = self._mixed([kernel.description for kernel in kernels])
        return normal_form(
            joint, notation if self.transitions is None else notation.in_environment(joint.space)
        )

    def _mixed(self, kernels: Sequence[Description]) -> Description:
        if self.transitions is None:
            return mixture(kernels, self.probabilities)
        symbol = sp.Symbol(f"_environment{len(kernels[0].space.finite)}", real=True)
        return in_environment(kernels, self.transitions, symbol)

    def word(self, names: Iterable[Hashable]) -> np.ndarray:
        """The indices of a sequence of environments."""
        index, word = {name: k for k, name in enumerate(self.names)}, []
        for place, name in enumerate(names.tolist() if isinstance(names, np.ndarray) else names):
            if not isinstance(name, Hashable) or name not in index:
                raise InputError(f"{name!r} at place {place} is not one of {list(self.names)}")
            word.append(index[name])
        return np.array(word, dtype=np.int64)

    def averaged_function(self, functions: Sequence[StateFunction]) -> StateFunction:
        """The mean of ``functions[θ](x)``, as a function on the averaged process's states.

        Functions that use the noise are costs of steps. They give a Tuple, with the cost of each move.
        """
        noise = self.averaged.description.noise if isinstance(self.averaged, DescribedForm) else None
        if noise and any(sp.S(function).has(noise.symbol) for function in functions):
            return self._by_move(functions)
        if self.transitions is None:
            in_floats = isinstance(functions[0], np.ndarray) and functions[0].dtype != object
            weights = map(float, self.probabilities) if in_floats else self.probabilities
            return sum(weight * function for weight, function in zip(weights, functions, strict=True))
        if isinstance(self.averaged, FiniteForm):
            return np.concatenate(functions)
        space = self.averaged.space
        return space.by_phase(
            {phase: space.in_phase(functions[int(phase[0])], phase) for phase in self.averaged.phases}
        )

    def _by_move(self, costs: Sequence[StateFunction]) -> sp.Tuple:
        # Mixing leaves a move's shift alone, so that can carry its cost through.
        kernels = (kernel.description for kernel in cast("Sequence[DescribedForm]", self.kernels))
        carrying = [
            replace(kernel, moves=tuple(replace(move, shift=sp.S(cost)) for move in kernel.moves))
            for kernel, cost in zip(kernels, costs, strict=True)
        ]
        return sp.Tuple(*(move.shift for move in self._mixed(carrying).moves))

    def averaged_start(self, state: State | int) -> dict[State | int, sp.Expr]:
        """The law of the averaged process's first state, given a kernel's: for a finite chain, its index."""
        if self.transitions is None:
            return {state: sp.S.One}
        return {self._joint_state(k, state): p for k, p in enumerate(self.probabilities) if p}

    def _joint_state(self, environment: int, state: State | int) -> State | int:
        if isinstance(state, State):
            return replace(state, phase=(sp.Integer(environment), *state.phase))
        return environment * cast("FiniteForm", self.kernels[0]).size + state

    def _averaged_chain(self, chains: Sequence[FiniteForm]) -> FiniteForm:
        labels = chains[0].labels
        if any(list(chain.labels) != list(labels) for chain in chains):
            raise InputError("the chains must have the same labels, in the same order")
        if self.transitions is not None:
            rows = zip(chains, self.transitions, strict=True)
            blocks = [[float(p) * chain.matrix.floats() for p in row] for chain, row in rows]
            return FiniteForm(stochastic_matrix(sparse.block_array(blocks)), product(self.names, labels))
        weighted = zip(self.probabilities, chains, strict=True)
        if all(chain.has_exact_entries for chain in chains):
            terms = [chain.matrix.vector([weight])[0] * chain.matrix.dense() for weight, chain in weighted]
        else:
            terms = [float(weight) * chain.matrix.floats() for weight, chain in weighted]
        return FiniteForm(stochastic_matrix(sum(terms[1:], terms[0])), labels)
