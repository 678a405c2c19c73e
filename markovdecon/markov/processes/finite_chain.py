"""A Markov chain given by its matrix."""

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import sympy as sp
from scipy import sparse

from markovdecon.errors import InputError, InvariantLawError
from markovdecon.markov import graphs
from markovdecon.markov.description.notation import WrittenState
from markovdecon.markov.explicit import mixing, paths
from markovdecon.markov.explicit.balance import balance_of
from markovdecon.markov.explicit.elimination import Elimination
from markovdecon.markov.explicit.form import FiniteForm
from markovdecon.markov.explicit.matrices import stochastic_matrix
from markovdecon.markov.plans import repeated
from markovdecon.markov.processes.base import Answer, Kernel, wrapped
from markovdecon.symbolic.exact import Seed, generator, whole_number

if TYPE_CHECKING:
    import networkx as nx


class FiniteChain(Kernel):
    """A chain with ``matrix[i][j]`` the probability of a step from state i to state j.

    The matrix is dense, sparse or exact. Fractions give Fractions, and sympy entries give sympy
    expressions. States are named by their ``labels``, which are 0, 1, … unless given. A function
    or a law is an array over the states, or a dict by label.

    >>> FiniteChain([[0.5, 0.5], [0.25, 0.75]], labels="ab").hitting_time(["b"])
    array([2., 0.])
    """

    _form: FiniteForm

    def __init__(self, matrix: object, labels: Iterable[Hashable] | None = None) -> None:
        super().__init__(FiniteForm(stochastic_matrix(matrix), labels))

    @property
    def labels(self) -> Sequence[WrittenState]:
        """The names of the states, in the matrix's order."""
        return self._form.labels

    def __len__(self) -> int:
        return len(self._form.labels)

    def __repr__(self) -> str:
        return f"FiniteChain({len(self)} states, {self._form.matrix.graph.nnz} transitions)"

    def to_array(self) -> np.ndarray:
        """A dense copy of the matrix."""
        return self._form.matrix.dense()

    def subs(self, values: Mapping[sp.Symbol, object]) -> "FiniteChain":
        """The chain at the given values of its parameters."""
        return wrapped(FiniteChain, self._form.at(values))

    @classmethod
    def from_networkx(
        cls, graph: "nx.Graph", weight: str = "weight", normalize: bool = False
    ) -> "FiniteChain":
        """The chain whose probabilities are the edges' weights, or with ``normalize`` their shares."""
        index = {node: k for k, node in enumerate(graph)}
        edges = [(index[x], index[y], p) for x, y, p in graph.to_directed().edges(data=weight, default=1)]
        totals: list[Answer] = [0] * len(index)
        for i, _, p in edges:
            totals[i] += p
        edges = [(i, j, p / totals[i] if normalize and totals[i] else p) for i, j, p in edges]
        if all(isinstance(p, int | float | np.number) for _, _, p in edges):
            rows, columns, weights = np.array(edges, dtype=float).reshape(-1, 3).T
            return cls(
                sparse.coo_array((weights, (rows.astype(int), columns.astype(int))), (len(index),) * 2), index
            )
        matrix = np.zeros((len(index),) * 2, dtype=object)
        for i, j, p in edges:
            matrix[i, j] += p
        return cls(matrix, index)

    def to_networkx(self) -> "nx.DiGraph":
        """The transition graph, with probabilities as the edges' ``weight``."""
        return self._form.to_networkx()

    def communicating_classes(self) -> list[list[WrittenState]]:
        """The sets of states that can reach one another."""
        return self._form.communicating_classes()

    def recurrent_classes(self) -> list[list[WrittenState]]:
        """The communicating classes that cannot be left."""
        return self._form.recurrent_classes()

    def transient_classes(self) -> list[list[WrittenState]]:
        """The communicating classes that can be left."""
        classes = zip(*graphs.communicating_classes(self._form.matrix.graph), strict=True)
        return [self._form.named(members) for members, closed in classes if not closed]

    def periods(self) -> list[int]:
        """The period of each recurrent class."""
        return self._form.periods()

    def period(self) -> int:
        """The period; with several recurrent classes, the least common multiple of theirs."""
        return math.lcm(*self.periods())

    def stationary_laws(self) -> np.ndarray:
        """One invariant law per recurrent class, as rows. Every other is a mixture of these."""
        return np.array([self._law_on(members) for members in self._form.closed_classes()])

    def stationary(self) -> np.ndarray:
        """The invariant law, as an array over the states."""
        first, *others = self._form.closed_classes()
        if others:
            count = len(others) + 1
            raise InvariantLawError(f"the invariant law is not unique: use stationary_laws() for all {count}")
        return self._law_on(first)

    def is_reversible(self) -> bool:
        """Whether detailed balance holds on every recurrent class; for floats, within their rounding.

        With symbols it is tried at some values; ``check_reversible`` seeks a proof.
        """
        return balance_of((self._form.readings() or [self._form])[0]).pair is None

    def hitting_probability(
        self, targets: object, *, within: int | None = None, avoiding: object = None
    ) -> np.ndarray:
        """From each state, the probability of ever being in ``targets``.

        With ``within``, that must happen in so many steps, and with ``avoiding`` no later than any of those
        states is met.
        """
        arrived = self._form.as_indicator(targets) != 0
        ended = arrived if avoiding is None else arrived | (self._form.as_indicator(avoiding) != 0)
        if within is not None:
            return self._arrival_within(whole_number(within, "within", 0), arrived, ended)
        possible, certain = self._reachability(arrived, ended)
        result = self._form.matrix.vector(certain.astype(int))
        uncertain = np.flatnonzero(possible & ~certain)
        result[uncertain] = self._form.matrix.solve(uncertain, self._form.matrix.times(result)[uncertain])
        return result

    def hitting_time(self, targets: object) -> np.ndarray:
        """From each state, the mean number of steps to ``targets``: infinite unless arrival is certain."""
        arrived = self._form.as_indicator(targets) != 0
        _, certain = self._reachability(arrived, arrived)
        result = self._form.matrix.vector((certain & ~arrived).astype(int))
        inside = np.flatnonzero(certain & ~arrived)
        result[inside] = self._form.matrix.solve(inside, result[inside])
        result[~certain] = self._form.matrix.infinity
        return result

    def poisson(self, function: object) -> np.ndarray:
        """The h with h - Ph = f - μ(f) and μ(h) = 0."""
        law, values = self.stationary(), self._form.as_function(function)
        inside = self._all_but_heaviest(law)
        solution = self._form.matrix.vector([0] * len(self))
        solution[inside] = self._form.matrix.solve(inside, self._centred(values, law)[inside])
        return self._form.matrix.vector(solution - law @ solution)

    def asymptotic_variance(self, function: object) -> Answer:
        """The limit of Var(f(X₁) + … + f(Xₙ)) / n."""
        law = self.stationary()
        centred = self._centred(self._form.as_function(function), law)
        variance = self._form.matrix.vector([law @ (centred * (2 * self.poisson(function) - centred))])[0]
        return max(float(variance), 0.0) if isinstance(variance, float) else variance

    def spectral_gap(self) -> float:
        """One minus the second largest modulus of an eigenvalue: 0 if the chain does not mix."""
        if self.periods() != [1]:
            return 0.0
        matrix, law = self._form.matrix.floats(), self.stationary().astype(float)
        gap = mixing.spectral_gap(matrix, not self.transient_classes() and self.is_reversible())
        if gap > 1e-5:
            return gap
        inside, centring = self._all_but_heaviest(law), np.eye(len(self)) - law
        factors, solutions = Elimination(matrix, inside), np.zeros_like(centring)
        solutions[inside] = np.transpose([factors.solve(column) for column in centring[inside].T])
        slowest = mixing.small_gap(centring @ solutions)
        # An eigenvalue near -1 is not among those that the inverse magnifies.
        return slowest if abs(slowest - gap) < 1e-12 else max(gap, 0.0)

    def distance_to_equilibrium(self, steps: int, start: object = None) -> float:
        """The total variation distance (at most 1) after ``steps``, from ``start`` or the worst state."""
        origin = None if start is None else self._form.as_law(start).astype(float)
        law = self.stationary().astype(float)
        return mixing.distance_after(self._form.matrix.floats(), law, whole_number(steps, "steps", 0), origin)

    def mixing_time(self, tolerance: float = 0.25) -> float:
        """The first step at which ``distance_to_equilibrium`` is within ``tolerance``; ∞ if none is."""
        if not 1e-13 <= tolerance < 0.5:
            raise InputError(f"tolerance must be at least 1e-13 and below 1/2, not {tolerance}")
        if self.periods() != [1]:
            return math.inf
        return mixing.mixing_time(self._form.matrix.floats(), self.stationary().astype(float), tolerance)

    def probability(self, state: object, target: object, steps: int = 1) -> Answer:
        return self.apply(self._form.as_indicator(target), steps)[self._form.index(state)]

    def apply(self, function: object, steps: int = 1) -> np.ndarray:
        values = self._form.as_function(function)
        for _ in range(whole_number(steps, "steps", 0)):
            values = self._form.matrix.times(values)
        return values

    def push(self, law: object, steps: int = 1) -> np.ndarray:
        return paths.push_along(law, [self._form], repeated(whole_number(steps, "steps", 0)))

    def sample(self, length: int, start: object = None, seed: Seed = None) -> np.ndarray:
        word = repeated(max(whole_number(length, "length", 0) - 1, 0))
        return paths.sample_along(start, [self._form], word, generator(seed))[:length]

    def _law_on(self, members: np.ndarray) -> np.ndarray:
        law = self._form.matrix.vector([0] * len(self))
        law[members] = self._form.matrix.invariant(members)
        return law

    def _all_but_heaviest(self, law: np.ndarray) -> np.ndarray:
        return np.delete(np.arange(len(self)), np.argmax(law != 0 if law.dtype == object else law))

    def _centred(self, values: np.ndarray, law: np.ndarray) -> np.ndarray:
        # Measuring from the likeliest state keeps a rare event's mean from cancelling.
        shifted = values - values[0 if law.dtype == object else np.argmax(law)]
        return shifted - law @ shifted

    def _reachability(self, arrived: np.ndarray, ended: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Masks of the states that can arrive before the path has ended, and of those that surely will."""
        possible = graphs.can_reach(self._form.matrix.graph, arrived, avoiding=ended)
        return possible, ~graphs.can_reach(self._form.matrix.graph, ~possible, avoiding=ended)

    def _arrival_within(self, steps: int, arrived: np.ndarray, ended: np.ndarray) -> np.ndarray:
        at_the_end = chances = self._form.matrix.vector(arrived.astype(int))
        for _ in range(steps):
            before, chances = chances, np.where(ended, at_the_end, self._form.matrix.times(chances))
            if (chances == before).all():
                break
        return chances
