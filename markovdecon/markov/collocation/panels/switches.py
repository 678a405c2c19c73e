"""Where the panels of a mesh must end, because a formula jumps or has a kink there."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import sympy as sp
from sympy.core.relational import Relational

from markovdecon.markov.collocation.panels.features import Steepness, kernel_steepness, steepness_of
from markovdecon.markov.collocation.panels.form import HybridForm
from markovdecon.markov.collocation.panels.outcomes import States, common_chart, in_each_phase
from markovdecon.markov.collocation.panels.preimages import preimages
from markovdecon.markov.spans import Block
from markovdecon.symbolic.cells import cells
from markovdecon.symbolic.functions import SWITCHED

# More than this many would crowd the mesh, so refinement is left to find those that matter.
_MOST_SCANNED, _MOST_PREIMAGES = 32, 8


class Switches(NamedTuple):
    """Coordinates, and the small intervals, one a row, within which floats leave their true places."""

    places: np.ndarray
    brackets: np.ndarray


def with_marks(edges: np.ndarray, marks: np.ndarray) -> np.ndarray:
    """The edges and the marks. An edge that is a mark up to rounding gives way to it."""
    distinct = ~np.isclose(edges[:, None], marks, rtol=1e-14, atol=0).any(axis=1)
    return np.union1d(edges[distinct], marks[np.isfinite(marks)])


def switches(
    kernels: Sequence[HybridForm], functions: Sequence[sp.Expr], window: Block, edges: np.ndarray
) -> Switches:
    """Coordinates at which a kernel or a function changes its formula, and those that lead there.

    Polynomial conditions are solved, and the others are found by a scan of the panels between ``edges``.
    """
    chart = common_chart(kernels)
    found = chart.coordinate_of(_solved(kernels, functions, window))
    outline = with_marks(edges, found)
    formulas = {formula for function in functions for formula in in_each_phase(function, kernels[0])}
    scans = [steepness_of(formula, kernels[0], chart, window, tuple(outline)) for formula in formulas]
    scans += [kernel_steepness(kernel, chart, window, tuple(outline)) for kernel in kernels]
    found = _joined(found, np.concatenate([scan.switches for scan in scans]), _MOST_SCANNED, outline)
    places = _joined(found, _leading_to(found, kernels, window, outline), _MOST_PREIMAGES, outline)
    return Switches(places, _brackets(found, scans, kernels, outline))


def _brackets(
    places: np.ndarray, scans: list[Steepness], kernels: Sequence[HybridForm], edges: np.ndarray
) -> np.ndarray:
    """A place is known to a few roundings, and the noise that leads there to a rounding of the interval."""
    inner = places[(edges[0] < places) & (places < edges[-1])]
    is_noisy = any(b.memory.has(kernel.noise.symbol) for kernel in kernels for b in kernel.branches)
    radii = 4 * np.spacing(np.maximum(np.abs(inner), is_noisy * min(np.ptp(edges), 1) / 4))
    for scan in scans:
        is_same = np.abs(inner[:, None] - scan.switches) <= scan.radii
        radii = np.maximum(radii, (is_same * scan.radii).max(axis=1, initial=0))
    return np.c_[inner - radii, inner + radii]


def _leading_to(
    targets: np.ndarray, kernels: Sequence[HybridForm], window: Block, edges: np.ndarray
) -> np.ndarray:
    """Coordinates from which a step with no noise in it lands on a target. There Pv jumps if v does."""
    inner = np.sort(targets[(edges[0] < targets) & (targets < edges[-1])])
    if not len(inner):
        return inner
    heights, phases = np.divmod(np.arange(window.size * len(kernels[0].phases)), len(kernels[0].phases))
    layers = States(np.zeros(len(heights)), heights + float(window.lower), phases)
    chart = common_chart(kernels)
    return np.concatenate([preimages(kernel, chart, edges, layers, inner).coordinates for kernel in kernels])


def _joined(known: np.ndarray, more: np.ndarray, most: int, edges: np.ndarray) -> np.ndarray:
    """The known points, with those of ``more`` that differ by more than rounding, if they are few."""
    more, rounding = np.sort(more), 1e-11 * np.ptp(edges)
    is_first = np.diff(more, prepend=-np.inf) > rounding
    is_new = (np.abs(more[:, None] - np.r_[known, edges[[0, -1]]]) > rounding).all(axis=1)
    new = more[is_first & is_new]
    return np.r_[known, new] if len(new) <= most else known


@lru_cache(maxsize=64)
def _kinks(function: sp.Expr) -> set[sp.Basic]:
    return function.atoms(*SWITCHED)


@lru_cache(maxsize=64)
def _formulas_with_cases(kernels: tuple[HybridForm, ...], functions: tuple[sp.Expr, ...]) -> set[sp.Basic]:
    formulas = {node.subs(kernels[0].values) for function in functions for node in _kinks(function)}
    formulas |= {x for kernel in kernels for move in kernel.moves for x in (move.probability, move.shift)}
    formulas |= {x for k in kernels for b in k.branches for x in (*b.guards, b.lower, b.upper)}
    return {formula for formula in formulas if _kinks(formula)}


@lru_cache(maxsize=64)
def _switching_memories(formulas: frozenset[sp.Basic], memory: sp.Symbol, *ends: sp.Expr) -> list[float]:
    return [float(cell.lower) for cell in cells(list(formulas), memory, *ends) if cell.is_point]


def _solved(kernels: Sequence[HybridForm], functions: Sequence[sp.Expr], window: Block) -> list[float]:
    """Values of the memory at which a polynomial condition changes."""
    first, formulas = kernels[0], _formulas_with_cases(tuple(kernels), tuple(functions))
    kinks = (
        node for formula in formulas for node in _kinks(formula) if isinstance(node, Relational | sp.Abs)
    )
    mixed = [node for node in kinks if node.free_symbols == set(first.symbols) and not node.has(sp.Piecewise)]
    by_level = {node.subs(first.level, level) for node in mixed for level in window.levels()[:64]}
    return _switching_memories(frozenset(formulas | by_level), first.memory, *first.interval)
