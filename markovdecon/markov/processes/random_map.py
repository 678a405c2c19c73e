"""A Markov process with any number of coordinates, written as a random map."""

from collections.abc import Collection, Iterable, Mapping
from itertools import product
from math import prod
from typing import Self, cast

import sympy as sp

from markovdecon.errors import InputError
from markovdecon.markov.description.noise import Noise, as_read
from markovdecon.markov.description.process import Description, Transition
from markovdecon.markov.description.readings import with_readings
from markovdecon.markov.description.space import FiniteCoordinate, RealCoordinate, StateSpace
from markovdecon.markov.description.tuple_notation import TupleNotation
from markovdecon.markov.processes.base import unwrapped
from markovdecon.markov.processes.described import DescribedProcess, level_coordinate, require_distinct_names
from markovdecon.markov.stepping.form import MapForm
from markovdecon.markov.validity import require_valid
from markovdecon.symbolic.exact import Number, by_name, real_number
from markovdecon.symbolic.rounding import Reader

Update = Mapping[sp.Symbol, Number]
_MOST_PHASES = 2000


class RandomMap(DescribedProcess):
    """A process whose next state is a formula in the present one and in a fresh draw of the ``noise``.

    ``moves`` maps each symbol of the state to its next value. It may also be a list of pairs, each a
    probability and such a dict; a symbol that one of them leaves out keeps its value. ``ranges`` gives a
    symbol a pair of ends, or a set of the values it takes. Any other is unbounded, and a whole number if it
    is declared so. A state is a tuple in the order of ``symbols``, or a number if there is one symbol.

    >>> x, e = sp.symbols("x e", real=True)
    >>> autoregression = RandomMap({x: 0.6 * x + e}, Noise.normal(e))
    >>> round(autoregression.stationary().expect(x**2).value, 8)
    1.5625
    """

    _form: MapForm

    def __init__(
        self,
        moves: Update | Iterable[tuple[Number, Update]],
        noise: Noise | None = None,
        *,
        ranges: Mapping[sp.Symbol, Collection[Number | None]] | None = None,
    ) -> None:
        if not isinstance(noise, Noise | None):
            raise InputError(f"the noise must be a Noise, such as Noise.normal(e), not {noise!r}")
        noise, listed = noise or Noise.uniform(sp.Symbol("_noise", real=True)), _listed(moves)
        given = {symbol.name: symbol for _, update in listed for symbol in update}
        limits = {str(symbol): allowed for symbol, allowed in (ranges or {}).items()}
        if unknown := sorted(limits.keys() - given.keys()):
            raise InputError(f"{unknown[0]} has a range, but no move gives it a next value")
        if noise.symbol.name in given or any(s.name in given for s in noise.density.free_symbols):
            raise InputError(
                "the noise cannot use a symbol of the state; scale and shift it inside the moves"
            )
        space = _space(given.values(), limits)
        notation = TupleNotation.of(space, (by_name(symbol, space.symbols) for symbol in given.values()))

        def described(read: Reader) -> Description:
            # The ranges are not moved, so a float that is in one must stay as it is in the moves too.
            read.fixed.update(float(value) for finite in space.finite for value in finite.values)
            read.fixed.update(float(end) for real in space.real for end in (real.lower, real.upper))
            cases = product(notation.phases, listed)
            transitions = tuple(
                _transition(space, phase, noise.symbol, chance, update, read)
                for phase, (chance, update) in cases
            )
            return Description(space, transitions, as_read(noise, read))

        description = with_readings(described)
        require_distinct_names(space, description.parameters)
        super().__init__(MapForm(description, notation))
        require_valid(self._form)

    def subs(self, values: Mapping[sp.Symbol, object]) -> Self:
        process = super().subs(values)
        require_valid(cast("MapForm", unwrapped(process)))
        return process

    def __repr__(self) -> str:
        space = self._form.space
        parts = {x.symbol: f"in {{{', '.join(map(str, x.values))}}}" for x in space.finite}
        parts |= {x.symbol: f"in {[x.lower, x.upper]}" for x in space.real}
        state = ", ".join(f"{symbol} {parts.get(symbol, 'whole')}" for symbol in self.symbols)
        return f"RandomMap({state})"

    @property
    def noise(self) -> Noise:
        """The noise that the moves use."""
        return self._form.noise


def _listed(moves: Update | Iterable[tuple[Number, Update]]) -> list[tuple[Number, Update]]:
    listed = (
        [(1, moves)] if isinstance(moves, Mapping) else list(moves) if isinstance(moves, Iterable) else []
    )
    if not listed or not all(
        isinstance(move, tuple | list) and len(move) == 2 and isinstance(move[1], Mapping) for move in listed
    ):
        raise InputError("the moves must be a dict of next values, or a list of pairs (probability, dict)")
    symbols = [symbol for _, update in listed for symbol in update]
    if not symbols or not all(isinstance(symbol, sp.Symbol) for symbol in symbols):
        raise InputError("a move must map sympy Symbols to their next values")
    return [(probability, update) for probability, update in listed]


def _space(symbols: Iterable[sp.Symbol], limits: Mapping[str, Collection[Number | None]]) -> StateSpace:
    """The first whole number is the level. Any further one is carried as a real number."""
    finite, reals, level = [], [], None
    for symbol in symbols:
        allowed, plain = limits.get(symbol.name), sp.Symbol(symbol.name, real=True)
        if isinstance(allowed, set | frozenset | range) and allowed:
            values = sorted(real_number(value, f"a value of {symbol}") for value in allowed)
            finite.append(FiniteCoordinate(plain, tuple(values)))
            continue
        lower, upper = _ends(symbol, allowed)
        if symbol.is_integer and level is None:
            ends = (end if end.is_finite else None for end in (lower, upper))
            level = level_coordinate(sp.Symbol(symbol.name, integer=True), *ends)
        else:
            reals.append(RealCoordinate(plain, lower, upper))
    if prod(len(coordinate.values) for coordinate in finite) > _MOST_PHASES:
        raise InputError(f"the finite coordinates have over {_MOST_PHASES:,} values together; use intervals")
    return StateSpace(tuple(finite), tuple(reals), level)


def _ends(symbol: sp.Symbol, allowed: Collection[Number | None] | None) -> tuple[sp.Expr, sp.Expr]:
    """A symbol's range, within what its assumptions say: sympy has used those in the formulas."""
    least = sp.S(int(bool(symbol.is_positive and symbol.is_integer))) if symbol.is_nonnegative else -sp.oo
    most = -sp.S(int(bool(symbol.is_negative and symbol.is_integer))) if symbol.is_nonpositive else sp.oo
    if allowed is None:
        return least, most
    if not isinstance(allowed, tuple | list) or len(allowed) != 2:
        raise InputError(f"the range of {symbol} must be a pair of ends or a set of values, not {allowed!r}")
    lower, upper = (
        default if end is None or end == infinite else real_number(end, f"an end of {symbol}")
        for end, default, infinite in zip(allowed, (least, most), (-sp.oo, sp.oo), strict=True)
    )
    if not least <= lower < upper <= most:
        raise InputError(f"the ends of {symbol} must be in order, within {[least, most]}, not {allowed!r}")
    return lower, upper


def _transition(
    space: StateSpace,
    phase: tuple[sp.Expr, ...],
    noise: sp.Symbol,
    probability: Number,
    update: Update,
    read: Reader,
) -> Transition:
    def formula(value: Number, name: str) -> sp.Expr:
        checked = read(value, name)
        if not isinstance(checked, sp.Expr):
            raise InputError(f"{name} must be a number or an expression, not {value!r}; use Piecewise")
        return space.in_phase(by_name(checked, (*space.symbols, noise)), phase)

    chance = formula(probability, "a move's probability")
    if chance.has(noise):
        raise InputError("a move's probability cannot use the noise; put a Piecewise in its next values")
    written = {symbol.name: value for symbol, value in update.items()}
    after = {x: formula(written.get(x.name, x), f"the next value of {x}") for x in space.symbols}
    level = space.integer and space.integer.symbol
    return Transition(
        phase,
        chance,
        tuple(after[symbol] for symbol in space.phase_symbols),
        tuple(after[real.symbol] for real in space.real),
        _jump(after[level], level) if level else sp.S.Zero,
    )


def _jump(after: sp.Expr, level: sp.Symbol) -> sp.Expr:
    if isinstance(after, sp.Piecewise):
        return sp.Piecewise(*((_jump(value, level), when) for value, when in after.args))
    return after - level
