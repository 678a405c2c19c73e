"""Several passes at once, one in each lane of the processor's vectors.

Frames are independent, so they simply go ``LANES`` at a time. One long message is cut into pieces, if its
trellis is finite and so can forget where it started. The forward recursion of a piece begins early, from a
guess, and the backward one begins late. The pieces are accepted only if, at every joint, both sides agree
on the forward weights to a few rounding errors each, and on the posterior of the state. Neither recursion
enlarges such a difference (the first in Hilbert's projective metric, the second in total variation), so
the posteriors are then those of one pass.
"""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from markovdecon.compiled.scratch import scratch
from markovdecon.compiled.simd import LANES, SIDE_BY_SIDE
from markovdecon.decoders import recursions
from markovdecon.decoders.recursions import DONE, USUAL_DEPTH, Work
from markovdecon.decoders.tables import Tables
from markovdecon.decoders.workspace import borrowed_work

# Fewer samples would not repay the compiling of a second form of the recursions.
FEWEST_SAMPLES = 20_000
_OVERLAP, _LONGEST_PIECE, _AT_JOINTS = 96, 3000, 1e-14


def _packed(floats: np.ndarray) -> np.ndarray:
    """A view of a contiguous array, whose last axis runs over the lanes."""
    return floats.view(SIDE_BY_SIDE).reshape(floats.shape[:-1])


def _floats(purpose: str, *shape: int) -> np.ndarray:
    return scratch(purpose, math.prod(shape)).reshape(shape)


def _unpack(found: np.ndarray, laws: np.ndarray) -> None:
    """Copy from the axes (group, step, symbol, lane) to (frame, step, symbol)."""
    # numpy is slow if its innermost loop is short.
    for lane, symbol in np.ndindex(LANES, laws.shape[2]):
        into = laws[lane::LANES, :, symbol]
        into[:] = found[: len(into), :, symbol, lane]


def frames_side_by_side(
    tables: Tables, frames: np.ndarray, delay: int, laws: np.ndarray, done: np.ndarray
) -> None:
    """As ``easy_frames``. If one frame is not easy, those beside it are not done either."""
    count, length = frames.shape
    if count < LANES // 2 or (work := borrowed_work(tables, length, SIDE_BY_SIDE)) is None:
        return
    at_once = LANES * max(2**13 // length, 1)
    for first in range(0, count, at_once):
        part = slice(first, first + at_once)
        given = frames[part]
        groups = -(-len(given) // LANES)
        samples = _floats("samples side by side", groups, length, LANES)
        found = _floats("laws side by side", groups, length, tables.symbols, LANES)
        filled = given if len(given) == groups * LANES else np.resize(given, (groups * LANES, length))
        samples[:] = filled.reshape(groups, LANES, length).transpose(0, 2, 1)
        finished = np.zeros(groups, dtype=bool)
        recursions.easy_frames(tables, work, _packed(samples), None, delay, _packed(found), finished)
        _unpack(found, laws[part])
        done[part] = finished.repeat(LANES)[: len(given)]


def pieces_side_by_side(tables: Tables, samples: np.ndarray) -> np.ndarray | None:
    """The posteriors given a whole message, or None. The next call overwrites them."""
    groups = -(-len(samples) // (LANES * _LONGEST_PIECE))
    length = -(-len(samples) // (LANES * groups))
    may_forget = tables.reach is None and not tables.ramp
    if not may_forget or (work := borrowed_work(tables, length + 2 * _OVERLAP, SIDE_BY_SIDE)) is None:
        return None
    # Missing samples after the end change nothing.
    padded = _floats("padded samples", groups * LANES * length + 2 * _OVERLAP)
    padded[:_OVERLAP] = padded[_OVERLAP + len(samples) :] = np.nan
    padded[_OVERLAP : _OVERLAP + len(samples)] = samples
    pieces = sliding_window_view(padded, length + 2 * _OVERLAP)[::length]
    found = _floats("laws side by side", length, tables.symbols, LANES)
    laws = _floats("laws of pieces", groups * LANES, length, tables.symbols)
    last = np.empty((3, tables.nodes, 0))
    for group in range(groups):
        ends = _run_pieces(
            tables, work, pieces[group * LANES : (group + 1) * LANES].T.copy(), not group, found
        )
        if ends is None or not _agree(np.dstack([last, ends[1][..., :-1]]), ends[0][..., (not group) :]):
            return None
        last = ends[1][..., -1:]
        _unpack(found[None], laws[group * LANES : (group + 1) * LANES])
    return laws.reshape(-1, tables.symbols)[: len(samples)]


def _run_pieces(
    tables: Tables, work: Work, samples: np.ndarray, opens_message: bool, laws: np.ndarray
) -> np.ndarray | None:
    """For the start and the end of the pieces proper: the weight, taint and posterior of each node."""
    belief, share = work.belief["floats"][:, :, 0], work.share["floats"][0, :, 0]
    ends, no_laws = np.empty((2, 3, tables.nodes, LANES)), _packed(laws)[:0]
    recursions.restart(work, None)
    belief[0] = 1.0
    for leg, part in enumerate(np.split(_packed(samples), [_OVERLAP, -_OVERLAP])):
        if leg == 1 and opens_message:
            belief[:, :, 0], belief[0, 0, 0] = 0.0, 1.0
        if recursions.forward(tables, work, part, 0, USUAL_DEPTH, None, 0, no_laws)[1] != DONE:
            return None
        if leg < 2:
            ends[leg, :2] = belief
    recursions.present(work, work.share, None)
    for end, part in ((1, laws[:_OVERLAP]), (0, laws)):
        recursions.backward(tables, work, work.share, _packed(part))
        ends[end, 2] = share / share.sum(axis=0)
    return ends


def _agree(ends: np.ndarray, starts: np.ndarray) -> bool:
    (weight, taint, posterior), (next_weight, _, next_posterior) = ends, starts
    forward = np.abs(weight - next_weight) + taint <= _AT_JOINTS * weight
    return bool(forward.all() and (np.abs(posterior - next_posterior) <= _AT_JOINTS).all())
