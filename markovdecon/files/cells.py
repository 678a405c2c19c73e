"""Delimited text, cut into cells."""

import csv
import re

from markovdecon.files.text import NUMBER, Document

Row = tuple[int, list[str]]
_COMMA_DECIMAL = re.compile(r"[+-]?[0-9]+(,[0-9]+)?([eE][+-]?[0-9]+)?")


def split(line: str, delimiter: str | None, document: Document, number: int) -> list[str]:
    """The cells of a line. None is any run of white space."""
    if '"' not in line:
        return line.split() if delimiter is None else [cell.strip() for cell in line.split(delimiter)]
    try:
        text = " ".join(line.split()) if delimiter is None else line
        return [
            cell.strip()
            for cell in next(csv.reader([text], delimiter=delimiter or " ", skipinitialspace=True))
        ]
    except csv.Error as error:
        raise document.error(f"its quotes cannot be read ({error})", number) from None


def delimiter_of(lines: list[tuple[int, str]], document: Document) -> str | None:
    """Judged from the last lines, which hold data where the first may hold a title."""
    sample = [re.sub(r'"[^"]*"', "x", line).strip(" ") for _, line in lines[len(lines) // 2 :][-200:]]
    for mark in "\t;|":
        if sum(mark in line.strip() or (mark != "\t" and mark in line) for line in sample) * 2 >= len(sample):
            return mark
    if not any("," in line for line in sample) or document.decimal == ",":
        return None
    if document.decimal == "." or not all(
        _COMMA_DECIMAL.fullmatch(word) or "," not in word for line in sample for word in line.split()
    ):
        return ","
    # Every comma stands between digits: it is a decimal mark, or parts two columns of whole numbers.
    data = [(number, line.strip()) for number, line in lines if _COMMA_DECIMAL.fullmatch(line.split()[-1])]
    if (
        any(len(line.split()) > 1 or "," not in line or re.search(r",0[0-9]|-0,", line) for _, line in data)
        or not data
    ):
        return None
    above = [line for number, line in lines if number < data[0][0]]
    if above:
        return "," if len(split(above[-1], ",", document, 1)) == 2 else None
    raise document.error(
        f"{data[0][1]!r} could be one number or two; pass --decimal , or --decimal .", data[0][0]
    )


def rows_of(content: bytes, document: Document) -> tuple[list[Row], str | None]:
    """The cells of each meaningful line, and their delimiter.

    A last column that is empty throughout is dropped.
    """
    lines = document.lines(content)
    declared = re.fullmatch(r'"?sep=(.)"?[;,]*\s*', lines[0][1]) if lines else None
    if not (lines := lines[bool(declared) :]):
        raise document.error("it holds no data")
    delimiter = declared[1] if declared else delimiter_of(lines, document)
    rows = [(number, split(line, delimiter, document, number)) for number, line in lines]
    if delimiter is None:
        return rows, None
    width = max(
        len(cells) - next((k for k, cell in enumerate(reversed(cells)) if cell), 0) for _, cells in rows
    )
    return (
        [(number, cells[:width]) for number, cells in rows] if any(len(c) > width for _, c in rows) else rows
    ), delimiter


def is_word(cell: str) -> bool:
    """Whether a cell is text, as opposed to a number, a misspelt number or a missing one."""
    missing = cell.lower().lstrip("+-#") in (
        "",
        "nan",
        "na",
        "n/a",
        "null",
        "none",
        "inf",
        "infinity",
        "?",
        "--",
    )
    return not (missing or NUMBER.fullmatch(cell) or re.fullmatch(r"[+-]?[.,]?[0-9][^ ]*", cell))
