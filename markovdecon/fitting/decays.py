"""The leaky integrator, whose output jumps by ``tau`` at each 1 and decays to ``baseline``.

Where the parameters have no ``start``, the recording begins at the baseline.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy import linalg

from markovdecon.fitting.families import (
    COUNTING_EDGES,
    EncoderTables,
    Family,
    NormalEquations,
    Parameters,
    bits_with,
    counting_equations,
    without_multiple_of,
)
from markovdecon.fitting.moments import Moments
from markovdecon.fitting.recording import Recording
from markovdecon.fitting.surrogate import smooth_peak

_RATES = (0.003, 0.02, 0.1, 0.4)


class Decays(Family):
    name, shape, level = "leaky", ("tau", "pole", "baseline"), "baseline"
    has_mirror = True
    # Spikes do come in bursts.
    usual_lone_share = 0.1

    def graph(self, parameters: Parameters, length: int) -> EncoderTables:
        pole, baseline = parameters["pole"], parameters["baseline"]
        transient = _excess(parameters) * _powers(pole, length + 1)[1:]
        return EncoderTables(COUNTING_EDGES, np.array([baseline]), parameters["tau"], pole, transient)

    def normal_equations(
        self, parameters: Parameters, moments: Moments, present: np.ndarray
    ) -> NormalEquations:
        tau, powers = parameters["tau"], _powers(parameters["pole"], len(present) + 1)
        transient_slope = _excess(parameters) * np.arange(1, len(powers)) * powers[:-1]
        gradients = {"tau": moments.tally, "pole": tau * moments.slope + transient_slope}
        if "start" in parameters:
            gradients |= {"baseline": 1 - powers[1:], "start": powers[1:]}
        else:
            gradients |= {"baseline": np.ones(len(present))}
        return counting_equations(gradients, tau, moments, present)

    def known_residuals(self, parameters: Parameters, samples: np.ndarray, bits: np.ndarray) -> np.ndarray:
        pole = float(np.clip(parameters["pole"], -1, 1))
        output = parameters["baseline"] + parameters["tau"] * _leaky_sums(bits, pole)
        return without_multiple_of(samples - output, _powers(pole, len(bits)))

    def clarity(self, parameters: Parameters) -> float:
        rarer = min(parameters["p_one"], 1 - parameters["p_one"])
        return (parameters["tau"] / parameters["sigma"]) ** 2 / max(1 - parameters["pole"] ** 2, rarer, 1e-12)

    def neighbours(self, parameters: Parameters, recording: Recording) -> list[Parameters]:
        """A first 1 taken for part of the start, or the reverse; and a baseline that is off by some ones."""
        tau, pole, p_one = parameters["tau"], parameters["pole"], parameters["p_one"]
        found = [
            parameters
            | {"baseline": parameters["baseline"] + tau / (1 - pole) * (p_one - rate), "p_one": rate}
            for rate in (p_one / 2, min(1.5 * p_one, (1 + p_one) / 2))
        ]
        if "start" in parameters and abs(pole) > 0.1:
            worth = tau / pole ** min(int(recording.present.argmax()) + 1, 10)
            found += [parameters | {"start": parameters["start"] + k * worth} for k in (1, -1)]
        return found

    def mirrored(self, parameters: Parameters) -> Parameters:
        tau, baseline = parameters["tau"], parameters["baseline"]
        saturated = baseline + tau / (1 - parameters["pole"])
        changed = {"tau": -tau, "baseline": saturated, "p_one": 1 - parameters["p_one"]}
        return {"start": baseline} | parameters | changed

    def is_upright(self, parameters: Parameters, length: int) -> bool:
        if "start" not in parameters:
            return True
        if abs(parameters["p_one"] - 0.5) < max(2 / math.sqrt(length), 0.05):
            return parameters["tau"] > 0
        return parameters["p_one"] < 0.5

    def simpler(self, parameters: Parameters, may_mirror: bool) -> list[tuple[Parameters, float]]:
        """A recording that begins at rest. That also tells it from its mirror image."""
        if "start" not in parameters:
            return []
        # A free start can stand in for a 1 at the first sample, and so save what that 1 costs.
        allowance = 3 - math.log(min(max(parameters["p_one"], 1e-6), 0.5))
        found = [(_at_rest(parameters), allowance)]
        if may_mirror and parameters["p_one"] > 0.1:
            found.append((_at_rest(self.mirrored(parameters)), 2.0))
        return found

    def guesses(self, recording: Recording, given: Parameters) -> Iterator[Parameters]:
        trace = recording.bridged
        for pole in [given["pole"]] if "pole" in given else _poles(trace):
            pole = min(pole, 1 - 1e-6)
            sigma, variance, third_cumulant = _noise_and_drive(trace, pole)
            drives = [bits_with(variance, third_cumulant), *_clear_jumps(trace, pole)]
            smoothed = len(drives)
            for sign in (1, -1):
                drives += [(sign * math.sqrt(variance / (p * (1 - p))), p) for p in _RATES]
            if "tau" in given:
                rarer = (1 - math.sqrt(max(1 - 4 * variance / given["tau"] ** 2, 1e-4))) / 2
                drives = [(given["tau"], max(p, 1e-6)) for p in (rarer, 1 - rarer, *_RATES)]
            # The mean of y[k] - pole · y[k - 1] is (1 - pole) · baseline + τ · p.
            mean_drive = float(np.mean(trace[1:] - pole * trace[:-1]))
            for rank, (tau, p_one) in enumerate(drives):
                baseline = (mean_drive - tau * p_one) / (1 - pole)
                guess = {"tau": tau, "pole": pole, "baseline": baseline, "start": float(trace[0])}
                guess |= {"sigma": max(sigma, abs(tau) / 8), "p_one": p_one}
                yield smooth_peak(recording, guess, given) if rank < smoothed else guess


def _at_rest(parameters: Parameters) -> Parameters:
    return {name: value for name, value in parameters.items() if name != "start"}


def _excess(parameters: Parameters) -> float:
    return parameters.get("start", parameters["baseline"]) - parameters["baseline"]


def _powers(pole: float, length: int) -> np.ndarray:
    """pole⁰, pole¹, …, with zeros in place of those that are too small to matter."""
    powers = np.zeros(length)
    alive = min(length, 2 + int(50 / (1 - min(abs(pole), 1 - 1e-12))))
    powers[:alive] = pole ** np.arange(alive)
    return powers


def _leaky_sums(inputs: np.ndarray, pole: float) -> np.ndarray:
    """x[k] = pole · x[k - 1] + inputs[k], solved as a banded system: scipy.signal is slow to import."""
    bands = np.array([np.ones(len(inputs)), np.full(len(inputs), -pole)])
    return linalg.solve_banded((1, 0), bands, inputs.astype(float))


def _poles(trace: np.ndarray) -> list[float]:
    """Regressions of each sample on the one before, with a sum of earlier samples as the instrument.

    The noise in the regressor would pull a plain regression toward 0. Each estimate sets the next sum.
    """
    centred = trace - trace.mean()
    poles: list[float] = []
    for memory in (0.0, 0.9):
        for _ in range(2):
            past = _leaky_sums(centred[:-2], memory)
            past -= past.mean()
            ratio = (past @ centred[2:]) / ((past @ centred[1:-1]) or 1.0)
            memory = float(np.clip(ratio, -0.99, 1 - 0.1 / len(trace)))
        if not any(abs(math.atanh(memory) - math.atanh(pole)) < 0.1 for pole in poles):
            poles.append(memory)
    return poles


def _noise_and_drive(trace: np.ndarray, pole: float) -> tuple[float, float, float]:
    """σ, and the second and third cumulants of τ · u, from those of y[k] - poleᵐ · y[k - m]."""
    lag = int(np.clip(0.5 / (1 - abs(pole)), 2, min(20, len(trace) // 4)))
    near, far = (trace[m:] - pole**m * trace[:-m] for m in (1, lag))
    squares, cubes = ((pole ** (power * np.arange(lag))).sum() for power in (2, 3))
    weights = np.array([[1 + pole**2, 1], [1 + pole ** (2 * lag), squares]])
    noise, variance = np.linalg.lstsq(weights, [near.var(), far.var()])[0]
    floor = 1e-12 * trace.var()
    if abs(pole) < 0.3:
        # With so little memory, the drive and the noise look alike.
        noise, variance = 0.3 * near.var(), 0.7 * near.var()
    third_cumulant = np.mean((far - far.mean()) ** 3) / cubes
    return math.sqrt(max(noise, floor)), max(variance, far.var() / squares / 20, floor), third_cumulant


def _clear_jumps(trace: np.ndarray, pole: float) -> Iterator[tuple[float, float]]:
    """The size and the rate of the jumps up, and down, as two-means clustering sees them."""
    for sign in (1, -1):
        drive = sign * (trace[1:] - pole * trace[:-1])
        low, high = np.median(drive), drive.max()
        if high > low:
            for _ in range(10):
                jumps = drive > (low + high) / 2
                low, high = drive[~jumps].mean(), drive[jumps].mean()
            yield sign * float(high - low), float(jumps.mean())
