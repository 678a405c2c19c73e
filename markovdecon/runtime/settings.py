"""The global settings of numpy, decimal, flint and mpmath, on which no answer may depend.

A library that has not been imported has its defaults still, so none is imported here.
"""

import sys
import threading
from collections.abc import Iterator
from functools import cache
from typing import TYPE_CHECKING, Any, Protocol

from markovdecon.runtime.forking import after_fork

if TYPE_CHECKING:
    from decimal import Context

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
        decimal.setcontext(_default_decimal_context().copy())


@cache
def _default_decimal_context() -> "Context":
    """Spelled out, since a user may change ``decimal.DefaultContext`` too."""
    from decimal import ROUND_HALF_EVEN, Context, DivisionByZero, InvalidOperation, Overflow

    return Context(
        28, ROUND_HALF_EVEN, -999_999, 999_999, 1, 0, [], [InvalidOperation, DivisionByZero, Overflow]
    )


class _HasPrecision(Protocol):
    prec: int


def _precision_holders() -> Iterator[_HasPrecision]:
    holders = getattr(sys.modules.get("flint"), "ctx", None), getattr(sys.modules.get("mpmath"), "mp", None)
    return filter(None, holders)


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
            # Threads that overlap in sympy can each put back the precision that the other has set.
            is_shared = self._may_have_changed = bool(self._threads)
            self._threads.append(threading.get_ident())
            for holder in _precision_holders():
                bits = holder.prec
                if bits < _DEFAULT_BITS or not is_shared:
                    self._users_bits[holder] = bits
                if bits < _DEFAULT_BITS:
                    holder.prec, self._may_have_changed = _DEFAULT_BITS, True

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
