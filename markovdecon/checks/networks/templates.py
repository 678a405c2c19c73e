"""The search for polynomials V, by linear programming in floats. ``lyapunov`` decides whether they serve.

Far along a ray of a cell, each Bernstein coefficient of -ΔV - ε is a polynomial in the distance, whose
coefficients are linear in those of V. The highest of these that is not 0 must be positive.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import reduce
from itertools import islice, pairwise, product

import numpy as np
import sympy as sp
from flint import fmpq, fmpq_mat
from scipy import sparse

from markovdecon.checks.networks.kernel import Network
from markovdecon.checks.networks.polyhedra import Polyhedron, Vector, dot
from markovdecon.checks.networks.polynomials import (
    Polynomial,
    Ratio,
    degree,
    homogeneous,
    is_never_negative,
    ring,
)
from markovdecon.errors import AnalysisError

# The degree of V, and the degree in the bounded coordinates that counts as much as one unbounded coordinate.
PLAIN_DEGREES, HIGH_DEGREES = (
    ((1, 0), (2, 0), (1, 2), (2, 1)),
    ((1, 6), (2, 2), (2, 4), (3, 0), (4, 0), (3, 1), (6, 0)),
)
# The products of the numbers of monomials and of cells, and the patterns of signs, that take a few seconds.
_MOST_MEANS, _MOST_PATTERNS = 5000, 81
# A high degree seldom helps, so its linear program is given up at a size that takes about a second.
_MOST_ENTRIES = 15_000
# The borders of the sectors into which a wedge is cut for a V of high degree.
_SLOPES = ((1, 0), (9, 1), (3, 1), (1, 1), (1, 3), (1, 9), (0, 1))
Row = tuple[fmpq, ...]
# Linear functions of the unknowns, of which the first that is not 0 must be positive.
Chain = tuple[Row, ...]


def _monomials(network: Network, order: int, weight: int) -> tuple[sp.Expr, ...]:
    """The unbounded coordinates come first. A residue that the moves ask for counts as a bounded one."""
    cells = [cell for cell, _ in network.changes(())]
    bounded = [(x.symbol, x.size) for x in network.coordinates if x.size < math.inf]
    for k, x in network.unbounded.items():
        bounded.append((sp.Mod(x, period := math.lcm(*(cell.moduli[k] for cell in cells))), period))
    factors = [(x, math.inf, weight or 1) for x in network.unbounded.values()]
    factors += [(x, size, 1) for x, size in bounded if weight]
    found, most = [(sp.S.One, 0)], order * (weight or 1)
    for x, size, cost in factors:
        found = [
            (m * x**n, used + n * cost)
            for n in range(int(min(size, most + 1)))
            for m, used in found
            if used + n * cost <= most
        ]
        if len(found) * len(cells) > _MOST_MEANS:
            raise AnalysisError("there are too many cells to search for a V")
    return tuple(m for m, _ in found[1:])


def _chains(cell: Polyhedron, values: Sequence[Ratio]) -> set[Chain]:
    """For the sum of the values, each times an unknown, to be ≥ 0 far out. Constants' errors are dropped."""
    bottom = reduce(lambda a, b: a * b / a.gcd(b), (x.bottom for x in values))
    inner = cell.inner_point(100) or cell.vertices[0]
    sign = 1 if bottom(*inner, *[0] * (bottom.context().nvars() - len(inner))) > 0 else -1
    tops = [sign * x.top * (bottom / x.bottom) for x in values]
    order, (distance, *weights) = max(map(degree, tops)), ring(len(cell.generators) + 1).gens()
    zero, chains = distance * 0, set[Chain]()
    for ray in cell.rays:
        point: list[Polynomial] = [
            sum(
                ((g[k] + distance * g[0] * r) * w for g, w in zip(cell.generators, weights, strict=True)),
                zero,
            )
            for k, r in enumerate(ray)
        ]
        point += [zero] * (tops[0].context().nvars() - len(point))
        rows: dict[Vector, dict[int, list[fmpq]]] = {}
        for k, top in enumerate(tops):
            for powers, c in homogeneous(top, order).compose(*point, ctx=zero.context()).terms():
                rows.setdefault(powers[1:], {}).setdefault(powers[0], [fmpq(0)] * len(tops))[k] = c
        chains.update(
            tuple(tuple(row) for _, row in sorted(found.items(), reverse=True)) for found in rows.values()
        )
    return chains


def _sectors(cell: Polyhedron) -> list[Polyhedron]:
    """A plane wedge as narrow ones, on which coefficients say more. Only their generators are right."""
    if len(cell.rays) != 2:
        return [cell]
    rays = [tuple(m * a + n * b for a, b in zip(*cell.rays, strict=True)) for m, n in _SLOPES]
    return [replace(cell, generators=(*cell.vertices, *pair)) for pair in pairwise(rays)]


def _solved(chains: set[Chain], positive: Sequence[Row]) -> list[int] | None:
    """Whole unknowns that meet the chains, and make some more rows positive.

    Rows that can only be 0 are made so exactly. The others are strict inequalities, which survive rounding.
    """
    # Importing it takes a tenth of a second, which an analysis with one level should not pay.
    from scipy.optimize import linprog

    size, zeros = len(positive[0]), list[Row]()
    ordered = [*((row,) for row in positive), *sorted(chains)]
    while True:
        basis = _null_space(zeros, size)
        if not basis.ncols():
            return None
        images = {row: fmpq_mat([list(row)]) * basis for row in {row for chain in ordered for row in chain}}
        firsts = [next((row for row in chain if any(images[row].entries())), None) for chain in ordered]
        if None in firsts[: len(positive)]:
            return None
        heads = list(dict.fromkeys(filter(None, firsts)))
        matrix, units = _balanced(np.array([list(map(float, images[row].entries())) for row in heads]))
        count, free = matrix.shape
        # By scaling, all the rows that can be positive can be 1 at once.
        slack = linprog(
            np.r_[np.zeros(free), -np.ones(count)],
            sparse.hstack([sparse.csr_array(-matrix), sparse.eye_array(count)]),
            np.zeros(count),
            bounds=[(None, None)] * free + [(0, 1)] * count,
        )
        if not slack.success:
            return None
        if (slack.x[free:] > 0.5).all():
            whole = fmpq_mat(free, 1, _rounded(matrix, slack.x[:free], units))
            return [int(a) for a in (basis * whole).numer_denom()[0].entries()]
        zeros += [row for row, share in zip(heads, slack.x[free:], strict=True) if share <= 0.5]


def _null_space(rows: list[Row], size: int) -> fmpq_mat:
    reduced, rank = fmpq_mat([list(row) for row in rows] or [[0] * size]).rref()
    pivots = {next(k for k in range(size) if reduced[n, k]): n for n in range(rank)}
    free = [k for k in range(size) if k not in pivots]
    return fmpq_mat(
        size,
        len(free),
        [-reduced[pivots[k], j] if k in pivots else int(j == k) for k in range(size) for j in free],
    )


def _balanced(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The matrix with rows and columns of like size, and the factors of its columns."""
    matrix = matrix / np.abs(matrix).max(axis=1, keepdims=True)
    sizes = np.abs(matrix).max(axis=0)
    matrix = matrix * (units := 1 / np.where(sizes > 0, sizes, 1))
    return matrix / np.abs(matrix).max(axis=1, keepdims=True), units


def _rounded(matrix: np.ndarray, solution: np.ndarray, units: np.ndarray) -> list[int]:
    """Small whole unknowns that keep half the margins of a solution."""
    from scipy.optimize import linprog

    sparing = linprog(np.ones(2 * len(units)), np.hstack([-matrix, matrix]), -np.ones(len(matrix)))
    solution = units * (np.subtract(*np.split(sparing.x, 2)) if sparing.success else solution)
    for largest in np.r_[1:13, 2.0 ** np.arange(4, 200)]:
        whole = np.round(solution * (scale := largest / np.abs(solution).max()))
        if (matrix @ (whole / units)).min() >= scale / 2:
            break
    return list(map(int, whole))


def _combined(weights: Sequence[int], monomials: Sequence[sp.Expr]) -> sp.Expr:
    divisor = math.gcd(*weights) or 1
    return sp.Add(
        *(weight // divisor * monomial for weight, monomial in zip(weights, monomials, strict=True))
    )


def _unit(index: int, size: int, sign: int = 1) -> Row:
    return tuple(fmpq(sign * (k == index)) for k in range(size))


def _over_templates(
    network: Network,
    degrees: Sequence[tuple[int, int]],
    search: Callable[[tuple[sp.Expr, ...]], Iterator[sp.Expr]],
) -> Iterator[sp.Expr]:
    tried = set()
    for order, weight in degrees:
        # The means of another template may still have closed forms.
        with suppress(AnalysisError):
            if frozenset(monomials := _monomials(network, order, weight)) not in tried:
                tried.add(frozenset(monomials))
                yield from search(monomials)


def falling_functions(network: Network, degrees: Sequence[tuple[int, int]]) -> Iterator[sp.Expr]:
    """Polynomials that fall outside a finite set. On a stable process such a one is bounded below."""

    def search(monomials: tuple[sp.Expr, ...]) -> Iterator[sp.Expr]:
        one, size = network.algebra.number(1), len(monomials)
        chains = set[Chain]()
        for cell, changes in network.changes(monomials):
            for part in _sectors(cell) if degrees == HIGH_DEGREES and len(network.unbounded) == 2 else [cell]:
                chains |= _chains(part, [-x for x in (*changes, one)])
            if degrees == HIGH_DEGREES and size * sum(map(len, chains)) > _MOST_ENTRIES:
                return
        if weights := _solved(chains, [_unit(size, size + 1)]):
            yield _combined(weights[:size], monomials)

    return _over_templates(network, degrees, search)


def rising_functions(network: Network, strictly: bool) -> Iterator[sp.Expr]:
    """Linear functions, with a bounded part, that rise on average wherever they are large."""

    def search(monomials: tuple[sp.Expr, ...]) -> Iterator[sp.Expr]:
        one, size = network.algebra.number(int(strictly)), len(monomials)
        chains = [(cell, _chains(cell, [*changes, -one])) for cell, changes in network.changes(monomials)]
        places = {k: monomials.index(x) for k, x in network.unbounded.items()}
        sides = {k: sorted({ray[k] for cell in network.orthants for ray in cell.rays} - {0}) for k in places}
        # Each coordinate may make the function large on one side, or on none.
        patterns = sorted(product(*([0, *found] for found in sides.values())), key=np.count_nonzero)
        for pattern in islice(patterns, 1, _MOST_PATTERNS):
            signs = dict(zip(places, pattern, strict=True))
            needed = set[Chain]().union(
                *(
                    found
                    for cell, found in chains
                    if any(ray[k] * signs[k] > 0 for ray in cell.rays for k in signs)
                )
            )
            needed |= {
                (_unit(places[k], size + 1, -side),) for k in places if not signs[k] for side in sides[k]
            }
            positive = [
                _unit(size, size + 1),
                *(_unit(places[k], size + 1, sign) for k, sign in signs.items() if sign),
            ]
            if weights := _solved(needed, positive):
                yield _combined(weights[:size], monomials)

    return _over_templates(network, ((1, 0), (1, 2), (1, 6)), search)


def widening_cells(network: Network) -> Iterator[tuple[sp.Expr, ...]]:
    """The faces of each cell in which the mean step leads away from all of them."""
    for cell, changes in network.changes(tuple(network.unbounded.values())):
        normals = {tuple(a * (k in network.unbounded) for k, a in enumerate(face)) for face in cell.faces}
        normals = {normal for normal in normals if any(normal)}
        rates = (
            sum(
                (
                    network.algebra.number(normal[k]) * x
                    for k, x in zip(network.unbounded, changes, strict=True)
                    if k < len(normal)
                ),
                network.algebra.number(0),
            )
            for normal in normals
        )
        is_wide = all(any(dot(normal, ray) for ray in cell.rays) for normal in normals)
        if is_wide and all(is_never_negative(x.top * x.bottom, cell.generators) for x in rates):
            yield tuple(map(network.formula, sorted(normals)))
