"""A forward pass over a message of any length, which widens its window where the data needs it.

The message is cut into segments, each with a checkpoint. A segment whose window proves too narrow is
run again, deeper. The backward pass replays the segments one by one, so its tape stays short.
"""

import math
from dataclasses import dataclass

import numpy as np

from markovdecon.compiled.scratch import scratch
from markovdecon.decoders import recursions
from markovdecon.decoders.recursions import MAXIMA, SUMS, USUAL_DEPTH
from markovdecon.decoders.side_by_side import FEWEST_SAMPLES, frames_side_by_side, pieces_side_by_side
from markovdecon.decoders.tables import Tables
from markovdecon.decoders.workspace import borrowed_work, own_work
from markovdecon.errors import AccuracyError, InputError

SEGMENT = 2048
MOST_CELLS = 150_000_000
# A stream remembers this many segments, and can widen its window only that far back.
_REMEMBERED = 128


def _drop_common_taint(weight: np.ndarray, taint: np.ndarray, in_logs: bool) -> None:
    """A share that all states have in common changes no later posterior, and would build up without end."""
    live = weight > (-math.inf if in_logs else 0.0)
    if not in_logs:
        common = (taint[live] / weight[live]).min()
        taint[:] = np.maximum(taint - common * weight, recursions.UNDERFLOW)
    elif (shares := taint[live] - weight[live]).min() > -math.inf:
        with np.errstate(divide="ignore"):
            taint[live] += np.log1p(-np.exp(shares.min() - shares))


def posteriors(tables: Tables, frames: np.ndarray, delay: int | None, best_path: bool = False) -> np.ndarray:
    """The law of each symbol, given ``delay`` more samples or all. With ``best_path``, Viterbi's choice.

    The next call overwrites the result.
    """
    count, length = frames.shape
    laws = scratch("laws", frames.size * tables.symbols).reshape(count, length, tables.symbols)
    done = np.zeros(count, dtype=bool)
    delay = None if delay is None or delay >= length else delay
    lag, is_large = length if delay is None else delay, frames.size >= FEWEST_SAMPLES and not best_path
    if is_large:
        frames_side_by_side(tables, frames, lag, laws, done)
    if is_large and delay is None and length >= FEWEST_SAMPLES:
        for frame in (~done).nonzero()[0]:
            if (found := pieces_side_by_side(tables, frames[frame])) is not None:
                if count == 1:
                    return found[None]
                laws[frame], done[frame] = found, True
    if not done.all() and (work := borrowed_work(tables, length, np.dtype(float))):
        recursions.easy_frames(tables, work, frames, MAXIMA if best_path else None, lag, laws, done)
    for frame in (~done).nonzero()[0]:
        run = Pass(tables, delay, best_path, f"{frame}, " * (count > 1), forgetful=False)
        timely = run.advance(frames[frame])
        laws[frame, : len(timely)] = timely
        run.finish(laws[frame, len(timely) :])
    return laws


def log_likelihood(tables: Tables, samples: np.ndarray) -> float:
    """The log-density of one message's samples."""
    run = Pass(tables, None, forgetful=False, sums_likelihood=True)
    run.advance(samples)
    return run.log_likelihood()


@dataclass
class _Segment:
    samples: np.ndarray
    depth: float = USUAL_DEPTH
    failures: int = 0
    log_likelihood: float = 0.0
    # At its start: the first count, the belief, and whether that is in logarithms.
    checkpoint: tuple[float, np.ndarray, bool] | None = None


class Pass:
    """One message. With a ``delay``, posteriors come as the samples do; with None, all at the end."""

    def __init__(
        self,
        tables: Tables,
        delay: int | None,
        best_path: bool = False,
        frame: str = "",
        forgetful: bool = True,
        sums_likelihood: bool = False,
    ) -> None:
        self._tables, self._delay, self._best_path = tables, delay, best_path
        self._frame, self._forgetful, self._sums_likelihood = frame, forgetful, sums_likelihood
        self._segments: dict[int, _Segment] = {}
        self._logs: int | None = MAXIMA if best_path else None
        self._work = own_work(tables, 1 + (tables.reach or 0), 16, 1024)
        recursions.restart(self._work, self._logs)
        # The samples received, the steps taken, and the posteriors given out.
        self._received = self._time = self._given = 0

    def advance(self, samples: np.ndarray) -> np.ndarray:
        """Take more samples, and return the posteriors that are now due."""
        due = 0 if self._delay is None else max(self._received + len(samples) - self._delay, 0)
        laws = np.empty((due - self._given, self._tables.symbols))
        while len(samples):
            index, filled = divmod(self._received, SEGMENT)
            part, samples = samples[: SEGMENT - filled], samples[SEGMENT - filled :]
            segment = self._segments.setdefault(index, _Segment(part[:0]))
            segment.samples = np.concatenate([segment.samples, part]) if filled or self._forgetful else part
            self._received += len(part)
            while self._time < self._received:
                self._go_on(laws[len(laws) - (due - self._given) :])
            if self._forgetful:
                self._segments.pop(self._given // SEGMENT - _REMEMBERED, None)
        return laws

    def finish(self, laws: np.ndarray | None = None) -> np.ndarray:
        """The posteriors that have not been given yet."""
        laws = np.empty((self._received - self._given, self._tables.symbols)) if laws is None else laws
        share = np.zeros_like(self._work.belief)
        recursions.present(self._work, share, self._logs)
        if self._delay is not None:
            recursions.backward(self._tables, self._work, share, laws)
            return laws
        for index in sorted(self._segments, reverse=True):
            self._rewind(index)
            while self._time < index * SEGMENT + len(self._segments[index].samples):
                self._go_on(laws[:0])
            recursions.backward(self._tables, self._work, share, laws[index * SEGMENT : self._time])
        return laws

    def log_likelihood(self) -> float:
        """The log-density of all the samples. The pass must have summed it, with no delay."""
        weights = self._work.belief[0, :, : self._work.marks[0]]
        total = (weights if self._logs is None else np.exp(weights)).sum()
        return float(sum(segment.log_likelihood for segment in self._segments.values()) + math.log(total))

    def _go_on(self, laws: np.ndarray) -> None:
        """Run to the end of what the present segment has, or until something must change."""
        index, taken = divmod(self._time, SEGMENT)
        segment = self._segments[index]
        if not taken:
            self._enter(segment)
        end, delay = index * SEGMENT + len(segment.samples), self._delay or 0
        wanted = laws[: max(end - delay - self._given, 0)]
        steps, outcome = recursions.forward(
            self._tables,
            self._work,
            segment.samples[taken:],
            self._time,
            segment.depth,
            self._logs,
            delay,
            wanted,
        )
        self._time += steps
        self._given += max(len(wanted) - (end - self._time), 0)
        if outcome == recursions.NO_ROOM:
            self._grow()
        elif outcome == recursions.TOO_NARROW:
            self._deepen(index)
        elif self._sums_likelihood:
            _, scales, constants = self._work.notes[: len(segment.samples)].T
            segment.log_likelihood = (
                constants.sum() + (np.log(scales) if self._logs is None else scales).sum()
            )

    def _enter(self, segment: _Segment) -> None:
        work = self._work
        rows, taken, used = work.marks
        window, had_logs = work.belief[:, :, :rows], self._logs is not None
        segment.checkpoint = work.window[0], window.copy(), had_logs
        self._logs = MAXIMA if self._best_path else SUMS if segment.depth > USUAL_DEPTH else None
        if had_logs and self._logs is None:
            window[0], window[1] = np.exp(window[0]), np.exp(window[1]) + recursions.UNDERFLOW
        elif self._logs is not None and not had_logs:
            with np.errstate(divide="ignore"):
                window[:] = np.log(window)
        if not self._best_path:
            _drop_common_taint(window[0], window[1], self._logs is not None)
        kept = self._delay or 0
        if taken > 2 * kept:
            first = work.steps[taken - kept, 0] if kept else used
            work.cells[: used - first] = work.cells[first:used]
            work.steps[:kept] = work.steps[taken - kept : taken] - [first, 0, 0]
            work.notes[:kept] = work.notes[taken - kept : taken]
            work.marks[1:] = kept, used - first

    def _rewind(self, index: int) -> None:
        checkpoint = self._segments[index].checkpoint
        assert checkpoint is not None
        first, window, had_logs = checkpoint
        self._work.marks[:], self._work.window[:] = (window.shape[2], 0, 0), (first, window.shape[2])
        self._work.belief[:, :, : window.shape[2]] = window
        self._time, self._logs = index * SEGMENT, (MAXIMA if self._best_path else SUMS) if had_logs else None

    def _grow(self) -> None:
        tables, work = self._tables, self._work
        rows, steps, used = work.marks
        wide = rows + (tables.reach or 0)
        needs = wide, steps + 1, used + wide * (len(tables.edges) + tables.nodes)
        if needs[2] > MOST_CELLS:
            raise AccuracyError(
                f"the window of states needs over {MOST_CELLS:,} cells. The samples are far from all that "
                "the model allows, or the noise or the delay is huge: check σ, τ and the start, and remove "
                "outliers"
            )
        rooms = work.belief.shape[2], len(work.steps), len(work.cells)
        width, length, size = (
            int(room if need <= room else 2 * need) for need, room in zip(needs, rooms, strict=True)
        )
        self._work = larger = own_work(tables, width, length, min(size, MOST_CELLS))
        larger.marks[:], larger.window[:] = work.marks, work.window
        larger.belief[:, :, :rows], larger.cells[:used] = work.belief[:, :, :rows], work.cells[:used]
        larger.steps[:steps], larger.notes[:steps] = work.steps[:steps], work.notes[:steps]

    def _deepen(self, index: int) -> None:
        segment, oldest = self._segments[index], min(self._segments)
        if segment.depth == math.inf:
            place = f"samples[{self._frame}{self._time}]"
            if oldest:
                raise AccuracyError(f"{place} revises more of the past than a stream remembers; use decode")
            raise InputError(
                f"{place} cannot arise from any input, given the samples before it and this noise"
            )
        segment.failures += 1
        depth = segment.depth * (16 if segment.depth < 1e12 else segment.depth)
        # The wider the window, the further back the paths into it part.
        back = self._time if depth == math.inf else 8 * self._work.marks[0] + 2**segment.failures
        first = max((self._time - back) // SEGMENT, oldest)
        for earlier in range(first, max(self._segments) + 1):
            self._segments[earlier].depth = max(
                self._segments[earlier].depth, depth if earlier <= index else 0
            )
        self._rewind(first if self._delay is None else min(first, self._given // SEGMENT))
