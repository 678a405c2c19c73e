"""What a recording says of the hidden path: the posterior means that the likelihood's gradient needs."""

from typing import NamedTuple

import numpy as np

from markovdecon.compiled.jitting import jit
from markovdecon.decoders.beam import Beam, Branches, sweep
from markovdecon.decoders.tables import Tables


class Moments(NamedTuple):
    """Posterior means. A residual is a sample less the output, and a slope is ∂ count / ∂ pole."""

    # For each step. The last three are 0 where the sample is missing.
    bit: np.ndarray
    tally: np.ndarray
    slope: np.ndarray
    residual: np.ndarray
    # For each edge, summed over the measured samples: how often it is taken, and its residuals.
    visits: np.ndarray
    edge_residuals: np.ndarray
    # Summed over the measured samples: the covariance matrix of residual, count and slope.
    covariance: np.ndarray

    def square_error(self) -> float:
        """The sum of the squared residuals."""
        return float(self.residual @ self.residual + self.covariance[0, 0])


@jit
def _add_moments(
    tables: Tables, branches: Branches, samples: np.ndarray, begin: int, end: int, moments: Moments
) -> None:
    bit, tally, slope, residual, visits, edge_residuals, covariance = moments
    edges, offsets, gain = tables.edges, tables.offsets, tables.gain
    for k in range(begin, end):
        first, last = branches.first[k - begin], branches.first[k - begin + 1]
        for b in range(first, last):
            bit[k] += branches.probability[b] * edges[branches.edge[b], 2]
        if np.isnan(samples[k]):
            continue
        mean_r = mean_c = mean_s = 0.0
        for b in range(first, last):
            weight, e = branches.probability[b], branches.edge[b]
            r = samples[k] - offsets[edges[e, 3]] - gain * branches.tally[b]
            visits[e] += weight
            edge_residuals[e] += weight * r
            mean_r += weight * r
            mean_c += weight * branches.tally[b]
            mean_s += weight * branches.slope[b]
        residual[k], tally[k], slope[k] = mean_r, mean_c, mean_s
        rr = rc = rs = cc = cs = ss = 0.0
        for b in range(first, last):
            weight = branches.probability[b]
            r = samples[k] - offsets[edges[branches.edge[b], 3]] - gain * branches.tally[b] - mean_r
            c, s = branches.tally[b] - mean_c, branches.slope[b] - mean_s
            rr, rc, rs = rr + weight * r * r, rc + weight * r * c, rs + weight * r * s
            cc, cs, ss = cc + weight * c * c, cs + weight * c * s, ss + weight * s * s
        for place, product in enumerate((rr, rc, rs, rc, cc, cs, rs, cs, ss)):
            covariance[place // 3, place % 3] += product


def moments_of(tables: Tables, beam: Beam, samples: np.ndarray, known: np.ndarray) -> tuple[Moments, float]:
    """The moments for a source of bits, and the log-density of the samples and the known bits."""
    shapes = [len(samples)] * 4 + [len(tables.edges)] * 2 + [(3, 3)]
    moments = Moments._make(np.zeros(shape) for shape in shapes)
    log_likelihood = 0.0
    for stretch in sweep(tables, beam, samples, known):
        _add_moments(tables, stretch.branches, samples, stretch.begin, stretch.end, moments)
        log_likelihood += stretch.log_likelihood
    return moments, log_likelihood
