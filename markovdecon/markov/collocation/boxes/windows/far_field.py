"""What becomes of a stopped process far beyond one side of a window.

Short walks from a ladder of far states give quick evidence. Where they show no drift, a Lyapunov function is
sought, if the whole state is one real number.
"""

from collections.abc import Iterable
from contextlib import suppress
from enum import Enum, auto
from functools import cache, cached_property, lru_cache
from typing import NamedTuple

import numpy as np
import sympy as sp
from flint import arb

from markovdecon.errors import AnalysisError
from markovdecon.intervals.precision import working_precision
from markovdecon.markov.collocation.boxes.mesh import BoxMesh, Resolution
from markovdecon.markov.collocation.boxes.windows.process import StoppedProcess
from markovdecon.markov.collocation.boxes.windows.window import Side, Window, Windows
from markovdecon.markov.collocation.refinement import LEAST_FLOOR
from markovdecon.markov.description.process import Description
from markovdecon.markov.description.tuple_notation import TupleNotation
from markovdecon.markov.drift import escape_by, tails_below
from markovdecon.markov.line import LineIncrements, as_line
from markovdecon.markov.recurrence import departures, growing_templates, supermartingales
from markovdecon.markov.spans import PROOF_BITS
from markovdecon.markov.stepping.boxes import BoxLayer, Split, Squash, Tree
from markovdecon.markov.stepping.coordinates import LEVEL, LEVEL_SYMBOL, PHASE, REALS
from markovdecon.markov.stepping.form import MapForm
from markovdecon.markov.stepping.landings import quadrature
from markovdecon.markov.stepping.operator import require_defined, rows_at
from markovdecon.markov.stepping.steps import UndefinedStep
from markovdecon.symbolic.cells import polynomial_roots

# In units of the first window. Near rungs are close, so that no well lies between two. Beyond the last, a
# step would be lost in the rounding of the state.
_LADDER = np.r_[1.2 ** np.arange(26), 2.0 ** np.arange(8, 33, 2)]
# Out here only a step that explodes can be told. The cube of the last is still a float.
_BEYOND_LADDER = (1e20, 1e40, 1e80)
# Walks are lengthened until the drift shows. The longest see one of a fiftieth of a step's deviation.
_LENGTHS = (32, 512, 8192)
# From each start go pairs of antithetic paths, whose mean must be so many standard errors from 0.
_PAIRS, _DEVIATIONS = 8, 4
# A drift below this share of a step's deviation counts as none: the logarithm alone would give one.
_LEAST_DRIFT = 1e-4


class Fate(Enum):
    # The process comes back or stops, in a time that has a mean.
    RETURNS = auto()
    # It comes back for certain. For ``NULL``, the mean time that this takes is known to be infinite.
    RECURRENT = auto()
    NULL = auto()
    # It may go off for ever.
    DEPARTS = auto()
    UNKNOWN = auto()


class FarField(NamedTuple):
    """The fate of the process once a coordinate, times the side's sign, is beyond ``start``."""

    fate: Fate
    start: float


class FarFields:
    """Those of each side, found when they are first needed. Far states keep the rest of ``visited`` ones."""

    def __init__(self, process: StoppedProcess, windows: Windows, visited: np.ndarray) -> None:
        self._process, self._windows, self._visited = process, windows, visited
        self.of = cache(self._find)

    @cached_property
    def possible(self) -> np.ndarray:
        """Some states that the process can get to."""
        return np.r_[self._visited, self._process.possible_states()]

    def is_reached(self, side: Side, start: float = -np.inf) -> bool:
        """Whether the process can get so far past ``start`` that a Lyapunov function exceeds all it was."""
        column, windows = side.column, self._windows
        far = max(start, side.sign * windows.centre[column]) + windows.unit[column]
        return bool((side.sign * self.possible[:, column] > far).any())

    def way_out(self, sides: Iterable[Side]) -> Side | None:
        """A side that the process can get to, and from which it takes an infinite mean time to return."""
        slow = (side for side in sides if self.of(side).fate in (Fate.DEPARTS, Fate.NULL))
        return next((side for side in slow if self.is_reached(side, self.of(side).start)), None)

    def fate(self, window: Window, side: Side) -> Fate:
        """What becomes of the paths that leave through a side of a window."""
        fate, start = self.of(side)
        return fate if side.sign * window.end(side) >= start else Fate.UNKNOWN

    def _find(self, side: Side) -> FarField:
        ladder = _Ladder(self._process, self._windows, side, self._visited)
        if not len(ladder.places):
            return FarField(Fate.RETURNS, -np.inf)
        with suppress(UndefinedStep):
            seen = ladder.seen()
            if seen.fate is Fate.RETURNS and (start := ladder.explosion()):
                return FarField(Fate.DEPARTS if ladder.has_no_target() else Fate.UNKNOWN, start)
            if seen.fate is Fate.RETURNS or (seen.fate is Fate.DEPARTS and self._stays_away(ladder, side)):
                return seen
            if self._process.can_stop and ladder.keeps_stopping():
                return FarField(Fate.RETURNS, -np.inf)
        proved = _proved(self._process.description, side.sign)
        if proved.fate in (Fate.NULL, Fate.DEPARTS) and not ladder.has_no_target():
            return FarField(Fate.RECURRENT if proved.fate is Fate.NULL else Fate.UNKNOWN, proved.start)
        return proved

    def _stays_away(self, ladder: "_Ladder", side: Side) -> bool:
        """A process may be thrown from one side to the other, and depart on both."""
        if ladder.has_no_way_back(by_far_side=True):
            return True
        other = _Ladder(self._process, self._windows, Side(side.column, -side.sign), self._visited)
        is_alike = len(other.places) > 0 and other.seen().fate is Fate.DEPARTS
        return is_alike and all(x.has_no_way_back(by_far_side=False) for x in (ladder, other))


@lru_cache(maxsize=32)
def _proved(description: Description, sign: int) -> FarField:
    line = as_line(MapForm(description, TupleNotation.of(description.space, (), description.phases)))
    if line is None or sign not in line.levels.sides:
        return FarField(Fate.UNKNOWN, np.inf)
    with working_precision(PROOF_BITS), suppress(AnalysisError):
        if tails := tails_below(LineIncrements(line, abs(line.level)), -(arb(2) ** -20), [sign]):
            return FarField(Fate.RETURNS, next(iter(tails)).start)
    # A jump from one side to the other may spoil a V that is made for one side alone.
    for sides in dict.fromkeys([(sign,), tuple(line.levels.sides)]):
        for proof in supermartingales(
            LineIncrements, line, sides, growing_templates(LineIncrements, line, sides)
        ):
            slow = escape_by(LineIncrements, line, (sign,))
            start = max(tail.start for tail in (*proof.tails, *(slow.tails if slow else ())))
            return FarField(Fate.NULL if slow else Fate.RECURRENT, start)
    for proof in departures(LineIncrements, line):
        if [tail.side for tail in proof.tails] == [sign]:
            return FarField(Fate.DEPARTS, proof.tails[0].start)
    return FarField(Fate.UNKNOWN, np.inf)


class _Ladder:
    """``places`` are rising values of the side's coordinate times its sign."""

    def __init__(self, process: StoppedProcess, windows: Windows, side: Side, visited: np.ndarray) -> None:
        self._process, self._windows, self._side = process, windows, side
        coordinates, (column, sign) = process.steps.coordinates, side
        phases = np.unique(np.linspace(0, len(coordinates.phases) - 1, 8).round())
        self._bases = visited[np.linspace(0, len(visited) - 1, max(len(phases), 3)).astype(int)]
        self._bases[:, PHASE] = np.resize(phases, len(self._bases))
        symbol = LEVEL_SYMBOL if column == LEVEL else coordinates.symbols[column - REALS]
        own = (border for border in process.steps.borders if border.free_symbols == {symbol})
        borders = [float(root) for border in own for root in polynomial_roots(border, symbol) or []]
        borders += [x for axis, x in windows.marks(0) if axis == column - REALS]
        unit, centre = windows.unit[column], sign * windows.centre[column]
        # A trap that a formula's cases make shows just beyond a border.
        past = sign * np.array(borders) + (1 if column == LEVEL else 1e-6 * unit)
        places = np.r_[centre + unit * _LADDER, past, 2 * past - centre]
        places = np.unique(np.ceil(places) if column == LEVEL else places)
        limit = sign * windows.limits[int(sign > 0), column]
        self.places, self._is_bounded = places[(places >= centre + unit) & (places <= limit)], limit < np.inf

    def _rung(self, place: float) -> np.ndarray:
        states = self._bases.copy()
        states[:, self._side.column] = self._side.sign * place
        return states

    def _speeds(self, place: float, length: int) -> np.ndarray:
        """By start and pair of paths, the outward drift in deviations of a step. A return counts as -1."""
        windows, starts = self._windows, self._rung(place)
        if self._process.stops_at(starts).all():
            return np.full((len(starts), _PAIRS), -1.0)
        uniforms = np.random.default_rng(0).random((len(starts) * _PAIRS, length, 2))
        paths = self._process.paths(
            np.tile(np.repeat(starts, _PAIRS, axis=0), (2, 1)), np.r_[uniforms, 1 - uniforms]
        )
        columns = sorted({side.column for side in windows.sides})
        offsets = (paths[..., columns].clip(-1e100, 1e100) - windows.centre[columns]) / windows.unit[columns]
        distances = np.linalg.norm(offsets, axis=-1)
        is_back = ~(distances > np.maximum(distances[:, :1] / 1e3, 0.5)).all(axis=1)
        # The first half of a walk forgets the other coordinates. Logarithms suit steps that multiply.
        changes = np.diff(np.log(np.where(is_back[:, None], 1, distances[:, length // 2 :])), axis=1)
        deviation = np.sqrt(np.square(changes).sum() / max((~is_back).sum(), 1) / changes.shape[1])
        speeds = np.where(is_back, -1, changes.mean(axis=1) / (deviation or 1))
        speeds[distances[:, -1] > np.maximum(1e20, 1e6 * distances[:, 0])] = 1
        return speeds.reshape(2, len(starts), _PAIRS).mean(axis=0)

    def seen(self) -> FarField:
        """The drift on the last rung, if it shows from every start; and from which rung on it is alike."""
        for effort, length in enumerate(_LENGTHS):
            speeds = self._speeds(self.places[-1], length)
            noise = _DEVIATIONS * speeds.std(axis=1, ddof=1) / np.sqrt(_PAIRS) + _LEAST_DRIFT
            for fate, sign in ((Fate.RETURNS, -1), (Fate.DEPARTS, 1)):
                if (sign * speeds.mean(axis=1) > noise).all():
                    rungs = self.places[:: -(2**effort)]
                    unlike = (x for x in rungs if not sign * self._speeds(x, length).mean() > _LEAST_DRIFT)
                    return FarField(fate, next(unlike, -np.inf))
        return FarField(Fate.UNKNOWN, np.inf)

    def explosion(self) -> float | None:
        """A place beyond the ladder from which every step explodes, as when a tiny cube takes over."""
        for place in () if self._is_bounded or self._side.column == LEVEL else _BEYOND_LADDER:
            starts = np.repeat(self._rung(place), _PAIRS, axis=0)
            with suppress(UndefinedStep):
                after = self._process.paths(starts, np.random.default_rng(0).random((len(starts), 1, 2)))
                if (np.abs(after[:, 1, self._side.column]) > 1e6 * place).all():
                    return place
        return None

    def has_no_target(self) -> bool:
        """Whether the target misses the last rungs, whatever the other coordinates are."""
        symbol, sign = self._windows.symbol(self._side), self._side.sign
        target = self._process.target
        return all(target.subs(symbol, sp.Rational(sign * place)) == 0 for place in self.places[-3:])

    def _leaps(self, place: float) -> np.ndarray:
        """From each state of a rung: the chances of a stop, and of a leap to the middle or the far side."""
        (column, sign), steps = self._side, self._process.steps
        low, high = self._windows.centre[column] + self._windows.unit[column] * np.array([-1, 1])
        trees: dict[BoxLayer, Tree] = {
            BoxLayer(0, 0): Split(column - REALS, low, None, Split(column - REALS, high, None, None))
        }
        if column == LEVEL:
            trees = dict.fromkeys(BoxLayer(0, int(level)) for level in (low - 1, low, high, high + 1))
        plain = Squash(*np.zeros((2, len(steps.coordinates.charts))))
        mesh = BoxMesh(steps, Resolution(trees, plain, LEAST_FLOOR), np.zeros(1))
        rule = quadrature(self._process.noise, 5, 10, LEAST_FLOOR, 1e-13)
        rows = rows_at(steps, mesh.basis, rule, 0, self._rung(place), stops=True)
        require_defined(steps, self._rung(place), rows.faults)
        masses = rows.matrix.toarray()[:, ::sign]
        return np.array([rows.costs + rows.avoided, masses[:, 1:-1].sum(axis=1), masses[:, 0]])

    def has_no_way_back(self, by_far_side: bool) -> bool:
        """Whether the chance of a stop or a leap back falls so fast along the ladder that its sum is finite.

        No walk would see a rare reset, or a claim with a heavy tail.
        """
        if self._is_bounded or not (self.has_no_target() and self._process.steps.is_integrable):
            return False
        near, far = (
            self._leaps(place)[: 2 + by_far_side].sum(axis=0).max() * (place - self.places[0])
            for place in self.places[[-7, -1]]
        )
        return bool(far <= near / 2)

    def keeps_stopping(self) -> bool:
        """Whether every far state has a chance to stop in one step, which does not fall with the distance."""
        chances = np.array([self._leaps(place)[0] for place in self.places[::3]])
        return bool(chances.min() > 0 and chances[-1].min() >= 0.99 * chances[-2:].max(axis=0).min())
