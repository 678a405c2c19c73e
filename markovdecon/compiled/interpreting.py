"""Plain Python that computes as machine code does.

Python raises an error at log(0), 1.0 / 0.0 or an overflow, where machine code goes on with an infinity or
NaN. numpy's floats follow the machine, so interpreted code computes with those. The functions of ``math`` are
the C library's, as those of machine code are, and the two forms therefore round alike. Only ``gamma`` and
``lgamma`` are Python's own, and may differ in the last digits.

A routine that may be interpreted must keep clear of what does differ: numpy's ``sum``, ``exp`` and ``log`` of
arrays, the power of a float, sums of two truth values, and arithmetic that overflows a short integer type.
"""

import ast
import math
from collections.abc import Callable, Mapping
from types import FunctionType, SimpleNamespace

import numpy as np


def as_numpy(argument: object) -> object:
    """The argument, with Python's floats in it replaced by numpy's."""
    if isinstance(argument, tuple):
        return tuple.__new__(type(argument), map(as_numpy, argument))
    return np.float64(argument) if isinstance(argument, float) else argument


_NUMPY_TWINS = {
    name.replace("arc", "a"): twin for name, twin in vars(np).items() if isinstance(twin, np.ufunc)
}
_NUMPY_TWINS["pow"] = np.power


def _total(function: Callable[..., object]) -> Callable[..., object]:
    """A function of ``math`` that gives an infinity or NaN instead of an error."""

    def extended(*arguments: float) -> object:
        try:
            return as_numpy(function(*arguments))
        except (OverflowError, ValueError):
            if function is math.gamma:
                return np.float64(math.nan if arguments[0] < 0 else math.copysign(math.inf, arguments[0]))
            return (
                np.float64(math.inf)
                if function is math.lgamma
                else _NUMPY_TWINS[function.__name__](*arguments)
            )

    return extended


_MATH = SimpleNamespace(
    **{name: _total(x) if callable(x) else as_numpy(x) for name, x in vars(math).items() if name[0] != "_"}
)


def _whole_power(base: float, exponent: int) -> float:
    """By repeated squaring, as numba does it."""
    result = 1.0
    while exponent:
        result = result * base if exponent & 1 else result
        base, exponent = base * base, exponent >> 1
    return result


class _MachineArithmetic(ast.NodeTransformer):
    def visit_Constant(self, node: ast.Constant) -> ast.expr:
        return _call("_float", node) if isinstance(node.value, float) else node

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        self.generic_visit(node)
        if not isinstance(node.op, ast.Pow):
            return node
        return _call(
            "_whole_power" if isinstance(node.right, ast.Constant) else "_power", node.left, node.right
        )


def _call(name: str, *arguments: ast.expr) -> ast.expr:
    return ast.Call(ast.Name(name, ast.Load()), list(arguments), [])


def with_machine_arithmetic(source: str) -> ast.Module:
    """Generated source, in which even arithmetic on literals and powers follows the machine."""
    return ast.fix_missing_locations(_MachineArithmetic().visit(ast.parse(source)))


def globals_used(function: FunctionType) -> dict[str, object]:
    """The global values that a function may read, by name."""
    return {
        name: function.__globals__[name]
        for name in function.__code__.co_names
        if name in function.__globals__
    }


def rebound(function: FunctionType, replacements: Mapping[str, object]) -> FunctionType:
    """A copy of the function that sees the machine's ``math``, and other values for some of its globals."""
    machine = {"math": _MATH, "_float": np.float64, "_power": _MATH.pow, "_whole_power": _whole_power}
    scope = {**function.__globals__, **machine, **replacements}
    return FunctionType(
        function.__code__, scope, function.__name__, function.__defaults__, function.__closure__
    )
