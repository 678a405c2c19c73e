"""Closed forms for one step of a hybrid kernel that has a single phase."""

from collections.abc import Sequence

import sympy as sp

from markovdecon.markov.collocation.panels.branches import Solved
from markovdecon.markov.collocation.panels.form import HybridForm


def jump_probabilities(kernel: HybridForm) -> dict[int, sp.Expr]:
    """The probability of each jump of the level, as an expression in the state."""
    return _by_jump(kernel, [move.solved for move in kernel.moves])


def joint_cdf(kernel: HybridForm, bound: sp.Symbol) -> dict[int, sp.Expr]:
    """For each jump, the probability that it is made and that the new memory is at most ``bound``."""
    inner, (bottom, top) = sp.Symbol(bound.name, real=True), kernel.interval

    def at_most(limit: sp.Expr) -> dict[int, sp.Expr]:
        events = [(move.jump, move.next_reals[0] <= limit) for move in kernel.transitions]
        return _by_jump(kernel, [kernel.domain.solve(event, kernel.noise.symbol, inner) for event in events])

    inside, at_bottom = at_most(inner), at_most(bottom)
    return {
        jump: sp.Piecewise(
            (at_bottom.get(jump, 0), inner <= bottom), (inside.get(jump, 0), inner < top), (total, True)
        ).xreplace({inner: bound})
        for jump, total in jump_probabilities(kernel).items()
    }


def _by_jump(kernel: HybridForm, solved: Sequence[Solved]) -> dict[int, sp.Expr]:
    totals: dict[int, sp.Expr] = {}
    for move, regions in zip(kernel.moves, solved, strict=True):
        for jump in sorted({region.values[0] for region in regions.guarded()}):
            part = regions.chance(
                kernel.noise, move.shift, lambda made, kept, jump=jump: made == jump and kept is not sp.false
            )
            totals[int(jump)] = totals.get(int(jump), 0) + move.probability * part
    return dict(sorted(totals.items()))
