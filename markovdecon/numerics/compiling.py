"""From sympy to floats: numpy functions for arrays, and numba functions for recursions."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import lru_cache, partial, reduce
from types import SimpleNamespace
from typing import Any

import numpy as np
import scipy.special
import sympy as sp
from sympy.printing.pycode import PythonCodePrinter

from markovdecon.errors import InputError
from markovdecon.numerics.exponentials import with_accurate_tails

_LOWEST = -1e308


_FOR_ARRAYS = {
    "LogAddExp": np.logaddexp,
    "Held": lambda x: x,
    # numpy's own reduce wants conditions of one shape.
    "logical_and": SimpleNamespace(reduce=partial(reduce, np.logical_and)),
    "logical_or": SimpleNamespace(reduce=partial(reduce, np.logical_or)),
    "IsNegative": lambda x: 1.0 * (x < 0),
    "Peak": lambda *exponents: reduce(np.maximum, exponents, _LOWEST),
    "erfc": scipy.special.erfc,
}


@lru_cache(maxsize=1024)
def array_function(expression: sp.Basic, symbols: tuple[sp.Symbol, ...]) -> Callable[..., np.ndarray]:
    """A function of float arrays, one per symbol, whose result has their broadcast shape."""
    require_only(expression, symbols)
    prepared = _with_float_constants(with_accurate_tails(expression))
    function = sp.lambdify(
        symbols, prepared, [_FOR_ARRAYS, "scipy", "numpy"], docstring_limit=0, cse=_shared_calls
    )

    def evaluate(*arrays: Any) -> np.ndarray:
        floats = [np.asarray(array, dtype=float) for array in arrays]
        # Both sides of a Piecewise are computed, and the unused one may be undefined.
        with np.errstate(all="ignore"):
            result = np.asarray(function(*floats), dtype=float)
        shape = np.broadcast(*floats).shape
        is_fresh = result.shape == shape and not any(result is array for array in floats)
        return result if is_fresh else np.broadcast_to(result, shape)

    return evaluate


def _with_named_calls(
    expressions: Iterable[sp.Basic], variables: set[sp.Symbol], fresh: Iterator[sp.Symbol]
) -> tuple[list[tuple[sp.Symbol, sp.Expr]], list[sp.Basic]]:
    """Names for the calls that depend on ``variables``, in order, and the expressions in those names.

    sympy's own cse would also regroup sums, and so change their rounding.
    """
    names: dict[sp.Basic, sp.Symbol] = {}
    steps: list[tuple[sp.Symbol, sp.Expr]] = []

    def named(node: sp.Basic) -> sp.Basic:
        if node in names or not node.args or not node.free_symbols & variables:
            return names.get(node, node)
        rebuilt = node.func(*map(named, node.args))
        if isinstance(node, sp.Function) and isinstance(node, sp.Expr) and not node.has(sp.Piecewise):
            names[node] = next(fresh)
            steps.append((names[node], rebuilt))
        return names.get(node, rebuilt)

    return steps, [named(expression) for expression in expressions]


def _shared_calls(expression: sp.Basic) -> tuple[list[tuple[sp.Symbol, sp.Expr]], sp.Basic]:
    steps, (named,) = _with_named_calls([expression], expression.free_symbols, sp.numbered_symbols("_call"))
    return steps, named


def require_only(expression: sp.Basic, symbols: Sequence[sp.Symbol]) -> None:
    """Refuse an expression with symbols that have no value."""
    if unknown := expression.free_symbols - set(symbols):
        names = ", ".join(sorted(map(str, unknown)))
        raise InputError(f"a number is needed for {names}: substitute one first")


def _with_float_constants(node: sp.Basic) -> sp.Basic:
    """Round each constant once, from its exact value."""
    if isinstance(node, sp.Expr) and node.is_number:
        small = node.is_Rational and max(abs(node.p), node.q) < 2**53
        return node if small or not node.is_real else node.evalf(20)
    return node.func(*map(_with_float_constants, node.args)) if node.args else node


class _ScalarPrinter(PythonCodePrinter):
    """Prints code for numba. Constants become slots of an array, so one compilation serves them all."""

    def __init__(self, variables: set[sp.Symbol]) -> None:
        super().__init__({"strict": True})
        self.variables, self.eager = variables, False
        self.constants: list[sp.Expr] = []

    def _print(self, node: Any, **settings: Any) -> str:
        plain = not isinstance(node, sp.Expr) or (node.is_Integer and abs(node) < 10) or node.is_infinite
        if plain or node.free_symbols & self.variables:
            return str(super()._print(node, **settings))
        if node not in self.constants:
            self.constants.append(node)
        return f"constants[{self.constants.index(node)}]"

    def _joined(self, node: sp.Expr, operator: str) -> str:
        fixed, moving = sp.sift(node.args, lambda x: not x.free_symbols & self.variables, binary=True)
        return "(" + operator.join(map(self._print, [node.func(*fixed)] * bool(fixed) + moving)) + ")"

    def _print_Add(self, node: sp.Add) -> str:
        return self._joined(node, " + ")

    def _print_Mul(self, node: sp.Mul) -> str:
        return self._joined(node, " * ")

    def _print_Integer(self, node: sp.Integer) -> str:
        return f"({node}.0)"

    def _print_Infinity(self, node: sp.Expr) -> str:
        return "math.inf"

    def _print_NegativeInfinity(self, node: sp.Expr) -> str:
        return "(-math.inf)"

    def _print_Pow(self, node: sp.Pow) -> str:
        if node.exp == -1:
            return f"(1.0 / {self._print(node.base)})"
        power = str(node.exp) if node.exp.is_Integer and node.exp > 0 else self._print(node.exp)
        return f"({self._print(node.base)} ** {power})"

    def _print_Piecewise(self, node: sp.Piecewise) -> str:
        if self.eager:
            cases = "".join(
                f"lanes.choose({self._print(when)}, {self._print(value)}, " for value, when in node.args
            )
            return f"{cases}math.nan{')' * len(node.args)}"
        cases = "".join(f"{self._print(value)} if {self._print(when)} else " for value, when in node.args)
        return f"({cases}math.nan)"

    def _print_And(self, node: sp.And) -> str:
        return "(" + " & ".join(f"({self._print(part)})" for part in node.args) + ")"

    def _print_Held(self, node: sp.Function) -> str:
        return self._print(node.args[0])

    def _print_LogAddExp(self, node: sp.Function) -> str:
        return f"log_add_exp({', '.join(map(self._print, node.args))})"

    def _print_Peak(self, node: sp.Function) -> str:
        return f"max({_LOWEST}, {', '.join(map(self._print, node.args))})"

    def _print_floor(self, node: sp.Function) -> str:
        return f"np.floor({self._print(node.args[0])})"

    def _print_ceiling(self, node: sp.Function) -> str:
        return f"np.ceil({self._print(node.args[0])})"


class ScalarCode:
    """Writes sympy expressions as lines of a numba function that has an array named ``constants``."""

    def __init__(self, variables: Sequence[sp.Symbol]) -> None:
        self._printer = _ScalarPrinter(set(variables))
        self._fresh = sp.numbered_symbols("_shared")

    def assign(self, targets: dict[str, sp.Basic], indent: int, eager: bool = False) -> str:
        """Lines that give each name its expression, all at once.

        With ``eager`` every case of a Piecewise is computed, which is cheaper than a mispredicted branch.
        """
        printer = self._printer
        steps, named = _with_named_calls(targets.values(), printer.variables, self._fresh)
        printer.eager = eager
        printer.variables.update(name for name, _ in steps)
        lines = [f"{name} = {printer._print(call)}" for name, call in steps]
        values = [printer._print(value) for value in named]
        lines.append(f"{', '.join(targets)} = {', '.join(values)}")
        return ("\n" + " " * indent).join(lines)

    @property
    def constants(self) -> tuple[sp.Expr, ...]:
        """What belongs in the slots of ``constants``, in order."""
        return tuple(self._printer.constants)


def constant_values(constants: Sequence[sp.Expr], values: dict[sp.Symbol, sp.Expr]) -> np.ndarray:
    """The floats for ``ScalarCode.constants`` at the given parameter values."""
    for constant in constants:
        require_only(constant, list(values))
    floats = {symbol: value.evalf(30) for symbol, value in values.items()}
    return np.array([float(constant.xreplace(floats).evalf(20)) for constant in constants], dtype=float)
