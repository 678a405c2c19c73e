"""A real random variable, given by its density."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np
import sympy as sp
from flint import arb
from numpy.typing import ArrayLike

from markovdecon.errors import AnalysisError, InputError
from markovdecon.intervals.balls import ball_function
from markovdecon.intervals.ranges import Ranges
from markovdecon.markov.description.densities import density_of, undefined_where, zero_where_undefined
from markovdecon.markov.quadrature import gauss_points, resolving_edges
from markovdecon.symbolic.arrays import array_function
from markovdecon.symbolic.direct import MP, Point
from markovdecon.symbolic.exact import by_name, checked_value, exact, rational, whole_number
from markovdecon.symbolic.functions import STAIRS, STEPS
from markovdecon.symbolic.inexact import Inexact, approx, numerical_function
from markovdecon.symbolic.regions import SECONDS_FOR_A_CLOSED_FORM, Region, Unsolved, is_ordered, partition
from markovdecon.symbolic.rounding import Reader
from markovdecon.symbolic.time_limits import remembered, within
from markovdecon.symbolic.unknowns import Unknown, at_typical_values, sample_values, with_symbols

# Gauss points per cell: enough that a smooth density needs few cells.
_ORDER = 10
# Knots per cell in the table of the CDF, which is then off by about 1e-9.
_FINENESS = 4096
# A mass that no uniform float can reach.
_NEGLIGIBLE = 1e-18
# A density that is written with rounded floats has its mass this near to 1.
_MASS_TOLERANCE = 1e-9
# The line is scanned up to 1e60, so a formula that does not fall off has more mass than this.
_LARGEST_MASS = 1e50


def has_cases(density: sp.Expr) -> bool:
    """Whether a density is written in pieces, and so may be flat or 0 somewhere."""
    return bool(density.has(sp.Piecewise, sp.Max, sp.Min, *STEPS, *STAIRS))


@dataclass(frozen=True)
class Noise:
    """The variable ``symbol`` with the given ``density``.

    ``tail`` is P(noise > symbol). When it is left out, sympy integrates the density. One that
    contradicts the density is refused. Where the density's formula is not real, as under a root of a negative
    number, the density is 0.

    >>> x = sp.Symbol("x", real=True)
    >>> Noise(x, sp.exp(-abs(x)) / 2).mass(0, 1)
    1/2 - exp(-1)/2
    """

    symbol: sp.Symbol
    density: sp.Expr
    tail: sp.Expr | None = None
    # The two formulas with their floats, as they were given.
    _given: tuple[object, object] = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        if not isinstance(self.symbol, sp.Symbol):
            raise InputError(f"the noise's variable must be a sympy Symbol, not {self.symbol!r}")
        symbol = sp.Symbol(self.symbol.name, real=True)
        object.__setattr__(self, "symbol", symbol)
        object.__setattr__(self, "_given", (self.density, self.tail))
        for name in ("density", "tail"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, by_name(exact(getattr(self, name), name), [symbol]))
        if not isinstance(self.density, sp.Expr):
            raise InputError(f"a density must be a formula, not {self.density}")
        object.__setattr__(self, "density", zero_where_undefined(self.density, symbol))
        if self.tail is not None:
            _require_slope(symbol, self.density, self.tail)
            if undefined_where(self.tail, symbol):
                # It holds on the support alone.
                object.__setattr__(self, "tail", None)

    @classmethod
    def of(cls, variable: sp.Expr, symbol: sp.Symbol) -> "Noise":
        """The law of a continuous variable X of ``sympy.stats``, or of a·X + b, under the name ``symbol``.

        >>> from sympy.stats import Exponential
        >>> Noise.of(Exponential("S", 2) - 1, sp.Symbol("e")).mass(-5, 0)
        1 - exp(-2)
        """
        if not isinstance(symbol, sp.Symbol):
            raise InputError(f"the noise's variable must be a sympy Symbol, not {symbol!r}")
        noise = cls(symbol, density_of(variable, sp.Symbol(symbol.name, real=True)))
        if noise.density.free_symbols == {noise.symbol}:
            # sympy has the support of some laws wrong, which their mass shows.
            noise.cells(_NEGLIGIBLE)
        return noise

    @classmethod
    def uniform(cls, symbol: sp.Symbol) -> "Noise":
        """Uniform on [0, 1]."""
        return cls(symbol, sp.Piecewise((1, (symbol >= 0) & (symbol <= 1)), (0, True)))

    @classmethod
    def normal(cls, symbol: sp.Symbol, sigma: sp.Expr | float = 1) -> "Noise":
        """Gaussian, with mean 0 and standard deviation ``sigma``."""
        sigma = exact(sigma, "sigma")
        if sigma.is_nonpositive:
            raise InputError(f"sigma must be positive, not {sigma}")
        scaled = symbol / (sp.sqrt(2) * sigma)
        return cls(symbol, sp.exp(-(scaled**2)) / (sp.sqrt(2 * sp.pi) * sigma), sp.erfc(scaled) / 2)

    def subs(self, values: dict[sp.Symbol, sp.Expr]) -> "Noise":
        """The noise at the given values of its parameters."""
        for symbol in self.density.free_symbols & values.keys():
            checked_value(symbol, exact(values[symbol], str(symbol)))
        return Noise(
            self.symbol, self.density.subs(values), None if self.tail is None else self.tail.subs(values)
        )

    def above(self, level: sp.Expr) -> sp.Expr:
        """P(noise > level)."""
        if level in (sp.oo, -sp.oo):
            return sp.S.Zero if level == sp.oo else sp.S.One
        tail = _found_tail(self) if self.tail is None else self.tail
        return tail.subs(self.symbol, level)

    def mass(self, lower: sp.Expr, upper: sp.Expr) -> sp.Expr:
        """P(lower < noise ≤ upper), for limits in order."""
        mass = self.above(lower) - self.above(upper)
        # Folding cancels the constants that would swamp a small tail in floats.
        return sp.piecewise_fold(mass) if isinstance(self.above(self.symbol), sp.Piecewise) else mass

    def chance(self, regions: Iterable[Region], shift: sp.Expr) -> sp.Expr:
        """The probability that ``shift`` plus the noise lies in one of some disjoint regions."""
        total, guarded = sp.S.Zero, dict[sp.Basic, list[Region]]()
        for region in regions:
            if region.guards:
                guarded.setdefault(region.guards[0], []).append(replace(region, guards=region.guards[1:]))
                continue
            mass = self.mass(*(x if x.is_infinite else x - shift for x in (region.lower, region.upper)))
            if not is_ordered(region):
                mass = sp.Piecewise((mass, sp.Lt(region.lower, region.upper, evaluate=False)), (0, True))
            total += mass if region.is_exact or mass.has(Inexact) else approx(1) * mass
        while guarded:
            guard = next(iter(guarded))
            yes, no = (self.chance(guarded.pop(case, []), shift) for case in (guard, ~guard))
            total += sp.Piecewise((yes, guard), (no, True))
        return total

    def is_bounded(self) -> bool:
        """Whether the density is known to vanish far out on both sides."""
        ends = [r for r in partition((self.density,), self.symbol) if -sp.oo == r.lower or r.upper == sp.oo]
        return all(region.values[0] == 0 for region in ends)

    def density_at(self, points: np.ndarray) -> np.ndarray:
        """The density at an array of floats."""
        return array_function(self.density, (self.symbol,))(points)

    def cells(self, floor: float) -> np.ndarray:
        """Edges of cells on which the density is smooth, with under ``floor`` of mass outside."""
        return _cells(_typical(self), floor)

    def quantiles(self, fineness: int = _FINENESS) -> Callable[[ArrayLike], np.ndarray]:
        """The inverse CDF, interpolated. With the usual fineness the CDF is off by about 1e-9."""
        cumulative, edges = _quantile_table(_typical(self), whole_number(fineness, "fineness", 1, 2**20))
        return lambda uniforms: np.interp(np.asarray(uniforms) * cumulative[-1], cumulative, edges)


def as_read(noise: Noise, read: Reader) -> Noise:
    """The noise, with the floats in its formulas taken by a reader."""
    density, tail = (None if x is None else read(x, "the noise") for x in vars(noise)["_given"])
    return noise if (density, tail) == (noise.density, noise.tail) else Noise(noise.symbol, density, tail)


def cdf_at(noise: Noise, points: np.ndarray) -> np.ndarray:
    """P(noise ≤ point), as the inverse of ``quantiles``."""
    cumulative, edges = _quantile_table(_typical(noise), _FINENESS)
    return np.interp(points, edges, cumulative / cumulative[-1])


def _typical(noise: Noise) -> Noise:
    """Floats only guide a proof over a range of noises, so any one of them will do."""
    density = at_typical_values(noise.density)
    return noise if density == noise.density else Noise(noise.symbol, density)


@lru_cache(maxsize=256)
def _require_slope(x: sp.Symbol, density: sp.Expr, tail: sp.Expr) -> None:
    """Refuse a tail that, at some points of all scales, does not fall as fast as the density says."""
    parameters = next(sample_values((density.free_symbols | tail.free_symbols) - {x}), {})
    values = {symbol: Point({}).value(value) for symbol, value in parameters.items()}
    for place in (side * MP.ldexp(0.7371, power) for power in range(-12, 13, 2) for side in (1, -1)):
        step = MP.ldexp(abs(place), -60)
        try:
            height = Point({**values, x: place}).value(density)
            left, right = (Point({**values, x: place + side * step}).value(tail) for side in (-1, 1))
        except AnalysisError:
            return
        if height is None or left is None or right is None:
            continue
        if abs((fall := (left - right) / (2 * step)) - height) > abs(height) / 1000 + 1e-12 / abs(place):
            raise InputError(
                f"the tail contradicts the density: it must be P(noise > {x}), and so fall at the rate "
                f"{float(height):.6g} at {x} = {float(place):.3g}, not {float(fall):.6g}"
            )
        if not values and not -1e-9 <= left <= 1 + 1e-9:
            raise InputError(
                f"the tail contradicts the density: it must be P(noise > {x}), but is {float(left):.6g} at "
                f"{x} = {float(place):.3g}"
            )


@remembered(64)
def _quantile_table(noise: Noise, fineness: int) -> tuple[np.ndarray, np.ndarray]:
    cells = noise.cells(_NEGLIGIBLE)
    edges = np.r_[np.linspace(cells[:-1], cells[1:], fineness, endpoint=False).T.ravel(), cells[-1]]
    return np.r_[0, np.cumsum(_masses(noise, edges))], edges


@remembered(64)
def _found_tail(noise: Noise) -> sp.Expr:
    """sympy's integral of the density if it passes a check by quadrature, or else the quadrature itself."""
    if unknowns := noise.density.atoms(Unknown):
        symbols = {with_symbols(constant): constant for constant in unknowns}
        return _found_tail(Noise(noise.symbol, with_symbols(noise.density))).xreplace(symbols)
    parameters = noise.density.free_symbols - {noise.symbol}
    trial = next(sample_values(parameters), {})
    tail = within(SECONDS_FOR_A_CLOSED_FORM, lambda: _integrated_tail(noise.symbol, noise.density))
    if tail is not None and _agrees(tail.subs(trial), noise.subs(trial)):
        return tail
    if parameters:
        raise Unsolved(f"cannot integrate the density {noise.density} in closed form; give its tail as well")
    edges = noise.cells(1e-300)
    masses = _masses(noise, edges)
    before, after = np.r_[0, np.cumsum(masses)], np.r_[np.cumsum(masses[::-1])[::-1], 0]

    def sides(x: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        point = np.clip(np.ravel(x), edges[0], edges[-1])
        cell = np.searchsorted(edges, point).clip(1, len(edges) - 1)
        parts = (gauss_points(a, b, _ORDER) for a, b in ((edges[cell - 1], point), (point, edges[cell])))
        left, right = ((_checked_density(noise, points) * weights).sum(axis=1) for points, weights in parts)
        return (before[cell - 1] + left).reshape(np.shape(x)), (after[cell] + right).reshape(np.shape(x))

    def on_balls(x: arb) -> arb:
        below, above = map(float, sides(float(x)))
        return arb(above) if above < below else 1 - arb(below)

    falling = numerical_function("tail", lambda x: sides(x)[1], falling=staticmethod(on_balls))
    return falling(noise.symbol)


def _agrees(tail: sp.Expr, noise: Noise) -> bool:
    edges = noise.cells(1e-17)
    expected = np.cumsum(_masses(noise, edges)[::-1])[::-1]
    try:
        Ranges().function(tail, (noise.symbol,))
        on_balls, on_arrays = ball_function(tail, (noise.symbol,)), array_function(tail, (noise.symbol,))
    except AnalysisError:
        return False
    found = [[float(on_balls((arb(x),))) for x in edges[:-1]], on_arrays(edges[:-1])]
    return bool(np.allclose(np.array(found), expected, rtol=0, atol=1e-9))


def _integrated_tail(symbol: sp.Symbol, density: sp.Expr) -> sp.Expr | None:
    regions = partition((density,), symbol)
    cases, beyond, upper = [], sp.S.Zero, sp.oo
    for _ in regions:
        region = next((region for region in regions if region.upper == upper and not region.guards), None)
        if region is None:
            return None
        try:
            primitive = sp.integrate(region.values[0], symbol)
            if primitive.has(sp.Integral, sp.RootSum):
                return None
            tail = beyond + sp.limit(primitive, symbol, upper, "-") - primitive
            tail = tail.replace(sp.erf, lambda x: 1 - sp.erfc(x))
            tail = sp.expand(tail, power_exp=False) if tail.has(sp.erfc) else tail
            beyond = sp.limit(tail, symbol, region.lower, "+")
        except (NotImplementedError, ValueError, TypeError, sp.PolynomialError):
            return None
        cases.append((tail, symbol > region.lower))
        upper = region.lower
    return _normalized(sp.Piecewise(*cases), beyond)


def _normalized(tail: sp.Expr, total: sp.Expr) -> sp.Expr:
    """Floats in a density leave its mass a hair off 1, which would swamp a far tail."""
    if not (total.is_number and 0 < abs(total.evalf(30) - 1) < 1e-12):
        return tail
    weights = {term: rational(float(tail.coeff(term))) for term in tail.atoms(sp.erfc)}
    if weights and all(term.has(sp.erfc) for term in sp.Add.make_args(tail)):
        return sp.Add(*(weight * term for term, weight in weights.items())) / (2 * sum(weights.values()))
    return tail / total


def _masses(noise: Noise, edges: np.ndarray) -> np.ndarray:
    points, weights = gauss_points(edges[:-1], edges[1:], _ORDER)
    return (_checked_density(noise, points) * weights).sum(axis=1)


def _checked_density(noise: Noise, points: np.ndarray) -> np.ndarray:
    # Far out, a formula such as exp(-x) / (1 + exp(-x))² is ∞/∞ in floats.
    values = np.nan_to_num(noise.density_at(points), nan=0.0)
    if (values < 0).any():
        nearest = min(points[values < 0], key=abs)
        raise _no_density(noise, f"is negative at {nearest:g}")
    return values


def _no_density(noise: Noise, fault: str) -> InputError:
    return InputError(
        f"the density {noise.density} {fault}. A formula that holds on a part of the line only, as those of "
        "sympy.stats do, must be made 0 elsewhere, by Piecewise or by Noise.of(variable, symbol)"
    )


def total_mass(noise: Noise) -> float:
    """The density's integral. A formula that no constant factor can make a density is refused."""
    return float(_masses(noise, _resolved(_typical(noise), _NEGLIGIBLE)).sum())


@remembered(256)
def _resolved(noise: Noise, floor: float) -> np.ndarray:
    """Edges of cells that cover the line, on each of which the density is integrated to rounding."""
    kinks = [float(region.upper) for region in partition((noise.density,), noise.symbol)]
    kinks = [kink for kink in kinks if np.isfinite(kink)]
    scan = 2.0 ** np.arange(-100, 200, 0.25)
    scan = np.unique(np.r_[-scan, 0, scan, kinks])
    with np.errstate(over="ignore"):
        cumulative = np.r_[0, np.cumsum(_masses(noise, scan))]
    if not cumulative[-1] < _LARGEST_MASS:
        raise _no_density(noise, "has no finite integral")
    if not cumulative[-1]:
        raise InputError(f"no mass of the density {noise.density} is found: it is 0, or too narrow or wide")
    low, middle, high = np.interp(np.array([0.16, 0.5, 0.84]) * cumulative[-1], cumulative, scan)
    steps = (high - low) * 2.0 ** np.arange(-1, 200)
    edges = np.unique(np.r_[middle - steps, middle + steps, kinks or [middle]])
    return resolving_edges(lambda points: _checked_density(noise, points), edges, floor, _ORDER)


@remembered(256)
def _cells(noise: Noise, floor: float) -> np.ndarray:
    edges = _resolved(noise, floor)
    masses = _masses(noise, edges)
    if not abs(masses.sum() - 1) < _MASS_TOLERANCE:
        raise _no_density(noise, f"integrates to {masses.sum():.10g}, not to 1")
    if noise.tail is not None:
        _require_masses(noise.symbol, noise.tail, edges[:-1], np.cumsum(masses[::-1])[::-1])
    kept = np.flatnonzero((np.cumsum(masses) > floor / 2) & (np.cumsum(masses[::-1])[::-1] > floor / 2))
    return edges[kept[0] : kept[-1] + 2]


def _require_masses(x: sp.Symbol, tail: sp.Expr, edges: np.ndarray, beyond: np.ndarray) -> None:
    """Refuse a tail that differs from the density's integral, which is ``beyond`` at the ``edges``."""
    for k in np.unique(np.searchsorted(-beyond, -np.linspace(1, 0, 17)).clip(0, len(edges) - 1)):
        with suppress(AnalysisError):
            if (found := Point({x: edges[k]}).value(tail)) is not None and abs(found - beyond[k]) > 1e-7:
                raise InputError(
                    f"the tail contradicts the density: P(noise > {edges[k]:.6g}) is {beyond[k]:.6g}, "
                    f"not {float(found):.6g}"
                )
