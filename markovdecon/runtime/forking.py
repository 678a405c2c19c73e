"""A forked child has only the thread that forked. Whatever another thread held would stay held for ever.

So a module that has a lock renews it with ``after_fork``. The locks that Python holds on our behalf are dealt
with here.
"""

import _imp
import os
import sys
import threading
import time
import traceback
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack
from functools import cache, cached_property
from importlib import import_module
from types import FrameType

from markovdecon.fingerprint import is_ours

# The longest wait for imports. They take a few seconds, unless they wait for the thread that forks.
_IMPORT_SECONDS = 30

_locks_to_hold: list[AbstractContextManager[object]] = []
# For each thread that is forking, the locks that it has taken.
_held: dict[int, ExitStack] = {}


def after_fork(in_child: Callable[[], object]) -> None:
    """Have this called in each forked child."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=in_child)


def hold_during_fork(lock: AbstractContextManager[object]) -> None:
    """For a lock around state that a child could not repair: a fork waits until it is free."""
    _locks_to_hold.append(lock)
    make_forks_wait()


@cache
def make_forks_wait() -> None:
    """From now on a fork waits for our imports, and for the locks that it must hold."""
    # These take locks before a fork, which an import may need. The hook that is registered last runs first.
    for name in ("logging", "concurrent.futures.thread"):
        import_module(name)
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(before=_before_fork, after_in_parent=_release_held, after_in_child=_release_held)


def _imports_for_us(innermost: FrameType) -> bool:
    is_importing = False
    for frame, _ in traceback.walk_stack(innermost):
        is_importing = is_importing or frame.f_code.co_filename.startswith("<frozen importlib")
        if is_importing and is_ours(frame.f_globals.get("__name__")):
            return True
    return False


def _others_import_for_us() -> bool:
    stacks = sys._current_frames()  # noqa: SLF001  (it is documented)
    del stacks[threading.get_ident()]
    return any(map(_imports_for_us, stacks.values()))


def _renew_cached_properties() -> None:
    """Python 3.11 holds a lock, shared by all instances, while it computes a cached property."""
    modules = [module for name, module in list(sys.modules.items()) if is_ours(name)]
    classes = {value for module in modules for value in vars(module).values() if isinstance(value, type)}
    for member in (member for kind in classes for member in vars(kind).values()):
        if isinstance(member, cached_property):
            vars(member)["lock"] = threading.RLock()


def _before_fork() -> None:
    """We import on first use, in any thread, and a child can never finish a module that is half imported."""
    deadline = time.monotonic() + _IMPORT_SECONDS
    while True:
        with ExitStack() as held:
            for lock in _locks_to_hold:
                held.enter_context(lock)
            # While we have Python's own lock, no other import can begin.
            _imp.acquire_lock()
            held.callback(_imp.release_lock)
            if not _others_import_for_us() or time.monotonic() > deadline:
                _held.setdefault(threading.get_ident(), ExitStack()).push(held.pop_all())
                return
        time.sleep(0.01)


def _release_held() -> None:
    _held.pop(threading.get_ident(), ExitStack()).close()


if sys.version_info < (3, 12):
    after_fork(_renew_cached_properties)
