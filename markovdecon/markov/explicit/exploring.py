"""The states that discrete kernels reach from some others, and the steps between them."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
import sympy as sp

from markovdecon.errors import AccuracyError, InputError
from markovdecon.markov.description.continuous import NOISE
from markovdecon.markov.description.noise import Noise
from markovdecon.markov.description.process import Description, Transition, with_staying
from markovdecon.markov.description.space import State
from markovdecon.markov.explicit import search
from markovdecon.markov.explicit.guarding import exact_value, guarded_choice, guarded_number
from markovdecon.markov.explicit.search import DEFERRED, EDGES, STATES, UNLISTED, Store
from markovdecon.markov.stepping.coordinates import LEVEL, Coordinates
from markovdecon.markov.stepping.draws import MOST_VALUES, places_of
from markovdecon.markov.stepping.form import cases
from markovdecon.markov.stepping.steps import Steps, compile_steps
from markovdecon.symbolic.arrays import array_function, require_only

# Edges take 20 bytes each, and their matrix as much again: about 3 GB in all.
MOST_EDGES = 2**26
_SLACK = 1e-9


class TooLarge(AccuracyError):
    """The steps between the explored states do not fit in memory."""


@dataclass(frozen=True, eq=False)
class Explored:
    """All the steps from the first ``expanded`` states are listed. The other states are the *frontier*."""

    store: Store
    expanded: int

    @property
    def rows(self) -> np.ndarray:
        return self.store.rows[: self.store.counts[STATES]]

    @property
    def edges(self) -> np.ndarray:
        """The sources, the targets and the kernels. The target of steps that are not listed is UNLISTED."""
        return self.store.edges[: self.store.counts[EDGES]].T

    @property
    def masses(self) -> np.ndarray:
        return self.store.masses[: self.store.counts[EDGES]]

    def find(self, rows: np.ndarray) -> np.ndarray:
        """The numbers of some states, or -1 for those that were not met."""
        return _looked_up(self.store, rows, add=False)


class Explorer:
    """Some kernels on one discrete space, compiled."""

    def __init__(self, kernels: Sequence[Description]) -> None:
        for kernel in kernels:
            kernel.require_numbers()
        self.space, self.tolerance = kernels[0].space, max(kernel.tolerance for kernel in kernels)
        whole = (
            replace(x, moves=tuple(with_staying(x)), noise=Noise.uniform(NOISE), readings=()) for x in kernels
        )
        self.kernels = [kernel.substituted() for kernel in whole]
        self._last_whole: tuple[tuple[int, float], Explored] | None = None
        self._steps = compile_steps(
            [replace(x, moves=tuple(map(self._guarded, x.moves))) for x in self.kernels]
        )
        self.coordinates: Coordinates = self._steps.coordinates
        # In the order of the machine code's cases.
        self.moves = [
            move
            for kernel in self.kernels
            for phase in self.coordinates.phases
            for move in kernel.moves
            if move.phase == phase
        ]
        self._places = places_of([move for kernel in self.kernels for move in kernel.moves])

    @cached_property
    def plain_steps(self) -> Steps:
        """The kernels in plain floats, for paths."""
        return compile_steps(self.kernels)

    @cached_property
    def has_constant_cases(self) -> bool:
        """Whether the moves' probabilities depend on the state only by the cases that it is in."""
        numbers = sp.Tuple(*(move.probability for move in self.moves))
        numbers += sp.Tuple(*(x for move in self.moves for draw in move.draws for x in draw.parameters))
        choices = (x for x in numbers.atoms(sp.Piecewise) if all(case.is_number for case in cases(x)))
        return not any(x.free_symbols for x in numbers.xreplace(dict.fromkeys(choices, sp.pi)))

    def _guarded(self, move: Transition) -> Transition:
        outcomes = [guarded_choice(formula, self.space) for formula in move.outcomes]
        return replace(move, probability=guarded_number(move.probability, self.space)).with_outcomes(outcomes)

    def explore(self, kept: np.ndarray, seeds: np.ndarray, most: int, floor: float) -> Explored:
        """Expand the states ``kept``, and search on from the ``seeds`` until ``most`` are expanded in all.

        The states keep that order. Values of random counts that are rarer than ``floor`` are not listed.
        """
        store = self._store(2 * (len(kept) + len(seeds)) + 1024)
        _looked_up(store, kept, add=True)
        first = int(store.counts[STATES])
        _looked_up(store, seeds, add=True)
        store, expanded = self._expanded(store, first, max(most, int(store.counts[STATES])), floor)
        store, _ = self._expanded(store, 0, first, floor)
        self._require_whole_rows(explored := Explored(store, expanded))
        return explored

    @property
    def has_explored_all(self) -> bool:
        return self._last_whole is not None

    def explore_all(self, seeds: np.ndarray, floor: float) -> Explored:
        """All that can be reached in a finite space. It is kept for the next question."""
        key = hash(seeds.tobytes()), floor
        if self._last_whole is None or self._last_whole[0] != key:
            self._last_whole = key, self.explore(seeds[:0], seeds, sys.maxsize, floor)
        return self._last_whole[1]

    def _store(self, states: int) -> Store:
        return Store(
            np.zeros(3, dtype=np.int64),
            np.empty((states, self.coordinates.width)),
            _table(states),
            np.full(states, -1, dtype=np.int32),
            np.empty((4 * states, 3), dtype=np.int32),
            np.empty(4 * states),
            np.empty((1024, search.DRAWN + len(self._places))),
        )

    def _expanded(self, store: Store, first: int, end: int, floor: float) -> tuple[Store, int]:
        while first < min(end, store.counts[STATES]):
            # Work is estimated by its most, so a small chain with a generous end is taken a piece at a time.
            stop = min(end, 2 * first + 256)
            reached = search.expand(self._steps.code, store, first, stop, floor)
            if reached < min(stop, store.counts[STATES]):
                store = _with_room(store)
            store, first = self._with_deferred_steps(store), reached
        return store, first

    def _with_deferred_steps(self, store: Store) -> Store:
        deferred, store.counts[DEFERRED] = store.deferred[: store.counts[DEFERRED]].copy(), 0
        steps = [step for entry in deferred if (step := self._exact_step(store, entry))]
        if not steps:
            return store
        sources, kernels, masses, rows = map(np.array, zip(*steps, strict=True))
        store = _with_room(store, len(steps))
        added = slice(store.counts[EDGES], store.counts[EDGES] + len(steps))
        store.edges[added] = np.column_stack([sources, _looked_up(store, rows, add=True), kernels])
        store.masses[added], store.counts[EDGES] = masses, added.stop
        return store

    def _exact_step(self, store: Store, entry: np.ndarray) -> tuple[int, int, float, np.ndarray] | None:
        """The source, the kernel, the probability and the next state of a step that floats could not take."""
        source, move = int(entry[search.SOURCE]), self.moves[int(entry[search.MOVE])]
        point = self.space.point(self.coordinates.state(store.rows[source]))
        point |= {draw.symbol: entry[search.DRAWN + self._places[draw.symbol]] for draw in move.draws}
        exact = {x: value if isinstance(value, sp.Expr) else sp.Integer(value) for x, value in point.items()}
        try:
            chance = exact_value(move.probability, exact)
            if chance < -self.tolerance:
                raise InputError(f"a move has the negative probability {chance:.6g}")
            if chance <= 0:
                return None
            after = {x: exact_value(value, exact) for x, value in move.next_state(self.space).items()}
            row = self._row(after, may_miss=chance <= self.tolerance)
        except InputError as error:
            raise InputError(
                f"at the state {self.coordinates.describe(store.rows[source])}: {error}"
            ) from None
        return None if row is None else (source, int(entry[search.KERNEL]), chance * entry[search.SHARE], row)

    def _row(self, values: dict[sp.Symbol, float], may_miss: bool) -> np.ndarray | None:
        for x in self.space.discrete:
            if not x.holds(values[x.symbol]):
                if may_miss:
                    return None
                raise InputError(
                    f"{x.symbol} must stay {x.describe()}, but its next value is {values[x.symbol]:g}"
                )
        phase = [values[symbol] for symbol in self.space.phase_symbols]
        phases = [list(map(float, known)) for known in self.coordinates.phases]
        if phase not in phases:
            raise InputError(f"no move leaves the phase {phase}")
        level = values[self.space.integer.symbol] if self.space.integer else 0
        return np.array([phases.index(phase), level, *(values[x.symbol] for x in self.space.free)])

    def _require_whole_rows(self, explored: Explored) -> None:
        (sources, targets, kernels), count = explored.edges, len(self.kernels)
        totals = np.bincount(sources * count + kernels, explored.masses, explored.expanded * count)
        # What was not listed is only bounded from above.
        bounded = np.bincount(sources * count + kernels, explored.masses * (targets == UNLISTED), len(totals))
        slack = _SLACK + self.tolerance
        if (wrong := ~((totals >= 1 - slack) & (totals - bounded <= 1 + slack))).any():
            state = self.coordinates.describe(explored.rows[wrong.argmax() // count])
            total = totals[wrong.argmax()]
            raise InputError(
                f"the moves' probabilities must add up to 1, but give {total:.10g} at the state {state}"
            )

    def rows_of(self, states: Sequence[State]) -> np.ndarray:
        return np.array([self.coordinates.row(state) for state in states]).reshape(-1, self.coordinates.width)

    def all_rows(self) -> np.ndarray:
        """Every state of a finite space."""
        columns = [np.arange(len(self.coordinates.phases)), *self._axes()]
        return np.stack(np.meshgrid(*columns, indexing="ij"), axis=-1).reshape(-1, len(columns)).astype(float)

    def _axes(self) -> list[np.ndarray]:
        limits, values = self.coordinates.limits.T, self.coordinates.discrete_values
        return [
            listed[np.isfinite(listed)] if np.isfinite(listed[0]) else np.arange(least, most + 1)
            for (least, most), listed in zip(limits[LEVEL:], values[LEVEL:], strict=True)
        ]

    def values(self, function: sp.Expr, rows: np.ndarray) -> np.ndarray:
        """A function at some states, with nearly all its digits."""
        require_only(function, self.space.symbols)
        columns = self.coordinates.values(rows).T
        found = np.array(array_function(guarded_number(function, self.space), self.space.symbols)(*columns))
        for k in np.flatnonzero(~np.isfinite(found)):
            point = {x: sp.S(value) for x, value in self.space.point(self.coordinates.state(rows[k])).items()}
            try:
                found[k] = exact_value(function, point)
            except InputError:
                found[k] = np.nan
            if np.isnan(found[k]):
                raise InputError(f"{function} is undefined at the state {self.coordinates.describe(rows[k])}")
            if np.isinf(found[k]):
                state = self.coordinates.describe(rows[k])
                raise AccuracyError(
                    f"{function} is too large for a float at {state}: its mean may be infinite"
                )
        return found


@lru_cache(maxsize=2)
def explorer_of(kernels: tuple[Description, ...]) -> Explorer:
    return Explorer(kernels)


def _table(states: int) -> np.ndarray:
    return np.full(2 << states.bit_length(), -1, dtype=np.int32)


def _looked_up(store: Store, rows: np.ndarray, add: bool) -> np.ndarray:
    indices = np.empty(len(rows), dtype=np.int64)
    search.look_up(store, np.ascontiguousarray(rows, dtype=float), add, indices)
    return indices


def _with_room(store: Store, more: int | None = None) -> Store:
    """The same findings, with room for so many more states and edges, or else with what ran out doubled."""

    def grown(array: np.ndarray, used: int) -> np.ndarray:
        # A state's steps are taken back when the room runs out, so a small array may look empty and be full.
        is_spare = used + more <= len(array) if more else len(array) > max(2 * used, 4 * MOST_VALUES)
        if is_spare:
            return array
        larger = np.empty((2 * len(array) + (more or 0), *array.shape[1:]), dtype=array.dtype)
        larger[:used] = array[:used]
        return larger

    states, edges, deferred = map(int, store.counts)
    if edges > MOST_EDGES:
        raise TooLarge(f"the explored states have over {MOST_EDGES:,} steps between them")
    rows = grown(store.rows, states)
    roomy = Store(
        store.counts,
        rows,
        store.table if rows is store.rows else _table(len(rows)),
        np.full(len(rows), -1, dtype=np.int32) if rows is not store.rows else store.latest,
        grown(store.edges, edges),
        grown(store.masses, edges),
        grown(store.deferred, deferred),
    )
    if rows is not store.rows:
        store.counts[STATES] = 0
        _looked_up(roomy, store.rows[:states], add=True)
    return roomy
