"""The coordinates of an error process, and what one step does to each.

Every feature of a rule or of a system adds coordinates here, and nothing elsewhere:

| feature | coordinates |
|---|---|
| the encoders | how far the tracked state is from the true one (see ``tracking``) |
| the rule's memory | its variables |
| a delay | the inputs that are still to be decided |
| correlated noise | n, the noise in the sample before |

The finite ones are gathered into one *node*. Only the nodes that can be reached are listed.
"""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import sympy as sp

from markovdecon.analysis.registers import Coordinate, Fed, Registers
from markovdecon.analysis.setting import Setting
from markovdecon.analysis.tracking import Pair, StateTracking, Tracking, TrellisTracking
from markovdecon.decoders.outcomes import Values
from markovdecon.markov.description.space import IntegerCoordinate, RealCoordinate
from markovdecon.model.channels import RESIDUAL

LAST_NOISE = sp.Symbol("n", real=True)


class Node(NamedTuple):
    """The finite part of the state. ``case`` is the place of the finite memory among the rule's cases."""

    pair: Pair
    case: int
    # The inputs before this one, the latest first.
    inputs: Values
    erred: bool


class Label(NamedTuple):
    """All that matters of a node: those with one label are one state."""

    error: Hashable
    memory: Values
    inputs: Values
    # None where errors are not noted.
    erred: bool | None

    def shown(self) -> Hashable:
        """The error alone, or with those other parts that the process has."""
        parts = [*self.memory, *self.inputs, *[self.erred] * (self.erred is not None)]
        return (self.error, *parts) if parts else self.error


class Arrival(NamedTuple):
    """Where a step leads: the next node's place, the level's jump, and the encoders' other coordinates."""

    place: int
    jump: sp.Expr
    values: Values


def _earlier_inputs(levels: Values, count: int) -> Registers:
    """Decisions about the time before the message are not counted, so any symbol will do there."""
    symbols, fed = sp.symbols(f"u_1:{count + 1}", real=True), Fed(levels)
    updates = dict(zip(symbols, (fed.value, *symbols), strict=False))
    return Registers(dict.fromkeys(symbols, levels[0]), updates, [fed])


class ErrorStates:
    """The states of an error process, found as ``arrival`` is called.

    With ``spread``, the encoders' states and the earlier inputs stay variables, which leaves few nodes.
    With ``note_errors``, a node says whether the last decision was wrong.
    """

    def __init__(self, setting: Setting, spread: bool, note_errors: bool) -> None:
        self._setting, self._note_errors = setting, note_errors
        rule, levels = setting.rule, setting.actual.levels
        self.tracking: Tracking = (StateTracking if spread else TrellisTracking)(
            setting.actual, setting.built
        )
        inputs = self._inputs = _earlier_inputs(levels, rule.delay * spread)
        starts: dict[Coordinate, sp.Expr] = {
            RealCoordinate(x, ends.lower, ends.upper): ends.start for x, ends in rule.reals.items()
        }
        starts |= dict(zip(self.tracking.coordinates, self.tracking.start, strict=True))
        for u, first in zip(inputs.coordinates, inputs.start, strict=True):
            starts[
                RealCoordinate(u.symbol, min(levels), max(levels)) if isinstance(u, RealCoordinate) else u
            ] = first
        starts |= {RealCoordinate(LAST_NOISE): sp.S.Zero} if setting.correlation else {}
        # All but the node and the level, in the order in which users write them.
        self.coordinates, self.steps = tuple(starts), {**self.tracking.steps, **inputs.steps}
        self.reals = tuple(x for x in starts if isinstance(x, RealCoordinate))
        self.wholes = tuple(x for x in starts if isinstance(x, IntegerCoordinate))
        self.start = self._sorted(tuple(starts.values()))
        self.nodes = [Node(Pair(), rule.first_case, () if spread else (levels[0],) * rule.delay, False)]
        self._cases = rule.cases
        self._places = {self._label(self.nodes[0]): 0}

    @property
    def labels(self) -> tuple[Label, ...]:
        return tuple(self._places)

    def _label(self, node: Node) -> Label:
        erred = node.erred if self._note_errors else None
        return Label(self.tracking.label(node.pair), self._cases[node.case], node.inputs, erred)

    def recent_inputs(self, node: Node, symbol: int) -> Values:
        """This step's input, and those before it, as far back as the delay."""
        return self._setting.actual.levels[symbol], *node.inputs, *self._inputs.values.values()

    def shift(self, node: Node, symbol: int) -> sp.Expr:
        """The residual, less the fresh noise."""
        return self.tracking.shift(node.pair, symbol) + self._setting.correlation * LAST_NOISE

    def arrival(self, node: Node, symbol: int, advance: sp.Expr, memory: Values, erred: bool) -> Arrival:
        change = self.tracking.after(node.pair, symbol, self._setting.built.levels.index(advance))
        inputs = self.recent_inputs(node, symbol)[: len(node.inputs)]
        after = Node(change.pair, self._cases.index(memory), inputs, self._note_errors and erred)
        place = self._places.setdefault(self._label(after), len(self.nodes))
        self.nodes += [after] * (place == len(self.nodes))
        return Arrival(place, change.jump, change.values)

    def next_values(self, node: Node, symbol: int, tracking: Values) -> tuple[Values, Values]:
        """The next real coordinates and the next whole ones, given those of the encoders."""
        rule = self._setting.rule
        memory = rule.next_reals(rule.steps[node.case]).values()
        inputs = self._inputs.counted(self.recent_inputs(node, symbol)[: len(self._inputs.values)])
        noise = [RESIDUAL - self.tracking.shift(node.pair, symbol)] if self._setting.correlation else []
        return self._sorted((*memory, *tracking, *inputs, *noise))

    def _sorted(self, values: Sequence[sp.Expr]) -> tuple[Values, Values]:
        named = dict(zip(self.coordinates, values, strict=True))
        return tuple(named[x] for x in self.reals), tuple(named[x] for x in self.wholes)
