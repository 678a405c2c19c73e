"""The integrator, whose output is ``start`` + ``tau`` · (the number of ones so far)."""

import math
from collections.abc import Iterator

import numpy as np

from markovdecon.fitting.families import (
    COUNTING_EDGES,
    EncoderTables,
    Family,
    NormalEquations,
    Parameters,
    counting_equations,
    without_multiple_of,
)
from markovdecon.fitting.moments import Moments
from markovdecon.fitting.recording import Recording
from markovdecon.fitting.surrogate import smooth_peak


class Staircases(Family):
    name, shape, level = "integrator", ("tau",), "start"
    states = 64

    def graph(self, parameters: Parameters, length: int) -> EncoderTables:
        return EncoderTables(COUNTING_EDGES, np.array([parameters["start"]]), parameters["tau"], 1.0)

    def normal_equations(
        self, parameters: Parameters, moments: Moments, present: np.ndarray
    ) -> NormalEquations:
        gradients = {"tau": moments.tally, "start": np.ones(len(present))}
        return counting_equations(gradients, parameters["tau"], moments, present)

    def known_residuals(self, parameters: Parameters, samples: np.ndarray, bits: np.ndarray) -> np.ndarray:
        return without_multiple_of(samples - parameters["tau"] * np.cumsum(bits), np.ones(len(bits)))

    def clarity(self, parameters: Parameters) -> float:
        return (parameters["tau"] / parameters["sigma"]) ** 2 / max(parameters["p_one"], 1e-12)

    def neighbours(self, parameters: Parameters, recording: Recording) -> list[Parameters]:
        """A start that is off by one step, and sizes at which other samples happen to lie near a level."""
        tau, values = parameters["tau"], recording.values
        found = [parameters | {"start": parameters["start"] + k * tau} for k in (1, -1)]
        if parameters["sigma"] > abs(tau) / 4:
            reach = min(1 + 5 / math.sqrt(1 + parameters["p_one"] * len(recording)), 1.5)
            for size in _periods(values, abs(tau) / reach, abs(tau) * reach, _MOST_RIPPLES):
                size, p_one = math.copysign(size, tau), min(parameters["p_one"] * abs(tau) / size, 0.999)
                start = _level_near(parameters["start"], values, size)
                found.append(parameters | {"tau": size, "start": start, "p_one": p_one})
        return found

    def guesses(self, recording: Recording, given: Parameters) -> Iterator[Parameters]:
        values = recording.values
        rises = np.diff(values)
        robust_sigma = np.median(np.abs(rises - np.median(rises))) / (0.6745 * math.sqrt(2))
        centred = rises - rises.mean()
        # Neighbouring rises share one sample, so their covariance is -σ².
        sigma = max(math.sqrt(max(-(centred[1:] @ centred[:-1]) / len(rises), 0)), 1e-6 * np.ptp(values))
        span = _span(values, sigma)
        drift = span / len(recording)

        def guess_with(tau: float, level: float) -> Parameters:
            p_one = min(max(abs(drift / tau), 0.5 / len(recording)), 0.99)
            off_level = math.sqrt(np.mean((((values - level) / tau + 0.5) % 1 - 0.5) ** 2)) * abs(tau)
            start = level - tau * round(p_one * recording.present.argmax())
            return {
                "sigma": max(sigma, min(robust_sigma, 3 * sigma), off_level),
                "tau": tau,
                "start": start,
                "p_one": p_one,
            }

        # Few steps divide the span. Many show in the moments of the rises, and as a period of the values.
        sizes = [abs(span) / steps for steps in _STEP_COUNTS if steps < len(recording)]
        sizes += _periods(values, max(abs(drift) / 1.05, min(sigma, robust_sigma) / 2), abs(span) / 3, 5)
        by_moments = drift + max(rises.var() - 2 * sigma**2, 0) / drift
        for first in (math.copysign(min(abs(by_moments), abs(span)), span), math.copysign(2 * sigma, span)):
            no_leak = given | {"pole": 1.0, "baseline": 0.0}
            size = abs(smooth_peak(recording, guess_with(first, values[0]), no_leak)["tau"])
            sizes += [size, *_periods(values, size / 1.15, size * 1.15, 3)]
        for tau in [given["tau"]] if "tau" in given else np.copysign(sizes, span).tolist():
            yield guess_with(tau, _level_near(float(np.median(values[:3])), values, tau))
            if abs(span / tau) < _STEP_COUNTS[-1]:
                yield guess_with(tau, float(np.median(values[:5])))


_STEP_COUNTS = (*range(1, 25), 26, 28, 30, 33, 36, 40, 45, 50, 57, 65)
_MOST_RIPPLES = 16


def _level_near(level: float, values: np.ndarray, tau: float) -> float:
    """The nearest rung of the ladder, with rungs τ apart, on which the values lie best."""
    phase = np.angle(np.exp(2j * np.pi * (values - level) / tau).sum())
    return level + float(phase) / (2 * np.pi) * tau


def _span(values: np.ndarray, sigma: float) -> float:
    """The rise from the first level to the last."""
    rough = float(np.median(values[-3:]) - np.median(values[:3]))
    if abs(rough) > 10 * sigma:
        return rough
    # In strong noise three samples can give even the wrong sign.
    ends = max(len(values) // 10, 3)
    return float(values[-ends:].mean() - values[:ends].mean()) or float(np.ptp(values))


def _periods(values: np.ndarray, shortest: float, longest: float, count: int) -> list[float]:
    """The strongest periods in the histogram of the values, between two limits."""
    bins = int(np.clip(8 * np.ptp(values) / shortest, 16, 2**18))
    counts, edges = np.histogram(values, bins=bins)
    padded = 2 ** math.ceil(math.log2(16 * bins))
    power, frequencies = np.abs(np.fft.rfft(counts, padded)), np.fft.rfftfreq(padded, edges[1] - edges[0])
    is_peak = (power > np.roll(power, 1)) & (power >= np.roll(power, -1))
    peaks = np.flatnonzero(is_peak & (frequencies * longest > 1) & (frequencies * shortest < 1))
    return (1 / frequencies[peaks[np.argsort(-power[peaks])[:count]]]).tolist()
