"""Hypothesis strategies for systems, signals, states, chains, rules, and processes whose truths are known."""

from fractions import Fraction

import numpy as np
import sympy as sp
from hypothesis import strategies as st

from markovdecon.markov.description.notation import WrittenState
from markovdecon.markov.description.space import DiscreteCoordinate, FiniteCoordinate, RealCoordinate, State
from markovdecon.markov.form import DescribedForm
from markovdecon.markov.processes.base import MarkovProcess
from markovdecon.markov.processes.environment import form_of
from markovdecon.markov.processes.finite_chain import FiniteChain
from markovdecon.markov.processes.lattice_chains import CountableChain
from markovdecon.markov.spans import Levels
from markovdecon.model.channels import Channel, GaussianChannel, LaplaceChannel
from markovdecon.model.encoders import FIR, Encoder, Integrator
from markovdecon.model.sources import Bernoulli, IIDSource, MarkovSource, Source
from markovdecon.model.system import System, Transmission
from markovdecon.testing.known_processes import (
    KnownProcess,
    known_autoregressions,
    known_critical_walks,
    known_finite_chains,
    known_hybrid_kernels,
    known_modulated_queues,
    known_processes,
    known_queues,
    known_ranges,
    known_threshold_walks,
    known_unbounded_jumps,
    known_walks,
)
from markovdecon.testing.rule_strategies import (
    contracting_rules,
    delayed_rules,
    noisy_rules,
    quantising_rules,
    rare_ones,
    rule_decoders,
    slow_poles,
    switching_rules,
    threshold_rules,
    tuple_rules,
)

__all__ = [
    "KnownProcess",
    "channels",
    "contracting_rules",
    "countable_chains",
    "delayed_rules",
    "encoders",
    "finite_chains",
    "known_autoregressions",
    "known_critical_walks",
    "known_finite_chains",
    "known_hybrid_kernels",
    "known_modulated_queues",
    "known_processes",
    "known_queues",
    "known_ranges",
    "known_threshold_walks",
    "known_unbounded_jumps",
    "known_walks",
    "noisy_rules",
    "quantising_rules",
    "rare_ones",
    "rule_decoders",
    "signals",
    "slow_poles",
    "sources",
    "states",
    "switching_rules",
    "systems",
    "threshold_rules",
    "transmissions",
    "tuple_rules",
]


def _tenths(least: int, most: int) -> st.SearchStrategy[float]:
    return st.integers(least, most).map(lambda k: k / 10)


def channels(
    kinds: tuple[type[Channel], ...] = (GaussianChannel, LaplaceChannel),
) -> st.SearchStrategy[Channel]:
    """Channels with σ from 0.1 to 3."""
    return st.builds(lambda kind, sigma: kind(sigma), st.sampled_from(kinds), _tenths(1, 30))


def sources() -> st.SearchStrategy[Source]:
    """Biased bits, larger alphabets and Markov bits."""
    markov = st.builds(
        lambda a, b: MarkovSource([[a, round(1 - a, 1)], [round(1 - b, 1), b]]), _tenths(1, 9), _tenths(1, 9)
    )
    return st.one_of(
        st.builds(Bernoulli, _tenths(1, 9)),
        st.builds(IIDSource, st.sampled_from([3, (-1, 1), (-1, 0, 2)])),
        markov,
    )


def encoders() -> st.SearchStrategy[Encoder]:
    """Integrators with any sign of τ, and short FIR filters."""
    taps = st.lists(_tenths(-9, 9), max_size=2).map(lambda later: FIR([1, *later]))
    return st.one_of(st.builds(Integrator, st.sampled_from([1, -1, 0.5, -0.26, 2]), _tenths(-20, 20)), taps)


def systems(
    channel: Channel | st.SearchStrategy[Channel] | None = None,
    encoder: Encoder | st.SearchStrategy[Encoder] | None = None,
    source: Source | st.SearchStrategy[Source] | None = None,
) -> st.SearchStrategy[System]:
    """Systems. Each part may be fixed, or given as a strategy."""
    parts = zip((channel, encoder, source), (channels(), encoders(), sources()), strict=True)
    return st.builds(
        System,
        *(
            usual if x is None else x if isinstance(x, st.SearchStrategy) else st.just(x)
            for x, usual in parts
        ),
    )


def transmissions(
    system: System, min_length: int = 0, max_length: int = 40
) -> st.SearchStrategy[Transmission]:
    """Messages as the system sends them."""
    return st.builds(system.transmit, st.integers(min_length, max_length), st.integers(0, 2**32))


@st.composite
def signals(
    draw: st.DrawFn, system: System, min_length: int = 0, max_length: int = 40, outliers: bool = False
) -> np.ndarray:
    """Samples that the system could give; with ``outliers``, up to two of them are far off."""
    samples = draw(transmissions(system, min_length, max_length)).samples
    for _ in range(draw(st.integers(0, 2)) if outliers and len(samples) else 0):
        samples[draw(st.integers(0, len(samples) - 1))] += draw(st.sampled_from([-1e3, -20, -3, 3, 20, 1e3]))
    return samples


def states(process: MarkovProcess) -> st.SearchStrategy[WrittenState]:
    """States of a process: on levels near 0, and with the ends of an interval among the memories."""
    kernel = form_of(process)
    if not isinstance(kernel, DescribedForm):
        return st.sampled_from(list(kernel.labels))
    centre = kernel.levels.centre
    levels = st.sampled_from(sorted(kernel.levels.clipped(centre - 3, centre + 3).levels(), key=abs))
    reals = st.tuples(*map(_real_values, kernel.space.real))
    free = st.tuples(*map(_discrete_values, kernel.space.free))
    written = kernel.notation.written_state
    return st.builds(State, st.sampled_from(kernel.phases), reals, levels, free).map(written)


def _discrete_values(coordinate: DiscreteCoordinate) -> st.SearchStrategy[sp.Expr]:
    if isinstance(coordinate, FiniteCoordinate):
        return st.sampled_from(coordinate.values)
    levels = Levels(coordinate.lower, coordinate.upper)
    return st.sampled_from(levels.clipped(levels.centre - 3, levels.centre + 3).levels()).map(sp.Integer)


def _real_values(coordinate: RealCoordinate) -> st.SearchStrategy[float]:
    lower, upper = float(coordinate.lower), float(coordinate.upper)
    if not coordinate.is_bounded:
        centre = min(max(0.0, lower), upper)
        lower, upper = max(lower, centre - 2), min(upper, centre + 2)
    return st.sampled_from(np.linspace(lower, upper, 11).tolist())


@st.composite
def finite_chains(
    draw: st.DrawFn, max_states: int = 6, exact: bool = False, irreducible: bool = False
) -> FiniteChain:
    """Chains with many zeros, so that classes and periods come up.

    With ``exact`` the entries are Fractions.
    """
    size = draw(st.integers(1, max_states))
    weights = np.array(
        draw(st.lists(st.sampled_from([0, 0, 0, 1, 2, 7]), min_size=size**2, max_size=size**2))
    ).reshape(size, size)
    for state in range(size):
        weights[state, (state + 1) % size] += irreducible or not weights[state].any()
    rows = [[Fraction(int(weight), int(row.sum())) for weight in row] for row in weights]
    return FiniteChain(rows if exact else np.array(rows, dtype=float))


@st.composite
def countable_chains(draw: st.DrawFn, max_jump: int = 2) -> CountableChain:
    """Irreducible, positive recurrent chains on 0, 1, 2, …."""
    d, up = sp.Symbol("d", integer=True), draw(st.integers(1, max_jump))
    rise, fall = sp.Rational(draw(st.integers(1, 3)), 10 * up), sp.Rational(draw(st.integers(4, 7)), 10)
    return CountableChain(d, {up: rise, -1: sp.Piecewise((fall, d > 0), (0, True))}, lower=0)
