"""Rates for a finite chain: Doeblin's bound on a power of its matrix, or the spectrum if it is a path."""

import numpy as np
import sympy as sp
from scipy import sparse
from scipy.sparse import csgraph

from markovdecon.checks.rates.birth_death import BirthDeath, birth_death_decay
from markovdecon.checks.rates.certificate import Decay
from markovdecon.checks.rates.overlap import PowerBounds, decay_from, powers
from markovdecon.intervals.arrays import Bounds, constant_bounds
from markovdecon.markov.explicit.form import FiniteForm

# Up to this size, Doeblin's bound is cheap enough to try beside the spectrum's.
_SMALL = 250


def entry_bounds(chain: FiniteForm) -> tuple[sparse.csr_array, sparse.csr_array]:
    """Matrices below and above the chain's. Floats stand for rows that add up to exactly 1."""
    if not chain.has_exact_entries:
        matrix = chain.matrix.floats()
        slack = (np.diff(matrix.indptr).max() + 4) * 2.0**-52
        return matrix * (1 - slack), matrix * (1 + slack)
    places = chain.matrix.graph.nonzero()
    ends = np.array([constant_bounds(sp.S(entry)) for entry in chain.matrix.dense()[places]]).clip(0, 1)
    low, high = (sparse.csr_array((end, places), (chain.size, chain.size)) for end in ends.T)
    return low, high


def as_path(low: sparse.csr_array, high: sparse.csr_array) -> BirthDeath | None:
    """The chain as one of births and deaths, if its states can be put in such an order."""
    graph = sparse.csr_array(sparse.triu(high + high.T, 1))
    degrees = np.bincount(np.concatenate(graph.nonzero()), minlength=graph.shape[0])
    if graph.nnz != graph.shape[0] - 1 or degrees.max() > 2:
        return None
    order = csgraph.breadth_first_order(graph, int(degrees.argmin()), False, False)
    if len(order) < graph.shape[0]:
        return None
    low, high = (matrix[order][:, order] for matrix in (low, high))
    down = Bounds(*(np.r_[0, matrix.diagonal(-1)] for matrix in (low, high)))
    return BirthDeath(
        0, down, Bounds(*(np.r_[matrix.diagonal(1), 0] for matrix in (low, high))), low.diagonal()
    )


def finite_decay(low: sparse.csr_array, line: BirthDeath | None) -> Decay | None:
    found = [line and birth_death_decay(line, sp.Symbol("state"))]
    if not found[0] or low.shape[0] <= _SMALL:
        stages = (PowerBounds.bounded(*power) for power in powers(low))
        found.append(decay_from(stages, sp.S.Zero, "Doeblin's bound on the power {:,}"))
    return max(filter(None, found), key=lambda decay: decay.gap, default=None)
