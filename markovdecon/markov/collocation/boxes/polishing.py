"""More digits for a limit, from a mesh that is too fine to have a matrix.

A grid's v satisfies v = f + Pv - μ only at its nodes. The right side can be found at any state, so it is
interpolated on finer boxes wherever it is rough, which gives v + D. The grid's error is the mean of D, and so
of PD, which is smooth enough for the grid's own weights. This is iterated collocation (Sloan, 1976).
"""

from typing import NamedTuple

import numpy as np

from markovdecon import progress
from markovdecon.markov.collocation.boxes.gauges import BoxAttempt
from markovdecon.markov.collocation.boxes.mesh import BoxMesh
from markovdecon.markov.stepping.boxes import Potential
from markovdecon.markov.stepping.operator import mean_ahead
from markovdecon.markov.stepping.steps import Steps

# Twelve halvings gain a kink seven digits. The new nodes cost about as much as the grid itself did.
_MOST_ROUNDS, _MOST_NEW_NODES = 12, 24_000


class Polished(NamedTuple):
    """A better limit, the cost to come that goes with it, and a gauge of the error that is left."""

    value: float
    potential: Potential
    radius: float


def _by_nodes(mesh: BoxMesh) -> list[bytes]:
    """A key for each box, which is the same on any mesh that has this box."""
    return [nodes.tobytes() for nodes in mesh.by_box(mesh.nodes)]


def polished(steps: Steps, coarse: BoxAttempt, fine: BoxAttempt, allowed: float) -> Polished:
    """From one kernel's limit at two orders, with about ``allowed`` as the error at a typical state."""
    grid, value = fine.grid, fine.sweep.value
    potential, density = (
        grid.potential(fine.sweep.final),
        grid.potential(fine.sweep.weights[0] / grid.volumes),
    )
    known = dict(zip(_by_nodes(grid), potential.coefficients, strict=True))
    mesh, values, weights = (
        BoxMesh(steps, grid.resolution, grid.basis.nodes),
        fine.sweep.final,
        fine.sweep.weights[0],
    )
    for _ in progress.track(range(_MOST_ROUNDS), "polishing"):
        spare = _MOST_NEW_NODES // len(grid.basis.terms) - len(known) + grid.boxes
        chosen = mesh.worst(mesh.roughness(weights, values, 1.0), allowed, min(spare // 2, 30))
        if not chosen.any():
            break
        mesh = BoxMesh(steps, mesh.halved(mesh.resolution, chosen), grid.basis.nodes)
        keys = _by_nodes(mesh)
        for key, nodes in zip(keys, np.split(mesh.nodes, mesh.boxes), strict=True):
            if key not in known:
                known[key] = mean_ahead(steps, potential, grid.rule(0), 0, nodes, with_costs=True) - value
        values, weights = np.concatenate([known[key] for key in keys]), density.at(mesh.nodes) * mesh.volumes
    defect, matters = mesh.potential(values - potential.at(mesh.nodes)), coarse.grid.rows[0].faults == 0
    ahead = mean_ahead(steps, defect, coarse.grid.rule(0), 0, coarse.grid.nodes[matters], with_costs=False)
    masses = coarse.sweep.weights[0][matters]
    # The weights are trusted to a twentieth.
    radius = 2 * mesh.roughness(weights, values).sum() + np.abs(masses) @ np.abs(ahead) / 20
    return Polished(value + masses @ ahead, mesh.potential(values), float(radius))
