"""Sums and runs of a function along paths in equilibrium, with confidence intervals.

Poisson's solution and the asymptotic variance are both sums over all later times. They are cut off where
the correlations that a pilot path shows have long died away.
"""

import numpy as np

from markovdecon.errors import AccuracyError
from markovdecon.markov.monte_carlo.mixing import PATHS, Settled
from markovdecon.markov.monte_carlo.statistical import ONE_KERNEL, SEED, interval
from markovdecon.markov.stepping.paths import Path, drawn_starts, random_walk, require_finite, states_at, walk
from markovdecon.markov.stepping.steps import Origin, Steps
from markovdecon.results.estimate import Estimate

_LENGTH = 2**19


def _path(steps: Steps, start: np.ndarray, length: int, rng: np.random.Generator) -> Path:
    path = random_walk(steps, start, np.zeros(length, dtype=np.int64), rng)
    require_finite(steps, path)
    return path


def _covariances(series: np.ndarray, lags: int) -> np.ndarray:
    """The mean of series[k] · series[k + lag], for each lag below ``lags``."""
    spectrum = np.abs(np.fft.rfft(series, 2 * len(series))) ** 2
    return np.fft.irfft(spectrum)[:lags] / (len(series) - np.arange(lags))


def _memory(steps: Steps, settled: Settled, rng: np.random.Generator) -> int:
    """Four times the lag after which neither the cost nor a coordinate is seen to be correlated."""
    states, costs = _path(steps, settled.ends[0], _LENGTH, rng)
    longest = 1
    for column in (costs, *states[:-1, :16].clip(-1e12, 1e12).T):
        covariances = _covariances(column - column.mean(), _LENGTH // 64)
        noise = 6 * np.sqrt(2 * np.square(covariances).sum() / _LENGTH)
        longest = max(longest, 1 + np.flatnonzero(np.abs(covariances) > noise).max(initial=0))
        # Among so few events, one chance coincidence at a long lag looks like a correlation.
        if 4 * longest >= _LENGTH // 64 and (events := np.count_nonzero(column != np.median(column))) < 1000:
            raise AccuracyError(
                f"the events that matter are too rare for their correlations to be measured: {events} in "
                f"{_LENGTH:,} simulated steps"
            )
    if 4 * longest >= _LENGTH // 64:
        raise AccuracyError("correlations last too long to be summed: the process is slow, or periodic")
    return 4 * int(longest) + 8


def asymptotic_variance(steps: Steps, settled: Settled) -> Estimate:
    """The sum of the cost's covariances over all lags."""
    rng = np.random.default_rng(SEED)
    lags, sums = _memory(steps, settled, rng), []
    for start in settled.ends:
        costs = _path(steps, start, _LENGTH, rng).costs
        covariances = _covariances(costs - costs.mean(), lags)
        # Centring on the path's own mean lowers each covariance by the variance of that mean.
        sums.append((2 * covariances.sum() - covariances[0]) / (1 - (2 * lags - 1) / _LENGTH))
    return interval(np.array(sums), 10 * lags / (PATHS * _LENGTH) * np.ptp(steps.cost_range or 0) ** 2)


def poisson_solution(steps: Steps, settled: Settled, origin: Origin) -> Estimate:
    """The extra cost of starting at the origin, against paths in equilibrium that get the same draws."""
    rng = np.random.default_rng(SEED)
    length = _memory(steps, settled, rng)
    while length <= _LENGTH // 16:
        count, word, halves = _LENGTH // 4 // length, np.zeros(2 * length, dtype=np.int64), []
        for end in settled.ends:
            typical = states_at(steps, end[None], ONE_KERNEL, 4 * np.arange(count), rng).states[0]
            uniforms = rng.random((count, len(word), 2))
            starts = drawn_starts(steps, origin, count, rng)
            extra = walk(steps, starts, word, uniforms).costs - walk(steps, typical, word, uniforms).costs
            halves.append(extra.mean(axis=0).reshape(2, length).sum(axis=1))
        late = interval(np.array(halves)[:, 1])
        found = interval(
            np.sum(halves, axis=1), abs(late.value) + 10 / (PATHS * count) * np.ptp(steps.cost_range or 0)
        )
        # A start that is far from equilibrium takes longer to be forgotten.
        if abs(late.value) <= late.width + 1e-6 * abs(found.value):
            return found
        length *= 4
    raise AccuracyError("the start is forgotten too slowly for the sum of its effects to be found")


def run_length(steps: Steps, settled: Settled, length: int) -> Estimate:
    """The share of the runs of cost 1 that last exactly ``length`` steps."""
    rng, tallies = np.random.default_rng(SEED), []
    for start in settled.ends:
        inside = _path(steps, start, _LENGTH + length + 1, rng).costs > 0.5
        changes = np.flatnonzero(np.diff(inside))
        begins = inside[changes + 1] & (changes < _LENGTH)
        lengths = np.diff(changes, append=np.inf)[begins]
        tallies.append((np.count_nonzero(lengths == length), len(lengths)))
    hits, runs = np.array(tallies).T
    if runs.sum() < 1000:
        raise AccuracyError("runs begin too rarely to be counted along simulated paths")
    share = hits.sum() / runs.sum()
    return interval(share + (hits - share * runs) / runs.mean(), 10 / runs.sum())
