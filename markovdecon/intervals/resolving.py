"""Conditions replaced by their truth, on sets where that is constant."""

import sympy as sp
from sympy.core.relational import Relational

from markovdecon.intervals.ranges import Range, Ranges
from markovdecon.symbolic.conditions import with_step_spelled
from markovdecon.symbolic.functions import STEPS, SWITCHED, is_defined
from markovdecon.symbolic.time_limits import sympy_may_fail


@sympy_may_fail()
def resolved(node: sp.Basic, known: dict[sp.Symbol, Range], arithmetic: Ranges) -> sp.Basic:
    """An equal expression for symbols in the given ranges, without the kinks that lie outside them.

    What may be undefined there is never dropped, so the result is undefined wherever the expression is.
    """
    if not node.has(*SWITCHED):
        return node

    def signs(expression: sp.Expr) -> set[int]:
        if not expression.free_symbols <= known.keys():
            return {-1, 0, 1}
        return arithmetic.signs(arithmetic.function(expression, tuple(known))(tuple(known.values())))

    def holds(condition: sp.Basic) -> bool:
        return resolved(condition, known, arithmetic) is sp.true

    if isinstance(node, sp.Piecewise):
        cases = []
        for value, condition in node.args:
            condition = resolved(condition, known, arithmetic)
            if condition != sp.false:
                cases.append((resolved(value, known, arithmetic), condition))
            if condition == sp.true:
                break
        return sp.Piecewise(*cases) if cases else sp.nan
    if isinstance(node, STEPS):
        return resolved(with_step_spelled(node), known, arithmetic)
    parts = [resolved(argument, known, arithmetic) for argument in node.args]
    if sp.nan in parts:
        return sp.nan if isinstance(node, sp.Expr) else node
    if isinstance(node, Relational):
        # sympy writes ∞ for some poles, such as atanh(1), and would then compare that.
        if any(part.has(sp.oo, -sp.oo) for part in parts) and not node.has(sp.oo, -sp.oo):
            return node
        truths = {
            node.func(sign, 0) for sign in signs(sp.expand(parts[0] - parts[1]).as_content_primitive()[1])
        }
        if len(truths) == 1 and all(is_defined(part, holds) for part in parts):
            return truths.pop()
    if isinstance(node, sp.Abs) and not {-1, 1} <= (possible := signs(parts[0])):
        return -parts[0] if -1 in possible else parts[0]
    if isinstance(node, sp.Max | sp.Min):
        losing = -1 if isinstance(node, sp.Max) else 1
        for part in parts:
            others = [other for other in parts if other is not part]
            wins = all(losing not in signs(sp.expand(part - other)) for other in others)
            if wins and all(is_defined(other, holds) for other in others):
                return part
    return node if tuple(parts) == node.args else node.func(*parts)
