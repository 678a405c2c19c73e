"""Hitting times and probabilities on the integers, with rigorous bounds on the truncation.

The chain is solved exactly until it hits the target or leaves a window. What follows an exit is bounded by a
Lyapunov function: the time to come back by Foster's inequality, and the chance of coming back by a
supermartingale. Where it surely comes back, the maximum principle bounds the chance of hitting afterwards.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cache, cached_property

import sympy as sp
from flint import arb

from markovdecon.errors import AccuracyError, AnalysisError
from markovdecon.intervals.balls import enclosure, float_above, tight_ball
from markovdecon.intervals.precision import working_precision
from markovdecon.intervals.signs import is_positive
from markovdecon.markov.digraph import Digraph
from markovdecon.markov.drift import Escape, escape_by, groups_of_sides, on_sides
from markovdecon.markov.lattice.form import LatticeForm, Point
from markovdecon.markov.lattice.increments import LatticeIncrements
from markovdecon.markov.lattice.returns import FARTHEST_START, increments_for, largest_on, return_cost
from markovdecon.markov.lattice.windows import BITS, Values, WindowRows, growing_windows
from markovdecon.markov.on_spans import on_span, range_on
from markovdecon.markov.recurrence import Lyapunov, departures, growing_templates, supermartingales
from markovdecon.markov.spans import FAR, Block, Tail
from markovdecon.results.estimate import Estimate, around, as_probability
from markovdecon.symbolic.time_limits import remembered

# A relative error that no float shows.
_TOLERANCE = 1e-17
_INFINITE = Estimate(math.inf, math.inf, math.inf, "enclosure")


class _Target:
    """A set of states, with the tails that it covers and those that are free of it."""

    def __init__(self, chain: LatticeForm, indicator: sp.Expr) -> None:
        self.chain, self.covered, self.free = chain, dict[int, Tail](), dict[int, Tail]()
        self._indicator, self.has = indicator, cache(self._has)
        for side in chain.levels.sides:
            for found, excess in ((self.free, indicator), (self.covered, 1 - indicator)):
                with suppress(AnalysisError):
                    if largest_on(chain, excess, Tail(side, FAR)).is_zero():
                        tails = chain.levels.tails(side)
                        found[side] = next(x for x in tails if largest_on(chain, excess, x).is_zero())
        self.open_sides = tuple(side for side in chain.levels.sides if side not in self.covered)

    def _has(self, point: Point) -> bool:
        """A state that cannot be placed, or at which the target is undefined, raises an error."""
        phase, level = point
        return not tight_ball(self.chain.in_phase(self._indicator, phase), self.chain.level, level).is_zero()

    def core(self, tails: Iterable[Tail] = ()) -> Block:
        """The levels between the tails on which the target is settled, and any others that are given."""
        levels = self.chain.levels
        known = [
            *(levels.tails(side)[0] for side in levels.sides),
            *self.free.values(),
            *self.covered.values(),
        ]
        return levels.between(sorted([*known, *tails], key=lambda tail: tail.start))


class _Stopped:
    """The chain from some seeds until it hits the target, leaves the window, or can do neither any more."""

    def __init__(self, target: _Target, rows: WindowRows, seeds: list[Point]) -> None:
        self.rows, graph = rows, Digraph[Point | str](["end"])
        self.reached = list(dict.fromkeys(x for x in seeds if not target.has(x)))
        self.hits, self.exits, seen = dict[Point, arb](), dict[Point, Values](), set(self.reached)
        for x in self.reached:
            steps, unlisted = rows.listed(x)
            self.hits[x] = sum((p for y, p in steps.items() if target.has(y)), arb(0))
            self.exits[x] = {y: p for y, p in rows.exits(x).items() if not target.has(y)}
            onward = [y for y in steps if y[1] in rows.window and not target.has(y)]
            self.reached += [y for y in onward if y not in seen]
            seen.update(onward)
            is_last = self.exits[x] or not (self.hits[x].is_zero() and unlisted.is_zero())
            graph.add(edges=[*((y, x) for y in onward), *[("end", x)] * bool(is_last)])
        alive = graph.reached(["end"])
        self.trapped, self.states = seen - alive, [x for x in self.reached if x in alive]
        self.factors = rows.eliminated(self.states, rows.window.lower)

    @cached_property
    def sides(self) -> set[int]:
        """The sides on which the chain may have left."""
        if any(not self.rows.listed(x).unlisted.is_zero() for x in self.states):
            return set(self.rows.chain.levels.sides) or {0}
        return {self.side_of(y) for exits in self.exits.values() for y in exits}

    def side_of(self, point: Point) -> int:
        return 1 if point[1] > self.rows.window.upper else -1

    def mean_sum(self, function: Callable[[Point], arb]) -> Callable[[Point], arb]:
        """The mean sum of a non-negative function until the chain is stopped, as a function of the start."""
        sums = self.factors.solve({x: function(x).mid() for x in self.states})
        return lambda x: sums[x] * self.rows.slack if x in sums else arb(0)


def _entries(target: _Target, start: Point, block: Block, sides: Iterable[int]) -> list[Point]:
    """The states of a block in which the chain can come back to it from some sides."""
    chain = target.chain
    if not chain.has_bounded_jumps:
        return [(phase, level) for level in block.levels() for phase in chain.phases]
    spacing = math.gcd(*(jump for rates in chain.rates.values() for _, jump in rates)) or 1
    ends = {-1: block.lower, 1: block.upper}
    levels = (ends[side] - side * depth for side in sides for depth in range(chain.reach))
    return [
        (phase, x)
        for x in levels
        if x in chain.levels and (x - start[1]) % spacing == 0
        for phase in chain.phases
    ]


def _windows(target: _Target, start: Point, tails: Iterable[Tail] = ()) -> Iterator[WindowRows]:
    core = target.core(tails).joined(Block(start[1], start[1]))
    for window in growing_windows(target.chain, core):
        yield (rows := WindowRows(target.chain, window))
        if not rows.is_affordable_doubled():
            return


def _reported(chain: LatticeForm, ball: arb, is_proved: bool = True) -> Estimate:
    if math.isinf(float_above(ball)):
        raise AccuracyError(f"the answer is finite, but at {ball.str(3)} too large for a float")
    if is_proved and chain.is_exact:
        found = enclosure(ball)
        return replace(found, lower=max(found.lower, 0.0))
    return around(float(ball), float(ball.rad()) + 1e-11 * abs(float(ball)))


def mean_time(chain: LatticeForm, indicator: sp.Expr, start: Point) -> Estimate:
    """The mean number of steps to the set with that indicator."""
    with working_precision(BITS):
        if (target := _Target(chain, indicator)).has(start):
            return enclosure(arb(0))
        for rows in _windows(target, start):
            stopped = _Stopped(target, rows, [start])
            if stopped.trapped or _returns_in_infinite_mean_time(target, stopped):
                return _INFINITE
            if not stopped.sides:
                return _reported(chain, stopped.mean_sum(lambda _: arb(1))(start))
            is_wide = rows.window.size > 16 * chain.stride or not chain.levels.sides
            if is_wide and (found := _finite_time(target, start, stopped.sides)):
                return found
            if rows.window.size > 2000 + target.core().size:
                break
    raise AccuracyError("no drift inequality shows the mean time to be finite, nor to be infinite")


def _finite_time(target: _Target, start: Point, left_by: set[int]) -> Estimate | None:
    chain, best = target.chain, None
    sides = tuple(side for side in target.open_sides if side in left_by or not chain.has_bounded_jumps)
    if (cost := return_cost(chain, sp.S.One, sides)) is None:
        return None
    core = target.core(cost.tails)
    entries = _entries(target, start, core, sides)
    with suppress(AccuracyError):
        for rows in _windows(target, start, cost.tails):
            stopped = _Stopped(target, rows, [start, *entries])
            if stopped.trapped or not stopped.sides <= {0, *sides, *target.covered}:
                break
            back = {x: rows.cost_of_leaving(x, stopped.exits[x], cost) for x in stopped.states}
            leaving = {
                x: sum(stopped.exits[x].values(), rows.listed(x).unlisted).upper() for x in stopped.states
            }
            finishing = rows.finishing(
                stopped.factors, {x: (1 + back[x]).upper() for x in back}, leaving, entries
            )
            if finishing.is_finite():
                inside = stopped.mean_sum(lambda _: arb(1))(start)
                rest = stopped.mean_sum(
                    {x: (back[x] + leaving[x] * finishing).upper() for x in back}.__getitem__
                )(start)
                best = inside.union(inside + rest)
                if rest <= _TOLERANCE * inside:
                    break
    return None if best is None else _reported(chain, best, cost.is_proved)


def _returns_in_infinite_mean_time(target: _Target, stopped: _Stopped) -> bool:
    """Whether the chain can get, before the target, to where the mean time to come back is infinite."""
    chain = target.chain
    for sides in groups_of_sides(chain):
        if set(sides) <= target.free.keys() and set(sides) & stopped.sides:
            found = escape_by(LatticeIncrements, chain, sides)
            if found and _reaches(target, stopped, found):
                return True
    return False


def _reaches(target: _Target, stopped: _Stopped, escape: Escape) -> bool:
    chain = target.chain
    if escape.state is not None:
        return (escape.state.phase, escape.state.level) in stopped.reached
    edge = chain.stride + max(x.start for tail in escape.tails for x in (tail, target.free[tail.side]))
    nearer = chain.levels.clipped(-edge, edge)
    highest = max(
        range_on(chain.in_phase(escape.function, x), chain.level, nearer).high[0] for x in chain.phases
    )
    for side in (tail.side for tail in escape.tails):
        farthest = max(stopped.reached, key=lambda point: side * point[1])
        if side * farthest[1] > edge and chain.value_at(escape.function, farthest) > highest:
            return True
        if side * farthest[1] >= target.free[side].start and _climbs(chain, Tail(side, side * farthest[1])):
            return True
    return False


def _climbs(chain: LatticeForm, tail: Tail) -> bool:
    """Whether a fixed jump leads further out from every state of a tail."""
    known, arithmetic = {chain.level: tail.range()}, tail.arithmetic()
    return all(
        any(
            tail.side * jump > 0 and is_positive(on_span(rate, chain.level, tail), known, arithmetic)
            for (_, jump), rate in rates.items()
        )
        for rates in chain.moving.values()
    )


@remembered(32)
def _sure_return(chain: LatticeForm, sides: tuple[int, ...]) -> Lyapunov | None:
    """A V that tends to ∞ and does not rise on average, on tails that hold no closed set of states.

    They hold none if V falls on average at each state, or if its square rises.
    """
    candidates = growing_templates(LatticeIncrements, chain, sides)
    for proof in supermartingales(LatticeIncrements, chain, sides, candidates):
        for function in (proof.function, -(proof.function**2)):
            falls, tails = increments_for(chain, function).falls, []
            for first in proof.tails:
                usable = (
                    x for x in chain.levels.tails(first.side) if first.start <= x.start <= FARTHEST_START
                )
                tails += [next(filter(falls, usable), None) if falls(Tail(first.side, FAR)) else None]
            if all(tails):
                return Lyapunov(proof.function, tuple(filter(None, tails)))
    return None


@remembered(32)
def _unlikely_return(chain: LatticeForm, side: int) -> Lyapunov | None:
    """The supermartingale that tends to 0 fastest along one side."""
    if not any(tail.side == side for proof in departures(LatticeIncrements, chain) for tail in proof.tails):
        return None
    distances = list(LatticeIncrements.distances(chain))
    shapes = [(1 + sp.S(2) ** -k) ** -x for k in (0, 2, 4, 6, 8, 10) for x in distances]
    shapes += [
        x ** -sp.Rational(k, 1024)
        for k in (8192, 4096, 2016, 1536, 1008, 768, 496, 256, 64, 1)
        for x in distances
    ]
    found = supermartingales(
        LatticeIncrements, chain, [side], (on_sides(chain, [side], x, 1) for x in shapes)
    )
    return next((proof for proof in found if proof.tails[0].start <= FARTHEST_START // 16), None)


class _HittingBounds:
    """Bounds on the probability of hitting, from one window."""

    def __init__(self, target: _Target, start: Point, left_by: set[int]) -> None:
        chain, self._target, self._start = target.chain, target, start
        sides = tuple(side for side in target.open_sides if side in left_by or not chain.has_bounded_jumps)
        # Exits come back together unless jumps are bounded, when each side has its own way back.
        groups = [(side,) for side in sides] if chain.has_bounded_jumps else [sides]
        self._sure = {group: proof for group in groups if (proof := _sure_return(chain, group))}
        unsettled = (side for side in sides if side in target.free and not any(side in x for x in self._sure))
        self._unlikely = {side: proof for side in unsettled if (proof := _unlikely_return(chain, side))}
        self.tails = [
            tail for proof in (*self._sure.values(), *self._unlikely.values()) for tail in proof.tails
        ]
        self._core = target.core(self.tails)

    def _return_chance(self, stopped: _Stopped, point: Point) -> arb:
        if (proof := self._unlikely.get(stopped.side_of(point))) is None:
            return arb(1)
        return (self._target.chain.value_at(proof.function, point) / self._least(proof)).min(arb(1)).upper()

    @cached_property
    def _least(self) -> Callable[[Lyapunov], arb]:
        chain = self._target.chain
        near = chain.levels.clipped(self._core.lower - chain.stride, self._core.upper + chain.stride)

        @cache
        def least(function: sp.Expr) -> arb:
            ends = {*near.levels()[:64], *near.levels()[-64:]}
            return min(chain.value_at(function, (phase, x)).lower() for phase in chain.phases for x in ends)

        return lambda proof: least(proof.function)

    def on(self, rows: WindowRows) -> arb:
        target, chain = self._target, self._target.chain
        block = rows.window if chain.has_bounded_jumps else self._core
        entries = {group: _entries(target, self._start, block, group) for group in self._sure}
        stopped = _Stopped(target, rows, [self._start, *(x for states in entries.values() for x in states)])

        def group_of(point: Point) -> tuple[int, ...] | None:
            return next((group for group in self._sure if stopped.side_of(point) in group), None)

        def exits(
            group: tuple[int, ...] | None, weight: Callable[[Point], arb] = lambda _: arb(1)
        ) -> Callable[[Point], arb]:
            unlisted = group == (
                None if chain.has_bounded_jumps or not self._sure else next(iter(self._sure))
            )
            return stopped.mean_sum(
                lambda x: sum(
                    (p * weight(y) for y, p in stopped.exits[x].items() if group_of(y) == group),
                    rows.listed(x).unlisted * unlisted,
                )
            )

        hit = stopped.mean_sum(stopped.hits.__getitem__)
        trap = stopped.mean_sum(
            lambda x: sum((p for y, p in rows.row(x).items() if y in stopped.trapped), arb(0))
        )
        lost, regained = exits(None), exits(None, lambda y: self._return_chance(stopped, y))
        back = {group: exits(group) for group in self._sure}

        def bound(
            x: Point,
            after: dict[tuple[int, ...], arb],
            share_regained: int,
            own: tuple[int, ...] | None = None,
        ) -> arb | None:
            """The chance of hitting, given that after each return. Returns by ``own`` start it all again."""
            if target.has(x) or x in stopped.trapped:
                return arb(int(target.has(x)))
            others = [(chance(x), after[group]) for group, chance in back.items() if group != own]
            gain = hit(x) + share_regained * regained(x) + sum(chance * value for chance, value in others)
            total = hit(x) + trap(x) + lost(x) + sum(chance for chance, _ in others)
            return None if total.is_zero() else gain / total

        seeds = [self._start, *(x for states in entries.values() for x in states)]
        may_hit = any(target.has(x) or not (hit(x) + regained(x)).is_zero() for x in seeds)
        is_sealed = not may_hit and target.free.keys() >= set(chain.levels.sides)
        lower, upper = dict.fromkeys(back, arb(0)), dict.fromkeys(back, arb(0 if is_sealed else 1))
        for group in list(back) * (1 if len(back) == 1 else 200):
            lows, highs = (
                [bound(x, *known, group) for x in entries[group]] for known in ((lower, 0), (upper, 1))
            )
            lower[group] = min((arb(0) if x is None else x.lower() for x in lows), default=arb(0))
            if set(group) <= target.free.keys() and (chain.has_bounded_jumps or not target.covered):
                # States that only ever come back again cannot hit.
                upper[group] = max((x.upper() for x in highs if x is not None), default=arb(0))
        low, high = bound(self._start, lower, 0), bound(self._start, upper, 1)
        return arb(0) if low is None or high is None else low.union(high)


def probability(chain: LatticeForm, indicator: sp.Expr, start: Point) -> Estimate:
    """The probability of ever being in the set with that indicator."""
    with working_precision(BITS):
        if (target := _Target(chain, indicator)).has(start):
            return enclosure(arb(1))
        bounds, best = _HittingBounds(target, start, set(chain.levels.sides)), arb(0).union(1)
        try:
            for rows in _windows(target, start, bounds.tails):
                before, best = best.rad(), bounds.on(rows)
                # Where the chance of coming back falls as a power, more levels gain too little.
                is_slow = rows.window.size > 4000 and before / 10 < best.rad() < best.upper() / 1000
                if best.rad() <= _TOLERANCE * best.upper() or best < 1e-320 or is_slow:
                    break
        except AccuracyError:
            if not best.rad() < 0.05:
                raise
        if not best.rad() < 0.05:
            raise AccuracyError("no Lyapunov function shows whether the chain comes back from far levels")
        return as_probability(_reported(chain, best))
