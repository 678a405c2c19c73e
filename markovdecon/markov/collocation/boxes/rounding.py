"""What a mean may lose to formulas that cancel. Machine code has only floats, so the bar must hold it."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import sympy as sp

from markovdecon.markov.collocation.boxes.gauges import MeanCost
from markovdecon.markov.monte_carlo.extremes import costs_from
from markovdecon.markov.monte_carlo.statistical import SEED
from markovdecon.markov.stepping.coordinates import LEVEL, LEVEL_SYMBOL
from markovdecon.markov.stepping.steps import SIGNAL, Steps
from markovdecon.results.estimate import Estimate
from markovdecon.symbolic.cancellation import lost_to_rounding

# The loss is sampled at so many states. It is the size of a typical rounding, not of the worst, hence the
# margin.
_MOST_STATES, _MARGIN = 4000, 8


def mean_loss(steps: Steps, visited: np.ndarray, formulas: Iterable[sp.Expr]) -> float:
    """The sum of the formulas' mean errors at the visited states, as far as they lose digits there."""
    states = visited[:: 1 + len(visited) // _MOST_STATES]
    symbols = (*steps.values, SIGNAL, LEVEL_SYMBOL, *steps.coordinates.symbols)
    gauges = [lost_to_rounding(formula, symbols, frozenset(steps.values)) for formula in formulas]
    if not any(gauges):
        return 0.0
    draws = steps.noises[0].quantiles()(np.random.default_rng(SEED).random(len(states)))
    columns = (*map(float, steps.values.values()), draws, *states[:, LEVEL:].T)
    return float(sum(lost(*columns).mean() for lost in gauges if lost))


def _most_at_stake(question: MeanCost) -> float:
    """What one wrong move can change: the largest cost, for as long as the move is remembered."""
    steps = question.steps
    seen = (np.abs(costs_from(steps, question.visited, kernel)).max() for kernel in range(len(steps.noises)))
    largest = np.abs(steps.cost_range).max() if steps.cost_range else max(*seen, 1.0)
    return float(largest * (question.settled.length if question.settled else len(question.word)))


def with_lost_digits(mean: Estimate, question: MeanCost) -> Estimate:
    """The mean, with its bar widened by what the costs and the moves' probabilities lose."""
    loss = mean_loss(question.steps, question.visited, question.steps.carried_costs)
    if misplaced := mean_loss(question.steps, question.visited, question.steps.carried_chances):
        loss += misplaced * _most_at_stake(question)
    return replace(mean, lower=mean.lower - _MARGIN * loss, upper=mean.upper + _MARGIN * loss)
