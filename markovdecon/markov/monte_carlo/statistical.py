"""Mean costs by simulation, with confidence intervals at 99.99 %.

Independent paths each give one mean, and Student's interval is taken over those. Where it pays, the cost f
is replaced by g = f + Pv - v for a fitted v. Since g takes a quadrature and a step does not, g is found at
a random few of the states, chosen more often where it varies more, and weighted to match (Horvitz and
Thompson, 1952). The quadrature is randomised, and so has no bias. An allowance is added for events too
rare to have been seen.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from markovdecon import progress
from markovdecon.errors import AccuracyError
from markovdecon.markov.monte_carlo.control_variates import Control, fit_control
from markovdecon.markov.monte_carlo.extremes import hidden_height
from markovdecon.markov.monte_carlo.mixing import PATHS, Settled, Visits, repeated, unseen_share
from markovdecon.markov.stepping.landings import Quadrature, quadrature
from markovdecon.markov.stepping.paths import Path, drawn_starts, in_pieces, require_finite
from markovdecon.markov.stepping.steps import Origin, Steps
from markovdecon.results.estimate import Estimate, around

MISS_RATE = 1e-4
SEED = 20_100_406
ONE_KERNEL = np.zeros(1, dtype=np.int64)
_MOST_FITTED_AXES, _USUAL_CELLS = 12, 12
# The radius at which more quadratures are not worth their time.
_GOOD_ENOUGH = 2e-6
LONGEST_WORD = 2**23


@dataclass(frozen=True)
class Effort:
    """How many steps are walked, at how many states g is found, and to how many v is fitted."""

    walked: int = 2**24
    integrated: int = 300_000
    fitted: int = 80_000

    def on(self, steps: Steps) -> "Effort":
        """With fewer quadratures where each is dear, as a heavy-tailed noise has many cells."""
        share = min(_USUAL_CELLS / len(_rough_rule(steps).cells), 1)
        return Effort(self.walked, int(self.integrated * share), int(self.fitted * share))


def interval(means: np.ndarray, allowance: float = 0.0) -> Estimate:
    """Student's interval from independent means, widened by an allowance."""
    quantile = stdtrit(len(means) - 1, 1 - MISS_RATE / 2)
    radius = quantile * means.std(ddof=1) / np.sqrt(len(means)) + allowance
    return around(means.mean(), radius + 1e-14 * abs(means.mean()), "statistical")


def _rough_rule(steps: Steps) -> Quadrature:
    return quadrature(steps.noises[0], 5, 5, 1e-13, 1e-9, at_boxes=False)


class _Tally:
    """Sums of the cost along paths, plain and with a control, in ``PATHS`` independent groups."""

    def __init__(
        self, steps: Steps, control: Control | None, visited: np.ndarray, walked: int, effort: Effort
    ) -> None:
        self._steps, self._control, self._visited = steps, control, visited
        self._plain, self._controlled, self._counts = np.zeros((3, PATHS))
        self._least, self._most, self._squares = np.inf, -np.inf, 0.0
        if control:
            deviations = control.deviation_at(visited[:: 1 + len(visited) // 50_000])
            needed = (5 * deviations.clip(0, 1).mean() / _GOOD_ENOUGH) ** 2
            self._rate = _rate_for(
                deviations, np.clip(needed, effort.integrated / 5, effort.integrated) / walked
            )

    def add(self, group: int, paths: Path, word: np.ndarray, rng: np.random.Generator) -> None:
        """Count the steps of some paths along one word."""
        require_finite(self._steps, paths)
        self._plain[group] += paths.costs.sum()
        self._counts[group] += paths.costs.size
        self._least, self._most = min(self._least, paths.costs.min()), max(self._most, paths.costs.max())
        self._squares += np.square(paths.costs - paths.costs.mean()).sum()
        if not (control := self._control):
            return
        served = word == control.kernel
        states = paths.states[:, :-1][:, served].reshape(-1, paths.states.shape[-1])
        chances = np.minimum(self._rate * control.deviation_at(states), 1)
        # The fit knows nothing of a rare cost, and a random few would miss it.
        chances[_is_unusual(paths.costs[:, served].ravel())] = 1
        chosen = rng.random(len(states)) < chances
        excess = control.excess(self._steps, _rough_rule(self._steps), states[chosen], rng)
        total = (
            (excess / chances[chosen]).sum() + control.centre * len(states) + paths.costs[:, ~served].sum()
        )
        # In the mean, a run of steps costs the sum of g, plus v at its start, less v at its end.
        ends = np.diff(np.r_[0, served, 0])
        for time in np.flatnonzero(ends):
            total += ends[time] * control.potential.at(paths.states[:, time]).sum()
        self._controlled[group] += total

    def estimate(self, unseen: float) -> Estimate:
        """``unseen`` is the share of time that may have been missed."""
        allowance = unseen * self._span()
        plain = interval(self._plain / self._counts, allowance)
        if not self._control:
            return plain
        controlled = interval(self._controlled / self._counts, allowance)
        # The plain mean uses no quadrature, so it checks the other.
        agree = controlled.lower <= plain.upper and plain.lower <= controlled.upper
        # That check is blind to an event that was seen only a few times, and the quadrature may miss it too.
        is_rare = plain.width < 10 * allowance
        return controlled if agree and not is_rare and controlled.width < plain.width else plain

    def _span(self) -> float:
        """By how much costs can differ. Where the formulas do not show it, the sample must be tame."""
        if self._steps.cost_range:
            return float(np.ptp(self._steps.cost_range))
        span = self._most - self._least
        if span > 1 and span**2 > self._squares / 4:
            raise AccuracyError("a few steps outweigh all the others: the function may have no variance")
        hidden = hidden_height(self._steps, self._visited, self._visited, max(-self._least, self._most))
        if hidden == np.inf:
            raise AccuracyError("the function may have a pole among the states that the process visits")
        return max(span, 2 * hidden, 1.0)


def _is_unusual(costs: np.ndarray) -> np.ndarray:
    """Whether each cost is outside the range of all but a thousandth of them."""
    if not len(costs):
        return np.zeros(0, dtype=bool)
    low, high = np.quantile(costs, [5e-4, 1 - 5e-4])
    return (costs < low) | (costs > high)


def _rate_for(deviations: np.ndarray, share: float) -> float:
    """The rate at which min(1, rate · deviation) has the given mean."""
    low, high = -np.log(deviations.max()) + np.log(share), -np.log(deviations.min())
    for _ in range(30):
        middle = (low + high) / 2
        too_few = np.exp(np.minimum(middle + np.log(deviations), 0)).mean() < share
        low, high = (middle, high) if too_few else (low, middle)
    return float(np.exp(min(high, 690)))


def _control(
    steps: Steps, kernel: int, visited: np.ndarray, effort: Effort, rng: np.random.Generator
) -> Control | None:
    with suppress(AccuracyError):
        if (
            steps.is_integrable
            and len(set(steps.noises)) == 1
            and effort.fitted
            and len(steps.coordinates.charts) <= _MOST_FITTED_AXES
        ):
            return fit_control(steps, kernel, _rough_rule(steps), visited, effort.fitted, rng)
    return None


def visits_along(
    steps: Steps, starts: np.ndarray, word: np.ndarray, length: int, count: int, rng: np.random.Generator
) -> Visits:
    """About ``count`` states, taken evenly from a path of ``length`` steps out of each start."""
    states, places, count = [], [], min(count, 5_000_000 // starts.shape[1])
    for paths, times in in_pieces(steps, starts, word, length, rng):
        path, step = np.nonzero(rng.random(paths.costs.shape) < count / (len(starts) * length))
        states.append(paths.states[path, step])
        places.append(times[step] % len(word))
    return Visits(np.concatenate(states), np.concatenate(places))


def long_run_mean(steps: Steps, settled: Settled, word: np.ndarray, effort: Effort) -> Estimate:
    """The limit of the mean cost per step, as the word repeats."""
    rng = np.random.default_rng(SEED + 2)
    length = len(repeated(word, max(effort.walked // PATHS, settled.length)))
    control, visited = None, settled.visits.states
    if len(set(word.tolist())) == 1:
        visited = visits_along(steps, settled.ends, word, length // 8, 8 * effort.fitted + 1000, rng).states
        control = _control(steps, int(word[0]), visited, effort, rng)
    tally = _Tally(steps, control, visited, length * PATHS, effort)
    for group in progress.track(range(PATHS), "simulating"):
        for paths, times in in_pieces(steps, settled.ends[[group]], word, length, rng):
            tally.add(group, paths, word[times % len(word)], rng)
    return tally.estimate(unseen_share(steps, settled.visits, word, True, length * PATHS, rng))


def word_mean(steps: Steps, origin: Origin, word: np.ndarray, effort: Effort) -> Estimate:
    """The mean cost per step along the word, from the origin."""
    if len(word) > LONGEST_WORD:
        raise AccuracyError(f"a word of over {LONGEST_WORD:,} steps is too long to be simulated many times")
    rng, count = np.random.default_rng(SEED), max(effort.walked // PATHS // len(word), 1)
    pilots = drawn_starts(steps, origin, 1 + count * PATHS // 8, rng)
    visits = visits_along(steps, pilots, word, len(word), 8 * effort.fitted + 1000, rng)
    commonest = int(np.bincount(word).argmax())
    visited, control = visits.states[word[visits.times] == commonest], None
    # A potential for one kernel helps only along long runs of that kernel.
    if len(word) >= 8 * (1 + np.count_nonzero(np.diff(word == commonest))):
        control = _control(steps, commonest, visited, effort, rng)
    walked = count * PATHS * len(word)
    tally = _Tally(steps, control, visited, walked, effort)
    for group in progress.track(range(PATHS), "simulating"):
        for paths, times in in_pieces(steps, drawn_starts(steps, origin, count, rng), word, len(word), rng):
            tally.add(group, paths, word[times], rng)
    return tally.estimate(unseen_share(steps, visits, word, False, walked, rng))


def step_costs(steps: Steps, origin: Origin, word: np.ndarray, effort: Effort) -> np.ndarray:
    """The mean cost of each step along the word."""
    rng, count = np.random.default_rng(SEED), max(effort.walked // len(word), PATHS)
    totals = np.zeros(len(word))
    for paths, times in in_pieces(
        steps, drawn_starts(steps, origin, min(count, 2**20), rng), word, len(word), rng
    ):
        require_finite(steps, paths)
        totals[times] += paths.costs.sum(axis=0)
    return totals / min(count, 2**20)
