"""Stopping work that runs in another thread or process. Compiled routines ask before each call."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

# How the names of our workers' threads begin.
WORKER_NAME = "markovdecon worker"


class Stopped(BaseException):
    """Ends work that is no longer wanted. It is not an Exception, which the work might catch."""


@dataclass
class Deadline:
    """A time on the wall clock, which other machines share. Only this process sees it brought forward."""

    at: float = math.inf
    waits_for_compiler: bool = False
    _is_expired: bool = False

    def has_passed(self) -> bool:
        return self._is_expired or time.time() >= self.at

    def expire(self) -> None:
        self._is_expired = True


_deadline: ContextVar[Deadline | None] = ContextVar("deadline", default=None)


@contextmanager
def until(deadline: Deadline) -> Iterator[None]:
    """Run the block, but leave it at the first ``stop_if_asked`` after the deadline."""
    token = _deadline.set(deadline)
    try:
        yield
    except Stopped:
        if not deadline.has_passed():
            raise
    finally:
        _deadline.reset(token)


@contextmanager
def compiling() -> Iterator[None]:
    """Put off the deadline, if it allows that, by the time that the block takes."""
    deadline = _deadline.get()
    if deadline is None or not deadline.waits_for_compiler:
        yield
        return
    remaining, deadline.at = deadline.at - time.time(), math.inf
    try:
        yield
    finally:
        deadline.at = time.time() + remaining


def stop_if_asked() -> None:
    """Call this between the steps of long work."""
    if (deadline := _deadline.get()) is not None and deadline.has_passed():
        raise Stopped
