"""Rigorous bounds on the residuals f + Pv - w - c over patches of states.

Pv comes as a polynomial on each tile. The tiles are cut further, until w is one polynomial on each and f is
close to one. The residual is then a Chebyshev series, and at most the sum of its coefficients' sizes.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from markovdecon.intervals.chebyshev import INTERPOLATION_ERROR, Intervals, Series, chebyshev_basis
from markovdecon.intervals.discs import Discs, on_discs
from markovdecon.markov.collocation.panels.form import HybridForm
from markovdecon.markov.enclosures.expectations import Expectations, KeptNoise
from markovdecon.markov.enclosures.potential import ExactPotential
from markovdecon.markov.enclosures.tiles import Cover, Patch, Tiles, bisected
from markovdecon.progress import task
from markovdecon.symbolic.charts import COORDINATE

# Few enough for the arrays of intervals to stay in the processor's cache.
_NUMBERS_AT_ONCE = 10_000


class Heights(NamedTuple):
    """On each patch a function is at most ``peak``, and its excess over ``base`` integrates to ``excess``."""

    peak: np.ndarray
    base: np.ndarray
    excess: np.ndarray

    @classmethod
    def flat(cls, heights: np.ndarray) -> "Heights":
        return cls(heights.copy(), heights.copy(), np.zeros(len(heights)))


class _Smoothness(NamedTuple):
    """How far f strays from its interpolant, and from a constant in the ellipse."""

    errors: np.ndarray
    rounding: np.ndarray
    work: int
    variation: np.ndarray


class Residuals:
    """Residual k has v's column k, the next column for w (or the last again), and ``offsets[k]`` for c.

    ``crude`` is a bound on them all, at every state.
    """

    def __init__(
        self,
        kernel: HybridForm,
        cover: Cover,
        v: ExactPotential,
        offsets: np.ndarray,
        most: float,
        floor: float,
    ) -> None:
        self._kernel, self._cover, self._v, self._offsets = kernel, cover, v, offsets
        self._noise = KeptNoise.of(kernel, floor)
        self.crude = float(most + np.abs(offsets).max() + 2 * v.sizes.max())

    def over(self, patches: list[Patch], tolerances: np.ndarray) -> Heights:
        """Bounds on the residuals' absolute values. They exceed the truth by about the tolerances."""
        first = self._cover.tiles(patches, tolerances)
        expectations = partial(Expectations, self._kernel, self._cover.cases, self._v, self._noise)
        found: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        with task("bounding residuals", len(patches)) as progress:
            spans = np.bincount(first.patch, _widths(first))
            for tiles, trial, final in bisected(first, expectations, self.crude):
                tiles = tiles.part(final)
                found += self._bounds(tiles, trial.series(final), patches)
                progress.advance(float((_widths(tiles) / spans[tiles.patch]).sum()))
        return _heights(*map(np.concatenate, zip(*found, strict=True)))

    def _cost(self, tiles: Tiles, t: Discs) -> Discs:
        centre, radius, cases = np.empty(t.centre.shape), np.empty(t.centre.shape), self._cover.cases
        levels = tiles.level.reshape(-1, *[1] * (t.centre.ndim - 1))
        for cost in dict.fromkeys(cases[case].cost for case in np.unique(tiles.case)):
            own = np.array([case.cost == cost for case in cases])[tiles.case]
            found = on_discs(cost, {COORDINATE: t[own], self._kernel.level: Discs(levels[own])})
            centre[own], radius[own] = found.centre, found.radius
        return Discs(centre, radius)

    def _smoothness(self, tiles: Tiles) -> _Smoothness:
        around = self._cost(tiles, tiles.intervals.ellipse())
        variation, rounding = around.radius, np.nan_to_num(1e-14 * np.abs(around.centre), posinf=0)
        return _Smoothness(INTERPOLATION_ERROR * variation, rounding, 100 * len(tiles), variation)

    def _cut_at_edges(self, tiles: Tiles, patches: list[Patch]) -> tuple[Intervals, np.ndarray, np.ndarray]:
        """The parts of the tiles that lie in one panel each, with the indices of their tiles and panels."""
        parts = []
        for index, (low, high) in enumerate(zip(*tiles.intervals, strict=True)):
            panels = self._v.panels_of[patches[tiles.patch[index]].box.cell]
            inner = self._v.edges[panels.start + 1 : panels.stop]
            ends = [low, *inner[(low < inner) & (inner < high)], high]
            first = panels.start + np.searchsorted(inner, low, "right")
            parts += [(ends[k], ends[k + 1], index, first + k) for k in range(len(ends) - 1)]
        lows, highs, owners, found = map(np.array, zip(*parts, strict=True))
        return Intervals(lows, highs), owners, found

    def _bounds(
        self, tiles: Tiles, ahead: Series, patches: list[Patch]
    ) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """The patches, widths and bounds of parts of tiles, on which ``ahead`` is Pv."""
        v, steps = self._v, len(self._offsets)
        intervals, owners, panels = self._cut_at_edges(tiles, patches)
        layers = [patches[patch].layer for patch in tiles.patch]
        rows = np.array([v.rows(np.array(layer.level), layer.phase) for layer in layers])
        following = np.minimum(np.arange(steps) + 1, v.coefficients.shape[-1] - 1)
        # The parts stand in for patches, so that each remembers its tile and its panel when it is cut.
        parts, found = replace(tiles.cut_into(intervals, owners), patch=np.arange(len(owners))), []
        # f need not be known better than Pv is.
        parts = replace(parts, tolerance=np.fmax(parts.tolerance, np.fmin(ahead.error[owners], self.crude)))
        for some, smoothness, final in bisected(parts, self._smoothness, self.crude):
            for index in np.array_split(final, min(len(final), 1 + len(final) * steps // _NUMBERS_AT_ONCE)):
                kept = some.part(index)
                owner, nodes = owners[kept.patch], kept.intervals.nodes()
                basis = chebyshev_basis(tiles.intervals.part(owner[:, None]).scaled(nodes), axis=1)
                values = Discs(ahead.coefficients[owner, :steps]) @ basis - self._offsets[:, None]
                values -= v.values(rows[owner], panels[kept.patch], nodes)[:, following]
                values += self._cost(kept, nodes)[:, None]
                # The polynomials are interpolated exactly, so only f can stray.
                residual = Series.through(values, smoothness.variation[index, None]).range().size()
                bound = np.fmin(residual.max(axis=1) + ahead.error[owner], self.crude)
                found.append((tiles.patch[owner], _widths(kept), bound))
        return found


def _widths(tiles: Tiles) -> np.ndarray:
    return tiles.intervals.high - tiles.intervals.low


def _heights(patch: np.ndarray, widths: np.ndarray, bounds: np.ndarray) -> Heights:
    peak = np.zeros(patch.max() + 1)
    np.maximum.at(peak, patch, bounds)
    base = np.minimum(peak, 2 * np.bincount(patch, widths * bounds) / np.bincount(patch, widths))
    return Heights(peak, base, np.bincount(patch, widths * np.maximum(bounds - base[patch], 0)))
