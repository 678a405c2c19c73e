"""Kolmogorov's criterion in exact numbers, on the recurrent states of a box."""

import math

import numpy as np
from flint import fmpq
from scipy import sparse
from scipy.sparse import csgraph

from markovdecon.checks.claims import REVERSIBLE
from markovdecon.checks.networks.kernel import Network
from markovdecon.checks.networks.polyhedra import Vector, axis
from markovdecon.checks.networks.polynomials import is_inexact
from markovdecon.checks.networks.reachability import reachability_of
from markovdecon.checks.provers import no_method
from markovdecon.checks.verdict import Verdict
from markovdecon.checks.wording import unbalanced
from markovdecon.markov import graphs

# The states of a whole finite space that take some seconds, and those of a window on any other.
_MOST_STATES, _WINDOW = 300_000, 2000
# Larger coordinates might overflow in numpy's products.
_LARGEST = 2**30


def _flows(network: Network, ends: np.ndarray) -> tuple[np.ndarray, dict[tuple[int, int], fmpq]]:
    """The points of a box, and the probabilities of the steps between different ones."""
    shape, flows = tuple(ends[1] - ends[0] + 1), dict[tuple[int, int], fmpq]()
    points = np.indices(shape).reshape(len(shape), -1).T + ends[0]
    for cell, after, chance in network.steps[0]:
        inside = ((points - cell.residues) % np.maximum(cell.moduli, 1) == 0).all(axis=1)
        for face in cell.faces:
            inside &= points[:, : len(face)] @ face >= 0
        rows = np.array([[1] + [0] * network.size, *(x.linear() for x in after)])
        scale = math.lcm(*(a.denominator for a in rows.flat))
        landings = points @ (scale * rows).astype(np.int64).T // scale
        inside &= ((ends[0] <= landings) & (landings <= ends[1])).all(axis=1) & (landings != points).any(
            axis=1
        )
        targets = np.ravel_multi_index(tuple((landings[inside] - ends[0]).T), shape)
        rest = [0] * (chance.top.context().nvars() - len(shape))
        is_constant = chance.top.is_constant() and chance.bottom.is_one()
        constant = chance.top.leading_coefficient() if is_constant else None
        for pair in zip(np.flatnonzero(inside).tolist(), targets.tolist(), strict=True):
            point = () if constant else (*points[pair[0]].tolist(), *rest)
            flows[pair] = flows.get(pair, 0) + (constant or chance.top(*point) / chance.bottom(*point))
    return points, flows


def _imbalance(
    flows: dict[tuple[int, int], fmpq], graph: sparse.csr_array, roots: list[int]
) -> tuple[int, int] | None:
    """Two states that the roots reach, between which no measure balances the flows."""
    weights: dict[int, fmpq] = {}
    for root in roots:
        order, parents = csgraph.breadth_first_order(graph, root)
        weights[root] = fmpq(1)
        for x, y in zip(parents[order[1:]].tolist(), order[1:].tolist(), strict=True):
            if (y, x) not in flows:
                return x, y
            weights[y] = weights[x] * (flows[x, y] / flows[y, x])
    pairs = ((x, y) for x, y in flows if x in weights)
    return next(
        (
            (x, y)
            for x, y in pairs
            if (y, x) not in flows or (x < y and weights[x] * (flows[x, y] / flows[y, x]) != weights[y])
        ),
        None,
    )


def exact_balance(network: Network) -> Verdict:
    """On a finite space this decides. On any other, a window around a recurrent state may refute."""
    chances = (step.chance for step in network.steps[0])
    if (
        not reachability_of(network).forward.is_complete
        or any(move.draws for move in network.moves)
        or network.tolerance
        or any(is_inexact(x.top * x.bottom) for x in chances)
    ):
        return no_method(REVERSIBLE)
    spans = [[cell.ends(axis(k)) for k in range(1, network.size + 1)] for cell in network.orthants]
    ends = np.array(
        [
            [1, *(pick(x[side] for x in span) for span in zip(*spans, strict=True))]
            for side, pick in enumerate((min, max))
        ]
    )
    is_whole = math.prod(ends[1] - ends[0] + 1) <= _MOST_STATES and not network.form.parameters
    root: Vector = ()
    if not is_whole:
        if (descent := reachability_of(network).inward) is None:
            return no_method(REVERSIBLE)
        root, radius = descent.root, max(int(_WINDOW ** (1 / network.size) / 2), 1)
        ends = np.array(
            [np.maximum(ends[0], np.subtract(root, radius)), np.minimum(ends[1], np.add(root, radius))]
        )
    if np.abs(ends).max() > _LARGEST:
        return no_method(REVERSIBLE)
    points, flows = _flows(network, ends.astype(np.int64))
    graph = sparse.csr_array(
        (np.ones(len(flows)), tuple(np.array(list(flows), dtype=int).reshape(-1, 2).T)), (len(points),) * 2
    )
    roots = (
        [x[0] for x in graphs.closed_classes(graph) if len(x) > 1]
        if is_whole
        else [(points == root).all(axis=1).argmax()]
    )
    if pair := _imbalance(flows, graph, list(map(int, roots))):
        return unbalanced(*(network.written(points[k].tolist()) for k in pair))
    if is_whole:
        return Verdict(
            REVERSIBLE,
            "proved",
            "Kolmogorov's criterion holds exactly on every cycle of each recurrent class.",
        )
    return Verdict(
        REVERSIBLE,
        "supported",
        f"Kolmogorov's criterion holds on {len(points):,} states around {network.written(root)}.",
    )
