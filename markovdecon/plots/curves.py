"""Plots of error rates."""

from collections.abc import Mapping
from itertools import cycle

import numpy as np
import numpy.typing as npt
from matplotlib.axes import Axes
from matplotlib.markers import CARETDOWNBASE

from markovdecon.analysis.curves import Curves
from markovdecon.analysis.theory import Theory
from markovdecon.model.sources import level_array
from markovdecon.plots.canvas import axes, legible, literal
from markovdecon.results.estimate import is_upper_limit
from markovdecon.symbolic.exact import Seed


def plot_curves(curves: Curves, ax: Axes | None = None) -> Axes:
    """BER against SNR: a line or a band where it is analytic, and points with intervals where simulated.

    Where an interval reaches 0, an arrowhead hangs from its upper limit, and no value is drawn.
    """
    ax = axes(ax, "SNR (dB)", "limit BER" if curves.length is None else f"BER of {curves.length:,} symbols")
    for (name, bers), marker in zip(curves.bers.items(), cycle("os^Dv"), strict=False):
        points = np.full((4, len(bers)), np.nan)
        value, lower, upper, limit = points
        for k, ber in enumerate(bers):
            if ber and is_upper_limit(ber):
                limit[k] = ber.upper
            elif ber:
                points[:3, k] = ber.value, ber.lower, ber.upper
        if any(ber and ber.basis == "statistical" for ber in bers):
            bars = (value - lower, upper - value)
            line, *_ = ax.errorbar(
                curves.snr_db, value, bars, fmt=f"{marker}:", ms=4, mfc="none", capsize=2, label=literal(name)
            )
        else:
            dot = "." if np.isfinite(value).sum() < 3 else None
            (line,) = ax.plot(curves.snr_db, value, marker=dot, label=literal(name))
            if (upper - lower > value / 1000).any():
                ax.fill_between(curves.snr_db, lower, upper, color=line.get_color(), alpha=0.25, lw=0)
        if np.isfinite(limit).any():
            ax.plot(curves.snr_db, limit, marker=CARETDOWNBASE, ls="none", color=line.get_color())
    if any(ber and is_upper_limit(ber) for bers in curves.bers.values() for ber in bers):
        ax.plot([], [], marker=CARETDOWNBASE, ls="none", color="0.4", label="upper limit")
    ax.set_yscale("log")
    ax.legend()
    return legible(ax)


def plot_running_cber(
    theory: Theory,
    inputs: Mapping[str, npt.ArrayLike] | None = None,
    length: int = 1000,
    seed: Seed = 1,
    ax: Axes | None = None,
) -> Axes:
    """The CBER of the first K symbols of some inputs.

    By default: two random ones, and one that alternates.
    """
    source = theory.decoder.system.source
    if inputs is None:
        first, second = np.split(source.sample(2 * length, seed), 2)
        inputs = {
            "a random input": first,
            "another": second,
            "alternating": np.resize(level_array(source)[:2], length),
        }
    ax = axes(ax, "symbols K", "CBER of the first K symbols")
    for name, symbols in inputs.items():
        chances = theory.error_probabilities(symbols)
        steps = np.arange(1, len(chances) + 1)
        ax.plot(steps, np.cumsum(chances) / steps, label=literal(name))
    ber = theory.ber()
    height, label = (ber.upper, "limit BER, at most") if is_upper_limit(ber) else (ber.value, "limit BER")
    ax.axhline(height, color="black", ls="--", lw=1, label=label)
    ax.legend()
    return legible(ax)
