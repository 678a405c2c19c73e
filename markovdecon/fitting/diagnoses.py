"""The usual ways in which a fit's model is plainly wrong, each with what to do about it.

A fit can hide a wrong model behind extra steps, and then leaves residuals that look sound. So the samples'
jumps are also found without the fit. A fault is named only if it is both significant, and so large beside a
step that it may change the count.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage, special

from markovdecon.fitting.outliers import QUARTILE, far_out, jitter_of
from markovdecon.fitting.recording import Recording

# Jumps are sought between means of this many samples: few for close jumps, and many for faint ones.
_WIDTHS = (2, 5, 12, 30)
# So many samples give the local noise to within a fifth.
_NEARBY = 41
# The degrees of the polynomials that stand for a drift, and the poles that are tried beside them.
_DEGREES, _POLES = (2, 6, 16), 1 - np.geomspace(0.7, 0.003, 16)
# A rise may blur this many samples on each side of a jump.
_BLUR = 2
# The steps into which a fit cuts one rise lie up to this far apart.
_GAPS = (1, 2, 3, 5, 8, 12)
# The least drift that matters, in steps. A filter's residuals show only part; an integrator rounds it off.
_LEAST_DRIFT = {"fir": 0.2, "leaky": 0.4, "integrator": 1.2}
# Drift is judged on at most this many samples, evenly spread.
_MOST_SAMPLES = 100_000


@dataclass(frozen=True, eq=False)
class Fitted:
    """What a fit made of a recording: each input's probability of a 1, and each sample's residual.

    ``tau`` is the size of a step, or σ if there are none. The ``pole`` is None for a filter.
    """

    recording: Recording
    bits: np.ndarray
    residuals: np.ndarray
    log_likelihood: float
    tau: float
    pole: float | None

    @cached_property
    def steps(self) -> np.ndarray:
        return np.searchsorted(np.cumsum(self.bits), np.arange(0.5, self.bits.sum()))

    def jumps(self, rare: float) -> tuple[np.ndarray, np.ndarray]:
        """The places and the sizes of the sudden changes, such as noise gives only in ``rare`` recordings."""
        trace = self.recording.bridged
        if self.pole is None:
            return np.zeros(0, dtype=int), np.zeros(0)
        pole = self.pole if len(self.steps) else 1.0
        drive = np.r_[0, trace[1:] - pole * trace[:-1]]
        drive[0] = np.median(drive)
        # The noise may grow with the signal, as that of dyes does.
        nearby = ndimage.median_filter(np.abs(drive - drive[0]), _NEARBY) / (QUARTILE * math.hypot(1, pole))
        jitter = np.maximum(nearby, jitter_of(self.recording.values))
        places, sizes = np.zeros(0, dtype=int), np.zeros(0)
        for width in (width for width in _WIDTHS if 4 * width <= len(trace)):
            (rises, gain), (wider, _) = (_rises(drive, pole, w) for w in (width, 2 * width))
            heights = np.abs(rises)
            noise = np.maximum(gain * jitter, np.median(heights) / QUARTILE)
            is_jump = heights > far_out(len(trace), rare) * noise
            # Over twice the width a slope rises twice as much, and a jump no more.
            is_jump &= (heights == ndimage.maximum_filter1d(heights, 2 * width + 1)) & (
                wider / (rises + 1e-300) < 1.6
            )
            is_jump[:width] = is_jump[len(trace) - width + 1 :] = False
            is_known = np.isin(np.arange(len(trace)), places)
            is_jump &= ~ndimage.maximum_filter1d(is_known, 2 * width + 3)
            places, sizes = np.r_[places, np.flatnonzero(is_jump)], np.r_[sizes, rises[is_jump]]
        return np.sort(places), sizes[np.argsort(places)]


def _rises(drive: np.ndarray, pole: float, width: int) -> tuple[np.ndarray, float]:
    """The mean of ``width`` samples less that of those before, apart from decay; and its noise, over σ."""
    weights = 1 - np.abs(np.arange(1 - width, width)) / width
    rises = ndimage.convolve1d(drive, weights, mode="constant", cval=drive.mean())
    return rises - np.median(rises), float(np.linalg.norm(np.convolve(weights, [1, -pole])))


def diagnoses(fitted: Fitted) -> list[str]:
    if both_ways := _steps_both_ways(fitted):
        # A step the other way also looks like a drift.
        return [both_ways]
    return [found for found in (_drift(fitted), _blurred_steps(fitted) or _steps_in_runs(fitted)) if found]


def _steps_both_ways(fitted: Fitted) -> str | None:
    places, sizes = fitted.jumps(1e-3)
    if not (sizes > 0).any() or not (sizes < 0).any():
        return None
    usual = max(np.median(sizes[sizes > 0]), -np.median(sizes[sizes < 0]), abs(fitted.tau))
    ups, downs = (places[sign * sizes > 0.55 * usual] for sign in (1, -1))
    if not len(ups) or not len(downs):
        return None
    up, down = (", ".join(map(str, found[:4])) + ", ..." * (len(found) > 4) for found in (ups, downs))
    return (
        f"the signal steps both ways (up at {up}; down at {down}), but the fit's steps all go one way, so "
        "its count is wrong; fit each part that goes one way on its own, or give a system with the levels "
        "-1, 0 and 1 (--source iid:P,P,P --levels=-1,0,1 --tau --start --sigma)"
    )


_RISE_ADVICE = "keep only every n-th sample, so that a rise takes one"


def _blurred_steps(fitted: Fitted) -> str | None:
    """Where a slow rise is taken for one step, the samples lie above the fit before it and below it after."""
    if fitted.pole is None or not len(fitted.steps):
        return None
    padded = np.pad(fitted.residuals, _BLUR)
    lags = padded[fitted.steps[:, None] + np.arange(2 * _BLUR + 1)] @ np.repeat([1, -1], [_BLUR, _BLUR + 1])
    noise = fitted.residuals.std() * math.sqrt((2 * _BLUR + 1) / len(lags))
    # A step that falls within one exposure gives half a step at most.
    if lags.mean() / fitted.tau < 0.6 or abs(lags.mean()) < 4 * noise:
        return None
    return f"the steps have a slow rise, over several samples, but the fit's are sudden; {_RISE_ADVICE}"


def _steps_in_runs(fitted: Fitted) -> str | None:
    """Where a slow rise is cut into steps, nearly all of these come in runs, as independent ones do not."""
    steps, spacings = fitted.steps, np.diff(fitted.steps)
    for gap in _GAPS if fitted.pole is not None and len(steps) > 3 else ():
        runs = np.diff(np.r_[-1, np.flatnonzero(spacings > gap), len(spacings)])
        chance = 1 - (1 - min(len(steps) / len(fitted.bits), 1)) ** gap
        # Each spacing is short with this chance, and so each run has a second step with it.
        trials = (spacings <= gap, runs > 1)
        surprise = min(special.bdtrc(int(hits.sum()) - 1, len(hits), chance) for hits in trials)
        # Events of one size are cut alike, while steps that merely crowd together are not.
        are_alike = (
            runs.max() <= 2 * np.median(runs) if len(runs) > 2 else len(runs) == 2 and not np.ptp(runs)
        )
        if are_alike and (runs > 1).mean() >= 0.75 and surprise < 1e-3:
            return (
                f"the {len(steps):,} steps come in {len(runs):,} runs. Unless these are true bursts, each is "
                "one event with a slow rise, which the fit cuts into several steps; count the runs, or "
                + _RISE_ADVICE
            )
    return None


def _drift(fitted: Fitted) -> str | None:
    """Whether a smooth baseline between the clear jumps, or between the fit's steps, explains far more."""
    # A false jump costs little here, and a missed one much.
    (places, sizes), pole, steps = fitted.jumps(0.3), fitted.pole, fitted.steps
    step = max(abs(fitted.tau), sizes @ sizes / np.abs(sizes).sum() if len(sizes) else 0)
    least = _LEAST_DRIFT["fir" if pole is None else "integrator" if pole == 1 else "leaky"]
    extent = 0.0
    if len(places):
        extent, log_likelihood = _baseline_between(places, fitted.recording, [1.0] if pole == 1 else _POLES)
        # This is another model, which must beat the fit. It also shows whether the fit has added steps.
        extent *= log_likelihood > fitted.log_likelihood + 5
        least = min(least, 0.15) if extent and len(steps) > 1.3 * len(places) else least
    if extent < least * step and pole is not None and len(steps):
        extent, _ = _baseline_between(steps, fitted.recording, [pole])
    elif extent < least * step:
        residuals = np.where(fitted.recording.present, fitted.residuals, np.nan)
        extent, _ = _baseline_between(steps[:0], replace(fitted.recording, samples=residuals), [1.0])
    if extent < least * step:
        return None
    size = f", by about {extent / step:.1f} times the size of a step" if len(steps) else ""
    return (
        f"the baseline drifts{size}, but the fit's is level, so it may add or lose steps; subtract the "
        "drift, or fit shorter parts"
    )


def _baseline_between(
    events: np.ndarray, recording: Recording, poles: Iterable[float]
) -> tuple[float, float]:
    """Least squares for a polynomial, and for a decay of any size from each event.

    Returns the polynomial's range, which is 0 unless it is significant, and this model's log-likelihood.
    """
    is_kept = recording.present.copy()
    is_kept[(events[:, None] + np.arange(-_BLUR, _BLUR)).clip(0, len(recording) - 1)] = False
    if is_kept.sum() < max(len(recording.values) / 3, 30):
        return 0.0, -math.inf
    times = np.flatnonzero(is_kept)[:: 1 + len(recording) // _MOST_SAMPLES]
    values, count = recording.samples[times], len(times)
    _, firsts, parts = np.unique(
        np.searchsorted(events, times, "right"), return_index=True, return_inverse=True
    )
    degrees = [0, *(degree for degree in _DEGREES if 15 * degree <= count)]
    basis = np.polynomial.legendre.legvander(2 * times / times[-1] - 1, degrees[-1])
    best: dict[int, tuple[float, float, float]] = {}
    for pole in poles:
        decay, columns = (pole ** (times - times[firsts][parts]))[:, None], np.c_[basis, values]
        columns -= (
            decay * (np.add.reduceat(decay * columns, firsts) / np.add.reduceat(decay**2, firsts))[parts]
        )
        gram = columns.T @ columns
        for degree in degrees:
            used = slice(int(pole == 1), degree + 1)
            weights = np.linalg.lstsq(gram[used, used], gram[used, -1])[0]
            residuals = columns[:, -1] - columns[:, used] @ weights
            square = max(residuals @ residuals, 1e-12 * count)
            if square < best.get(degree, (math.inf,))[0]:
                best[degree] = (
                    square,
                    residuals[1:] @ residuals[:-1] / square,
                    np.ptp(basis[:, used] @ weights),
                )
    # Noise that wanders has fewer independent samples. Schwarz's criterion is taken with a margin.
    correlation = max(best[degrees[-1]][1], 0)
    independent = (count - len(firsts)) * max((1 - correlation) / (1 + correlation), 0.05)
    costs = [independent * math.log(best[k][0]) + k * math.log(count) + 20 * (k > 0) for k in degrees]
    degree, length = degrees[int(np.argmin(costs))], len(recording.values)
    square, _, extent = best[degree]
    variance = square / max(count - len(firsts) - degree, 1)
    # Each event pays for its time and its size.
    penalty = (len(events) + degree / 2) * math.log(length)
    return float(extent), -length / 2 * math.log(2 * math.pi * math.e * variance) - penalty
