"""A finite chain as its solvers take it: a checked matrix, and the labels of its states."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import sympy as sp

from markovdecon.errors import InputError
from markovdecon.intervals.inequalities import is_never_negative
from markovdecon.intervals.precision import working_precision
from markovdecon.intervals.ranges import INFINITY, Ranges, between
from markovdecon.markov import graphs
from markovdecon.markov.explicit.matrices import ExactMatrix, FloatMatrix
from markovdecon.markov.spans import PROOF_BITS
from markovdecon.symbolic.exact import by_name, checked_value, exact

if TYPE_CHECKING:
    import networkx as nx


class FiniteForm:
    """Functions, sets and laws are arrays over the states."""

    def __init__(self, matrix: FloatMatrix | ExactMatrix, labels: Iterable[Hashable] | None) -> None:
        self.matrix, self.size = matrix, int(matrix.graph.shape[0])
        self.labels: Sequence[Hashable] = range(self.size) if labels is None else tuple(labels)
        try:
            distinct = self.size if labels is None else len(self._indices)
        except TypeError:
            raise InputError("labels must be hashable: numbers, strings or tuples") from None
        if not distinct == len(self.labels) == self.size:
            raise InputError(f"{self.size} states need {self.size} different labels, not {distinct}")

    @cached_property
    def _indices(self) -> dict[Hashable, int]:
        return {label: index for index, label in enumerate(self.labels)}

    @property
    def has_exact_entries(self) -> bool:
        return isinstance(self.matrix, ExactMatrix)

    @property
    def parameters(self) -> frozenset[sp.Symbol]:
        return self.matrix.parameters if isinstance(self.matrix, ExactMatrix) else frozenset()

    def at(self, values: Mapping[sp.Symbol, object]) -> "FiniteForm":
        """The chain at a user's values of its parameters."""
        if not isinstance(self.matrix, ExactMatrix):
            return self
        own = {by_name(symbol, self.parameters): value for symbol, value in values.items()}
        used = {symbol: value for symbol, value in own.items() if symbol in self.parameters}
        for symbol, value in used.items():
            checked_value(symbol, exact(value, str(symbol)))
        return FiniteForm(self.matrix.at(used), self.labels)

    def readings(self) -> tuple["FiniteForm", ...]:
        """The chain with its rounded floats read as less, and as more; none if that cannot matter."""
        return tuple(FiniteForm(matrix, self.labels) for matrix in self.matrix.readings())

    def unproved_validity(self) -> str | None:
        """What was not proved of the matrix, whose rows are known to sum to 1."""
        if not isinstance(self.matrix, ExactMatrix):
            return None
        unsure = self.matrix.dense()[(self.matrix.graph != self.matrix.sure).toarray()]
        with working_precision(PROOF_BITS):
            known = {x: between(0 if x.is_nonnegative else -INFINITY, INFINITY) for x in self.parameters}
            doubt = next((p for p in unsure if not is_never_negative(sp.S(p), (), known, Ranges())), None)
        return None if doubt is None else f"no entry, such as {doubt}, is negative"

    def named(self, indices: np.ndarray) -> list[Hashable]:
        return [self.labels[index] for index in indices]

    def index(self, state: object) -> int:
        if not self._is_state(state):
            raise InputError(f"{state!r} is not a state of this chain; its first label is {self.labels[0]!r}")
        return self._indices[state]

    def closed_classes(self) -> list[np.ndarray]:
        return graphs.closed_classes(self.matrix.graph)

    def recurrent_classes(self) -> list[list[Hashable]]:
        return [self.named(members) for members in self.closed_classes()]

    def communicating_classes(self) -> list[list[Hashable]]:
        return [self.named(members) for members in graphs.communicating_classes(self.matrix.graph)[0]]

    def periods(self) -> list[int]:
        return [graphs.period_of(self.matrix.graph, members) for members in self.closed_classes()]

    def to_networkx(self) -> "nx.DiGraph":
        # It takes a tenth of a second to import, and most analyses have no need of it.
        import networkx as nx

        graph, edges = nx.DiGraph(), self.matrix.graph.tocoo()
        weights = self.matrix.dense()[edges.coords] if self.has_exact_entries else edges.data.tolist()
        graph.add_nodes_from(self.labels)
        graph.add_weighted_edges_from(zip(self.named(edges.row), self.named(edges.col), weights, strict=True))
        return graph

    def as_function(self, function: object) -> np.ndarray:
        """From an array, a dict by label, or a Python function of the label."""
        if isinstance(function, Mapping):
            known = {self.index(state): value for state, value in function.items()}
            function = [known.get(index, 0) for index in range(self.size)]
        elif callable(function):
            function = [function(label) for label in self.labels]
        if (shape := np.asarray(function).shape) != (self.size,):
            raise InputError(f"expected one value for each of {self.size} states, not shape {shape}")
        if np.asarray(function).dtype.kind in "USc":
            raise InputError("the values on the states must be real numbers")
        # Adding 0 turns truth values into numbers.
        given = np.asarray(function, dtype=object if self.has_exact_entries else None)
        values = self.matrix.vector((v + 0 for v in given) if self.has_exact_entries else given)
        if values.dtype != object and not np.isfinite(values).all():
            state = self.labels[int(np.argmin(np.isfinite(values)))]
            raise InputError(f"the value at state {state!r} is not finite")
        return values

    def as_indicator(self, target: object) -> np.ndarray:
        states = list(target) if isinstance(target, Iterable) and not self._is_single(target) else [target]
        if len(states) == self.size and all(isinstance(state, bool | np.bool_) for state in states):
            return self.as_function(np.array(states, dtype=int))
        return self.as_function(dict.fromkeys(states, 1))

    def as_law(self, law: object) -> np.ndarray:
        weights = self.as_function({law: 1} if self._is_single(law) else law)
        numeric = not self.has_exact_entries or all(sp.S(w).is_number for w in weights)
        if numeric and ((weights < 0).any() or abs(weights.sum() - 1) > 1e-9):
            raise InputError(
                f"a law's weights must be non-negative and sum to 1; these sum to {weights.sum()}"
            )
        return weights

    def as_origin(self, law: object) -> dict[int, float]:
        return dict(enumerate(self.as_law(self.labels[0] if law is None else law).astype(float)))

    def _is_single(self, given: object) -> bool:
        return self._is_state(given) or isinstance(given, str) or not isinstance(given, Iterable)

    def _is_state(self, state: object) -> bool:
        try:
            return state in self._indices
        except TypeError:
            return False
