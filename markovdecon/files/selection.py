"""Which columns or rows of a table are the recording, and how to tell the user so."""

import re
from dataclasses import dataclass, field
from typing import NamedTuple

from markovdecon.errors import InputError
from markovdecon.files.spelling import is_number, is_whole, listed, named, serial_numbers, shown
from markovdecon.files.text import Document

_IDENTIFIER = re.compile(r"(?i)|id|index|idx|no\.?|#|trace|roi|unnamed: 0")


@dataclass(frozen=True)
class TablePart:
    """Which part of a table to read. Rows, columns and the ``header``'s line count from 1.

    With ``gaps`` a missing sample is NaN. ``partial`` is for a column that is filled in only here and there:
    rows may stop short of it, and blank lines above its first value count too.
    """

    column: str | int | None = None
    row: int | None = None
    traces: str | None = None
    gaps: bool = False
    partial: bool = False
    header: int | None = None

    def __post_init__(self) -> None:
        given = [part for part in (self.column, self.row, self.traces) if part is not None]
        if len(given) > 1 or self.traces not in (None, "rows", "columns"):
            raise InputError("choose one of a column, a row, or traces in 'rows' or in 'columns'")
        if self.header is not None and not (isinstance(self.header, int) and self.header >= 0):
            raise InputError(f"the header must be a line's number, or 0 for none, not {self.header!r}")


@dataclass(frozen=True)
class Outline:
    """A table without its values. Columns count from 0.

    ``numeric`` are the columns that hold numbers, and ``along_row`` those that make up a row's trace.
    """

    height: int
    width: int
    numeric: list[int]
    along_row: list[int]
    names: list[str] = field(default_factory=list)
    other_names: list[list[str]] = field(default_factory=list)

    def title(self, column: int) -> str:
        """As in "2 ('CH1', 'Volt')"."""
        headers = [*self.other_names[:1], self.names]
        cells = [header[column] for header in headers if column < len(header) and header[column]]
        # A number further up is more likely an instrument's setting than a name.
        names = [shown(cell) for cell in cells if cell == cells[-1] or len(cell) < 3 or not is_number(cell)]
        return f"{column + 1} ({', '.join(names)})" if names else str(column + 1)

    def titles(self, columns: list[int]) -> str:
        if len(columns) > 2 and columns == list(range(columns[0], columns[-1] + 1)):
            return f"columns {self.title(columns[0])} to {self.title(columns[-1])}"
        return named("column", [self.title(k) for k in columns])


class Selection(NamedTuple):
    rows: slice
    columns: list[int]
    traces_in_rows: bool


def select(outline: Outline, choice: TablePart, document: Document, wide_from: int) -> Selection:
    """Without a choice, rows are traces if there are ``wide_from`` times as many columns as rows."""
    selection = _selection(outline, choice, document, wide_from)
    if not selection.columns:
        raise document.error("no column holds numbers")
    document.selection = _described(selection, outline)
    if outline.width > 1 or outline.names or outline.other_names:
        document.note(f"read {document.selection}")
    return selection


def _selection(outline: Outline, choice: TablePart, document: Document, wide_from: int) -> Selection:
    every_row, height, numeric = slice(None), outline.height, outline.numeric
    if choice.column is not None:
        return Selection(every_row, [_column(choice.column, outline, document)], False)
    if choice.row is not None:
        if not 1 <= choice.row <= height:
            raise document.error(f"there is no row {choice.row}: the rows of data count from 1 to {height}")
        return Selection(slice(choice.row - 1, choice.row), _samples_along_row(outline, document), True)
    if choice.traces == "columns" or (choice.traces is None and len(numeric) <= 1):
        return Selection(every_row, numeric, False)
    if choice.traces == "rows" or (height == 1 and not outline.names):
        return Selection(every_row, _samples_along_row(outline, document), True)
    if not outline.names and len(numeric) >= wide_from * height:
        document.note(f"each of its {height} rows was read as a trace; --row or --column picks one")
        return Selection(every_row, _samples_along_row(outline, document), True)
    raise document.error(
        f"it has {height} rows, and numbers in {outline.titles(numeric)}: choose --column, --row, "
        "or --traces rows|columns"
    )


def _described(selection: Selection, outline: Outline) -> str:
    columns = outline.titles(selection.columns)
    if not selection.traces_in_rows:
        return "the only column" if outline.width == 1 and columns == "column 1" else columns
    numbers = range(1, outline.height + 1)[selection.rows]
    rows = f"row {numbers[0]}" if len(numbers) == 1 else f"rows 1 to {numbers[-1]}"
    return f"{rows}, {columns}"


def _samples_along_row(outline: Outline, document: Document) -> list[int]:
    """Under a header such as id, x, 0, 1, 2, … only the numbered columns are samples."""
    names = {k: outline.names[k] for k in outline.along_row if k < len(outline.names)}
    if not names:
        return outline.along_row
    families: dict[str, list[int]] = {}
    for k, name in names.items():
        families.setdefault("0" if is_number(name) else re.sub(r"[0-9]+", "0", name), []).append(k)
    columns = max(families.values(), key=len)
    in_family = [names[k] for k in columns]
    is_series = (
        len(columns) > 1 if is_number(in_family[0]) else len(columns) > 2 and serial_numbers(in_family)
    )
    if not is_series:
        columns = [k for k in outline.along_row if not _IDENTIFIER.fullmatch(names.get(k, "unnamed"))]
    if others := sorted(set(outline.along_row) - set(columns)):
        document.note(f"left out {outline.titles(others)}, which the header sets apart from the samples")
    return columns


def _column(wanted: str | int, outline: Outline, document: Document) -> int:
    """A name in the header comes first, then a column's number, then a name further up."""
    text = str(wanted).strip()
    is_position = text.isdecimal() and len(text) < 10 and 1 <= int(text) <= outline.width
    position = [int(text) - 1] if is_position else []
    in_header = _columns_named(text, [outline.names])
    further_up = _columns_named(text, outline.other_names)
    if not further_up and text.startswith(("#", "%")):
        # A header that looks like a comment has lost its mark.
        further_up = _columns_named(text.lstrip("#% "), outline.other_names)
    found = (in_header or position or further_up) if isinstance(wanted, str) else position
    if not found:
        headers = [*outline.other_names[:1], outline.names]
        names = [shown(name) for header in headers for name in header[: outline.width] if name]
        known = f", and are named {listed(names, 12)}" if names else ""
        raise document.error(f"there is no column {wanted!r}: they count from 1 to {outline.width}{known}")
    column, *namesakes = found
    if namesakes:
        raise document.error(f"{len(found)} columns are named {wanted!r}: choose by number")
    if column >= outline.width:
        raise document.error(f"the header names {wanted!r}, but there are no samples below that name")
    if isinstance(wanted, str) and position == found and not in_header:
        _refuse_numbered_channel(text, column, outline, document)
    if position == found and (others := [k for k in in_header or further_up if k != column]):
        document.note(f'{text} was taken as a column\'s number, but column {others[0] + 1} is named "{text}"')
    elif position and position != found:
        document.note(
            f'"{text}" was taken to name column {column + 1}; for column {outline.title(position[0])}, '
            f"pass --column 0{text}"
        )
    return column


def _refuse_numbered_channel(text: str, column: int, outline: Outline, document: Document) -> None:
    """Above a line of units, an oscilloscope may name its channels 1, 2, … beside a column of times."""
    for place, header in enumerate(outline.other_names):
        numbers = [int(name) for name in header if is_whole(name)]
        # Further up, numbers that do not rise are settings. Among 0, 1, 2, … a number keeps its meaning.
        are_names = (place == 0 or numbers == sorted(set(numbers))) and not is_number(header[0])
        if are_names and text in header[: outline.width] and header[column : column + 1] != [text]:
            other = header.index(text)
            raise document.error(
                f"{text} could be the number of column {outline.title(column)} or the name of column "
                f"{outline.title(other)}; pass --column 0{column + 1} for the former, or "
                f"--column 0{other + 1} for the latter"
            )


def _columns_named(wanted: str, headers: list[list[str]]) -> list[int]:
    for spelling in (str, str.casefold, _without_unit):
        for header in headers:
            asked = wanted if spelling is str else wanted.casefold()
            if matches := [k for k, name in enumerate(header) if name and spelling(name) == asked]:
                return matches
    return []


def _without_unit(name: str) -> str:
    return re.sub(r"[(\[][^()\[\]]*[)\]]$", "", name).strip().casefold()
