"""Elimination without subtraction on Python numbers: fractions, sympy expressions or Arb's."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Generic, TypeAlias, TypeVar

import sympy as sp

State = TypeVar("State", bound=Hashable)
# Fractions and Arb's numbers have the same arithmetic.
Number: TypeAlias = sp.Expr


class ExactElimination(Generic[State]):
    """The factors of I - Q, where Q is ``rows`` on the states ``inside``, all of which can leave.

    States are eliminated in the order given. ``tidy`` is applied to each pivot and multiplier.
    """

    def __init__(
        self,
        rows: Mapping[State, Mapping[State, Number]],
        inside: Sequence[State],
        tidy: Callable[[Number], Number],
    ) -> None:
        members = set(inside)
        self._order, self._tidy = inside, tidy
        self._onward = {x: {y: p for y, p in rows[x].items() if y in members and y != x} for x in inside}
        self._back: dict[State, dict[State, Number]] = {x: {} for x in inside}
        self._pivots: dict[State, Number] = {}
        exits = {x: sum(p for y, p in rows[x].items() if y not in members) for x in inside}
        entering: dict[State, set[State]] = {x: set() for x in inside}
        for x, row in self._onward.items():
            for y in row:
                entering[y].add(x)
        for x in inside:
            onward = self._onward[x]
            self._pivots[x] = tidy(exits[x] + sum(onward.values()))
            for source in [y for y in entering[x] if y not in self._pivots]:
                row = self._onward[source]
                share = self._back[x][source] = tidy(row.pop(x) / self._pivots[x])
                exits[source] += share * exits[x]
                for y, p in onward.items():
                    if y != source:
                        row[y] = row.get(y, 0) + share * p
                        entering[y].add(source)

    def solve(self, source: Mapping[State, Number]) -> dict[State, Number]:
        """h with (I - Q) h = source."""
        h = {x: source.get(x, 0) for x in self._order}
        for x in self._order:
            for y, share in self._back[x].items():
                h[y] += share * h[x]
        for x in reversed(self._order):
            h[x] = self._tidy((h[x] + sum(p * h[y] for y, p in self._onward[x].items())) / self._pivots[x])
        return h

    def visits(self, entering: Mapping[State, Number]) -> dict[State, Number]:
        """g with g (I - Q) = entering: the mean number of visits before leaving."""
        g = {x: entering.get(x, 0) for x in self._order}
        for x in self._order:
            g[x] = self._tidy(g[x] / self._pivots[x])
            for y, p in self._onward[x].items():
                g[y] += g[x] * p
        for x in reversed(self._order):
            g[x] = self._tidy(g[x] + sum(g[y] * share for y, share in self._back[x].items()))
        return g
