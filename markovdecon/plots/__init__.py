"""Plots. Each function takes matplotlib axes as ``ax``, or makes some, and returns them."""

from markovdecon.plots.curves import plot_curves, plot_running_cber
from markovdecon.plots.decoding import plot_trace, plot_trellis
from markovdecon.plots.laws import plot_invariant_law
from markovdecon.plots.processes import plot_chain, plot_convergence, plot_drift
from markovdecon.runtime.boundary import exported as _exported

__all__ = [
    "plot_chain",
    "plot_convergence",
    "plot_curves",
    "plot_drift",
    "plot_invariant_law",
    "plot_running_cber",
    "plot_trace",
    "plot_trellis",
]

globals().update({name: _exported(globals()[name], __name__) for name in __all__})
