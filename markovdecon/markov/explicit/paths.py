"""Means, laws and sample paths along a word of finite chains that share their states."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from markovdecon.markov.explicit.elimination import FloatSolver
from markovdecon.markov.explicit.form import FiniteForm
from markovdecon.markov.explicit.walking import walk
from markovdecon.markov.plans import EPSILON, Origin, Plan
from markovdecon.results.estimate import Estimate, around


@dataclass(frozen=True)
class _Grid(FloatSolver):
    matrices: list[sparse.csr_array]

    def weights(self, origin: Origin) -> np.ndarray:
        weights = np.zeros(self.matrices[0].shape[0])
        weights[list(origin)] = list(origin.values())
        return weights

    def values(self, function: np.ndarray) -> np.ndarray:
        return function.astype(float)


def carry_out(plan: Plan, chains: Sequence[FiniteForm]) -> Estimate:
    """The plan's answer, with an error bar for rounding."""
    grid = _Grid([chain.matrix.floats() for chain in chains])
    reading = plan.read(grid)
    terms = zip(reading.weights, plan.functions, strict=True)
    size = sum(np.abs(weights) @ np.abs(grid.values(function)) for weights, function in terms)
    return around(reading.value, 8 * (chains[0].size + reading.depth + 8) * EPSILON * size)


def mean(law: np.ndarray, function: np.ndarray) -> Estimate:
    weights, values = law.astype(float), function.astype(float)
    return around(weights @ values, 8 * (len(law) + 8) * EPSILON * (weights @ np.abs(values)))


def push_along(law: object, chains: Sequence[FiniteForm], word: np.ndarray) -> np.ndarray:
    weights = chains[0].as_law(law)
    for letter in word:
        weights = chains[letter].matrix.after(weights)
    return chains[0].matrix.vector(weights)


def sample_along(
    start: object, chains: Sequence[FiniteForm], word: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    first, labels = 0 if start is None else chains[0].index(start), chains[0].labels
    path = walk([chain.matrix.floats() for chain in chains], word, first, rng)
    if isinstance(labels, range):
        return path
    plain = len(set(map(type, labels))) == 1 and np.isscalar(labels[0])
    return (np.array(labels) if plain else np.fromiter(labels, dtype=object))[path]
