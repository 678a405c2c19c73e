"""Hitting times and probabilities, for each kind of described process.

On the integers they are enclosed. With real coordinates they come from a grid (``collocation.passage``), and
from simulation where no grid passes.
"""

import math
from contextlib import suppress

import numpy as np
import sympy as sp
from scipy.special import betaincinv, stdtrit

from markovdecon.errors import AccuracyError, AnalysisError
from markovdecon.markov.collocation.panels.form import HybridForm
from markovdecon.markov.collocation.passage import on_boxes, on_panels
from markovdecon.markov.collocation.passage.question import Passage
from markovdecon.markov.collocation.refinement import MayBeInfinite
from markovdecon.markov.description.notation import WrittenState
from markovdecon.markov.description.space import State
from markovdecon.markov.form import DescribedForm
from markovdecon.markov.lattice import hitting as on_lattice
from markovdecon.markov.lattice.form import LatticeForm, Point
from markovdecon.markov.monte_carlo.statistical import SEED
from markovdecon.markov.plans import repeated
from markovdecon.markov.stepping.paths import random_walk
from markovdecon.markov.stepping.steps import compile_steps
from markovdecon.results.estimate import Estimate, around, as_probability
from markovdecon.symbolic.exact import rational

_LONG_TIME = 1e6
_PATHS, _PIECE, _MOST_STEPS, _RISK = 20_000, 32, 40_000_000, 1e-4


def mean_time(kernel: DescribedForm, target: sp.Expr, written: WrittenState) -> Estimate:
    """The mean number of steps from a user's state to the set whose indicator is ``target``."""
    start = kernel.notation.state(written)
    if isinstance(kernel, LatticeForm):
        return _lattice_time(kernel, target, (start.phase, start.level))
    if _is_in(kernel, target, start):
        return around(0, 0, "enclosure")
    try:
        return _on_grid(kernel, Passage(start, target, is_time=True))
    except MayBeInfinite:
        raise
    except AccuracyError:
        times = _sampled_times(kernel, Passage(start, target))[0]
    if not np.isfinite(times).all():
        raise AccuracyError("some simulated paths do not reach the target: the mean time may be infinite")
    spread = stdtrit(_PATHS - 1, 1 - _RISK / 2) * times.std(ddof=1) / math.sqrt(_PATHS)
    # A share of the paths that was too small to be seen may take as long as the longest that was.
    return around(times.mean(), spread - math.log(_RISK) / _PATHS * times.max(), "statistical")


def _lattice_time(chain: LatticeForm, target: sp.Expr, start: Point) -> Estimate:
    """The mean time, unless a rounded float decides whether it is finite."""
    time = on_lattice.mean_time(chain, target, start)
    for reading in chain.description.readings if time.upper > _LONG_TIME else ():
        other = on_lattice.mean_time(LatticeForm(reading, chain.notation), target, start)
        if math.isinf(other.upper) != math.isinf(time.upper):
            raise AccuracyError(
                "whether the mean time is finite hangs on a rounding error: use exact numbers"
            )
    return time


def probability(
    kernel: DescribedForm,
    target: sp.Expr,
    written: WrittenState,
    *,
    within: int | None = None,
    avoiding: sp.Expr | None = None,
) -> Estimate:
    """The probability of being in that set at some time up to ``within``, and before one in ``avoiding``."""
    start = kernel.notation.state(written)
    if isinstance(kernel, LatticeForm):
        if within is not None or avoiding is not None:
            raise AnalysisError("a horizon or a set to avoid needs a real coordinate")
        return on_lattice.probability(kernel, target, (start.phase, start.level))
    if _is_in(kernel, target, start):
        return around(1, 0, "enclosure")
    question = Passage(start, target, sp.S.Zero if avoiding is None else avoiding, within)
    if within == 0 or _is_in(kernel, question.avoiding, start):
        return around(0, 0, "enclosure")
    with suppress(AccuracyError):
        return as_probability(_on_grid(kernel, question))
    times, undecided = _sampled_times(kernel, question)
    hits = int(np.isfinite(times).sum())
    # A path that has not stopped may still hit.
    misses = _PATHS - hits - undecided
    lower, upper = (n and float(betaincinv(n, _PATHS - n + 1, _RISK / 2)) for n in (hits, misses))
    return Estimate(hits / _PATHS, lower, 1.0 - upper, "statistical")


def _on_grid(kernel: DescribedForm, question: Passage) -> Estimate:
    if isinstance(kernel, HybridForm):
        return on_panels.passage(kernel, question)
    return on_boxes.passage(kernel, question)


def _is_in(kernel: DescribedForm, target: sp.Expr, state: State) -> bool:
    values = (*state.phase, *map(rational, state.reals), state.level)
    return bool(target.subs(dict(zip(kernel.space.symbols, values, strict=False))) != 0)


def _sampled_times(kernel: DescribedForm, question: Passage) -> tuple[np.ndarray, int]:
    """The hitting times of independent paths, or ∞ for those that did not hit; and how many were given up."""
    steps = compile_steps([kernel.description], [2 * question.target - question.avoiding])
    states, times = np.tile(steps.coordinates.row(question.start), (_PATHS, 1)), np.full(_PATHS, np.inf)
    waiting, now, work, rng = np.arange(_PATHS), 0, 0, np.random.default_rng(SEED)
    end = math.inf if question.within is None else question.within + 1
    while len(waiting) and work < _MOST_STEPS and now < end:
        length = int(min(max(_PIECE, min(now, 2**18 // len(waiting))), end - now))
        paths = random_walk(steps, states, repeated(length), rng)
        first = (paths.costs != 0).argmax(axis=1)
        signs = paths.costs[np.arange(len(waiting)), first]
        times[waiting[signs > 0]] = now + first[signs > 0]
        waiting, states = waiting[signs == 0], paths.states[signs == 0, -1]
        now, work = now + length, work + paths.costs.size
    return times, len(waiting) * (now < end)
