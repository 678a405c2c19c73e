"""Plots of invariant laws."""

from collections.abc import Iterator, Sequence

import numpy as np
import sympy as sp
from matplotlib.axes import Axes
from scipy.ndimage import gaussian_filter

from markovdecon.errors import InputError
from markovdecon.markov.description.notation import PhasedNotation
from markovdecon.markov.description.space import RealCoordinate
from markovdecon.markov.explicit.form import FiniteForm
from markovdecon.markov.form import DescribedForm
from markovdecon.markov.lattice.truncation import Truncation
from markovdecon.markov.monte_carlo.equilibrium_paths import Cloud, invariant_cloud
from markovdecon.markov.plans import NO_STEPS, long_run
from markovdecon.markov.processes.base import MarkovProcess
from markovdecon.markov.processes.environment import form_of
from markovdecon.markov.processes.wrapping import process_of
from markovdecon.markov.traces import grid_for
from markovdecon.plots.canvas import axes, legible, literal

# The number of bins on an axis, and the width in bins over which a density is smoothed.
_BINS, _SMOOTHING = 400, 4
_LEAST_SHOWN = 0.002


def plot_invariant_law(
    process: MarkovProcess, ax: Axes | None = None, *, coordinates: Sequence[sp.Symbol | str] | None = None
) -> Axes:
    """The mass of each state, or the law of one or two real ``coordinates`` (by default the first two).

    That of one is drawn for each likely level: as a density if it is seen to have one, and otherwise as a
    distribution function. That of two is drawn as contours of a density, or as a cloud of points.
    Real coordinates are drawn from a long sample path, and densities are smoothed over 1 % of an axis.
    """
    kernel = form_of(process)
    law = process_of(kernel).stationary()
    if isinstance(kernel, FiniteForm):
        return _finite_masses(kernel, np.asarray(law, dtype=float), ax)
    if not kernel.space.real:
        return _lattice_masses(kernel, ax)
    reals = _chosen(kernel.space.real, coordinates)
    cloud = invariant_cloud(kernel, [kernel.space.real.index(real) for real in reals])
    return _on_a_line(kernel, cloud, reals[0], ax) if len(reals) == 1 else _on_a_plane(cloud, reals, ax)


def _finite_masses(kernel: FiniteForm, law: np.ndarray, ax: Axes | None) -> Axes:
    ax = axes(ax, "state", "invariant probability", whole_x=True)
    ax.stairs(law, np.arange(kernel.size + 1) - 0.5, fill=True)
    if kernel.size <= 30:
        ax.set_xticks(range(kernel.size), list(map(literal, kernel.labels)), rotation=45 * (kernel.size > 8))
    return legible(ax)


def _lattice_masses(kernel: DescribedForm, ax: Axes | None) -> Axes:
    grid = grid_for([kernel], {}, NO_STEPS, (sp.S.One,), settled=0)
    assert isinstance(grid, Truncation) and isinstance(kernel.notation, PhasedNotation)
    masses = long_run(grid, grid.matrices[0], None).reshape(-1, len(kernel.phases))
    names = [literal(name) for name in kernel.notation.name_of.values()]
    if not kernel.has_level:
        ax = axes(ax, literal(kernel.notation.memory), "invariant probability")
        ax.bar(names, masses.sum(axis=0))
        return legible(ax)
    levels = np.array(grid.window.levels())
    shown, base = masses.sum(axis=1) > 1e-7 * masses.max(), np.zeros(len(levels))
    ax = axes(ax, literal(kernel.level), "invariant probability", whole_x=True)
    for name, column in zip(names, masses.T, strict=True):
        label = f"{literal(kernel.notation.memory)} = {name}"
        ax.bar(levels[shown], column[shown], bottom=base[shown], label=label)
        base = base + column
    if 1 < len(kernel.phases) <= 10:
        ax.legend()
    return legible(ax)


def _chosen(
    reals: tuple[RealCoordinate, ...], names: Sequence[sp.Symbol | str] | None
) -> list[RealCoordinate]:
    by_name = {real.symbol.name: real for real in reals}
    wanted = list(by_name)[:2] if names is None else list(dict.fromkeys(map(str, names)))
    if not 1 <= len(wanted) <= 2 or not set(wanted) <= set(by_name):
        raise InputError(f"coordinates must be one or two of {list(by_name)}, not {names!r}")
    return [by_name[name] for name in wanted]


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
