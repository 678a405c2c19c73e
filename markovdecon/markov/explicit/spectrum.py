"""The second eigenvalue of a chain that is not reversible, where rounding can move it far.

An eigenvalue in floats is kept only if its condition number vouches for it. A drift makes that number grow
exponentially with the chain's length, which a diagonal scaling undoes. Nothing undoes a Jordan block, which
a chain has if it forgets its start in finitely many steps. Then the characteristic polynomial is exact.
"""

import math
import warnings
from fractions import Fraction

import numpy as np
from flint import fmpq, fmpq_mat
from scipy import linalg, sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import spsolve

from markovdecon.errors import AccuracyError
from markovdecon.intervals.precision import working_precision

# The error that is aimed for, and the one that is accepted where exact arithmetic would take too long. A
# double eigenvalue that floats cannot tell from a Jordan block is off by about 1e-8.
_WANTED, _ACCEPTED = 1e-9, 1e-7
# States⁴ times the bits of the common denominator: this much takes about ten seconds.
_MOST_EXACT_WORK = 2e11
# Newton's method for the scaling usually needs ten to thirty.
_MOST_STEPS = 60


def second_modulus(matrix: sparse.csr_array) -> float:
    """|λ₂| of a stochastic matrix. Its eigenvalues are those of its communicating classes."""
    matrix = sparse.csr_array(matrix)
    count, labels = csgraph.connected_components(matrix != 0, connection="strong")
    sources, targets = (labels[end] for end in matrix.nonzero())
    is_closed = ~np.isin(np.arange(count), sources[sources != targets])
    if is_closed.sum() > 1:
        return 1.0
    sizes = np.bincount(labels)
    largest = matrix.diagonal()[(sizes == 1)[labels] & ~is_closed[labels]].max(initial=0.0)
    for label in np.flatnonzero(sizes > 1):
        members = np.flatnonzero(labels == label)
        largest = max(largest, _modulus(matrix[members][:, members], int(is_closed[label])))
    return float(largest)


def _modulus(block: sparse.csr_array, rank: int) -> float:
    """Of the eigenvalue that has so many above it, for an irreducible matrix."""
    error, value = _in_floats(block.toarray(), rank)
    if error > _WANTED:
        error, value = min((error, value), _in_floats(_nearest_to_normal(block).toarray(), rank))
    if error <= _WANTED:
        return value
    if (exact := _exactly(block, rank)) is not None:
        return exact
    if error > _ACCEPTED:
        raise AccuracyError(
            f"the second eigenvalue is ill-conditioned: floats give the modulus {value:.3g}, which rounding "
            "alone may explain. Use mixing_time, or check_geometric for a proved rate"
        )
    return value


def _in_floats(matrix: np.ndarray, rank: int) -> tuple[float, float]:
    """An estimate of the error, from the eigenvalue's two vectors, and the modulus."""
    spectrum = np.linalg.eigvals(matrix)
    value = np.real_if_close(spectrum[np.argsort(-np.abs(spectrum))[rank]], 1e-300)
    right = left = np.random.default_rng(0).random(len(matrix))
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore", linalg.LinAlgWarning)
        # Inverse iteration, with a shift that keeps the matrix from being exactly singular.
        factors = linalg.lu_factor(matrix - (value + 1e-14) * np.eye(len(matrix)))
        for _ in range(2):
            right, left = (
                linalg.lu_solve(factors, x, trans=k, check_finite=False) for x, k in ((right, 0), (left, 2))
            )
            right, left = (x / np.abs(x).max() for x in (right, left))
        condition = np.linalg.norm(right) * np.linalg.norm(left) / abs(np.vdot(left, right))
    size = math.sqrt(matrix.sum(axis=0).max() * matrix.sum(axis=1).max())
    return float(np.nan_to_num(condition, nan=np.inf)) * size * 2.0**-52, float(abs(value))


def _nearest_to_normal(block: sparse.csr_array) -> sparse.coo_array:
    """D⁻¹·block·D, for the diagonal D that makes the sum of the squared entries least.

    That sum is convex in log D. For a reversible chain the result is symmetric.
    """
    entries, size = block.tocoo(), block.shape[0]
    rows, columns = entries.coords
    values, is_step = entries.data, rows != columns
    for _ in range(_MOST_STEPS):
        squares = sparse.coo_array((values**2 * is_step, (rows, columns)), block.shape)
        inflow, outflow = squares.sum(axis=0), squares.sum(axis=1)
        ridge = 1e-12 * (inflow + outflow) + 1e-300
        hessian = csgraph.laplacian(sparse.csr_array(squares + squares.T)) + sparse.diags_array(ridge)
        change = spsolve(sparse.csc_array(hessian), (outflow - inflow) / 2).reshape(size)
        tilts = change[columns] - change[rows]
        if not (steepest := np.abs(tilts).max()) > 1e-6:
            break
        # Within this step the exponentials are near enough to their quadratic model.
        values = values * np.exp(tilts * min(1.0, 0.5 / steepest))
    return sparse.coo_array((values, (rows, columns)), block.shape)


def _exactly(block: sparse.csr_array, rank: int) -> float | None:
    """None if that takes too long, or if the answer hangs on the last digits of rounded entries."""
    values, places = np.unique(block.toarray(), return_inverse=True)
    simple = [Fraction(x).limit_denominator(10**6) for x in values.tolist()]
    readings = [
        [
            x if float(x) == value else Fraction(value)
            for x, value in zip(simple, values.tolist(), strict=True)
        ]
    ]
    if readings[0] != simple:
        # Equal floats stand for equal numbers, so they are moved together.
        nudges = np.random.default_rng(0).integers(-3, 4, len(values)) * np.spacing(values)
        readings.append(
            [x if x == y else x + Fraction(z) for x, y, z in zip(readings[0], simple, nudges, strict=True)]
        )
    size, found = block.shape[0], []
    for reading in readings:
        if size**4 * math.lcm(*(x.denominator for x in reading)).bit_length() > _MOST_EXACT_WORK:
            return None
        entries = [fmpq(x.numerator, x.denominator) for x in reading]
        polynomial = fmpq_mat(size, size, [entries[k] for k in places.ravel()]).charpoly()
        with working_precision(64):
            roots = polynomial.numer().complex_roots()
            found.append(
                sorted((float(abs(z)) for z, count in roots for _ in range(count)), reverse=True)[rank]
            )
    return found[0] if max(found) - min(found) <= _ACCEPTED else None
