"""Handing a simulation's blocks to workers, and calling them back."""

import math
import os
import time
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import suppress
from typing import NamedTuple

from markovdecon.analysis.experiment import CHUNK, Experiment
from markovdecon.analysis.tally import Tally
from markovdecon.analysis.unfinished import RunningCounts
from markovdecon.runtime.boundary import exported
from markovdecon.runtime.stopping import WORKER_NAME, Deadline, stop_if_asked, until

# A task grows until it takes about this many seconds.
_TASK_SECONDS = 0.1
# No block is cut short in the first second, so that a brief run has whole frames if it can.
_LEAST_SECONDS = 1.0
# How long we wait for workers that have been told to stop. One that is in a long call is left to end it.
_SECONDS_TO_STOP = 0.5
# On Windows, Ctrl-C does not end a wait, so waits are this short.
_POLL_SECONDS = 0.25
# On a frame longer than this, a single call of compiled code can take seconds.
_LONGEST_WAITED_FOR = 2**22


class _Report(NamedTuple):
    """The tallies of the blocks that a task finished, and the counts of the one in which it was stopped."""

    tallies: list[Tally]
    unfinished: RunningCounts | None
    seconds: float


def _count(experiment: Experiment, blocks: range, deadline: Deadline) -> _Report:
    began, tallies, running = time.perf_counter(), [], RunningCounts()
    with until(deadline):
        for block in blocks:
            stop_if_asked()
            tallies.append(experiment.tally(block, running))
            running = RunningCounts()
    unfinished = running if len(tallies) < len(blocks) else None
    return _Report(tallies, unfinished, max(time.perf_counter() - began, 1e-6))


# A worker in another process has the user's settings, not ours.
_count = exported(_count, __name__)


class Schedule:
    """The blocks of an experiment from ``first`` on, for so many ``seconds`` or without end.

    A first block of short frames is always finished, since its work is bounded. A first frame that
    would take only moments is not given up for the time that compiling takes.
    """

    def __init__(
        self,
        experiment: Experiment,
        first: int,
        seconds: float | None,
        executor: Executor | None,
        workers: int,
    ) -> None:
        self._experiment, self._first, self._blocks_in_a_task = experiment, first, 1
        self._deadline = Deadline(time.time() + max(float(seconds), _LEAST_SECONDS) if seconds else math.inf)
        self._first_deadline = Deadline(
            math.inf if experiment.length <= CHUNK else self._deadline.at,
            waits_for_compiler=experiment.length <= _LONGEST_WAITED_FOR,
        )
        # The calling thread can stop on time only if it leaves long calls to another.
        has_long_calls = experiment.length > (CHUNK if seconds else _LONGEST_WAITED_FOR)
        needs_pool = executor is None and (workers > 1 or has_long_calls)
        self._pool = ThreadPoolExecutor(workers, WORKER_NAME) if needs_pool else None
        self._executor = self._pool or executor
        self._workers = max(os.cpu_count() or 1, 8) if executor is not None and workers == 1 else workers
        self._pending: deque[tuple[Future[_Report], Deadline]] = deque()
        # The frames that were under way when the work stopped.
        self.unfinished: list[RunningCounts] = []

    def tallies(self) -> Iterator[Tally]:
        """Each block's tally, in order, until the blocks or the time run out."""
        for report in self._reports():
            if report is not None:
                yield from report.tallies
            if report is None or report.unfinished is not None:
                self._keep(report)
                self._gather(self._deadline)
                return
            fitting = int(len(report.tallies) * _TASK_SECONDS / report.seconds)
            self._blocks_in_a_task = max(min(2 * self._blocks_in_a_task, fitting), 1)

    def close(self) -> None:
        """Stop the workers."""
        self._deadline.expire()
        self._first_deadline.expire()
        self._pending = deque(task for task in self._pending if not task[0].cancel())
        if self._pool is not None:
            self._pool.shutdown(wait=False)
        self._gather(Deadline(time.time()))

    def _tasks(self) -> Iterator[tuple[range, Deadline]]:
        begin, end = self._first, self._experiment.blocks() or 2**62
        while begin < end:
            size = min(self._blocks_in_a_task, max((end - begin) // (2 * self._workers), 1))
            size = 1 if self._executor is None else size
            yield range(begin, begin + size), self._first_deadline if begin == self._first else self._deadline
            begin += size

    def _reports(self) -> Iterator[_Report | None]:
        """In order, whichever finishes first. None stands for a task that did not answer in time."""
        for blocks, deadline in self._tasks():
            if self._executor is None:
                yield _count(self._experiment, blocks, deadline)
                continue
            self._pending.append(
                (self._executor.submit(_count, self._experiment, blocks, deadline), deadline)
            )
            if len(self._pending) >= 2 * self._workers:
                yield self._oldest_report()
        while self._pending:
            yield self._oldest_report()

    def _oldest_report(self) -> _Report | None:
        future, deadline = self._pending[0]
        report = _awaited(future, deadline)
        self._pending.popleft()
        return report

    def _gather(self, deadline: Deadline) -> None:
        """Keep the counts of the tasks that answer in time."""
        while self._pending:
            future, _ = self._pending.popleft()
            # Work that is no longer needed may fail, as when its worker has gone.
            with suppress(Exception):
                self._keep(_awaited(future, deadline))
            future.cancel()

    def _keep(self, report: _Report | None) -> None:
        if report is not None and report.unfinished is not None:
            self.unfinished.append(report.unfinished)


def _awaited(future: Future[_Report], deadline: Deadline) -> _Report | None:
    """The task's report, or None if it has not come soon after the deadline."""
    while True:
        remaining = deadline.at + _SECONDS_TO_STOP - time.time()
        try:
            return future.result(min(max(remaining, 0), _POLL_SECONDS))
        except TimeoutError:
            if future.done():
                return future.result()
            if remaining <= 0:
                return None
