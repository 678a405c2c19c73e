"""The likelihood of a recording, the climb to one of its peaks, and the curvature there.

The inputs are hidden. By Fisher's identity, the gradient of the log-likelihood is the posterior mean of the
gradient that known inputs would give, so one forward and backward pass yields both. The same means give a
step of the EM algorithm, which is safe far from a peak but slow near it; a quasi-Newton search ends it.
Standard errors come from the observed information, which is minus the derivative of the gradient.
"""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import linalg, optimize, special

from markovdecon.decoders.beam import UNKNOWN, beam_for
from markovdecon.decoders.tables import Tables, tables_of
from markovdecon.fitting.families import EncoderTables, Family, NormalEquations, Parameters
from markovdecon.fitting.moments import Moments, moments_of
from markovdecon.fitting.outliers import wild_samples
from markovdecon.fitting.recording import Recording
from markovdecon.model.channels import GaussianChannel
from markovdecon.model.system import System

# The recording is in units of its own standard deviation.
LEAST_SIGMA = 1e-9
_LIMITS = {"sigma": (LEAST_SIGMA, 1e9), "p_one": (1e-9, 1 - 1e-9), "pole": (-1 + 1e-7, 1 - 1e-7)}
# Searches run in coordinates that have no limits. For each: the map to it, back, and the latter's derivative.
_CHARTS = {
    "sigma": (np.log, lambda x: np.exp(min(x, 50)), lambda sigma: sigma),
    "p_one": (special.logit, special.expit, lambda p: p * (1 - p)),
    "pole": (np.arctanh, np.tanh, lambda pole: 1 - pole**2),
}
_PLAIN = (float, float, lambda value: 1.0)
# With fewer unknown inputs than this, P(1) is taken from the known ones too.
_FEWEST_UNKNOWN = 30


@dataclass(frozen=True, eq=False)
class Evaluation:
    """Parameters, their log-likelihood, and the posterior of the hidden path under them."""

    parameters: Parameters
    log_likelihood: float
    moments: Moments
    equations: NormalEquations


@cache
def _unit_tables() -> Tables:
    return tables_of(System(GaussianChannel(1)))


def _tables(graph: EncoderTables, sigma: float, p_one: float) -> Tables:
    """In units of σ the tables need no new formulas, only new numbers."""
    edges = graph.edges
    return _unit_tables()._replace(
        nodes=int(edges[:, 0].max()) + 1,
        edges=edges,
        rises=edges[:, 4].astype(float),
        priors=np.where(edges[:, 2], p_one, 1 - p_one).clip(1e-300),
        offsets=graph.offsets / sigma,
        gain=float(graph.gain / sigma),
        pole=float(graph.pole),
    )


class Likelihood:
    """The likelihood of one recording under a family of encoders, some of whose parameters are ``given``."""

    def __init__(self, family: Family, recording: Recording, given: Parameters, states: int = 0) -> None:
        self.family, self.given, self.states = family, given, states or family.states
        self.recording = recording.after_gap(family.prehistory)
        # Known inputs are often a test pattern, which says nothing of how frequent the other ones are.
        unknown = self.recording.known == UNKNOWN
        self._drawn = unknown | (unknown.sum() < _FEWEST_UNKNOWN)
        self._pattern = self.recording.known[~self._drawn]

    def at(self, parameters: Parameters) -> Evaluation:
        """The point with these parameters, brought within their limits and in line with the given ones."""
        limited = {
            name: float(np.clip(x, *_LIMITS.get(name, (-1e12, 1e12)))) for name, x in parameters.items()
        }
        parameters, recording = limited | self.given, self.recording
        sigma, p_one = parameters["sigma"], parameters["p_one"]
        graph = self.family.graph(parameters, len(recording))
        tables = _tables(graph, sigma, p_one)
        samples = (recording.samples - graph.transient) / sigma
        moments, value = moments_of(tables, beam_for(tables, 1.0, self.states), samples, recording.known)
        value -= len(recording.values) * math.log(sigma)
        value -= float(np.log(np.array([1 - p_one, p_one]).clip(1e-300))[self._pattern].sum())
        units = np.array([sigma, 1, 1])
        moments = moments._replace(
            residual=sigma * moments.residual,
            edge_residuals=sigma * moments.edge_residuals,
            covariance=np.outer(units, units) * moments.covariance,
        )
        return Evaluation(parameters, value, moments, self._free_equations(parameters, moments))

    def wild_samples(self, parameters: Parameters) -> np.ndarray:
        """The indices of the samples that are outliers under these parameters."""
        sigma, recording = parameters["sigma"], self.recording
        graph = self.family.graph(parameters, len(recording))
        scaled = Recording((recording.samples - graph.transient) / sigma, recording.known)
        return wild_samples(_tables(graph, sigma, parameters["p_one"]), 1.0, scaled) - self.family.prehistory

    def _free_equations(self, parameters: Parameters, moments: Moments) -> NormalEquations:
        names, gram, projections = self.family.normal_equations(parameters, moments, self.recording.present)
        free = [k for k, name in enumerate(names) if name not in self.given]
        gram = gram[np.ix_(free, free)]
        # A parameter of which the samples say nothing must not make the matrix singular.
        gram += np.diag(1e-11 * gram.diagonal() + 1e-9)
        return NormalEquations([names[k] for k in free], gram, projections[free])

    def improved(self, point: Evaluation, steps: int) -> Evaluation:
        """The point after some steps of EM, or fewer if they gain little."""
        for _ in range(steps):
            names, gram, projections = point.equations
            change = np.linalg.solve(gram, projections)
            if "pole" in names:
                # The output is not linear in the pole, so a long step could overshoot.
                longest = (1 - abs(point.parameters["pole"])) / 2
                change *= longest / max(abs(change[names.index("pole")]), longest)
            moved = {name: point.parameters[name] + x for name, x in zip(names, change, strict=True)}
            square_error = point.moments.square_error()
            remaining = max(square_error - change @ (2 * projections - gram @ change), 1e-4 * square_error)
            moved["sigma"] = math.sqrt(remaining / len(self.recording.values))
            moved["p_one"] = float(point.moments.bit[self._drawn].mean())
            following = self.at(point.parameters | moved)
            gain = following.log_likelihood - point.log_likelihood
            point = following if gain > 0 else point
            if not gain > 0.05:
                break
        return point

    def peak_near(self, point: Evaluation) -> Evaluation:
        """The top of the hill on which the point lies."""
        best = self.improved(point, 12)
        for _ in range(4):
            before, best = best, self._quasi_newton(best)
            if best.log_likelihood < before.log_likelihood + 2:
                break
        return best

    def _quasi_newton(self, origin: Evaluation) -> Evaluation:
        axes, best = self._axes(origin), origin

        def descent(offset: np.ndarray) -> tuple[float, np.ndarray]:
            nonlocal best
            point = self._moved(origin, axes @ offset) if offset.any() else origin
            best = max(best, point, key=lambda point: point.log_likelihood)
            return origin.log_likelihood - point.log_likelihood, -self._gradient(point) @ axes

        if axes.size:
            # A leaky integrator's bins make the likelihood a little rough, so line searches are kept short.
            options = {"gtol": 0.003, "ftol": 1e-5, "maxfun": 40, "maxls": 8}
            optimize.minimize(descent, np.zeros(len(axes)), jac=True, method="L-BFGS-B", options=options)
        return best

    def free_names(self, point: Evaluation) -> list[str]:
        return [*point.equations.names, *(name for name in ("sigma", "p_one") if name not in self.given)]

    def _stretches(self, point: Evaluation) -> np.ndarray:
        """How fast each free parameter moves with its coordinate."""
        names = self.free_names(point)
        return np.array([_CHARTS.get(name, _PLAIN)[2](point.parameters[name]) for name in names])

    def _moved(self, point: Evaluation, step: np.ndarray) -> Evaluation:
        moved = {}
        for name, change in zip(self.free_names(point), step, strict=True):
            to_chart, from_chart, _ = _CHARTS.get(name, _PLAIN)
            moved[name] = from_chart(to_chart(point.parameters[name]) + change)
        return self.at(point.parameters | moved)

    def _gradient(self, point: Evaluation) -> np.ndarray:
        """The gradient of the log-likelihood in the coordinates."""
        sigma, p_one = point.parameters["sigma"], point.parameters["p_one"]
        others = {
            "sigma": (point.moments.square_error() / sigma**2 - len(self.recording.values)) / sigma,
            "p_one": float((point.moments.bit[self._drawn] - p_one).sum()) / max(p_one * (1 - p_one), 1e-300),
        }
        free_others = [value for name, value in others.items() if name not in self.given]
        return np.r_[point.equations.projections / sigma**2, free_others] * self._stretches(point)

    def _axes(self, point: Evaluation) -> np.ndarray:
        """Columns in the coordinates, each as long as a standard error would be with known inputs."""
        sigma, p_one = point.parameters["sigma"], point.parameters["p_one"]
        others = {"sigma": 2 * len(self.recording.values), "p_one": self._drawn.sum() * p_one * (1 - p_one)}
        stretches = self._stretches(point)[: len(point.equations.names)]
        information = linalg.block_diag(
            point.equations.gram * np.outer(stretches, stretches) / sigma**2,
            *(value for name, value in others.items() if name not in self.given),
        )
        # No axis of a logarithm or the like is longer than 1.
        information += np.diag([float(name in _CHARTS) for name in self.free_names(point)])
        return np.linalg.inv(np.linalg.cholesky(information)).T

    def standard_errors(self, peak: Evaluation) -> Parameters:
        """Infinite for a parameter that can move without lowering the likelihood."""
        axes, names = self._axes(peak), self.free_names(peak)
        # Each round measures along the axes that the last one found, until they no longer change.
        for _ in range(5 if names else 0):
            falls = [
                self._gradient(self._moved(peak, -x)) - self._gradient(self._moved(peak, x)) for x in axes.T
            ]
            information = np.array(falls) @ axes / 2
            curvatures, directions = np.linalg.eigh((information + information.T) / 2)
            axes = axes @ directions / np.sqrt(curvatures.clip(0.01))
            if curvatures.min() > 0.5 and curvatures.max() < 2:
                break
        if not names:
            return {}
        spreads = axes**2
        errors = np.sqrt(spreads.sum(axis=1)) * self._stretches(peak)
        errors[spreads[:, curvatures <= 0.01].sum(axis=1) > spreads.sum(axis=1) / 2] = math.inf
        found = dict(zip(names, errors.tolist(), strict=True))
        if "p_one" in found:
            # Where all the inputs are alike the peak is at an end, and its curvature says too little.
            found["p_one"] = max(found["p_one"], 1 / int(self._drawn.sum()))
        return found
