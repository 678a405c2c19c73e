"""Rigorous enclosures of an error process's mean cost."""

from typing import cast

import sympy as sp

from markovdecon.analysis.derivation import Cost
from markovdecon.analysis.error_process import ErrorProcess
from markovdecon.errors import AccuracyError, AnalysisError, InvariantLawError
from markovdecon.markov.collocation.panels.form import HybridForm
from markovdecon.markov.description.space import State
from markovdecon.markov.enclosures.enclosure import enclosed_mean
from markovdecon.markov.lattice.form import LatticeForm
from markovdecon.markov.lattice.horizon import enclosed_horizon_mean
from markovdecon.markov.methods import require_return
from markovdecon.results.estimate import Estimate

LONGEST_HORIZON = 100_000


def certified_limit(errors: ErrorProcess, cost: Cost, digits: int | None) -> Estimate:
    """An enclosure of the long-run mean. An ``InvariantLawError`` means that there is no such mean."""
    try:
        return certified_mean(errors, cost, None, digits)
    except InvariantLawError as error:
        found = errors.limit(errors.mean_cost(cost))
        raise AccuracyError(
            f"its limit from the start is {found}, but an enclosure needs one long run for all starts, and "
            "other starts seem to have another, or none"
        ) from error


def certified_mean(errors: ErrorProcess, cost: Cost, horizon: int | None, digits: int | None) -> Estimate:
    """An enclosure, of at least ``digits`` digits if those are given, or else an error."""
    process, function = errors.in_coordinates, errors.mean_cost(cost)
    most = errors.most(cost)
    start = cast("dict[State, sp.Expr]", errors.environment.averaged_start(errors.start))
    if errors.is_hybrid:
        if not horizon:
            require_return(process)
        found = enclosed_mean(cast(HybridForm, process), function, most, start, horizon)
    elif horizon:
        if horizon > LONGEST_HORIZON:
            raise AnalysisError(f"a horizon is certified only up to {LONGEST_HORIZON:,} steps")
        found = enclosed_horizon_mean(cast(LatticeForm, process), start, function, most, horizon, digits)
    else:
        found = errors.limit(function, digits)
    if found.basis != "enclosure":
        raise AccuracyError(
            f"no drift inequality bounds the far states, so there is no enclosure; numerically it is {found}"
        )
    if found.width > found.value > 0 and found.width > 1e-300:
        raise AccuracyError(f"the best enclosure found says next to nothing: {found}")
    if digits and found.width > max(sp.Integer(10) ** -digits, 1e-15 * (digits <= 15)) * found.value:
        raise AccuracyError(f"{digits} digits are out of reach here; the best enclosure is {found}")
    return found
