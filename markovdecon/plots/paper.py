"""The paper's five figures, redrawn."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

from matplotlib.axes import Axes

from markovdecon.analysis.curves import curve
from markovdecon.analysis.simulation import simulate
from markovdecon.decoders.optimal import BCJR, CausalBCJR
from markovdecon.decoders.rules import OneState, TwoStates
from markovdecon.model.channels import GaussianChannel
from markovdecon.model.system import System
from markovdecon.plots.curves import plot_curves
from markovdecon.plots.decoding import plot_trellis

SNR_DB, LENGTH = range(-8, 15, 2), 100


def figures(
    frames: int, seed: int, progress: Callable[[int, int], None]
) -> Iterator[tuple[str, Callable[[Axes], Any]]]:
    """Each figure's LaTeX label, and a function that draws it on given axes."""
    system = System(GaussianChannel.from_snr_db(5))
    decoders = {
        "BCJR": BCJR(system),
        "causal BCJR": CausalBCJR(system),
        "One State": OneState(system),
        "Two States": TwoStates(system),
    }
    curves = curve(decoders, SNR_DB, LENGTH, symbols=max(frames * LENGTH, 1000), seed=seed, progress=progress)

    def showing(*names: str, **others: Any) -> Callable[[Axes], Any]:
        return partial(
            plot_curves, replace(curves, bers={name: curves.bers[name] for name in names} | others)
        )

    yield "BCJRvsCBCJR", showing("BCJR", "causal BCJR")
    yield "BER_survive_trellis", partial(plot_trellis, TwoStates(system), system.transmit(8, seed).samples)
    yield "BER_survive", showing("One State", "Two States", "causal BCJR")
    for label, name in (("1state_figure", "One State"), ("2states_figure", "Two States")):
        runs = (
            simulate(decoders[name].on(system.at_snr_db(snr)), frames, LENGTH, seed).ber for snr in SNR_DB
        )
        yield label, showing(name, simulated=tuple(runs))
