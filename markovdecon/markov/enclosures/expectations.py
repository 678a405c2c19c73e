"""Pv on each tile, as a polynomial with a rigorous error.

Each integral over the noise is a sum over strips between curves. On a strip, v is replaced by the polynomial
q of one panel, which makes the strip's integral analytic in the state. It is then computed by a Gauss rule at
the tile's Chebyshev points, and interpolated. The errors are those of

1. the ends: noise that is dropped, and the gap between a limit and the curve that follows it;
2. the panel: where the next coordinate may leave it, q is not v;
3. the Gauss rule and the interpolation, bounded on Bernstein ellipses (see ``intervals.chebyshev``);
4. rounding.

A strip for which they exceed its mass times the size of v is left out, at that price.

Along a curve the next coordinate y barely moves, which discs cannot see. So y on a strip's middle curve is
replaced by its interpolant, at the price of q's slope times their distance, and y elsewhere in the strip is
reached from there by the mean value theorem. Nothing asks y to be linear in the noise, or even monotone.
"""

from typing import NamedTuple

import numpy as np
import sympy as sp
from flint import arb

from markovdecon.intervals.balls import ball_function, float_above
from markovdecon.intervals.chebyshev import (
    DEGREE,
    GAUSS_ERROR,
    GAUSS_POINTS,
    INTERPOLATION_ERROR,
    LEBESGUE,
    REACH,
    Series,
    at_nodes,
    gauss_rule,
    in_ellipse,
    on_interval,
    stacked,
)
from markovdecon.intervals.discs import UNIT, Discs, on_discs
from markovdecon.intervals.precision import working_precision
from markovdecon.markov.collocation.panels.form import HybridForm
from markovdecon.markov.enclosures.potential import ExactPotential
from markovdecon.markov.enclosures.strips import AtNodes, Strips, strips_between
from markovdecon.markov.enclosures.tiles import Integral, TileFormulas, Tiles
from markovdecon.symbolic.arrays import array_function
from markovdecon.symbolic.charts import COORDINATE

# Few enough for their arrays to stay in the processor's cache.
_STRIPS_AT_ONCE = 96
# A halving may double the strips, so five multiply the work by 32 at most.
_MOST_HALVINGS = 5


class KeptNoise(NamedTuple):
    """The edges of the noise's cells, and a bound on its mass outside them."""

    cells: np.ndarray
    dropped: float

    @classmethod
    def of(cls, kernel: HybridForm, floor: float) -> "KeptNoise":
        noise, cells = kernel.noise, kernel.noise.cells(floor)
        with working_precision(64 + round(-np.log2(floor))):
            above = ball_function(noise.above(noise.symbol), (noise.symbol,))
            return cls(cells, float_above(1 - above((arb(cells[0]),)) + above((arb(cells[-1]),))))


class _Bounded(NamedTuple):
    """Strips, with their panels and bounds. Each array has one entry for each strip."""

    tile: np.ndarray
    left: np.ndarray
    right: np.ndarray
    panel: np.ndarray
    is_kept: np.ndarray
    error: np.ndarray
    # About the size of the strip's integral.
    size: np.ndarray
    wants_halving: np.ndarray

    def part(self, index: np.ndarray) -> "_Bounded":
        return _Bounded(*(array[index] for array in self))

    @property
    def strips(self) -> Strips:
        return Strips(self.tile, self.left, self.right)


class _View(NamedTuple):
    """What is known of each strip. A name that ends in "around" is for complex states, in the ellipse."""

    tile: np.ndarray
    # Where v is taken.
    rows: np.ndarray
    panel: np.ndarray
    # The noise.
    middle: Discs
    half_width: np.ndarray
    noise_around: Discs
    half_width_around: np.ndarray
    # A bound on the weight times the density.
    peak: np.ndarray
    # y on the left, middle and right curves, as series and as ranges. Then its slope in the noise.
    along: Series
    reached: Discs
    slope: Discs
    # How far y gets from the middle of the panel, in its half-widths.
    extent: np.ndarray

    @property
    def mass(self) -> np.ndarray:
        return 2 * self.half_width * self.peak

    @property
    def least_slope(self) -> np.ndarray:
        return np.maximum(np.maximum(self.slope.lower(), -self.slope.upper()), 0)


class _Term:
    """One integral, on the tiles that have it."""

    def __init__(
        self, kernel: HybridForm, integral: Integral, tiles: Tiles, v: ExactPotential, noise: KeptNoise
    ) -> None:
        self._kernel, self._integral, self._v, self._cells = kernel, integral, v, noise.cells
        self._levels, intervals = tiles.level.astype(float), tiles.intervals
        self._whole, self._ellipse, self._nodes = intervals.whole(), intervals.ellipse(), intervals.nodes()
        self._rows = v.rows(tiles.level + integral.jump, integral.phase)
        every = np.arange(len(tiles))
        self._weight, self._weight_around = (
            self._at(integral.weight, every, t).size() for t in (self._whole, self._ellipse)
        )
        strips, self.errors = self._first_strips()
        self._strips = self._fine_enough(strips, tiles.allowed())
        self.errors += np.bincount(self._strips.tile, self._strips.error, len(tiles))
        self.sizes = np.bincount(self._strips.tile, self._strips.size, len(tiles))
        self.work = len(self._strips.tile)

    def _at(self, formula: sp.Expr, tile: np.ndarray, t: Discs, noise: Discs | None = None) -> Discs:
        """A formula on some tiles. ``t`` has all tiles along its first axis, and ``noise`` only those."""
        level = self._levels[tile].reshape(-1, *[1] * (t.centre.ndim - 1))
        values = {COORDINATE: t[tile], self._kernel.level: Discs(level)}
        return on_discs(formula, values if noise is None else values | {self._kernel.noise.symbol: noise})

    def _density(self, noise: Discs) -> Discs:
        return on_discs(self._integral.density, {self._kernel.noise.symbol: noise})

    def _in_floats(self, formula: sp.Expr) -> AtNodes:
        function = array_function(formula, (COORDINATE, self._kernel.level, self._kernel.noise.symbol))
        return lambda tile, x, nodes: function(self._nodes.centre[tile, nodes], self._levels[tile, None], x)

    def _range_of(self, limit: sp.Expr) -> tuple[np.ndarray, np.ndarray]:
        if limit in (sp.oo, -sp.oo):
            return (np.full(len(self._levels), float(limit)),) * 2
        found = self._at(limit, np.arange(len(self._levels)), self._whole)
        return found.lower(), found.upper()

    def _first_strips(self) -> tuple[Strips, np.ndarray]:
        """The strips, and for each tile the error at their ends. What a cut leaves out is dropped noise."""
        integral, cells = self._integral, self._cells
        least, greatest_lower = self._range_of(integral.lower)
        least_upper, greatest = self._range_of(integral.upper)
        bottom, top = np.minimum(cells[0], least_upper), np.maximum(cells[-1], greatest_lower)
        lower, below = self._end_curve(integral.lower, bottom, greatest_lower <= bottom)
        upper, above = self._end_curve(integral.upper, top, least_upper >= top)
        is_met = (least < cells[-1]) & (greatest > cells[0])
        errors = np.where(is_met, (below + above) * self._weight, 0)
        tile = np.flatnonzero(is_met & np.isfinite(errors))
        target, slope = self._in_floats(integral.target), self._in_floats(integral.slope)
        strips = strips_between(
            lower[tile],
            upper[tile],
            cells,
            self._v.edges if integral.slope != 0 else np.zeros(0),
            lambda k, x, nodes: target(tile[k], x, nodes),
            lambda k, x, nodes: slope(tile[k], x, nodes),
        )
        return strips._replace(tile=tile[strips.tile]), errors

    def _end_curve(
        self, limit: sp.Expr, cut: np.ndarray, is_cut: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The curve that follows a limit, or stays at the cut, and the integral between the two."""
        curves, errors = np.zeros((len(cut), DEGREE + 1)), np.where(np.isfinite(cut), 0, np.inf)
        curves[:, 0] = cut
        if len(tile := np.flatnonzero(~is_cut)):
            variation = self._at(limit, tile, self._ellipse).radius
            found = Series.through(self._at(limit, tile, self._nodes), variation)
            noise, rows = found.range(), self._rows[tile]
            reached = self._at(self._integral.target, tile, self._whole, noise)
            height = self._v.sizes[rows] if self._integral.point else self._v.size_on(rows, reached)
            curves[tile] = found.coefficients
            errors[tile] = found.error * self._density(noise).size() * height
        return curves, errors

    def _fine_enough(self, strips: Strips, allowed: np.ndarray) -> _Bounded:
        """Halve the strips that are too wide, unless their tile is to blame and will be halved itself."""
        found = []
        for halvings in range(_MOST_HALVINGS, -1, -1):
            bounded = self._bounded(strips, allowed[strips.tile] / 200)
            # Halving does little for a strip that moves by more than its width.
            middle, half = map(on_interval, _middle_and_half(strips))
            blame = np.bincount(strips.tile, np.where(middle.radius > 2 * half.size(), bounded.error, 0))
            is_hopeful = blame[strips.tile] <= 10 * allowed[strips.tile]
            halving = bounded.wants_halving & is_hopeful & (halvings > 0)
            found.append(bounded.part(~halving))
            if not halving.any():
                break
            strips = strips.part(halving).halves()
        return _Bounded(*map(np.concatenate, zip(*found, strict=True)))

    def _bounded(self, strips: Strips, allowed: np.ndarray) -> _Bounded:
        """Errors 2 and 3 of each strip, or else the price of leaving it out."""
        v, seen = self._v, self._view(strips)
        gauss, replacement, leaving = self._gauss_error(seen), self._replacement(seen), self._leaving(seen)
        error = leaving + self._interpolation_error(seen) + LEBESGUE * gauss + (LEBESGUE + 1) * replacement
        crude = seen.mass * v.sizes[seen.rows]
        size = seen.mass * v.majorant(seen.rows, seen.panel, np.ones(len(crude)))
        is_kept = (error < crude) & (crude > allowed / 4)
        error = np.where(is_kept, error, crude)
        may_turn = (seen.least_slope == 0) & (self._integral.slope != 0)
        from_width = LEBESGUE * gauss + np.where(may_turn, leaving + replacement, 0)
        wants_halving = ~(from_width <= allowed + 1e-13 * size) & ~(error <= allowed)
        return _Bounded(*strips, seen.panel, is_kept, error, np.where(is_kept, size, 0), wants_halving)

    def _view(self, strips: Strips) -> _View:
        tile, target, (middle, half) = strips.tile, self._integral.target, _middle_and_half(strips)
        half_width, half_width_around = on_interval(half).size(), in_ellipse(half).size()
        noise, noise_around = (
            on_interval(middle).widened(half_width),
            in_ellipse(middle).widened(half_width_around),
        )
        curves = at_nodes(stacked([Discs(strips.left), middle, Discs(strips.right)], 0))
        variation = self._at(target, tile, self._ellipse, noise_around).radius
        along = Series.through(self._at(target, tile, self._nodes, curves), variation)
        slope, reached = self._at(self._integral.slope, tile, self._whole, noise), along.range()
        panel = self._panel_at(reached.centre[1])
        return _View(
            tile=tile,
            rows=self._rows[tile],
            panel=panel,
            middle=on_interval(middle),
            half_width=half_width,
            noise_around=noise_around,
            half_width_around=half_width_around,
            peak=self._weight[tile] * self._density(noise).size(),
            along=along,
            reached=reached,
            slope=slope,
            extent=self._extent(panel, reached[1].widened(slope.size() * half_width)),
        )

    def _extent(self, panel: np.ndarray, coordinates: Discs) -> np.ndarray:
        """How far coordinates are from the middle of a panel, in its half-widths."""
        return self._v.panels.part(panel).scaled(coordinates).size()

    def _gauss_error(self, seen: _View) -> np.ndarray:
        """From a bound on the integrand at real states and complex noise."""
        radius = REACH * seen.half_width
        noise = seen.middle.widened(radius)
        slope = self._at(self._integral.slope, seen.tile, self._whole, noise).size()
        extent = self._extent(seen.panel, seen.reached[1].widened(slope * radius))
        height = self._v.majorant(seen.rows, seen.panel, extent) * self._density(noise).size()
        return GAUSS_ERROR * height * seen.half_width * self._weight[seen.tile]

    def _interpolation_error(self, seen: _View) -> np.ndarray:
        """From a bound on the strip's integral at complex states."""
        slope = self._at(self._integral.slope, seen.tile, self._ellipse, seen.noise_around).size()
        reached = in_ellipse(Discs(seen.along.coefficients[1])).widened(slope * seen.half_width_around)
        peak = self._weight_around[seen.tile] * self._density(seen.noise_around).size()
        height = self._v.majorant(seen.rows, seen.panel, self._extent(seen.panel, reached))
        return INTERPOLATION_ERROR * 2 * seen.half_width_around * peak * height

    def _replacement(self, seen: _View) -> np.ndarray:
        """The price of taking y's interpolant for y on the middle curve."""
        scale = self._v.panels.part(seen.panel).half_width().reciprocal().size()
        return seen.mass * self._v.steepness(seen.rows, seen.panel, seen.extent) * scale * seen.along.error[1]

    def _leaving(self, seen: _View) -> np.ndarray:
        """The mass on which y may be outside the panel, times the distance from q to v there."""
        v, least_slope, total = self._v, seen.least_slope, np.zeros(len(seen.tile))
        # Between the two sides, y can turn back only if its slope has both signs.
        turning = np.maximum(np.minimum(seen.slope.upper(), -seen.slope.lower()), 0)
        sides = seen.reached[::2].widened(2 * seen.half_width * turning)
        any_distance = v.majorant(seen.rows, seen.panel, seen.extent) + v.sizes[seen.rows]
        for side, furthest in ((-1, sides.lower().min(axis=0)), (1, sides.upper().max(axis=0))):
            overshoot = v.overshoot(seen.panel, side, furthest)
            distance = v.mismatch(seen.rows, seen.panel, side, overshoot, with_points=least_slope == 0)
            mass = np.fmin(seen.mass, seen.peak * overshoot / least_slope)
            total += np.where(overshoot == 0, 0, np.fmin(distance, any_distance) * mass)
        return total

    def _panel_at(self, coordinates: np.ndarray) -> np.ndarray:
        if self._integral.point is None:
            return self._v.panel_at(coordinates)
        return np.full(len(coordinates), self._v.panels_of[self._integral.point][0])

    def add_to(self, sums: np.ndarray, rounding: np.ndarray, places: np.ndarray) -> None:
        """Add the Gauss sums (tile, column, node) of the tiles whose place is not -1, and their rounding."""
        kept = self._strips.part(self._strips.is_kept & (places[self._strips.tile] >= 0))
        kept = kept.part(np.argsort(kept.tile, kind="stable"))
        for first in range(0, len(kept.tile), _STRIPS_AT_ONCE):
            some = kept.part(np.arange(first, min(first + _STRIPS_AT_ONCE, len(kept.tile))))
            values, error, size = self._gauss_sums(some)
            tiles, starts = np.unique(some.tile, return_index=True)
            np.add.at(sums, places[tiles], np.add.reduceat(values, starts))
            np.add.at(rounding, places[some.tile], np.c_[error, size, np.ones(len(size))])

    def _gauss_sums(self, strips: _Bounded) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each strip's Gauss sums, the error that their terms inherit, and the sum of those terms' sizes."""
        v, tile, (points, weights) = self._v, strips.tile, gauss_rule()
        middle, half = map(at_nodes, _middle_and_half(strips.strips))
        noise = middle + half * points[:, None, None]
        factor = half * self._at(self._integral.weight, tile, self._nodes)
        masses = self._density(noise) * factor * weights[:, None, None]
        reached = self._at(self._integral.target, tile, self._nodes, noise)
        scaled = v.panels.part(strips.panel[:, None]).scaled(reached)
        coefficients = v.coefficients[self._rows[tile], strips.panel]
        terms, moments = masses.centre.copy(), np.empty((coefficients.shape[1], len(tile), DEGREE + 1))
        for moment in moments:
            terms.sum(axis=0, out=moment)
            terms *= scaled.centre
        blur = scaled.radius.max(axis=(0, 2))
        place = self._rows[tile], strips.panel, np.abs(scaled.centre).max(axis=(0, 2)) + blur
        mass, height = np.abs(masses.centre).sum(axis=0).max(axis=1), v.majorant(*place)
        error = masses.radius.sum(axis=0).max(axis=1) * height + mass * v.steepness(*place) * blur
        return coefficients.swapaxes(1, 2) @ moments.swapaxes(0, 1), error, mass * height


def _middle_and_half(strips: Strips) -> tuple[Discs, Discs]:
    return (Discs(strips.right) + strips.left) * 0.5, (Discs(strips.right) - strips.left) * 0.5


class Expectations:
    """Pv on some tiles. The errors come first, so that sums are taken only on the tiles that are kept."""

    def __init__(
        self, kernel: HybridForm, cases: list[TileFormulas], v: ExactPotential, noise: KeptNoise, tiles: Tiles
    ) -> None:
        having: dict[Integral, list[np.ndarray]] = {}
        for case in np.unique(tiles.case):
            for integral in cases[case].integrals:
                having.setdefault(integral, []).append(np.flatnonzero(tiles.case == case))
        self._v, self._terms = v, []
        self.errors, sizes = np.full(len(tiles), noise.dropped * v.sizes.max()), np.zeros(len(tiles))
        for integral, groups in having.items():
            # Two moves may have the same integral, so a tile may be listed twice.
            index = np.concatenate(groups)
            term = _Term(kernel, integral, tiles.part(index), v, noise)
            self._terms.append((index, term))
            np.add.at(self.errors, index, term.errors)
            np.add.at(sizes, index, term.sizes)
        self.rounding = 1e-12 * sizes
        self.work = len(tiles) + sum(term.work for _, term in self._terms)

    def series(self, kept: np.ndarray) -> Series:
        """For the tiles with these indices: coefficients (tile, column, degree), and one error for each."""
        order, columns = self._v.coefficients.shape[2:]
        sums, rounding = np.zeros((len(kept), columns, DEGREE + 1)), np.zeros((len(kept), 3))
        places = np.full(len(self.errors), -1)
        places[kept] = np.arange(len(kept))
        for index, term in self._terms:
            term.add_to(sums, rounding, places[index])
        inherited, size, strips = rounding.T
        # A term is rounded once for each power, Gauss point, coefficient and strip that it is added to.
        at_a_node = inherited + 2 * UNIT * (2 * order + GAUSS_POINTS + strips) * size
        found = Series.through(Discs(sums), 0.0)
        return Series(found.coefficients, found.error.max(axis=1) + LEBESGUE * at_a_node + self.errors[kept])
