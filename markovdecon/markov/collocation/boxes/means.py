"""Plans on a process with any number of real coordinates: on a grid if one passes, or else by simulation."""

from collections.abc import Sequence
from contextlib import suppress
from itertools import product

import numpy as np
import sympy as sp
from sympy.core.relational import Relational

from markovdecon.errors import AccuracyError, AnalysisError, InputError
from markovdecon.markov import plans
from markovdecon.markov.collocation.boxes.borders import after_each_move, all_borders
from markovdecon.markov.collocation.boxes.gauges import AIMS, MeanCost
from markovdecon.markov.collocation.boxes.refinement import BoxRefinement
from markovdecon.markov.collocation.boxes.rounding import with_lost_digits
from markovdecon.markov.collocation.boxes.windows.limits import Limit, require_no_escape
from markovdecon.markov.collocation.boxes.windows.process import StoppedProcess
from markovdecon.markov.collocation.refinement import MayBeInfinite
from markovdecon.markov.description.process import Description
from markovdecon.markov.description.space import State
from markovdecon.markov.description.tuple_notation import inside
from markovdecon.markov.form import DescribedForm
from markovdecon.markov.monte_carlo import fluctuations, mixing, statistical
from markovdecon.markov.monte_carlo.extremes import (
    costs_from,
    hidden_height,
    require_moments,
    require_slow_growth,
)
from markovdecon.markov.monte_carlo.statistical import ONE_KERNEL, SEED, Effort
from markovdecon.markov.stepping.coordinates import Coordinates
from markovdecon.markov.stepping.steps import Cost, Origin, Steps, compile_steps
from markovdecon.results.estimate import Estimate, around

# Paths are followed for half so many steps at most, to see the start forgotten. Later steps are in the limit.
_LONGEST_HORIZON = 2**21
# Shares of a coordinate's interval. They differ by irrational amounts, and so lie on no common lattice.
_SPREAD = np.sqrt([0.023, 0.17, 0.43, 0.79]).tolist()
# A grid's answer that is wider than this share of its value may be bettered by simulation.
_GOOD_ENOUGH = 1e-4


def _settled(steps: Steps, origin: Origin, word: np.ndarray) -> mixing.Settled:
    rng = np.random.default_rng(SEED)
    settled = mixing.settle(steps, origin, word, rng)
    mixing.require_return(steps, settled, word, rng)
    return settled


def word_mean(
    kernels: Sequence[Description],
    costs: Sequence[Cost],
    origin: Origin,
    word: np.ndarray,
    periodic: bool = False,
    on_grid: bool = True,
) -> Estimate:
    """The mean cost per step, when step k is one of ``kernels[word[k]]``.

    With ``periodic``, it is the limit as the word repeats.
    """
    used, word = np.unique(word, return_inverse=True)
    steps = compile_steps([kernels[k] for k in used], [costs[k] for k in used])
    question = MeanCost.posed(steps, origin, word, _settled(steps, origin, word) if periodic else None)
    unbounded = None
    if question.settled and len(used) == 1 and not all(x.is_bounded for x in steps.coordinates.space.real):
        unbounded = StoppedProcess(kernels[used[0]], steps, question.settled.ends[1])
        require_no_escape(unbounded, question.visited)
    require_slow_growth(steps, question.visited)
    return with_lost_digits(_best_mean(question, on_grid, unbounded), question)


def _on_grid(question: MeanCost, unbounded: StoppedProcess | None) -> Estimate:
    """Long tails in one real coordinate are followed by a window. Otherwise the space is squashed."""
    steps, visited = question.steps, question.visited
    if unbounded is None or len(steps.coordinates.charts) > 1:
        require_moments(steps, visited, 1)
        return BoxRefinement(question).answer()
    all_borders(steps, np.inf)
    seen = np.abs(costs_from(steps, visited, 0)).max()
    if steps.cost_range is None and hidden_height(steps, visited, visited, seen):
        raise AccuracyError("the function has a peak or a pole that the grid may miss")
    return Limit(unbounded, visited).answer()


def _best_mean(question: MeanCost, on_grid: bool, unbounded: StoppedProcess | None) -> Estimate:
    """A grid's answer if that is good enough, and otherwise the better of it and simulation's."""
    steps, origin, word, gridded = question.steps, question.origin, question.word, None
    if on_grid and len(steps.coordinates.charts) in AIMS:
        try:
            gridded = _on_grid(question, unbounded)
        except MayBeInfinite:
            raise
        except AccuracyError:
            pass
        if gridded and gridded.width <= _GOOD_ENOUGH * max(abs(gridded.value), 1e-2 / len(word)):
            return gridded
    try:
        require_moments(steps, question.visited, 2)
    except AccuracyError:
        if gridded:
            return gridded
        raise
    if question.settled:
        simulated = statistical.long_run_mean(steps, question.settled, word, Effort().on(steps))
    else:
        simulated = statistical.word_mean(steps, origin, word, Effort().on(steps))
    if gridded and gridded.width < simulated.width and gridded.value in simulated:
        return gridded
    return simulated


def _combined(parts: Sequence[tuple[float, Estimate]]) -> Estimate:
    """A sum with positive weights."""
    ends = (sum(weight * getattr(part, end) for weight, part in parts) for end in ("value", "lower", "upper"))
    value, lower, upper = ends
    is_statistical = any(part.basis == "statistical" for _, part in parts)
    return Estimate(value, lower, upper, "statistical" if is_statistical else "numerical")


def long_run_mean(kernel: Description, cost: Cost, origin: Origin, on_grid: bool = True) -> Estimate:
    """The limit of the mean cost per step, from the origin."""
    return word_mean([kernel], [cost], origin, ONE_KERNEL, True, on_grid)


def horizon_mean(
    kernel: Description, cost: Cost, origin: Origin, horizon: int, on_grid: bool = True
) -> Estimate:
    """The mean cost of the first ``horizon`` steps."""
    word = np.zeros(min(horizon, _LONGEST_HORIZON), dtype=np.int64)
    head = word_mean([kernel], [cost], origin, word, on_grid=on_grid)
    if horizon <= _LONGEST_HORIZON:
        return head
    # A limit is given only where the start is forgotten sooner than that.
    tail, share = long_run_mean(kernel, cost, origin, on_grid), _LONGEST_HORIZON / horizon
    return _combined([(share, head), (1 - share, tail)])


def _anywhere(kernel: DescribedForm) -> Origin:
    """Starts that are spread out, so that paths from them differ if there are several invariant laws."""
    levels = {kernel.levels.nearest(kernel.levels.centre + step) for step in (-1, 0, 1)}
    spread = product(kernel.description.phases, _SPREAD, levels)
    reals, free = kernel.space.real, kernel.notation.state(None).free
    return {
        State(phase, tuple(inside(x, share) for x in reals), level, free): 1.0
        for phase, share, level in spread
    }


def _at_origin(kernel: DescribedForm, function: sp.Expr, origin: Origin) -> Estimate:
    total = 0.0
    for state, weight in origin.items():
        point = kernel.space.point(state)
        value = function.subs(kernel.values).subs(point).evalf(20)
        if not (value.is_number and value.is_real):
            raise InputError(
                f"{function} is not a finite real number at {kernel.notation.describe_state(state)}"
            )
        total += weight * float(value)
    return around(total, 1e-15 * abs(total))


def _after_the_move(kernel: Description, cost: Cost) -> Cost | None:
    """A function with cases in the real coordinates, as a cost of the step that leads to the state.

    Its jumps are then found along the noise, however they lie, and so are the law's atoms.
    """
    space = kernel.space
    reals = [real.symbol for real in space.real]
    if not isinstance(cost, sp.Expr) or kernel.noise is None or cost.has(kernel.noise.symbol):
        return None
    if space.free or any(move.drawn_symbols for move in kernel.moves):
        return None
    has_borders = any(relation.has(*reals) for relation in cost.atoms(Relational))
    if not has_borders or any(chart.log_odds for chart in Coordinates.suited_to([kernel]).charts):
        return None
    return after_each_move(kernel, cost)


def _final_mean(plan: plans.Plan, kernels: Sequence[DescribedForm], cost: Cost, on_grid: bool) -> Estimate:
    """The mean after the last step, as that of one more step, which alone has a cost."""
    described, origin = [kernel.description for kernel in kernels], plan.origin or _anywhere(kernels[0])
    word = np.asarray(plan.word, dtype=np.int64)
    if plan.settled is not None:
        first = described[plan.settled]
        if (word == plan.settled).all():
            return long_run_mean(first, _after_the_move(first, cost) or cost, origin, on_grid)
        word = np.r_[np.full(_settled(compile_steps([first]), origin, ONE_KERNEL).length, plan.settled), word]
    if not len(word) and isinstance(cost, sp.Expr):
        return _at_origin(kernels[0], cost, origin)
    last = described[word[-1] if len(word) else 0]
    if len(word) and (earlier := _after_the_move(last, cost)):
        word, cost = word[:-1], earlier
    costs = [*[sp.S.Zero] * len(kernels), cost]
    mean = word_mean([*described, last], costs, origin, np.r_[word, len(kernels)], on_grid=on_grid)
    return _combined([(len(word) + 1, mean)])


def as_costs(functions: Sequence[object]) -> list[Cost]:
    """A plan's functions as costs. A Tuple has one for each move."""
    return [tuple(f) if isinstance(f, sp.Tuple) else sp.S(f) for f in functions]


def carry_out(plan: plans.Plan, kernels: Sequence[DescribedForm], on_grid: bool = True) -> Estimate:
    """A plan's answer. Its functions may use the noise, and a Tuple of them has one for each move."""
    described, costs, kind = [k.description for k in kernels], as_costs(plan.functions), type(plan)
    if kind is plans.Plan:
        return _final_mean(plan, kernels, costs[0], on_grid)
    if kind in (plans.PathMean, plans.CycleMean):
        return word_mean(described, costs, plan.origin, plan.word, kind is plans.CycleMean, on_grid)
    if isinstance(plan, plans.HorizonMean):
        return horizon_mean(described[0], costs[0], plan.origin, plan.horizon, on_grid)
    if not isinstance(plan, plans.PoissonSolution | plans.AsymptoticVariance | plans.RunLength):
        raise AnalysisError(
            "this is found only for processes with at most one real coordinate, a bounded one"
        )
    steps = compile_steps(described[:1], costs[:1])
    settled = _settled(steps, plan.origin or _anywhere(kernels[0]), ONE_KERNEL)
    require_slow_growth(steps, settled.visits.states)
    require_moments(steps, settled.visits.states, 2)
    if isinstance(plan, plans.RunLength):
        return fluctuations.run_length(steps, settled, plan.length)
    if isinstance(plan, plans.PoissonSolution):
        return fluctuations.poisson_solution(steps, settled, plan.origin)
    return fluctuations.asymptotic_variance(steps, settled)


def require_one_law(kernel: DescribedForm) -> None:
    """Refuse a process whose paths, from starts that are spread out, do not come to look alike."""
    steps = compile_steps([kernel.description])

    def look_far_from(visited: np.ndarray) -> None:
        if not all(real.is_bounded for real in kernel.space.real):
            require_no_escape(StoppedProcess(kernel.description, steps, visited[-1]), visited)

    try:
        settled = _settled(steps, _anywhere(kernel), ONE_KERNEL)
    except AccuracyError:
        # Paths that fail to look alike may have run away, which is the better reason.
        look_far_from(steps.starts(_anywhere(kernel))[0])
        raise
    look_far_from(settled.visits.states)


def require_drift_back(kernel: DescribedForm) -> None:
    """Refuse a process whose paths do not come back from far levels."""
    steps = compile_steps([kernel.description])
    start = steps.coordinates.row(kernel.notation.state(None))
    mixing.require_drift_back(steps, start, ONE_KERNEL, 50_000, np.random.default_rng(SEED))


def step_costs(
    kernels: Sequence[Description], costs: Sequence[Cost], origin: Origin, word: np.ndarray
) -> np.ndarray:
    """The mean cost of each step along the word."""
    steps, word = compile_steps(kernels, costs), np.asarray(word, dtype=np.int64)
    if steps.is_integrable and len(steps.coordinates.charts) in AIMS:
        with suppress(AccuracyError):
            return BoxRefinement(MeanCost.posed(steps, origin, word)).step_costs()
    return statistical.step_costs(steps, origin, word, Effort())
