"""A limit on the time that sympy may take."""

import contextlib
import ctypes
import threading
from collections.abc import Callable
from typing import TypeVar

Result = TypeVar("Result")


class _OutOfTime(BaseException):
    """Not an Exception, which sympy would catch."""


def within(seconds: float, work: Callable[[], Result]) -> Result | None:
    """The result of pure Python work, or None if it takes too long. Unlike an alarm, this suits any thread."""
    thread, lock, running = ctypes.c_ulong(threading.get_ident()), threading.Lock(), True

    def interrupt() -> None:
        with lock:
            if running:
                ctypes.pythonapi.PyThreadState_SetAsyncExc(thread, ctypes.py_object(_OutOfTime))

    timer = threading.Timer(seconds, interrupt)
    timer.daemon = True
    with contextlib.suppress(_OutOfTime):
        try:
            timer.start()
            return work()
        finally:
            with lock:
                running = False
            timer.cancel()
    return None
