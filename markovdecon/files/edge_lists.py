"""A chain as a list of edges: on each line a source, a target and a weight."""

import re
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import numpy.typing as npt

from markovdecon.errors import InputError
from markovdecon.files.absorbing import ADVICE, are_meant_to_absorb
from markovdecon.files.blocks import Ends, blocks_of, plain_lines
from markovdecon.files.cells import TextRow, table_of
from markovdecon.files.entries import Entries, EntryList, is_blank, is_weight, sums_to_one
from markovdecon.files.spelling import counts_up, is_whole, shown
from markovdecon.files.surroundings import core_rows
from markovdecon.files.text import Document, is_as_written

_SOURCE = re.compile(
    r"(?i)(?:from|source|src|origin|start|current|von|t0|var1|endnodes_1)(?:[ _.]?(?:state|node|id))?"
)
_TARGET = re.compile(
    r"(?i)(?:to|target|dst|dest|destination|end|next|nach|t1|var2|endnodes_2)(?:[ _.]?(?:state|node|id))?"
)
_WEIGHT = re.compile(r"(?i)p|prob\w*|weights?|counts?|n|freq\w*|value|proportion|rates?")
_NETWORKX_WEIGHT = re.compile(r"\{'\w+': ?(?:np\.\w+\()?([^,(){}]+)\)?\}")


class ListedEdge(NamedTuple):
    source: str
    target: str
    weight: str
    line: int


class EdgeList(NamedTuple):
    """The ``edges``, and the ``columns`` of their three parts."""

    edges: list[ListedEdge]
    columns: list[int]


def edges_in(rows: list[TextRow], document: Document, normalize: bool) -> EdgeList | None:
    """None if the table is no list of edges."""
    rows = [_with_plain_weight(row) for row in rows]
    header, *body = rows
    if body and (columns := _named_columns(header.cells, body, document)):
        return EdgeList(_edges(body, columns, document), columns)
    if all(len(cells) == 2 and not any(map(is_weight, cells)) for _, cells in rows) and body:
        raise document.error("it seems to list edges without weights; give each a probability or a count")
    has_header = bool(body) and not is_weight(header.cells[-1]) and not is_blank(header.cells[-1])
    # A first edge whose weight is damaged still joins two states.
    has_header = has_header and not (len(header.cells) == 3 and _is_edge(header, body))
    body = body if has_header else rows
    has_index = has_header and len(body[0].cells) == 4 and counts_up([cells[0] for _, cells in body])
    has_index = has_index and (not header.cells[0] or len(header.cells) == 3)
    fitting = [row for row in body if len(row.cells) == 3 + has_index]
    if 2 * len(fitting) <= len(body):
        return None
    columns = [has_index + k for k in range(3)]
    edges = _edges(fitting, columns, document)
    if 2 * sum(not is_weight(edge.target) and not is_blank(edge.target) for edge in edges) > len(edges):
        sources = {edge.source for edge in edges}
        is_list = any(edge.target in sources for edge in edges) or not has_header
    else:
        is_list = _are_numbered_edges(edges, has_header, document, normalize)
    return EdgeList(_edges(body, columns, document), columns) if is_list else None


def _is_edge(first: TextRow, others: list[TextRow]) -> bool:
    source, target, _ = first.cells
    ends = {cell for _, cells in others for cell in cells[:2]}
    targets = [cell for _, cells in others for cell in cells[1:2]]
    is_list_shaped = len(others) > 3 or not any(map(is_weight, targets))
    return is_list_shaped and source in ends and target in ends


def _with_plain_weight(row: TextRow) -> TextRow:
    """networkx writes a weight as {'weight': 0.5}."""
    if row.cells[-1].endswith("}") and (match := _NETWORKX_WEIGHT.fullmatch(" ".join(row.cells[2:]))):
        return TextRow(row.line, [*row.cells[:2], match[1]])
    return row


def _named_columns(header: list[str], body: list[TextRow], document: Document) -> list[int] | None:
    """The columns of the source, the target and the weight, if the header names the first two."""
    header = [""] * (len(body[0].cells) == len(header) + 1) + header
    source, target, weight = (
        [k for k, name in enumerate(header) if pattern.fullmatch(name)]
        for pattern in (_SOURCE, _TARGET, _WEIGHT)
    )
    if len(source) != 1 or len(target) != 1:
        return None
    if len(body) == len(header) and all(sums_to_one(cells) for _, cells in body):
        return None
    # "start" and "end" may be states, and Var1 and Var2 the first columns of a matrix.
    ends = [cells[k] for _, cells in body for k in source + target if k < len(cells)]
    is_matrix_shaped = len(header) - 1 <= len(body) <= len(header)
    is_plain = [header[k].lower() for k in source + target] in (["from", "to"], ["source", "target"])
    if is_matrix_shaped and not (is_plain or weight) and all(map(is_weight, ends)):
        return None
    if any(cells[0] in header[1:] for _, cells in body) and all(map(is_weight, ends)):
        return None
    others = [k for k, name in enumerate(header) if name and k not in source + target]
    probabilities = [k for k in weight if header[k].lower().startswith("p")]
    weight = probabilities or weight or others
    if len(weight) != 1:
        raise document.error(
            "it lists edges, but needs exactly one column named probability, weight or count"
        )
    if header[weight[0]].lower().startswith("rate"):
        raise document.error(
            "it lists rates, as of a continuous-time chain (CTMC); only discrete-time chains are read. "
            "If they are probabilities, name the column so"
        )
    if len(others) > 1:
        document.note(f"the weights were read from the column {shown(header[weight[0]])}")
    return source + target + weight


def _edges(rows: list[TextRow], columns: list[int], document: Document) -> list[ListedEdge]:
    edges, width = [], len(rows[len(rows) // 2].cells)
    for line, cells in rows:
        if len(cells) != width or len(cells) <= max(columns):
            raise document.error(
                f"expected a source, a target and a weight, not {shown(' '.join(cells))}", line
            )
        source, target, weight = (cells[k] for k in columns)
        edges.append(ListedEdge(source, target, weight, line))
    return edges


def _are_numbered_edges(
    edges: list[ListedEdge], has_header: bool, document: Document, normalize: bool
) -> bool:
    """Three columns of numbers may be a small matrix too, which has the benefit of the doubt."""
    if not all(_is_state_number(edge.source) and _is_state_number(edge.target) for edge in edges):
        return False
    if len(edges) > 4:
        return True
    weights = defaultdict(list)
    for edge in edges:
        weights[edge.source].append(edge.weight)
    is_closed = all(edge.target in weights for edge in edges)
    if not is_closed or len({(edge.source, edge.target) for edge in edges}) < len(edges):
        return False
    rows = [[edge.source, edge.target, edge.weight] for edge in edges]
    if all(map(sums_to_one, rows[-3:])) or (len(edges) == 2 and all(sums_to_one(row[1:]) for row in rows)):
        return False
    is_matrix_shaped = len(edges) < 4 or (not has_header and counts_up(rows[0]))
    if not is_matrix_shaped or (all(map(sums_to_one, weights.values())) and not normalize):
        return True
    if normalize:
        document.note("it was read as a matrix; if it lists edges, give it the header from,to,weight")
    return False


def _is_state_number(cell: str) -> bool:
    """numpy's savetxt writes even whole numbers as 1.000e+00."""
    return is_whole(_state(cell))


def _state(cell: str) -> str:
    if "e+" in cell and re.fullmatch(r"[0-9]\.[0-9]{7,20}e\+00?[0-9]", cell) and float(cell).is_integer():
        return str(int(float(cell)))
    return cell


class NumberedEdges:
    """Edges between states that are numbered as their ``names`` come."""

    def __init__(self) -> None:
        self.names: dict[str, int] = {}
        self.listed = EntryList()

    def add(self, edges: list[ListedEdge]) -> None:
        if edges:
            self.add_columns(*zip(*edges, strict=True))

    def add_columns(
        self, sources: Sequence[str], targets: Sequence[str], weights: Sequence[str], lines: npt.ArrayLike
    ) -> None:
        names = self.names
        numbers = ([names.setdefault(name, len(names)) for name in ends] for ends in (sources, targets))
        self.listed.add_columns(next(numbers), next(numbers), weights, lines)


def long_edge_list(text: str, ends: Ends, document: Document, normalize: bool) -> NumberedEdges | None:
    """The edges, if the text's ends show a list of them, and all the lines between are plain."""
    trial, graph = replace(document, notes=[]), NumberedEdges()
    try:
        table = table_of(ends.head + ends.tail, trial)
        rows = core_rows(table, trial)
        found = edges_in(rows, trial, normalize) if rows else None
    except InputError:
        return None
    last, cells = ends.head[-1][0], dict(table.rows)
    if not found or any(line > found.edges[0].line for line, _ in table.comments):
        return None
    edge = next((edge for edge in found.edges if edge.line == last), None)
    if edge is None or tuple(cells[last][k] for k in found.columns) != edge[:3]:
        return None
    graph.add([edge for edge in found.edges if edge.line <= last])
    for block in blocks_of(text, ends.middle):
        lines, records = plain_lines(block, table.delimiter, [object] * len(cells[last]))
        if len(lines) < len(block.lines) or not is_as_written(block.text):
            return None
        sources, targets, weights = ([cell.strip() for cell in records[f"f{k}"]] for k in found.columns)
        graph.add_columns(sources, targets, weights, last + lines)
    graph.add([edge for edge in found.edges if edge.line > last])
    if "" in graph.names or any('"' in name for name in graph.names):
        return None
    document.notes += trial.notes
    return graph


def read_edge_list(
    graph: NumberedEdges, document: Document, normalize: bool, absorbing: bool | Collection[str]
) -> Entries:
    listed, names = graph.listed, list(map(_state, graph.names))
    sources, targets, weights, lines = listed.columns
    is_nameless = np.array([not name for name in names])
    for entry in listed.where(
        is_nameless[sources] | is_nameless[targets] | (weights == listed.spellings.get("", -1))
    ):
        raise document.error("a cell is empty", entry.line)
    left, entered = (dict.fromkeys(names[k] for k in _in_order(ends)) for ends in (sources, targets))
    exits, entries = [x for x in entered if x not in left], [x for x in left if x not in entered]
    if exits and not are_meant_to_absorb(exits, entries, absorbing):
        line = lines[np.argmax(targets == names.index(exits[0]))]
        raise document.error(f"no edge leaves {shown(exits[0])}; check its spelling, or, {ADVICE}", line)
    labels = [*left, *exits]
    if all(map(is_whole, labels)):
        labels.sort(key=int)
    index = {label: k for k, label in enumerate(labels)}
    listed.columns[:2] = np.array([index[name] for name in names])[listed.columns[:2]]
    pairs = sources.astype(np.int64) * len(labels) + targets
    order = np.argsort(pairs, kind="stable")
    if len(again := order[1:][np.diff(pairs[order]) == 0]):
        k = again.min()
        if not normalize:
            raise document.error(
                f"the edge from {shown(labels[sources[k]])} to {shown(labels[targets[k]])} is already on "
                f"line {lines[np.argmax(pairs == pairs[k])]}",
                lines[k],
            )
        document.note("the weights of edges that are listed more than once were added")
    spellings: dict[str, str] = {}
    for label in labels:
        if (other := spellings.setdefault(label.casefold(), label)) != label:
            document.note(f"{shown(other)} and {shown(label)} were taken as different states")
    document.note("it was read as a list of edges: source, target, weight")
    return Entries(len(labels), listed, labels, has_exits=bool(exits))


def _in_order(states: np.ndarray) -> list[int]:
    """Each state once, in the order in which they first come."""
    return states[np.sort(np.unique(states, return_index=True)[1])].tolist()
