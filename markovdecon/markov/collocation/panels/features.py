"""Where the formulas of a hybrid kernel, or a function, do something that a mesh could step over.

A spike 1e-5 wide is invisible at every node. But it is made by a call such as exp(u) or 1/u, whose argument
u is tamer, and on the right scale u has a corner there that shows from afar: the scale is asinh(u) for
exp(u), and log|u| for 1/u. So pieces are cut until all arguments look straight on their scales.
"""

from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import sympy as sp
from sympy.core.relational import Relational

from markovdecon.markov.collocation.panels.form import HybridForm
from markovdecon.markov.collocation.panels.mesh import Outline, PanelMesh
from markovdecon.markov.collocation.panels.outcomes import as_float, charted
from markovdecon.markov.spans import Block
from markovdecon.symbolic.arrays import array_function
from markovdecon.symbolic.charts import COORDINATE, Chart
from markovdecon.symbolic.exponentials import Held, LogAddExp, Peak
from markovdecon.symbolic.functions import SWITCHED, switches

# What matters of an argument: its value, its order of magnitude, or its sign.
_VALUE, _MAGNITUDE, _SIGN = range(3)
# A steep piece is cut at every other sample, and so shrinks eightfold in a round.
_SAMPLES = np.linspace(0, 1, 17)
# More steep pieces than this are an oscillation, which no cuts would resolve.
_MOST_STEEP_PIECES = 400
# In nodes of a formula's tree. The shorter arguments inside a longer one are still scanned.
_LONGEST_ARGUMENT = 250
_NOISE_CENTRE, _NOISE_SCALE = sp.symbols("_centre _scale", real=True)


def _own_arguments(node: sp.Basic) -> Iterator[tuple[int, sp.Expr]]:
    if isinstance(node, SWITCHED):
        if not (isinstance(node, Relational) and node.has(sp.oo, -sp.oo)):
            yield from ((_SIGN, switch) for switch in switches(node))
    elif isinstance(node, sp.log):
        yield _MAGNITUDE, node.args[0]
    elif isinstance(node, sp.Pow):
        if not node.exp.is_number or abs(node.exp) > 16:
            yield _VALUE, node.exp * sp.log(abs(node.base) + sp.Float(1e-300), evaluate=False)
        if not (node.exp.is_Integer and node.exp > 0):
            yield _SIGN if node.exp.is_positive else _MAGNITUDE, node.base
    elif isinstance(node, sp.Function) and not isinstance(node, sp.Piecewise | Held | LogAddExp | Peak):
        yield from ((_VALUE, argument) for argument in node.args if isinstance(argument, sp.Expr))


class _Argument(NamedTuple):
    kind: int
    formula: sp.Expr
    # The conditions that select its case, each with the truth that it must have.
    case: tuple[tuple[sp.Basic, bool], ...] = ()


@lru_cache(maxsize=4096)
def _length(node: sp.Basic) -> int:
    return 1 + sum(map(_length, node.args))


@lru_cache(maxsize=4096)
def _arguments_in(node: sp.Basic) -> frozenset[_Argument]:
    if not isinstance(node, sp.Piecewise):
        pairs = _own_arguments(node) if _length(node) <= _LONGEST_ARGUMENT else ()
        own = frozenset(_Argument(kind, formula) for kind, formula in pairs if formula.has(COORDINATE))
        return own.union(*map(_arguments_in, node.args))
    found, earlier = set[_Argument](), list[tuple[sp.Basic, bool]]()
    for value, condition in node.args:
        is_usable = condition != sp.true and _length(condition) <= _LONGEST_ARGUMENT
        case = (*earlier, *[(condition, True)] * is_usable)
        found |= _arguments_in(condition)
        found |= {argument._replace(case=case + argument.case) for argument in _arguments_in(value)}
        earlier += [(condition, False)] * is_usable
    return frozenset(found)


class _Arguments:
    """The arguments in some formulas that use the coordinate. Each is NaN where no case of it applies."""

    def __init__(self, formulas: tuple[sp.Basic, ...], symbols: tuple[sp.Symbol, ...]) -> None:
        self._cases: dict[tuple[int, sp.Expr], list[tuple[tuple[sp.Basic, bool], ...]]] = {}
        for kind, formula, case in frozenset().union(*map(_arguments_in, formulas)):
            self._cases.setdefault((kind, formula), []).append(case)
        used = {formula for _, formula in self._cases}
        used |= {condition for cases in self._cases.values() for case in cases for condition, _ in case}
        self._functions = {formula: array_function(formula, symbols) for formula in used}
        self.kinds = np.array([kind for kind, _ in self._cases])
        self.use_last_symbol = any(formula.has(symbols[-1]) for formula in used)

    def at(self, *values: float | np.ndarray) -> np.ndarray:
        found, rows = {formula: function(*values) for formula, function in self._functions.items()}, []
        for (_, formula), cases in self._cases.items():
            applies = np.zeros(found[formula].shape, dtype=bool)
            for case in cases:
                applies |= np.all([found[condition] == truth for condition, truth in case], axis=0)
            rows.append(np.where(applies, found[formula], np.nan))
        return np.array(rows)


_arguments = lru_cache(maxsize=256)(_Arguments)


def _is_steep(kinds: np.ndarray, arguments: np.ndarray) -> np.ndarray:
    """For each piece, whether an argument has a corner. The axes are argument, level, piece and sample."""
    values, magnitudes, signs = (arguments[kinds == kind] for kind in (_VALUE, _MAGNITUDE, _SIGN))
    # A condition that switches just at the end of a piece does nothing inside it.
    for end, inner in ((0, 1), (-1, -2)):
        signs[..., end][np.abs(signs[..., end]) <= 1e-12 * np.abs(signs[..., inner])] = np.nan
    scaled = np.concatenate([np.arcsinh(values), np.log(np.abs(magnitudes)), np.log(np.abs(signs))])
    # A parabola's tip bends three neighbouring samples by more than this, wherever it lies among them.
    has_corner = (np.abs(np.diff(scaled, 2)) > 0.7).any(axis=(0, 1, 3))
    return has_corner | (np.abs(np.diff(np.sign(signs))) > 0).any(axis=(0, 1, 3))


def _is_rounded(signs: np.ndarray) -> np.ndarray:
    """For each piece, whether an argument changes sign in steps, so that floats cannot say just where."""
    has_steps = (np.diff(signs) == 0).any(axis=-1)
    return (has_steps & (np.ptp(np.sign(signs), axis=-1) > 0)).any(axis=(0, 1))


def _sign_changes(points: np.ndarray, signs: np.ndarray) -> np.ndarray:
    """A row for each two neighbouring samples of unlike sign: the two, and the one that is nearer 0."""
    argument, level, piece, sample = np.nonzero(np.abs(np.diff(np.sign(signs))) > 0)
    before, after = (np.abs(signs[argument, level, piece, sample + k]) for k in (0, 1))
    left, right = points[piece, sample], points[piece, sample + 1]
    return np.unique(np.c_[left, right, np.where(before <= after, left, right)], axis=0)


def _sharpest(changes: list[np.ndarray]) -> np.ndarray:
    """Each change of sign, from the last and finest scan that saw it."""
    found = np.zeros(0)
    for left, right, nearer in (rows.T for rows in reversed(changes)):
        is_known = np.searchsorted(found, right, "right") > np.searchsorted(found, left, "left")
        found = np.union1d(found, nearer[~is_known])
    return found


def _rounding_radii(places: np.ndarray, signs_at: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """In floats an argument moves in steps, and its true root may be a few of those away."""
    distances = np.maximum(np.abs(np.spacing(places)), 1e-30)[:, None] * 2.0 ** np.arange(60)
    left, right = (signs_at(places[:, None] + side * distances) for side in (-1, 1))
    has_moved = (left[..., 1:] != left[..., :-1]) & (right[..., 1:] != right[..., :-1])
    is_clear = (has_moved & (np.sign(left) * np.sign(right) < 0)[..., 1:]).any(axis=(0, 1))
    return 4 * distances[np.arange(len(places)), 1 + is_clear.argmax(axis=-1)]


class Steepness(NamedTuple):
    """``cuts`` close in on each feature. ``singular`` holds the pieces that never looked straight.

    ``switches`` are where a condition changes its truth, up to the ``radii`` that its rounding leaves.
    """

    cuts: np.ndarray
    singular: np.ndarray
    switches: np.ndarray
    radii: np.ndarray


@lru_cache(maxsize=32)
def _steep_pieces(
    formulas: tuple[sp.Basic, ...],
    constants: tuple[tuple[sp.Symbol, float], ...],
    level: sp.Symbol,
    window: Block,
    edges: Outline,
    narrowest: float,
) -> Steepness:
    arguments = _arguments(formulas, (*dict(constants), COORDINATE, level))
    kinds = arguments.kinds
    pieces, cuts, singular = np.c_[edges[:-1], edges[1:]], [np.zeros(0)], [np.zeros((0, 2))]
    changes = list[np.ndarray]()
    levels = np.array(window.levels() if arguments.use_last_symbol else [0], dtype=float)

    def sampled(points: np.ndarray) -> np.ndarray:
        return arguments.at(*dict(constants).values(), points, levels[:, None, None])

    while len(kinds) and len(pieces):
        points = pieces[:, :1] * (1 - _SAMPLES) + pieces[:, 1:] * _SAMPLES
        with np.errstate(all="ignore"):
            found = sampled(points)
            is_rounded = _is_rounded(found[kinds == _SIGN]) & (np.diff(pieces)[:, 0] < 1e-7 * np.ptp(edges))
            is_steep = _is_steep(kinds, found)
        changes.append(_sign_changes(points, found[kinds == _SIGN]))
        pieces, is_rounded = pieces[is_steep], is_rounded[is_steep]
        middles = pieces.mean(axis=1)
        wide = np.diff(pieces)[:, 0] > np.maximum(1e-14 * np.abs(middles), narrowest)
        wide &= ~is_rounded & (len(pieces) <= _MOST_STEEP_PIECES)
        singular.append(pieces[~wide])
        parts = points[is_steep][wide, ::2]
        cuts.append(parts.ravel())
        pieces = np.c_[parts[:, :-1].ravel(), parts[:, 1:].ravel()]
    places = _sharpest(changes)
    radii = _rounding_radii(places, lambda t: sampled(t)[kinds == _SIGN]) if len(places) else places
    return Steepness(np.unique(np.concatenate(cuts)), np.concatenate(singular), places, radii)


def _constants(kernel: HybridForm) -> tuple[tuple[sp.Symbol, float], ...]:
    return tuple((symbol, as_float(value)) for symbol, value in kernel.values.items())


def steepness_of(
    formula: sp.Expr, kernel: HybridForm, chart: Chart, window: Block, outline: Outline
) -> Steepness:
    """The features of a function of the memory and the level."""
    formulas = (charted(formula, kernel, chart, False),)
    return _steep_pieces(formulas, _constants(kernel), kernel.level, window, outline, 1e-120)


def unintegrated(
    function: Callable[[np.ndarray], np.ndarray], singular: np.ndarray, mesh: PanelMesh
) -> np.ndarray:
    """By level and panel, what the singular pieces may add to a function's mean: ∞ at a pole like 1/x.

    Near each, the function is taken to grow as a power of the distance, with the exponent that it shows.
    """
    middles, widths = singular.mean(axis=1), np.diff(singular)[:, 0]
    offsets = np.r_[-32 * widths, 32 * widths]
    points = np.tile(middles, 2)[:, None] + offsets[:, None] * 256.0 ** np.arange(3)
    inside = ((mesh.edges[0] < points) & (points < mesh.edges[-1])).all(axis=1)
    near, middle, far = np.moveaxis(function(points[inside]), -1, 0)
    exponent = np.log(np.abs((near - middle) / (middle - far))) / np.log(256)
    remainders = 4 * np.abs((near - middle) * offsets[inside]) / np.where(exponent < 0.98, 1 - exponent, 0)
    # A jump or a kink is no pole.
    remainders[~(np.abs(near) > 1.01 * np.abs(middle)) & np.isfinite(near) | np.isnan(near)] = 0
    found = np.zeros((len(remainders), mesh.panels))
    # Where in its piece a jump lies is not known.
    jumps = np.nan_to_num(np.ptp(function(singular), axis=-1), nan=0, posinf=0)
    np.add.at(found.T, mesh.panel_at(middles), (jumps * widths).T)
    np.add.at(
        found.T, mesh.panel_at(points[inside, 0]), np.nan_to_num(remainders, nan=np.inf, posinf=np.inf).T
    )
    return found / np.diff(mesh.edges)


@lru_cache(maxsize=64)
def _kernel_formulas(kernel: HybridForm, chart: Chart) -> tuple[sp.Basic, ...]:
    formulas, in_chart = set(), lambda formula, target=False: charted(formula, kernel, chart, target)
    for move in kernel.generic_moves:
        shift = in_chart(move.shift)
        formulas |= {in_chart(move.probability), shift}
        for branch in move.branches:
            if any(isinstance(guard, sp.Eq) and guard.lhs == kernel.memory for guard in branch.guards):
                continue
            formulas |= {in_chart(guard) for guard in branch.guards}
            formulas.add(in_chart(branch.memory, True).xreplace({kernel.noise.symbol: _NOISE_CENTRE}))
            # A limit matters through the noise's tail, for which any function of its value can stand.
            limits = (in_chart(x) for x in (branch.lower, branch.upper) if not x.is_infinite)
            formulas |= {sp.atan((x - shift - _NOISE_CENTRE) / _NOISE_SCALE, evaluate=False) for x in limits}
    return tuple(sorted(formulas, key=hash))


def kernel_steepness(kernel: HybridForm, chart: Chart, window: Block, outline: Outline) -> Steepness:
    """The features of a kernel's own formulas."""
    low, centre, high = kernel.noise.quantiles(64)(np.array([0.16, 0.5, 0.84]))
    constants = (*_constants(kernel), (_NOISE_CENTRE, centre), (_NOISE_SCALE, high - low))
    formulas, narrowest = _kernel_formulas(kernel, chart), 1e-13 * np.ptp(outline)
    return _steep_pieces(formulas, constants, kernel.level, window, outline, narrowest)
