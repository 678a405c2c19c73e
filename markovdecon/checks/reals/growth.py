"""Linear bounds on formulas, and the unbounded coordinates that a linear bound pulls back.

If E|y′| ≤ L|y| + g for some coordinates y, and the matrix L ≥ 0 has a spectral radius below 1, then there
are weights c > 0 with cL ≤ c - 1, so that the mean change of c·|y| is at most c·g - Σ|y|.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import sympy as sp

from markovdecon.checks.reals.cases import DRAW, CasedMap, CasedMove, MoveCase, StateBoxes
from markovdecon.checks.reals.noise_bounds import mean_size
from markovdecon.intervals.arrays import OnBoxes, distributed
from markovdecon.symbolic.exponentials import LogAddExp

# More than the rounding error of a short sum or product of numbers ≥ 0.
_ROUNDED_UP = 1 + 1e-12


def growth(formula: sp.Expr, symbols: Sequence[sp.Symbol], everywhere: OnBoxes) -> np.ndarray:
    """Numbers g for which |formula| ≤ g · (|symbols|, 1). They may be infinite."""
    size = float(everywhere.bounds(formula).size)
    if np.isfinite(size):
        return np.r_[np.zeros(len(symbols)), size]
    if formula in symbols:
        return np.eye(len(symbols) + 1)[symbols.index(formula)]
    arguments = [case.expr for case in formula.args] if formula.is_Piecewise else formula.args
    parts = [growth(part, symbols, everywhere) for part in arguments]
    one = np.eye(len(symbols) + 1)[-1]
    if formula.is_Add:
        return np.sum(parts, axis=0) * _ROUNDED_UP
    if formula.is_Mul and len(large := [part for part in parts if part[:-1].any()]) == 1:
        return large[0] * np.prod([part[-1] for part in parts if not part[:-1].any()]) * _ROUNDED_UP
    if formula.func in (sp.Max, sp.Min, sp.Abs, sp.Piecewise, LogAddExp):
        return np.max(parts, axis=0) + one * (formula.func is LogAddExp)
    if formula.is_Pow and formula.exp.is_Rational and 0 < formula.exp < 1:
        return parts[0] + one
    return np.full(len(symbols) + 1, np.inf)


def contracting_weights(matrix: np.ndarray) -> np.ndarray | None:
    """Whole numbers c > 0 with cM ≤ c - 1, for a matrix M ≥ 0. They show a spectral radius below 1."""
    if not np.isfinite(matrix).all() or np.abs(np.linalg.eigvals(matrix)).max() >= 1 - 1e-11:
        return None
    exact = np.linalg.solve(np.eye(len(matrix)) - matrix.T, np.ones(len(matrix)))
    for scale in (1.001, 2 + matrix.sum()):
        weights = np.ceil(exact * scale)
        if (weights > 0).all() and (weights @ matrix * (1 + 1e-14) <= weights - 1).all():
            return weights
    return None


class LinearDrift(NamedTuple):
    """On the ``axes``, y = x - slope · level, and the mean change of weights · |y| is at most excess - Σ|y|.

    ``centred`` is the process with y in place of x.
    """

    centred: CasedMap
    axes: list[int]
    slopes: list[sp.Expr]
    weights: np.ndarray
    excess: float

    @classmethod
    def none(cls, cased: CasedMap) -> "LinearDrift":
        return cls(cased, [], [], np.zeros(0), 0.0)


def unbounded_axes(cased: CasedMap) -> list[int]:
    """The places in a box of the reals that the user left unbounded."""
    return [axis for axis, real in enumerate(cased.reals, 1) if not real.is_bounded]


def linear_drift(cased: CasedMap) -> LinearDrift:
    """As many of the unbounded reals as were found to be pulled back."""
    axes = unbounded_axes(cased)
    while axes:
        slopes = _following(cased, axes)
        centred = _centred(cased, axes, slopes)
        table = _mean_growth(centred, axes)
        matrix, others = table[:, axes], np.delete(table[:, :-1], axes, axis=1)
        loose = others.any(axis=1) | ~np.isfinite(table).all(axis=1) | (matrix.diagonal() >= 1)
        if loose.any():
            axes = [axis for axis, is_loose in zip(axes, loose, strict=True) if not is_loose]
        elif (weights := contracting_weights(matrix)) is None:
            break
        else:
            return LinearDrift(centred, axes, slopes, weights, float(weights @ table[:, -1]) * _ROUNDED_UP)
    return LinearDrift.none(cased)


def _following(cased: CasedMap, axes: list[int]) -> list[sp.Expr]:
    """A guess: the multiples of the level at which the linear parts of the formulas would leave the reals."""
    formulas = [cased.moves[0].on_noise[0].reals[axis - 1] for axis in axes]
    table = sp.Matrix([[formula.coeff(cased.symbols[k]) for k in (0, *axes)] for formula in formulas])
    system = sp.eye(len(axes)) - table[:, 1:]
    if table.free_symbols or table[:, 0].is_zero_matrix or system.det() == 0:
        return [sp.S.Zero] * len(axes)
    return list(system.LUsolve(table[:, 0]))


def _centred(cased: CasedMap, axes: list[int], slopes: list[sp.Expr]) -> CasedMap:
    level, by_axis = cased.symbols[0], {k: x for k, x in zip(axes, slopes, strict=True) if x != 0}
    if not by_axis:
        return cased

    def placed(formula: sp.Basic) -> sp.Basic:
        shifted = {cased.symbols[k]: cased.symbols[k] + slope * level for k, slope in by_axis.items()}
        return distributed(formula.xreplace(shifted))

    def moved(case: MoveCase) -> MoveCase:
        reals = (x - by_axis.get(k, 0) * (level + case.jump) for k, x in enumerate(case.reals, 1))
        return replace(case, reals=tuple(reals)).rewritten(placed)

    moves = tuple(
        CasedMove(move.phase, placed(move.probability), sp.S.Zero, tuple(map(moved, move.on_noise)))
        for move in cased.moves
    )
    is_moved = np.isin(np.arange(len(cased.symbols)), list(by_axis))
    limits = StateBoxes(
        np.where(is_moved, -np.inf, cased.limits.low), np.where(is_moved, np.inf, cased.limits.high)
    )
    return replace(cased, moves=moves, limits=limits)


def _mean_growth(cased: CasedMap, axes: list[int]) -> np.ndarray:
    """A row g for each of the axes, with E|x′| ≤ g · (|level|, |reals|, 1)."""
    everywhere, symbols = cased.on(cased.limits), (*cased.symbols, DRAW)

    def of_move(move: CasedMove) -> np.ndarray:
        by_case = [[growth(case.reals[k - 1], symbols, everywhere) for k in axes] for case in move.on_noise]
        return np.max(by_case, axis=0)

    def in_phase(moves: list[CasedMove]) -> np.ndarray:
        tables = np.array([of_move(move) for move in moves])
        chances = np.array([everywhere.bounds(move.probability).high for move in moves]).clip(1e-300, 1)
        return np.minimum((chances[:, None, None] * tables).sum(axis=0) * _ROUNDED_UP, tables.max(axis=0))

    with np.errstate(invalid="ignore"):
        table = np.max([in_phase(cased.moves_from(phase)) for phase in range(cased.phases)], axis=0)
        table = np.nan_to_num(table, nan=np.inf, posinf=np.inf)
    for row in table:
        row[-1] += row[-2] * mean_size(cased.noise) if row[-2] else 0.0
    return np.delete(table, -2, axis=1)
