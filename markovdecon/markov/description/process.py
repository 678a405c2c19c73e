"""The one description of a process that has formulas: a state space, and moves between its states.

It is frozen data. Solvers and provers are functions of it, and the public classes only wrap it.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import sympy as sp

from markovdecon.errors import InputError
from markovdecon.markov.description.draws import Count
from markovdecon.markov.description.noise import Noise
from markovdecon.markov.description.space import FiniteCoordinate, Phase, StateSpace
from markovdecon.symbolic.exact import checked_value


@dataclass(frozen=True)
class Transition:
    """A move out of one ``phase``, which is made with the given ``probability``.

    The finite coordinates become ``next_phase``, the real ones ``next_reals`` and the free ones
    ``next_free``, and the level changes by ``jump``. All are expressions in the coordinates that are not the
    phase's. These outcomes may also use the noise's symbol, which stands for ``shift`` plus a fresh draw of
    the noise, and the symbols of the random counts in ``draws`` and of any further ``noises``. All these are
    independent.
    """

    phase: Phase
    probability: sp.Expr
    next_phase: tuple[sp.Expr, ...]
    next_reals: tuple[sp.Expr, ...] = ()
    jump: sp.Expr = sp.S.Zero
    shift: sp.Expr = sp.S.Zero
    draws: tuple[Count, ...] = ()
    next_free: tuple[sp.Expr, ...] = ()
    noises: tuple[Noise, ...] = ()

    @property
    def outcomes(self) -> tuple[sp.Expr, ...]:
        """The formulas that may use the noise."""
        return self.jump, *self.next_reals, *self.next_free, *self.next_phase

    @property
    def drawn_symbols(self) -> tuple[sp.Symbol, ...]:
        """Those of the random counts and of the further noises."""
        return *(draw.symbol for draw in self.draws), *(noise.symbol for noise in self.noises)

    def with_outcomes(self, outcomes: Sequence[sp.Expr]) -> "Transition":
        """The move with other formulas for its ``outcomes``."""
        jump, *rest = outcomes
        reals, both = len(self.next_reals), len(self.next_reals) + len(self.next_free)
        next_reals, next_free, next_phase = map(tuple, (rest[:reals], rest[reals:both], rest[both:]))
        return replace(self, jump=jump, next_reals=next_reals, next_free=next_free, next_phase=next_phase)

    def next_state(self, space: StateSpace) -> dict[sp.Symbol, sp.Expr]:
        """The next value of each coordinate."""
        level = [space.integer.symbol + self.jump] if space.integer else []
        values = *self.next_phase, *self.next_reals, *self.next_free, *level
        return dict(zip(space.symbols, values, strict=True))

    @property
    def formulas(self) -> tuple[sp.Expr, ...]:
        return (
            self.probability,
            self.shift,
            *self.outcomes,
            *(x for draw in self.draws for x in draw.parameters),
            *(noise.density for noise in self.noises),
        )

    def rewritten(self, rewrite: Callable[[sp.Expr], sp.Expr]) -> "Transition":
        """The move with a function applied to each of its formulas."""
        return Transition(
            self.phase,
            rewrite(self.probability),
            tuple(map(rewrite, self.next_phase)),
            tuple(map(rewrite, self.next_reals)),
            rewrite(self.jump),
            rewrite(self.shift),
            tuple(draw.rewritten(rewrite) for draw in self.draws),
            tuple(map(rewrite, self.next_free)),
            tuple(_rewritten_noise(noise, rewrite) for noise in self.noises),
        )


def _rewritten_noise(noise: Noise, rewrite: Callable[[sp.Expr], sp.Expr]) -> Noise:
    density = rewrite(noise.density)
    return noise if density == noise.density else Noise(noise.symbol, density)


def staying(space: StateSpace, phase: Phase, probability: sp.Expr) -> Transition:
    """The move that changes nothing."""
    reals, free = tuple(x.symbol for x in space.real), tuple(x.symbol for x in space.free)
    return Transition(phase, probability, phase, reals, next_free=free)


@dataclass(frozen=True)
class Description:
    """A Markov process: at each step, one of the ``moves`` out of the present phase is made.

    With a ``noise``, their probabilities add up to 1. Without one, what they leave over is the probability
    of staying put. ``values`` are numbers for symbols in the formulas. They are kept apart, so that what
    is solved or compiled for one value serves for all.

    If some inputs were rounded floats, ``readings`` are the same process with those nudged either way, and
    probabilities may be off by ``tolerance``. With ``keeps_noise``, the costs of steps may use the noise, so
    no method may integrate it out of the moves.
    """

    space: StateSpace
    moves: tuple[Transition, ...]
    noise: Noise | None = None
    values: tuple[tuple[sp.Symbol, sp.Expr], ...] = ()
    readings: tuple["Description", ...] = field(default=(), compare=False)
    tolerance: float = 0.0
    keeps_noise: bool = False

    @cached_property
    def phases(self) -> tuple[Phase, ...]:
        """The phases that occur, in the order of their first moves."""
        return tuple(dict.fromkeys(move.phase for move in self.moves))

    @cached_property
    def parameters(self) -> frozenset[sp.Symbol]:
        """The symbols that are neither coordinates nor the noise, and have no value yet."""
        formulas = [formula for move in self.moves for formula in move.formulas]
        known = {*self.space.symbols, *dict(self.values), *(x for m in self.moves for x in m.drawn_symbols)}
        if self.noise:
            formulas.append(self.noise.density)
            known.add(self.noise.symbol)
        return frozenset().union(*(formula.free_symbols for formula in formulas)) - known

    def require_numbers(self) -> None:
        if self.parameters:
            names = ", ".join(sorted(map(str, self.parameters)))
            raise InputError(f"this needs a number for {names}: substitute one with .subs({{...}})")

    def at(self, values: Mapping[sp.Symbol, sp.Expr]) -> "Description":
        """The process at exact values of its parameters, which may be expressions in other symbols."""
        used = {
            symbol: checked_value(symbol, value)
            for symbol, value in values.items()
            if symbol in self.parameters
        }
        readings = tuple(reading.at(values) for reading in self.readings)
        bound = replace(self, values=(*self.values, *used.items()), readings=readings)
        return bound if all(value.is_number for value in used.values()) else bound.substituted()

    def transformed(self, transform: Callable[["Description"], "Description"]) -> "Description":
        """The result of a function that spells the process otherwise, and does the same to its readings."""
        return replace(transform(self), readings=tuple(map(transform, self.readings)))

    def substituted(self) -> "Description":
        """The same process, with its ``values`` written into the formulas."""
        if not (values := dict(self.values)):
            return self
        moves = tuple(move.rewritten(lambda formula: formula.subs(values)) for move in self.moves)
        noise, readings = self.noise and self.noise.subs(values), (x.substituted() for x in self.readings)
        return replace(self, moves=moves, noise=noise, values=(), readings=tuple(readings))


def stopped(description: Description, indicator: sp.Expr) -> Description:
    """The process that stays for good once it is in a set."""
    space = description.space

    def halting(reading: Description) -> Description:
        inside = {phase: space.in_phase(indicator, phase) for phase in reading.phases}
        moves = [replace(x, probability=x.probability * (1 - inside[x.phase])) for x in reading.moves]
        stays = [staying(space, phase, share) for phase, share in inside.items() if reading.noise]
        return replace(reading, moves=(*moves, *stays))

    return description.transformed(halting)


def mixture(kernels: Sequence[Description], weights: Sequence[sp.Expr]) -> Description:
    """The process that draws one of the kernels afresh at each step."""
    first, *_ = alike = _on_common_terms(kernels)
    moves = tuple(
        replace(move, probability=weight * move.probability)
        for kernel, weight in zip(alike, weights, strict=True)
        if weight != 0
        for move in kernel.moves
    )
    return _as_rounded(replace(first, moves=moves), kernels, lambda read: mixture(read, weights))


def in_environment(
    kernels: Sequence[Description], matrix: Sequence[Sequence[sp.Expr]], symbol: sp.Symbol
) -> Description:
    """The process with a Markov environment as one more finite coordinate, the first.

    From the environment θ, the state moves by ``kernels[θ]``, and θ moves by the ``matrix``.
    """
    first, *_ = alike = _on_common_terms(kernels)
    environments = tuple(map(sp.Integer, range(len(kernels))))
    moves = tuple(
        replace(
            move,
            phase=(now, *move.phase),
            probability=chance * move.probability,
            next_phase=(then, *move.next_phase),
        )
        for now, kernel, row in zip(environments, alike, matrix, strict=True)
        for move in with_staying(kernel)
        for then, chance in zip(environments, row, strict=True)
        if chance != 0
    )
    space = replace(first.space, finite=(FiniteCoordinate(symbol, environments), *first.space.finite))
    joint = replace(first, space=space, moves=moves)
    return _as_rounded(joint, kernels, lambda read: in_environment(read, matrix, symbol))


def _as_rounded(
    combined: Description, kernels: Sequence[Description], combine: Callable[[list[Description]], Description]
) -> Description:
    """A combination of kernels, with the readings and the tolerance that it inherits from them."""
    readings = tuple(
        combine(
            [kernel.readings[k % len(kernel.readings)] if kernel.readings else kernel for kernel in kernels]
        )
        for k in range(max(len(kernel.readings) for kernel in kernels))
    )
    return replace(combined, readings=readings, tolerance=max(kernel.tolerance for kernel in kernels))


def with_staying(kernel: Description) -> list[Transition]:
    """The moves, with the probability of staying put spelled out."""
    if kernel.noise:
        return list(kernel.moves)
    moving: dict[Phase, list[Transition]] = {phase: [] for phase in kernel.phases}
    for move in kernel.moves:
        if move.outcomes != staying(kernel.space, move.phase, sp.S.One).outcomes:
            moving[move.phase].append(move)
    return [
        move
        for phase, moves in moving.items()
        for move in (*moves, staying(kernel.space, phase, 1 - sp.Add(*(m.probability for m in moves))))
    ]


def _on_common_terms(kernels: Sequence[Description]) -> list[Description]:
    """The kernels with one noise and one set of values."""
    if len({kernel.values for kernel in kernels}) > 1:
        kernels = [kernel.substituted() for kernel in kernels]
    used = {
        kernel.noise
        for kernel in kernels
        for move in kernel.moves
        if kernel.noise and sp.Tuple(*move.outcomes).has(kernel.noise.symbol)
    }
    if len(used) > 1:
        raise InputError("kernels that are mixed must share one Noise; scale and shift it inside the moves")
    noise = used.pop() if used else kernels[0].noise
    return [replace(kernel, noise=noise) for kernel in kernels]
