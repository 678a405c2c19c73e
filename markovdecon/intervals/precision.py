"""Arb's working precision, which is one global shared by all threads."""

import threading
from collections.abc import Callable
from contextlib import ContextDecorator, suppress
from functools import partial

from flint import ctx

from markovdecon.runtime.forking import after_fork
from markovdecon.symbolic.time_limits import restore_after_time_outs

_in_use = threading.RLock()
# For the thread that holds the lock: its open blocks, outermost first, each with the precision before it.
_open_blocks: dict[int, list[tuple["working_precision", int]]] = {}


class working_precision(ContextDecorator):
    """Compute with this many bits. Other threads wait, so that none can change the precision meanwhile.

    A time limit may interrupt any line here, so what is to be undone is kept in a list and not on the stack.
    """

    def __init__(self, bits: int) -> None:
        self._bits = bits

    def __enter__(self) -> None:
        if not _own_blocks():
            _in_use.acquire()
        _open_blocks.setdefault(threading.get_ident(), []).append((self, ctx.prec))
        ctx.prec = self._bits

    def __exit__(self, *error: object) -> None:
        blocks = _own_blocks()
        _close_from(next((k for k in reversed(range(len(blocks))) if blocks[k][0] is self), len(blocks)))


def current_bits() -> int:
    """The working precision."""
    return int(ctx.prec)


def _own_blocks() -> list[tuple[working_precision, int]]:
    return _open_blocks.get(threading.get_ident(), [])


def _close_from(depth: int) -> None:
    """Close this thread's blocks from that depth on. It does no harm to call this twice."""
    blocks = _own_blocks()
    if depth < len(blocks):
        _, ctx.prec = blocks[depth]
        del blocks[depth:]
    if not blocks:
        _open_blocks.pop(threading.get_ident(), None)
        # Releasing fails once this thread no longer holds the lock.
        with suppress(RuntimeError):
            while True:
                _in_use.release()


def _snapshot() -> Callable[[], None]:
    return partial(_close_from, len(_own_blocks()))


def _forget_other_threads() -> None:
    """``runtime.settings`` puts the precision back."""
    global _in_use
    if not _own_blocks():
        _in_use = threading.RLock()
        _open_blocks.clear()


restore_after_time_outs(_snapshot)
after_fork(_forget_other_threads)
