"""The one check on a grid's answer, from true paths.

Let v be what the grid says is still to come from each state. By telescoping, the grid's error is the sum of
the residuals f + Pv - v along the true process (see ``stages``). So paths follow the kernel itself, with no
grid, and the residual is found where they go, by a quadrature that is not the grid's. It must be no larger
than the grid foresaw, and have no mean beyond its noise.
"""

import numpy as np

# How many standard errors a mean residual may be from 0. A sound grid is further once in a million checks.
_DEVIATIONS = 5
# Between the states at which a grid measured its residual, that may be somewhat larger.
FORESEEN_MARGIN = 3


def unexplained(residuals: np.ndarray, weights: np.ndarray, foreseen: np.ndarray) -> np.ndarray:
    """For each state of some true paths, the error that its residual shows and the grid's gauges did not.

    ``weights`` say for how many steps each state stands, and ``foreseen`` how large its residual may be.
    """
    terms = weights * residuals
    if not terms.any():
        return np.zeros(len(terms))
    bias = max(abs(terms.sum()) - _DEVIATIONS * terms.std() * np.sqrt(len(terms)), 0)
    return weights * np.maximum(np.abs(residuals) - foreseen, 0) + bias * np.abs(terms) / np.abs(terms).sum()
