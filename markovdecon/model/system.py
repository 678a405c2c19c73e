"""Source, encoder and channel together."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
import numpy.typing as npt
import sympy as sp

from markovdecon.errors import InputError
from markovdecon.model.arrays import MOST_SAMPLES, Number, checked_frame
from markovdecon.model.channels import Channel, sigma_at, with_sigma
from markovdecon.model.encoders import Encoder, Integrator, traced_encoder
from markovdecon.model.hooks import is_overridden, overridden
from markovdecon.model.sources import (
    Bernoulli,
    Source,
    draw_indices,
    exact_levels,
    indices_of,
    level_array,
    symbols_at,
)
from markovdecon.model.trellis import Trellis, trellis_of
from markovdecon.symbolic.exact import Seed, generator, whole_number


@dataclass(frozen=True, eq=False)
class Transmission:
    """The ``inputs``, the encoder's noiseless ``outputs`` and the noisy ``samples``, all of one shape."""

    inputs: np.ndarray
    outputs: np.ndarray
    samples: np.ndarray


@dataclass(frozen=True)
class System:
    """Symbols from the ``source`` drive the ``encoder``, whose output passes through the ``channel``.

    >>> from markovdecon import GaussianChannel
    >>> System(GaussianChannel.from_snr_db(5)).transmit(100, seed=1, frames=3).samples.shape
    (3, 100)
    """

    channel: Channel
    encoder: Encoder = field(default_factory=Integrator)
    source: Source = field(default_factory=Bernoulli)

    def __post_init__(self) -> None:
        for name, kind in (("channel", Channel), ("encoder", Encoder), ("source", Source)):
            if not isinstance(getattr(self, name), kind):
                raise InputError(
                    f"the system's {name} must be a {kind.__name__}, not {getattr(self, name)!r}"
                )

    @property
    def snr_db(self) -> float:
        """τ²/σ² in decibels, where τ is the encoder's immediate response to a 1."""
        return 20 * math.log10(float(signal_step(self.encoder)) / self.channel.sigma)

    def at_snr_db(self, snr_db: Number) -> "System":
        """The same system with σ set for another SNR."""
        channel = with_sigma(self.channel, sigma_at(snr_db, signal_step(self.encoder)))
        Channel.__post_init__(channel)
        return replace(self, channel=channel)

    def transmit(self, length: int, seed: Seed = None, *, frames: int | None = None) -> Transmission:
        """Send ``length`` random symbols, or that many in each of ``frames`` independent frames."""
        count = 1 if frames is None else whole_number(frames, "frames", 0, MOST_SAMPLES)
        length, rng = whole_number(length, "length", 0, MOST_SAMPLES // max(count, 1)), generator(seed)
        indices = draw_indices(self.source, count, length, rng)
        indices = indices[0] if frames is None else indices
        if is_overridden(self, System.send):
            return self.send(symbols_at(self.source, indices), rng)
        return self._sent(indices, rng)

    def send(self, inputs: npt.ArrayLike, seed: Seed = None) -> Transmission:
        """Send the given symbols, of shape (K,) or (frames, K)."""
        indices = indices_of(self.source, inputs, "inputs")
        if indices.ndim not in (1, 2):
            raise InputError(f"inputs must have the shape (K,) or (frames, K), not {indices.shape}")
        return self._sent(indices, generator(seed))

    def _sent(self, indices: np.ndarray, rng: np.random.Generator) -> Transmission:
        inputs = symbols_at(self.source, indices)
        if is_overridden(self.encoder, Encoder.encode):
            outputs = _frame_by_frame(self.encoder.encode, inputs, f"{type(self.encoder).__name__}.encode")
        else:
            frames, traced = np.atleast_2d(indices), traced_encoder(self.encoder)
            outputs = traced.run(frames, level_array(self.source), traced.states(len(frames)))
            outputs = outputs.reshape(indices.shape)
        if is_overridden(self.channel, Channel.add_noise):
            origin = f"{type(self.channel).__name__}.add_noise"
            samples = _frame_by_frame(lambda frame: self.channel.add_noise(frame, rng), outputs, origin)
        else:
            samples = self.channel.add_noise(outputs, rng)
        return Transmission(inputs, outputs, samples)


def _frame_by_frame(
    method: Callable[[np.ndarray], np.ndarray], signal: np.ndarray, origin: str
) -> np.ndarray:
    """A user's method is given one frame at a time, which asks the least of it."""
    frames = [checked_frame(method(frame.copy()), len(frame), origin) for frame in np.atleast_2d(signal)]
    return np.array(frames).reshape(signal.shape)


def signal_step(encoder: Encoder) -> sp.Expr:
    """τ: the size of the immediate response to a 1, or 1 if there is none."""
    try:
        return abs(encoder.response(1)) or sp.S.One
    except InputError:
        return sp.S.One


def system_trellis(system: System) -> Trellis:
    """The trellis of the encoder, for the source's levels."""
    return trellis_of(traced_encoder(system.encoder), exact_levels(system.source))


def unmodelled_hooks(system: System) -> list[str]:
    """The overridden methods that make samples in a way of which the system's formulas say nothing."""
    return [
        *overridden(system, System.transmit, System.send),
        *overridden(system.source, Source.sample),
        *overridden(system.encoder, Encoder.encode),
        *overridden(system.channel, Channel.sample, Channel.add_noise),
    ]


def checked_actual(built_for: System, actual: System | None) -> System:
    """The system that makes the samples: ``actual``, or by default the one that a decoder was built for."""
    if not isinstance(actual, System | None):
        raise InputError(f"actual must be a System, not {actual!r}")
    return built_for if actual is None else actual
