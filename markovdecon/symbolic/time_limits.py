"""What to do when sympy takes too long, or gives up.

A limit counts the processor time of the thread that works, so a busy or suspended machine changes no
answer. A slower machine still may, so what follows a time-out is provisional: the disk cache takes none of
it, and ``remembered`` tries again later.
"""

import contextlib
import ctypes
import math
import threading
import time
import traceback
from collections.abc import Callable, Hashable, Iterator
from contextvars import copy_context
from dataclasses import dataclass
from functools import lru_cache, partial, wraps
from pathlib import Path
from typing import Generic, ParamSpec, TypeVar

from markovdecon.errors import AnalysisError, MarkovDeconError
from markovdecon.runtime.forking import after_fork

Result = TypeVar("Result")
Arguments = ParamSpec("Arguments")

# Work that catches its interruption is interrupted again after this many seconds.
_GRACE = 0.25
# A provisional result is reused for this many times the limit that ran out, so that retries cost little.
_REUSE_FACTOR = 10
# A limit has run out if the thread itself has had this share of it. The watcher uses a little too.
_OWN_SHARE = 0.9
# How much longer an attempt may be than the one before, if that one did little but wait.
_MOST_GROWTH = 16


@contextlib.contextmanager
def sympy_may_fail() -> Iterator[None]:
    """Report an error that arises deep inside sympy or mpmath as a formula that is out of reach."""
    from sympy import PolynomialError

    try:
        yield
    except MarkovDeconError:
        raise
    except (
        TypeError,
        ValueError,
        AttributeError,
        NotImplementedError,
        RecursionError,
        PolynomialError,
    ) as error:
        origin = Path(traceback.extract_tb(error.__traceback__)[-1].filename)
        if not {"sympy", "mpmath"} & set(origin.parts):
            raise
        raise AnalysisError(
            f"sympy cannot handle a formula that arises here ({str(error).strip()[:120]})"
        ) from error


@dataclass
class _TimeOuts:
    """The limits that have run out in this process, in any thread."""

    count: int = 0
    latest_seconds: float = 0.0

    def note(self, seconds: float) -> None:
        self.count, self.latest_seconds = self.count + 1, seconds


_time_outs = _TimeOuts()


def time_outs() -> int:
    """A count that rises at each time-out, and at each reuse of a result that followed one.

    Work during which it did not change owes nothing to a time limit.
    """
    return _time_outs.count


def _own_clock() -> Callable[[], float]:
    """The calling thread's processor time, as a clock that another thread can read."""
    if hasattr(time, "pthread_getcpuclockid"):
        return partial(time.clock_gettime, time.pthread_getcpuclockid(threading.get_ident()))
    # macOS and Windows offer only that of the whole process, which ``within`` corrects for.
    return time.process_time


class _Withdrawn(BaseException):
    """Takes the place of an interruption that is no longer wanted."""


def _withdraw_interruption(thread: ctypes.c_ulong) -> None:
    """Replace whatever is on its way to the calling thread, and catch the replacement.

    Clearing it instead would leave a flag set in Python 3.11, on which a debugger or profiler spins for ever.
    """
    try:
        ctypes.pythonapi.PyThreadState_SetAsyncExc(thread, ctypes.py_object(_Withdrawn))
        time.sleep(0)
    except _Withdrawn:
        return


class _Limits(threading.local):
    """The limits under which a thread is working, outermost first."""

    def __init__(self) -> None:
        self.active: list[_Limit] = []
        self.lock = threading.RLock()


class _Limit:
    """Watches the thread that made it, and raises ``self.expired`` there when the time is up."""

    def __init__(self, seconds: float) -> None:
        # A class of its own, so that no other limit catches it; and not an Exception, which sympy would.
        self.expired: type[BaseException] = type("OutOfTime", (BaseException,), {})
        self.has_expired = False
        self._seconds, self._clock, self._deadline = seconds, _own_clock(), math.inf
        self._thread = ctypes.c_ulong(threading.get_ident())
        self._active, self._lock = _limits.active, _limits.lock
        self._depth, self._ended = len(self._active), threading.Event()

    def start(self) -> None:
        self._active.append(self)
        watcher = threading.Thread(target=self._watch, name="markovdecon time limit", daemon=True)
        # The watcher is held back, or it could interrupt the very call that starts it.
        with self._lock:
            watcher.start()
            self._deadline = self._clock() + self._seconds

    def stop(self) -> None:
        """End this limit, and any inside it that were interrupted while they ended."""
        with self._lock:
            del self._active[self._depth :]
            if self.has_expired:
                # An outer limit will repeat its own.
                _withdraw_interruption(self._thread)
        self._ended.set()

    def _watch(self) -> None:
        remaining = self._seconds
        while not self._ended.wait(max(remaining, 1e-3)):
            with self._lock:
                if self not in self._active:
                    return
                if self._clock() >= self._deadline:
                    self.has_expired, self._deadline = True, self._clock() + _GRACE
                    ctypes.pythonapi.PyThreadState_SetAsyncExc(self._thread, ctypes.py_object(self.expired))
                remaining = self._deadline - self._clock()


_limits = _Limits()
# A forked child has no watchers, and one of them may have held the lock.
after_fork(_limits.__init__)  # type: ignore[misc]

# Notes some global state, and returns a function that puts it back.
Snapshot = Callable[[], Callable[[], object]]


def _sympys_settings() -> Callable[[], None]:
    import mpmath
    from sympy.core.parameters import global_parameters

    bits, switches = mpmath.mp.prec, dict(vars(global_parameters))

    def restore() -> None:
        mpmath.mp.prec = bits
        for name, value in switches.items():
            setattr(global_parameters, name, value)

    return restore


_snapshots: list[Snapshot] = [_sympys_settings]


def restore_after_time_outs(snapshot: Snapshot) -> None:
    """Declare global state that work changes for a while.

    An interruption may arrive anywhere, even within the ``finally`` or the ``with`` that undoes a change.
    """
    _snapshots.append(snapshot)


def within(seconds: float, work: Callable[[], Result]) -> Result | None:
    """The result of pure Python work, or None if it needs more than so many seconds of processor time.

    It suits any thread, and limits may be nested. A single call into C is not cut short. Where the watcher's
    clock counts other threads too, work that was stopped before it had its own time is begun again.

    >>> within(5, lambda: 6 * 7)
    42
    """
    allowance = seconds
    while True:
        restorers, began = [snapshot() for snapshot in _snapshots], time.thread_time()
        # The settings of numpy and decimal are in the context, and are dropped with it.
        if finished := copy_context().run(_attempt, allowance, work):
            return finished[0]
        used = time.thread_time() - began
        for restore in restorers:
            restore()
        if used >= _OWN_SHARE * seconds:
            _time_outs.note(seconds)
            return None
        # Half as much again as should be enough, if the other threads go on as they did.
        allowance *= 1.5 * seconds / max(used, seconds / _MOST_GROWTH)


def _attempt(seconds: float, work: Callable[[], Result]) -> tuple[Result] | None:
    limit = _Limit(seconds)
    try:
        try:
            limit.start()
            result = work()
        finally:
            limit.stop()
    except limit.expired:
        limit.stop()
    except Exception:
        # Clean-up code that was interrupted may fail in its turn.
        if not limit.has_expired:
            raise
    else:
        # Work that caught its interruption and went on cannot be trusted.
        if not limit.has_expired:
            return (result,)
    return None


@dataclass
class _Kept(Generic[Result]):
    result: Result
    # For a provisional result: the limit that ran out, and the processor time at which to try again.
    limit: float | None = None
    retry_at: float = 0.0


class _Memo(Generic[Result]):
    """The result of one call."""

    def __init__(self) -> None:
        self._kept: _Kept[Result] | None = None

    def result(self, work: Callable[[], Result]) -> Result:
        kept = self._kept
        if kept is not None and kept.limit is None:
            return kept.result
        if kept is not None and kept.limit is not None and time.process_time() < kept.retry_at:
            _time_outs.note(kept.limit)
            return kept.result
        before = time_outs()
        result = work()
        if time_outs() == before:
            self._kept = _Kept(result)
            return result
        # A retry that does no better leaves the first result, to which formulas in use may refer.
        result, limit = result if kept is None else kept.result, _time_outs.latest_seconds
        self._kept = _Kept(result, limit, time.process_time() + _REUSE_FACTOR * limit)
        return result


def remembered(maxsize: int | None) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """As ``functools.lru_cache``, for a function that may meet a time limit, however deep inside.

    A result that followed a time-out is not final. It is reused for a while, since a retry is costly, and
    each reuse makes the caller's result provisional too.
    """

    def decorate(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        @lru_cache(maxsize)
        def memo_of(*arguments: Hashable, **options: Hashable) -> _Memo[Result]:
            return _Memo()

        @wraps(function)
        def remembering(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
            return memo_of(*arguments, **options).result(partial(function, *arguments, **options))  # type: ignore[arg-type]

        remembering.cache_clear = memo_of.cache_clear  # type: ignore[attr-defined]
        return remembering

    return decorate
