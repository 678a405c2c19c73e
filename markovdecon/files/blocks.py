"""A large text in blocks of lines, whose plain lines numpy reads.

A file's layout is judged from its two ends. Reading a line with all the care that a person's file needs takes
twenty times as long as numpy does, and fifty times the line's size, so only the odd lines get that care.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from markovdecon.files.text import LINE_END, MOST_WRAPS, Line, numbered

# In characters. An end holds some hundreds of usual lines, and a block repays the cost of calling numpy.
END_SIZE, BLOCK_SIZE = 2**15, 2**18


class LineBlock(NamedTuple):
    """The number of the ``first`` of some ``lines``, and all of them as one ``text``."""

    first: int
    lines: list[str]
    text: str

    @classmethod
    def of(cls, first: int, text: str) -> "LineBlock":
        return cls(first, text.split("\n"), text)

    def from_line(self, line: int) -> "LineBlock":
        return self if line <= self.first else LineBlock.of(line, "\n".join(self.lines[line - self.first :]))


class Ends(NamedTuple):
    """The first lines and the last, and the text between them. A short file is all ``head``."""

    head: list[Line]
    tail: list[Line]
    middle: slice

    @property
    def are_whole(self) -> bool:
        return self.middle.start >= self.middle.stop


def _cut_after(text: str, start: int, place: int) -> int:
    """Where the next line begins, if possible outside the quotes that have opened since ``start``."""
    quotes = 0
    for _ in range(MOST_WRAPS):
        if not (found := LINE_END.search(text, place)):
            return len(text)
        place = found.end()
        quotes, start = quotes + text.count('"', start, place), place
        if quotes % 2 == 0:
            break
    return place


def _with_newlines(text: str) -> str:
    if "\r" not in text:
        return text
    plain = text.replace("\r\n", "\n")
    return LINE_END.sub("\n", text) if "\r" in plain else plain


def blocks_of(text: str, part: slice = slice(None)) -> Iterator[LineBlock]:
    """Lines count from 1 in the ``part``. The first blocks are small, since they settle what is in doubt."""
    (start, end, _), first, size = part.indices(len(text)), 1, END_SIZE
    while start < end:
        stop = min(_cut_after(text, start, start + size), end)
        yield (block := LineBlock.of(first, _with_newlines(text[start:stop]).removesuffix("\n")))
        start, first, size = stop, first + len(block.lines), min(2 * size, BLOCK_SIZE)


def ends_of(text: str, size: int = END_SIZE) -> Ends:
    """About ``size`` characters at each end."""
    start, stop = _cut_after(text, 0, size), _cut_after(text, len(text), max(len(text) - size, 0))
    if stop <= start:
        return Ends(numbered(LINE_END.split(text)), [], slice(0, 0))
    above = text.count("\n", 0, stop)
    if "\r" in text:
        above += text.count("\r", 0, stop) - text.count("\r\n", 0, stop) - text.count("\r\r\n", 0, stop)
    head, tail = LINE_END.split(text[:start])[:-1], LINE_END.split(text[stop:])
    return Ends(numbered(head), numbered(tail, above + 1), slice(start, stop))


def plain_lines(
    block: LineBlock,
    delimiter: str | None,
    kinds: Sequence[object],
    converters: Mapping[int, Callable[[str], float]] | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """The numbers of the lines that have one cell of each of the ``kinds``, and a record for each.

    A cell of the kind float is NaN unless it is a plain number. A line that may end in a comment is left out.
    """
    (first, lines, text), fields = block, np.dtype([(f"f{k}", kind) for k, kind in enumerate(kinds)])

    def loaded(chosen: list[str], parsers: Any) -> np.ndarray | None:
        if not any(map(str.strip, chosen)):
            return None
        try:
            records = np.loadtxt(chosen, fields, None, delimiter, parsers, ndmin=1, quotechar='"')
        except (ValueError, TypeError):
            return None
        return records if len(records) == len(chosen) else None

    if "#" not in text and (records := loaded(lines, converters or {})) is not None:
        return first + np.arange(len(lines)), records
    if '"' not in text or not any(line.count('"') % 2 for line in lines):
        widths = np.array([0 if "# " in line or not line else len(line.split(delimiter)) for line in lines])
        # Quotes may hide delimiters.
        usual = max(np.bincount(widths, widths > 0).argmax(), 1) if '"' in text else len(kinds)
        places = np.flatnonzero(widths == usual)
        chosen = [lines[k] for k in places.tolist()]
        lenient = {k: plain_float for k, kind in enumerate(kinds) if kind is float}
        if (records := loaded(chosen, {**lenient, **(converters or {})})) is not None:
            return first + places, records
    return np.zeros(0, dtype=int), np.zeros(0, fields)


def plain_float(cell: str) -> float:
    try:
        return float(cell) if cell.isascii() and "_" not in cell else math.nan
    except ValueError:
        return math.nan
