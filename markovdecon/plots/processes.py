"""Plots of Markov processes."""

from collections.abc import Sequence

import networkx as nx
import numpy as np
import sympy as sp
from matplotlib.axes import Axes

from markovdecon.checks.drift import check_drift
from markovdecon.errors import AnalysisError, InputError
from markovdecon.markov.description.notation import WrittenState
from markovdecon.markov.explicit.form import FiniteForm
from markovdecon.markov.processes.base import MarkovProcess
from markovdecon.markov.processes.environment import form_of
from markovdecon.markov.processes.finite_chain import FiniteChain
from markovdecon.markov.processes.hybrid_kernel import HybridKernel
from markovdecon.markov.processes.lattice_chains import PhasedChain
from markovdecon.markov.processes.wrapping import process_of
from markovdecon.markov.traces import distances
from markovdecon.plots.canvas import axes, legible, literal
from markovdecon.symbolic.exact import whole_number

MOST_DRAWN_STATES = 100


def plot_drift(process: MarkovProcess, function: object = None, ax: Axes | None = None) -> Axes:
    """ΔV against the level, with the set C and -ε of the proof.

    By default V is the one that the search finds.
    """
    form, certificate = form_of(process), check_drift(process, function).certificate
    kernel = process_of(form)
    if isinstance(form, FiniteForm) or not isinstance(kernel, PhasedChain | HybridKernel):
        raise AnalysisError(
            "a drift plot needs a process whose state is a memory and a level, or one of them"
        )
    if certificate is None and function is None:
        raise AnalysisError("a drift plot needs a V: none was given or found")
    v = form.notation.written_formula(function) if certificate is None else certificate.function
    ahead = kernel.apply(v)

    def change(memory: sp.Expr, level: int) -> float:
        state = {kernel.memory: memory, kernel.level: level}
        return float(
            (ahead.subs(state) if isinstance(ahead, sp.Expr) else ahead(memory, level)) - v.subs(state)
        )

    memories = _shown_memories(kernel, 5 if form.has_level else 21)
    if form.has_level:
        core = range(-3, 4) if certificate is None else certificate.levels
        margin = 4 + len(core) // 4
        window = form.notation.written_levels.clipped(core[0] - margin, core[-1] + margin)
        levels = window.levels()[:: 1 + window.size // 60]
        ax = axes(ax, literal(kernel.level), "ΔV", whole_x=True)
        for memory in memories:
            label = literal(f"{sp.pretty(kernel.memory)} = {memory}") if len(kernel.symbols) > 1 else "ΔV"
            ax.plot(levels, [change(memory, level) for level in levels], ".-", label=label)
        if certificate is not None:
            ax.axvspan(core[0] - 0.5, core[-1] + 0.5, color="0.88", zorder=0, label="C")
    else:
        ax = axes(ax, literal(sp.pretty(kernel.memory)), "ΔV")
        for phase in range(form.notation.layers):
            label = f"phase {phase}" if form.notation.layers > 1 else "ΔV"
            ax.plot(list(map(float, memories)), [change(m, phase) for m in memories], ".-", label=label)
    if certificate is not None and form.has_level:
        ax.axhline(-float(certificate.epsilon), color="black", ls="--", lw=1, label="-ε")
    ax.legend(ncols=2)
    return legible(ax)


def _shown_memories(kernel: PhasedChain | HybridKernel, count: int) -> Sequence[sp.Expr]:
    if isinstance(kernel, PhasedChain):
        return kernel.phases[:10]
    low, high = kernel.interval
    low, high = (
        (low if low.is_finite else sp.Min(high, 0) - 10),
        (high if high.is_finite else sp.Max(low, 0) + 10),
    )
    return [low + (high - low) * sp.Rational(k, count - 1) for k in range(count)]


def plot_convergence(
    process: MarkovProcess, start: WrittenState = None, steps: int = 30, ax: Axes | None = None
) -> Axes:
    """The total variation distance to the invariant law. On a HybridKernel it is that of a fine grid."""
    kernel, steps = form_of(process), whole_number(steps, "steps", 1, 100_000)
    process.stationary()
    function = np.ones(kernel.size) if isinstance(kernel, FiniteForm) else kernel.notation.symbols[0]
    ax = axes(ax, "steps", "distance to equilibrium", whole_x=True)
    gaps = distances(kernel, kernel.as_origin(start), kernel.as_function(function), steps)
    # Below this, rounding is all there is to see.
    ax.semilogy(np.where(gaps > 1e-13, gaps, np.nan), ".-")
    return ax


def plot_chain(chain: FiniteChain, ax: Axes | None = None) -> Axes:
    """The transition graph. Each recurrent class has a colour, and transient states are grey."""
    if not isinstance(chain, FiniteChain) or len(chain) > MOST_DRAWN_STATES:
        raise InputError(f"only a FiniteChain of at most {MOST_DRAWN_STATES} states can be drawn")
    ax, graph = axes(ax, "", ""), chain.to_networkx()
    colours = {state: f"C{k % 7}" for k, members in enumerate(chain.recurrent_classes()) for state in members}
    places = (
        nx.kamada_kawai_layout(nx.Graph(list(graph.edges)), weight=None)
        if len(chain) > 3
        else nx.circular_layout(graph)
    )
    size = 700 if len(chain) <= 6 else 260 if len(chain) <= 30 else 100
    style = {"ax": ax, "connectionstyle": "arc3,rad=0.15", "node_size": size}
    nx.draw_networkx_nodes(
        graph,
        places,
        ax=ax,
        node_size=size,
        node_color=[colours.get(state, "0.6") for state in graph],
        alpha=0.5,
    )
    nx.draw_networkx_labels(graph, places, {state: literal(state) for state in graph}, font_size=9, ax=ax)
    nx.draw_networkx_edges(graph, places, edge_color="0.35", **style)
    if graph.number_of_edges() <= 40:
        unboxed = {"visible": False}
        weights = {
            (x, y): literal(f"{p:.3g}" if isinstance(p, float) else p)
            for x, y, p in graph.edges(data="weight")
        }
        nx.draw_networkx_edge_labels(
            graph,
            places,
            weights,
            font_size=7,
            rotate=False,
            bbox=unboxed,
            verticalalignment="bottom",
            **style,
        )
    ax.margins(0.12)
    ax.set_axis_off()
    return legible(ax)
