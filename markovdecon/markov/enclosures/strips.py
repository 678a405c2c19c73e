"""Curves that cut the range of the noise into strips, in each of which the next memory stays in one panel.

Where the next coordinate crosses an edge depends on the state, so each cut is a curve over the tile: a
Chebyshev series in the coordinate. The curves are found in floats, and nothing about them is trusted. Any
curves give valid bounds, because integrals between successive curves always add up.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from markovdecon.intervals.chebyshev import DEGREE, Series
from markovdecon.intervals.discs import Discs

_CENTRE = DEGREE // 2
# The Chebyshev polynomials at 0.
_AT_CENTRE = np.resize([1.0, 0.0, -1.0, 0.0], DEGREE + 1)

# A function's values, from the tiles' indices, a row of values of the noise for each, and the nodes meant.
AtNodes = Callable[[np.ndarray, np.ndarray, slice], np.ndarray]


class Strips(NamedTuple):
    """For each strip, its tile and the coefficients of the curves on its two sides."""

    tile: np.ndarray
    left: np.ndarray
    right: np.ndarray

    def part(self, index: np.ndarray) -> "Strips":
        return Strips(*(array[index] for array in self))

    def halves(self) -> "Strips":
        middle = (self.left + self.right) / 2
        return Strips(np.r_[self.tile, self.tile], np.r_[self.left, middle], np.r_[middle, self.right])


def strips_between(
    lower: np.ndarray,
    upper: np.ndarray,
    cells: np.ndarray,
    edges: np.ndarray,
    target: AtNodes,
    slope: AtNodes,
) -> Strips:
    """Strips between two curves on each tile, about as wide as the noise's cells."""
    first, last = (curve @ _AT_CENTRE for curve in (lower, upper))
    tile, edge, root = _crossings(first, last, cells, edges, target)
    values, is_followed = _followed(tile, edge, root, target, slope)
    curves = Series.through(Discs(values[is_followed]), 0.0).coefficients
    # A crossing that cannot be followed over the whole tile is still a good place for a straight cut.
    straight = root[~is_followed, None] * (np.arange(DEGREE + 1) == 0)
    every = np.arange(len(lower))
    tiles = np.r_[every, tile[is_followed], tile[~is_followed], every]
    places = np.r_[first - np.inf, root[is_followed], root[~is_followed], last + np.inf]
    order = np.lexsort((places, tiles))
    tiles, curves = tiles[order], np.r_[lower, curves, straight, upper][order]
    inner = np.flatnonzero(tiles[:-1] == tiles[1:])
    return _narrowed(Strips(tiles[inner], curves[inner], curves[inner + 1]), cells)


def _ranks(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each index as often as its count says, and which of those repetitions it is."""
    index = np.arange(len(counts)).repeat(counts)
    return index, np.arange(len(index)) - (np.cumsum(counts) - counts)[index]


def _crossings(
    first: np.ndarray, last: np.ndarray, cells: np.ndarray, edges: np.ndarray, target: AtNodes
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The tile, the edge and the noise of each crossing that is seen at the centre of a tile."""
    centre = slice(_CENTRE, _CENTRE + 1)
    marks = np.c_[first, np.clip(cells, first[:, None], last[:, None]), last]
    reached = target(np.arange(len(first)), marks, centre)
    passed = np.searchsorted(edges, reached)
    counts = np.abs(np.diff(passed)) * ~np.isnan(reached[:, :-1] + reached[:, 1:])
    which, rank = _ranks(counts.ravel())
    tile, cell = np.unravel_index(which, counts.shape)
    edge = edges[np.minimum(passed[tile, cell], passed[tile, cell + 1]) + rank]
    rising = passed[tile, cell] < passed[tile, cell + 1]
    below, above = marks[tile, cell + ~rising], marks[tile, cell + rising]
    for _ in range(30 if len(tile) else 0):
        middle = (below + above) / 2
        is_below = target(tile, middle[:, None], centre)[:, 0] < edge
        below, above = np.where(is_below, middle, below), np.where(is_below, above, middle)
    return tile, edge, (below + above) / 2


def _followed(
    tile: np.ndarray, edge: np.ndarray, root: np.ndarray, target: AtNodes, slope: AtNodes
) -> tuple[np.ndarray, np.ndarray]:
    """Each crossing at all the nodes of its tile, by Newton's method, and whether that converged."""
    values, going = root[:, None].repeat(DEGREE + 1, axis=1), np.arange(len(tile))
    for _ in range(10):
        if not len(going):
            break
        place = tile[going], values[going], slice(None)
        miss = target(*place) - edge[going, None]
        values[going] -= miss / slope(*place)
        going = going[~(np.abs(miss).max(axis=1) <= 1e-12 * (1 + np.abs(edge[going])))]
    is_followed = np.isfinite(values).all(axis=1)
    is_followed[going] = False
    return values, is_followed


def _narrowed(strips: Strips, cells: np.ndarray) -> Strips:
    """Each strip in parts that are at most one of the noise's cells wide."""
    left, right, scale = strips.left @ _AT_CENTRE, strips.right @ _AT_CENTRE, np.arange(len(cells))
    begin, end = np.interp(left, cells, scale), np.interp(right, cells, scale)
    counts = np.ceil(np.abs(end - begin)).astype(int).clip(1)
    index, rank = _ranks(counts)
    places = np.interp(begin[index] + (end - begin)[index] * rank / counts[index], scale, cells)
    shares = np.where(rank > 0, (places - left[index]) / (right - left)[index], 0)
    lefts = strips.left[index] + shares[:, None] * (strips.right - strips.left)[index]
    rights = np.roll(lefts, -1, axis=0)
    rights[rank == counts[index] - 1] = strips.right
    return Strips(strips.tile[index], lefts, rights)
