"""Gaussian elimination without subtraction (Grassmann, Taksar and Heyman), in floats.

The pivot 1 - P[i, i] is the sum of the ways out of i, so nothing cancels and every component of
a solution is right in relative terms. Each number carries its own exponent, so nothing underflows.
The factors are sparse, and are found row by row along the elimination tree.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu

from markovdecon.compiled.jitting import borrowing, jit_unless_small
from markovdecon.compiled.scratch import aligned
from markovdecon.compiled.simd import unsigned
from markovdecon.errors import AnalysisError
from markovdecon.markov.explicit.dense_elimination import dense_invariant_law
from markovdecon.markov.explicit.wide_numbers import plus, quotient, tidy

MOST_FILL = 200_000_000
# Mantissas and exponents.
_Rates = tuple[np.ndarray, np.ndarray]


class _Graph(NamedTuple):
    """The states joined to i, in either direction, are ``columns[starts[i]:starts[i + 1]]``."""

    starts: np.ndarray
    columns: np.ndarray
    # The first later state that each is joined to when its turn comes, or -1.
    parent: np.ndarray
    # Room for ``_joined_earlier``.
    seen: np.ndarray
    earlier: np.ndarray


class _Factors(NamedTuple):
    """When its turn comes, k is joined to ``later[begins[k]:begins[k + 1]]``.

    The other fields hold wide numbers: first the mantissas, then the exponents.
    """

    begins: np.ndarray
    later: np.ndarray
    # In step with ``later``: the rates from k to those states, and from them to k over the pivot.
    onward: _Rates
    back: _Rates
    pivots: np.ndarray
    # The rate at which each state leads outside, when its turn comes.
    exits: np.ndarray


@borrowing
def _joined_earlier(graph: _Graph, i: int) -> int:
    """List in ``earlier`` the states joined to i at their turns, each before its parent. Returns where."""
    parent, seen, earlier, top = graph.parent, graph.seen, graph.earlier, len(graph.earlier)
    seen[i] = i
    for p in range(graph.starts[i], graph.starts[i + 1]):
        k, length = graph.columns[p], 0
        while k < i and seen[k] != i:
            parent[k] = i if parent[k] < 0 else parent[k]
            seen[k], earlier[length], length = i, k, length + 1
            k = parent[k]
        for back in range(length - 1, -1, -1):
            top -= 1
            earlier[top] = earlier[back]
    return top


def _seconds_over_graph(graph: _Graph, *_: object) -> float:
    return 4e-7 * len(graph.columns) * (3 + math.sqrt(len(graph.parent)) / 4)


@jit_unless_small(_seconds_over_graph, makes_arrays=False)
def _list_later(graph: _Graph, free: np.ndarray, later: np.ndarray) -> None:
    """Move ``free[k]`` on for each later state that k is joined to. Note that in ``later``, unless empty."""
    for i in range(len(graph.parent)):
        for p in range(_joined_earlier(graph, i), len(graph.earlier)):
            k = graph.earlier[p]
            if len(later):
                later[free[k]] = i
            free[k] += 1


@borrowing
def _add(sums: np.ndarray, j: int, m: float, e: float) -> None:
    sums[0, unsigned(j)], sums[1, unsigned(j)] = plus(sums[0, unsigned(j)], sums[1, unsigned(j)], m, e)


@borrowing
def _add_multiple(sums: np.ndarray, m: float, e: float, terms: _Rates, end: int, count: int) -> None:
    """To the last ``count`` sums, add (m, e) times as many terms that lie just before ``end``."""
    # The odd ones go first, so that no vector straddles two lines of the processor's cache.
    for back in range(count - count % 4 + 1, count + 1):
        q = unsigned(end - back)
        _add(sums, sums.shape[1] - back, m * terms[0][q], e + terms[1][q])
    for back in range(-(count - count % 4), 0):
        q = unsigned(end + back)
        _add(sums, sums.shape[1] + back, m * terms[0][q], e + terms[1][q])


@borrowing
def _copy(source: np.ndarray, j: int, target: np.ndarray, q: int) -> None:
    target[0, unsigned(q)], target[1, unsigned(q)] = source[0, unsigned(j)], source[1, unsigned(j)]


@borrowing
def _clear(row: np.ndarray, j: int) -> None:
    row[0, unsigned(j)], row[1, unsigned(j)] = 0.0, -math.inf


def _seconds_to_factor(graph: _Graph, rates: tuple, factors: _Factors, *_: object) -> float:
    return 2e-6 * float(((np.diff(factors.begins) + 3.0) ** 2).sum())


@jit_unless_small(_seconds_to_factor, makes_arrays=False)
def _factor(graph: _Graph, rates: tuple, factors: _Factors, free: np.ndarray, room: np.ndarray) -> None:
    """Take the earlier states out of each row in turn. ``room`` holds two rows of wide zeros."""
    begins, later, onward, back, pivots, exits = factors
    (starts, columns, entries), earlier, row, packed = rates, graph.earlier, room[0], room[1]
    width = packed.shape[1]
    for i in range(len(earlier)):
        for p in range(starts[i], starts[i + 1]):
            row[0, columns[p]], row[1, columns[p]] = tidy(entries[p], 0.0)
        exits[0, i], exits[1, i] = tidy(exits[0, i], 0.0)
        p = _joined_earlier(graph, i)
        while p < len(earlier):
            # A state is often joined to just its parent and all that the parent is joined to. Along such a
            # line of states, their part of the row stays packed, so that vector instructions can reach it.
            k = earlier[p]
            end, left = begins[k + 1], begins[k + 1] - begins[k]
            _copy(row, k, packed, width - left - 1)
            for q in range(-left, 0):
                _copy(row, later[unsigned(end + q)], packed, width + q)
            while p < len(earlier) and earlier[p] == k and begins[k + 1] - begins[k] == left:
                head = width - left - 1
                m, e = quotient(packed[0, head], packed[1, head], pivots[0, k], pivots[1, k])
                back[0][free[k]], back[1][free[k]] = m, e
                _add(exits, i, m * exits[0, k], e + exits[1, k])
                _add_multiple(packed, m, e, onward, begins[k + 1], left if m else 0)
                _clear(row, k)
                free[k] += 1
                k, p, left = graph.parent[k], p + 1, left - 1
            for q in range(-left - 1, 0):
                _copy(packed, width + q, row, later[unsigned(end + q)])
        m, e = exits[0, i], exits[1, i] = tidy(exits[0, i], exits[1, i])
        for q in range(begins[i], begins[i + 1]):
            onward[0][q], onward[1][q] = tidy(row[0, later[q]], row[1, later[q]])
            _clear(row, later[q])
            m, e = plus(m, e, onward[0][q], onward[1][q])
        pivots[0, i], pivots[1, i] = tidy(m, e)
        _clear(row, i)


@jit_unless_small(lambda factors, source, *_: 5e-6 * (len(source) + len(factors.later)), makes_arrays=False)
def _substitute(factors: _Factors, source: np.ndarray, left: bool, x: np.ndarray) -> None:
    """Solve (I - Q) x = source, or with ``left`` x (I - Q) = source. ``x`` holds wide zeros at first."""
    begins, later, pivots = factors.begins, factors.later, factors.pivots
    first, second = (factors.onward, factors.back) if left else (factors.back, factors.onward)
    for k in range(len(source)):
        m, e = tidy(source[k], 0.0)
        m, e = plus(x[0, k], x[1, k], m, e)
        m, e = x[0, k], x[1, k] = quotient(m, e, pivots[0, k], pivots[1, k]) if left else tidy(m, e)
        for q in range(begins[k], begins[k + 1]):
            _add(x, later[q], m * first[0][q], e + first[1][q])
    for k in range(len(source) - 1, -1, -1):
        m, e = x[0, k], x[1, k]
        for q in range(begins[k], begins[k + 1]):
            m, e = plus(m, e, x[0, later[q]] * second[0][q], x[1, later[q]] + second[1][q])
        x[0, k], x[1, k] = tidy(m, e) if left else quotient(m, e, pivots[0, k], pivots[1, k])


def _wide_zeros(*shape: int) -> np.ndarray:
    zeros = aligned(2 * math.prod(shape)).reshape(*shape[:-1], 2, shape[-1])
    zeros[..., 0, :], zeros[..., 1, :] = 0.0, -math.inf
    return zeros


def _sparse_order(pattern: sparse.csr_array) -> np.ndarray | None:
    """An order of elimination that creates few entries (SuperLU's minimum degree), if one is needed."""
    size = pattern.shape[0]
    if size < 50 or pattern.nnz > size * size // 8:
        return None
    # No entry can arise to the left of the first in its row, so a narrow band is best left as it is.
    pattern.sort_indices()
    filled = np.flatnonzero(np.diff(pattern.indptr))
    if (filled - pattern.indices[pattern.indptr[filled]]).clip(min=0).sum() <= 2 * pattern.nnz:
        return None
    dominant = sparse.csc_array(pattern + sparse.diags_array(np.full(size, 4.0 * size)))
    dominant.indices, dominant.indptr = dominant.indices.astype(np.int32), dominant.indptr.astype(np.int32)
    # Only the order is wanted, so the incomplete factors are made as cheaply as they can be.
    cheaply = {"drop_tol": 1, "fill_factor": 1, "panel_size": 1, "relax": 1}
    options = {"SymmetricMode": True, "Equil": False}
    return np.argsort(spilu(dominant, permc_spec="MMD_AT_PLUS_A", options=options, **cheaply).perm_c)


def _structure(matrix: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64)


class Elimination:
    """The factors of I - Q, where Q is ``matrix`` on the states ``inside``, all of which can leave."""

    def __init__(self, matrix: sparse.csr_array, inside: np.ndarray) -> None:
        size, outside = len(inside), np.ones(matrix.shape[0])
        outside[inside] = 0
        rates = matrix[inside][:, inside]
        rates.eliminate_zeros()
        pattern = sparse.csr_array(rates + rates.T)
        self._order: np.ndarray | slice = slice(None)
        if (order := _sparse_order(pattern)) is not None:
            self._order, rates, pattern = order, rates[order][:, order], pattern[order][:, order]
        graph = _Graph(*_structure(pattern), *np.full((3, size), -1))
        begins = np.zeros(size + 1, dtype=np.int64)
        _list_later(graph, begins[1:], np.empty(0, dtype=np.int32))
        if (fill := int(begins.cumsum(out=begins)[-1])) > MOST_FILL:
            raise AnalysisError(f"elimination needs {fill:,} entries; the limit is {MOST_FILL:,}")
        later, exits = np.empty(fill, dtype=np.int32), _wide_zeros(size)
        _list_later(graph, begins[:-1].copy(), later)
        exits[0] = (matrix @ outside)[inside][self._order]
        # Reading these takes most of the time. Single precision holds any exponent of a million states.
        onward, back = zip(
            np.empty((2, fill)), np.empty((2, fill), np.float32 if size < 10**6 else float), strict=True
        )
        self._factors = _Factors(begins, later, onward, back, np.empty((2, size)), exits)
        _factor(
            graph,
            (*_structure(rates), rates.data),
            self._factors,
            begins[:-1].copy(),
            _wide_zeros(2, size // 8 * 8 + 8),
        )

    def _wide_solution(self, source: np.ndarray, left: bool) -> tuple[np.ndarray, np.ndarray]:
        ordered, solution = _wide_zeros(len(source)), np.empty((2, len(source)))
        _substitute(self._factors, np.array(source, dtype=float)[self._order], left, ordered)
        solution[:, self._order] = ordered
        mantissas, exponents = solution
        return mantissas, np.where(mantissas > 0, exponents, 0).astype(np.int64)

    def solve(self, source: np.ndarray) -> np.ndarray:
        """h with (I - Q) h = source."""
        with np.errstate(over="ignore"):
            gains, losses = (
                np.ldexp(*self._wide_solution(np.maximum(s, 0), False)) for s in (source, -source)
            )
        return gains - losses

    def visits(self, entering: np.ndarray) -> np.ndarray:
        """The invariant law, when one state is outside and enters as given. That state comes last."""
        mantissas, exponents = self._wide_solution(entering, True)
        mantissas, extra = np.frexp(np.r_[mantissas, 1.0])
        exponents = np.r_[exponents, 0] + extra
        law = np.ldexp(mantissas, exponents - exponents[mantissas > 0].max())
        return law / law.sum()


def invariant_law(matrix: sparse.csr_array) -> np.ndarray:
    """The invariant law of an irreducible matrix."""
    if matrix.shape[0] == 1:
        return np.ones(1)
    crowded = matrix.shape[0] > 100 and matrix.nnz > matrix.shape[0] ** 2 // 20
    if crowded and (law := dense_invariant_law(matrix.toarray())) is not None:
        return law
    return Elimination(matrix, np.arange(matrix.shape[0] - 1)).visits(matrix[[-1]].toarray()[0, :-1])


class FloatSolver:
    """The two solvers that a grid of true probabilities needs."""

    def invariant(self, matrix: sparse.csr_array) -> np.ndarray:
        return invariant_law(matrix)

    def solve(self, matrix: sparse.csr_array, inside: np.ndarray, source: np.ndarray) -> np.ndarray:
        return Elimination(matrix, inside).solve(source) if len(inside) else np.zeros(0)
