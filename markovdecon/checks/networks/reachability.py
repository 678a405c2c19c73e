"""That every state leads to one root, or the root to every state, by induction on a rank.

The rank is a sum of distances from planes through the root. From every other state, one of finitely many
paths must lead to a lower rank. A path is found at one state, and then checked on the whole cell around it.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property, partial
from itertools import combinations, islice, product, zip_longest
from typing import NamedTuple

from markovdecon.checks.networks.kernel import Network
from markovdecon.checks.networks.polyhedra import Linear, Polyhedron, Vector, axis, cases, dot, negated
from markovdecon.checks.networks.walks import Arrow, StepGraph, composed, identity, lands_in
from markovdecon.errors import AnalysisError
from markovdecon.symbolic.time_limits import remembered

# The paths of one proof, the steps looked at for each, and the roots tried.
_MOST_PATHS, _MOST_TRIED, _MOST_ROOTS = 600, 4000, 24
# The steps looked at in all, which take a few seconds. A path between the roots may take as many.
_MOST_WORK = 800_000
# Checking a step on a cell counts as looking at so many, which leaves room for a cycle of 100 steps.
_WORK_OF_A_CHECK = 20
# So far out, a short path meets no face that it need not meet.
_DEPTH = 10**6


class Descent(NamedTuple):
    """The rank adds up the sizes of the ``planes``. Each state but the root has one of the ``paths``."""

    root: Vector
    planes: list[Linear]
    paths: list[list[Arrow]]


def _rank(planes: Sequence[Linear], point: Vector) -> int:
    return sum(abs(dot(plane, point)) for plane in planes)


def _descends(planes: Sequence[Linear], path: list[Arrow], example: Vector, cell: Polyhedron) -> bool:
    """Whether the path can be taken and lowers the rank, with the planes' signs as at the example."""
    rows = identity(len(example))
    for arrow in path:
        if not lands_in(cell, rows, arrow.cell):
            return False
        rows = tuple(composed(row, rows) for row in arrow.rows)
    # Whatever the signs, the first sum is at most the rank before the path.
    before = [x if dot(x, example) >= 0 else negated(x) for x in planes]
    after = [x if dot(x, example) >= 0 else negated(x) for x in (composed(plane, rows) for plane in planes)]
    fall = [sum(column) for column in zip(*before, *map(negated, after), strict=True)]
    return all(map(cell.holds, after)) and cell.holds((fall[0] - 1, *fall[1:]))


def _is_root(root: Vector, cell: Polyhedron) -> bool:
    return all(cell.holds(axis(k, side, x)) for k, x in enumerate(root[1:], 1) for side in (1, -1))


def _descent(
    cells: list[Polyhedron], graph: StepGraph, root: Vector, normals: list[Linear]
) -> Descent | None:
    planes: list[Linear] = [(-dot(normal, root), *normal[1:]) for normal in normals]
    rank, pending, paths = partial(_rank, planes), list(cells), list[list[Arrow]]()
    while pending and len(paths) < _MOST_PATHS and graph.work < _MOST_WORK:
        if (example := (cell := pending.pop(0)).inner_point(_DEPTH)) is None:
            return None
        path = [] if example == root else graph.path(example, rank, rank(example) - 1, _MOST_TRIED)
        if path is None:
            return None
        paths.append(path)
        check = partial(_descends, planes, path, example) if path else partial(_is_root, root)
        for part, is_done in cases([cell], check):
            pending += [] if is_done else [part]
            graph.work += _WORK_OF_A_CHECK * len(path)
            if graph.work > _MOST_WORK:
                return None
    return None if pending else Descent(root, planes, paths)


class Reachability:
    def __init__(self, network: Network) -> None:
        self.network, self.forward = network, StepGraph(network)

    @cached_property
    def backward(self) -> StepGraph:
        return StepGraph(self.network, backward=True)

    @cached_property
    def corners(self) -> list[Vector]:
        """The states at which cells meet, from the smallest on."""
        cells = {*self.network.orthants, *(step.cell for step in self.network.steps[0])}
        found = {corner[: self.network.size + 1] for cell in cells for corner in cell.corners()}
        return sorted(found, key=lambda point: (sum(map(abs, point)), negated(point)))

    @cached_property
    def normals(self) -> Sequence[Linear]:
        """The directions across the faces of the cells, each with one of its two signs."""
        size = self.network.size + 1
        own = (face for step in self.network.steps[0] for face in step.cell.faces if not any(face[size:]))
        faces = {(0, *face[1:], *[0] * size)[:size] for face in own}
        return sorted(
            {max(tuple(face), negated(face)) for face in (*faces, *identity(size)[1:]) if any(face)}
        )

    def _ranks(self) -> Iterator[list[Linear]]:
        axes = list(identity(self.network.size + 1)[1:])
        yield axes
        # Joining the shorter queue works from the plane on which it switches, and a step that changes several
        # coordinates from the planes that hold it.
        shifts = {
            tuple(int(row[0]) for row in x.rows)
            for x in self.forward.arrows
            if all(row[k] == 1 for k, row in enumerate(x.rows))
        }
        holding = {
            tuple(shift[b] * (k == a) - shift[a] * (k == b) for k in range(len(shift)))
            for shift in shifts
            for a, b in combinations(range(1, len(shift)), 2)
            if shift[a] * shift[b] > 0
        }
        for planes in ([x for x in self.normals if x not in axes], sorted(holding)):
            if planes:
                yield axes + [tuple(len(axes) * a for a in plane) for plane in planes]
        for order in (axes, axes[::-1]):
            yield [tuple(8**k * a for a in normal) for k, normal in enumerate(order)]

    def _roots(self) -> Iterator[Vector]:
        """Corners beside one that was tried seldom do better, so they come last."""
        apart = list[Vector]()
        for corner in self.corners:
            if all(max(abs(a - b) for a, b in zip(corner, other, strict=True)) > 2 for other in apart):
                apart.append(corner)
        # A corner may be left for good, or be the last state before a switch.
        layers = zip_longest(*(self.forward.around(x, _MOST_ROOTS)[0] for x in apart[: _MOST_ROOTS // 4]))
        near = (point for layer in islice(layers, 6) for point in layer if point)
        return islice(dict.fromkeys((*near, *self.corners)), _MOST_ROOTS)

    def _searched(self, graph: StepGraph) -> Descent | None:
        roots, ranks = list(self._roots()), list(self._ranks())
        for root, normals in sorted(
            product(roots, ranks), key=lambda x: x[0] != roots[0] and x[1] != ranks[0]
        ):
            with suppress(AnalysisError):
                if found := _descent(self.network.orthants, graph, root, normals):
                    return found
        return None

    @cached_property
    def inward(self) -> Descent | None:
        """Every state leads to its root."""
        return self._searched(self.forward)

    @cached_property
    def outward(self) -> Descent | None:
        """Its root leads to every state, and is reached from that of ``inward``."""
        if not self.inward or not (found := self._searched(self.backward)):
            return None
        ways = (self.forward, self.inward, found), (self.backward, found, self.inward)
        links = (graph.path(a.root, partial(_rank, b.planes), 0, _MOST_WORK) for graph, a, b in ways)
        return found if any(link is not None for link in links) else None

    def recurrent_corners(self, most: int) -> Iterator[Vector]:
        """Some states that every state reaches."""
        if self.inward:
            yield self.inward.root
            yield from self.corners[:: 1 + len(self.corners) // most] if self.outward else ()

    def can_always_stay(self) -> bool:
        rows = identity(self.network.size + 1)
        loops = [
            arrow.cell
            for arrow in self.forward.arrows
            if all(
                dot(row, g) == x for g in arrow.cell.generators for row, x in zip(arrow.rows, g, strict=True)
            )
        ]
        found = cases(self.network.orthants, lambda cell: any(lands_in(cell, rows, loop) for loop in loops))
        return all(stays for _, stays in found)


@remembered(16)
def reachability_of(network: Network) -> Reachability:
    return Reachability(network)
