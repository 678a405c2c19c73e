"""Several passes at once, one in each lane of the processor's vectors.

Frames are independent, so they simply go ``LANES`` at a time. One long message is cut into pieces, since
the samples soon show the state, wherever it started. The forward recursion of a piece begins early, from a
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
from markovdecon.decoders.recursions import DONE, MOST_TAINT, USUAL_DEPTH, Work
from markovdecon.decoders.tables import Tables
from markovdecon.decoders.workspace import borrowed_work

# Fewer samples would not repay the compiling of a second form of the recursions.
FEWEST_SAMPLES = 20_000
# Usual systems forget a guess within the overlap, which is then a small part of a piece whose tape stays in
# the processor's cache. Joints may differ by some tens of rounding errors.
_OVERLAP, _LONGEST_PIECE, _AT_JOINTS = 96, 3000, 1e-14
# A piece's first guess is flat over this many of the largest rises on each side of its first sample.
_GUESSED_ROWS = 8
# The usual window proves too narrow once in some 100,000 samples, and one such place would spoil all pieces.
_DEPTH = USUAL_DEPTH + 12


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
    groups, count = -(-len(samples) // (LANES * _LONGEST_PIECE)), len(samples)
    if (work := borrowed_work(tables, -(-count // (LANES * groups)) + 2 * _OVERLAP, SIDE_BY_SIDE)) is None:
        return None
    # Missing samples after the end change nothing. Those before the start are forgotten by force.
    padded = _floats("padded samples", count + LANES + 2 * _OVERLAP)
    padded[:_OVERLAP] = np.nan if tables.reach is None else tables.offsets[0]
    padded[_OVERLAP : _OVERLAP + count] = samples - tables.ramp * np.arange(count) if tables.ramp else samples
    padded[_OVERLAP + count :] = np.nan
    tables, laws = tables._replace(ramp=0.0), _floats("laws of pieces", count + LANES, tables.symbols)
    begin, last = 0, np.empty((4, *work.belief.shape[1:], 0))
    for left in range(groups, 0, -1):
        length = -(-(count - begin) // (LANES * left))
        pieces = sliding_window_view(padded[begin:], length + 2 * _OVERLAP)[::length][:LANES]
        found = _floats("laws side by side", length, tables.symbols, LANES)
        if (ends := _run_pieces(tables, work, pieces.T.copy(), not begin, found)) is None:
            return None
        if not _agree(np.concatenate([last, ends[1][..., :-1]], -1), ends[0][..., (not begin) :]):
            return None
        _unpack(found[None], laws[begin : begin + LANES * length].reshape(LANES, length, -1))
        begin, last = begin + LANES * length, ends[1][..., -1:]
    return laws[:count]


def _run_pieces(
    tables: Tables, work: Work, samples: np.ndarray, opens_message: bool, laws: np.ndarray
) -> np.ndarray | None:
    """For the start and the end of the pieces proper: each state's count, weight, taint and posterior."""
    belief, share, window = work.belief["floats"], work.share["floats"][0], work.window["floats"]
    ends, no_laws = np.zeros((2, 4, *share.shape)), _packed(laws)[:0]
    rows, in_window = np.arange(share.shape[1])[:, None], np.zeros((2, *share.shape), dtype=bool)
    recursions.restart(work, None)
    if tables.reach is not None:
        with np.errstate(all="ignore"):
            nearest = np.nan_to_num((samples[0] - tables.offsets[0]) / tables.gain).clip(0, 2.0**50).round()
        work.marks[0] = window[1] = 2 * _GUESSED_ROWS * tables.reach + 1
        window[0] = nearest - _GUESSED_ROWS * tables.reach
    belief[0], belief[1] = 1.0, 0.0
    for leg, part in enumerate(np.split(_packed(samples), [_OVERLAP, -_OVERLAP])):
        if leg == 1 and opens_message:
            belief[..., 0], belief[0, 0, 0, 0], window[:, 0] = 0.0, 1.0, (0.0, 1.0)
        if recursions.forward(tables, work, part, 0, _DEPTH, None, 0, no_laws)[1] != DONE:
            return None
        if leg < 2:
            in_window[leg] = rows < window[1]
            ends[leg, 0], ends[leg, 1:3] = window[0], np.where(in_window[leg], belief, 0.0)
    recursions.present(work, work.share, None)
    for end, part in ((1, laws[:_OVERLAP]), (0, laws)):
        recursions.backward(tables, work, work.share, _packed(part))
        posterior = np.where(in_window[end], share, 0.0)
        ends[end, 3] = posterior / posterior.sum(axis=(0, 1))
    return ends


def _agree(ends: np.ndarray, starts: np.ndarray) -> bool:
    (count, weight, taint, posterior), (next_count, next_weight, next_taint, next_posterior) = ends, starts
    forward = (count == next_count) & (np.abs(weight - next_weight) <= _AT_JOINTS * weight)
    # The next piece may lack only a negligible share of the taint.
    is_watched = taint <= 2 * next_taint + MOST_TAINT * weight
    return bool((forward & is_watched & (np.abs(posterior - next_posterior) <= _AT_JOINTS)).all())
