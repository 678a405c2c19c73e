"""Delimited text, cut into cells."""

import csv
import re
from dataclasses import dataclass, field
from typing import NamedTuple

from markovdecon.files.spelling import is_number, is_word
from markovdecon.files.text import Document, Line, is_comment

_COMMA_DECIMAL = re.compile(r"[+-]?[0-9]+(,[0-9]+)?([eE][+-]?[0-9]+)?")
_DECLARATION = re.compile(r'"?sep=(.)"?[;,]*\s*')
# Commas part no cells inside quotes, or in the margins of a matrix that R prints.
_PROTECTED = re.compile(r'"[^"]*"|\[[0-9]+,\]|\[,[0-9]+\]')
_LINES_JUDGED = 200


class TextRow(NamedTuple):
    line: int
    cells: list[str]


@dataclass
class Table:
    """A file's lines by kind. The ``delimiter`` None is any run of white space."""

    delimiter: str | None
    rows: list[TextRow] = field(default_factory=list)
    comments: list[Line] = field(default_factory=list)
    blank_lines: list[int] = field(default_factory=list)
    # The first lines as they were written, by number: a header's spacing may show where its names end.
    opening: dict[int, str] = field(default_factory=dict)


def table_of(lines: list[Line], document: Document) -> Table:
    """The table in a whole file, whose delimiter is found from its content."""
    filled = [(number, text) for number, text in lines if text.strip(' \t,;"\x1a\f')]
    if not filled:
        raise document.error("it holds no data")
    first_number, first_text = filled[0]
    if declared := _DECLARATION.fullmatch(first_text):
        return cut([line for line in lines if line[0] > first_number], declared[1], document)
    ends = filled[:_LINES_JUDGED] + filled[_LINES_JUDGED:][-2 * _LINES_JUDGED :]
    uncommented = [(number, text) for number, text in ends if not is_comment(text)]
    return cut(lines, _delimiter_of(uncommented or ends, document), document)


def cut(lines: list[Line], delimiter: str | None, document: Document) -> Table:
    table = Table(delimiter, opening=dict(lines[:_LINES_JUDGED]))
    for number, text in lines:
        if not text.strip(" \f\x1a" if delimiter == "\t" else " \t\f\x1a"):
            table.blank_lines.append(number)
        elif ("#" in text or "%" in text or "//" in text) and is_comment(text):
            table.comments.append((number, text))
        else:
            table.rows.append(TextRow(number, split(text, delimiter, document, number)))
    return table


def split(text: str, delimiter: str | None, document: Document, line: int) -> list[str]:
    if '"' not in text:
        return text.split() if delimiter is None else [cell.strip() for cell in text.split(delimiter)]
    try:
        text = " ".join(text.split()) if delimiter is None else text
        cells = next(csv.reader([text], delimiter=delimiter or " ", skipinitialspace=True))
    except csv.Error as error:
        raise document.error(f"its quotes cannot be read ({error})", line) from None
    return [cell.strip() for cell in cells]


def filled_width(cells: list[str]) -> int:
    """The number of cells, without the empty ones at the end."""
    width = len(cells)
    while width and not cells[width - 1]:
        width -= 1
    return width


def commented_rows(table: Table, document: Document) -> list[TextRow]:
    """The comments, cut as if their mark were the start of a label."""
    return [TextRow(line, split(text, table.delimiter, document, line)) for line, text in table.comments]


def _delimiter_of(lines: list[Line], document: Document) -> str | None:
    """Judged from the last lines, which hold data where the first may hold a title."""
    masked = [(number, _PROTECTED.sub("x", text).strip(" ")) for number, text in lines]
    texts = [text for _, text in masked]
    latter = texts[len(texts) // 2 :][-_LINES_JUDGED:]
    judged = [text for text in latter if re.match(r"\s*[+-]?[.,]?[0-9]", text)] or latter
    for mark in "\t;|":
        parts_cells = mark != "\t" or any(mark in text.strip() for text in texts)
        if parts_cells and sum(mark in text for text in judged) * 2 >= len(judged):
            return mark
    for mark in "\t;,":
        # A column that ends early leaves its delimiter only in the header and the first rows.
        is_on_top = len(texts) > 1 and 0 < texts[0].count(mark) == texts[1].count(mark)
        if is_on_top and not any(mark in text for text in judged) and _is_short_column(texts, mark):
            return mark
    if document.decimal == "," or not any("," in text for text in judged):
        return None
    words = [word for text in judged for word in text.split() if "," in word]
    if document.decimal == "." or not all(map(_COMMA_DECIMAL.fullmatch, words)):
        return ","
    if _commas_part_cells(masked, document):
        return ","
    document.note("its commas were read as decimal marks; if they part columns, pass --decimal .")
    return None


def _is_short_column(texts: list[str], mark: str) -> bool:
    header, first, *_ = texts
    names, values = header.split(mark), first.split(mark)
    return all(map(is_word, names)) and all(map(is_number, values)) and (mark != "," or "." in first)


def _commas_part_cells(lines: list[Line], document: Document) -> bool:
    """Every comma stands between digits: it is a decimal mark, or parts two columns of whole numbers."""
    data = [(line, text.strip()) for line, text in lines if _COMMA_DECIMAL.fullmatch(text.split()[-1])]
    if not data or any(len(text.split()) > 1 or re.search(r",0[0-9]|-0,", text) for _, text in data):
        return False
    first_line, first_text = data[0]
    above = [text for line, text in lines if line < first_line]
    header = above[-1] if above else ""
    if not all("," in text for _, text in data):
        # "Voltage, mV" names one column, and "t,y" names two.
        return header.count(",") == 1 and ", " not in header
    if header:
        return header.count(",") == 1
    raise document.error(
        f"{first_text!r} could be one number or two; pass --decimal , or --decimal .", first_line
    )
