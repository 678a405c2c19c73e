"""What a recording's rows of samples look like, judged from the last of them."""

from collections import Counter
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
from itertools import pairwise

from markovdecon.files.cells import TextRow, filled_width
from markovdecon.files.spelling import (
    DATE_OR_TIME,
    counts_up,
    is_damaged_number,
    is_missing,
    is_number,
    is_whole,
    is_word,
    rises_evenly,
    shown,
)
from markovdecon.files.text import Document, without_mark

ROWS_JUDGED = 200


class Kind(Enum):
    NUMBERS = auto()
    MISSING = auto()
    TEXT = auto()


@dataclass(frozen=True)
class TableShape:
    """Some ``typical`` rows of samples, all of one width, and what each of their columns holds."""

    typical: list[list[str]]
    kinds: list[Kind]

    @property
    def width(self) -> int:
        return len(self.kinds)

    def columns_of(self, kind: Kind) -> list[int]:
        return [k for k, found in enumerate(self.kinds) if found is kind]

    def column(self, k: int) -> list[str]:
        return [cells[k] for cells in self.typical]

    def has_fractions(self, k: int) -> bool:
        return any(is_number(cell) and not is_whole(cell) for cell in self.column(k))

    def begins_with_row_names(self) -> bool:
        """Whether the first column holds labels, or an index such as R and pandas write."""
        first = self.column(0)
        is_index = all(map(is_whole, first)) and all(int(a) < int(b) for a, b in pairwise(first))
        return self.kinds[0] is Kind.TEXT or is_index

    @cached_property
    def _labels(self) -> set[str]:
        return set(self.column(0))

    def fits_marked_row(self, cells: list[str], delimiter: str | None) -> bool:
        """Whether a line that begins like a comment is a row of samples, whose label is #2 or % off."""
        label, last = without_mark(cells[0]), self.typical[-1][0]
        has_labels = self.kinds[0] is not Kind.NUMBERS and not DATE_OR_TIME.fullmatch(last)
        if not has_labels or len(cells) != self.width:
            return False
        is_prose = delimiter is None and not label
        is_commented_out = label in self._labels and cells[0].endswith(f" {label}")
        values = [cells[k] for k in self.columns_of(Kind.NUMBERS)]
        are_samples = any(values) and not any(map(is_word, values))
        return are_samples and not (is_prose or is_commented_out)


def shape_of(rows: list[TextRow], document: Document) -> TableShape:
    run: list[list[str]] = []
    for _, cells in reversed(rows):
        if any(map(is_number, cells)):
            run.append(cells)
        elif len(run) > 2 and any(map(is_word, cells)):
            break
        if len(run) == 2 * ROWS_JUDGED:
            break
    if not run:
        raise _no_numbers(rows, document)
    # The upper half may be a header, or an instrument's settings, and the last rows may be totals.
    latter = run[: len(run) // 2 + 1][::-1]
    latter = [cells for cells in latter if is_number(cells[0])] or latter
    widths = Counter(map(len, latter))
    width = max(widths, key=lambda n: (widths[n], sum(len(cells) == n for cells in run), n))
    typical = [cells for cells in latter if len(cells) == width]
    if len(typical) == 2 == len(run) and (counts_up(typical[0][1:]) or rises_evenly(typical[0][-3:])):
        typical = typical[1:]
    return TableShape(typical, [_kind_of(column) for column in zip(*typical, strict=True)])


def _no_numbers(rows: list[TextRow], document: Document) -> Exception:
    filled = [row for row in rows if any(row.cells)]
    if not filled:
        return document.error("it holds no data")
    line, cells = filled[-1]
    last_cell = cells[filled_width(cells) - 1]
    return document.error(f"{shown(last_cell)} is not a finite number, and no other cell is one", line)


def _kind_of(cells: tuple[str, ...] | list[str]) -> Kind:
    present = [cell for cell in cells if not is_missing(cell)]
    if not present:
        return Kind.MISSING
    numbers = sum(is_number(cell) or is_damaged_number(cell) for cell in present)
    return Kind.NUMBERS if 2 * numbers >= len(present) else Kind.TEXT


def with_sparse_columns(shape: TableShape, rows: list[TextRow]) -> TableShape:
    """A column that is empty in the last rows may hold numbers further up."""
    kinds = list(shape.kinds)
    first_numbers = min(shape.columns_of(Kind.NUMBERS), default=0)
    for k in shape.columns_of(Kind.MISSING):
        kinds[k] = _kind_of([cells[k] for _, cells in rows if k < len(cells) and cells[k]])
        # Some oscilloscopes list their settings to the left of the first samples.
        if k < first_numbers and Kind.TEXT in kinds[:k] and not any(shape.column(0)):
            kinds[k] = Kind.TEXT
    return TableShape(shape.typical, kinds)
