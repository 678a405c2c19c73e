"""The decoder that uses later samples where paths never merge."""

from dataclasses import dataclass

import numpy as np

from markovdecon.compiled.jitting import jit_unless_small
from markovdecon.decoders.beam import Branches, beam_for, seconds_over, sweep
from markovdecon.decoders.optimal import TrellisDecoder, start_field
from markovdecon.decoders.tables import tables_of
from markovdecon.model.hooks import kept
from markovdecon.model.system import System
from markovdecon.symbolic.exact import whole_number

MOST_STATES = 16_384


@jit_unless_small(lambda branches, symbols, laws: seconds_over(branches, len(laws)))
def add_symbol_laws(branches: Branches, symbols: np.ndarray, laws: np.ndarray) -> None:
    """Add each branch's posterior to the law of its step. ``symbols`` are those of the edges."""
    for k in range(len(laws)):
        for b in range(branches.first[k], branches.first[k + 1]):
            laws[k, symbols[branches.edge[b]]] += branches.probability[b]


@dataclass(frozen=True, repr=False)
class Smoother(TrellisDecoder):
    """Decides each symbol from the whole message, as BCJR does, but works on a leaky integrator too.

    It treats states that the noise cannot tell apart as one, and keeps at most ``n`` at each step.
    ``criterion`` is ``"map"`` or ``"mean-square"``, and ``start`` is as for BCJR.

    >>> from markovdecon import Bernoulli, GaussianChannel, LeakyIntegrator
    >>> system = System(GaussianChannel(0.3), LeakyIntegrator(0.9), Bernoulli(0.1))
    >>> Smoother(system).decode([0.7, 0.0, 0.1, 0.6, 1.0, 0.8, 0.7])
    array([0, 0, 0, 1, 0, 0, 0])
    """

    system: System
    n: int = 128
    criterion: str = "map"
    start: str = start_field()

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "n", whole_number(self.n, "the number of states", 1, MOST_STATES))

    def _laws_from_rest(self, frames: np.ndarray) -> np.ndarray:
        tables = kept(self, "tables", lambda: tables_of(self.system))
        beam, symbols = beam_for(tables, self.system.channel.sigma, self.n), tables.edges[:, 2].copy()
        laws = np.zeros((*frames.shape, tables.symbols))
        for samples, frame_laws in zip(frames, laws, strict=True):
            for stretch in sweep(tables, beam, samples):
                add_symbol_laws(stretch.branches, symbols, frame_laws[stretch.begin : stretch.end])
        return laws / laws.sum(axis=-1, keepdims=True)
