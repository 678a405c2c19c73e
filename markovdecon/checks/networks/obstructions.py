"""Closed sets, conserved residues and cyclic colourings. Each is checked against every possible step."""

from collections.abc import Iterator
from itertools import combinations, product
from typing import NamedTuple

import sympy as sp
from flint import nmod_mat

from markovdecon.checks.networks.kernel import Network
from markovdecon.checks.networks.polyhedra import Linear, Vector, dot, negated
from markovdecon.checks.networks.reachability import Reachability
from markovdecon.checks.networks.walks import Rows, StepGraph, composed, identity, map_of

# A period or a stride with no factor among these is not found.
_PRIMES = list(sp.primerange(100))
# A closed set is sought among so many states around each of so many corners.
_MOST_MEMBERS, _MOST_CORNERS = 300, 30


class Apart(NamedTuple):
    """The ``first`` state never reaches the ``second``, for the ``cause`` given as a clause."""

    first: Vector
    second: Vector
    cause: str


def _maps(network: Network) -> list[Rows] | None:
    """The map of each step, if all the steps are known and affine."""
    steps, gap = network.steps
    maps = list(filter(None, map(map_of, steps)))
    return None if gap or len(maps) < len(steps) else maps


def _jumps(network: Network) -> list[Linear] | None:
    """Vectors (time, change), such that each step's (1, change) is a whole combination of them."""
    if (maps := _maps(network)) is None:
        return None
    found = set()
    for (cell, *_), rows in zip(network.steps[0], maps, strict=True):
        point = [cell.fixed.get(k, r) for k, r in enumerate(cell.residues)]
        found.add((1, *(dot(row, point) - x for row, x in zip(rows[1:], point[1:], strict=False))))
        for k in set(range(1, len(point))) - cell.fixed.keys():
            found.add(tuple(cell.moduli[k] * (row[k] - (j == k)) for j, row in enumerate(rows)))
    return list(found) if all(a.denominator == 1 for jump in found for a in jump) else None


def _characters(jumps: list[Linear]) -> Iterator[tuple[int, Vector]]:
    """Primes, each with a linear function that vanishes on the jumps modulo it."""
    for prime in _PRIMES:
        basis, count = nmod_mat([list(map(int, jump)) for jump in jumps], prime).nullspace()
        yield from ((prime, tuple(map(int, column))) for column in basis.transpose().tolist()[:count])


def cyclic_colouring(network: Network) -> tuple[int, sp.Expr] | None:
    """A number of colours, and a function whose residue modulo that rises by 1 at every step."""
    for prime, (time, *weights) in _characters(jumps) if (jumps := _jumps(network)) else ():
        if time:
            return prime, network.formula([0, *(a * pow(-time, -1, prime) % prime for a in weights)])
    return None


def _samples(graphs: Reachability) -> list[Vector]:
    """The corners, and the states beside the first of those."""
    shifts = identity(graphs.network.size + 1)[1:]
    beside = (
        tuple(x + side * int(a) for x, a in zip(corner, shift, strict=True))
        for corner, shift, side in product(graphs.corners[:_MOST_CORNERS], shifts, (1, -1))
    )
    return list(dict.fromkeys((*graphs.corners, *filter(graphs.network.is_state, beside))))


def _conserved(graphs: Reachability) -> Iterator[Apart]:
    network, (first, *others) = graphs.network, _samples(graphs)
    for prime, weights in _characters([(0, *x[1:]) for x in jumps]) if (jumps := _jumps(network)) else ():
        for second in (x for x in others if (dot(weights, x) - dot(weights, first)) % prime):
            yield Apart(first, second, f"no step changes {network.formula((0, *weights[1:]))} modulo {prime}")


def _closed_half_spaces(graphs: Reachability) -> Iterator[tuple[Linear, Vector, Vector]]:
    """Half-spaces that no step leaves, each with a state inside and one outside."""
    network, size = graphs.network, graphs.network.size
    if (maps := _maps(network)) is None:
        return
    sums = [
        (0, *[1] * size),
        *(
            (0, *(a + side * b for a, b in zip(x[1:], y[1:], strict=True)))
            for x, y in combinations(identity(size + 1)[1:], 2)
            for side in (1, -1)
        ),
    ]
    samples = _samples(graphs)
    for normal in dict.fromkeys(x for found in (*graphs.normals, *sums) for x in (found, negated(found))):
        heights = {dot(normal, point): point for point in reversed(samples)}
        for height in sorted(heights)[1:]:
            half = (-height, *normal[1:])
            parts = ((step.cell.where(half), rows) for step, rows in zip(network.steps[0], maps, strict=True))
            if all(part.ends(composed(half, rows))[0] > -1 for part, rows in parts if part):
                yield half, heights[height], heights[min(heights)]


def _finite_closed_sets(graphs: Reachability, graph: StepGraph) -> Iterator[list[Vector]]:
    """The first member of each reaches all the others."""
    for corner in graphs.corners[:_MOST_CORNERS] if graph.is_complete else ():
        members, is_closed = graph.around(corner, _MOST_MEMBERS)
        if is_closed:
            yield list(members)


def never_meeting(graphs: Reachability) -> Iterator[Apart]:
    """Pairs of states in closed sets that have no state in common."""
    yield from _conserved(graphs)
    network, halves = graphs.network, list(_closed_half_spaces(graphs))
    for (one, first, _), (other, second, _) in combinations(halves, 2):
        if not any(cell.where(one, other) for cell in network.orthants):
            yield Apart(
                first, second, f"no step leaves {network.formula(one) >= 0}, or {network.formula(other) >= 0}"
            )
    finite = list(_finite_closed_sets(graphs, graphs.forward))
    for members in finite:
        others = [x[0] for x in finite if set(members).isdisjoint(x)]
        others += [state for half, state, _ in halves if all(dot(half, x) < 0 for x in members)]
        yield from (Apart(members[0], other, "they lie in closed sets that are disjoint") for other in others)


def never_reaching(graphs: Reachability) -> Iterator[Apart]:
    network = graphs.network
    yield from _conserved(graphs)
    for half, inside, outside in _closed_half_spaces(graphs):
        yield Apart(inside, outside, f"no step leaves {network.formula(half) >= 0}")
    others = [*_samples(graphs), *filter(None, (cell.inner_point(10**6) for cell in network.orthants))]
    for members in _finite_closed_sets(graphs, graphs.forward):
        cause = f"it lies in a closed set of {len(members)}"
        yield from (Apart(members[0], other, cause) for other in others if other not in members)
    if graphs.forward.is_complete:
        for members in _finite_closed_sets(graphs, graphs.backward):
            cause = f"only a set of {len(members)} leads there"
            yield from (Apart(other, members[0], cause) for other in others if other not in members)
