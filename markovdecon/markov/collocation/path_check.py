"""The one check on a grid's answer, from true paths.

Let v be what the grid says is still to come from each state. By telescoping, the grid's error is the sum of
the residuals f + Pv - v along the true process (see ``stages``). So paths follow the kernel itself, with no
grid, and the residual is found where they go, by a quadrature that is not the grid's. It must be no larger
than the grid foresaw, and have no mean beyond its noise.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

# The share of sound grids whose residuals seem to have a mean, as for any statistical bar of the analysis.
_FALSE_ALARMS = 1e-4
# Between the states at which a grid measured its residual, that may be somewhat larger.
FORESEEN_MARGIN = 3


class Finding(NamedTuple):
    """For each residual, the error that it shows and the grid's gauges did not."""

    unexplained: np.ndarray
    # The largest error that the sample does not rule out. It goes in a bar that foresaw no single residual.
    possible: float


def path_check(residuals: np.ndarray, weights: np.ndarray, foreseen: np.ndarray | float = np.inf) -> Finding:
    """``weights`` say for how many steps each residual stands, and ``foreseen`` how large it may be."""
    terms, count = weights * residuals, len(residuals)
    if not terms.any():
        return Finding(np.zeros(count), 0.0)
    noise = (
        stdtrit(count - 1, 1 - _FALSE_ALARMS / 2) * terms.std(ddof=1) * np.sqrt(count)
        if count > 1
        else np.inf
    )
    bias = max(abs(terms.sum()) - noise, 0) * np.abs(terms) / np.abs(terms).sum()
    return Finding(
        weights * np.maximum(np.abs(residuals) - foreseen, 0) + bias, float(abs(terms.sum()) + noise)
    )
