"""Functions that run as machine code, unless the work is too small to repay the wait for it.

Importing numba takes most of a second, and compiling takes several. A function that can estimate its work is
therefore interpreted, from the very same source, until it has used about as much time as its machine code
would cost to get. numba is not imported before then. Both forms give the same bits: see ``interpreting``.
"""

import math
import sys
from collections.abc import Callable, Hashable
from functools import cache, cached_property, lru_cache, update_wrapper
from types import CodeType, FunctionType
from typing import Any, TypeVar, cast

import numpy as np

from markovdecon import fingerprint
from markovdecon.compiled import interpreting, simd, storage
from markovdecon.runtime.stopping import compiling, stop_if_asked

Function = TypeVar("Function", bound=Callable[..., object])
# From a call's arguments, roughly the seconds that it would take if it were interpreted.
Cost = Callable[..., float]

_SECONDS_TO_START_NUMBA, _SECONDS_TO_COMPILE_A_BYTE = 0.6, 3e-4
_SECONDS_TO_INTERPRET_A_CHARACTER = 6e-9
_MACHINE_CODE, _GENERATED = "markovdecon.compiled.machine_code", "<generated>"


class Routine:
    """A function in both of its forms. Each is built when it is first needed."""

    def __init__(self, function: Callable[..., object], cost: Cost | None = None, **options: object) -> None:
        update_wrapper(self, function)
        # numba reads these two of a function that it inlines.
        self.py_func, self.targetoptions = cast(FunctionType, function), {"error_model": "numpy", **options}
        self._cost = cost
        self._dispatchers: list[Callable[..., object]] = []
        # Each combination of types has machine code of its own. Once that is at hand, its entry is infinite.
        self._seconds_interpreted: dict[Hashable, float] = {}
        # The file is hashed now, since it may be edited before the function is compiled.
        file = self.py_func.__code__.co_filename
        self.source_digest = "generated" if file == _GENERATED else fingerprint.file_digest(file)

    def __call__(self, *arguments: object) -> Any:
        stop_if_asked()
        if self._cost is not None and (cost := self._cost(*arguments)) < math.inf:
            types = _types_of(arguments)
            if (seconds := self._seconds_interpreted.get(types, 0.0)) < math.inf:
                return self._in_the_quicker_form(arguments, types, seconds + cost)
        return self.run_machine_code(*arguments)

    def interpret(self, *arguments: object) -> object:
        with np.errstate(all="ignore"):
            return self.interpreted(*map(interpreting.as_numpy, arguments))

    def run_machine_code(self, *arguments: object) -> object:
        return self.dispatcher(*_with_addresses(arguments))

    def __reduce__(self) -> str | tuple[object, ...]:
        return self.py_func.__qualname__

    def _in_the_quicker_form(self, arguments: tuple[object, ...], types: Hashable, seconds: float) -> object:
        if self._is_worth_interpreting(types, seconds):
            self._seconds_interpreted[types] = seconds
            return self.interpret(*arguments)
        result = self.run_machine_code(*arguments)
        self._seconds_interpreted[types] = math.inf
        if self.cache_key is not None and not self._is_stored(types):
            # This tells a later process, before it imports numba, that there is machine code to load.
            storage.save_code(storage.digest(self.cache_key, types), b"")
        return result

    def _is_worth_interpreting(self, types: Hashable, seconds: float) -> bool:
        """Whether so many seconds of interpreting, in all, are less than the wait for machine code."""
        to_load = 0.01 if _MACHINE_CODE in sys.modules else _SECONDS_TO_START_NUMBA
        if seconds < to_load:
            return True
        return seconds < to_load + self._seconds_to_compile and not self._is_stored(types)

    def _is_stored(self, types: Hashable) -> bool:
        return self.cache_key is not None and storage.holds(storage.digest(self.cache_key, types))

    @cached_property
    def _family(self) -> list["Routine"]:
        """This routine and all that it calls."""
        family = [self]
        for member in family:
            used = interpreting.globals_used(member.py_func).values()
            family += [x for x in used if isinstance(x, Routine) and x not in family]
        return family

    @cached_property
    def _seconds_to_compile(self) -> float:
        return _SECONDS_TO_COMPILE_A_BYTE * sum(len(x.py_func.__code__.co_code) for x in self._family)

    @cached_property
    def cache_key(self) -> str | None:
        """A name for the source and the constants behind the machine code, or None if a file cannot be read.

        It covers the whole package, since the types of the arguments may be defined in any file.
        """
        sources = {fingerprint.package_digest(), *(member.source_digest for member in self._family)}
        for member in self._family:
            for name, used in interpreting.globals_used(member.py_func).items():
                if isinstance(used, int | float):
                    sources.add(f"{name} = {used!r}")
        name = f"{self.py_func.__module__}.{self.py_func.__qualname__}"
        return None if None in sources else storage.digest(name, sorted(map(str, sources)))

    @cached_property
    def interpreted(self) -> Callable[..., object]:
        """The function in plain Python, and calling plain Python."""
        used = interpreting.globals_used(self.py_func)
        callees = {
            name: x.interpreted for name, x in used.items() if isinstance(x, Routine) and x is not self
        }
        return interpreting.rebound(self.py_func, callees)

    @property
    def dispatcher(self) -> Callable[..., object]:
        """numba's function, which compiles or loads a version for each combination of types."""
        if not self._dispatchers:
            with compiling():
                from markovdecon.compiled import machine_code

            self._dispatchers.append(
                machine_code.dispatcher(self.py_func, self.targetoptions, self.cache_key)
            )
        # If threads raced to build it, all use the first.
        return self._dispatchers[0]

    @property
    def _numba_type_(self) -> object:
        # By this, numba takes a routine that compiled code calls for its dispatcher.
        from markovdecon.compiled import machine_code

        return machine_code.type_of(self.dispatcher)


def _types_of(arguments: tuple[object, ...]) -> Hashable:
    return tuple(
        [
            x.dtype if isinstance(x, np.ndarray) else _types_of(x) if isinstance(x, tuple) else x is None
            for x in arguments
        ]
    )


def _with_addresses(arguments: tuple[object, ...]) -> tuple[object, ...]:
    """The arguments, with each callback in them replaced by its address."""
    return tuple.__new__(
        type(arguments),
        [
            _with_addresses(x) if isinstance(x, tuple) else x.address if type(x) is Callback else x
            for x in arguments
        ],
    )


def jit(function: Function) -> Function:
    """Compile when first called, and run without the GIL."""
    return cast(Function, Routine(function, nogil=True))


def jit_unless_small(cost: Cost, makes_arrays: bool = True) -> Callable[[Function], Function]:
    """As ``jit``, but small work is interpreted. Reckon 1e-7 seconds for each operation in the ``cost``.

    A function that makes no arrays need not count references to them, and compiles sooner.
    """

    def decorate(function: Function) -> Function:
        return cast(Function, Routine(function, cost, nogil=True, _nrt=makes_arrays))

    return decorate


def inline(function: Function) -> Function:
    """Compile into each caller, which spares a hot loop the counting of references to arrays."""
    return cast(Function, Routine(function, inline="always"))


def borrowing(function: Function) -> Function:
    """As ``inline``, but quicker to compile, for a function that makes no array. Only routines call it."""
    options = {"forceinline": True, "_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(Function, Routine(function, None, **options))


@jit
def log_add_exp(x: float, y: float) -> float:
    """log(exp(x) + exp(y)), right at infinities too."""
    if x == y:
        return x + math.log(2.0)
    gap = abs(x - y)
    return max(x, y) if gap > 745.0 else max(x, y) + math.log1p(math.exp(-gap))


class _Generated(Routine):
    """The function ``run`` of some source."""

    def __init__(self, source: str, cost: Cost | None = None) -> None:
        # Machine code is linked by name, so different sources must not share one.
        self._name = f"run_{storage.digest(source)[:32]}"
        self.source, self._renamed = source, source.replace("def run(", f"def {self._name}(", 1)
        super().__init__(self._defined(compile(self._renamed, _GENERATED, "exec")), cost, nogil=True)

    def _defined(self, code: CodeType) -> FunctionType:
        scope = {"__name__": __name__, "math": math, "np": np, "log_add_exp": log_add_exp, "simd": simd}
        exec(code, scope)
        return cast(FunctionType, scope[self._name])

    @cached_property
    def interpreted(self) -> Callable[..., object]:
        code = compile(interpreting.with_machine_arithmetic(self._renamed), _GENERATED, "exec")
        callees = {"log_add_exp": cast(Routine, log_add_exp).interpreted}
        return interpreting.rebound(self._defined(code), callees)

    def __reduce__(self) -> tuple[object, ...]:
        return compiled, (self.source,)


@lru_cache(maxsize=256)
def compiled(source: str) -> Routine:
    """The function ``run`` of source that ``ScalarCode`` helped to write.

    It is interpreted while its arrays are small, so its work must be in proportion to the largest of them.
    """
    seconds_each = _SECONDS_TO_INTERPRET_A_CHARACTER * len(source.replace(" ", ""))

    def cost(*arguments: object) -> float:
        return seconds_each * max((x.size for x in arguments if isinstance(x, np.ndarray)), default=math.inf)

    return _Generated(source, cost)


class Callback(_Generated):
    """``run(sample, count, outputs, constants, result)``, whose last three are arrays of floats.

    A routine takes it as an argument, or as a field of one, and calls it with ``call_back``. The routine's
    machine code sees only an address, and so need not be compiled anew for each callback.
    """

    @cached_property
    def address(self) -> int:
        from markovdecon.compiled import machine_code

        return machine_code.address_of(self.py_func, self.cache_key)

    def __reduce__(self) -> tuple[object, ...]:
        return callback, (self.source,)


@cache
def callback(source: str) -> Callback:
    """The callback of that source."""
    return Callback(source)


call_back = simd.call_back
