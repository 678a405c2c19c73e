"""Plots of decoders at work."""

import numpy as np
import numpy.typing as npt
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from markovdecon.decoders.base import Decoder
from markovdecon.decoders.optimal import start_of
from markovdecon.decoders.rules import RuleDecoder, rule_code
from markovdecon.decoders.steps import Interval
from markovdecon.errors import InputError
from markovdecon.fitting.reconstruction import Reconstruction, can_reconstruct, reconstruct
from markovdecon.model.arrays import checked_signal
from markovdecon.model.encoders import Integrator
from markovdecon.plots.canvas import axes, literal

_MOST_BARS = 200


def _one_trace(samples: npt.ArrayLike, gaps: bool = False) -> np.ndarray:
    trace = checked_signal(samples, gaps=gaps)
    if trace.ndim != 1:
        raise InputError(f"one trace of shape (K,) can be drawn, not the shape {trace.shape}")
    return trace


def plot_trace(
    decoder: Decoder, samples: npt.ArrayLike, ax: Axes | None = None, *, gaps: bool = False
) -> Axes:
    """The samples, the estimated output, and a bar for the time of each step that is uncertain.

    Where the decoder's decisions would give another output, that is drawn dotted.
    """
    trace, ax = _one_trace(samples, gaps), axes(ax, "sample", "signal", whole_x=True)
    system, start = decoder.system, start_of(decoder)
    estimate = reconstruct(system, trace, gaps=gaps, start=start) if can_reconstruct(system) else None
    draw_trace(decoder, trace, decoder.decode(trace, **({"gaps": True} if gaps else {})), estimate, ax)
    return ax


def draw_trace(
    decoder: Decoder, samples: np.ndarray, decisions: np.ndarray, estimate: Reconstruction | None, ax: Axes
) -> Line2D:
    """Draw a trace that has been decoded. Returns the line of its output."""
    ax = axes(ax, "sample", "signal", whole_x=True)
    times, decided = np.arange(len(samples)), decoder.system.encoder.encode(decisions)
    by_decisions = f"decisions of {literal(type(decoder).__name__)}"
    outliers = np.isin(times, estimate.outliers if estimate else ())
    ax.plot(np.where(outliers, np.nan, samples), ".", color="0.6", ms=3, label="samples")
    if outliers.any():
        # They are marked at the edge, since one of them could flatten all the rest.
        edges = np.where(samples > decided, 0.98, 0.02)[outliers]
        ax.plot(times[outliers], edges, "x", color="C3", transform=ax.get_xaxis_transform(), label="outliers")
    if estimate is None:
        (line,) = ax.step(times, decided, where="mid", label=by_decisions)
    else:
        (line,) = ax.step(times, estimate.staircase, where="mid", label="estimated output")
        if (decisions != estimate.inputs).any():
            ax.step(times, decided, ":", where="mid", color=line.get_color(), lw=1, label=by_decisions)
        steps = estimate.steps[estimate.steps["earliest"] < estimate.steps["latest"]]
        if 0 < len(steps) <= _MOST_BARS:
            before, after = (estimate.staircase[(steps["index"] - back).clip(0)] for back in (1, 0))
            # The line rises half a sample before the step's index.
            ends = np.c_[steps["earliest"], steps["latest"], np.full(len(steps), np.nan)] - 0.5
            heights = np.repeat((before + after) / 2, 3)
            ax.plot(ends.ravel(), heights, color="black", zorder=3, label="95 % interval of a step")
    # The search for the best place is slow among many points.
    ax.legend(loc="best" if len(samples) < 20_000 else "upper left")
    return line


def plot_trellis(decoder: RuleDecoder, samples: npt.ArrayLike, ax: Axes | None = None) -> Axes:
    """The two survivors at each step, with areas as their probabilities, and the state that is dropped.

    Any rule like TwoStates will do: its memory is read as the probability of the state that it tracks.
    """
    if not (
        isinstance(decoder, RuleDecoder)
        and decoder.memory == Interval(0, 1, start=1)
        and isinstance(decoder.system.encoder, Integrator)
        and decoder.system.source.levels == (0, 1)
    ):
        raise InputError(
            f"{type(decoder).__name__} has no two survivors to draw: that needs a rule like TwoStates, "
            "with the memory Interval(0, 1, start=1), for bits on an Integrator"
        )
    trace, code = _one_trace(samples), rule_code(decoder)
    states = [code.states(1)]
    for k in range(len(trace)):
        states.append(states[-1].copy())
        code.run(trace[None, k : k + 1], states[-1])
    lower, alpha, steps = np.vstack(states)[:, 0], code.memory_of(np.vstack(states)), np.arange(len(states))
    ax = axes(ax, "step k", "state of the integrator", whole_x=True)
    for k in range(len(trace)):
        for before, rise in ((x, rise) for x in ((lower[k], lower[k] + 1) if k else (0,)) for rise in (0, 1)):
            survives = before + rise - lower[k + 1] in (0, 1)
            ax.plot(
                [k, k + 1],
                [before, before + rise],
                color="C0" if survives else "0.7",
                ls="-" if survives else ":",
                lw=1,
            )
    ax.scatter(
        np.r_[steps, steps],
        np.r_[lower, lower + 1],
        160 * np.r_[alpha, 1 - alpha],
        "C0",
        zorder=3,
        label="survivors",
    )
    ax.plot(
        steps[2:], np.where(np.diff(lower), lower[:-1], lower[:-1] + 2)[1:], "x", color="C3", label="dropped"
    )
    first, second = decoder.system.encoder.encode([0, 1])
    ax.plot(steps[1:], (trace - first) / (second - first), "+", color="black", zorder=4, label="samples")
    ax.yaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    ax.legend()
    return ax
