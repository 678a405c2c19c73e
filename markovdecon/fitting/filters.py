"""The FIR filter, whose output is ``baseline`` + Σ taps[j] · u[k - j]."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from markovdecon.fitting.families import EncoderTables, Family, NormalEquations, Parameters, bits_with
from markovdecon.fitting.moments import Moments
from markovdecon.fitting.recording import Recording

# The trellis of the fitted system has 2 ** (taps - 1) phases.
MOST_TAPS = 13
_MOST_REFLECTIONS = 5


def tap_names(count: int) -> tuple[str, ...]:
    return tuple(f"taps[{j}]" for j in range(count))


class Filters(Family):
    name, level = "fir", "baseline"
    has_mirror = True

    def __init__(self, count: int) -> None:
        self.taps = tap_names(count)
        self.shape, self.prehistory = (*self.taps, "baseline"), count - 1
        # An edge is the last ``count`` bits, the newest lowest, and its nodes are all but one of them.
        words, nodes = np.arange(2**count), 2 ** (count - 1)
        self._edges = np.column_stack([words // 2, words % nodes, words % 2, words, 0 * words])
        self._regressors = np.column_stack([words[:, None] >> np.arange(count) & 1, np.ones(len(words))])

    def _values(self, parameters: Parameters) -> np.ndarray:
        return np.array([parameters[name] for name in self.taps])

    def _named(self, taps: np.ndarray) -> Parameters:
        return dict(zip(self.taps, taps.tolist(), strict=True))

    def graph(self, parameters: Parameters, length: int) -> EncoderTables:
        return EncoderTables(
            self._edges, self._regressors @ [parameters[name] for name in self.shape], 0.0, 1.0
        )

    def normal_equations(
        self, parameters: Parameters, moments: Moments, present: np.ndarray
    ) -> NormalEquations:
        gram = self._regressors.T * moments.visits @ self._regressors
        return NormalEquations(list(self.shape), gram, moments.edge_residuals @ self._regressors)

    def known_residuals(self, parameters: Parameters, samples: np.ndarray, bits: np.ndarray) -> np.ndarray:
        output = parameters["baseline"] + np.convolve(bits, self._values(parameters))[: len(bits)]
        residuals = (samples - output)[self.prehistory :]
        return residuals[~np.isnan(residuals)]

    def clarity(self, parameters: Parameters) -> float:
        return float(np.sum(self._values(parameters) ** 2)) / parameters["sigma"] ** 2

    def _shifted(self, parameters: Parameters, places: int) -> Parameters:
        """The taps moved later by one place, or earlier, with the mean output kept."""
        taps = np.roll(self._values(parameters), places)
        freed = 0 if places > 0 else -1
        baseline = parameters["baseline"] + taps[freed] * parameters["p_one"]
        sigma = math.hypot(parameters["sigma"], taps[freed] / 2)
        taps[freed] = 0
        return parameters | self._named(taps) | {"baseline": baseline, "sigma": sigma}

    def neighbours(self, parameters: Parameters, recording: Recording) -> list[Parameters]:
        if not self.prehistory:
            return []
        reversed_taps = parameters | self._named(self._values(parameters)[::-1])
        return [self._shifted(parameters, 1), self._shifted(parameters, -1), reversed_taps]

    def mirrored(self, parameters: Parameters) -> Parameters:
        taps = self._values(parameters)
        changed = {"baseline": parameters["baseline"] + taps.sum(), "p_one": 1 - parameters["p_one"]}
        return parameters | self._named(-taps) | changed

    def is_upright(self, parameters: Parameters, length: int) -> bool:
        return parameters[self.taps[0]] > 0

    def simpler(self, parameters: Parameters, may_mirror: bool) -> list[tuple[Parameters, float]]:
        """With more taps than the filter has, any delay fits. The least is the one to report."""
        first, taps = parameters[self.taps[0]], self._values(parameters)
        return [(self._shifted(parameters, -1), 4.0)] if abs(first) < np.abs(taps).max() / 2 else []

    def guesses(self, recording: Recording, given: Parameters) -> Iterator[Parameters]:
        mean, variance = float(recording.values.mean()), float(recording.values.var())
        centred = np.nan_to_num(recording.samples - mean)
        third_cumulant = float(np.mean((recording.values - mean) ** 3))
        if self.taps[0] in given:
            candidates = [(self._values(given), p_one) for p_one in (0.02, 0.1, 0.3, 0.5, 0.7, 0.9)]
        else:
            candidates = []
            for shape in self._shapes(centred):
                shape = shape / (np.linalg.norm(shape) or 1.0)
                skew = float(np.sum(shape**3))
                size, p_one = bits_with(
                    0.8 * variance, third_cumulant / math.copysign(max(abs(skew), 0.3), skew)
                )
                candidates.append((size * shape, p_one))
        for taps, p_one in candidates:
            level = {"baseline": mean - p_one * float(taps.sum())}
            yield self._named(taps) | level | {"sigma": math.sqrt(0.2 * variance), "p_one": p_one}

    def _shapes(self, centred: np.ndarray) -> Iterator[np.ndarray]:
        """Guesses at the taps, up to a factor."""
        count = len(self.taps)
        yield from np.eye(count)
        # About its largest samples, a recording of rare ones looks like the taps.
        for power in (2, 3):
            weights = centred**power
            average = np.correlate(np.pad(centred, count - 1), weights)
            yield from (average[first : first + count] for first in range(count))
        covariances = np.correlate(np.pad(centred, (0, count - 1)), centred)
        yield from _spectral_factors(covariances)


def _spectral_factors(covariances: np.ndarray) -> Iterator[np.ndarray]:
    """Filters that give these covariances, once most of the noise that they leave room for is taken out.

    The covariances fix each zero z of the filter only up to a reflection, to 1/z̄.
    """
    sequence = np.r_[covariances[:0:-1], covariances] / covariances[0]
    if len(covariances) < 2 or abs(sequence[0]) < 1e-9:
        return
    spectrum = np.fft.hfft(covariances / covariances[0], 512)
    sequence[len(covariances) - 1] += 0.02 - spectrum.min()
    zeros = np.roots(sequence)
    inner = zeros[(np.abs(zeros) < 1) & (zeros.imag >= 0)]
    inner = inner[np.argsort(np.abs(np.abs(inner) - 0.5))]
    for reflected in itertools.product((False, True), repeat=min(len(inner), _MOST_REFLECTIONS)):
        chosen = inner.astype(complex)
        places = np.flatnonzero(reflected)
        chosen[places] = 1 / chosen[places].conj()
        taps = np.poly(np.r_[chosen, chosen[inner.imag > 0].conj()]).real
        if np.size(taps) == len(covariances):
            yield taps
