"""Wild samples, such as a glitch or a logger's -999. They are set aside, as if they were missing."""

import math
from collections.abc import Callable

import numpy as np
from scipy import ndimage, special

from markovdecon.decoders.beam import beam_for
from markovdecon.decoders.tables import Tables
from markovdecon.fitting.paths import summarised
from markovdecon.fitting.recording import Recording

# Noise alone gives a wild sample in about this share of recordings.
RARE = 1e-4
# The search for them is made if a residual is as large as noise gives in this share.
SUSPICIOUS = 0.05
# A wild sample costs this much log-likelihood, as Gaussian noise of 4.9 σ would.
OUTLIER_COST = 12.0
# A longer run, or a greater share, is a feature of the signal that the model lacks.
_LONGEST_RUN, _GREATEST_SHARE = 5, 0.1
# A sample is compared with this many on each side, among which a longest run leaves the median alone.
_AROUND = 3 * _LONGEST_RUN
# So few neighbours show σ only roughly, and so this share of the usual distance is asked for.
_LOCALLY = 0.7
# Enough for the path to find its way back after an outlier.
_STATES = 64
# The median size of standard normal noise.
QUARTILE = 0.6745


def far_out(count: int, rare: float = RARE) -> float:
    """The multiple of an estimated σ that any of ``count`` Gaussian samples passes only so rarely."""
    return -float(special.stdtrit(max(count, 1), rare / max(count, 1)))


def jitter_of(values: np.ndarray) -> float:
    """σ, from the rises between neighbours, of which few are steps; or half of the values' resolution."""
    rises = np.diff(values)
    sizes = np.abs(rises - np.median(rises))
    return float(np.median(sizes) / (QUARTILE * math.sqrt(2)) or sizes[sizes > 0].min(initial=np.inf) / 2)


def suspects(recording: Recording, rare: float = RARE) -> list[np.ndarray]:
    """Samples that stand out, whatever the model: the farthest of them, and then all, if there are more."""
    values = recording.values.clip(-1e150, 1e150)
    if len(values) < 2 * _LONGEST_RUN:
        return []
    # Beyond the medians of the three samples before and after; or far beyond the range of longer medians.
    padded = np.pad(values, 3, mode="reflect")
    lower, upper = np.minimum(padded[:-2], padded[1:-1]), np.maximum(padded[:-2], padded[1:-1])
    medians = padded[2:].clip(lower, upper)
    excess = _beyond(values, medians[:-4], medians[4:])
    stretches = np.array_split(values, min(max(len(values) // (2 * _LONGEST_RUN + 1), 1), 100))
    low, high = np.quantile([np.median(part) for part in stretches], [0, 1])
    jitter = jitter_of(values)
    excess = np.maximum(excess, np.abs(values - (low + high) / 2) - 2 * (high - low) - 2 * jitter)
    places = np.flatnonzero(excess > (limit := far_out(len(values), rare) * jitter))
    places = places[np.argsort(-excess[places])][: _most_among(len(values))]
    if not len(places):
        return []
    farthest = 1 + int(np.argmin(np.diff(np.log(np.r_[excess[places], limit]))))
    indices = np.flatnonzero(recording.present)[places]
    return [np.sort(indices[:count]) for count in sorted({farthest, len(places)})]


def wild_samples(
    tables: Tables,
    sigma: float,
    recording: Recording,
    is_too_far: Callable[[np.ndarray], np.ndarray] = lambda residuals: np.ones(len(residuals), dtype=bool),
) -> np.ndarray:
    """The indices of the few samples that lie far from a path which no sample can drag along.

    ``is_too_far`` may excuse residuals for which noise with heavy tails accounts.
    """
    beam = beam_for(tables, sigma, _STATES)._replace(floor=-OUTLIER_COST - math.log(sigma))
    samples = recording.samples.clip(-1e100, 1e100)
    output = summarised(tables, beam, Recording(samples, recording.known)).mean_output
    # A sample that was taken during a step lies between the levels, and is not wild.
    around = np.pad(output, 1, mode="edge") if tables.gain else np.tile(output, 2)
    before, after = around[: len(output)], around[-len(output) :]
    excess = np.minimum(_beyond(samples, before, output), _beyond(samples, output, after))
    limit = far_out(len(recording.values))
    places = np.flatnonzero(excess > limit * sigma)
    places = places[is_too_far(np.copysign(excess, samples - output)[places])]
    # Where the neighbours are far off too, the noise is larger there, or the model is wrong.
    present = np.flatnonzero(recording.present)
    residuals, places = (samples - output)[present], np.searchsorted(present, places)
    local_sigmas = ndimage.median_filter(np.abs(residuals), 2 * _AROUND + 1) / QUARTILE
    places = places[excess[present[places]] > _LOCALLY * limit * local_sigmas[places]]
    runs = np.split(places, np.flatnonzero(np.diff(places) > 1) + 1)
    padded = np.pad(residuals, 1)
    wild = [
        run
        for run in runs
        if 0 < len(run) <= _LONGEST_RUN
        and (padded[[run[0], run[-1] + 2]] / residuals[run[[0, -1]]] < 0.5).all()
    ]
    places = np.concatenate([places[:0], *wild])
    return present[places if len(places) <= _most_among(len(present)) else places[:0]]


def _most_among(count: int) -> int:
    return max(int(_GREATEST_SHARE * count), min(_LONGEST_RUN, count // 4), 1)


def _beyond(values: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """How far each value lies outside the interval between two others."""
    return np.abs(values - values.clip(np.minimum(first, second), np.maximum(first, second)))


def outlier_notes(wild: np.ndarray, samples: np.ndarray) -> list[str]:
    if not len(wild):
        return []
    shown = ", ".join(f"{index} ({samples[index]:.6g})" for index in wild[:6]) + ", ..." * (len(wild) > 6)
    if len(wild) == 1:
        return [f"the sample at index {shown} is too far out for the noise, and was set aside as an outlier"]
    return [
        f"{len(wild):,} samples are too far out for the noise, and were set aside as outliers: at {shown}"
    ]
