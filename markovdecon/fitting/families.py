"""The kinds of encoder that can be fitted: each one's output, and its derivatives, in named parameters."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from markovdecon.fitting.moments import Moments
from markovdecon.fitting.recording import Recording

# Always "sigma" and "p_one", and those of the family.
Parameters = dict[str, float]


class EncoderTables(NamedTuple):
    """An encoder for bits in floats, laid out as in ``Tables``. The ``transient`` adds to its output."""

    edges: np.ndarray
    offsets: np.ndarray
    gain: float
    pole: float
    transient: np.ndarray | float = 0.0


class NormalEquations(NamedTuple):
    """Σ E[J Jᵀ] and Σ E[J · residual], where J is the gradient of an output in the named parameters."""

    names: list[str]
    gram: np.ndarray
    projections: np.ndarray


# One node, which the bit 0 leaves unchanged and the bit 1 counts.
COUNTING_EDGES = np.array([[0, 0, 0, 0, 0], [0, 0, 1, 0, 1]])


class Family(ABC):
    """Encoders that differ only in their parameters."""

    name: str
    # The parameters of the output that known inputs determine, and the one that is its level with no input.
    shape: tuple[str, ...]
    level: str
    # How many inputs before the recording have a say in its samples, and the states that a search keeps.
    prehistory = 0
    states = 32
    # Whether 1 - u, with other parameters, gives the same output as u.
    has_mirror = False
    # At least this share of the ones have no 1 beside them, unless a fit has cut steps into runs.
    usual_lone_share = 0.5

    @abstractmethod
    def graph(self, parameters: Parameters, length: int) -> EncoderTables:
        """The encoder, for a recording of this length."""

    @abstractmethod
    def normal_equations(
        self, parameters: Parameters, moments: Moments, present: np.ndarray
    ) -> NormalEquations:
        """The least-squares problem of the output's parameters, averaged over the hidden path."""

    @abstractmethod
    def known_residuals(self, parameters: Parameters, samples: np.ndarray, bits: np.ndarray) -> np.ndarray:
        """Measured samples less the output for known bits, without all that earlier bits could explain."""

    @abstractmethod
    def guesses(self, recording: Recording, given: Parameters) -> Iterator[Parameters]:
        """Places from which to climb the likelihood. They may use the values that are given."""

    @abstractmethod
    def clarity(self, parameters: Parameters) -> float:
        """The energy, in units of σ², that a single 1 puts out before it fades or the next one comes."""

    def neighbours(self, parameters: Parameters, recording: Recording) -> list[Parameters]:
        """Places near which a peak usually has rivals."""
        return []

    def mirrored(self, parameters: Parameters) -> Parameters:
        """The parameters for which 1 - u gives the same output, if the family ``has_mirror``."""
        return parameters

    def is_upright(self, parameters: Parameters, length: int) -> bool:
        """Whether these parameters, rather than the mirrored ones, are the ones to report."""
        return True

    def simpler(self, parameters: Parameters, may_mirror: bool) -> list[tuple[Parameters, float]]:
        """Plainer models, each with the log-likelihood that it may lose and still be preferred."""
        return []


def counting_equations(
    gradients: dict[str, np.ndarray], tau: float, moments: Moments, present: np.ndarray
) -> NormalEquations:
    """For an output that is τ times a count, from the posterior means of its ``gradients`` at each step."""
    names = list(gradients)
    means = np.array(list(gradients.values())) * present
    # The hidden path enters the gradient in τ through the count, and that in the pole through the slope.
    hidden = np.array([[name == "tau", tau * (name == "pole")] for name in names])
    return NormalEquations(
        names,
        means @ means.T + hidden @ moments.covariance[1:, 1:] @ hidden.T,
        means @ moments.residual + hidden @ moments.covariance[1:, 0],
    )


def without_multiple_of(residuals: np.ndarray, shape: np.ndarray) -> np.ndarray:
    """The measured residuals, less the multiple of ``shape`` that fits them best."""
    present = ~np.isnan(residuals)
    residuals, shape = residuals[present], shape[present]
    return residuals - shape * (shape @ residuals) / max(shape @ shape, 1e-300)


def bits_with(variance: float, third_cumulant: float) -> tuple[float, float]:
    """The size and the probability of bits whose product has these cumulants. The ones are the rarer."""
    skewness = third_cumulant / variance**1.5
    p_one = max((1 - abs(skewness) / np.sqrt(4 + skewness**2)) / 2, 1e-6)
    return float(np.copysign(np.sqrt(variance / (p_one * (1 - p_one))), skewness)), float(p_one)
