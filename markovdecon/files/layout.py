"""A recording's table: its rows of samples, and the names of its columns."""

import re
from dataclasses import dataclass
from itertools import pairwise

from markovdecon.files.cells import Table, TextRow, commented_rows, filled_width
from markovdecon.files.headings import first_sample, note_possible_header
from markovdecon.files.shapes import TableShape, shape_of, with_sparse_columns
from markovdecon.files.spelling import (
    is_number,
    is_word,
    shown,
)
from markovdecon.files.text import Document, without_mark


@dataclass(frozen=True)
class Layout:
    """The ``rows`` of samples and their ``shape``.

    ``names`` is the header next to the samples, if any. ``other_names`` come from the lines above it, and
    from comments. The samples begin below ``last_heading``, which is a line's number or 0.
    """

    rows: list[TextRow]
    shape: TableShape
    names: list[str]
    other_names: list[list[str]]
    last_heading: int


def layout_of(table: Table, document: Document, header_line: int | None = None) -> Layout:
    rows = _with_short_columns_filled(_with_marked_labels(table, document))
    below = rows if header_line is None else [row for row in rows if row.line > header_line]
    shape = shape_of(below, document)
    first = first_sample(rows, shape, document) if header_line is None else len(rows) - len(below)
    headings = [row for row in rows[:first] if any(row.cells)]
    if headings:
        last = " ".join(headings[-1].cells).strip()
        document.note(f"the samples begin on line {rows[first].line}; above is {shown(last)}")
    elif header_line is None:
        note_possible_header(rows[first], shape, document)
    aligned = [_aligned(row, shape, table) for row in reversed(headings[-50:])]
    names, *other_names = aligned or [[]]
    if all(map(is_number, names)):
        # Among 0, 1, 2, … a column's number keeps its meaning.
        names, other_names = [], [names, *other_names]
    other_names += _names_in_comments(table, rows[first].line, shape)
    return Layout(
        rows[first:],
        with_sparse_columns(shape, rows[first:]),
        names,
        [found for found in other_names if found],
        headings[-1].line if headings else 0,
    )


def _with_marked_labels(table: Table, document: Document) -> list[TextRow]:
    """The rows, among them those that only look like comments because their label is, say, #1."""
    marked = commented_rows(table, document)
    numeric = [row for row in table.rows if any(map(is_number, row.cells))]
    numeric = numeric or [row for row in marked if any(map(is_number, row.cells[1:]))][-1:]
    if not marked or not numeric:
        return table.rows
    shape = shape_of(numeric, document)
    found = [row for row in marked if shape.fits_marked_row(row.cells, table.delimiter)]
    # Comments of any shape may stand above a header, and settings among the comments that open a file.
    first = next(row.line for row in numeric if len(row.cells) == shape.width)
    headings = [line for line, cells in table.rows if line < first and any(cells)]
    samples = {line for line, cells in found if without_mark(cells[0])[-1:] not in ("", ":", "=")}
    top = max(headings or [line for line, _ in marked if line < first and line not in samples], default=0)
    return sorted(table.rows + [row for row in found if row.line > top])


def _with_short_columns_filled(rows: list[TextRow]) -> list[TextRow]:
    """Below a header, the last columns may end before the others do. One short row is a fault instead."""
    if len(rows) < 4 or not all(map(is_word, rows[0].cells)):
        return rows
    width = len(rows[0].cells)
    starts_full = len(rows[1].cells) == width and all(map(is_number, rows[1].cells))
    if not starts_full or len(rows[-2].cells) >= width:
        return rows
    if any(len(above.cells) < len(below.cells) for above, below in pairwise(rows)):
        return rows
    return [TextRow(line, cells + [""] * (width - len(cells))) for line, cells in rows]


def _aligned(heading: TextRow, shape: TableShape, table: Table) -> list[str]:
    """A heading as names for the columns, in their order; empty if it has no name for most of them."""
    cells, delimiter = heading.cells, table.delimiter
    width = shape.width if delimiter is None else max(map(filled_width, shape.typical))
    if delimiter is None and len(cells) != width:
        cells = _respaced(table.opening.get(heading.line, " ".join(cells)), width) or cells
    if len(cells) == width - 1 and shape.begins_with_row_names():
        cells = ["", *cells]
    fits = len(cells) == width if delimiter is None else len(cells) >= width
    return cells if fits and 2 * sum(map(bool, cells[:width])) >= width else []


def _respaced(text: str, width: int) -> list[str]:
    """A header that is parted otherwise than the samples, cut into ``width`` names if there is a way."""
    if width == 1:
        return [text.strip().strip('"')]
    # The last way leaves a unit in brackets with its name.
    for separator in ("\t", ";", ",", r"\s{2,}", r"\s+(?![\s(\[])"):
        if len(names := re.split(separator, text.strip())) == width:
            return [name.strip(' "') for name in names]
    return []


def _names_in_comments(table: Table, first_line: int, shape: TableShape) -> list[list[str]]:
    """numpy's savetxt, among others, writes its header as a comment."""
    width = max(filled_width(row) for row in shape.typical)
    texts = [without_mark(text) for line, text in table.comments if line < first_line]
    found = [_respaced(re.sub(r"(?i)^\s*(columns|fields):", "", text), width) for text in texts[-3:]]
    return [names for names in reversed(found) if names and not any(map(is_number, names[:1]))]
