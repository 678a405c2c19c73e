"""Where a recording's headings end and its samples begin.

The samples begin at the first row that is shaped like the last ones, or at the damaged rows just above it.
A row is a heading only where there is a sign that it is one.
"""

import re
from itertools import pairwise

from markovdecon.files.cells import TextRow, filled_width
from markovdecon.files.shapes import Kind, TableShape
from markovdecon.files.spelling import (
    DATE_OR_TIME,
    counts_up,
    is_damaged_number,
    is_missing,
    is_number,
    is_unit,
    is_usual_name,
    is_whole,
    is_word,
    rises_evenly,
    rough_value,
    shown,
)
from markovdecon.files.text import Document


def first_sample(rows: list[TextRow], shape: TableShape, document: Document) -> int:
    numeric = shape.columns_of(Kind.NUMBERS)
    intact = (k for k, row in enumerate(rows) if _is_intact(row.cells, shape, numeric))
    first = next(intact, len(rows) - 1)
    if first + 1 < len(rows) and _numbers_the_columns(rows[first].cells, shape):
        return first + 1
    while first and not _is_heading(rows[: first - 1][-3:], rows[first - 1], shape, document):
        first -= 1
    return first


def _is_intact(cells: list[str], shape: TableShape, numeric: list[int]) -> bool:
    if not max(numeric, default=0) < len(cells) or filled_width(cells) > shape.width:
        return False
    values = [cells[k] for k in numeric]
    if not any(map(is_number, values)) or not all(is_number(cell) or is_missing(cell) for cell in values):
        return False
    # Beside a column of dates, "Rate,1000" is a setting and "date,1,2" is a header.
    dated = [k for k in shape.columns_of(Kind.TEXT) if DATE_OR_TIME.fullmatch(shape.typical[-1][k])]
    return not any(k < len(cells) and cells[k][:1].isalpha() for k in dated)


def _numbers_the_columns(cells: list[str], shape: TableShape) -> bool:
    """Whether a row without words is a header such as pandas writes for unnamed columns."""
    corner, *others = cells[: filled_width(cells)] or [""]
    if not others:
        return False
    all_fractions = all(map(shape.has_fractions, range(1, min(len(cells), shape.width))))
    if not corner and shape.begins_with_row_names():
        return counts_up(others) or (len(others) > 2 and rises_evenly(others))
    if shape.kinds[0] is Kind.TEXT:
        is_long = len(others) > 3 and not rises_evenly(shape.typical[-1][1:])
        return (len(others) > 1 and counts_up(others) and all_fractions) or (is_long and rises_evenly(others))
    return len(others) > 1 and corner == "0" and counts_up([corner, *others]) and _written_by_pandas(shape)


def _written_by_pandas(shape: TableShape) -> bool:
    """pandas gives every float a point, and numbers its columns without one."""
    return not any(is_whole(cell) for cells in shape.typical for cell in cells)


def note_possible_header(first: TextRow, shape: TableShape, document: Document) -> None:
    if first.cells in (["0"], ["0", "1"]) and _written_by_pandas(shape):
        document.note(
            f"line {first.line} was read as samples; if it is the header that pandas gives to unnamed "
            f"columns, pass --header {first.line}"
        )


def _is_heading(above: list[TextRow], row: TextRow, shape: TableShape, document: Document) -> bool:
    """Whether the row just above the samples is a title, a header or a setting, and no damaged sample."""
    cells, numeric = row.cells, shape.columns_of(Kind.NUMBERS)
    if not any(cells):
        return False
    values = {k: cells[k] for k in numeric if k < len(cells)}
    numbers = {k: cell for k, cell in values.items() if is_number(cell) or is_damaged_number(cell)}
    words = [cell for cell in cells if is_word(cell) or (len(numeric) > 1 and _is_coded_name(cell))]
    if not words or (len(cells) == shape.width and _has_date_of_sample(cells, shape)):
        return False
    if len(numeric) == 1 and _hides_a_sample(cells[numeric[0] :], shape.typical[0][numeric[0]]):
        raise _damaged_or_heading(row, words[0], document)
    if len(cells) < shape.width or filled_width(cells) > shape.width:
        # A title may hold numbers, but one that begins like a row of samples is such a row.
        if len(numbers) == len(numeric) > 1 and not is_word(cells[0]):
            return False
        begins_as_sample = 0 in numbers and not (is_whole(cells[0]) and shape.has_fractions(0))
        return not (begins_as_sample and len(words) <= len(numbers)) and _is_mostly_words(cells, words)
    if not any(cell in words for cell in values.values()):
        # Only its label is a word.
        if not any(values.values()):
            is_below_name = (
                len(numeric) == 1 and above and is_word("".join(above[-1].cells[numeric[0] :][:1]))
            )
            return not (is_below_name and shape.kinds[0] is Kind.TEXT)
        return all(map(is_number, values.values()))
    if len(numeric) == 1 and above and _is_garbled(row, above[-1], numeric[0]):
        raise document.error(
            f"{shown(cells[numeric[0]])} is not a finite number; if it is a unit, pass --header {row.line}",
            row.line,
        )
    if not numbers or _are_column_names(cells, numbers, shape, above):
        return True
    if cells[0] not in words or len(numbers) > 2:
        return False
    if cells[0].endswith((":", "=")) or (above and _is_setting(above[-1].cells)):
        return True
    raise _damaged_or_heading(row, cells[0], document)


def _is_garbled(row: TextRow, above: TextRow, column: int) -> bool:
    """Whether a word right below a column's name is neither a unit nor another name."""
    if above.line + 1 != row.line or len(above.cells) != len(row.cells):
        return False
    cell = row.cells[column]
    return is_usual_name(above.cells[column]) and not (is_usual_name(cell) or is_unit(cell))


def _hides_a_sample(cells: list[str], sample: str) -> bool:
    """As "about 0.12" does. A number that is written unlike the samples, as in "Trace 1", is a title's."""
    tokens = " ".join(cells).split()
    numbers = [token for token in tokens if is_number(token)]
    if len(tokens) != 2 or len(numbers) != 1 or tokens[0].endswith((":", "=")):
        return False
    if is_whole(sample):
        return is_whole(numbers[0]) and len(numbers[0]) == len(sample) > 1
    return not is_whole(numbers[0])


def _damaged_or_heading(row: TextRow, word: str, document: Document) -> Exception:
    return document.error(
        f"{shown(word)} stands beside a number, so this is a damaged row or a heading; mend it, or "
        f"pass --header {row.line}",
        row.line,
    )


def _is_coded_name(cell: str) -> bool:
    return re.fullmatch(r"[0-9]+[^\W\d]{2}\w*", cell) is not None


def _is_mostly_words(cells: list[str], words: list[str]) -> bool:
    return sum(map(is_number, cells)) <= len(words) + 2


def _is_setting(cells: list[str]) -> bool:
    return is_word(cells[0]) and any(map(is_number, cells[1:]))


def _has_date_of_sample(cells: list[str], shape: TableShape) -> bool:
    return any(
        DATE_OR_TIME.fullmatch(cells[k]) and DATE_OR_TIME.fullmatch(shape.typical[-1][k])
        for k in shape.columns_of(Kind.TEXT)
    )


def _are_column_names(
    cells: list[str], numbers: dict[int, str], shape: TableShape, above: list[TextRow]
) -> bool:
    """Whether the numbers in a row that also has words name channels, wavelengths or times."""
    names = list(numbers.values())
    if not any(map(is_number, names)):
        return sum(map(is_word, cells)) >= len(names) and not any(name[0].isdigit() for name in names)
    if not is_word(cells[0]):
        return False
    if len(names) > 2 and rises_evenly(names):
        return True
    if above and len(above[-1].cells) == len(cells) and all(map(is_word, above[-1].cells)):
        return False
    if counts_up(names):
        return True
    is_rising = all(a < b for a, b in pairwise(map(rough_value, names)))
    return is_rising and all(is_whole(cell) and shape.has_fractions(k) for k, cell in numbers.items())
