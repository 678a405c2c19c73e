"""A Markov process with any number of coordinates, written as a random map."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import replace

import sympy as sp

from markovdecon.errors import InputError
from markovdecon.markov.description.arranging import arranged_space
from markovdecon.markov.description.continuous import (
    NOISE,
    first_noise,
    with_noises,
    with_statistics_evaluated,
)
from markovdecon.markov.description.noise import Noise, as_read
from markovdecon.markov.description.process import Description, Transition, staying
from markovdecon.markov.description.space import (
    DiscreteCoordinate,
    FiniteCoordinate,
    IntegerCoordinate,
    RealCoordinate,
    StateSpace,
)
from markovdecon.markov.description.tuple_notation import TupleNotation
from markovdecon.markov.lattice.random_jumps import random_variables, with_counts
from markovdecon.markov.processes.described import (
    DescribedProcess,
    checked_form,
    level_coordinate,
)
from markovdecon.symbolic.exact import Number, by_name, real_number
from markovdecon.symbolic.rounding import Reader

Update = Mapping[sp.Symbol, Number]
# A set of values is kept as sympy numbers, which take some seconds for so many.
_MOST_VALUES = 100_000


class RandomMap(DescribedProcess):
    """A process whose next state is a formula in the present one and in fresh draws of random variables.

    ``moves`` maps each symbol of the state to its next value. It may also be a list of pairs, each a
    probability and such a dict; a symbol that one of them leaves out keeps its value. The next values may use
    the symbol of the ``noise``, and any ``sympy.stats`` variables, which are drawn afresh at each step.

    ``ranges`` gives a symbol a pair of ends, or a set of the values it takes. Any other is unbounded. A
    symbol that is declared whole takes whole values. A state is a tuple in the order of ``symbols``, or a
    number if there is one symbol.

    >>> x, e = sp.symbols("x e", real=True)
    >>> autoregression = RandomMap({x: 0.6 * x + e}, Noise.normal(e))
    >>> round(autoregression.stationary().expect(x**2).value, 8)
    1.5625
    """

    def __init__(
        self,
        moves: Update | Iterable[tuple[Number, Update]],
        noise: Noise | None = None,
        *,
        ranges: Mapping[sp.Symbol, Collection[Number | None]] | None = None,
    ) -> None:
        if not isinstance(noise, Noise | None):
            raise InputError(f"the noise must be a Noise, such as Noise.normal(e), not {noise!r}")
        listed = _listed(moves)
        given = {symbol.name: symbol for _, update in listed for symbol in update}
        limits = {str(symbol): allowed for symbol, allowed in (ranges or {}).items()}
        if unknown := sorted(limits.keys() - given.keys()):
            raise InputError(f"{unknown[0]} has a range, but no move gives it a next value")
        if noise and any(s.name in given for s in (noise.symbol, *noise.density.free_symbols)):
            raise InputError(
                "the noise cannot use a symbol of the state; scale and shift it inside the moves"
            )
        space = _space(given.values(), limits)
        notation = TupleNotation.of(space, (by_name(symbol, space.symbols) for symbol in given.values()))

        def described(read: Reader) -> Description:
            # The ranges are not moved, so a float that is in one must stay as it is in the moves too.
            finite = (x for x in space.free if isinstance(x, FiniteCoordinate))
            read.fixed.update(float(value) for x in finite for value in x.values)
            read.fixed.update(float(end) for real in space.real for end in (real.lower, real.upper))
            written = [_written_move(space, chance, update, read) for chance, update in listed]
            law = as_read(noise, read) if noise else first_noise(written) or Noise.uniform(NOISE)
            return Description(space, tuple(x for move in written for x in _moves(space, move, law)), law)

        super().__init__(checked_form(described, notation))

    def __repr__(self) -> str:
        space = self._form.space
        finite = (x for x in space.discrete if isinstance(x, FiniteCoordinate) and not x.symbol.is_integer)
        parts = {x.symbol: f"in {{{', '.join(map(str, x.values))}}}" for x in finite}
        parts |= {x.symbol: f"in {[x.lower, x.upper]}" for x in space.real}
        state = ", ".join(f"{symbol} {parts.get(symbol, 'whole')}" for symbol in self.symbols)
        return f"RandomMap({state})"

    @property
    def noise(self) -> Noise:
        """The noise that the moves use. With several, it is the one given, or else the first."""
        return self._form.description.substituted().noise or Noise.uniform(NOISE)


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
    """All the discrete coordinates are free. Which become phases and the level is for the methods to say."""
    reals, free = [], list[DiscreteCoordinate]()
    for symbol in symbols:
        allowed, plain = limits.get(symbol.name), sp.Symbol(symbol.name, real=True)
        whole = sp.Symbol(symbol.name, integer=True)
        if isinstance(allowed, range) and allowed.step == 1 and len(allowed) > _MOST_VALUES:
            free.append(IntegerCoordinate(whole, allowed[0], allowed[-1]))
        elif isinstance(allowed, set | frozenset | range) and allowed:
            if len(allowed) > _MOST_VALUES:
                raise InputError(f"{symbol} has over {_MOST_VALUES:,} values; make it whole, with two ends")
            values = sorted(real_number(value, f"a value of {symbol}") for value in allowed)
            free.append(FiniteCoordinate(plain, tuple(values)))
        elif symbol.is_integer:
            ends = (end if end.is_finite else None for end in _ends(symbol, allowed))
            free.append(level_coordinate(whole, *ends))
        else:
            reals.append(RealCoordinate(plain, *_ends(symbol, allowed)))
    return StateSpace(real=tuple(reals), free=tuple(free))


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


def _written_move(space: StateSpace, probability: Number, update: Update, read: Reader) -> Transition:
    """A move in exact numbers, which still has the user's symbols and random variables."""

    def formula(value: Number, name: str) -> sp.Expr:
        checked = read(value, name)
        if not isinstance(checked, sp.Expr):
            raise InputError(f"{name} must be a number or an expression, not {value!r}; use Piecewise")
        return with_statistics_evaluated(checked)

    written = {symbol.name: value for symbol, value in update.items()}
    after = [formula(written.get(x.name, x), f"the next value of {x}") for x in space.symbols]
    return staying(space, (), formula(probability, "a move's probability")).with_outcomes([sp.S.Zero, *after])


def _moves(space: StateSpace, written: Transition, noise: Noise) -> Iterator[Transition]:
    """The same move in the symbols of the space and of its draws. A variable of few values splits it."""
    own = {symbol.name: symbol for symbol in (*space.symbols, noise.symbol)}

    def in_state(formula: sp.Expr) -> sp.Expr:
        # A random variable may have any name, and is not the state for that.
        plain = (x for x in formula.free_symbols if type(x) is sp.Symbol and x.name in own)
        return formula.xreplace({x: own[x.name] for x in plain})

    drawing = with_noises(written.rewritten(in_state), noise, space.symbols)
    level = (arranged_space(space).integer or IntegerCoordinate(sp.Dummy(integer=True))).symbol
    for part in with_counts(replace(drawing, jump=sp.Tuple(*drawing.outcomes)), level):
        move = part.with_outcomes(part.jump).rewritten(in_state)
        random = [noise.symbol, *drawing.drawn_symbols]
        if move.probability.has(*random) or random_variables(move.probability):
            raise InputError("a move's probability cannot use the noise; put a Piecewise in its next values")
        if any(sp.Tuple(*draw.parameters).has(*random) for draw in part.draws):
            raise InputError("a variable that is a count's parameter cannot be used elsewhere too")
        yield move
