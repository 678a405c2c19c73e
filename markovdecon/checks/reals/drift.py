"""Foster's drift condition for a process with several reals, or an unbounded one.

V = K·(|level| + h) + c·|y|. The last term holds the reals that a linear bound pulls back (see ``growth``).
The heights h ≥ 0 are constant on cells of the other reals, and pay for the few steps in which a memory can
still push a far level outward. They come from value iteration on the cells. Where some |y| exceeds T, its
term outweighs the others. Elsewhere the level is beyond N, and |level| + h falls by a multiple of 1/K.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import groupby, product
from typing import NamedTuple

import numpy as np
import sympy as sp

from markovdecon.checks.reals.cases import CasedMap, CasedMove, MoveCase, StateBoxes, cased_map
from markovdecon.checks.reals.cells import CellChain, CellGrid
from markovdecon.checks.reals.direct import DirectSteps
from markovdecon.checks.reals.growth import LinearDrift, linear_drift, unbounded_axes
from markovdecon.checks.reals.noise_bounds import pieces
from markovdecon.checks.reals.steering import can_steer
from markovdecon.errors import AnalysisError
from markovdecon.intervals.arrays import constant_bounds, distributed
from markovdecon.markov.drift import DriftCertificate
from markovdecon.markov.form import DescribedForm
from markovdecon.symbolic.charts import Chart
from markovdecon.symbolic.exact import Number
from markovdecon.symbolic.time_limits import remembered

# The heights are fitted this far out, where a real of this size is negligible. Floats hold both exactly.
_FAR_LEVEL, _WIDEST = 2.0**40, 2.0**24
# A fit that fails within these limits has cost a few seconds.
_NOISE_PIECES, _MOST_CELLS, _MOST_ROUNDS = 16, 3000, 400
# Each try at the heights asks for a fall of 2/K.
_SCALES = (8, 64, 1024, 2**16)


@dataclass(frozen=True)
class RegionCertificate(DriftCertificate):
    """The inequality holds for a smaller C too: the states in which the condition ``region`` holds."""

    region: sp.Basic = sp.true

    def scaled_to(self, epsilon: Number = 1) -> "RegionCertificate":
        plain = super().scaled_to(epsilon)
        return replace(self, function=plain.function, epsilon=plain.epsilon, b=plain.b)


class RealsDrift(NamedTuple):
    """A certificate in the coordinates. In C, no real is larger than its entry of ``sizes``."""

    certificate: RegionCertificate
    sizes: np.ndarray


class _Heights(NamedTuple):
    """On one side: K·h, which is whole, on the cells between some cuts of each real."""

    side: int
    cuts: list[np.ndarray]
    values: np.ndarray
    scale: int


@remembered(32)
def reals_drift(kernel: DescribedForm) -> RealsDrift | str:
    """A proof, or the reason why none was found."""
    original = cased_map(kernel)
    charts = dict(zip(original.symbols[1:], original.coordinates.charts, strict=True))
    cased, level = _with_level(original, kernel)
    linear = linear_drift(cased)
    found = _drift(kernel, cased, linear, level, charts)
    if isinstance(found, RealsDrift) or linear.axes or cased is not original:
        return found
    tries = (
        _drift(kernel, other, LinearDrift.none(other), level, written)
        for other, written in _in_differences(original, charts)
    )
    return next((proof for proof in tries if isinstance(proof, RealsDrift)), found)


def _in_differences(
    cased: CasedMap, charts: dict[sp.Symbol, Chart]
) -> Iterator[tuple[CasedMap, dict[sp.Symbol, Chart]]]:
    """The process in the differences of neighbours, with a 0 put between two of the reals.

    Log weights against a common reference are then ratios of neighbours, whose signs a cell can keep.
    """
    reals, count = sp.Matrix(cased.symbols[1:]), len(cased.reals)
    if count < 3 or np.isfinite(cased.limits)[:, 1:].any() or any(x.log_odds for x in charts.values()):
        return
    for place in sorted(range(1, count), key=lambda place: abs(2 * place - count + 0.5))[:2]:
        basis = sp.eye(count)
        for k in (*range(place - 1), *range(place + 1, count)):
            basis[k, k + 1 if k < place else k - 1] = -1
        written = zip(reals, basis * sp.Matrix([chart.symbol for chart in charts.values()]), strict=True)
        yield _in_basis(cased, basis), {x: replace(charts[x], symbol=y) for x, y in written}


def _in_basis(cased: CasedMap, basis: sp.Matrix) -> CasedMap:
    """The process with basis · reals in the place of its reals, all of which are unbounded."""
    reals = sp.Matrix(cased.symbols[1:])
    old = dict(zip(reals, basis.inv() * reals, strict=True))

    def placed(formula: sp.Basic) -> sp.Basic:
        return distributed(formula.xreplace(old))

    def moved(move: CasedMove) -> CasedMove:
        cases = (
            replace(x, reals=tuple(basis * sp.Matrix(x.reals))).rewritten(placed) for x in move.on_signal
        )
        return CasedMove(move.phase, placed(move.probability), placed(move.shift), tuple(cases))

    return replace(cased, moves=tuple(map(moved, cased.moves)))


def _drift(
    kernel: DescribedForm,
    cased: CasedMap,
    linear: LinearDrift,
    level: sp.Symbol,
    charts: dict[sp.Symbol, Chart],
) -> RealsDrift | str:
    """``charts`` say how each of the reals is written in the user's coordinates."""
    is_promoted = len(cased.reals) < len(kernel.space.real)
    sides = [side for side, end in zip((-1, 1), cased.limits, strict=True) if np.isinf(end[0])]
    found = [_heights(linear, side) for side in sides]
    heights = [side for side in found if side is not None]
    if len(heights) < len(sides):
        return f"no V was found that falls as {level} → {'-' * (sides[found.index(None)] < 0)}∞"
    scale = max((side.scale for side in heights), default=0) * (math.ceil(linear.excess) + 1)
    highest = max((side.values.max() * scale / side.scale for side in heights), default=0)
    rise = math.ceil(scale * cased.reach + highest + linear.excess) + 1
    start = _least_start(linear, heights, rise)
    if start is None:
        return "the reals that are pulled back range too widely"
    sizes = np.full(len(cased.reals), np.inf)
    offsets = [
        charts[cased.symbols[k]].symbol - x * level for k, x in zip(linear.axes, linear.slopes, strict=True)
    ]
    for axis, slope in zip(linear.axes, linear.slopes, strict=True):
        levels = max(start, *np.nan_to_num(np.abs(cased.limits)[:, 0], posinf=0))
        sizes[axis - 1] = rise + float(constant_bounds(slope).size) * levels + 1
    free = [str(cased.reals[axis - 1].symbol) for axis in unbounded_axes(cased) if axis not in linear.axes]
    if free and (is_promoted or not can_steer(cased, sizes, None)):
        return f"nothing was shown to bring {' and '.join(free)} back from far away"
    function = sp.Add(*(int(weight) * abs(y) for weight, y in zip(linear.weights, offsets, strict=True)))
    if heights:
        below, above = (_written(x, scale // x.scale, cased, charts) for x in (heights[0], heights[-1]))
        function += scale * abs(level) + sp.Piecewise((above, level >= 0), (below, True))
    region = sp.And(*(side * level < start for side in sides), *(abs(y) <= rise for y in offsets))
    levels = kernel.levels.clipped(
        *(side * (start - 1) if side in sides else side * 2**200 for side in (-1, 1))
    )
    certificate = RegionCertificate(function, sp.S.One, sp.Integer(rise), levels.levels(), region)
    try_directly(kernel, certificate, max(start, rise))
    if is_promoted:
        sizes = np.insert(sizes, [real.symbol for real in kernel.space.real].index(level), start)
    return RealsDrift(certificate, sizes)


def _with_level(cased: CasedMap, kernel: DescribedForm) -> tuple[CasedMap, sp.Symbol]:
    """The coordinate that moves by jumps. Without a level, a real that does so takes its place."""
    cases = [case for move in cased.moves for case in move.on_noise]
    for axis in [] if kernel.has_level else unbounded_axes(cased):
        if all(distributed(case.reals[axis - 1] - cased.symbols[axis]).is_number for case in cases):
            return _promoted(cased, axis), cased.reals[axis - 1].symbol
    return cased, kernel.level


def _promoted(cased: CasedMap, axis: int) -> CasedMap:
    level, others = cased.symbols[axis], [k for k in range(1, len(cased.symbols)) if k != axis]

    def jumping(case: MoveCase) -> MoveCase:
        jump = distributed(case.reals[axis - 1] - level)
        return replace(case, jump=jump, reals=tuple(case.reals[k - 1] for k in others))

    return replace(
        cased,
        reals=tuple(cased.reals[k - 1] for k in others),
        symbols=tuple(cased.symbols[k] for k in (axis, *others)),
        limits=StateBoxes(*(end[[axis, *others]] for end in cased.limits)),
        moves=tuple(
            CasedMove(move.phase, move.probability, sp.S.Zero, tuple(map(jumping, move.on_noise)))
            for move in cased.moves
        ),
    )


def _far_chain(
    linear: LinearDrift, side: int, cuts: list[np.ndarray], start: float, width: float
) -> CellChain:
    """The steps from the levels beyond ``start``, while the reals with a drift are within ``width``."""
    cased = linear.centred
    low, high = (end.copy() for end in cased.limits)
    low[0], high[0] = sorted((side * start, side * np.inf))
    low[linear.axes], high[linear.axes] = np.clip([[-width], [width]], low[linear.axes], high[linear.axes])
    edges = [np.r_[a, inner, b] for a, inner, b in zip(low, [[], *cuts], high, strict=True)]
    grid = CellGrid(cased.phases, tuple(x[:-1] for x in edges), tuple(x[1:] for x in edges))
    return CellChain(cased, grid, pieces(cased.noise, _NOISE_PIECES))


def _cuts(linear: LinearDrift, axis: int, fineness: int) -> np.ndarray:
    low, high = (end[axis] for end in linear.centred.limits)
    if axis in linear.axes or not fineness:
        return np.zeros(0)
    if np.isfinite(high - low):
        marks = np.round(np.linspace(low, high, 2 * fineness + 1)[1:-1] * 1024) / 1024
    else:
        marks = np.outer((-1, 1), np.r_[0, 4.0 ** np.arange(fineness - 1)]).ravel()
    return np.unique(marks[(low < marks) & (marks < high)])


def _heights(linear: LinearDrift, side: int) -> _Heights | None:
    cased = linear.centred
    for fineness in (0, 1, 3, 8):
        cuts = [_cuts(linear, axis, fineness) for axis in range(1, len(cased.symbols))]
        cells = cased.phases * math.prod(len(marks) + 1 for marks in cuts)
        with suppress(AnalysisError):
            if cells > _MOST_CELLS:
                break
            chain = _far_chain(linear, side, cuts, _FAR_LEVEL, _WIDEST)
            for scale in _SCALES:
                values = np.zeros(cells)
                for _ in range(_MOST_ROUNDS):
                    lacking = chain.most_change(values / scale) * scale + 2
                    if (lacking <= 0).all():
                        return _Heights(side, cuts, values, scale)
                    values += np.ceil(lacking).clip(0)
    return None


def _least_start(linear: LinearDrift, heights: list[_Heights], width: float) -> int | None:
    """The first N tried from which each side's |level| + h falls by 1/K."""
    least = max(linear.centred.reach, *np.nan_to_num(np.abs(linear.centred.limits)[:, 0], posinf=0))

    def falls(side: _Heights, start: int) -> bool:
        chain = _far_chain(linear, side.side, side.cuts, start, width)
        return bool((chain.most_change(side.values / side.scale) * side.scale <= -1).all())

    starts = (2**k for k in (*range(1, 11), 14, 20, 30, 40) if 2**k > least or not heights)
    return next((start for start in starts if all(falls(side, start) for side in heights)), None)


def _written(heights: _Heights, factor: int, cased: CasedMap, charts: dict[sp.Symbol, Chart]) -> sp.Expr:
    """The heights as a formula in the user's coordinates."""

    def nested(values: np.ndarray, axis: int) -> sp.Expr:
        if not values.ndim:
            return factor * sp.Integer(int(values))
        chart, cases = charts[cased.symbols[axis + 1]], []
        ends = zip((nested(part, axis + 1) for part in values), [*heights.cuts[axis], None], strict=True)
        for formula, run in groupby(ends, key=lambda end: end[0]):
            *_, (_, cut) = run
            cases.append(
                (formula, sp.true if cut is None else chart.symbol < _value(chart, sp.Rational(cut)))
            )
        return sp.Piecewise(*cases)

    table = heights.values.reshape(cased.phases, *(len(marks) + 1 for marks in heights.cuts))
    phases = zip(cased.coordinates.phases, table, strict=True)
    return cased.coordinates.space.by_phase({phase: nested(part, 0) for phase, part in phases})


def _value(chart: Chart, coordinate: sp.Expr) -> sp.Expr:
    share = 1 / (1 + sp.exp(-coordinate))
    return chart.lower + (chart.upper - chart.lower) * share if chart.log_odds else coordinate


def try_directly(kernel: DescribedForm, certificate: RegionCertificate, size: float) -> None:
    """Evaluate ΔV by a quadrature of its own, on both sides of C's edges and far beyond them."""
    direct, rng = DirectSteps(kernel), np.random.default_rng(0)
    first, last = certificate.levels[0], certificate.levels[-1]
    levels = [first - 1000, first - 1, first, 0, last, last + 1, last + 1000]
    marks = [side * x for side, x in product((-1, 1), (0, 0.3, 1, 7, size, 1.5 * size + 2, 1e3 * size))]
    phases, count = range(len(direct.coordinates.phases)), len(kernel.space.real)
    rows = np.column_stack([rng.choice(values, 400) for values in (phases, levels, *[marks] * count)])
    rows = rows.astype(float).clip(*direct.coordinates.limits)
    inside = direct.value(sp.Piecewise((1, certificate.region), (0, True)), rows)
    allowed = float(certificate.b) * (inside + 1 / 200) - 1
    if (failed := direct.change(certificate.function, rows) > allowed).any():
        raise AnalysisError(f"a direct test of V failed at {direct.coordinates.describe(rows[failed][0])}")
