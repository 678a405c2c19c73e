"""A real random variable, given by its density."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import sympy as sp

from markovdecon.errors import AnalysisError, InputError
from markovdecon.numerics.compiling import array_function
from markovdecon.numerics.exact import by_name, exact
from markovdecon.numerics.quadrature import gauss_points, resolving_edges
from markovdecon.numerics.regions import Region, is_ordered, partition

_ORDER = 10


@dataclass(frozen=True)
class Noise:
    """The variable ``symbol`` with the given ``density``.

    ``tail`` is P(noise > symbol). When it is left out, sympy integrates the density.

    >>> x = sp.Symbol("x", real=True)
    >>> Noise(x, sp.exp(-abs(x)) / 2).mass(0, 1)
    1/2 - exp(-1)/2
    """

    symbol: sp.Symbol
    density: sp.Expr
    tail: sp.Expr | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.symbol, sp.Symbol):
            raise InputError(f"the noise's variable must be a sympy Symbol, not {self.symbol!r}")
        symbol = sp.Symbol(self.symbol.name, real=True)
        object.__setattr__(self, "symbol", symbol)
        for name in ("density", "tail"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, by_name(exact(getattr(self, name), name), [symbol]))

    @classmethod
    def uniform(cls, symbol: sp.Symbol) -> "Noise":
        """Uniform on [0, 1]."""
        return cls(symbol, sp.Piecewise((1, (symbol >= 0) & (symbol <= 1)), (0, True)))

    @classmethod
    def normal(cls, symbol: sp.Symbol, sigma: sp.Expr | float = 1) -> "Noise":
        """Gaussian, with mean 0 and standard deviation ``sigma``."""
        scaled = symbol / (sp.sqrt(2) * sigma)
        return cls(symbol, sp.exp(-(scaled**2)) / (sp.sqrt(2 * sp.pi) * sigma), sp.erfc(scaled) / 2)

    def subs(self, values: dict[sp.Symbol, sp.Expr]) -> "Noise":
        """The noise at the given values of its parameters."""
        return Noise(self.symbol, self.density.subs(values), self.tail and self.tail.subs(values))

    def above(self, level: sp.Expr) -> sp.Expr:
        """P(noise > level)."""
        if level in (sp.oo, -sp.oo):
            return sp.S.Zero if level == sp.oo else sp.S.One
        tail = _integrated_tail(self.symbol, self.density) if self.tail is None else self.tail
        return tail.subs(self.symbol, level)

    def mass(self, lower: sp.Expr, upper: sp.Expr) -> sp.Expr:
        """P(lower < noise ≤ upper), for limits in order."""
        mass = self.above(lower) - self.above(upper)
        # Folding cancels the constants that would swamp a small tail in floats.
        return sp.piecewise_fold(mass) if isinstance(self.above(self.symbol), sp.Piecewise) else mass

    def chance(self, regions: Iterable[Region], shift: sp.Expr) -> sp.Expr:
        """The probability that ``shift`` plus the noise lies in one of some disjoint regions."""
        total = sp.S.Zero
        for region in regions:
            mass = self.mass(*(x if x.is_infinite else x - shift for x in (region.lower, region.upper)))
            ordered = [] if is_ordered(region) else [sp.Lt(region.lower, region.upper, evaluate=False)]
            for guard in reversed([*region.guards, *ordered]):
                mass = sp.Piecewise((mass, guard), (0, True))
            total += mass
        return total

    def density_at(self, points: np.ndarray) -> np.ndarray:
        """The density at an array of floats."""
        return array_function(self.density, (self.symbol,))(points)

    def cells(self, floor: float) -> np.ndarray:
        """Edges of cells on which the density is smooth, with under ``floor`` of mass outside."""
        return _cells(self, floor)

    def quantiles(self) -> Callable[[np.ndarray], np.ndarray]:
        """The inverse CDF, interpolated so finely that the CDF is off by about 1e-9."""
        cells = self.cells(1e-17)
        edges = np.r_[np.linspace(cells[:-1], cells[1:], 4096, endpoint=False).T.ravel(), cells[-1]]
        cumulative = np.r_[0, np.cumsum(_masses(self, edges))]
        return lambda uniforms: np.interp(uniforms * cumulative[-1], cumulative, edges)


@lru_cache(maxsize=64)
def _integrated_tail(symbol: sp.Symbol, density: sp.Expr) -> sp.Expr:
    regions = partition((density,), symbol)
    if any(region.guards for region in regions):
        raise AnalysisError(f"cannot integrate the density {density}: its pieces depend on a parameter")
    cases, beyond, upper = [], sp.S.Zero, sp.oo
    for _ in regions:
        region = next((region for region in regions if region.upper == upper), None)
        if region is None:
            raise AnalysisError(f"cannot integrate the density {density}: its pieces have no fixed order")
        primitive = sp.integrate(region.values[0], symbol)
        if primitive.has(sp.Integral):
            raise AnalysisError(f"sympy cannot integrate the density {density}; give its tail as well")
        tail = beyond + sp.limit(primitive, symbol, upper, "-") - primitive
        tail = sp.expand(tail.replace(sp.erf, lambda x: 1 - sp.erfc(x)), power_exp=False)
        cases.append((tail, symbol > region.lower))
        upper = region.lower
        beyond = sp.limit(tail, symbol, upper, "+")
    return sp.Piecewise(*cases)


def _masses(noise: Noise, edges: np.ndarray) -> np.ndarray:
    points, weights = gauss_points(edges[:-1], edges[1:], _ORDER)
    return (_checked_density(noise, points) * weights).sum(axis=1)


def _checked_density(noise: Noise, points: np.ndarray) -> np.ndarray:
    # Far out, a formula such as exp(-x) / (1 + exp(-x))² is ∞/∞ in floats.
    values = np.nan_to_num(noise.density_at(points), nan=0.0)
    if (values < 0).any():
        raise InputError(f"the density {noise.density} is negative at {points[values < 0][0]:g}")
    return values


@lru_cache(maxsize=256)
def _cells(noise: Noise, floor: float) -> np.ndarray:
    kinks = [float(region.upper) for region in partition((noise.density,), noise.symbol)]
    kinks = [kink for kink in kinks if np.isfinite(kink)]
    scan = 2.0 ** np.arange(-100, 200, 0.25)
    scan = np.unique(np.r_[-scan, 0, scan, kinks])
    cumulative = np.r_[0, np.cumsum(_masses(noise, scan))]
    low, middle, high = np.interp(np.array([0.16, 0.5, 0.84]) * cumulative[-1], cumulative, scan)
    steps = (high - low) * 2.0 ** np.arange(-1, 200)
    edges = np.unique(np.r_[middle - steps, middle + steps, kinks or [middle]])
    edges = resolving_edges(lambda points: _checked_density(noise, points), edges, floor, _ORDER)
    masses = _masses(noise, edges)
    if not abs(masses.sum() - 1) < 1e-9:
        raise InputError(f"the density {noise.density} integrates to {masses.sum():.10g}, not to 1")
    kept = np.flatnonzero((np.cumsum(masses) > floor / 2) & (np.cumsum(masses[::-1])[::-1] > floor / 2))
    return edges[kept[0] : kept[-1] + 2]
