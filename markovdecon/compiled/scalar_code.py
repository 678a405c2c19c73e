"""sympy expressions as lines of a numba function."""

from collections.abc import Sequence

import numpy as np
import sympy as sp
from sympy.printing.pycode import PythonCodePrinter

from markovdecon.errors import AnalysisError
from markovdecon.symbolic.arrays import LOWEST, require_only, with_named_calls
from markovdecon.symbolic.direct import Point
from markovdecon.symbolic.exponentials import Peak
from markovdecon.symbolic.floats import MOST_WHOLE, for_exact_numbers, for_floats
from markovdecon.symbolic.functions import STAIRS, SWITCHED, is_whole
from markovdecon.symbolic.substitution import substituted
from markovdecon.symbolic.time_limits import sympy_may_fail

# Python builds a longer tuple from a list, which numba cannot always follow.
_LONGEST_TUPLE = 30


def _beta(x: str, y: str) -> str:
    """By logarithms where Γ would overflow, which it does a little above 171."""
    ratio = f"math.gamma({x}) * math.gamma({y}) / math.gamma({x} + {y})"
    by_logs = f"math.exp(math.lgamma({x}) + math.lgamma({y}) - math.lgamma({x} + {y}))"
    return f"({ratio} if abs({x}) + abs({y}) < 170.0 else {by_logs} if min({x}, {y}) > 0.0 else math.nan)"


class _ScalarPrinter(PythonCodePrinter):
    """Prints code for numba. Constants become slots of an array, so one compilation serves them all."""

    def __init__(self, variables: set[sp.Symbol]) -> None:
        super().__init__({"strict": True})
        self.variables, self.eager = variables, False
        self.constants: list[sp.Expr] = []

    def _print(self, node: sp.Basic, **settings: object) -> str:
        plain = not isinstance(node, sp.Expr) or (node.is_Integer and abs(node) < 10) or node.is_infinite
        if plain or node.free_symbols & self.variables:
            return str(super()._print(node, **settings))
        return self._slot(node)

    def _slot(self, node: sp.Expr) -> str:
        if (node := for_exact_numbers(node)) not in self.constants:
            self.constants.append(node)
        return f"constants[{self.constants.index(node)}]"

    def code_for(self, node: sp.Basic) -> str:
        return self._print(node)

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
        # For a base that it can see, the compiler would call another function, which rounds differently.
        base = self._slot(node.base) if node.base.is_Integer else self._print(node.base)
        return f"({base} ** {power})"

    def _print_Piecewise(self, node: sp.Piecewise) -> str:
        if self.eager:
            cases = "".join(
                f"simd.choose({self._print(when)}, {self._print(value)}, " for value, when in node.args
            )
            return f"{cases}math.nan{')' * len(node.args)}"
        cases = "".join(f"{self._print(value)} if {self._print(when)} else " for value, when in node.args)
        return f"({cases}math.nan)"

    def _print_And(self, node: sp.And) -> str:
        return "(" + " & ".join(f"({self._print(part)})" for part in node.args) + ")"

    def _print_Heaviside(self, node: sp.Function) -> str:
        x, at_zero = map(self._print, node.args)
        return f"(1.0 if {x} > 0 else 0.0 if {x} < 0 else {at_zero})"

    def _print_IsNegative(self, node: sp.Function) -> str:
        return f"(1.0 if {self._print(node.args[0])} < 0 else 0.0)"

    def _print_Held(self, node: sp.Function) -> str:
        return f"({self._print(node.args[0])})"

    def _print_LogAddExp(self, node: sp.Function) -> str:
        return f"log_add_exp({', '.join(map(self._print, node.args))})"

    def _print_Peak(self, node: sp.Function) -> str:
        return f"max({LOWEST}, {', '.join(map(self._print, node.args))})"

    def _print_Quotient(self, node: sp.Function) -> str:
        return "({} / {})".format(*map(self._print, node.args))

    def _print_Remainder(self, node: sp.Function) -> str:
        return "({} % {})".format(*map(self._print, node.args))

    def _print_Nearest(self, node: sp.Function) -> str:
        return f"np.rint({self._print(node.args[0])})"

    def _print_IfExact(self, node: sp.Function) -> str:
        value = self._print(node.args[0])
        return f"({value} if abs({value}) < {MOST_WHOLE}.0 else math.nan)"

    def _any_nan(self, values: Sequence[sp.Expr]) -> str:
        return " | ".join(f"math.isnan({self._print(value)})" for value in values)

    def _print_IsNaN(self, node: sp.Function) -> str:
        return f"(1.0 if {self._any_nan(node.args)} else 0.0)"

    def _print_UnlessNaN(self, node: sp.Function) -> str:
        return f"(math.nan if {self._any_nan(node.args[1:])} else {self._print(node.args[0])})"

    def _print_beta(self, node: sp.Function) -> str:
        return _beta(self._print(node.args[0]), self._print(node.args[-1]))

    def _print_binomial(self, node: sp.Function) -> str:
        n, k = (f"({self._print(argument)})" for argument in node.args)
        is_zero = f"{k} % 1.0 == 0.0 and ({k} < 0.0 or ({n} % 1.0 == 0.0 and 0.0 <= {n} < {k}))"
        value = f"1.0 / (({n} + 1.0) * {_beta(f'{k} + 1.0', f'{n} - {k} + 1.0')})"
        return f"(0.0 if {is_zero} else {f'np.rint({value})' if is_whole(node) else value})"

    def _print_not_supported(self, node: sp.Basic) -> str:
        raise AnalysisError(f"{type(node).__name__} cannot be compiled: write it in elementary functions")

    _print_Basic = _print_not_supported

    def _print_floor(self, node: sp.Function) -> str:
        return f"np.floor({self._print(node.args[0])})"

    def _print_ceiling(self, node: sp.Function) -> str:
        return f"np.ceil({self._print(node.args[0])})"


class ScalarCode:
    """Writes sympy expressions as lines of a numba function that has an array named ``constants``."""

    def __init__(self, variables: Sequence[sp.Symbol]) -> None:
        self._printer = _ScalarPrinter(set(variables))
        self._fresh = sp.numbered_symbols("_shared")

    @sympy_may_fail()
    def assign(self, targets: dict[str, sp.Basic], indent: int, eager: bool = False) -> str:
        """Lines that give each name its expression, all at once.

        With ``eager`` every case of a Piecewise is computed, which is cheaper than a mispredicted branch.
        """
        printer = self._printer
        steps, named = with_named_calls(map(for_floats, targets.values()), printer.variables, self._fresh)
        printer.eager = eager
        printer.variables.update(name for name, _ in steps)
        lines = [f"{name} = {printer.code_for(call)}" for name, call in steps]
        values = [printer.code_for(value) for value in named]
        if len(values) > _LONGEST_TUPLE:
            held = [next(self._fresh) for _ in values]
            lines += [
                f"{name} = {value}" for name, value in zip([*held, *targets], [*values, *held], strict=True)
            ]
        else:
            lines.append(f"{', '.join(targets)} = {', '.join(values)}")
        return ("\n" + " " * indent).join(lines)

    @property
    def constants(self) -> tuple[sp.Expr, ...]:
        """What belongs in the slots of ``constants``, in order."""
        return tuple(self._printer.constants)


def constant_values(constants: Sequence[sp.Expr], values: dict[sp.Symbol, sp.Expr]) -> np.ndarray:
    """The floats for ``ScalarCode.constants`` at the given parameter values; NaN where undefined."""
    for constant in constants:
        require_only(constant, list(values))
    floats = {symbol: value.evalf(30) for symbol, value in values.items()}

    def rounded(constant: sp.Expr) -> float:
        if constant.has(Peak, *SWITCHED, *STAIRS):
            # Cases are chosen before rounding: floor(49·p) is 1 at p = 1/49.
            constant = substituted(constant, values, Point({}).sign)
        try:
            return float(constant.xreplace(floats).evalf(20))
        except (TypeError, ValueError):
            return np.nan

    return np.array([rounded(constant) for constant in constants], dtype=float)
