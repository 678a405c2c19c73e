"""Branches that take only a narrow window of the noise.

Floats move a window's ends by about 1e-16, which is much of a window 1e-12 wide. The quadrature then still
shows where the memory lands, but the window's mass is taken from the noise's tail, with more bits.
"""

from dataclasses import replace
from functools import lru_cache

import numpy as np
import sympy as sp

from markovdecon.intervals.precise import precise_values
from markovdecon.markov.collocation.panels.form import HybridForm
from markovdecon.markov.collocation.panels.outcomes import BranchOutcome, charted
from markovdecon.markov.description.noise import Noise, has_cases
from markovdecon.symbolic.charts import COORDINATE, Chart
from markovdecon.symbolic.exponentials import Held
from markovdecon.symbolic.inexact import Inexact

# Widths, as shares of the size of the window's ends.
_NARROW, _FEW_FLOATS = 2.0**-11, 2.0**-49
_SHIFT = sp.Symbol("_shift", real=True)


@lru_cache(maxsize=256)
def _mass_formula(lower: sp.Expr, upper: sp.Expr, kernel: HybridForm, chart: Chart) -> sp.Expr:
    limits = (x if x.is_infinite else Held(charted(x, kernel, chart, False) - _SHIFT) for x in (lower, upper))
    return kernel.noise.mass(*limits)


def _length_in_support(noise: Noise, cells: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """How much of each window lies where the density is not 0."""
    if not has_cases(noise.density):
        return upper - lower
    is_live = noise.density_at((cells[:-1] + cells[1:]) / 2) > 0
    overlaps = np.minimum(upper[:, None], cells[1:]) - np.maximum(lower[:, None], cells[:-1])
    return overlaps[:, is_live].clip(min=0).sum(axis=1)


def with_narrow_windows_open(outcome: BranchOutcome, cells: np.ndarray) -> tuple[BranchOutcome, np.ndarray]:
    """The outcome with no window closed by rounding, and each narrow window's mass. The others' is NaN."""
    first, last, _ = outcome.formulas
    kernel, shifts, masses = first.kernel, outcome.states[2], np.full(len(outcome.rows), np.nan)
    ends = np.abs([outcome.lower, outcome.upper])
    size = np.where(np.isfinite(ends), ends, 0).max(axis=0) + np.abs(shifts)
    lower, upper = outcome.lower - _FEW_FLOATS * size, outcome.upper + _FEW_FLOATS * size
    with np.errstate(invalid="ignore"):
        length = _length_in_support(kernel.noise, cells, lower, upper)
    if not (is_narrow := (length > 0) & (length < _NARROW * size)).any():
        return outcome, masses
    formula = _mass_formula(first.expression, last.expression, kernel, first.chart)
    if not formula.has(Inexact):
        symbols, columns = (COORDINATE, kernel.level, _SHIFT), list(outcome.states[:, is_narrow])
        masses[is_narrow] = precise_values(formula, symbols, kernel.values, columns).clip(min=0)
    lower, upper = np.where(masses > 0, [lower, upper], [outcome.lower, outcome.upper])
    return replace(outcome, lower=lower, upper=upper), masses
