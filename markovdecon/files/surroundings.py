"""A chain's table, freed from the titles, footnotes, comments and empty margins around it."""

from collections import Counter, defaultdict

from markovdecon.files.cells import Table, TextRow, commented_rows, filled_width
from markovdecon.files.entries import (
    is_blank,
    is_label,
    is_text,
    is_weight,
    sums_to_one,
)
from markovdecon.files.spelling import counts_up, named
from markovdecon.files.text import Document, without_mark


def core_rows(table: Table, document: Document) -> list[TextRow]:
    """The rows of the table itself, without titles, footnotes and empty margins."""
    rows = sorted([row for row in table.rows if any(row.cells)] + _rows_like_comments(table, document))
    weighted = [cells for _, cells in rows if any(map(is_weight, cells))]
    if not weighted:
        return rows
    widths = Counter(map(len, weighted[len(weighted) // 2 :]))
    width = max(widths, key=lambda n: (widths[n], n))
    on_top = {cell for _, cells in rows[:5] if sum(map(bool, cells)) > 1 for cell in cells}
    titles, footnotes = [], []
    while len(rows) > 1 and _is_title(rows, width):
        titles.append(rows.pop(0).line)
    while not any(map(is_weight, rows[-1].cells)) and rows[-1].cells[0] not in on_top - {""} and rows[1:]:
        footnotes.append(rows.pop().line)
    if titles:
        document.note(f"skipped the title on {named('line', titles)}")
    if footnotes:
        document.note(f"skipped the text below the table, on {named('line', footnotes[::-1])}")
    return _without_margins(rows)


def _rows_like_comments(table: Table, document: Document) -> list[TextRow]:
    """Rows whose label begins like a comment, as #1 or %high do, and a header whose corner does."""
    marked = [row for row in commented_rows(table, document) if len(row.cells) > 2]
    every_row = sorted(table.rows + marked)
    header = [cell for _, cells in every_row[:5] for cell in cells[1:]]
    plain = [cells for _, cells in table.rows if any(map(is_weight, cells))]
    weighted = [row for row in marked if all(is_weight(cell) or is_blank(cell) for cell in row.cells[1:])]
    found = [row for row in weighted if row.cells[0] in header]
    if not found and all(is_label(cells[0]) for cells in plain):
        # Without a header, they are rows if the matrix is square only with them.
        widths = {len(cells) for cells in plain + [row.cells for row in weighted]}
        found = weighted if widths == {len(plain) + len(weighted) + 1} else []
    found = found or _edges_like_comments(marked, plain, table, document)
    labels = {row.cells[0] for row in table.rows + found}
    first_line = min((row.line for row in table.rows + found), default=0)
    headers = [row for row in marked if row.line < first_line and set(row.cells[1:]) == labels]
    return found + headers[-1:]


def _edges_like_comments(
    marked: list[TextRow], plain: list[list[str]], table: Table, document: Document
) -> list[TextRow]:
    """In a list of edges, the marked lines that are edges too, and not those that have been commented out."""
    if not marked or not plain or sum(is_label(cell) for cell in plain[-1]) < 2:
        return []
    weights = [k for k, cell in enumerate(plain[-1]) if is_weight(cell)]
    shaped = [
        row
        for row in marked
        if len(row.cells) == len(plain[-1]) and not any(is_text(row.cells[k]) for k in weights)
    ]
    targets = {cell for cells in plain + [row.cells for row in shaped] for cell in cells[1:]}
    states = {cells[0] for _, cells in shaped}.union(*plain)
    weights_from = defaultdict(list)
    for cells in plain + [row.cells for row in shaped]:
        weights_from[cells[0]].append(cells[weights[-1]])
    are_laws = sums_to_one(weights_from[plain[-1][0]])

    def is_edge(source: str, *others: str) -> bool:
        bare = without_mark(source)
        is_new = bare not in states and bare not in targets and bool(bare or table.delimiter)
        leads_in = any(is_label(cell) and cell in states for cell in others)
        # With a damaged weight it is an edge, which will be refused.
        own = weights_from[source]
        is_whole_law = sums_to_one(own) or not are_laws or not all(map(is_weight, own))
        return source in targets or (is_new and leads_in and is_whole_law)

    found = [row for row in shaped if is_edge(*row.cells)]
    if found:
        document.note(f"read {named('line', [row.line for row in found])} as edges, not as comments")
    if skipped := sorted({row.line for row in shaped}.difference(row.line for row in found)):
        document.note(f"skipped {named('line', skipped)}, as edges that have been commented out")
    return found


def _is_title(rows: list[TextRow], width: int) -> bool:
    cells, below = rows[0].cells, rows[1].cells
    if not any(map(is_text, cells)):
        return False
    if sum(map(bool, cells)) == 1 and (width > 2 or len(cells) < width):
        return True
    names = [cell for cell in cells[1:] if cell]
    if len(names) > 1 and set(names) <= {row.cells[0] for row in rows[1:]}:
        return False
    is_header_below = sum(map(is_text, below[1:])) > len(below[1:]) / 2 and not any(map(is_weight, below))
    if is_header_below and not any(map(is_weight, cells)):
        return True
    first_column = [row.cells[0] for row in rows[1:]]
    if not (any(map(is_label, first_column)) or counts_up(first_column)):
        # A bare matrix is complete without this row, as is one below a row of its states' numbers.
        is_bare = len(rows) == width + 1 and len(cells) < width
        if is_bare or (len(rows) == width + 2 and counts_up(below)):
            return True
    has_weights_only = all(map(is_weight, cells[1:]))
    return not has_weights_only and not width - 1 <= len(cells) <= width and filled_width(cells) != width


def _without_margins(rows: list[TextRow]) -> list[TextRow]:
    margin = min(next(k for k, cell in enumerate(cells) if cell) for _, cells in rows)
    end = max(filled_width(cells) for _, cells in rows)
    if len(rows) == len(rows[0].cells) and not any(is_label(cell) for cell in rows[-1].cells):
        # In a bare square matrix, an empty column is a state that nothing enters.
        margin, end = 0, max(end, len(rows))
    return [TextRow(line, cells[margin:end]) for line, cells in rows]
