"""From rows of cells to samples, so that no sample vanishes and none is made up."""

import numpy as np

from markovdecon.files.blocks import LineBlock, plain_float, plain_lines
from markovdecon.files.cells import Table, TextRow, commented_rows, cut, filled_width
from markovdecon.files.clock import Clock
from markovdecon.files.layout import Layout
from markovdecon.files.numerals import Numerals
from markovdecon.files.selection import TablePart
from markovdecon.files.shapes import Kind
from markovdecon.files.spelling import (
    is_missing,
    is_number,
    is_summary,
    is_word,
    named,
    rises_evenly,
    rough_value,
    shown,
)
from markovdecon.files.text import Document, Line, cleaned, is_comment

GAPS_ADVICE = "--gaps decodes across missing samples and keeps the indices"
# What instruments that follow the SCPI standard send for an overload, and for no reading.
_NO_READING = (9.9e37, 9.91e37)


class SampleReader:
    """Turns the lines below the header into numbers, block by block."""

    def __init__(self, layout: Layout, delimiter: str | None, choice: TablePart, document: Document) -> None:
        self._document, self._choice, self._delimiter = document, choice, delimiter
        self._numerals = Numerals(document)
        self._layout, shape = layout, layout.shape
        self._width = shape.width
        self._shortest = max(filled_width(cells) for cells in shape.typical)
        headers = [layout.names, *layout.other_names[:1]]
        self.longest = max(shape.width, *map(filled_width, headers))
        times = [cell for cell in shape.column(0) if is_number(cell)]
        self._has_times = shape.width > 1 and rises_evenly(times)
        self._has_labels = shape.kinds[0] is Kind.TEXT
        self._has_decimal_commas = any(
            "," in cell and is_number(cell) for cells in shape.typical for cell in cells
        )
        self._first_line = layout.last_heading + 1 if choice.partial else layout.rows[0].line
        first_column = next(k for k in range(shape.width) if any(shape.column(k)))
        self._is_labelled = shape.kinds[first_column] is Kind.TEXT
        self._clock = Clock(layout.rows if shape.width > 1 and not self._is_labelled else [], first_column)
        self._last: TextRow | None = None
        # A cell that was read with a decimal point, which a later decimal comma would contradict.
        self._pointed: Line | None = None
        # Empty rows count only once a sample follows them.
        self._held: list[TextRow] = []
        self._blank_lines: list[int] = []
        self._comment_lines: list[int] = []
        self._summary_lines: list[int] = []
        self._gap_lines: list[int] = []
        self._spacer_lines: list[int] = []
        self._marked_lines: list[int] = []

    def samples_in(self, block: LineBlock, columns: list[int]) -> np.ndarray:
        """An array of shape (rows, columns), with NaN in the gaps."""
        first, texts, _ = block
        lines, values, times = self._plain_rows(block.from_line(self._layout.rows[0].line), columns)
        is_plain = np.zeros(len(texts) + 2, dtype=bool)
        is_plain[1 + lines - first] = True
        # The neighbours of an odd line show what it is: a spacer, a gap, a total.
        is_plain = is_plain[:-2] & is_plain[1:-1] & is_plain[2:]
        odd = cleaned((first + k, texts[k]) for k in np.flatnonzero(~is_plain).tolist())
        rows = self.rows_in(cut(odd, self._delimiter, self._document))
        kept = np.flatnonzero(is_plain[lines - first])
        lines, odd_lines = lines[kept], [row.line for row in rows]
        slots = np.searchsorted(lines, odd_lines)
        if self._clock.runs:
            odd_times = [self._clock.time_of(row) for row in rows]
            self._clock.follow(np.insert(times[kept], slots, odd_times), np.insert(lines, slots, odd_lines))
        return np.insert(values[kept], slots, self.numbers(rows, columns), axis=0)

    def _plain_rows(self, block: LineBlock, columns: list[int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The numbers of the lines that numpy reads just as we would, with their samples and their times."""
        mark, clock = self._numerals.mark, self._clock.column if self._clock.runs else columns[0]
        begins_with_number = self._layout.shape.kinds[0] is Kind.NUMBERS
        numeric = {*columns, clock, *[0] * begins_with_number}
        width = len(block.lines[-1].split(self._delimiter))
        width = width if self._shortest <= width <= self.longest else self._width
        if len(block.lines) < 3 or max(numeric) >= width:
            return np.zeros(0, dtype=int), np.zeros((0, len(columns))), np.zeros(0)
        converters = {}
        if mark == "," or (mark is None and self._has_decimal_commas):
            # A point may part thousands here. It is spoilt, so that its line is read with care.
            text = block.text.replace(".", "?")
            if mark is None:
                converters = dict.fromkeys(numeric.difference(columns), rough_value)
            elif self._delimiter == ",":
                converters = dict.fromkeys(numeric, lambda cell: plain_float(cell.replace(",", ".")))
            else:
                text = text.replace(",", ".")
            block = LineBlock.of(block.first, text)
        kinds = [float if k in numeric else "U1" if k else object for k in range(width)]
        lines, records = plain_lines(block, self._delimiter, kinds, converters)
        values, times = np.column_stack([records[f"f{k}"] for k in columns]), records[f"f{clock}"]
        is_plain = (np.abs(values) < min(_NO_READING)).all(axis=1) & np.isfinite(times)
        if 0 in numeric:
            is_plain &= np.isfinite(records["f0"])
        elif odd := set(filter(self._is_odd_label, set(labels := records["f0"].tolist()))):
            is_plain &= [label not in odd for label in labels]
        if mark is None and not self._pointed:
            is_plain[np.flatnonzero(is_plain & (values != values.round()).any(axis=1))[:1]] = False
        return lines[is_plain], values[is_plain], times[is_plain]

    def _is_odd_label(self, label: str) -> bool:
        if label[:1].isdigit():
            return False
        is_total = is_summary(label.strip()) if self._has_labels else bool(label.strip())
        return is_total or is_comment(label)

    def rows_in(self, table: Table) -> list[TextRow]:
        """The rows that stand for samples, each with a cell for every column."""
        blank_lines = [line for line in table.blank_lines if line >= self._first_line]
        first, shape = self._layout.rows[0].line, self._layout.shape
        comments = [row for row in commented_rows(table, self._document) if row.line >= self._first_line]
        marked = [r for r in comments if r.line >= first and shape.fits_marked_row(r.cells, self._delimiter)]
        self._marked_lines += [line for line, _ in marked]
        self._comment_lines += sorted({line for line, _ in comments}.difference(line for line, _ in marked))
        rows = sorted([row for row in table.rows if row.line >= first] + marked)
        if self._width == 1 and self._choice.gaps:
            # A spreadsheet saves an empty cell of a lone column as a blank line.
            rows = sorted(rows + [TextRow(line, []) for line in blank_lines])
        elif self._width == 1:
            self._blank_lines += blank_lines
        kept: list[TextRow] = []
        for row in rows:
            cells = row.cells
            if not any(cells) and len(cells) * self._width != 1:
                self._held.append(row)
                continue
            if self._width > 1 and cells[0][:1].isalpha() and self._last and self._is_summary(row):
                self._summary_lines.append(row.line)
                continue
            if self._held or self._summary_lines:
                kept += self._released(row)
            kept.append(row if len(cells) == self.longest else self._fitted(row))
            self._last = row
        return kept

    def _is_summary(self, row: TextRow) -> bool:
        label = row.cells[0]
        if is_summary(label):
            # These may as well be a label or a symbol.
            return not (self._has_labels and label.casefold() in ("all", "sd", "σ"))
        if self._has_times and is_word(label) and not self._summary_lines:
            raise self._document.error(f"{shown(label)} stands where other lines have a number", row.line)
        return bool(self._summary_lines) and is_word(label) and not self._has_labels

    def _released(self, following: TextRow) -> list[TextRow]:
        if self._summary_lines:
            raise self._document.error(
                f"it looks like a total or a mean, but samples follow on line {following.line}",
                self._summary_lines[0],
            )
        held, self._held = self._held, []
        if self._width > 1 and self._follows_spacers(following):
            self._spacer_lines += [line for line, _ in held]
            return []
        return [
            TextRow(line, [""] * self.longest) for line, cells in held if len(cells) > 1 or self._width == 1
        ]

    def _follows_spacers(self, row: TextRow) -> bool:
        """Whether the first column shows that no sample is missing in the empty rows above this one."""
        if self._last is None:
            return self._is_labelled or self._clock.runs or not self._layout.last_heading
        return self._is_labelled or self._clock.ticks_once(self._last, row)

    def _fitted(self, row: TextRow) -> TextRow:
        line, cells = row
        # Between spaces, nothing shows which cell of a short row is the absent one.
        may_be_short = self._choice.partial or (self._choice.gaps and self._delimiter is not None)
        if filled_width(cells) > self.longest or (len(cells) < self._shortest and not may_be_short):
            raise self._document.error(f"it has {len(cells)} cells, but other lines have {self._width}", line)
        return TextRow(line, cells + [""] * (self.longest - len(cells)))

    def numbers(self, rows: list[TextRow], columns: list[int]) -> np.ndarray:
        """An array of shape (rows, columns), with NaN in the gaps."""
        numerals, texts = self._numerals, [cells[k] for _, cells in rows for k in columns]
        is_in_doubt = numerals.mark is None and (self._has_decimal_commas or "," in "".join(texts))
        cells = _cells(rows, columns) if is_in_doubt else []
        numerals.settle_mark(cells, commas_expected=self._delimiter == ";")
        if self._has_decimal_commas:
            numerals.require_no_thousands(cells)
        if self._pointed:
            numerals.rounded(self._pointed[1], self._pointed[0])
        elif numerals.mark is None:
            pointed = ((line, row[k]) for line, row in rows for k in columns if "." in row[k])
            self._pointed = next((cell for cell in pointed if is_number(cell[1])), None)
        if (values := _plain_floats(texts, numerals.mark or ".")) is None:
            values = np.array([self._sample(cell) for cell in _cells(rows, columns)], dtype=float)
        return values.reshape(-1, len(columns))

    def _sample(self, cell: Line) -> float:
        line, text = cell
        if not is_missing(text) and abs(value := self._numerals.rounded(text, line)) not in _NO_READING:
            return value
        if not self._choice.gaps:
            cause = (
                f"{shown(text)} marks a missing sample" if text else "a cell is empty, so a sample is missing"
            )
            may_be_unit = text == "-" and line == self._first_line
            other_way = f", and --header {line} skips a line of units" if may_be_unit else ""
            raise self._document.error(f"{cause}; {GAPS_ADVICE}{other_way}", line)
        self._gap_lines.append(line)
        return np.nan

    def note_omissions(self) -> None:
        """Say what was passed over among the samples, once all of them are read."""
        note, last = self._document.note, self._last.line if self._last else 0
        if jumps := self._clock.jump_lines:
            column = self._clock.column + 1
            note(f"column {column} rises evenly but jumps at {named('line', jumps)}: are rows missing?")
        if self._spacer_lines:
            note(f"skipped the empty {named('line', self._spacer_lines)}")
        if self._marked_lines:
            note(f"read {named('line', self._marked_lines)} as samples, not as comments, for their shape")
        if blank := [line for line in self._blank_lines if line < last]:
            note(f"skipped the blank {named('line', blank)}; if samples are missing there, pass --gaps")
        if comments := [line for line in self._comment_lines if line < last]:
            note(f"skipped the comments among the samples, on {named('line', comments)}")
        if self._summary_lines:
            note(f"skipped the totals or means on {named('line', self._summary_lines)}")
        if empty := [line for line, cells in self._held if len(cells) > 1]:
            note(f"skipped the empty cells below the last sample, on {named('line', empty)}")
        if self._gap_lines and not self._choice.partial:
            lines = named("line", list(dict.fromkeys(self._gap_lines)))
            note(f"missing samples: {len(self._gap_lines):,}, on {lines}")


def _cells(rows: list[TextRow], columns: list[int]) -> list[Line]:
    return [(line, cells[k]) for line, cells in rows for k in columns]


def _plain_floats(texts: list[str], mark: str) -> np.ndarray | None:
    """Python's float is far quicker than our parser, and agrees wherever only these characters appear."""
    if "".join(texts).encode().translate(None, f"0123456789{mark}+-eE".encode()):
        return None
    try:
        values = np.array([float(text.replace(",", ".")) for text in texts])
    except ValueError:
        return None
    return values if (np.abs(values) < min(_NO_READING)).all() else None
