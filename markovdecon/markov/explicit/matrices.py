"""Stochastic matrices in floats or in exact numbers, checked, behind one interface."""

import math
from collections.abc import Iterable, Mapping
from fractions import Fraction
from functools import cached_property

import numpy as np
import sympy as sp
from scipy import sparse

from markovdecon.errors import InputError
from markovdecon.intervals.precision import working_precision
from markovdecon.intervals.ranges import Ranges
from markovdecon.intervals.signs import is_positive
from markovdecon.markov.explicit.elimination import FloatSolver
from markovdecon.markov.explicit.exact_elimination import ExactElimination
from markovdecon.markov.spans import PROOF_BITS
from markovdecon.symbolic.conditions import without_extremes
from markovdecon.symbolic.exact import exact
from markovdecon.symbolic.exponentials import factored
from markovdecon.symbolic.identities import is_zero
from markovdecon.symbolic.rounding import DIRECTIONS, Reader, is_residue, rounding_errors
from markovdecon.symbolic.time_limits import within
from markovdecon.symbolic.unknowns import Unknown


class FloatMatrix:
    """Floats, stored sparsely. ``graph`` is non-zero where a step is possible.

    Its entries are those ``given``, in ``single`` precision or not, with each row scaled to the sum 1.
    """

    infinity = math.inf

    def __init__(self, given: sparse.csr_array, single: bool = False) -> None:
        scaled = given.data / np.repeat(given.sum(axis=1), np.diff(given.indptr))
        self.graph = sparse.csr_array((scaled, given.indices, given.indptr), given.shape)
        self._given, self._single = given, single

    @property
    def sure(self) -> sparse.csr_array:
        """The steps whose probability is proved positive."""
        return self.graph

    def relative_errors(self) -> sparse.csr_array:
        """For each entry, the share of it that may be rounding error."""
        errors = self._given.copy()
        errors.data = rounding_errors(errors.data, self._single) / errors.data
        return errors

    def readings(self) -> tuple["FloatMatrix", ...]:
        """The matrix in each direction, if it has entries that may be a rounded 0."""
        if not (doubtful := is_residue(self._given.data, self._single)).any():
            return ()
        without = self._given.copy()
        without.data[doubtful] = 0
        without.eliminate_zeros()
        return (less := FloatMatrix(without, self._single)), self, less

    def floats(self) -> sparse.csr_array:
        return self.graph

    def dense(self) -> np.ndarray:
        return self.graph.toarray()

    def vector(self, values: object) -> np.ndarray:
        return np.array(values, dtype=float)

    def times(self, vector: np.ndarray) -> np.ndarray:
        return self.graph @ vector

    def after(self, law: np.ndarray) -> np.ndarray:
        return law @ self.graph

    def invariant(self, members: np.ndarray) -> np.ndarray:
        whole = len(members) == self.graph.shape[0]
        return FloatSolver().invariant(self.graph if whole else self.graph[members][:, members])

    def solve(self, inside: np.ndarray, source: np.ndarray) -> np.ndarray:
        return FloatSolver().solve(self.graph, inside, source)


class ExactMatrix:
    """Fractions, or sympy expressions. An entry with parameters counts as a possible step.

    If rounded floats went into it, ``nudged`` has the entries with those read in each direction.
    """

    def __init__(self, entries: np.ndarray, symbolic: bool, nudged: tuple[np.ndarray, ...] = ()) -> None:
        self._symbolic, self.nudged = symbolic, nudged
        self.infinity = sp.oo if symbolic else math.inf
        self._entries = np.array([self.vector(row) for row in entries])
        self._rows = {i: {j: p for j, p in enumerate(row) if p != 0} for i, row in enumerate(self._entries)}
        self.graph = sparse.csr_array((self._entries != 0).astype(float))

    @cached_property
    def parameters(self) -> frozenset[sp.Symbol]:
        return frozenset().union(*(sp.S(p).free_symbols for row in self._rows.values() for p in row.values()))

    @cached_property
    def sure(self) -> sparse.csr_array:
        """The steps whose probability is proved positive, whatever the parameters are."""
        with working_precision(PROOF_BITS):
            positive = {p: _is_positive(sp.S(p)) for row in self._rows.values() for p in row.values()}
        return sparse.csr_array(np.array([[positive.get(p, 0) for p in row] for row in self._entries], float))

    def readings(self) -> tuple["ExactMatrix", ...]:
        return tuple(ExactMatrix(entries, True) for entries in self.nudged)

    def at(self, values: Mapping[sp.Symbol, object]) -> "ExactMatrix":
        """The matrix at a user's values of its parameters, checked."""

        def placed(entries: np.ndarray, read: Reader) -> np.ndarray:
            numbers = {symbol: read(value, str(symbol)) for symbol, value in values.items()}
            unknown = [symbol for symbol, number in numbers.items() if number.has(Unknown)]
            matrix = sp.Matrix(entries).applyfunc(lambda p: without_extremes(p, unknown) if unknown else p)
            return np.array(matrix.xreplace(numbers).tolist(), dtype=object)

        _check_exact(entries := placed(self._entries, reader := Reader()))
        near = self.nudged or (self._entries,) * len(DIRECTIONS) * bool(reader.errors)
        return ExactMatrix(entries, True, tuple(map(placed, near, map(Reader, DIRECTIONS))))

    def _tidy(self, value: object) -> Fraction | sp.Expr:
        if self._symbolic:
            formula = exact(value, "a value")
            return formula if formula.has(Unknown) and formula.has(sp.Piecewise) else factored(formula)
        number = exact(value, "a value")
        return Fraction(number.p, number.q) if number.is_Rational else number

    def floats(self) -> sparse.csr_array:
        if self.parameters:
            raise InputError(
                f"a number is needed for {', '.join(sorted(map(str, self.parameters)))}: use subs"
            )
        return sparse.csr_array(self._entries.astype(float))

    def dense(self) -> np.ndarray:
        return self._entries.copy()

    def vector(self, values: Iterable[object]) -> np.ndarray:
        return np.array([self._tidy(value) for value in values], dtype=object)

    def times(self, vector: np.ndarray) -> np.ndarray:
        return self.vector(sum(p * vector[j] for j, p in row.items()) for row in self._rows.values())

    def after(self, law: np.ndarray) -> np.ndarray:
        return self.vector(law @ self._entries)

    def invariant(self, members: np.ndarray) -> np.ndarray:
        *inside, last = members.tolist()
        visits = [*ExactElimination(self._rows, inside, self._tidy).visits(self._rows[last]).values(), 1]
        total = self._tidy(sum(visits))
        return self.vector(count / total for count in visits)

    def solve(self, inside: np.ndarray, source: np.ndarray) -> np.ndarray:
        factors = ExactElimination(self._rows, inside.tolist(), self._tidy)
        return self.vector(factors.solve(dict(zip(inside.tolist(), source, strict=True))).values())


def _is_positive(entry: sp.Expr) -> bool:
    if entry.is_Rational or entry.free_symbols:
        return bool(entry.is_positive)
    return is_positive(entry, {}, Ranges())


def stochastic_matrix(matrix: object) -> FloatMatrix | ExactMatrix:
    """Check a user's matrix and take a copy of it."""
    try:
        rows = matrix.tolist() if isinstance(matrix, sp.MatrixBase) else matrix
        entries: sparse.csr_array = matrix if sparse.issparse(matrix) else np.array(rows)
    except ValueError:
        raise InputError("the matrix's rows differ in length") from None
    if entries.ndim != 2 or entries.shape[0] != entries.shape[1] or not entries.shape[0]:
        raise InputError(f"the matrix must be square and not empty, but its shape is {entries.shape}")
    if entries.dtype == object:
        kinds = set(map(type, entries.flat))
        symbolic = any(issubclass(kind, sp.Basic) for kind in kinds)
        numbers = _read(entries, reader := Reader())
        rounded = any(issubclass(kind, float | np.floating | sp.Float) for kind in kinds)
        # A float could hold neither a symbol nor a number that small.
        if not rounded or any(
            p.free_symbols or (p != 0 and p.is_Rational and abs(p) < 1e-308)
            for p in numbers.flat
            if isinstance(p, sp.Expr)
        ):
            _check_exact(numbers)
            nudged = tuple(_read(entries, Reader(direction)) for direction in DIRECTIONS if reader.errors)
            return ExactMatrix(numbers, symbolic, nudged)
        entries = numbers.astype(float)
    if entries.dtype.kind not in "biuf":
        raise InputError(f"the matrix must hold real numbers, not {entries.dtype} entries")
    # Single precision cannot do better than about 1e-7.
    single = entries.dtype.kind == "f" and entries.dtype.itemsize < 8
    floats = (
        sparse.csr_array(entries.astype(float), copy=True)
        if sparse.issparse(entries)
        else _compressed(entries)
    )
    floats.sum_duplicates()
    floats.eliminate_zeros()
    _check_floats(floats, 1e-6 if single else 1e-9)
    return FloatMatrix(floats, single or _was_single(floats.data))


def _was_single(values: np.ndarray) -> bool:
    """Whether doubles have all the bits of single precision, and no more."""
    some = values[:1000]
    return bool((some.astype(np.float32) == some).all() and (np.frexp(some)[0] * 2**20 % 1).any())


def _read(entries: np.ndarray, read: Reader) -> np.ndarray:
    return np.array([[read(p, f"an entry of row {i}") for p in row] for i, row in enumerate(entries)])


def _compressed(entries: np.ndarray) -> sparse.csr_array:
    # scipy's own conversion goes by way of coordinates, and takes several times as long.
    present = entries != 0
    columns = np.broadcast_to(np.arange(len(entries), dtype=np.int32), entries.shape)[present]
    return sparse.csr_array(
        (entries[present].astype(float), columns, np.r_[0, np.cumsum(present.sum(axis=1))]), entries.shape
    )


class NotStochastic(InputError):
    """A row that does not sum to 1."""

    row: int | None = None


def _not_stochastic(row: int, total: object, by_columns: bool) -> InputError:
    hint = " Its columns sum to 1: pass the transpose, with one row per starting state." if by_columns else ""
    error = NotStochastic(f"the matrix is not stochastic: row {row} sums to {total}, not 1.{hint}")
    error.row = int(row)
    return error


def _check_floats(matrix: sparse.csr_array, tolerance: float) -> None:
    entries = matrix.tocoo()
    for k in np.flatnonzero(~(np.isfinite(entries.data) & (entries.data >= 0)))[:1]:
        raise InputError(
            f"row {entries.row[k]}, column {entries.col[k]} is {entries.data[k]}: no probability"
        )
    totals = matrix.sum(axis=1)
    for row in np.flatnonzero(np.abs(totals - 1) > tolerance)[:1]:
        raise _not_stochastic(row, f"{totals[row]:.12g}", np.abs(matrix.sum(axis=0) - 1).max() <= tolerance)


def _check_exact(entries: np.ndarray) -> None:
    for (row, column), p in np.ndenumerate(entries):
        if not isinstance(p, sp.Expr) or p.is_negative or (p.is_number and not p.is_real):
            raise InputError(f"row {row}, column {column} is {p}: no probability")
    for row, total in enumerate(entries.sum(axis=1)):
        if not _is_one(total):
            raise _not_stochastic(row, total, all(map(_is_one, entries.sum(axis=0))))


def _is_one(total: sp.Expr) -> bool:
    return bool(total == 1 or within(10, lambda: is_zero(sp.S(total) - 1)))
