"""A process as a matrix of floats, on which its rate is estimated and a certificate is tried.

No proof rests on this. States beyond a window are left out, and a real is rounded to a grid.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
import sympy as sp
from scipy import linalg, sparse
from scipy.sparse.linalg import ArpackError, eigs

from markovdecon.checks.rates.birth_death import BirthDeath
from markovdecon.checks.rates.certificate import Decay
from markovdecon.checks.reals.direct import DirectSteps
from markovdecon.errors import AccuracyError
from markovdecon.markov.explicit.spectrum import second_modulus
from markovdecon.markov.lattice.form import LatticeForm
from markovdecon.markov.spans import Block
from markovdecon.markov.stepping.coordinates import LEVEL, PHASE, REALS

# Each costs a few tenths of a second: all the eigenvalues of so many states, and the test on powers.
_MOST_DENSE, _MOST_OPERATIONS = 500, 2e7


class MatrixModel(NamedTuple):
    """The matrix, log V at each of its states, and the error that rounding a real may put in a distance.

    It ``is_whole`` if it is the process's own matrix, with no state left out.
    """

    matrix: sparse.csr_array
    log_sizes: np.ndarray
    slack: float = 1e-9
    is_whole: bool = False


def lattice_model(chain: LatticeForm, window: Block, function: sp.Expr) -> MatrixModel:
    index = {point: k for k, point in enumerate((m, d) for d in window.levels() for m in chain.phases)}
    matrix, sizes = sparse.lil_array((len(index),) * 2), np.zeros(len(index))
    for point, k in index.items():
        sizes[k] = float(chain.value_at(function, point).log())
        for target, chance in chain.whole_row(point).items():
            if target in index:
                matrix[k, index[target]] = float(chance)
    return MatrixModel(
        matrix.tocsr(), sizes, 1e-7, is_whole=chain.has_bounded_jumps and not chain.levels.sides
    )


def grid_model(direct: DirectSteps, visits: np.ndarray, function: sp.Expr) -> MatrixModel:
    """Each landing is shared between the two points of the grid on either side of it."""
    reals, levels = visits[:, REALS].clip(-1e12, 1e12), visits[:, LEVEL]
    low, high = reals.min(), reals.max()
    span = np.arange(levels.min() - 3, levels.max() + 4)
    count = int(np.clip(3000 // len(span) // len(direct.coordinates.phases), 12, 240))
    marks = np.r_[np.linspace(low, high, count), 2 * low - high, 2 * high - low]
    rows = direct.rows(span.tolist(), [marks])
    span, marks = (np.unique(rows[:, column]) for column in (LEVEL, REALS))
    shape, draws = (len(direct.coordinates.phases), len(span), len(marks)), direct.draws(256)
    matrix = sparse.csr_array((len(rows),) * 2)
    for sources, chances, after in direct.outcomes(rows, draws):
        place = np.interp(np.nan_to_num(after[..., REALS]), marks, np.arange(len(marks)))
        for side, share in ((0, 1 - place % 1), (1, place % 1)):
            indices = after[..., PHASE], np.nan_to_num(after[..., LEVEL]) - span[0], place // 1 + side
            targets = np.ravel_multi_index(tuple(x.astype(int) for x in indices), shape, mode="clip")
            masses = (np.nan_to_num(chances)[:, None] * share / len(draws)).ravel()
            matrix += sparse.csr_array(
                (masses, (np.repeat(sources, len(draws)), targets.ravel())), matrix.shape
            )
    return MatrixModel(matrix, np.log(direct.value(function, rows)), 0.1)


def second_eigenvalue(model: MatrixModel) -> float | None:
    """The second greatest modulus. Scaling by V keeps a drifting chain's eigenvalues well conditioned."""
    entries, size = model.matrix.tocoo(), len(model.log_sizes)
    if is_reliable(model):
        with suppress(AccuracyError):
            return second_modulus(model.matrix)
        return None
    ratios = np.exp(np.clip(model.log_sizes[entries.col] - model.log_sizes[entries.row], -600, 600))
    scaled = sparse.csc_array((entries.data * ratios, entries.coords), entries.shape)
    if size <= _MOST_DENSE:
        return float(np.sort(np.r_[0, np.abs(np.linalg.eigvals(scaled.toarray()))])[-2])
    start = np.random.default_rng(0).random(size)
    # A slow chain's eigenvalues crowd towards 1, where only inverse iteration tells them apart.
    for shift in (None, 1 + 1e-9) if size <= 50_000 else (None,):
        with suppress(ArpackError, RuntimeError):
            found = eigs(
                scaled, 3, sigma=shift, v0=start, ncv=40, maxiter=30, tol=1e-6, return_eigenvectors=False
            )
            return float(np.sort(np.abs(found))[-2])
    return None


def birth_death_gap(line: BirthDeath) -> float:
    """1 - rate, for the chain that is held inside the window or, if that is less, for its tails.

    The differences of neighbours evolve by a tridiagonal matrix, which has every eigenvalue but 1.
    """
    up, down = np.mean(line.up, axis=0)[:-1], np.mean(line.down, axis=0)[1:]
    gaps = [1.0]
    for sites in filter(None, (line.below, line.above)):
        if len(sites) == 1:
            gaps.append((np.sqrt(sites[0].most_in) - np.sqrt(sites[0].least_out)) ** 2)
    for place, sign in ((0, 1), (len(up) - 1, -1)) if len(up) else ():
        beside = np.sqrt(up[1:]) * np.sqrt(down[:-1])
        (value,) = linalg.eigvalsh_tridiagonal(up + down, beside, select="i", select_range=(place, place))
        gaps.append(1 - sign * (1 - value) if sign < 0 else value)
    return max(float(min(gaps)), 0.0)


def is_reliable(model: MatrixModel) -> bool:
    """Whether its second eigenvalue is the process's own, with its conditioning checked."""
    return model.is_whole and len(model.log_sizes) <= _MOST_DENSE


def line_model(line: BirthDeath, log_sizes: np.ndarray) -> MatrixModel:
    down, up = np.mean(line.down, axis=0), np.mean(line.up, axis=0)
    bands = [down[1:], np.maximum(1 - down - up, 0), up[:-1]]
    return MatrixModel(
        sparse.diags_array(bands, offsets=(-1, 0, 1), shape=(len(up),) * 2, format="csr"), log_sizes
    )


def contradicts(model: MatrixModel, decay: Decay) -> bool:
    """Whether the laws from two starts are further apart than their two bounds allow, at some step."""
    size, order = len(model.log_sizes), np.argsort(model.log_sizes, kind="stable")
    starts = np.r_[order[[0, size // 8, size // 3, size // 2, -1]], 0, size // 2, size - 1]
    laws, backward = np.zeros((size, len(starts))), sparse.csr_array(model.matrix.T)
    laws[starts, np.arange(len(starts))] = 1
    for steps in range(1, int(min(_MOST_OPERATIONS / (backward.nnz + size) / len(starts), 1000)) + 2):
        laws = backward @ laws
        exponents = decay.log_constant + model.log_sizes[starts] + steps * np.log1p(-min(decay.gap, 0.9999))
        # Mass that has left the window may be anywhere.
        bounds = np.exp(np.minimum(exponents, 1)) + np.abs(1 - laws.sum(axis=0))
        if (np.abs(laws - laws[:, :1]).sum(axis=0) > bounds + bounds[0] + model.slack).any():
            return True
        if exponents.max() < np.log(model.slack):
            break
    return False
