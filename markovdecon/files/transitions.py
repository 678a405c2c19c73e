"""From a file in any format to a stochastic matrix, with its labels."""

import os
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

from markovdecon.files import explicit
from markovdecon.files.absorbing import add_loops
from markovdecon.files.arrays import NPY, NPZ
from markovdecon.files.blocks import BLOCK_SIZE, ends_of
from markovdecon.files.cells import table_of
from markovdecon.files.edge_lists import NumberedEdges, edges_in, long_edge_list, read_edge_list
from markovdecon.files.entries import Entries, EntryList, Matrix, matrix_of
from markovdecon.files.formats import refuse_binary_formats, refuse_model_suffixes, refuse_model_texts
from markovdecon.files.matrix_arrays import read_matrix_arrays
from markovdecon.files.matrix_tables import read_matrix_table
from markovdecon.files.row_sums import RowSums
from markovdecon.files.surroundings import core_rows
from markovdecon.files.text import LINE_END, Document, numbered


class Transitions(NamedTuple):
    """A stochastic ``matrix``, its states' ``labels`` if any, and the ``sets`` of a .lab file."""

    matrix: Matrix
    labels: list[str] | None
    sets: dict[str, list[int]]


def transitions_in(
    document: Document,
    transpose: bool,
    normalize: bool,
    lab: str | os.PathLike[str] | None = None,
    absorbing: bool | Collection[str] = False,
) -> Transitions:
    """``absorbing`` says that states without a row absorb, or names some that may."""
    content = document.read()
    refuse_model_suffixes(document)
    refuse_binary_formats(content, document)
    if content.startswith((NPY, NPZ)):
        weights, labels = read_matrix_arrays(content, document)
        weights = weights.T if transpose else weights
        entries = Entries(weights.shape[0], EntryList(), labels)
    else:
        entries = _entries_in(document.decoded(content), document, transpose, normalize, absorbing)
        if transpose:
            entries.listed.transpose()
        if entries.from_model_checker or entries.has_exits or absorbing is True:
            add_loops(entries, document)
        weights = matrix_of(entries, document)
    if entries.is_pattern:
        document.note(
            "it is a pattern, without weights, so the edges from each state were made equally likely"
        )
    matrix = RowSums(weights, entries, document, transpose).stochastic(normalize or entries.is_pattern)
    if lab is None and entries.from_model_checker:
        lab = explicit.lab_beside(document)
    if lab is not None and entries.labels is not None:
        raise document.error("its states have labels of their own, so a .lab file does not apply to it")
    sets = {} if lab is None else explicit.read_lab(Path(lab), entries.size, document.encoding)
    if entries.initial and not sets.get("init"):
        sets["init"] = list(entries.initial)
    return Transitions(matrix, entries.labels, sets)


def _entries_in(
    text: str, document: Document, transpose: bool, normalize: bool, absorbing: bool | Collection[str]
) -> Entries:
    opening = ends_of(text, BLOCK_SIZE).head
    first = next((line.strip() for _, line in opening if line.strip()), "")
    if first.lower().lstrip("%").startswith("matrixmarket") and first.startswith("%"):
        return explicit.read_matrix_market(first, text, opening, document)
    refuse_model_texts(text, opening, document)
    if explicit.is_tra(text, opening, document):
        return explicit.read_tra(text, opening, document)
    ends = ends_of(text)
    if ends.are_whole or not (graph := long_edge_list(text, ends, document, normalize)):
        if not (rows := core_rows(table_of(numbered(LINE_END.split(text)), document), document)):
            raise document.error("it holds no data")
        if not (found := edges_in(rows, document, normalize)):
            return read_matrix_table(rows, document, transpose, absorbing)
        (graph := NumberedEdges()).add(found.edges)
    return read_edge_list(graph, document, normalize, absorbing)
