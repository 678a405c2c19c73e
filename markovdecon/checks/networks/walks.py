"""Steps between single states, as affine maps: for searches that a check on cells then generalises."""

import heapq
import math
from collections.abc import Callable, Iterator
from fractions import Fraction
from functools import partial
from itertools import combinations, islice, product
from typing import NamedTuple

from flint import fmpq_mat

from markovdecon.checks.networks.kernel import CellStep, Network
from markovdecon.checks.networks.polyhedra import Linear, Polyhedron, Vector, cases, dot, negated
from markovdecon.checks.networks.polynomials import fraction, rational

# The distances from a face at which a random count is tried, and the arrows of all steps together.
_MOST_VALUES, _MOST_ARROWS = 8, 3000
# An affine map. Its first row gives the constant 1.
Rows = tuple[Linear, ...]


class Arrow(NamedTuple):
    """Each point x of the ``cell`` is joined to the point whose entries are the ``rows`` applied to x."""

    cell: Polyhedron
    rows: Rows


def composed(linear: Linear, rows: Rows) -> Linear:
    return tuple(dot(linear, column) for column in zip(*rows, strict=True))


def identity(size: int) -> Rows:
    return tuple(tuple(int(j == k) for j in range(size)) for k in range(size))


def lands_in(cell: Polyhedron, rows: Rows, target: Polyhedron) -> bool:
    """Whether a map takes the cell's points to whole points of the target."""
    classes = zip(rows[1:], target.moduli[1:], target.residues[1:], strict=True)
    return all(cell.holds(composed(face, rows)) for face in target.faces) and not any(
        cell.fractional_part([Fraction(a, m) for a in (row[0] - r, *row[1:])])
        for row, m, r in classes
        if m > 1 or any(a.denominator > 1 for a in row)
    )


def map_of(step: CellStep) -> Rows | None:
    """The next state as a function of the state and the counts, if that is affine."""
    size, rows = len(step.cell.moduli), list(filter(None, (x.linear() for x in step.after)))
    return (identity(size)[0], *(row[:size] for row in rows)) if len(rows) == len(step.after) else None


def _matrix(rows: list[Linear]) -> fmpq_mat:
    return fmpq_mat([list(map(rational, row)) for row in rows])


def _equations(cell: Polyhedron, known: Rows) -> tuple[list[tuple[Linear, int | None]], list[Linear]]:
    """Independent functions that are among the ``known`` (by index) or 0 on the cell; and its facets."""
    size = len(cell.moduli)
    padded = ((*face, *[0] * (size - len(face))) for face in cell.faces[1:])
    touching = {frozenset(g for g in cell.generators if not dot(face, g)): face for face in padded}
    level = [face for face in cell.faces if not any(dot(face, g) for g in cell.generators)]
    touching.pop(frozenset(cell.generators), None)
    chosen = list[tuple[Linear, int | None]]()
    for row, index in (
        *((row, k) for k, row in enumerate(known)),
        *(((*x, *[0] * size)[:size], None) for x in level),
    ):
        if _matrix([*(x for x, _ in chosen), row]).rank() > len(chosen):
            chosen.append((row, index))
    return chosen, [face for points, face in touching.items() if not any(points < more for more in touching)]


def _arrows(network: Network, cell: Polyhedron, known: Rows, wanted: Rows) -> Iterator[Arrow]:
    """From the ``known`` end of a step to the other. What that leaves open is put near facets."""
    (equations, facets), units = _equations(cell, known), identity(len(known))
    open_ends = len(cell.moduli) - len(equations)
    span = min(3 + int(max(abs(row[0]) for row in (*known, *wanted))), _MOST_VALUES)
    offsets = list(product(range(span), repeat=min(open_ends, 2)))
    if open_ends > 2:
        offsets = [tuple(n * int(a) for a in unit) for n in range(span) for unit in identity(open_ends)]
    values = [units[index] if index is not None else [0] * len(units) for _, index in equations]
    choices = (_matrix([*(row for row, _ in equations), *some]) for some in combinations(facets, open_ends))
    inverses = [matrix.inv() for matrix in choices if matrix.det()]
    for offset, inverse in product(sorted(set(offsets), key=sum), inverses):
        solved = inverse * _matrix([*values, *([n * a for a in units[0]] for n in offset)])
        # Whole numbers are many times as fast as Fractions.
        point = tuple(tuple(int(a) if a.q == 1 else fraction(a) for a in row) for row in solved.tolist())
        gaps = [
            [a - b for a, b in zip(composed(row, point), unit, strict=True)]
            for row, unit in zip(known, units, strict=True)
        ]
        faces = [*gaps, *map(negated, gaps), *(composed(face, point) for face in cell.faces)]
        parts = filter(None, (orthant.where(*faces) for orthant in network.orthants))
        rows = tuple(
            tuple(int(a) if a.denominator == 1 else a for a in composed(row, point)) for row in wanted
        )
        yield from (
            Arrow(x, rows) for x, lands in cases(parts, partial(lands_in, rows=point, target=cell)) if lands
        )


class StepGraph:
    """Some of the possible steps, forward or backward; and all of them, if it ``is_complete``."""

    def __init__(self, network: Network, backward: bool = False) -> None:
        steps, gap = network.steps
        self.is_complete, arrows = not gap, list[Arrow]()
        for step in steps:
            if (after := map_of(step)) is None:
                self.is_complete = False
                continue
            before = identity(len(step.cell.moduli))[: network.size + 1]
            known, wanted = (after, before) if backward else (before, after)
            self.is_complete &= len(_equations(step.cell, known)[0]) == len(step.cell.moduli)
            # Each cell has an arrow for each of its orthants and residues, so only open ends are cut short.
            most = None if self.is_complete else 1 + _MOST_ARROWS // len(steps) + len(network.orthants)
            arrows += islice(_arrows(network, step.cell, known, wanted), most)
        self.arrows = list(dict.fromkeys(arrows))
        self._faces = {face: 1 << k for k, face in enumerate({face for x in arrows for face in x.cell.faces})}
        self._needs = [sum(map(self._faces.__getitem__, set(x.cell.faces))) for x in self.arrows]
        self._known = dict[Vector, dict[Vector, Arrow]]()
        # The work that searches have done, in steps looked at.
        self.work = 0

    def steps(self, point: Vector) -> dict[Vector, Arrow]:
        if point not in self._known:
            failing = sum(bit for face, bit in self._faces.items() if dot(face, point) < 0)
            arrows = (x for x, needs in zip(self.arrows, self._needs, strict=True) if not needs & failing)
            taken = [x for x in arrows if max(x.cell.moduli) == 1 or x.cell.contains(point)]
            self._known[point] = {tuple(int(dot(row, point)) for row in x.rows): x for x in taken}
        return self._known[point]

    def path(self, start: Vector, rank: Callable[[Vector], int], goal: int, most: int) -> list[Arrow] | None:
        """To a state whose rank is at most the goal, if one is found in so many steps."""
        queue, parents = [(rank(start), 0, start)], {start: start}
        limit = self.work + most
        while queue and self.work < limit:
            height, length, point = heapq.heappop(queue)
            if height <= goal:
                path = []
                while point != start:
                    path.append(self.steps(parents[point])[point])
                    point = parents[point]
                return path[::-1]
            self.work += len(self.steps(point)) + 1
            for after in self.steps(point).keys() - parents.keys():
                parents[after] = point
                heapq.heappush(queue, (rank(after), length + 1, after))
        return None

    def around(self, start: Vector, most: int) -> tuple[dict[Vector, int], bool]:
        """The distances to about so many of the nearest states, and whether no others can be reached."""
        depths, order = {start: 0}, [start]
        for point in order:
            if len(order) > most:
                return depths, False
            for after in self.steps(point).keys() - depths.keys():
                depths[after] = depths[point] + 1
                order.append(after)
        return depths, True

    def period_near(self, start: Vector, most: int) -> int:
        """A multiple of the period of a state to which all that it reaches lead back."""
        depths, _ = self.around(start, most)
        return math.gcd(*(n + 1 - depths[y] for x, n in depths.items() for y in self.steps(x) if y in depths))
