"""A forked child has only the thread that forked. Whatever another thread held would stay held for ever.

So a module that has a lock renews it with ``after_fork``. The locks that Python holds on our behalf are dealt
with here.
"""

import os
import sys
import threading
import time
import traceback
from collections.abc import Callable
from functools import cached_property
from types import FrameType

from markovdecon.fingerprint import is_ours

# The longest wait for imports. They take a few seconds, unless they wait for the thread that forks.
_IMPORT_SECONDS = 30


def after_fork(in_child: Callable[[], object]) -> None:
    """Have this called in each forked child."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=in_child)


def hold_during_fork(acquire: Callable[[], object], release: Callable[[], object]) -> None:
    """For a lock around state that a child could not repair: a fork waits until it is free."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(before=acquire, after_in_parent=release, after_in_child=release)


def _imports_for_us(innermost: FrameType) -> bool:
    is_importing = False
    for frame, _ in traceback.walk_stack(innermost):
        is_importing = is_importing or frame.f_code.co_filename.startswith("<frozen importlib")
        if is_importing and is_ours(frame.f_globals.get("__name__")):
            return True
    return False


def _wait_for_imports() -> None:
    """We import on first use, in any thread, and a child can never finish a module that is half imported."""
    deadline = time.monotonic() + _IMPORT_SECONDS
    while time.monotonic() < deadline:
        stacks = sys._current_frames()  # noqa: SLF001  (it is documented)
        del stacks[threading.get_ident()]
        if not any(map(_imports_for_us, stacks.values())):
            return
        time.sleep(0.01)


def _renew_cached_properties() -> None:
    """Python 3.11 holds a lock, shared by all instances, while it computes a cached property."""
    modules = [module for name, module in list(sys.modules.items()) if is_ours(name)]
    classes = {value for module in modules for value in vars(module).values() if isinstance(value, type)}
    for member in (member for kind in classes for member in vars(kind).values()):
        if isinstance(member, cached_property):
            vars(member)["lock"] = threading.RLock()


hold_during_fork(_wait_for_imports, lambda: None)
if sys.version_info < (3, 12):
    after_fork(_renew_cached_properties)
