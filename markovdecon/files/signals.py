"""Recordings, from delimited text or .npy, whole or as they arrive on standard input."""

import os
import re
import sys
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, takewhile

import numpy as np

from markovdecon.errors import InputError
from markovdecon.files.arrays import NPY, NPZ, read_npy
from markovdecon.files.blocks import END_SIZE, Ends, LineBlock, blocks_of, ends_of
from markovdecon.files.cells import Table, TextRow, cut, filled_width, table_of
from markovdecon.files.formats import refuse_binary_formats
from markovdecon.files.layout import Layout, layout_of
from markovdecon.files.samples import GAPS_ADVICE, SampleReader
from markovdecon.files.selection import Outline, TablePart, select
from markovdecon.files.shapes import Kind
from markovdecon.files.spelling import is_number, is_word, rises_evenly
from markovdecon.files.text import LINE_END, Document, numbered

__all__ = ["TablePart", "arriving", "read_signal", "signal_in"]

_MOST_HELD_BYTES, _MOST_HEADING_LINES = 2**20, 300
# The search for the first samples holds every line above them, at some hundred bytes each.
_MOST_LINES_ABOVE = 200_000
_FILLED_LINE = re.compile(r'\n[ \t,;"]*[^\s,;"#%/]')


def read_signal(
    path: str | os.PathLike[str],
    *,
    column: str | int | None = None,
    row: int | None = None,
    traces: str | None = None,
    gaps: bool = False,
    header: int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> np.ndarray:
    """Samples of shape (K,), or (traces, K) if there are several, from CSV, TSV, plain text or .npy.

    Choose a ``column`` by name or number, a ``row``, or ``traces`` in ``"rows"`` or ``"columns"``;
    numbers count from 1. A missing sample stops the reading, unless ``gaps`` lets it be NaN. ``header`` is
    the number of the last line above the samples, where that is in doubt. Warnings say which column was
    read, and whatever had to be skipped or assumed.
    """
    document = Document(os.fspath(path), encoding, decimal)
    samples = signal_in(document.read(), document, TablePart(column, row, traces, gaps, header=header))
    document.warn_of_notes()
    return samples


def signal_in(content: bytes, document: Document, choice: TablePart) -> np.ndarray:
    refuse_binary_formats(content, document)
    if content.startswith(NPZ):
        raise document.error("it is a .npz file or another archive; save the samples as CSV or .npy")
    if content.startswith(NPY):
        traces = _from_array(read_npy(content, document), document, choice)
    else:
        traces = _from_text(document.decoded(content), document, choice)
    for number in np.flatnonzero(np.isnan(traces).all(axis=1)) + 1:
        where = f"trace {number}" if len(traces) > 1 else document.selection
        raise document.error(f"every sample of {where} is missing")
    return np.ascontiguousarray(traces[0] if len(traces) == 1 else traces)


def _from_array(array: np.ndarray, document: Document, choice: TablePart) -> np.ndarray:
    if array.ndim not in (1, 2) or not array.size:
        raise document.error(f"samples must have the shape (K,) or (traces, K), not {array.shape}")
    table = array[:, None] if array.ndim == 1 and choice.row is None else np.atleast_2d(array)
    height, width = table.shape
    every_column = list(range(width))
    selection = select(Outline(height, width, every_column, every_column), choice, document, wide_from=1)
    part = table[selection.rows][:, selection.columns].astype(float)
    traces = part if selection.traces_in_rows else part.T
    missing = ~np.isfinite(traces)
    if missing.any() and not choice.gaps:
        trace, index = np.argwhere(missing)[0]
        where = f"sample {index} (from 0)" + (f" of trace {trace + 1}" if len(traces) > 1 else "")
        value = "NaN" if np.isnan(traces[trace, index]) else "infinite"
        raise document.error(f"{where} is {value}; {GAPS_ADVICE}")
    if missing.any() and not choice.partial:
        document.note(f"missing samples: {missing.sum():,}")
    traces[missing] = np.nan
    return traces


def _from_text(text: str, document: Document, choice: TablePart) -> np.ndarray:
    ends, table, layout = _laid_out(text, document, choice)
    rows = SampleReader(layout, table.delimiter, choice, document).rows_in(table)
    if not rows:
        raise document.error("it holds no samples")
    reader = SampleReader(layout, table.delimiter, choice, document)
    outline = _outline(layout, rows, reader.longest)
    if choice.column is None and choice.row is None:
        _require_more_than_times(layout, outline, document)
    if choice.column is None and (outline.width > 1 or choice.row):
        between = sum(len(_FILLED_LINE.findall(f"\n{x.text}")) for x in blocks_of(text, ends.middle))
        outline = replace(outline, height=outline.height + between)
    selection = select(outline, choice, document, wide_from=2)
    if choice.row is None:
        values = np.concatenate([reader.samples_in(block, selection.columns) for block in blocks_of(text)])
    else:
        tables = (cut(numbered(x.lines, x.first), table.delimiter, document) for x in blocks_of(text))
        every_row = enumerate(chain.from_iterable(map(reader.rows_in, tables)), 1)
        if not (chosen := [row for number, row in every_row if number == choice.row]):
            raise document.error(f"there is no row {choice.row}")
        values = reader.numbers(chosen, selection.columns)
    reader.note_omissions()
    return values if selection.traces_in_rows else values.T


def _laid_out(text: str, document: Document, choice: TablePart) -> tuple[Ends, Table, Layout]:
    """The layout that the text's ends show. They grow until the first samples are among the first lines."""
    size = END_SIZE
    while True:
        ends, trial = ends_of(text, size), replace(document, notes=[])
        is_last_try = ends.are_whole or len(ends.head) > _MOST_LINES_ABOVE
        try:
            table = table_of(ends.head + ends.tail, trial)
            layout = layout_of(table, trial, choice.header)
            if ends.are_whole or (len(layout.rows) > 2 and layout.rows[2].line <= ends.head[-1][0]):
                document.notes += trial.notes
                return ends, table, layout
        except InputError:
            if is_last_try:
                raise
        if is_last_try:
            raise document.error(f"no samples begin in its first {_MOST_LINES_ABOVE:,} lines")
        size *= 4


def _outline(layout: Layout, rows: list[TextRow], longest: int) -> Outline:
    shape, names = layout.shape, layout.names
    numeric = shape.columns_of(Kind.NUMBERS)
    header = names or next(iter(layout.other_names), [])
    has_index = bool(header) and not header[0] and len(numeric) > 1 and 0 in numeric
    numeric = numeric[has_index:]
    width = max(filled_width(cells) for _, cells in rows) if longest > 1 else 1
    # An empty cell at the end of a row is a sample only if the header has a name for it.
    width = max(width, min(shape.width, filled_width(names)))
    labels = shape.columns_of(Kind.TEXT)
    if len(rows) < 3 and not names:
        # In a lone row, a word anywhere but at its start is a fault, not a column of text.
        labels = [k for k in labels if k < min(numeric, default=0)]
    if len(rows) > 1:
        # A table that begins in a spreadsheet's second column has an empty margin.
        labels += takewhile(lambda k: not any(cells[k] for _, cells in rows), range(width))
    along_row = sorted(set(range(has_index, width)).difference(labels))
    return Outline(len(rows), width, numeric, along_row, names, layout.other_names)


def _require_more_than_times(layout: Layout, outline: Outline, document: Document) -> None:
    """Times are not read as the samples merely because the column beside them is unreadable."""
    if outline.numeric != [0] or outline.width == 1:
        return
    times = [cells[0] for _, cells in layout.rows[-50:]]
    if len(times) > 2 and rises_evenly(times):
        raise document.error(
            f"only column {outline.title(0)} holds numbers, and they rise evenly like times; choose --column"
        )


def arriving(document: Document, choice: TablePart) -> tuple[np.ndarray | None, Iterator[np.ndarray]]:
    """Standard input: whole, or chunk by chunk if its first lines leave no doubt about the column."""
    chunks, head = iter(lambda: sys.stdin.buffer.read1(2**16), b""), b""  # type: ignore[union-attr]
    can_stream = choice.row is None and choice.traces is None and document.encoding is None
    for chunk in chunks if can_stream else ():
        head += chunk
        if len(head) > _MOST_HELD_BYTES or b"\0" in head or head.startswith((NPY, NPZ)):
            break
        if (table := _opening_table(head, document, choice)) is not None:
            return None, _stream(table, chain([head], chunks), document, choice)
        if head.count(b"\n") > _MOST_HEADING_LINES:
            break
    parts, size = [head], len(head)
    for chunk in chunks:
        parts.append(chunk)
        document.require_size(size := size + len(chunk))
    return signal_in(b"".join(parts), document, choice), iter(())


def _opening_table(head: bytes, document: Document, choice: TablePart) -> Table | None:
    """The complete lines so far, if they hold plain rows of numbers whose column is known."""
    *texts, _ = LINE_END.split(head.decode("utf-8-sig", "replace"))
    trial = Document(document.name, decimal=document.decimal)
    try:
        table = table_of(numbered(texts), trial)
        layout = layout_of(table, trial, choice.header)
    except InputError:
        return None
    last = layout.shape.typical[-1]
    cells = last[: filled_width(last)]
    if not cells or not all(map(is_number, cells)) or (len(cells) > 1 and choice.column is None):
        return None
    for _, row in layout.rows:
        if any(map(is_word, row)) or (len(row) > 1 and not any(row)):
            return None
    # A comma may yet prove to be a decimal mark, and a lone row of whole numbers to be a header.
    has_points = any("." in cell for cell in cells)
    has_commas = table.delimiter == "," or any("," in cell for cell in cells)
    if (has_commas and document.decimal is None) or (len(layout.rows) == 1 < len(cells) and cells[0] == "0"):
        return table if has_points or (layout.names and table.delimiter == ",") else None
    return table


def _stream(
    opening: Table, chunks: Iterator[bytes], document: Document, choice: TablePart
) -> Iterator[np.ndarray]:
    layout = layout_of(opening, document, choice.header)
    reader = SampleReader(layout, opening.delimiter, choice, document)
    selection = select(_outline(layout, layout.rows, reader.longest), choice, document, wide_from=2)

    def samples() -> Iterator[np.ndarray]:
        for block in _complete_lines(chunks, document):
            yield reader.samples_in(block, selection.columns).ravel()
        reader.note_omissions()

    return samples()


def _complete_lines(chunks: Iterator[bytes], document: Document) -> Iterator[LineBlock]:
    """The lines that each chunk completes."""
    rest, count = "", 0
    for chunk in chain(chunks, [b"\n"]):
        # Latin-1 keeps the bytes of a character that two chunks share.
        text = rest + chunk.decode("latin-1")
        # A \r at the end may be the start of a longer line end.
        held = "\r\r" if text.endswith("\r\r") else "\r" if text.endswith("\r") else ""
        *lines, rest = LINE_END.split(text.removesuffix(held))
        rest += held
        if len(rest) > _MOST_HELD_BYTES:
            raise document.error("it is too long for one sample", count + len(lines) + 1)
        if lines:
            yield LineBlock.of(count + 1, "\n".join(lines).encode("latin-1").decode("utf-8", "replace"))
        count += len(lines)
