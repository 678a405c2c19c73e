"""The forward and backward recursions (Bahl, Cocke, Jelinek and Raviv, 1974), on a window of the trellis.

A state is a node and a count. The window holds a *row* of nodes for each count whose weight is within
exp(-depth) of the best, and guard rows beyond them. Beside each weight runs its *taint*: the part that has
come through a guard row or could have underflowed. While that share stays negligible, the states that were
cut off matter even less. The forward recursion writes on a *tape* how likely each edge is, given where it
ends, and the backward recursion reads nothing else.

``logs`` is None for plain floats, SUMS for logarithms, and MAXIMA for Viterbi's recursion.

A *number* here is one float, or with plain floats it may be one for each of several messages that are
decoded side by side (see ``simd``). Each message then has its own window, which is padded with zeros to the
widest, and gets the very bits that it would get alone.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from markovdecon.compiled.jitting import borrowing, jit_unless_small, log_add_exp
from markovdecon.compiled.simd import (
    ROUNDER,
    choose,
    exponentiate,
    floats_in,
    greatest_lane,
    in_every_lane,
    least_lane,
    number_for,
    numbers,
    unsigned,
)
from markovdecon.decoders.tables import Tables, log_likelihoods, log_likelihoods_about

SUMS, MAXIMA = 0, 1
DONE, NO_ROOM, TOO_NARROW = 0, 1, 2
USUAL_DEPTH = 34.0
MOST_TAINT = 1e-11
UNDERFLOW, _FAINTEST = 1e-150, 1e-60
_routine = partial(jit_unless_small, makes_arrays=False)


class Work(NamedTuple):
    """A pass and its tape. Only ``marks``, ``steps`` and ``log_priors`` do not hold numbers."""

    # The rows of the widest window, the steps on the tape, and the cells that they use.
    marks: np.ndarray
    # The first count in the window, and its rows.
    window: np.ndarray
    # Weight and taint, by node and row.
    belief: np.ndarray
    # For each step: its first cell, and the rows of the widest window before and after it.
    steps: np.ndarray
    # For each step: the rows by which the window shifted, the weight by which it was rescaled, and the
    # constant left out of its log-likelihoods.
    notes: np.ndarray
    cells: np.ndarray
    # Room for the work of one step. The first two have the shape of ``belief``.
    after: np.ndarray
    share: np.ndarray
    outputs: np.ndarray
    fits: np.ndarray
    log_priors: np.ndarray


@borrowing
def _plus(a: float, b: float, logs: int | None) -> float:
    if logs is None:
        return a + b
    return max(a, b) if logs == MAXIMA else log_add_exp(a, b)


@borrowing
def _times(a: float, b: float, logs: int | None) -> float:
    return a * b if logs is None else a + b


@borrowing
def _rows(count: int, reach: int | None) -> int:
    """Without a count there is one row and no rise. The compiler then drops the loops over rows."""
    return 1 if reach is None else count


@borrowing
def _rise(rise: int | None, reach: int | None) -> int:
    return 0 if reach is None or rise is None else rise


@borrowing
def _zero(number: float) -> float:
    # A zero that the compiler can see turns a short loop into a slow call of memset.
    return 1.0 * (number < 0)


@borrowing
def _shifted(by_row: np.ndarray, rows: int, j: int, shift: float, least: int, greatest: int) -> float:
    """``by_row[j + shift]``, or 0 outside its ``rows``. The shift lies from ``least`` to ``greatest``."""
    value = by_row[unsigned(j + least)] if 0 <= j + least < rows else 0.0
    for other in range(least + 1, greatest + 1):
        value = choose(shift == other, by_row[unsigned(j + other)] if 0 <= j + other < rows else 0.0, value)
    return value


@borrowing
def _step_back(tables: Tables, work: Work, step: int, share: np.ndarray, law: np.ndarray) -> None:
    """From ``share[0]``, the posterior of the states after a step, to that before it and the symbol's."""
    edges, reach, steps, cells = tables.edges, tables.reach, work.steps, numbers(work.cells)
    begin, rows, kept = steps[step, 0], _rows(steps[step, 1], reach), _rows(steps[step, 2], reach)
    shift = numbers(work.notes)[step, 0]
    least, greatest = _rise(least_lane(shift), reach), _rise(greatest_lane(shift), reach)
    wide, scales = rows + _rise(reach, reach), begin + len(edges) * rows
    for node in range(share.shape[1]):
        for j in range(wide):
            posterior = _shifted(share[0, node], kept, j, 0.0 - shift, -greatest, -least)
            share[1, node, j] = posterior * cells[unsigned(scales + node * wide + j)]
        for j in range(rows):
            share[0, node, j] = _zero(begin)
    for symbol in range(len(law)):
        law[symbol] = _zero(begin)
    for e in range(len(edges)):
        source, target, rise = unsigned(edges[e, 0]), unsigned(edges[e, 1]), _rise(edges[e, 4], reach)
        total = law[unsigned(edges[e, 2])]
        for j in range(rows):
            flow = cells[unsigned(begin + e * rows + j)] * share[1, target, unsigned(j + rise)]
            share[0, source, j] += flow
            total += flow
        law[unsigned(edges[e, 2])] = total


@borrowing
def _normalise(law: np.ndarray) -> None:
    total = law[0]
    for symbol in range(1, len(law)):
        total += law[symbol]
    for symbol in range(len(law)):
        law[symbol] /= total


def _if_alone(work: Work, seconds: float) -> float:
    """Messages side by side cannot be interpreted."""
    return seconds if work.belief.dtype == float else math.inf


def _seconds(tables: Tables, work: Work, steps: float) -> float:
    """About how long the interpreter takes over so many steps."""
    return _if_alone(work, 8e-6 * steps * len(tables.edges) * (1 + 8 * (tables.reach or 0)))


@_routine(lambda tables, work, share, laws: _seconds(tables, work, len(laws)))
def backward(tables: Tables, work: Work, share: np.ndarray, laws: np.ndarray) -> None:
    """Take the last steps off the tape, and give their posteriors, one in each row of ``laws``."""
    for k in range(len(laws) - 1, -1, -1):
        work.marks[1] -= 1
        _step_back(tables, work, work.marks[1], numbers(share), numbers(laws)[k])
        _normalise(numbers(laws)[k])


@_routine(lambda work, *_: _if_alone(work, 1e-6 * work.marks[0] * work.belief.shape[1]))
def present(work: Work, share: np.ndarray, logs: int | None) -> None:
    """Put in ``share[0]`` the posterior of the present state, up to a factor."""
    belief, found = numbers(work.belief), False
    for j in range(work.marks[0]):
        for node in range(belief.shape[1]):
            weight = belief[0, node, j]
            if logs is not None:
                weight = math.exp(weight) if logs == SUMS else 1.0 if weight == 0 and not found else 0.0
                found |= weight > 0
            numbers(share)[0, node, j] = weight


@borrowing
def _fit(tables: Tables, work: Work, sample: float, time: int, wide: int) -> float:
    """The log-likelihoods of each output in each row, less the constant that is returned."""
    window, outputs, offsets = numbers(work.window), numbers(work.outputs), tables.offsets
    base, last_row = (
        tables.gain * window[0] + tables.ramp * time,
        window[1] + (_rise(tables.reach, tables.reach) - 1),
    )
    fits, count = numbers(work.fits), len(offsets) * wide
    for o in range(len(offsets)):
        for j in range(wide):
            outputs[unsigned(o * wide + j)] = offsets[o] + base + tables.gain * min(last_row, j)
    if tables.reach is None or len(offsets) > 1 or tables.gain == 0:
        return log_likelihoods(tables, sample, count, outputs, fits)
    # Among evenly spaced outputs, rounding finds the nearest far sooner than a search does.
    row = min(max(number_for(outputs, 0.0), (sample - (offsets[0] + base)) * (1 / tables.gain)), last_row)
    nearest = offsets[0] + base + tables.gain * (row + ROUNDER - ROUNDER)
    return log_likelihoods_about(tables, sample, nearest, count, outputs, fits)


@borrowing
def _spread(tables: Tables, work: Work, priors: np.ndarray, nothing: float, logs: int | None) -> None:
    """Send the weights and taints along the edges into ``after``, and write the flows on the tape."""
    edges, reach, used = tables.edges, tables.reach, work.marks[2]
    belief, after, fits, cells = (
        numbers(work.belief),
        numbers(work.after),
        numbers(work.fits),
        numbers(work.cells),
    )
    rows = _rows(work.marks[0], reach)
    wide = rows + _rise(reach, reach)
    for node in range(tables.nodes):
        for j in range(wide):
            after[0, node, j] = after[1, node, j] = nothing
    for e in range(len(edges)):
        source, target, rise = unsigned(edges[e, 0]), unsigned(edges[e, 1]), _rise(edges[e, 4], reach)
        prior, first_fit = priors[e], edges[e, 3] * wide + rise
        for j in range(rows):
            gain, to = _times(prior, fits[unsigned(first_fit + j)], logs), unsigned(j + rise)
            flow = cells[unsigned(used + e * rows + j)] = _times(belief[0, source, j], gain, logs)
            after[0, target, to] = _plus(after[0, target, to], flow, logs)
            after[1, target, to] = _plus(after[1, target, to], _times(belief[1, source, j], gain, logs), logs)


@borrowing
def _move_window(
    work: Work, reach: int | None, wide: int, best: float, faint: float, nothing: float, logs: int | None
) -> float:
    """Keep the rows of ``after`` that matter, and their guards, rescaled. Returns the window's shift."""
    window, belief, after = numbers(work.window), numbers(work.belief), numbers(work.after)
    margin, least_weight = _rise(reach, reach), _times(best, faint, logs)
    low = high = number_for(after, 0.0)
    if reach is not None:
        low += wide
        for node in range(after.shape[1]):
            for j in range(wide):
                matters = (after[0, node, j] >= least_weight) & (after[0, node, j] > nothing)
                low, high = choose(matters, min(low, j), low), choose(matters, max(high, j), high)
    reached = window[1] + margin
    shift, end = max(low - margin, 0), min(high + (margin + 1), reached)
    least, greatest = _rise(least_lane(shift), reach), _rise(greatest_lane(shift), reach)
    # A row beyond those that matter is a guard, unless nothing is cut off on its side.
    low, high = choose(shift > 0, low - shift, 0), choose(end < reached, high - shift, wide)
    rows, scale = end - shift, 1 / best if logs is None else -best
    work.marks[0] = widest = _rows(greatest_lane(rows), reach)
    for node in range(after.shape[1]):
        for j in range(widest):
            weight = _times(_shifted(after[0, node], wide, j, shift, least, greatest), scale, logs)
            taint = _times(_shifted(after[1, node], wide, j, shift, least, greatest), scale, logs)
            if reach is not None:
                taint = choose((low > j) | (high < j), weight, taint)
            taint = taint + UNDERFLOW if logs is None else taint
            if reach is not None:
                weight, taint = choose(rows > j, weight, 0), choose(rows > j, taint, 0)
            belief[0, node, j], belief[1, node, j] = weight, taint
    window[0], window[1] = window[0] + shift, rows
    return shift


@borrowing
def _move_lone_window(
    work: Work, margin: int, wide: int, best: float, faint: float, nothing: float, logs: int | None
) -> float:
    """The same for one message with a count. Its rows can be integers, which saves a fifth of the time."""
    window, belief, after = numbers(work.window), numbers(work.belief), numbers(work.after)
    low, high, least_weight = wide, 0, _times(best, faint, logs)
    for node in range(after.shape[1]):
        for j in range(wide):
            if in_every_lane((after[0, node, j] >= least_weight) & (after[0, node, j] > nothing)):
                low, high = min(low, j), max(high, j)
    shift, end = max(low - margin, 0), min(high + margin + 1, wide)
    low, high, scale = low if shift else 0, high if end < wide else wide, 1 / best if logs is None else -best
    for node in range(after.shape[1]):
        for j in range(end - shift):
            row = j + shift
            weight = belief[0, node, j] = _times(after[0, node, unsigned(row)], scale, logs)
            taint = _times(after[1, node, unsigned(row)], scale, logs)
            taint = weight if (row < low) | (row > high) else taint
            belief[1, node, j] = taint + UNDERFLOW if logs is None else taint
    work.marks[0], window[0], window[1] = end - shift, window[0] + shift, end - shift
    return number_for(after, shift)


def _seconds_forward(
    tables: Tables,
    work: Work,
    samples: np.ndarray,
    time: int,
    depth: float,
    logs: int | None,
    delay: int,
    *_: object,
) -> float:
    steps = len(samples) * (1 + min(delay, time + len(samples)) / 4) * min(depth / USUAL_DEPTH, 1e6)
    return _seconds(tables, work, steps)


@_routine(_seconds_forward)
def forward(
    tables: Tables,
    work: Work,
    samples: np.ndarray,
    time: int,
    depth: float,
    logs: int | None,
    delay: int,
    laws: np.ndarray,
) -> tuple[int, int]:
    """Take steps until the samples end or one cannot be taken. Returns how many, and why it stopped.

    The last ``len(laws)`` steps each give the posterior of the symbol ``delay`` steps before.
    """
    edges, nodes, reach, marks, steps = tables.edges, tables.nodes, tables.reach, work.marks, work.steps
    after, cells, notes = numbers(work.after), numbers(work.cells), numbers(work.notes)
    nothing, faint, most_taint, priors = _zero(depth), math.exp(-depth), MOST_TAINT, tables.priors
    if logs is not None:
        nothing, faint, most_taint, priors = -math.inf, -depth, math.log(MOST_TAINT), work.log_priors
    for k in range(len(samples)):
        rows, step, used = _rows(marks[0], reach), marks[1], marks[2]
        wide, scales = rows + _rise(reach, reach), used + len(edges) * rows
        if wide > after.shape[2] or step >= len(steps) or scales + nodes * wide > len(cells):
            return k, NO_ROOM
        constant = _fit(tables, work, numbers(samples)[k], time + k, wide)
        if logs is None:
            exponentiate(numbers(work.fits), len(tables.offsets) * wide)
        _spread(tables, work, priors, nothing, logs)
        best = taint = number_for(after, nothing)
        for node in range(nodes):
            for j in range(wide):
                best, taint = max(best, after[0, node, j]), _plus(taint, after[1, node, j], logs)
        lowest, highest = (_FAINTEST, 1 / _FAINTEST) if logs is None else (nothing, math.inf)
        if not in_every_lane((best > lowest) & (best < highest) & (taint <= _times(best, most_taint, logs))):
            return k, TOO_NARROW
        for node in range(nodes):
            for j in range(wide):
                weight, cell = after[0, node, j], unsigned(scales + node * wide + j)
                cells[cell] = choose(weight > 1e-290, 1 / weight, 0) if logs is None else 0.0
        if logs is not None:
            _tape_from_logs(edges, cells[used:scales], cells[scales:], after, rows, wide, logs)
        if reach is not None and floats_in(after, 1) == 1:
            shift = _move_lone_window(work, _rise(reach, reach), wide, best, faint, nothing, logs)
        else:
            shift = _move_window(work, reach, wide, best, faint, nothing, logs)
        steps[step, 0], steps[step, 1], steps[step, 2] = used, rows, marks[0]
        notes[step, 0], notes[step, 1], notes[step, 2] = shift, best, constant
        marks[1], marks[2] = step + 1, scales + nodes * wide
        slot = k + len(laws) - len(samples)
        if slot >= 0:
            present(work, work.share, logs)
            for earlier in range(step, step - 1 - delay, -1):
                _step_back(tables, work, earlier, numbers(work.share), numbers(laws)[slot])
            _normalise(numbers(laws)[slot])
    return len(samples), DONE


@borrowing
def _tape_from_logs(
    edges: np.ndarray,
    flows: np.ndarray,
    scales: np.ndarray,
    after: np.ndarray,
    rows: int,
    wide: int,
    logs: int,
) -> None:
    for e in range(len(edges)):
        for j in range(rows):
            flow, target, to = flows[e * rows + j], edges[e, 1], j + edges[e, 4]
            if flow == -math.inf:
                share = 0.0
            elif logs == SUMS:
                share = math.exp(flow - after[0, target, to])
            else:
                share = 1.0 * (flow == after[0, target, to] and scales[target * wide + to] == 0)
            flows[e * rows + j] = share
            # Against a huge weight log 2 is lost to rounding, so the shares are added up afresh.
            scales[target * wide + to] += share
    for cell in range(after.shape[1] * wide):
        scales[cell] = 1 / scales[cell] if scales[cell] else 0.0


@_routine(lambda work, logs: _if_alone(work, 0.0))
def restart(work: Work, logs: int | None) -> None:
    """Go back to the first state, with an empty tape."""
    window, belief, nothing = numbers(work.window), numbers(work.belief), 0.0 if logs is None else -math.inf
    work.marks[0], work.marks[1], work.marks[2], window[0], window[1] = 1, 0, 0, 0.0, 1.0
    for node in range(belief.shape[1]):
        belief[0, node, 0] = belief[1, node, 0] = nothing
    belief[0, 0, 0] = 1.0 if logs is None else 0.0


def _seconds_easy(
    tables: Tables, work: Work, frames: np.ndarray, logs: int | None, delay: int, *_: object
) -> float:
    steps = frames.size * (1.3 + delay * (1 - delay / frames.shape[1]) / 4) if frames.size else 0
    return _seconds(tables, work, steps)


@_routine(_seconds_easy)
def easy_frames(
    tables: Tables,
    work: Work,
    frames: np.ndarray,
    logs: int | None,
    delay: int,
    laws: np.ndarray,
    done: np.ndarray,
) -> None:
    """Find the posteriors of each frame that is not ``done``, and mark it, if the usual depth suffices."""
    # With a literal 0, ``forward`` would be compiled once more.
    timely, time = frames.shape[1] - delay, min(delay, 0)
    for frame in range(len(frames)):
        if done[frame]:
            continue
        restart(work, logs)
        if (
            forward(tables, work, frames[frame], time, USUAL_DEPTH, logs, delay, laws[frame, :timely])[1]
            == DONE
        ):
            present(work, work.share, logs)
            backward(tables, work, work.share, laws[frame, timely:])
            done[frame] = True
