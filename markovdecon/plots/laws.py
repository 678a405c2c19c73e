"""Plots of invariant laws."""

from collections.abc import Iterator, Sequence

import numpy as np
import sympy as sp
from matplotlib.axes import Axes
from scipy.ndimage import gaussian_filter

from markovdecon.errors import InputError
from markovdecon.markov.description.space import RealCoordinate
from markovdecon.markov.explicit.form import FiniteForm
from markovdecon.markov.form import DescribedForm
from markovdecon.markov.monte_carlo.equilibrium_paths import Cloud, invariant_cloud
from markovdecon.markov.processes.base import MarkovProcess
from markovdecon.markov.processes.environment import form_of
from markovdecon.markov.processes.wrapping import process_of
from markovdecon.markov.traces import invariant_masses
from markovdecon.plots.canvas import axes, legible, literal
from markovdecon.symbolic.arrays import array_function

# The number of bins on an axis, and the width in bins over which a density is smoothed.
_BINS, _SMOOTHING = 400, 4
_LEAST_SHOWN = 0.002
# As many as there are colours.
_MOST_STACKED = 10


def plot_invariant_law(
    process: MarkovProcess, ax: Axes | None = None, *, coordinates: Sequence[sp.Symbol | str] | None = None
) -> Axes:
    """The mass of each state, or the law of one or two ``coordinates``, by default the first real ones.

    That of one real is drawn for each likely level: as a density if it is seen to have one, and otherwise as
    a distribution function. That of two is drawn as contours of a density, or as a cloud of points.
    Real coordinates are drawn from a long sample path, and densities are smoothed over 1 % of an axis.
    """
    kernel = form_of(process)
    law = process_of(kernel).stationary()
    if isinstance(kernel, FiniteForm):
        return _finite_masses(kernel, np.asarray(law, dtype=float), ax)
    if not kernel.space.real:
        return _discrete_masses(kernel, coordinates, ax)
    places = _chosen([real.symbol for real in kernel.space.real], coordinates)
    reals, cloud = [kernel.space.real[k] for k in places], invariant_cloud(kernel, places)
    return _on_a_line(kernel, cloud, reals[0], ax) if len(reals) == 1 else _on_a_plane(cloud, reals, ax)


def _finite_masses(kernel: FiniteForm, law: np.ndarray, ax: Axes | None) -> Axes:
    ax = axes(ax, "state", "invariant probability", whole_x=True)
    ax.stairs(law, np.arange(kernel.size + 1) - 0.5, fill=True)
    if kernel.size <= 30:
        ax.set_xticks(range(kernel.size), list(map(literal, kernel.labels)), rotation=45 * (kernel.size > 8))
    return legible(ax)


def _discrete_masses(kernel: DescribedForm, names: Sequence[sp.Symbol | str] | None, ax: Axes | None) -> Axes:
    """Bars along the last of the coordinates, stacked by the other; or cells, if they are many."""
    points, masses = invariant_masses(kernel)
    symbols = [x for x in kernel.notation.symbols if x != kernel.level or kernel.has_level]
    chosen = [symbols[k] for k in _chosen(symbols, names)]
    shown = masses > 1e-7 * masses.max()
    columns = [array_function(kernel.as_function(x), kernel.space.symbols)(*points[shown].T) for x in chosen]
    values, places = zip(*(np.unique(column, return_inverse=True) for column in columns), strict=True)
    table = np.zeros(list(map(len, values)))
    np.add.at(table, places, masses[shown])
    if len(chosen) == 2 and len(values[0]) > _MOST_STACKED:
        ax = axes(ax, literal(chosen[0]), literal(chosen[1]), whole_x=True)
        cells = ax.pcolormesh(*values, np.ma.masked_equal(table.T, 0), norm="log", cmap="Blues")
        ax.figure.colorbar(cells, ax=ax, label="invariant probability")
        return legible(ax)
    is_whole = not (values[-1] % 1).any()
    ax = axes(ax, literal(chosen[-1]), "invariant probability", whole_x=is_whole)
    across, base = values[-1] if is_whole else [f"{x:.6g}" for x in values[-1]], np.zeros(len(values[-1]))
    for value, heights in zip(values[0], np.atleast_2d(table), strict=False):
        ax.bar(across, heights, bottom=base, label=f"{literal(chosen[0])} = {value:.6g}")
        base = base + heights
    if len(chosen) == 2 and len(values[0]) > 1:
        ax.legend()
    return legible(ax)


def _chosen(symbols: Sequence[sp.Symbol], names: Sequence[sp.Symbol | str] | None) -> list[int]:
    """The places of the coordinates that are to be drawn."""
    known = [symbol.name for symbol in symbols]
    wanted = known[:2] if names is None else list(dict.fromkeys(map(str, names)))
    if not 1 <= len(wanted) <= 2 or not set(wanted) <= set(known):
        raise InputError(f"coordinates must be one or two of {known}, not {names!r}")
    return [known.index(name) for name in wanted]


def _edges(values: np.ndarray, real: RealCoordinate) -> np.ndarray:
    """Bins that hold nearly all the values, and reach an end of the interval if they come near it."""
    low, high = np.quantile(values[::16], [1e-4, 1 - 1e-4])
    margin = (high - low) / 20 or 1.0
    return np.linspace(max(low - margin, float(real.lower)), min(high + margin, float(real.upper)), _BINS + 1)


def _middles(edges: np.ndarray) -> np.ndarray:
    return (edges[1:] + edges[:-1]) / 2


def _layers(kernel: DescribedForm, cloud: Cloud) -> Iterator[tuple[str, np.ndarray]]:
    """A label for each likely pair of a level and a phase, and the states that are in it."""
    lowest, count = cloud.levels.min(), len(kernel.phases)
    codes = (cloud.levels - lowest) * count + cloud.phases
    shares = np.bincount(codes) / len(codes)
    for code in np.flatnonzero(shares > min(_LEAST_SHOWN, shares.max() / 2)):
        names = [f"{kernel.level} = {lowest + code // count}"] * kernel.has_level
        names += [f"phase {code % count}"] * (count > 1)
        yield literal(f"{', '.join(names)}  ({shares[code]:.1%})"), codes == code


def _on_a_line(kernel: DescribedForm, cloud: Cloud, real: RealCoordinate, ax: Axes | None) -> Axes:
    name, values = literal(sp.pretty(real.symbol)), cloud.reals[:, 0]
    ax = axes(ax, name, "invariant density" if cloud.has_density else "invariant distribution function")
    edges = _edges(values, real)
    for label, inside in _layers(kernel, cloud):
        if cloud.has_density:
            heights = np.histogram(values[inside], edges)[0] / (len(values) * np.diff(edges))
            ax.plot(_middles(edges), gaussian_filter(heights, _SMOOTHING), label=label)
        else:
            places = np.linspace(edges[0], edges[-1], 4 * _BINS + 1)
            below = np.searchsorted(np.sort(values[inside]), places, side="right") / len(values)
            ax.step(np.r_[edges[0], places], np.r_[0, below], where="post", label=label)
    ax.set_ylim(bottom=0)
    if kernel.has_level or len(kernel.phases) > 1:
        ax.legend(ncols=1 + len(ax.lines) // 7)
    return legible(ax)


def _on_a_plane(cloud: Cloud, reals: list[RealCoordinate], ax: Axes | None) -> Axes:
    across, up = cloud.reals.T
    ax = axes(ax, literal(sp.pretty(reals[0].symbol)), literal(sp.pretty(reals[1].symbol)))
    if not cloud.has_density:
        ax.plot(across[::128], up[::128], ".", ms=1, alpha=0.4)
        ax.set_title("states drawn from the invariant law")
        return legible(ax)
    edges = [_edges(values, real) for values, real in zip((across, up), reals, strict=True)]
    heights = gaussian_filter(np.histogram2d(across, up, edges, density=True)[0], _SMOOTHING)
    # A density may be unbounded at an edge, so the colours follow its bulk.
    top = np.quantile(heights[heights > heights.mean()], 0.98)
    filled = ax.contourf(
        *map(_middles, edges), heights.T, np.linspace(0, top, 21), cmap="Blues", extend="max"
    )
    ax.figure.colorbar(filled, ax=ax, label="invariant density", format="%.2g")
    return legible(ax)
