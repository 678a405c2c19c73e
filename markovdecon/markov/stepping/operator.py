"""A kernel acting on piecewise polynomials: as the rows of a matrix, or on one function at many states."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, gmres

from markovdecon.compiled.jitting import jit
from markovdecon.errors import AccuracyError
from markovdecon.markov.stepping.boxes import Basis, Potential, factor_table, fill_terms
from markovdecon.markov.stepping.coordinates import LEVEL, PHASE
from markovdecon.markov.stepping.landings import (
    BOX,
    TOO_MANY,
    WEIGHT,
    Quadrature,
    Workspace,
    fill_landings,
    workspace_for,
)
from markovdecon.markov.stepping.steps import Code, Steps

# Few enough for their dense sums, by box and term, to stay in the processor's cache.
_STATES_AT_ONCE = 64
# What a state reports beside its row.
_COST, _AVOIDED, _LEAK, _LEAK_PHASE, _LEAK_LEVEL, _FAULT, _LANDINGS = _REPORTS = range(7)


class BoxRows(NamedTuple):
    """For each state: the mean of each term after one step, and the mean cost of that step."""

    matrix: sparse.csr_array
    costs: np.ndarray
    # Where steps stop the process, ``costs`` is the chance of a hit, and this is that of any other stop.
    avoided: np.ndarray
    # The probability of landing in a layer that has no boxes of its own, and the likeliest such layer.
    leaks: np.ndarray
    leak_layers: np.ndarray
    # 0, or why the state has no row.
    faults: np.ndarray
    # How many points of quadrature all the rows took.
    landings: float


class _Sweep(NamedTuple):
    """What a sweep over some states reads and writes. It makes rows unless it is given coefficients."""

    states: np.ndarray
    jitters: np.ndarray
    coefficients: np.ndarray
    # What is subtracted from the cost of each state's step.
    offsets: np.ndarray
    with_costs: bool
    stops: bool
    reports: np.ndarray
    # For each state and box: the means of the terms, and whether any mass lands there.
    sums: np.ndarray
    touched: np.ndarray
    factors: np.ndarray
    terms: np.ndarray


@jit
def _run(code: Code, basis: Basis, rule: Quadrature, kernel: int, space: Workspace, sweep: _Sweep) -> None:
    landings, layers, terms = space.landings, basis.forest.layers, sweep.terms
    for row in range(len(sweep.states)):
        report, heaviest = sweep.reports[row], 0.0
        count = fill_landings(code, basis.forest, rule, kernel, sweep.states[row], space, sweep.jitters[row])
        report[_FAULT], report[_LANDINGS] = min(count, 0), max(count, 0)
        for k in range(count):
            box, weight = int(landings[k, BOX]), landings[k, WEIGHT]
            cost = landings[k, sweep.states.shape[1]]
            if sweep.stops and cost != 0:
                report[_COST if cost > 0 else _AVOIDED] += weight
                continue
            value = sweep.with_costs * cost - sweep.offsets[row]
            fill_terms(basis, box, landings[k], sweep.factors, terms)
            if len(sweep.coefficients):
                for term in range(len(terms)):
                    value += sweep.coefficients[box, term] * terms[term]
            elif weight != 0:
                sweep.touched[row, box] = True
                for term in range(len(terms)):
                    sweep.sums[row, box, term] += weight * terms[term]
            report[_COST] += weight * value
            if layers[box, 0] != landings[k, PHASE] or layers[box, 1] != landings[k, LEVEL]:
                report[_LEAK] += weight
                if weight > heaviest:
                    heaviest = weight
                    report[_LEAK_PHASE], report[_LEAK_LEVEL] = landings[k, PHASE], landings[k, LEVEL]


def _sweep(basis: Basis, states: np.ndarray, rng: np.random.Generator | None = None) -> _Sweep:
    count, size = len(states), len(basis.terms)
    return _Sweep(
        states=np.array(states, order="C"),
        jitters=rng.random(count) if rng else np.full(count, -1.0),
        coefficients=np.zeros((0, size)),
        offsets=np.zeros(count),
        with_costs=True,
        stops=False,
        reports=np.zeros((count, len(_REPORTS))),
        sums=np.zeros((0, 0, size)),
        touched=np.zeros((0, 0), dtype=bool),
        factors=factor_table(basis),
        terms=np.empty(size),
    )


def rows_at(
    steps: Steps,
    basis: Basis,
    rule: Quadrature,
    kernel: int,
    states: np.ndarray,
    most_entries: float = np.inf,
    stops: bool = False,
    rng: np.random.Generator | None = None,
) -> BoxRows:
    """With ``stops``, a step whose cost is not 0 lands nowhere: it is a hit if that cost is positive.

    With ``rng``, the rule is randomised.
    """
    boxes, size, space = len(basis.middles), len(basis.terms), workspace_for(steps.code)
    sums, blocks, owners, counts, reports = np.zeros((_STATES_AT_ONCE, boxes, size)), [], [], [], []
    entries = 0
    for some in np.split(states, range(_STATES_AT_ONCE, len(states), _STATES_AT_ONCE)):
        touched = np.zeros((len(some), boxes), dtype=bool)
        sweep = _sweep(basis, some, rng)._replace(stops=stops, sums=sums, touched=touched)
        _run(steps.code, basis, rule, kernel, space, sweep)
        row, box = np.nonzero(sweep.touched)
        blocks.append(sums[row, box])
        sums[row, box] = 0
        owners.append(box.astype(np.int32))
        counts.append(sweep.touched.sum(axis=1))
        reports.append(sweep.reports)
        if (entries := entries + blocks[-1].size) > most_entries:
            raise AccuracyError(f"a grid would need over {most_entries:,.0f} entries")
    columns = np.concatenate(owners)[:, None] * np.int32(size) + np.arange(size, dtype=np.int32)
    starts = (size * np.r_[0, np.cumsum(np.concatenate(counts))]).astype(np.int32)
    packed = np.concatenate(blocks).ravel(), columns.ravel(), starts
    matrix, found = sparse.csr_array(packed, shape=(len(states), boxes * size)), np.concatenate(reports)
    return BoxRows(
        matrix,
        costs=found[:, _COST],
        avoided=found[:, _AVOIDED],
        leaks=found[:, _LEAK],
        leak_layers=found[:, [_LEAK_PHASE, _LEAK_LEVEL]].astype(np.int64),
        faults=found[:, _FAULT],
        landings=found[:, _LANDINGS].sum(),
    )


def excess_ahead(
    steps: Steps,
    potential: Potential,
    rule: Quadrature,
    kernel: int,
    states: np.ndarray,
    offsets: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Unbiased estimates of f + Pv - offset at each state, by a randomised rule."""
    sweep = _sweep(potential.basis, states, rng)._replace(offsets=np.array(offsets))
    return _means(steps, potential, rule, kernel, sweep)


def mean_ahead(
    steps: Steps, potential: Potential, rule: Quadrature, kernel: int, states: np.ndarray, with_costs: bool
) -> np.ndarray:
    """Pv at each state, or f + Pv."""
    return _means(
        steps, potential, rule, kernel, _sweep(potential.basis, states)._replace(with_costs=with_costs)
    )


def _means(steps: Steps, potential: Potential, rule: Quadrature, kernel: int, sweep: _Sweep) -> np.ndarray:
    sweep = sweep._replace(coefficients=np.array(potential.coefficients, order="C"))
    _run(steps.code, potential.basis, rule, kernel, workspace_for(steps.code), sweep)
    require_defined(steps, sweep.states, sweep.reports[:, _FAULT])
    return sweep.reports[:, _COST]


def require_defined(steps: Steps, states: np.ndarray, faults: np.ndarray) -> None:
    if (faults == TOO_MANY).any():
        raise AccuracyError("a move changes its case too often, as a function of the noise, to be integrated")
    if faults.any():
        raise steps.undefined_at(states[np.flatnonzero(faults)[0]])


def solved(
    operator: LinearOperator, source: np.ndarray, tolerance: float, most_products: int = 450
) -> np.ndarray:
    """The best solution that GMRES finds with a bounded number of products. Callers judge its residual."""
    restart = min(150, len(source), most_products)
    return gmres(operator, source, rtol=tolerance, restart=restart, maxiter=min(3, most_products // restart))[
        0
    ]


def relative_values(
    matrix: sparse.csr_array, costs: np.ndarray, one: np.ndarray, mean: np.ndarray, tolerance: float
) -> tuple[float, np.ndarray]:
    """The μ and v of Poisson's equation v - Pv = f - μ.

    ``one`` is the constant function, and ``mean`` any functional that gives it the value 1.
    """
    system = LinearOperator(matrix.shape, lambda v: v - matrix @ v + one * (mean @ v), dtype=float)
    solution = solved(system, costs, tolerance)
    return float(mean @ solution), solution
