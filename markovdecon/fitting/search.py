"""The search for the right one among the likelihood's many peaks."""

import math

import numpy as np
from scipy import special

from markovdecon import progress
from markovdecon.decoders.beam import UNKNOWN
from markovdecon.fitting.families import Family, Parameters
from markovdecon.fitting.likelihood import Evaluation, Likelihood
from markovdecon.fitting.recording import Recording

# The search begins on this many samples, and climbs until it has this many credible peaks.
_SEARCHED, _PEAKS = 3000, 4
# A peak that is lower than the highest by less than this holds over 5 % of their joint weight.
_RIVALRY = 3.0
# A neighbour that is lower by more than this, after a few steps, is not climbed.
_HOPELESS = 30.0
# With more clarity than this, more samples bring no new peaks.
_CLEAR = 200.0
# Below this clarity single steps are lost in the noise, and the likelihood's peak is far from a parabola.
LEAST_CLARITY = 8.0


def _height(point: Evaluation) -> float:
    return point.log_likelihood


def highest_peaks(
    family: Family, recording: Recording, given: Parameters, hints: Parameters
) -> list[Evaluation]:
    """The best peak, and then its close rivals. ``hints`` are estimates from which to make more guesses."""
    length = _searched_length(recording)
    head = recording.head(length)
    likelihood = Likelihood(family, head, given)
    guesses = list(family.guesses(head, given))
    if hints:
        guesses += [guess | hints for guess in family.guesses(head, given | hints)]
    if family.has_mirror and not _may_mirror(likelihood):
        guesses += [family.mirrored(guess) for guess in guesses]
    peaks = _with_neighbours(likelihood, head, _credible_peaks(likelihood, guesses))
    while length < len(recording):
        length *= 4
        head = recording.head(length)
        likelihood = Likelihood(family, head, given)
        peaks = [likelihood.peak_near(likelihood.at(peak.parameters)) for peak in _contenders(peaks, 10)[:3]]
        if family.clarity(max(peaks, key=_height).parameters) < _CLEAR:
            peaks = _with_neighbours(likelihood, head, peaks)
    best = _preferred(likelihood, peaks)
    margin = max(map(_height, peaks)) - best.log_likelihood + _RIVALRY
    rivals = [peak for peak in _contenders(peaks, margin) if _differ(peak, best)]
    peaks = [_plainest(likelihood, peak) for peak in (best, *rivals)]
    best = _preferred(likelihood, peaks)
    floor = best.log_likelihood - _RIVALRY
    return [best, *(peak for peak in peaks if peak.log_likelihood > floor and _differ(peak, best))]


def _preferred(likelihood: Likelihood, peaks: list[Evaluation]) -> Evaluation:
    """The highest peak, with a handicap for a ramp.

    A smooth ramp, with a tiny step at every sample, pays nothing for the times of its steps, and so can tie
    with the true staircase. But it needs P(1) within 1/n of 1, which is a coincidence of that probability.
    """
    handicap = math.log(len(likelihood.recording.values))

    def merit(peak: Evaluation) -> float:
        is_ramp = (
            peak.parameters["p_one"] > 0.5 and likelihood.family.clarity(peak.parameters) < LEAST_CLARITY
        )
        return peak.log_likelihood - handicap * is_ramp * ("p_one" not in likelihood.given)

    return max(peaks, key=merit)


def _searched_length(recording: Recording) -> int:
    """A beginning that is short, but has some known inputs and moves far beyond the jitter, if any does."""
    values = recording.values
    enough = min(np.ptp(values) / 1.5, 20 * np.diff(values).std())
    wanted_known = min(int((recording.known != UNKNOWN).sum()), 300)
    length = _SEARCHED
    while length < len(recording):
        head = recording.head(length)
        has_known = (head.known != UNKNOWN).sum() >= wanted_known
        if has_known and len(head.values) >= _SEARCHED / 2 and np.ptp(head.values) >= enough:
            break
        length *= 2
    return length


def _credible_peaks(likelihood: Likelihood, guesses: list[Parameters]) -> list[Evaluation]:
    """Climb from the guesses that do best in a few steps. Peaks that split steps are a last resort."""
    ranked = []
    for guess in progress.track(guesses, "trying first guesses"):
        point = likelihood.improved(likelihood.at(guess), 3)
        ranked.append((point.log_likelihood, point.parameters))
    ranked.sort(key=lambda entry: -entry[0])
    credible: list[Evaluation] = []
    splitting: list[Evaluation] = []
    climbed: list[Parameters] = []
    for _, parameters in ranked:
        finest = max(splitting, key=_height, default=None)
        if sum(finest is None or _replaces(peak, finest) for peak in credible) == _PEAKS:
            break
        if any(_alike(parameters, other, likelihood.family) for other in climbed):
            continue
        climbed.append(parameters)
        peak = likelihood.peak_near(likelihood.at(parameters))
        (splitting if splits_steps(likelihood, peak) else credible).append(peak)
    if not splitting:
        return credible
    finest = max(splitting, key=_height)
    return [peak for peak in credible if _replaces(peak, finest)] or splitting


def _replaces(peak: Evaluation, splitting: Evaluation) -> bool:
    """Whether a credible peak is higher than one that splits steps, or has larger steps that still fit."""
    ratios = {name: peak.parameters[name] / splitting.parameters[name] for name in ("tau", "sigma")}
    is_coarser = ratios["tau"] > 1 and ratios["sigma"] < 4 and peak.moments.bit.sum() > 0.5
    return is_coarser or peak.log_likelihood > splitting.log_likelihood


def _alike(first: Parameters, second: Parameters, family: Family) -> bool:
    """Whether two points are so close that they must lie on one hill."""
    steps = 1 if family.level != "start" else 30
    return all(abs(first[name] - second[name]) * steps < 0.1 * first["sigma"] for name in family.shape)


def splits_steps(likelihood: Likelihood, peak: Evaluation) -> bool:
    """Whether rare ones come back to back far more often than independent bits could.

    On real recordings a fraction of the true τ often scores highest, by cutting each step into a run of
    small ones. Steps may also crowd together of themselves, as early in a bleaching trace, so the chance
    of a run is taken from the spacing of the ones around it.
    """
    if "tau" not in likelihood.free_names(peak) or peak.parameters["p_one"] > 0.2:
        return False
    spacings = np.diff(np.flatnonzero(peak.moments.bit > 0.5), prepend=-2)
    follows = spacings == 1
    if not follows.any():
        return False
    alone = float(np.mean(~follows & ~np.r_[follows[1:], False]))
    # Independent bits forget their past, so a longer spacing, less 1, has the law of any spacing.
    waits, window = spacings[~follows] - 1, np.ones(7)
    totals, counts = (np.convolve(x, window)[3:-3] for x in (waits, np.ones(len(waits))))
    surprise = special.bdtrc(int(follows.sum()) - 1, len(spacings) - 1, np.mean(counts / totals))
    return bool(alone < likelihood.family.usual_lone_share and surprise < (1e-3 if alone else 0.02))


def _with_neighbours(
    likelihood: Likelihood, recording: Recording, peaks: list[Evaluation]
) -> list[Evaluation]:
    """Climb from beside the best peak, for as long as that finds a better one."""
    for _ in range(6):
        best = max(peaks, key=_height)
        for place in likelihood.family.neighbours(best.parameters, recording):
            point = likelihood.improved(likelihood.at(place), 4)
            if point.log_likelihood > best.log_likelihood - _HOPELESS:
                peak = likelihood.peak_near(point)
                if splits_steps(likelihood, peak) <= splits_steps(likelihood, best):
                    peaks = _contenders([*peaks, peak], _HOPELESS)
        if max(map(_height, peaks)) < best.log_likelihood + 1:
            break
    return peaks


def _differ(first: Evaluation, second: Evaluation) -> bool:
    """Whether the two make different inputs likely."""
    return bool(np.abs(first.moments.bit - second.moments.bit).max() > 0.2)


def _contenders(peaks: list[Evaluation], margin: float) -> list[Evaluation]:
    """The highest peak and some others within the margin, all with different decisions."""
    found: list[Evaluation] = []
    for peak in sorted(peaks, key=_height, reverse=True):
        is_new = all(_differ(peak, other) for other in found)
        if not found or (is_new and peak.log_likelihood > found[0].log_likelihood - margin):
            found.append(peak)
    return found[:12]


def _may_mirror(likelihood: Likelihood) -> bool:
    """Whether nothing that the user gave tells the inputs from their complements."""
    family, given = likelihood.family, likelihood.given
    signed = given.keys() & set(family.shape) - {"pole"}
    return (
        family.has_mirror and likelihood.recording.is_blind and not signed and given.get("p_one", 0.5) == 0.5
    )


def _plainest(likelihood: Likelihood, peak: Evaluation) -> Evaluation:
    """Of the models that explain the samples about as well as this one, the one to report."""
    family, may_mirror = likelihood.family, _may_mirror(likelihood)
    for _ in range(family.prehistory + 2):
        if may_mirror and not family.is_upright(peak.parameters, len(likelihood.recording)):
            peak = likelihood.at(family.mirrored(peak.parameters))
        plainer, best_margin = None, 0.0
        for place, allowance in family.simpler(peak.parameters, may_mirror):
            if place | likelihood.given == peak.parameters:
                continue
            other = likelihood.peak_near(likelihood.at(place))
            if (margin := other.log_likelihood + allowance - peak.log_likelihood) > best_margin:
                plainer, best_margin = other, margin
        if plainer is None:
            break
        peak = plainer
    return peak
