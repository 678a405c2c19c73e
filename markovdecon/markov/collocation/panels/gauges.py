"""A plan carried out on one grid, with a gauge of each source of error.

The error of a stage is the mean of its residual Pv - P̂v (see ``stages``), and that of a function is the mean
of its distance to its polynomials. In a cell, either is about as large as the polynomials' highest degrees.
Against a smooth law most of it cancels, and the law's high moments say how much is left. A law that may be
singular gets no such credit: there the gauge is the cell's mass times the largest residual.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from markovdecon.errors import AccuracyError, InputError
from markovdecon.markov.collocation.panels.collocation import Collocation, Probes
from markovdecon.markov.collocation.panels.form import HybridForm
from markovdecon.markov.plans import EPSILON, Plan, Reading
from markovdecon.markov.stages import Stage


class Undefined(InputError):
    """A function has no value at states that the process visits."""


class Term(NamedTuple):
    """Something whose mean under ``weights`` the grid takes: a function, or one step of a stage."""

    weights: np.ndarray
    values: np.ndarray
    # By layer and panel, the largest residual that the grid knows of.
    foreseen: np.ndarray


@dataclass(frozen=True, eq=False)
class PanelAttempt:
    grid: Collocation
    reading: Reading
    stages: list[Stage]
    # One for each of the plan's functions, and then one for each stage.
    terms: list[Term]
    may_be_singular: bool
    # By panel: the gauge of its error, and the preimage at which the residual jumps most, or NaN.
    roughness: np.ndarray
    jumps: np.ndarray
    # The sum of the sizes of the answer's parts, and the largest value of a function or of what is to come.
    scale: float
    height: float
    # The effect of what leaves below and above the window, and beyond the mesh.
    leaks: np.ndarray
    # What no finer mesh would mend: rounding, and the quadrature of the functions.
    rounding: float
    unintegrated: float

    @property
    def dropped(self) -> float:
        """The effect of the noise's tails that are left out."""
        return self.grid.floor * self.height * (self.reading.depth**2 + 100)


def rounding_by_cell(grid: Collocation, values: np.ndarray) -> np.ndarray:
    return 2e-14 * np.abs(grid.mesh.by_panel(values)).max(axis=-1)


def _largest_by_cell(grid: Collocation, probes: Probes, residuals: np.ndarray) -> np.ndarray:
    largest = np.zeros(grid.layers * grid.mesh.panels)
    np.maximum.at(largest, probes.cells, np.abs(residuals).max(axis=1))
    return largest.reshape(grid.layers, -1)


def _may_be_singular(grid: Collocation, reading: Reading) -> bool:
    masses = grid.mesh.masses(np.sum(reading.visits, axis=0) + np.abs(reading.weights).sum(axis=0))
    return has_moving_atoms(grid.kernels) or masses[grid.concentrated].sum() > 1e-3 * masses.sum()


def has_moving_atoms(kernels: Sequence[HybridForm]) -> bool:
    """Whether some next memory is a function of the state, with no noise in it."""
    updates = ((branch.memory, kernel.noise.symbol) for kernel in kernels for branch in kernel.branches)
    return any(not update.is_number and not update.has(noise) for update, noise in updates)


class _Tally:
    """The gauges of the terms, added up by panel."""

    def __init__(self, grid: Collocation, may_be_singular: bool) -> None:
        self._grid, self._may_be_singular = grid, may_be_singular
        self.terms, self.roughness = list[Term](), np.zeros(grid.mesh.panels)
        self._jump_effects, self._jump_places = np.zeros(grid.mesh.panels), np.full(grid.mesh.panels, np.nan)

    def add(self, weights: np.ndarray, values: np.ndarray, residuals: np.ndarray, sharp: np.ndarray) -> None:
        """``residuals`` are the largest known by cell. They count in full in the ``sharp`` cells."""
        mesh, rounding = self._grid.mesh, rounding_by_cell(self._grid, values)
        tails = mesh.tails(values)
        foreseen = np.maximum(tails, residuals)
        smooth = mesh.high_moments(weights) * np.maximum(tails - rounding, 0)
        singular = mesh.masses(weights) * np.maximum(foreseen - 4 * rounding, 0) / 2
        self.roughness += np.where(sharp | self._may_be_singular, singular, smooth).sum(axis=0)
        self.terms.append(Term(weights, values, foreseen))

    def add_stage(self, stage: Stage) -> None:
        grid = self._grid
        before, largest = grid.matrices[stage.kernel] @ stage.ahead, np.zeros(grid.concentrated.shape)
        if probes := grid.probes.get(stage.kernel):
            residuals = probes.residuals(stage.ahead, before)
            largest = _largest_by_cell(grid, probes, residuals)
            self._note_jumps(probes, residuals, grid.mesh.masses(stage.weights).ravel(), largest.ravel())
        self.add(stage.weights, before, largest, largest > 0)

    def _note_jumps(
        self, probes: Probes, residuals: np.ndarray, masses: np.ndarray, largest: np.ndarray
    ) -> None:
        """Keep each panel's weightiest jump, of those that explain most of their cell's residual."""
        cells = probes.cells[1:]
        jumps = np.ptp([residuals[:-1, -1], residuals[1:, 0], residuals[1:, 1]], axis=0)
        effects = masses[cells] * jumps * (cells == probes.cells[:-1]) * (jumps > largest[cells] / 2)
        panels = cells % self._grid.mesh.panels
        np.maximum.at(self._jump_effects, panels, effects)
        weightiest = (effects == self._jump_effects[panels]) & (effects > 0)
        self._jump_places[panels[weightiest]] = probes.left[1:][weightiest]

    @property
    def jumps(self) -> np.ndarray:
        return np.where(
            self._jump_effects > self.roughness / (8 * len(self.terms)), self._jump_places, np.nan
        )


def _read(plan: Plan, grid: Collocation) -> tuple[Reading, list[Stage]]:
    with np.errstate(all="ignore"):
        reading = plan.read(grid)
        if any(weights[grid.undefined].any() for weights in reading.weights):
            raise Undefined(
                f"{plan.functions[0]} is not a finite real number at states that the process visits"
            )
        stages = plan.stages(grid, reading) if np.isfinite(reading.value) else []
    if not np.isfinite([reading.value, *(np.abs(stage.ahead).max() for stage in stages)]).all():
        raise AccuracyError("the grid is unstable, or the function is too large for floats")
    return reading, stages


def _rounding(stage: Stage, before: np.ndarray) -> float:
    """Rounding in the rows, and what an invariant law lacks of being invariant on the grid."""
    imbalance = abs(stage.weights @ (before - stage.ahead)) if stage.is_invariant else 0.0
    return 2 * imbalance + 100 * EPSILON * (np.abs(stage.weights) @ np.abs(before))


def gauged(plan: Plan, grid: Collocation) -> PanelAttempt:
    """The plan's answer on the grid."""
    reading, stages = _read(plan, grid)
    may_be_singular = _may_be_singular(grid, reading)
    tally, scale, unintegrated = _Tally(grid, may_be_singular), 0.0, 0.0
    for weights, function in zip(reading.weights, plan.functions, strict=True):
        values, deviations, errors = grid.projection(function)
        tally.add(weights, values, deviations, np.zeros_like(grid.concentrated))
        masses = grid.mesh.masses(weights)
        unintegrated += grid.mesh.order * (masses[masses > 0] @ errors[masses > 0])
        scale += np.abs(weights) @ np.abs(values)
    for stage in stages:
        tally.add_stage(stage)
    rounding = 400 * (reading.depth + 4) * EPSILON * scale
    rounding += sum(
        _rounding(s, term.values) for s, term in zip(stages, tally.terms[len(plan.functions) :], strict=True)
    )
    rounding += 4 * sum(grid.mesh.misplaced(term.weights, term.values) for term in tally.terms)
    height = max(np.abs(term.values).max() for term in tally.terms) or 1.0
    leaks = height * sum(leak @ visits for leak, visits in zip(grid.leaks, reading.visits, strict=True))
    return PanelAttempt(
        grid,
        reading,
        stages,
        tally.terms,
        may_be_singular,
        tally.roughness,
        tally.jumps,
        float(scale),
        float(height),
        np.asarray(leaks),
        float(rounding),
        float(unintegrated),
    )
