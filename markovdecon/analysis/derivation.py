"""From a traced rule to the kernels of its error process, one for each input symbol.

Given the state and the input, the residual is a known shift plus fresh noise, and the rule makes the next
state a function of it. That *random map* describes the process of any rule. Where the rule's conditions can
be solved for the residual, they cut its axis into intervals, and the noise's mass on those gives *closed
forms*: for the probability of each decision and, if no coordinate is real, for that of each move.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from enum import Enum
from functools import cache, partial
from itertools import chain, repeat
from typing import NamedTuple

import sympy as sp

from markovdecon.analysis.endings import later_decision
from markovdecon.analysis.error_states import Arrival, ErrorStates, Label, Node
from markovdecon.analysis.setting import Setting
from markovdecon.analysis.tracking import LEVEL
from markovdecon.compiled.stored_formulas import stored_formulas
from markovdecon.decoders.outcomes import Outcomes, Values, by_nearest, outcomes_of, with_leaves
from markovdecon.errors import AnalysisError, RuleError
from markovdecon.markov.collocation.panels.branches import MemoryInterval, Solved
from markovdecon.markov.description.notation import (
    CountableNotation,
    HybridNotation,
    Notation,
    PhasedNotation,
)
from markovdecon.markov.description.process import Description, Transition
from markovdecon.markov.description.space import FiniteCoordinate, IntegerCoordinate, State, StateSpace
from markovdecon.markov.description.tuple_notation import TupleNotation
from markovdecon.model.channels import RESIDUAL
from markovdecon.symbolic.regions import Region, partition
from markovdecon.symbolic.time_limits import remembered

PHASE = sp.Symbol("m", real=True)
_NODE = sp.Symbol("_node", real=True)
# Listed nodes allow proofs and enclosures, but each has formulas of its own. So many take some seconds, and
# beyond that the coordinates stay variables.
_MOST_LISTED, _MOST_LISTED_WITH_REALS = 2500, 60
# Few values of a shift register can be left out, so all must fit in memory: alone, or at each of some levels.
_MOST_EXPLORED, _MOST_EXPLORED_PER_LEVEL = 2_000_000, 2**15
# The cost of a decision, given the input that it is about.
Cost = Callable[[sp.Expr, sp.Expr], sp.Expr]


class Style(Enum):
    """How a process is written down. They are tried in this order: the first two list the phases."""

    CLOSED = "with closed forms"
    MAP = "as a random map"
    WHOLE = "with closed forms, in whole coordinates"
    SPREAD = "as a random map with few phases"

    @property
    def is_closed(self) -> bool:
        """Whether the rule's conditions are solved for the residual."""
        return self in (Style.CLOSED, Style.WHOLE)

    @property
    def is_spread(self) -> bool:
        """Whether the encoders' states and the earlier inputs are variables, and not listed in the nodes."""
        return self in (Style.WHOLE, Style.SPREAD)


class Decision(NamedTuple):
    """A ``formula`` in the residual that decides the input ``about``, which is a level or a coordinate.

    ``law`` has the probability of each value in closed form, if that was asked for.
    """

    formula: sp.Expr
    about: sp.Expr
    law: dict[sp.Expr, sp.Expr] | None

    def cost(self, cost: Cost, inputs: Values) -> sp.Expr:
        """The mean cost as a function of the state or, without a law, the cost in terms of the residual."""
        if self.law is None:
            return with_leaves(self.formula, lambda v: by_nearest(self.about, inputs, partial(cost, v)))
        law = self.law.items()
        # sympy takes long to find that 0 times a probability is 0.
        return by_nearest(
            self.about, inputs, lambda u: sp.Add(*(cost(v, u) * p for v, p in law if cost(v, u) != 0))
        )


# For each input symbol, one decision for each node.
Decisions = tuple[tuple[Decision, ...], ...]


class Fault(NamedTuple):
    """In this region a part of the rule leaves its alphabet, so the region must be empty."""

    part: str
    value: sp.Expr
    region: Region


@dataclass(frozen=True)
class Derivation:
    """The kernel for each input symbol, and the decisions. The nodes are the phases, in their order.

    ``decisions[0]`` are those of an ordinary step. If the endings were asked for, ``decisions[j]`` are those
    that a rule with a delay makes j steps later, should the message end here.
    """

    style: Style
    kernels: tuple[Description, ...]
    notation: Notation
    decisions: tuple[Decisions, ...]
    start: State
    labels: tuple[Label, ...]
    faults: tuple[Fault, ...]
    # Without closed forms, a formula may have been taken on trust to stay in its alphabet.
    is_assumed: bool
    # The whole coordinates that do not count in ones, with the sizes of their steps.
    steps: tuple[tuple[str, sp.Expr], ...]

    @property
    def is_finite(self) -> bool:
        return self.style is Style.CLOSED and not (self.notation.space.real or self.notation.space.integer)

    def joined(self, values: Sequence[sp.Expr]) -> sp.Expr:
        """One function of the state, from one for each node."""
        return self.notation.space.by_phase(dict(zip(self.notation.phases, values, strict=True)))


def derive(setting: Setting, style: Style, note_errors: bool = False, endings: bool = False) -> Derivation:
    """With ``note_errors``, the state also says whether the last decision was wrong."""
    derivation = _stored(setting, style, note_errors, endings)
    for part, value, region in derivation.faults:
        if (placed := region.subs(setting.values)) and (placed.lower >= placed.upper) is not sp.true:
            raise setting.rule.outside(part, value)
    return derivation


@remembered(64)
def _stored(setting: Setting, style: Style, note_errors: bool, endings: bool) -> Derivation:
    inputs = ["derivation", setting.content(), style.name, note_errors, endings]
    return stored_formulas(inputs, lambda: _Deriver(setting, style, note_errors).derivation(endings))


class _Deriver:
    def __init__(self, setting: Setting, style: Style, note_errors: bool) -> None:
        self._setting, self._rule, self._style, self._note_errors = setting, setting.rule, style, note_errors
        self._states = ErrorStates(setting, style.is_spread, note_errors)
        self._symbols, self._is_closed = range(len(setting.actual.levels)), style.is_closed
        self._alphabets = self._rule.levels, self._rule.levels, *(x.values for x in self._rule.finite)
        self._is_lattice = style is Style.CLOSED and not self._states.reals
        self._solved, self._law, self._mass = (
            cache(self._solve),
            cache(self._law_of),
            cache(setting.noise.chance),
        )
        reals = self._states.reals
        if self._is_closed and (len(reals) > 1 or not all(real.is_bounded for real in reals)):
            raise AnalysisError("closed forms are for one bounded real coordinate at most")
        if style is Style.WHOLE and not self._can_be_explored():
            raise AnalysisError("the states cannot be explored one by one")
        own = sp.Tuple(
            *(part for step in self._rule.steps for part in vars(step).values() if part is not None)
        )
        added = {x.symbol.name for x in self._states.coordinates if x.symbol not in self._rule.reals}
        if clash := added & {symbol.name for symbol in own.free_symbols}:
            raise RuleError(
                f"the rule has a parameter named {min(clash)}, which the formulas need: rename it"
            )

    def _can_be_explored(self) -> bool:
        sizes = [x.size for x in self._states.wholes]
        most = _MOST_EXPLORED_PER_LEVEL if math.inf in sizes else _MOST_EXPLORED
        return not self._states.reals and math.prod(size for size in sizes if size < math.inf) <= most

    def derivation(self, endings: bool) -> Derivation:
        states = self._states
        self._explore()
        notation, faults = self._notation(), tuple(dict.fromkeys(self._faults()))
        moves_from = self._jumps_from if self._is_lattice else self._map_from
        kernels = tuple(
            Description(
                notation.space,
                tuple(m for k in range(len(states.nodes)) for m in moves_from(k, symbol, notation.phases)),
                None if self._is_lattice else self._setting.noise,
                keeps_noise=not self._is_closed,
            )
            for symbol in self._symbols
        )
        decisions = tuple(
            tuple(
                tuple(self._decision(node, symbol, later) for node in states.nodes)
                for symbol in self._symbols
            )
            for later in range(1 + self._rule.delay * endings)
        )
        start = State(notation.phases[0], states.start[0], 0, states.start[1])
        is_assumed = any(outcomes.is_assumed for outcomes in self._all_outcomes())
        steps = tuple((symbol.name, step) for symbol, step in states.steps.items() if step != 1)
        return Derivation(
            self._style, kernels, notation, decisions, start, states.labels, faults, is_assumed, steps
        )

    def _outcomes(self, case: int) -> Outcomes:
        """Of the decision, if the next state depends on it, the advance and the finite memory."""
        rule, step = self._rule, self._rule.steps[case]
        formulas = (
            step.decision if self._note_errors else rule.levels[0],
            step.advance,
            *rule.next_finite(step),
        )
        return outcomes_of(formulas, self._alphabets, self._is_closed)

    def _outside(self, outcome: Values) -> tuple[str, sp.Expr] | None:
        """The first part of an outcome that is not in its alphabet, by name."""
        parts = zip(chain(["decision", "advance"], repeat("memory")), outcome, self._alphabets, strict=False)
        return next(((name, value) for name, value, alphabet in parts if value not in alphabet), None)

    def _solve(self, formula: sp.Expr) -> Solved:
        if not self._rule.reals:
            return Solved(RESIDUAL, partition((formula,), RESIDUAL), {})
        ((symbol, ends),) = self._rule.reals.items()
        return MemoryInterval(symbol, ends.lower, ends.upper).solve((formula,), RESIDUAL)

    def _all_outcomes(self) -> Iterator[Outcomes]:
        """Those that decide the next state, and those of the decision alone."""
        for case, step in enumerate(self._rule.steps):
            yield self._outcomes(case)
            yield outcomes_of((step.decision,), (self._rule.levels,), self._is_closed)

    def _faults(self) -> Iterator[Fault]:
        for choice, values, _ in self._all_outcomes():
            outside = {k: fault for k, outcome in enumerate(values) if (fault := self._outside(outcome))}
            for region in self._solved(choice).guarded() if outside else ():
                if region.values[0] in outside:
                    yield Fault(*outside[region.values[0]], region)

    def _possible(self, case: int) -> list[Values]:
        """The allowed outcomes, less those that are known never to occur."""
        choice, values, _ = self._outcomes(case)
        if self._is_lattice:
            values = tuple(values[region.values[0]] for region in self._solved(choice).inside)
        return [outcome for outcome in values if not self._outside(outcome)]

    def _arrival(self, node: Node, symbol: int, outcome: Values, about: sp.Expr) -> Arrival:
        decision, advance, *memory = outcome
        return self._states.arrival(node, symbol, advance, tuple(memory), decision != about)

    def _about(self, node: Node, symbol: int) -> sp.Expr:
        """The input that the decision is about, if the next state depends on that."""
        return self._states.recent_inputs(node, symbol)[-1 if self._note_errors else 0]

    def _explore(self) -> None:
        most = _MOST_LISTED if self._is_lattice else _MOST_LISTED_WITH_REALS
        for node in self._states.nodes:
            for symbol in self._symbols:
                about = self._about(node, symbol)
                for outcome in self._possible(node.case):
                    for level in [about] if about.is_number else self._setting.actual.levels:
                        self._arrival(node, symbol, outcome, level)
            if len(self._states.nodes) > most and not self._style.is_spread:
                raise AnalysisError(f"over {most:,} phases are too many to list")

    def _notation(self) -> Notation:
        labels, reals = self._states.labels, self._states.reals
        integer = IntegerCoordinate(LEVEL) if self._states.tracking.has_level else None
        names = tuple(map(sp.Integer, range(len(labels))))
        if self._is_closed and reals:
            finite = (FiniteCoordinate(_NODE, names),) if len(labels) > 1 else ()
            return HybridNotation(StateSpace(finite, reals, integer), LEVEL)
        # Where one variable of the rule is all that varies, the phases are its own values.
        if len(self._rule.finite) == 1 and len({label._replace(memory=()) for label in labels}) == 1:
            names = tuple(label.memory[0] for label in labels)
        has_phase = len(labels) > 1 or not (self._states.coordinates or integer)
        finite = (FiniteCoordinate(PHASE, names),) if has_phase else ()
        space = StateSpace(finite, reals, integer, self._states.wholes)
        if self._style is not Style.CLOSED:
            order = (*finite, *self._states.coordinates, integer)
            return TupleNotation.of(space, (x.symbol for x in order if x))
        return PhasedNotation.plain(space, LEVEL) if has_phase else CountableNotation(space, LEVEL)

    def _jumps_from(self, place: int, symbol: int, phases: Sequence[Values]) -> list[Transition]:
        """One move for each state that can follow, with its probability."""
        node, regions = self._states.nodes[place], dict[Arrival, list[Region]]()
        choice, values, _ = self._outcomes(node.case)
        for region in self._solved(choice).inside:
            if not self._outside(outcome := values[region.values[0]]):
                arrival = self._arrival(node, symbol, outcome, self._about(node, symbol))
                regions.setdefault(arrival, []).append(region)
        shift = self._states.shift(node, symbol)
        return [
            Transition(phases[place], self._mass(tuple(found), shift), phases[to.place], jump=to.jump)
            for to, found in regions.items()
        ]

    def _map_from(self, place: int, symbol: int, phases: Sequence[Values]) -> list[Transition]:
        """One move, whose result is a function of the residual."""
        states, node = self._states, self._states.nodes[place]
        outcomes, about = self._outcomes(node.case), self._about(node, symbol)
        # The outcomes that are not allowed are checked never to occur, so any other may stand in for them.
        stand_in = self._possible(node.case)[:1]

        def formula(part: Callable[[Arrival], sp.Expr]) -> sp.Expr:
            def image(outcome: Values) -> sp.Expr:
                if self._outside(outcome):
                    return image(stand_in[0]) if stand_in else sp.nan
                levels = self._setting.actual.levels
                return by_nearest(about, levels, lambda u: part(self._arrival(node, symbol, outcome, u)))

            return outcomes.formula(list(map(image, outcomes.values)))

        next_phase = (formula(lambda to: phases[to.place][0]),) if phases[place] else ()
        tracking = tuple(formula(lambda to: to.values[k]) for k in range(len(states.tracking.coordinates)))  # noqa: B023
        (reals, wholes), jump = states.next_values(node, symbol, tracking), formula(lambda to: to.jump)
        shift = states.shift(node, symbol)
        return [Transition(phases[place], sp.S.One, next_phase, reals, jump, shift, next_free=wholes)]

    def _decision(self, node: Node, symbol: int, later: int) -> Decision:
        response = self._setting.built.encoder.first_response()
        written = later_decision(self._rule, node.case, later, response, self._is_closed)
        outcomes = outcomes_of((written,), (self._rule.levels,), self._is_closed)
        formula = outcomes.formula([value for (value,) in outcomes.values])
        law = self._law(formula, self._states.shift(node, symbol)) if self._is_closed else None
        return Decision(formula, self._states.recent_inputs(node, symbol)[-1 - later], law)

    def _law_of(self, decision: sp.Expr, shift: sp.Expr) -> dict[sp.Expr, sp.Expr]:
        solved, noise = self._solved(decision), self._setting.noise
        return {v: solved.chance(noise, shift, lambda made, v=v: made == v) for v in self._rule.levels}
