"""A chain as a text file gives it: entries that are still text, and the matrix that they make."""

import math
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple, TypeAlias

import numpy as np
import numpy.typing as npt
from scipy import sparse

from markovdecon.files.blocks import plain_float
from markovdecon.files.numerals import LONGEST_NUMBER, Numerals
from markovdecon.files.spelling import IN_THOUSANDS, PERCENTAGE, is_number, is_word, rough_value, shown
from markovdecon.files.text import Document

MOST_STATES = 5_000_000
# Up to this size, a file that has fractions gives an exact chain.
MOST_EXACT_STATES = 60
_NO_ENTRY = {"", "-", "–", "—", ".", "na", "nan"}
_FRACTION_AS_DATE = re.compile(r"[0-9]{1,2}[-. ]+[^\W\d]{3,4}\.?|[^\W\d]{3}[-. ][0-9]{1,2}|\d+/\d+/\d+")

# Floats, or Fractions in a dense array of objects.
Matrix: TypeAlias = np.ndarray | sparse.csr_array


class Entry(NamedTuple):
    source: int
    target: int
    text: str
    line: int


class EntryList:
    """Entries in little memory: arrays, and the distinct ``spellings`` of their weights, numbered."""

    def __init__(self, entries: Iterable[Entry] = ()) -> None:
        self.spellings: dict[str, int] = {}
        self._parts = [np.zeros((4, 0), dtype=np.int32)]
        self.add(entries)

    def add(self, entries: Iterable[Entry]) -> None:
        if columns := list(zip(*entries, strict=True)):
            self.add_columns(*columns)

    def add_columns(
        self, sources: npt.ArrayLike, targets: npt.ArrayLike, texts: Sequence[str], lines: npt.ArrayLike
    ) -> None:
        spellings = self.spellings
        places = [spellings.setdefault(text, len(spellings)) for text in texts]
        self._parts.append(np.array([sources, targets, places, lines], dtype=np.int32))

    @property
    def columns(self) -> np.ndarray:
        """The sources, the targets, the places among the spellings, and the lines."""
        if len(self._parts) > 1:
            self._parts = [np.hstack(self._parts)]
        return self._parts[0]

    def __len__(self) -> int:
        return self.columns.shape[1]

    def where(self, chosen: np.ndarray) -> Iterator[Entry]:
        texts = list(self.spellings)
        return (Entry(int(i), int(j), texts[k], int(line)) for i, j, k, line in self.columns[:, chosen].T)

    def add_mirror_images(self) -> None:
        sources, targets, _, _ = self.columns
        self._parts.append(self.columns[:, sources != targets][[1, 0, 2, 3]])

    def transpose(self) -> None:
        self.columns[:2] = self.columns[1::-1].copy()


@dataclass(frozen=True)
class Entries:
    """``size`` states and the entries between them.

    ``from_model_checker`` says that weights which are no probabilities would be rates, not counts.
    ``initial`` are the states that the file itself marks so. A pattern says only which entries are not 0.
    ``has_exits`` says that states without entries are meant to absorb.
    """

    size: int
    listed: EntryList
    labels: list[str] | None = None
    from_model_checker: bool = False
    initial: tuple[int, ...] = ()
    is_pattern: bool = False
    has_exits: bool = False


def is_blank(cell: str) -> bool:
    """Whether a cell is one of the ways to show that a transition never occurs."""
    return len(cell) < 4 and cell.lower() in _NO_ENTRY


def is_weight(cell: str) -> bool:
    return is_number(cell) or PERCENTAGE.fullmatch(cell) is not None


def is_label(cell: str) -> bool:
    return not (is_weight(cell) or is_blank(cell))


def is_text(cell: str) -> bool:
    return is_word(cell) and not is_weight(cell)


def rough_weight(cell: str) -> float:
    """A cell's value, or NaN. It serves to tell how a table is laid out, and never gives a result."""
    if is_blank(cell):
        return 0.0
    numerator, _, denominator = cell.strip("% ").partition("/")
    divisor = 100 if "%" in cell else rough_value(denominator or "1")
    return rough_value(numerator) / divisor if divisor else math.nan


def sums_to_one(cells: Iterable[str]) -> bool:
    """To within what rounding by hand explains."""
    return abs(sum(map(rough_weight, cells)) - 1) < 0.021


def matrix_of(entries: Entries, document: Document) -> Matrix:
    """Blank entries count as 0. Entries for the same transition are added."""
    size, texts = entries.size, list(entries.listed.spellings)
    sources, targets, places, lines = entries.listed.columns
    first_lines = np.full(len(texts), lines.max(initial=0))
    np.minimum.at(first_lines, places, lines)
    numerals = Numerals(document)
    # Among counts, 1,234 may be a thousand and more; among probabilities it cannot.
    has_counts = any(text.isdigit() and text.lstrip("0") not in ("", "1") for text in texts)
    commas = sorted((int(first_lines[k]), text.strip("% ")) for k, text in enumerate(texts) if "," in text)
    numerals.settle_mark(commas, not has_counts)
    points = [text for text in texts if "." in text]
    if has_counts and points and not numerals.mark and all(map(IN_THOUSANDS.fullmatch, points)):
        document.note(f"the point in {points[0]} was read as a decimal mark; for thousands, pass --decimal ,")
    exact = size <= MOST_EXACT_STATES and any("/" in text for text in texts)
    values = np.zeros(len(texts), dtype=object if exact else float)
    if not exact and numerals.mark != ",":
        values[:] = [plain_float(text) if len(text) <= LONGEST_NUMBER else 0 for text in texts]
    odd = np.flatnonzero(~((values > 0) & (values < math.inf)))
    for k in odd[np.argsort(first_lines[odd], kind="stable")].tolist():
        values[k] = _weight(texts[k], int(first_lines[k]), numerals, exact)
    if not exact:
        return sparse.csr_array((values[places], (sources, targets)), shape=(size, size))
    matrix = np.full((size, size), Fraction(0), dtype=object)
    np.add.at(matrix, (sources, targets), values[places])
    return matrix


def _weight(text: str, line: int, numerals: Numerals, exact: bool) -> float | Fraction:
    document = numerals.document
    if is_blank(text):
        return Fraction(0) if exact else 0.0
    if not is_weight(text) and _FRACTION_AS_DATE.fullmatch(text):
        raise document.error(f"{shown(text)} is a date; a spreadsheet may have made it from a fraction", line)
    if PERCENTAGE.fullmatch(text):
        share = numerals.exact(text.strip("% "), line) / 100
        value = share if exact else float(share)
    else:
        value = numerals.exact(text, line) if exact else numerals.rounded(text, line)
    if not value and numerals.exact(text.strip("% "), line):
        raise document.error(f"{text} is too small for a float, and would be read as 0", line)
    return value
