"""The coordinates that say how far a decoder's tracked encoder state is from the true one.

The true state belongs to the actual encoder, and the tracked state to the one that the decoder was built for.
Whatever those are, the residual is a *shift*, which is a function of these coordinates, plus the noise.
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping
from functools import reduce
from itertools import product
from types import MappingProxyType
from typing import NamedTuple

import sympy as sp

from markovdecon.analysis.registers import Coordinate, Fed, Registers
from markovdecon.markov.description.space import RealCoordinate
from markovdecon.model.encoders import INPUT, TracedEncoder
from markovdecon.model.trellis import Edge, Trellis, is_linear, trellis_of

LEVEL = sp.Symbol("d", integer=True)
ERROR, TRUE_SUM = sp.symbols("e x", real=True)
# An error that would jump over more levels than this is taken as a real number.
MOST_JUMP = 100


class Driven(NamedTuple):
    """An encoder, and the symbols that can be fed to it."""

    encoder: TracedEncoder
    levels: tuple[sp.Expr, ...]


class Pair(NamedTuple):
    """The finite parts of the two states, as phases of their trellises."""

    true: int = 0
    tracked: int = 0


class Change(NamedTuple):
    """What one step does to the coordinates."""

    pair: Pair
    jump: sp.Expr
    values: tuple[sp.Expr, ...]


class Tracking(ABC):
    """Beside a ``Pair``, there may be a level and other ``coordinates``, which begin at 0 and at ``start``.

    ``symbol`` is an index into the actual levels, and ``advance`` one into the decoder's.
    """

    has_level = False
    coordinates: tuple[Coordinate, ...] = ()
    start: tuple[sp.Expr, ...] = ()
    # For a whole coordinate, the size of the steps that it counts.
    steps: Mapping[sp.Symbol, sp.Expr] = MappingProxyType({})

    @abstractmethod
    def label(self, pair: Pair) -> Hashable:
        """All that matters of a pair: those with one label are one state."""

    @abstractmethod
    def shift(self, pair: Pair, symbol: int) -> sp.Expr:
        """The residual, less the noise."""

    @abstractmethod
    def after(self, pair: Pair, symbol: int, advance: int) -> Change: ...


def _differ_by_a_constant(actual: TracedEncoder, built: TracedEncoder) -> bool:
    """Whether two encoders are one linear machine, so that only the difference of their states matters."""
    return is_linear(actual) and actual.after == built.after and (actual.output - built.output).is_number


def _feed(trellis: Trellis, edge: Edge) -> sp.Expr:
    """What an edge adds to the part of the output that accumulates."""
    return trellis.gain * edge.rise + trellis.ramp


def _feeds(trellis: Trellis) -> set[sp.Expr]:
    return {_feed(trellis, edge) for edges in trellis.edges for edge in edges}


def _range(trellis: Trellis) -> tuple[sp.Expr, sp.Expr]:
    """The least and the most that can accumulate."""
    least, most = min(0, *_feeds(trellis)), max(0, *_feeds(trellis))
    if trellis.pole == 1:
        return -sp.oo if least else sp.S.Zero, sp.oo if most else sp.S.Zero
    if trellis.pole < 0:
        least, most = min(least, -most), max(most, -least)
    return least / (1 - abs(trellis.pole)), most / (1 - abs(trellis.pole))


class TrellisTracking(Tracking):
    """For encoders that have finitely many phases, and a sum that accumulates or leaks.

    The error is the tracked sum minus the true one. It is a level if it moves on a lattice, and otherwise the
    real number e. If the two sums leak at different rates, the true sum x is a coordinate as well.
    """

    def __init__(self, actual: Driven, built: Driven) -> None:
        true, tracked = self._true, self._tracked = trellis_of(*actual), trellis_of(*built)
        self._is_relative = _differ_by_a_constant(actual.encoder, built.encoder)
        leading = tracked if tracked.gain else true
        self._pole, self._unit = leading.pole, leading.gain
        if true.gain and tracked.gain and true.pole != tracked.pole:
            self._unit = sp.S.One
            (true_least, true_most), (least, most) = _range(true), _range(tracked)
            self.coordinates = (
                RealCoordinate(ERROR, least - true_most, most - true_least),
                RealCoordinate(TRUE_SUM, true_least, true_most),
            )
        elif leading.gain:
            self._choose_one_coordinate()
        self.start = (sp.S.Zero,) * len(self.coordinates)

    def _choose_one_coordinate(self) -> None:
        steps = {self._in_units(b - a) for a, b in product(_feeds(self._true), _feeds(self._tracked))}
        longest = max(map(abs, steps))
        if self._pole != 1:
            bound = longest / (1 - abs(self._pole)) or sp.S.One
            self.coordinates = (RealCoordinate(ERROR, -bound, bound),)
            return
        spacing = (abs(reduce(sp.gcd, steps)) or 1) if all(step.is_Rational for step in steps) else None
        if spacing and (spacing >= 1 or longest / spacing <= MOST_JUMP):
            self.has_level, self._unit = True, self._unit * spacing
        else:
            self.coordinates = (RealCoordinate(ERROR),)

    def _in_units(self, output: sp.Expr) -> sp.Expr:
        return sp.expand(output / self._unit) if self._unit else sp.S.Zero

    def label(self, pair: Pair) -> Hashable:
        true, tracked = self._true.phases[pair.true], self._tracked.phases[pair.tracked]
        if self._is_relative:
            return tuple(b - a for a, b in zip(true, tracked, strict=True))
        return true, tracked

    def shift(self, pair: Pair, symbol: int) -> sp.Expr:
        offset = self._true.edges[pair.true][symbol].offset - self._tracked.idle[pair.tracked]
        return sp.expand(offset - self._unit * (ERROR if self.coordinates else LEVEL))

    def after(self, pair: Pair, symbol: int, advance: int) -> Change:
        true, tracked = self._true.edges[pair.true][symbol], self._tracked.edges[pair.tracked][advance]
        true_feed, following = _feed(self._true, true), Pair(true.phase, tracked.phase)
        step = self._in_units(_feed(self._tracked, tracked) - true_feed)
        if not self.coordinates:
            return Change(following, step, ())
        error = self._pole * ERROR + step
        if len(self.coordinates) == 1:
            return Change(following, sp.S.Zero, (error,))
        leaked_apart = (self._tracked.pole - self._true.pole) * TRUE_SUM
        return Change(following, sp.S.Zero, (error + leaked_apart, self._true.pole * TRUE_SUM + true_feed))


class StateTracking(Tracking):
    """For any encoders: each number of their states is a coordinate, a whole one if it moves in steps.

    Those of the true state are x₁, x₂, …, and e₁, e₂, … are those of the tracked state. Where only the
    difference matters, the true state is taken to be 0 and left out.
    """

    def __init__(self, actual: Driven, built: Driven) -> None:
        self._actual, self._built = actual, built
        self._is_relative = _differ_by_a_constant(actual.encoder, built.encoder)
        tracked = {x: sp.Symbol(f"e_{k}", real=True) for k, x in enumerate(built.encoder.state, 1)}
        true = {x: sp.Symbol(f"x_{k}", real=True) for k, x in enumerate(actual.encoder.state, 1)}
        self._tracked, self._true = tracked, dict.fromkeys(true, sp.S.Zero) if self._is_relative else true
        symbols = [*tracked.values(), *(() if self._is_relative else true.values())]
        fed = Fed(actual.levels), Fed(built.levels)
        start = self._carried(actual.encoder.start, built.encoder.start)
        updates = self._next(*(source.value for source in fed))
        registers = self._registers = Registers(
            dict(zip(symbols, start, strict=True)), dict(zip(symbols, updates, strict=True)), fed
        )
        self.coordinates, self.start, self.steps = registers.coordinates, registers.start, registers.steps
        self._true, self._tracked = (
            {x: sp.S(value.xreplace(registers.values)) for x, value in state.items()}
            for state in (self._true, self._tracked)
        )

    def _carried(self, true: tuple[sp.Expr, ...], tracked: tuple[sp.Expr, ...]) -> tuple[sp.Expr, ...]:
        if self._is_relative:
            return tuple(b - a for a, b in zip(true, tracked, strict=True))
        return *tracked, *true

    def _next(self, symbol: sp.Expr, advance: sp.Expr) -> tuple[sp.Expr, ...]:
        def moved(driven: Driven, state: dict[sp.Symbol, sp.Expr], fed: sp.Expr) -> tuple[sp.Expr, ...]:
            known = state | {INPUT: fed}
            return tuple(sp.S(x.xreplace(known)) for x in driven.encoder.after)

        return self._carried(
            moved(self._actual, self._true, symbol), moved(self._built, self._tracked, advance)
        )

    def label(self, pair: Pair) -> Hashable:
        return ()

    def shift(self, pair: Pair, symbol: int) -> sp.Expr:
        output = self._actual.encoder.output.xreplace(self._true | {INPUT: self._actual.levels[symbol]})
        return sp.S(output - self._built.encoder.output.xreplace(self._tracked | {INPUT: sp.S.Zero}))

    def after(self, pair: Pair, symbol: int, advance: int) -> Change:
        following = self._next(self._actual.levels[symbol], self._built.levels[advance])
        return Change(pair, sp.S.Zero, self._registers.counted(following))
