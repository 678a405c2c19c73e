"""A check of a system against a recording."""

import math

import numpy as np

from markovdecon.model.channels import Channel, correlation_of, noise_of
from markovdecon.model.system import System
from markovdecon.symbolic.arrays import array_function

# A sample is too far out if a whole recording has one like it with a smaller probability than this.
_RARE = 1e-5


def misfits(system: System, residuals: np.ndarray) -> list[str]:
    """The ways in which the residuals about a likely path contradict the system. NaN ones are missing."""
    sigma, present = system.channel.sigma, ~np.isnan(residuals)
    count = int(present.sum())
    if not count:
        return []
    with np.errstate(over="ignore"):
        scaled = np.where(present, residuals / sigma, 0).clip(-1e100, 1e100)
    size, margin, found = math.sqrt(scaled @ scaled / count), 4 / math.sqrt(count), []
    if size > 1.15 + margin or size < 0.4 - margin:
        found.append(f"the residuals are {size:.3g} times as large as σ = {sigma:.4g} says")
    if len(far := np.flatnonzero(are_too_far(system.channel, _RARE / count, scaled * sigma))):
        found.append(
            f"{len(far)} samples are too far from the likeliest path for this noise, "
            f"the first at index {far[0]}"
        )
    correlation = float(scaled[1:] @ scaled[:-1]) / (count * size**2) if size > 0.1 else 0.0
    if correlation > max(float(correlation_of(system.channel)), 0) + 0.25 + margin:
        found.append(
            f"neighbouring residuals are correlated ({correlation:.2f}), so the levels are off or the noise "
            "is not independent"
        )
    return found


def are_too_far(channel: Channel, rare: float, residuals: np.ndarray) -> np.ndarray:
    """Whether the noise has less probability than ``rare`` beyond each residual."""
    noise = noise_of(channel)
    above = array_function(noise.above(noise.symbol), (noise.symbol,))(residuals)
    return (np.minimum(above, 1 - above) < rare) & (residuals != 0)
