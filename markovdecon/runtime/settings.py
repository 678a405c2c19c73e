"""The global settings of numpy, decimal, flint and mpmath, on which no answer may depend.

A library that has not been imported has its defaults still, so none is imported here.
"""

import sys
import threading
from typing import Any, Protocol

from markovdecon.runtime.forking import after_fork

_NUMPY_DEFAULTS = {"divide": "warn", "over": "warn", "under": "ignore", "invalid": "warn"}
# The default precision of both flint and mpmath.
_DEFAULT_BITS = 53


def use_defaults_in_this_context() -> None:
    """numpy and decimal keep their settings in context variables, so these end with the context."""
    # Another thread may be halfway through importing one.
    numpy: Any = sys.modules.get("numpy")
    decimal: Any = sys.modules.get("decimal")
    if hasattr(numpy, "geterr") and (modes := numpy.geterr()) != _NUMPY_DEFAULTS:
        # Warnings that the user has silenced stay so.
        numpy.seterr(**{kind: _NUMPY_DEFAULTS[kind] for kind, mode in modes.items() if mode != "ignore"})
    if hasattr(decimal, "setcontext"):
        traps = [decimal.InvalidOperation, decimal.DivisionByZero, decimal.Overflow]
        decimal.setcontext(decimal.Context(28, decimal.ROUND_HALF_EVEN, -999_999, 999_999, 1, 0, [], traps))


class _HasPrecision(Protocol):
    prec: int


def _precision_holders() -> list[_HasPrecision]:
    holders = getattr(sys.modules.get("flint"), "ctx", None), getattr(sys.modules.get("mpmath"), "mp", None)
    return [holder for holder in holders if holder is not None]


class _Precisions:
    """flint and mpmath have one precision each for all threads, so it is put back when the last call ends.

    It is never lowered, since a thread of the user's may be computing with it meanwhile.
    """

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._threads: list[int] = []
        self._users_bits: dict[_HasPrecision, int] = {}
        # Unless this is set, any change is the user's own, made from a callback or from another thread.
        self._may_have_changed = False

    def enter(self) -> None:
        with self._lock:
            holders = _precision_holders()
            if not self._threads:
                self._users_bits = {holder: holder.prec for holder in holders}
            # Threads that overlap in sympy can each put back the precision that the other has set.
            self._may_have_changed = bool(self._threads)
            self._threads.append(threading.get_ident())
            for holder in holders:
                if holder.prec < _DEFAULT_BITS:
                    self._users_bits[holder], holder.prec = holder.prec, _DEFAULT_BITS
                    self._may_have_changed = True

    def leave(self, has_failed: bool) -> None:
        with self._lock:
            self._threads.remove(threading.get_ident())
            self._may_have_changed |= has_failed
            self._restore_if_idle()

    def forget_other_threads(self) -> None:
        self._lock = threading.RLock()
        if self._threads:
            self._threads = [thread for thread in self._threads if thread == threading.get_ident()]
            self._may_have_changed = True
            self._restore_if_idle()

    def _restore_if_idle(self) -> None:
        if self._may_have_changed and not self._threads:
            for holder in _precision_holders():
                holder.prec = self._users_bits.get(holder, _DEFAULT_BITS)


precisions = _Precisions()
after_fork(precisions.forget_other_threads)
