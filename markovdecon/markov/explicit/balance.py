"""Detailed balance on a finite chain, by Kolmogorov's criterion.

A recurrent class is reversible if and only if each cycle is as likely one way as the other (Kelly,
Reversibility and Stochastic Networks, Theorem 1.7). It is enough to test the cycles that one edge closes in a
spanning tree. An imbalance is only ever found by evaluation, with a bound on the rounding.
"""

from collections.abc import Hashable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np
import sympy as sp
from flint import arb
from scipy import sparse
from scipy.sparse import csgraph

from markovdecon.errors import AnalysisError, InputError
from markovdecon.intervals.balls import constant_ball
from markovdecon.intervals.precision import working_precision
from markovdecon.markov.explicit.form import FiniteForm
from markovdecon.markov.explicit.matrices import ExactMatrix, FloatMatrix
from markovdecon.markov.spans import PROOF_BITS
from markovdecon.symbolic.conditions import with_conditions
from markovdecon.symbolic.functions import SWITCHED
from markovdecon.symbolic.identities import is_zero
from markovdecon.symbolic.time_limits import within
from markovdecon.symbolic.unknowns import at_typical_values, sample_values

# Floats that were typed or read from a file may have no more digits than this.
_TYPED = 1e-9
# For all the cycles together. Beyond it the verdict is "supported", rather than a long wait.
_SECONDS = 20
Pair = tuple[int, int]


@dataclass(frozen=True)
class Balance:
    """A ``pair`` of recurrent states between which the flows differ, at some ``values`` of the parameters."""

    pair: tuple[Hashable, Hashable] | None = None
    values: dict[sp.Symbol, sp.Expr] = field(default_factory=dict)
    # False if there are parameters, and no values that were tried make a stochastic matrix.
    was_tried: bool = True


def balance_of(chain: FiniteForm) -> Balance:
    """An imbalance, if one is found. Finding none proves nothing."""
    if not chain.parameters:
        pairs = (_imbalance(chain.matrix, members) for members in chain.closed_classes())
        pair = next(filter(None, pairs), None)
        return Balance(pair and (chain.labels[pair[0]], chain.labels[pair[1]]))
    was_tried = False
    for values in sample_values(chain.parameters):
        with suppress(InputError):
            if (pair_there := balance_of(chain.at(values)).pair) is not None:
                return Balance(pair_there, values)
            was_tried = True
    return Balance(was_tried=was_tried)


def _imbalance(matrix: FloatMatrix | ExactMatrix, members: np.ndarray) -> Pair | None:
    possible, sure = (
        sparse.csr_array(graph[members][:, members] != 0) for graph in (matrix.graph, matrix.sure)
    )
    if (possible != sure).nnz:
        # An entry that is not known to be positive might be a 0 that makes these states transient.
        return None
    if (one_way := sparse.coo_array(sure > sure.T)).nnz:
        return int(members[one_way.row[0]]), int(members[one_way.col[0]])
    if isinstance(matrix, FloatMatrix):
        return _float_imbalance(matrix, members)
    entries, slack = matrix.dense(), arb(1, 1e-5 if matrix.nudged else 0)
    with suppress(AnalysisError), working_precision(PROOF_BITS):
        for cycle in _cycles(matrix, members):
            ratio = _ratio(entries, cycle)
            if (ratio != 1 and ratio.is_Rational and not matrix.nudged) or not constant_ball(ratio).overlaps(
                slack
            ):
                return cycle[0]
    return None


def _float_imbalance(matrix: FloatMatrix, members: np.ndarray) -> Pair | None:
    """In logarithms, since products could underflow."""
    part, errors = (
        sparse.csr_array(x[members][:, members]) for x in (matrix.graph, matrix.relative_errors())
    )
    order, parents = csgraph.breadth_first_order(part, 0)

    def tilts(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """For each edge: the logarithm of its ratio, and how far that may be off."""
        if not len(x):
            return np.zeros((0, 2))
        return np.column_stack([np.log(part[x, y]) - np.log(part[y, x]), errors[x, y] + errors[y, x]])

    weights = np.zeros((len(members), 2))
    for state, tilt in zip(order[1:], tilts(parents[order[1:]], order[1:]), strict=True):
        weights[state] = weights[parents[state]] + tilt
    x, y = part.nonzero()
    tilt, error = tilts(x, y).T
    gap, slack = weights[x, 0] + tilt - weights[y, 0], weights[x, 1] + error + weights[y, 1]
    summing = 1e-15 * np.sqrt(len(members)) * np.abs(weights[:, 0]).max()
    wrong = np.flatnonzero(np.abs(gap) > _TYPED + slack + summing)
    return (int(members[x[wrong[0]]]), int(members[y[wrong[0]]])) if len(wrong) else None


def _cycles(matrix: ExactMatrix, members: np.ndarray) -> Iterator[list[Pair]]:
    """The steps round each cycle of a basis."""
    # It takes a tenth of a second to import, and most analyses have no need of it.
    import networkx as nx

    graph = nx.from_scipy_sparse_array(matrix.graph).subgraph(members.tolist())
    tree = nx.Graph(nx.bfs_edges(graph, int(members[0])))
    for x, y in graph.edges:
        if x != y and not tree.has_edge(x, y):
            yield [(x, y), *nx.utils.pairwise(nx.shortest_path(tree, y, x))]


def _ratio(entries: np.ndarray, cycle: list[Pair]) -> sp.Expr:
    return sp.Mul(*(sp.S(entries[x, y]) / sp.S(entries[y, x]) for x, y in cycle))


def is_proved_balanced(chain: FiniteForm) -> bool:
    """Whether Kolmogorov's criterion is proved on each class that is closed while no entry vanishes."""
    matrix = chain.matrix
    for members in chain.closed_classes():
        part = sparse.csr_array(matrix.graph[members][:, members])
        steps = sparse.csr_array(part != 0)
        if (steps != steps.T).nnz:
            return False
        is_tree = steps.nnz - np.count_nonzero(steps.diagonal()) == 2 * (len(members) - 1)
        if is_tree or not (chain.has_exact_entries or (part != part.T).nnz):
            continue
        if not isinstance(matrix, ExactMatrix) or not _all_cycles_balance(matrix, members):
            return False
    return True


def _all_cycles_balance(matrix: ExactMatrix, members: np.ndarray) -> bool:
    entries = matrix.dense()

    def balances(cycle: list[Pair]) -> bool:
        # Each edge alone is simplified first, since the cases of a long cycle are too many.
        forward, backward = sp.fraction(
            sp.Mul(*(_edge_ratio(entries[x, y], entries[y, x]) for x, y in cycle))
        )
        return forward == backward or is_zero(forward - backward)

    return bool(within(_SECONDS, lambda: all(map(balances, _cycles(matrix, members)))))


def _edge_ratio(there: sp.Expr, back: sp.Expr) -> sp.Expr:
    """The ratio of the two directions, without cases if it is the same in all, as in Metropolis's chain."""
    ratio = sp.S(there) / sp.S(back)
    if not ratio.has(*SWITCHED):
        return ratio
    values = next(sample_values(ratio.free_symbols), {})
    one_case = with_conditions(ratio).replace(
        lambda node: node.is_Relational, lambda node: at_typical_values(node).subs(values)
    )
    return one_case if is_zero(there - one_case * back) else ratio
