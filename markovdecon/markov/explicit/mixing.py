"""How fast a finite chain forgets its start."""

import numpy as np
from scipy import sparse

from markovdecon.errors import AccuracyError, AnalysisError
from markovdecon.markov.explicit.spectrum import second_modulus

# The matrix then takes 200 MB, and its eigenvalues a minute or two.
MOST_DENSE_STATES = 5000


def _require_small(matrix: sparse.csr_array) -> None:
    if matrix.shape[0] > MOST_DENSE_STATES:
        raise AnalysisError(f"this needs a dense matrix, and the limit is {MOST_DENSE_STATES:,} states")


def _dense(matrix: sparse.csr_array) -> np.ndarray:
    _require_small(matrix)
    return matrix.toarray()


def spectral_gap(matrix: sparse.csr_array, reversible: bool) -> float:
    """1 - |λ₂|. It is refused where rounding could move it by more than 1e-7."""
    _require_small(matrix)
    if not reversible or matrix.shape[0] == 1:
        return 1 - second_modulus(matrix)
    # A reversible chain has a symmetric form, whose eigenvalues are well conditioned.
    roots = np.sqrt(matrix.toarray())
    return float(1 - np.sort(np.abs(np.linalg.eigvalsh(roots * roots.T)))[-2])


def small_gap(fundamental: np.ndarray) -> float:
    """1 - |λ₂| for λ₂ so near 1 that rounding hides it, from the group inverse of I - P."""
    inverses = np.linalg.eigvals(fundamental)
    distance = 1 / inverses[np.abs(inverses) > 1e-6 * np.abs(inverses).max()]
    # This is 1 - |1 - z|, without the subtraction.
    return float(((2 * distance.real - np.abs(distance) ** 2) / (1 + np.abs(1 - distance))).min())


def _product(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    # Without this, repeated squaring doubles the rows' rounding error each time.
    product = first @ second
    return product / product.sum(axis=1, keepdims=True)


def _distance(rows: np.ndarray, law: np.ndarray) -> float:
    return float(np.abs(rows - law).sum(axis=1).max() / 2)


def distance_after(matrix: sparse.csr_array, law: np.ndarray, steps: int, start: np.ndarray | None) -> float:
    """The total variation distance to ``law``, from ``start`` or from the worst state."""
    if start is not None and (steps <= 1000 or matrix.shape[0] > MOST_DENSE_STATES):
        for _ in range(steps):
            start = start @ matrix
        return _distance(np.atleast_2d(start), law)
    power = _dense(matrix)
    rows = np.eye(len(law)) if start is None else start[None]
    while steps:
        if steps % 2:
            rows = _product(rows, power)
        steps //= 2
        power = _product(power, power) if steps else power
    return _distance(rows, law)


def mixing_time(matrix: sparse.csr_array, law: np.ndarray, tolerance: float) -> int:
    """The first time at which every start is within ``tolerance`` of ``law``."""
    powers, rows, steps = [_dense(matrix)], np.eye(len(law)), 0
    if _distance(rows, law) <= tolerance:
        return 0
    while _distance(powers[-1], law) > tolerance:
        if len(powers) > 1100 or len(powers) * len(law) ** 2 > 1e9:
            raise AccuracyError(f"the chain has not mixed to {tolerance} after 2^{len(powers) - 1} steps")
        powers.append(_product(powers[-1], powers[-1]))
    for k in reversed(range(len(powers) - 1)):
        if _distance(longer := _product(rows, powers[k]), law) > tolerance:
            rows, steps = longer, steps + 2**k
    return steps + 1
