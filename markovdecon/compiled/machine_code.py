"""numba, with machine code kept in the package's own cache.

numba's cache checks no checksum, misses changes in a callee's file, and cannot hold generated code. Ours
leans on numba's internals. If they change, the code is simply compiled every time.
"""

import contextlib
import pickle
import threading
from collections.abc import Callable, Iterator, Mapping

import numba
from numba.core import caching, compiler, event, serialize
from numba.core.base import BaseContext
from numba.core.ccallback import CFunc
from numba.core.codegen import CPUCodegen
from numba.core.compiler_lock import global_compiler_lock
from numba.core.dispatcher import Dispatcher
from numba.core.runtime import rtsys

from markovdecon import progress
from markovdecon.compiled import simd_lowering, storage  # noqa: F401  (it teaches numba the vector steps)
from markovdecon.runtime.forking import hold_during_fork
from markovdecon.runtime.stopping import compiling

# Those of numba's settings that change the code. The processor and its features are in its magic tuple.
_SETTINGS = ("OPT", "BOUNDSCHECK", "LOOP_VECTORIZE", "SLP_VECTORIZE", "USING_SVML", "DEBUGINFO_DEFAULT")
# Machine code may hold the address of any callback, so all are kept for good.
_CALLBACKS: list[CFunc] = []

hold_during_fork(global_compiler_lock)


class _Cache(caching.NullCache):
    """With no key, nothing is stored."""

    def __init__(self, key: str | None) -> None:
        self._key = key

    def _version_key(self, signature: object, codegen: CPUCodegen) -> str:
        settings = [repr(getattr(numba.config, name, None)) for name in _SETTINGS]
        return storage.digest(self._key, str(signature), codegen.magic_tuple(), settings)

    def load_overload(self, signature: object, context: BaseContext) -> object:
        with contextlib.suppress(Exception):
            # Loading needs numba's runtime, but not the registries that a refresh would import.
            rtsys.initialize(context)
            if self._key and (stored := storage.load(self._version_key(signature, context.codegen()))):
                rebuild = compiler.CompileResult._rebuild  # noqa: SLF001  (numba has no public way to load)
                return rebuild(context, *pickle.loads(stored))
        return None

    def save_overload(self, signature: object, result: compiler.CompileResult) -> None:
        with contextlib.suppress(Exception):
            if self._key and not result.library.has_dynamic_globals:
                content = serialize.dumps(result._reduce())  # noqa: SLF001  (nor one to save)
                storage.save_code(self._version_key(signature, result.codegen), content)


@contextlib.contextmanager
def _jit_enabled() -> Iterator[None]:
    """NUMBA_DISABLE_JIT is for debugging the user's functions. Some of ours exist only as machine code."""
    with compiling(), global_compiler_lock:
        users, numba.config.DISABLE_JIT = numba.config.DISABLE_JIT, 0
        try:
            yield
        finally:
            numba.config.DISABLE_JIT = users


def _with_cache(function: Dispatcher | CFunc, key: str | None) -> Dispatcher | CFunc:
    function._cache = _Cache(key)  # noqa: SLF001  (numba takes no cache as an argument)
    function.compile = _jit_enabled()(function.compile)
    return function


def dispatcher(
    function: Callable[..., object], options: Mapping[str, object], key: str | None
) -> Callable[..., object]:
    """The function as numba compiles it when it is called, cached under ``key``."""
    with _jit_enabled():
        return _with_cache(numba.njit(function, **{"no_cfunc_wrapper": True, **options}), key)


def type_of(value: object) -> object:
    return numba.typeof(value)


def address_of(function: Callable[..., object], key: str | None) -> int:
    """Where a callback's machine code is."""
    pointer = numba.types.CPointer(numba.float64)
    signature = (numba.float64, numba.int64, pointer, pointer, pointer), numba.void
    built = _with_cache(CFunc(function, signature, locals={}, options={"error_model": "numpy"}), key)
    built.compile()
    _CALLBACKS.append(built)
    return int(built.address)


class _ShowCompilation(event.Listener, threading.local):
    """Opens a task while numba compiles one of the package's functions, and those that it calls."""

    def __init__(self) -> None:
        self._depth, self._task = 0, contextlib.ExitStack()

    def on_start(self, started: event.Event) -> None:
        if not self._depth and isinstance(getattr(started.data["dispatcher"], "_cache", None), _Cache):
            self._task.enter_context(progress.task("compiling, on first use"))
        self._depth += 1

    def on_end(self, ended: event.Event) -> None:
        self._depth = max(self._depth - 1, 0)
        if not self._depth:
            self._task.close()


event.register("numba:compile", _ShowCompilation())
