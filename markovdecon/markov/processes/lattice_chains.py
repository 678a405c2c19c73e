"""Chains on the integers whose jumps and probabilities are formulas in the state."""

from collections.abc import Hashable, Mapping

import sympy as sp

from markovdecon.errors import InputError
from markovdecon.markov.description.notation import CountableNotation, PhasedNotation, unused_name
from markovdecon.markov.description.process import Description, Transition
from markovdecon.markov.description.space import FiniteCoordinate, Phase, StateSpace
from markovdecon.markov.lattice.form import LatticeForm
from markovdecon.markov.lattice.random_jumps import random_variables, with_counts, written_jump
from markovdecon.markov.on_spans import on_side
from markovdecon.markov.processes.described import (
    LevelProcess,
    checked_form,
    level_coordinate,
)
from markovdecon.symbolic.exact import Number, exact, real_number, whole_number
from markovdecon.symbolic.rounding import Reader

MOST_JUMP = 1000


class PhasedChain(LevelProcess):
    """A chain on (finite set) × ℤ, whose state is a pair (``memory``, ``level``).

    ``jumps[m, n, j]`` is the probability of going from (m, d) to (n, d + j), as an expression in d.
    What remains is the probability of staying. The values of the memory are numbers. The jump j is
    any that a ``CountableChain`` takes.
    """

    _form: LatticeForm

    def __init__(
        self,
        memory: sp.Symbol,
        level: sp.Symbol,
        jumps: Mapping[tuple[Number, Number, Number], Number],
        lower: int | None = None,
        upper: int | None = None,
    ) -> None:
        integer = level_coordinate(level, lower, upper)
        if not isinstance(memory, sp.Symbol):
            raise InputError(f"the memory must be a sympy Symbol, not {memory!r}")
        if not (
            isinstance(jumps, Mapping)
            and jumps
            and all(isinstance(key, tuple) and len(key) == 3 for key in jumps)
        ):
            raise InputError("jumps must map (memory, next memory, jump) to a probability")
        steps = [
            (tuple(real_number(x, "a memory value") for x in key[:2]), key[2], p) for key, p in jumps.items()
        ]
        values = tuple(dict.fromkeys(value for pair, _, _ in steps for value in pair))
        space = StateSpace((FiniteCoordinate(memory, values),), (), integer)

        def described(read: Reader) -> Description:
            # A phase that is only ever entered needs a move too.
            moves = [Transition((value,), sp.S.Zero, (value,)) for value in values]
            for (now, then), jump, probability in steps:
                moves += _moves(space, (now,), (then,), jump, probability, read)
            return Description(space, tuple(moves))

        super().__init__(checked_form(described, PhasedNotation.plain(space, level)))

    def __repr__(self) -> str:
        names = list(map(str, sorted(self.phases)))
        shown = ", ".join(names if len(names) <= 8 else [*names[:2], "…", names[-1]])
        return f"PhasedChain({self.memory} in {{{shown}}}, {self._form.levels.describe(self.level)})"

    @property
    def memory(self) -> sp.Symbol:
        """The symbol of the memory."""
        return self._notation.memory

    @property
    def phases(self) -> tuple[sp.Expr, ...]:
        """The values of the memory."""
        return tuple(self._notation.name_of.values())

    @property
    def jumps(self) -> dict[Hashable, sp.Expr]:
        """The transition probabilities by (memory, next memory, jump), staying included."""
        chain, name_of, table = self._form, self._notation.name_of, dict[Hashable, sp.Expr]()
        for before in chain.phases:
            varying = [((m.next_phase, written_jump(m)), m.probability) for m in chain.varying[before]]
            for (after, jump), rate in [*chain.fixed_steps(before).items(), *varying]:
                key = name_of[before], name_of[after], jump
                table[key] = table.get(key, 0) + rate
        return {key: table[key] for key in sorted(table, key=sp.default_sort_key)}

    def apply(self, function: object, steps: int = 1) -> sp.Expr:
        """Pⁿv, as a sympy expression in the state."""
        chain = self._form
        value = chain.as_function(function)
        for _ in range(whole_number(steps, "steps", 0, 8)):
            means = {
                phase: chain.in_phase(value, phase) + chain.change(value, phase) for phase in chain.phases
            }
            value = chain.space.by_phase({phase: sp.expand_mul(mean) for phase, mean in means.items()})
        return chain.notation.written_function(value)

    @property
    def _notation(self) -> PhasedNotation:
        assert isinstance(self._form.notation, PhasedNotation)
        return self._form.notation


def _moves(
    space: StateSpace, before: Phase, after: Phase, jump: object, probability: object, read: Reader
) -> list[Transition]:
    """One entry of a user's table, checked."""
    chance = read(probability, f"the probability of jump {jump}")
    if not isinstance(chance, sp.Expr):
        raise InputError(f"the probability of jump {jump} is a condition; use Piecewise")
    if random_variables(chance):
        raise InputError(f"the probability of jump {jump} cannot be random; put a Piecewise in the jump")
    if not isinstance(jump, sp.Expr) or jump.is_number:
        jump = whole_number(jump, "a jump", -MOST_JUMP, MOST_JUMP)
    # Floats in the parameters of a random variable are read as probabilities are.
    formula = read(jump, "a jump") if random_variables(sp.S(jump)) else exact(jump, "a jump")
    moves = with_counts(Transition(before, chance, after, jump=formula), space.symbols[-1])
    own = {symbol.name: symbol for symbol in space.symbols}

    def in_state(x: sp.Expr) -> sp.Expr:
        # A count may have any name, and is not the state for that.
        named = {s: own[s.name] for s in x.free_symbols if s.name in own and not isinstance(s, sp.Dummy)}
        return space.in_phase(x.xreplace(named), before)

    return [move.rewritten(in_state) for move in moves]


class CountableChain(PhasedChain):
    """A chain on the integers from ``lower`` to ``upper``; None means no end.

    ``jumps[j]`` is the probability of going from d to d + j, as an expression in the symbol ``state``.
    What remains is the probability of staying. The jump j is a whole number, or an expression in the state
    and in ``sympy.stats`` variables with whole values, which are drawn afresh at each step.

    >>> d = sp.Symbol("d", integer=True)
    >>> queue = CountableChain(d, {+1: 0.25, -1: sp.Piecewise((0.5, d > 0), (0, True))}, lower=0)
    >>> queue.stationary()[3]
    0.0625
    >>> runs = CountableChain(d, {+1: 0.75, -d: 0.25}, lower=0)
    >>> runs.stationary().expect(d).value
    3.0
    """

    def __init__(
        self,
        state: sp.Symbol,
        jumps: Mapping[Number, Number],
        lower: int | None = None,
        upper: int | None = None,
    ) -> None:
        if not isinstance(jumps, Mapping):
            raise InputError(f"jumps must be a dict from jump to probability, not {jumps!r}")
        space = StateSpace(integer=level_coordinate(state, lower, upper))

        def described(read: Reader) -> Description:
            entries = (jumps or {0: 1}).items()
            return Description(
                space, tuple(x for entry in entries for x in _moves(space, (), (), *entry, read))
            )

        LevelProcess.__init__(self, checked_form(described, CountableNotation(space, state)))

    def __repr__(self) -> str:
        return f"CountableChain({self._form.levels.describe(self.level)}, jumps {list(self.jumps)})"

    @property
    def state(self) -> sp.Symbol:
        """The symbol of the state."""
        return self.level

    @property
    def jumps(self) -> dict[Hashable, sp.Expr]:
        """The probability of each jump, staying included."""
        return {key[-1]: formula for key, formula in super().jumps.items() if isinstance(key, tuple)}

    def product_formula(self) -> sp.Expr:
        """For a birth–death chain, Φ(d) / Φ(d₀) as a sympy Product; d₀ is the state nearest 0."""
        up, down = (self._form.moving[()].get(((), jump)) for jump in (1, -1))
        if self.reach != 1 or up is None or down is None:
            raise InputError(
                f"a product formula needs jumps of +1 and -1 and no others, not {list(self.jumps)}"
            )
        d, origin = self.level, self._form.levels.centre
        i = sp.Symbol(unused_name("i", [d, *self.parameters]), integer=True)
        rising = on_side(up.subs(d, i - 1) / down.subs(d, i), i, origin + 1, 1)
        falling = on_side(down.subs(d, i + 1) / up.subs(d, i), i, origin - 1, -1)
        above, below = sp.Product(rising, (i, origin + 1, d)), sp.Product(falling, (i, d, origin - 1))
        if origin in (self.lower, self.upper):
            return above if origin == self.lower else below
        return sp.Piecewise((above, d >= origin), (below, True))
