"""A directed graph with named nodes, for the checkers, which would otherwise wait for networkx to import."""

from collections.abc import Hashable, Iterable, Iterator
from typing import Generic, TypeVar

import numpy as np
from scipy import sparse

from markovdecon.markov import graphs

Node = TypeVar("Node", bound=Hashable)


class Digraph(Generic[Node]):
    """The nodes keep the order in which they were added.

    >>> graph = Digraph(edges=["ab", "bc", "cb"])
    >>> sorted(graph.reached("b")), graph.within("bc").period()
    (['b', 'c'], 2)
    """

    def __init__(self, nodes: Iterable[Node] = (), edges: Iterable[tuple[Node, Node]] = ()) -> None:
        self.successors: dict[Node, dict[Node, None]] = {}
        self.add(nodes, edges)

    def __iter__(self) -> Iterator[Node]:
        return iter(self.successors)

    def __contains__(self, node: object) -> bool:
        return node in self.successors

    def add(self, nodes: Iterable[Node] = (), edges: Iterable[tuple[Node, Node]] = ()) -> None:
        for node in nodes:
            self.successors.setdefault(node, {})
        for source, target in edges:
            self.successors.setdefault(source, {})[target] = None
            self.successors.setdefault(target, {})

    def edges(self) -> Iterator[tuple[Node, Node]]:
        return ((source, target) for source, targets in self.successors.items() for target in targets)

    def reversed(self) -> "Digraph[Node]":
        return Digraph(self, ((target, source) for source, target in self.edges()))

    def within(self, nodes: Iterable[Node]) -> "Digraph[Node]":
        """Some of the nodes, with the edges between them."""
        kept = dict.fromkeys(nodes)
        return Digraph(kept, ((x, y) for x in kept for y in self.successors[x] if y in kept))

    def reached(self, sources: Iterable[Node]) -> set[Node]:
        """The sources, and all to which they lead."""
        found = set(pending := list(sources))
        while pending:
            pending += (new := [x for x in self.successors[pending.pop()] if x not in found])
            found.update(new)
        return found

    def closed_classes(self) -> list[set[Node]]:
        nodes = list(self)
        return [{nodes[k] for k in members} for members in graphs.closed_classes(self._matrix())]

    def period(self) -> int:
        """The greatest common divisor of the lengths of the cycles, if all nodes reach one another."""
        return graphs.period_of(self._matrix(), np.arange(len(self.successors)))

    def _matrix(self) -> sparse.csr_array:
        index = {node: k for k, node in enumerate(self)}
        rows, columns = np.array([(index[x], index[y]) for x, y in self.edges()], np.int32).reshape(-1, 2).T
        return sparse.csr_array((np.ones(len(rows)), (rows, columns)), (len(index), len(index)))
