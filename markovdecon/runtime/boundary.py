"""Where a user's program calls the package.

Each public function and method is wrapped when its name is first used, and so are the methods of what it
returns. A call from outside then runs under the libraries' default settings, and leaves the user's as they
were. The ``str`` and ``repr`` of a result are spelled so that the console can print them, and input that is
beyond Python's own limits gives an ``InputError``. A call from within passes straight through.
"""

from collections.abc import Callable, Iterable
from contextvars import ContextVar, copy_context
from functools import cached_property, wraps
from itertools import islice
from types import FunctionType
from typing import Any, TypeVar, cast

from markovdecon.errors import InputError, MarkovDeconError
from markovdecon.fingerprint import is_ours
from markovdecon.runtime.console import for_console
from markovdecon.runtime.settings import precisions, use_defaults_in_this_context

Public = TypeVar("Public")

_TEXT_METHODS = {"__str__", "__repr__"}
_SPECIAL_METHODS = {"__init__", "__call__", "__getitem__", "_repr_html_", "_repr_latex_", *_TEXT_METHODS}
# How far a result is searched for our classes: a curve holds a dict of tuples of estimates.
_DEPTH_SEEN, _ITEMS_SEEN = 3, 8

_is_inside: ContextVar[bool] = ContextVar("is_inside", default=False)
# A function has one wrapper, so that methods which were the same object still are.
_wrappers: dict[Callable[..., Any], Callable[..., Any]] = {}
_wrapped_classes: set[type] = set()


def exported(value: Public, module: str) -> Public:
    """A function or a class, as the public ``module`` offers it."""
    if isinstance(value, FunctionType):
        wrapper = _wrapper(value)
        # pickle looks for a function in the module that it names.
        wrapper.__module__ = module
        return cast(Public, wrapper)
    if isinstance(value, type):
        _wrap_family(value)
    return value


def _call_from_outside(function: Callable[..., Any], arguments: tuple, options: dict[str, object]) -> Any:
    _is_inside.set(True)
    use_defaults_in_this_context()
    precisions.enter()
    has_failed = True
    try:
        result = function(*arguments, **options)
        has_failed = False
    except (RecursionError, OverflowError, ValueError) as error:
        if cause := _limit_behind(error):
            raise InputError(cause) from error
        raise
    finally:
        precisions.leave(has_failed)
    if isinstance(result, FunctionType) and is_ours(result.__module__) and result.__closure__:
        return _new_wrapper(result)
    _wrap_classes_in(result, _DEPTH_SEEN)
    return for_console(result) if function.__name__ in _TEXT_METHODS else result


def _limit_behind(error: Exception) -> str | None:
    if isinstance(error, RecursionError):
        return "a formula or a list is nested too deeply for Python: flatten it, as with one long Piecewise"
    if isinstance(error, OverflowError):
        return f"a number is too large to compute with ({error})"
    is_unprintable = type(error) is ValueError and "integer string conversion" in str(error)
    return "a number is too large: it has thousands of digits" if is_unprintable else None


def _wrapper(function: Callable[..., Any]) -> Callable[..., Any]:
    if function not in _wrappers:
        wrapper = _wrappers.setdefault(function, _new_wrapper(function))
        _wrappers[wrapper] = wrapper
    return _wrappers[function]


def _new_wrapper(function: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(function)
    def wrapper(*arguments: object, **options: object) -> Any:
        if _is_inside.get():
            return function(*arguments, **options)
        return copy_context().run(_call_from_outside, function, arguments, options)

    return wrapper


def _wrap_classes_in(result: object, depth: int) -> None:
    parts: Iterable[object]
    if is_ours(type(result).__module__):
        _wrap_family(type(result))
        parts = (value for name, value in getattr(result, "__dict__", {}).items() if name[0] != "_")
    elif isinstance(result, list | tuple | dict):
        parts = islice(result.values() if isinstance(result, dict) else result, _ITEMS_SEEN)
    else:
        return
    for part in list(parts) if depth else ():
        _wrap_classes_in(part, depth - 1)


def _wrap_family(kind: type) -> None:
    """Our classes above and below this one go with it, since they may share its methods."""
    if kind not in _wrapped_classes and is_ours(kind.__module__):
        _wrapped_classes.add(kind)
        for name, member in list(vars(kind).items()):
            if not name.startswith("_") or name in _SPECIAL_METHODS:
                _wrap_member(kind, name, member)
        for relative in (*kind.__bases__, *type.__subclasses__(kind)):
            _wrap_family(relative)


def _wrap_member(kind: type, name: str, member: object) -> None:
    if isinstance(member, FunctionType):
        setattr(kind, name, _wrapper(member))
    elif isinstance(member, classmethod | staticmethod):
        setattr(kind, name, type(member)(_wrapper(member.__func__)))
    elif isinstance(member, property) and member.fget:
        setattr(kind, name, member.getter(_wrapper(member.fget)))
    elif isinstance(member, cached_property):
        member.func = _wrapper(member.func)


_wrap_family(MarkovDeconError)
