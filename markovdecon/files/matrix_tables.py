"""A chain's matrix in delimited text, with its labels, totals and remarks."""

from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, replace
from itertools import count

import numpy as np

from markovdecon.files.absorbing import ADVICE, are_meant_to_absorb
from markovdecon.files.cells import TextRow, filled_width
from markovdecon.files.entries import (
    Entries,
    EntryList,
    is_label,
    is_text,
    is_weight,
    rough_weight,
    sums_to_one,
)
from markovdecon.files.spelling import counts_up, is_summary, is_whole, named, shown
from markovdecon.files.state_labels import paired, rows_are_targets, shares_labels
from markovdecon.files.text import Document


@dataclass
class _Grid:
    """The ``body`` of weights, with the labels ``across`` its top and ``down`` its side if it has any."""

    body: list[TextRow]
    across: list[str] | None = None
    down: list[str] | None = None
    corner: str = ""

    @property
    def width(self) -> int:
        return len(self.body[0].cells)

    def column(self, k: int) -> list[str]:
        return [row.cells[k] for row in self.body]

    def drop_columns(self, columns: list[int]) -> None:
        kept = [k for k in range(self.width) if k not in columns]
        self.body = [TextRow(line, [cells[k] for k in kept]) for line, cells in self.body]
        self.across = self.across and [self.across[k] for k in kept]

    def drop_last_row(self) -> None:
        self.body, self.down = self.body[:-1], self.down and self.down[:-1]


def _mostly_labels(cells: list[str]) -> bool:
    return 2 * sum(map(is_label, cells)) >= len(cells) > 0


def read_matrix_table(
    rows: list[TextRow], document: Document, transpose: bool, absorbing: bool | Collection[str]
) -> Entries:
    grid = _grid_of(rows, document)
    _drop_totals(grid, document)
    _drop_remarks(grid, document)
    _require_distinct(grid, document)
    labels, targets = grid.down or grid.across, list(range(grid.width))
    if grid.down and grid.across:
        if rows_are_targets(grid.corner, grid.down, grid.across) and not transpose:
            raise document.error("its labels say that the columns are the starting states: pass --transpose")
        labels, targets = _paired_columns(grid, grid.down, grid.across, document, transpose, absorbing)
    elif len(grid.body) != grid.width:
        raise _not_square(grid, document)
    listed = EntryList()
    for source, (line, cells) in enumerate(grid.body):
        listed.add_columns(np.full(len(cells), source), targets, cells, np.full(len(cells), line))
    size = len(labels or targets)
    return Entries(size, listed, labels, has_exits=size > min(len(grid.body), grid.width))


def _grid_of(rows: list[TextRow], document: Document) -> _Grid:
    widths = Counter(len(cells) for _, cells in rows[1:] or rows)
    width = max(widths, key=lambda n: (widths[n], n))
    top_line, top = rows[0]
    # R's write.table leaves out the corner.
    lacks_corner = len(top) == width - 1 and len(rows) >= width - 1 and _are_names(top)
    if lacks_corner and (len(rows) == width or any(map(is_label, top))):
        rows = [TextRow(top_line, ["", *top]), *rows[1:]]
    rows = _without_index_name(rows)
    for line, cells in rows:
        if len(cells) != width:
            raise document.error(f"it has {len(cells)} cells, but other lines have {width}", line)
    if not _has_header(rows):
        first = [cells[0] for _, cells in rows]
        has_labels = _mostly_labels(first) or (len(rows) == width - 1 and _are_names(first))
        return _labelled(rows, None, int(has_labels and width > 1))
    header, *body = _with_labels_first(rows)
    if not any(map(is_label, header.cells)) and header.cells[0]:
        document.note(f"line {header.line} was taken as the states' labels")
    return _labelled(body, header.cells, _label_columns(header.cells, body))


def _without_index_name(rows: list[TextRow]) -> list[TextRow]:
    """pandas writes the name of a table's index on a line of its own, below the header."""
    if len(rows) > 2 and filled_width(rows[1].cells) == 1:
        name = rows[1].cells[0]
        if is_text(name) and name not in rows[0].cells and len(rows) > len(rows[0].cells):
            return [rows[0], *rows[2:]]
    return rows


def _with_labels_first(rows: list[TextRow]) -> list[TextRow]:
    """The column that repeats the header's labels names the rows, wherever it stands."""
    header, *body = (cells for _, cells in rows)
    if _mostly_labels([cells[0] for cells in body]):
        return rows
    place = 0 if header[0] else 1
    for k in range(place + 1, len(header)):
        column = [cells[k] for cells in body] if is_label(body[0][k]) else []
        if _mostly_labels(column) and shares_labels(column, header):
            order = [other for other in range(len(header)) if other != k]
            order.insert(place, k)
            return [TextRow(line, [cells[other] for other in order]) for line, cells in rows]
    return rows


def _labelled(body: list[TextRow], header: list[str] | None, label_columns: int) -> _Grid:
    return _Grid(
        [TextRow(line, cells[label_columns:]) for line, cells in body],
        across=header and header[label_columns:],
        down=[cells[label_columns - 1] for _, cells in body] if label_columns else None,
        corner=header[label_columns - 1] if header and label_columns else "",
    )


def _are_names(cells: list[str]) -> bool:
    """Distinct, and none of them a probability that is written with a point or a slash."""
    return len(set(cells)) == len(cells) and all(
        is_whole(cell) or (cell and not is_weight(cell)) for cell in cells
    )


def _has_header(rows: list[TextRow]) -> bool:
    top, *others = (cells for _, cells in rows)
    corner, *names = top
    if not others:
        return False
    is_square = len(rows) == len(top)
    if is_square and all(sums_to_one(cells) for _, cells in rows):
        return False
    if not is_weight(corner) and all(names) and shares_labels([cells[0] for cells in others], names):
        return True
    has_row_numbers = not corner and len(names) > 1 and is_text(names[0])
    if has_row_numbers and shares_labels([cells[1] for cells in others], names[1:]):
        return True
    if _mostly_labels(names) and not any(is_weight(name) and not is_whole(name) for name in names):
        return True
    if len(rows) == len(top) + 1:
        is_above_matrix = all(map(sums_to_one, others)) and not sums_to_one(top)
        return (
            _are_names(top)
            or is_above_matrix
            or (is_text(corner) and not any(is_label(cells[0]) for cells in others))
        )
    if is_square and not corner:
        return len(set(names)) == len(names) and (_are_names(names) or counts_up([c[0] for c in others]))
    return not is_weight(corner) and len(rows) >= len(top) and len(names) > 1 and _are_names(names)


def _label_columns(header: list[str], body: list[TextRow]) -> int:
    """Labels may fill no column, the first, or the second beside the rows' numbers."""
    if len(header) < 2:
        return 0
    first, second = ([cells[k] for _, cells in body] for k in (0, 1))
    # The first column may instead hold one merged cell, such as "From".
    if (all(map(is_whole, first)) or sum(map(bool, first)) == 1 < len(first)) and len(header) > 2:
        is_named_again = len(body) == len(header) - 2 and shares_labels(second, header[2:])
        if _mostly_labels(second) or (is_named_again and len(set(second)) == len(second)):
            return 2
    if _mostly_labels(first) or not header[0]:
        return 1
    has_room = len(body) < len(header) - is_summary(header[-1]) or is_summary(first[-1])
    is_distinct = len(set(first)) == len(first)
    return int(has_room and is_distinct and (_are_names(first) or shares_labels(first, header[1:])))


def _drop_totals(grid: _Grid, document: Document) -> None:
    """A last row or column of totals is known by its label, unless that label is a state's."""
    row_label = grid.down[-1] if grid.down else ""
    column_label = grid.across[-1] if grid.across else ""
    has_row, has_column = is_summary(row_label), is_summary(column_label)
    if len(grid.body) < 2 or grid.width < 2:
        return
    if has_row and has_column:
        has_row = has_column = _last_column_sums(grid) and not all(
            sums_to_one(row.cells) for row in grid.body
        )
    elif len(grid.body) == grid.width:
        return
    if has_row:
        document.note(f"skipped the row {shown(row_label)} on line {grid.body[-1].line}, which is no state")
        grid.drop_last_row()
    if has_column:
        document.note(f"skipped the column {shown(column_label)}, which is no state")
        grid.drop_columns([grid.width - 1])


def _last_column_sums(grid: _Grid) -> bool:
    for _, cells in grid.body[:-1]:
        *weights, total = map(rough_weight, cells)
        if not abs(sum(weights) - total) <= 0.021 * total:
            return False
    return True


def _drop_remarks(grid: _Grid, document: Document) -> None:
    """Columns without a number are left out, if the matrix has too many columns with them."""
    if grid.width <= len(grid.body):
        return
    states = grid.down or []
    remarks = [k for k in range(grid.width) if not any(map(is_weight, grid.column(k)))]
    remarks = [k for k in remarks if not (grid.across and grid.across[k] in states)]
    if grid.down is None and any(shares_labels(grid.column(k), grid.across or []) for k in remarks):
        return
    if remarks and grid.width - len(remarks) >= len(grid.body):
        _skip_columns(grid, remarks, "no numbers", document)


def _skip_columns(grid: _Grid, columns: list[int], content: str, document: Document) -> None:
    titles = [shown(grid.across[k]) if grid.across else k + 1 + bool(grid.down) for k in columns]
    document.note(f"skipped the {named('column', titles)}, with {content}")
    grid.drop_columns(columns)


def _require_distinct(grid: _Grid, document: Document) -> None:
    for labels, part in ((grid.down, "row"), (grid.across, "column")):
        seen = set()
        for k, label in enumerate(labels or []):
            line = grid.body[k].line if part == "row" else None
            if not label:
                raise document.error(f"a {part} has no label, but the others have", line)
            if label in seen:
                raise document.error(f"two {part}s have the label {shown(label)}", line)
            seen.add(label)


def _paired_columns(
    grid: _Grid,
    down: list[str],
    across: list[str],
    document: Document,
    transpose: bool,
    absorbing: bool | Collection[str],
) -> tuple[list[str], list[int]]:
    """The states' labels, and each column's state. Columns beside a complete matrix are left out."""
    pairing = paired(down, across)
    targets = [row for row in pairing.row_of_column if row is not None]
    if not targets and len(down) != len(across):
        raise _not_square(grid, document)
    lone_columns = [k for k, row in enumerate(pairing.row_of_column) if row is None]
    lone_rows = sorted(set(range(len(down))).difference(targets))
    if pairing.remark:
        document.note(pairing.remark)
    if lone_columns and not lone_rows and _is_complete_without(grid, lone_columns):
        _skip_columns(grid, lone_columns, "no row of the same label", document)
        return pairing.labels, targets
    only_down, only_across = [pairing.labels[k] for k in lone_rows], [across[k] for k in lone_columns]
    exits, entries = (only_down, only_across) if transpose else (only_across, only_down)
    # A row in the place of a column may be that state under another name. Counts may have anything beside.
    may_be_slip = not targets or set(lone_rows) & set(lone_columns) or _has_counts(grid)
    if (exits or (entries and may_be_slip)) and not (
        are_meant_to_absorb(exits, [] if may_be_slip else entries, absorbing) and targets
    ):
        if not lone_rows:
            raise document.error(
                f"the column {shown(only_across[0])} has no row; add one, or remove the column, or, {ADVICE}"
            )
        unpaired = f", and no row has the label {shown(only_across[0])}" if only_across else ""
        raise document.error(
            f"its label {shown(down[lone_rows[0]])} is not among the columns' labels{unpaired}; check the "
            "spelling, or pass --absorbing if states may lack a column, and those without a row absorb",
            grid.body[lone_rows[0]].line,
        )
    if entries:
        document.note(f"no transition enters {named('state', list(map(shown, entries)))}")
    added = count(len(down))
    return pairing.labels + only_across, [next(added) if k is None else k for k in pairing.row_of_column]


def _has_counts(grid: _Grid) -> bool:
    return any(rough_weight(cell) > 1 for _, cells in grid.body for cell in cells)


def _is_complete_without(grid: _Grid, columns: list[int]) -> bool:
    without = replace(grid)
    without.drop_columns(columns)
    misses = zip(_misses_of_one(without), _misses_of_one(grid), strict=True)
    return all(miss < 0.021 and not miss_with_them < miss for miss, miss_with_them in misses)


def _misses_of_one(grid: _Grid) -> list[float]:
    return [abs(sum(map(rough_weight, cells)) - 1) for _, cells in grid.body]


def _not_square(grid: _Grid, document: Document) -> Exception:
    cause = ""
    if grid.width == len(grid.body) + 1 and _last_column_sums(grid):
        cause = "; the last column seems to hold totals"
    elif len(grid.body) == grid.width + 1 and all(sums_to_one(row.cells) for row in grid.body[:-1]):
        cause = f"; line {grid.body[-1].line} may hold totals or an initial law"
    return document.error(
        f"a matrix must be square, but this has {len(grid.body)} rows and {grid.width} columns of "
        f"entries{cause}"
    )
