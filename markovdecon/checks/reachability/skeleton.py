"""Reachability on infinitely many levels, from a finite graph.

A process names finitely many nodes per level, and the steps between them that are sure to be
possible, or that cannot be ruled out. On a tail these repeat, so a path that is found there can be
shifted outward without end. Where jumps have no bound, a step may be known only to lead nearer, or further.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import cache, cached_property
from typing import NamedTuple

import sympy as sp
from sympy.core.relational import Relational

from markovdecon.errors import AnalysisError
from markovdecon.markov.description.notation import WrittenState
from markovdecon.markov.description.space import State
from markovdecon.markov.digraph import Digraph
from markovdecon.markov.form import DescribedForm
from markovdecon.markov.spans import FAR, Block, Span, Tail
from markovdecon.symbolic.cells import polynomial_roots

# A graph of this size takes some seconds to build and search.
MOST_NODES = 200_000
# From a node, to a node, with a jump.
Edge = tuple[int, int, int]
# A node and its level.
Place = tuple[int, int]
# A place, or a node with a residue and whether it stands for the far levels above.
Folded = tuple[int, ...]


class Leap(NamedTuple):
    """Steps that might land on any level between two ends that is ``residue`` modulo ``modulus``."""

    source: int
    target: int
    lowest: float
    highest: float
    residue: int = 0
    modulus: int = 1


class Ways(NamedTuple):
    """The nodes with a sure step to a level nearer 0, to one further out, and to levels without end."""

    inward: frozenset[int] = frozenset()
    outward: frozenset[int] = frozenset()
    endless: frozenset[int] = frozenset()


class LevelSteps(ABC):
    """One process's steps. ``residue`` is that of the level modulo ``length``."""

    process: DescribedForm
    nodes: int
    length: int
    # Levels nearer 0 than this may be examined one by one.
    most_levels: int

    @abstractmethod
    def sure(self, span: Span, residue: int) -> frozenset[Edge]:
        """Steps that have positive probability from every state of their node."""

    @abstractmethod
    def possible(self, span: Span, residue: int) -> frozenset[Edge]:
        """All the steps that might have, but for the leaps."""

    def ways(self, span: Span, residue: int, side: int) -> Ways:
        """What is sure of the jumps that have no bound, on one side."""
        return Ways()

    def leaps(self, span: Span, level: int, modulus: int) -> list[Leap]:
        """All that such jumps might do, from those levels of a span that are ``level`` modulo ``modulus``."""
        return []

    @abstractmethod
    def state(self, place: Place) -> State:
        """A state of the node."""

    def written(self, place: Place) -> WrittenState:
        """That state as users write it, for a witness."""
        return self.process.notation.written_state(self.state(place))

    def describe(self, place: Place) -> str:
        """That state in words."""
        return self.process.notation.describe_state(self.state(place))

    def counts(self, node: int) -> bool:
        """Whether the node has positive measure."""
        return True


def _settled_tails(steps: LevelSteps, edges: Callable[[Tail, int], Hashable]) -> list[Tail]:
    """For each open side, the longest tail on which the steps are those of the far end."""
    process, tails = steps.process, []
    for side in process.levels.sides:
        candidates = [
            t
            for t in process.levels.tails(side)
            if t.start <= process.levels.tail_start(side) + steps.most_levels
        ]
        settled = (
            t
            for t in candidates
            if all(edges(t, r) == edges(Tail(side, FAR), r) for r in range(steps.length))
        )
        tails.append(next(settled, candidates[0]))
    return tails


def _require_small(steps: LevelSteps, window: Block, core: Block) -> None:
    if window.size * steps.nodes > MOST_NODES or core.size > 4 * steps.most_levels + 200:
        raise AnalysisError(f"the levels from {window.lower:,} to {window.upper:,} are too many to examine")


class Skeleton:
    """The steps that are sure. What it can reach, the process can."""

    def __init__(self, steps: LevelSteps) -> None:
        self.steps, process, self._edges = steps, steps.process, cache(steps.sure)
        self._ways = cache(steps.ways)
        self.tails = _settled_tails(steps, lambda t, r: (self._edges(t, r), self._ways(t, r, t.side)))
        far = [jump for t in self.tails for r in range(steps.length) for _, _, jump in self._edges(t, r)]
        self._period = steps.length * math.lcm(2, math.gcd(*far) or 1)
        core, margin = (
            process.levels.between(self.tails),
            2 * self._period + (2 + min(steps.nodes, 12)) * max([process.stride, *map(abs, far)]),
        )
        self.inner, window = (
            process.levels.clipped(
                core.lower - m * (process.levels.lower is None),
                core.upper + m * (process.levels.upper is None),
            )
            for m in (margin, 2 * margin)
        )
        _require_small(steps, window, core)
        # Only the steps in the first graph repeat along the tails.
        self._repeating = Digraph(self.places(window))
        for level in window.levels():
            edges = self._edges(self.span_of(level), level % steps.length)
            self._repeating.add(
                edges=(((a, level), (b, level + j)) for a, b, j in edges if level + j in window)
            )
        self.graph = self._repeating if process.has_bounded_jumps else self._repeating.within(self._repeating)
        for level in () if process.has_bounded_jumps else window.levels():
            edges = self._edges(Block(level, level), level % steps.length)
            self.graph.add(
                edges=(((a, level), (b, level + j)) for a, b, j in edges if j and level + j in window)
            )

    def span_of(self, level: int) -> Span:
        return next((tail for tail in self.tails if level * tail.side >= tail.start), Block(level, level))

    def places(self, block: Block) -> list[Place]:
        return [(node, level) for level in block.levels() for node in range(self.steps.nodes)]

    def rim(self, tail: Tail) -> Block:
        """The outermost inner levels, one of each kind. Every level beyond is one of these, shifted."""
        end = self.inner.upper if tail.side > 0 else self.inner.lower
        return Block(*sorted((end, end - tail.side * (self._period - 1))))

    def _on(self, tail: Tail) -> Digraph[Place]:
        return self._repeating.within(x for x in self.graph if x[1] * tail.side >= tail.start)

    def _ways_from(self, level: int, side: int) -> Ways:
        return self._ways(self.span_of(level), level % self.steps.length, side)

    def _returning(self, tail: Tail) -> set[Place]:
        """The places of the rim from which a level nearer 0 is reached."""
        backward, found = self._on(tail).reversed(), set[Place]()
        for level in self.rim(tail).levels():
            nearer = [place for place in backward if (place[1] - level) * tail.side < 0]
            nearer += [(node, level) for node in self._ways_from(level, tail.side).inward]
            found |= backward.reached(nearer) & set(self.places(Block(level, level)))
        return found

    def _rising(self, tail: Tail) -> set[Place]:
        """Places from which levels ever further out on a tail are reached."""
        part, rim = self._on(tail), self.places(self.rim(tail))
        found = {x for x in rim if (x[0], x[1] + tail.side * self._period) in part.reached([x])}
        if all(
            (node, level) in found or node in self._ways_from(level, tail.side).outward for node, level in rim
        ):
            found = set(rim)
        return found | {x for x in self.graph if x[0] in self._ways_from(x[1], tail.side).endless}

    def leads_out(self, sides: Sequence[int]) -> bool:
        """Whether every state leads to levels ever further out, on one of the given sides."""
        rising = [place for tail in self.tails if tail.side in sides for place in self._rising(tail)]
        for tail in self.tails:
            backward = self._on(tail).reversed()
            found = backward.reached(place for place in rising if place in backward)
            if not (self._returning(tail) | found).issuperset(self.places(self.rim(tail))):
                return False
        return self.graph.reversed().reached(rising) >= set(self.places(self.inner))

    @cached_property
    def hub(self) -> set[Place]:
        """Places that can be reached from every state at all, and that reach one another. It may be empty."""
        if not all(self._returning(tail).issuperset(self.places(self.rim(tail))) for tail in self.tails):
            return set()
        # Among the places that lead to an inner one, each closed class holds an inner one.
        leading = self.graph.within(self.graph.reversed().reached(self.places(self.inner)))
        return closed[0] if len(closed := leading.closed_classes()) == 1 else set()

    @cached_property
    def reached(self) -> set[Place]:
        """The places that can be reached from the hub."""
        return self.graph.reached(self.hub)

    def perpetual(self, tail: Tail) -> set[Place]:
        """Reached places on a tail, all of whose shifts outward are reached too."""
        part, found = self._on(tail), set[Place]()
        for node, level in sorted(
            (place for place in self.reached if place in part), key=lambda p: p[1] * tail.side
        ):
            shifted = node, level + tail.side * self._period
            if (node, level) not in found and shifted in (onward := part.reached([(node, level)])):
                found |= onward
        if not self.steps.process.has_bounded_jumps and self.reached & self._rising(tail):
            # Far levels are reached. If each leads to all the places one period nearer, then all are.
            rim = self.places(self.rim(tail))
            if all(
                part.reached([(node, level + tail.side * self._period)]) >= set(rim) for node, level in rim
            ):
                found.update(rim)
        return found


class FoldedGraph:
    """Every step that is possible, with each tail folded to a few nodes.

    What it cannot reach, nothing can.
    """

    def __init__(self, steps: LevelSteps) -> None:
        self.steps, process, edges = steps, steps.process, cache(steps.possible)
        tails = _settled_tails(steps, edges)
        jumps = [jump for t in tails for r in range(steps.length) for _, _, jump in edges(t, r)]
        spread = math.gcd(*(jump - jumps[0] for jump in jumps))
        modulus = math.lcm(2, steps.length, math.gcd(*jumps) or 1, spread or 1)
        core, margin = process.levels.between(tails), modulus + process.stride
        self.window, outer = (
            process.levels.clipped(core.lower - m, core.upper + m)
            for m in (margin, 2 * margin + process.stride)
        )
        _require_small(steps, outer, core)

        def folded(node: int, level: int) -> Folded:
            return (
                (node, level) if level in self.window else (node, level % modulus, level > self.window.upper)
            )

        self.graph = Digraph[Folded]()
        for level in outer.levels():
            span = next((tail for tail in tails if level * tail.side >= tail.start), Block(level, level))
            self.graph.add(folded(node, level) for node in range(steps.nodes))
            found = [(a, b, level + j) for a, b, j in edges(span, level % steps.length)]
            self.graph.add(
                edges=((folded(a, level), folded(b, to)) for a, b, to in found if to in process.levels)
            )
            side = (level > self.window.upper) - (level < self.window.lower)
            beyond = Tail(side, 1 + max(side * self.window.lower, side * self.window.upper))
            for leap in steps.leaps(beyond if side else Block(level, level), level, modulus):
                landings = self._landings(leap, outer, modulus)
                self.graph.add(
                    edges=((folded(leap.source, level), folded(leap.target, to)) for to in landings)
                )

    def _landings(self, leap: Leap, outer: Block, modulus: int) -> Iterator[int]:
        """The levels that a leap might reach. Those outside the window stand for all their like."""
        for level in outer.levels():
            if level in self.window:
                fits = leap.lowest <= level <= leap.highest and (level - leap.residue) % leap.modulus == 0
            else:
                passes = (
                    leap.highest > self.window.upper
                    if level > self.window.upper
                    else leap.lowest < self.window.lower
                )
                fits = passes and (level - leap.residue) % math.gcd(leap.modulus, modulus) == 0
            if fits:
                yield level

    def closed_sets(self) -> list[set[Folded]]:
        return self.graph.closed_classes()

    def separated(self) -> tuple[Place, Place] | None:
        """A place, and one of positive measure that it never reaches."""
        places = sorted((p for p in self.graph if len(p) == 2), key=lambda p: (abs(p[1]), p))
        targets = [place for place in places if self.steps.counts(place[0])]
        for closed in self.closed_sets():
            # A closed set that lies far out is named by its nearest level.
            source = next((place for place in places if place in closed), None)
            if source and (missed := next((place for place in targets if place not in closed), None)):
                return source, missed
        return None


def cuts(steps: LevelSteps) -> Iterator[tuple[int, int]]:
    """Neighbouring levels, wherever a condition switches, from the first of which the second is never
    reached.
    """
    process = steps.process
    if not process.has_bounded_jumps:
        return
    relations = {node for formula in process.formulas for node in formula.atoms(Relational)}
    factors = (
        factor.as_base_exp()[0] for formula in process.formulas for factor in sp.Mul.make_args(formula)
    )
    relations |= {sp.Eq(factor, 0, evaluate=False) for factor in factors if factor.is_Add}
    switches = {
        int(sp.floor(root)) for node in relations for root in polynomial_roots(node, process.level) or []
    }
    for centre in sorted({0, process.levels.lower or 0, process.levels.upper or 0, *switches}, key=abs) + [
        side * FAR for side in process.levels.sides
    ]:
        for level, side in ((centre + offset, side) for offset in (-1, 0, 1) for side in (1, -1)):
            pair = Block(*sorted((level, level + side)))
            near = process.levels.clipped(*sorted((level, level - side * max(process.reach - 1, 0))))
            if process.levels.clipped(pair.lower, pair.upper) == pair and near.size <= steps.most_levels:
                landings = (
                    d + jump
                    for d in near.levels()
                    for _, _, jump in steps.possible(Block(d, d), d % steps.length)
                )
                if not any((landing - level) * side > 0 for landing in landings):
                    yield level, level + side
