"""First passage by simulation, with confidence intervals at 99.99 %."""

import math

import numpy as np
from scipy.special import betaincinv

from markovdecon.errors import AccuracyError
from markovdecon.markov.form import DescribedForm
from markovdecon.markov.monte_carlo.extremes import tail_index
from markovdecon.markov.monte_carlo.statistical import MISS_RATE, SEED, interval
from markovdecon.markov.passage import Passage
from markovdecon.markov.plans import repeated
from markovdecon.markov.stepping.paths import random_walk
from markovdecon.markov.stepping.steps import compile_steps
from markovdecon.results.estimate import Estimate

# So many paths give a mean time to about 3 %, and so many steps take about five seconds.
_PATHS, _MOST_STEPS = 20_000, 40_000_000
_SHORTEST_LEG = 32
# Times whose tail falls as a lower power have no mean, or none that a sample shows.
_LEAST_TAIL_INDEX = 1.3


def first_passage(kernel: DescribedForm, question: Passage) -> Estimate:
    times, undecided = _sampled_times(kernel, question)
    return _mean_time(times) if question.is_time else _probability(int(np.isfinite(times).sum()), undecided)


def _mean_time(times: np.ndarray) -> Estimate:
    if not np.isfinite(times).all():
        raise AccuracyError("some simulated paths do not reach the target: the mean time may be infinite")
    if tail_index(times) < _LEAST_TAIL_INDEX:
        raise AccuracyError("the simulated times have a heavy tail: their mean may be infinite")
    # A share of the paths that was too small to be seen may take as long as the longest that was.
    return interval(times, -math.log(MISS_RATE) / _PATHS * times.max())


def _probability(hits: int, undecided: int) -> Estimate:
    """Clopper and Pearson's interval. A path that has not stopped may still hit."""
    misses = _PATHS - hits - undecided
    lower, upper = (n and float(betaincinv(n, _PATHS - n + 1, MISS_RATE / 2)) for n in (hits, misses))
    return Estimate(hits / _PATHS, float(lower), 1.0 - upper, "statistical")


def _sampled_times(kernel: DescribedForm, question: Passage) -> tuple[np.ndarray, int]:
    """The hitting times of independent paths, or ∞ for those that did not hit; and how many were given up."""
    steps = compile_steps([kernel.description], [2 * question.target - question.avoiding])
    states, times = np.tile(steps.coordinates.row(question.start), (_PATHS, 1)), np.full(_PATHS, np.inf)
    waiting, now, work, rng = np.arange(_PATHS), 0, 0, np.random.default_rng(SEED)
    end = math.inf if question.within is None else question.within + 1
    while len(waiting) and work < _MOST_STEPS and now < end:
        length = int(min(max(_SHORTEST_LEG, min(now, 2**18 // len(waiting))), end - now))
        paths = random_walk(steps, states, repeated(length), rng)
        first = (paths.costs != 0).argmax(axis=1)
        signs = paths.costs[np.arange(len(waiting)), first]
        times[waiting[signs > 0]] = now + first[signs > 0]
        waiting, states = waiting[signs == 0], paths.states[signs == 0, -1]
        now, work = now + length, work + paths.costs.size
    return times, len(waiting) * (now < end)
