"""Cells: the whole points of a polyhedron that lie in one residue class.

A cell is held both by its faces and by its vertices and rays (Motzkin's double description), so a linear
question needs no linear program. A question whose answer varies on a cell raises ``CaseSplit``, and ``cases``
asks it again on the parts.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from itertools import islice, product
from operator import mul
from typing import Any, TypeVar

from markovdecon.errors import AnalysisError

# The function c + a·x, as its coefficients (c, a₁, a₂, …). They are ints or Fractions, and 0 if left off.
Linear = Sequence[Any]
# (t, t·x) with t > 0 stands for the point x, and (0, r) for the direction r.
Vector = tuple[int, ...]
Result = TypeVar("Result")

# Each cell costs some milliseconds, in each of several passes.
_MOST_CELLS, _MOST_RESIDUES = 4000, 64


class CaseSplit(Exception):
    """The ``question`` about a ``linear`` function has one answer on each of the ``parts``."""

    def __init__(
        self,
        parts: Iterable["Polyhedron | None"],
        question: Callable[["Polyhedron", Linear], object],
        linear: Linear,
    ) -> None:
        self.parts, self.question, self.linear = list(filter(None, parts)), question, linear


def dot(first: Linear, second: Linear) -> Any:
    return sum(map(mul, first, second))


def axis(index: int, sign: int = 1, start: int = 0) -> Vector:
    """The function sign · (x - start) of one variable. Variables are numbered from 1."""
    return -sign * start, *[0] * (index - 1), sign


def negated(linear: Linear) -> tuple[Any, ...]:
    return tuple(-a for a in linear)


def _primitive(vector: Linear) -> Vector:
    scale = math.lcm(*(a.denominator for a in vector))
    whole = [int(a * scale) for a in vector]
    divisor = math.gcd(*whole) or 1
    return tuple(a // divisor for a in whole)


@dataclass(frozen=True)
class Polyhedron:
    """The whole x at which all the ``faces`` are ≥ 0, and xₖ ≡ ``residues[k]`` modulo ``moduli[k]``.

    The polyhedron holds no line, and may hold no whole point. The default is the one point of ℤ⁰.
    """

    faces: tuple[Vector, ...] = ((1,),)
    generators: tuple[Vector, ...] = ((1,),)
    moduli: Vector = (0,)
    residues: Vector = (1,)

    def extended(self, start: int = 0, sign: int = 1) -> "Polyhedron":
        """With one more variable, which runs from ``start`` in one direction."""
        size = len(self.moduli)
        generators = *((*g, g[0] * start) for g in self.generators), (*[0] * size, sign)
        return Polyhedron(
            (*self.faces, axis(size, sign, start)), generators, (*self.moduli, 1), (*self.residues, 0)
        )

    @property
    def vertices(self) -> list[Vector]:
        return [g for g in self.generators if g[0]]

    @property
    def rays(self) -> list[Vector]:
        return [g for g in self.generators if not g[0]]

    @cached_property
    def fixed(self) -> dict[int, Fraction]:
        """The variables that have only one value."""
        first = self.vertices[0]
        constant = (
            k
            for k in range(1, len(first))
            if all(g[k] * first[0] == first[k] * g[0] for g in self.generators)
        )
        return {k: Fraction(first[k], first[0]) for k in constant}

    def ends(self, linear: Linear) -> tuple[Fraction | float, Fraction | float]:
        """The least and the greatest value on the polyhedron. Only infinite ones are floats."""
        values = [Fraction(dot(linear, g), g[0]) for g in self.vertices]
        slopes = [dot(linear, g) for g in self.rays]
        return (
            -math.inf if min(slopes, default=0) < 0 else min(values),
            math.inf if max(slopes, default=0) > 0 else max(values),
        )

    def contains(self, point: Vector) -> bool:
        return all(dot(face, point) >= 0 for face in self.faces) and all(
            x % m == r for x, m, r in zip(point, self.moduli, self.residues, strict=True) if m > 1
        )

    def _tightened(self, linear: Linear) -> Vector:
        """The inequality that is nearest to the same whole points."""
        face = _primitive(linear[: len(self.moduli)])
        spacing = math.gcd(*map(mul, face, self.moduli))
        return (face[0] - int(dot(face, self.residues)) % spacing, *face[1:]) if spacing else face

    def cut(self, linear: Linear) -> "Polyhedron | None":
        face = self._tightened(linear)
        heights = {g: dot(face, g) for g in self.generators}
        if min(heights.values()) >= 0:
            return self
        touched = {g: sum(1 << k for k, f in enumerate(self.faces) if not dot(f, g)) for g in heights}
        kept = [g for g in heights if heights[g] >= 0]
        for above, below in product(
            (g for g in heights if heights[g] > 0), (g for g in heights if heights[g] < 0)
        ):
            # Two generators span an edge if no third lies on all the faces that they share.
            shared = touched[above] & touched[below]
            if sum(faces & shared == shared for faces in touched.values()) == 2:
                pairs = zip(above, below, strict=True)
                kept.append(_primitive([heights[above] * b - heights[below] * a for a, b in pairs]))
        is_empty = not any(g[0] for g in kept)
        return None if is_empty else replace(self, faces=(*self.faces, face), generators=tuple(kept))

    def where(self, *linears: Linear) -> "Polyhedron | None":
        """The part on which the functions are all ≥ 0. None if it surely has no whole point."""
        cell: Polyhedron | None = self
        for linear in linears:
            cell = cell and cell.cut(linear)
        if cell and (max(self.moduli) > 1 or any(g[0] > 1 for g in cell.generators)):
            for k, sign in product(range(1, len(self.moduli)), (1, -1)):
                if cell and isinstance(least := cell.ends(axis(k, sign))[0], Fraction):
                    cell = cell.cut((-least, *axis(k, sign)[1:]))
        return cell

    def holds(self, linear: Linear) -> bool:
        """Whether the function is ≥ 0."""
        face = self._tightened(linear)
        if all(dot(face, g) >= 0 for g in self.generators):
            return True
        opposite = self._tightened((-face[0] - 1, *negated(face[1:])))
        if all(dot(opposite, g) >= 0 for g in self.generators):
            return False
        raise CaseSplit(map(self.where, (face, opposite)), Polyhedron.holds, face)

    def fractional_part(self, linear: Linear) -> Fraction:
        point = [self.fixed.get(k, r) for k, r in enumerate(self.residues)]
        for k, (a, modulus) in enumerate(zip(linear, self.moduli, strict=False)):
            if k not in self.fixed and (finer := modulus * (a * modulus).denominator) > modulus:
                if finer > _MOST_RESIDUES:
                    raise AnalysisError(f"a formula has a period of over {_MOST_RESIDUES}")
                moduli, before, after = (
                    (*self.moduli[:k], finer, *self.moduli[k + 1 :]),
                    self.residues[:k],
                    self.residues[k + 1 :],
                )
                classes = ((*before, r, *after) for r in range(self.residues[k], finer, modulus))
                parts = (replace(self, moduli=moduli, residues=r).where(*self.faces) for r in classes)
                raise CaseSplit(parts, Polyhedron.fractional_part, linear)
        return Fraction(dot(linear, point)) % 1

    def point_near(self, target: Linear) -> Vector | None:
        """A whole point, if one is soon found. The target need not be whole, or in the cell."""
        if self.contains(rounded := tuple(map(round, target))):
            return rounded

        def points(cell: Polyhedron | None, k: int) -> Iterator[Vector | None]:
            if cell is None or k == len(target):
                yield cell.vertices[0] if cell and self.contains(cell.vertices[0]) else None
                return
            (low, high), modulus, residue = cell.ends(axis(k)), cell.moduli[k], cell.residues[k]
            nearest = round((min(max(target[k], low), high) - residue) / Fraction(modulus))
            for value in (residue + modulus * (nearest + step) for step in (0, 1, -1, 2, -2, 3, -3)):
                yield from points(cell.where(axis(k, 1, value), axis(k, -1, value)), k + 1)

        return next(filter(None, islice(points(self, 1), 200)), None)

    def corners(self) -> list[Vector]:
        """Whole points at or near the vertices."""
        return list(filter(None, (self.point_near([Fraction(a, g[0]) for a in g]) for g in self.vertices)))

    def inner_point(self, depth: int) -> Vector | None:
        """A whole point amid the vertices, and about so far along each ray."""
        vertices, rays = self.vertices, list(enumerate(self.rays, 3))
        middle = (
            sum(Fraction(g[k], g[0] * len(vertices)) for g in vertices) for k in range(len(self.moduli))
        )
        return self.point_near(
            [x + sum(depth * n // 3 * r[k] for n, r in rays) for k, x in enumerate(middle)]
        )


def cases(
    cells: Iterable[Polyhedron], question: Callable[[Polyhedron], Result]
) -> Iterator[tuple[Polyhedron, Result]]:
    """Parts that cover the cells, each with the one answer that the question has on it."""
    pending = list(cells)[::-1]
    for _ in range(2 * _MOST_CELLS):
        if not pending:
            return
        cell = pending.pop()
        try:
            answer = question(cell)
        except CaseSplit as split:
            pending += split.parts
        else:
            yield cell, answer
    raise AnalysisError(f"the conditions cut the states into over {_MOST_CELLS:,} cells")
