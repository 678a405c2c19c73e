"""Gauss–Legendre quadrature on many intervals at once."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

# A function that needs more pieces has more than a few singular points, and is reported as unresolved.
_MOST_PIECES = 2000


@cache
def gauss_rule(order: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on [-1, 1]."""
    return np.polynomial.legendre.leggauss(order)


def gauss_points(left: np.ndarray, right: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights of shape (intervals, order)."""
    nodes, weights = gauss_rule(order)
    half = ((right - left) / 2)[:, None]
    points = half * (1 + nodes)
    points += left[:, None]
    return points, half * weights


class Bisection(NamedTuple):
    """The edges of the pieces, and for those that were given up their middles and their errors."""

    edges: np.ndarray
    unresolved: np.ndarray
    errors: np.ndarray


def resolving_edges(
    function: Callable[[np.ndarray], np.ndarray], edges: np.ndarray, floor: float, order: int
) -> np.ndarray:
    return bisected(function, edges, floor, order).edges


def bisected(
    function: Callable[[np.ndarray], np.ndarray], edges: np.ndarray, floor: float, order: int
) -> Bisection:
    """Bisect until a Gauss rule integrates ``function`` on each piece to rounding, or to ``floor``.

    ``function`` maps points to values, which may have more axes in front; all must be resolved.
    """

    def integrals(left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        points, weights = gauss_points(left, right, order)
        terms = (function(points) * weights).reshape(-1, *points.shape)
        return terms.sum(axis=-1), np.abs(terms).sum(axis=-1)

    found, left, right = [edges], edges[:-1], edges[1:]
    whole, size = integrals(left, right)
    floor *= np.fmin(2 * size.sum(), 1)
    unresolved, errors = [], []
    while len(left):
        middle = (left + right) / 2
        left, right, widths = np.r_[left, middle], np.r_[middle, right], right - left
        halves, sizes = integrals(left, right)
        error = np.abs(whole - halves[:, : len(middle)] - halves[:, len(middle) :])
        rough = (error > 2e-14 * size + floor).any(axis=0)
        rough &= widths > 1e-15 * np.maximum(np.abs(middle), 1e-3 * np.diff(edges).min())
        found.append(middle[rough])
        going = rough & (2 * rough.sum() < _MOST_PIECES)
        given_up = (error > 2e-14 * size + floor).any(axis=0) & ~going
        unresolved.append(middle[given_up])
        errors.append(error[:, given_up])
        kept = np.r_[going, going]
        left, right, whole, size = left[kept], right[kept], halves[:, kept], sizes[:, kept]
    return Bisection(np.unique(np.concatenate(found)), np.concatenate(unresolved), np.hstack(errors))


def crossings(
    function: Callable[[np.ndarray, np.ndarray], np.ndarray],
    left: np.ndarray,
    right: np.ndarray,
    marks: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Where ``function(piece, x)`` passes one of the sorted ``marks``: the pieces' indices, and those x.

    Only marks between the values at a piece's two ends are sought.
    """
    nudge = 1e-13 * (right - left)
    ends = np.array([left + nudge, right - nudge])
    reached = np.clip(function(np.arange(len(left)), ends), marks[0] - 1, marks[-1] + 1)
    first = np.searchsorted(marks, reached.min(axis=0), "right")
    last = np.searchsorted(marks, reached.max(axis=0))
    counts = np.maximum(last - first, 0) * np.isfinite(reached).all(axis=0)
    piece = np.repeat(np.arange(len(left)), counts)
    rank = np.arange(len(piece)) - (np.cumsum(counts) - counts)[piece]
    mark = marks[np.where((reached[0] <= reached[1])[piece], first[piece] + rank, last[piece] - 1 - rank)]
    roots = _roots(lambda which, x: function(piece[which], x) - mark[which], *ends[:, piece])
    # They come in order unless the function turns back inside a piece.
    if ((np.diff(roots) < 0) & (np.diff(piece) == 0)).any():
        roots = roots[np.lexsort((roots, piece))]
    return piece, roots


def _roots(
    function: Callable[[np.ndarray, np.ndarray], np.ndarray], a: np.ndarray, b: np.ndarray
) -> np.ndarray:
    """A root in each bracket, by the Illinois method. A linear function takes one step."""
    which, roots, tolerance = np.arange(len(a)), (a + b) / 2, 1e-14 * (np.abs(a) + np.abs(b))
    fa, fb = function(which, a), function(which, b)
    with np.errstate(all="ignore"):
        for _ in range(80):
            x = b - fb * (b - a) / (fb - fa)
            x = np.where((x - a) * (x - b) <= 0, x, (a + b) / 2)
            x = np.where(np.isfinite(fa) & np.isfinite(fb), x, (a + b) / 2)
            roots[which], fx = x, function(which, x)
            going = np.abs(fx * (b - a)) > tolerance[which] * np.minimum(np.abs(fb - fa), 1e100)
            if not going.any():
                break
            flipped = fx * fb < 0
            a, fa = np.where(flipped, b, a)[going], np.where(flipped, fb, fa / 2)[going]
            which, b, fb = which[going], x[going], fx[going]
    return roots
