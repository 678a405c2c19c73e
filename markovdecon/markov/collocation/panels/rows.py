"""One step of a hybrid kernel from many states, as weights on the nodes of a mesh.

The noise's axis is cut where its density is rough, where a branch ends, and where the next memory passes
from one panel to another. On each piece the integrand is smooth, and Gauss's rule integrates it.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from markovdecon.compiled.jitting import jit
from markovdecon.compiled.scratch import scratch
from markovdecon.errors import InputError
from markovdecon.markov.collocation.panels.form import HybridForm
from markovdecon.markov.collocation.panels.mesh import PanelMesh, to_chebyshev
from markovdecon.markov.collocation.panels.narrow_windows import with_narrow_windows_open
from markovdecon.markov.collocation.panels.outcomes import BranchOutcome, States, at_state, outcomes, pooled
from markovdecon.markov.description.noise import Noise
from markovdecon.markov.quadrature import crossings, gauss_points
from markovdecon.markov.spans import Block
from markovdecon.symbolic.charts import Chart

# This keeps the arrays by state and cell of the noise to some tens of megabytes.
_STATES_AT_ONCE = 20_000
# Few enough for their arrays to stay in the processor's cache.
_PIECES_AT_ONCE = 2048


class MemoryOutside(InputError):
    """A move takes the memory out of its interval."""


class NoiseRule(NamedTuple):
    """Gauss's rule of some ``order`` on the ``cells`` of a noise."""

    noise: Noise
    cells: np.ndarray
    order: int


class Pieces(NamedTuple):
    """Intervals of the noise, each for one ``state``, which is an index."""

    state: np.ndarray
    left: np.ndarray
    right: np.ndarray


class LandingWeights(NamedTuple):
    """From each state: the next coordinate's weights on a mesh, their sum, and the part beyond the mesh."""

    weights: sparse.csr_array
    masses: np.ndarray
    beyond: np.ndarray


class PanelRows(NamedTuple):
    """The weights on all the nodes, and the mass that leaves below, above, and beyond the mesh."""

    matrix: sparse.csr_array
    leaks: np.ndarray


def _pieces(outcome: BranchOutcome, cells: np.ndarray) -> Pieces:
    """The noise's cells, cut to each state's limits."""
    left = np.maximum(cells[:-1], outcome.lower[:, None])
    right = np.minimum(cells[1:], outcome.upper[:, None])
    state, cell = np.nonzero(left < right)
    return Pieces(state, left[state, cell], right[state, cell])


def _cut_at_edges(outcome: BranchOutcome, pieces: Pieces, edges: np.ndarray) -> Pieces:
    """Cut the pieces further, where the next coordinate crosses from one panel to another."""
    piece, cuts = crossings(lambda i, x: outcome.target(pieces.state[i], x), pieces.left, pieces.right, edges)
    copies = 1 + np.bincount(piece, minlength=len(pieces.state))
    state, left, right = (np.repeat(part, copies) for part in pieces)
    places = np.arange(len(piece)) + piece
    right[places] = left[places + 1] = cuts
    return Pieces(state, left, right)


def _beyond_mesh(
    outcome: BranchOutcome, state: np.ndarray, reached: np.ndarray, chart: Chart, mesh: PanelMesh
) -> np.ndarray:
    """Which landings are outside the mesh. Unless it is one of log-odds, none may be."""
    outside = ~((reached >= mesh.edges[0] - 1e-12) & (reached <= mesh.edges[-1] + 1e-12))
    if (wrong := np.isnan(reached) if chart.log_odds else outside).any():
        values = chart.value_at(reached[np.arange(len(state)), wrong.argmax(axis=1)])
        place = at_state(wrong.any(axis=1), values, chart, *outcome.states[:2, state])
        raise MemoryOutside(
            f"the memory must stay in [{chart.lower}, {chart.upper}], but its next value is {place}"
        )
    return outside


def _noise_masses(rule: NoiseRule, left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    draws, masses = gauss_points(left, right, rule.order)
    masses *= rule.noise.density_at(draws)
    return draws, masses


def _masses_between(rule: NoiseRule, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """The noise's mass between limits, as a sum of positive terms, so that a small one keeps its digits."""
    cells = rule.cells
    lower, upper = np.where(lower < upper, [lower, upper], 0).clip(cells[0], cells[-1])
    first, last = np.searchsorted(cells, lower), np.searchsorted(cells, upper, "right") - 1
    head_end = np.minimum(cells[first], upper)
    tail_start = np.maximum(cells[last], head_end)
    whole, head, tail = (
        _noise_masses(rule, left, right)[1].sum(axis=1)
        for left, right in ((cells[:-1], cells[1:]), (lower, head_end), (tail_start, upper))
    )
    below, above = np.r_[0, np.cumsum(whole)], np.r_[np.cumsum(whole[::-1])[::-1], 0]
    between = np.where(below[last] < above[first], below[last] - below[first], above[first] - above[last])
    return np.where(lower < upper, head + tail + between * (first < last), 0)


def _atom_landing(outcome: BranchOutcome, rule: NoiseRule, chart: Chart, mesh: PanelMesh) -> LandingWeights:
    """The landing of a branch whose next memory does not use the noise."""
    masses, reached = _masses_between(rule, outcome.lower, outcome.upper), np.zeros(len(outcome.rows))
    state, beyond = np.flatnonzero(masses), np.zeros(len(masses))
    reached[state] = outcome.target(state, np.zeros(len(state)))
    beyond[state] = masses[state] * _beyond_mesh(outcome, state, reached[state, None], chart, mesh)[:, 0]
    weights = mesh.interpolation(reached)
    weights.data *= np.repeat(masses, mesh.order)
    return LandingWeights(weights, masses, beyond)


def _spread_landing(outcome: BranchOutcome, rule: NoiseRule, chart: Chart, mesh: PanelMesh) -> LandingWeights:
    """The landing of a branch whose next memory uses the noise."""
    pieces, count = _cut_at_edges(outcome, _pieces(outcome, rule.cells), mesh.edges), len(outcome.rows)
    beyond, runs, entries = np.zeros(count), [np.zeros((0, 2), dtype=np.int32)], [np.zeros((0, mesh.order))]
    moments = scratch("moments", _PIECES_AT_ONCE * rule.order * mesh.order).reshape(-1, mesh.order)
    for first in range(0, len(pieces.state), _PIECES_AT_ONCE):
        state, left, right = (part[first : first + _PIECES_AT_ONCE] for part in pieces)
        draws, mass = _noise_masses(rule, left, right)
        reached = np.require(outcome.target(state[:, None], draws), requirements=["C", "W"])
        if not (reached.min() >= mesh.edges[0] and reached.max() <= mesh.edges[-1]):
            outside = _beyond_mesh(outcome, state, reached, chart, mesh)
            beyond += np.bincount(state, np.einsum("pq,pq->p", mass, outside), count)
        runs.append(_chebyshev_moments(state, reached, mass, mesh.edges, moments))
        entries.append(moments[: len(runs[-1])] @ to_chebyshev(mesh.order))
    states, panels = np.concatenate(runs).T
    columns = (panels * mesh.order)[:, None] + np.arange(mesh.order, dtype=np.int32)
    starts = mesh.order * np.searchsorted(states, np.arange(count + 1)).astype(np.int32)
    weights = sparse.csr_array((np.concatenate(entries).ravel(), columns.ravel(), starts), (count, mesh.size))
    return LandingWeights(weights, weights @ np.ones(mesh.size), beyond)


@jit
def _chebyshev_moments(
    states: np.ndarray, at: np.ndarray, mass: np.ndarray, edges: np.ndarray, moments: np.ndarray
) -> np.ndarray:
    """The runs of landings of one state in one panel, as those two. Their ``moments`` are filled in.

    Beyond the edges, the polynomials are constant.
    """
    runs, last, panel = np.empty((at.size, 2), np.int32), -1, 0
    for i in range(len(states)):
        for q in range(at.shape[1]):
            t = min(max(at[i, q], edges[0]), edges[-1])
            while t < edges[panel]:
                panel -= 1
            while t > edges[panel + 1]:
                panel += 1
            if last < 0 or runs[last, 0] != states[i] or runs[last, 1] != panel:
                last += 1
                runs[last, 0], runs[last, 1] = states[i], panel
                for k in range(moments.shape[1]):
                    moments[last, k] = 0.0
            x = 2 * (t - edges[panel]) / (edges[panel + 1] - edges[panel]) - 1
            before, current = x * mass[i, q], mass[i, q]
            for k in range(moments.shape[1]):
                moments[np.uint64(last), np.uint64(k)] += current
                before, current = current, 2 * x * current - before
    return runs[: last + 1]


@jit
def _sum_rows(
    terms: np.ndarray,
    factors: np.ndarray,
    source: tuple[np.ndarray, np.ndarray, np.ndarray],
    sums: np.ndarray,
    result: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> None:
    """Fill a CSR matrix with sums of shifted rows of another, given as entries, columns and row starts.

    A term is a row of the result, a row of the source and a shift. They are in the order of the first.
    Columns come out sorted: scipy would otherwise sort them in place, under those who hold the entries.
    """
    (entries, columns, starts), (values, places, row_starts) = source, result
    place, end = np.uint64(0), 0
    for row in range(len(row_starts) - 1):
        first = end
        while end < len(terms) and terms[end, 0] == row:
            shift, factor, low, high = terms[end, 2], factors[end], len(sums), -1
            for j in range(np.uint64(starts[terms[end, 1]]), np.uint64(starts[terms[end, 1] + 1])):
                column = shift + columns[j]
                sums[np.uint64(column)] += factor * entries[j]
                low, high = min(low, column), max(high, column)
            # Spent terms make moments for the spans of their columns, which are kept in order.
            rank = end
            while rank > first and terms[rank - 1, 1] > low:
                terms[rank, 1], terms[rank, 2], rank = terms[rank - 1, 1], terms[rank - 1, 2], rank - 1
            terms[rank, 1], terms[rank, 2], end = low, high + 1, end + 1
        for term in range(first, end):
            for j in range(np.uint64(terms[term, 1]), np.uint64(terms[term, 2])):
                values[place], places[place] = sums[j], j
                place += np.uint64(sums[j] != 0)
                sums[j] = 0.0
        row_starts[row + 1] = place


def _assembled(
    landings: list[sparse.csr_array], terms: np.ndarray, factors: np.ndarray, shape: tuple[int, int]
) -> sparse.csr_array:
    order = np.argsort(terms[:, 0], kind="stable")
    lengths = np.concatenate([np.diff(landing.indptr) for landing in landings])
    source = (
        np.concatenate([landing.data for landing in landings]),
        np.concatenate([landing.indices for landing in landings]).astype(np.int32, copy=False),
        np.r_[0, np.cumsum(lengths, dtype=np.int64)],
    )
    most = lengths[terms[:, 1]].sum() + 1
    entries, columns, starts = np.empty(most), np.empty(most, np.int32), np.zeros(shape[0] + 1, np.int32)
    _sum_rows(terms[order], factors[order], source, np.zeros(shape[1]), (entries, columns, starts))
    return sparse.csr_array((entries[: starts[-1]], columns[: starts[-1]], starts), shape)


def landing_of(outcome: BranchOutcome, rule: NoiseRule, chart: Chart, mesh: PanelMesh) -> LandingWeights:
    outcome, true_masses = with_narrow_windows_open(outcome, rule.cells)
    landing = (_atom_landing if outcome.is_atom else _spread_landing)(outcome, rule, chart, mesh)
    if not (is_known := ~np.isnan(true_masses) & (landing.masses > 0)).any():
        return landing
    factors = np.divide(true_masses, landing.masses, out=np.ones(len(is_known)), where=is_known)
    landing.weights.data *= np.repeat(factors, np.diff(landing.weights.indptr))
    return LandingWeights(landing.weights, landing.masses * factors, landing.beyond * factors)


def require_whole_mass(total: np.ndarray, chart: Chart, states: States) -> None:
    if (wrong := ~(np.abs(total - 1) < 1e-9)).any():
        place = at_state(wrong, total, chart, states.coordinates, states.levels)
        raise InputError(f"the moves' probabilities must add up to 1, but give {place}")


def rows_at(
    kernel: HybridForm, chart: Chart, mesh: PanelMesh, window: Block, rule: NoiseRule, states: States
) -> PanelRows:
    """A jump out of the window stops at its last level. Nodes are ordered by level, phase and coordinate."""
    count, phases = len(states.levels), len(kernel.phases)
    if count > _STATES_AT_ONCE:
        halves = (slice(count // 2), slice(count // 2, None))
        first, second = (rows_at(kernel, chart, mesh, window, rule, states.pick(half)) for half in halves)
        return PanelRows(
            sparse.vstack([first.matrix, second.matrix], "csr"), np.c_[first.leaks, second.leaks]
        )
    leaks, total = np.zeros((3, count)), np.zeros(count)
    landings, terms, factors = list[sparse.csr_array](), [], []
    for distinct, group in pooled(outcomes(kernel, chart, states), kernel.level):
        landing, earlier = landing_of(distinct, rule, chart, mesh), sum(x.shape[0] for x in landings)
        landings.append(landing.weights)
        for outcome, index in group:
            masses = outcome.weight * landing.masses[index]
            heights = states.levels[outcome.rows].astype(np.int64) + outcome.jump - window.lower
            total[outcome.rows] += masses
            leaks[:2, outcome.rows] += masses * np.array([heights < 0, heights >= window.size])
            leaks[2, outcome.rows] += outcome.weight * landing.beyond[index]
            layers = heights.clip(0, window.size - 1) * phases + outcome.phase
            terms.append(np.c_[outcome.rows, earlier + index, layers * mesh.size])
            factors.append(outcome.weight)
    require_whole_mass(total, chart, states)
    shape = count, window.size * phases * mesh.size
    return PanelRows(_assembled(landings, np.concatenate(terms), np.concatenate(factors), shape), leaks)
