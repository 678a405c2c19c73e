"""Ends of the memory's interval at which a move is undefined, as log(α) is at 0, and is taken as its limit.

Bounds treat such an end as part of the cell beside it. That is right only if all else is continuous there.
"""

import sympy as sp
from sympy.core.relational import Relational

from markovdecon.errors import AnalysisError
from markovdecon.markov.collocation.panels.form import HybridForm
from markovdecon.symbolic.cells import cells
from markovdecon.symbolic.identities import is_zero


def limit_ends(kernel: HybridForm) -> list[sp.Expr]:
    return [end for end in kernel.interval if any(end not in move.solved.ends for move in kernel.moves)]


def require_continuous_at_limits(kernel: HybridForm, *functions: sp.Expr) -> None:
    """Refuse to bound a kernel, or functions, with a value of their own at such an end."""
    for end in limit_ends(kernel):
        formulas = [*functions, *(x for move in kernel.moves for x in (move.probability, move.shift))]
        for solved, move in zip(kernel.moves, kernel.transitions, strict=True):
            formulas += move.outcomes if end in solved.solved.ends else ()
        if not all(_is_continuous(formula, kernel, end) for formula in formulas):
            raise AnalysisError(
                f"one formula is undefined at {kernel.memory} = {end}, and another may be discontinuous there"
            )


def _is_continuous(formula: sp.Expr, kernel: HybridForm, end: sp.Expr) -> bool:
    parts = cells([formula], kernel.memory, *kernel.interval)
    point, beside = parts[:2] if end == kernel.interval[0] else parts[:-3:-1]
    inside = beside.resolve(formula)
    if any(node.has(kernel.memory) and node.has(kernel.noise.symbol) for node in inside.atoms(Relational)):
        return False
    limit, value = point.resolve(inside), point.resolve(formula)
    return bool(limit == value or is_zero(limit - value))
