"""Finite chains, from the formats that people keep them in."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from markovdecon.errors import InputError
from markovdecon.files.arrays import NPY, NPZ, read_npy, read_npz
from markovdecon.files.cells import Row, is_word, rows_of
from markovdecon.files.explicit import MOST_STATES, Entries, read_lab, read_matrix_market, read_tra
from markovdecon.files.text import LINE_END, NUMBER, Document
from markovdecon.markov.finite.chain import FiniteChain

# Up to this size, a file that has fractions gives an exact chain.
MOST_EXACT_STATES = 60


@dataclass(frozen=True)
class ChainFile:
    """A ``chain``, and the ``sets`` of its states that a .lab file names."""

    chain: FiniteChain
    sets: dict[str, list[int]]


def read_chain(
    path: str | os.PathLike[str],
    *,
    transpose: bool = False,
    normalize: bool = False,
    encoding: str | None = None,
    decimal: str | None = None,
) -> ChainFile:
    """Read CSV, Matrix Market, .npy, .npz, or a .tra with the .lab beside it.

    With ``transpose`` the columns are the starting states. With ``normalize`` each state's weights are
    divided by their sum. Whatever has to be skipped or assumed is reported as a warning.
    """
    document = Document(os.fspath(path), encoding, decimal)
    found = chain_in(document, transpose, normalize)
    for note in document.notes:
        warnings.warn(f"{document.name}: {note}", stacklevel=2)
    return found


def chain_in(document: Document, transpose: bool, normalize: bool) -> ChainFile:
    content, path = document.read(), Path(document.name)
    labels, sets, lines = None, dict[str, list[int]](), dict[int | None, int]()
    if content.startswith((NPY, NPZ)):
        matrix, labels = _from_arrays(content, document)
    else:
        opening = Document(document.name, document.encoding).decoded(content)[:2000].lstrip()
        first = LINE_END.split(opening)[0]
        if first.lower().startswith("%%matrixmarket"):
            entries = read_matrix_market(first, content, document)
        elif path.suffix.lower() == ".tra" or first.strip().lower() == "dtmc":
            entries = read_tra(content, document)
            beside = [
                path.with_suffix(".lab"),
                path.with_suffix(".LAB"),
                path.with_name(path.name.split(".")[0] + ".lab"),
            ]
            if lab := next((file for file in beside if file.is_file()), None):
                sets = read_lab(lab, entries.size, document.encoding)
        else:
            entries, labels = _from_table(content, document)
        matrix = _matrix(entries, document)
        lines = {} if transpose else {row: line for row, _, _, line in reversed(entries.listed)}
    matrix = matrix.T if transpose else matrix
    if normalize and matrix.ndim == 2:
        totals = np.array([[total or 1] for total in matrix.sum(axis=1)])
        matrix = matrix / totals
    try:
        return ChainFile(FiniteChain(matrix, labels), sets)
    except InputError as error:
        advice = " For rounded entries or counts, pass --normalize." * (
            "sums to" in str(error) and "columns" not in str(error)
        )
        message = str(error).replace(
            "pass the transpose, with one row per starting state", "pass --transpose"
        )
        raise document.error(message + advice, lines.get(getattr(error, "row", None))) from None


def _matrix(entries: Entries, document: Document) -> Any:
    size, listed = entries.size, entries.listed
    if size > len(listed):
        raise document.error(
            f"it has {size:,} states but only {len(listed):,} entries, so some state has no way on"
        )
    document.settle_decimal(((line, text) for _, _, text, line in listed), semicolons=True)
    if size <= MOST_EXACT_STATES and any("/" in text for _, _, text, _ in listed):
        matrix = np.full((size, size), Fraction(0), dtype=object)
        for row, column, text, line in listed:
            matrix[row, column] += _probability(text, line, document, True)
        totals = np.r_[matrix.sum(axis=1)]
        # Fractions beside rounded decimals are no exact matrix.
        return matrix.astype(float) if any(0 < abs(total - 1) < 1e-9 for total in totals) else matrix
    known: dict[str, Any] = {}
    values = [
        known[text] if text in known else known.setdefault(text, _probability(text, line, document, False))
        for _, _, text, line in listed
    ]
    return sparse.csr_array(
        (values, ([entry[0] for entry in listed], [entry[1] for entry in listed])), shape=(size, size)
    )


def _probability(text: str, line: int, document: Document, exact: bool) -> Any:
    value = document.number(text, line, exact)
    if value < 0:
        raise document.error(f"{text} is negative, and so no probability", line)
    if not value and document.number(text, line, True):
        raise document.error(f"{text} is too small for a float, and would be read as 0", line)
    return value


def _from_table(content: bytes, document: Document) -> tuple[Entries, list[str] | None]:
    rows = rows_of(content, document)[0]
    width = len(rows[-1][1])
    while len(rows) > 1 and _is_title(rows, width):
        document.notes.append(f"line {rows[0][0]} was taken as a title")
        rows = rows[1:]
    if len(rows[0][1]) == width - 1 == len(rows) - 1 and any(is_word(cells[0]) for _, cells in rows):
        rows[0] = rows[0][0], ["", *rows[0][1]]
    for line, cells in rows:
        if len(cells) != width:
            raise document.error(f"it has {len(cells)} cells, but the last line has {width}", line)
    corner = rows[0][1][0]
    both = len(rows) == width > 1 and (not corner or is_word(corner)) and _are_names(rows[0][1][1:])
    across = rows[0][1][both:] if both or (len(rows) == width + 1 and _are_names(rows[0][1])) else None
    body = rows[across is not None :]
    down = [cells[0] for _, cells in body] if len(body) == width - 1 else None
    if len(body) != width - (down is not None) or (down is not None and not _are_names(down)):
        raise document.error(
            "a matrix must be square, with one distinct label for each state if any, but this has "
            f"{len(rows)} rows and {width} columns"
        )
    if across and down and sorted(across) != sorted(down):
        line, label = next((line, cells[0]) for line, cells in body if cells[0] not in across)
        raise document.error(f"its label {label[:40]!r} is not among the columns' labels", line)
    labels = down or across
    order = (
        [labels.index(name) for name in across]
        if labels and across and across != labels
        else range(len(body))
    )
    listed = [
        (i, j, text, line)
        for i, (line, cells) in enumerate(body)
        for j, text in zip(order, cells[down is not None :], strict=True)
    ]
    return Entries(len(body), listed), labels


def _is_title(rows: list[Row], width: int) -> bool:
    cells = rows[0][1]
    if not any(map(is_word, cells)):
        return False
    labelled = is_word(rows[-1][1][0])
    lone = sum(map(bool, cells)) == 1 and width > 2
    return lone or len(cells) not in (width, width - labelled) or len(rows) > width + 1 - labelled


def _are_names(cells: Sequence[str]) -> bool:
    """Distinct, and none of them a probability that is written with a point or a slash."""
    return len(set(cells)) == len(cells) and all(
        cell and (cell.lstrip("-").isdigit() or not NUMBER.fullmatch(cell)) for cell in cells
    )


def _from_arrays(content: bytes, document: Document) -> tuple[Any, list[Any] | None]:
    if content.startswith(NPY):
        return read_npy(content, document), None
    arrays = read_npz(content, document)
    labels = (
        [x.decode("latin-1") if isinstance(x, bytes) else x for x in arrays.pop("labels").ravel().tolist()]
        if "labels" in arrays
        else None
    )
    if "format" not in arrays:
        if len(arrays) != 1 and "matrix" not in arrays:
            raise document.error(f"it holds the arrays {list(arrays)}; name one of them 'matrix'")
        matrix = arrays["matrix"] if "matrix" in arrays else arrays.popitem()[1]
        if matrix.dtype.kind in "SU":
            raise document.error("its matrix holds text, not numbers")
        return matrix, labels
    try:
        kind, shape, data = (
            str(arrays["format"].astype(str)),
            tuple(map(int, arrays["shape"])),
            arrays["data"],
        )
        if max(shape) > min(MOST_STATES, data.size):
            raise document.error(
                f"its shape {shape} is past the limit of {MOST_STATES:,} states, or has more states "
                "than entries"
            )
        if kind == "coo":
            return sparse.coo_array(
                (data, tuple(arrays["coords"]) if "coords" in arrays else (arrays["row"], arrays["col"])),
                shape,
            ).tocsr(), labels
        if kind == "dia":
            return sparse.dia_array((data, arrays["offsets"]), shape).tocsr(), labels
        matrix = {"csr": sparse.csr_array, "csc": sparse.csc_array, "bsr": sparse.bsr_array}[kind](
            (data, arrays["indices"], arrays["indptr"]), shape
        )
        matrix.check_format()
        return matrix.tocsr(), labels
    except InputError:
        raise
    except (KeyError, ValueError, TypeError):
        raise document.error("it is not a sparse matrix as scipy saves them, or is damaged") from None
